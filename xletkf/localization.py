"""How an observation's weight falls with its distance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from xletkf.errors import check_number
from xletkf.kernels.layout import GASPARI_COHN, WINDOW


class Localization:
    """The base of `Window` and `GaspariCohn`."""

    _taper: ClassVar[int]
    _field: ClassVar[str]

    @property
    def _length(self) -> float | xr.DataArray:
        return getattr(self, self._field)

    def __post_init__(self) -> None:
        length, positive = self._length, self._taper == GASPARI_COHN
        name = f"The {self._field} of {type(self).__name__}"
        if isinstance(length, xr.DataArray):
            length = length.compute().astype(float) if length.ndim else float(length)
            for extreme in (np.min(np.asarray(length)), np.max(np.asarray(length))):
                check_number(name, float(extreme), minimum=0, positive=positive)
        elif not (isinstance(length, float) and length == np.inf):
            check_number(name, length, minimum=0, positive=positive)
        object.__setattr__(
            self, self._field, length.item() if isinstance(length, np.generic) else length
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        if isinstance(self._length, xr.DataArray):
            return isinstance(other._length, xr.DataArray) and self._length.equals(other._length)
        return not isinstance(other._length, xr.DataArray) and self._length == other._length

    def __hash__(self) -> int:
        return hash((self._taper, float(np.max(np.asarray(self._length)))))

    def __repr__(self) -> str:
        length = self._length
        if isinstance(length, xr.DataArray):
            text = f"<{float(length.min()):g} to {float(length.max()):g} over {length.dims}>"
        else:
            text = repr(length)
        return f"{type(self).__name__}({self._field}={text})"


@dataclass(frozen=True, eq=False, repr=False)
class Window(Localization):
    """Full weight up to and including `radius`, and none beyond: the paper's localization.

    Args:
        radius: In the units of the geometry. A DataArray gives each point its own.

    Examples:
        >>> Window(8)
        Window(radius=8)
    """

    radius: float | xr.DataArray

    _taper = WINDOW
    _field = "radius"


@dataclass(frozen=True, eq=False, repr=False)
class GaspariCohn(Localization):
    """The smooth, nearly Gaussian taper of Gaspari and Cohn (1999).

    The weight multiplies an observation's precision. It is 1 at no distance, 5/24 at
    `half_width`, and 0 from twice that.

    Args:
        half_width: In the units of the geometry. A DataArray gives each point its own.

    Examples:
        >>> GaspariCohn(half_width=400)
        GaspariCohn(half_width=400)
    """

    half_width: float | xr.DataArray

    _taper = GASPARI_COHN
    _field = "half_width"

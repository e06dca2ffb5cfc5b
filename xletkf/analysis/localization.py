"""How an observation's weight falls with its distance."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xletkf.core.errors import check_number
from xletkf.kernels.curves import tabulate
from xletkf.kernels.layout import CURVE, GASPARI_COHN, WINDOW


class Localization:
    """The base of `Window`, `GaspariCohn` and `Taper`."""

    _taper: ClassVar[int]
    _field: ClassVar[str]

    @property
    def _length(self) -> float | xr.DataArray:
        return getattr(self, self._field)

    def __post_init__(self) -> None:
        length, positive = self._length, self._taper != WINDOW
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


@dataclass(frozen=True, eq=False, repr=False)
class Taper(Localization):
    """Your own weight for each distance. It is tabulated once, so the analysis stays compiled.

    Args:
        function: From an array of distances to weights from 0 to 1. It may have steps and kinks.
        reach: The distance beyond which the weight is 0.
        scale: Distances are divided by this first. A DataArray gives each point its own.

    Examples:
        >>> import xletkf as xl
        >>> method = xl.LETKF(xl.Taper(lambda distance: np.exp(-distance / 3), reach=12))
    """

    function: Callable[[np.ndarray], Any]
    reach: float
    scale: float | xr.DataArray = 1.0

    _taper = CURVE
    _field = "reach"
    _curve: ClassVar[np.ndarray]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"A Taper needs a function of distance, not {self.function!r}.")
        check_number("The reach of a Taper", self.reach, positive=True)
        varies = isinstance(self.scale, xr.DataArray)
        for each in (np.min(np.asarray(self.scale)), np.max(np.asarray(self.scale))):
            check_number(
                "The scale of a Taper", float(each) if varies else self.scale, positive=True
            )
        object.__setattr__(self, "_curve", tabulate(self._weights, float(self.reach)))

    @property
    def _length(self) -> float | xr.DataArray:
        return self.scale * float(self.reach)

    def _stretched(self, reach: float) -> Taper:
        return replace(self, scale=reach / self.reach)

    def _weights(self, distances: np.ndarray) -> np.ndarray:
        flat = distances.flatten()
        try:
            with np.errstate(all="ignore"):
                weights = np.broadcast_to(np.asarray(self.function(flat.copy()), float), flat.shape)
        except (TypeError, ValueError):  # a function of one number, as with `math` or `if`
            weights = np.array([self.function(each) for each in flat.tolist()], float)
        if (bad := ~((weights >= -1e-9) & (weights <= 1 + 1e-9))).any():
            raise ValueError(
                f"A Taper's weights must lie from 0 to 1, but at the distance "
                f"{flat[bad.argmax()]:g} it gives {weights[bad.argmax()]:g}."
            )
        return weights.reshape(distances.shape)

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and np.array_equal(self._curve, other._curve)  # type: ignore[attr-defined]

    __hash__ = Localization.__hash__

    def __repr__(self) -> str:
        digest = hashlib.sha256(self._curve[:, 3].round(6).tobytes()).hexdigest()[:6]
        name = getattr(self.function, "__name__", type(self.function).__name__).strip("<>")
        return super().__repr__().replace("(", f"(<{name} {digest}>, ", 1)

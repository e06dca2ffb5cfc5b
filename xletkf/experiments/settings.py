"""The settings that all twin experiments have, and their form in a file."""

from __future__ import annotations

import dataclasses
import functools
import json
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from xletkf.analysis.filters import LETKF
from xletkf.analysis.inflation import Inflation, Scheme
from xletkf.analysis.localization import GaspariCohn, Window
from xletkf.core.errors import check_count, check_names, check_number, suggest


def setting(default: Any, meaning: str, **more: Any) -> Any:
    """A field that the command line can describe."""
    return field(default=default, metadata={"help": meaning, **more})


def refusing_unknown_settings(kind: type) -> type:
    """Make a misspelt keyword a ValueError that offers the nearest right name."""
    plain, known = kind.__init__, [each.name for each in dataclasses.fields(kind)]  # type: ignore[misc]

    @functools.wraps(plain)
    def checked(self: Any, **settings: Any) -> None:
        check_names(kind.__name__, settings, known)
        plain(self, **settings)

    kind.__init__ = checked  # type: ignore[misc]
    return kind


@dataclass(frozen=True, kw_only=True)
class TwinSettings:
    """What is simulated, what is observed, and how it is filtered."""

    sites: int = setting(40, "sites on the ring")
    members: int = setting(20, "ensemble members")
    cycles: int = setting(1500, "analysis cycles")
    spin_up: int | None = setting(None, "cycles left out of the means; by default a third")
    observations: int = setting(20, "sites observed in each cycle")
    error_variance: float = setting(0.05, "variance of the observations' errors")
    state_radius: float = setting(8, "localization radius of the state")
    parameter_radius: float = setting(5, "radius of the forcing; half the ring or more is none")
    inflation: Inflation = setting(1.1025, "covariance factor, the square of that on anomalies")
    parameter_inflation: Inflation | None = setting(None, "the forcing's own, if it differs")
    taper: str = setting(
        "window",
        "with gaspari_cohn the radii are half-widths",
        choices=("window", "gaspari_cohn"),
    )
    network: str = setting(
        "random", "draw the observed sites in each cycle, or once", choices=("random", "fixed")
    )
    first_forcing: str = setting(
        "uniform",
        "how each member's forcing varies in space at the start",
        choices=("uniform", "independent", "smooth", "global"),
    )
    cycle_length: float = setting(0.05, "model time between analyses")
    dt: float = setting(0.05, "longest Runge-Kutta step")
    mean_forcing: float = setting(8.0, "the true forcing's mean, F0")
    amplitude: float = setting(2.0, "the amplitude of its sine, alpha")
    wavenumber: float = setting(1.0, "the number of its waves round the ring, beta")

    FILTER_SETTINGS: ClassVar[tuple[str, ...]] = (
        *("members", "spin_up", "state_radius", "parameter_radius"),
        *("inflation", "parameter_inflation", "taper", "first_forcing"),
    )
    """The settings that leave the truth and the observations as they are."""

    def __post_init__(self) -> None:
        for each in dataclasses.fields(self):
            value, choices = getattr(self, each.name), each.metadata.get("choices")
            if isinstance(value, np.generic | list):
                value = tuple(value) if isinstance(value, list) else value.item()
                object.__setattr__(self, each.name, value)
            if choices and value not in choices:
                raise ValueError(f"{each.name} cannot be {value!r}. {suggest(value, choices)}")
        for name, least in (("sites", 4), ("members", 2), ("cycles", 1), ("observations", 1)):
            check_count(name, getattr(self, name), minimum=least)
        if self.observations > self.sites:
            raise ValueError(f"observations={self.observations} is more than sites={self.sites}.")
        check_count("spin_up", self.spin_up_cycles)
        if self.spin_up_cycles >= self.cycles:
            raise ValueError(f"spin_up={self.spin_up} leaves none of the {self.cycles} cycles.")
        for name in ("error_variance", "cycle_length", "dt"):
            check_number(name, getattr(self, name), positive=True)
        for name in ("mean_forcing", "amplitude", "wavenumber"):
            check_number(name, getattr(self, name))
        for name in ("state_radius", "parameter_radius"):
            check_number(name, getattr(self, name), minimum=0)
        self._method()

    @property
    def spin_up_cycles(self) -> int:
        """How many cycles the means leave out."""
        return self.cycles // 3 if self.spin_up is None else self.spin_up

    @property
    def times(self) -> np.ndarray:
        """The times of the analyses, rounded so that they can be selected by value."""
        digits = 9 - int(np.floor(np.log10(self.cycle_length)))
        return np.round(np.arange(1.0, self.cycles + 1) * self.cycle_length, digits)

    def _method(self) -> dict[str, LETKF]:
        own = self.inflation if self.parameter_inflation is None else self.parameter_inflation
        return {
            "state": self._filter(self.state_radius, self.inflation),
            "forcing": self._filter(self.parameter_radius, own),
        }

    def _filter(self, radius: float, inflation: Inflation) -> LETKF:
        if self.taper == "gaspari_cohn":
            return LETKF(GaspariCohn(half_width=radius), inflation)
        return LETKF(None if radius >= self.sites // 2 else Window(radius), inflation)

    def _as_json(self) -> str:
        settings = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        return json.dumps(settings, default=_scheme_as_dict)


def _scheme_as_dict(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return {"scheme": type(value).__name__, **dataclasses.asdict(value)}


def settings_from_json(text: str) -> dict[str, Any]:
    schemes = {kind.__name__: kind for kind in Scheme.__subclasses__()}

    def revive(entry: dict[str, Any]) -> Any:
        return schemes[entry.pop("scheme")](**entry) if "scheme" in entry else entry

    return json.loads(text, object_hook=revive)

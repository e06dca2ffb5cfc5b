"""The Lorenz-96 models of the paper."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import check_count, check_number, suggest
from xletkf.core.labels import DEFAULT_NAME, Labelled, dims_of_one_member, require_same_labels
from xletkf.core.randomness import generator
from xletkf.kernels import lorenz96
from xletkf.kernels.ode import System, step_count, trajectory
from xletkf.models.base import CompiledModel, Inputs, Segment, TimeUnit, constant


@dataclass(frozen=True)
class Lorenz96(CompiledModel):
    """The model of Lorenz (1996), on a ring of sites.

        dX[i]/dt = (X[i+1] - X[i-2]) X[i-1] - X[i] + F[i]

    X is a DataArray, or a Dataset's `state`. F is the Dataset's `forcing` when it has one: a
    field, a value for each member, or both.

    Args:
        dt: The longest Runge-Kutta step. An interval is cut into equal steps.
        forcing: F where the ensemble has none: a number, or a DataArray over the sites.
        dim: The ring's dimension. By default `site`, or else the only one besides the members.
        time_unit: The length of one unit of model time, such as "5D", if the times are dates.

    Examples:
        >>> at_rest = xr.DataArray([8.0] * 5, dims="site")
        >>> Lorenz96(dt=0.05)(at_rest, 0, 1).values
        array([8., 8., 8., 8., 8.])
    """

    dt: float = 0.05
    forcing: float | xr.DataArray = 8.0
    _: KW_ONLY
    dim: str | None = None
    time_unit: TimeUnit = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.forcing, xr.DataArray):
            check_number("A forcing that is not a DataArray", self.forcing)

    def _address(self, state: np.ndarray, parameters: np.ndarray) -> int:
        return lorenz96.compiled(lorenz96.one_scale).address

    def _inputs(self, dataset: xr.Dataset) -> Inputs:
        state, forcing = self._slow_parts(dataset)
        return Inputs([state], [forcing, constant(0)])

    def _slow_parts(self, dataset: xr.Dataset) -> tuple[Segment, Segment]:
        names = [name for name in dataset.data_vars if name != "forcing"]
        if DEFAULT_NAME not in names and len(names) != 1:
            raise ValueError(f"The model needs a variable {DEFAULT_NAME!r}, but finds {names}.")
        name = names[0] if len(names) == 1 else DEFAULT_NAME
        state = dataset.variables[name]
        dim = self._ring_dim(dataset, name)
        sites = {dim: state.sizes[dim]}
        check_count(f"The number of sites along {dim!r}", sites[dim], minimum=4)
        if "forcing" in dataset.variables:
            return Segment(name, state, sites), Segment(
                "forcing", dataset.variables["forcing"], sites
            )
        forcing = xr.DataArray(self.forcing)
        require_same_labels(dataset, forcing, "the ensemble and the model's forcing")
        return Segment(name, state, sites), Segment(None, forcing.variable, sites)

    def _ring_dim(self, dataset: xr.Dataset, name: Hashable) -> Hashable:
        dims = dataset.variables[name].dims
        if self.dim is not None and self.dim not in dims:
            raise ValueError(f"{name!r} has no dimension {self.dim!r}. {suggest(self.dim, dims)}")
        if self.dim is not None or "site" in dims:
            return self.dim or "site"
        others = dims_of_one_member(dataset, name)
        if len(others) != 1:
            raise ValueError(f"Which of {list(dims)} is the ring? Call it 'site', or pass dim=.")
        return others[0]


@dataclass(frozen=True)
class TwoScaleLorenz96(Lorenz96):
    """Lorenz-96 coupled to fast variables Y, which form one ring of their own.

        dX[i]/dt = (X[i+1] - X[i-2]) X[i-1] - X[i] + F[i] - (h c / b) sum of the Y of site i
        dY[j]/dt = c b (Y[j-1] - Y[j+2]) Y[j+1] - c Y[j] + (h c / b) X[site of j]

    It advances a Dataset with `state(site)` and `fast(site, fast_site)`. The other arguments are
    those of `Lorenz96`.

    Args:
        h: The strength of the coupling.
        c: How much faster Y is than X.
        b: How much smaller Y is than X.

    Examples:
        >>> fast = xr.DataArray(np.zeros((4, 8)), dims=("site", "fast_site"))
        >>> start = xr.Dataset({"state": ("site", [8.0] * 4), "fast": fast})
        >>> round(float(TwoScaleLorenz96()(start, 0, 0.01).fast.mean()), 3)
        0.076
    """

    dt: float = 0.0025
    _: KW_ONLY
    h: float = 1.0
    c: float = 10.0
    b: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("h", self.h)
        check_number("c", self.c, positive=True)
        check_number("b", self.b, positive=True)

    def _address(self, state: np.ndarray, parameters: np.ndarray) -> int:
        return lorenz96.compiled(lorenz96.two_scale).address

    def _inputs(self, dataset: xr.Dataset) -> Inputs:
        fast = dataset.variables.get("fast")
        if fast is None or not fast.sizes.get("fast_site"):
            raise ValueError("The two-scale model needs a variable 'fast' along (site, fast_site).")
        state, forcing = self._slow_parts(dataset)
        sizes = {**state.sizes, "fast_site": fast.sizes["fast_site"]}
        constants = map(constant, (self.h, self.c, self.b))
        return Inputs([state, Segment("fast", fast, sizes)], [forcing, *constants])


@dataclass(frozen=True, kw_only=True)
class StochasticLorenz96(Lorenz96):
    """Lorenz-96 with independent noise `sigma dW` at each site of each member.

    The noise is added after each Runge-Kutta step, which has strong order one. It depends only
    on `seed` and the start time, so a call can be repeated. The other arguments are those of
    `Lorenz96`.

    Args:
        sigma: The standard deviation of the noise that builds up in one unit of time.
        seed: Keys the noise.

    Examples:
        >>> model = StochasticLorenz96(sigma=0.5, seed=1)
        >>> at_rest = xr.DataArray([8.0] * 5, dims="site")
        >>> model(at_rest, 0, 0.05).equals(model(at_rest, 0, 0.05))
        True
    """

    sigma: float = 0.5
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("sigma", self.sigma, minimum=0)
        check_count("seed", self.seed)

    def __call__(self, ensemble: Labelled, start: Any, end: Any) -> Labelled:
        """The ensemble, or a single state, advanced from `start` to `end`."""
        return self._advance(ensemble, start, end, self._solve)

    def _solve(self, system: System, start: float, span: float) -> None:
        random = generator(self.seed, 0, f"model noise at {start:.14g}")
        kicks = brownian_kicks(random, self.sigma, 1, span, self.dt, system.flat.size)
        end = np.empty((1, system.flat.size))
        trajectory(system, np.array([start]), np.array([span]), kicks, end)


def brownian_kicks(
    random: np.random.Generator, sigma: float, spans: int, span: float, dt: float, size: int
) -> np.ndarray:
    """The increments `sigma dW`, as `[span, step, entry]`."""
    steps = step_count(float(span), float(dt))
    return sigma * math.sqrt(span / max(steps, 1)) * random.standard_normal((spans, steps, size))

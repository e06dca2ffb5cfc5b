"""`local_observations`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis import tiles as tiling
from xletkf.analysis.analyzing import compare
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.filters import Method
from xletkf.analysis.nonlocal_obs import ByCorrelation
from xletkf.analysis.problem import Problem
from xletkf.core.geometry import Geometries
from xletkf.core.threads import thread_count
from xletkf.kernels.lanes import aligned_zeros
from xletkf.kernels.weights import count_local


def local_observations(
    ensemble: xr.DataArray | xr.Dataset,
    observations: xr.Dataset,
    method: Method,
    *,
    geometry: Geometries = None,
    member_dim: str | None = None,
    **options: Any,
) -> Any:
    """How many observations each point's analysis would use, as a field to plot.

    Args:
        ensemble: As for `analyze`, like the other arguments.
        **options: Its `operator`, `outlier_threshold`, `mask`, `grid`, `derived`, `log_pressure`,
            `convert_units` and `withhold`.

    Returns:
        For each variable with a filter, the count along the dimensions on which it changes. It is
        NaN on land.

    Examples:
        >>> import pandas as pd, xarray as xr, xletkf as xl
        >>> ensemble = xr.DataArray([[0.0] * 6, [2.0] * 6], dims=("member", "site"))
        >>> obs = xl.observations(pd.DataFrame({"site": [1, 2], "value": 3.0}), error_std=1)
        >>> xl.local_observations(ensemble, obs, xl.LETKF(xl.Window(1))).values
        array([1., 2., 2., 1., 0., 0.])
    """
    fields = Fields.of(ensemble, member_dim)
    for each in method.values() if isinstance(method, Mapping) else [method]:
        if isinstance(getattr(each, "localization", None), ByCorrelation):
            raise ValueError("Observations are counted by distance, and ByCorrelation has none.")
    network = Problem(fields, observations, method, geometry=geometry, **options).network
    if network.nonlocal_obs is not None:
        raise ValueError("Observations are counted at points, without footprint= and errors=.")
    innovations, counts = compare(network, thread_count(None)), {}
    for index, group in enumerate(network.plan.groups):
        sites = group.sites(group.sizes, {})
        points = np.arange(sites.shape[1])
        tiles = tiling.make_tiles(network, [(index, sites, {group.names[0]: points[None]})])
        candidates, by_tile = innovations.candidates(tiles), aligned_zeros(len(tiles.group))
        scratch = tiling.scratch_for(fields.members, candidates)
        count_local(tiles, innovations.batch, candidates, scratch, by_tile)
        flat = np.zeros(len(points))
        flat[tiles.columns] = by_tile
        count = xr.Variable(tuple(group.sizes), flat.reshape(tuple(group.sizes.values())))
        for name in group.names:
            own, frozen = count.copy(), network.plan.frozen(name)
            if frozen is not None:
                own = own.where(~frozen.all([dim for dim in frozen.dims if dim not in own.dims]))
            own.attrs = {"long_name": "number of local observations", "units": "1"}
            counts[name] = own
    dims = {dim for each in counts.values() for dim in each.dims}
    coords = {n: c.variable for n, c in fields.dataset.coords.items() if dims.issuperset(c.dims)}
    return fields.restore(xr.Dataset(counts, coords))

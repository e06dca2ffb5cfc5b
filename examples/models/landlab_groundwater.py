"""Map an aquifer's conductivity from the levels in 40 wells, with Landlab's groundwater model.

    pip install ".[models]"
    python examples/models/landlab_groundwater.py [PICTURE.png]

Rivers hold the level in the west and the east, and two pairs of pumps take turns. The true field
only makes the measurements and scores the estimate.
"""

import sys

import holoviews as hv
import numpy as np
import xarray as xr
from landlab import RasterModelGrid
from landlab.components import GroundwaterDupuitPercolator
from threadpoolctl import threadpool_limits

import xletkf as xl

threadpool_limits(1, "openmp")  # On so small a grid, Landlab's threads only wait for each other.
CELLS, SPACING, DAY = 24, 50.0, 86400.0
METRES = np.arange(CELLS) * SPACING
GRID = xr.DataArray(0.0, {axis: (axis, METRES, {"units": "m"}) for axis in "yx"}, ("y", "x"))
PLANE = xl.Cartesian(("x", "y"))
METHOD = xl.LETKF(xl.GaspariCohn(half_width=300), inflation=1.05)


def flow(member: xr.Dataset, start: float, end: float) -> xr.Dataset:
    """Advance one member's water table. Times are in days."""
    recharge = np.full((CELLS, CELLS), 1e-8 * (1 + np.sin(start / 8)))
    recharge[[6, 17], [17, 6] if start // 20 % 2 else [6, 17]] -= 4e-3 / SPACING**2
    grid = RasterModelGrid((CELLS, CELLS), xy_spacing=SPACING)
    grid.set_closed_boundaries_at_grid_edges(False, True, False, True)
    grid.add_full("topographic__elevation", 60.0, at="node")
    grid.add_zeros("aquifer_base__elevation", at="node")
    level = grid.add_field("water_table__elevation", member.level.values.ravel(), at="node")
    conductivity = np.exp(grid.map_mean_of_link_nodes_to_link(member.ln_k.values.ravel()))
    GroundwaterDupuitPercolator(
        grid, hydraulic_conductivity=conductivity, porosity=0.1, recharge_rate=recharge.ravel()
    ).run_with_adaptive_time_step_solver((end - start) * DAY)
    inner = level.reshape(CELLS, CELLS)[1:-1]  # Landlab does not keep the closed edges.
    return member.assign(level=(("y", "x"), np.pad(inner, [(1, 1), (0, 0)], mode="edge")))


def aquifers(members: int, seed: int) -> xr.Dataset:
    prior = {"mean": np.log(1e-4), "std": 1.0, "length_scale": 150, "geometry": PLANE}
    ln_k = xl.smooth_ensemble(GRID, members=members, seed=seed, **prior)
    return xr.Dataset({"level": 0 * ln_k + 22 - 4 * METRES / METRES[-1], "ln_k": ln_k})


def problem(seed: int = 0, cycles: int = 15) -> tuple:
    """The model, its first ensemble, the observations and the true ln K."""
    states = [aquifers(2, 1000 + seed).isel(member=0, drop=True)]
    for day in range(0, 4 * cycles, 4):
        states.append(xl.PerMember(flow)(states[-1].assign_coords(time=day), day, day + 4))
    rng = np.random.default_rng(seed)
    wells = {axis: xr.DataArray(rng.uniform(*METRES[[1, -2]], 40), dims="well") for axis in "xy"}
    levels = xr.concat(states[1:], "time").level.interp(wells)
    obs = xl.observations(levels + rng.normal(0, 0.05, levels.shape), error_std=0.05)
    return xl.PerMember(flow), aquifers(30, seed), obs, states[0].ln_k


def main(picture: str = "groundwater.png", seed: int = 0, cycles: int = 15) -> float:
    """Estimate, draw, and return the RMSE of ln K."""
    model, ensemble, obs, actual = problem(seed, cycles)
    last = xl.assimilate(model, ensemble, obs, METHOD, geometry=PLANE, truth=actual).isel(time=-1)
    before = ensemble.ln_k.letkf.rmse(actual)
    print(f"RMSE of ln K: {before:.3f} at first, {last.ln_k_rmse:.3f} at the end")
    limits = float(actual.min()), float(actual.max())
    maps = [
        xl.plots.field(actual, limits=limits, title="Truth"),
        xl.plots.field(last.ln_k_mean, limits=limits, title="Estimate"),
        xl.plots.field(last.ln_k_spread, title="Spread"),
    ]
    xl.plots.save(hv.Layout(maps), picture)
    return float(last.ln_k_rmse)


if __name__ == "__main__":
    main(*sys.argv[1:2])

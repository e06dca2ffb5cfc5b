"""Find an anomaly of sea-surface temperature from the air above it, with jcm's SPEEDY at T21.

    pip install ".[models]"
    python examples/models/speedy_sst.py [PICTURE.png]

400 stations measure wind and temperature on four levels, every six hours for six days. This takes
some minutes. Stop it, and the same command goes on from the folder speedy.checkpoint.
"""

import sys
from dataclasses import replace
from pathlib import Path

import holoviews as hv
import jax
import jcm
import numpy as np
import xarray as xr
from jcm.forcing import ForcingData
from jcm.model import Model, RunState
from jcm.physics.speedy.speedy_coords import get_speedy_coords
from jcm.terrain import TerrainData

import xletkf as xl

AIR = ("u_wind", "v_wind", "temperature", "specific_humidity", "normalized_surface_pressure")
ERRORS = {"u_wind": 1.0, "v_wind": 1.0, "temperature": 0.5}
METHOD = dict.fromkeys(AIR, xl.LETKF(xl.GaspariCohn(half_width=900), inflation=1.1))
METHOD["sst"] = xl.LETKF(xl.GaspariCohn(half_width=900), inflation=1.03, start_after=3)


class Speedy:
    """Between jcm's spectral state and a member on the grid."""

    def __init__(self) -> None:
        coords = get_speedy_coords(spectral_truncation=21)
        files = Path(jcm.__file__).parent / "data/bc/t30/clim"
        terrain = TerrainData.from_file(files / "terrain.nc", coords)
        self.forcing = ForcingData.from_file(files / "forcing.nc", coords, align_mode="wrap_year")
        self.gcm = Model(coords=coords, terrain=terrain)
        self.gcm.bootstrap_state()
        self.to_grid = jax.jit(self.gcm.dycore.to_physics_state)
        self.to_waves = jax.jit(self.gcm.initial_state)
        lon = np.degrees(np.asarray(coords.horizontal.longitudes, float))
        lat = np.degrees(np.asarray(coords.horizontal.latitudes, float))
        self.grid = {"level": np.asarray(coords.vertical.centers), "lon": lon, "lat": lat}
        self.sea = xr.DataArray(np.asarray(terrain.fmask) < 0.1, {"lon": lon, "lat": lat})

    def six_hours(self, state: RunState, anomaly: np.ndarray) -> RunState:
        sst = self.forcing.sea_surface_temperature
        sst = replace(sst, values=sst.values + np.nan_to_num(anomaly).astype("float32"))
        forcing = replace(self.forcing, sea_surface_temperature=sst)
        rest = {
            "initial_physics_state": state.physics,
            "initial_time": state.time,
            "initial_step": state.step,
        }
        return self.gcm.run_from_state_with_carry(state.dynamics, forcing, 0.25, 0.25, **rest)[0]

    def member(self, state: RunState) -> xr.Dataset:
        air = {name: np.asarray(getattr(self.to_grid(state.dynamics), name)) for name in AIR}
        return xr.Dataset(
            {name: (list(self.grid)[-a.ndim :], a) for name, a in air.items()}, self.grid
        )

    def step(self, member: xr.Dataset, start: float, end: float) -> xr.Dataset:
        """The air comes from the analysis. The clock and the physics' memory are hidden state."""
        state = member.attrs.get("jcm", self.start)
        air = self.to_grid(state.dynamics).copy(**{name: member[name].values for name in AIR})
        waves = self.gcm.dycore.with_sim_time(
            self.to_waves(air), self.gcm.dycore.sim_time(state.dynamics)
        )
        state = self.six_hours(replace(state, dynamics=waves), member.sst.values)
        return member.assign(self.member(state)).assign_attrs(jcm=state)

    def spin_up(self) -> list[RunState]:
        """The weather of days 40 to 60."""
        states = [self.gcm.run_state]
        for _ in range(4 * 60):
            states.append(self.six_hours(states[-1], np.zeros(self.sea.shape)))
        return states[4 * 40 :: 4]


def problem(seed: int = 0) -> tuple:
    """The model, its first ensemble, the observations and the true anomaly."""
    speedy, rng = Speedy(), np.random.default_rng(seed)
    *days, speedy.start = speedy.spin_up()
    sea = speedy.sea & (abs(speedy.sea.lat) < 60)
    prior = {"mean": 0, "std": 1.5, "length_scale": 1500}
    anomaly = xl.smooth_ensemble(sea * 0.0, members=2, seed=99 + seed, **prior)[0].where(sea)
    states = [speedy.start]
    for _ in range(24):
        states.append(speedy.six_hours(states[-1], anomaly.values))
    truth = xr.concat(map(speedy.member, states[1:]), xr.Variable("time", np.arange(1, 25) / 4))
    lon, lat = rng.uniform(0, 354, 400), np.degrees(np.arcsin(rng.uniform(-0.98, 0.98, 400)))
    seen = truth.isel(level=[2, 4, 6, 7]).interp(lon=("station", lon), lat=("station", lat))
    seen = xr.Dataset({k: seen[k] + rng.normal(0, e, seen[k].shape) for k, e in ERRORS.items()})
    obs = xl.observations(seen, error_std=ERRORS)
    ensemble = xr.concat(map(speedy.member, days), "member")
    ensemble["sst"] = xl.smooth_ensemble(sea * 0.0, members=20, seed=1 + seed, **prior).where(sea)
    return xl.PerMember(speedy.step), ensemble, obs, anomaly.rename("sst")


def main(picture: str = "speedy.png") -> float:
    """Estimate, draw, and return the RMSE of the anomaly."""
    model, ensemble, obs, anomaly = problem()
    run = xl.assimilate(model, ensemble, obs, METHOD, checkpoint="speedy.checkpoint", progress=True)
    squares = np.square(run.sst_mean - anomaly).weighted(np.cos(np.radians(run.lat)))
    errors = np.sqrt(squares.mean(("lon", "lat"))).values
    print(f"RMSE of the anomaly: {errors[0]:.3f} K at first, {errors[-1]:.3f} K at the end")
    maps = [
        xl.plots.field(anomaly, limits=(-4, 4), diverging=True, title="Truth"),
        xl.plots.field(run.sst_mean[-1], limits=(-4, 4), diverging=True, title="Estimate"),
        xl.plots.field(run.sst_spread[-1], title="Spread"),
    ]
    xl.plots.save(hv.Layout(maps).cols(1), picture, width=120)
    return float(errors[-1])


if __name__ == "__main__":
    main(*sys.argv[1:2])

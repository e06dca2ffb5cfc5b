"""The problems on which `estimation.py` measures `xl.estimate`. Each is a function of a seed."""

import dataclasses
import functools
import os
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xletkf as xl

EXAMPLES = Path(__file__).parents[2] / "examples" / "models"
SEED = 2026


@dataclasses.dataclass
class Problem:
    model: object
    ensemble: xr.Dataset
    observations: xr.Dataset
    parameter: str
    truth: xr.DataArray | None
    by_hand: object = None  # a method that was picked with the truth; None to compare with `tune`
    options: dict = dataclasses.field(default_factory=dict)
    base: object = None
    weights: object = 1.0
    is_logged: bool = False  # whether the error is that of the logarithm
    score: object = None  # of a field, if there is no truth


def paper(name, seed):
    model, ensemble, obs, _, truth = getattr(xl.experiments, name)().setup(SEED, seed)
    return Problem(model, ensemble, obs, "forcing", truth.forcing)


def changing(forcing_at, seed):
    """The paper's first experiment, with a true forcing that is a function of site and time."""
    model, ensemble, obs, _, truth = xl.experiments.spatial().setup(SEED, seed)
    sites, times = truth.site.values, truth.time.values
    forcing = xr.DataArray(
        [forcing_at(sites, time / times[-1]) for time in times], truth.state.coords
    )
    now, states = xr.Dataset({"state": ensemble.state[0]}), []
    for row in forcing.values:
        now = model(now.assign(forcing=("site", row)), 0, times[0])
        states.append(now.state.values)
    rows = np.searchsorted(times, obs.time.values), obs.site.values
    obs["value"] = obs.value - truth.state.values[rows] + np.array(states)[rows]
    return Problem(model, ensemble, obs, "forcing", forcing)


def step(sites, share):
    """Half of the ring has more forcing, and halfway through all of it jumps."""
    return 7 + 2.0 * (sites >= 20) + 1.5 * (share > 0.5)


def bump(sites, share):
    """It goes once round the ring."""
    return 7.5 + 3 * np.exp(-0.5 * (((sites - 40 * share + 20) % 40 - 20) / 3) ** 2)


def groundwater(seed):
    example = runpy.run_path(str(EXAMPLES / "landlab_groundwater.py"))
    model, ensemble, obs, truth = example["problem"](seed)
    options = {"geometry": example["PLANE"]}
    return Problem(model, ensemble, obs, "ln_k", truth, example["METHOD"], options)


def speedy(seed):
    example = runpy.run_path(str(EXAMPLES / "speedy_sst.py"))
    model, ensemble, obs, truth = example["problem"](seed)
    weights = np.cos(np.radians(truth.lat))
    return Problem(model, ensemble, obs, "sst", truth, example["METHOD"], weights=weights)


@functools.cache
def _ocean_model(cells, width):
    """Two days of pyqg-jax's two-layer ocean, whose one bottom drag is replaced by a field."""
    os.environ["JAX_ENABLE_X64"] = "1"
    import jax
    from pyqg_jax import qg_model, state, steppers

    fft, settings = jax.numpy.fft, {"nx": cells, "ny": cells, "L": width}
    settings["precision"] = state.Precision.DOUBLE
    plain = qg_model.QGModel(**settings)
    at_rest = plain.create_initial_state(jax.random.key(0))
    stretching = np.array([plain.F1, plain.F2])[:, None, None]

    def two_days(psi, drag):
        class Rough(qg_model.QGModel):
            def _do_friction(self, full):
                friction = fft.rfft2(drag * fft.irfft2(self.wv2 * full.ph[1]))
                return full.update(dqhdt=full.dqhdt.at[1].add(friction))

        ocean, waves = Rough(**settings), fft.rfft2(psi)
        vorticity = fft.irfft2(stretching * (waves[::-1] - waves) - plain.wv2 * waves)
        stepped = steppers.SteppedModel(ocean, steppers.AB3Stepper(dt=7200.0))
        first = stepped.initialize_stepper_state(at_rest.update(q=vorticity))
        last = jax.lax.fori_loop(0, 24, lambda _, now: stepped.step_model(now), first)
        return fft.irfft2(ocean.get_full_state(last.state).ph)

    return jax.jit(jax.vmap(two_days))


def ocean(seed, members=40, cycles=80):
    """The bottom drag, from 300 values of the upper streamfunction and 150 of the lower."""
    advance, rng, km = _ocean_model(32, 5e5), np.random.default_rng(seed), np.arange(32) * 500 / 32
    box = xl.Cartesian(("x", "y"), period={"x": 500, "y": 500})
    grid, layers = xr.DataArray(0.0, {"y": km, "x": km}, ("y", "x")), {"layer": [0, 1]}
    prior = {"mean": np.log(5.787e-7), "std": 0.5, "length_scale": 80, "geometry": box}
    truth = np.exp(xl.smooth_ensemble(grid, members=2, seed=50 + seed, **prior)[0])
    flow = [rng.normal(0, 100, (1, 2, 32, 32))]
    for _ in range(700 + 10 * members + cycles):
        flow.append(np.asarray(advance(flow[-1], truth.values[None])))
    flow = xr.DataArray(
        np.concatenate(flow), layers | {"y": km, "x": km}, ("time", "layer", "y", "x")
    )
    drag = np.exp(xl.smooth_ensemble(grid, members=members, seed=1 + seed, **prior))
    ensemble = xr.Dataset({"psi": flow[690::10][:members].rename(time="member"), "drag": drag})
    tables, flow = [], flow[-cycles:].assign_coords(time=2.0 * np.arange(1, cycles + 1))
    for layer, count in enumerate((300, 150)):
        seen = flow[:, layer].interp({axis: ("n", rng.uniform(0, km[-1], count)) for axis in "xy"})
        error = 0.05 * float(flow[:, layer].std())
        table = (seen + rng.normal(0, error, seen.shape)).to_dataframe("psi").reset_index()
        tables.append(table.assign(error_std=error))
    obs = xl.observations(pd.concat(tables), value="psi", variable="psi")

    def model(members, start, end):
        psi = np.asarray(advance(members.psi.values, members.drag.values))
        return members.assign(psi=members.psi.copy(data=psi))

    by_hand = {
        "psi": xl.LETKF(xl.GaspariCohn(60), xl.RelaxToPriorSpread(0.5)),
        "drag": xl.LETKF(
            xl.GaspariCohn(70), xl.SpreadFloor(0.05), bounds=(0, None), start_after=15
        ),
    }
    options, base = {"geometry": box}, {"drag": xl.LETKF(bounds=(0, None))}
    return Problem(model, ensemble, obs, "drag", truth, by_hand, options, base, is_logged=True)


def britain(seed):
    """As in the notebook. The score is the RMSE of later forecasts where nothing was observed."""
    path = Path(os.environ["XLETKF_REFERENCE_DATA"], "era5/uk_t2m.nc")
    air = xr.load_dataset(path).t2m.reset_coords(drop=True).assign_coords(time=np.arange(744.0))
    grid = air.isel(time=0, drop=True)
    sun = np.sin(2 * np.pi * (air.time - 2.5 + air.longitude / 15) / 24)
    observed = np.random.default_rng(seed).random(grid.shape) < 0.15

    def fields(members, mean, std, scale, key):
        return xl.smooth_ensemble(
            grid, members=members, mean=mean, std=std, length_scale=scale, seed=key
        )

    weather = fields(1000, 0, 0.7, 80, 5).values

    def model(members, start, end):
        noise = weather[np.random.default_rng(int(start)).choice(1000, 30, replace=False)]
        warming = members.gain * sun.values[int(start) : int(end)].sum(axis=0)
        return members.assign(t=members.t + warming + noise - noise.mean(axis=0))

    def score(gain):
        ahead = sun.rolling(time=3).sum().shift(time=-2).values[504:741, None]
        missed = air.values[504:741] + gain.values * ahead - air.values[507:]
        return float(np.sqrt(np.mean(missed[:, ~observed] ** 2)))

    ensemble = xr.Dataset({"t": fields(30, 280, 3, 150, 1), "gain": fields(30, 0.2, 0.2, 50, 2)})
    obs = xl.observations(air[3:505:3].where(observed), error_std=0.3, variable="t")
    by_hand = {
        "t": xl.LETKF(xl.GaspariCohn(100)),
        "gain": xl.LETKF(xl.GaspariCohn(50), xl.SpreadFloor(0.03)),
    }
    return Problem(model, ensemble, obs, "gain", None, by_hand, score=score)


PAPERS = ("spatial", "drifting", "two_scale", "stochastic")
PROBLEMS = {
    **{name: functools.partial(paper, name) for name in PAPERS},
    **{each.__name__: functools.partial(changing, each) for each in (step, bump)},
    **{each.__name__: each for each in (groundwater, ocean, speedy, britain)},
}

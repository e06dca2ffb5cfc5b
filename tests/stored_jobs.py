"""The jobs whose results release 3be8455 left in tests/data/release_3be8455.

An edit to a job makes that data another's. With that release installed,
`python tests/stored_jobs.py FOLDER` writes it again.
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xletkf as xl
from xletkf.cli import main

STORED = Path(__file__).parent / "data/release_3be8455"
X = np.arange(8.0)
LINE = xl.Cartesian("x")


class Calls:
    """Counts a model's runs, and interrupts it after `limit` of them."""

    def __init__(self, limit=None):
        self.limit, self.count = limit, 0

    def note(self):
        if self.count == self.limit:
            raise KeyboardInterrupt
        self.count += 1


def ensemble():
    draws = np.random.default_rng(0).normal(size=(3, 6, 8))
    along = ("member", "x")
    variables = {"stage": (along, draws[0]), "source": (along, draws[1], {"units": "m"})}
    return xr.Dataset(variables | {"rate": (along, np.exp(0.3 * draws[2]))}, {"x": X})


def gauges():
    table = pd.DataFrame({"time": np.repeat(np.arange(1.0, 7), 3), "x": [0.5, 3, 6.25] * 6})
    table["value"] = np.random.default_rng(1).normal(size=18)
    return xl.observations(table, error_std=0.5, variable="stage")


def step(members, calls):
    calls.note()
    stage = members.stage.roll(x=1) * np.exp(-0.2 * members.rate) + 0.3 * members.source
    return members.assign(stage=stage)


def assimilate(checkpoint, calls):
    method = {
        "stage": xl.LETKF(xl.GaspariCohn(2), xl.AdaptiveInflation(0.2)),
        "source": xl.LETKF(xl.Window(3), xl.Drift(0.05, length_scale=2), start_after=1),
        "rate": xl.LETKF(xl.GaspariCohn(3), 1.05, bounds=(0, None)),
    }
    return xl.assimilate(
        lambda members, start, end: step(members, calls),
        *(ensemble(), gauges(), method),
        geometry=LINE,
        keep=["ensembles", "observations"],
        lag=2,
        outlier_threshold=6,
        mask=xr.DataArray(X != 7, {"x": X}),
        seed=3,
        checkpoint=checkpoint,
    )


def assimilate_footprints(checkpoint, calls):
    weights = np.exp(-np.abs(gauges().x.values[:, None] - X)).round(1)
    return xl.assimilate(
        lambda members, start, end: step(members, calls),
        *(ensemble(), gauges(), xl.LETKF(xl.GaspariCohn(2), 1.1)),
        geometry=LINE,
        footprint=xr.DataArray(weights, {"x": X}, ("obs", "x")),
        errors=xl.CorrelatedErrors(length_scale=2.0),
        checkpoint=checkpoint,
    )


def assimilate_chunks(checkpoint, calls):
    model, method = xl.PerMember(lambda member, *_: step(member, calls)), xl.LETKF(xl.Window(2))
    given = ensemble().chunk(member=1), gauges(), method
    return xl.assimilate(model, *given, geometry=LINE, lag=1, threads=1, checkpoint=checkpoint)


def calibrate(checkpoint, calls):
    def forward(members):
        calls.note()
        return (members.source * members.rate).interp(x=places.x).transpose("member", "obs").values

    places = gauges().isel(obs=slice(3)).drop_vars(["time", "variable"])
    return xl.calibrate(
        *(forward, ensemble()[["source", "rate"]], places, xl.LETKF(xl.GaspariCohn(3))),
        geometry=LINE,
        bounds={"rate": (0, None)},
        checkpoint=checkpoint,
    )


def estimate(checkpoint, calls):
    return xl.estimate(
        lambda members, start, end: step(members, calls),
        *(ensemble(), gauges()),
        parameters="source",
        geometry=LINE,
        checkpoint=checkpoint,
    )


def write_cycle_case(folder):
    """Its program copies the restart file, and fails from time 3 on while a file `stop` exists."""
    for number in range(6):
        ensemble().isel(member=number).to_netcdf(folder / f"mem{number}.nc")
    table = gauges().to_dataframe()[["time", "x", "value"]].rename(columns={"value": "stage"})
    table.to_csv(folder / "gauges.csv", index=False)
    (folder / "model.sh").write_text(
        'case $3 in [345]*) test -e "$(dirname "$0")/stop" && exit 1;; esac\ncp "$1" "$2"\n'
    )
    (folder / "run.toml").write_text(
        'members = "mem*.nc"\n[model]\ncommand = "sh model.sh {input} {output} {start}"\n'
        '[observations]\nfile = "gauges.csv"\nerror_std = 0.5\n[geometry]\ncartesian = "x"\n'
        "[filter.stage]\nradius = 2\nrtps = 0.5\n[filter.source]\nradius = 3\n"
    )


def sweep(store):
    experiment = xl.experiments.spatial(sites=8, members=6, cycles=6, observations=4)
    return xl.sweep(experiment, {"parameter_radius": [1, 4]}, realizations=2, store=store)


def store_all(target):
    for job, half in ((assimilate, 3), (assimilate_footprints, 3), (calibrate, 2)):
        xl.save(job(target / f"{job.__name__}_finished", Calls()), target / f"{job.__name__}.nc")
        with contextlib.suppress(KeyboardInterrupt):
            job(target / f"{job.__name__}_half", Calls(half))
    xl.save(estimate(target / "estimate_finished", Calls()), target / "estimate.nc")
    xl.save(sweep(target / "sweep_store").compute(), target / "sweep.nc")
    with tempfile.TemporaryDirectory() as name:
        write_cycle_case(case := Path(name))
        (case / "stop").touch()
        assert main(["cycle", str(case / "run.toml")]) == 1
        shutil.copytree(case / "run.checkpoint", target / "cycle_half")
        (case / "stop").unlink()
        assert main(["cycle", str(case / "run.toml")]) == 0
        shutil.copytree(case / "run.checkpoint", target / "cycle_finished")
        shutil.copy(case / "run.nc", target / "cycle.nc")


if __name__ == "__main__":
    store_all(Path(sys.argv[1]))

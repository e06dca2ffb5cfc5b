"""Each setting means the same in every verb and command, or is refused or warned of by name."""

import contextlib
import functools
import io
import json
import os
import re
import tempfile
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xletkf as xl
from xletkf.cli import main

X, PRESSURE = np.arange(12.0), ("p", [900.0, 300.0], {"units": "hPa"})
DRAWS = np.random.default_rng(0).normal(size=(2, 6, 2, 12)).cumsum(axis=-1) / 3
ENSEMBLE = xr.Dataset(
    {
        "heat": (("member", "p", "x"), DRAWS[0], {"units": "degC"}),
        "source": (("member", "x"), np.exp(0.3 * DRAWS[0, :, 0] + 0.1 * DRAWS[1, :, 0])),
    },
    {"x": X, "p": PRESSURE},
)
STATES = ENSEMBLE.assign(heat=ENSEMBLE.heat.copy(data=DRAWS[1]))
GRID = xr.Dataset({"wet": ("x", (X < 10).astype("i1")), "tmask": ("x", (X > 0).astype("i1"))})
TABLE = pd.DataFrame({"time": 1.0, "x": [1.5, 4, 6.5, 8], "p": [900, 600, 500, 300.0]})
TABLE = TABLE.assign(value=[0.5, -0.4, 3.0, 0.2], station=list("ABCD"))
OBS = xl.observations(TABLE, value="value", variable="heat", error_std=0.5)
LINE = xl.Cartesian("x")


class Halfway(xl.Filter):
    def update(self, members, predicted, observed, random):
        return members + 0.1 * (observed - predicted).mean(axis=1, keepdims=True)


@dataclass
class Setting:
    """In Python, as flags, and in TOML by table. `said` must stand in a refusal or a warning."""

    said: str
    filter: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    flags: str = ""
    toml: dict = field(default_factory=dict)
    observed: str = "heat"
    units: str = "degC"


def of_filter(said, value, flags, keys, name=None):
    return Setting(said, filter={name or said: value}, flags=flags, toml={"filter.source": keys})


def option(name, value, flags=None, toml=None, **further):
    flags = f"--{name.replace('_', '-')}" if flags is None else flags
    toml = {"": {name: value if toml is None else toml}}
    return Setting(name, options={name: value}, flags=flags, toml=toml, **further)


def scheme(said, value, key, number):
    flags = f"--inflation source={key}:{number}"
    return of_filter(said, value, flags, {key: number}, "inflation")


SETTINGS = {
    "nothing": Setting(""),
    "inflation": of_filter("inflation", 1.3, "--inflation source=1.3", {"inflation": 1.3}),
    "relaxation": scheme("Relax|rtps", xl.RelaxToPriorSpread(0.5), "rtps", 0.5),
    "floor": scheme("floor", xl.SpreadFloor(0.5), "floor", 0.5),
    "adaptive": scheme("adaptive", xl.AdaptiveInflation(0.5), "adaptive", 0.5),
    "drift": scheme("drift", xl.Drift(0.2), "drift", 0.2),
    "bounds": of_filter("bounds", (0, 9), "--bounds source=0:9", {"bounds": [0, 9]}),
    "transform": Setting(
        "transform",
        filter={"bounds": (0, 9), "transform": "logit"},
        flags="--bounds source=0:9 --transform source=logit",
        toml={"filter.source": {"bounds": [0, 9], "transform": "logit"}},
    ),
    "observed": of_filter("observed", "source", "--observed source=source", {"observed": "source"}),
    "radii": of_filter("radii", {"heat": 1}, "--observed-radius heat=1", {"radii": {"heat": 1}}),
    "coarse": of_filter("coarse", 2.5, "--coarse source=2.5", {"coarse": 2.5}),
    "start_after": of_filter(
        "start.after", 1, "--start-after 1", {"start_after": 1}, "start_after"
    ),
    "static": Setting(
        "static",
        filter={"static": STATES, "static_weight": 0.5},
        flags="--static states.nc --static-weight source=0.5",
        toml={"filter.source": {"static": "states.nc", "static_weight": 0.5}},
    ),
    "own filter": Setting(
        "filter",
        filter={"kind": Halfway},
        flags=f"--filter source={__name__}:Halfway",
        toml={"filter.source": {"filter": f"{__name__}:Halfway"}},
    ),
    "geometry": Setting(
        "geometry",
        options={"geometry": xl.Cartesian("x", period=12)},
        flags="--period 12",
        toml={"geometry": {"period": 12}},
    ),
    "outlier_threshold": option("outlier_threshold", 2, "--outlier-threshold 2"),
    "grid": option("grid", GRID, "--grid grid.nc", "grid.nc"),
    "mask": Setting(
        "mask",
        options={"grid": GRID, "mask": "wet"},
        flags="--grid grid.nc --mask wet",
        toml={"": {"grid": "grid.nc", "mask": "wet"}},
    ),
    "derived": option("derived", {"twice": "2 * heat"}, "--derive twice=2*heat", observed="twice"),
    "log_pressure": option("log_pressure", True),
    "convert_units": option("convert_units", True, units="degF"),
    "withhold": Setting(
        "withhold",
        options={"withhold": OBS.station == "C"},
        flags="--withhold station=C",
        toml={"observations": {"withhold": {"station": ["C"]}}},
    ),
    "operator": option("operator", lambda e, o: e.heat.values[:, 0, : o.sizes["obs"]], toml="x"),
    "footprint": option(
        "footprint",
        xr.DataArray(np.eye(24)[:8:2].reshape(4, 2, 12), dims=("obs", "p", "x")),
        toml="x",
    ),
    "errors": replace(
        option("errors", xl.CorrelatedErrors(length_scale=1.0), toml="x"), said="[-']errors"
    ),
    "rotate": option("rotate", True),
}
# same: it gives the numbers of `analyze`. acts: it changes the verb's own numbers.
EXPECTED = """
                    analyze  command  assimil. cycle    estimate calibrate
nothing             same     same     same     same     acts     same
inflation           same     same     same     same     warned   same
relaxation          same     same     same     same     warned   same
floor               same     same     same     same     warned   same
adaptive            same     refused  same     same     warned   warned
drift               refused  refused  acts     acts     warned   refused
bounds              same     same     same     same     acts     same
transform           same     same     same     same     acts     same
observed            same     same     same     same     acts     same
radii               same     same     same     same     acts     same
coarse              same     same     same     same     warned   same
start_after         warned   refused  acts     acts     acts     warned
static              same     same     same     same     refused  refused
own filter          same     same     same     same     refused  same
geometry            same     same     same     same     acts     same
outlier_threshold   same     same     same     same     acts     same
grid                same     same     same     same     acts     same
mask                same     same     same     same     acts     same
derived             same     same     same     same     acts     refused
log_pressure        same     same     same     same     acts     refused
convert_units       same     same     same     same     acts     refused
withhold            same     same     same     same     acts     same
operator            same     refused  same     refused  acts     refused
footprint           same     refused  same     refused  acts     acts
errors              same     refused  same     refused  acts     same
rotate              refused  refused  acts     acts     acts     refused
"""


def method_of(setting):
    keys = dict(setting.filter)
    kind, taper = keys.pop("kind", xl.LETKF), xl.GaspariCohn(3)
    return {"heat": xl.LETKF(taper), "source": kind(taper, **keys)}


def arguments_of(setting):
    named = {"variable": setting.observed, "error_std": 0.5}
    observations = xl.observations(TABLE, value="value", **named)
    observations.value.attrs["units"] = setting.units
    return observations, method_of(setting), {"geometry": LINE} | setting.options


def still(members, start, end):
    return members


def analyze(setting):
    observations, method, options = arguments_of(setting)
    return xl.analyze(ENSEMBLE.assign_coords(time=1.0), observations, method, **options).source


def assimilate(setting):
    observations, method, options = arguments_of(setting)
    return xl.assimilate(still, ENSEMBLE, observations, method, **options).source_final


def estimate(setting):
    observations, base, options = arguments_of(setting)
    with warnings.catch_warnings(action="ignore", category=xl.EstimationWarning):
        given = {"parameters": "source", "base": base, "passes": 2} | options
        return xl.estimate(still, ENSEMBLE, observations, **given).source_final


def calibrate(setting):
    observations, method, options = arguments_of(setting)
    predict = functools.partial(xl.predict, observations=OBS.drop_vars("time"), geometry=LINE)
    return xl.calibrate(
        predict, ENSEMBLE, observations, method, iterations=1, **options
    ).source_final


@contextlib.contextmanager
def files():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for number in range(6):
            ENSEMBLE.isel(member=number).to_netcdf(f"mem{number}.nc")
        STATES.to_netcdf("states.nc")
        GRID.to_netcdf("grid.nc")
        TABLE.to_csv("table.csv", index=False)
        yield [f"mem{number}.nc" for number in range(6)]


def command(*words):
    with contextlib.redirect_stderr(said := io.StringIO()), contextlib.redirect_stdout(None):
        try:
            status = main(words)
        except SystemExit:  # An unknown flag is named last, after the usage.
            raise ValueError(said.getvalue().splitlines()[-1]) from None
    if status:
        raise ValueError(said.getvalue())
    for line in re.findall("warning: (.*)", said.getvalue()):
        warnings.warn(line, xl.XletkfWarning, stacklevel=1)


def analyze_command(setting):
    flags = f"-o out/ --value value --variable {setting.observed} --units {setting.units} "
    flags += "--error-std 0.5 --cartesian x --taper gaspari_cohn --radius 3"
    with files() as members:
        command("analyze", *members, "table.csv", *flags.split(), *setting.flags.split())
        return xr.concat(
            [xr.load_dataset(os.path.join("out", each)).source for each in members], "member"
        )


def spelt(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {spelt(each)}" for key, each in value.items()) + "}"
    return json.dumps(value)


def cycle_command(setting):
    taper = {"radius": 3, "taper": "gaspari_cohn"}
    observed = {"variable": setting.observed, "units": setting.units, "error_std": 0.5}
    tables = {
        "": {"members": "mem*.nc"},
        "model": {"command": "cp {input} {output}"},
        "observations": {"file": "table.csv", "value": "value", **observed},
        **{"geometry": {"cartesian": "x"}, "filter.heat": taper, "filter.source": taper},
    }
    with files():
        with open("run.toml", "w") as file:
            for name, keys in tables.items():
                print(f"[{name}]" if name else "", file=file)
                for key, value in (keys | setting.toml.get(name, {})).items():
                    print(key, "=", spelt(value), file=file)
        command("cycle", "run.toml")
        return xl.load("run.nc").source_final


VERBS = [analyze, analyze_command, assimilate, cycle_command, estimate, calibrate]


@functools.cache
def attempt(verb, name):
    """The members, or a word for how the user was told that the setting does not serve."""
    setting = SETTINGS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xl.XletkfWarning)
        try:
            members = verb(setting).transpose("member", "x").values
        except (ValueError, TypeError) as error:
            return "refused" if re.search(setting.said, str(error), re.I) else f"? {error}"
    said = [str(each.message) for each in caught if each.category is xl.XletkfWarning]
    return (
        "warned" if name != "nothing" and re.search(setting.said, " ".join(said), re.I) else members
    )


def outcome(verb, name):
    found, single = attempt(verb, name), attempt(analyze, name)
    if isinstance(found, str):
        return found
    if name != "nothing" and np.allclose(found, attempt(verb, "nothing"), rtol=0, atol=1e-9):
        return "ignored"
    is_same = not isinstance(single, str) and np.allclose(found, single, rtol=0, atol=1e-12)
    return "same" if is_same else "acts"


@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_works_or_is_refused_by_name(name):
    (row,) = (line for line in EXPECTED.splitlines() if line.startswith(f"{name}  "))
    assert [outcome(verb, name) for verb in VERBS] == row.removeprefix(name).split()

"""Time and peak memory of `xl.estimate`, over those of `xl.assimilate` on as many members.

    python tests/benchmarks/estimation_cost.py [SIDE]

The rival has the radius that `estimate` ends with. The model's own time is left out of both.
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import xarray as xr

import xletkf as xl
from xletkf.drivers.estimation.constants import WIDENING

PLANE, CYCLES = xl.Cartesian(("x", "y")), 30


def model(members, start, end):
    began = time.process_time()
    moved = 0.8 * np.roll(members.dye.values, 1, axis=-1) + members.leak.values
    members = members.assign(dye=members.dye.copy(data=moved))
    model.seconds += time.process_time() - began
    return members


def ensemble(side, members, seed):
    grid = xr.DataArray(0.0, dict.fromkeys("yx", np.arange(float(side))), ("y", "x"))
    prior = {"members": members, "mean": 0, "std": 1, "length_scale": 4, "geometry": PLANE}
    names = enumerate(("dye", "leak"))
    return xr.Dataset({v: xl.smooth_ensemble(grid, seed=seed + n, **prior) for n, v in names})


def observations(side):
    now, seen, model.seconds = ensemble(side, 2, 10), [], 0
    for cycle in range(CYCLES):
        now = model(now, cycle, cycle + 1)
        seen.append(now.dye[0, ::4, ::4].reset_coords(drop=True).assign_coords(time=cycle + 1.0))
    seen = xr.concat(seen, "time")
    noise = np.random.default_rng(0).normal(size=seen.shape)
    return xl.observations(seen + noise, error_std=1, variable="dye")


def measured(call):
    """The result, the seconds outside the model, and the peak of memory in MB."""
    tracemalloc.start()
    call()  # It also compiles.
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    model.seconds, began = 0, time.process_time()
    return call(), time.process_time() - began - model.seconds, peak


def main(side=64):
    warnings.simplefilter("ignore", xl.XletkfWarning)
    obs, options = observations(side), {"geometry": PLANE, "threads": 1}
    many = ensemble(side, 100, 0)
    for members, passes in ((25, 4), (100, 1)):
        given = model, many.isel(member=slice(members)), obs
        own = {"parameters": "leak", "passes": passes, **options}
        run, *ours = measured(lambda given=given, own=own: xl.estimate(*given, **own))
        radius = WIDENING * xl.learnt_method(run)["dye"].localization.half_width
        method = xl.LETKF(xl.GaspariCohn(radius))
        _, *theirs = measured(lambda m=method: xl.assimilate(model, many, obs, m, **options))
        for label, a, b in zip(("seconds", "MB"), ours, theirs, strict=True):
            print(f"{members} x {passes}, r={radius:.3g}: {a:.1f} / {b:.1f} {label} = {a / b:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

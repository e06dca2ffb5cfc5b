"""Drawing a smooth ensemble on a million points, beside its analysis, in processor time."""

import time

import numpy as np
import xarray as xr
from large import MEMBERS, POINTS, grid, method, table

import xletkf as xl


def seconds(points, length_scale, count):
    sizes, coords = grid(points)
    template = xr.DataArray(np.zeros(tuple(sizes.values())), coords)
    observations = xl.observations(table(count), value="t", variable="t")
    field = {"members": MEMBERS, "mean": 0, "std": 1, "length_scale": length_scale, "seed": 0}
    start = time.process_time()
    ensemble = xl.smooth_ensemble(template, **field).rename("t")
    drawn = time.process_time()
    xl.analyze(ensemble, observations, method(count), threads=1)
    return drawn - start, time.process_time() - drawn


if __name__ == "__main__":
    seconds(1000, 300, 1000)  # loads the kernels
    draw, analysis = seconds(POINTS, 300, 100_000)
    print(f"300 km: the draw takes {draw:.1f} s, {draw / analysis:.2f} of the analysis.")

"""A run to plot and to explore, with no filter behind it."""

import numpy as np
import xarray as xr


def made_up_run(**space):
    coords = {"time": [0.1, 0.2, 0.5], **space}
    shape = tuple(len(labels) for labels in coords.values())
    truth = xr.DataArray(np.random.default_rng(0).normal(size=shape), coords, attrs={"units": "K"})
    mean = (truth + truth.time).assign_attrs(units="K")
    parts = {"mean": mean, "spread": 2 * abs(truth), "truth": truth, "rmse": mean.letkf.rmse(truth)}
    return xr.Dataset({f"t_{part}": values for part, values in parts.items()})

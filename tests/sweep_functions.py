"""Experiments for the sweep tests, in a module that other processes can import."""

import os
import signal
import time
import uuid
from pathlib import Path

import numpy as np
import xarray as xr


def draws(scale, shift=0.0, *, seed, realization):
    noise = np.random.default_rng([seed, realization]).normal(size=3)
    profile = xr.DataArray(scale * noise + shift, {"level": [10, 20, 30]}, attrs={"units": "m"})
    return {"first": scale * noise[0] + shift, "profile": profile}


def logged(scale, folder, realization):
    """Leaves a file for every call, and is killed once if the folder holds `die-SCALE`."""
    (Path(folder) / f"call-{scale}-{realization}-{uuid.uuid4().hex}").touch()
    order = Path(folder) / f"die-{scale}"
    if realization == 1 and order.exists():
        order.unlink()
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.005)
    return {"value": np.sin(scale + 10.0 * realization)}


def calls(folder):
    """The (scale, realization) of each call of `logged` so far."""
    return sorted(tuple(map(int, path.name.split("-")[1:3])) for path in folder.glob("call-*"))

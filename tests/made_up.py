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


def made_up_ocean(name="t"):
    """Four dates on a globe with land, whose deepest level is all land, and six observations."""
    dates = np.datetime64("2024-01-01T00", "ns") + np.timedelta64(6, "h") * np.arange(1, 5)
    space = {
        "depth": [5.0, 50, 500],
        "lat": np.arange(-60.0, 61, 20),
        "lon": np.arange(0.0, 351, 10),
    }
    rng = np.random.default_rng(0)
    attrs = {"units": "degree_Celsius", "long_name": f"analysis mean of {name.replace('_', ' ')}"}
    truth = xr.DataArray(rng.normal(12, 1, (4, 3, 7, 36)), {"time": dates, **space}, attrs=attrs)
    truth.lat.attrs = {"long_name": "latitude", "units": "degrees_north"}
    truth.lon.attrs = {"long_name": "longitude", "units": "degrees_east"}
    wet = (truth.depth < 400) & ((truth.lat < 10) | (abs(truth.lon - 100) > 45))
    error = rng.normal(size=truth.shape) * (0 * truth + 1 + truth.depth / 10)
    parts = {"mean": truth + error, "spread": 0.5 + abs(error), "truth": truth}
    run = xr.Dataset({f"{name}_{n}": e.where(wet, 0).assign_attrs(attrs) for n, e in parts.items()})
    hours = np.timedelta64(1, "h") * np.array([-18, -2, 0, 0, 0, -1])
    places = {
        "time": dates[-1] + hours,
        "lon": [20.0, -3, 200, 220, 240, 260],
        "lat": [0.0, 10, 20, 30, 40, -40],
        "depth": [5.0, 5, 10, 45, 5, 5],
        "variable": [name, name, name, name, "salt", name],
    }
    report = {
        "value": np.full(6, 12.0),
        "error_variance": np.full(6, 0.09),
        "predicted_std": np.full(6, 0.4),
        "innovation": [0.1, 0.5, 2, -0.5, 0, 0.2],
        "used": [True] * 5 + [False],
        "status": ["used"] * 5 + ["withheld"],
    }
    run = run.assign({column: ("obs", values) for column, values in report.items()})
    run = run.assign_coords({f"obs_{n}": ("obs", values) for n, values in places.items()})
    counts = {
        "observation_count": ("time", [1, 0, 0, 4]),
        "innovation_ratio": ("time", [1, np.nan, np.nan, 2]),
    }
    return run.assign({f"{name}_mask": wet} | counts)


def made_up_fit():
    """Three wells with five months each, of which `well 1` reads 2 m high, and one forecast."""
    rng = np.random.default_rng(0)
    months = np.arange("2020-01", "2020-06", dtype="datetime64[M]").astype("datetime64[ns]")
    wells = np.repeat(np.arange(4), 5)[:16]
    heads = 100 + np.sin(np.arange(16))
    predicted = heads + rng.normal(size=(2, 30, 16)) * np.array([1, 0.1])[:, None, None]
    value = np.where(wells == 3, np.nan, heads + 2 * (wells == 1))
    metres = {"units": "m"}
    coords = {
        "y": ("y", 5.4e6 + np.arange(4) * 500, metres),
        "x": ("x", 4e5 + np.arange(6) * 500, metres),
    }
    field = xr.DataArray(rng.normal(size=(4, 6)), coords, ("y", "x"))
    recharge = rng.normal(3e-4, [[1e-4], [2e-5]], (2, 30))
    return xr.Dataset(
        {
            "k_mean": field,
            "k_spread": abs(field),
            "k_mask": (field.x > 4e5) | (field.y > 5.4e6),
            "recharge_mean": ((), recharge[1].mean(), {"units": "m d-1"}),
            "recharge_spread": recharge[1].std(),
            "recharge_prior": ("member", recharge[0]),
            "recharge_final": ("member", recharge[1]),
            "misfit": ("iteration", [15.0, 11]),
            "accepted": ("iteration", [True, True]),
            "predicted": (("iteration", "member", "obs"), predicted),
            "value": ("obs", value, metres),
            "error_variance": ("obs", np.full(16, 0.01)),
            "innovation": ("obs", value - predicted[1].mean(0)),
            "used": ("obs", wells < 3),
            "status": ("obs", np.where(wells < 3, "used", "missing")),
        },
        {
            "obs_station": ("obs", np.array(["well 0", "well 1", "well 2", "outflow"])[wells]),
            "obs_time": ("obs", np.tile(months, 4)[:16]),
            "obs_x": ("obs", np.array([400500, 401200, 402000, np.nan])[wells]),
            "obs_y": ("obs", np.array([5400500, 5401000, 5400200, np.nan])[wells]),
        },
    )


def made_up_scores():
    """What `verify` gives for the forecasts of two runs."""
    lead = xr.DataArray(np.timedelta64(12, "h") * np.arange(1, 11), dims="lead")
    growth = xr.DataArray(np.linspace(0.4, 3, 10), {"lead": lead}, attrs={"units": "K"})
    factors = {"with the estimated forcing": 1, "the free run": 1.6}
    return {
        n: xr.Dataset({"t_rmse": f * growth, "t_spread": 0.8 * f * growth})
        for n, f in factors.items()
    }

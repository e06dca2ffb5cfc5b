"""The oracle on labelled arrays: every distance from every point to every observation."""

import numpy as np
import oracle
import xarray as xr

import xletkf as xl


def random_ensemble(coords, members=6, seed=0, name="u"):
    """Independent noise on the dimensions of `coords`."""
    shape = [members, *map(len, coords.values())]
    values = np.random.default_rng(seed).normal(size=shape)
    return xr.DataArray(values, coords, ("member", *coords), name=name)


def observe(variable="u", seed=1, **positions):
    """Random values, each with its own error, at the given positions."""
    count, rng = max(map(np.size, positions.values())), np.random.default_rng(seed)
    columns = {"value": rng.normal(size=count), "error_variance": rng.uniform(0.2, 2, count)}
    coords = positions | {"variable": variable}
    return xr.Dataset(
        {name: ("obs", each) for name, each in columns.items()},
        {name: ("obs", np.broadcast_to(each, count).copy()) for name, each in coords.items()},
    )


def great_circle(lat, lon, other_lat, other_lon):
    """In km, by Vincenty's formula, which is accurate at every distance."""
    a, b, turn = np.radians(lat), np.radians(other_lat), np.radians(lon - other_lon)
    north = np.cos(a) * np.sin(b) - np.sin(a) * np.cos(b) * np.cos(turn)
    up = np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) * np.cos(turn)
    return 6371 * np.arctan2(np.hypot(np.cos(b) * np.sin(turn), north), up)


def gap(grid, obs, name, period=None):
    """The distance along one coordinate, over the grid's dimensions and `obs`."""
    apart = abs(grid[name].variable - obs[name].variable)
    return apart if period is None else np.minimum(apart % period, period - apart % period)


def flat_distance(grid, obs, periods):
    return np.sqrt(sum(gap(grid, obs, name, period) ** 2 for name, period in periods.items()))


def sphere_distance(grid, obs, lat="lat", lon="lon"):
    return great_circle(*(each[name].variable for each in (grid, obs) for name in (lat, lon)))


def taper(localization, distance):
    if isinstance(localization, xl.Window):
        return distance <= getattr(localization.radius, "variable", localization.radius)
    scaled = distance / getattr(localization.half_width, "variable", localization.half_width)
    return scaled.copy(data=oracle.gaspari_cohn(scaled.values, 1.0))


def interpolated(ensemble, obs, periods=None):
    """`[member, obs]` by xarray's interpolation, with the grid repeated where it is periodic."""
    for dim, period in (periods or {}).items():
        if period:
            shifts = period * np.arange(-3, 4)
            copies = [ensemble.assign_coords({dim: ensemble[dim] + each}) for each in shifts]
            ensemble = xr.concat(copies, dim)
    at = {dim: obs[dim].variable for dim in ensemble.dims if dim != "member"}
    return ensemble.astype(float).interp(at).transpose("member", "obs").values


def analysis(background, predicted, obs, weights=None, inflation=1.0):
    """The LETKF at every point. `weights` lies along `obs` and any of the grid's dimensions."""
    ordered = background.transpose("member", ...).astype(float)
    sizes = dict(ordered.isel(member=0).sizes) | {"obs": obs.sizes["obs"]}
    weights = (xr.Variable((), 1.0) if weights is None else weights).set_dims(sizes)
    result = oracle.local_analysis(
        oracle.inflate(ordered.values.reshape(len(ordered), -1), inflation),
        predicted,
        obs.value.values,
        obs.error_variance.values,
        weights.transpose(*sizes).values.reshape(-1, sizes["obs"]),
    )
    return ordered.copy(data=result.reshape(ordered.shape)).transpose(*background.dims)


def assert_close(found, expected, tolerance=1e-9):
    xr.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)

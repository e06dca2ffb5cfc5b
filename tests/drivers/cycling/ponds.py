"""A small model with hidden state, for the tests of long runs. Workers can import it."""

import numpy as np
import xarray as xr

import xletkf as xl

METHOD = {
    "depth": xl.LETKF(xl.GaspariCohn(2), [1.02, xl.AdaptiveInflation(0.2)]),
    "drainage": xl.LETKF(xl.GaspariCohn(3), xl.AdditiveNoise(0.01), bounds=(0, None)),
}


def problem(cycles=6, members=6, sites=8):
    rng = np.random.default_rng(0)
    dims, shape = ("member", "site"), (members, sites)
    ensemble = xr.Dataset(
        {
            "depth": (dims, rng.normal(2, 0.3, shape)),
            "drainage": (dims, rng.lognormal(0, 0.3, shape)),
        },
        {"member": 10 + np.arange(members), "site": np.arange(sites)},
    )
    coords = {"time": 1.0 + np.arange(cycles), "site": np.arange(0, sites, 2)}
    seen = xr.DataArray(rng.normal(2, 0.2, (cycles, sites // 2)), coords, name="depth")
    return ensemble, xl.observations(seen, error_std=0.2, variable="depth")


def step(member, start, end):
    """The rain is random and remembers itself, so the result hangs on all the hidden state."""
    rng = np.random.default_rng(int(member.member))
    rng.bit_generator.state = member.attrs.get("generator", rng.bit_generator.state)
    rain = member.rain.values if "rain" in member else np.zeros(member.sizes["site"])
    rain = 0.8 * rain + rng.normal(0, 0.1, rain.shape)
    drainage = member.drainage.values
    balance = (2 + rain) / drainage
    depth = balance + (member.depth.values - balance) * np.exp(-drainage * (end - start))
    member.attrs["generator"] = rng.bit_generator.state
    steps = int(member.get("steps", 0)) + 1
    return member.assign(depth=("site", depth), rain=("site", rain), steps=steps)


def failing(failures):
    """The model, but for `{(member, end): an exception to raise or a depth to return}`."""

    def fragile(member, start, end):
        failure, result = failures.get((int(member.member), end)), step(member, start, end)
        if isinstance(failure, BaseException):
            raise failure
        if failure is not None:
            result.depth.values[3] = failure
        return result

    return xl.PerMember(fragile)

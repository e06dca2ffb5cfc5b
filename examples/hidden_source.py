"""Find where a pollutant is emitted, from stations that measure only its concentration.

    python examples/hidden_source.py [PICTURE.png]

The model is this file's own: advection by a turning wind, diffusion and decay on a periodic
square. The source field is estimated twice, with settings picked by hand and with those that
`xl.tune` picks from the observations. The truth only makes the observations and scores the result.
"""

import sys

import holoviews as hv
import numpy as np
import pandas as pd
import xarray as xr

import xletkf as xl

SIDE, CELLS = 100.0, 20  # km
WIND_SPEED, WIND_PERIOD = 5.0, 24.0  # km/h, h
DIFFUSIVITY, LIFETIME = 8.0, 6.0  # km2/h, h
STATIONS, ERROR_STD, HOURS = 60, 0.1, 48
MEMBERS = 30
SQUARE = xl.Cartesian(("x", "y"), period={"x": SIDE, "y": SIDE})


def transport(fields: xr.Dataset, start: float, end: float) -> xr.Dataset:
    """Advance dc/dt = -wind . grad c + D laplace c - c / lifetime + source, wave by wave."""
    ky = 2 * np.pi * np.fft.fftfreq(CELLS, SIDE / CELLS)[:, None]
    kx = 2 * np.pi * np.fft.rfftfreq(CELLS, SIDE / CELLS)
    heading = 2 * np.pi * (start + end) / 2 / WIND_PERIOD
    advection = 1j * WIND_SPEED * (kx * np.cos(heading) + ky * np.sin(heading))
    rate = advection + DIFFUSIVITY * (kx**2 + ky**2) + 1 / LIFETIME
    kept = np.exp(-rate * (end - start))

    fields = fields.transpose(..., "y", "x")
    waves = kept * np.fft.rfft2(fields.concentration.values)
    waves += (1 - kept) / rate * np.fft.rfft2(fields.source.values)
    return fields.assign(concentration=fields.concentration.copy(data=np.fft.irfft2(waves)))


def empty_grid() -> xr.DataArray:
    km = np.arange(CELLS) * SIDE / CELLS
    coords = {name: (name, km, {"units": "km"}) for name in ("y", "x")}
    return xr.DataArray(np.zeros((CELLS, CELLS)), coords, ("y", "x"))


def simulate_truth() -> xr.Dataset:
    """Two towns start to emit into clean air."""
    grid = empty_grid()

    def town(x: float, y: float, radius: float) -> xr.DataArray:
        distance = np.hypot(grid.y - y, grid.x - x).drop_attrs(deep=False)
        return np.exp(-0.5 * (distance / radius) ** 2)

    states = [xr.Dataset({"concentration": grid, "source": 2 * town(30, 65, 8) + town(70, 30, 11)})]
    for hour in range(HOURS):
        states.append(transport(states[-1], hour, hour + 1))
    return xr.concat(states[1:], "time").assign_coords(time=np.arange(1.0, HOURS + 1))


def measure(truth: xr.Dataset, seed: int) -> pd.DataFrame:
    """An hourly table from stations scattered between the grid points."""
    rng = np.random.default_rng(seed)
    x, y = (xr.DataArray(rng.uniform(0, truth.x[-1], STATIONS), dims="station") for _ in "xy")
    exact = truth.concentration.interp(x=x, y=y)
    return (exact + rng.normal(0, ERROR_STD, exact.shape)).to_dataframe().reset_index()


def first_guess(seed: int) -> xr.Dataset:
    """Smooth random fields that know nothing of the towns."""

    def smooth(mean: float, std: float, seed: int) -> xr.DataArray:
        return xl.smooth_ensemble(
            empty_grid(),
            members=MEMBERS,
            mean=mean,
            std=std,
            length_scale=10.0,
            geometry=SQUARE,
            seed=seed,
        )

    return xr.Dataset(
        {"concentration": smooth(0.0, 0.3, 2 * seed), "source": smooth(0.2, 0.5, 2 * seed + 1)}
    )


def draw(runs: dict[str, xr.Dataset], truth: xr.Dataset, table: pd.DataFrame) -> hv.Layout:
    source = truth.source.isel(time=-1)
    limits = (0, float(source.max()))
    actual = xl.plots.field(source, limits=limits, title="True source, and the stations")
    stations = hv.Points(table[["x", "y"]].drop_duplicates())
    maps = [actual * stations.opts(color="white", s=8, backend="matplotlib")]
    for name, run in runs.items():
        estimate = run.source_mean.isel(time=-1).rename("source").drop_attrs(deep=False)
        maps.append(xl.plots.field(estimate, limits=limits, title=f"Estimate, {name}"))
    return hv.Layout(maps)


def main(picture: str = "hidden_source.png", seed: int = 0) -> dict[str, float]:
    """Estimate, draw, and return the final RMSE of the source for each way of estimating it."""
    truth = simulate_truth()
    table = measure(truth, seed)
    obs = xl.observations(
        table, value="concentration", variable="concentration", error_std=ERROR_STD
    )
    ensemble = first_guess(seed)

    by_hand = xl.LETKF(xl.GaspariCohn(half_width=20.0), inflation=1.02)
    tuned = xl.tune(transport, ensemble, obs, parameters=["source"], geometry=SQUARE)
    runs = {
        name: xl.assimilate(transport, ensemble, obs, method, geometry=SQUARE, truth=truth)
        for name, method in {"by hand": by_hand, "tuned": tuned.method}.items()
    }

    errors = {"first guess": float(ensemble.source.letkf.rmse(truth.source[-1]))}
    errors |= {name: float(run.source_rmse[-1]) for name, run in runs.items()}
    for name, error in errors.items():
        print(f"RMSE of the source, {name}: {error:.3f}")
    xl.plots.save(draw(runs, truth, table), picture)
    return errors


if __name__ == "__main__":
    main(*sys.argv[1:2])

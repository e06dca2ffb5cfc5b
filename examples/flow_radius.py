"""A localization radius that follows the flow, as the paper's outlook proposes.

Where the ensemble spans few directions, its covariances should be trustworthy further away. So each
point's radius shrinks as the local ensemble dimension grows. The taper and the inflation scheme are
a user's own too. Run it with: python examples/flow_radius.py [CYCLES [SEEDS]]
"""

import sys

import numpy as np
import xarray as xr

import xletkf as xl


def bell(distance):
    return np.exp(-(distance**2) / 2)


class Widen(xl.Scheme):
    """Multiply the analysis anomalies."""

    def __call__(self, background, analysis):
        return analysis + 0.04 * (analysis - analysis.mean("member"))


def state_error(width, power, cycles, seed):
    """The analysis RMSE after the first third of a run. With a power of 0, the width is fixed."""
    experiment = xl.experiments.spatial(cycles=cycles, members=8)
    model, ensemble, observations, _, truth = experiment.setup(seed=seed)
    ensemble["forcing"] = truth.forcing.isel(time=0, drop=True, missing_dims="ignore")
    errors, start = [], 0.0
    for end, obs in observations.groupby("time"):
        ensemble, start = model(ensemble, start, end), end
        scale = width
        if power:
            dimension = xl.diagnostics.ensemble_dimension(ensemble.state, radius=5)
            scale = width * (dimension.mean() / dimension) ** power
        method = xl.LETKF(xl.Taper(bell, reach=3.5, scale=scale), Widen())
        ensemble = xl.analyze(ensemble, obs.drop_vars("time"), method)
        errors.append(ensemble.state.letkf.rmse(truth.state.sel(time=end)).item())
    return np.mean(errors[cycles // 3 :])


def compare(cycles=300, seeds=4):
    """The median error over the seeds, for each mean width and each power."""
    widths, powers = [2.5, 4.0], [0, 1]
    errors = [
        [np.median([state_error(w, p, cycles, seed) for seed in range(seeds)]) for p in powers]
        for w in widths
    ]
    return xr.DataArray(errors, {"width": widths, "power": powers}, name="rmse")


def main():
    print(compare(*map(int, sys.argv[1:])).to_pandas().round(3))


if __name__ == "__main__":
    main()

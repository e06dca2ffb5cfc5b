"""The stochastic EnKF (Burgers, van Leeuwen and Evensen 1998) as a filter of one's own."""

import numpy as np
import xarray as xr

import xletkf as xl


class StochasticEnKF(xl.Filter):
    """Each member meets its own perturbed observations."""

    def update(self, members, predicted, observed, random):
        x, y = members - members.mean(axis=0), predicted - predicted.mean(axis=0)
        gain = np.linalg.solve(y.T @ y + (len(y) - 1) * np.eye(len(observed)), y.T @ x)
        noise = random.perturbations()
        return members + (observed + noise - noise.mean(axis=0) - predicted) @ gain


def main(cycles=2400, seed=0):
    """The analysis RMSE on Lorenz-96, with 40 sites that are all observed every 0.05."""
    model, noise = xl.Lorenz96(dt=0.05), np.random.default_rng(seed).normal
    start = model(xr.DataArray(noise(size=40), dims="site"), 0, 10)
    truth = xl.simulate(model, start, 0.05 * np.arange(1, cycles + 1))
    obs = xl.observations(truth + noise(size=truth.shape), error_variance=1)
    ensemble = xr.DataArray(noise(0, 0.03, (40, 40)), dims=("member", "site")) + start
    run = xl.assimilate(model, ensemble, obs, StochasticEnKF(inflation=1.06**2), truth=truth)
    return float(run.state_rmse[cycles // 6 :].mean())


if __name__ == "__main__":
    print(f"RMSE with 40 members: {main():.3f}")

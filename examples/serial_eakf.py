"""The serial ensemble adjustment Kalman filter (Anderson 2001, 2003) as a filter of one's own."""

import numpy as np
import xarray as xr

import xletkf as xl


class SerialEAKF(xl.Filter):
    """One observation at a time: adjust its predictions, and regress everything on them."""

    def update(self, members, predicted, observed, random):
        joint, degrees = np.hstack([predicted, members]), len(members) - 1
        mean = joint.mean(axis=0)
        anomalies = joint - mean
        for n, value in enumerate(observed):
            y = anomalies[:, n]
            covariance = y @ anomalies / degrees
            total = 1 + covariance[n]  # the variance of the innovation
            mean += covariance * ((value - mean[n]) / total)
            anomalies -= np.outer(y / (total + total**0.5), covariance)
        return (mean + anomalies)[:, len(observed) :]


def main(cycles=2400, seed=0):
    """The analysis RMSE on Lorenz-96, with 40 sites that are all observed every 0.05."""
    model, noise = xl.Lorenz96(dt=0.05), np.random.default_rng(seed).normal
    start = model(xr.DataArray(noise(size=40), dims="site"), 0, 10)
    truth = xl.simulate(model, start, 0.05 * np.arange(1, cycles + 1))
    obs = xl.observations(truth + noise(size=truth.shape), error_variance=1)
    ensemble = xr.DataArray(noise(0, 0.03, (7, 40)), dims=("member", "site")) + start
    method = SerialEAKF(xl.GaspariCohn(half_width=7.28), inflation=1.04**2)
    run = xl.assimilate(model, ensemble, obs, method, truth=truth, rotate=True)
    return float(run.state_rmse[cycles // 6 :].mean())


if __name__ == "__main__":
    print(f"RMSE with 7 members: {main():.3f}")

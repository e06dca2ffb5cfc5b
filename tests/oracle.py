"""A plain NumPy LETKF that shares no code with the package: the oracle and the speed baseline.

Ensembles are `[member, point]` or `[member, row, point]`; predictions are `[member, obs]`;
localization weights are `[point, obs]`.
"""

import numpy as np


def ring_distance(points, positions, period):
    gap = np.abs(np.asarray(points, float)[:, None] - positions) % period
    return np.minimum(gap, period - gap)


def gaspari_cohn(distance, half_width):
    """Equation 4.10 of Gaspari and Cohn (1999)."""
    z = np.maximum(distance / half_width, 1e-300)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, near, np.where(z < 2, np.maximum(far, 0), 0))


def inflate(ensemble, factor):
    mean = ensemble.mean(axis=0)
    return mean + np.sqrt(factor) * (ensemble - mean)


def eigh_transforms(anomalies, innovations, precisions):
    """A matrix for each point, from `anomalies[..., obs, member]` and `precisions[point, obs]`."""
    members = anomalies.shape[-1]
    weighted = np.swapaxes(anomalies * precisions[..., None], -1, -2)
    values, vectors = np.linalg.eigh(weighted @ anomalies + (members - 1) * np.eye(members))
    transposed = np.swapaxes(vectors, -1, -2)
    shift = vectors @ (transposed @ (weighted @ innovations[..., None]) / values[..., None])
    return shift + (vectors * np.sqrt((members - 1) / values)[:, None]) @ transposed


def svd_transforms(anomalies, innovations, precisions):
    """The same without forming Y' R^-1 Y, which stays accurate for very precise observations."""
    members = anomalies.shape[-1]
    roots = np.sqrt(precisions / (members - 1))
    left, singular, right = np.linalg.svd(anomalies * roots[..., None], full_matrices=False)
    along = np.swapaxes(left, -1, -2) @ (innovations * roots)[..., None]
    directions = np.swapaxes(right, -1, -2)
    shift = directions @ ((singular / (1 + singular**2))[..., None] * along)
    shrink = 1 / np.sqrt(1 + singular**2) - 1
    return shift + np.eye(members) + (directions * shrink[:, None]) @ right


def apply_transforms(background, transforms):
    mean = background.mean(axis=0)
    rows = (background - mean).reshape(len(background), -1, background.shape[-1]).T
    return mean + (rows @ transforms).T.reshape(background.shape)


def local_analysis(background, predicted, values, variances, weights, transforms=eigh_transforms):
    """The LETKF's analysis. Any inflation must already be in `background` and `predicted`."""
    mean = predicted.mean(axis=0)
    matrices = transforms((predicted - mean).T, values - mean, weights / variances)
    return apply_transforms(background, matrices)


def iterated_start(start, run, sites, values, variance, weights, iterations, inflation):
    """The iterative smoother's analysis of `start[member, point]`, observed at `sites` after `run`.

    As in Sakov, Oliver and Bertino (2012), each point has weights w and a transform T. An
    observation's sensitivity is its predicted anomalies over the T of its own point.
    """
    members, points = start.shape
    w, T = np.zeros((points, members)), np.tile(np.eye(members), (points, 1, 1))
    predicted, start = inflate(run(start), inflation)[:, sites], inflate(start, inflation)
    for _ in range(iterations):
        mean = predicted.mean(axis=0)
        sensitivity = np.linalg.solve(T[sites], (predicted - mean).T[..., None])[..., 0]
        innovations = values - mean + (sensitivity * w[sites]).sum(axis=1)
        whole = eigh_transforms(sensitivity, innovations, weights / variance)
        w = whole.mean(axis=2) - 1 / members
        T, analysis = whole - w[..., None], apply_transforms(start, whole)
        predicted = run(analysis)[:, sites]
    return analysis


def lorenz96_rate(x, forcing):
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing


def runge_kutta(rate, x, dt, steps=1):
    for _ in range(steps):
        k1 = rate(x)
        k2 = rate(x + dt / 2 * k1)
        k3 = rate(x + dt / 2 * k2)
        k4 = rate(x + dt * k3)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


def lorenz96_cycle(state, forcing, sites, values, variance, radii, inflation, dt=0.05):
    """One cycle of the paper's separate method. With one radius, the forcing is known."""
    size = state.shape[-1]
    state = inflate(runge_kutta(lambda x: lorenz96_rate(x, forcing), state, dt), inflation)
    distance = ring_distance(np.arange(size), sites, size)
    given = (state[:, sites], values, variance)
    if len(radii) == 2:
        forcing = local_analysis(inflate(forcing, inflation), *given, distance <= radii[1])
    return local_analysis(state, *given, distance <= radii[0]), forcing

"""Observations that the prior cannot explain, and members that explain nothing."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.table import column
from xletkf.core.errors import warn
from xletkf.models.members.failures import Failure
from xletkf.models.text.results import name_column

CONFLICTS = ("warn", "drop", "ignore")
# If the truth is a draw from a Gaussian prior, each test raises an alarm in this share of fits.
_FALSE_ALARMS = 0.002
_MOST_STATIONS = 200  # that are compared with all others: those that lie furthest out
# A member that fits this much worse than the next would make up the whole covariance.
_ABSURD_JUMP = 30.0


def stations_of(observations: xr.Dataset) -> np.ndarray | None:
    """Whose each observation is, as text. Each quantity of a station counts by itself."""
    if (name := name_column(observations.variables, ["station", "well"])) is None:
        return None
    labels = column(observations, name).astype(str)
    kinds = column(observations, "variable") if "variable" in observations.variables else [""]
    if len(set(kinds)) > 1:
        labels = np.array([f"{a} {b}".strip() for a, b in zip(labels, kinds, strict=True)])
    return labels


def find_conflicts(residuals: np.ndarray, stations: np.ndarray | None) -> np.ndarray:
    """Which observations conflict with the prior, from `residuals[member, obs]` in errors.

    One does if it lies too far from the members' predictions (Evans and Moshonov 2006). A whole
    station does if its mean lies too far from what the other stations say of it, which finds an
    offset that the prior's spread alone would hide.
    """
    members, count = residuals.shape
    mean, anomalies = residuals.mean(axis=0), residuals - residuals.mean(axis=0)
    variance = anomalies.var(axis=0, ddof=1) * (1 + 1 / members)
    found = _chance(mean, variance, members - 1) < _FALSE_ALARMS / count
    if stations is None or members < 6:
        return found
    groups = list(pd.Series(stations).groupby(stations).indices.values())
    while len(left := [own for rows in groups if len(own := rows[~found[rows]])]) > 2:
        level = _FALSE_ALARMS / len(left)
        left.sort(key=lambda rows: -abs(mean[rows].mean()) / math.sqrt(1 + variance[rows].mean()))
        kept = anomalies[:, ~found]
        gram, pull = kept @ kept.T, kept @ mean[~found]
        chances = [
            _chance_given_others(anomalies[:, rows], mean[rows], gram, pull)
            for rows in left[:_MOST_STATIONS]
        ]
        # A wrong station makes its neighbours look wrong, so only the worst goes in each round.
        if min(chances) >= level:
            break
        found[left[int(np.argmin(chances))]] = True
    return found


def _chance(departure: np.ndarray, variance: np.ndarray, freedom: int) -> np.ndarray:
    """Of so large a departure, whose variance is 1 and an estimate: Welch's t-test."""
    from scipy.special import stdtr

    with np.errstate(divide="ignore", over="ignore"):
        effective = np.minimum(freedom * (1 + 1 / variance) ** 2, 1e6)
    return 2 * stdtr(effective, -np.abs(departure) / np.sqrt(1 + variance))


def _chance_given_others(
    anomalies: np.ndarray, mean: np.ndarray, gram: np.ndarray, pull: np.ndarray
) -> float:
    """A regression of a station's mean on the leading components of all other observations."""
    members, target = len(anomalies), anomalies.mean(axis=1)
    power, modes = np.linalg.eigh(gram - anomalies @ anomalies.T)
    leading = np.flatnonzero(power > 1e-10 * np.trace(gram))[-(members // 3) :]
    power, modes, freedom = power[leading], modes[:, leading], members - 1 - len(leading)
    seen, slopes = modes.T @ (pull - anomalies @ mean) / (power + members - 1), modes.T @ target
    scatter = np.sum((target - modes @ slopes) ** 2) / freedom
    variance = scatter * (1 + 1 / members + seen @ seen) + slopes**2 @ (1 / (power + members - 1))
    return float(_chance(mean.mean() - seen @ slopes, variance, freedom))


def warn_of_conflicts(found: np.ndarray, stations: np.ndarray | None, dropped: bool) -> None:
    if not found.any():
        return
    if stations is None:
        names = [f"number {row}" for row in np.flatnonzero(found)]
    else:
        names = [repr(str(each)) for each in pd.unique(stations[found])]
    listed = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
    fate = "They are left out." if dropped else "They are used; conflicts='drop' leaves them out."
    warn(
        f"{found.sum()} observations conflict with the prior's predictions: {listed}. Check their "
        f"datum, units and errors, or widen the prior. {fate}"
    )


def absurd_members(residuals: np.ndarray, limit: float | None) -> list[Failure]:
    """From `residuals[member, obs]` in errors, which are NaN for those that have failed already."""
    with np.errstate(over="ignore"):
        misfits = np.sqrt(np.mean(residuals**2, axis=1))
    if limit is None:
        ordered = np.sort(misfits[~np.isnan(misfits)]).clip(1)
        ordered = ordered[max(len(ordered) // 2, 2) :]
        jumps = np.flatnonzero(ordered[1:] > _ABSURD_JUMP * ordered[:-1])
        limit = _ABSURD_JUMP * ordered[jumps[0]] if len(jumps) else math.inf
    return [
        Failure(member, f"has the misfit {misfits[member]:.3g}, above max_misfit={limit:.3g}")
        for member in np.flatnonzero(misfits > limit).tolist()
    ]

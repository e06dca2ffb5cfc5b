"""`calibrate` beside Equinor's ES-MDA: python tests/benchmarks/calibration.py [PART ...].

It needs `iterative-ensemble-smoother`, and XLETKF_REFERENCE_DATA for the boreholes. The peer gets
the radius that scores best; `calibrate` gets no setting. Both run 30 members four times.
"""

import argparse
import os
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import iterative_ensemble_smoother as ies
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

import xletkf as xl

sys.path.insert(0, str(Path(__file__).parents[1]))
from calibration_problems import Aquifer, Boreholes, Valley, kalman
from oracle import gaspari_cohn


def peer(observations, iterations, seed):
    variances, values = observations.error_variance.values, observations.value.values
    return ies.LocalizedESMDA(
        covariance=variances, observations=values, alpha=iterations, seed=seed
    )


def esmda(forward, prior, observations, weights, seed):
    smoother, members = peer(observations, 4, seed), prior
    for _ in range(4):
        smoother.prepare_assimilation(Y=np.array(forward(members)).T, truncation=0.99)
        by_point = members.values.reshape(len(members), -1).T.copy()
        updated = smoother.assimilate_batch(X=by_point, localization_callback=weights.__mul__)
        members = members.copy(data=updated.T.reshape(members.shape))
    return members


def show(case, names, scores):
    means = np.mean(scores, axis=0)
    figures = ", ".join(f"{name} {mean:.3f}" for name, mean in zip(names, means, strict=True))
    print(f"{case}: {figures}", flush=True)


def read_boreholes():
    return Boreholes.read(Path(os.environ["XLETKF_REFERENCE_DATA"], "arrenaes/AM13_data.mat"))


def boreholes(seeds, with_peer):
    survey, scores = read_boreholes(), {}
    for seed in seeds:
        seen, unseen = survey.only(survey.fold != seed % 5), survey.only(survey.fold == seed % 5)
        (mean, spread), obs, found = seen.exact(), seen.observations, {}
        few, many = seen.prior(30, seed), seen.prior(2000, seed)
        for case, (prior, keywords) in {
            "calibrate": (few, {}),
            "120 of 2000 members, once": (many, {"members": 120, "iterations": 1}),
            "30 of 2000 members": (many, {"members": 30}),
        }.items():
            keywords = keywords | {"geometry": seen.PLANE, "footprint": seen.rays}
            found[case] = xl.calibrate(seen.forward, prior, obs, **keywords).slowness_final
        if with_peer:
            between = seen.distances
            to_rays = np.array([between[ray > 0].min(axis=0) for ray in seen.matrix]).T
            for width in (1, 2, 4):
                weights = gaspari_cohn(to_rays, width)
                found[f"ES-MDA, {width} m"] = esmda(seen.forward, few, obs, weights, seed)
        scores.setdefault("exact", []).append((unseen.rmse(mean), 1))
        for case, members in found.items():
            score = unseen.rmse(members.mean("member")), float(members.letkf.spread()) / spread
            scores.setdefault(case, []).append(score)
    for case, each in scores.items():
        show(f"boreholes, {case}", ("held-out RMSE", "spread over the exact"), each)


def exact(*_):
    survey = read_boreholes()
    prior, independent = survey.prior(30, 0), survey.ERROR**2 * np.eye(len(survey.times))
    members = prior.values.reshape(30, -1)
    for case, errors in {
        "independent": independent,
        "correlated": independent + survey.shared_errors,
    }.items():
        given = survey.forward, prior, survey.observations, xl.LETKF()
        final = xl.calibrate(*given, errors=xl.CorrelatedErrors(errors)).slowness_final
        final = final.values.reshape(30, -1)
        truth = kalman(members.mean(axis=0), np.cov(members.T), survey.matrix, survey.times, errors)
        gaps = abs(final.mean(axis=0) - truth[0]).max(), abs(np.cov(final.T) - truth[1]).max()
        print(f"{case} errors: the mean differs by {gaps[0]:.0e}, the covariance by {gaps[1]:.0e}")


def groundwater(seeds, with_peer):
    cases = {"15 times": {}, "one survey": {"surveys": 1}, "std 1.7": {"std": 1.7}}
    for case, settings in cases.items():
        scores = {}
        for seed in seeds:
            twin = Aquifer(seed, **settings)
            given = twin.forward, twin.prior, twin.observations
            found = {"calibrate": xl.calibrate(*given, geometry=twin.PLANE).lnk_final}
            cells = np.stack(np.meshgrid(twin.AXIS, twin.AXIS), axis=-1).reshape(-1, 2)
            distances = cdist(cells, np.c_[twin.observations.x, twin.observations.y])
            for width in (300, 450, 600) if with_peer else ():
                found[f"ES-MDA, {width} m"] = esmda(*given, gaspari_cohn(distances, width), seed)
            for name, members in found.items():
                scores.setdefault(name, []).append(twin.scores(members))
        for name, each in scores.items():
            show(f"groundwater, {case}, {name}", ("RMSE", "misfit", "coverage"), each)


def esmda_in_the_valley(twin, prior, half_width):
    """The scalars are fitted as logarithms. They and the river's flow are not localized."""
    active, table = twin.GRID.values, twin.table

    def members(flat):
        lnk = prior.lnk.copy()
        lnk.values[:, active] = flat[:, :-2]
        recharge, storage = (("member", each) for each in np.exp(flat.values[:, -2:].T))
        return xr.Dataset({"lnk": lnk, "recharge": recharge, "storage": storage})

    cells = np.stack(np.meshgrid(twin.GRID.x, twin.GRID.y), axis=-1)[active]
    distances = np.nan_to_num(cdist(cells, table[["x", "y"]]))
    weights = np.vstack([gaspari_cohn(distances, half_width), np.ones((2, len(table)))])
    flat = np.c_[prior.lnk.values[:, active], np.log(prior.recharge), np.log(prior.storage)]
    given = xr.DataArray(flat), xl.observations(table, value="value"), weights, twin.seed
    return members(esmda(lambda each: twin.forward(members(each))[:, :-2], *given))


def valley(seeds, with_peer):
    scores = {}
    for twin in map(Valley, seeds):
        prior = twin.draw(30, twin.seed)
        found = {"calibrate": twin.calibrate(prior)}
        found["30 of 500 members"] = twin.calibrate(twin.draw(500, twin.seed), members=30)
        found = {case: fit.letkf.final_ensemble() for case, fit in found.items()}
        for width in (2000, 3000, 4500) if with_peer else ():
            found[f"ES-MDA, {width} m"] = esmda_in_the_valley(twin, prior, width)
        for case, members in found.items():
            scores.setdefault(case, []).append(twin.scores(members))
    for case, each in scores.items():
        show(f"valley, {case}", ("RMSE", "coverage", "misfit", "drawdown held", "flow held"), each)
        print(f"    the largest misfit: {np.max(each, axis=0)[2]:.2f}")


def wrong_well(seeds, _):
    """Each seed raises the heads of another of the twelve wells by 3 m."""
    scores, missed = [], []
    for twin in map(Valley, seeds):
        prior, well = twin.draw(30, twin.seed), f"p{twin.seed % 12}"
        wrong = twin.table.assign(value=twin.table.value + 3 * (twin.table.station == well))
        with warnings.catch_warnings(action="ignore", category=xl.XletkfWarning):
            clean, kept = twin.calibrate(prior), twin.calibrate(prior, wrong)
            dropped = twin.calibrate(prior, wrong, conflicts="drop")
        named, alarms = ({*f.obs_station[f.status == "conflict"].values} for f in (kept, clean))
        errors = [twin.scores(fit.letkf.final_ensemble())[0] for fit in (clean, kept, dropped)]
        scores.append((well in named, len(named - {well}), len(alarms), *errors))
        missed += [well] * (well not in named)
    names = "named", "others named", "named when clean", "RMSE clean", "wrong", "left out"
    show("wrong well", names, scores)
    show("where it is named", names[3:], [each[3:] for each in scores if each[0]])
    print(f"    not named: {missed}")


HALF_WIDTH, PLANE = 0.015, xl.Cartesian(("x", "y"))  # 28 observations in reach


def large_problem(points):
    """On the unit square, with 10,000 observations and 100 members."""
    axis, random = np.linspace(0, 1, round(points**0.5)), np.random.default_rng(0)
    grid = xr.DataArray(np.zeros((len(axis),) * 2), {"y": axis, "x": axis})
    field = {"mean": 0, "std": 1, "length_scale": 0.01, "geometry": PLANE}
    prior = xl.smooth_ensemble(grid, members=100, seed=0, **field).rename("k")
    y, x = random.integers(len(axis), size=(2, 10_000))
    truth = xl.smooth_ensemble(grid, members=1, seed=1, **field).values[0]
    table = {"x": axis[x], "y": axis[y], "value": truth[y, x] + random.normal(0, 0.5, len(x))}
    return prior, xl.observations(pd.DataFrame(table), error_std=0.5), prior.values[:, y, x], truth


def our_update(problem, method):
    """The seconds, the RMSE and the filter."""
    prior, obs, predicted, truth = problem
    start = time.perf_counter()
    fit = xl.calibrate(lambda _: predicted, prior, obs, method, iterations=1, geometry=PLANE)
    return time.perf_counter() - start, float((fit.k_mean - truth).std()), fit.attrs["method"]


def peers_update(problem, rows=2000):
    """The seconds in the peer's own code, those for its taper, and the RMSE."""
    prior, obs, predicted, truth = problem
    members, places = prior.values.reshape(100, -1).T.copy(), np.c_[obs.x, obs.y]
    cells = np.stack(np.meshgrid(prior.x, prior.y), axis=-1).reshape(-1, 2)
    start, tapering, smoother = time.perf_counter(), 0.0, peer(obs, 1, 0)
    smoother.prepare_assimilation(Y=predicted.T.copy(), truncation=0.99)
    for first in range(0, len(members), rows):
        begun, part = time.perf_counter(), slice(first, first + rows)
        weights = cdist(cells[part], places)
        near = weights < 2 * HALF_WIDTH
        weights[near], weights[~near] = gaspari_cohn(weights[near], HALF_WIDTH), 0
        tapering += time.perf_counter() - begun
        members[part] = smoother.assimilate_batch(
            X=members[part],
            localization_callback=lambda gain, by=weights: np.multiply(gain, by, out=gain),
        )
    own = time.perf_counter() - start - tapering
    return own, tapering, np.std(members.mean(axis=1) - truth.ravel())


def speed(_, with_peer):
    methods = {"given": xl.LETKF(xl.GaspariCohn(HALF_WIDTH)), "chosen": None}
    problem, small = large_problem(100_000), large_problem(100)
    times = {}
    for case, method in methods.items():
        our_update(small, method)  # loads the kernels
        times[case], rmse, said = our_update(problem, method)
        tracemalloc.start()
        our_update(problem, method)
        peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
        memory = 1 + peak / (problem[0].nbytes + problem[2].nbytes)
        print(f"{case} {said}: {times[case]:.2f} s, RMSE {rmse:.3f}, {memory:.2f} times the data")
    if with_peer:
        own, tapering, rmse = peers_update(problem)
        print(f"ES-MDA: {own:.1f} s and {tapering:.1f} s for its taper, RMSE {rmse:.3f}")
        for case, ours in times.items():
            print(
                f"{case}: {(own + tapering) / ours:.1f} times, {own / ours:.1f} without the taper"
            )
    problem = large_problem(1_000_000)
    for case, method in methods.items():
        print(
            f"{case}, ten times the parameters: {our_update(problem, method)[0] / times[case]:.1f}"
        )


PARTS = {part.__name__: part for part in (boreholes, groundwater, valley, wrong_well, exact, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--first-seed", type=int, default=0, help="(default: 0)")
    parser.add_argument("--seeds", type=int, default=10, help="how many (default: 10)")
    parser.add_argument("--alone", action="store_true", help="leave out the peer")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for name in arguments.parts or PARTS:
        PARTS[name](seeds, not arguments.alone)

"""Score `xl.estimate` on small models, in six conditions, against one pass by hand and the limit.

    python tests/benchmarks/estimation_conditions.py RESULTS.jsonl [--held-out] [--seeds 5]
    python tests/benchmarks/estimation_conditions.py RESULTS.jsonl --vary --seeds 2

Each run is a line of the file, so a second call does only what is missing. "By hand" is the best of
four settings for each parameter and condition, picked with the truth. `--vary` halves and doubles
each of the numbers in `xletkf/drivers/estimation/constants.py`.
"""

import argparse
import itertools
import json
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from estimation_twins import CONDITIONS, Twin
from estimation_worlds import HELD_OUT, WORLDS

import xletkf as xl
from xletkf.drivers.estimation import constants

HAND = {"global": (1e6, False), "wide": (2, True), "medium": (1, True), "narrow": (0.5, True)}
MANY = "100 members, one pass"
VARIED = "perfect", "state noise"
NUMBERS = {name: value for name, value in vars(constants).items() if name.isupper()}


def solve(twin, method):
    """Each parameter's mean and spread."""
    if method == "prior":
        return {n: (twin.ensemble[n].mean("member"), np.nan) for n in twin.parameters}
    if method == "limit":
        return twin.limit()
    if method in HAND:
        return twin.by_hand(*HAND[method])
    name, _, factor = method.partition(" x ")
    changed = {name: type(NUMBERS[name])(NUMBERS[name] * float(factor))} if factor else {}
    with mock.patch.dict(vars(constants), changed):
        ensemble, passes = (twin.drawn(twin.seed, 100), 1) if name == MANY else (twin.ensemble, 4)
        given = twin.model, ensemble, twin.observations
        run = xl.estimate(*given, parameters=twin.parameters, passes=passes, **twin.options)
    return {n: (run[f"{n}_smoothed_mean"], run[f"{n}_smoothed_spread"]) for n in twin.parameters}


def scores(twin, method):
    """The RMSE and the share inside the 90% interval, over the last two thirds of the cycles."""
    try:
        found = solve(twin, method)
    except xl.BlowUpError:
        return {name: {"rmse": np.inf, "held": 0.0} for name in twin.parameters}
    figures, late = {}, slice(twin.truth.sizes["time"] // 3, None)
    for name, (mean, spread) in found.items():
        error = np.asarray(mean) - twin.truth[name].values
        held = abs(error) <= 1.645 * np.asarray(spread)
        figures[name] = {"rmse": np.sqrt(np.mean(error[late] ** 2)), "held": held[late].mean()}
    return figures


def summarize(lines):
    """Means over the seeds, and then geometric means over the parameters and the models."""
    keys = ["cond", "model", "name", "seed", "method"]
    rows = [each | own | {"name": n} for each in lines for n, own in each["figures"].items()]
    table = pd.DataFrame(rows).set_index(keys)
    runs, held = table.rmse.unstack(), table.held.unstack()
    ours, models = runs.dropna(subset="estimate"), keys[:2]
    errors = ours.groupby(keys[:3]).mean()
    rivals = {"by hand": errors[errors.columns.intersection(HAND)].min(axis=1)}
    rivals |= {"limit": errors.get("limit", np.nan), "prior": errors.prior}
    logs = pd.DataFrame({key: np.log(errors.estimate / each) for key, each in rivals.items()})
    logs, shares = logs.groupby(models).mean(), held.estimate.groupby(models).mean()
    print(np.exp(logs).assign(held=shares).round(2), end="\n\n")
    shares = shares.groupby("cond").agg(["mean", "min"]).add_prefix("held, ")
    print(np.exp(logs.groupby("cond").mean()).join(shares).round(2))
    worse = ours[ours.estimate > ours.prior * (1 + 1e-9)]
    print(f"\nWorse than the prior: {len(worse)} of {len(ours)}\n{worse.estimate / worse.prior}")
    for method in (each for each in runs if " x " in each or each == MANY):
        rival = "limit" if method == MANY else "estimate"
        errors = runs[[method, rival]].dropna().groupby(keys[1:3]).mean()
        ratio = np.exp(np.log(errors[method] / errors[rival]).groupby("model").mean().mean())
        share = held[method].groupby("model").mean().mean()
        print(f"{method:24} error over {rival} {ratio:.2f}, held {share:.0%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first", type=int, default=200, help="the first seed")
    parser.add_argument("--vary", action="store_true", help="in the conditions of VARIED")
    parser.add_argument("--held-out", action="store_true", help="the other four models")
    options = parser.parse_args()
    worlds = HELD_OUT if options.held_out else WORLDS
    warnings.simplefilter("ignore", xl.XletkfWarning)
    options.results.touch()
    lines = [json.loads(line) for line in options.results.read_text().splitlines()]
    done = {(each["seed"], each["cond"], each["model"], each["method"]) for each in lines}
    seeds = range(options.first, options.first + options.seeds)
    for seed, cond, model in itertools.product(
        seeds, VARIED if options.vary else CONDITIONS, worlds
    ):
        world, methods = worlds[model](), ["prior", "estimate"]
        methods += list(HAND) if world.coords else ["global", "medium"]
        methods += ["limit", MANY] if cond == "perfect" else []
        if options.vary:
            methods += [f"{name} x {factor}" for name in NUMBERS for factor in (0.5, 2)]
            methods.remove("PROTECTED_SHARE x 2")  # It would leave no room for noise.
        methods = [each for each in methods if (seed, cond, model, each) not in done]
        twin = Twin(world, seed, cond) if methods else None
        for method in methods:
            line = {"seed": seed, "cond": cond, "model": model, "method": method}
            lines.append(line | {"figures": scores(twin, method)})
            with options.results.open("a") as file:
                print(json.dumps(lines[-1]), file=file)
    summarize(lines)


if __name__ == "__main__":
    main()

"""What docs/results.md needs besides the report: python tests/benchmarks/paper.py PART [FOLDER].

`figures FOLDER` draws the page's pictures from the output of `xletkf paper -o FOLDER`. `readings`
judges the claims under each reading of the unstated settings. `oracle` repeats with plain NumPy
the runs that contradict the paper, and `nearby` tries them under other unstated settings.
"""

import argparse
import collections
import dataclasses
import io
import sys
from pathlib import Path

import holoviews as hv
import numpy as np
from PIL import Image

import xletkf as xl
from xletkf.experiments import drifting, spatial, two_scale
from xletkf.experiments.reproduction import claims, studies
from xletkf.experiments.reproduction import figures as drawing

sys.path.insert(0, str(Path(__file__).parents[1]))
from oracle import lorenz96_cycle

PICTURES = Path(__file__).parents[2] / "docs/figures"


def figures(folder):
    archives = {path.stem: xl.load(path) for path in folder.glob("*.nc")}
    for number, figure in drawing.figures(archives).items():
        panels = []
        for panel in figure.panels.values():
            hv.save(panel, png := io.BytesIO(), fmt="png", backend="matplotlib", dpi=80)
            panels.append(Image.open(png))
        lefts = np.cumsum([0, *(each.width + 15 for each in panels)]).tolist()
        row = Image.new("RGB", (lefts[-1], max(each.height for each in panels)), "white")
        for panel, left in zip(panels, lefts, strict=False):
            row.paste(panel, (left, row.height - panel.height))
        small = row.quantize(128, dither=Image.Dither.NONE)
        small.save(PICTURES / f"figure{number}.png", optimize=True)


def readings(_):
    for cycle_length in (0.05, 0.025):
        for inflation in (1.1025, 1.05):
            chosen = studies.studies(cycle_length=cycle_length, inflation=inflation)
            archives = {
                name: xl.sweep(**vars(dataclasses.replace(study, realizations=4))).compute()
                for name, study in chosen.items()
            }
            verdicts = collections.Counter(each.verdict for each in claims.judge(archives)[:9])
            print(f"cycle {cycle_length}, inflation {inflation}: {dict(verdicts)}", flush=True)


def in_numpy(experiment, realization):
    given, radii = (
        experiment.setup(0, realization),
        (experiment.state_radius, experiment.parameter_radius),
    )
    state, forcing = given.ensemble.state.values, given.ensemble.forcing.values
    shape, means = (experiment.cycles, -1), []
    for seen in zip(
        *(given.observations[n].values.reshape(shape) for n in ("site", "value")), strict=True
    ):
        state, forcing = lorenz96_cycle(state, forcing, *seen, 0.05, radii, experiment.inflation)
        if radii[1] >= experiment.sites // 2:  # inflation would amplify NumPy's round-off
            forcing = np.repeat(forcing[:, :1], experiment.sites, axis=1)
        means.append(forcing.mean(axis=0))
    return np.sqrt(np.mean((means - given.truth.forcing.values) ** 2, axis=1))


def oracle(_):
    cases = {
        "claim 1": spatial(amplitude=0, state_radius=20, parameter_radius=20, inflation=1.0),
        "claim 2": spatial(amplitude=0, parameter_radius=20),
        "claim 3": spatial(parameter_radius=15),
        **{f"claim 7, r_p {r}": drifting(parameter_radius=r) for r in (2, 4)},
        **{f"claim 8, r_p {r}": two_scale(parameter_radius=r) for r in (2, 4)},
    }
    for name, experiment in cases.items():
        for realization in (0, 1):
            both = (
                experiment.run(0, realization).forcing_rmse.values,
                in_numpy(experiment, realization),
            )
            print(name, "forcing RMSE, ours and NumPy's:", *(f"{e[500:].mean():.4f}" for e in both))


def nearby(_):
    changes = [
        {"inflation": 1.05},
        {"cycle_length": 0.025},
        {"cycle_length": 0.1},
        {"network": "fixed"},
    ]
    for change in [{}, *changes]:
        etkf = spatial(
            **change | {"inflation": 1.0}, amplitude=0, first_forcing="global", state_radius=20
        )
        print(change)
        for experiment, score, grid in [
            (etkf, "state_rmse", {"members": [20, 30, 50]}),
            (spatial(**change), "forcing_rmse", {"parameter_radius": [5, 10, 12, 15, 18, 20]}),
            (drifting(**change), "forcing_rmse", {"parameter_radius": [1, 2, 3, 4, 6, 8]}),
            (two_scale(**change), "forcing_rmse", {"parameter_radius": [1, 2, 3, 4, 5, 6]}),
        ]:
            runs = xl.sweep(experiment, grid, realizations=8).compute()
            error = runs[score].clip(max=10).mean("realization").values.round(2)
            share = np.isfinite(runs.time_to_divergence).mean("realization").values
            print(f"  {type(experiment).__name__} {grid}: {score} {error}, diverged {share}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (figures, readings, oracle, nearby)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("paper"))
    options = parser.parse_args()
    parts[options.part](options.folder)

"""Sweep the parameter's radius on two worker processes, save the scores and draw the skill.

python examples/cluster_sweep.py [FOLDER]
"""

import sys
from pathlib import Path

from dask.distributed import Client, LocalCluster

import xletkf as xl


def main(folder: str = ".") -> None:
    out = Path(folder)
    out.mkdir(parents=True, exist_ok=True)
    settings = {"parameter_radius": [1, 3, 5, 8, 12, 16, 20], "amplitude": [1, 2, 4]}
    experiment = xl.experiments.spatial(cycles=600)
    grid = xl.sweep(experiment, settings, realizations=4, seed=0)  # lazy

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster):
        xl.save(grid, out / "sweep.nc")

    errors = xl.load(out / "sweep.nc").forcing_rmse.mean("realization")
    baseline = {"parameter_radius": 20}
    print(errors.letkf.skill(baseline).to_pandas().round(2))
    plot = xl.plots.skill(errors, baseline, title="Forcing")
    xl.plots.save(plot, out / "skill.png")


# Worker processes import this file, and must not start a cluster of their own.
if __name__ == "__main__":
    main(*sys.argv[1:2])

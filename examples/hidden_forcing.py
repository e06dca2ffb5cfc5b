"""Recover a forcing that varies in space from noisy observations of the state alone.

    python examples/hidden_forcing.py [PICTURE.png]

This draws the picture in the README, docs/figures/forcing.png.
"""

import sys

import xletkf as xl


def main(picture: str = "forcing.png") -> None:
    given = xl.experiments.spatial().setup(seed=0)
    method = {
        "state": xl.LETKF(xl.Window(8), inflation=1.05),
        "forcing": xl.LETKF(xl.Window(5), inflation=1.05),
    }
    run = xl.assimilate(given.model, given.ensemble, given.observations, method, truth=given.truth)
    first, last = run.forcing_rmse[[0, -1]].values
    print(f"RMSE of the forcing: {first:.2f} at first, {last:.2f} at the end")

    learning = xl.plots.space_time(run.forcing_mean[:60], title="The first 60 cycles")
    result = xl.plots.estimate(run, "forcing", title="At the end")
    xl.plots.save(learning + result, picture)


if __name__ == "__main__":
    main(*sys.argv[1:2])

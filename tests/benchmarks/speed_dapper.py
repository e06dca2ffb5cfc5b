"""DAPPER's side of the state-only cycle. `speed.py` runs this in DAPPER's own environment."""

import sys
import time

import dapper
import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.da_methods import LETKF
from dapper.mods.Lorenz96 import step
from dapper.tools.localization import nd_Id_localization


def main(problem, answer):
    given = dict(np.load(problem))
    (members, size), sites = given["ensemble"].shape, given["sites"]

    def forecast(ensemble, t, dt):
        # DAPPER inflates after the analysis. Doing it here makes the two filters the same.
        ensemble = step(ensemble, t, dt)
        mean = ensemble.mean(axis=0)
        return mean + np.sqrt(given["inflation"]) * (ensemble - mean)

    operator = modelling.partial_Id_Obs(size, sites)
    operator["noise"] = float(given["variance"])
    operator["localizer"] = nd_Id_localization((size,), (1,), sites)
    model = modelling.HiddenMarkovModel(
        {"M": size, "model": forecast, "noise": 0},
        operator,
        modelling.Chronology(0.05, dko=1, Ko=len(given["values"]) - 1, BurnIn=0),
        modelling.RV(M=size, func=lambda _: given["ensemble"].copy()),
    )
    dapper.tools.progressbar.disable_progbar = True
    seconds = []
    for _ in range(given["repeats"]):
        method = LETKF(N=members, loc_rad=float(given["radius"]), taper="Step")
        start = time.process_time()
        method.assimilate(model, given["truth"], given["values"], liveplots=False)
        seconds.append(time.process_time() - start)
    np.savez(answer, seconds=seconds, mean=method.stats.mu.a, version=dapper.__version__)


if __name__ == "__main__":
    main(*sys.argv[1:])

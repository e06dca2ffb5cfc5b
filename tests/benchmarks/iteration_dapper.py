"""DAPPER's iterative smoother. `iteration.py` runs this in DAPPER's own environment."""

import sys
import time

import dapper
import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.da_methods import iEnKS
from dapper.mods.integration import rk4
from dapper.mods.Lorenz96 import dxdt_autonomous, step


def with_forcing(ensemble, t, dt):
    def rate(x, _):
        state, forcing = x[..., :40], x[..., 40:]
        return np.concatenate([dxdt_autonomous(state) + forcing, 0 * forcing], axis=-1)

    return rk4(rate, ensemble, t, dt)


def main(problem, answer):
    given = dict(np.load(problem))
    (members, size), steps, cycles = (
        given["ensemble"].shape,
        int(given["steps"]),
        len(given["values"]),
    )
    operator = modelling.partial_Id_Obs(size, np.arange(40))
    operator["noise"] = 1.0
    model = modelling.HiddenMarkovModel(
        {"M": size, "model": step if size == 40 else with_forcing, "noise": 0},
        operator,
        modelling.Chronology(0.05, dko=steps, Ko=cycles - 1, BurnIn=0),
        modelling.RV(M=size, func=lambda _: given["ensemble"].copy()),
    )
    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(1)
    method = iEnKS(
        "Sqrt",
        N=members,
        Lag=int(given["lag"]),
        nIter=int(given["iterations"]),
        wtol=float(given["tolerance"]),
        infl=float(given["inflation"]) ** 0.5,  # DAPPER's scales the anomalies.
        rot=True,
    )
    start = time.process_time()
    method.assimilate(model, np.zeros((steps * cycles + 1, size)), given["values"], liveplots=False)
    seconds = time.process_time() - start
    np.savez(answer, seconds=seconds, mean=method.stats.mu.a, version=dapper.__version__)


if __name__ == "__main__":
    main(*sys.argv[1:])

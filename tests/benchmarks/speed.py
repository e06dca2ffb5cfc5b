"""Measure xletkf through its public API, beside PDAF, DAPPER and batched NumPy.

python tests/benchmarks/speed.py [CASE ...] [--pdaf PROGRAM] [--dapper PYTHON]
"""

import argparse
import os
import platform
import re
import resource
import sys
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import numba
import numpy as np
import speed_analyses
import speed_cycles
import speed_grids

CASES = {
    "pdaf": speed_grids.pdaf,
    "limits": speed_grids.limits,
    "vertical": speed_grids.vertical,
    "float32": speed_grids.single,
    "members": speed_grids.members,
    "cycle": speed_grids.cycle,
    "files": speed_grids.cycle_in_files,
    "coarse": speed_grids.coarse_levels,
    "paper": speed_cycles.paper,
    "dapper": speed_cycles.state_only,
    "python": speed_cycles.python_model,
    "large": speed_analyses.large,
    "levels": speed_analyses.levels,
    "stiff": speed_analyses.stiff,
    "threads": speed_analyses.threads,
}


def hardware():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{found[1] if found else platform.processor()}, {os.cpu_count()} cores; Python "
        f"{platform.python_version()}, numpy {np.__version__}, numba {numba.__version__}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--dapper", metavar="PYTHON", help="an interpreter that has DAPPER")
    parser.add_argument("--pdaf", metavar="PROGRAM", help="the peer that speed_grids.py describes")
    parser.add_argument("--cycles", type=int, default=1500)
    parser.add_argument("--points", type=int, default=100_000)
    options = parser.parse_args()
    for name in set(options.cases) - set(CASES):
        parser.error(f"there is no case {name!r}")
    print(hardware(), flush=True)
    for name in options.cases or CASES:
        CASES[name](options)
    unit = 2**20 if sys.platform == "darwin" else 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    print(f"peak memory of this process, baselines included: {peak:.0f} MiB")


if __name__ == "__main__":
    main()

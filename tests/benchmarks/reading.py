"""Time `read_observations` on a million rows of CSV, against `pandas.read_csv` with its defaults.

Run: python tests/benchmarks/reading.py [TABLE ...]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import xletkf as xl

ROWS = 1_000_000
REPEATS = 3


def stations(rows):
    """500 stations that report together."""
    rng = np.random.default_rng(0)
    hour, station = np.divmod(np.arange(rows), 500)
    times = pd.date_range("2024-01-01", periods=hour[-1] + 1, freq="h").astype(str)
    return pd.DataFrame(
        {
            "time": times[hour],
            "station": np.char.add("S", np.arange(500).astype(str))[station],
            "lat": rng.uniform(-90, 90, 500).round(3)[station],
            "lon": rng.uniform(-180, 180, 500).round(3)[station],
            "t (K)": rng.normal(280, 10, rows).round(2),
        }
    )


def points(rows):
    """Only numbers, with all their digits."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.uniform(-90, 90, (rows, 3)), columns=["lat", "lon", "value"])


def track(rows):
    """A time of its own in every row, and some gaps."""
    table = points(rows).round(4)
    table.loc[::50, "value"] = np.nan
    seconds = np.datetime64("2024-01-01T00:00:00") + np.arange(rows)
    return table.assign(time=np.char.add(seconds.astype(str), "Z"))


TABLES = {table.__name__: table for table in (stations, points, track)}


def best_seconds(calls):
    """The calls take turns, so that a busy moment is the same for all."""
    seconds = np.empty((REPEATS, len(calls)))
    for repeat, i in np.ndindex(seconds.shape):
        start = time.process_time()
        calls[i]()
        seconds[repeat, i] = time.process_time() - start
    return seconds.min(0)


def measure(name, folder):
    long, short = folder / "long.csv", folder / "short.csv"
    table = TABLES[name](ROWS)
    table.to_csv(long, index=False)
    table.iloc[: ROWS // 10].to_csv(short, index=False)
    theirs, ours, tenth = best_seconds(
        [
            lambda: pd.read_csv(long),
            lambda: xl.read_observations(long, error_std=1),
            lambda: xl.read_observations(short, error_std=1),
        ]
    )
    print(
        f"{name:9} pandas {theirs:.2f} s, xletkf {ours:.2f} s: {ours / theirs:.1f} times as long "
        f"(at most 3), and {ours / tenth:.1f} times a tenth of the rows (at most 12)"
    )
    return ours <= 3 * theirs and ours <= 12 * tenth


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        passed = [measure(name, Path(folder)) for name in sys.argv[1:] or TABLES]
    sys.exit(not all(passed))

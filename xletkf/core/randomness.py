"""Random numbers that depend on a seed, a realization and a purpose, and on nothing else."""

from __future__ import annotations

import hashlib

import numpy as np

from xletkf.core.errors import check_count


def word(text: str) -> int:
    """A 62-bit number for a name, the same in every process."""
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little") >> 2


def generator(seed: int, realization: int, purpose: str) -> np.random.Generator:
    """An independent stream for each combination of the arguments."""
    check_count("seed", seed)
    check_count("realization", realization)
    return np.random.default_rng(word(f"{seed} {realization} {purpose}"))


def analysis_keys(
    seed: int, times: np.ndarray, values: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """A key for each analysis, from its time and its observed `values[edges[i]:edges[i + 1]]`.

    No counter is involved, so a continued run and a series of single analyses draw the same noise
    as an unbroken run, and new noise at every analysis.
    """
    check_count("seed", seed)
    sums = np.concatenate(
        [np.zeros(1, np.uint64), np.cumsum(np.nan_to_num(values).view(np.uint64))]
    )
    mixed = (times.view(np.uint64) + np.diff(sums[edges])) * np.uint64(0x9E3779B97F4A7C15)
    return ((mixed ^ np.uint64(word(f"{seed} analysis"))) >> np.uint64(1)).astype(np.int64)

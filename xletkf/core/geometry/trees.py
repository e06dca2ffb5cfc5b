"""Neighbour search in a space that may be periodic."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np


def periodic_tree(points: np.ndarray, periods: Sequence[float], **options: Any) -> Any:
    """SciPy's KD-tree of `points[point, axis]`. A period of 0 is none; queries may lie anywhere."""
    from scipy.spatial import KDTree

    wrapped = np.array(points, float)
    for axis, period in enumerate(periods):
        if period:  # twice, since a tiny negative number comes back as the period itself
            wrapped[:, axis] = wrapped[:, axis] % period % period
    return KDTree(wrapped, boxsize=periods if any(periods) else None, **options)

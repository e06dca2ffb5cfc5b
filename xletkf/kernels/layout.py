"""The plain arrays that the kernels work on.

The ensemble is one float64 matrix, `values[member, column]`. A *tile* is eight nearby grid points
that are analysed together, one in each SIMD lane. A *row* of a tile is eight columns that take
those points' transforms: one level of one variable.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xletkf.kernels.lanes import WIDTH, aligned_zeros
from xletkf.kernels.quadrature import POLES

# A user's taper is CURVE plus the row at which its table begins.
NO_TAPER, WINDOW, GASPARI_COHN, CURVE = 0, 1, 2, 3
CURVE_SIZE = 7

# A position has three horizontal axes and a vertical one. A site adds its two radii.
VERTICAL, RADIUS, VERTICAL_RADIUS = 3, 4, 5
POSITION_SIZE, SITE_SIZE = 4, 6

STATUS_NAMES = (
    "used",
    "missing",
    "no_position",
    "outside",
    "masked",
    "outlier",
    "unwanted",
    "withheld",
)
USED, MISSING, NO_POSITION, OUTSIDE, MASKED, OUTLIER, UNWANTED, WITHHELD = range(len(STATUS_NAMES))

# So many rows share each reading of a transform that is written as a matrix.
ROWS_AT_ONCE = 4
# How many observations are added to a Gram matrix at once, and how many are ever packed.
CHUNK, MOST_PACKED = 64, 8192

UNHEEDED, SITES_RADIUS = -2.0, -1.0

# What each cycle reports about its innovations.
COUNT, MISFIT, RATIO = 0, 1, 2
SCORE_SIZE = 3

# How each group of variables weighs observations.
FILTER = np.dtype(
    [("taper", "i8"), ("vertical_taper", "i8"), ("period", "f8", 3), ("sphere_radius", "f8")]
)

# What is done to each variable before and after its transform.
NO_ADJUSTMENT = {
    "factor": 1.0,
    "relax_perturbations": 0.0,
    "relax_spread": 0.0,
    "adaptive_std": 0.0,
    "adaptive_maximum": 1.0,
    "noise": 0.0,
    "floor": 0.0,
    "lower": -np.inf,
    "upper": np.inf,
    "confined": 0.0,  # 1 if the bounds are kept in the variable's own units, and not by a map
    "kind": -1.0,  # of the observations that measure it
}
ADJUSTMENT = np.dtype([(name, "f8") for name in NO_ADJUSTMENT])


class Tiles(NamedTuple):
    """Where the columns are, and how they are filtered."""

    sites: np.ndarray  # [tile, SITE_SIZE, lane]
    group: np.ndarray  # [tile], an index into filters and wanted
    first_row: np.ndarray  # [tile + 1], indices into columns and variable
    columns: np.ndarray  # [row, lane]; spare lanes repeat the last point
    variable: np.ndarray  # [row], an index into adjustments
    filters: np.ndarray  # [group] of FILTER
    wanted: np.ndarray  # [group, kind of observation]: UNHEEDED, SITES_RADIUS, or its own radius
    adjustments: np.ndarray  # [variable] of ADJUSTMENT
    curves: np.ndarray  # [row, CURVE_SIZE], the tables of users' tapers


class Ensemble(NamedTuple):
    """What an analysis changes."""

    values: np.ndarray  # [member, column]
    adaptive: np.ndarray  # [column], the adaptive inflation factor
    identity: np.ndarray  # [column], a key for noise that does not depend on chunking
    frozen: np.ndarray  # [column], whether it is land, which keeps every bit
    bounds: np.ndarray = np.zeros((0, 2))  # [column, side], if any differ within a variable


class Observed(NamedTuple):
    """Observations."""

    value: np.ndarray  # [obs]
    variance: np.ndarray  # [obs]
    position: np.ndarray  # [obs, POSITION_SIZE]
    kind: np.ndarray  # [obs], which variable is observed
    factor: np.ndarray  # [obs], the covariance inflation that the prediction still lacks
    status: np.ndarray  # [obs], an index into STATUS_NAMES
    innovation: np.ndarray  # [obs], filled in by the analysis
    predicted_std: np.ndarray  # [obs], filled in by the analysis


class Batch(NamedTuple):
    """The observations of one analysis, divided by sqrt(error variance * (members - 1))."""

    anomalies: np.ndarray  # [obs, member], padded with zeros to whole vectors
    innovation: np.ndarray  # [obs]
    power: np.ndarray  # [obs], the squared norm of the anomalies
    position: np.ndarray  # [obs, POSITION_SIZE]
    kind: np.ndarray  # [obs], or -1 for one that is not used
    value: np.ndarray  # [obs], unscaled


class Candidates(NamedTuple):
    """For each tile, the observations that may be in reach: `obs[start[tile]:stop[tile]]`."""

    start: np.ndarray  # [tile]
    stop: np.ndarray  # [tile]
    obs: np.ndarray  # ascending within a tile; entries past the batch's count are skipped
    weight: np.ndarray = np.zeros((0, 0, WIDTH))  # [tile, candidate, lane], if they are given


class Scratch(NamedTuple):
    """One thread's working memory."""

    local: np.ndarray  # [obs], the observations in reach of the tile
    weights: np.ndarray  # [obs, lane]
    vectors: np.ndarray  # [vector, member, lane]
    matrix: np.ndarray  # [member, member, lane]
    tall: np.ndarray  # [member + 1, obs, lane]
    inverses: np.ndarray  # [member, pole, lane]
    solutions: np.ndarray  # [member, pole, lane]
    packed: np.ndarray  # [obs, vector, lane], the anomalies of local observations
    weighted: np.ndarray  # [obs, 5, lane], four of their members and their innovations
    dense: np.ndarray  # [member + 1, member, lane], a transform written out
    held: np.ndarray  # [2, ROWS_AT_ONCE, member + 1, lane], rows before and after it


def padded(members: int) -> int:
    """The ensemble size, rounded up to whole vectors."""
    return -(-members // WIDTH) * WIDTH


def new_ensemble(members: int, columns: int) -> Ensemble:
    """Room for an ensemble, with no land and no adaptive inflation yet."""
    per_column = np.ones(columns), np.zeros(columns, np.int64), np.zeros(columns, bool)
    return Ensemble(np.empty((members, columns)), *per_column)


def new_batch(members: int, capacity: int) -> Batch:
    """Room for `capacity` observations."""
    width = padded(members)
    return Batch(
        aligned_zeros(capacity, width // WIDTH).reshape(capacity, width),
        np.zeros(capacity),
        np.zeros(capacity),
        np.zeros((capacity, POSITION_SIZE)),
        np.zeros(capacity, np.int64),
        np.zeros(capacity),
    )


def tall_rows(members: int) -> int:
    """How many observations a stiff factorization holds at once."""
    return 4 * members + 65


def new_scratch(members: int, capacity: int) -> Scratch:
    """Working memory for tiles with up to `capacity` observations in reach."""
    # Odd row lengths keep the entries of a column out of each other's cache sets.
    width, poles = padded(members) + 1, POLES.shape[1] | 1
    return Scratch(
        np.zeros(capacity, np.int64),
        aligned_zeros(capacity),
        aligned_zeros(9, width + 4),
        aligned_zeros(width, width + 4),
        aligned_zeros(members + 1, tall_rows(members)),
        aligned_zeros(members, poles),
        aligned_zeros(members + 5, poles),
        aligned_zeros(padded(min(max(capacity, CHUNK), MOST_PACKED)), width // WIDTH | 1),
        aligned_zeros(CHUNK, 5),
        aligned_zeros(width + 3, width),
        aligned_zeros(2, ROWS_AT_ONCE, width + 4),
    )

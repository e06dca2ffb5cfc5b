"""Checks of whether an ensemble's uncertainty can be believed, with a truth and without."""

from xletkf.diagnostics.calibration import crps, rank_histogram, spread_error
from xletkf.diagnostics.dimension import ensemble_dimension
from xletkf.diagnostics.innovations import desroziers, innovation_consistency

__all__ = [
    "crps",
    "desroziers",
    "ensemble_dimension",
    "innovation_consistency",
    "rank_histogram",
    "spread_error",
]

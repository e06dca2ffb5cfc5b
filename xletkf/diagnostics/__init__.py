"""Checks of whether an ensemble's uncertainty can be believed, with a truth and without."""

from xletkf.diagnostics.calibration import crps, rank_histogram, spread_error
from xletkf.diagnostics.innovations import desroziers, innovation_consistency

__all__ = ["crps", "desroziers", "innovation_consistency", "rank_histogram", "spread_error"]

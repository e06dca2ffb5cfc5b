"""What time it is: kinds of time, a model's clock, and how times compare."""

from xletkf.core.times.clocks import clock_of, time_dims
from xletkf.core.times.comparing import are_one_time, shown, warn_of_other_times, within
from xletkf.core.times.counts import counts_time, decoded
from xletkf.core.times.kinds import as_numbers, as_times, elapsed, kind_of, rounding

__all__ = [
    "are_one_time",
    "as_numbers",
    "as_times",
    "clock_of",
    "counts_time",
    "decoded",
    "elapsed",
    "kind_of",
    "rounding",
    "shown",
    "time_dims",
    "warn_of_other_times",
    "within",
]

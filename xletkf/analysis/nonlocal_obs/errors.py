"""`CorrelatedErrors`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from xletkf.core.errors import check_number


@dataclass(frozen=True, eq=False, repr=False)
class CorrelatedErrors:
    """How the errors of the observations are correlated, for the argument `errors`.

    Give either their covariance, or any of the other arguments. Those keep each observation's
    `error_variance`, and give two that are d apart in space and t in time the correlation

        correlation * exp(-d / length_scale) * exp(-t / time_scale)

    Without `blocks`, only observations of one variable are correlated, and only those of one
    time if there is no `time_scale`, and of one place if there is no `length_scale`.

    Args:
        covariance: The whole matrix, dense or sparse, in the order of the observations or with
            their labels; or a list of its diagonal blocks. Its diagonal takes the place of
            `error_variance`.
        blocks: One or more columns of the observations, such as "instrument". Only those with
            the same labels are correlated.
        length_scale: In the units of the geometry.
        time_scale: In the units of `time`; for dates, a timedelta or text such as "6h".
        correlation: At no distance. The rest of the variance is each observation's own.

    Examples:
        >>> CorrelatedErrors(blocks="well", correlation=0.5)
        CorrelatedErrors(blocks=('well',), correlation=0.5)
    """

    covariance: Any = None
    _: KW_ONLY
    blocks: str | Sequence[str] = ()
    length_scale: float | None = None
    time_scale: Any = None
    correlation: float = 1.0

    def __post_init__(self) -> None:
        blocks = (self.blocks,) if isinstance(self.blocks, str) else tuple(self.blocks)
        if not all(isinstance(name, str) for name in blocks):
            raise ValueError(
                "blocks names columns of the observations. Pass matrices as covariance."
            )
        object.__setattr__(self, "blocks", blocks)
        check_number("correlation", self.correlation, minimum=0, maximum=1)
        if self.length_scale is not None:
            check_number("length_scale", self.length_scale, positive=True)
        if self.covariance is not None:
            if blocks or self.has_scales or self.correlation != 1:
                raise ValueError("A covariance says everything about the errors. Give it alone.")
        elif not (blocks or self.has_scales):
            raise ValueError("Give a covariance, blocks, a length_scale or a time_scale.")
        elif not self.has_scales and self.correlation == 1:
            raise ValueError("Say how much the errors of a block share, as with correlation=0.5.")

    @property
    def has_scales(self) -> bool:
        return self.length_scale is not None or self.time_scale is not None

    def __repr__(self) -> str:
        if self.covariance is not None:
            return f"CorrelatedErrors(<{getattr(self.covariance, 'shape', 'blocks')}>)"
        given = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        defaults: dict[str, Any] = {each.name: each.default for each in fields(self)}
        shown = [f"{n}={v!r}" for n, v in given.items() if not np.array_equal(v, defaults[n])]
        return f"CorrelatedErrors({', '.join(shown)})"

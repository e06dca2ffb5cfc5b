"""The package's warnings and errors, and the checks that many modules share."""

from __future__ import annotations

import contextlib
import contextvars
import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parents[1])
_relaying = contextvars.ContextVar("relaying", default=False)


class XletkfWarning(UserWarning):
    """Something was left out or looks wrong, but the result is still usable."""


class DivergenceWarning(XletkfWarning):
    """The innovations show that the filter has lost the truth."""


class BlowUpError(ValueError):
    """The ensemble stopped being finite.

    Attributes:
        time: The time of the cycle that failed.
        run: The run up to the cycle before it, as a Dataset.
    """

    def __init__(self, message: str, time: Any = None, run: Any = None) -> None:
        super().__init__(message)
        self.time = time
        self.run = run


def warn(message: str, category: type[Warning] = XletkfWarning) -> None:
    """Warn, pointing at the user's line and not at ours."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    cluster = sys.modules.get("distributed") if _relaying.get() else None
    (cluster or warnings).warn(message, category, stacklevel=level + bool(cluster))


@contextlib.contextmanager
def relayed() -> Iterator[None]:
    """For a dask task: on a cluster's worker, its warnings also reach the user's own process."""
    token = _relaying.set(True)
    try:
        yield
    finally:
        _relaying.reset(token)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to a wrong one, or else lists them all."""
    names = [str(each) for each in known]
    nearest = difflib.get_close_matches(str(name), names, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(names)}." if names else "There are none."


def check_names(owner: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse a misspelt setting, offering the nearest right name."""
    for name in names:
        if name not in known:
            raise ValueError(f"{owner} has no setting {name!r}. {suggest(name, known)}")


def check_number(
    name: str,
    value: Any,
    *,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    positive: bool = False,
) -> None:
    """Refuse anything but a finite number within the given limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    if positive and float(value) <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    if float(value) < minimum:
        limit = "not be negative" if minimum == 0 else f"be at least {minimum}"
        raise ValueError(f"{name} must {limit}, but it is {value}.")
    if float(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum}, but it is {value}.")


def check_count(name: str, value: Any, *, minimum: int = 0) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {value}.")

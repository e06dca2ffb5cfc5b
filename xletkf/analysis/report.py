"""What became of each observation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xletkf.analysis.operator.axes import both_ranges
from xletkf.core.errors import warn
from xletkf.kernels import layout
from xletkf.kernels.layout import Observed

if TYPE_CHECKING:
    from xletkf.analysis.network import Network
    from xletkf.analysis.operator.interpolation import Column

_MANY, _SAMPLE = 10, 10_000  # observations of one kind
_ABSURD = 10  # the median innovation, in standard deviations
# The factor and the offset between two units that are often mistaken.
_SLIPS = {
    "Is one in kelvin, and the other in Celsius?": (1, 273.15),
    "Is one in Fahrenheit, and the other in Celsius?": (1.8, 32),
    "Is one in Fahrenheit, and the other in kelvin?": (1.8, -459.67),
    "Do they have opposite signs?": (-1, 0),
    **{f"Do their units differ by a factor of 1e{n}?": (10.0**n, 0) for n in (1, 2, 3, 6, 9)},
}
_REASONS = {
    layout.MISSING: "are NaN",
    layout.NO_POSITION: "have no valid position",
    layout.OUTSIDE: "lie outside the domain",
    layout.MASKED: "lie on masked points or are predicted as NaN",
    layout.OUTLIER: "are outliers",
}


def count_left_out(observed: Observed) -> dict[int, int]:
    """How many observations have each status that the user should hear of."""
    # A row with neither value nor error only marks a time at which nothing was observed.
    left = np.flatnonzero(observed.status != layout.USED)
    real = left[~(np.isnan(observed.value[left]) & np.isnan(observed.variance[left]))]
    counts = np.bincount(observed.status[real], minlength=len(layout.STATUS_NAMES))
    return {status: int(counts[status]) for status in _REASONS if counts[status]}


class SenseChecks:
    """Notices a whole kind of observation that makes no sense. It holds no lazy data."""

    def __init__(self, network: Network) -> None:
        kind, fields = network.observed.kind, network.plan.fields
        self._dataset = None if fields.is_lazy else fields.dataset
        labels = network.dataset.variables.get("variable")
        self._names: dict[int, str] = {}
        for code in np.flatnonzero(np.bincount(kind)).tolist():
            first = (kind == code).argmax()
            own = None if labels is None else labels.values.flat[first if labels.ndim else 0]
            self._names[code] = repr(str(fields.names[0] if own is None else own))
        self._beyond: dict[int, tuple[int, str]] = {}
        self._columns: dict[int, tuple[str, Column, Any]] = {}
        for each in (each for each in network.interpolators if len(each.rows)):
            code = int(kind[each.rows[0]])
            self._beyond[code] = max(each.beyond, self._beyond.get(code, (0, "")))
            if each.column is not None:
                levels = None if fields.is_lazy else each.fields[2]
                self._columns.setdefault(code, (each.origin.split()[0], each.column, levels))

    def warnings(self, observed: Observed, fewest: int) -> Iterator[str]:
        """A sentence or two for each. Fewer than `fewest` outside are no cause for one."""
        for code, name in self._names.items():
            rows = np.flatnonzero((observed.kind == code) & ~np.isnan(observed.value))
            outside = int(np.count_nonzero(observed.status[rows] == layout.OUTSIDE))
            if 2 * outside > len(rows) and outside >= fewest and (why := self._why(code, outside)):
                yield f"{outside} of the {len(rows)} observations of {name} are outside: {why}"
            rows = rows[:: len(rows) // _SAMPLE + 1]
            if cause := _absurdity(observed, rows[np.isfinite(observed.innovation[rows])]):
                yield f"The observations of {name} {cause}"

    def _why(self, code: int, outside: int) -> str:
        count, ranges = self._beyond.get(code, (0, ""))
        if 2 * count <= outside and code in self._columns:  # Such levels come with the members.
            label, column, levels = self._columns[code]
            ends = None
            if levels is not None:
                values = levels(self._dataset)
                ends = np.array([values.min().values, values.max().values])
            ranges = both_ranges(label, column.targets, ends, column.units)
        elif not count:
            return ""
        return ranges if ranges.endswith("?") else f"{ranges}. Do they agree in units and sign?"


def warn_left_out(observed: Observed, remedy: str | None, sense: SenseChecks | None = None) -> None:
    """Say what was left out, and what makes no `sense`, with its likely cause.

    Without a `remedy` the user has asked for each observation's status, and hears only the latter.
    """
    counts = count_left_out(observed) if remedy else {}
    findings = [] if sense is None else list(sense.warnings(observed, 1 if counts else _MANY))
    if counts:
        reasons = ", ".join(f"{count} {_REASONS[status]}" for status, count in counts.items())
        left_out = f"{sum(counts.values())} of {len(observed.value)} observations were left out"
        findings.insert(0, f"{left_out}: {reasons}. {remedy} to see which.")
    if findings:
        warn(" ".join(findings))


def _absurdity(observed: Observed, rows: np.ndarray) -> str | None:
    """A wrong unit or offset moves all innovations one way, by far more than chance can."""
    value, innovation = observed.value[rows], observed.innovation[rows]
    sizes = innovation / np.sqrt(observed.variance[rows] + observed.predicted_std[rows] ** 2)
    size = np.median(np.abs(sizes)) if len(rows) else 0
    if not size > _ABSURD:
        return None
    predicted = value - innovation
    causes = (
        text
        for text, (factor, offset) in _SLIPS.items()
        for ours, theirs in ((value, predicted), (predicted, value))
        if np.median(np.abs(factor * ours + offset - theirs)) < 0.1 * np.median(np.abs(innovation))
        if offset or 0.7 < factor * np.median(ours) / (np.median(theirs) or np.inf) < 1.4
    )
    cause = next(causes, None)
    if len(rows) < _MANY:  # They may be gross errors, unless a slip fits a background that is firm.
        firm = (np.abs(predicted) > _ABSURD * observed.predicted_std[rows]).all()
        if not (cause and firm and size > 2 * _ABSURD):
            return None
    elif cause is None and abs(np.sign(innovation).mean()) < 0.8:
        return None
    return (
        f"lie {size:.0f} times as far from the background as the errors and the spread allow: they "
        f"are around {np.median(value):.4g}, and it is around {np.median(predicted):.4g}. "
        + (cause or "Do the two have the same units, and the same zero?")
    )


def make_report(observations: xr.Dataset, observed: Observed, residual: Any) -> xr.Dataset:
    """The observations, with their departures and their fate."""
    attrs = observations.variables["value"].attrs
    units = {"units": attrs["units"]} if "units" in attrs else {}
    residual = np.where(np.isnan(observed.innovation), np.nan, residual)
    status = np.array(layout.STATUS_NAMES)[observed.status]
    return observations.assign(
        innovation=(
            "obs",
            observed.innovation,
            {"long_name": "observed minus background", **units},
        ),
        residual=("obs", residual, {"long_name": "observed minus analysis", **units}),
        predicted_std=(
            "obs",
            observed.predicted_std,
            {"long_name": "spread of the background's prediction", **units},
        ),
        used=("obs", observed.status == layout.USED, {"long_name": "whether it was assimilated"}),
        status=("obs", status, {"long_name": "why it was or was not assimilated"}),
    )

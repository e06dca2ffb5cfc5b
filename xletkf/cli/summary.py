"""What `xletkf analyze` and `xletkf cycle` tell: summaries, and the report on each observation."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.network import Network
from xletkf.core.errors import warn
from xletkf.core.geometry.describing import describe

_REASONS = {
    "missing": "without a value",
    "no_position": "without a position",
    "outside": "outside the domain",
    "masked": "on masked points",
    "outlier": "outliers",
    "unwanted": "not wanted by any filter",
}
# A spreadsheet runs a cell such as =A1, also one that it finds by splitting at a semicolon.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[ "]*[-=+@\t\r])""")
_NUMBER = re.compile(r"[-+]?\d+\.?\d*")


def _left_out(report: xr.Dataset) -> dict[str, int]:
    counts = pd.Series(report["status"].values).value_counts().drop("used", errors="ignore")
    return {_REASONS.get(str(status), str(status)): int(n) for status, n in counts.items()}


def warn_if_none_used(report: xr.Dataset) -> None:
    """Warn if the update had nothing to go on: a cycle must still go through."""
    if not report["used"].any():
        reasons = "".join(f"; {n} were {reason}" for reason, n in _left_out(report).items())
        warn(f"No observation was used, so the analysis equals the background{reasons}.")


def describe_observations(report: xr.Dataset, notes: Mapping[str, int], dry: bool) -> list[str]:
    """What was used, and how well it is fitted."""
    reasons = {reason: n for reason, n in {**notes, **_left_out(report)}.items() if n}
    left_out = ", ".join(f"{n} {reason}" for reason, n in reasons.items())
    used = report.isel(obs=report["used"].values)
    verb = "Would use" if dry else "Used"
    lines = [f"{verb} {used.sizes['obs']} observations" + (left_out and f"; left out {left_out}")]
    for name in pd.unique(used["variable"].values):
        own = used["variable"].values == name
        before, after = (
            np.sqrt(np.mean(used[k].values[own] ** 2)) for k in ("innovation", "residual")
        )
        line = f"  {name}: {own.sum()} used, RMS misfit {before:.4g} before"
        idle = np.count_nonzero(used["predicted_std"].values[own] == 0)
        line += f", {after:.4g} after" * (not dry)
        lines.append(line + f"; {idle} change nothing, as the members agree there" * bool(idle))
    return lines


def describe_run(run: xr.Dataset, updated: Iterable[str], counts: Mapping[str, int]) -> str:
    """What a run used, and what became of the spread."""
    used, replaced = int(run["observation_count"].sum()), run.get("replaced")
    lines = [
        f"Ran {run.sizes['time']} cycles of {run.sizes['member']} members with {used} observations"
        + ("" if replaced is None else f"; {int(replaced.sum())} members were replaced")
    ]
    if left_out := ", ".join(f"{n} {reason}" for reason, n in counts.items() if n):
        lines.append(f"  left out {left_out}")
    if used:
        ratio = float(run["innovation_ratio"].median())
        lines.append(f"  squared innovations over their expected value: {ratio:.3g} in the median")
    for name in updated:
        first, last = (float((run[f"{name}_spread"][n] ** 2).mean()) ** 0.5 for n in (0, -1))
        lines.append(
            f"  {name}: spread {first:.4g} after the first cycle, {last:.4g} after the last"
        )
    return "\n".join(lines)


def describe_variables(network: Network, clipped: Mapping[Any, int] | None) -> list[str]:
    """Each variable's filter, and where it was found to lie. A dry run has clipped nothing."""
    plan, lines = network.plan, []
    for name, grid in plan.grids.items():
        line = f"Observed {name}"
        if (method := plan.filters.get(name)) is not None:
            line = f"{'Would update' if clipped is None else 'Updated'} {name}: "
            line += f"{method.localization or 'no localization'}, inflation {method.inflation}"
            line += f", {clipped[name]} values clipped" if clipped and clipped[name] else ""
        levels = [
            interpolator.origin
            for interpolator in network.interpolators
            if interpolator.name == name
        ]
        where = describe(grid, plan.lands[name], levels)
        lines += [line, f"  {where}"] if where else [line]
    return lines


def write_report(report: xr.Dataset, path: Path, suffix: str) -> None:
    """Write one row for each observation, as NetCDF if `suffix` says so and else as CSV."""
    if suffix.lower() in (".nc", ".nc4"):
        from xletkf.io.archive import save

        save(report, path)
        return
    columns = {_as_text(n): report[n].values for n in [*report.coords, *report.data_vars]}
    table = pd.DataFrame(
        {n: [*map(_as_text, v)] if v.dtype.kind in "OUT" else v for n, v in columns.items()}
    )
    table.to_csv(path, index=False, compression=None)


def _as_text(cell: Any) -> Any:
    harmless = not isinstance(cell, str) or _NUMBER.fullmatch(cell)
    return cell if harmless else _FORMULA.sub(r"\1'", cell)

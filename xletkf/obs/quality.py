"""Leave out what a file's flags reject, and count it."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import warn
from xletkf.obs import names
from xletkf.obs.quantities import NoErrorGiven
from xletkf.obs.rows import ObservedField
from xletkf.obs.variables import ancillaries

Flags: TypeAlias = Collection[float | str]
QualitySpec: TypeAlias = str | Flags | Mapping[str, Flags]

_BAD = re.compile(
    r"(?<![a-z])(?<!not_)(?<!no_)(bad|fail(ed|ure)?|suspect|questionable|doubtful|dubious|erroneous"
    r"|rejected|invalid|missing|nonfunctional|out(side)?_(of_|valid_)?range|no_data|not_good"
    r"|(worst|low|poor)_quality)(?![a-z])",
    re.I,
)
_FLAG_WORD = re.compile(r"(?:(?:^|_)(?:qc|qa|qf|(?:q|num)?flags?|quality|qualifiers?))+(?:_|$)")
_PLACE_FLAGS = ("position_qc", "quality_level")  # OceanSITES and GHRSST link them to nothing.


def check_quality(quality: object) -> None:
    """Refuse anything but a `QualitySpec`."""
    if quality not in ("good", "all") if isinstance(quality, str) else not np.iterable(quality):
        raise ValueError(
            "quality must be 'good', 'all', a list of the flags to accept, or a mapping from "
            f"columns to such lists, not {quality!r}."
        )


def flags_of(data: xr.Dataset, column: str) -> list[str]:
    """The variables that flag a value, its position or its time; the value's own come first."""
    found = ancillaries(data, column)
    if "format" not in data.attrs:
        found += [str(name) for name in data.variables if names.fold(name) in _PLACE_FLAGS]
        for name, each in data.variables.items():
            located = names.hemispheres(str(name)) or name == "time"
            if located or {"axis", "positive"} & each.attrs.keys():
                found += ancillaries(data, name)
    dims = set(data.variables[column].dims)
    return [
        name
        for name in dict.fromkeys(found)
        if name != column and set(data.variables[name].dims) <= dims
        if {"flag_meanings", "worst_usable"} & data.variables[name].attrs.keys()
        or _FLAG_WORD.search(names.fold(name))
    ]


def warn_of_unused_flags(data: xr.Dataset, columns: Sequence[str]) -> None:
    """Name a column that looks like a flag of the values, and that nothing links to them."""
    if "format" in data.attrs or any(flags_of(data, column) for column in columns):
        return
    others = {names.fold(name) for name in data.variables if name not in columns}
    for name, each in data.variables.items():
        folded = names.fold(name)
        if name in columns or not _FLAG_WORD.search(folded):
            continue
        owner = _FLAG_WORD.sub("_", folded).strip("_")
        whose = owner in ("", "data", "value", "code", "control", *map(names.fold, columns))
        if (
            whose
            and owner not in others
            and len(set(map(_key, pd.unique(each.values.ravel())))) > 1
        ):
            warn(
                f"{name!r} looks like a flag, but it rejected nothing. Give the flags to accept, "
                f"as in quality={{{name!r}: [1, 2]}}, or quality='all'."
            )
            return


def with_arm_flags(data: xr.Dataset, described: Mapping[Any, Any]) -> xr.Dataset:
    """ARM sets one bit of `qc_NAME` for each failed test, and assesses it there or in the file."""
    for name, each in data.variables.items():
        if not (str(name).startswith("qc_") and str(name)[3:] in data.variables):
            continue
        verdicts = {
            int(bit[1]): str(verdict)
            for key, verdict in {**described, **each.attrs}.items()
            if (bit := re.fullmatch(r"(?:qc_)?bit_(\d+)_assessment", str(key)))
        }
        if verdicts or str(each.attrs.get("long_name")).startswith("Quality check results"):
            harmless = [bit for bit, verdict in verdicts.items() if verdict.lower() != "bad"]
            each.attrs["bad_bits"] = ~sum(1 << (bit - 1) for bit in harmless if 0 < bit < 64)
            each.attrs |= {} if verdicts else {"unassessed": 1}
    return data


def screened(
    fields: Sequence[ObservedField], data: xr.Dataset, quality: QualitySpec
) -> tuple[list[ObservedField], int | None]:
    """The fields with NaN where they are rejected, and how many are; None if nothing is flagged."""
    stated: dict[str, Any] = {}
    if isinstance(quality, Mapping):
        stated = {names.find(n, data.variables, "quality"): each for n, each in quality.items()}
    counts, result = [], []
    flags = [flags_of(data, str(field.values.name)) for field in fields]
    for field, own in zip(fields, flags, strict=True):
        values = field.values
        if not isinstance(quality, str | Mapping):
            if not own:
                raise ValueError(
                    "quality lists flags, but not their column. Write it like quality={'qc': [1]}."
                )
            stated = {own[0]: quality}
        # Another variable's flags say nothing about this one.
        others = {flag for each in flags for flag in each}
        chosen = [name for name in stated if name in own or name not in others]
        for name in dict.fromkeys([*own, *chosen]):
            bad = _rejected(name, data.variables[name], stated.get(name), quality == "all")
            kept = values.variable.where(~bad).transpose(*values.dims)
            counts.append(int(values.count() - kept.count()))
            values = values.copy(data=kept.values)
        if own and "format" in data.attrs and own[0] not in values.coords:
            values = values.assign_coords(quality=data.variables[own[0]])
        result.append(dataclasses.replace(field, values=values))
    return result, sum(counts) if counts else None


def with_errors_only(fields: Sequence[ObservedField]) -> tuple[list[ObservedField], int]:
    """The fields with NaN where the file gives no error, unless it gives none at all."""
    kept = [field.values.variable.where(field.errors > 0) for field in fields]
    left = sum(int(each.count()) for each in kept)
    lost = sum(int(field.values.count()) for field in fields) - left
    if lost and not left:
        raise NoErrorGiven("The observations have no error. Give error_variance or error_std.")
    if lost:
        warn(
            f"{lost} of {lost + left} observations have no error in the file, and were left out. "
            "Give error_std= to use them all."
        )
    pairs = zip(fields, kept, strict=True)
    return [dataclasses.replace(f, values=f.values.copy(data=k.values)) for f, k in pairs], lost


def _rejected(name: str, flags: xr.Variable, accepted: Any, ignored: bool) -> xr.Variable:
    codes, distinct = pd.factorize(flags.values.ravel(), use_na_sentinel=False)
    present = [_key(each) for each in distinct]
    if ignored:
        bad = [False] * len(present)
    elif accepted is not None:
        good = {_key(each) for each in (accepted if np.iterable(accepted) else [accepted])}
        good |= {_key(accepted)} if isinstance(accepted, str) else set()
        bad = [flag not in good for flag in present]
    else:
        bad = _by_declaration(name, present, flags.attrs)
    return xr.Variable(flags.dims, np.array(bad, bool)[codes].reshape(flags.shape))


def _by_declaration(name: str, present: list[Any], attrs: Mapping[Any, Any]) -> list[bool]:
    if "worst_usable" in attrs:
        return [not isinstance(flag, str) and flag > attrs["worst_usable"] for flag in present]
    if "bad_bits" in attrs:
        failed = [not isinstance(f, str) and bool(int(f) & attrs["bad_bits"]) for f in present]
        if any(failed) and "unassessed" in attrs:
            warn(
                f"{name!r} does not say which of its tests are grave, so any failed test rejected "
                f"a value. Give the flags to accept, as in quality={{{name!r}: [0]}}."
            )
        return failed
    meanings, values, masks = (
        _listed(attrs.get(f"flag_{key}", ())) for key in ("meanings", "values", "masks")
    )
    if not meanings or len(meanings) != len(values or masks):
        if len(set(present) - {""}) > 1:
            warn(
                f"{name!r} does not say what its flags mean, so it rejected nothing. Give those "
                f"to accept, as in quality={{{name!r}: [1, 2]}}, or quality='all'."
            )
        return [False] * len(present)
    bad = [i for i, meaning in enumerate(meanings) if _BAD.search(str(meaning))]

    def means(flag: Any, i: int) -> bool:
        if not masks or isinstance(flag, str):
            return bool(values) and flag == values[i]
        bits = int(flag) & int(masks[i])
        return bits == values[i] if values else bits != 0

    return [any(means(flag, i) for i in bad) for flag in present]


def _listed(attribute: Any) -> list[Any]:
    words = re.findall(r"[^\s,]+", attribute) if isinstance(attribute, str) else np.ravel(attribute)
    return [_key(word) for word in words]


def _key(flag: Any) -> float | str:
    """One form for 1, 1.0 and "1", and an empty text for no flag."""
    try:
        number = float(flag)
    except (TypeError, ValueError):
        return "" if pd.isna(flag) else str(flag)
    return number if np.isfinite(number) else ""

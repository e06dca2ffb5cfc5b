"""`verify`."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.domain import Derived, Domain, Grids
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.network import Operator
from xletkf.analysis.table import column
from xletkf.core.errors import suggest, warn
from xletkf.core.geometry import Geometries
from xletkf.core.geometry.masks import Masks
from xletkf.core.labels import require_same_labels
from xletkf.core.quantities import nearest_turn, period_of
from xletkf.core.reducing import as_field, checked_weights, described, matching_truth
from xletkf.core.units import same_units
from xletkf.diagnostics.calibration import crps
from xletkf.diagnostics.metrics import skill
from xletkf.drivers.cycling.runs import is_run
from xletkf.drivers.forecasting.observing import Observer
from xletkf.drivers.forecasting.states import (
    fields_of,
    find_times,
    is_forecast,
    recorded_masks,
    valid_times,
)

By = str | xr.DataArray | Sequence[str | xr.DataArray] | None


class Comparison(NamedTuple):
    """One variable's estimates, and what they are judged by. All but the truth have members."""

    name: Hashable
    attrs: dict[Any, Any]
    estimate: xr.DataArray
    truth: xr.DataArray  # NaN where there is nothing to score
    reference: xr.DataArray | None
    spread: xr.DataArray | None = None  # of a run that kept no members


def verify(
    states: xr.DataArray | xr.Dataset,
    truth: xr.DataArray | xr.Dataset,
    *,
    by: By = None,
    reference: xr.DataArray | xr.Dataset | None = None,
    weights: xr.DataArray | None = None,
    fair: bool = False,
    geometry: Geometries = None,
    operator: Operator | None = None,
    member_dim: str | None = None,
    mask: Masks = None,
    grid: Grids = None,
    derived: Derived = None,
    log_pressure: bool = False,
    convert_units: bool = False,
    footprint: xr.DataArray | None = None,
) -> xr.Dataset:
    """Score forecasts, a run or a simulation against a truth or against observations.

    Each is compared with the truth of its own valid time. Land, and what has no truth or no
    estimate, is left out. The keywords from `geometry` on are those of `predict`.

    Args:
        states: Anything that `predict` takes. Of a run, `keep="ensembles"` is needed for the CRPS.
        truth: States along `time`, one constant state, or observations.
        by: The dimensions or coordinates to keep apart, such as `["lead", "station"]`, or named
            DataArrays of labels. All else is averaged over. By default `lead`, or else `time`.
        reference: States to compare with, such as a free run, other forecasts or a climatology.
        weights: Of the points or the observations, such as the cosine of latitude.
        fair: As in `diagnostics.crps`.

    Returns:
        For each variable `v`: `v_rmse` and `v_bias` of the mean, `v_spread`, `v_crps`, and the
        `v_count` of values behind them. A reference adds `v_reference_rmse` and `v_skill`, which
        is `1 - rmse / reference_rmse` over the values that both have. Lazy states give lazy
        scores if `by` names only dimensions.

    Examples:
        >>> ensemble = xr.DataArray([[0.0, 7.0], [2.0, 7.0]], dims=("member", "site"), name="t")
        >>> float(verify(ensemble, xr.DataArray([0.0, 0.0], dims="site")).t_rmse)
        5.0
    """
    fields, has_members = fields_of(states, member_dim)
    others = None if reference is None else _reference(reference, member_dim)
    observer = Observer(
        geometry, operator, mask, grid, derived, log_pressure, convert_units, footprint
    )
    if isinstance(truth, xr.Dataset) and "obs" in truth.dims and "value" in truth.variables:
        comparisons = _with_observations(fields, has_members, truth, others, observer)
    else:
        comparisons = _with_truth(fields, truth, others, observer, states)
    if by is None:
        by = [dim for dim in ("lead", "time") if dim in fields.dataset.dims][:1]
    labels = [by] if isinstance(by, str | xr.DataArray) else list(by)
    labels = [each for each in labels if not (isinstance(each, str) and each == "variable")]
    parts, known = [], set[Hashable]()
    for each in comparisons:
        terms = _terms(each, fields.member_dim, fair)
        known |= {*terms.dims, *terms.coords}
        parts.append(_scores(each, _sums(terms, weights, labels)))
    for label in labels:
        if isinstance(label, str) and label not in known:
            raise ValueError(f"There is no {label!r} to score by. {suggest(label, known)}")
    if weights is not None and (foreign := set(as_field("weights", weights).dims) - known):
        raise ValueError(f"The weights lie along {foreign.pop()!r}, which nothing scored has.")
    scores = xr.merge(parts, join="outer", compat="override")
    counts = [name for name in scores.data_vars if str(name).endswith("_count")]
    scores = scores.assign({name: scores[name].fillna(0).astype(np.int64) for name in counts})
    if not any(scores[name].chunks or scores[name].any() for name in counts):
        raise ValueError("Nothing can be scored: the states and the truth share no time and place.")
    return scores


def _reference(reference: Any, member_dim: str | None) -> tuple[Fields, bool]:
    return fields_of(
        reference, member_dim if member_dim in getattr(reference, "dims", ()) else None
    )


def _mean(data: xr.DataArray, dim: str, period: float) -> xr.DataArray:
    if period:
        data = nearest_turn(data, data.isel({dim: 0}, drop=True), period)  # type: ignore
    return data.mean(dim, skipna=False)


def _with_observations(
    fields: Fields,
    has_members: bool,
    observations: xr.Dataset,
    reference: tuple[Fields, bool] | None,
    observer: Observer,
) -> Iterator[Comparison]:
    predicted, converted = observer.read(fields, has_members, observations)
    other = None if reference is None else observer.read(*reference, observations)[0]
    if reference is not None and other is not None:
        other = other.rename({reference[0].member_dim: "reference_member"})
        require_same_labels(predicted, other, "the states and the reference")
    lone = fields.names[0] if len(fields.names) == 1 and observer.operator is None else "value"
    names = column(converted, "variable") if "variable" in converted.variables else [lone]
    codes, distinct = pd.factorize(np.broadcast_to(names, converted.sizes["obs"]))
    columns = {n: each for n, each in converted.variables.items() if each.dims == ("obs",)}
    values = xr.DataArray(converted.variables["value"]).assign_coords(columns)
    for code, name in enumerate(distinct):
        attrs = (fields.dataset.variables[name] if name in fields.names else values).attrs
        own = values.where(xr.Variable("obs", codes == code))
        yield Comparison(str(name), attrs, predicted, own.drop_vars("value"), other)


def _with_truth(
    fields: Fields,
    truth: Any,
    reference: tuple[Fields, bool] | None,
    observer: Observer,
    given: Any,
) -> Iterator[Comparison]:
    for name in ("operator", "footprint", "log_pressure", "convert_units"):
        if (setting := getattr(observer, name)) is not None and setting is not False:
            raise ValueError(f"{name}= needs observations to verify against, not a truth.")
    true, has_members = fields_of(truth, None)
    if has_members:
        raise ValueError(f"The truth lies along {true.member_dim!r}; select one member.")
    ours = _Variables(fields, observer)
    truths = _Variables(_matched(true, fields, "truth"), observer)
    others = reference and _Variables(_matched(reference[0], fields, "reference"), observer)
    shared = [name for name in ours.names if name in truths.names]
    if not shared:
        raise ValueError(f"The truth has {truths.names}, but none of the states' {ours.names}.")
    if others and not set(shared) & set(others.names):
        raise ValueError(f"The reference has {others.names}, but none of {shared}.")
    for name in shared:
        estimate, other, spread = ours[name], None, None
        known = _like(estimate, truths[name].isel(member=0), fields.member_dim)
        for dry in (each.domain.land(name).dry for each in (ours, truths)):
            known = known if dry is None else known.where(~xr.DataArray(dry))
        if others and name in others.names:
            other = others[name].rename({others.fields.member_dim: "reference_member"})
            _like(estimate, other.isel(reference_member=0, drop=True), fields.member_dim)
        if is_run(given) and fields.members == 1 and f"{name}_spread" in given:
            spread = xr.DataArray(given.variables[f"{name}_spread"])
        yield Comparison(name, estimate.attrs, estimate, known, other, spread)


class _Variables:
    """The variables of some states, with those that are derived from them."""

    def __init__(self, fields: Fields, observer: Observer) -> None:
        def own(setting: Any) -> Any:
            if not isinstance(setting, dict):
                return setting
            return {k: v for k, v in setting.items() if k is None or k in self.names}

        self.fields, self.names = fields, [*fields.real_names, *(observer.derived or ())]
        mask, geometry = own(recorded_masks(fields, observer.mask)), own(observer.geometry)
        self.domain = Domain(fields, None, geometry, mask, observer.grid, observer.derived)

    def __getitem__(self, name: Hashable) -> xr.DataArray:
        variable, coords = self.domain.variable(name), self.fields.dataset.coords.variables
        fitting = {key: each for key, each in coords.items() if set(each.dims) <= {*variable.dims}}
        field = as_field(repr(name), xr.DataArray(variable, fitting))
        return field.assign_attrs(variable.attrs)


def _like(estimate: xr.DataArray, other: xr.DataArray, member_dim: str) -> xr.DataArray:
    """The other, refused unless it lies on the estimate's points and is in its units."""
    ours, theirs = (each.attrs.get("units") for each in (estimate, other))
    if ours and theirs and not same_units(str(ours), str(theirs)):
        raise ValueError(f"The states are in {ours!r}, but are compared with {theirs!r}.")
    return matching_truth(estimate, other, member_dim)


def _matched(other: Fields, fields: Fields, what: str) -> Fields:
    """A truth or a reference at the times of the states, and NaN where it has none."""
    ours, theirs = fields.dataset, other.dataset
    if other.is_array and len(fields.real_names) == 1 and (fields.is_array or not other.array_name):
        theirs = theirs.rename_vars({other.names[0]: fields.real_names[0]})
        other = replace(other, dataset=theirs, array_name=fields.real_names[0])
    times: xr.Variable | None
    if is_forecast(ours):
        times = valid_times(ours)
    else:
        times = ours.variables["time"].to_base_variable() if "time" in ours.coords else None
    if "time" not in theirs.dims or "time" not in theirs.coords or times is None:
        if "time" in theirs.dims and "time" not in ours.dims:
            raise ValueError(f"The {what} lies along 'time', but the states have no time.")
        scalar = [name for name in ("time",) if name in theirs.coords and name not in theirs.dims]
        return replace(other, dataset=theirs.drop_vars(scalar))
    rows, between = find_times(times.values, theirs["time"].values, f"the states and the {what}")
    if between.any():
        warn(
            f"{between.sum()} of the states fall between the times of the {what}, the first at "
            f"{times.values.flat[between.argmax()]}, and were left out."
        )
    timed = [name for name in other.real_names if "time" in theirs.variables[name].dims]
    stale = [name for name, each in theirs.coords.variables.items() if "time" in each.dims]
    theirs = theirs.drop_vars(stale).isel(time=xr.Variable(times.dims, np.maximum(rows, 0)))
    found = xr.Variable(times.dims, rows >= 0)
    known = {name: theirs.variables[name].where(found) for name in timed}
    return replace(other, dataset=theirs.assign(known))


def _terms(comparison: Comparison, member_dim: str, fair: bool) -> xr.Dataset:
    """What each point adds to the sums. `count` and `pairs` say whether it adds anything."""
    name, attrs, estimate, truth, reference, spread = comparison
    period = period_of(name, attrs)

    def errors_of(members: xr.DataArray, dim: str) -> xr.DataArray:
        errors = members - truth
        if not period:
            return errors
        mean = _mean(errors, dim, period)
        return nearest_turn(errors, mean, period) - mean + nearest_turn(mean, 0, period)  # type: ignore

    errors = errors_of(estimate, member_dim)
    # A point that only some members lack is a failure, which the scores must show.
    counted = estimate.notnull().any(member_dim) & truth.notnull()
    error = errors.mean(member_dim, skipna=False)
    terms = {"square": error**2, "bias": error}
    if estimate.sizes[member_dim] > 1:
        terms["variance"] = errors.var(member_dim, ddof=1, skipna=False)
        terms["crps"] = crps(errors, 0.0, [], fair=fair, member_dim=member_dim)
    elif spread is not None:
        terms["variance"] = spread**2
    terms = {key: each.where(counted, 0.0) for key, each in terms.items()} | {"count": counted}
    if reference is not None:
        other = errors_of(reference, "reference_member").mean("reference_member", skipna=False)
        pairs = counted & other.notnull()
        paired = {"paired": (error**2).where(pairs, 0.0), "other": (other**2).where(pairs, 0.0)}
        terms |= paired | {"pairs": pairs}
    return xr.Dataset({key: each.variable for key, each in terms.items()}, counted.coords)


def _sums(terms: xr.Dataset, weights: xr.DataArray | None, by: list[Any]) -> xr.Dataset:
    """The weighted sums for each label. A variable is not kept apart by what it does not have."""
    count = terms["count"]
    if weights is not None and set(as_field("weights", weights).dims) & set(count.dims):
        weights = checked_weights(count, weights)
        terms, count = terms.where(weights > 0, 0) * weights, count & (weights > 0)
    terms, names = terms.assign(weight=terms["count"] * 1.0, count=count), []
    for label in by:
        if isinstance(label, xr.DataArray):
            if label.name is None:
                raise ValueError("A DataArray in by= needs a name. Give it one with .rename().")
            if not set(label.dims) <= set(terms.dims):
                continue
            require_same_labels(terms, label, "the states and by=")
            terms, label = terms.assign_coords({label.name: label.variable}), label.name
        names += [label] * (label in terms.dims or label in terms.coords)
    kept = {dim for name in names for dim in terms[name].dims}
    sums = terms.sum([dim for dim in terms.dims if dim not in kept], skipna=False)
    if set(names) <= set(terms.dims):
        return sums.transpose(*names)
    # pandas would take NaN for 0.
    sizes = {dim: sums.sizes[dim] for dim in kept}
    table = pd.DataFrame({n: sums[n].variable.set_dims(sizes).values.ravel() for n in sums})
    keys = [pd.Series(terms[n].variable.set_dims(sizes).values.ravel(), name=n) for n in names]
    grouped = table.groupby(keys).sum().where(~table.isna().groupby(keys).any()).to_xarray()
    return grouped.assign_coords({n: (n, grouped[n].values, terms[n].attrs) for n in names})


def _scores(comparison: Comparison, sums: xr.Dataset) -> xr.Dataset:
    name, units = comparison.name, comparison.attrs.get("units")
    means = sums / sums["weight"].where(sums["weight"] > 0)
    scores = {
        "rmse": ("RMSE", means["square"] ** 0.5, units),
        "bias": ("bias", means["bias"], units),
    }
    if "variance" in sums:
        scores["spread"] = "spread", means["variance"] ** 0.5, units
    if "crps" in sums:
        scores["crps"] = "CRPS", means["crps"], units
    scores["count"] = "scored values", sums["count"], "1"
    if "pairs" in sums:
        ours, theirs = (
            (sums[n] / sums["pairs"].where(sums["pairs"] > 0)) ** 0.5 for n in ("paired", "other")
        )
        scores["reference_rmse"] = "the reference's RMSE", theirs, units
        scores["skill"] = "skill", skill(ours, theirs), "1"
    return xr.Dataset(
        {
            f"{name}_{key}": described(values, f"{name}_{key}", f"{text} of {name}", unit)
            for key, (text, values, unit) in scores.items()
        }
    )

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
from xletkf.diagnostics.calibration import crps_of_errors
from xletkf.diagnostics.metrics import skill
from xletkf.drivers.cycling.runs import is_run
from xletkf.drivers.forecasting.observing import Observer
from xletkf.drivers.forecasting.states import (
    analyses_of,
    fields_of,
    find_times,
    is_forecast,
    recorded_masks,
    valid_times,
)

By = str | xr.DataArray | Sequence[str | xr.DataArray] | None
_TERM, _REFERENCE_MEMBER = "xletkf_term", "reference_member"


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
        truth: States along `time`, one constant state, a run's means, or observations.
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
    if isinstance(truth, xr.Dataset) and is_run(truth):  # Its means are the best that is known.
        truth = analyses_of(truth.drop_vars([n for n in truth if str(n).endswith("_ensemble")]))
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
        known |= {*terms.dims, *terms.coords} - {_TERM}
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
        reference, member_dim if member_dim in getattr(reference, "dims", ()) else None, "reference"
    )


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
        other = other.rename({reference[0].member_dim: _REFERENCE_MEMBER})
        _like(
            predicted, other.isel({_REFERENCE_MEMBER: 0}, drop=True), fields.member_dim, "reference"
        )
    if is_forecast(fields.dataset):
        valid = valid_times(fields.dataset).transpose("lead", "init").values
        rows = [find_times(predicted["time"].values, each, "the forecasts")[0] for each in valid]
        init = fields.dataset.variables["init"]
        predicted = predicted.assign_coords(init=(("lead", "obs"), init.values[rows], init.attrs))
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
    true, has_members = fields_of(truth, None, "truth")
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
        known = _like(estimate, truths[name].isel(member=0), fields.member_dim, "truth")
        for dry in (each.domain.land(name).dry for each in (ours, truths)):
            known = known if dry is None else known.where(~xr.DataArray(dry))
        if others and name in others.names:
            other = others[name].rename({others.fields.member_dim: _REFERENCE_MEMBER})
            _like(
                estimate,
                other.isel({_REFERENCE_MEMBER: 0}, drop=True),
                fields.member_dim,
                "reference",
            )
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


def _like(estimate: xr.DataArray, other: xr.DataArray, member_dim: str, what: str) -> xr.DataArray:
    """The other, refused unless it lies on the estimate's points and is in its units."""
    for dim in set(other.dims) - set(estimate.dims):
        raise ValueError(f"The {what} lies along {dim!r}, but the states do not. Select along it.")
    require_same_labels(estimate, other, f"the states and the {what}")
    ours, theirs = (each.attrs.get("units") for each in (estimate, other))
    if ours and theirs and not same_units(str(ours), str(theirs)):
        raise ValueError(f"The states are in {ours!r}, but the {what} is in {theirs!r}.")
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


def _errors(members: np.ndarray, truth: np.ndarray, period: float) -> np.ndarray:
    """`[..., member]`. Directions stay together, with their mean within half a turn."""
    errors = members - truth[..., None]
    if not period:
        return errors
    errors = nearest_turn(errors, errors[..., :1], period)
    mean = errors.mean(axis=-1, keepdims=True)
    return errors - mean + nearest_turn(mean, np.zeros(()), period)


def _point_terms(
    members: np.ndarray,
    truth: np.ndarray,
    spread: np.ndarray,
    reference: np.ndarray | None = None,
    *,
    names: list[str],
    period: float,
    fair: bool,
) -> np.ndarray:
    """What each point adds to the sums, as `[..., term]`."""
    with np.errstate(invalid="ignore", over="ignore"):
        errors = _errors(members, truth, period)
        # A point that only some members lack is a failure, which the scores must show.
        counted, error = ~np.isnan(members).all(axis=-1) & ~np.isnan(truth), errors.mean(axis=-1)
        terms = {"count": 1.0, "weight": 1.0, "square": error**2, "bias": error}
        if "crps" in names:
            terms |= {"variance": errors.var(axis=-1, ddof=1), "crps": crps_of_errors(errors, fair)}
        else:
            terms["variance"] = spread**2
        if reference is not None:
            other = _errors(reference, truth, period).mean(axis=-1)
            paired = {"pairs": 1.0, "paired": error**2, "other": other**2}
            terms |= {key: np.where(np.isnan(other), 0.0, each) for key, each in paired.items()}
    return np.stack([np.where(counted, terms[name], 0.0) for name in names], axis=-1)


def _terms(comparison: Comparison, member_dim: str, fair: bool) -> xr.DataArray:
    """One array for all scores, so that a lazy forecast is let go as soon as it has been read."""
    name, attrs, estimate, truth, reference, spread = comparison
    names = ["count", "weight", "square", "bias"]
    has_members = estimate.sizes[member_dim] > 1
    names += ["variance", "crps"] if has_members else ["variance"] * (spread is not None)
    names += ["pairs", "paired", "other"] * (reference is not None)

    def whole(members: xr.DataArray, dim: str) -> xr.Variable:
        return members.variable.chunk({dim: -1}) if members.chunks else members.variable

    others = [] if reference is None else [whole(reference, _REFERENCE_MEMBER)]
    terms = xr.apply_ufunc(
        _point_terms,
        *(whole(estimate, member_dim), truth.variable),
        xr.Variable((), np.nan) if spread is None else spread.variable,
        *others,
        kwargs={"names": names, "period": period_of(name, attrs), "fair": fair},
        input_core_dims=[[member_dim], [], [], *[[_REFERENCE_MEMBER]] * len(others)],
        output_core_dims=[[_TERM]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {_TERM: len(names)}},
    )
    labels = {**truth.coords.variables, **estimate.coords.variables}
    coords = {key: each for key, each in labels.items() if set(each.dims) <= set(terms.dims)}
    return xr.DataArray(terms, {**coords, _TERM: names})


def _sums(terms: xr.DataArray, weights: xr.DataArray | None, by: list[Any]) -> xr.Dataset:
    """The weighted sums for each label. A variable is not kept apart by what it does not have."""
    if weights is not None and set(as_field("weights", weights).dims) & set(terms.dims):
        weight = checked_weights(terms, weights).variable
        factors = xr.where(terms[_TERM].variable.to_base_variable() == "count", 1.0, weight)
        terms = (terms * factors).where(xr.DataArray(weight > 0), 0.0)
    names = []
    for label in by:
        if isinstance(label, xr.DataArray):
            if label.name is None:
                raise ValueError("A DataArray in by= needs a name. Give it one with .rename().")
            if not set(label.dims) <= set(terms.dims):
                continue
            require_same_labels(terms, label, "the states and by=")
            terms, label = terms.assign_coords({label.name: label.variable}), label.name
        names += [label] * (label in terms.dims or label in terms.coords)
    kept = {dim: size for name in names for dim, size in terms[name].sizes.items()}
    sums = terms.sum([dim for dim in terms.dims if dim not in (*kept, _TERM)], skipna=False)
    if set(names) <= set(terms.dims):
        return sums.transpose(*names, _TERM).to_dataset(_TERM)
    values = sums.transpose(*kept, _TERM).values.reshape(-1, sums.sizes[_TERM])
    table = pd.DataFrame(values, columns=sums[_TERM].values)
    keys = [pd.Series(terms[n].variable.set_dims(kept).values.ravel(), name=n) for n in names]
    # pandas would take NaN for 0.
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

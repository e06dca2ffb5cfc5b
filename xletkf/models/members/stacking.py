"""An ensemble cut into members, and put together again with whatever the model added to them."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import suggest
from xletkf.core.labels import DEFAULT_NAME, HIDDEN, require_same_labels
from xletkf.models.members.failures import member_labels

# An attribute that the model sets on its member travels as a coordinate with this prefix.
_ATTRIBUTE = "attribute_"
_MARK = {HIDDEN: "true"}


def hide(dataset: xr.Dataset, names: Iterable[Hashable]) -> xr.Dataset:
    """Mark variables as the model's own state."""
    dataset = dataset.copy()
    for name in names:
        if name not in dataset.data_vars:
            raise ValueError(
                f"The ensemble lacks the hidden variable {name!r}. "
                + suggest(name, dataset.data_vars)
            )
        dataset.variables[name].attrs |= _MARK
    return dataset


def split(ensemble: Any, member_dim: Hashable) -> list[Any]:
    """Each member, with its label as a scalar coordinate. They share the ensemble's memory."""
    if member_dim not in ensemble.coords:
        ensemble = ensemble.assign_coords({member_dim: member_labels(ensemble, member_dim)})
    held = _held_attributes(ensemble)
    bare = ensemble.drop_vars(held) if held else ensemble
    members = [bare.isel({member_dim: n}) for n in range(ensemble.sizes[member_dim])]
    for n, member in enumerate(members if held else ()):
        member.attrs = member.attrs | {
            name.removeprefix(_ATTRIBUTE): values[n] for name, values in held.items()
        }
    return members


def own_copy(member: Any) -> Any:
    """In memory, and sharing only its indexes, which cannot change and are slow to copy."""
    member = member.copy(deep=False)
    is_array, indexed = isinstance(member, xr.DataArray), set(member.xindexes)
    variables = member.coords.variables if is_array else member.variables
    for name, variable in [*variables.items(), *([(None, member.variable)] if is_array else [])]:
        if name not in indexed:
            variable.data = copy.deepcopy(variable.values)
    member.attrs = copy.deepcopy(member.attrs)
    return member


def _held_attributes(ensemble: Any) -> dict[str, np.ndarray]:
    return {
        name: variable.values
        for name, variable in ensemble.coords.variables.items()
        if HIDDEN in variable.attrs and str(name).startswith(_ATTRIBUTE)
    }


def stack(
    ensemble: Any,
    given: list[Any],
    results: Mapping[int, Any],
    member_dim: Hashable,
    apart: Collection[Hashable] = (),
) -> Any:
    """The ensemble that `results` make, by position. A member that has none gets another's.

    Args:
        ensemble: As it was before the model ran.
        given: Its members, from `split`.
        results: What the model made of them.
        member_dim: The dimension to join along.
        apart: Variables that the caller joins itself. They are only checked, and stay as they were.
    """
    for result in results.values():
        require_member(result, ensemble, member_dim)
    is_array = isinstance(ensemble, xr.DataArray)
    apart = [DEFAULT_NAME] if is_array and apart else apart
    joiner = _Joiner(as_dataset(ensemble), [as_dataset(each) for each in given], member_dim, apart)
    after = joiner.join({n: as_dataset(each) for n, each in results.items()})
    after = after.assign_coords(changed_attributes(ensemble, given, results, member_dim))
    return after[DEFAULT_NAME].rename(ensemble.name) if is_array else after


def require_member(result: Any, given: Any, member_dim: Hashable) -> None:
    kind = xr.DataArray if isinstance(given, xr.DataArray) else xr.Dataset
    if not isinstance(result, kind):
        raise ValueError(
            f"The model must return the member as a {kind.__name__}, "
            f"not as a {type(result).__name__}."
        )
    if member_dim in result.dims:
        raise ValueError(f"The model must return one member, without {member_dim!r}.")


def as_dataset(data: Any) -> xr.Dataset:
    return data if isinstance(data, xr.Dataset) else data.to_dataset(name=DEFAULT_NAME)


class _Joiner:
    def __init__(
        self,
        before: xr.Dataset,
        given: list[xr.Dataset],
        member_dim: Hashable,
        apart: Collection[Hashable],
    ) -> None:
        self.before, self.given, self.member_dim, self.apart = before, given, member_dim, apart

    def join(self, results: Mapping[int, xr.Dataset]) -> xr.Dataset:
        before, first = self.before, next(iter(results.values()))
        for result in results.values():
            self._check_labels(result)
        # The clock is the caller's to set, and `changed_attributes` sees to its own coordinates.
        kept = {self.member_dim, "time", *before.xindexes, *_held_attributes(before)}
        names = dict.fromkeys(
            name for each in (before, *results.values()) for name in each.variables
        )
        coords = {*before.coords, *(name for name in first.coords if name not in before.variables)}
        joined = {
            name: self._variable(name, results, name in coords)
            for name in names
            if name not in kept
        }
        labels = before.drop_vars([name for name in before.variables if name not in kept])
        return labels.assign(joined).set_coords([name for name in joined if name in coords])

    def _check_labels(self, result: xr.Dataset) -> None:
        for name in self.before.xindexes.keys() - {self.member_dim}:
            ours, theirs = self.before.variables[name], result.variables.get(name)
            if theirs is not None and not np.array_equal(ours.values, theirs.values):
                require_same_labels(self.before, result, "the ensemble and the model's result")

    def _variable(
        self, name: Hashable, results: Mapping[int, xr.Dataset], is_coord: bool
    ) -> xr.Variable:
        old = self.before.variables.get(name)
        has_members = old is not None and self.member_dim in old.dims
        is_state = old is not None and has_members and not is_coord and HIDDEN not in old.attrs
        pieces = {n: self._piece(name, n, each, is_state) for n, each in results.items()}
        first = next(iter(pieces.values()))
        if old is not None and not is_state:
            unchanged = (each.equals(self.given[n].variables[name]) for n, each in pieces.items())
            if all(unchanged):
                return old
        may_be_shared = (old is not None or is_coord) and not has_members
        if may_be_shared and all(first.equals(each) for each in pieces.values()):
            return first
        like = self.given[0].variables[name] if is_state else first
        for each in pieces.values():
            if each.sizes != like.sizes:
                raise ValueError(
                    f"The model changed the shape of {name!r} from {dict(like.sizes)} to "
                    f"{dict(each.sizes)}. It must return the shape that it is given, and the same "
                    "for every member."
                )
        if old is not None and name in self.apart:
            return old
        ordered = {
            n: v if v.dims == like.dims else v.transpose(*like.dims) for n, v in pieces.items()
        }
        arrays = {n: each.data if each.chunks else each.values for n, each in ordered.items()}
        spare = next(iter(arrays.values()))
        values = np.stack([arrays.get(n, spare) for n in range(len(self.given))])
        attrs = like.attrs if is_state else like.attrs | _MARK
        joined = xr.Variable((self.member_dim, *like.dims), values, attrs, like.encoding)
        return joined.transpose(*old.dims) if old is not None and is_state else joined

    def _piece(self, name: Hashable, n: int, result: xr.Dataset, is_state: bool) -> xr.Variable:
        """What the model does not return of its hidden state and its constants stays as it was."""
        if name in result.variables:
            return result.variables[name]
        if is_state:
            raise ValueError(f"The model left out {name!r}. Return parameters too, unchanged.")
        if name not in self.given[n].variables:
            raise ValueError(f"The model added {name!r} to only some members. Add it to all.")
        return self.given[n].variables[name]


def changed_attributes(
    ensemble: Any, given: list[Any], results: Mapping[int, Any], member_dim: Hashable
) -> dict[str, xr.Variable]:
    """An ensemble has one set of attributes, so those that the model sets need a coordinate."""
    changed = {}
    for key in dict.fromkeys(key for each in results.values() for key in each.attrs):
        new = {n: each.attrs.get(key, given[n].attrs.get(key)) for n, each in results.items()}
        is_held = f"{_ATTRIBUTE}{key}" in ensemble.coords
        if is_held or not all(_same(each, ensemble.attrs.get(key)) for each in new.values()):
            spare = next(iter(new.values()))
            values = [new.get(n, spare) for n in range(len(given))]
            changed[f"{_ATTRIBUTE}{key}"] = xr.Variable(member_dim, _array_of(values), _MARK)
    return changed


def _same(first: Any, second: Any) -> bool:
    try:
        both_nan = isinstance(first, numbers.Real) and first != first and second != second
        return first is second or both_nan or np.array_equal(first, second)
    except (TypeError, ValueError):
        return False


def _array_of(values: list[Any]) -> np.ndarray:
    """Numbers and text stay so, which lets a run be saved. Anything else is held as an object."""
    if len({type(each) for each in values}) == 1 and isinstance(values[0], numbers.Number | str):
        return np.array(values)
    return np.fromiter(values, object, len(values))

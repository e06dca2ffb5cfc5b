"""Run the forward model on an ensemble."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.ensemble import Fields
from xletkf.analysis.table import column
from xletkf.core.labels import in_order_of
from xletkf.core.times import as_times
from xletkf.drivers.calibration.elsewhere import Elsewhere
from xletkf.io.checkpoints import Checkpoint, Memory
from xletkf.io.identity.digests import array_digest, digest
from xletkf.models.members.failures import Failure
from xletkf.models.members.files import decoded
from xletkf.models.members.per_member import MemberModel
from xletkf.models.members.stacking import split
from xletkf.models.text import TextCommand
from xletkf.models.text.results import name_column

Forward = Callable[[Any], Any] | MemberModel | Elsewhere
_KEPT = "member_"


def as_rows(table: pd.DataFrame | xr.Dataset, what: str) -> xr.Dataset:
    """Rows to predict, laid out like observations. They need no value."""
    if isinstance(table, pd.DataFrame):
        columns = {name: ("obs", as_times(each.to_numpy())) for name, each in table.items()}
        table = xr.Dataset(coords=columns)
    if not isinstance(table, xr.Dataset) or not table.sizes.get("obs"):
        raise ValueError(f"{what} must be a DataFrame, or a Dataset along 'obs', with some rows.")
    blank = "obs", np.full(table.sizes["obs"], np.nan)
    return table.assign({n: blank for n in ("value", "error_variance") if n not in table.variables})


def with_forecasts(observations: xr.Dataset, forecasts: xr.Dataset) -> xr.Dataset:
    """The rows of both. A column that one of them lacks is blank there."""
    ours, theirs = name_column(observations.variables), name_column(forecasts.variables)
    if ours and theirs and ours not in forecasts.variables:
        forecasts = forecasts.rename({theirs: ours})
    if forecasts["value"].notnull().any():
        raise ValueError("forecasts have values. Put them among the observations, with withhold=.")
    parts = observations, forecasts
    joined: dict[Any, Any] = {}
    for name, like in {**forecasts.variables, **observations.variables}.items():
        if name == "obs" and like.dtype.kind in "iu":
            own = observations["obs"].values
            joined[name] = "obs", np.append(own, own.max() + 1 + np.arange(forecasts.sizes["obs"]))
        elif set(like.dims) <= {"obs"}:
            cells = [column(each, name) if name in each.variables else None for each in parts]
            values = _joined(name, cells, like, [each.sizes["obs"] for each in parts])
            joined[name] = "obs", values, like.attrs
    return xr.Dataset(coords=joined).reset_coords(["value", "error_variance"])


def _joined(name: Any, cells: list[Any], like: xr.Variable, sizes: list[int]) -> np.ndarray:
    kind = like.dtype.kind
    blanks: dict[str, Any] = {"U": "", "O": "", "M": np.datetime64("NaT", "s"), "b": False}
    blank = np.timedelta64("NaT", "s") if kind == "m" else blanks.get(kind, np.nan)
    first, last = (np.full(n, blank) if c is None else c for c, n in zip(cells, sizes, strict=True))
    try:
        if kind == "M" and last.dtype.kind != "M":
            if last.dtype.kind in "iuf" and pd.notna(last).any():
                raise ValueError("numbers are no dates")
            last = pd.to_datetime(last, utc=True, format="ISO8601").tz_localize(None).to_numpy()
        elif kind in "iuf" and last.dtype.kind in "OU":
            last = last.astype(float)
        elif kind in "OU":
            last = np.where(pd.isna(last), "", last.astype(object))
        return np.concatenate([first, last])
    except (TypeError, ValueError) as error:
        raise ValueError(f"The forecasts' {name!r} is unlike the observations': {error}.") from None


class Runner:
    """Gives `[member, row]` for the rows of the observations. A checkpoint keeps each member."""

    def __init__(self, forward: Forward, rows: xr.Dataset, fields: Fields) -> None:
        if not callable(forward) and not isinstance(forward, Elsewhere):
            raise ValueError("forward, the first argument, must be a function of the ensemble.")
        given = rows, fields.dataset, fields.member_dim
        if isinstance(forward, TextCommand):
            forward = forward._observing(*given)
        elif isinstance(forward, Elsewhere) and forward.program is not None:
            forward = replace(forward, program=forward.program._observing(*given))
        self.forward, self.rows, self.store = forward, rows, Memory()
        self._kept: list[str] = []

    def run(self, fields: Fields, name: str, allowed: int) -> tuple[np.ndarray, list[Failure]]:
        """The predictions, and who failed. The list may end once it exceeds `allowed`."""
        predicted = np.full((fields.members, self.rows.sizes["obs"]), np.nan)
        if isinstance(self.forward, MemberModel):
            return predicted, self._run_each(self.forward, fields, allowed, predicted)
        if not isinstance(self.forward, Elsewhere):
            answer = self.forward(fields.restore(fields.dataset.copy(deep=True)))
        elif isinstance(answer := self.forward._collect(fields, name), list):
            for member, each in enumerate(answer):
                predicted[member] = np.nan if isinstance(each, Failure) else each
            return predicted, [each for each in answer if isinstance(each, Failure)]
        predicted[:] = _checked(answer, {fields.member_dim: fields.dataset, "obs": self.rows})
        return predicted, []

    def _run_each(
        self, model: MemberModel, fields: Fields, allowed: int, predicted: np.ndarray
    ) -> list[Failure]:
        store, dim, due = self.store, fields.member_dim, []
        self._kept = _keys(fields) if store.on_disk else []
        for member in range(fields.members):
            if isinstance(store, Checkpoint) and self._path(member).exists():
                predicted[member] = store.kept(self._kept[member])
            else:
                due.append(member)

        def finished(at: int, result: Any) -> None:
            predicted[due[at]] = _checked(result, {"obs": self.rows})
            if isinstance(store, Checkpoint):
                if not store.state:  # From its first save on, a checkpoint refuses other problems.
                    store.state = {"begun": True}
                    store.save(store.state)
                store.keep(self._kept[due[at]], predicted[due[at]])

        members = split(fields.restore(fields.dataset), dim)
        results = model._run([members[n] for n in due], dim, (), allowed, finished) if due else []
        return [replace(e, member=due[e.member]) for e in results if isinstance(e, Failure)]

    def _path(self, member: int) -> Any:
        assert isinstance(self.store, Checkpoint)
        return self.store.folder / f"{self._kept[member]}.zip"

    def forget(self, members: Iterable[int] | None = None) -> None:
        """Let some of the last run's members be run again, or drop all that were ever kept."""
        if isinstance(self.store, Checkpoint) and self._kept:
            everything = self.store.folder.glob(f"{_KEPT}*.zip")
            for path in list(everything if members is None else map(self._path, members)):
                path.unlink(missing_ok=True)


def _keys(fields: Fields) -> list[str]:
    """By a member's place and values, so that a result is never taken for another member's."""
    variables, dim = fields.dataset.variables, fields.member_dim
    arrays = [variables[name].transpose(dim, ...).values for name in fields.real_names]
    return [
        f"{_KEPT}{n}_{digest([array_digest(each[n, ...]) for each in arrays])}"
        for n in range(fields.members)
    ]


def _checked(answer: Any, owners: dict[Any, xr.Dataset]) -> np.ndarray:
    sizes = {dim: each.sizes[dim] for dim, each in owners.items()}
    if isinstance(answer, xr.Dataset):
        fitting = [name for name, each in answer.items() if "obs" in each.dims]
        if len(fitting) != 1 and "predicted" not in fitting:
            raise ValueError(
                "The forward model's Dataset must have one variable along 'obs', or one called "
                f"'predicted', but it has {list(answer)}."
            )
        answer = answer["predicted" if "predicted" in fitting else fitting[0]]
        answer = xr.DataArray(decoded(answer.variable), answer.coords)
    if isinstance(answer, xr.DataArray) and set(answer.dims) != set(sizes):
        raise ValueError(
            f"The forward model must return the dimensions {tuple(sizes)}, not {answer.dims}."
        )
    answer = in_order_of(answer, owners, "the predictions")
    if np.shape(answer) != tuple(sizes.values()):
        raise ValueError(
            f"The forward model must return the shape {sizes}, not {np.shape(answer)}. "
            "Observations without a value are dropped when they are built, and forecasts follow."
        )
    return (
        answer.todense()
        if hasattr(answer, "todense")
        else np.ma.filled(np.ma.asarray(answer, float), np.nan)
    )

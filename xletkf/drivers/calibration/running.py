"""Run the forward model on an ensemble."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import Fields
from xletkf.analysis.table import column
from xletkf.core.labels import require_same_labels
from xletkf.models.members.failures import Failure, not_finite
from xletkf.models.members.files import decoded
from xletkf.models.members.per_member import MemberModel

Forward = Callable[[Any], Any] | MemberModel


def predict(
    forward: Forward, fields: Fields, observations: xr.Dataset, allowed: int
) -> tuple[np.ndarray, list[Failure]]:
    """`[member, obs]`, and the members that failed. The list may end once it exceeds `allowed`."""
    dim, count = fields.member_dim, observations.sizes["obs"]
    predicted, failures = np.full((fields.members, count), np.nan), {}
    if isinstance(forward, MemberModel):
        results = forward._each(fields.restore(fields.dataset), dim, allowed=allowed)
        failures = {n: each for n, each in enumerate(results) if isinstance(each, Failure)}
        if len(failures) > allowed:
            return predicted, list(failures.values())
        for n, result in enumerate(results):
            if n not in failures:
                predicted[n] = _checked(result, {"obs": count}, observations, fields)
    else:
        answer = forward(fields.restore(fields.dataset.copy(deep=True)))
        predicted[:] = _checked(answer, {dim: fields.members, "obs": count}, observations, fields)
    # What no member can predict, such as a well on land, is the observation's fault.
    spared = np.isnan(column(observations, "value"))
    if not (unknown := np.isnan(predicted).all(axis=0))[~spared].all():
        spared = spared | unknown
    failures = {each.member: each for each in not_finite("obs", predicted, spared)} | failures
    return predicted, [failures[n] for n in sorted(failures)]


def _checked(
    answer: Any, sizes: dict[str, int], observations: xr.Dataset, fields: Fields
) -> np.ndarray:
    if isinstance(answer, xr.Dataset):
        fitting = [name for name, each in answer.items() if "obs" in each.dims]
        if len(fitting) != 1 and "predicted" not in fitting:
            raise ValueError(
                "The forward model's Dataset must have one variable along 'obs', or one called "
                f"'predicted', but it has {list(answer)}."
            )
        answer = answer["predicted" if "predicted" in fitting else fitting[0]]
        answer = xr.DataArray(decoded(answer.variable), answer.coords)
    if isinstance(answer, xr.DataArray):
        if set(answer.dims) != set(sizes):
            raise ValueError(
                f"The forward model must return the dimensions {tuple(sizes)}, not {answer.dims}."
            )
        require_same_labels(observations, answer, "the observations and their predictions")
        require_same_labels(fields.dataset, answer, "the ensemble and its predictions")
        answer = answer.variable.transpose(*sizes).data
    if np.shape(answer) != tuple(sizes.values()):
        raise ValueError(
            f"The forward model must return the shape {sizes}, not {np.shape(answer)}. "
            "Observations without a value are dropped when they are built."
        )
    return (
        answer.todense()
        if hasattr(answer, "todense")
        else np.ma.filled(np.ma.asarray(answer, float), np.nan)
    )

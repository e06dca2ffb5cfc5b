"""Choose where the ensemble of a run lives."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from xletkf.analysis.ensemble import Fields
from xletkf.core.errors import warn
from xletkf.drivers.cycling.blocks import InMemory
from xletkf.drivers.cycling.cycles import Cycles, RunSettings
from xletkf.drivers.cycling.ensembles import EnsembleStore
from xletkf.drivers.cycling.forecasts import is_compiled
from xletkf.drivers.cycling.in_blocks import InBlocks
from xletkf.drivers.cycling.in_matrix import InMatrix
from xletkf.drivers.cycling.iterating import Iterated
from xletkf.io.checkpoints import notes_of
from xletkf.models.members.per_member import PerMember
from xletkf.models.members.workers import active_client, wait_for

# From this many numbers on, the copies that a run in one matrix holds cost more than pieces do.
LARGE = 2**23
_MATRIX, _MEMORY, _DASK = "matrix", "memory", "dask"
_BYTES_WORTH_A_WARNING = 2**30


@dataclass(frozen=True)
class Placement:
    """In one matrix, in arrays in memory, or in dask's blocks. A checkpoint keeps its own."""

    kind: str
    in_bands: bool  # whether the model takes the whole lazy ensemble, which is read from files

    @classmethod
    def of(cls, fields: Fields, settings: RunSettings) -> Placement:
        model, variables = settings.model, fields.dataset.variables
        in_bands = fields.is_lazy and getattr(model, "_takes_bands", False)
        can_be_lazy = in_bands or isinstance(model, PerMember) or is_compiled(model)
        is_large = sum(variables[name].size for name in fields.real_names) >= LARGE
        if settings.iterations is not None:
            if in_bands or (fields.is_lazy and is_large):
                raise ValueError(
                    "iterations= holds the ensemble in one matrix, but this one is large and lies "
                    "in chunks or bands. Load it, or allow more memory."
                )
            return cls(_MATRIX, False)
        if (notes := notes_of(settings.checkpoint)) is not None:
            kind = notes.get("ensemble_in", _MATRIX)
            return cls(_MEMORY if kind == _DASK and not can_be_lazy else kind, in_bands)
        on_cluster = isinstance(model, PerMember) and active_client() is not None
        if fields.is_lazy and can_be_lazy and (in_bands or is_large or on_cluster):
            return cls(_DASK, in_bands)
        if fields.is_lazy and fields.dataset.nbytes > _BYTES_WORTH_A_WARNING:
            warn(
                f"The ensemble, {fields.dataset.nbytes / 1e9:.1f} GB, is loaded into this process. "
                "For it to stay in chunks, the model must be an xl.PerMember, or an xl.Command "
                "with members that are files."
            )
        return cls(_MEMORY if is_large and not is_compiled(model) else _MATRIX, False)

    @property
    def notes(self) -> dict[str, str]:
        return {"ensemble_in": self.kind}

    def prepared(self, fields: Fields) -> Fields:
        """The first ensemble, with in memory what has to be."""
        if self.kind == _MEMORY and fields.is_lazy:
            return replace(fields, dataset=fields.dataset.compute())
        return fields

    def identity(self, fields: Fields, model: Any) -> dict[str, Any]:
        """What stands for a lazy ensemble in a checkpoint: the checksums of its chunks."""
        if getattr(model, "_takes_bands", False):  # A hidden variable holds the files' digests.
            rest = fields.dataset.drop_vars(fields.real_names)
            return {"ensemble": rest, "variables that are read": fields.real_names}
        if self.kind != _DASK:
            return {}
        from xletkf.drivers.cycling.on_dask import checksums

        variables = fields.dataset.variables.items()
        found = {
            name: checksums(each.data) if each.chunks else each.values for name, each in variables
        }
        return {
            "ensemble": {
                name: (v.dims, v.attrs.get("units"), _computed(found[name]))
                for name, v in variables
            }
        }

    @contextlib.contextmanager
    def scheduling(self) -> Iterator[None]:
        """Bands hold open files, so they are read here even while a client runs the members."""
        if not self.in_bands:
            if self.kind == _DASK and (client := active_client()) is not None:
                wait_for(client, [client.submit(int, pure=False)])  # It reports a lack of workers.
            yield
            return
        import dask

        with dask.config.set(scheduler="threads"):
            yield

    def store(self, cycles: Cycles) -> EnsembleStore:
        if self.kind == _MATRIX:
            return InMatrix(cycles) if cycles.settings.iterations is None else Iterated(cycles)
        if self.kind == _MEMORY:
            return InBlocks(cycles, InMemory)
        from xletkf.drivers.cycling.on_dask import OnDask

        client = None if self.in_bands else active_client()
        return InBlocks(cycles, functools.partial(OnDask, client=client))


def _computed(array: Any) -> Any:
    return array.compute() if hasattr(array, "dask") else array

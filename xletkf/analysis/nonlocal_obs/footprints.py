"""Where each observation senses, as a sparse matrix of observations by cells."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import Fields
from xletkf.analysis.plan import Plan
from xletkf.analysis.table import column
from xletkf.core.errors import suggest
from xletkf.core.labels import in_order_of, places_along, require_same_labels
from xletkf.kernels import layout

# A row's number travels with the observations, of which an operator may be given only some.
ROW = "footprint_row"
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Footprint:
    """The argument `footprint`, checked."""

    matrix: Any  # SciPy's CSR, [obs, cell], with the cells in the C order of `sizes`
    sizes: dict[Hashable, int]
    is_boolean: bool

    @classmethod
    def of(
        cls, given: Any, fields: Fields, observations: xr.Dataset, order: np.ndarray | None = None
    ) -> Footprint:
        """The observations are those that the user gave, taken in this `order`."""
        if isinstance(given, Footprint):
            return given
        if not isinstance(given, xr.DataArray) or "obs" not in given.dims or given.ndim < 2:
            raise ValueError(
                "footprint must be a DataArray over 'obs' and the grid. Its data may be a NumPy, "
                "dask or `sparse` array, such as sparse.COO(matrix).reshape(shape)."
            )
        if given.dtype.kind not in "biuf":
            raise ValueError(f"The footprint must hold numbers or booleans, not {given.dtype}.")
        sizes = {dim: size for dim, size in given.sizes.items() if dim != "obs"}
        if not any(sizes.keys() <= fields.sizes_of(name).keys() for name in fields.names):
            shapes = {name: tuple(fields.sizes_of(name)) for name in fields.names}
            raise ValueError(
                f"The footprint lies along {tuple(sizes)}, but no variable does: {shapes}."
            )
        as_given = observations if order is None else observations.isel(obs=np.argsort(order))
        if given.sizes["obs"] != as_given.sizes["obs"]:
            require_same_labels(as_given, given, "the observations and the footprint")
        rows = in_order_of(places_along(given, "obs"), {"obs": as_given}, "the footprint")
        require_same_labels(fields.dataset, given, "the ensemble and the footprint")
        matrix = _compressed(given.variable.transpose("obs", *sizes).data)
        if np.isinf(matrix.data).any():
            raise ValueError("The footprint holds infinite values.")
        return cls(matrix[rows if order is None else rows[order]], sizes, given.dtype.kind == "b")

    @property
    def is_given(self) -> np.ndarray:
        """For each observation, whether it senses anywhere."""
        return np.diff(self.matrix.indptr) > 0

    def positions(self, plan: Plan) -> np.ndarray | None:
        """The kernels' position of each entry of the matrix, or None if nothing is localized."""
        localized = [group for group in plan.groups if group.grid is not None]
        if not localized:
            return None
        for group in localized:
            assert group.grid is not None
            if group.grid.sizes.keys() <= self.sizes.keys():
                break
        else:
            raise ValueError(
                f"The footprint lies along {tuple(self.sizes)}, which leaves out a dimension of "
                f"the grid of {localized[0].names[0]!r}, {tuple(localized[0].sizes)}."
            )
        at = np.unravel_index(self.matrix.indices, tuple(self.sizes.values()))

        def picked(variable: xr.Variable) -> np.ndarray:
            return variable.set_dims(self.sizes).values[at]

        positions = np.zeros((self.matrix.nnz, layout.POSITION_SIZE))
        axes = group.grid.geometry._embed([picked(each) for each in group.grid.coordinates])
        positions[:, : len(axes)] = np.stack(axes, axis=1)
        height = group.inputs.get(layout.VERTICAL)
        known = height is not None and set(height.dims) <= set(self.sizes)
        positions[:, layout.VERTICAL] = picked(height) if height is not None and known else np.nan
        return positions


def _compressed(data: Any) -> Any:
    """`data[obs, ...]` as a matrix without its zeros and NaNs. It is never dense as a whole."""
    from scipy import sparse

    shape = len(data), math.prod(data.shape[1:])
    if hasattr(data, "fill_value") and hasattr(data, "nnz"):
        if np.nan_to_num(data.fill_value):
            raise ValueError(f"A sparse footprint must be filled with 0, not {data.fill_value}.")
        entries = data.asformat("coo").reshape(shape)
        matrix = sparse.csr_array((entries.data.astype(float), tuple(entries.coords)), shape)
    elif hasattr(data, "dask"):
        edges = np.cumsum([0, *data.chunks[0]])
        parts = [_compressed(data[a:b].compute()) for a, b in itertools.pairwise(edges)]
        matrix = sparse.vstack(parts, "csr")
    else:
        step = max(_VALUES_AT_ONCE // shape[1], 1)
        rows = (
            np.nan_to_num(data[at : at + step], posinf=np.inf, neginf=np.inf)
            for at in range(0, len(data) or 1, step)
        )
        matrix = sparse.vstack(
            [sparse.csr_array(each.reshape(-1, shape[1]), dtype=float) for each in rows], "csr"
        )
    matrix.data[np.isnan(matrix.data)] = 0.0
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """The default operator with a footprint: the sum of footprint times field."""

    footprint: Footprint
    member_dim: str
    name: Hashable | None  # of the variable, unless each observation says it

    @classmethod
    def of(cls, footprint: Footprint, fields: Fields, observations: xr.Dataset) -> WeightedSum:
        if footprint.is_boolean:
            raise ValueError(
                "A boolean footprint says where an observation senses, but not what it reads. "
                "Pass operator=, or give the weights of its sum, such as path lengths."
            )
        fitting = [n for n in fields.names if fields.sizes_of(n) == footprint.sizes]
        if "variable" in observations.variables:
            for name in set(column(observations, "variable").astype(str).tolist()) - set(fitting):
                raise ValueError(
                    f"The observations measure {name!r}, which is not a variable with the "
                    f"footprint's dimensions. {suggest(name, fitting)} Or pass operator=."
                )
        elif len(fitting) != 1:
            raise ValueError(
                f"The observations do not say which variable along {tuple(footprint.sizes)} they "
                "measure. Pass variable= when you build them, or pass operator=."
            )
        if empty := int((~footprint.is_given & ~np.isnan(column(observations, "value"))).sum()):
            raise ValueError(
                f"The footprints of {empty} observations are empty, so they have no sum. "
                "Leave them out, or pass operator=."
            )
        name = None if "variable" in observations.variables else fitting[0]
        return cls(footprint, fields.member_dim, name)

    def __call__(self, ensemble: Any, observations: xr.Dataset) -> np.ndarray:
        rows = column(observations, ROW)
        names = np.full(len(rows), self.name) if self.name else column(observations, "variable")
        predicted = np.empty((ensemble.sizes[self.member_dim], len(rows)))
        for name in set(names.tolist()):
            field = ensemble if isinstance(ensemble, xr.DataArray) else ensemble[name]
            members = field.variable.transpose(self.member_dim, *self.footprint.sizes)
            matrix = self.footprint.matrix[rows[names == name]]
            for index, member in enumerate(members.data):  # so a lazy ensemble is never whole
                predicted[index, names == name] = matrix @ np.asarray(member).ravel()
        return predicted

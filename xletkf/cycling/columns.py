"""A labelled ensemble as the kernels' one matrix, `values[member, column]`, and back."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xletkf.analysis.fields import Census, check_decoded
from xletkf.analysis.network import Network
from xletkf.analysis.plan import Plan
from xletkf.analysis.tiles import make_tiles, noise_identity
from xletkf.kernels.innovations import Stencil
from xletkf.kernels.layout import SITE_SIZE, Ensemble, Tiles


class Columns:
    """Where each floating-point variable with members lies in the matrix."""

    def __init__(self, plan: Plan) -> None:
        self.plan, fields = plan, plan.fields
        variables = fields.dataset.variables
        names = fields.real_names
        self.sizes = {name: fields.sizes_of(name) for name in names}
        self.dtypes = {name: variables[name].dtype for name in names}
        self.spans: dict[Hashable, slice] = {}
        self.count = 0
        for name, sizes in self.sizes.items():
            check_decoded(name, variables[name])
            self.spans[name] = slice(self.count, self.count + math.prod(sizes.values()))
            self.count = self.spans[name].stop

    def part(self, matrix: np.ndarray, name: Hashable) -> np.ndarray:
        """A view of one variable in `matrix[..., column]`, with its own shape."""
        return matrix[..., self.spans[name]].reshape(
            (*matrix.shape[:-1], *self.sizes[name].values())
        )

    def numbers(self, name: Hashable) -> xr.Variable:
        """The column of each element of a variable."""
        span, sizes = self.spans[name], self.sizes[name]
        columns = np.arange(span.start, span.stop)
        return xr.Variable(tuple(sizes), columns.reshape(tuple(sizes.values())))

    def view(self, values: np.ndarray, name: Hashable, dims: tuple[Hashable, ...]) -> np.ndarray:
        """A view of one variable in `values[member, column]`, along `dims`."""
        ours = (self.plan.fields.member_dim, *self.sizes[name])
        part = self.part(values, name)
        return part if dims == ours else part.transpose([ours.index(dim) for dim in dims])

    def first_ensemble(self) -> Ensemble:
        """The ensemble at the start, checked."""
        plan, fields = self.plan, self.plan.fields
        values = np.empty((fields.members, self.count))
        ensemble = Ensemble(values, np.ones(self.count), np.zeros(self.count, np.int64))
        for name, sizes in self.sizes.items():
            variable = fields.dataset.variables[name]
            self.view(values, name, variable.dims)[...] = variable.values
            census = Census.of(name, values[:, self.spans[name]], plan.treatment(name))
            if name in plan.treatments:
                census.report_missing(name)
            if plan.adapts(name):
                self.part(ensemble.adaptive, name)[...] = fields.adaptive_factors(name).values
            if plan.treatment(name)["noise"]:
                index = dict(
                    zip(sizes, np.indices(tuple(sizes.values()), sparse=True), strict=True)
                )
                self.part(ensemble.identity, name)[...] = noise_identity(name, sizes, index)
        return ensemble

    def tiles(self, network: Network) -> Tiles:
        parts = []
        for index, group in enumerate(self.plan.groups):
            if group.sizes:
                points = math.prod(group.sizes.values())
                by_name = {
                    name: self.numbers(name).transpose(..., *group.sizes).values.reshape(-1, points)
                    for name in group.names
                }
                parts.append((index, group.sites(group.sizes, {}), by_name))
                continue
            for name in group.names:  # all points share one transform
                columns = self.numbers(name).values.reshape(1, -1)
                sites = np.broadcast_to(group.sites({}, {}), (SITE_SIZE, columns.size))
                parts.append((index, sites, {name: columns}))
        return make_tiles(network, parts)

    def stencil(self, network: Network) -> Stencil:
        widths = [corners.weight.shape[1] for _, corners in network.corners.values()]
        shape = (len(network.observed.value), max(widths, default=1))
        stencil = Stencil(np.zeros(shape, np.int64), np.zeros(shape))
        for name, (rows, corners) in network.corners.items():
            flat = 0
            for dim, size in self.sizes[name].items():
                flat = flat * size + corners.index[dim]
            at = (slice(None) if len(rows) == shape[0] else rows, slice(corners.weight.shape[1]))
            stencil.column[at], stencil.weight[at] = flat + self.spans[name].start, corners.weight
        return stencil

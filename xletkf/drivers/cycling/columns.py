"""A labelled ensemble as the kernels' one matrix, `values[member, column]`, and back."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Container, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import mix_members
from xletkf.analysis.ensemble import check_decoded
from xletkf.analysis.network import Network
from xletkf.analysis.operator.interpolation import Interpolator, screened, warn_of_suspects
from xletkf.analysis.plan import Plan
from xletkf.analysis.quality_control import QualityControl, is_invalid
from xletkf.analysis.schemes import apply_schemes, own_schemes
from xletkf.analysis.tiles import make_tiles, noise_identity
from xletkf.core.quantities import unwrapped
from xletkf.kernels.innovations import LinearOperator
from xletkf.kernels.layout import SITE_SIZE, Ensemble, Tiles, new_ensemble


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
        self.own_schemes = [name for name in plan.filters if own_schemes(plan, name)]
        self.frozen = np.zeros(self.count, bool)
        for name, sizes in self.sizes.items():
            if (frozen := plan.frozen(name)) is not None:
                self.part(self.frozen, name)[...] = frozen.set_dims(sizes).values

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
        ensemble = new_ensemble(fields.members, self.count)._replace(frozen=self.frozen)
        values = ensemble.values
        for name, sizes in self.sizes.items():
            variable = fields.dataset.variables[name]
            self.view(values, name, variable.dims)[...] = variable.values
            quality = self.quality(values, name)
            if name in plan.adjustments:
                quality.report_missing(name)
            if plan.adapts(name):
                self.part(ensemble.adaptive, name)[...] = fields.adaptive_factors(name).values
            if plan.adjustment(name)["noise"]:
                index = dict(
                    zip(sizes, np.indices(tuple(sizes.values()), sparse=True), strict=True)
                )
                self.part(ensemble.identity, name)[...] = noise_identity(name, sizes, index)
        return ensemble

    def quality(self, values: np.ndarray, name: Hashable) -> QualityControl:
        """Check one variable, but for its land."""
        span = self.spans[name]
        return QualityControl.of(
            name, values[:, span], self.plan.adjustment(name), self.frozen[span]
        )

    def unwrap(self, values: np.ndarray) -> None:
        """Put each point's directions in one piece, so that they have a mean and a spread."""
        for name, adjustment in self.plan.adjustments.items():
            if adjustment["period"]:
                part, frozen = values[:, self.spans[name]], self.frozen[self.spans[name]]
                together = unwrapped(part, adjustment["period"])
                part[...] = np.where(frozen | np.isnan(together), part, together)

    def mix(self, values: np.ndarray, name: Hashable, mixing: float | np.ndarray) -> None:
        """Multiply a variable's anomalies by a number or a matrix, in place."""
        span, adjustment = self.spans[name], self.plan.adjustment(name)
        values[:, span] = mix_members(values[:, span], mixing, adjustment, self.frozen[span])

    def apply_schemes(self, before: np.ndarray, values: np.ndarray, waiting: Container) -> None:
        """Let users' own schemes change the analysis `values`, in place."""
        for name in (name for name in self.own_schemes if name not in waiting):
            dims = self.plan.fields.dataset.variables[name].dims
            background, analysis = (self.view(each, name, dims) for each in (before, values))
            analysis[...] = apply_schemes(self.plan, name, xr.Variable(dims, background), analysis)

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

    def linear_operator(self, network: Network) -> LinearOperator:
        """A linear network's weights, without the land that the first ensemble shows."""
        interpolators, suspects = network.interpolators if network.linear else [], Counter[Any]()
        widths = [interpolator.corners.weight.shape[1] for interpolator in interpolators]
        shape = (len(network.observed.value), max(widths, default=1))
        linear_operator = LinearOperator(np.zeros(shape, np.int64), np.zeros(shape))
        for interpolator in interpolators:
            corners, rows, flat = interpolator.corners, interpolator.rows, 0
            for dim, size in self.sizes[interpolator.name].items():
                flat = flat * size + corners.index[dim]
            at = (slice(None) if len(rows) == shape[0] else rows, slice(corners.weight.shape[1]))
            linear_operator.column[at] = flat + self.spans[interpolator.name].start
            linear_operator.weight[at] = self._screened(interpolator, suspects)
        warn_of_suspects(suspects)
        return linear_operator

    def _screened(self, interpolator: Interpolator, suspects: Counter) -> np.ndarray:
        fields = self.plan.fields
        field = interpolator.lay_out(
            fields.dataset.variables[interpolator.name], fields.member_dim
        ).load()
        least, most = field.values.min(axis=0), field.values.max(axis=0)
        # A state without any spread is a model's common start, and tells nothing of land.
        plain = (most > least).all() or not (most > least).any()
        if not len(interpolator.rows) or (
            plain and not is_invalid(field.values, least, most, interpolator.adjustment).any()
        ):
            return interpolator.corners.weight
        parts = [interpolator[part] for part in interpolator.parts(fields.members, 1)]
        weight = np.concatenate(
            [screened(each, each.pick(field), False, suspects)[0] for each in parts]
        )
        return np.where(np.isinf(weight), np.nan, weight)

"""From a block of a request's arrays to its outputs: krige, scale, add noise, transform back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fieldblup.kriging.near.distance import Metric
from fieldblup.kriging.regions import transformed_cells
from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.channels import by_slice
from fieldblup.labelled.targets.outputs import COVARIANCE, PREDICTION, Output
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.distribution import Distribution, Predictive
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.coregional import split, variables_of
from fieldblup.model.kernels.nugget import without_nugget
from fieldblup.model.several_transforms import predictive
from fieldblup.model.transforms import Identity, Transform

Role = tuple[str, str]
"""What an array of a request is: ("at" | "width" | "covariate", name), or one of those below."""
WHERE = ("where", "")
NOISE = ("noise", "")
"""The model's own variance of a new measurement, which a local scale multiplies."""
GIVEN_NOISE = ("noise", "given")
KEPT, KEPT_NOISE = ("kept", ""), ("kept", "noise")
"""Observed values that take the place of predictions, with NaN in the gaps, and the variance of their noise."""
_ROUNDING = 1e-5
"""The most that rounding leaves of the standard error at a noise-free observation, as a share of the kernel's."""


@dataclass(frozen=True)
class Answerer:
    """Turns a block of a request's arrays into results. It is small enough to go into every task."""

    orders: Mapping[str, int]
    outputs: tuple[Output, ...]
    transform: Transform = field(default_factory=Identity)
    scaled: bool = False
    max_distance: tuple[Metric, float] | None = None
    """Targets that are farther than this from every observation are left empty."""
    divisions: Mapping[str, int] = field(default_factory=dict)
    """Under a transform, the points along each side of a cell."""

    @property
    def needs_error(self) -> bool:
        return self.outputs != (PREDICTION,) or not isinstance(self.transform, Identity)

    @property
    def family(self) -> Transform:
        """The transform under which the results are normal."""
        return transformed_cells.family_of_means(self.transform) if self.divisions else self.transform

    def sites(self, arrays: Mapping[Role, Array]) -> tuple[Sites, Array | None]:
        """The targets, and which are wanted. One with a NaN coordinate or covariate is not."""
        where = arrays.get(WHERE)
        complete = dict(arrays)
        for role, array in arrays.items():
            if role[0] not in ("at", "covariate"):
                continue
            known = np.isfinite(array)
            if not known.all():
                where = known if where is None else where & known
                stand_in = array[known].flat[0] if known.any() else 0.0
                complete[role] = np.where(known, array, stand_in)
        functionals = {
            name: Functional.of(complete["at", name], order, complete.get(("width", name), 0.0))
            for name, order in self.orders.items()
        }
        covariates = {name: array for (kind, name), array in complete.items() if kind == "covariate"}
        return Sites(functionals, covariates), where

    def answer(self, stack: Stack, slices: Array, arrays: Mapping[Role, Array]) -> dict[str, Array]:
        """The outputs by name, for the slices at these flat positions, which have the shape of the block's batch."""
        arrays = {role: by_slice(array, slices.shape) for role, array in arrays.items()}
        distribution = self._distribution(stack, slices.ravel(), arrays)
        results = {}
        for output in self.outputs:
            if output.name == COVARIANCE.name:
                values = self._covariance(stack, slices.ravel(), arrays, distribution.moments[1])
            else:
                values = output.of(distribution)
            results[output.name] = values.reshape(slices.shape + values.shape[1:])
        return results

    def _covariance(self, stack: Stack, slices: Array, arrays: Mapping[Role, Array], sd: Array) -> Array:
        """Of each target's error with that of every variable at its place: (var(a + b) − var a − var b) / 2."""
        target, where = self.sites(arrays)
        variables = variables_of(stack.problem.kernel)
        assert variables is not None
        codes = target[variables.name].at

        def variance(of_codes: Array) -> Array:
            sites = target.with_functionals({variables.name: Functional(of_codes)})
            return stack.predict(slices, sites, where, True)[1] ** 2

        first = variance(codes)
        covariance = np.empty((*sd.shape, len(variables.labels)))
        for other in range(len(variables.labels)):
            second = variance(np.full(codes.shape, float(other)))
            between = (variance(variables.sum_of(codes, other)) - first - second) / 2
            covariance[..., other] = np.where((codes == other) | np.isnan(sd), sd**2, between)
        return covariance

    def _distribution(self, stack: Stack, slices: Array, arrays: Mapping[Role, Array]) -> Predictive:
        target, where = self.sites(arrays)
        where = self._to_krige(stack, slices, target, where, arrays)
        kriged = stack.predict(slices, target, where, self.needs_error)
        mean = kriged[0]
        sd = kriged[1] if self.needs_error else np.broadcast_to(np.nan, mean.shape)
        if self.divisions:
            return self._of_cells(stack, slices, target, mean, sd)

        kept = None
        if KEPT in arrays:
            kept = np.broadcast_to(~np.isnan(arrays[KEPT]) & arrays.get(WHERE, True), mean.shape)
        if self.needs_error:
            sd = self._with_noise_and_scale(stack, slices, target, sd, arrays, kept)
        transform = self.transform.at(target)
        rounding = _ROUNDING * math.sqrt(_least_sill(stack.problem.kernel)) if target.is_value.all() else 0.0
        if kept is None:
            return predictive(transform, mean, sd, rounding=rounding)

        observed = np.asarray(arrays[KEPT], dtype=float)
        mean = np.where(kept, transform.forward(observed), mean)
        centre, spread = transform.moments(mean, sd)
        return predictive(transform, mean, sd, (np.where(kept, observed, centre), spread), rounding)

    def _to_krige(
        self, stack: Stack, slices: Array, target: Sites, where: Array | None, arrays: Mapping[Role, Array]
    ) -> Array | None:
        """The wanted targets that keep no observed value, and are near enough to an observation."""
        if KEPT in arrays:
            gaps = np.isnan(arrays[KEPT])
            where = gaps if where is None else where & gaps
        if where is None or where.any():
            stack.problem.kernel.check(target)
        if self.max_distance is not None:
            near = stack.within(slices, target, *self.max_distance)
            where = near if where is None else near & where
        return where

    def _with_noise_and_scale(
        self, stack: Stack, slices: Array, target: Sites, sd: Array, arrays: Mapping[Role, Array], kept: Array | None
    ) -> Array:
        """The local scale multiplies the model's noise, but not a variance that the caller gave."""
        if NOISE in arrays:
            _add_variance(sd, arrays[NOISE])
        if kept is not None:
            sd = np.where(kept, np.sqrt(arrays[KEPT_NOISE]), sd)
        if self.scaled:
            sd *= stack.local_scale(slices, target)
        if GIVEN_NOISE in arrays:
            _add_variance(sd, arrays[GIVEN_NOISE] if kept is None else np.where(kept, 0.0, arrays[GIVEN_NOISE]))
        return sd

    def _of_cells(self, stack: Stack, slices: Array, cells: Sites, mean: Array, sd: Array) -> Distribution:
        """Cell means in the data's units, from points within each cell, for a few rows of cells at a time."""
        moments = np.full((2, *mean.shape), np.nan)
        _, nugget = without_nugget(stack.problem.kernel)
        points_per_cell = math.prod(self.divisions.values())
        within_cell = tuple(1 for _ in self.divisions)
        for rows in blocks(mean.shape[1], 4 * points_per_cell * mean[:, :1].size):
            part = (slice(None), rows, *(slice(None) for _ in mean.shape[2:]))
            points = transformed_cells.points_in(cells.window(part), self.divisions)
            wanted = ~np.isnan(mean[part])
            point_mean, point_sd = stack.predict(slices, points, wanted.reshape(wanted.shape + within_cell), True)
            scale = np.broadcast_to(stack.local_scale(slices, points) if self.scaled else 1.0, point_mean.shape)
            indices = np.nonzero(wanted)
            for some in blocks(len(indices[0]), 256 * points_per_cell):
                at = tuple(index[some] for index in indices)
                of_cells = (mean[part][at], sd[part][at])
                of_points = (point_mean[at], point_sd[at])
                in_units = transformed_cells.cell_moments(self.transform, of_cells, of_points, nugget, scale[at])
                for moment, values in zip(moments, in_units, strict=True):
                    moment[part][at] = values
        return Distribution.with_moments(self.family, moments[0], moments[1])


def _add_variance(sd: Array, variance: Array) -> None:
    """In place, since a map's arrays are large."""
    if variance.any():
        np.square(sd, out=sd)
        sd += variance
        np.sqrt(sd, out=sd)


def _least_sill(kernel: Kernel) -> float:
    if variables_of(kernel) is None:
        return sum(term.sill for term in kernel.terms)
    return float(np.min(sum(split(term)[0].diagonal() for term in kernel.terms)))

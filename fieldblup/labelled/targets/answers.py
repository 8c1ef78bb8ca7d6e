"""From a block of a request's arrays to its outputs: krige, scale, add noise, transform back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fieldblup.kriging.near.distance import Metric
from fieldblup.kriging.regions import transformed_cells
from fieldblup.kriging.stack import Stack
from fieldblup.labelled.inputs.channels import by_slice
from fieldblup.labelled.targets.outputs import COVARIANCE, PREDICTION, Output
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.measures.sites import Functional, Sites, window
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
class Targets:
    """Turns a block of a request's arrays into results. It is small enough to go into every task."""

    orders: Mapping[str, int]
    outputs: tuple[Output, ...]
    transform: Transform = field(default_factory=Identity)
    scaled: bool = False
    reach: tuple[Metric, float] | None = None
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
        where, found = arrays.get(WHERE), dict(arrays)
        for role, array in arrays.items():
            if role[0] in ("at", "covariate") and (missing := ~np.isfinite(array)).any():
                where = ~missing if where is None else where & ~missing
                found[role] = np.where(missing, array[~missing].flat[0] if not missing.all() else 0.0, array)
        probes = {
            n: Functional.of(found["at", n], order, found.get(("width", n), 0.0)) for n, order in self.orders.items()
        }
        return Sites(probes, {name: array for (kind, name), array in found.items() if kind == "covariate"}), where

    def answer(self, stack: Stack, slices: Array, arrays: Mapping[Role, Array]) -> dict[str, Array]:
        """The outputs by name, for the slices at these flat positions, which have the shape of the block's batch."""
        arrays = {role: by_slice(array, slices.shape) for role, array in arrays.items()}
        distribution = self._distribution(stack, slices.ravel(), arrays)
        found = {one.name: one.of(distribution) for one in self.outputs if one.name != COVARIANCE.name}
        if len(found) < len(self.outputs):
            found[COVARIANCE.name] = self._covariance(stack, slices.ravel(), arrays, distribution.moments[1])
        return {name: array.reshape(slices.shape + array.shape[1:]) for name, array in found.items()}

    def _covariance(self, stack: Stack, slices: Array, arrays: Mapping[Role, Array], sd: Array) -> Array:
        """Of each target's error with that of every variable at its place, from the errors of their sums."""
        (target, where), variables = self.sites(arrays), variables_of(stack.problem.kernel)
        assert variables is not None
        own, count = target[variables.name].at, len(variables.labels)

        def variance(codes: Array) -> Array:
            return stack.predict(slices, target.with_probes({variables.name: Functional(codes)}), where, True)[1] ** 2

        first, out = variance(own), np.empty((*sd.shape, count))
        for other in range(count):
            second = variance(np.full(own.shape, float(other)))
            between = (variance(variables.sum_of(own, other)) - first - second) / 2
            out[..., other] = np.where((own == other) | np.isnan(sd), sd**2, between)
        return out

    def _distribution(self, stack: Stack, slices: Array, arrays: Mapping[Role, Array]) -> Predictive:
        target, where = self.sites(arrays)
        transform = self.transform.at(target)
        if KEPT in arrays:
            gaps = np.isnan(arrays[KEPT])
            where = gaps if where is None else where & gaps
        if where is None or where.any():
            stack.problem.kernel.check(target)
        if self.reach is not None:
            where = stack.within(slices, target, *self.reach) & (True if where is None else where)
        mean, *rest = stack.predict(slices, target, where, self.needs_error)
        sd = rest[0] if rest else np.broadcast_to(np.nan, mean.shape)
        if self.divisions:
            return self._of_cells(stack, slices, target, mean, sd)
        if rest and NOISE in arrays:
            _add_variance(sd, arrays[NOISE])
        kept = None
        if KEPT in arrays:
            kept = np.broadcast_to(~gaps & arrays.get(WHERE, True), mean.shape)
            sd = np.where(kept, np.sqrt(arrays[KEPT_NOISE]), sd)
        if rest and self.scaled:
            sd *= stack.local_scale(slices, target)
        if rest and GIVEN_NOISE in arrays:
            _add_variance(sd, arrays[GIVEN_NOISE] if kept is None else np.where(kept, 0.0, arrays[GIVEN_NOISE]))
        rounding = _ROUNDING * math.sqrt(_least_sill(stack.problem.kernel)) * target.is_value.all()
        if kept is None:
            return predictive(transform, mean, sd, rounding=rounding)
        observed = np.asarray(arrays[KEPT], dtype=float)
        mean = np.where(kept, transform.forward(observed), mean)
        centre, spread = transform.moments(mean, sd)
        return predictive(transform, mean, sd, (np.where(kept, observed, centre), spread), rounding)

    def _of_cells(self, stack: Stack, slices: Array, cells: Sites, mean: Array, sd: Array) -> Distribution:
        found, nugget = np.full((2, *mean.shape), np.nan), without_nugget(stack.problem.kernel)[1]
        count, sides = math.prod(self.divisions.values()), (1,) * len(self.divisions)
        for run in blocks(mean.shape[1], 4 * count * mean[:, :1].size):
            part = (slice(None), run, *[slice(None)] * (mean.ndim - 2))
            points, wanted = transformed_cells.points_in(cells.window(part), self.divisions), ~np.isnan(mean[part])
            kriged = stack.predict(slices, points, wanted.reshape(wanted.shape + sides), True)
            factor = np.broadcast_to(stack.local_scale(slices, points) if self.scaled else 1.0, kriged[0].shape)
            places = np.nonzero(wanted)
            for some in blocks(len(places[0]), 256 * count):
                at: Any = tuple(one[some] for one in places)
                window(found, part)[(slice(None), *at)] = transformed_cells.cell_moments(
                    self.transform, (mean[part][at], sd[part][at]), (kriged[0][at], kriged[1][at]), nugget, factor[at]
                )
        return Distribution.with_moments(self.family, found[0], found[1])


def _add_variance(sd: Array, variance: Array) -> None:
    if variance.any():
        np.sqrt(np.add(np.square(sd, out=sd), variance, out=sd), out=sd)


def _least_sill(kernel: Kernel) -> float:
    if variables_of(kernel) is None:
        return sum(term.sill for term in kernel.terms)
    return float(np.min(sum(split(term)[0].diagonal() for term in kernel.terms)))

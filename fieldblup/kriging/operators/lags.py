"""A kernel as a function of lags, counted in the steps of even axes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel, Stationary
from fieldblup.model.kernels.base import Factor
from fieldblup.model.kernels.geometry import Flat

_PIECE = 2**15
"""So many values of a kernel are computed at once, since its working arrays then stay in the cache."""


class Kind(NamedTuple):
    """What sites do along one coordinate: the order of their derivative, and the width of their cells."""

    order: int
    width: float


VALUE = Kind(0, 0.0)
"""The field itself, at a point."""


def kind_of(functional: Functional) -> Kind | None:
    """None unless all positions have the same order and, up to rounding, the same width."""
    order = functional.order
    width = functional.width
    if not order.size or not width.size or np.ptp(order) or np.ptp(width) > 1e-12 * width.max():
        return None
    return Kind(int(order.max()), float(width.max()))


def cutoff_lags(factor: Factor, floor: float = 1e-17) -> Array:
    """Along each of a factor's coordinates, the lag beyond which its correlation is below `floor`."""
    if not isinstance(factor, Stationary) or not isinstance(factor.geometry, Flat):
        return np.full(len(factor.names), 0.0 if factor.white else np.inf)
    distances = np.geomspace(0.5, 1e9, 400)  # in the kernel's lengths
    last_above = np.flatnonzero(abs(factor.correlation(distances)) > floor).max(initial=0)
    distance = distances[min(last_above + 1, len(distances) - 1)]
    half_sides = np.linalg.norm(np.linalg.inv(factor.geometry.stretch), axis=1)  # of the box around a distance of 1
    return np.asarray(distance * half_sides)


def shifts_along(kernel: Kernel, name: str) -> bool:
    """Whether the kernel depends on a coordinate through lags alone."""
    return all(factor.shifts_along(name) for factor in kernel.factors if name in factor.names)


@dataclass(frozen=True, eq=False)
class Lagged:
    """The covariance of a target of one kind with a source of one kind, some steps behind it along each axis."""

    kernel: Kernel
    steps: Mapping[str, float]
    target: Sequence[Kind]
    source: Sequence[Kind]

    @classmethod
    def of_values(cls, kernel: Kernel, steps: Mapping[str, float]) -> Lagged:
        return cls(kernel, steps, [VALUE] * len(steps), [VALUE] * len(steps))

    def sides(self, lags: Sequence[Array]) -> tuple[Sites, Sites]:
        """Targets at these lags, and a source at 0."""
        targets = {}
        sources = {}
        for (name, step), lag, target, source in zip(self.steps.items(), lags, self.target, self.source, strict=True):
            targets[name] = Functional.of(lag * step, *target)
            sources[name] = Functional.of(np.zeros((1,) * lag.ndim), *source)
        return Sites(targets), Sites(sources)

    def __call__(self, lags: Sequence[Array]) -> Array:
        """The covariance at arrays of lags that broadcast against each other."""
        shape = np.broadcast_shapes(*(lag.shape for lag in lags))
        out = np.empty(shape)

        def fill(rows: slice) -> None:
            of_rows = [lag[rows] if len(lag) > 1 else lag for lag in lags]
            out[rows] = self.kernel.covariance(*self.sides(of_rows))

        row_size = max(math.prod(shape[1:]), 1)
        for_each(fill, blocks(len(out), row_size, _PIECE), out.size > 8 * _PIECE)
        return out

    def table(self, lags: Sequence[Array]) -> Array:
        """The same at every combination of one lag per axis. Values that symmetry makes equal are computed once."""
        if self.is_mirrored and math.prod(map(len, lags)) > _PIECE:
            magnitudes, indices = zip(*(np.unique(abs(lag), return_inverse=True) for lag in lags), strict=True)
            out = self(np.ix_(*magnitudes))
            for k in reversed(range(len(lags))):
                out = out.take(indices[k], axis=k)
            return out
        first, *others = lags
        if self.is_even and len(first) > 1 and all(np.array_equal(lag, -lag[::-1]) for lag in lags):
            half = self(np.ix_(first[: (len(first) + 1) // 2], *others))
            return np.concatenate([half, np.flip(half[: len(first) // 2])])
        return self(np.ix_(*lags))

    @cached_property
    def is_mirrored(self) -> bool:
        """Whether the lag along each axis can be reversed alone."""
        if any((target.order + source.order) % 2 for target, source in zip(self.target, self.source, strict=True)):
            return False
        factors = (factor for factor in self.kernel.factors if not factor.white)
        return all(isinstance(factor, Stationary) and not factor.turns for factor in factors)

    @property
    def is_even(self) -> bool:
        """Whether opposite lags have the same covariance."""
        return sum(kind.order for kind in (*self.target, *self.source)) % 2 == 0

    @cached_property
    def variance(self) -> float:
        """The variance of a target."""
        target, _ = self.sides([np.zeros(1)] * len(self.steps))
        return float(self.kernel.diagonal(target).item())

    @cached_property
    def cutoffs(self) -> list[float]:
        """Along each axis, the whole steps beyond which the covariance is lost in rounding at any phase."""
        by_term = []
        for term in self.kernel.terms:
            cutoffs: dict[str, float] = {}
            for factor in term.factors:
                cutoffs.update(zip(factor.names, cutoff_lags(factor), strict=True))
            by_term.append(cutoffs)
        in_steps = []
        for (name, step), target, source in zip(self.steps.items(), self.target, self.source, strict=True):
            between_points = max(cutoffs.get(name, np.inf) for cutoffs in by_term)
            between_centres = between_points + (target.width + source.width) / 2
            in_steps.append(float(np.ceil(between_centres / step)) + 1)
        return in_steps

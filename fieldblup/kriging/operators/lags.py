"""A kernel as a function of lags, counted in the steps of even axes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel, Stationary
from fieldblup.model.kernels.base import Factor
from fieldblup.model.kernels.geometry import Flat

_PIECE = 2**15
"""Values of a kernel whose working arrays stay in the cache."""


def reach(factor: Factor, floor: float = 1e-17) -> Array:
    """Along each of a factor's coordinates, the lag beyond which its correlation is below `floor`."""
    if not isinstance(factor, Stationary) or not isinstance(factor.geometry, Flat):
        return np.full(len(factor.names), 0.0 if factor.white else np.inf)
    r = np.geomspace(0.5, 1e9, 400)
    last = np.flatnonzero(abs(factor.correlation(r)) > floor).max(initial=0)
    return np.asarray(r[min(last + 1, len(r) - 1)] * np.linalg.norm(np.linalg.inv(factor.geometry.stretch), axis=1))


def shifts_along(kernel: Kernel, name: str) -> bool:
    return all(factor.shifts_along(name) for factor in kernel.factors if name in factor.names)


def kind_of(functional: Functional) -> tuple[int, float] | None:
    """The order and the width, if all positions have the same."""
    order, width = functional.order, functional.width
    if not order.size or not width.size or np.ptp(order) or np.ptp(width) > 1e-12 * width.max():
        return None
    return int(order.max()), float(width.max())


@dataclass(frozen=True, eq=False)
class Lagged:
    """The covariance of a target of one kind with a source of one kind, some steps behind it along each axis."""

    kernel: Kernel
    steps: Mapping[str, float]
    target: Sequence[tuple[int, float]]
    source: Sequence[tuple[int, float]]

    @classmethod
    def of_values(cls, kernel: Kernel, steps: Mapping[str, float]) -> Lagged:
        return cls(kernel, steps, [(0, 0.0)] * len(steps), [(0, 0.0)] * len(steps))

    def sides(self, lags: Sequence[Array]) -> tuple[Sites, Sites]:
        """A target and a source that are so far apart."""
        ahead, behind = {}, {}
        for (name, step), lag, target, source in zip(self.steps.items(), lags, self.target, self.source, strict=True):
            ahead[name], behind[name] = (
                Functional.of(lag * step, *target),
                Functional.of(np.zeros((1,) * lag.ndim), *source),
            )
        return Sites(ahead), Sites(behind)

    def __call__(self, lags: Sequence[Array]) -> Array:
        """At arrays of lags that broadcast against each other."""
        shape = np.broadcast_shapes(*(lag.shape for lag in lags))
        out = np.empty(shape)

        def fill(rows: slice) -> None:
            out[rows] = self.kernel.covariance(*self.sides([lag[rows] if len(lag) > 1 else lag for lag in lags]))

        for_each(fill, blocks(len(out), max(math.prod(shape[1:]), 1), _PIECE), out.size > 8 * _PIECE)
        return out

    def table(self, lags: Sequence[Array]) -> Array:
        """At every combination of one lag per axis. Values that symmetry makes equal are computed once."""
        if self.is_mirrored and math.prod(map(len, lags)) > _PIECE:
            sizes, indices = zip(*(np.unique(abs(lag), return_inverse=True) for lag in lags), strict=True)
            out = self(np.ix_(*sizes))
            for k in reversed(range(len(lags))):
                out = out.take(indices[k], axis=k)
            return out
        if not self.is_even or len(lags[0]) < 2 or not all(np.array_equal(lag, -lag[::-1]) for lag in lags):
            return self(np.ix_(*lags))
        half = self(np.ix_(lags[0][: (len(lags[0]) + 1) // 2], *lags[1:]))
        return np.concatenate([half, np.flip(half[: len(lags[0]) // 2])])

    @cached_property
    def is_mirrored(self) -> bool:
        """Whether the lag along each axis can be reversed alone."""
        even = all((a + b) % 2 == 0 for (a, _), (b, _) in zip(self.target, self.source, strict=True))
        factors = (factor for factor in self.kernel.factors if not factor.white)
        return even and all(isinstance(factor, Stationary) and not factor.turns for factor in factors)

    @property
    def is_even(self) -> bool:
        """Whether opposite lags have the same covariance."""
        return sum(order for order, _ in (*self.target, *self.source)) % 2 == 0

    @cached_property
    def variance(self) -> float:
        """The target's."""
        return float(self.kernel.diagonal(self.sides([np.zeros(1)] * len(self.steps))[0]).item())

    @cached_property
    def reach(self) -> list[float]:
        """Along each axis, the whole steps beyond which the covariance is lost in rounding at any phase."""
        terms = [
            {n: far for f in t.factors for n, far in zip(f.names, reach(f), strict=True)} for t in self.kernel.terms
        ]
        return [
            float(np.ceil((max(term.get(name, np.inf) for term in terms) + (a[1] + b[1]) / 2) / step)) + 1
            for (name, step), a, b in zip(self.steps.items(), self.target, self.source, strict=True)
        ]

"""An axis on which two covariances are diagonal at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fieldblup.errors import listed
from fieldblup.kriging.axes.states import process_of
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.cholesky import Cholesky
from fieldblup.linalg.eigenvectors import LONG, Eigenvectors, halves
from fieldblup.linalg.low_rank import Runs, by_runs
from fieldblup.linalg.tensors import along, matmul
from fieldblup.linalg.threads import for_each, one_blas_thread
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Stationary

_SHARED = range(LONG // 2, 1500)
"""The orders of eigenproblems that gain more by running side by side than by the threads of BLAS."""


@dataclass(frozen=True, eq=False)
class Projection:
    """k(target, sites) V as `spread` times some of its `rows`. Neighbouring targets span few more than their sites."""

    spread: Runs | None
    rows: Array

    @cached_property
    def whole(self) -> Array:
        return self.rows if self.spread is None else along(self.spread, self.rows, 0)

    def on(self, modes: slice) -> Projection:
        return Projection(self.spread, self.rows[:, modes])

    @cached_property
    def sizes(self) -> Array:
        """The length of each column, up to a common factor."""
        return np.asarray(np.sqrt(np.einsum("ta,ta->a", self.rows, self.rows)) + 1e-100)

    def times(self, columns: Array, other: Projection | None = None) -> Array:
        """The product with some columns, after that with another projection entry by entry."""
        if other is None:
            return Projection(self.spread, matmul(self.rows, columns)).whole
        if self.spread is None or other.spread is None:
            return matmul(self.whole * other.whole, columns)
        own = self.spread.pieces(self.rows)
        pairs = ((one, one) for one in own) if other is self else zip(own, other.spread.pieces(other.rows), strict=True)
        with one_blas_thread():
            return np.concatenate([(a * b) @ columns for a, b in pairs])


class EigenAxis:
    """Vectors V with VᵀAV = diag(first) and VᵀBV = diag(second), in ascending order of the first.

    A is the first kernel's matrix. B is the noise on this axis, or else the second kernel's matrix.
    """

    def __init__(self, kernels: Sequence[Kernel], sites: Sites, noise: Array | None) -> None:
        self.kernels, self.sites = kernels, sites
        self._recent: Cache[list[Projection]] = Cache(2**28)
        self.condition, self.cautions, self.log_metric = 1.0, list[str](), 0.0
        self.rounding: tuple[float, float]
        """The sizes relative to which `first` and `second` are rounded."""
        a = kernels[0].matrix(sites, sites)
        if noise is not None:
            root = np.sqrt(noise)
            a /= root
            a /= root[:, None]
            problems = halves(a, may_split=np.array_equal(noise, noise[::-1]))
            solved = for_each(lambda one: _eigh(one[0]), problems, len(problems[0][0]) in _SHARED)
            values, self.modes = Eigenvectors.joined([(w, vectors / root[: len(w), None]) for w, vectors in solved])
            self.second = np.ones(sites.size)
            self.log_metric, self.rounding = float(np.log(noise).sum()), (float(values.max()), 0.0)
        else:
            b = kernels[1].matrix(sites, sites)
            balance = np.trace(a) / np.trace(b)
            problems = halves(a, a + balance * b)
            shares = for_each(self._shares, problems, len(problems[0][0]) in _SHARED)
            values, self.modes = Eigenvectors.joined([(w, vectors) for w, vectors, _ in shares])
            for *_, metric in shares:
                self.condition, self.cautions = max(self.condition, metric.condition), self.cautions or metric.cautions
                self.log_metric += metric.log_determinant
            self.second, self.rounding = np.maximum(1 - values, 1e-16) / balance, (1.0, float(1 / balance))
        self.first = np.maximum(values, 1e-17 * values.max())

    def _shares(self, pair: Sequence[Array]) -> tuple[Array, Array, Cholesky]:
        """The first matrix's shares of the second, their vectors, and the factor of the second."""
        metric = Cholesky(pair[1].copy, f"along {listed(self.sites.names)}")
        values, vectors = _eigh(metric.whiten(metric.whiten(pair[0]).T))
        return values, metric.unwhiten(vectors), metric

    @property
    def vectors(self) -> Array:
        return self.modes.dense

    def factored(self, target: Sites) -> list[Projection]:
        """For each kernel, at flat targets."""
        return self._recent.get(target.key(), lambda: self._factored(target))

    def _factored(self, target: Sites) -> list[Projection]:
        def projected(kernel: Kernel) -> Projection:
            is_long = target.size >= 2 * self.sites.size >= 2 * LONG
            found = by_runs(lambda run: self._spanning(kernel, target.take(run)), target.size) if is_long else None
            spread, kept = found or (None, slice(None))
            return Projection(spread, self.modes.to_modes(kernel.matrix(target.take(kept), self.sites), 1))

        return for_each(projected, self.kernels, self.sites.size in _SHARED)

    def _spanning(self, kernel: Kernel, run: Sites) -> Array:
        """Columns of k(run, sites) that span all. Under a Markov kernel the sites on either side add only its state."""
        if process_of(kernel) is None or self.sites.orders is None:
            return kernel.matrix(run, self.sites)
        knots, probe = self.sites[self.sites.names[0]].at, run[self.sites.names[0]]
        low, high = np.searchsorted(knots, [probe.low.min(), probe.high.max()])
        # Near sites alone would span the far ones only with large weights.
        steps = 2 ** np.arange(len(knots).bit_length() + 1)
        some = np.concatenate([low - steps, np.arange(low, high + 1), high + steps])
        return kernel.matrix(run, self.sites.take(np.unique(some.clip(0, len(knots) - 1))))

    def projections(self, target: Sites) -> list[Array]:
        """k(target, sites) V for each kernel and flat target."""
        return [one.whole for one in self.factored(target)]


class _Multiple(EigenAxis):
    """An axis whose matrices are multiples of another's, so that it has the same vectors."""

    def __init__(self, model: EigenAxis, kernels: Sequence[Kernel], sites: Sites, factors: Array) -> None:
        vars(self).update(vars(model), kernels=kernels, sites=sites, _recent=Cache(2**28))
        self._model, self._factors = model, factors
        self.first, self.second = factors[0] * model.first, factors[1] * model.second
        self.rounding = factors[0] * model.rounding[0], factors[1] * model.rounding[1]

    def _factored(self, target: Sites) -> list[Projection]:
        found = self._model.factored(Sites({self._model.sites.names[0]: target[self.sites.names[0]]}))
        return [replace(one, rows=factor * one.rows) for one, factor in zip(found, self._factors, strict=False)]


def eigen_axes(
    kernels: Sequence[Sequence[Kernel]],
    sites: Sequence[Sites],
    noise: Sequence[Array] | None,
    shared: Cache[Any] | None = None,
) -> list[EigenAxis]:
    """One for each entry. Those that differ only in names and variances, here or in `shared`, share the work."""
    known = shared or Cache(2**30)
    return [_axis(own, sites[k], noise[k] if noise else None, known) for k, own in enumerate(kernels)]


def _axis(kernels: Sequence[Kernel], sites: Sites, noise: Array | None, known: Cache[Any]) -> EigenAxis:
    terms = [term for kernel in kernels for term in kernel.terms]
    factors = [factor for term in terms for factor in term.factors if isinstance(factor, Stationary)]
    sills = np.array([term.sill for term in terms] + ([] if noise is None else [noise[0]]))
    if len(sites.names) > 1 or not len(kernels) == len(terms) == len(factors) or not sills.all():
        return EigenAxis(kernels, sites, noise)
    forms = tuple((type(factor), *factor.parameters.items()) for factor in factors)
    key = "eigenvectors", forms, sites.key()[1:], None if noise is None else (noise / noise[0]).tobytes()
    model, theirs = known.get(key, lambda: (EigenAxis(kernels, sites, noise), sills))
    return model if theirs is sills else _Multiple(model, kernels, sites, sills / theirs)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    return np.linalg.eigh(np.asarray_chkfinite(matrix))

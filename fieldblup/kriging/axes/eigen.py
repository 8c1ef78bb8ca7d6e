"""An axis on which two covariances are diagonal at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fieldblup.errors import listed
from fieldblup.kriging.axes.base import WEIGHTS_KEPT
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

_SIDE_BY_SIDE = range(LONG // 2, 1500)
"""The orders of eigenproblems that gain more by running side by side than by the threads of BLAS."""


@dataclass(frozen=True, eq=False)
class ModeProjection:
    """k(target, sites) V, as the matrix `spread` times a few of its `rows`; or as all its rows, without a `spread`.

    A few suffice because the rows of neighbouring targets have hardly a higher rank than there are sites among them.
    """

    spread: Runs | None
    rows: Array

    @cached_property
    def whole(self) -> Array:
        return self.rows if self.spread is None else along(self.spread, self.rows, 0)

    def on(self, modes: slice) -> ModeProjection:
        """The columns of some modes."""
        return ModeProjection(self.spread, self.rows[:, modes])

    @cached_property
    def sizes(self) -> Array:
        """The length of each column, up to a common factor."""
        return np.asarray(np.sqrt(np.einsum("ta,ta->a", self.rows, self.rows)) + 1e-100)

    def times(self, columns: Array, other: ModeProjection | None = None) -> Array:
        """The product with some columns. With an `other` projection, the two are first multiplied entry by entry."""
        if other is None:
            return ModeProjection(self.spread, matmul(self.rows, columns)).whole
        if self.spread is None or other.spread is None:
            return matmul(self.whole * other.whole, columns)
        pieces = self.spread.pieces(self.rows)
        if other is self:
            products = (piece * piece for piece in pieces)
        else:
            products = (a * b for a, b in zip(pieces, other.spread.pieces(other.rows), strict=True))
        with one_blas_thread():
            return np.concatenate([product @ columns for product in products])


class EigenAxis:
    """Vectors V with VᵀAV = diag(first) and VᵀBV = diag(second), in ascending order of the first.

    A is the first kernel's matrix. B is the noise on this axis, or else the second kernel's matrix.
    """

    modes: Eigenvectors
    first: Array
    second: Array
    rounding: tuple[float, float]
    """The sizes relative to which `first` and `second` are rounded."""
    log_metric: float
    """The log-determinant of the matrix M for which VᵀMV = I."""
    condition = 1.0
    cautions: Sequence[str] = ()

    def __init__(self, kernels: Sequence[Kernel], sites: Sites, noise: Array | None) -> None:
        self.kernels = kernels
        self.sites = sites
        self._recent: Cache[list[ModeProjection]] = Cache(WEIGHTS_KEPT)
        a = kernels[0].matrix(sites, sites)
        if noise is None:
            values = self._diagonalise_with_kernel(a, kernels[1].matrix(sites, sites))
        else:
            values = self._diagonalise_with_noise(a, noise)
        self.first = np.maximum(values, 1e-17 * values.max())  # rounding may have made some negative

    def _diagonalise_with_noise(self, a: Array, noise: Array) -> Array:
        """M is the noise. Gives A's eigenvalues, and overwrites A."""
        root = np.sqrt(noise)
        a /= root
        a /= root[:, None]
        matrices = [matrix for (matrix,) in halves(a, may_split=np.array_equal(noise, noise[::-1]))]
        solved = for_each(_eigh, matrices, len(matrices[0]) in _SIDE_BY_SIDE)
        unscaled = [(values, vectors / root[: len(values), None]) for values, vectors in solved]
        values, self.modes = Eigenvectors.joined(unscaled)
        self.second = np.ones(self.sites.size)
        self.log_metric = float(np.log(noise).sum())
        self.rounding = float(values.max()), 0.0
        return values

    def _diagonalise_with_kernel(self, a: Array, b: Array) -> Array:
        """M is A plus B scaled to the same trace, since either alone may be nearly singular. Gives A's shares of M."""
        balance = np.trace(a) / np.trace(b)
        problems = halves(a, a + balance * b)
        solved = for_each(self._shares, problems, len(problems[0][0]) in _SIDE_BY_SIDE)
        shares, self.modes = Eigenvectors.joined([(shares, vectors) for shares, vectors, _ in solved])
        self.log_metric = 0.0
        for _, _, factor in solved:
            self.condition = max(self.condition, factor.condition)
            self.cautions = self.cautions or factor.cautions
            self.log_metric += factor.log_determinant
        self.second = np.maximum(1 - shares, 1e-16) / balance
        self.rounding = 1.0, float(1 / balance)
        return shares

    def _shares(self, pair: Sequence[Array]) -> tuple[Array, Array, Cholesky]:
        """For A and M: A's shares of M, their vectors, and the factor of M."""
        a, metric = pair
        factor = Cholesky(metric.copy, f"along {listed(self.sites.names)}")
        shares, vectors = _eigh(factor.whiten(factor.whiten(a).T))
        return shares, factor.unwhiten(vectors), factor

    @property
    def vectors(self) -> Array:
        return self.modes.dense

    def projections(self, target: Sites) -> list[Array]:
        """k(target, sites) V for each kernel and flat target."""
        return [projection.whole for projection in self.factored(target)]

    def factored(self, target: Sites) -> list[ModeProjection]:
        """The same, without multiplying out a low rank."""
        return self._recent.get(target.key(), lambda: self._factored(target))

    def _factored(self, target: Sites) -> list[ModeProjection]:
        refines_long_axis = self.sites.size >= LONG and target.size >= 2 * self.sites.size

        def projected(kernel: Kernel) -> ModeProjection:
            factors = None
            if refines_long_axis:
                factors = by_runs(lambda run: self._spanning(kernel, target.take(run)), target.size)
            spread, kept = factors or (None, slice(None))
            return ModeProjection(spread, self.modes.to_modes(kernel.matrix(target.take(kept), self.sites), 1))

        return for_each(projected, self.kernels, self.sites.size in _SIDE_BY_SIDE)

    def _spanning(self, kernel: Kernel, run: Sites) -> Array:
        """Columns of k(run, sites) that span all. Under a Markov kernel the sites on either side add only its state."""
        if process_of(kernel) is None or self.sites.orders is None:
            return kernel.matrix(run, self.sites)
        name = self.sites.names[0]
        knots = self.sites[name].at
        low, high = np.searchsorted(knots, [run[name].low.min(), run[name].high.max()])
        # Near sites alone would span the far ones only with large weights, so some are taken at every scale.
        steps = 2 ** np.arange(len(knots).bit_length() + 1)
        chosen = np.concatenate([low - steps, np.arange(low, high + 1), high + steps])
        return kernel.matrix(run, self.sites.take(np.unique(chosen.clip(0, len(knots) - 1))))


class _Multiple(EigenAxis):
    """An axis whose A and B are multiples of another's, so that it shares their vectors and projections."""

    def __init__(self, original: EigenAxis, kernels: Sequence[Kernel], sites: Sites, ratios: Array) -> None:
        self.kernels = kernels
        self.sites = sites
        self._recent = Cache(WEIGHTS_KEPT)
        self._original = original
        self._ratios = ratios
        self.modes = original.modes
        self.log_metric = original.log_metric
        self.condition = original.condition
        self.cautions = original.cautions
        a_ratio, b_ratio = ratios
        self.first = a_ratio * original.first
        self.second = b_ratio * original.second
        self.rounding = a_ratio * original.rounding[0], b_ratio * original.rounding[1]

    def _factored(self, target: Sites) -> list[ModeProjection]:
        renamed = Sites({self._original.sites.names[0]: target[self.sites.names[0]]})
        projections = self._original.factored(renamed)
        return [replace(part, rows=self._ratios[k] * part.rows) for k, part in enumerate(projections)]


class SolvedAxis(NamedTuple):
    """An axis that others may be multiples of, with the variances of its A and B."""

    axis: EigenAxis
    variances: Array


def eigen_axes(
    kernels: Sequence[Sequence[Kernel]],
    sites: Sequence[Sites],
    noise: Sequence[Array] | None,
    shared: Cache[SolvedAxis] | None = None,
) -> list[EigenAxis]:
    """One for each entry. Those that differ only in names and variances, here or in `shared`, share the work."""
    solved = shared or Cache(2**30)
    return [_axis(kernels[k], sites[k], noise[k] if noise else None, solved) for k in range(len(kernels))]


def _axis(kernels: Sequence[Kernel], sites: Sites, noise: Array | None, solved: Cache[SolvedAxis]) -> EigenAxis:
    terms = [term for kernel in kernels for term in kernel.terms]
    factors = [factor for term in terms for factor in term.factors if isinstance(factor, Stationary)]
    variances = np.array([term.sill for term in terms])
    if noise is not None:
        variances = np.append(variances, noise[0])
    is_one_factor_each = len(kernels) == len(terms) == len(factors)
    if len(sites.names) > 1 or not is_one_factor_each or not variances.all():
        return EigenAxis(kernels, sites, noise)
    forms = tuple((type(factor), *factor.parameters.items()) for factor in factors)
    unnamed_sites = sites.key()[1:]
    noise_pattern = None if noise is None else (noise / noise[0]).tobytes()
    key = "eigenvectors", forms, unnamed_sites, noise_pattern
    original = solved.get(key, lambda: SolvedAxis(EigenAxis(kernels, sites, noise), variances))
    if original.variances is variances:  # it has just been made
        return original.axis
    return _Multiple(original.axis, kernels, sites, variances / original.variances)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    return np.linalg.eigh(np.asarray_chkfinite(matrix))

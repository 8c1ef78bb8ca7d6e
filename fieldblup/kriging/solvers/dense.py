"""The reference solver: one Cholesky factor of the whole covariance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from fieldblup import limits
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.observations import covariance_matrix
from fieldblup.kriging.prepared import Prepared
from fieldblup.kriging.solvers.base import DualSolver, Evaluation, Plan, Registry, dense_cost
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.cholesky import Cholesky
from fieldblup.linalg.tensors import CACHED, blocks, boxes, matmul
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Sites
from fieldblup.measures.supports import SupportKind
from fieldblup.model.kernels import Kernel

_LEAST_TABULATED = 300
"""Observations on an even grid from which covariances are read from its table of lags, which has to be made first."""
_LARGEST_NETWORK = 4000
"""Sites up to which slices with different gaps share one covariance matrix. It then takes 128 MB."""
_MOST_FOR_THREADS = 3000
"""Observations up to which our threads share the targets. Larger products gain more by all the threads of BLAS."""


class Dense(DualSolver):
    name = "dense"
    takes = SupportKind.PRODUCTS | SupportKind.IRREGULAR
    pointwise = True
    shared = ("_network",)
    """The attributes that `footprint` does not count as this solver's memory."""

    @classmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        size = structure.observations.size
        if size > limits.DENSE:
            return None
        build = partial(cls, structure)
        return Plan(cls.name, build, dense_cost(size), preferred=size <= limits.EXACT, likelihood_order=size)

    def __init__(self, structure: Structure) -> None:
        self._kernel = structure.kernel
        self._observations = structure.observations
        self._size = structure.observations.size
        self._grid = structure.even_grid if self._size > _LEAST_TABULATED else None
        self._network = _Network.of(structure) if self._grid is None else None
        self.factor = Cholesky(self._covariance, "of the observations")
        self.condition = self.factor.condition
        self.cautions = self.factor.cautions

    def _covariance(self) -> Array:
        """K, with the noise."""
        if self._grid is not None:
            return self._grid.between(self._grid.observed_codes, self._grid.observed_codes)
        if self._network is None:
            matrix = self._observations.covariance(self._kernel)
        else:
            matrix = self._network.with_observed(self._network.observed)
        matrix[np.diag_indices_from(matrix)] += self._observations.noise
        return matrix

    def _cross_covariance(self, target: Sites) -> Array:
        """k, with one row per target."""
        if self._network is not None and (cross := self._network.with_targets(target)) is not None:
            return cross
        if self._grid is not None and (codes := self._grid.codes_at(target)) is not None:
            return self._grid.with_nodes(np.broadcast_to(codes, target.shape).ravel(), self._grid.observed_codes)
        return self._observations.covariance_with(self._kernel, target).reshape(target.size, -1)

    def solve(self, values: Array) -> Array:
        return self.factor.solve(values.T).T

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        white = self.factor.whiten(columns.values.T)
        return white.T @ white, self.factor.unwhiten(white).T

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        sums, explained = self._integrated(target, slices.followed_by(functions).data, error)
        if not error:
            return Evaluation(sums)
        return Evaluation.stacked(sums, len(slices), self._kernel.diagonal(target) - explained)

    def variance(self, target: Sites) -> Array:
        """The variance with a known trend."""
        _, explained = self._integrated(target, np.zeros((0, self._size)), error=True)
        return np.asarray(self._kernel.diagonal(target) - explained)

    def _integrated(self, target: Sites, duals: Array, error: bool) -> tuple[Array, Array]:
        """Each dual times k, and with `error` kᵀK⁻¹k; in pieces that stay in the cache."""
        by_inverse = error and self.factor.is_inverted_for(target.size)
        sums = np.empty((len(duals), *target.shape))
        explained = np.empty(target.shape if error else 0)

        def write(box: tuple[slice, ...]) -> None:
            piece = target.window(box)
            cross = self._cross_covariance(piece)
            sums[:, *box] = matmul(cross, duals.T).T.reshape(len(duals), *piece.shape)
            if error:
                explained[box] = self.factor.squared_norms(cross.T, by_inverse).reshape(piece.shape)

        # Triangular solves hold the interpreter's lock, so threads can share only the products with L⁻¹.
        in_threads = not error or (by_inverse and self._size < _MOST_FOR_THREADS)
        most = self._most_targets(in_threads)
        whole = [slice(0, side) for side in target.shape]
        pieces = list(boxes(whole, lambda box: math.prod(side.stop - side.start for side in box) <= most))
        if by_inverse:
            _ = self.factor.inverse_root  # made once here, before the threads ask for it
        for_each(write, pieces, in_threads and len(pieces) > 1)
        return sums, explained

    def _most_targets(self, in_threads: bool) -> int:
        """The targets in one piece."""
        in_memory = limits.BLOCK // self._size
        if not in_threads:
            return in_memory
        sites = self._size if self._network is None else self._network.sites.size
        return min(max(256, 2 * CACHED // sites), in_memory)

    def memory(self, target: Sites, rows: int) -> int:
        """The pieces are bounded anyway, but a tile's sums and its trend need not be large."""
        return target.size * (rows + 256)

    def inverse_diagonal(self) -> Array:
        return self.factor.inverse_diagonal()

    @property
    def log_determinant(self) -> float:
        return self.factor.log_determinant


@dataclass(frozen=True, eq=False)
class _Network:
    """The covariances of all sites, gaps included, which slices with different outages share."""

    kernel: Kernel
    sites: Sites
    matrix: Array
    recent_targets: Cache[Array]
    observed: Array
    """The numbers of the sites that have a value in this group of slices."""

    @classmethod
    def of(cls, structure: Structure) -> _Network | None:
        """None for the first group on these sites, which may well be the only one."""
        channel, *others = structure.observations.channels
        shared = structure.shared
        if others or shared is None or channel.present is None:
            return None
        if not isinstance(channel.support, Sites) or channel.support.size > _LARGEST_NETWORK:
            return None
        sites = channel.support.without_covariates().flat()
        kernel = structure.kernel
        key = (id(kernel), sites.key())  # both entries hold the kernel, so that no other can get its id
        marker = [kernel]
        if shared.get(("seen", key), lambda: marker) is marker:
            return None
        _, matrix, recent_targets = shared.get(
            key, lambda: (kernel, covariance_matrix(kernel, sites), Cache(limits.KEPT_BYTES // 8))
        )
        return cls(kernel, sites, matrix, recent_targets, np.flatnonzero(channel.present))

    def with_observed(self, rows: Array) -> Array:
        """The covariances of some sites with the observed ones."""
        block = np.empty((len(rows), len(self.observed)))
        for run in blocks(len(rows), len(self.matrix), 2**15):
            self.matrix[rows[run]].take(self.observed, axis=1, out=block[run], mode="clip")
        return block

    def with_targets(self, target: Sites) -> Array | None:
        """The covariances of targets with the observed sites, or None if other groups could not use them too."""
        if target.size <= self.sites.size:
            index = self.sites.find(target)
            if (index >= 0).all():
                return self.with_observed(np.broadcast_to(index, target.shape).ravel())
        if 2 * len(self.observed) <= self.sites.size:
            return None
        key = target.key()
        if not self.recent_targets.admits(key, 8 * target.size * self.sites.size):
            return None
        cross = self.recent_targets.get(key, lambda: self.kernel.matrix(target, self.sites).reshape(target.size, -1))
        return cross.take(self.observed, axis=1)

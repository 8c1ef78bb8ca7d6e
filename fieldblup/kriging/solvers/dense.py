"""The plain solver: one Cholesky factor of the whole covariance."""

import math
from functools import partial
from typing import Any

import numpy as np

from fieldblup import limits
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.solvers.base import DualSolver, Evaluation, Plan, Structure, dense_cost
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.cholesky import Cholesky
from fieldblup.linalg.tensors import CACHED, blocks, boxes, matmul
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_TABULATED = 300
"""Observations on an even grid from which covariances are read from its table of lags."""
_SHARED = 4000
"""Sites up to which slices with different gaps share one covariance matrix."""


def _symmetric(kernel: Kernel, sites: Sites) -> Array:
    """The covariance matrix of flat sites, of which half is computed."""
    matrix = np.empty((sites.size,) * 2)

    def fill(run: slice) -> None:
        part = kernel.matrix(sites.take(run), sites.take(slice(run.start, None)))
        matrix[run.start :, run], matrix[run, run.start :] = part.T, part

    for_each(fill, blocks(len(matrix), len(matrix), 2**16), matrix.size > 2**19)
    return matrix


def _block(matrix: Array, rows: Array, columns: Array) -> Array:
    out = np.empty((len(rows), len(columns)))
    for run in blocks(len(rows), len(matrix), 2**15):
        matrix[rows[run]].take(columns, axis=1, out=out[run], mode="clip")
    return out


def _among_all(structure: Structure) -> tuple[Sites, Array, Cache[Array], Array] | None:
    """From the second group that has the same sites, gaps included: those, their covariance, a cache of that with
    targets, and which sites are observed."""
    (channel, *others), shared = structure.observations.channels, structure.shared
    if others or shared is None or channel.present is None or channel.sites.size > _SHARED:
        return None
    every, kernel = channel.sites.select(channel.sites.names).flat(), structure.kernel
    key, first = (id(kernel), every.key()), [kernel]  # entries hold their kernel, so that its id stays its own
    if shared.get(("seen", key), lambda: first) is first:
        return None
    _, whole, crosses = shared.get(key, lambda: (kernel, _symmetric(kernel, every), Cache(limits.KEPT_BYTES // 8)))
    return every, whole, crosses, np.flatnonzero(channel.present)


class Dense(DualSolver):
    name = "dense"
    pointwise = True
    shared = ("_all",)

    @classmethod
    def plan(cls, structure: Structure) -> Plan | None:
        size = structure.observations.size
        if size > limits.DENSE:
            return None
        build = partial(cls, structure)
        return Plan(cls.name, build, dense_cost(size), size <= limits.EXACT, likelihood_order=size)

    def __init__(self, structure: Structure) -> None:
        self._kernel, self._sites = structure.kernel, structure.observations.sites
        self._grid = structure.even_grid if self._sites.size > _TABULATED else None
        self._all = _among_all(structure) if self._grid is None else None

        def covariance() -> Array:
            if self._grid is not None:
                return self._grid.between(self._grid.observed_codes, self._grid.observed_codes)
            if self._all is None:
                matrix = _symmetric(self._kernel, self._sites)
            else:
                _, whole, _, observed = self._all
                matrix = _block(whole, observed, observed)
            matrix[np.diag_indices_from(matrix)] += structure.observations.noise
            return matrix

        self.factor = Cholesky(covariance, "of the observations")
        self.condition, self.cautions = self.factor.condition, self.factor.cautions

    def solve(self, values: Array) -> Array:
        return self.factor.solve(values.T).T

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        white = self.factor.whiten(columns.values.T)
        return white.T @ white, self.factor.unwhiten(white).T

    def _cross(self, target: Sites) -> Array:
        """k, with one column per target."""
        if self._all is not None:
            every, whole, crosses, observed = self._all
            index = every.find(target) if target.size <= every.size else np.array(-1)
            if (index >= 0).all():
                return _block(whole, np.broadcast_to(index, target.shape).ravel(), observed).T
            if 2 * len(observed) > every.size and crosses.admits(key := target.key(), 8 * target.size * every.size):
                cross = crosses.get(key, lambda: self._kernel.matrix(target, every).reshape(target.size, -1))
                return cross.take(observed, axis=1).T
        if self._grid is None or (codes := self._grid.codes_at(target)) is None:
            return self._kernel.matrix(target, self._sites).reshape(target.size, -1).T
        return self._grid.with_nodes(np.broadcast_to(codes, target.shape).ravel(), self._grid.observed_codes).T

    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        both = loaded if columns is None or not error else np.concatenate([loaded, columns])
        sums, explained = self._integrated(target, both, error)
        if not error:
            return Evaluation(sums)
        trend = [] if columns is None else [sums[len(loaded) :]]
        return Evaluation(sums[: len(loaded)], trend, [[(self._kernel.diagonal(target) - explained)[None]]])

    def variance(self, flat: Sites) -> Array:
        """That with a known trend, for any number of flat targets."""
        return np.asarray(
            self._kernel.diagonal(flat) - self._integrated(flat, np.zeros((0, self._sites.size)), True)[1]
        )

    def _integrated(self, target: Sites, duals: Array, error: bool) -> tuple[Array, Array]:
        """Each dual times k, and with `error` kᵀK⁻¹k; in pieces that stay in the cache."""
        size, many = self._sites.size, error and self.factor.is_inverted_for(target.size)
        sums, explained = np.empty((len(duals), *target.shape)), np.empty(target.shape if error else 0)

        def write(box: tuple[slice, ...]) -> None:
            some = target.window(box)
            cross = self._cross(some)
            sums[:, *box] = matmul(cross.T, duals.T).T.reshape(len(duals), *some.shape)
            if error:
                explained[box] = self.factor.squared_norms(cross, many).reshape(some.shape)

        # Solves hold the interpreter's lock, and very large products gain more by all the threads of BLAS.
        is_shared = not error or (many and size < 3000)
        most = min(
            max(256, 2 * CACHED // (self._all[0].size if self._all else size)) if is_shared else math.inf,
            limits.BLOCK // size,
        )
        whole = [slice(0, side) for side in target.shape]
        pieces = list(boxes(whole, lambda box: math.prod(side.stop - side.start for side in box) <= most))
        if many:
            _ = self.factor.inverse_root  # before the threads ask for it
        for_each(write, pieces, is_shared and len(pieces) > 1)
        return sums, explained

    def cost(self, target: Sites, rows: int) -> int:
        """The pieces are bounded anyway, but a tile's sums and its trend need not be large."""
        return target.size * (rows + 256)

    def inverse_diagonal(self) -> Array:
        return self.factor.inverse_diagonal()

    @property
    def log_determinant(self) -> float:
        return self.factor.log_determinant

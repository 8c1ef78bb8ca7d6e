"""A Markov axis without noise, in O(n)."""

from functools import cached_property

import numpy as np
import scipy
from scipy.linalg import lapack

from fieldblup.engine.axes.base import Axis
from fieldblup.engine.axes.states import Bridge, StateErrors, inverse, process_of, times, whitener
from fieldblup.engine.tensors import Band, along, along_columns, sparse_rows
from fieldblup.errors import SolverError
from fieldblup.kernels import Kernel
from fieldblup.measures.sites import Array, Sites


class BandedAxis(Axis):
    """The states (y, y′, …) at the knots have the block-tridiagonal precision P = BᵀB, where B whitens each step.

    The components that were not observed solve P_uu x_u = −P_uo y. That system stays well-conditioned however long
    the length is, and the observed components are copied, so the data are reproduced exactly.
    """

    name = "banded"

    def __init__(self, kernel: Kernel, sites: Sites) -> None:
        super().__init__(kernel, sites)
        process, probe = process_of(kernel), sites[sites.names[0]]
        assert process is not None
        self._process, self._sill = process, kernel.terms[0].sill
        is_new = np.diff(probe.at, prepend=-np.inf) > 0
        self.knots = probe.at[is_new]
        self._observed = (np.cumsum(is_new) - 1) * process.size + probe.order
        self._units = np.broadcast_to(process.units[probe.order], probe.at.shape)[:, None]
        self._count = len(self.knots) * process.size
        self.growth = self._count / sites.size
        is_free = np.ones(self._count, dtype=bool)
        is_free[self._observed] = False
        self._free = np.flatnonzero(is_free)
        try:
            self._whitening = self._whitened_steps(is_free[: process.size])
            self._factorise()
        except np.linalg.LinAlgError as error:
            raise SolverError(
                f"The covariance along {sites.names[0]!r} is too ill-conditioned to solve: points are "
                f"{np.diff(self.knots).min():g} apart. Merge them, add `noise`, or use a rougher kernel."
            ) from error

    def _whitened_steps(self, free_at_start: Array) -> "scipy.sparse.csr_array":
        size, knots = self._process.size, self.knots
        start = self._process.marginal(knots[:1])
        if not start.any():  # known exactly: see Cholesky
            start = np.diag(np.where(free_at_start, 1e-100, 1.0))[None]
        transition, spread = self._process.step(knots[:-1], knots[1:])
        if not (spread[:, 0, 0] > 0).all():
            raise np.linalg.LinAlgError
        white = whitener(np.concatenate([start, spread]))
        self._step_log_determinant = -2 * float(np.log(np.einsum("kii->ki", white)).sum())
        rows = np.zeros((len(knots), size, 2 * size))
        rows[0, :, :size] = white[0]
        rows[1:, :, :size], rows[1:, :, size:] = -times(white[1:], transition), white[1:]
        band = Band(np.repeat(np.maximum(np.arange(len(knots)) - 1, 0) * size, size), rows.reshape(-1, 2 * size), 0)
        return sparse_rows(band.index, band.values, self._count)

    def _factorise(self) -> None:
        if not len(self._free):
            return
        rows = (self._whitening[:, self._free].T @ self._whitening).tocsr()
        self._pull = (-rows[:, self._observed]).multiply(1 / self._units.T).tocsr()
        block = scipy.sparse.tril(rows[:, self._free], format="coo")
        bands = np.zeros((int((block.row - block.col).max()) + 1, len(self._free)))
        bands[block.row - block.col, block.col] = block.data
        self._lower = scipy.linalg.cholesky_banded(bands, lower=True, check_finite=False)

    def _solve_free(self, columns: Array) -> Array:
        """P_uu⁻¹ times the columns, in place. With many columns, whole rows at a time beat LAPACK's one by one."""
        if columns.shape[1] < 256:
            return np.asarray(lapack.dpbtrs(self._lower, columns, lower=True)[0])
        lower, count = self._lower, len(columns)
        unit, axpy, rows = (-lower / lower[0]).tolist(), scipy.linalg.blas.daxpy, list(columns)
        steps = [(i + k, i, unit[k][i]) for i in range(count) for k in range(1, min(len(lower), count - i))]
        for later, earlier, weight in steps:
            axpy(rows[earlier], rows[later], a=weight)
        columns *= lower[0, :, None] ** -2
        for later, earlier, weight in reversed(steps):
            axpy(rows[later], rows[earlier], a=weight)
        return columns

    def _states(self, columns: Array) -> Array:
        columns = np.ascontiguousarray(columns)
        out = np.empty((self._count, columns.shape[1]))
        out[self._observed] = columns if (self._units == 1).all() else columns / self._units
        if len(self._free):
            out[self._free] = self._solve_free(self._pull @ columns)
        return out

    def states(self, grid: Array, axis: int) -> Array:
        return grid if self._process.size == 1 else along_columns(self._states, grid, axis)

    def solve(self, columns: Array) -> Array:
        states = self._states(columns)
        force = self._whitening.T @ (self._whitening @ states)
        if len(self._free) and columns.shape[1] < 32:  # one refinement, for the trend's few and very smooth columns
            states[self._free] -= self._solve_free(force[self._free])
            force = self._whitening.T @ (self._whitening @ states)
        return np.asarray(force[self._observed] / (self._units * self._sill))

    @property
    def log_determinant(self) -> float:
        free = 2 * np.log(self._lower[0]).sum() if len(self._free) else 0.0
        return float(self._step_log_determinant + free + np.log(self._sill * self._units**2).sum())

    @cached_property
    def _errors(self) -> StateErrors:
        """From the blocks of P_uu's Cholesky factor, with identity rows where a component was observed."""
        size, count = self._process.size, len(self.knots)
        blocks = np.zeros((2, size, size, count)).transpose(0, 3, 2, 1)
        blocks[0] = np.eye(size)
        knot, part = np.divmod(self._free, size)
        for k, band in enumerate(self._lower):
            column = np.flatnonzero(knot[k:] - knot[: len(knot) - k] <= 1)
            row = column + k
            blocks[knot[row] - knot[column], knot[column], part[row], part[column]] = band[column]
        back = inverse(blocks[0]).mT
        back[self._observed // size, self._observed % size] = 0.0
        return StateErrors(-times(back, blocks[1].mT), times(back, back.mT))

    def inverse_diagonal(self) -> Array:
        """That of P_oo − P_ou P_uu⁻¹ P_uo, in which an observation meets the states of three knots only."""
        size, columns = self._process.size, self._whitening[:, self._observed]
        diagonal = np.asarray(columns.multiply(columns).sum(axis=0)).ravel() / self._units[:, 0] ** 2
        if len(self._free):
            pull, knot = self._pull.tocoo(), self._observed // size
            near, part = np.divmod(self._free[pull.row], size)
            rows = np.zeros((3, len(knot), 1, size))
            rows[near - knot[pull.col] + 1, pull.col, 0, part] = pull.data
            errors, carried = self._errors, np.zeros(rows.shape[1:])
            for k, covariance in enumerate((errors.own, errors.own, errors.total)):
                at, carried = np.clip(knot + k - 1, 0, len(self.knots) - 1), carried + rows[k]
                diagonal -= (times(carried, covariance[at]) * carried).sum(axis=(1, 2))
                carried = times(carried, errors.gain[at])
        return np.asarray(diagonal / self._sill)

    def _weights(self, target: Sites) -> tuple[Array | Band, Array]:
        if target.has_cells:
            cross = self.kernel.matrix(self.sites, target)
            zeta, weights = self.solve(cross), np.zeros((target.size, self._count))
            weights[:, self._observed] = (zeta * self._units).T
            return weights, np.maximum(self.kernel.diagonal(target) - (zeta * cross).sum(axis=0), 0.0)
        bridge = Bridge.between(self._process, self.knots, target[target.names[0]])
        variance = self._errors.variance(bridge) if len(self._free) else bridge.variance
        return bridge.band(len(self.knots)), self._sill * variance

    def zeta(self, target: Sites, among: Array | None = None) -> Array:
        weights = self.weights(target)[0]
        if among is not None and len(among) < target.size:
            return along(weights, self._states(np.equal.outer(np.arange(self.sites.size), among) * 1.0), 0)
        on_states = super().zeta(target).T
        zeta = on_states[self._observed] / self._units
        if len(self._free):
            zeta += self._pull.T @ self._solve_free(np.ascontiguousarray(on_states[self._free]))
        return np.asarray(zeta.T if among is None else zeta[among].T)

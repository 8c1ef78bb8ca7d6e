"""A Markov axis without noise, in O(n)."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy.linalg import lapack

from fieldblup import limits
from fieldblup.errors import SolverError
from fieldblup.kriging.axes.base import Axis, DenseAxis
from fieldblup.kriging.axes.states import Bridge, StateErrors, inverse, process_of, times, whitener
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.tensors import Band, along_columns, blocks, dense, sparse_rows, unit_columns
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_MANY = 256
"""Columns from which a solve by whole rows beats LAPACK's, which takes them one by one."""


class BandedAxis(Axis):
    """The states (y, y′, …) at the knots have the block-tridiagonal precision P = BᵀB, where B whitens each step.

    The components that were not observed solve P_uu x_u = −P_uo y. That system stays well-conditioned however long
    the length is, and the observed components are copied, so the data are reproduced exactly. A short step beside a
    long one does cost digits, which refinement wins back.
    """

    lost = 1.0
    """The largest factor by which a pivot of P_uu cancelled."""

    def __init__(self, kernel: Kernel, sites: Sites) -> None:
        super().__init__(kernel, sites)
        process, probe = process_of(kernel), sites[sites.names[0]]
        assert process is not None
        self._process, self._sill = process, kernel.terms[0].sill
        is_new = np.diff(probe.at, prepend=-np.inf) > 0
        self.knots = probe.at[is_new]
        self._observed = (np.cumsum(is_new) - 1) * process.size + probe.order
        self._units = np.broadcast_to(process.units[probe.order], probe.at.shape)[:, None]
        self._unit_states: Cache[Any] = Cache(2**28)
        self._count = len(self.knots) * process.size
        self.growth = self._count / sites.size
        is_free = np.ones(self._count, dtype=bool)
        is_free[self._observed] = False
        self._free = np.flatnonzero(is_free)
        try:
            self._white, steps = self._steps(is_free[: process.size])
            self._factorise(steps)
        except np.linalg.LinAlgError as error:
            raise SolverError(
                f"The covariance along {sites.names[0]!r} is too ill-conditioned to solve: points are "
                f"{np.diff(self.knots).min():g} apart. Merge them, add `noise`, or use a rougher kernel."
            ) from error

    def _steps(self, free_at_start: Array) -> tuple[Any, ...]:
        """The two sparse factors of B: the whitening, and the steps xₖ − Φxₖ₋₁."""
        size, knots = self._process.size, self.knots
        start = self._process.marginal(knots[:1])
        if not start.any():  # known exactly: see Cholesky
            start = np.diag(np.where(free_at_start, 1e-100, 1.0))[None]
        transition, spread = self._process.step(knots[:-1], knots[1:])
        if not (spread[:, 0, 0] > 0).all():
            raise np.linalg.LinAlgError
        white = whitener(np.concatenate([start, spread]))
        self._step_log_determinant = -2 * float(np.log(np.einsum("kii->ki", white)).sum())
        self._contrast = float(np.exp(abs(np.diff(np.log(spread[:, 0, 0]))).max(initial=0)))
        rows, own = np.zeros((len(knots), size, 2 * size)), np.repeat(np.arange(len(knots)) * size, size)
        rows[0, :, :size], rows[1:, :, :size], rows[1:, :, size:] = np.eye(size), -transition, np.eye(size)
        bands = Band(own, white.reshape(-1, size), 0), Band(np.maximum(own - size, 0), rows.reshape(-1, 2 * size), 0)
        return tuple(sparse_rows(band.index, band.values, self._count) for band in bands)

    def _residual(self, columns: Array) -> Array:
        """B_o y. The steps are taken before they are whitened, so that nearly equal values cancel exactly."""
        return np.asarray(self._white @ (self._observed_steps @ columns))

    def _force(self, residual: Array) -> Array:
        """B_oᵀ times a residual."""
        return np.asarray(self._observed_steps.T @ (self._white.T @ residual))

    def _factorise(self, steps: Any) -> None:
        self._observed_steps = steps[:, self._observed].multiply(1 / self._units.T).tocsr()
        self._of_free, self._passes = self._white @ steps[:, self._free], 1
        if not len(self._free):
            return
        self._pull = -(self._of_free.T @ (self._white @ self._observed_steps)).tocsr()
        block = scipy.sparse.tril(self._of_free.T @ self._of_free, format="coo")
        bands = np.zeros((int((block.row - block.col).max()) + 1, len(self._free)))
        bands[block.row - block.col, block.col] = block.data
        self._lower = scipy.linalg.cholesky_banded(bands, lower=True, check_finite=False)
        self.lost = float((bands[0] / self._lower[0] ** 2).max())
        self._passes = 8 if max(self.lost * 10, self._contrast) > 1e4 else 1
        close = self._contrast ** (2 / (2 * self._process.size - 1))  # of the covariance, from the closest pair
        self.condition = max(self.lost, min(close, 1e11), 1e4 * close**0.5)  # refinement leaves its root

    def _solve_free(self, columns: Array) -> Array:
        """P_uu⁻¹ times the columns, which may be overwritten."""
        if columns.shape[1] < _MANY:
            return np.asarray(lapack.dpbtrs(self._lower, columns, lower=True)[0])
        columns *= self._lower[0, :, None] ** -2
        self._solve_rows(list(columns))
        return columns

    @one_blas_thread()
    def _solve_rows(self, rows: list[Array]) -> None:
        """The same in place, for the contiguous rows of many columns that have been divided by the pivots."""
        lower, count, axpy, size = self._lower, len(rows), scipy.linalg.blas.daxpy, len(rows[0])
        earlier, lag = np.nonzero(np.add.outer(np.arange(count), np.arange(1, len(lower))) < count)
        later, back = earlier + lag + 1, -lower[lag + 1, earlier] / lower[0, earlier]
        forth = back * (lower[0, earlier] / lower[0, later]) ** 2
        for steps in ((earlier, later, forth), (later[::-1], earlier[::-1], back[::-1])):
            for source, changed, weight in zip(*(one.tolist() for one in steps), strict=True):
                axpy(rows[source], rows[changed], size, weight)

    def _balance(self, residual: Array, force: Array | float, passes: int) -> Array:
        """The step δ with B_uᵀ(residual + B_u δ) = force. The residual is updated in place.

        Refining the residual itself, never recomputed from the states, keeps the huge rows of a short step from
        swamping the others.
        """
        total = np.zeros((len(self._free), residual.shape[1]))
        for _ in range(passes if len(self._free) else 0):
            step = self._solve_free(force - self._of_free.T @ residual)
            residual += self._of_free @ step
            total += step
            if (abs(step).max(axis=0) <= 1e-15 * abs(total).max(axis=0)).all():
                break
        return total

    @cached_property
    def _unsolved(self) -> Band:
        """From the observations to the observed components, with −P_uo y over the pivots in place of the others."""
        size, pull, own = self._process.size, self._pull.tocoo(), np.arange(self.sites.size)
        rows, columns = np.concatenate([self._free[pull.row], self._observed]), np.concatenate([pull.col, own])
        start = np.searchsorted(self._observed, (np.arange(self._count) // size - 1) * size)
        width = int((columns - start[rows]).max()) + 1
        start, values = np.minimum(start, len(own) - width), np.zeros((self._count, width))
        values[rows, columns - start[rows]] = np.concatenate(
            [pull.data / self._lower[0, pull.row] ** 2, 1 / self._units[:, 0]]
        )
        return Band(start, values, len(own))

    def _states(self, columns: Array) -> Array:
        if columns.shape[1] >= _MANY and len(self._free) and self._passes == 1:
            out = self._unsolved.apply(columns[None])[0]
            self._solve_rows([out[row] for row in self._free.tolist()])
            return np.asarray(out)
        columns = np.ascontiguousarray(columns)
        out = np.empty((self._count, columns.shape[1]))
        out[self._observed] = columns if (self._units == 1).all() else columns / self._units
        if self._passes > 1:
            out[self._free] = self._balance(self._residual(columns), 0.0, self._passes)
        elif len(self._free):
            out[self._free] = self._solve_free(self._pull @ columns)
        return out

    def states(self, grid: Array, axis: int) -> Array:
        return grid if self._process.size == 1 else along_columns(self._states, grid, axis)

    def solve(self, columns: Array) -> Array:
        residual = self._residual(columns)
        few = columns.shape[1] < 32  # the trend's columns are few, and so smooth that they need a second pass
        self._balance(residual, 0.0, max(self._passes, 1 + few))
        return np.asarray(self._force(residual) / self._sill)

    @property
    def log_determinant(self) -> float:
        free = 2 * np.log(self._lower[0]).sum() if len(self._free) else 0.0
        return float(self._step_log_determinant + free + np.log(self._sill * self._units**2).sum())

    @cached_property
    def _errors(self) -> StateErrors:
        """From the blocks of P_uu's Cholesky factor, with identity rows where a component was observed."""
        size, count = self._process.size, len(self.knots)
        factor = np.zeros((2, size, size, count)).transpose(0, 3, 2, 1)
        factor[0] = np.eye(size)
        knot, part = np.divmod(self._free, size)
        for k, band in enumerate(self._lower):
            column = np.flatnonzero(knot[k:] - knot[: len(knot) - k] <= 1)
            row = column + k
            factor[knot[row] - knot[column], knot[column], part[row], part[column]] = band[column]
        back = inverse(factor[0]).mT
        back[self._observed // size, self._observed % size] = 0.0
        return StateErrors(-times(back, factor[1].mT), times(back, back.mT))

    def inverse_diagonal(self) -> Array:
        """That of P_oo − P_ou P_uu⁻¹ P_uo, in which an observation meets the states of three knots only."""
        size, columns = self._process.size, self._white @ self._observed_steps
        diagonal = np.asarray(columns.multiply(columns).sum(axis=0)).ravel()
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
        if among is not None:
            states = self._unit_states.get(among.tobytes(), lambda: self._states_of_units(among))
            rows = sparse_rows(weights.index, weights.values, self._count) if isinstance(weights, Band) else weights
            product = rows @ states
            return np.asarray(product.toarray() if scipy.sparse.issparse(product) else product)
        on_states, residual = dense(weights).T, np.zeros((self._count, target.size))
        self._balance(residual, on_states[self._free], self._passes)
        return np.asarray((on_states[self._observed] / self._units - self._force(residual)).T)

    def _states_of_units(self, among: Array) -> "scipy.sparse.csr_array":
        """The states for data that are 1 at one observation. They die away, so they are kept sparse."""
        parts = []
        for run in blocks(len(among), self._count):
            states = self._states(unit_columns(self.sites.size, among[run]))
            parts.append(scipy.sparse.csr_array(np.where(abs(states) > 1e-30 * abs(states).max(axis=0), states, 0.0)))
        return scipy.sparse.hstack(parts, format="csr")


def markov_axis(kernel: Kernel, sites: Sites) -> Axis:
    """The banded axis, unless it cancels badly and the dense one does better, as for channels on nearly equal knots."""
    try:
        banded = BandedAxis(kernel, sites)
    except SolverError:
        if sites.size > limits.EXACT:
            raise
        return DenseAxis(kernel, sites)
    if banded.lost < 1e7 or sites.size > limits.EXACT:
        return banded
    plain = DenseAxis(kernel, sites)
    return plain if plain.condition < banded.lost or banded.lost > 1e14 else banded

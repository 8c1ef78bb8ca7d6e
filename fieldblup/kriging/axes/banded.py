"""A Markov axis without noise, in O(n)."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy
from scipy.linalg import lapack

from fieldblup import limits
from fieldblup.errors import SolverError
from fieldblup.kriging.axes.base import WEIGHTS_KEPT, Axis, DenseAxis
from fieldblup.kriging.axes.states import Bridge, StateErrors, process_of
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.stacks import inverse, times, whitener
from fieldblup.linalg.tensors import Band, along_columns, blocks, dense, sparse_rows, unit_columns
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_MANY_COLUMNS = 256
"""The columns from which a solve by whole rows beats LAPACK's, which takes them one by one."""
_FEW_COLUMNS = 32
"""Fewer columns are probably the trend's, which are so smooth that a solve needs a second pass."""
_REFINING_PASSES = 8
"""The most passes of a solve where digits are lost. They end as soon as one changes nothing."""
_SOME_CANCELLATION, _ALL_CANCELLED = 1e7, 1e14
"""Values of `cancellation`: from the first a dense axis may be the more accurate, and from the second it is taken."""


class BandedAxis(Axis):
    """The states (y, y′, …) at the knots have the block-tridiagonal precision P = BᵀB, where B whitens each step.

    The subscript o marks the components that were observed, and u the free ones, which were not. Those solve
    P_uu x_u = −P_uo y. That system stays well-conditioned however long the length is, and the observed components are
    copied, so the data are reproduced exactly. A short step beside a long one does cost digits, which refinement wins
    back.
    """

    cancellation = 1.0
    """The largest factor by which a pivot of P_uu cancelled."""
    _passes = 1

    def __init__(self, kernel: Kernel, sites: Sites) -> None:
        super().__init__(kernel, sites)
        process = process_of(kernel)
        assert process is not None
        self._process = process
        self._sill = kernel.terms[0].sill
        observations = sites[sites.names[0]]
        is_new_knot = np.diff(observations.at, prepend=-np.inf) > 0
        self.knots = observations.at[is_new_knot]
        self._state_count = len(self.knots) * process.size
        self.growth = self._state_count / sites.size
        self._observed = (np.cumsum(is_new_knot) - 1) * process.size + observations.order
        self._units = np.broadcast_to(process.units[observations.order], observations.at.shape)[:, None]
        is_free = np.ones(self._state_count, dtype=bool)
        is_free[self._observed] = False
        self._free = np.flatnonzero(is_free)
        self._unit_states: Cache[scipy.sparse.csr_array] = Cache(WEIGHTS_KEPT)
        try:
            self._factorise(is_free[: process.size])
        except np.linalg.LinAlgError as error:
            raise SolverError(
                f"The covariance along {sites.names[0]!r} is too ill-conditioned to solve: points are "
                f"{np.diff(self.knots).min():g} apart. Merge them, add `noise`, or use a rougher kernel."
            ) from error

    def _factorise(self, is_free_at_start: Array) -> None:
        """Set up B, as the whitening times the steps xₖ − Φxₖ₋₁, and the banded factor of P_uu."""
        start = self._process.marginal(self.knots[:1])
        if not start.any():  # The state is known exactly. As in `Cholesky`, what was observed gets a variance of 1.
            start = np.diag(np.where(is_free_at_start, 1e-100, 1.0))[None]
        transition, step_noise = self._process.step(self.knots[:-1], self.knots[1:])
        step_variance = step_noise[:, 0, 0]
        if not (step_variance > 0).all():
            raise np.linalg.LinAlgError
        white = whitener(np.concatenate([start, step_noise]))
        self._step_log_determinant = -2 * float(np.log(np.einsum("kii->ki", white)).sum())
        self._whitening, steps = _sparse_factors(white, transition)
        self._observed_steps = steps[:, self._observed].multiply(1 / self._units.T).tocsr()
        self._b_free = self._whitening @ steps[:, self._free]
        if not len(self._free):
            return
        self._pull = -(self._b_free.T @ (self._whitening @ self._observed_steps)).tocsr()
        """−P_uo."""
        precision = scipy.sparse.tril(self._b_free.T @ self._b_free, format="coo")
        bands = np.zeros((int((precision.row - precision.col).max()) + 1, len(self._free)))
        bands[precision.row - precision.col, precision.col] = precision.data
        self._lower = scipy.linalg.cholesky_banded(bands, lower=True, check_finite=False)
        self.cancellation = float((bands[0] / self._lower[0] ** 2).max())
        self._judge_rounding(step_variance)

    def _judge_rounding(self, step_variance: Array) -> None:
        """Set the passes and the condition, by the largest ratio of the variances of two steps in a row."""
        contrast = float(np.exp(abs(np.diff(np.log(step_variance))).max(initial=0)))
        if self.cancellation > 1e3 or contrast > 1e4:
            self._passes = _REFINING_PASSES
        of_closest_pair = contrast ** (2 / (2 * self._process.size - 1))  # the condition number of the covariance
        after_refinement = 1e4 * of_closest_pair**0.5
        self.condition = max(self.cancellation, min(of_closest_pair, 1e11), after_refinement)

    def _residual(self, columns: Array) -> Array:
        """B_o y. The steps are taken before they are whitened, so that nearly equal values cancel exactly."""
        return np.asarray(self._whitening @ (self._observed_steps @ columns))

    def _on_observations(self, residual: Array) -> Array:
        """B_oᵀ times a residual."""
        return np.asarray(self._observed_steps.T @ (self._whitening.T @ residual))

    def _solve_free(self, columns: Array) -> Array:
        """P_uu⁻¹ times the columns, which may be overwritten."""
        if columns.shape[1] < _MANY_COLUMNS:
            return np.asarray(lapack.dpbtrs(self._lower, columns, lower=True)[0])
        columns *= self._lower[0, :, None] ** -2
        self._solve_rows(list(columns))
        return columns

    @one_blas_thread()
    def _solve_rows(self, rows: list[Array]) -> None:
        """The same in place, for the contiguous rows of many columns that have been divided by the pivots."""
        lower = self._lower
        diagonal = lower[0]
        is_entry = np.add.outer(np.arange(len(rows)), np.arange(1, len(lower))) < len(rows)
        earlier, band = np.nonzero(is_entry)
        later = earlier + band + 1
        backward = -lower[band + 1, earlier] / diagonal[earlier]
        forward = backward * (diagonal[earlier] / diagonal[later]) ** 2
        _add_multiples(rows, earlier, later, forward)
        _add_multiples(rows, later[::-1], earlier[::-1], backward[::-1])

    def _balance(self, residual: Array, right: Array | float, passes: int) -> Array:
        """The δ with B_uᵀ(residual + B_u δ) = right. The residual is updated in place.

        Refining the residual itself, never recomputed from the states, keeps the huge rows of a short step from
        swamping the others.
        """
        total = np.zeros((len(self._free), residual.shape[1]))
        if not len(self._free):
            return total
        for _ in range(passes):
            change = self._solve_free(right - self._b_free.T @ residual)
            residual += self._b_free @ change
            total += change
            if (abs(change).max(axis=0) <= 1e-15 * abs(total).max(axis=0)).all():
                break
        return total

    @cached_property
    def _unsolved(self) -> Band:
        """From the observations to the observed components, with −P_uo y over the pivots in place of the others."""
        size = self._process.size
        pull = self._pull.tocoo()
        rows = np.concatenate([self._free[pull.row], self._observed])
        columns = np.concatenate([pull.col, np.arange(self.sites.size)])
        entries = np.concatenate([pull.data / self._lower[0, pull.row] ** 2, 1 / self._units[:, 0]])
        knot_before = np.arange(self._state_count) // size - 1
        start = np.searchsorted(self._observed, knot_before * size)
        width = int((columns - start[rows]).max()) + 1
        start = np.minimum(start, self.sites.size - width)
        values = np.zeros((self._state_count, width))
        values[rows, columns - start[rows]] = entries
        return Band(start, values, self.sites.size)

    def _states(self, columns: Array) -> Array:
        if columns.shape[1] >= _MANY_COLUMNS and len(self._free) and self._passes == 1:
            out = self._unsolved.apply(columns[None])[0]
            self._solve_rows([out[row] for row in self._free.tolist()])
            return np.asarray(out)
        columns = np.ascontiguousarray(columns)
        out = np.empty((self._state_count, columns.shape[1]))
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
        fewest_passes = 2 if columns.shape[1] < _FEW_COLUMNS else 1
        self._balance(residual, 0.0, max(self._passes, fewest_passes))
        return np.asarray(self._on_observations(residual) / self._sill)

    @property
    def log_determinant(self) -> float:
        of_free = 2 * np.log(self._lower[0]).sum() if len(self._free) else 0.0
        return float(self._step_log_determinant + of_free + np.log(self._sill * self._units**2).sum())

    @cached_property
    def _errors(self) -> StateErrors:
        """From the blocks of P_uu's Cholesky factor, with identity rows where a component was observed."""
        size = self._process.size
        # The blocks on the diagonal and those below it, each as a stack in Fortran order.
        factor = np.zeros((2, size, size, len(self.knots))).transpose(0, 3, 2, 1)
        factor[0] = np.eye(size)
        knot, component = np.divmod(self._free, size)
        for k, band in enumerate(self._lower):
            column = np.flatnonzero(knot[k:] - knot[: len(knot) - k] <= 1)
            row = column + k
            factor[knot[row] - knot[column], knot[column], component[row], component[column]] = band[column]
        diagonal, below = factor
        root = inverse(diagonal).mT
        root[self._observed // size, self._observed % size] = 0.0
        return StateErrors(-times(root, below.mT), times(root, root.mT))

    def inverse_diagonal(self) -> Array:
        """The diagonal of P_oo − P_ou P_uu⁻¹ P_uo."""
        b_observed = self._whitening @ self._observed_steps
        diagonal = np.asarray(b_observed.multiply(b_observed).sum(axis=0)).ravel()
        if not len(self._free):
            return np.asarray(diagonal / self._sill)
        # An observation meets the states of three knots only: the one before, its own and the one after.
        size = self._process.size
        pull = self._pull.tocoo()
        knot = self._observed // size
        free_knot, component = np.divmod(self._free[pull.row], size)
        pulls = np.zeros((3, len(knot), 1, size))
        pulls[free_knot - knot[pull.col] + 1, pull.col, 0, component] = pull.data
        errors = self._errors
        carried = np.zeros(pulls.shape[1:])
        for k, covariance in enumerate((errors.added, errors.added, errors.total)):
            at = np.clip(knot + k - 1, 0, len(self.knots) - 1)
            carried = carried + pulls[k]
            diagonal -= (times(carried, covariance[at]) * carried).sum(axis=(1, 2))
            carried = times(carried, errors.gain[at])
        return np.asarray(diagonal / self._sill)

    def _weights(self, target: Sites) -> tuple[Array | Band, Array]:
        if target.are_at_points:
            bridge = Bridge.between(self._process, self.knots, target[target.names[0]])
            variance = self._errors.variance(bridge) if len(self._free) else bridge.variance
            return bridge.band(len(self.knots)), self._sill * variance
        cross = self.kernel.matrix(self.sites, target)
        zeta = self.solve(cross)
        weights = np.zeros((target.size, self._state_count))
        weights[:, self._observed] = (zeta * self._units).T
        return weights, np.maximum(self.kernel.diagonal(target) - (zeta * cross).sum(axis=0), 0.0)

    def zeta(self, target: Sites, among: Array | None = None) -> Array:
        weights, _ = self.weights(target)
        if among is not None:
            states = self._unit_states.get(among.tobytes(), lambda: self._states_of_units(among))
            if isinstance(weights, Band):
                return np.asarray((sparse_rows(weights.index, weights.values, self._state_count) @ states).toarray())
            return np.asarray(weights @ states)
        on_states = dense(weights).T
        residual = np.zeros((self._state_count, target.size))
        self._balance(residual, on_states[self._free], self._passes)
        return np.asarray((on_states[self._observed] / self._units - self._on_observations(residual)).T)

    def _states_of_units(self, among: Array) -> scipy.sparse.csr_array:
        """The states for data that are 1 at one observation. They die away, so they are kept sparse."""
        parts = []
        for run in blocks(len(among), self._state_count):
            states = self._states(unit_columns(self.sites.size, among[run]))
            matters = abs(states) > 1e-30 * abs(states).max(axis=0)
            parts.append(scipy.sparse.csr_array(np.where(matters, states, 0.0)))
        return scipy.sparse.hstack(parts, format="csr")


def _sparse_factors(white: Array, transition: Array) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """The block-diagonal matrix of the whiteners, and the matrix that takes the states to x₀ and xₖ − Φxₖ₋₁."""
    knots, size, _ = white.shape
    first_of_knot = np.repeat(np.arange(knots) * size, size)
    whitening = Band(first_of_knot, white.reshape(-1, size), knots * size)
    rows = np.zeros((knots, size, 2 * size))
    rows[0, :, :size] = np.eye(size)
    rows[1:, :, :size] = -transition
    rows[1:, :, size:] = np.eye(size)
    steps = Band(np.maximum(first_of_knot - size, 0), rows.reshape(-1, 2 * size), knots * size)
    return (
        sparse_rows(whitening.index, whitening.values, whitening.columns),
        sparse_rows(steps.index, steps.values, steps.columns),
    )


def _add_multiples(rows: list[Array], sources: Array, targets: Array, weights: Array) -> None:
    """rows[target] += weight × rows[source] in turn, without a temporary array."""
    axpy = scipy.linalg.blas.daxpy
    length = len(rows[0])
    for source, target, weight in zip(sources.tolist(), targets.tolist(), weights.tolist(), strict=True):
        axpy(rows[source], rows[target], length, weight)


def markov_axis(kernel: Kernel, sites: Sites) -> Axis:
    """The banded axis, unless it cancels badly and the dense one does better, as for channels on nearly equal knots."""
    try:
        banded = BandedAxis(kernel, sites)
    except SolverError:
        if sites.size > limits.EXACT:
            raise
        return DenseAxis(kernel, sites)
    if banded.cancellation < _SOME_CANCELLATION or sites.size > limits.EXACT:
        return banded
    dense_axis = DenseAxis(kernel, sites)
    dense_is_better = dense_axis.condition < banded.cancellation or banded.cancellation > _ALL_CANCELLED
    return dense_axis if dense_is_better else banded

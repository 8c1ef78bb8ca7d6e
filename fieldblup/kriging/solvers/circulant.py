"""A grid that goes evenly round a circle or the globe: an FFT along the ring, and a dense system for each frequency.

The grid's rows are rings of nodes. A target lies in the cell after some node, at a phase between 0 and 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from fieldblup.errors import SolverError
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.operators.phases import distinct
from fieldblup.kriging.prepared import Prepared
from fieldblup.kriging.solvers.base import ENTRY, FLOP, Cost, Evaluation
from fieldblup.kriging.solvers.on_lattice import FilledPlan, LatticeSolver
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import CURE, JITTERS, jitter_caution
from fieldblup.linalg.low_rank import skeleton
from fieldblup.linalg.regular import TOLERANCE, RegularAxis
from fieldblup.linalg.tensors import blocks, is_grid, rows_of
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel, Stationary
from fieldblup.model.kernels.geometry import Round

_DENSE_IS_QUICK = 1000
"""Observations up to which the dense solver is preferred."""
_MOST_IN_FACTORS = 2**27
"""The numbers (1 GB) that the factors of all frequencies may take."""
_IN_PIECE = 2**21
"""The numbers in the spectra of one piece of the targets."""
_FEW_PHASES = 40
"""Phases up to which each is computed. More are interpolated from a few, which takes samples to find."""
_WORST_CONDITION = 1e15
"""Beyond this no digit is right, so a larger jitter is tried."""


class _Rings(Lattice):
    """The last axis is the ring. A ring that is one point, as at a pole, holds copies of its one observation."""

    poles: Array

    def _empty_cells(self) -> Array | None:
        gaps = super()._empty_cells()
        return None if gaps is None else gaps[~np.isin(gaps // self.shape[1], self.poles)]

    def scatter(self, values: Array) -> Array:
        grid = super().scatter(values)
        if len(self.poles):
            grid[:, self.poles] = grid[:, self.poles].sum(axis=2, keepdims=True)
        return grid

    def gather(self, grid: Array) -> Array:
        if len(self.poles):
            grid = grid.reshape(len(grid), *self.shape).copy()
            grid[:, self.poles] = grid[:, self.poles].sum(axis=2, keepdims=True)
        return super().gather(grid)


class _TargetRows(NamedTuple):
    """Some rows of targets. A target's spectrum is that of its row's phases under its weights, moved to its cell."""

    white: Array
    """L⁻¹ times the spectra of the covariances, of shape (frequencies, rings, rows, phases)."""
    places: Array
    """The flat place of each target, of shape (rows, targets in a row)."""
    cells: Array
    """For each target in a row."""
    weights: Array
    """Of shape (targets in a row, phases)."""


class Circulant(LatticeSolver):
    """Spectra have the shape (frequencies, rings, columns). Prepared data are L⁻¹ times their spectrum."""

    name = "circulant"
    lattice: _Rings

    @classmethod
    def plan_filled(cls, structure: Structure) -> FilledPlan | None:
        if len(structure.kernel.coordinates) < 2:
            return None
        for name, period in _periods(structure.kernel).items():
            if plan := cls._plan_around(structure, name, period):
                return plan
        return None

    @classmethod
    def _plan_around(cls, structure: Structure, name: str, period: float) -> FilledPlan | None:
        """The plan with the rings along one coordinate."""
        kernel = structure.kernel
        observations = structure.observations
        if RegularAxis.through(observations.channels[0].sites[name].at) is None:
            return None
        lattice = _Rings(observations, [[other for other in kernel.coordinates if other != name], [name]])
        rows, around = lattice.axes
        rings, nodes = lattice.shape
        ring = RegularAxis.along(around[name].at) if around.are_point_values else None
        if ring is None or abs(period / ring.step - nodes) > ring.slack() or rings**2 * nodes > 2 * _MOST_IN_FACTORS:
            return None
        noise = _noise_by_ring(lattice)
        if noise is None or not np.all(kernel.diagonal(lattice.sites) > 0):
            return None

        def at_node(node: int) -> Array:
            """Where the kernel puts this node of each ring."""
            sites = rows.with_functionals({name: Functional.of(np.full(rings, ring.values[node]))})
            return kernel.canonical(sites)[name].at

        lattice.poles = np.flatnonzero((at_node(0) == at_node(1)) & (noise == 0))
        cost = Cost(
            setup=2e-3 + lattice.size * rings * (ENTRY / 2 + FLOP * rings),
            per_slice=lattice.size * (ENTRY + 20 * FLOP * rings),
            per_target=rings * ENTRY,
        )
        return FilledPlan(
            cls.name,
            partial(cls, kernel, lattice, ring, noise),
            cost,
            preferred=observations.size > _DENSE_IS_QUICK,
            likelihood_order=rings * (nodes / 2) ** (1 / 3),  # one such matrix is as much work as all frequencies
            lattice=lattice,
        )

    @one_blas_thread()
    def __init__(self, kernel: Kernel, lattice: _Rings, ring: RegularAxis, noise: Array) -> None:
        self.lattice = lattice
        self._kernel = kernel
        self._ring = ring
        (self._ring_name,) = lattice.axes[1].names
        rows = lattice.axes[0]
        poles = lattice.poles
        runs = (rows.take(run) for run in blocks(rows.size, lattice.size, _IN_PIECE))
        matrices = np.concatenate([self._spectra(run, np.zeros(1)).real for run in runs], axis=2)
        variance = np.broadcast_to(kernel.diagonal(lattice.sites), lattice.shape)[:, 0]
        norm = (abs(matrices).sum(axis=2) / variance).max()
        # A pole has only the frequency 0. In the others it stands apart, and is taken out after the factorisation.
        matrices[1:, poles] = 0.0
        matrices[1:, :, poles] = 0.0
        matrices[1:, poles, poles] = variance[poles]
        self._roots, self.condition, jitter = _inverse_roots(matrices, noise, variance, norm)
        self.cautions = [jitter_caution("of the observations", jitter)] if jitter else []
        self._multiplicity = np.where(2 * np.arange(len(matrices)) % ring.count, 2.0, 1.0)
        """How many frequencies each stands for."""
        log_pivots = np.log(self._roots.diagonal(axis1=1, axis2=2))
        log_pivots[1:, poles] = 0.0
        of_all_copies = -2 * self._multiplicity @ log_pivots.sum(axis=1)
        self._log_determinant = float(of_all_copies - len(poles) * np.log(ring.count))
        self._roots[1:, poles] = 0.0

    def _covariances(self, rows: Sites, lags: Array, order: int, sources: Sites) -> Array:
        """The covariances of targets that are so many steps ahead of the sources."""
        ahead = rows.with_functionals({self._ring_name: Functional.of(lags * self._ring.step, order)})
        behind = sources.with_functionals({self._ring_name: Functional.of(np.zeros((1,) * lags.ndim))})
        return self._kernel.covariance(ahead, behind)

    def _spectra(self, rows: Sites, phases: Array, order: int = 0) -> Array:
        """The spectra of the covariances of the rings with targets at each phase on each of some flat rows."""
        nodes = self._ring.count
        rings = self.lattice.axes[0].padded(after=1)
        lags = phases[:, None] + np.arange(nodes)
        is_even = order % 2 == 0
        lags, index = distinct(np.minimum(lags, nodes - lags) if is_even else lags)
        by_row = []
        for row in range(rows.size):
            table = self._covariances(rows.take(slice(row, row + 1)).padded(before=1), lags[None], order, rings)
            by_row.append(scipy.fft.rfft(table.take(index, axis=1)))
        spectra = np.stack(by_row, axis=1).reshape(rings.size, -1, nodes // 2 + 1)
        return np.ascontiguousarray(spectra.transpose(2, 0, 1))

    def _whiten(self, spectra: Array) -> Array:
        return _real_times_complex(self._roots, spectra)

    def _unwhitened_on_rings(self, white: Array) -> Array:
        """L⁻ᵀ times the spectra, as grids."""
        spectra = _real_times_complex(self._roots.mT, white)
        return np.asarray(scipy.fft.irfft(spectra.T, self._ring.count))

    def prepare_grid(self, grid: Array) -> Prepared:
        return Prepared(np.ascontiguousarray(self._whiten(scipy.fft.rfft(grid).T).T))

    def solve_grid(self, grid: Array) -> Array:
        return self._unwhitened_on_rings(self.prepare_grid(grid).data.T)

    def _phase_basis(self, rows: Sites, phases: Array, order: int) -> tuple[Array, Array]:
        """A few of the phases, and the weights on them that give the covariances at all."""
        rings = self.lattice.axes[0]
        rng = np.random.default_rng(0)

        def samples(count: int) -> Array:
            """Covariances at all phases, mostly with the nearest rings and nodes, where they are least smooth."""
            sampled = rows.take(rng.integers(rows.size, size=count))
            closeness = abs(self._covariances(sampled.padded(after=1), np.zeros((1, 1)), 0, rings.padded(before=1)))
            rank = np.minimum(rng.geometric(0.4, count), rings.size) - 1
            near = rings.take(np.argsort(-closeness, axis=1, kind="stable")[np.arange(count), rank])
            lags = phases[:, None] + rng.integers(-2, 2, count)
            table = self._covariances(sampled.padded(before=1), lags, order, near.padded(before=1))
            return np.asarray(table / (abs(table).max() or 1.0))

        if len(phases) > _FEW_PHASES:
            polynomials = np.polynomial.chebyshev.chebvander(2 * phases - 1, 15)
            at_node = phases[:, None] == 0
            if basis := skeleton(np.hstack([polynomials, at_node]), samples):
                return basis
        return np.arange(len(phases)), np.eye(len(phases))

    def _pieces(self, target: Sites) -> Iterator[_TargetRows]:
        (rows, around), shapes = self.by_axis(target)
        if not is_grid(shapes) or around.orders is None or around.size == 1:
            yield from self._single_targets(target.flat())
            return
        order = around.orders[self._ring_name]
        cells, phase_of_target = self._ring.locate(around[self._ring_name].at)
        phases, index = distinct(phase_of_target, TOLERANCE)
        used, weights = self._phase_basis(rows, phases, order)
        row_of_target, column_of_target = (rows_of(shape, np.broadcast_shapes(*shapes)) for shape in shapes)
        places = np.empty((rows.size, around.size), dtype=np.intp)
        places[row_of_target, column_of_target] = np.arange(places.size)
        for run in blocks(rows.size, self.lattice.size * len(used), _IN_PIECE):
            white = self._whiten(self._spectra(rows.take(run), phases[used], order))
            white = white.reshape(*white.shape[:2], -1, len(used))
            yield _TargetRows(white, places[run], cells % self._ring.count, weights[index])

    def _single_targets(self, flat: Sites) -> Iterator[_TargetRows]:
        """Targets that share no phases, each as a row of its own."""
        backwards = -np.arange(self._ring.count)
        for run in blocks(flat.size, self.lattice.size, _IN_PIECE):
            cross = self._kernel.matrix(flat.take(run), self.lattice.sites)[..., backwards]
            white = self._whiten(scipy.fft.rfft(cross).T)[..., None]
            yield _TargetRows(white, np.arange(flat.size)[run, None], np.zeros(1, dtype=np.intp), np.ones((1, 1)))

    @one_blas_thread()
    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        target = target.without_covariates()
        data = slices.followed_by(functions).data.T.mT  # (frequencies, rows of data, rings)
        sums = np.empty((data.shape[1], target.size))
        explained = np.empty(target.size)
        for white, places, cells, weights in self._pieces(target):
            spectra = (data @ white.reshape(*white.shape[:2], -1)).reshape(len(data), -1, *white.shape[2:])
            by_phase = scipy.fft.irfft(spectra, self._ring.count, 0)[cells]
            sums[:, places] = np.einsum("tbrp,tp->brt", by_phase, weights)
            if error:  # by Parseval's theorem
                white *= np.sqrt(self._multiplicity / self._ring.count)[:, None, None, None]
                by_row = white.reshape(-1, *white.shape[2:]).swapaxes(0, 1)
                gram = (by_row.conj().mT @ by_row).real
                explained[places] = np.vecdot(weights @ gram, weights)
        sums = sums.reshape(-1, *target.shape)
        if not error:
            return Evaluation(sums)
        return Evaluation.stacked(sums, len(slices), self._kernel.diagonal(target) - explained.reshape(target.shape))

    def memory(self, target: Sites, rows: int) -> int:
        return target.size * (rows + 2) // 2

    @one_blas_thread()
    def zeta_at(self, target: Sites, cells: Array) -> tuple[Array, Array]:
        ring, node = np.divmod(cells, self._ring.count)
        positions = target.without_covariates()
        weights = np.empty((len(cells), positions.size))
        for piece in self._pieces(positions):
            zeta = self._unwhitened_on_rings(piece.white.reshape(*piece.white.shape[:2], -1))
            by_row = zeta.reshape(len(piece.places), -1, *zeta.shape[1:])
            lags = (piece.cells - node[:, None]) % self._ring.count
            for places, by_phase in zip(piece.places, by_row, strict=True):
                phases = zip(by_phase, piece.weights.T, strict=True)
                weights[:, places] = sum(grid[ring[:, None], lags] * share for grid, share in phases)
        if positions.shape != target.shape:
            weights = weights[:, rows_of(positions.shape, target.shape)]
        return np.arange(len(cells)), weights

    def inverse_at(self, cells: Array) -> Array:
        ring, node = np.divmod(cells, self._ring.count)
        among, index = np.unique(ring, return_inverse=True)
        roots = self._roots[:, :, among]
        by_lag = scipy.fft.irfft(roots.mT @ roots, self._ring.count, 0)
        block = np.empty((len(cells), len(cells)))
        for run in blocks(len(cells), len(cells)):
            block[run] = by_lag[(node[run, None] - node) % self._ring.count, index[run, None], index]
        return block

    def inverse_diagonal_grid(self) -> Array:
        by_ring = np.einsum("f,fij,fij->j", self._multiplicity, self._roots, self._roots) / self._ring.count
        by_ring[self.lattice.poles] *= self._ring.count
        return np.repeat(by_ring[:, None], self._ring.count, axis=1)

    @property
    def log_determinant(self) -> float:
        return self._log_determinant


def _periods(kernel: Kernel) -> dict[str, float]:
    """The periods of the coordinates along which every factor is periodic, and with the same period."""
    periods: dict[str, set[float | None]] = {}
    for factor in kernel.factors:
        if factor.white:
            continue
        geometry = factor.geometry if isinstance(factor, Stationary) else None
        for name in factor.names:
            period = geometry.period if isinstance(geometry, Round) and name == factor.names[-1] else None
            periods.setdefault(name, set()).add(period)
    return {name: period for name, (period, *others) in periods.items() if period and not others}


def _noise_by_ring(lattice: Lattice) -> Array | None:
    """None if the noise varies along a ring."""
    if not lattice.observations.noise.any():
        return np.zeros(lattice.shape[0])
    by_axis = lattice.noise_by_axis()
    if by_axis is None:
        return None
    of_rings, along_ring = by_axis
    return None if np.ptp(along_ring) else np.asarray(of_rings * along_ring[0])


def _inverse_roots(matrices: Array, noise: Array, variance: Array, norm: float) -> tuple[Array, float, float]:
    """L⁻¹ for each frequency, their condition number, and the jitter that it took. `matrices` is overwritten."""
    rings = np.arange(len(variance))
    diagonal = matrices[:, rings, rings] + noise
    for jitter in JITTERS:
        matrices[:, rings, rings] = diagonal + jitter * variance
        factors = [scipy.linalg.lapack.dpotrf(matrix, lower=True) for matrix in matrices]
        if any(failed for _, failed in factors):
            continue
        roots = np.array([scipy.linalg.lapack.dtrtri(lower, lower=True)[0] for lower, _ in factors])
        condition = float(norm * (np.einsum("fij,fij->fj", roots, roots) * variance).max())
        if condition < _WORST_CONDITION:
            return roots, condition, jitter
    raise SolverError(f"The covariance of the observations is not positive definite. Check the kernel. {CURE}")


def _real_times_complex(matrices: Array, spectra: Array) -> Array:
    """A real product over the real and imaginary parts, which spares making the matrices complex."""
    return np.asarray(matrices @ np.ascontiguousarray(spectra).view(float)).view(complex)

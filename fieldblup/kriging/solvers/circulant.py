"""A grid that goes evenly round a circle or the globe: an FFT along the ring, and a dense system for each frequency."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy

from fieldblup.errors import SolverError
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.operators.phases import distinct
from fieldblup.kriging.solvers.base import ENTRY, FLOP, Cost, Evaluation, FilledPlan, LatticeSolver, Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import CURE, JITTERS, jitter_caution
from fieldblup.linalg.low_rank import skeleton
from fieldblup.linalg.regular import TOLERANCE, RegularAxis
from fieldblup.linalg.tensors import blocks, is_grid, rows_of
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel, Stationary
from fieldblup.model.kernels.geometry import Round

_SMALL, _LARGEST = 1000, 2**27
"""The observations up to which the dense solver is preferred, and the most numbers in the factors."""
_PIECE = 2**21


def _periods(kernel: Kernel) -> dict[str, float]:
    """Of the coordinates along which every factor is periodic, and with the same period."""
    found: dict[str, set[float | None]] = {}
    for factor in (factor for factor in kernel.factors if not factor.white):
        geometry = factor.geometry if isinstance(factor, Stationary) else None
        for name in factor.names:
            found.setdefault(name, set()).add(
                geometry.period if isinstance(geometry, Round) and name == factor.names[-1] else None
            )
    return {name: period for name, (period, *others) in found.items() if period and not others}


class _Rings(Lattice):
    """The last axis is the ring. A ring that is one point, as at a pole, holds copies of its one observation."""

    poles: Array

    def _empty_cells(self) -> Array | None:
        gaps = super()._empty_cells()
        return gaps if gaps is None else gaps[~np.isin(gaps // self.shape[1], self.poles)]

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


class Circulant(LatticeSolver):
    """Spectra have the shape (frequencies, rings, columns). Data are loaded as L⁻¹ times their spectrum."""

    name = "circulant"
    lattice: _Rings

    @classmethod
    def plan_filled(cls, structure: Structure) -> FilledPlan | None:
        kernel, observations = structure.kernel, structure.observations
        for name, period in _periods(kernel).items() if len(kernel.coordinates) > 1 else ():
            if RegularAxis.through(observations.channels[0].sites[name].at) is None:
                continue
            lattice = _Rings(observations, [[other for other in kernel.coordinates if other != name], [name]])
            (rows, around), (rings, count) = lattice.axes, lattice.shape
            ring = RegularAxis.along(around[name].at) if around.is_value.all() and not around.has_cells else None
            if ring is None or abs(period / ring.step - count) > ring.slack() or rings**2 * count > 2 * _LARGEST:
                continue
            noise = lattice.noise_by_axis() if observations.noise.any() else [np.zeros(rings), np.ones(count)]
            if noise is None or np.ptp(noise[1]) or not np.all(kernel.diagonal(lattice.sites) > 0):
                continue
            first, second = (rows.with_probes({name: Functional.of(np.full(rings, at))}) for at in ring.values[:2])
            first, second = kernel.canonical(first), kernel.canonical(second)
            lattice.poles = np.flatnonzero((first[name].at == second[name].at) & (noise[0] == 0))
            setup, solve = lattice.size * rings * (ENTRY / 2 + FLOP * rings), lattice.size * (ENTRY + 20 * FLOP * rings)
            cost, build = (
                Cost(2e-3 + setup, solve, rings * ENTRY),
                partial(cls, kernel, lattice, ring, noise[0] * noise[1][0]),
            )
            order = rings * (count / 2) ** (1 / 3)  # one matrix of this order is as much work as all frequencies
            return FilledPlan(
                cls.name, build, cost, observations.size > _SMALL, likelihood_order=order, lattice=lattice
            )
        return None

    @one_blas_thread()
    def __init__(self, kernel: Kernel, lattice: _Rings, ring: RegularAxis, noise: Array) -> None:
        self.lattice, self._kernel, self._ring, self._name = lattice, kernel, ring, lattice.axes[1].names[0]
        rows, poles = lattice.axes[0], lattice.poles
        runs = (rows.take(run) for run in blocks(rows.size, lattice.size, _PIECE))
        matrices = np.concatenate([self._spectra(run, np.zeros(1)).real for run in runs], axis=2)
        variance = np.broadcast_to(kernel.diagonal(lattice.sites), lattice.shape)[:, 0]
        largest, own = (abs(matrices).sum(axis=2) / variance).max(), np.arange(rows.size)
        matrices[1:, poles], matrices[1:, :, poles] = 0.0, 0.0
        matrices[1:, poles, poles] = variance[poles]
        diagonal = matrices[:, own, own] + noise
        for jitter in JITTERS:
            matrices[:, own, own] = diagonal + jitter * variance
            factors = [scipy.linalg.lapack.dpotrf(matrix, lower=True) for matrix in matrices]
            if not any(failed for _, failed in factors):
                self._roots = np.array([scipy.linalg.lapack.dtrtri(lower, lower=True)[0] for lower, _ in factors])
                self.condition = float(largest * (np.einsum("fij,fij->fj", self._roots, self._roots) * variance).max())
                if self.condition < 1e15:
                    break
        else:
            raise SolverError(f"The covariance of the observations is not positive definite. Check the kernel. {CURE}")
        self.cautions = [jitter_caution("of the observations", jitter)] if jitter else []
        self._counts = np.where(2 * np.arange(len(matrices)) % ring.count, 2.0, 1.0)
        """How many frequencies each stands for."""
        pivots = np.log(self._roots[:, own, own])
        pivots[1:, poles] = 0.0
        self._log_determinant = float(-2 * self._counts @ pivots.sum(axis=1) - len(poles) * np.log(ring.count))
        self._roots[1:, poles] = 0.0

    def _covariances(self, rows: Sites, lags: Array, order: int, sources: Sites) -> Array:
        """Of targets that are so many steps ahead of the sources."""
        ahead, behind = Functional.of(lags * self._ring.step, order), Functional.of(np.zeros((1,) * lags.ndim))
        return self._kernel.covariance(rows.with_probes({self._name: ahead}), sources.with_probes({self._name: behind}))

    def _spectra(self, rows: Sites, phases: Array, order: int = 0) -> Array:
        """Of the covariances of the rings with targets at each phase on each of some flat rows."""
        count, sources = self._ring.count, self.lattice.axes[0].padded(after=1)
        lags = phases[:, None] + np.arange(count)
        lags, index = distinct(lags if order % 2 else np.minimum(lags, count - lags))
        tables = (
            self._covariances(rows.take(slice(k, k + 1)).padded(1), lags[None], order, sources)
            for k in range(rows.size)
        )
        spectra = np.stack([scipy.fft.rfft(table.take(index, axis=1)) for table in tables], axis=1)
        return np.ascontiguousarray(spectra.reshape(sources.size, -1, count // 2 + 1).transpose(2, 0, 1))

    def _whiten(self, spectra: Array, back: bool = False) -> Array:
        roots = self._roots.mT if back else self._roots
        return np.asarray(roots @ np.ascontiguousarray(spectra).view(float)).view(complex)

    def _on_rings(self, spectra: Array) -> Array:
        return np.asarray(scipy.fft.irfft(spectra.T, self._ring.count))

    def load_grid(self, grid: Array) -> Array:
        return np.ascontiguousarray(self._whiten(scipy.fft.rfft(grid).T).T).view(float)

    def solve_grid(self, grid: Array) -> Array:
        return self._on_rings(self._whiten(_spectrum(self.load_grid(grid)), back=True))

    def _phase_basis(self, rows: Sites, phases: Array, order: int) -> tuple[Array, Array] | None:
        """A few of many phases, and the weights on them that give the covariances at all."""
        rings, rng = self.lattice.axes[0], np.random.default_rng(0)

        def samples(count: int) -> Array:
            own = rows.take(rng.integers(rows.size, size=count))
            apart = abs(self._covariances(own.padded(after=1), np.zeros((1, 1)), 0, rings.padded(1)))
            rank = np.minimum(rng.geometric(0.4, count), rings.size) - 1
            near = rings.take(np.argsort(-apart, axis=1, kind="stable")[np.arange(count), rank])
            table = self._covariances(
                own.padded(1), phases[:, None] + rng.integers(-2, 2, count), order, near.padded(1)
            )
            return np.asarray(table / (abs(table).max() or 1.0))

        smooth = np.polynomial.chebyshev.chebvander(2 * phases - 1, 15)
        return skeleton(np.hstack([smooth, phases[:, None] == 0]), samples) if len(phases) > 40 else None

    def _pieces(self, target: Sites) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Whitened spectra (frequencies, rings, rows, phases), and for the rows' targets: flat places, cells, weights.

        A target's spectrum is that of its row's phases under its weights, moved round to its cell.
        """
        (rows, around), shapes = self.by_axis(target)
        if not is_grid(shapes) or around.orders is None or around.size == 1:
            flat, behind = target.flat(), -np.arange(self._ring.count)
            for run in blocks(flat.size, self.lattice.size, _PIECE):
                cross = self._kernel.matrix(flat.take(run), self.lattice.sites)[..., behind]
                white = self._whiten(scipy.fft.rfft(cross).T)[..., None]
                yield white, np.arange(flat.size)[run, None], np.zeros(1, dtype=np.intp), np.ones((1, 1))
            return
        order, (cell, phase) = around.orders[self._name], self._ring.locate(around[self._name].at)
        phases, index = distinct(phase, TOLERANCE)
        used, weights = self._phase_basis(rows, phases, order) or (np.arange(len(phases)), np.eye(len(phases)))
        places = np.empty((rows.size, around.size), dtype=np.intp)
        places[*(rows_of(shape, np.broadcast_shapes(*shapes)) for shape in shapes)] = np.arange(places.size)
        for run in blocks(rows.size, self.lattice.size * len(used), _PIECE):
            white = self._whiten(self._spectra(rows.take(run), phases[used], order))
            yield white.reshape(*white.shape[:2], -1, len(used)), places[run], cell % self._ring.count, weights[index]

    @one_blas_thread()
    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        target = target.select(target.names)
        data = _spectrum(loaded if columns is None else np.concatenate([loaded, columns])).mT
        values, explained = np.empty((data.shape[1], target.size)), np.empty(target.size)
        for white, places, cell, weights in self._pieces(target):
            sums = (data @ white.reshape(*white.shape[:2], -1)).reshape(len(data), -1, *white.shape[2:])
            values[:, places] = np.einsum("tbrp,tp->brt", scipy.fft.irfft(sums, self._ring.count, 0)[cell], weights)
            if error:
                white *= np.sqrt(self._counts / self._ring.count)[:, None, None, None]
                columns_first = white.reshape(-1, *white.shape[2:]).swapaxes(0, 1)
                gram = (columns_first.conj().mT @ columns_first).real
                explained[places] = np.vecdot(weights @ gram, weights)
        values = values.reshape(-1, *target.shape)
        if not error:
            return Evaluation(values)
        variance = self._kernel.diagonal(target) - explained.reshape(target.shape)
        return Evaluation.stacked(values, len(loaded), variance)

    def cost(self, target: Sites, rows: int) -> int:
        return target.size * (rows + 2) // 2

    @one_blas_thread()
    def zeta_at(self, target: Sites, cells: Array) -> tuple[Array, Array]:
        (row, node), own = np.divmod(cells, self._ring.count), target.select(target.names)
        out = np.empty((len(cells), own.size))
        for white, places, cell, weights in self._pieces(own):
            zeta = self._on_rings(self._whiten(white.reshape(*white.shape[:2], -1), back=True))
            lags = (cell - node[:, None]) % self._ring.count
            for some, by_phase in zip(places, zeta.reshape(len(places), -1, *zeta.shape[1:]), strict=True):
                out[:, some] = sum(
                    one[row[:, None], lags] * share for one, share in zip(by_phase, weights.T, strict=True)
                )
        return np.arange(len(cells)), out if own.shape == target.shape else out[:, rows_of(own.shape, target.shape)]

    def inverse_at(self, cells: Array) -> Array:
        row, node = np.divmod(cells, self._ring.count)
        among, index = np.unique(row, return_inverse=True)
        roots = self._roots[:, :, among]
        inverse, out = scipy.fft.irfft(roots.mT @ roots, self._ring.count, 0), np.empty((len(cells), len(cells)))
        for run in blocks(len(cells), len(cells)):
            out[run] = inverse[(node[run, None] - node) % self._ring.count, index[run, None], index]
        return out

    def inverse_diagonal_grid(self) -> Array:
        by_ring = np.einsum("f,fij,fij->j", self._counts, self._roots, self._roots) / self._ring.count
        by_ring[self.lattice.poles] *= self._ring.count
        return np.repeat(by_ring[:, None], self._ring.count, axis=1)

    @property
    def log_determinant(self) -> float:
        return self._log_determinant


def _spectrum(loaded: Array) -> Array:
    return np.ascontiguousarray(loaded).view(complex).T

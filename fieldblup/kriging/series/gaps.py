"""The gaps of a series, whose errors have the precision Q_gg: the block of the complete series' precision on them.

A fixed pattern makes the covariance ill-conditioned, but not Q_gg, as long as the gaps move. What remains is the
correlation within each time step, which the inverse of that step's own block takes out.
"""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import DTypeLike

from fieldblup.errors import SolverError
from fieldblup.kriging.series.modes import Modes
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import CURE
from fieldblup.linalg.conjugate_gradients import MOST_STEPS, conjugate_gradients, iterations

DRAWS = 16
"""Simulated errors in one set. They give only what other time steps add to a gap's variance."""
_SETTLED = 2.0
"""A simulation ends when each gap's last move, squared and relative to its errors, is below this over the iterations
and over the steps of the longest gap. Hardly any standard error then lacks a tenth."""
_RUN = 10
"""The least steps that are counted for the longest gap."""
_SINGLE = 1e7
"""The condition number up to which single precision serves. It then moves no standard error by 1%."""


class Gaps:
    """Vectors list the gaps in the order of `cells`."""

    def __init__(self, modes: Modes, cells: Array, direct: bool, tolerance: float | None = None) -> None:
        """Q_gg is factorised whole if `direct`. Otherwise iterations stop at a `tolerance`, by default at rounding."""
        self._modes, self.cells, self.direct, self._tolerance = modes, cells, direct, tolerance
        self._rough = modes if direct else modes.single()
        times, sites = np.divmod(cells, modes.shape[1])
        starts = [0][: len(cells)] if direct else np.unique(times, return_index=True)[1]
        self._runs = [slice(*ends) for ends in itertools.pairwise([*starts, len(cells)])]
        self._blocks = [self._inverted(times[run], sites[run]) for run in self._runs]
        if self._rough is not modes and not self._condition() < _SINGLE:
            self._rough = modes
            self._blocks = [self._inverted(times[run], sites[run]) for run in self._runs]
        self._sets: list[tuple[Array, Array]] = []

    def _condition(self) -> float:
        """About that of Q_gg, or that of Q if it is less."""
        largest = max(float(one.trace()) for one in self._blocks) * _longest_run(self.cells, self._modes.shape)
        return min(largest * self._modes.norm, self._modes.condition)

    def _inverted(self, times: Array, sites: Array) -> Array:
        """The inverse of the block LLᵀ of Q on some cells, or L⁻¹ if that is the only block."""
        for modes in (self._rough, self._modes):
            block = modes.at(times, sites).T
            factorise, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), [block])
            upper, failed = factorise(block, overwrite_a=True)
            if not failed:
                root: Array = invert(upper, overwrite_c=True)[0].T
                return root if self.direct else root.T @ root
        raise SolverError(f"The covariance of the series' gaps is singular. {CURE}")

    def _by_blocks(self, rows: Array) -> Array:
        if self.direct:
            return np.asarray(rows @ self._blocks[0].T @ self._blocks[0])
        rough = rows.astype(self._rough.dtype, copy=False)
        out = np.empty_like(rough)
        for run, inverse in zip(self._runs, self._blocks, strict=True):
            np.matmul(rough[:, run], inverse, out=out[:, run])
        return out.astype(rows.dtype, copy=False)

    def grids(self, rows: Array, dtype: DTypeLike = float) -> Array:
        """With 0 at the observed cells."""
        grids: Array = np.zeros((len(rows), self._modes.shape[0] * self._modes.shape[1]), dtype=dtype)
        for grid, row in zip(grids, rows, strict=True):
            grid[self.cells] = row
        return grids.reshape(len(rows), *self._modes.shape)

    def _picked(self, grids: Array) -> Array:
        return grids.reshape(len(grids), -1).take(self.cells, axis=1)

    def _times(self, rows: Array) -> Array:
        """Q_gg times each row, in the rows' own precision."""
        modes = self._modes if rows.dtype == float else self._rough
        return self._picked(modes.solve(self.grids(rows, modes.dtype)))

    def solved(self, grids: Array) -> tuple[Array, Array]:
        """For grids with 0 in the gaps: the same with the simple kriging of the gaps there, and Q times that."""
        if len(self.cells) and self._tolerance and not self.direct:
            return self._roughly(grids, self._tolerance)
        if len(self.cells):
            right, scale = -self._picked(self._modes.solve(grids)), abs(grids).max(axis=(1, 2))
            if self.direct:
                found = self._by_blocks(right)
                found += self._by_blocks(right - self._times(found))
            else:
                found = conjugate_gradients(self._times, right, self._by_blocks, scale, preconditioned=True)
            grids = grids + self.grids(found)
        return grids, self._modes.solve(grids)

    def _roughly(self, grids: Array, tolerance: float) -> tuple[Array, Array]:
        """Iterations in single precision correct a guess, until the misfit in double precision agrees with them."""
        filled, scale = grids + self.grids(self._guess(grids)), abs(grids).max(axis=(1, 2))[:, None]
        for kind in (self._rough.dtype, self._rough.dtype, float, float):
            dual = self._modes.solve(filled)
            right = (-self._picked(dual) / np.where(scale > 0, scale, 1.0)).astype(kind)
            if abs(self._by_blocks(right)).max() <= 2 * tolerance:
                return filled, dual
            found, allowed = np.zeros_like(right), np.full(len(right), tolerance)
            for _ in itertools.islice(
                iterations(self._times, self._by_blocks, found, right, allowed, True), MOST_STEPS
            ):
                pass
            filled += self.grids(found * scale)
        raise SolverError(f"Conjugate gradients did not converge on the gaps of the series. {CURE}")

    def _guess(self, grids: Array) -> Array:
        """A mean for each step plus one for each site. That is right at once for most functions of a trend."""
        present = 1 - self.grids(np.ones((1, len(self.cells))))[0]
        by_step = np.zeros(grids.shape[:2])
        for _ in range(3):
            by_site = (grids.sum(axis=1) - by_step @ present) / present.sum(axis=0).clip(1)
            by_step = (grids.sum(axis=2) - by_site @ present.T) / present.sum(axis=1).clip(1)
        times, sites = np.divmod(self.cells, present.shape[1])
        return np.asarray(by_step[:, times] + by_site[:, sites])

    def _simulated(self, k: int) -> tuple[Array, Array]:
        """A seeded set of errors x = Q_gg⁻¹b, and the right sides b, whose covariance is Q_gg."""
        while len(self._sets) <= k:
            right = self._picked(self._rough.draw(DRAWS, np.random.default_rng(len(self._sets))))
            found = self._by_blocks(right) if self.direct else np.zeros_like(right)
            if not self.direct:
                self._settle(found, right)
            self._sets.append((found, right))
        return self._sets[k]

    def _settle(self, found: Array, right: Array) -> None:
        """Iterate until the errors hardly move at any gap.

        Those deep in a long gap grow last and by many small steps, since each iteration reaches one time step further.
        """
        before, longest = found.copy(), _longest_run(self.cells, self._modes.shape)
        steps = iterations(self._times, self._by_blocks, found, right.copy(), np.zeros(DRAWS))
        for count, _ in enumerate(itertools.islice(steps, MOST_STEPS), 1):
            before -= found
            moved = (np.einsum("rg,rg->g", before, before) / np.einsum("rg,rg->g", found, found)).max()
            if moved * count * max(longest, _RUN) <= _SETTLED:
                return
            before[:] = found

    @cached_property
    def variances(self) -> Array:
        """The diagonal of Q_gg⁻¹: that within a block is exact, and what the other blocks add to it is simulated."""
        if self.direct:
            return np.asarray(np.einsum("ij,ij->j", self.root(None), self.root(None)))
        (errors, right), within = self._simulated(0), np.concatenate([one.diagonal() for one in self._blocks])
        return np.asarray(within + np.square(errors - self._by_blocks(right), dtype=float).mean(axis=0))

    def root(self, sets: int | None) -> Array:
        """Rows X with XᵀX = Q_gg⁻¹: on average for so many sets of simulated errors, or for None exactly."""
        if sets is None:
            return self._blocks[0] if self._blocks else np.zeros((0, 0))
        return np.asarray(np.concatenate([self._simulated(k)[0] for k in range(sets)]) / np.sqrt(sets * DRAWS))

    @property
    def log_determinant(self) -> float | None:
        return -2 * sum(float(np.log(root.diagonal()).sum()) for root in self._blocks) if self.direct else None


def _longest_run(cells: Array, shape: tuple[int, ...]) -> int:
    """The most consecutive steps that some cells take at one site."""
    times, sites = np.divmod(cells, shape[1])
    by_site = np.sort(sites * (shape[0] + 1) + times)
    return int(np.unique(by_site - np.arange(len(cells)), return_counts=True)[1].max())

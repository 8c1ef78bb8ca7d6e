"""The gaps of a series, whose errors have the precision Q_gg: the block of the complete series' precision on them.

A fixed pattern makes the covariance ill-conditioned, but not Q_gg, as long as the gaps move. What remains is the
correlation within each time step, which the inverse of that step's own block takes out.
"""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import NamedTuple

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
"""A simulation ends when every gap's squared relative move, times the iterations so far and the steps of the longest
gap, is below this. Hardly any standard error is then a tenth too small."""
_SHORTEST_COUNTED = 10
"""In that rule the longest gap counts as at least so many steps."""
_SINGLE = 1e7
"""The condition number up to which single precision serves. It then moves no standard error by 1%."""


class _Simulated(NamedTuple):
    """Right sides b whose covariance is Q_gg, and the errors Q_gg⁻¹b; a row for each draw."""

    errors: Array
    right: Array


class SeriesGaps:
    """Vectors list the gaps in the order of `cells`."""

    def __init__(self, modes: Modes, cells: Array, direct: bool, tolerance: float | None = None) -> None:
        """Q_gg is factorised whole if `direct`. Otherwise iterations stop at a `tolerance`, by default at rounding."""
        self.cells = cells
        self.direct = direct
        self._modes = modes
        self._tolerance = tolerance
        self._times, self._sites = np.divmod(cells, modes.shape[1])
        _, starts = np.unique(self._times, return_index=True)
        if direct:
            starts = starts[:1]
        self._runs = [slice(start, stop) for start, stop in itertools.pairwise([*starts, len(cells)])]
        """The gaps of each block: all if `direct`, or else those of one time step."""
        self._quick_modes = modes if direct else modes.single()
        """In single precision where that serves."""
        self._blocks = [self._inverted(run) for run in self._runs]
        if self._quick_modes is not modes and not self._condition() < _SINGLE:
            self._quick_modes = modes
            self._blocks = [self._inverted(run) for run in self._runs]
        self._sets: list[_Simulated] = []

    @cached_property
    def _longest_gap(self) -> int:
        """The most consecutive steps that are missing at one site."""
        by_site = np.sort(self._sites * (self._modes.shape[0] + 1) + self._times)
        _, lengths = np.unique(by_site - np.arange(len(by_site)), return_counts=True)  # equal within a run
        return int(lengths.max())

    def _condition(self) -> float:
        """About the condition number of Q_gg, or that of Q if it is less."""
        norm_of_inverse = max(float(block.trace()) for block in self._blocks) * self._longest_gap
        return min(norm_of_inverse * self._modes.norm, self._modes.condition)

    def _inverted(self, run: slice) -> Array:
        """The inverse of the block LLᵀ of Q on some gaps, or L⁻¹ if `direct`."""
        for modes in (self._quick_modes, self._modes):
            block = modes.at(self._times[run], self._sites[run]).T
            factorise, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), [block])
            upper, failed = factorise(block, overwrite_a=True)
            if not failed:
                root: Array = invert(upper, overwrite_c=True)[0].T
                return root if self.direct else root.T @ root
        raise SolverError(f"The covariance of the series' gaps is singular. {CURE}")

    def _by_blocks(self, rows: Array) -> Array:
        """The inverse of the blocks times each row. That is Q_gg⁻¹ if `direct`, and else the preconditioner."""
        if self.direct:
            return np.asarray(rows @ self._blocks[0].T @ self._blocks[0])
        converted = rows.astype(self._quick_modes.dtype, copy=False)
        out = np.empty_like(converted)
        for run, inverse in zip(self._runs, self._blocks, strict=True):
            np.matmul(converted[:, run], inverse, out=out[:, run])
        return out.astype(rows.dtype, copy=False)

    def grids(self, rows: Array, dtype: DTypeLike = float) -> Array:
        """Rows over the gaps, as grids with 0 at the observed cells."""
        grids: Array = np.zeros((len(rows), self._modes.shape[0] * self._modes.shape[1]), dtype=dtype)
        for grid, row in zip(grids, rows, strict=True):
            grid[self.cells] = row
        return grids.reshape(len(rows), *self._modes.shape)

    def _at_gaps(self, grids: Array) -> Array:
        return grids.reshape(len(grids), -1).take(self.cells, axis=1)

    def _product(self, rows: Array) -> Array:
        """Q_gg times each row, in the rows' own precision."""
        modes = self._modes if rows.dtype == float else self._quick_modes
        return self._at_gaps(modes.solve(self.grids(rows, modes.dtype)))

    def solved(self, grids: Array) -> tuple[Array, Array]:
        """For grids with 0 in the gaps: the same with the simple kriging of the gaps there, and Q times that."""
        if not len(self.cells):
            return grids, self._modes.solve(grids)
        if self._tolerance and not self.direct:
            return self._solved_roughly(grids, self._tolerance)
        right = -self._at_gaps(self._modes.solve(grids))
        if self.direct:
            in_gaps = self._by_blocks(right)
            in_gaps += self._by_blocks(right - self._product(in_gaps))  # one step of refinement
        else:
            scale = abs(grids).max(axis=(1, 2))
            in_gaps = conjugate_gradients(self._product, right, self._by_blocks, scale, preconditioned=True)
        filled = grids + self.grids(in_gaps)
        return filled, self._modes.solve(filled)

    def _solved_roughly(self, grids: Array, tolerance: float) -> tuple[Array, Array]:
        """Iterations in single precision correct a guess, until the misfit in double precision agrees with them."""
        filled = grids + self.grids(self._guess(grids))
        scale = abs(grids).max(axis=(1, 2))[:, None]
        allowed = np.full(len(grids), tolerance)
        for dtype in (self._quick_modes.dtype, self._quick_modes.dtype, float, float):
            dual = self._modes.solve(filled)
            right = (-self._at_gaps(dual) / np.where(scale > 0, scale, 1.0)).astype(dtype)
            if abs(self._by_blocks(right)).max() <= 2 * tolerance:
                return filled, dual
            correction = np.zeros_like(right)
            steps = iterations(self._product, self._by_blocks, correction, right, allowed, preconditioned=True)
            for _ in itertools.islice(steps, MOST_STEPS):
                pass
            filled += self.grids(correction * scale)
        raise SolverError(f"Conjugate gradients did not converge on the gaps of the series. {CURE}")

    def _guess(self, grids: Array) -> Array:
        """A mean for each step plus one for each site. That is right at once for most functions of a trend."""
        present = 1 - self.grids(np.ones((1, len(self.cells))))[0]
        by_step = np.zeros(grids.shape[:2])
        for _ in range(3):
            by_site = (grids.sum(axis=1) - by_step @ present) / present.sum(axis=0).clip(1)
            by_step = (grids.sum(axis=2) - by_site @ present.T) / present.sum(axis=1).clip(1)
        return np.asarray(by_step[:, self._times] + by_site[:, self._sites])

    def _simulated(self, number: int) -> _Simulated:
        """The set of errors with this number, which is its seed."""
        while len(self._sets) <= number:
            rng = np.random.default_rng(len(self._sets))
            right = self._at_gaps(self._quick_modes.draw(DRAWS, rng))
            errors = self._by_blocks(right) if self.direct else self._settled(right)
            self._sets.append(_Simulated(errors, right))
        return self._sets[number]

    def _settled(self, right: Array) -> Array:
        """Q_gg⁻¹ times the rows, by iterating until the errors hardly move at any gap.

        Those deep in a long gap grow last and by many small steps, since each iteration reaches one time step further.
        """
        errors = np.zeros_like(right)
        move = np.zeros_like(right)
        longest = max(self._longest_gap, _SHORTEST_COUNTED)
        steps = iterations(self._product, self._by_blocks, errors, right.copy(), np.zeros(DRAWS))
        for count, _ in enumerate(itertools.islice(steps, MOST_STEPS), 1):
            move -= errors
            relative_squares = np.einsum("rg,rg->g", move, move) / np.einsum("rg,rg->g", errors, errors)
            if relative_squares.max() * count * longest <= _SETTLED:
                break
            move[:] = errors  # from which the next ones are subtracted
        return errors

    @cached_property
    def variances(self) -> Array:
        """The diagonal of Q_gg⁻¹: that within a block is exact, and what the other blocks add to it is simulated."""
        if self.direct:
            root = self.root(None)
            return np.asarray(np.einsum("ij,ij->j", root, root))
        errors, right = self._simulated(0)
        within_blocks = np.concatenate([block.diagonal() for block in self._blocks])
        return np.asarray(within_blocks + np.square(errors - self._by_blocks(right), dtype=float).mean(axis=0))

    def root(self, sets: int | None) -> Array:
        """Rows X with XᵀX = Q_gg⁻¹: on average for so many sets of simulated errors, or for None exactly."""
        if sets is None:
            return self._blocks[0] if self._blocks else np.zeros((0, 0))
        errors = np.concatenate([self._simulated(number).errors for number in range(sets)])
        return np.asarray(errors / np.sqrt(sets * DRAWS))

    @property
    def log_determinant(self) -> float | None:
        """That of Q_gg, which is known only if `direct`."""
        if not self.direct:
            return None
        return -2 * sum(float(np.log(root.diagonal()).sum()) for root in self._blocks)

"""Factors of matrices whose rank, up to rounding, is far below their size."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.threads import LARGE, for_each, one_blas_thread

_ROUNDING = 1e-15
"""The size of a pivot, relative to the first, below which it does not count towards the rank."""
_SPARE = 8
"""Random combinations of the columns beyond the expected rank, so that they span the matrix almost surely."""
_RUN = 128
"""The rows in one block of `Runs`."""
_MOST_KEPT = 5 * _RUN // 8
"""The rank of a run beyond which its factors would save too little."""


class Skeleton(NamedTuple):
    """Some rows of a matrix, and the weights that give all its rows from them."""

    rows: Array
    weights: Array


@lru_cache(maxsize=8)
def _noise(rows: int, columns: int) -> Array:
    return np.random.default_rng(0).standard_normal((rows, columns))


def _rank(triangle: Array, tolerance: float) -> int:
    """The rank of a matrix, from the R of its QR factorisation with pivoting."""
    return int(np.count_nonzero(abs(triangle.diagonal()) > tolerance * abs(triangle[0, 0])))


@one_blas_thread()
def low_rank(matrix: Array, most: int) -> tuple[Array, Array] | None:
    """Orthonormal columns Q and QᵀA, whose product is A up to rounding; None if that takes more than `most`."""
    for guess in (most // 3, most):
        sketch = matrix @ _noise(matrix.shape[1], guess + _SPARE)
        basis, triangle, _ = scipy.linalg.qr(sketch, mode="economic", pivoting=True)
        rank = max(1, _rank(triangle, _ROUNDING))
        if rank <= guess:
            return basis[:, :rank], basis[:, :rank].T @ matrix
    return None


def _interpolative(matrix: Array, tolerance: float) -> Skeleton:
    """The skeleton of a matrix, to a relative tolerance."""
    triangle, order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)
    rank = _rank(triangle, tolerance)
    if not rank:
        return Skeleton(order[:1], np.zeros((len(matrix), 1)))
    weights = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    return Skeleton(order[:rank], weights[np.argsort(order)])


@one_blas_thread()
def skeleton(exact: Array, sampled: Callable[[int], Array]) -> Skeleton | None:
    """One skeleton for a whole family of columns; None if a few rows will not do.

    The family holds the columns `exact`, and those of which `sampled` draws so many, each at most 1 in size. They are
    drawn until fresh ones fit.
    """
    rng = np.random.default_rng(0)
    samples = np.hstack([exact, sampled(400)])
    for most_rows, fresh_count in ((80, 200), (120, 1600), (160, 1600), (200, 1600), (240, 1600)):
        sketch = samples @ rng.standard_normal((samples.shape[1], most_rows))
        candidate = _interpolative(sketch, 2 * _ROUNDING)
        fresh = sampled(fresh_count)
        if abs(candidate.weights @ fresh[candidate.rows] - fresh).max() <= 1000 * _ROUNDING:
            return candidate
        samples = np.hstack([samples, fresh])
    return None


@dataclass(frozen=True, eq=False)
class Runs:
    """A block-diagonal matrix, with one block for each run of rows."""

    blocks: Sequence[Array]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(map(len, self.blocks)), sum(block.shape[1] for block in self.blocks)

    def _parts(self, x: Array) -> list[Array]:
        """The part of x's second dimension that each block multiplies."""
        ends = np.cumsum([block.shape[1] for block in self.blocks[:-1]], dtype=int)
        return np.split(x, ends, axis=1)

    def pieces(self, rows: Array) -> Iterator[Array]:
        """The product with a matrix, run by run."""
        return (block @ part[0] for block, part in zip(self.blocks, self._parts(rows[None]), strict=True))

    @one_blas_thread()
    def apply(self, x: Array, *others: tuple[Runs, Array]) -> Array:
        """The product along the middle of three dimensions, plus those of other such matrices with their own x."""
        summands = [(self, x), *others]
        parts_by_run = list(zip(*(matrix._parts(operand) for matrix, operand in summands), strict=True))
        out = np.empty((len(x), self.shape[0], x.shape[2]))

        def fill(k: int) -> None:
            block = np.hstack([matrix.blocks[k] for matrix, _ in summands])
            part = np.concatenate(parts_by_run[k], axis=1) if others else parts_by_run[k][0]
            rows = out[:, k * _RUN : (k + 1) * _RUN]
            if x.shape[2] == 1:
                np.matmul(part[..., 0], block.T, out=rows[..., 0])
            else:
                np.matmul(block, part, out=rows)

        for_each(fill, range(len(parts_by_run)), out.size > LARGE)
        return out


@one_blas_thread()
def by_runs(columns: Callable[[slice], Array], count: int) -> tuple[Runs, Array] | None:
    """Weights that give all `count` rows of a matrix from a few, and which those are, if each run has a low rank.

    `columns` gives, for a run of rows, some columns that span them all.
    """
    weights = []
    kept: list[Array] = []
    for start in range(0, count, _RUN):
        guesses = [_MOST_KEPT]
        if kept:  # neighbouring runs have about the same rank, and a small sketch is the quicker
            guesses.insert(0, min(len(kept[-1]) + 2, _MOST_KEPT))
        run = _skeleton_within(columns(slice(start, start + _RUN)), guesses)
        if run is None:
            return None
        weights.append(run.weights)
        kept.append(start + run.rows)
    return Runs(weights), np.concatenate(kept)


def _skeleton_within(matrix: Array, guesses: Sequence[int]) -> Skeleton | None:
    """The skeleton for the first guess of the rank that is not too low."""
    is_wide = matrix.shape[1] > _MOST_KEPT + _SPARE
    for guess in guesses:
        sketch = matrix @ _noise(matrix.shape[1], guess + _SPARE) if is_wide else matrix
        candidate = _interpolative(sketch, _ROUNDING)
        if len(candidate.rows) <= guess:
            return candidate
    return None

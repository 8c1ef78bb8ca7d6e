"""Factors of matrices whose rank, up to rounding, is far below their size."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.threads import LARGE, for_each, one_blas_thread

_ROUNDING, _SPARE = 1e-15, 8
_RUN = 128


@lru_cache(maxsize=8)
def _noise(rows: int, columns: int) -> Array:
    return np.random.default_rng(0).standard_normal((rows, columns))


@one_blas_thread()
def low_rank(matrix: Array, most: int) -> tuple[Array, Array] | None:
    """Orthonormal columns Q and QᵀA, whose product is A up to rounding; None if that takes more than `most`."""
    for guess in (most // 3, most):
        sketch = matrix @ _noise(matrix.shape[1], guess + _SPARE)
        basis, triangle, _ = scipy.linalg.qr(sketch, mode="economic", pivoting=True)
        rank = max(1, int(np.count_nonzero(abs(triangle.diagonal()) > _ROUNDING * abs(triangle[0, 0]))))
        if rank <= guess:
            return basis[:, :rank], basis[:, :rank].T @ matrix
    return None


def _interpolative(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """Some rows, and the weights that give all rows from them to a relative tolerance."""
    triangle, order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)
    if not (rank := np.count_nonzero(abs(triangle.diagonal()) > tolerance * abs(triangle[0, 0]))):
        return order[:1], np.zeros((len(matrix), 1))
    return order[:rank], scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T[np.argsort(order)]


@one_blas_thread()
def skeleton(exact: Array, sampled: Callable[[int], Array]) -> tuple[Array, Array] | None:
    """A few rows of a family of columns, and the weights that give all rows from them; None if a few will not do.

    The family holds the columns `exact`, and those of which `sampled` draws so many, each at most 1 in size. They are
    drawn until fresh ones fit.
    """
    rng, samples = np.random.default_rng(0), np.hstack([exact, sampled(400)])
    for count, more in ((80, 200), (120, 1600), (160, 1600), (200, 1600), (240, 1600)):
        sketch = samples @ rng.standard_normal((samples.shape[1], count))
        rows, weights = _interpolative(sketch, 2 * _ROUNDING)
        fresh = sampled(more)
        if abs(weights @ fresh[rows] - fresh).max() <= 1000 * _ROUNDING:
            return rows, weights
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
        return np.split(x, np.cumsum([block.shape[1] for block in self.blocks[:-1]], dtype=int), axis=1)

    def pieces(self, rows: Array) -> Iterator[Array]:
        """The product with a matrix, run by run."""
        return (block @ part[0] for block, part in zip(self.blocks, self._parts(rows[None]), strict=True))

    @one_blas_thread()
    def apply(self, x: Array, *others: tuple[Runs, Array]) -> Array:
        """The product along the middle of three dimensions, plus those of other such matrices with their own x."""
        pairs, out = [(self, x), *others], np.empty((len(x), self.shape[0], x.shape[2]))
        by_run = list(zip(*(runs._parts(own) for runs, own in pairs), strict=True))

        def fill(k: int) -> None:
            block, some = np.hstack([runs.blocks[k] for runs, _ in pairs]), out[:, k * _RUN : (k + 1) * _RUN]
            part = np.concatenate(by_run[k], axis=1) if others else by_run[k][0]
            if x.shape[2] == 1:
                np.matmul(part[..., 0], block.T, out=some[..., 0])
            else:
                np.matmul(block, part, out=some)

        for_each(fill, range(len(by_run)), out.size > LARGE)
        return out


@one_blas_thread()
def by_runs(columns: Callable[[slice], Array], count: int) -> tuple[Runs, Array] | None:
    """Weights that give all `count` rows of a matrix from a few, and which those are, if each run has a low rank.

    `columns` gives, for a run of rows, some columns that span them all.
    """
    weights, kept, most = list[Array](), list[Array](), 5 * _RUN // 8
    for start in range(0, count, _RUN):
        run = columns(slice(start, start + _RUN))
        for guess in (min(len(kept[-1]) + 2, most), most) if kept else (most,):
            is_wide = run.shape[1] > most + _SPARE
            rows, block = _interpolative(run @ _noise(run.shape[1], guess + _SPARE) if is_wide else run, _ROUNDING)
            if len(rows) <= guess:
                break
        else:
            return None
        weights.append(block)
        kept.append(start + rows)
    return Runs(weights), np.concatenate(kept)

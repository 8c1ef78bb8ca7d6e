"""Vecchia's approximation on an even grid, in blocks and from coarse to fine.

Each level keeps one observation in every two cells (along the axes that are finest for the kernel) for the next. The
others are conditioned, a block at a time, on the kept ones around them and on the blocks before. Blocks that see the
same pattern of observations share their weights, so a complete grid needs a few small factorisations at any size.

A level is a grid of the observations' numbers, with −1 where there is none.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import blas, lapack

from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import rounded_cholesky
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import THREADS, for_each, one_blas_thread

_EXACT = 1024
"""Up to so many observations the exact factor is cheap, and there is one level."""
_COARSEST = 400
"""A larger grid is thinned until so many are left, which are factored exactly."""
_SCREENED = 1.01
"""The most that a node's variance may lose by the observations beyond those that a block is given."""
_CACHED = 2**16
"""So many numbers stay in the processor's cache."""
_COMMON = 6
"""A pattern that so many blocks have gets a matrix product of its own. Rarer ones are stacked, to save calls."""


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows of R for some blocks."""

    index: Array
    """The observations that each block sees, its members last: (blocks, seen)."""
    weights: Array
    """Of shape (members, seen) if the blocks share them, and else (blocks, members, seen)."""

    @classmethod
    def stacked(cls, members: Sequence[tuple[Array, Array]], shape: tuple[int, int]) -> _Rows:
        """From the index and the weights of each block, which are padded with zeros to one shape."""
        rows = cls(np.zeros((len(members), shape[1]), np.intp), np.zeros((len(members), *shape)))
        for block, (seen, weights) in enumerate(members):
            rows.index[block, : len(seen)] = seen
            rows.weights[block, : len(weights), : len(seen)] = weights
        return rows

    def add(self, values: Array, totals: Array) -> None:
        """Add RᵀR times rows of values to the totals."""
        seen = values.take(self.index, axis=1, mode="clip")
        by_block = seen if self.weights.ndim == 2 else seen.swapaxes(0, 1)
        np.matmul(by_block @ self.weights.mT, self.weights, out=by_block)
        for total, products in zip(totals, seen, strict=True):
            np.add.at(total, self.index.ravel(), products.ravel())


class Multiscale:
    """K⁻¹ ≈ RᵀR."""

    @one_blas_thread()
    def __init__(self, grid: EvenGrid) -> None:
        self._grid = grid
        self._codes = grid.observed_codes
        self._rows: list[_Rows] = []
        level = grid.numbers()
        spacing = grid.spacing
        side, halo = _side_and_halo(grid)
        while grid.observed > _EXACT and np.count_nonzero(level >= 0) > _COARSEST:
            is_long = np.array(level.shape) > 1
            is_fine = spacing <= 1.5 * spacing[is_long].min()
            thinning = np.where(is_long & is_fine, 2, 1)
            coarse, rest = _thinned(level, thinning)
            given, members = _neighbourhoods(coarse, rest, thinning, side, halo)
            self._rows += self._conditioned(given, members)
            level = coarse
            spacing = spacing * thinning
        coarsest = level[level >= 0]
        self._rows.append(_Rows(coarsest[None], self._whitening(coarsest, len(coarsest))))

    def _whitening(self, seen: Array, members: int) -> Array:
        """The rows of L⁻¹ for the last of some observations."""
        codes = self._codes[seen]
        lower = rounded_cholesky(self._grid.between(codes, codes))
        if members == len(seen):
            return np.asarray(lapack.dtrtri(lower, lower=True, overwrite_c=True)[0])
        last_rows = np.eye(members, len(seen), len(seen) - members)
        return np.asarray(blas.dtrsm(1.0, lower, last_rows, side=1, lower=True))

    def _conditioned(self, given: Sequence[Array], members: Array) -> Iterator[_Rows]:
        """The rows of one level, with one factorisation for each pattern."""
        counts = np.count_nonzero(members >= 0, axis=1)
        index = np.concatenate([*given, members], axis=1)
        if not counts.all():
            index = index[counts > 0]
            counts = counts[counts > 0]
        if not len(counts):
            return
        rare: dict[tuple[int, int], list[tuple[Array, Array]]] = {}
        for alike in self._by_pattern(index):
            columns = np.flatnonzero(index[alike[0]] >= 0)
            weights = self._whitening(index[alike[0], columns], counts[alike[0]])
            if len(alike) >= _COMMON:
                for run in blocks(len(alike), len(columns), _CACHED):
                    yield _Rows(index[alike[run]].take(columns, axis=1).astype(np.intp), weights)
            else:  # Shapes are rounded up, so that there are few stacks.
                shape = 4 * math.ceil(len(weights) / 4), 16 * math.ceil(len(columns) / 16)
                rare.setdefault(shape, []).extend((seen, weights) for seen in index[alike[:, None], columns])
        for shape, of_shape in rare.items():
            yield _Rows.stacked(of_shape, shape)

    def _by_pattern(self, index: Array) -> list[Array]:
        """The blocks, in groups that see their observations at the same lags."""
        keys = np.concatenate([self._keys(index[run]) for run in blocks(len(index), index.shape[1], _CACHED)])
        _, patterns, repeats = np.unique(keys, return_inverse=True, return_counts=True)
        return np.split(np.argsort(patterns, kind="stable"), np.cumsum(repeats)[:-1])

    def _keys(self, index: Array) -> Array:
        """For each block a hash of the lags at which it sees observations. They are made positive, and a gap is 0."""
        origins = self._codes[index.max(axis=1), None] - self._grid.table.size
        lags = self._codes.take(index) - origins
        lags[index < 0] = 0
        return np.asarray(np.einsum("bs,s->b", lags, _multipliers(index.shape[1])))

    def solve(self, values: Array) -> Array:
        """About K⁻¹ times rows over the observations. Each thread adds up its share of the blocks."""
        threads = THREADS if values.size > _CACHED else 1
        totals = np.zeros((threads, *values.shape))

        def add(thread: int) -> None:
            for rows in self._rows[thread::threads]:
                rows.add(values, totals[thread])

        for_each(add, range(threads), threads > 1)
        return np.asarray(reduce(np.add, totals))


@cache
def _multipliers(count: int) -> Array:
    """Those of the hash, whose sums wrap round."""
    return np.random.default_rng(0).integers(2**62, size=count)


def _side_and_halo(grid: EvenGrid) -> tuple[int, int]:
    """The side of a block, and how far around it is looked, in cells. More axes need both to be smaller."""
    if len(grid.shape) != 2:
        return {1: (32, 24), 3: (4, 2)}.get(len(grid.shape), (2, 1))
    halo = next((radius for radius in (2, 3, 4) if grid.unscreened(radius + 0.5) < _SCREENED), 6)
    has_many_gaps = grid.size - grid.observed > grid.size / 1000
    if has_many_gaps and halo < 4:  # Blocks with gaps seldom share their factor, so they are small.
        return 4, halo
    return 8, max(halo, 4)


def _thinned(level: Array, thinning: Array) -> tuple[Array, Array]:
    """The first observation in each coarser cell, and the level without those. `thinning` is 1 or 2 for each axis."""
    padding = [(0, -size % by) for size, by in zip(level.shape, thinning, strict=True)]
    rest = np.pad(level, padding, constant_values=-1)
    for axis in np.flatnonzero((thinning > 1) & (np.array(level.shape) % 2 == 0)):
        along_axis = rest.swapaxes(0, axis)
        along_axis[[-2, -1]] = along_axis[[-1, -2]]  # So both ends of the axis are kept.
    coarse = np.full(rest.shape // thinning, -1, dtype=level.dtype)
    for corner in itertools.product(*map(range, thinning)):
        at_corner = rest[tuple(slice(start, None, by) for start, by in zip(corner, thinning, strict=True))]
        empty = coarse < 0
        np.copyto(coarse, at_corner, where=empty)
        at_corner[empty] = -1
    return coarse, rest


def _neighbourhoods(coarse: Array, rest: Array, thinning: Array, side: int, halo: int) -> tuple[list[Array], Array]:
    """For each block of the `rest`, the observations that it is given and its members: (blocks, observations).

    It is given the coarse ones around it, up to twice as far as its halo, and those of earlier blocks in its halo.
    """
    block = np.minimum(side, rest.shape)
    counts = -(-np.array(rest.shape) // block)
    kept = _around(coarse, counts, block // thinning, 2 * halo // int(thinning.max()))
    earlier = _around(rest, counts, block, halo, only_earlier=True)
    return [kept, earlier], _around(rest, counts, block, 0)


def _around(level: Array, counts: Array, block: Array, halo: int, only_earlier: bool = False) -> Array:
    """The cells in and around each of so many blocks along each axis, within a halo with rounded corners."""
    halos = np.minimum(halo, (counts - 1) * block)
    offsets = np.ix_(*(np.arange(-width, size + width) for width, size in zip(halos, block, strict=True)))
    squared_distance = np.zeros(())
    block_rank = np.zeros((), dtype=int)
    for offset, size, width in zip(offsets, block, halos, strict=True):
        outside = np.maximum(np.maximum(-offset, offset - size + 1), 0)
        squared_distance = squared_distance + (outside / (width + 0.5)) ** 2
        block_rank = 100 * block_rank + offset // size  # Negative in the blocks before this one, row by row.
    wanted = squared_distance <= 1
    if only_earlier:
        wanted &= block_rank < 0
    padding = np.stack([halos, counts * block - level.shape + halos], axis=1)
    windows = sliding_window_view(np.pad(level, padding, constant_values=-1), tuple(block + 2 * halos))
    windows = windows[tuple(slice(None, None, size) for size in block)]
    return np.asarray(windows[..., wanted].reshape(math.prod(counts), -1))

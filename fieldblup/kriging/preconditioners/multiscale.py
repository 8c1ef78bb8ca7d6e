"""Vecchia's approximation on an even grid, in blocks and from coarse to fine.

Each level keeps one observation in every two cells (along the axes that are finest for the kernel) for the next. The
others are conditioned, a block at a time, on the kept ones around them and on the blocks before. Blocks that see the
same pattern of observations share their weights, so a complete grid needs a few small factorisations at any size.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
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

_WHOLE, _TOP = 1024, 400
"""Observations up to which the factor is exact, and to which larger grids are thinned."""
_SCREENED = 1.01
"""The most that a node's variance may lose by the observations beyond those that a block is given."""
_CACHED = 2**16
_SHARED = 6
"""Blocks from which a pattern gets a matrix product of its own."""


@dataclass(frozen=True, eq=False)
class _Blocks:
    index: Array
    """The observations that each block sees: (blocks, seen)."""
    weights: Array
    """Their whitening rows: (own, seen) for all blocks, or (blocks, own, seen)."""

    def add(self, values: Array, out: Array) -> None:
        """Add RᵀR times rows of values."""
        seen = values.take(self.index, axis=1, mode="clip")
        if self.weights.ndim == 2:
            np.matmul(seen @ self.weights.T, self.weights, out=seen)
        else:
            np.matmul(seen.swapaxes(0, 1) @ self.weights.mT, self.weights, out=seen.swapaxes(0, 1))
        for row, pulls in zip(out, seen, strict=True):
            np.add.at(row, self.index.ravel(), pulls.ravel())


class Multiscale:
    """K⁻¹ ≈ RᵀR."""

    @one_blas_thread()
    def __init__(self, grid: EvenGrid) -> None:
        self._grid, self._codes = grid, grid.observed_codes
        level = np.full(grid.size, -1, dtype=np.int32)
        level[grid.index] = np.arange(grid.observed)
        level = level.reshape(grid.shape)
        self._blocks: list[_Blocks] = []
        spacing, sizes = grid.spacing, _sizes(grid)
        while grid.observed > _WHOLE and np.count_nonzero(level >= 0) > _TOP:
            long = np.array(level.shape) > 1
            halved = np.where(long & (spacing <= 1.5 * spacing[long].min()), 2, 1)
            coarse, rest = _thinned(level, halved)
            self._blocks += self._conditioned(*_windows(coarse, rest, halved, *sizes))
            level, spacing = coarse, spacing * halved
        top = level[level >= 0]
        self._blocks.append(_Blocks(top[None], self._whitening(top, len(top))))

    def _whitening(self, seen: Array, own: int) -> Array:
        """The last rows of L⁻¹ for some observations."""
        codes = self._codes[seen]
        lower = rounded_cholesky(self._grid.between(codes, codes))
        if own == len(seen):
            rows = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        else:
            rows = blas.dtrsm(1.0, lower, np.eye(own, len(seen), len(seen) - own), side=1, lower=True)
        return np.asarray(rows)

    def _conditioned(self, given: list[Array], own: Array) -> Iterator[_Blocks]:
        counts = np.count_nonzero(own >= 0, axis=1)
        index = np.concatenate([*given, own], axis=1)
        if not counts.all():
            index, counts = index[counts > 0], counts[counts > 0]
        if not len(counts):
            return
        keys = np.concatenate([self._keys(index[run]) for run in blocks(len(index), index.shape[1], _CACHED)])
        _, firsts, pattern, repeats = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        members = np.split(np.argsort(pattern, kind="stable"), np.cumsum(repeats)[:-1])
        rare: dict[tuple[int, int], list[tuple[Array, Array]]] = {}
        for first, alike in zip(firsts, members, strict=True):
            seen = np.flatnonzero(index[first] >= 0)
            weights = self._whitening(index[first, seen], counts[first])
            if len(alike) >= _SHARED:
                parts = (index[alike[run]].take(seen, axis=1) for run in blocks(len(alike), len(seen), _CACHED))
                yield from (_Blocks(some.astype(np.intp), weights) for some in parts)
            else:
                padded = -(-len(weights) // 4) * 4, -(-weights.shape[1] // 16) * 16
                rare.setdefault(padded, []).extend((row, weights) for row in index[alike[:, None], seen])
        for shape, pairs in rare.items():
            stack = _Blocks(np.zeros((len(pairs), shape[1]), np.intp), np.zeros((len(pairs), *shape)))
            for k, (row, weights) in enumerate(pairs):
                stack.index[k, : len(row)], stack.weights[k, : len(weights), : len(row)] = row, weights
            yield stack

    def _keys(self, index: Array) -> Array:
        """Equal numbers for blocks that see the same pattern."""
        offsets = self._codes.take(index) - (self._codes[index.max(axis=1), None] - self._grid.table.size)
        offsets[index < 0] = 0
        return np.asarray(np.einsum("bs,s->b", offsets, _hashes(index.shape[1])))

    def solve(self, values: Array) -> Array:
        """For rows over the observations."""
        sums = np.zeros((THREADS if values.size > _CACHED else 1, *values.shape))

        def add(share: int) -> None:
            for some in self._blocks[share :: len(sums)]:
                some.add(values, sums[share])

        for_each(add, range(len(sums)), len(sums) > 1)
        return np.asarray(reduce(np.add, sums))


@cache
def _hashes(count: int) -> Array:
    return np.random.default_rng(0).integers(2**62, size=count)


def _sizes(grid: EvenGrid) -> tuple[int, int]:
    """The side of a block, and how far around it is looked. Blocks with gaps seldom share, so they are small."""
    if len(grid.shape) != 2:
        return {1: (32, 24), 3: (4, 2)}.get(len(grid.shape), (2, 1))
    halo = next((radius for radius in (2, 3, 4) if grid.unscreened(radius + 0.5) < _SCREENED), 6)
    return (4, halo) if grid.size - grid.observed > grid.size / 1000 and halo < 4 else (8, max(halo, 4))


def _thinned(level: Array, halved: Array) -> tuple[Array, Array]:
    """The first observation in each coarser cell, and the level without those. Both ends of an axis are kept."""
    rest = np.pad(level, [(0, -size % by) for size, by in zip(level.shape, halved, strict=True)], constant_values=-1)
    for k in np.flatnonzero((halved > 1) & (np.array(level.shape) % 2 == 0)):
        rest.swapaxes(0, k)[[-2, -1]] = rest.swapaxes(0, k)[[-1, -2]]
    coarse = np.full(rest.shape // halved, -1, dtype=level.dtype)
    for corner in itertools.product(*map(range, halved)):
        part = rest[tuple(slice(start, None, by) for start, by in zip(corner, halved, strict=True))]
        empty = coarse < 0
        np.copyto(coarse, part, where=empty)
        part[empty] = -1
    return coarse, rest


def _windows(coarse: Array, rest: Array, halved: Array, side: int, halo: int) -> tuple[list[Array], Array]:
    """For each block, the observations that it is given and its own, with −1 for none. Kept ones count twice as far."""
    block = np.minimum(side, rest.shape)
    counts = -(-np.array(rest.shape) // block)

    def around(level: Array, block: Array, halo: Array, wanted: Callable[[Array], Array]) -> Array:
        halo = np.minimum(halo, (counts - 1) * block)
        offsets = np.ix_(*(np.arange(-h, b + h) for h, b in zip(halo, block, strict=True)))
        triples = list(zip(offsets, block, halo, strict=True))
        distance = sum((np.maximum(np.maximum(-o, o - b + 1), 0) / (h + 0.5)) ** 2 for o, b, h in triples)
        rank = np.asarray(sum(o // b * 100 ** (len(block) - k) for k, (o, b, _) in enumerate(triples)))
        widths = [(h, n * b - size + h) for h, n, b, size in zip(halo, counts, block, level.shape, strict=True)]
        views = sliding_window_view(np.pad(level, widths, constant_values=-1), tuple(block + 2 * halo))
        views = views[tuple(slice(None, None, b) for b in block)]
        return np.asarray(views[..., (distance <= 1) & wanted(rank)].reshape(math.prod(counts), -1))

    kept = around(coarse, block // halved, 2 * halo // halved.max() * np.ones_like(block), np.isfinite)
    earlier = around(rest, block, np.full(rest.ndim, halo), lambda rank: rank < 0)
    return [kept, earlier], around(rest, block, np.zeros_like(block), np.isfinite)

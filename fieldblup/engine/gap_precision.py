"""A sparse approximation of (A⁻¹)_GG, the precision of a lattice's gaps, and its factor.

Each cell is conditioned on the small box of cells before it on every axis. For a product kernel that is the product of
one-dimensional autoregressions, which is exact for the exponential kernel and close for the other Markov ones.
Nearest neighbours in a random order, which suit radial kernels, leave thousands of iterations here.
"""

import itertools
from typing import Any

import numpy as np
import scipy

from fieldblup.engine.lattice import Lattice
from fieldblup.engine.vecchia import whitening_rows
from fieldblup.kernels import Kernel
from fieldblup.measures.sites import Array

_DEPTH = (6, 3, 2, 1)
"""Cells before each cell along an axis, for 1, 2, 3 and more axes."""
_LARGEST_HOLE = (10**9, 400_000, 25_000, 8_000)
"""A larger hole is cut into pieces, which bounds the factor's memory at the price of more iterations."""


class GapPrecision:
    def __init__(self, blocks: list[tuple[Array, Any]]) -> None:
        self._blocks, options = blocks, {"SymmetricMode": True}
        splu = scipy.sparse.linalg.splu
        self._factors = [splu(block, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options) for _, block in blocks]

    @classmethod
    def of(cls, kernel: Kernel, lattice: Lattice, noise: Array, gaps: Array) -> "GapPrecision":
        shape, rank = lattice.shape, min(len(lattice.shape), 4) - 1
        lags = list(itertools.product(*(range(min(_DEPTH[rank] + 1, size)) for size in shape)))[1:]
        is_gap = np.zeros(shape, dtype=bool)
        is_gap.flat[gaps] = True
        touched = is_gap.copy()
        for lag in lags:
            touched[tuple(slice(k, None) for k in lag)] |= is_gap[tuple(slice(None, -k or None) for k in lag)]
        rows = np.flatnonzero(touched)
        places = np.array(np.unravel_index(rows, shape))
        near = [np.where((lag <= places.T).all(axis=1), rows - np.ravel_multi_index(lag, shape), -1) for lag in lags]
        white = whitening_rows(kernel, lattice.sites.flat(), noise, rows, np.array(near))[0][:, gaps]
        matrix = (white.T @ white).tocsc()
        pieces = _pieces(matrix, np.array(np.unravel_index(gaps, shape)).T, _LARGEST_HOLE[rank])
        return cls([(piece, matrix[:, piece][piece]) for piece in pieces])

    def __reduce__(self) -> tuple[Any, ...]:
        return GapPrecision, (self._blocks,)

    def solve(self, vector: Array) -> Array:
        out = np.zeros_like(vector)
        for (piece, _), factor in zip(self._blocks, self._factors, strict=True):
            out[piece] += factor.solve(vector[piece])
        return out


def _pieces(matrix: Any, places: Array, largest: int) -> list[Array]:
    """All small holes together, and each large one in halves that overlap."""

    def halves(piece: Array) -> list[Array]:
        along = places[piece, np.argmax(np.ptp(places[piece], axis=0))]
        if len(piece) <= largest or np.ptp(along) < 4:
            return [piece]
        middle, overlap = (along.min() + along.max()) / 2, np.ptp(along) / 10
        return halves(piece[along <= middle + overlap]) + halves(piece[along >= middle - overlap])

    hole = scipy.sparse.csgraph.connected_components(matrix, directed=False)[1]
    large = np.flatnonzero(np.bincount(hole) > largest)
    pieces = [
        np.flatnonzero(~np.isin(hole, large)),
        *(half for k in large for half in halves(np.flatnonzero(hole == k))),
    ]
    return [piece for piece in pieces if len(piece)]

"""A sparse approximation of (A⁻¹)_GG, the precision of a lattice's gaps, and its factor.

The precision of each axis is replaced by that of a short autoregression, which is exact for the exponential kernel and
close for the other Markov ones. Any noise is shared out between the axes, which is cruder.
Nearest neighbours in a random order, which suit radial kernels, leave thousands of iterations here.
"""

from typing import Any

import numpy as np
import scipy

from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.near.vecchia import whitening_rows
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Kernel

_DEPTH = (6, 3, 2, 1)
"""The order of the autoregressions, for 1, 2, 3 and more axes."""
_LARGEST_HOLE = (10**9, 400_000, 25_000, 8_000)
"""A larger hole is cut into pieces, which bounds the factor's memory at the price of more iterations."""


class GapPrecision:
    def __init__(self, blocks: list[tuple[Array, Any]]) -> None:
        self._blocks, options = blocks, {"SymmetricMode": True}
        splu = scipy.sparse.linalg.splu
        self._factors = [splu(block, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options) for _, block in blocks]

    @classmethod
    def of(cls, kernel: Kernel, lattice: Lattice, gaps: Array) -> "GapPrecision":
        shape, rank = lattice.shape, min(len(lattice.shape), 4) - 1
        factors = {frozenset(factor.coordinates): factor for factor in kernel.separate()}
        share = (lattice.observations.noise.mean() / lattice.observations.variance(kernel).mean()) ** (1 / len(shape))
        white = scipy.sparse.eye_array(1)
        for sites in lattice.axes:
            own, ranks = factors[frozenset(sites.names)], np.arange(sites.size)
            near = np.maximum(ranks - np.arange(1, _DEPTH[rank] + 1)[:, None], -1)
            rows = whitening_rows(own, sites, np.asarray(share * own.diagonal(sites).mean()), ranks, near)[0]
            white = scipy.sparse.kron(white, rows, format="csr")
        white = white[:, gaps]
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

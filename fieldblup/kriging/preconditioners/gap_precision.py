"""A sparse approximation of (A⁻¹)_GG, the precision of a lattice's gaps, and its factor.

The precision of each axis is replaced by that of a short autoregression, which is exact for the exponential kernel and
close for the other Markov ones. Any noise is shared out between the axes, which is cruder.
Nearest neighbours in a random order, which suit radial kernels, leave thousands of iterations here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.near.vecchia import whitening_rows
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Kernel

_ORDERS = (6, 3, 2, 1)
"""The order of the autoregressions, for 1, 2, 3 and more axes. The entries in a row multiply across the axes."""
_LARGEST_HOLES = (10**9, 400_000, 25_000, 8_000)
"""Likewise the cells beyond which a hole is cut up, which bounds the factor's memory but takes more iterations."""


class _Piece(NamedTuple):
    """Some of the gaps, and their part of the precision."""

    gaps: Array
    precision: scipy.sparse.csc_array


class GapPrecision:
    """The factors of some pieces of the precision, which may overlap."""

    def __init__(self, pieces: list[_Piece]) -> None:
        self._pieces = pieces
        self._factors = [
            scipy.sparse.linalg.splu(precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            for _, precision in pieces
        ]

    @classmethod
    def of(cls, kernel: Kernel, lattice: Lattice, gaps: Array) -> GapPrecision:
        """For a product of one kernel for each axis of the lattice."""
        axes = len(lattice.shape)
        choice = min(axes, len(_ORDERS)) - 1
        by_coordinates = {frozenset(factor.coordinates): factor for factor in kernel.separate()}
        observations = lattice.observations
        noise_share = (observations.noise.mean() / observations.variance(kernel).mean()) ** (1 / axes)
        whitening = scipy.sparse.eye_array(1)
        for sites in lattice.axes:
            factor = by_coordinates[frozenset(sites.names)]
            noise = np.asarray(noise_share * sites.variance(factor).mean())
            ranks = np.arange(sites.size)
            previous = np.maximum(ranks - np.arange(1, _ORDERS[choice] + 1)[:, None], -1)
            rows, _ = whitening_rows(factor, sites, noise, ranks, previous)
            whitening = scipy.sparse.kron(whitening, rows, format="csr")
        whitening = whitening[:, gaps]
        precision = (whitening.T @ whitening).tocsc()
        places = np.array(np.unravel_index(gaps, lattice.shape)).T
        parts = _parts(precision, places, _LARGEST_HOLES[choice])
        return cls([_Piece(part, precision[:, part][part]) for part in parts])

    def __reduce__(self) -> tuple[type[GapPrecision], tuple[list[_Piece]]]:
        return GapPrecision, (self._pieces,)  # SuperLU's factors cannot be pickled.

    def solve(self, vector: Array) -> Array:
        """About the inverse of the precision times a vector over the gaps."""
        solution = np.zeros_like(vector)
        for piece, factor in zip(self._pieces, self._factors, strict=True):
            solution[piece.gaps] += factor.solve(vector[piece.gaps])
        return solution


def _parts(precision: scipy.sparse.csc_array, places: Array, largest: int) -> list[Array]:
    """All small holes together, and each large one in halves that overlap."""
    _, holes = scipy.sparse.csgraph.connected_components(precision, directed=False)
    large_holes = np.flatnonzero(np.bincount(holes) > largest)
    parts = [np.flatnonzero(~np.isin(holes, large_holes))]
    for hole in large_holes:
        parts += _halves(np.flatnonzero(holes == hole), places, largest)
    return [part for part in parts if len(part)]


def _halves(part: Array, places: Array, largest: int) -> list[Array]:
    """Some gaps, cut across their longest side again and again until they are few enough."""
    longest_side = np.argmax(np.ptp(places[part], axis=0))
    along = places[part, longest_side]
    if len(part) <= largest or np.ptp(along) < 4:
        return [part]
    middle = (along.min() + along.max()) / 2
    overlap = np.ptp(along) / 10
    lower = part[along <= middle + overlap]
    upper = part[along >= middle - overlap]
    return _halves(lower, places, largest) + _halves(upper, places, largest)

"""Eigenvectors of matrices on one axis. If reversing the axis leaves the matrices alone, all work is halved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import along

LONG = 256
"""The length from which an axis gains by its symmetry and by low ranks."""
_ROUNDING = 4e-15
"""How far a matrix may differ from its reversal, relative to its largest entry, and still count as the same."""
_ROOT_HALF = 0.5**0.5


def halves(*matrices: Array, may_split: bool = True) -> list[list[Array]]:
    """The matrices on the even vectors and then on the odd ones, if they all have that symmetry; else whole."""
    size = len(matrices[0])
    if size < LONG or not may_split or not all(map(_is_reversible, matrices)):
        return [list(matrices)]
    pairs = size // 2
    upper = slice(size - pairs)  # with the middle row, if the size is odd
    scale = np.where(np.arange(size - pairs) < pairs, 1.0, _ROOT_HALF)
    even = []
    odd = []
    for matrix in matrices:
        direct = matrix[upper, upper]
        mirrored = matrix[upper, ::-1][:, upper]
        even.append((direct + mirrored) * scale * scale[:, None])
        odd.append((direct - mirrored)[:pairs, :pairs])
    return [even, odd]


def _is_reversible(matrix: Array) -> bool:
    upper = slice(len(matrix) - len(matrix) // 2)
    return bool(abs(matrix[upper] - matrix[::-1, ::-1][upper]).max() <= _ROUNDING * matrix.max())


@dataclass(frozen=True, eq=False)
class Eigenvectors:
    """The matrix V, whose columns are the modes in ascending order of their eigenvalues."""

    parts: Sequence[Array]
    """V itself, or the first rows of its even columns and those of its odd ones."""
    order: Array
    """Where each mode stands among the columns of the parts."""

    @classmethod
    def joined(cls, solved: Sequence[tuple[Array, Array]]) -> tuple[Array, Eigenvectors]:
        """The eigenvalues and vectors of a matrix, from those of its `halves`."""
        values = np.concatenate([values for values, _ in solved])
        parts = [vectors for _, vectors in solved]
        if len(parts) > 1:
            even, odd = parts
            pairs = len(odd)
            parts = [np.concatenate([even[:pairs] * _ROOT_HALF, even[pairs:]]), odd * _ROOT_HALF]
        order = np.argsort(values, kind="stable")
        return values[order], cls(parts, order)

    @cached_property
    def dense(self) -> Array:
        """V as one array."""
        if len(self.parts) == 1:
            return self.parts[0]
        even, odd = self.parts
        middle = np.zeros((len(even) - len(odd), len(odd)))
        upper = [even, np.concatenate([odd, middle])]
        lower = [even[: len(odd)][::-1], -odd[::-1]]
        return np.block([upper, lower]).take(self.order, axis=1)

    @property
    def sizes(self) -> Array:
        """The length of each column, roughly."""
        squares = np.concatenate([np.einsum("ia,ia->a", part, part) for part in self.parts])
        return np.asarray(np.sqrt(squares)[self.order])

    def to_modes(self, grid: Array, axis: int) -> Array:
        """Vᵀ along one axis of a grid."""
        if len(self.parts) == 1:
            return along(self.parts[0].T, grid, axis)
        even, odd = self.parts
        pairs = len(odd)
        before = (slice(None),) * axis
        upper = grid[*before, : len(even)]
        mirrored = np.flip(grid, axis)[*before, : len(even)]
        sums = upper + mirrored
        sums[*before, pairs:] /= 2  # the middle of an odd axis is its own mirror image
        differences = upper[*before, :pairs] - mirrored[*before, :pairs]
        modes = np.concatenate([along(even.T, sums, axis), along(odd.T, differences, axis)], axis)
        return modes.take(self.order, axis)

    def from_modes(self, grid: Array, axis: int) -> Array:
        """V along one axis of a grid."""
        if len(self.parts) == 1:
            return along(self.parts[0], grid, axis)
        even_vectors, odd_vectors = self.parts
        even_modes, odd_modes = np.split(np.argsort(self.order), [len(even_vectors)])
        even = along(even_vectors, grid.take(even_modes, axis), axis)
        odd = along(odd_vectors, grid.take(odd_modes, axis), axis)
        pairs = len(odd_vectors)
        before = (slice(None),) * axis
        out = np.empty(grid.shape)
        np.add(even[*before, :pairs], odd, out=out[*before, :pairs])
        np.subtract(even[*before, :pairs], odd, out=np.flip(out, axis)[*before, :pairs])
        out[*before, pairs:-pairs] = even[*before, pairs:]
        return out

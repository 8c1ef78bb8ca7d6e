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


def halves(*matrices: Array, may_split: bool = True) -> list[list[Array]]:
    """The matrices on the even vectors and then on the odd ones, if they all have that symmetry; else whole."""
    size, half = len(matrices[0]), len(matrices[0]) // 2
    upper = slice(size - half)
    are_alike = (abs(one[upper] - one[::-1, ::-1][upper]).max() <= 4e-15 * one.max() for one in matrices)
    if size < LONG or not may_split or not all(are_alike):
        return [list(matrices)]
    scale = np.where(np.arange(size - half) < half, 1.0, 0.5**0.5)
    pairs = [(one[upper, upper], one[upper, ::-1][:, upper]) for one in matrices]
    return [
        [(near + far) * scale * scale[:, None] for near, far in pairs],
        [(near - far)[:half, :half] for near, far in pairs],
    ]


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
        values, parts = np.concatenate([one for one, _ in solved]), [one for _, one in solved]
        if len(parts) > 1:
            half = len(parts[1])
            parts = [np.concatenate([parts[0][:half] * 0.5**0.5, parts[0][half:]]), parts[1] * 0.5**0.5]
        order = np.argsort(values, kind="stable")
        return values[order], cls(parts, order)

    @cached_property
    def dense(self) -> Array:
        if len(self.parts) == 1:
            return self.parts[0]
        even, odd = self.parts
        middle = np.zeros((len(even) - len(odd), len(odd)))
        whole = np.block([[even, np.concatenate([odd, middle])], [even[: len(odd)][::-1], -odd[::-1]]])
        return whole.take(self.order, axis=1)

    @property
    def sizes(self) -> Array:
        """The length of each column, roughly."""
        return np.asarray(np.sqrt(np.concatenate([np.einsum("ia,ia->a", one, one) for one in self.parts]))[self.order])

    def to_modes(self, grid: Array, axis: int) -> Array:
        """Vᵀ along one axis of a grid."""
        if len(self.parts) == 1:
            return along(self.parts[0].T, grid, axis)
        (even, odd), lead = self.parts, (slice(None),) * axis
        near, far = grid[*lead, : len(even)], np.flip(grid, axis)[*lead, : len(even)]
        sums, differences = near + far, near[*lead, : len(odd)] - far[*lead, : len(odd)]
        sums[*lead, len(odd) :] /= 2
        both = np.concatenate([along(even.T, sums, axis), along(odd.T, differences, axis)], axis)
        return both.take(self.order, axis)

    def from_modes(self, grid: Array, axis: int) -> Array:
        """V along one axis of a grid."""
        if len(self.parts) == 1:
            return along(self.parts[0], grid, axis)
        half, lead, out = len(self.parts[1]), (slice(None),) * axis, np.empty(grid.shape)
        modes = np.split(np.argsort(self.order), [len(self.parts[0])])
        even, odd = (along(part, grid.take(own, axis), axis) for part, own in zip(self.parts, modes, strict=True))
        np.add(even[*lead, :half], odd, out=out[*lead, :half])
        np.subtract(even[*lead, :half], odd, out=np.flip(out, axis)[*lead, :half])
        out[*lead, half:-half] = even[*lead, half:]
        return out

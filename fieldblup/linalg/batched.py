"""Cholesky factors of many small matrices at once.

The systems lie along the last dimension of every array, so that each step of a factorisation is one NumPy call.
"""

from collections.abc import Iterable

import numpy as np

from fieldblup.linalg.arrays import Array

REDUNDANT = 1e-12
"""The share of its variance that a row must add to those before it. One that adds less is mostly rounding."""


class BatchedCholesky:
    """The factors L of `systems` covariance matrices of one `size`.

    `columns` gives column j of all matrices from the diagonal down, as (size − j, systems), and is overwritten. A row
    that is `redundant` is left out. So is one whose diagonal is 0, which is how a smaller system is padded.
    """

    def __init__(self, columns: Iterable[Array], size: int, systems: int, redundant: float = REDUNDANT) -> None:
        self.lower = np.zeros((size, size, systems))
        self.inverse_pivot = np.zeros((size, systems))
        """One over the diagonal of L, or 0 for a row that was left out."""
        self.variances = np.empty((size, systems))
        """The diagonals of the matrices."""
        self._conditional_variances = np.empty((size, systems))
        for j, column in enumerate(columns):
            variance = self.variances[j]
            variance[:] = column[0]
            column -= np.einsum("ikm,km->im", self.lower[j:, :j], self.lower[j, :j])
            conditional = column[0]
            self._conditional_variances[j] = conditional
            kept = (conditional > redundant * variance) & (variance > 0)
            np.divide(1, np.sqrt(abs(conditional)), out=self.inverse_pivot[j], where=kept)
            np.multiply(column, self.inverse_pivot[j], out=self.lower[j:, j])

    @property
    def smallest_pivot(self) -> float:
        """The least share of its variance that any row added to those before it."""
        shares = np.ones_like(self.variances)
        np.divide(self._conditional_variances, self.variances, out=shares, where=self.variances > 0)
        return float(shares.min(initial=1))

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ times arrays of shape (size, …, systems)."""
        white = np.empty(columns.shape)
        for j, inverse_pivot in enumerate(self.inverse_pivot):
            earlier = np.einsum("km,k...m->...m", self.lower[j, :j], white[:j])
            white[j] = (columns[j] - earlier) * inverse_pivot
        return white

    def unwhiten(self, white: Array) -> Array:
        """L⁻ᵀ times arrays of shape (size, …, systems)."""
        solution = np.empty(white.shape)
        for j in reversed(range(len(white))):
            later = np.einsum("km,k...m->...m", self.lower[j + 1 :, j], solution[j + 1 :])
            solution[j] = (white[j] - later) * self.inverse_pivot[j]
        return solution

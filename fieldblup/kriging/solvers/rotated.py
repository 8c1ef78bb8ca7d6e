"""What the solvers that diagonalise axes share: their weights on the gaps of a lattice.

One axis leads. The others are rotated to their eigenvectors, where the system falls apart into one system on the lead
axis for each combination of eigenvectors, called a mode.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from fieldblup.kriging.axes.eigen import EigenAxis
from fieldblup.kriging.solvers.base import NEGLIGIBLE, LatticeSolver
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import along, blocks, row_products, rows_of
from fieldblup.measures.sites import Sites


class Rotated(LatticeSolver):
    """The lead axis is the lattice's first."""

    negligible = NEGLIGIBLE
    others: Sequence[EigenAxis]

    @abstractmethod
    def lead_zeta(self, part: Sites, among: Array) -> list[Array]:
        """For each term of the kernel: (lead system)⁻¹k, of shape (targets, among, modes)."""

    @abstractmethod
    def lead_inverse(self, rows: Array, among: Array) -> Array:
        """The inverse of the lead systems, of shape (rows, among, modes)."""

    @abstractmethod
    def lead_inverse_diagonal(self) -> Array:
        """The diagonals of the inverse lead systems, of shape (lead axis, modes)."""

    def rotate(self, grid: Array, back: bool = False) -> Array:
        for k, axis in enumerate(self.others):
            grid = (axis.modes.from_modes if back else axis.modes.to_modes)(grid, k + 2)
        return grid

    def _cells(self, cells: Array) -> tuple[Array, Array, Array]:
        """The cells' distinct places on the lead axis, each cell's index among them, and its row of modes."""
        lead, *places = np.unravel_index(cells, self.lattice.shape)
        among, index = np.unique(lead, return_inverse=True)
        return among, index, row_products((a.vectors[p] for a, p in zip(self.others, places, strict=True)), len(cells))

    def _runs(self, count: int) -> list[Array]:
        return [np.arange(count)[run] for run in blocks(count, self.lattice.size, 2**21)]

    def inverse_at(self, cells: Array) -> Array:
        among, index, modes = self._cells(cells)
        out = np.empty((len(cells), len(cells)))
        for run in self._runs(len(among)):
            for row, inverse in zip(run, self.lead_inverse(among[run], among), strict=True):
                out[index == row] = modes[index == row] @ (inverse[index] * modes).T
        return out

    def inverse_diagonal_grid(self) -> Array:
        grid = self.lead_inverse_diagonal().reshape(self.lattice.shape)
        for k, axis in enumerate(self.others):
            grid = along(axis.vectors**2, grid, k + 1)
        return grid

    def zeta_at(self, target: Sites, cells: Array) -> tuple[Array, Array]:
        among, index, modes = self._cells(cells)
        parts, shapes = self.by_axis(target)
        lead, *rows = (rows_of(shape, target.shape) for shape in shapes)
        leads, which = parts[0].distinct()
        order = np.argsort(which[lead], kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(which[lead]))[:-1])
        projections = [axis.projections(part) for axis, part in zip(self.others, parts[1:], strict=True)]
        out = np.zeros((target.size, len(cells)))
        for run in self._runs(leads.size):
            for term, zetas in enumerate(self.lead_zeta(leads.take(run), among)):
                for row, zeta in zip(run, zetas, strict=True):
                    reach, some = abs(zeta).max(axis=1), groups[row]
                    near = np.flatnonzero((reach > self.negligible * reach.max())[index])
                    own = row_products((p[term][r[some]] for p, r in zip(projections, rows, strict=True)), len(some))
                    out[np.ix_(some, near)] += own @ (zeta[index[near]] * modes[near]).T
        reach = abs(out).max(axis=0)
        kept = np.flatnonzero(reach > self.negligible * reach.max())
        return kept, out[:, kept].T

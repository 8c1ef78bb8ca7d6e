"""What the solvers that diagonalise axes share: their weights on the gaps of a lattice.

One axis leads. The others are rotated to their eigenvectors, where the system falls apart into one system on the lead
axis for each combination of eigenvectors, called a mode.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from fieldblup.kriging.axes.eigen import EigenAxis
from fieldblup.kriging.solvers.on_lattice import NEGLIGIBLE, LatticeSolver
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import along, blocks, row_products, rows_of
from fieldblup.measures.sites import Sites

LONGEST_AXIS = 6000
"""The eigenvectors of a longer axis would take minutes."""
EIGENVECTOR_CUBES = 8
"""The nominal operations that the eigenvectors of an axis of length n take, over n³."""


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

    def to_modes(self, grid: Array) -> Array:
        """The grids rotated along all axes but the lead."""
        for dim, axis in enumerate(self.others, start=2):
            grid = axis.modes.to_modes(grid, dim)
        return grid

    def from_modes(self, grid: Array) -> Array:
        for dim, axis in enumerate(self.others, start=2):
            grid = axis.modes.from_modes(grid, dim)
        return grid

    def _cells(self, cells: Array) -> tuple[Array, Array, Array]:
        """The cells' distinct places on the lead axis, each cell's index among them, and its row of modes."""
        lead_places, *other_places = np.unravel_index(cells, self.lattice.shape)
        among, index = np.unique(lead_places, return_inverse=True)
        vectors = (axis.vectors[places] for axis, places in zip(self.others, other_places, strict=True))
        return among, index, row_products(vectors, len(cells))

    def _runs(self, count: int) -> list[Array]:
        """The numbers up to `count`, in runs for which one grid each fits in 16 MB."""
        return [np.arange(count)[run] for run in blocks(count, self.lattice.size, 2**21)]

    def inverse_at(self, cells: Array) -> Array:
        among, index, modes = self._cells(cells)
        block = np.empty((len(cells), len(cells)))
        for run in self._runs(len(among)):
            for place, inverse in zip(run, self.lead_inverse(among[run], among), strict=True):
                here = index == place
                block[here] = modes[here] @ (inverse[index] * modes).T
        return block

    def inverse_diagonal_grid(self) -> Array:
        grid = self.lead_inverse_diagonal().reshape(self.lattice.shape)
        for dim, axis in enumerate(self.others, start=1):
            grid = along(axis.vectors**2, grid, dim)
        return grid

    def zeta_at(self, target: Sites, cells: Array) -> tuple[Array, Array]:
        """Targets at one position on the lead axis share the solves along it."""
        among, index, modes = self._cells(cells)
        parts, shapes = self.by_axis(target)
        lead_rows, *other_rows = (rows_of(shape, target.shape) for shape in shapes)
        positions, position_of_row = parts[0].distinct()
        position_of_target = position_of_row[lead_rows]
        by_position = np.argsort(position_of_target, kind="stable")
        targets_at = np.split(by_position, np.cumsum(np.bincount(position_of_target))[:-1])
        projections = [axis.projections(part) for axis, part in zip(self.others, parts[1:], strict=True)]

        def in_modes(term: int, targets: Array) -> Array:
            """The covariances of some targets with the other axes, under one term."""
            by_axis = (axis[term][rows[targets]] for axis, rows in zip(projections, other_rows, strict=True))
            return row_products(by_axis, len(targets))

        weights = np.zeros((target.size, len(cells)))
        for run in self._runs(positions.size):
            for term, zetas in enumerate(self.lead_zeta(positions.take(run), among)):
                for position, zeta in zip(run, zetas, strict=True):
                    targets = targets_at[position]
                    near = np.flatnonzero(self._matters(abs(zeta).max(axis=1))[index])
                    weights[np.ix_(targets, near)] += in_modes(term, targets) @ (zeta[index[near]] * modes[near]).T
        kept = np.flatnonzero(self._matters(abs(weights).max(axis=0)))
        return kept, weights[:, kept].T

    def _matters(self, sizes: Array) -> Array:
        return np.asarray(sizes > self.negligible * sizes.max())

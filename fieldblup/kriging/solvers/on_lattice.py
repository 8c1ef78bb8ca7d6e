"""What the direct solvers of a complete lattice supply, so that gaps, a nugget and extra observations can be added."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.prepared import Prepared
from fieldblup.kriging.solvers.base import ENTRY, FLOP, Cost, Plan, Registry, Solver, dense_cost
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.measures.sites import Sites

NEGLIGIBLE = 1e-12
"""A weight on a gap, relative to the largest, whose share of the variance is below rounding."""


@dataclass(frozen=True)
class FilledPlan(Plan):
    """The plan for a lattice as if it had no gaps."""

    build: Callable[[], LatticeSolver]
    lattice: Lattice = field(kw_only=True)
    banded: bool = False
    """Whether the longest axis is solved in linear time."""


class LatticeSolver(Solver):
    """A solver for a complete lattice. Its grids have the shape (slices, *lattice.shape)."""

    serves_nugget = True
    lattice: Lattice

    @classmethod
    @abstractmethod
    def plan_filled(cls, structure: Structure) -> FilledPlan | None:
        """How this solver would take the problem if the gaps in its lattice were filled."""

    @classmethod
    def filled_offer(cls, structure: Structure) -> FilledPlan | None:
        """`plan_filled`, made once for this solver and for those that correct it for gaps."""
        return structure.once_per_kernel(cls, lambda: cls.plan_filled(structure))

    @classmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        filled = cls.filled_offer(structure)
        if filled is None or filled.lattice.gaps is None or len(filled.lattice.gaps):
            return None
        return filled

    @abstractmethod
    def solve_grid(self, grid: Array) -> Array:
        """`solve`, from grids to grids."""

    @abstractmethod
    def prepare_grid(self, grid: Array) -> Prepared:
        """`prepare`, from grids."""

    @abstractmethod
    def inverse_at(self, cells: Array) -> Array:
        """The block of K⁻¹ on some ascending flat cells."""

    @abstractmethod
    def inverse_diagonal_grid(self) -> Array:
        """The diagonal of K⁻¹, in the shape of the lattice."""

    @abstractmethod
    def zeta_at(self, target: Sites, cells: Array) -> tuple[Array, Array]:
        """Which of the cells get a weight above rounding, and those weights, of shape (cells, flat targets)."""

    def solve(self, values: Array) -> Array:
        return self.lattice.gather(self.solve_grid(self.lattice.scatter(values)))

    def prepare(self, values: Array) -> Prepared:
        return self.prepare_grid(self.lattice.scatter(values))

    def zeta(self, target: Sites) -> Array:
        grid = np.zeros((target.size, self.lattice.size))
        cells, zeta = self.zeta_at(target, np.arange(self.lattice.size))
        grid[:, cells] = zeta.T
        return self.lattice.gather(grid)

    def inverse_diagonal(self) -> Array:
        return np.asarray(self.lattice.gather(self.inverse_diagonal_grid()[None])[0])

    def by_axis(self, target: Sites) -> tuple[list[Sites], list[tuple[int, ...]]]:
        """The target's factor on each axis, flat, and the shape that it has in the target."""
        parts = [target.select(axis.names) for axis in self.lattice.axes]
        return [part.flat() for part in parts], [part.shape for part in parts]


def lattice_solvers(structure: Structure, registry: Registry) -> list[type[LatticeSolver]]:
    """The registered solvers of complete lattices that take the problem's kinds of support."""
    return [solver for solver in registry.taking(structure, registry.solvers) if issubclass(solver, LatticeSolver)]


def lattice_cost(lattice: Lattice, dense: Sequence[int], cubes: float) -> Cost:
    """With `dense` axes of these lengths, whose factorisations take `cubes` × n³ operations, and the others banded."""
    factorising = sum(size**2 * (cubes * FLOP * size + ENTRY) for size in dense)
    # On an axis of several coordinates, or on the only axis, each target has weights of its own.
    unshared = sum(dense) if len(lattice.shape) == 1 else sum(_joint_sizes(lattice))
    weighting = dense_cost(unshared).per_target / lattice.size * unshared
    return Cost(
        setup=2e-3 + factorising,
        per_slice=lattice.size * (ENTRY + 4 * FLOP * sum(dense)),
        per_target=ENTRY / 2 + 4 * FLOP * max(dense, default=0) + weighting,
    )


def joint_order(lattice: Lattice) -> int:
    """The length of the longest axis that spans several coordinates."""
    return max(_joint_sizes(lattice), default=0)


def _joint_sizes(lattice: Lattice) -> list[int]:
    return [axis.size for axis in lattice.axes if len(axis.names) > 1]


def solved_squares(solve: Callable[[Array], Array], rows: Array, places: Array, size: int) -> Array:
    """Σ solve(row)², for rows that are given at some places of a vector and are 0 elsewhere."""
    total = np.zeros(())
    for run in blocks(len(rows), size):
        given = rows[run]
        vectors = np.zeros((len(given), size))
        vectors[:, places] = given
        solved = solve(vectors).reshape(len(given), -1)
        total = total + np.einsum("ki,ki->i", solved, solved)
    return total

"""What a solver supplies: ζ for its kind of structure."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from fieldblup.kriging.axes.base import Axis
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.observations import Observations
from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.regular import RegularAxis
from fieldblup.linalg.tensors import Product, blocks
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

T = TypeVar("T")


@dataclass(frozen=True)
class Evaluation:
    """The measures ζ of some targets, integrated."""

    values: Array
    """∫y dζ, one row per slice of data."""
    columns: Product = field(default_factory=list)
    """∫f dζ, one row per function."""
    variance: list[Product] = field(default_factory=list)
    """LL′K − ∫LK dζ, as the sum of all rows."""

    @classmethod
    def stacked(cls, sums: Array, slices: int, variance: Array) -> Evaluation:
        """From the integrals of so many slices and then of the functions, and a variance in one array."""
        return cls(sums[:slices], [sums[slices:]], [[variance[None]]])


@dataclass(frozen=True)
class Cost:
    """Nominal seconds on one core. They come from counts, so a choice that rests on them is the same everywhere."""

    setup: float
    per_slice: float
    per_target: float
    """With its standard error."""

    def __add__(self, other: Cost) -> Cost:
        return Cost(self.setup + other.setup, self.per_slice + other.per_slice, self.per_target + other.per_target)

    def seconds(self, targets: int, slices: int = 1) -> float:
        """The trend is solved for as one more slice."""
        return self.setup + self.per_slice * (slices + 1) + self.per_target * targets


FLOP, ENTRY = 2.5e-11, 2e-8
"""The nominal seconds of one operation in a matrix product, and of one value of a kernel."""


def dense_cost(order: float) -> Cost:
    """That of a Cholesky factor."""
    return Cost(order**2 * (FLOP * order / 3 + ENTRY), 40 * FLOP * order**2, order * (FLOP * order + ENTRY))


@dataclass(frozen=True)
class Plan:
    """A solver that can take a problem: what it can do there, and what that costs."""

    name: str
    build: Callable[[], Solver]
    cost: Cost
    preferred: bool = True
    """False if it should run only when it is asked for by name, or is much the cheapest."""
    error_is_bound: bool = False
    """Whether the variance is an upper bound rather than exact."""
    error_is_checked: bool = False
    """Whether it is exact only where a check at run time passes, which `Solver.bound_at` tells."""
    likelihood_order: float = math.inf
    """The order of the largest dense matrix, besides those of single coordinates, that log det K takes; inf without."""
    separable: bool = False
    """Whether K is one Kronecker product, whose factors the solver has as `factors`."""


@dataclass(frozen=True)
class FilledPlan(Plan):
    """The plan for a lattice as if it had no gaps."""

    build: Callable[[], LatticeSolver]
    lattice: Lattice = field(kw_only=True)
    banded: bool = False
    """Whether the longest axis is solved in linear time."""


def lattice_cost(lattice: Lattice, dense: Sequence[int], cubes: float) -> Cost:
    """With `dense` axes whose factorisations take `cubes` × n³ operations, and the others banded."""
    setup = sum(size**2 * (cubes * FLOP * size + ENTRY) for size in dense)
    across = sum(size for size, axis in zip(lattice.shape, lattice.axes, strict=True) if len(axis.names) > 1)
    across = sum(dense) if len(lattice.shape) == 1 else across  # there each target has weights of its own
    per_target = ENTRY / 2 + 4 * FLOP * max(dense, default=0) + dense_cost(across).per_target / lattice.size * across
    return Cost(2e-3 + setup, lattice.size * (ENTRY + 4 * FLOP * sum(dense)), per_target)


def joint_order(lattice: Lattice) -> int:
    """The length of the longest axis that spans several coordinates."""
    return max((axis.size for axis in lattice.axes if len(axis.names) > 1), default=0)


class Structure:
    """A kernel and its observations, with the lattices that solvers have asked for.

    The groups of one batch, or the steps of one fit, may keep what they have in common in `shared`.
    """

    def __init__(self, kernel: Kernel, observations: Observations, shared: Cache[Any] | None = None) -> None:
        self.kernel, self.observations, self.shared = kernel, observations, shared
        self._lattices: dict[tuple[tuple[str, ...], ...], Lattice] = {}
        self._known: dict[object, tuple[Kernel, object]] = {}

    def lattice(self, groups: Sequence[Sequence[str]]) -> Lattice:
        key = tuple(map(tuple, groups))
        if key not in self._lattices:
            self._lattices[key] = Lattice(self.observations, key)
        return self._lattices[key]

    def _remembered(self, key: object, make: Callable[[], T]) -> T:
        """What depends on the kernel too, which a fit replaces."""
        if key not in self._known or self._known[key][0] is not self.kernel:
            self._known[key] = self.kernel, make()
        return cast(T, self._known[key][1])

    def filled(self, solver: type[LatticeSolver]) -> FilledPlan | None:
        return self._remembered(solver, lambda: solver.plan_filled(self))

    @property
    def even_grid(self) -> EvenGrid | None:
        """The observations as values on even axes along which the kernel is stationary, if they are."""
        return self._remembered(EvenGrid, self._even_grid)

    def _even_grid(self) -> EvenGrid | None:
        sites = self.observations.channels[0].sites
        if not all(RegularAxis.through(probe.at) for probe in sites.probes.values()):
            return None
        names = sorted(self.kernel.coordinates, key=lambda name: [size == 1 for size in sites[name].at.shape])
        return EvenGrid.of(self.kernel, self.lattice([[name] for name in names]))

    def in_data_order(self, kernels: Sequence[Kernel]) -> list[Kernel]:
        """Kernels sorted as the data's dimensions are, which spares a transposition."""
        sites = self.observations.channels[0].sites
        return sorted(kernels, key=lambda kernel: [size == 1 for size in sites.select(kernel.coordinates).shape])


class Solver(ABC):
    """Arrays over the observations have one row per slice of data."""

    name: ClassVar[str]
    pointwise: ClassVar[bool] = False
    """Whether a target costs the same alone as in a grid."""
    factors: Sequence[Axis] = ()
    """The axes whose Kronecker product is K, if it is one."""
    condition = 1.0
    """An estimate of the condition number that limits the accuracy."""
    notes: Sequence[str] = ()
    """What the result has to state."""
    cautions: Sequence[str] = ()
    """Notes that deserve a warning too."""

    @classmethod
    @abstractmethod
    def plan(cls, structure: Structure) -> Plan | None:
        """How this solver would take the problem, or None if it cannot."""

    @abstractmethod
    def solve(self, values: Array) -> Array:
        """K⁻¹y, where K includes the noise."""

    @abstractmethod
    def load(self, values: Array) -> Array:
        """The data in the form that `evaluate` integrates."""

    @abstractmethod
    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        """The integrals of loaded data, and of loaded columns unless those are None. Only `where` need be right."""

    @abstractmethod
    def cost(self, target: Sites, rows: int) -> int:
        """How many numbers of working memory `evaluate` needs for so many slices and columns."""

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        """C = FᵀK⁻¹F and K⁻¹F."""
        dual = self.solve(columns.values)
        return dual @ columns.values.T, dual

    def load_columns(self, columns: Columns, dual: Array | None = None) -> Any:
        return self.load(columns.values)

    def quadratic(self, values: Array) -> Array:
        """yᵀK⁻¹y for each row."""
        return np.asarray(np.vecdot(self.solve(values), values))

    def energy(self, values: Array, loaded: Array) -> Array:
        """The same for rows that have been loaded too."""
        return self.quadratic(values)

    def bound_at(self, target: Sites) -> str | None:
        """What to state if the variance at some of these targets is a bound, although none was planned."""
        return None

    def zeta(self, target: Sites) -> Array | None:
        """K⁻¹k for flat targets, as rows, if the solver has a better way to it than `solve`."""
        return None

    def inverse_diagonal(self) -> Array | None:
        """The diagonal of K⁻¹, if the solver can give it exactly and at a bearable cost."""
        return None

    @property
    def log_determinant(self) -> float | None:
        """log det K, if the solver knows it exactly."""
        return None


class DualSolver(Solver):
    """A solver that integrates K⁻¹y against the targets' covariances."""

    def load(self, values: Array) -> Array:
        return self.solve(values)

    def load_columns(self, columns: Columns, dual: Array | None = None) -> Any:
        return self.solve(columns.values) if dual is None else dual

    def energy(self, values: Array, loaded: Array) -> Array:
        return np.asarray(np.vecdot(loaded, values))


class LatticeSolver(Solver):
    """A solver for a complete lattice. Its grids have the shape (slices, *lattice.shape)."""

    lattice: Lattice

    @classmethod
    @abstractmethod
    def plan_filled(cls, structure: Structure) -> FilledPlan | None: ...

    @classmethod
    def plan(cls, structure: Structure) -> Plan | None:
        filled = structure.filled(cls)
        return None if filled is None or filled.lattice.gaps is None or len(filled.lattice.gaps) else filled

    @abstractmethod
    def solve_grid(self, grid: Array) -> Array: ...

    @abstractmethod
    def load_grid(self, grid: Array) -> Array: ...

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

    def load(self, values: Array) -> Array:
        return self.load_grid(self.lattice.scatter(values))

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


def first_preferred(solvers: Sequence[type[Solver]], structure: Structure) -> Plan | None:
    """The plan of the first of these solvers that prefers the problem."""
    return next((plan for solver in solvers if (plan := solver.plan(structure)) and plan.preferred), None)


def solved_squares(solve: Callable[[Array], Array], rows: Array, places: Array, size: int) -> Array:
    """Σ solve(row)², for rows that are given at some places of a vector and are 0 elsewhere."""
    total = np.zeros(())
    for run in (rows[some] for some in blocks(len(rows), size)):
        spread = np.zeros((len(run), size))
        spread[:, places] = run
        solved = solve(spread).reshape(len(run), -1)
        total = total + np.einsum("ki,ki->i", solved, solved)
    return total


NEGLIGIBLE = 1e-12
"""A weight on a gap, relative to the largest, whose share of the variance is below rounding."""

"""What a solver supplies: a plan that says what it can do at what cost, and then ζ for its kind of structure."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from fieldblup.kriging.axes.base import Axis
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.interior import Interior
from fieldblup.kriging.prepared import Prepared, PreparedTrend
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import Product
from fieldblup.measures.sites import Sites
from fieldblup.measures.supports import SupportKind

FLOP = 2.5e-11
"""The nominal seconds of one operation in a matrix product."""
ENTRY = 2e-8
"""The nominal seconds of one value of a kernel."""


@dataclass(frozen=True)
class Cost:
    """Nominal seconds on one core. They come from counts, so a choice that rests on them is the same everywhere."""

    setup: float = 0.0
    per_slice: float = 0.0
    per_target: float = 0.0
    """With its standard error."""

    def __add__(self, other: Cost) -> Cost:
        return Cost(self.setup + other.setup, self.per_slice + other.per_slice, self.per_target + other.per_target)

    def seconds(self, targets: int, slices: int = 1) -> float:
        """The trend is solved for as one more slice."""
        return self.setup + self.per_slice * (slices + 1) + self.per_target * targets


def dense_cost(order: float) -> Cost:
    """The cost of kriging with a Cholesky factor of this order."""
    return Cost(
        setup=order**2 * (FLOP * order / 3 + ENTRY),
        per_slice=40 * FLOP * order**2,
        per_target=order * (FLOP * order + ENTRY),
    )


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
class Registry:
    """The solvers in their order of preference. Every plan is asked for here, so none sees a support it cannot take."""

    solvers: Sequence[type[Solver]]

    def taking(self, structure: Structure, among: Iterable[type[Solver]]) -> Iterator[type[Solver]]:
        """Those of some solvers that take the problem's kinds of support."""
        kinds = structure.observations.support_kind
        return (solver for solver in among if kinds in solver.takes)

    def offers(self, structure: Structure, among: Iterable[type[Solver]]) -> Iterator[Plan]:
        """The plans of those that can take the problem. Each is made only when it is reached."""
        for solver in self.taking(structure, among):
            if plan := solver.plan(structure, self):
                yield plan

    def first_preferred(self, structure: Structure, among: Iterable[type[Solver]]) -> Plan | None:
        return next((plan for plan in self.offers(structure, among) if plan.preferred), None)


@dataclass(frozen=True)
class Evaluation:
    """The measures ζ of some targets, integrated."""

    values: Array
    """∫y dζ, one row per slice of data."""
    functions: Product = field(default_factory=list)
    """∫f dζ, one row per function."""
    variance: list[Product] = field(default_factory=list)
    """LL′K − ∫LK dζ, as the sum of all rows."""

    @classmethod
    def stacked(cls, sums: Array, slices: int, variance: Array) -> Evaluation:
        """From the integrals of so many slices and then of the functions, and a variance in one array."""
        values = sums[:slices]
        if len(sums) > 2 * slices:  # a view would keep the functions' rows in memory as long as the result
            values = values.copy()
        return cls(values, [sums[slices:]], [[variance[None]]])


class Solver(ABC):
    """Simple kriging from one set of observations. Arrays over the observations have one row per slice of data."""

    name: ClassVar[str]
    takes: ClassVar[SupportKind] = SupportKind.PRODUCTS
    """The kinds of support that its observations may have."""
    serves_nugget: ClassVar[bool] = False
    """Whether `WithNugget` may build on it. That needs an exact variance, and observations on a lattice."""
    serves_unmixed: ClassVar[bool] = True
    """Whether `Unmixed` may give it one of the independent fields that several variables are mixed from."""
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
    interior: Interior | None = None
    """Where the trend's uncertainty may be below the variance's tolerance. Functions are then prepared as data are."""

    @classmethod
    @abstractmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        """How this solver would take the problem, or None if it cannot. The registry has those it may build on."""

    @abstractmethod
    def solve(self, values: Array) -> Array:
        """K⁻¹y, where K includes the noise."""

    @abstractmethod
    def prepare(self, values: Array) -> Prepared:
        """The data in the form that `evaluate` integrates."""

    @abstractmethod
    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        """The integrals of the slices, and with `error` the variance and the integrals of any functions.

        Only the targets under `where` need be right.
        """

    @abstractmethod
    def memory(self, target: Sites, rows: int) -> int:
        """How many numbers of working memory `evaluate` needs for so many slices and functions."""

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        """C = FᵀK⁻¹F and K⁻¹F, which are all that a likelihood needs of the trend."""
        dual = self.solve(columns.values)
        return dual @ columns.values.T, dual

    def prepare_functions(self, columns: Columns) -> Prepared:
        """Functions in the form that `evaluate` integrates."""
        return self.prepare(columns.values)

    def prepare_trend(self, columns: Columns) -> PreparedTrend:
        """Both of those. A solver overrides this if the two have work in common."""
        gram, dual = self.gram(columns)
        return PreparedTrend(gram, dual, self.prepare_functions(columns))

    def predict(self, target: Sites, slices: Prepared, where: Array | None = None) -> Array:
        """∫y dζ alone."""
        return self.evaluate(target, slices, None, False, where).values

    def quadratic(self, values: Array) -> Array:
        """yᵀK⁻¹y for each row."""
        return np.asarray(np.vecdot(self.solve(values), values))

    def energy(self, values: Array, slices: Prepared) -> Array:
        """The same for rows that have been prepared too."""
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
    """A solver that prepares K⁻¹y, and sums it against the targets' covariances."""

    def prepare(self, values: Array) -> Prepared:
        return Prepared(self.solve(values))

    def prepare_trend(self, columns: Columns) -> PreparedTrend:
        gram, dual = self.gram(columns)
        return PreparedTrend(gram, dual, Prepared(dual))

    def energy(self, values: Array, slices: Prepared) -> Array:
        return np.asarray(np.vecdot(slices.data, values))

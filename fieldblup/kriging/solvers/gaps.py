"""A product with cells missing: the complete solve, plus an exact correction.

With A the covariance of the complete lattice and G its gaps, S = ((A⁻¹)_GG)⁻¹ is the covariance of the gaps given the
observations. Filling the gaps with their own predictions, −S (A⁻¹y)_G, leaves every prediction unchanged, and the
variance grows by ζ_Gᵀ S ζ_G.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from fieldblup import limits
from fieldblup.kriging.axes.base import Axis
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.preconditioners.gap_precision import GapPrecision
from fieldblup.kriging.prepared import Prepared, PreparedTrend
from fieldblup.kriging.solvers.base import Cost, Evaluation, Plan, Registry, Solver, dense_cost
from fieldblup.kriging.solvers.iterative import Iterative
from fieldblup.kriging.solvers.kronecker import gram_by_axis
from fieldblup.kriging.solvers.on_lattice import FilledPlan, LatticeSolver, lattice_solvers, solved_squares
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.kriging.solvers.variance import BOUND_COST, NeighbourhoodBound
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import Cholesky
from fieldblup.linalg.conjugate_gradients import NOTE, conjugate_gradients
from fieldblup.linalg.tensors import Product, along_columns, outer
from fieldblup.measures.sites import Sites

_MOST_CROWDING = 1e4
"""The crowding beyond which the dense solver is preferred. Its square is a condition number, so half the digits go."""


class WithGaps(Solver):
    """Subclasses differ in how they apply S."""

    @classmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        filled = _filled_plan(structure, registry)
        if filled is None:
            return None
        lattice = filled.lattice
        gaps = _gaps_of(lattice)
        variance = structure.kernel.diagonal(lattice.sites)
        # The axes stand in a variance of 1 at an origin, which is right only where that was observed.
        if not variance.all() and not np.broadcast_to(variance, lattice.shape).flat[gaps].all():
            return None
        uncorrected = Plan(
            f"{filled.name}+{cls.name}",
            lambda: cls(filled.build(), structure),
            filled.cost,
            likelihood_order=filled.likelihood_order,
        )
        plan = cls._corrected(uncorrected, filled, structure, registry)
        if plan is not None and plan.preferred and _crowding(structure, lattice) > _MOST_CROWDING:
            return replace(plan, preferred=structure.observations.size > limits.EXACT)
        return plan

    @classmethod
    @abstractmethod
    def _corrected(cls, plan: Plan, filled: FilledPlan, structure: Structure, registry: Registry) -> Plan | None:
        """The plan with what this way adds to that of the filled lattice, or None if it is not possible."""

    def __init__(self, complete: LatticeSolver, structure: Structure) -> None:
        self.complete = complete
        self.lattice = complete.lattice
        self.gaps = _gaps_of(complete.lattice)
        self.condition = max(complete.condition, _crowding(structure, self.lattice) ** 2)
        self.cautions = complete.cautions

    @abstractmethod
    def _fill(self, grid: Array, offset: Array, scale: Array) -> None:
        """Set the gaps of flat grids, in place, so that (A⁻¹y)_G + `offset` vanishes; `scale` is each grid's size."""

    def _dual_at_gaps(self, grid: Array) -> Array:
        """(A⁻¹y)_G for flat grids."""
        dual = self.complete.solve_grid(grid.reshape(-1, *self.lattice.shape))
        return dual.reshape(len(grid), -1)[:, self.gaps]

    def _filled(self, values: Array) -> Array:
        grid = self.lattice.scatter(values)
        self._fill(grid.reshape(len(grid), -1), np.zeros((len(grid), 1)), abs(values).max(axis=1))
        return grid

    def solve(self, values: Array) -> Array:
        return self.lattice.gather(self.complete.solve_grid(self._filled(values)))

    def prepare(self, values: Array) -> Prepared:
        return self.complete.prepare_grid(self._filled(values))

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        gram, dual, _ = self._solved_trend(columns)
        return gram, dual

    def prepare_trend(self, columns: Columns) -> PreparedTrend:
        gram, dual, filled = self._solved_trend(columns)
        return PreparedTrend(gram, dual, self.complete.prepare_grid(filled))

    def _solved_trend(self, columns: Columns) -> tuple[Array, Array, Array]:
        """C, K⁻¹F, and the functions as grids with their gaps filled.

        Without noise, only the small change from a function to its prediction in the gaps goes through A⁻¹. The
        function itself is so smooth that the rounding of A⁻¹ would swamp it when the lengths are long.
        """
        if not (columns.separable and self.complete.factors):
            filled = self._filled(columns.values)
            dual = self.lattice.gather(self.complete.solve_grid(filled))
            return dual @ columns.values.T, dual, filled
        complete_gram, complete_dual = gram_by_axis(self.complete.factors, columns)
        change = np.zeros_like(complete_dual)
        self._fill(change, complete_dual[:, self.gaps], abs(columns.values).max(axis=1))
        shape = (-1, *self.lattice.shape)
        filled = columns.along(self.lattice.sites) + change.reshape(shape)
        dual = complete_dual.reshape(shape) + self.complete.solve_grid(change.reshape(shape))
        return complete_gram + change @ complete_dual.T, self.lattice.gather(dual), filled


class FactorisedGaps(WithGaps):
    """S from Cholesky factors, whose Kronecker product is S⁻¹."""

    def __init__(self, complete: LatticeSolver, structure: Structure, factors: list[Cholesky]) -> None:
        super().__init__(complete, structure)
        self._factors = factors
        self.condition = max(self.condition, *(factor.condition for factor in factors))
        self.cautions = [*self.cautions, *(caution for factor in factors for caution in factor.cautions)]

    @abstractmethod
    def _added_variance(self, target: Sites, where: Array | None) -> Product:
        """ζ_Gᵀ S ζ_G."""

    def _fill(self, grid: Array, offset: Array, scale: Array) -> None:
        sides = [len(factor.scale) for factor in self._factors]
        for _ in range(2):  # the second pass mends the rounding of the first, which starts from very rough data
            step = (self._dual_at_gaps(grid) + offset).reshape(len(grid), *sides)
            for dim, factor in enumerate(self._factors, start=1):
                step = along_columns(factor.solve, step, dim)
            grid[:, self.gaps] -= step.reshape(len(grid), -1)

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        complete = self.complete.evaluate(target, slices, functions, error, where)
        if not error:
            return complete
        return replace(complete, variance=[*complete.variance, self._added_variance(target, where)])

    @property
    def log_determinant(self) -> float:
        """log det K = log det A + log det S⁻¹."""
        of_gaps = sum(factor.log_determinant * len(self.gaps) / len(factor.scale) for factor in self._factors)
        return (self.complete.log_determinant or 0.0) + of_gaps


class FewGaps(FactorisedGaps):
    """S from one dense factor."""

    name = "schur"
    serves_nugget = True

    @classmethod
    def _corrected(cls, plan: Plan, filled: FilledPlan, structure: Structure, registry: Registry) -> Plan | None:
        count = len(_gaps_of(filled.lattice))
        if count > limits.EXACT:
            return None
        return replace(
            plan,
            cost=plan.cost + dense_cost(count),
            preferred=count <= structure.observations.size,
            likelihood_order=max(plan.likelihood_order, count),
        )

    def __init__(self, complete: LatticeSolver, structure: Structure) -> None:
        factor = Cholesky(partial(complete.inverse_at, _gaps_of(complete.lattice)), "of the gaps")
        super().__init__(complete, structure, [factor])

    def _added_variance(self, target: Sites, where: Array | None) -> Product:
        (factor,) = self._factors
        near_gaps, zeta = self.complete.zeta_at(target, self.gaps)
        is_affected = zeta.any(axis=0)
        if where is not None:
            is_affected = is_affected & np.broadcast_to(where, target.shape).ravel()
        affected = np.flatnonzero(is_affected)
        zeta = zeta.take(affected, axis=1)
        variance = np.zeros(target.size)
        if 2 * len(near_gaps) ** 2 < len(self.gaps) ** 2:  # a block of S is then less work than the whole triangle
            variance[affected] = np.einsum("gt,gt->t", factor.inverse[np.ix_(near_gaps, near_gaps)] @ zeta, zeta)
        else:
            on_all_gaps = np.zeros((len(self.gaps), len(affected)), order="F")
            on_all_gaps[near_gaps] = zeta
            variance[affected] = factor.squared_norms(on_all_gaps)
        return [variance.reshape(1, *target.shape)]

    def inverse_diagonal(self) -> Array | None:
        """The diagonal of A⁻¹ − (A⁻¹)_·G S (A⁻¹)_G·."""
        if len(self.gaps) * self.lattice.size > limits.LEAVE_ONE_OUT:
            return None

        def solve(rows: Array) -> Array:
            return self.lattice.gather(self.complete.solve_grid(rows.reshape(-1, *self.lattice.shape)))

        root = self._factors[0].whiten(np.eye(len(self.gaps)))
        return np.asarray(self.complete.inverse_diagonal() - solved_squares(solve, root, self.gaps, self.lattice.size))

    def memory(self, target: Sites, rows: int) -> int:
        return self.complete.memory(target, rows) + target.size * (len(self.gaps) + 4 * rows)


class BlockGaps(FactorisedGaps):
    """Gaps that are a product themselves, such as a missing mixed derivative: S is a Kronecker product."""

    name = "block"

    @classmethod
    def _corrected(cls, plan: Plan, filled: FilledPlan, structure: Structure, registry: Registry) -> Plan | None:
        sizes = [len(side) for side in _sides(filled.lattice)]
        is_block = math.prod(sizes) == len(_gaps_of(filled.lattice))
        return plan if filled.separable and is_block and max(sizes) <= limits.EXACT else None

    def __init__(self, complete: LatticeSolver, structure: Structure) -> None:
        self._sides = list(zip(complete.factors, _sides(complete.lattice), strict=True))
        factors = [Cholesky(partial(axis.inverse, side), "of the gaps") for axis, side in self._sides]
        super().__init__(complete, structure, factors)

    def _added_variance(self, target: Sites, where: Array | None) -> Product:
        parts, shapes = self.complete.by_axis(target)
        return [
            factor.squared_norms(axis.zeta(part, side).T).reshape(1, *shape)
            for factor, (axis, side), part, shape in zip(self._factors, self._sides, parts, shapes, strict=True)
        ]

    def inverse_diagonal(self) -> Array:
        by_axis = []
        for factor, (axis, side) in zip(self._factors, self._sides, strict=True):
            root = factor.whiten(np.eye(len(side)))
            by_axis.append(solved_squares(partial(_solve_rows, axis), root, side, axis.sites.size))
        return np.asarray(self.complete.inverse_diagonal() - outer(by_axis).ravel()[self.lattice.index])

    def memory(self, target: Sites, rows: int) -> int:
        zetas = sum(target.select(axis.sites.names).size * len(side) for axis, side in self._sides)
        return self.complete.memory(target, rows) + 3 * zetas + target.size * rows


class ManyGaps(WithGaps):
    """S by conjugate gradients on the gaps: the operator is (A⁻¹)_GG, and the variance is a bound."""

    name = "cg"
    notes = (NOTE, *NeighbourhoodBound.notes)

    @classmethod
    def _corrected(cls, plan: Plan, filled: FilledPlan, structure: Structure, registry: Registry) -> Plan | None:
        if len(structure.kernel.separate()) != len(filled.lattice.axes):
            return None
        iterating = Cost(setup=2e-5 * len(_gaps_of(filled.lattice)), per_slice=100 * plan.cost.per_slice)
        # With noise on short axes, iterating on the observations themselves takes fewer and cheaper steps.
        preferred = filled.separable or filled.banded or not registry.first_preferred(structure, [Iterative])
        return Plan(plan.name, plan.build, plan.cost + iterating + BOUND_COST, preferred, error_is_bound=True)

    def __init__(self, complete: LatticeSolver, structure: Structure) -> None:
        super().__init__(complete, structure)
        self._preconditioner = GapPrecision.of(structure.kernel, self.lattice, self.gaps)
        self._rule = NeighbourhoodBound(structure)

    def _fill(self, grid: Array, offset: Array, scale: Array) -> None:
        no_data = np.zeros((1, self.lattice.size))

        def dual_with(observed: Array, in_gaps: Array) -> Array:
            observed[:, self.gaps] = in_gaps
            return self._dual_at_gaps(observed)

        def residual_at(row: int, in_gaps: Array) -> Array:
            return np.asarray(-offset[row] - dual_with(grid[row, None], in_gaps))

        def approximate(rows: Array) -> Array:
            return self._preconditioner.solve(rows[0])[None]

        times = partial(dual_with, no_data)
        for row in range(len(grid)):
            residual = partial(residual_at, row)
            right = residual(np.zeros((1, len(self.gaps))))
            in_gaps = conjugate_gradients(times, right, approximate, scale[row, None], residual, preconditioned=True)
            grid[row, self.gaps] = in_gaps[0]

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        values = self.complete.predict(target, slices, where)
        if not error:
            return Evaluation(values)
        trend = [] if functions is None else [self.complete.predict(target, functions, where)]
        return Evaluation(values, trend, [[self._rule.variance(target, where)[None]]])

    def memory(self, target: Sites, rows: int) -> int:
        return self.complete.memory(target, rows) + target.size * (rows + 8)


def _filled_plan(structure: Structure, registry: Registry) -> FilledPlan | None:
    """That of the first solver that would prefer the problem if it were not for the gaps in its lattice."""
    for solver in lattice_solvers(structure, registry):
        filled = solver.filled_offer(structure)
        if filled is not None and filled.preferred and filled.lattice.gaps is not None and len(filled.lattice.gaps):
            return filled
    return None


def _gaps_of(lattice: Lattice) -> Array:
    """The flat cells of the gaps, for a lattice that `_filled_plan` accepted."""
    assert lattice.gaps is not None
    return lattice.gaps


def _sides(lattice: Lattice) -> list[Array]:
    """For each axis, the places along it that have a gap."""
    return [np.flatnonzero(np.bincount(places)) for places in np.unravel_index(_gaps_of(lattice), lattice.shape)]


def _solve_rows(axis: Axis, rows: Array) -> Array:
    return axis.solve(rows.T).T


def _crowding(structure: Structure, lattice: Lattice) -> float:
    """The largest ratio of neighbouring steps on a smooth, noise-free axis.

    Filling the gaps puts values on knots that are nearly equal, which costs digits even if no two observations are.
    """
    if structure.observations.noise.any():
        return 1.0
    smooth = {name for factor in structure.kernel.factors if factor.smoothness for name in factor.names}
    log_ratio = 0.0
    for axis in lattice.axes:
        name, *others = axis.names
        if name in smooth and not others:
            steps = np.diff(np.unique(axis[name].at))
            log_ratio = max(log_ratio, abs(np.diff(np.log(steps))).max(initial=0))
    return float(np.exp(log_ratio))

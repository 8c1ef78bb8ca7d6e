"""A stationary kernel on an even grid: conjugate gradients with FFT products, and the variance from windows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

from fieldblup import limits
from fieldblup.errors import SolverError
from fieldblup.kriging import interior
from fieldblup.kriging.operators.transfer import Transfer
from fieldblup.kriging.preconditioners.multiscale import Multiscale
from fieldblup.kriging.solvers.base import Cost, Plan, Registry, dense_cost
from fieldblup.kriging.solvers.composed import Composed
from fieldblup.kriging.solvers.gaps import ManyGaps
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.kriging.solvers.variance import (
    BOUND_COST,
    ExactVariance,
    NeighbourhoodBound,
    VarianceRule,
    WindowBound,
    WindowVariance,
)
from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.conjugate_gradients import Rows
from fieldblup.measures.sites import Sites
from fieldblup.measures.supports import SupportKind
from fieldblup.model.kernels import Kernel

_DENSE_IS_QUICK = 1000
"""Observations up to which the dense solver is preferred, unless the targets are known to be many."""
_MOST_GAP_SHARE = 0.1
"""The share of the nodes that may be gaps if windows are to be checked around every one of them."""
_SMOOTH_RATIO = 1.15
"""A node's variance given those that touch it, over that given all, beyond which a kernel counts as smooth."""
_TOUCHING = 1.8
"""A radius in steps that holds the nodes that touch one, since √3 < 1.8 < 2."""
_SINGULAR_CONDITION = 1e14
"""The condition number beyond which only the dense solver's jitter gives an answer."""


@dataclass(frozen=True, eq=False)
class GridOperator:
    """The covariance of values on an even grid, by FFT."""

    kernel: Kernel
    grid: EvenGrid

    def times(self, weights: Array) -> Array:
        return self.grid.times(weights)

    def at_targets(self, weights: Array, target: Sites) -> Array:
        return Transfer(self.kernel, self.grid.sites, target)(self.grid.scatter(weights))


class GridPreconditioner:
    """The multiscale approximations of K⁻¹ with the gaps and without them, each made when it is first used."""

    def __init__(self, grid: EvenGrid) -> None:
        self._grid = grid

    @cached_property
    def _with_gaps(self) -> Multiscale:
        return Multiscale(self._grid)

    @cached_property
    def _filled(self) -> Multiscale:
        return self._with_gaps if self._grid.filled is self._grid else Multiscale(self._grid.filled)

    def solve(self, values: Array) -> Array:
        return self._with_gaps.solve(values)

    def for_filled_grid(self) -> Rows:
        return self._filled.solve


class _OnEvenGrid(Composed):
    """The two solvers below differ in their rule for the variance."""

    takes = SupportKind.POINT_VALUES

    def __init__(
        self, structure: Structure, grid: EvenGrid, windows: type[WindowVariance], fallback: VarianceRule
    ) -> None:
        preconditioner = GridPreconditioner(grid)
        rule = windows(grid, preconditioner.for_filled_grid, fallback)
        super().__init__(GridOperator(structure.kernel, grid), preconditioner, rule)
        self.condition = grid.condition
        if not rule.is_bound and grid.size >= interior.LEAST_NODES:
            self.interior = interior.Interior(grid.axes, rule.without_gaps)

    def memory(self, target: Sites, rows: int) -> int:
        """Every tile of targets repeats the transforms of the grid, so they are as large as can be."""
        return math.ceil(target.size * rows / 4)


class StationaryGrid(_OnEvenGrid):
    """What windows cannot do, the dense solver does if the observations are few enough, and else a bound stands in."""

    name = "stationary"

    @classmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        grid = _flat_grid(structure)
        if grid is None or grid.size - grid.observed > _MOST_GAP_SHARE * grid.size:
            return None
        is_large = grid.observed > limits.EXACT
        beats_dense = is_large or (grid.observed > _DENSE_IS_QUICK and not grid.condition > _SINGULAR_CONDITION)
        cost = _cost_with_windows(grid)
        return Plan(
            cls.name,
            partial(cls, structure, grid, cost),
            cost,
            preferred=beats_dense and not _is_product_with_gaps(structure, registry),
            error_is_checked=is_large,
        )

    def __init__(self, structure: Structure, grid: EvenGrid, cost: Cost) -> None:
        self._exact = ExactVariance(structure) if grid.observed <= limits.EXACT else None
        self._cost = cost
        super().__init__(structure, grid, WindowVariance, self._exact or NeighbourhoodBound(structure, grid))

    def solve(self, values: Array) -> Array:
        """The dense solver takes over where it is the cheaper for so many slices, or the iterations fail."""
        if self._exact is None:
            return super().solve(values)
        slices, size = values.shape
        if slices * self._cost.per_slice < dense_cost(size).seconds(targets=0, slices=slices // 10):
            try:
                return super().solve(values)
            except SolverError:
                if self._exact.solver.cautions:  # its jitter would change the answer after the notes were written
                    raise
        return self._exact.solver.solve(values)

    def inverse_diagonal(self) -> Array | None:
        return None if self._exact is None else self._exact.solver.inverse_diagonal()


class GappyGrid(_OnEvenGrid):
    """The same with any gaps, and a bound for the variance near them."""

    name = "cg"

    @classmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        grid = _flat_grid(structure)
        if grid is None:
            return None
        cost = _solving_cost(grid)
        if grid.has_gaps or _is_solid(grid):
            cost += BOUND_COST
        preferred = grid.observed > limits.EXACT and not _is_product_with_gaps(structure, registry)
        return Plan(cls.name, partial(cls, structure, grid), cost, preferred, error_is_bound=True)

    def __init__(self, structure: Structure, grid: EvenGrid) -> None:
        super().__init__(structure, grid, WindowBound, NeighbourhoodBound(structure, grid))


def _flat_grid(structure: Structure) -> EvenGrid | None:
    """The even grid of the observations, unless the kernel bends it round a circle or the globe."""
    return None if any(factor.wraps for factor in structure.kernel.factors) else structure.even_grid


def _is_product_with_gaps(structure: Structure, registry: Registry) -> bool:
    """Such a problem is left to the product's own way, which takes any lengths."""
    return registry.first_preferred(structure, [ManyGaps]) is not None


def _is_solid(grid: EvenGrid) -> bool:
    return len(grid.shape) > 2


def _is_smooth_solid(grid: EvenGrid) -> bool:
    """Whether the kernel is so smooth in three dimensions that no window converges."""
    return _is_solid(grid) and grid.unscreened(_TOUCHING) > _SMOOTH_RATIO


def _gap_tiles(grid: EvenGrid) -> float:
    """About how many tiles of targets lie near a gap."""
    return min(6 * (grid.size - grid.observed), grid.size / 64)


def _solving_cost(grid: EvenGrid) -> Cost:
    """The cost of the prediction, and of windows that are not checked."""
    effort = 1
    if _is_solid(grid):
        effort = 13 if _is_smooth_solid(grid) else 3
    return Cost(
        setup=2e-2 + 3e-7 * grid.size + 1e-4 * _gap_tiles(grid),
        per_slice=4e-3 + 1e-6 * grid.size * effort,
        per_target=5e-8,
    )


def _cost_with_windows(grid: EvenGrid) -> Cost:
    """The same with checked windows, which are dear in three dimensions, and with the fallback where it is needed."""
    checking = 2e-2 + 1e-3 * _gap_tiles(grid)
    if _is_solid(grid):
        checking *= 20
    cost = _solving_cost(grid) + Cost(setup=checking)
    fallback = replace(dense_cost(grid.observed), per_slice=0.0) if grid.observed <= limits.EXACT else BOUND_COST
    if _is_smooth_solid(grid):
        return cost + Cost(setup=10.0) + fallback
    if grid.has_gaps and grid.deep.any():
        return cost + Cost(setup=fallback.setup)
    return cost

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
from typing import Any

import numpy as np

from fieldblup import limits
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.near.neighbourhoods import BOUND_NOTE, Neighbourhoods
from fieldblup.kriging.preconditioners.gap_precision import GapPrecision
from fieldblup.kriging.solvers.base import (
    Cost,
    Evaluation,
    FilledPlan,
    LatticeSolver,
    Plan,
    Solver,
    Structure,
    dense_cost,
    solved_squares,
)
from fieldblup.kriging.solvers.circulant import Circulant
from fieldblup.kriging.solvers.iterative import Iterative
from fieldblup.kriging.solvers.kronecker import Kronecker, gram_by_axis
from fieldblup.kriging.solvers.smoother import Smoother
from fieldblup.kriging.solvers.spectral import Spectral
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import Cholesky
from fieldblup.linalg.conjugate_gradients import NOTE, conjugate_gradients
from fieldblup.linalg.tensors import Product, along_columns, outer
from fieldblup.measures.sites import Sites

COMPLETE: tuple[type[LatticeSolver], ...] = (Kronecker, Smoother, Spectral, Circulant)


def _crowding(structure: Structure, lattice: Lattice) -> float:
    """The largest ratio of neighbouring steps on a smooth, noise-free axis.

    Filling the gaps puts values on knots that are nearly equal, which costs digits even if no two observations are.
    """
    smooth = {name for factor in structure.kernel.factors if factor.smoothness for name in factor.names}
    axes = [axis for axis in lattice.axes if len(axis.names) == 1 and axis.names[0] in smooth]
    steps = [] if structure.observations.noise.any() else [np.diff(np.unique(a[a.names[0]].at)) for a in axes]
    return float(np.exp(max((abs(np.diff(np.log(one))).max(initial=0) for one in steps), default=0)))


class Gaps(Solver):
    """Subclasses differ in how they apply S."""

    @classmethod
    def plan(cls, structure: Structure) -> Plan | None:
        for solver in COMPLETE:
            filled = structure.filled(solver)
            if filled is not None and filled.preferred and (gaps := filled.lattice.gaps) is not None and len(gaps):
                break
        else:
            return None
        lattice = filled.lattice
        variance = structure.kernel.diagonal(lattice.sites)
        # The axes stand in a variance of 1 at an origin, which is right only where that was observed.
        if not variance.all() and not np.broadcast_to(variance, lattice.shape).flat[gaps].all():
            return None
        name = f"{filled.name}+{cls.name}"
        plan = Plan(name, lambda: cls(filled.build(), structure), filled.cost, likelihood_order=filled.likelihood_order)
        if (
            (suited := cls._suited(plan, filled, gaps, structure))
            and suited.preferred
            and _crowding(structure, lattice) > 1e4
        ):
            return replace(suited, preferred=structure.observations.size > limits.EXACT)
        return suited

    @classmethod
    @abstractmethod
    def _suited(cls, plan: Plan, filled: FilledPlan, gaps: Array, structure: Structure) -> Plan | None:
        """The plan with what this way adds to that of the filled lattice, or None if it is not possible."""

    def __init__(self, complete: LatticeSolver, structure: Structure) -> None:
        assert complete.lattice.gaps is not None
        self.complete, self.lattice, self.gaps = complete, complete.lattice, complete.lattice.gaps
        self.condition = max(complete.condition, _crowding(structure, self.lattice) ** 2)
        self.cautions = complete.cautions

    @abstractmethod
    def _fill(self, grid: Array, offset: Array, scale: Array) -> None:
        """Set the gaps of flat grids, in place, so that `_pull` + `offset` vanishes; `scale` is each one's size."""

    def _pull(self, grid: Array) -> Array:
        """(A⁻¹y)_G."""
        return self.complete.solve_grid(grid.reshape(-1, *self.lattice.shape)).reshape(len(grid), -1)[:, self.gaps]

    def _filled(self, values: Array) -> Array:
        grid = self.lattice.scatter(values)
        self._fill(grid.reshape(len(grid), -1), np.zeros((len(grid), 1)), abs(values).max(axis=1))
        return grid

    def solve(self, values: Array) -> Array:
        return self.lattice.gather(self.complete.solve_grid(self._filled(values)))

    def load(self, values: Array) -> Array:
        return self.complete.load_grid(self._filled(values))

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        """Without noise, only the small change from a function to its prediction in the gaps goes through A⁻¹.

        The function itself is so smooth that the rounding of A⁻¹ would swamp it when the lengths are long.
        """
        if not (columns.separable and self.complete.factors):
            grid = self._filled(columns.values)
            dual = self.lattice.gather(self.complete.solve_grid(grid))
            self._filled_columns = columns, grid
            return dual @ columns.values.T, dual
        gram, dual = gram_by_axis(self.complete.factors, columns)
        change, shape = np.zeros_like(dual), (-1, *self.lattice.shape)
        self._fill(change, dual[:, self.gaps], abs(columns.values).max(axis=1))
        self._filled_columns = columns, columns.along(self.lattice.sites) + change.reshape(shape)
        full = dual.reshape(shape) + self.complete.solve_grid(change.reshape(shape))
        return gram + change @ dual.T, self.lattice.gather(full)

    def load_columns(self, columns: Columns, dual: Array | None = None) -> Any:
        known, grid = vars(self).pop("_filled_columns", (None, None))  # what `gram` has just solved for
        return self.complete.load_grid(grid if known is columns else self._filled(columns.values))


class FactorisedGaps(Gaps):
    _factors: list[Cholesky]
    """Their Kronecker product is S⁻¹."""

    @abstractmethod
    def _variance(self, target: Sites, where: Array | None) -> Product:
        """ζ_Gᵀ S ζ_G."""

    def _adopt(self, factors: list[Cholesky]) -> None:
        self._factors = factors
        self.condition = max(self.condition, *(factor.condition for factor in factors))
        self.cautions = [*self.cautions, *(caution for factor in factors for caution in factor.cautions)]

    def _fill(self, grid: Array, offset: Array, scale: Array) -> None:
        for _ in range(2):  # the second pass mends the rounding of the first, which starts from very rough data
            step = (self._pull(grid) + offset).reshape(len(grid), *(len(factor.scale) for factor in self._factors))
            for k, factor in enumerate(self._factors):
                step = along_columns(factor.solve, step, k + 1)
            grid[:, self.gaps] -= step.reshape(len(grid), -1)

    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        out = self.complete.evaluate(target, loaded, columns, error, where)
        return replace(out, variance=[*out.variance, self._variance(target, where)]) if error else out

    @property
    def log_determinant(self) -> float:
        inverse = sum(factor.log_determinant * len(self.gaps) / len(factor.scale) for factor in self._factors)
        return (self.complete.log_determinant or 0.0) + inverse


class FewGaps(FactorisedGaps):
    """S from a dense factor."""

    name = "schur"

    @classmethod
    def _suited(cls, plan: Plan, filled: FilledPlan, gaps: Array, structure: Structure) -> Plan | None:
        if len(gaps) > limits.EXACT:
            return None
        cost, order = plan.cost + dense_cost(len(gaps)), max(plan.likelihood_order, len(gaps))
        return replace(plan, cost=cost, preferred=len(gaps) <= structure.observations.size, likelihood_order=order)

    def __init__(self, complete: LatticeSolver, structure: Structure) -> None:
        super().__init__(complete, structure)
        self._adopt([Cholesky(lambda: complete.inverse_at(self.gaps), "of the gaps")])

    def _variance(self, target: Sites, where: Array | None) -> Product:
        kept, zeta = self.complete.zeta_at(target, self.gaps)
        wanted = zeta.any(axis=0) if where is None else zeta.any(axis=0) & np.broadcast_to(where, target.shape).ravel()
        factor, touched, out = self._factors[0], np.flatnonzero(wanted), np.zeros(target.size)
        zeta = zeta.take(touched, axis=1)
        if 2 * len(kept) ** 2 < len(self.gaps) ** 2:
            out[touched] = np.einsum("gt,gt->t", factor.inverse[np.ix_(kept, kept)] @ zeta, zeta)
        else:
            whole = np.zeros((len(self.gaps), len(touched)), order="F")
            whole[kept] = zeta
            out[touched] = factor.squared_norms(whole)
        return [out.reshape(1, *target.shape)]

    def inverse_diagonal(self) -> Array | None:
        """That of A⁻¹ − (A⁻¹)_·G S (A⁻¹)_G·."""
        if len(self.gaps) * self.lattice.size > limits.LEAVE_ONE_OUT:
            return None
        root, shape = self._factors[0].whiten(np.eye(len(self.gaps))), (-1, *self.lattice.shape)

        def solve(rows: Array) -> Array:
            return self.lattice.gather(self.complete.solve_grid(rows.reshape(shape)))

        return np.asarray(self.complete.inverse_diagonal() - solved_squares(solve, root, self.gaps, self.lattice.size))

    def cost(self, target: Sites, rows: int) -> int:
        return self.complete.cost(target, rows) + target.size * (len(self.gaps) + 4 * rows)


class BlockGaps(FactorisedGaps):
    """Gaps that are a product themselves, such as a missing mixed derivative: S is a Kronecker product."""

    name = "block"

    @staticmethod
    def _sides(lattice: Lattice, gaps: Array) -> list[Array]:
        return [np.flatnonzero(np.bincount(place)) for place in np.unravel_index(gaps, lattice.shape)]

    @classmethod
    def _suited(cls, plan: Plan, filled: FilledPlan, gaps: Array, structure: Structure) -> Plan | None:
        sizes = [len(side) for side in cls._sides(filled.lattice, gaps)]
        return plan if filled.separable and math.prod(sizes) == len(gaps) and max(sizes) <= limits.EXACT else None

    def __init__(self, complete: LatticeSolver, structure: Structure) -> None:
        super().__init__(complete, structure)
        self._axes = list(zip(complete.factors, self._sides(self.lattice, self.gaps), strict=True))
        self._adopt([Cholesky(lambda a=axis, s=side: a.inverse(s), "of the gaps") for axis, side in self._axes])  # type: ignore[misc]

    def _variance(self, target: Sites, where: Array | None) -> Product:
        parts, shapes = self.complete.by_axis(target)
        return [
            factor.squared_norms(axis.zeta(part, side).T).reshape(1, *shape)
            for factor, (axis, side), part, shape in zip(self._factors, self._axes, parts, shapes, strict=True)
        ]

    def inverse_diagonal(self) -> Array:
        lost = outer(
            solved_squares(lambda x, a=axis: a.solve(x.T).T, f.whiten(np.eye(len(side))), side, axis.sites.size)  # type: ignore[misc]
            for f, (axis, side) in zip(self._factors, self._axes, strict=True)
        )
        return np.asarray(self.complete.inverse_diagonal() - lost.ravel()[self.lattice.index])

    def cost(self, target: Sites, rows: int) -> int:
        zetas = sum(target.select(axis.sites.names).size * len(side) for axis, side in self._axes)
        return self.complete.cost(target, rows) + 3 * zetas + target.size * rows


class ManyGaps(Gaps):
    """S by conjugate gradients, and a bound in place of the variance."""

    name = "cg"
    notes = (NOTE, BOUND_NOTE)

    @classmethod
    def _suited(cls, plan: Plan, filled: FilledPlan, gaps: Array, structure: Structure) -> Plan | None:
        """With noise on short axes, iterating on the observations themselves takes fewer and cheaper steps."""
        if len(structure.kernel.separate()) != len(filled.lattice.axes):
            return None
        cost = plan.cost + Cost(2e-5 * len(gaps), 100 * plan.cost.per_slice, 2e-5)
        preferred = filled.separable or filled.banded or Iterative.plan(structure) is None
        return Plan(plan.name, plan.build, cost, preferred, error_is_bound=True)

    def __init__(self, complete: LatticeSolver, structure: Structure) -> None:
        super().__init__(complete, structure)
        self._near = Neighbourhoods(structure.kernel, structure.observations.sites, structure.observations.noise)
        self._approximate = GapPrecision.of(structure.kernel, self.lattice, self.gaps)

    def _fill(self, grid: Array, offset: Array, scale: Array) -> None:
        def pull(observed: Array, gaps: Array) -> Array:
            observed[:, self.gaps] = gaps
            return self._pull(observed)

        def residual_at(row: int, gaps: Array) -> Array:
            return np.asarray(-offset[row] - pull(grid[row, None], gaps))

        def approximate(rows: Array) -> Array:
            return self._approximate.solve(rows[0])[None]

        precision = partial(pull, np.zeros((1, self.lattice.size)))
        for row in range(len(grid)):
            right = residual_at(row, np.zeros((1, len(self.gaps))))
            gaps = conjugate_gradients(precision, right, approximate, scale[row, None], partial(residual_at, row), True)
            grid[row, self.gaps] = gaps[0]

    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        values = self.complete.evaluate(target, loaded, None, False, where).values
        if not error:
            return Evaluation(values)
        trend = [] if columns is None else [self.complete.evaluate(target, columns, None, False, where).values]
        return Evaluation(values, trend, [[self._near.bound(target, where)[None]]])

    def cost(self, target: Sites, rows: int) -> int:
        return self.complete.cost(target, rows) + target.size * (rows + 8)

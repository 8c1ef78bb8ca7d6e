"""An iterative solver is an operator, a preconditioner and a rule for the variance."""

from typing import Protocol

import numpy as np

from fieldblup.kriging.prepared import Prepared
from fieldblup.kriging.solvers.base import DualSolver, Evaluation
from fieldblup.kriging.solvers.variance import VarianceRule
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.conjugate_gradients import NOTE, solved_in_runs
from fieldblup.measures.sites import Sites


class Operator(Protocol):
    """Products with the covariance that do not form its matrix. Weights are rows over the observations."""

    def times(self, weights: Array) -> Array:
        """K, with the noise, times each row."""

    def at_targets(self, weights: Array, target: Sites) -> Array:
        """Σ K(target, observation) × weight, of shape `(rows, *target.shape)`."""


class Preconditioner(Protocol):
    def solve(self, values: Array) -> Array:
        """Roughly K⁻¹ times each row. It decides how many steps are needed, but not the solution."""


class Composed(DualSolver):
    """K⁻¹y by conjugate gradients. A subclass adds a `plan`, and picks the three parts."""

    def __init__(
        self,
        operator: Operator,
        preconditioner: Preconditioner,
        rule: VarianceRule,
        units: Array | None = None,
    ) -> None:
        """If observations differ in their `units`, the tolerance holds for each in its own."""
        self._operator = operator
        self._preconditioner = preconditioner
        self._rule = rule
        self._units = units
        self.notes = (NOTE, *rule.notes)

    def solve(self, values: Array) -> Array:
        units = self._units
        if units is None:
            return solved_in_runs(self._operator.times, values, self._preconditioner.solve)

        def times(rows: Array) -> Array:
            return np.asarray(self._operator.times(rows / units) / units)

        def approximate(rows: Array) -> Array:
            return np.asarray(self._preconditioner.solve(rows * units) * units)

        return np.asarray(solved_in_runs(times, values / units, approximate) / units)

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        sums = self._operator.at_targets(slices.followed_by(functions).data, target)
        if not error:
            return Evaluation(sums)
        return Evaluation.stacked(sums, len(slices), self._rule.variance(target, where))

    def bound_at(self, target: Sites) -> str | None:
        return self._rule.bound_at(target)

    def memory(self, target: Sites, rows: int) -> int:
        return target.size * (rows + 6) // 2

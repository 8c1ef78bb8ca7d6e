"""The dense solver for a map of very many targets, each of whose exact errors would cost n² operations."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from fieldblup import limits
from fieldblup.kriging.near.neighbourhoods import BOUND_NEIGHBOURS
from fieldblup.kriging.operators.transfer import Transfer
from fieldblup.kriging.operators.treecode import Treecode
from fieldblup.kriging.prepared import Prepared
from fieldblup.kriging.solvers.base import ENTRY, Cost, Evaluation, Plan, Registry, dense_cost
from fieldblup.kriging.solvers.dense import Dense
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.kriging.solvers.variance import NeighbourhoodBound
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.measures.supports import SupportKind
from fieldblup.model.kernels.coregional import variables_of


class DenseBound(Dense):
    """The prediction is the same, and the variance is bounded by that from the nearest observations."""

    name = "dense+bound"
    takes = SupportKind.PRODUCTS
    notes = (
        f"The prediction is the exact BLUP to {Treecode.tolerance:g} of its largest value.",
        *NeighbourhoodBound.notes,
    )

    @classmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        kernel = structure.kernel
        size = structure.observations.size
        if size > limits.EXACT or variables_of(kernel) or any(factor.intrinsic for factor in kernel.factors):
            return None
        if Treecode.suits(kernel):
            summing = Cost(setup=ENTRY * Treecode.work(kernel, size, 0), per_target=ENTRY * Treecode.work(kernel, 0, 1))
        else:
            summing = Cost(per_target=ENTRY * size)
        solving = replace(dense_cost(size), per_target=dense_cost(BOUND_NEIGHBOURS).per_target)
        return Plan(cls.name, partial(cls, structure), solving + summing, preferred=False, error_is_bound=True)

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        self._rule = NeighbourhoodBound(structure)

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        sums = Transfer(self._kernel, self._observations.sites, target)(slices.followed_by(functions).data)
        if not error:
            return Evaluation(sums)
        return Evaluation.stacked(sums, len(slices), self._rule.variance(target, where))

    def memory(self, target: Sites, rows: int) -> int:
        return target.size * (rows + 6) // 2

"""The dense solver for a map of very many targets, each of whose exact errors would cost n² operations."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fieldblup import limits
from fieldblup.kriging.near.neighbourhoods import BOUND_NEIGHBOURS, BOUND_NOTE, Neighbourhoods
from fieldblup.kriging.operators.transfer import Transfer
from fieldblup.kriging.operators.treecode import Treecode
from fieldblup.kriging.solvers.base import ENTRY, Cost, Evaluation, Plan, Structure, dense_cost
from fieldblup.kriging.solvers.dense import Dense
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.coregional import variables_of


class DenseBound(Dense):
    """The prediction is the same, and the variance is bounded by that from the nearest observations."""

    name = "dense+bound"
    notes = (f"The prediction is the exact BLUP to {Treecode.tolerance:g} of its largest value.", BOUND_NOTE)

    @classmethod
    def plan(cls, structure: Structure) -> Plan | None:
        kernel, size = structure.kernel, structure.observations.size
        if size > limits.EXACT or variables_of(kernel) or any(factor.intrinsic for factor in kernel.factors):
            return None
        work = partial(Treecode.work, kernel)
        once, each = (work(size, 0), work(0, 1)) if Treecode.suits(kernel) else (0, size)
        bounded = replace(dense_cost(size), per_target=dense_cost(BOUND_NEIGHBOURS).per_target)
        cost = bounded + Cost(ENTRY * once, 0.0, ENTRY * each)
        return Plan(cls.name, partial(cls, structure), cost, preferred=False, error_is_bound=True)

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        self._near = Neighbourhoods(self._kernel, self._sites, structure.observations.noise)

    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        both = loaded if columns is None else np.concatenate([loaded, columns])
        sums = Transfer(self._kernel, self._sites, target)(both)
        if not error:
            return Evaluation(sums)
        return Evaluation.stacked(sums, len(loaded), self._near.bound(target, where))

    def cost(self, target: Sites, rows: int) -> int:
        return target.size * (rows + 6) // 2

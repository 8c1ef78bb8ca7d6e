"""Any kernel on a grid, with any gaps and noise: conjugate gradients with exact Kronecker or FFT products."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.near.neighbourhoods import BOUND_NOTE, Neighbourhoods
from fieldblup.kriging.near.vecchia import Vecchia
from fieldblup.kriging.operators.transfer import Transfer, gridded
from fieldblup.kriging.solvers.base import ENTRY, Cost, DualSolver, Evaluation, Plan, Structure, joint_order
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.conjugate_gradients import NOTE, solved_in_runs
from fieldblup.measures.sites import Sites


class Iterative(DualSolver):
    """Vecchia's approximation only preconditions; the solution is that of the exact covariance."""

    name = "cg"
    notes = (NOTE, BOUND_NOTE)

    @classmethod
    def plan(cls, structure: Structure) -> Plan | None:
        grids = gridded(structure.kernel, structure.observations)
        if grids is None:
            return None
        products = [[Transfer(structure.kernel, source.sites, target.sites) for source in grids] for target in grids]
        fast = all(product.structured for row in products for product in row)
        size = structure.observations.size
        across = max(map(joint_order, grids))  # scattered sites are a dense matrix in every step
        cost = Cost(
            1e-2 + 3e-5 * size + ENTRY * across**2, 1e-2 + size * (2e-5 + 4 * ENTRY * across), 2e-5 + ENTRY * across
        )
        return Plan(cls.name, partial(cls, structure, grids, products), cost, error_is_bound=True) if fast else None

    def __init__(self, structure: Structure, grids: Sequence[Lattice], products: Sequence[Sequence[Transfer]]) -> None:
        self._kernel, self._observations = structure.kernel, structure.observations
        self._grids, self._products = grids, products
        sites, noise = self._observations.sites, self._observations.noise
        self._near = Neighbourhoods(self._kernel, sites, noise)
        self._approximate = Vecchia(self._kernel, sites, noise)
        variance = self._observations.variance(self._kernel)
        self._diagonal, self._units = noise + (variance == 0), np.sqrt(variance + (variance == 0))

    def _scattered(self, values: Array) -> list[Array]:
        return [grid.scatter(part) for grid, part in zip(self._grids, self._observations.split(values), strict=True)]

    def _times(self, values: Array) -> Array:
        sources = self._scattered(values)
        parts = [
            grid.gather(np.asarray(sum(product(source) for product, source in zip(row, sources, strict=True))))
            for grid, row in zip(self._grids, self._products, strict=True)
        ]
        return np.asarray(np.concatenate(parts, axis=1) + self._diagonal * values)

    def solve(self, values: Array) -> Array:
        units = self._units  # so that the tolerance means the same in every channel

        def times(rows: Array) -> Array:
            return np.asarray(self._times(rows / units) / units)

        def approximate(rows: Array) -> Array:
            return np.asarray(self._approximate.solve((rows * units).T).T * units)

        return np.asarray(solved_in_runs(times, values / units, approximate) / units)

    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        sources = self._scattered(loaded if columns is None else np.concatenate([loaded, columns]))
        pairs = zip(self._grids, sources, strict=True)
        values = np.asarray(sum(Transfer(self._kernel, grid.sites, target)(source) for grid, source in pairs))
        if not error:
            return Evaluation(values)
        return Evaluation.stacked(values, len(loaded), self._near.bound(target, where))

    def cost(self, target: Sites, rows: int) -> int:
        return target.size * (rows + 6) // 2

"""Any kernel on a grid, with any gaps and noise: conjugate gradients with exact Kronecker or FFT products."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.near.vecchia import VecchiaInverse
from fieldblup.kriging.operators.transfer import Transfer, gridded
from fieldblup.kriging.solvers.base import ENTRY, Cost, Plan, Registry
from fieldblup.kriging.solvers.composed import Composed
from fieldblup.kriging.solvers.on_lattice import joint_order
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.kriging.solvers.variance import BOUND_COST, NeighbourhoodBound
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites


class Iterative(Composed):
    """Vecchia's approximation only preconditions; the solution is that of the exact covariance."""

    name = "cg"
    serves_unmixed = False  # it takes several variables as they are

    @classmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        grids = gridded(structure.kernel, structure.observations)
        if grids is None:
            return None
        operator = ChannelOperator(structure, grids)
        if not operator.is_structured:
            return None
        size = structure.observations.size
        scattered = max(map(joint_order, grids))  # an axis of scattered sites is a dense matrix in every step
        cost = Cost(
            setup=1e-2 + 3e-5 * size + ENTRY * scattered**2,
            per_slice=1e-2 + size * (2e-5 + 4 * ENTRY * scattered),
            per_target=ENTRY * scattered,
        )
        return Plan(cls.name, partial(cls, structure, operator), cost + BOUND_COST, error_is_bound=True)

    def __init__(self, structure: Structure, operator: ChannelOperator) -> None:
        variance = structure.observations.variance(structure.kernel)
        units = np.sqrt(np.where(variance == 0, 1.0, variance))
        super().__init__(operator, VecchiaPreconditioner(structure), NeighbourhoodBound(structure), units)


class ChannelOperator:
    """The covariance of channels that each lie on a lattice of their own."""

    def __init__(self, structure: Structure, grids: Sequence[Lattice]) -> None:
        self._kernel = structure.kernel
        self._observations = structure.observations
        self._grids = grids
        self._transfers = [[Transfer(self._kernel, source.sites, target.sites) for source in grids] for target in grids]
        """To each channel, from each channel."""

    @property
    def is_structured(self) -> bool:
        """Whether a product costs much less than the full matrix."""
        return all(transfer.structured for row in self._transfers for transfer in row)

    @cached_property
    def _diagonal(self) -> Array:
        """The noise. As in `Cholesky`, an observation without any variance is given a variance of 1."""
        return np.where(self._observations.variance(self._kernel) == 0, 1.0, self._observations.noise)

    def _on_grids(self, weights: Array) -> list[Array]:
        return [grid.scatter(part) for grid, part in zip(self._grids, self._observations.split(weights), strict=True)]

    def times(self, weights: Array) -> Array:
        sources = self._on_grids(weights)
        parts = []
        for grid, transfers in zip(self._grids, self._transfers, strict=True):
            total = sum(transfer(source) for transfer, source in zip(transfers, sources, strict=True))
            parts.append(grid.gather(np.asarray(total)))
        return np.asarray(np.concatenate(parts, axis=1) + self._diagonal * weights)

    def at_targets(self, weights: Array, target: Sites) -> Array:
        channels = zip(self._grids, self._on_grids(weights), strict=True)
        return np.asarray(sum(Transfer(self._kernel, grid.sites, target)(source) for grid, source in channels))


class VecchiaPreconditioner:
    """Vecchia's approximation of K⁻¹, which needs no grid."""

    def __init__(self, structure: Structure) -> None:
        observations = structure.observations
        self._vecchia = VecchiaInverse(structure.kernel, observations.sites, observations.noise)

    def solve(self, values: Array) -> Array:
        return self._vecchia.solve(values.T).T

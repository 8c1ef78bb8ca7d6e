"""A complete product with a few more observations, such as derivatives on its boundary."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from fieldblup import limits
from fieldblup.kriging.basis import kernel_sections
from fieldblup.kriging.observations import Observations
from fieldblup.kriging.prepared import Prepared
from fieldblup.kriging.solvers.base import Evaluation, Plan, Registry, Solver, dense_cost
from fieldblup.kriging.solvers.on_lattice import lattice_solvers, solved_squares
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import Cholesky
from fieldblup.linalg.tensors import multiplied
from fieldblup.measures.sites import Sites

_MOST_EXTRA = 5000
"""Each extra observation is kriged from the grid, and their covariance is a dense matrix."""
_MOST_PREPARED = 2**27
"""The numbers (1 GB) that their covariances with the grid may take, where those cannot be kept axis by axis."""


class Extra(Solver):
    """The first channel is solved alone; the others then update it, through their covariance S given the first.

    Prepared data are the weights of the extra observations, and within them what the grid's solver prepared.
    """

    name = "extra"

    @classmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        observations = structure.observations
        count = observations.size - observations.channels[0].size
        if not 0 < count <= _MOST_EXTRA:
            return None
        first = Structure(structure.kernel, replace(observations, channels=observations.channels[:1]))
        grid = registry.first_preferred(first, lattice_solvers(first, registry))
        if grid is None or (not grid.separable and count * observations.size > _MOST_PREPARED):
            return None
        return Plan(
            f"{grid.name}+{cls.name}",
            lambda: cls(grid.build(), structure, first.observations),
            grid.cost + dense_cost(count),
            preferred=2 * count <= first.observations.size,
            likelihood_order=max(grid.likelihood_order, 4 * count),  # each is kriged from the grid first
        )

    def __init__(self, grid_solver: Solver, structure: Structure, on_grid: Observations) -> None:
        extra = replace(structure.observations, channels=structure.observations.channels[1:])
        self._grid_solver = grid_solver
        self._kernel = structure.kernel
        self._extra_sites = extra.sites
        self._grid_size = on_grid.size
        self._sections = kernel_sections(self._kernel, extra.sites, on_grid)
        self._prepared_sections = grid_solver.prepare_functions(self._sections)
        _, covariance = self._given_grid(extra.sites, grid_solver.prepare(np.zeros((1, on_grid.size))))
        covariance = covariance + extra.noise * np.eye(extra.size)
        self._factor = Cholesky(partial(np.copy, covariance), "of the derivatives, given the values,")
        self.condition = max(grid_solver.condition, self._factor.condition)
        self.cautions = [*grid_solver.cautions, *self._factor.cautions]

    def _given_grid(self, target: Sites, slices: Prepared) -> tuple[Evaluation, Array]:
        """The grid's integrals, and the covariance of the extra observations with the targets given the grid."""
        from_grid = self._grid_solver.evaluate(target, slices, self._prepared_sections, True, None)
        covariance = self._kernel.matrix(self._extra_sites, target) - multiplied(from_grid.functions)
        return from_grid, covariance.reshape(-1, target.size)

    def prepare(self, values: Array) -> Prepared:
        on_grid = self._grid_solver.prepare(values[:, : self._grid_size])
        innovations = values[:, self._grid_size :] - self._grid_solver.predict(self._extra_sites, on_grid)
        return Prepared(self._factor.solve(innovations.T).T, inner=(on_grid,))

    def solve(self, values: Array) -> Array:
        weights = self.prepare(values).data
        on_grid = self._grid_solver.solve(values[:, : self._grid_size] - self._at_grid(weights))
        return np.concatenate([on_grid, weights], axis=1)

    def _at_grid(self, weights: Array) -> Array:
        """Σ weight × K(grid, extra observation), without multiplying out the factors of K."""
        (channel,) = self._sections.observations.channels
        factors = self._sections.product(channel.sites)
        extra_dim, *grid_dims, row_dim = range(factors[0].ndim + 1)
        operands = [item for factor in factors for item in (factor, [extra_dim, *grid_dims])]
        return channel.pick(np.einsum(weights, [row_dim, extra_dim], *operands, [row_dim, *grid_dims], optimize=True))

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        rows = slices.followed_by(functions)
        from_grid, covariance = self._given_grid(target, rows.inner[0])
        sums = from_grid.values + (rows.data @ covariance).reshape(len(rows), *target.shape)
        if not error:
            return Evaluation(sums)
        explained = self._factor.squared_norms(covariance).reshape(1, *target.shape)
        return Evaluation(sums[: len(slices)], [sums[len(slices) :]], [*from_grid.variance, [-explained]])

    def memory(self, target: Sites, rows: int) -> int:
        return self._grid_solver.memory(target, rows) + 3 * target.size * (rows + self._extra_sites.size)

    def inverse_diagonal(self) -> Array | None:
        """The grid's, plus that of (K⁻¹)_·E S (K⁻¹)_E· for the extra observations E."""
        count = self._extra_sites.size
        size = self._grid_size + count
        if count * size > limits.LEAVE_ONE_OUT:
            return None
        of_grid = self._grid_solver.inverse_diagonal()
        if of_grid is None:
            return None
        root = self._factor.lower.T * self._factor.scale
        added = solved_squares(self.solve, root, np.arange(self._grid_size, size), size)
        return np.asarray(np.pad(of_grid, (0, count)) + added)

    @property
    def log_determinant(self) -> float:
        return (self._grid_solver.log_determinant or 0.0) + self._factor.log_determinant

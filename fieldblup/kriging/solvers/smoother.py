"""A complete product with noise and one long Markov axis, which stays banded while the others are diagonalised."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fieldblup.kriging.axes.eigen import eigen_axes
from fieldblup.kriging.axes.kalman import KalmanAxis
from fieldblup.kriging.axes.states import is_chain, process_of
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.solvers.base import ENTRY, Cost, Evaluation, FilledPlan, Structure, joint_order, lattice_cost
from fieldblup.kriging.solvers.rotated import Rotated
from fieldblup.kriging.solvers.spectral import LONGEST_AXIS
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.tensors import Band, along, contract, outer, unit_columns
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_KEPT = 2**26


class Smoother(Rotated):
    name = "kalman"

    @classmethod
    def plan_filled(cls, structure: Structure) -> FilledPlan | None:
        if not structure.observations.noise.all():
            return None
        kernels = structure.in_data_order(structure.kernel.separate())
        if not any(map(process_of, kernels)):
            return None
        axes = structure.lattice([kernel.coordinates for kernel in kernels]).axes
        chains = [k for k, sites in enumerate(axes) if is_chain(kernels[k], sites) and sites.is_value.all()]
        if not chains:
            return None
        kernels.insert(0, kernels.pop(max(chains, key=lambda k: axes[k].size)))
        lattice = structure.lattice([kernel.coordinates for kernel in kernels])
        noise, (length, *others) = lattice.noise_by_axis(), lattice.shape
        if noise is None or max(others, default=0) > LONGEST_AXIS:
            return None
        # Eigenvectors cost the cube of the length; the smoother costs far more per cell.
        faster = length > LONGEST_AXIS or length**3 > 20_000 * lattice.size
        cost = lattice_cost(lattice, others, 8) + Cost(10 * ENTRY * lattice.size, 10 * ENTRY * lattice.size, 0.0)
        return FilledPlan(
            cls.name,
            partial(cls, kernels, lattice, noise),
            cost,
            faster or not others,
            likelihood_order=joint_order(lattice),
            lattice=lattice,
            banded=True,
        )

    def __init__(self, kernels: Sequence[Kernel], lattice: Lattice, noise: Sequence[Array]) -> None:
        self.lattice = lattice
        self._gap_states: Cache[Array] = Cache(32 * _KEPT)
        self.others = eigen_axes([[kernel] for kernel in kernels[1:]], lattice.axes[1:], noise[1:])
        self.lead = KalmanAxis(kernels[0], lattice.axes[0], noise[0], outer(a.first for a in self.others).ravel())

    def _by_mode(self, change: Callable[[Array], Array], grid: Array) -> Array:
        changed = change(self.rotate(grid).reshape(*grid.shape[:2], -1).transpose(1, 2, 0))
        return changed.transpose(2, 0, 1).reshape(len(grid), -1, *grid.shape[2:])

    def load_grid(self, grid: Array) -> Array:
        return self._by_mode(self.lead.states, grid)

    def solve_grid(self, grid: Array) -> Array:
        return self.rotate(self._by_mode(self.lead.solve, grid), back=True)

    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        parts, shapes = self.by_axis(target)
        lead, explained = self.lead.weights(parts[0])
        others = [axis.projections(part)[0] for axis, part in zip(self.others, parts[1:], strict=True)]
        values = contract(loaded, [lead, *others], shapes)
        if not error:
            return Evaluation(values)
        kernels = [self.lead.kernel, *(axis.kernels[0] for axis in self.others)]
        prior = [
            kernel.diagonal(target.select(kernel.coordinates)) * np.ones((1, *(1,) * len(target.shape)))
            for kernel in kernels
        ]
        each = Band(np.arange(len(explained)), np.ones((len(explained), 1)), len(explained))
        core = -explained.reshape(1, len(explained), *self.lattice.shape[1:])
        variance = [prior, [contract(core, [each, *(one * one for one in others)], shapes)]]
        return Evaluation(values, [] if columns is None else [contract(columns, [lead, *others], shapes)], variance)

    def cost(self, target: Sites, rows: int) -> int:
        lead = target.select(self.lead.sites.names)
        per_lead = self.lattice.size if lead.has_cells else self.lattice.size // self.lattice.shape[0]
        projections = sum(target.select(axis.sites.names).size * axis.sites.size for axis in self.others)
        return lead.size * (per_lead * 24 + 64) + projections + target.size * (rows + 1)

    def _solved(self, columns: Array, among: Array) -> Array:
        return self.lead.solve(columns[:, None, :])[among].transpose(2, 0, 1)

    def lead_zeta(self, part: Sites, among: Array) -> list[Array]:
        """By one solve per gap if their states can be kept, and otherwise by one per target."""
        if len(among) * self.lattice.size <= _KEPT and not part.has_cells:
            states = self._gap_states.get(among.tobytes(), lambda: self._unit_states(among))
            return [along(self.lead.weights(part)[0], states, 0).transpose(0, 2, 1)]
        return [self._solved(self.lead.kernel.matrix(self.lead.sites, part), among)]

    def _unit_states(self, among: Array) -> Array:
        units = (unit_columns(self.lattice.shape[0], among[run])[:, None, :] for run in self._runs(len(among)))
        return np.concatenate([self.lead.states(unit) for unit in units], axis=2)

    def lead_inverse(self, rows: Array, among: Array) -> Array:
        return self._solved(unit_columns(self.lattice.shape[0], rows), among)

    def lead_inverse_diagonal(self) -> Array:
        return self.lead.inverse_diagonal()

    @property
    def log_determinant(self) -> float:
        return self.lead.log_determinant + sum(a.log_metric * self.lattice.size / a.sites.size for a in self.others)

"""A complete product with noise and one long Markov axis, which stays banded while the others are diagonalised."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fieldblup.kriging.axes.eigen import eigen_axes
from fieldblup.kriging.axes.kalman import KalmanAxis
from fieldblup.kriging.axes.states import is_chain, process_of
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.prepared import Prepared
from fieldblup.kriging.solvers.base import ENTRY, Cost, Evaluation
from fieldblup.kriging.solvers.on_lattice import FilledPlan, joint_order, lattice_cost
from fieldblup.kriging.solvers.rotated import EIGENVECTOR_CUBES, LONGEST_AXIS, Rotated
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.tensors import Band, along, contract, outer, unit_columns
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_MOST_GAP_STATES = 2**26
"""Places with a gap times cells, up to which the states of every such place are kept."""
_OPERATIONS_PER_CELL = 20_000
"""What the smoother costs for each cell, on the scale on which the eigenvectors of an axis cost its length cubed."""


class Smoother(Rotated):
    """Prepared data are the smoothed states of the lead axis, in the modes of the others."""

    name = "kalman"

    @classmethod
    def plan_filled(cls, structure: Structure) -> FilledPlan | None:
        if not structure.observations.noise.all():
            return None
        kernels = _longest_chain_first(structure)
        if kernels is None:
            return None
        lattice = structure.lattice([kernel.coordinates for kernel in kernels])
        noise = lattice.noise_by_axis()
        length, *other_lengths = lattice.shape
        if noise is None or max(other_lengths, default=0) > LONGEST_AXIS:
            return None
        beats_eigenvectors = length > LONGEST_AXIS or length**3 > _OPERATIONS_PER_CELL * lattice.size
        smoothing = 10 * ENTRY * lattice.size
        return FilledPlan(
            cls.name,
            partial(cls, kernels, lattice, noise),
            lattice_cost(lattice, other_lengths, EIGENVECTOR_CUBES) + Cost(setup=smoothing, per_slice=smoothing),
            preferred=beats_eigenvectors or not other_lengths,
            likelihood_order=joint_order(lattice),
            lattice=lattice,
            banded=True,
        )

    def __init__(self, kernels: Sequence[Kernel], lattice: Lattice, noise: Sequence[Array]) -> None:
        self.lattice = lattice
        self._gap_states: Cache[Array] = Cache(32 * _MOST_GAP_STATES)
        self.others = eigen_axes([[kernel] for kernel in kernels[1:]], lattice.axes[1:], noise[1:])
        mode_variances = outer(axis.first for axis in self.others).ravel()
        self.lead = KalmanAxis(kernels[0], lattice.axes[0], noise[0], mode_variances)

    def _by_mode(self, along_lead: Callable[[Array], Array], grid: Array) -> Array:
        """Apply a function of arrays of shape (lead axis, modes, slices) to the rotated grids."""
        rotated = self.to_modes(grid).reshape(*grid.shape[:2], -1)
        result = along_lead(rotated.transpose(1, 2, 0))
        return result.transpose(2, 0, 1).reshape(len(grid), -1, *grid.shape[2:])

    def prepare_grid(self, grid: Array) -> Prepared:
        return Prepared(self._by_mode(self.lead.states, grid))

    def solve_grid(self, grid: Array) -> Array:
        return self.from_modes(self._by_mode(self.lead.solve, grid))

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        parts, shapes = self.by_axis(target)
        on_states, explained = self.lead.weights(parts[0])
        on_modes = [axis.projections(part)[0] for axis, part in zip(self.others, parts[1:], strict=True)]
        values = contract(slices.data, [on_states, *on_modes], shapes)
        if not error:
            return Evaluation(values)
        kernels = [self.lead.kernel, *(axis.kernels[0] for axis in self.others)]
        one_row = np.ones((1,) * (1 + len(target.shape)))
        prior = [kernel.diagonal(target.select(kernel.coordinates)) * one_row for kernel in kernels]
        count = len(explained)  # it has one row for each target on the lead axis already
        identity = Band(np.arange(count), np.ones((count, 1)), count)
        by_mode = -explained.reshape(1, count, *self.lattice.shape[1:])
        reduction = contract(by_mode, [identity, *(weights * weights for weights in on_modes)], shapes)
        trend = [] if functions is None else [contract(functions.data, [on_states, *on_modes], shapes)]
        return Evaluation(values, trend, [prior, [reduction]])

    def memory(self, target: Sites, rows: int) -> int:
        lead = target.select(self.lead.sites.names)
        per_lead = self.lattice.size if lead.has_cells else self.lattice.size // self.lattice.shape[0]
        projections = sum(target.select(axis.sites.names).size * axis.sites.size for axis in self.others)
        return lead.size * (per_lead * 24 + 64) + projections + target.size * (rows + 1)

    def _solved(self, columns: Array, among: Array) -> Array:
        return self.lead.solve(columns[:, None, :])[among].transpose(2, 0, 1)

    def lead_zeta(self, part: Sites, among: Array) -> list[Array]:
        """By one solve per gap if their states can be kept, and otherwise by one per target."""
        if len(among) * self.lattice.size <= _MOST_GAP_STATES and part.are_at_points:
            states = self._gap_states.get(among.tobytes(), lambda: self._unit_states(among))
            return [along(self.lead.weights(part)[0], states, 0).transpose(0, 2, 1)]
        return [self._solved(self.lead.kernel.matrix(self.lead.sites, part), among)]

    def _unit_states(self, among: Array) -> Array:
        """The states for data that are 1 at one of these places and 0 elsewhere."""
        units = (unit_columns(self.lattice.shape[0], among[run])[:, None, :] for run in self._runs(len(among)))
        return np.concatenate([self.lead.states(unit) for unit in units], axis=2)

    def lead_inverse(self, rows: Array, among: Array) -> Array:
        return self._solved(unit_columns(self.lattice.shape[0], rows), among)

    def lead_inverse_diagonal(self) -> Array:
        return self.lead.inverse_diagonal()

    @property
    def log_determinant(self) -> float:
        metric = sum(axis.log_metric * self.lattice.size / axis.sites.size for axis in self.others)
        return self.lead.log_determinant + metric


def _longest_chain_first(structure: Structure) -> list[Kernel] | None:
    """The kernel's factors, led by that of the longest Markov axis of values. None if there is no such axis."""
    kernels = structure.in_data_order(structure.kernel.separate())
    if not any(map(process_of, kernels)):
        return None
    axes = structure.lattice([kernel.coordinates for kernel in kernels]).axes
    chains = [k for k, sites in enumerate(axes) if is_chain(kernels[k], sites) and sites.are_point_values]
    if not chains:
        return None
    lead = kernels.pop(max(chains, key=lambda k: axes[k].size))
    return [lead, *kernels]

"""A nugget beside a product kernel: solve with it as noise, and mend the targets that were observed."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from fieldblup.kriging.basis import Columns
from fieldblup.kriging.mse import total
from fieldblup.kriging.prepared import Prepared, PreparedTrend
from fieldblup.kriging.solvers.base import Evaluation, Plan, Registry, Solver
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import multiplied
from fieldblup.measures.sites import Sites
from fieldblup.measures.supports import SupportKind
from fieldblup.model.kernels.nugget import without_nugget


class WithNugget(Solver):
    """With w = nugget / (nugget + noise), a target at observation i has ζ = (1 − w) ζ_smooth + w δᵢ.

    Prepared data are the values themselves, for δᵢ, and within them what the solver of the smooth part prepared.
    """

    name = "nugget"
    takes = SupportKind.AT_POINTS

    @classmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        smooth_kernel, nugget = without_nugget(structure.kernel)
        if not nugget:
            return None
        if len(smooth_kernel.separate()) == 1 < len(smooth_kernel.coordinates):  # no product, so noise would not help
            return None
        observations = structure.observations
        channels = [replace(channel, noise=np.asarray(channel.noise + nugget)) for channel in observations.channels]
        noisy = Structure(smooth_kernel, replace(observations, channels=tuple(channels)), structure.shared)
        smooth = registry.first_preferred(noisy, [solver for solver in registry.solvers if solver.serves_nugget])
        if smooth is None:
            return None
        return Plan(
            f"{smooth.name}+{cls.name}",
            lambda: cls(smooth.build(), structure),
            smooth.cost,
            likelihood_order=smooth.likelihood_order,
        )

    def __init__(self, smooth: Solver, structure: Structure) -> None:
        smooth_kernel, self._nugget = without_nugget(structure.kernel)
        observations = structure.observations
        self._smooth = smooth
        self._lattice = structure.lattice([kernel.coordinates for kernel in smooth_kernel.separate()])
        self._observation_at = np.full(self._lattice.size, -1)
        """For each flat cell the number of its observation, or −1."""
        self._observation_at[self._lattice.index] = np.arange(observations.size)
        self._share = np.broadcast_to(self._nugget / (self._nugget + observations.noise), observations.size)
        """w for each observation."""
        self.condition = smooth.condition
        self.cautions = smooth.cautions

    def solve(self, values: Array) -> Array:
        return self._smooth.solve(values)

    def prepare(self, values: Array) -> Prepared:
        return Prepared(values, inner=(self._smooth.prepare(values),))

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        return self._smooth.gram(columns)

    def prepare_functions(self, columns: Columns) -> Prepared:
        return Prepared(columns.values, inner=(self._smooth.prepare_functions(columns),))

    def prepare_trend(self, columns: Columns) -> PreparedTrend:
        smooth = self._smooth.prepare_trend(columns)
        return replace(smooth, functions=Prepared(columns.values, inner=(smooth.functions,)))

    def _observed_among(self, target: Sites) -> tuple[tuple[slice | Array, ...], Array]:
        """An index of every row at the targets that were observed, and which observations they are."""
        places = [axis.find(target) for axis in self._lattice.axes]
        is_cell = reduce(np.logical_and, (place >= 0 for place in places))
        on_lattice = np.nonzero(np.broadcast_to(is_cell, target.shape))
        places = [np.broadcast_to(place, target.shape)[on_lattice] for place in places]
        numbers = self._observation_at[np.ravel_multi_index(places, self._lattice.shape)]
        is_observed = numbers >= 0
        observed: list[slice | Array] = [slice(None)]
        observed += [index[is_observed] for index in on_lattice]
        return tuple(observed), numbers[is_observed]

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        smooth_functions = None if functions is None else functions.inner[0]
        smooth = self._smooth.evaluate(target, slices.inner[0], smooth_functions, error, where)
        observed, numbers = self._observed_among(target)
        share = self._share[numbers]

        def mended(integrals: Array, rows: Prepared) -> Array:
            shape = (len(rows), *target.shape)
            if integrals.shape != shape:
                integrals = np.broadcast_to(integrals, shape).copy()
            integrals[observed] = (1 - share) * integrals[observed] + share * rows.data[:, numbers]
            return integrals

        if not error:
            return Evaluation(mended(smooth.values, slices))
        nugget = self._nugget if target.are_at_points else 0.0  # it averages out over a cell
        everywhere = [np.full((1,) * smooth.values.ndim, nugget)]
        variance = total([*smooth.variance, everywhere], target.shape)[None]
        variance[observed] = (1 - share) ** 2 * (variance[observed] - nugget) + (1 - share) * nugget
        trend = [] if functions is None else [mended(multiplied(smooth.functions), functions)]
        return Evaluation(mended(smooth.values, slices), trend, [[variance]])

    def quadratic(self, values: Array) -> Array:
        return self._smooth.quadratic(values)

    def energy(self, values: Array, slices: Prepared) -> Array:
        return self._smooth.energy(values, slices.inner[0])

    def memory(self, target: Sites, rows: int) -> int:
        return self._smooth.memory(target, rows) + target.size // 8

    def inverse_diagonal(self) -> Array | None:
        return self._smooth.inverse_diagonal()

    @property
    def log_determinant(self) -> float | None:
        return self._smooth.log_determinant

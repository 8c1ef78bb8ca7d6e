"""A nugget beside a product kernel: solve with it as noise, and mend the targets that were observed."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from fieldblup.kriging.basis import Columns
from fieldblup.kriging.mse import total
from fieldblup.kriging.solvers.base import Evaluation, Plan, Solver, Structure, first_preferred
from fieldblup.kriging.solvers.gaps import COMPLETE, FewGaps
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import multiplied
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.nugget import without_nugget


class WithNugget(Solver):
    """With w = nugget / (nugget + noise), a target at observation i has ζ = (1 − w) ζ_smooth + w δᵢ."""

    name = "nugget"

    @classmethod
    def plan(cls, structure: Structure) -> Plan | None:
        (smooth, nugget), observations = without_nugget(structure.kernel), structure.observations
        if not nugget or any(channel.sites.has_cells for channel in observations.channels):
            return None
        if len(smooth.separate()) == 1 < len(smooth.coordinates):  # no product, so noise would not help
            return None
        channels = tuple(
            replace(channel, noise=np.asarray(channel.noise + nugget)) for channel in observations.channels
        )
        noisy = Structure(smooth, replace(observations, channels=channels), structure.shared)
        base = first_preferred((*COMPLETE, FewGaps), noisy)
        return base and Plan(
            f"{base.name}+{cls.name}",
            lambda: cls(base.build(), structure, nugget),
            base.cost,
            likelihood_order=base.likelihood_order,
        )

    def __init__(self, base: Solver, structure: Structure, nugget: float) -> None:
        self._base, self._nugget, self._size = base, nugget, structure.observations.size
        self._lattice = structure.lattice(
            [kernel.coordinates for kernel in without_nugget(structure.kernel)[0].separate()]
        )
        self._observation = np.full(self._lattice.size, -1)
        self._observation[self._lattice.index] = np.arange(self._size)
        self._share = np.broadcast_to(nugget / (nugget + structure.observations.noise), self._size)
        self._shape: tuple[int, ...] = ()
        """That of one row as the base loads it, known from the first."""
        self.condition, self.cautions = base.condition, base.cautions

    def solve(self, values: Array) -> Array:
        return self._base.solve(values)

    def load(self, values: Array) -> Array:
        return self._beside(self._base.load(values), values)

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        return self._base.gram(columns)

    def load_columns(self, columns: Columns, dual: Array | None = None) -> Array:
        return self._beside(self._base.load_columns(columns, dual), columns.values)

    def _beside(self, loaded: Array, values: Array) -> Array:
        self._shape = loaded.shape[1:]
        return np.concatenate([loaded.reshape(len(values), -1), values], axis=1)

    def _observed_at(self, target: Sites) -> tuple[Any, Array]:
        """An index of the targets that were observed, and which observations they are."""
        places = [axis.find(target) for axis in self._lattice.axes]
        on = np.nonzero(np.broadcast_to(reduce(np.logical_and, (place >= 0 for place in places)), target.shape))
        cell = np.ravel_multi_index([np.broadcast_to(p, target.shape)[on] for p in places], self._lattice.shape)
        index = self._observation[cell]
        return (slice(None), *(own[index >= 0] for own in on)), index[index >= 0]

    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        def inner(both: Array) -> Array:
            return both[:, : -self._size].reshape(len(both), *self._shape)

        out = self._base.evaluate(target, inner(loaded), None if columns is None else inner(columns), error, where)
        at, index = self._observed_at(target)
        share, nugget = self._share[index], 0.0 if target.has_cells else self._nugget

        def mended(smooth: Array, both: Array) -> Array:
            shape = (len(both), *target.shape)
            smooth = smooth if smooth.shape == shape else np.broadcast_to(smooth, shape).copy()
            smooth[at] = (1 - share) * smooth[at] + share * both[:, -self._size :][:, index]
            return smooth

        if not error:
            return Evaluation(mended(out.values, loaded))
        variance = total([*out.variance, [np.full((1,) * out.values.ndim, nugget)]], target.shape)[None]
        variance[at] = (1 - share) ** 2 * (variance[at] - nugget) + (1 - share) * nugget
        trend = [] if columns is None else [mended(multiplied(out.columns), columns)]
        return Evaluation(mended(out.values, loaded), trend, [[variance]])

    def quadratic(self, values: Array) -> Array:
        return self._base.quadratic(values)

    def energy(self, values: Array, loaded: Array) -> Array:
        return self._base.energy(values, loaded[:, : -self._size].reshape(len(loaded), *self._shape))

    def cost(self, target: Sites, rows: int) -> int:
        return self._base.cost(target, rows) + target.size // 8

    def inverse_diagonal(self) -> Array | None:
        return self._base.inverse_diagonal()

    @property
    def log_determinant(self) -> float | None:
        return self._base.log_determinant

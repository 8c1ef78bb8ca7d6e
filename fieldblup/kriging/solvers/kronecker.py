"""A complete product without noise: one ζ per axis, applied along that axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fieldblup import limits
from fieldblup.kriging.axes.banded import markov_axis
from fieldblup.kriging.axes.base import Axis, DenseAxis
from fieldblup.kriging.axes.interval import IntervalAxis
from fieldblup.kriging.axes.states import is_chain
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.lattice import Lattice, is_one_long_axis
from fieldblup.kriging.solvers.base import (
    NEGLIGIBLE,
    Evaluation,
    FilledPlan,
    LatticeSolver,
    Structure,
    joint_order,
    lattice_cost,
)
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import Product, along_columns, contract, is_grid, outer, row_products, rows_of
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_SHORT = 128
"""Up to this length a Markov axis applies its ζ as a dense matrix, which is faster than doubling the grid's size."""
_STATES = 2**26
"""The most states that are made for the sake of scattered targets."""


class Kronecker(LatticeSolver):
    """ζ is applied to the data. K⁻¹y would be cheaper, but the axes' condition numbers would multiply."""

    name = "kronecker"

    @classmethod
    def plan_filled(cls, structure: Structure) -> FilledPlan | None:
        observations, kernels = structure.observations, structure.in_data_order(structure.kernel.separate())
        is_too_long = not observations.intervals and is_one_long_axis(kernels, observations, limits.EXACT)
        if observations.noise.any() or is_too_long:
            return None
        lattice = structure.lattice([kernel.coordinates for kernel in kernels])
        dense = [
            sites.size
            for kernel, sites in zip(kernels, lattice.axes, strict=True)
            if not is_chain(kernel, sites) and not set(sites.names) & set(observations.intervals)
        ]
        if max(dense, default=0) > limits.EXACT:
            return None
        return FilledPlan(
            cls.name,
            partial(cls, kernels, lattice),
            lattice_cost(lattice, dense, 1),
            len(kernels) > 1 or not dense,
            likelihood_order=joint_order(lattice),
            separable=True,
            lattice=lattice,
        )

    def __init__(self, kernels: Sequence[Kernel], lattice: Lattice) -> None:
        self.lattice = lattice
        self.factors = [self._axis(kernel, sites) for kernel, sites in zip(kernels, lattice.axes, strict=True)]
        self.condition = max(axis.condition for axis in self.factors)
        self.notes = [note for axis in self.factors for note in axis.notes]
        self.cautions = [caution for axis in self.factors for caution in axis.cautions]
        self._stated = [axis.sites.size > _SHORT or axis.growth == 1 for axis in self.factors]

    def _axis(self, kernel: Kernel, sites: Sites) -> Axis:
        for name, ends in self.lattice.observations.intervals.items():
            if name in sites.names:
                return IntervalAxis(kernel, sites, ends)
        return markov_axis(kernel, sites) if is_chain(kernel, sites) else DenseAxis(kernel, sites)

    def solve_grid(self, grid: Array) -> Array:
        for k, axis in enumerate(self.factors):
            grid = along_columns(axis.solve, grid, k + 1)
        return grid

    def load_grid(self, grid: Array) -> Array:
        return self._states(grid, self._stated)

    def _states(self, grid: Array, along: Sequence[bool]) -> Array:
        for k in reversed(range(len(self.factors))):
            grid = self.factors[k].states(grid, k + 1) if along[k] else grid
        return grid

    def _integrate(self, loaded: Array, parts: Sequence[Sites], shapes: Sequence[tuple[int, ...]]) -> Array:
        """Many scattered targets are served from the states on every axis: each then reads only a few."""
        stated = self._stated
        growth = math.prod(axis.growth for axis, done in zip(self.factors, stated, strict=True) if not done)
        if not is_grid(shapes) and max(map(math.prod, shapes)) > 256 * growth and loaded.size * growth <= _STATES:
            loaded, stated = self._states(loaded, [not done for done in stated]), [True] * len(stated)
        triples = zip(self.factors, parts, stated, strict=True)
        return contract(
            loaded, [axis.weights(part)[0] if done else axis.zeta(part) for axis, part, done in triples], shapes
        )

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        if not columns.separable:
            return super().gram(columns)
        gram, dual = gram_by_axis(self.factors, columns)
        return gram, self.lattice.gather(dual)

    def load_columns(self, columns: Columns, dual: Array | None = None) -> Any:
        if not columns.separable:
            return super().load_columns(columns)
        return [axis.load_functions(columns.along) for axis in self.factors]

    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        parts, shapes = self.by_axis(target)
        values = self._integrate(loaded, parts, shapes)
        if not error:
            return Evaluation(values)
        trend: Product = []
        if isinstance(columns, list):
            for axis, functions, part, shape in zip(self.factors, columns, parts, shapes, strict=True):
                trend.append(axis.integrate_functions(functions, part).reshape(-1, *shape))
        elif columns is not None:
            trend = [self._integrate(columns, parts, shapes)]
        return Evaluation(values, trend, [self._variance(parts, shapes)])

    def _variance(self, parts: Sequence[Sites], shapes: Sequence[tuple[int, ...]]) -> Product:
        """∏k − ∏(k − v) as a telescoping sum, whose terms are all positive and vanish at the data."""
        factors = []
        for k, (axis, part, shape) in enumerate(zip(self.factors, parts, shapes, strict=True)):
            left = axis.weights(part)[1]
            prior = np.broadcast_to(axis.kernel.diagonal(part), left.shape)
            rows = [prior] * k + [left] + [prior - left] * (len(self.factors) - k - 1)
            factors.append(np.reshape(rows, (-1, *shape)))
        return factors

    def cost(self, target: Sites, rows: int) -> int:
        parts = [target.select(axis.sites.names) for axis in self.factors]
        total = 0
        for axis, part, stated in zip(self.factors, parts, self._stated, strict=True):
            wide = isinstance(axis, DenseAxis) or part.has_cells or not stated
            total += part.size * (2 * axis.sites.size if wide else 64)
        apart = is_grid([part.shape for part in parts]) and not target.covariates
        return total + (0 if apart else 4 * rows * target.size)

    def inverse_at(self, cells: Array) -> Array:
        out = np.ones((len(cells), len(cells)))
        for axis, place in zip(self.factors, np.unravel_index(cells, self.lattice.shape), strict=True):
            among, index = np.unique(place, return_inverse=True)
            columns = axis.inverse(among).take(index, axis=1)
            for start in range(0, len(cells), 256):
                out[start : start + 256] *= columns[index[start : start + 256]]
        return out

    def inverse_diagonal_grid(self) -> Array:
        return outer(axis.inverse_diagonal() for axis in self.factors)

    def zeta_at(self, target: Sites, cells: Array) -> tuple[Array, Array]:
        parts, shapes = self.by_axis(target)
        zetas, indices, reach = [], [], np.ones(len(cells))
        for axis, part, place in zip(self.factors, parts, np.unravel_index(cells, self.lattice.shape), strict=True):
            among, index = np.unique(place, return_inverse=True)
            zetas.append(axis.zeta(part, among).T)
            indices.append(index)
            largest = abs(zetas[-1]).max(axis=1)
            reach *= largest[index] / (largest.max() or 1.0)
        kept = np.flatnonzero(reach > NEGLIGIBLE)
        factors = (
            z[i[kept]].take(rows_of(s, target.shape), axis=1) for z, i, s in zip(zetas, indices, shapes, strict=True)
        )
        return kept, np.asarray(math.prod(factors))

    @property
    def log_determinant(self) -> float:
        return sum(axis.log_determinant * self.lattice.size / axis.sites.size for axis in self.factors)


def gram_by_axis(axes: Sequence[Axis], columns: Columns) -> tuple[Array, Array]:
    """C and ζ_f over all cells, for separable functions."""
    grams, duals = zip(*(axis.gram(columns.along) for axis in axes), strict=True)
    return np.prod(grams, axis=0), row_products(duals, len(duals[0]))

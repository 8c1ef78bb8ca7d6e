"""A complete product without noise: one ζ per axis, applied along that axis."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fieldblup import limits
from fieldblup.kriging.axes.banded import markov_axis
from fieldblup.kriging.axes.base import Axis, DenseAxis
from fieldblup.kriging.axes.interval import IntervalAxis
from fieldblup.kriging.axes.states import is_chain
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.lattice import Lattice, is_one_long_axis
from fieldblup.kriging.prepared import Prepared
from fieldblup.kriging.solvers.base import Evaluation
from fieldblup.kriging.solvers.on_lattice import NEGLIGIBLE, FilledPlan, LatticeSolver, joint_order, lattice_cost
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import Product, along_columns, contract, is_grid, outer, row_products, rows_of
from fieldblup.measures.sites import Sites
from fieldblup.measures.supports import SupportKind
from fieldblup.model.kernels import Kernel

_SHORT_AXIS = 128
"""Up to this length a Markov axis applies its ζ as a dense matrix, which is faster than doubling the grid's size."""
_MOST_STATES = 2**26
"""The most states (512 MB) that are made for the sake of scattered targets."""


@dataclass(frozen=True, eq=False)
class _ByAxis(Prepared):
    """Separable functions, of which each axis has prepared its own factor. They need no `data` on the grid."""

    factors: Sequence[Array | Callable[[Sites], Array]]


class Kronecker(LatticeSolver):
    """ζ is applied to the data. K⁻¹y would be cheaper, but the axes' condition numbers would multiply."""

    name = "kronecker"
    takes = SupportKind.PRODUCTS | SupportKind.INTERVALS

    @classmethod
    def plan_filled(cls, structure: Structure) -> FilledPlan | None:
        observations = structure.observations
        if observations.noise.any():
            return None
        kernels = structure.in_data_order(structure.kernel.separate())
        if not observations.intervals and is_one_long_axis(kernels, observations, limits.EXACT):
            return None
        lattice = structure.lattice([kernel.coordinates for kernel in kernels])
        dense_sizes = [
            sites.size
            for kernel, sites in zip(kernels, lattice.axes, strict=True)
            if not is_chain(kernel, sites) and not set(sites.names) & set(observations.intervals)
        ]
        if max(dense_sizes, default=0) > limits.EXACT:
            return None
        return FilledPlan(
            cls.name,
            partial(cls, kernels, lattice),
            lattice_cost(lattice, dense_sizes, cubes=1),
            preferred=len(kernels) > 1 or not dense_sizes,  # a single dense axis is the dense solver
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
        self._as_states = [axis.sites.size > _SHORT_AXIS or axis.growth == 1 for axis in self.factors]
        """For each axis, whether prepared data hold its states rather than its observations."""

    def _axis(self, kernel: Kernel, sites: Sites) -> Axis:
        for name, ends in self.lattice.observations.intervals.items():
            if name in sites.names:
                return IntervalAxis(kernel, sites, ends)
        return markov_axis(kernel, sites) if is_chain(kernel, sites) else DenseAxis(kernel, sites)

    def solve_grid(self, grid: Array) -> Array:
        for dim, axis in enumerate(self.factors, start=1):
            grid = along_columns(axis.solve, grid, dim)
        return grid

    def prepare_grid(self, grid: Array) -> Prepared:
        return Prepared(self._states(grid, self._as_states))

    def _states(self, grid: Array, along: Sequence[bool]) -> Array:
        """The grid with the observations along some axes replaced by their states."""
        for k in reversed(range(len(self.factors))):
            if along[k]:
                grid = self.factors[k].states(grid, k + 1)
        return grid

    def _integrate(self, grid: Array, parts: Sequence[Sites], shapes: Sequence[tuple[int, ...]]) -> Array:
        """Many scattered targets are served from the states on every axis: each then reads only a few."""
        as_states = self._as_states
        growth = math.prod(axis.growth for axis, done in zip(self.factors, as_states, strict=True) if not done)
        are_many_scattered = not is_grid(shapes) and max(map(math.prod, shapes)) > 256 * growth
        if are_many_scattered and grid.size * growth <= _MOST_STATES:
            grid = self._states(grid, [not done for done in as_states])
            as_states = [True for _ in self.factors]
        weights = [
            axis.weights(part)[0] if on_states else axis.zeta(part)
            for axis, part, on_states in zip(self.factors, parts, as_states, strict=True)
        ]
        return contract(grid, weights, shapes)

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        if not columns.separable:
            return super().gram(columns)
        gram, dual = gram_by_axis(self.factors, columns)
        return gram, self.lattice.gather(dual)

    def prepare_functions(self, columns: Columns) -> Prepared:
        if not columns.separable:
            return super().prepare_functions(columns)
        return _ByAxis(np.zeros(0), [axis.prepare_functions(columns.along) for axis in self.factors])

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        parts, shapes = self.by_axis(target)
        values = self._integrate(slices.data, parts, shapes)
        if not error:
            return Evaluation(values)
        trend: Product = []
        if isinstance(functions, _ByAxis):
            for axis, factor, part, shape in zip(self.factors, functions.factors, parts, shapes, strict=True):
                trend.append(axis.integrate_functions(factor, part).reshape(-1, *shape))
        elif functions is not None:
            trend = [self._integrate(functions.data, parts, shapes)]
        return Evaluation(values, trend, [self._variance(parts, shapes)])

    def _variance(self, parts: Sequence[Sites], shapes: Sequence[tuple[int, ...]]) -> Product:
        """∏k − ∏(k − v) as a telescoping sum, whose terms are all positive and vanish at the data.

        Term j has the prior variance k on the axes after j, v on axis j, and k − v on the axes before it.
        """
        product = []
        for j, (axis, part, shape) in enumerate(zip(self.factors, parts, shapes, strict=True)):
            _, unexplained = axis.weights(part)
            prior = axis.kernel.diagonal(part)
            rows = np.empty((len(self.factors), *unexplained.shape))
            rows[:j] = prior
            rows[j] = unexplained
            rows[j + 1 :] = prior - unexplained
            product.append(rows.reshape(-1, *shape))
        return product

    def memory(self, target: Sites, rows: int) -> int:
        parts = [target.select(axis.sites.names) for axis in self.factors]
        weights = 0
        for axis, part, on_states in zip(self.factors, parts, self._as_states, strict=True):
            is_dense = isinstance(axis, DenseAxis) or part.has_cells or not on_states
            weights += part.size * (2 * axis.sites.size if is_dense else 64)
        stays_a_product = is_grid([part.shape for part in parts]) and not target.covariates
        return weights if stays_a_product else weights + 4 * rows * target.size

    def inverse_at(self, cells: Array) -> Array:
        block = np.ones((len(cells), len(cells)))
        for axis, places in zip(self.factors, np.unravel_index(cells, self.lattice.shape), strict=True):
            among, index = np.unique(places, return_inverse=True)
            columns = axis.inverse(among).take(index, axis=1)
            for start in range(0, len(cells), 256):
                rows = slice(start, start + 256)
                block[rows] *= columns[index[rows]]
        return block

    def inverse_diagonal_grid(self) -> Array:
        return outer(axis.inverse_diagonal() for axis in self.factors)

    def zeta_at(self, target: Sites, cells: Array) -> tuple[Array, Array]:
        parts, shapes = self.by_axis(target)
        by_axis = []
        largest_weight = np.ones(len(cells))
        for axis, part, places in zip(self.factors, parts, np.unravel_index(cells, self.lattice.shape), strict=True):
            among, index = np.unique(places, return_inverse=True)
            zeta = axis.zeta(part, among).T
            largest = abs(zeta).max(axis=1)
            largest_weight *= largest[index] / (largest.max() or 1.0)
            by_axis.append((zeta, index))
        kept = np.flatnonzero(largest_weight > NEGLIGIBLE)
        factors = (
            zeta[index[kept]].take(rows_of(shape, target.shape), axis=1)
            for (zeta, index), shape in zip(by_axis, shapes, strict=True)
        )
        return kept, np.asarray(math.prod(factors))

    @property
    def log_determinant(self) -> float:
        return sum(axis.log_determinant * self.lattice.size / axis.sites.size for axis in self.factors)


def gram_by_axis(axes: Sequence[Axis], columns: Columns) -> tuple[Array, Array]:
    """C and ζ_f over all cells, for separable functions."""
    grams, duals = zip(*(axis.gram(columns.along) for axis in axes), strict=True)
    return np.prod(grams, axis=0), row_products(duals, len(duals[0]))

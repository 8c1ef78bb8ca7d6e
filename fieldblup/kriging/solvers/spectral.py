"""A complete product with noise, or a sum of two products without: eigenvectors on every axis."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import TypeAlias

import numpy as np

from fieldblup import limits
from fieldblup.kriging.axes.eigen import ModeProjection, eigen_axes
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.lattice import Lattice, is_one_long_axis
from fieldblup.kriging.mse import total
from fieldblup.kriging.prepared import Prepared, PreparedTrend
from fieldblup.kriging.solvers.base import Evaluation
from fieldblup.kriging.solvers.on_lattice import FilledPlan, joint_order, lattice_cost
from fieldblup.kriging.solvers.rotated import EIGENVECTOR_CUBES, LONGEST_AXIS, Rotated
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array, largest
from fieldblup.linalg.eigenvectors import LONG
from fieldblup.linalg.low_rank import low_rank
from fieldblup.linalg.tensors import (
    Product,
    along,
    blocks,
    contract,
    is_grid,
    matmul,
    on_dimensions,
    outer,
    row_products,
)
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Sum, Term
from fieldblup.model.kernels.coregional import variables_of

_MOST_RANK = 108
"""The rank up to which a matrix over the modes is replaced by its factors. Each rank is a pass over the targets."""
_UNUSED_MODE = 2e-14
"""A projection on a mode, relative to the largest, that is no more than rounding error."""

_Projected: TypeAlias = Sequence[ModeProjection]
"""The targets' covariances under one term of the kernel, in the modes of each axis."""
_Shapes: TypeAlias = Sequence[tuple[int, ...]]
"""The shape that each axis has in the targets."""


class Spectral(Rotated):
    """K = ⊗A + ⊗B, where ⊗B is the noise or a second term. In the eigenvectors K is ⊗first + ⊗second, a diagonal.

    Its inverse is the `gain`. Prepared data are K⁻¹y in the eigenvectors.
    """

    name = "spectral"

    @classmethod
    def plan_filled(cls, structure: Structure) -> FilledPlan | None:
        is_noisy = structure.observations.noise.any()
        product = structure.kernel if is_noisy else Sum(structure.kernel.terms[:1])
        factors = structure.in_data_order(product.separate())
        kernels = [[factor] for factor in factors] if is_noisy else _paired(factors, structure.kernel)
        if kernels is None or is_one_long_axis(factors, structure.observations, LONGEST_AXIS):
            return None
        lattice = structure.lattice([factor.coordinates for factor in factors])
        noise = lattice.noise_by_axis() if is_noisy else None
        if max(lattice.shape) > LONGEST_AXIS or (is_noisy and noise is None):
            return None
        return FilledPlan(
            cls.name,
            partial(cls, structure, kernels, lattice, noise),
            lattice_cost(lattice, lattice.shape, EIGENVECTOR_CUBES),
            preferred=len(factors) > 1,
            likelihood_order=joint_order(lattice),
            lattice=lattice,
        )

    def __init__(
        self, structure: Structure, kernels: Sequence[Sequence[Kernel]], lattice: Lattice, noise: Sequence[Array] | None
    ) -> None:
        """`kernels` has, for each axis, its factor in each term."""
        self.lattice = lattice
        self.axes = eigen_axes(kernels, lattice.axes, noise, structure.shared)
        self.others = self.axes[1:]
        self._terms = range(len(kernels[0]))
        self.gain = 1 / (outer(axis.first for axis in self.axes) + outer(axis.second for axis in self.axes))
        self.condition = max(self._cancellation(), *(axis.condition for axis in self.axes))
        if any(variables_of(factors[0]) for factors in kernels):  # a weight is small only in its variable's units
            self.negligible = 0.0
        self.cautions = [caution for axis in self.axes for caution in axis.cautions]

    def _cancellation(self) -> float:
        """How much the rounding of the axes' eigenvalues can weigh in the diagonal."""
        worst = 0.0
        for k, axis in enumerate(self.axes):
            others = self.axes[:k] + self.axes[k + 1 :]
            in_first = axis.rounding[0] * outer(other.first for other in others)
            in_second = axis.rounding[1] * outer(other.second for other in others)
            worst = max(worst, float(((in_first + in_second) * self.gain.max(axis=k)).max()))
        return worst

    def prepare_grid(self, grid: Array) -> Prepared:
        return Prepared(self.axes[0].modes.to_modes(self.to_modes(grid), 1) * self.gain)

    def solve_grid(self, grid: Array) -> Array:
        return self._rotated_back(self.prepare_grid(grid).data)

    def _rotated_back(self, grid: Array) -> Array:
        return self.from_modes(self.axes[0].modes.from_modes(grid, 1))

    def _rotated_back_by_factors(self, matrix: Array) -> Array:
        """The same for one separable function on two axes, which has the low rank of the gain."""
        rows, columns = (axis.modes for axis in self.axes)
        factors = _low_rank_factors(matrix, rows.sizes, columns.sizes)
        if factors is None:
            return np.asarray(self._rotated_back(matrix[None])[0])
        left, right = factors
        return matmul(rows.from_modes(left, 0), columns.from_modes(right, 0).T)

    def prepare_functions(self, columns: Columns) -> Prepared:
        """Separable functions are rotated axis by axis."""
        if not columns.separable:
            return self.prepare(columns.values)
        by_axis = [axis.modes.to_modes(columns.along(axis.sites) * np.ones(axis.sites.size), 1) for axis in self.axes]
        return Prepared(row_products(by_axis, len(by_axis[0])).reshape(-1, *self.gain.shape) * self.gain)

    def prepare_trend(self, columns: Columns) -> PreparedTrend:
        functions = self.prepare_functions(columns)
        if columns.separable and len(self.axes) == 2 and min(self.gain.shape) >= LONG:
            grids = np.stack([self._rotated_back_by_factors(matrix) for matrix in functions.data])
        else:
            grids = self._rotated_back(functions.data)
        dual = self.lattice.gather(grids)
        return PreparedTrend(matmul(dual, columns.values.T), dual, functions)

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        trend = self.prepare_trend(columns)
        return trend.gram, trend.dual

    def quadratic(self, values: Array) -> Array:
        return self.energy(values, self.prepare(values))

    def energy(self, values: Array, slices: Prepared) -> Array:
        return np.asarray((slices.data**2 / self.gain).reshape(len(slices), -1).sum(axis=1))

    def _projected(self, parts: Sequence[Sites]) -> tuple[tuple[slice, ...], list[_Projected]]:
        """The modes of each axis that the targets use, and each term's projections on those."""
        by_axis = [axis.factored(part) for axis, part in zip(self.axes, parts, strict=True)]
        used = tuple(_modes_in_use([projection.rows for projection in projections]) for projections in by_axis)
        terms: list[_Projected] = []
        for term in self._terms:
            terms.append([projections[term].on(modes) for projections, modes in zip(by_axis, used, strict=True)])
        return used, terms

    def _prior_variance(self, term: int, parts: Sequence[Sites], shapes: _Shapes) -> Product:
        return [
            np.reshape(axis.kernels[term].diagonal(part) * np.ones(part.size), (1, *shape))
            for axis, part, shape in zip(self.axes, parts, shapes, strict=True)
        ]

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        """With pₜ the projections of term t, the variance is the prior one less Σₛ Σₜ Σ_modes gain × pₛ × pₜ."""
        parts, shapes = self.by_axis(target)
        used, terms = self._projected(parts)
        if not error:
            return Evaluation(_integrated(slices.data[:, *used], terms, shapes))
        pairs = list(itertools.combinations_with_replacement(terms, 2))
        gains = [(-1 if first is second else -2) * self.gain[used] for first, second in pairs]
        matrices: Array = np.zeros(0) if functions is None else functions.data[:, *used]

        # The gains and the functions are tried for a low rank all at once, so that threads can share the work.
        jobs = [partial(_in_few_rows, gain, shapes, *pair) for gain, pair in zip(gains, pairs, strict=True)]
        jobs += [partial(_in_few_rows, matrix, shapes, term) for matrix in matrices for term in terms]
        in_few_rows = for_each(lambda job: job(), jobs, len(used) == 2 and gains[0].size >= LONG**2)

        variance = [self._prior_variance(term, parts, shapes) for term in self._terms]
        for gain, pair, product in zip(gains, pairs, in_few_rows[: len(pairs)], strict=True):
            variance.append(product or _in_full(gain, shapes, *pair))
        of_functions = in_few_rows[len(pairs) :]
        trend: Product = []
        if functions is not None and all(of_functions):
            trend = [_summed_over_terms(of_functions, len(terms), shapes)]
        elif functions is not None:
            trend = [_integrated(matrices, terms, shapes)]
        return Evaluation(_integrated(slices.data[:, *used], terms, shapes), trend, variance)

    def memory(self, target: Sites, rows: int) -> int:
        projections = sum(target.select(axis.sites.names).size * axis.sites.size for axis in self.axes)
        return projections + target.size * (rows + 1) // 8

    def _along_lead(self, projections: Array, among: Array) -> Array:
        gain = self.gain.reshape(len(self.gain), -1)
        return np.asarray((projections[:, None, :] * self.axes[0].vectors[among]) @ gain)

    def lead_zeta(self, part: Sites, among: Array) -> list[Array]:
        return [self._along_lead(projections, among) for projections in self.axes[0].projections(part)]

    def lead_inverse(self, rows: Array, among: Array) -> Array:
        return self._along_lead(self.axes[0].vectors[rows], among)

    def lead_inverse_diagonal(self) -> Array:
        return np.asarray(self.axes[0].vectors ** 2 @ self.gain.reshape(len(self.gain), -1))

    @property
    def log_determinant(self) -> float:
        metric = sum(axis.log_metric * self.lattice.size / axis.sites.size for axis in self.axes)
        return float(metric - np.log(self.gain).sum())


def _paired(of_first_term: Sequence[Kernel], kernel: Kernel) -> list[list[Kernel]] | None:
    """For a sum of two products over the same groups of coordinates, the two factors on each group."""
    if len(kernel.terms) != 2 or set(kernel.terms[0].names) != set(kernel.terms[1].names):
        return None
    second_term = kernel.terms[1]
    pairs: list[list[Kernel]] = []
    for first in of_first_term:
        factors = tuple(factor for factor in second_term.factors if set(factor.names) == set(first.coordinates))
        if not factors:
            return None
        sill = 1.0 if pairs else second_term.sill  # the first axis carries it
        pairs.append([first, Sum([Term(sill, factors)])])
    return pairs


def _integrated(grids: Array, terms: Sequence[_Projected], shapes: _Shapes) -> Array:
    """Grids over the modes, under the projections of all terms."""
    if not is_grid(shapes):
        by_term = (contract(grids, [projection.whole for projection in term], shapes) for term in terms)
        return reduce(np.add, by_term)
    unfinished = [(term[0].spread, _but_for_first_spread(grids, term)) for term in terms]
    with_spread = [(spread, grid) for spread, grid in unfinished if spread]
    if len(with_spread) == len(terms):  # one pass then writes the sum of the terms
        (spread, grid), *others = with_spread
        return on_dimensions(spread.apply(grid, *others), shapes)
    by_term = (spread.apply(grid) if spread else grid for spread, grid in unfinished)
    return on_dimensions(reduce(np.add, by_term), shapes)


def _but_for_first_spread(grids: Array, term: _Projected) -> Array:
    """The grids at the few rows of each projection, and spread from there to the targets on all axes but the first."""
    shrinkage = [len(projection.rows) / size for projection, size in zip(term, grids.shape[1:], strict=True)]
    for k in np.argsort(shrinkage).tolist():
        grids = along(term[k].rows, grids, k + 1)
    for k in range(len(term) - 1, 0, -1):
        spread = term[k].spread
        if spread is not None:
            grids = along(spread, grids, k + 1)
    return grids.reshape(*grids.shape[:2], -1)


def _in_few_rows(
    matrix: Array, shapes: _Shapes, term: _Projected, other: Sequence[ModeProjection | None] = (None, None)
) -> Product:
    """A large matrix under the projections of a term, or their products with another's, as a few outer products.

    The gain is smooth in the eigenvalues, so its rank is low. Where it is not, or little would be gained, the
    product is empty.
    """
    if matrix.ndim != 2 or not is_grid(shapes) or min(*matrix.shape, *map(math.prod, shapes)) < LONG:
        return []
    pairs = list(zip(term, other, strict=True))
    row_sizes, column_sizes = (first.sizes * (second.sizes if second else 1.0) for first, second in pairs)
    factors = _low_rank_factors(matrix, row_sizes, column_sizes)
    if factors is None:
        return []
    return [
        first.times(factor, second).T.reshape(-1, *shape)
        for factor, (first, second), shape in zip(factors, pairs, shapes, strict=True)
    ]


def _in_full(grid: Array, shapes: _Shapes, term: _Projected, other: _Projected) -> Product:
    """A grid of any rank under the products of two terms' projections."""
    products = [first.whole * second.whole for first, second in zip(term, other, strict=True)]
    return [contract(grid[None], products, shapes)]


def _summed_over_terms(products: Sequence[Product], terms: int, shapes: _Shapes) -> Array:
    """One row for each function, from its products under so many terms."""
    shape = np.broadcast_shapes(*shapes)
    rows = [total(products[run], shape)[None] for run in blocks(len(products), 1, terms)]
    return rows[0] if len(rows) == 1 else np.concatenate(rows)


def _low_rank_factors(matrix: Array, row_sizes: Array, column_sizes: Array) -> tuple[Array, Array] | None:
    """A few columns A and B with ABᵀ = matrix, up to rounding once its rows and columns have these weights."""
    weighted = matrix * row_sizes[:, None]
    weighted *= column_sizes
    factors = low_rank(weighted, _MOST_RANK)
    if factors is None:
        return None
    left, right = factors
    return left / row_sizes[:, None], (right / column_sizes).T


def _modes_in_use(projections: Sequence[Array]) -> slice:
    """The eigenvectors, in ascending order, from the first on which some target is more than rounding error."""
    if projections[0].shape[1] <= limits.VARIABLES:  # variables differ in their units, so none of theirs is small
        return slice(0, None)
    sizes = [largest(projection, 0) for projection in projections]
    relative = np.max([size / (size.max() or 1.0) for size in sizes], axis=0)
    return slice(int(np.argmax(relative > _UNUSED_MODE)), None)

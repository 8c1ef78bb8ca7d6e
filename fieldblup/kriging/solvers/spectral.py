"""A complete product with noise, or a sum of two products without: eigenvectors on every axis."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from fieldblup import limits
from fieldblup.kriging.axes.eigen import Projection, eigen_axes
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.lattice import Lattice, is_one_long_axis
from fieldblup.kriging.mse import total
from fieldblup.kriging.solvers.base import Evaluation, FilledPlan, Structure, joint_order, lattice_cost
from fieldblup.kriging.solvers.rotated import Rotated
from fieldblup.linalg.arrays import Array, largest
from fieldblup.linalg.cache import Cache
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

LONGEST_AXIS = 6000
"""The eigenvectors of a longer axis would take minutes."""
_RANK = 108


class Spectral(Rotated):
    """K = ⊗A + ⊗B, where ⊗B is the noise or a second term. In the eigenvectors K is ⊗first + ⊗second, a diagonal."""

    name = "spectral"

    @classmethod
    def plan_filled(cls, structure: Structure) -> FilledPlan | None:
        noisy = structure.observations.noise.any()
        first = structure.in_data_order((structure.kernel if noisy else Sum(structure.kernel.terms[:1])).separate())
        kernels = [[kernel] for kernel in first] if noisy else _paired(first, structure.kernel)
        if kernels is None or is_one_long_axis(first, structure.observations, LONGEST_AXIS):
            return None
        lattice = structure.lattice([kernel.coordinates for kernel in first])
        noise = lattice.noise_by_axis() if noisy else None
        if max(lattice.shape) > LONGEST_AXIS or (noisy and noise is None):
            return None
        return FilledPlan(
            cls.name,
            partial(cls, kernels, lattice, noise, structure.shared),
            lattice_cost(lattice, lattice.shape, 8),
            len(first) > 1,
            likelihood_order=joint_order(lattice),
            lattice=lattice,
        )

    def __init__(
        self,
        kernels: Sequence[Sequence[Kernel]],
        lattice: Lattice,
        noise: Sequence[Array] | None,
        shared: Cache[Any] | None,
    ) -> None:
        self.lattice = lattice
        self.axes = eigen_axes(kernels, lattice.axes, noise, shared)
        self.others, self._terms = self.axes[1:], range(len(kernels[0]))
        self.gain = 1 / (outer(axis.first for axis in self.axes) + outer(axis.second for axis in self.axes))
        self.condition = max(self._cancellation(), *(axis.condition for axis in self.axes))
        if any(variables_of(pair[0]) for pair in kernels):  # a weight is small or not only in its variable's units
            self.negligible = 0.0
        self.cautions = [caution for axis in self.axes for caution in axis.cautions]

    def _cancellation(self) -> float:
        """How much the rounding of the axes' eigenvalues can weigh in the diagonal."""
        worst = 0.0
        for k, axis in enumerate(self.axes):
            others = self.axes[:k] + self.axes[k + 1 :]
            error = axis.rounding[0] * outer(a.first for a in others) + axis.rounding[1] * outer(
                a.second for a in others
            )
            worst = max(worst, float((error * self.gain.max(axis=k)).max()))
        return worst

    def load_grid(self, grid: Array) -> Array:
        return np.asarray(self.axes[0].modes.to_modes(self.rotate(grid), 1) * self.gain)

    def solve_grid(self, grid: Array) -> Array:
        return self._dual(self.load_grid(grid))

    def _dual(self, loaded: Array) -> Array:
        return self.rotate(self.axes[0].modes.from_modes(loaded, 1), back=True)

    def load_columns(self, columns: Columns, dual: Array | None = None) -> Array:
        """Separable functions are rotated axis by axis."""
        if not columns.separable:
            return self.load(columns.values)
        rotated = [a.modes.to_modes(columns.along(a.sites) * np.ones(a.sites.size), 1) for a in self.axes]
        return np.asarray(row_products(rotated, len(rotated[0])).reshape(-1, *self.gain.shape) * self.gain)

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        loaded = self.load_columns(columns)
        is_short = columns.separable and len(self.axes) == 2 and min(self.gain.shape) >= LONG
        dual = self.lattice.gather(np.stack([*map(self._short_dual, loaded)]) if is_short else self._dual(loaded))
        return matmul(dual, columns.values.T), dual

    def _short_dual(self, core: Array) -> Array:
        """`_dual` for a separable function, which has the low rank of the gain."""
        left, right = (axis.modes for axis in self.axes)
        if (found := _factors(core, left.sizes, right.sizes)) is None:
            return np.asarray(self._dual(core[None])[0])
        return matmul(left.from_modes(found[0], 0), right.from_modes(found[1], 0).T)

    def quadratic(self, values: Array) -> Array:
        return self.energy(values, self.load(values))

    def energy(self, values: Array, loaded: Array) -> Array:
        return np.asarray((loaded**2 / self.gain).reshape(len(loaded), -1).sum(axis=1))

    def evaluate(self, target: Sites, loaded: Array, columns: Any, error: bool, where: Array | None) -> Evaluation:
        parts, shapes = self.by_axis(target)
        factored = [axis.factored(part) for axis, part in zip(self.axes, parts, strict=True)]
        used = [_modes_in_use([one.rows for one in both]) for both in factored]
        modes = (slice(None), *used)
        terms = [[both[term].on(own) for both, own in zip(factored, used, strict=True)] for term in self._terms]

        def integrate(core: Array) -> Array:
            return _integrated(core[modes], terms, shapes)

        if not error:
            return Evaluation(integrate(loaded))
        variance = [
            [
                np.reshape(a.kernels[term].diagonal(part) * np.ones(part.size), (1, *shape))
                for a, part, shape in zip(self.axes, parts, shapes, strict=True)
            ]
            for term in self._terms
        ]
        pairs = [(terms[i], terms[j]) for i, j in itertools.combinations_with_replacement(self._terms, 2)]
        cores = [(-1 if a is b else -2) * self.gain[*used] for a, b in pairs]
        jobs = [partial(_in_few_rows, core, shapes, *pair) for core, pair in zip(cores, pairs, strict=True)]
        for core in () if columns is None else columns:
            jobs += [partial(_in_few_rows, core[*used], shapes, term) for term in terms]
        short = for_each(lambda job: job(), jobs, len(used) == 2 and cores[0].size >= LONG**2)
        for core, pair, product in zip(cores, pairs, short, strict=False):
            squares = (a.whole * b.whole for a, b in zip(*pair, strict=True))
            variance.append(product or [contract(core[None], list(squares), shapes)])
        if columns is None or not all(trend := short[len(pairs) :]):
            return Evaluation(integrate(loaded), [] if columns is None else [integrate(columns)], variance)
        rows = [total(trend[run], np.broadcast_shapes(*shapes))[None] for run in blocks(len(trend), 1, len(terms))]
        return Evaluation(integrate(loaded), [rows[0] if len(rows) == 1 else np.concatenate(rows)], variance)

    def cost(self, target: Sites, rows: int) -> int:
        projections = sum(target.select(axis.sites.names).size * axis.sites.size for axis in self.axes)
        return projections + target.size * (rows + 1) // 8

    def _lead(self, projections: Array, among: Array) -> Array:
        gain = self.gain.reshape(len(self.gain), -1)
        return np.asarray((projections[:, None, :] * self.axes[0].vectors[among]) @ gain)

    def lead_zeta(self, part: Sites, among: Array) -> list[Array]:
        return [self._lead(projections, among) for projections in self.axes[0].projections(part)]

    def lead_inverse(self, rows: Array, among: Array) -> Array:
        return self._lead(self.axes[0].vectors[rows], among)

    def lead_inverse_diagonal(self) -> Array:
        return np.asarray(self.axes[0].vectors ** 2 @ self.gain.reshape(len(self.gain), -1))

    @property
    def log_determinant(self) -> float:
        metric = sum(axis.log_metric * self.lattice.size / axis.sites.size for axis in self.axes)
        return float(metric - np.log(self.gain).sum())


def _paired(first: Sequence[Kernel], kernel: Kernel) -> list[list[Kernel]] | None:
    """For a sum of two products over the same groups of coordinates, the two factors on each group."""
    if len(kernel.terms) != 2 or set(kernel.terms[0].names) != set(kernel.terms[1].names):
        return None
    second = kernel.terms[1]
    pairs = []
    for k, one in enumerate(first):
        factors = tuple(factor for factor in second.factors if set(factor.names) == set(one.coordinates))
        if not factors:
            return None
        pairs.append([one, Sum([Term(1.0 if k else second.sill, factors)])])
    return pairs


def _integrated(core: Array, terms: Sequence[Sequence[Projection]], shapes: Sequence[tuple[int, ...]]) -> Array:
    """The sum over the terms: at their projections' few rows first, and from there at a grid of targets."""
    if not is_grid(shapes):
        return reduce(np.add, (contract(core, [one.whole for one in term], shapes) for term in terms))
    partial_sums = []
    for term in terms:
        grid = core
        for k in np.argsort([len(one.rows) / size for one, size in zip(term, core.shape[1:], strict=True)]).tolist():
            grid = along(term[k].rows, grid, k + 1)
        for k in range(len(term) - 1, 0, -1):
            grid = grid if (spread := term[k].spread) is None else along(spread, grid, k + 1)
        partial_sums.append((term[0].spread, grid.reshape(*grid.shape[:2], -1)))
    if len(spreads := [(spread, grid) for spread, grid in partial_sums if spread]) == len(terms):
        return on_dimensions(spreads[0][0].apply(spreads[0][1], *spreads[1:]), shapes)
    return on_dimensions(reduce(np.add, (one.apply(grid) if one else grid for one, grid in partial_sums)), shapes)


def _in_few_rows(
    core: Array,
    shapes: Sequence[tuple[int, ...]],
    term: Sequence[Projection],
    other: Sequence[Projection | None] = (None, None),
) -> Product:
    """A large matrix under the projections of a term, or their products with another's, as a few outer products.

    The gain is smooth in the eigenvalues, so its rank is low. Where it is not, or little would be gained, the
    product is empty.
    """
    if core.ndim != 2 or not is_grid(shapes) or min(*core.shape, *map(math.prod, shapes)) < LONG:
        return []
    left, right = (a.sizes * (b.sizes if b else 1.0) for a, b in zip(term, other, strict=True))
    if (found := _factors(core, left, right)) is None:
        return []
    sides = zip(found, term, other, shapes, strict=True)
    return [a.times(side, b).T.reshape(-1, *shape) for side, a, b, shape in sides]


def _factors(core: Array, left: Array, right: Array) -> tuple[Array, Array] | None:
    """A few columns A and B with ABᵀ = core, up to rounding once its rows and columns have these weights."""
    weighted = core * left[:, None]
    found = low_rank(np.multiply(weighted, right, out=weighted), _RANK)
    return None if found is None else (found[0] / left[:, None], (found[1] / right).T)


def _modes_in_use(projections: Sequence[Array]) -> slice:
    """The eigenvectors, in ascending order, from the first on which some target is more than rounding error."""
    if projections[0].shape[1] <= limits.VARIABLES:  # variables differ in their units, so none of theirs is small
        return slice(0, None)
    sizes = (largest(one, 0) for one in projections)
    reach = np.max([one / (one.max() or 1.0) for one in sizes], axis=0)
    return slice(int(np.argmax(reach > 2e-14)), None)

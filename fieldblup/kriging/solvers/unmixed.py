"""Variables at the same sites, as mixtures of independent fields that each get a solver of their own.

If z = Au turns every matrix of the kernel and the noise diagonal, K = (A ⊗ I) diag(Kₖ) (Aᵀ ⊗ I). That holds for any
two matrices, so for one structure with a nugget or noise, and for any number that are multiples of each other.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from fieldblup.kriging.basis import Columns
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.prepared import Prepared, PreparedTrend
from fieldblup.kriging.solvers.base import Cost, Evaluation, Plan, Registry, Solver
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import Product, multiplied
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Sum, Term
from fieldblup.model.kernels.coregional import Coregional, split, variables_of

_SAME_VARIANCE = 1e-12
"""The difference that is put down to rounding, among variances that add up to 1."""
_LEAST_EIGENVALUE = 1e-8
"""The least eigenvalue of the variables' correlations that is unmixed, since A⁻¹ magnifies rounding by its inverse."""


@dataclass(frozen=True, eq=False)
class _PlannedFields:
    """The independent fields that have one kernel and noise, and so share a solver."""

    members: Array
    """Their columns in A."""
    observations: Observations
    plan: Plan


class _SolvedFields(NamedTuple):
    members: Array
    solver: Solver


class Unmixed(Solver):
    """Prepared slices hold what each solver prepared, in arrays of shape (slices, its fields, …).

    Prepared functions are combinations of a few functions of the place alone. They hold the weights, of shape
    (functions, variables, those few), and within them the few as each solver prepared them.
    """

    name = "unmixed"

    @classmethod
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        variables = variables_of(structure.kernel)
        # A product of kernels on single axes needs no unmixing: the variable is one more of them.
        if variables is None or len(structure.kernel.separate()) > 2:
            return None
        collocated = _collocated(structure.observations, variables)
        if collocated is None:
            return None
        places, noise = collocated
        matrices, terms = zip(*map(split, structure.kernel.terms), strict=True)
        diagonalised = _diagonalised([*matrices, np.diag(noise)])
        if diagonalised is None:
            return None
        mixing, variances = diagonalised
        parts = _planned_fields(places, terms, variances, registry)
        if parts is None:
            return None
        plans = [part.plan for part in parts]
        cost = Cost()
        for part in parts:
            single = part.plan.cost
            cost += Cost(single.setup, len(part.members) * single.per_slice, single.per_target / len(mixing))
        return Plan(
            "+".join([*dict.fromkeys(plan.name for plan in plans), cls.name]),
            partial(cls, variables, mixing, parts),
            cost,
            error_is_bound=any(plan.error_is_bound for plan in plans),
            error_is_checked=any(plan.error_is_checked for plan in plans),
            likelihood_order=math.hypot(*(plan.likelihood_order for plan in plans)),
        )

    def __init__(self, variables: Coregional, mixing: Array, parts: Sequence[_PlannedFields]) -> None:
        self._variable_coordinate = variables.name
        self._places = parts[0].observations
        self._mixing = variables.mixtures @ mixing
        self._unmixing = np.linalg.inv(mixing)
        self._parts = [_SolvedFields(part.members, part.plan.build()) for part in parts]
        solvers = [part.solver for part in self._parts]
        self.condition = max(solver.condition for solver in solvers)
        self.notes = list(dict.fromkeys(note for solver in solvers for note in solver.notes))
        self.cautions = list(dict.fromkeys(caution for solver in solvers for caution in solver.cautions))

    def _fields(self, values: Array, members: Array) -> Array:
        """Some of the independent fields in every row of data, as rows."""
        by_variable = values.reshape(len(values), -1, self._places.size)
        return np.asarray(self._unmixing[members] @ by_variable).reshape(-1, self._places.size)

    def solve(self, values: Array) -> Array:
        terms = []
        for members, solver in self._parts:
            duals = solver.solve(self._fields(values, members)).reshape(len(values), len(members), -1)
            terms.append(self._unmixing[members].T @ duals)
        return np.asarray(reduce(np.add, terms).reshape(values.shape))

    def prepare(self, values: Array) -> Prepared:
        inner = []
        for members, solver in self._parts:
            fields = solver.prepare(self._fields(values, members))
            inner.append(fields.map(partial(_by_slice, len(values))))
        return Prepared(np.zeros((len(values), 0)), inner=tuple(inner))

    def energy(self, values: Array, slices: Prepared) -> Array:
        total = np.zeros(len(values))
        for (members, solver), fields in zip(self._parts, slices.inner, strict=True):
            energies = solver.energy(self._fields(values, members), fields.map(_by_field))
            total += energies.reshape(len(values), -1).sum(axis=1)
        return total

    def _of_place(self, columns: Columns) -> tuple[Array, Columns]:
        """The weights, and the distinct functions of the place. The variables mostly have the same trend."""
        rows = columns.values.reshape(-1, self._places.size)  # one for each function and variable
        distinct: dict[bytes, int] = {}
        numbers = {}
        for index, row in enumerate(rows):
            if index == 0 or row.any():  # the first is kept, so that there is a function even if all are 0
                numbers[index] = distinct.setdefault(row.tobytes(), len(distinct))
        weights = np.zeros((len(rows), len(distinct)))
        weights[list(numbers), list(numbers.values())] = 1.0
        functions = Columns(self._places, partial(_tabulated, rows[weights.argmax(axis=0)]), separable=False)
        return weights.reshape(len(columns.values), -1, len(distinct)), functions

    def _mixed_gram(self, columns: Columns, weights: Array, duals: Sequence[Array]) -> tuple[Array, Array]:
        """C and K⁻¹F, from each solver's duals of the functions of the place."""
        terms = []
        for (members, _), of_place in zip(self._parts, duals, strict=True):
            unmixing = self._unmixing[members]
            terms.append(unmixing.T @ unmixing @ weights @ of_place)
        dual = reduce(np.add, terms).reshape(columns.values.shape)
        return dual @ columns.values.T, dual

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        weights, of_place = self._of_place(columns)
        return self._mixed_gram(columns, weights, [solver.gram(of_place)[1] for _, solver in self._parts])

    def prepare_functions(self, columns: Columns) -> Prepared:
        weights, of_place = self._of_place(columns)
        return Prepared(weights, inner=tuple(solver.prepare_functions(of_place) for _, solver in self._parts))

    def prepare_trend(self, columns: Columns) -> PreparedTrend:
        weights, of_place = self._of_place(columns)
        trends = [solver.prepare_trend(of_place) for _, solver in self._parts]
        gram, dual = self._mixed_gram(columns, weights, [trend.dual for trend in trends])
        return PreparedTrend(gram, dual, Prepared(weights, inner=tuple(trend.functions for trend in trends)))

    def evaluate(
        self, target: Sites, slices: Prepared, functions: Prepared | None, error: bool, where: Array | None
    ) -> Evaluation:
        place = target.without(self._variable_coordinate)
        codes = target[self._variable_coordinate].at.astype(np.intp)
        if where is not None:  # a place is wanted if any variable is wanted there
            variable_dims = tuple(dim for dim, size in enumerate(place.shape) if size == 1)
            where = np.asarray(np.broadcast_to(where, target.shape).any(axis=variable_dims, keepdims=True))
        values = []
        variance = []
        trends = []
        for number, (members, solver) in enumerate(self._parts):
            fields = slices.inner[number].map(_by_field)
            of_place = None if functions is None else functions.inner[number]
            kriged = solver.evaluate(place, fields, of_place, error, where)
            mixing = self._mixing[:, members][codes]
            predictions = np.broadcast_to(kriged.values, (len(fields), *place.shape))
            values.append(_mixed(_by_slice(len(slices), predictions), mixing))
            variance += [[*product, (mixing**2).sum(axis=-1)[None]] for product in kriged.variance]
            if functions is not None:
                weights = np.einsum("...j,rju->ru...", mixing @ self._unmixing[members], functions.data)
                trends.append((weights, kriged.functions))
        trend = [] if functions is None else _combined(trends, functions.data)
        return Evaluation(reduce(np.add, values), trend, variance)

    def memory(self, target: Sites, rows: int) -> int:
        place = target.without(self._variable_coordinate)
        shared_rows = rows - len(self._unmixing) + 1  # the variables mostly share their trend's functions
        needed = max(solver.memory(place, shared_rows + len(members)) for members, solver in self._parts)
        if len(self._parts) > 1:
            needed += target.size * rows // 2
        return needed

    def bound_at(self, target: Sites) -> str | None:
        place = target.without(self._variable_coordinate)
        for _, solver in self._parts:
            if note := solver.bound_at(place):
                return note
        return None

    def inverse_diagonal(self) -> Array | None:
        total = np.zeros((len(self._unmixing), self._places.size))
        for members, solver in self._parts:
            diagonal = solver.inverse_diagonal()
            if diagonal is None:
                return None
            total += np.outer((self._unmixing[members] ** 2).sum(axis=0), diagonal)
        return total.ravel()

    @property
    def log_determinant(self) -> float | None:
        total = -2 * self._places.size * float(np.linalg.slogdet(self._unmixing)[1])
        for members, solver in self._parts:
            of_field = solver.log_determinant
            if of_field is None:
                return None
            total += len(members) * of_field
        return total


def _collocated(observations: Observations, variables: Coregional) -> tuple[Channel, Array] | None:
    """The places and each variable's noise, if all are observed at all of them and none has uneven noise."""
    channel, *others = observations.channels
    count = len(variables.labels)
    codes = channel.sites[variables.name].at
    if others or codes.ndim < 2 or codes.shape[0] != count or codes.ravel().tolist() != list(range(count)):
        return None
    places = channel.sites.without(variables.name)
    if places.shape[0] > 1:
        return None
    if channel.present is not None and (channel.present != channel.present[0]).any():
        return None
    if channel.noise.size > 1 and channel.noise.shape != codes.shape:
        return None
    present = None if channel.present is None else channel.present[0]
    of_one_variable = Channel(places.map(lambda array: array[0]), channel.noise, present)
    return of_one_variable, np.broadcast_to(channel.noise.ravel(), count)


def _diagonalised(matrices: Sequence[Array]) -> tuple[Array, Array] | None:
    """A, and for each matrix the d with which it is A diag(d) Aᵀ. The d add up to 1."""
    total = np.sum(matrices, axis=0)
    deviations = np.sqrt(total.diagonal())
    if not deviations.all():
        return None
    correlation = total / deviations / deviations[:, None]
    if np.linalg.eigvalsh(correlation)[0] < _LEAST_EIGENVALUE:
        return None
    root = np.linalg.cholesky(correlation)
    whitener = np.linalg.inv(root) / deviations
    white = whitener @ np.array(matrices) @ whitener.T
    # If the matrices have common eigenvectors, they are those of a sum with weights that favour no coincidence.
    weights = np.sqrt(np.arange(2, len(white) + 2))
    _, vectors = np.linalg.eigh(np.tensordot(weights, white, 1))
    turned = vectors.T @ white @ vectors
    variances = np.einsum("tkk->tk", turned)
    if abs(turned - variances[:, None] * np.eye(len(total))).max() > _SAME_VARIANCE:
        return None
    return deviations[:, None] * root @ vectors, np.where(variances > 1e-15, variances, 0.0)


def _planned_fields(
    places: Channel, terms: Sequence[Term], variances: Array, registry: Registry
) -> list[_PlannedFields] | None:
    """One plan for each distinct column of `variances`, which holds a field's sills and then its noise."""
    solvers = [solver for solver in registry.solvers if solver.serves_unmixed]
    are_alike = (abs(variances[:, :, None] - variances[:, None]) <= _SAME_VARIANCE).all(axis=0)
    first_alike = are_alike.argmax(axis=0)
    parts = []
    for first in np.unique(first_alike):
        *sills, noise = variances[:, first].tolist()
        kernel = Sum(Term(sill, term.factors) for sill, term in zip(sills, terms, strict=True) if sill)
        if set(kernel.coordinates) != set(places.sites.names):
            return None
        observations = Observations((Channel(places.sites, np.array(noise), places.present),))
        plan = registry.first_preferred(Structure(kernel, observations), solvers)
        if plan is None:
            return None
        parts.append(_PlannedFields(np.flatnonzero(first_alike == first), observations, plan))
    return parts


def _by_slice(slices: int, rows: Array) -> Array:
    """From one row for each field of each slice, to the shape (slices, fields, …)."""
    return rows.reshape(slices, len(rows) // slices, *rows.shape[1:])


def _by_field(array: Array) -> Array:
    """The inverse of `_by_slice`."""
    slices, fields, *shape = array.shape
    return array.reshape(slices * fields, *shape)


def _tabulated(rows: Array, sites: Sites) -> Product:
    """Functions that are known at the observed places alone."""
    return [rows.reshape(len(rows), *sites.shape)]


def _mixed(fields: Array, mixing: Array) -> Array:
    """Σₖ mixing[…, k] fields[:, k], as one matrix product if the variables lie along the targets' first dimension."""
    rows, count, *shape = fields.shape
    if shape[0] == 1 and mixing.size == len(mixing) * count:
        return np.asarray(mixing.reshape(-1, count) @ fields.reshape(rows, count, -1)).reshape(rows, -1, *shape[1:])
    return np.asarray(reduce(np.add, (mixing[..., k] * fields[:, k] for k in range(count))))


def _combined(parts: Sequence[tuple[Array, Product]], of_place: Array) -> Product:
    """Σ weights[r, u] × product[u] over the parts and the functions u of the place, for each function r.

    `of_place` has the weights of the prepared functions. The sum stays a product if each r uses a single u.
    """
    uses = of_place.any(axis=1)
    if len(parts) > 1 or uses.sum(axis=1).max() != 1:
        terms = (np.einsum("ru...,u...->r...", weights, multiplied(product)) for weights, product in parts)
        return [reduce(np.add, terms)]
    ((weights, product),) = parts
    used = uses.argmax(axis=1)
    factors = []
    for factor in product:
        factors.append(np.broadcast_to(factor, (len(used), *factor.shape[1:])) if len(factor) == 1 else factor[used])
    return [*factors, weights[np.arange(len(used)), used]]

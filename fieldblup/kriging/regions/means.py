"""The BLUP of weighted sums as one set of weights on the observations, and the covariance of their errors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.kriging.basis import Columns, kernel_sections
from fieldblup.kriging.blup import Blup, centred
from fieldblup.kriging.local import LocalBlup
from fieldblup.kriging.operators.transfer import Transfer
from fieldblup.kriging.predictor import Predictor, PreparedSlices
from fieldblup.kriging.regions.rules import Rule
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import Product, blocks, spanned
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Sum, Term

_CONDITION = 1e13
"""The condition number up to which K⁻¹k keeps enough digits."""


def error_of_sum(predictor: Predictor, target: Sites, weights: Array) -> float:
    """The standard error of Σ weights × targets. These are no nodes of a region, so a nugget counts.

    The targets are predicted. The way through K⁻¹k pays for many sums, but under a smooth product without noise it
    loses the digits of a small error.
    """
    rule = Rule(target, np.broadcast_to(weights, target.shape)[None])
    return float(Means(predictor, [rule], plane=(), by_nodes=True).errors[0])


class _Solution(NamedTuple):
    """Each array has a row for each sum. The errors' covariance is the prior one plus `left @ right.T`."""

    weights: Array
    """λ, on the observations."""
    left: Array
    right: Array


class Means:
    """With k the covariances of a sum with the observations and λ its weights on them, MSE = k₀ − 2λᵀk + λᵀKλ.

    The sums are all rows of all rules, in order. A nugget along the coordinates of `plane` averages out. Where K⁻¹k
    cannot be had, or with `by_nodes`, a `Blup` predicts the nodes instead, one sum at a time.
    """

    def __init__(
        self, predictor: Predictor, rules: Sequence[Rule], plane: Sequence[str], by_nodes: bool = False
    ) -> None:
        self._predictor = predictor
        self._rules = rules
        self._sums = [(rule.sites, weights) for rule in rules for weights in rule.weights]
        self._kernel = _without_white(predictor.kernel, plane)
        self._has_weights = not isinstance(predictor, Blup) or (not by_nodes and _can_solve(predictor))

    def values(self, data: Sequence[Array]) -> Array:
        """For each sum, from its own rows of data. The shape is (sums, rows)."""
        predictor = self._predictor
        out = []
        if self._has_weights:
            for rows, (sites, _), weights in zip(data, self._sums, self._solution.weights, strict=True):
                out.append(centred(predictor, rows) @ weights + predictor.basis.known_mean(sites).reshape(1))
            return np.array(out)
        for k, (sites, weights) in enumerate(self._sums):
            if k == 0 or data[k] is not data[k - 1]:
                prepared = predictor.prepare(data[k])
            is_used = weights != 0
            at_nodes, _ = predictor.predict(prepared, sites, False, is_used)
            out.append(at_nodes[:, is_used] @ weights[is_used])
        return np.array(out)

    @cached_property
    def errors(self) -> Array:
        """The standard error of each sum."""
        if self._has_weights:
            prior = [_transfer(self._kernel, rule, rule.sites).variances(rule.weights) for rule in self._rules]
            variance = np.concatenate(prior) + (self._solution.left * self._solution.right).sum(axis=1)
        else:
            variance = np.array([self._variance_from_nodes(sites, weights) for sites, weights in self._sums])
        return np.asarray(np.sqrt(np.maximum(variance, 0.0)))

    def _variance_from_nodes(self, sites: Sites, weights: Array) -> float:
        assert isinstance(self._predictor, Blup)
        white = self._predictor.kernel.diagonal(sites) - self._kernel.diagonal(sites)
        return _variance_by_kriging(self._predictor, sites, weights) - float((white * weights**2).sum())

    @property
    def covariance(self) -> Array:
        """The covariance of the errors, for rules of one row."""
        if not self._has_weights:
            raise InputError(
                "There is no `covariance` between regions for a continuous observation, or a product so "
                "ill-conditioned. Leave it out, or give the model some `noise`."
            )
        out = np.asarray(self._solution.left @ self._solution.right.T)
        for k, rule in enumerate(self._rules):
            out[k, :k] += [(self._with_sites(rule, other.sites) * other.weights).sum() for other in self._rules[:k]]
            out[:k, k] = out[k, :k]
        np.fill_diagonal(out, self.errors**2)
        return out

    def _with_sites(self, rule: Rule, sites: Sites) -> Array:
        """The covariance of a rule's sums with some sites."""
        return _transfer(self._kernel, rule, sites)(rule.weights)

    @cached_property
    def _solution(self) -> _Solution:
        if isinstance(self._predictor, LocalBlup):
            return self._from_neighbourhoods(self._predictor)
        assert isinstance(self._predictor, Blup)
        return self._from_all(self._predictor)

    def _from_all(self, blup: Blup) -> _Solution:
        """With ζ = K⁻¹k and c = Lf − Fζ: λ = ζ + cᵀG, and MSE = k₀ − ζᵀk + cᵀDc."""
        k = np.concatenate([_with_observations(blup, self._kernel, rule) for rule in self._rules])
        zeta = blup.solver.solve(k)
        trend = []
        for rule in self._rules:
            trend.append(rule.weights.reshape(len(rule.weights), -1) @ blup.basis.at(rule.sites.flat()).T)
        c = np.concatenate(trend) - zeta @ blup.columns.values.T
        weights = zeta + c @ blup.blue.weights
        return _Solution(weights, np.hstack([-zeta, c @ blup.blue.covariance]), np.hstack([k, c]))

    def _from_neighbourhoods(self, local: LocalBlup) -> _Solution:
        """λ adds up the nodes' own weights. A sum over a node that has too few neighbours is NaN."""
        weights = np.array([local.combined_weights(sites.flat(), on_nodes.ravel()) for sites, on_nodes in self._sums])
        used = np.union1d(np.flatnonzero(np.nan_to_num(weights).any(axis=0)), [0])  # never empty
        sites = local.observations.sites.take(used)
        on_used = np.nan_to_num(weights[:, used])
        k = np.concatenate([self._with_sites(rule, sites) for rule in self._rules])
        noise = np.broadcast_to(local.observations.noise, weights.shape[1])[used]
        with_predictions = Transfer(local.kernel, sites, sites)(on_used) + noise * on_used  # Kλ
        on_used[np.isnan(weights).any(axis=1)] = np.nan
        return _Solution(weights, np.hstack([on_used, -k]), np.hstack([with_predictions - k, on_used]))


def _can_solve(blup: Blup) -> bool:
    """Whether K⁻¹k exists and keeps enough digits. In a product without noise the axes' condition numbers multiply."""
    if blup.observations.intervals:
        return False
    if blup.pointwise or blup.observations.noise.all():
        return True
    axes = len(blup.kernel.separate())
    return bool(axes == 1 or blup.solver.condition < _CONDITION ** (1 / axes))


def _transfer(kernel: Kernel, rule: Rule, sites: Sites) -> Transfer:
    return Transfer(kernel, rule.sites, sites, fine_cells=rule.steps is not None and rule.sites.has_cells)


def _with_observations(blup: Blup, kernel: Kernel, rule: Rule) -> Array:
    """k for each of a rule's sums. On a grid it is quicker to include the gaps, and to drop them afterwards."""
    channels = blup.observations.channels
    if not blup.pointwise or rule.steps:
        on_grids = [_transfer(kernel, rule, channel.sites)(rule.weights) for channel in channels]
        return blup.observations.vector(on_grids)
    by_channel = [_transfer(kernel, rule, channel.compact)(rule.weights) for channel in channels]
    return np.hstack([covariances.reshape(len(rule.weights), -1) for covariances in by_channel])


def _variance_by_kriging(blup: Blup, nodes: Sites, weights: Array) -> float:
    """MSE = k₀ − ∫LK dζ + cᵀDc with c = Lf − ∫f dζ, where ζ is the weighted sum of the nodes' own measures."""
    integrals = _continuous_integrals if blup.observations.intervals else _discrete_integrals
    explained, kriged_trend = integrals(blup, nodes, weights)
    prior = Transfer(blup.kernel, nodes, nodes).variances(weights[None])[0]
    c = _weighted(blup.basis.product(nodes), weights) - kriged_trend
    return float(prior - explained + c @ blup.blue.covariance @ c)


def _discrete_integrals(blup: Blup, nodes: Sites, weights: Array) -> tuple[float, Array]:
    """∫LK dζ and ∫f dζ: the simple kriging of the functions LK and f, taken as data."""
    k = _with_observations(blup, blup.kernel, Rule(nodes, weights[None]))
    rows = np.concatenate([k, blup.columns.values])
    without_trend = PreparedSlices.of(blup.solver.prepare(rows), np.zeros((len(rows), len(blup.basis))))
    is_used = weights != 0
    kriged, _ = blup.predict(without_trend, nodes, error=False, where=is_used)
    sums = _weighted([np.where(is_used, kriged - blup.basis.known_mean(nodes), 0.0)], weights)
    return sums[0], sums[1:]


def _continuous_integrals(blup: Blup, nodes: Sites, weights: Array) -> tuple[float, Array]:
    """The same from the functions themselves, since samples of them would not be exact."""
    solver = blup.solver
    no_data = solver.prepare(np.zeros((1, blup.observations.size)))

    def integrals(functions: Columns) -> Array:
        at_nodes = solver.evaluate(nodes, no_data, solver.prepare_functions(functions), True, None).functions
        return _weighted(at_nodes, weights)

    used = np.flatnonzero(weights)
    flat = nodes.flat()
    explained = 0.0
    for run in blocks(len(used), max(nodes.shape)):
        sections = kernel_sections(blup.kernel, flat.take(used[run]), blup.observations)
        explained += float(weights.flat[used[run]] @ integrals(sections))
    return explained, integrals(blup.columns) if len(blup.basis) else np.zeros(0)


def _weighted(product: Product, weights: Array) -> Array:
    """Σ weights × each row of a product, without multiplying it out."""
    row_dim = weights.ndim
    operands: list[Array | list[int]] = [list(range(weights.ndim))]
    for factor in product:
        dims = sorted(spanned(factor.shape[1:]))
        operands += [factor.reshape(len(factor), *(weights.shape[dim] for dim in dims)), [row_dim, *dims]]
    return np.asarray(np.einsum(weights, *operands, [row_dim], optimize=("greedy", 4 * limits.BLOCK)))


def _without_white(kernel: Kernel, plane: Sequence[str]) -> Kernel:
    """The kernel less the terms that average out over a region."""

    def averages_out(term: Term) -> bool:
        return any(factor.white and set(factor.names) & set(plane) for factor in term.factors)

    rest = Sum(term for term in kernel.terms if not averages_out(term))
    if set(rest.coordinates) == set(kernel.coordinates):
        return rest
    # Dropping the terms would lose a coordinate, so they stay with a variance of 0.
    return Sum(Term(0.0, term.factors) if averages_out(term) else term for term in kernel.terms)

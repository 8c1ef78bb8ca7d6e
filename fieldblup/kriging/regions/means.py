"""The BLUP of weighted sums as one set of weights on the observations, and the covariance of their errors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fieldblup.errors import InputError
from fieldblup.kriging.blup import Blup, centred
from fieldblup.kriging.local import LocalBlup
from fieldblup.kriging.operators.transfer import Transfer
from fieldblup.kriging.predictor import Predictor
from fieldblup.kriging.regions.convolution import CellConvolution
from fieldblup.kriging.regions.products import CellProducts
from fieldblup.kriging.regions.rules import Rule
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Sum, Term

_CONDITION = 1e13
"""Up to which K⁻¹k keeps enough digits."""


def _without_white(kernel: Kernel, plane: Sequence[str]) -> Kernel:
    """The kernel less the terms that average out over a region."""
    stays = [not any(f.white and set(f.names) & set(plane) for f in term.factors) for term in kernel.terms]
    terms = list(zip(kernel.terms, stays, strict=True))
    rest = Sum(term for term, kept in terms if kept)
    if set(rest.coordinates) == set(kernel.coordinates):
        return rest
    return Sum(Term(term.sill * kept, term.factors) for term, kept in terms)


class Means:
    """With k the covariances of a sum with the observations and λ its weights on them, MSE = k₀ − 2λᵀk + λᵀKλ.

    The sums are all rows of all rules, in order. Where K⁻¹ is out of reach, the nodes are predicted one sum at a time.
    """

    def __init__(self, predictor: Predictor, rules: Sequence[Rule], plane: Sequence[str]) -> None:
        self._predictor, self._rules, self._plane = predictor, rules, plane
        self._sums = [(rule.sites, weights) for rule in rules for weights in rule.weights]
        self._kernel = _without_white(predictor.kernel, plane)
        self._by_weights = not predictor.observations.intervals
        if isinstance(predictor, Blup) and not predictor.pointwise and not predictor.observations.noise.all():
            axes = len(predictor.kernel.separate())  # their condition numbers multiply
            self._by_weights &= axes == 1 or predictor.solver.condition < _CONDITION ** (1 / axes)

    def values(self, data: Sequence[Array]) -> Array:
        """For each sum, from its own rows of data. The shape is (sums, rows)."""
        predictor, out = self._predictor, []
        if self._by_weights:
            out = [centred(predictor, own) @ weights for own, weights in zip(data, self._weights[0], strict=True)]
            means = [predictor.basis.known_mean(sites).reshape(1) for sites, _ in self._sums]
            return np.asarray(np.array(out) + means)
        for k, (sites, weights) in enumerate(self._sums):
            if not k or data[k] is not data[k - 1]:
                loaded = predictor.load(data[k])
            out.append(
                predictor.predict(loaded, sites, False, weights != 0)[0][:, weights != 0] @ weights[weights != 0]
            )
        return np.array(out)

    @cached_property
    def errors(self) -> Array:
        """The standard error of each sum."""
        if self._by_weights:
            prior = [self._prior(rule) for rule in self._rules]
            variance = np.concatenate(prior) + (self._weights[1] * self._weights[2]).sum(axis=1)
        else:
            variance = np.array([self._own_variance(*one) for one in self._sums])
        return np.asarray(np.sqrt(np.maximum(variance, 0.0)))

    def _own_variance(self, sites: Sites, weights: Array) -> float:
        white = self._predictor.kernel.diagonal(sites) - self._kernel.diagonal(sites)
        return self._predictor.average_error(sites, weights) ** 2 - float((white * weights**2).sum())

    @property
    def covariance(self) -> Array:
        """That of the errors, for rules of one row."""
        if not self._by_weights:
            raise InputError(
                "There is no `covariance` between regions for a continuous observation, or a product so "
                "ill-conditioned. Leave it out, or give the model some `noise`."
            )
        out = np.asarray(self._weights[1] @ self._weights[2].T)
        for k, rule in enumerate(self._rules):
            prior = [(self._spread(rule, other.sites) * other.weights).sum() for other in self._rules[:k]]
            out[k, :k] = out[:k, k] = out[k, :k] + prior
        np.fill_diagonal(out, self.errors**2)
        return out

    def _on_lattice(self, rule: Rule, sites: Sites) -> CellProducts | CellConvolution | None:
        problem = self._kernel, rule, sites, self._plane
        return CellProducts.of(*problem) or CellConvolution.of(*problem)

    def _spread(self, rule: Rule, sites: Sites) -> Array:
        """The covariance of a rule's sums with some sites."""
        quick = self._on_lattice(rule, sites)
        return (quick or Transfer(self._kernel, rule.sites, sites))(rule.weights)

    def _prior(self, rule: Rule) -> Array:
        """k₀ for each of a rule's sums."""
        if quick := self._on_lattice(rule, rule.sites):
            return quick.squares(rule.weights)
        return np.asarray((self._spread(rule, rule.sites) * rule.weights).sum(axis=(1, 2)))

    def _with_observations(self, rule: Rule) -> Array:
        observations = self._predictor.observations
        if not self._predictor.pointwise or rule.steps:
            return observations.vector([self._spread(rule, channel.sites) for channel in observations.channels])
        return np.hstack([self._spread(rule, c.compact).reshape(len(rule.weights), -1) for c in observations.channels])

    @cached_property
    def _weights(self) -> tuple[Array, Array, Array]:
        """λ, and two matrices whose product is the errors' covariance less k₀. Each has a row for each sum."""
        predictor = self._predictor
        if isinstance(predictor, LocalBlup):
            return self._local_weights(predictor)
        assert isinstance(predictor, Blup)
        cross = np.concatenate([self._with_observations(rule) for rule in self._rules])
        zeta = predictor.solver.solve(cross)
        trend = [r.weights.reshape(len(r.weights), -1) @ predictor.basis.at(r.sites.flat()).T for r in self._rules]
        bias = np.concatenate(trend) - zeta @ predictor.columns.values.T
        weights = zeta + bias @ predictor.blue.weights
        return weights, np.hstack([-zeta, bias @ predictor.blue.covariance]), np.hstack([cross, bias])

    def _local_weights(self, local: LocalBlup) -> tuple[Array, Array, Array]:
        """A sum over a node that has too few neighbours is NaN."""
        weights = np.array([local.combined_weights(sites.flat(), own.ravel()) for sites, own in self._sums])
        used = np.union1d(np.flatnonzero(np.nan_to_num(weights).any(axis=0)), [0])
        sites, own = local.observations.sites.take(used), np.nan_to_num(weights[:, used])
        cross = np.concatenate([self._spread(rule, sites) for rule in self._rules])
        noise = np.broadcast_to(local.observations.noise, weights.shape[1])[used]
        times = Transfer(local.kernel, sites, sites)(own) + noise * own
        own[np.isnan(weights).any(axis=1)] = np.nan
        return weights, np.hstack([own, -cross]), np.hstack([times - cross, own])

"""Kriging in moving neighbourhoods, each with its own estimate of the trend.

With K the covariance of the neighbours and k theirs with the target, F their trend functions and Lf the target's, the
weights are λ = K⁻¹k + K⁻¹F D c, where D = (FᵀK⁻¹F)⁻¹ and c = Lf − FᵀK⁻¹k. Where a neighbourhood cannot determine the
trend, the part m of Lf that its weights miss is taken from θ̂ = Gy, the estimate from all observations.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fieldblup import refusals
from fieldblup.errors import InputError
from fieldblup.kriging.basis import Basis, TrendSpec
from fieldblup.kriging.blup import Blue, centred
from fieldblup.kriging.near.neighbourhoods import Neighbourhoods, runs
from fieldblup.kriging.near.neighbours import compact_order, embed
from fieldblup.kriging.near.search import DEFAULT_NEIGHBOURS, Search, finder
from fieldblup.kriging.near.systems import Systems
from fieldblup.kriging.near.vecchia import VecchiaInverse
from fieldblup.kriging.operators.transfer import Transfer
from fieldblup.kriging.predictor import Predictor, PreparedSlices
from fieldblup.kriging.solvers import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import CURE
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Functional, Sites
from fieldblup.refusals import Feature

_SUMMED = 2000
"""Up to so many observations, the covariances of θ̂ are summed over all of them. That work grows as their square."""
_CHECKED = 500
"""About so many neighbourhoods are tried beforehand, for their size and their condition."""
_LEAST_PIVOT = 1e-10
"""A neighbour that adds less of its variance to the others draws a warning, some way before it is left out."""
_TOO_ROUGH = 1e5
"""The squared standardised step between two observations, over the data's mean square, that draws a warning."""


class LocalWeights(NamedTuple):
    """The predictors of some flat targets, which lie along the last dimension of each array."""

    neighbours: Array
    weights: Array
    missed: Array
    """m, with a row for each function of the trend."""
    variance: Array
    """The MSE, without what m adds to it."""


class LocalBlup(Predictor):
    """The BLUP from the nearest observations alone, and the exact standard error of that predictor."""

    name = "neighbours"
    error_is_bound = True

    def __init__(self, structure: Structure, trend: TrendSpec, search: Search) -> None:
        self.kernel = structure.kernel
        self.observations = structure.observations
        if self.observations.intervals:
            refusals.check(Feature.CONTINUOUS, Feature.NEIGHBOURHOODS)
        self.search = search
        self.basis = Basis(trend, self.observations)
        self.columns = self.basis.columns(self.observations).values
        self.basis.check_determined(self.columns)
        if len(self.basis) and not self.observations.variance(self.kernel).all():
            raise InputError(
                "At its origin the kernel has no variance, so an observation there fixes the trend, which "
                "neighbourhoods cannot do. Choose an earlier `origin`, add `noise`, or leave out `neighbours`."
            )
        self.near = Neighbourhoods(self.kernel, self.observations.sites, self.observations.noise)
        self.find = finder(search, self.near)
        ending = "." if self.observations.size <= _SUMMED else ", and its share of the error is approximate."
        self.notes = [
            f"Each target is predicted from {self.find}, and the standard error is that of this local predictor. A "
            f"trend term that they cannot determine is estimated from all observations{ending}"
        ]
        checked = self.observations.sites.take(slice(None, None, 1 + self.observations.size // _CHECKED))
        index = self._neighbours(checked)
        self.count = max(search.neighbours or 0, len(index))
        """About the size of the largest neighbourhoods."""
        self.cautions = self._if_ill_conditioned(index)

    def _if_ill_conditioned(self, index: Array) -> list[str]:
        """A warning if some of these neighbourhoods are nearly singular."""
        pivot = min(self.near.systems(index[:, run]).smallest_pivot for run in runs(index.shape[1], self.count**2))
        if not pivot < _LEAST_PIVOT:
            return []
        return [
            f"The neighbourhoods are ill-conditioned ({1 / max(pivot, 1e-16):.0e}); a neighbour that adds nothing "
            f"to the others is left out. {CURE}"
        ]

    def _neighbours(self, target: Sites) -> Array:
        """Targets within an observed cell share its neighbourhood, so that they average back to it."""
        index = self.find(target)
        if self.near.sites.are_at_points:
            return index
        names = [name for name in self.near.sites.names if self.near.sites[name].width.any()]
        cells = self.near.sites.select(names).take(index)
        holds_target = index >= 0
        for name in names:
            holds_target &= abs(cells[name].at - target[name].at) <= cells[name].width / 2
        nearest_holder = holds_target.argmax(axis=0), np.arange(index.shape[1])
        is_held = holds_target[nearest_holder]
        centres = {}
        for name in names:
            centres[name] = Functional(np.where(is_held, cells[name].at[nearest_holder], target[name].at))
        return self.find(target.with_functionals(centres))

    @cached_property
    def blue(self) -> Blue:
        """The estimator from all observations, under Vecchia's approximation of their covariance."""
        dual = VecchiaInverse(self.kernel, self.observations.sites, self.observations.noise).solve(self.columns.T).T
        return Blue(self.columns, dual @ self.columns.T, dual, np.arange(0))

    def prepare(self, values: Array) -> PreparedSlices:
        data = centred(self, values)
        return PreparedSlices(data, np.zeros((len(values), len(self.basis))), self._if_too_rough(data))

    def _if_too_rough(self, data: Array) -> list[str]:
        """A warning if some observation differs from its nearest one far more than the kernel allows."""
        if self.cautions or self.observations.noise.all() or any(factor.white for factor in self.kernel.factors):
            return []
        sites = self.observations.sites
        variance = self.observations.variance(self.kernel)
        data = data - data.mean(axis=1, keepdims=True) * sites.is_value
        usual = (data**2 / np.where(variance > 0, variance, np.inf)).mean(axis=1)
        worst = np.zeros(len(data))
        for run in runs(sites.size, 16 * len(data)):
            pairs = self.near.nearest(embed(self.kernel, sites.take(run)), 2)
            steps = self.near.systems(pairs).whiten(data[:, pairs].transpose(1, 0, 2))[-1]
            worst = np.maximum(worst, (steps**2).max(axis=1))
        rough = worst > _TOO_ROUGH * usual
        if not rough.any():
            return []
        factor = np.sqrt((worst[rough] / usual[rough]).max())
        return [
            f"The neighbourhoods are ill-conditioned: two observations differ {factor:.0f} "
            f"times more than the kernel expects, so predictions may swing far beyond the data. {CURE}"
        ]

    def trend(self, prepared: PreparedSlices) -> tuple[Array, Array]:
        return self.blue.split(prepared.data)[0], self.blue.covariance

    def weights(self, target: Sites, index: Array | None = None, systems: Systems | None = None) -> LocalWeights:
        """For flat targets, from their own neighbourhoods or the given ones. Too few neighbours give NaN.

        The trend's functions are made orthonormal in each neighbourhood. Then D is the identity, and a function that
        adds nothing there is easy to see and to leave out.
        """
        index = self._neighbours(target) if index is None else index
        systems = systems or self.near.systems(index)
        white = systems.cross(target)
        functions = self.columns[:, index]
        at_target = self.basis.at(target)

        basis = systems.whiten(functions.transpose(1, 0, 2)).transpose(1, 0, 2)
        basis_at_target = at_target.copy()
        _orthonormalise(basis, basis_at_target)
        c = basis_at_target - (basis * white).sum(axis=1)
        weights = systems.unwhiten(white + (basis * c[:, None]).sum(axis=0))
        variance = target.variance(self.kernel) - (white * white).sum(axis=0) + (c * c).sum(axis=0)

        missed = at_target - (functions * weights).sum(axis=1)
        is_determined = basis.any(axis=1).all(axis=0)
        missed[:, is_determined] = 0.0
        if self.search.min_neighbours:
            too_few = self.find.has_too_few(index)
            weights[:, too_few] = np.nan
            variance[too_few] = np.nan
            missed[:, too_few] = 0.0
        missed = np.where(abs(missed) > 1e-9, missed, 0.0)  # Less is rounding.
        return LocalWeights(index, weights, missed, variance)

    @cached_property
    def _trend_with_observations(self) -> Array:
        """GK, the covariance of θ̂ with each observation. For many it is DFᵀ, as it would be if G were exact."""
        if self.observations.size > _SUMMED:
            return np.asarray(self.blue.covariance @ self.columns)
        sites = self.observations.sites
        without_noise = Transfer(self.kernel, sites, sites)(self.blue.weights)
        return np.asarray(without_noise + self.observations.noise * self.blue.weights)

    def _trend_with(self, target: Sites) -> Array:
        """Gk, the covariance of θ̂ with flat targets. For many observations k = Kζ, with ζ from the nearest ones."""
        if self.observations.size <= _SUMMED:
            return Transfer(self.kernel, self.observations.sites, target)(self.blue.weights)
        index = self.near.nearest(embed(self.kernel, target), DEFAULT_NEIGHBOURS)
        zeta = self.near.systems(index).simple_weights(target)
        return np.asarray((self._trend_with_observations[:, index] * zeta).sum(axis=1))

    def _trend_error(self, target: Sites, local: LocalWeights) -> Array:
        """What mᵀθ̂ adds to the MSE of local weights λ: mᵀGKGᵀm + 2mᵀG(Kλ − k)."""
        with_prediction = (self._trend_with_observations[:, local.neighbours] * local.weights).sum(axis=1)
        with_error = with_prediction - self._trend_with(target)
        covariance = self._trend_with_observations @ self.blue.weights.T
        return np.asarray(((covariance @ local.missed + 2 * with_error) * local.missed).sum(axis=0))

    def _memory(self, target: Sites, rows: int) -> int:
        return target.size * (rows + 64)

    def _by_place(self, target: Sites) -> Array:
        """The numbers of the flat targets, with a column for each place. Its variables share their neighbourhood."""
        variables = self.basis.spec.variables
        places = target.without_covariates() if variables is None else target.without(variables.name)
        other_dims = [dim for dim, size in enumerate(places.shape) if size == 1]
        numbers = np.arange(target.size).reshape(target.shape)
        return np.moveaxis(numbers, other_dims, range(len(other_dims))).reshape(-1, places.size)

    def _tile(
        self, prepared: PreparedSlices, target: Sites, error: bool, where: Array | None
    ) -> tuple[Array, Array | None]:
        flat = target.flat()
        mean = np.empty((len(prepared.data), flat.size))
        variance = np.empty(flat.size)
        missed = np.empty((len(self.basis), flat.size))
        places = self._by_place(target)
        parts = list(runs(places.shape[1], self.count * max(self.count, len(prepared.data))))
        if len(parts) > 1:  # Targets that lie close together share more of their neighbours.
            places = places[:, compact_order(embed(self.kernel, flat.take(places[0])))]

        def predict(run: slice) -> None:
            index = self._neighbours(flat.take(places[0, run]))
            systems = self.near.systems(index)
            for targets in places[:, run]:
                local = self.weights(flat.take(targets), index, systems)
                mean[:, targets] = np.einsum("bkm,km->bm", prepared.data[:, index], local.weights)
                variance[targets] = local.variance
                missed[:, targets] = local.missed
                undetermined = np.flatnonzero(local.missed.any(axis=0))
                if error and len(undetermined):
                    of_those = LocalWeights(*(array[..., undetermined] for array in local))
                    variance[targets[undetermined]] += self._trend_error(flat.take(targets[undetermined]), of_those)

        for_each(predict, parts, len(parts) > 1)
        if missed.any():
            coefficients, _ = self.trend(prepared)
            mean += coefficients @ missed
        mean += self.basis.known_mean(flat)
        standard_error = np.sqrt(np.maximum(variance, 0)).reshape(target.shape) if error else None
        return mean.reshape(-1, *target.shape), standard_error

    def combined_weights(self, target: Sites, weights: Array) -> Array:
        """The weights on the observations that predict a weighted sum of flat targets."""
        target = target.take(weights != 0)
        weights = weights[weights != 0]
        total = np.zeros(self.observations.size)
        for run in runs(target.size, self.count**2):
            local = self.weights(target.take(run))
            np.add.at(total, local.neighbours, local.weights * weights[run])
            if local.missed.any():
                total += local.missed @ weights[run] @ self.blue.weights
        return total


def _orthonormalise(basis: Array, at_target: Array) -> None:
    """Gram–Schmidt in place on (functions, neighbours, targets), with the same steps on their values at the targets.

    A function of which only rounding is left becomes 0.
    """
    lengths_before = np.sqrt((basis * basis).sum(axis=1))
    for function in range(len(basis)):
        for _ in range(2):  # The second pass makes them orthogonal to rounding.
            for earlier in range(function):
                overlap = (basis[earlier] * basis[function]).sum(axis=0)
                basis[function] -= overlap * basis[earlier]
                at_target[function] -= overlap * at_target[earlier]
        length = np.sqrt((basis[function] * basis[function]).sum(axis=0))
        scale = np.divide(1, length, out=np.zeros_like(length), where=length > 1e-11 * lengths_before[function])
        basis[function] *= scale
        at_target[function] *= scale

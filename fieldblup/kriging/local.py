"""Kriging in moving neighbourhoods, each with its own estimate of the trend."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fieldblup.errors import InputError
from fieldblup.kriging.basis import Basis, TrendSpec
from fieldblup.kriging.blup import Blue, centred, prior_variance
from fieldblup.kriging.near.neighbourhoods import Neighbourhoods, runs
from fieldblup.kriging.near.neighbours import compact_order, embed
from fieldblup.kriging.near.search import DEFAULT_NEIGHBOURS, Search, finder
from fieldblup.kriging.near.systems import Systems
from fieldblup.kriging.near.vecchia import Vecchia
from fieldblup.kriging.operators.transfer import Transfer
from fieldblup.kriging.predictor import Loaded, Predictor
from fieldblup.kriging.solvers import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import CURE
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Functional, Sites

_SUMMED = 2000
"""Observations up to which the covariances of the trend's estimate are summed over all of them."""


class LocalBlup(Predictor):
    """The BLUP from the nearest observations alone, and the exact standard error of that predictor."""

    name = "neighbours"
    error_is_bound = True

    def __init__(self, structure: Structure, trend: TrendSpec, search: Search) -> None:
        self.kernel, self.observations = structure.kernel, structure.observations
        if self.observations.intervals:
            raise InputError("`neighbours` or `radius` cannot be used with a continuous observation. Leave it out.")
        self.basis, self.search = Basis(trend, self.observations), search
        self.columns = self.basis.columns(self.observations).values
        self.basis.check_determined(self.columns)
        if len(self.basis) and not self.observations.variance(self.kernel).all():
            raise InputError(
                "At its origin the kernel has no variance, so an observation there fixes the trend, which "
                "neighbourhoods cannot do. Choose an earlier `origin`, add `noise`, or leave out `neighbours`."
            )
        self.near = Neighbourhoods(self.kernel, self.observations.sites, self.observations.noise)
        self.find = finder(search, self.near)
        self.notes = [
            f"Each target is predicted from {self.find}, and the standard error is that of this local predictor. A "
            "trend term that they cannot determine is estimated from all observations"
            + ("." if self.observations.size <= _SUMMED else ", and its share of the error is approximate.")
        ]
        sample = self.observations.sites.take(slice(None, None, 1 + self.observations.size // 500))
        index = self._neighbours(sample)
        self.count = max(search.neighbours or 0, len(index))
        """About the size of the largest neighbourhoods."""
        if (
            pivot := min(self.near.systems(index[:, run]).smallest_pivot for run in runs(sample.size, self.count**2))
        ) < 1e-10:
            self.cautions = [
                f"The neighbourhoods are ill-conditioned ({1 / max(pivot, 1e-16):.0e}); a neighbour that adds nothing "
                f"to the others is left out. {CURE}"
            ]

    def _neighbours(self, target: Sites) -> Array:
        """Targets within an observed cell share its neighbourhood, so that they average back to it."""
        index = self.find(target)
        cells = [name for name, probe in self.near.sites.probes.items() if probe.width.any()]
        if not cells:
            return index
        near = self.near.sites.select(cells).take(index)
        holds = np.all([abs(near[n].at - target[n].at) <= near[n].width / 2 for n in cells], axis=0) & (index >= 0)
        first = holds.argmax(axis=0), np.arange(index.shape[1])
        centres = {n: Functional(np.where(holds[first], near[n].at[first], target[n].at)) for n in cells}
        return self.find(target.with_probes(centres))

    @cached_property
    def blue(self) -> Blue:
        """The estimator from all observations, under Vecchia's approximation of their covariance."""
        dual = Vecchia(self.kernel, self.observations.sites, self.observations.noise).solve(self.columns.T).T
        return Blue(self.columns, dual @ self.columns.T, dual, np.arange(0))

    def load(self, values: Array) -> Loaded:
        data = centred(self, values)
        return Loaded(data, np.zeros((len(values), len(self.basis))), self._amplified(data))

    def _amplified(self, data: Array) -> list[str]:
        """A warning if some observation differs from its nearest one far more than the kernel allows."""
        if self.cautions or self.observations.noise.all() or any(factor.white for factor in self.kernel.factors):
            return []
        sites, variance = self.observations.sites, self.observations.variance(self.kernel)
        data = data - data.mean(axis=1, keepdims=True) * sites.is_value
        usual, worst = (data**2 / np.where(variance > 0, variance, np.inf)).mean(axis=1), np.zeros(len(data))
        for run in runs(sites.size, 16 * len(data)):
            index = self.near.nearest(embed(self.kernel, sites.take(run)), 2)
            white = self.near.systems(index).whiten(data[:, index].transpose(1, 0, 2))
            worst = np.maximum(worst, (white[-1] ** 2).max(axis=1))
        if not (rough := worst > 1e5 * usual).any():
            return []
        factor = np.sqrt((worst[rough] / usual[rough]).max())
        return [
            f"The neighbourhoods are ill-conditioned: two observations differ {factor:.0f} "
            f"times more than the kernel expects, so predictions may swing far beyond the data. {CURE}"
        ]

    def trend(self, loaded: Loaded) -> tuple[Array, Array]:
        return self.blue.split(loaded.data)[0], self.blue.covariance

    def weights(
        self, target: Sites, index: Array | None = None, systems: Systems | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """For flat targets: the neighbours, their weights, the part of Lf that those miss, and the local MSE.

        The trend's functions are made orthonormal one by one in each neighbourhood. Then D is the identity, and a
        function that adds nothing there is easy to see and to leave out. A target with too few neighbours gets NaN.
        """
        index = self._neighbours(target) if index is None else index
        systems = systems or self.near.systems(index)
        white, functions = systems.cross(target), self.columns[:, index]
        wanted = self.basis.at(target)
        variance = self.kernel.diagonal(target) - (white * white).sum(axis=0)
        basis, mixed = systems.whiten(functions.transpose(1, 0, 2)).transpose(1, 0, 2), wanted.copy()
        lengths = np.sqrt((basis * basis).sum(axis=1))
        for k in range(len(basis)):
            for earlier in [*range(k)] * 2:  # twice, for orthogonality to rounding
                overlap = (basis[earlier] * basis[k]).sum(axis=0)
                basis[k] -= overlap * basis[earlier]
                mixed[k] -= overlap * mixed[earlier]
            length = np.sqrt((basis[k] * basis[k]).sum(axis=0))
            scale = np.divide(1, length, out=np.zeros_like(length), where=length > 1e-11 * lengths[k])
            basis[k] *= scale
            mixed[k] *= scale
        c = mixed - (basis * white).sum(axis=1)
        weights = systems.unwhiten(white + (basis * c[:, None]).sum(axis=0))
        missed = wanted - (functions * weights).sum(axis=1)
        missed[:, basis.any(axis=1).all(axis=0)] = 0.0
        variance = variance + (c * c).sum(axis=0)
        if self.search.min_neighbours:
            few = self.find.has_too_few(index)
            weights[:, few], missed[:, few], variance[few] = np.nan, 0.0, np.nan
        return index, weights, np.where(abs(missed) > 1e-9, missed, 0.0), variance

    @cached_property
    def _with_trend(self) -> Array:
        """GK, the covariance of θ̂ with each observation. For many it is DFᵀ, as it would be if G were exact."""
        blue, sites = self.blue, self.observations.sites
        if self.observations.size > _SUMMED:
            return np.asarray(blue.covariance @ self.columns)
        return np.asarray(Transfer(self.kernel, sites, sites)(blue.weights) + self.observations.noise * blue.weights)

    def _trend_error(self, target: Sites, index: Array, weights: Array, missed: Array) -> Array:
        """What mᵀθ̂ adds to the MSE of local weights λ: mᵀGKGᵀm + 2mᵀG(Kλ − k)."""
        if self.observations.size > _SUMMED:  # k = Kζ, with ζ from the nearest observations at any distance
            near = self.near.nearest(embed(self.kernel, target), DEFAULT_NEIGHBOURS)
            systems = self.near.systems(near)
            with_target = (self._with_trend[:, near] * systems.unwhiten(systems.cross(target))).sum(axis=1)
        else:
            with_target = Transfer(self.kernel, self.observations.sites, target)(self.blue.weights)
        with_error = (self._with_trend[:, index] * weights).sum(axis=1) - with_target
        return np.asarray(((self._with_trend @ self.blue.weights.T @ missed + 2 * with_error) * missed).sum(axis=0))

    def _cost(self, target: Sites, rows: int) -> int:
        return target.size * (rows + 64)

    def _by_place(self, target: Sites) -> Array:
        """The flat targets, with a column for each place. The variables at one share their neighbourhood."""
        numbers, variables = np.arange(target.size).reshape(target.shape), self.basis.spec.variables
        place = target.select(name for name in target.names if variables is None or name != variables.name)
        across = [k for k, size in enumerate(place.shape) if size == 1]
        return np.moveaxis(numbers, across, range(len(across))).reshape(-1, place.size)

    def _tile(self, loaded: Loaded, target: Sites, error: bool, where: Array | None) -> tuple[Array, Array | None]:
        flat = target.flat()
        mean, variance = np.empty((len(loaded.data), flat.size)), np.empty(flat.size)
        missed = np.empty((len(self.basis), flat.size))
        places = self._by_place(target)
        if len(parts := list(runs(places.shape[1], self.count * max(self.count, len(loaded.data))))) > 1:
            places = places[:, compact_order(embed(self.kernel, flat.take(places[0])))]

        def predict(run: slice) -> None:
            index = self._neighbours(flat.take(places[0, run]))
            systems = self.near.systems(index)
            for own in places[:, run]:
                _, weights, missed[:, own], variance[own] = self.weights(flat.take(own), index, systems)
                mean[:, own] = np.einsum("bkm,km->bm", loaded.data[:, index], weights)
                if error and len(some := np.flatnonzero(missed[:, own].any(axis=0))):
                    at = own[some]
                    variance[at] += self._trend_error(flat.take(at), index[:, some], weights[:, some], missed[:, at])

        for_each(predict, parts, len(parts) > 1)
        if missed.any():
            mean += self.trend(loaded)[0] @ missed
        mean += self.basis.known_mean(flat)
        return mean.reshape(-1, *target.shape), np.sqrt(np.maximum(variance, 0)).reshape(
            target.shape
        ) if error else None

    def combined_weights(self, target: Sites, weights: Array) -> Array:
        """The weights on the observations that predict a weighted sum of flat targets."""
        total, target, weights = np.zeros(self.observations.size), target.take(weights != 0), weights[weights != 0]
        for run in runs(target.size, self.count**2):
            index, local, missed, _ = self.weights(target.take(run))
            np.add.at(total, index, local * weights[run])
            if missed.any():
                total += missed @ weights[run] @ self.blue.weights
        return total

    def average_error(self, target: Sites, weights: Array) -> float:
        total = self.combined_weights(target.flat(), weights.ravel())
        noise, used = (self.observations.noise * total**2).sum(), np.flatnonzero(total)
        sites = self.observations.sites.take(used)
        cross = total[used] @ Transfer(self.kernel, target, sites)(weights[None])[0]
        variance = prior_variance(self, target, weights) - 2 * cross + prior_variance(self, sites, total[used]) + noise
        return float(np.sqrt(max(variance, 0.0)))

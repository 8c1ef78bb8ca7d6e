"""The local scale: a smooth factor on the kriging error, from each slice's own standardised residuals.

The residuals are Vecchia's, of each observation given a few earlier ones, because under the model those are
independent: whatever pattern their squares show is real. With S and W the sums of the squares and of 1 around a place,
on rasters from the coarsest to the finest,

    s = (W √(S / W) + κ s_coarser) / (W + κ),

which starts from the slice's root mean square. So dense data speak for themselves, and in a gap the wider
surroundings do. Each slice gets the κ under which the others predict the size of each residual best, or none.
"""

from __future__ import annotations

import math

import numpy as np

from fieldblup.kriging.basis import Basis, TrendSpec
from fieldblup.kriging.near.conditionals import Conditionals, Whitening
from fieldblup.kriging.near.terms import shuffled, vecchia_terms
from fieldblup.kriging.observations import Observations
from fieldblup.kriging.scale import pyramid
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import Cholesky
from fieldblup.linalg.tensors import blocks
from fieldblup.measures.sites import Sites
from fieldblup.model.distribution import normal_crps
from fieldblup.model.kernels import Kernel, Stationary

NOTE = "The standard error is scaled locally, by each slice's own standardised residuals."

_RESIDUAL_PREDECESSORS = 12
"""Those that predict an observation. Only the size of its residual matters, so fewer do than in a fit."""
_MOST_SYSTEMS = 20_000
"""Beyond so many the residuals are a seeded sample, which bounds the cost on large data."""
_NO_PATTERN = 1e30
"""The κ under which every raster is shrunk all the way to the slice's root mean square."""
_SHRINKAGES = np.array([_NO_PATTERN, 256.0, 64.0, 16.0, 4.0, 1.0, 0.25])
"""The κ that are tried. Each is the number of residuals that the coarser raster counts for."""
_MOST_SCORED = 5000
"""The residuals on which κ is chosen."""
_FEWEST_FOR_LEVEL = 10
"""Below so many residuals, the model's own scale stands in for those that are lacking."""
_FEWEST_FOR_PATTERN = 50
"""Fewer residuals show no pattern beyond chance."""
_DENSE = 200
"""Up to so many observations, each is given all earlier ones, which is exact and no slower."""
_LEAST = 1e-12
"""Keeps the factor positive where every residual is 0."""


class LocalScale:
    """The factors for slices that share their observations. `calibration` multiplies their squares."""

    def __init__(
        self, kernel: Kernel, trend: TrendSpec, observations: Observations, values: Array, calibration: float = 1.0
    ) -> None:
        self._centres = observations.centres
        self._calibration = calibration
        basis = Basis(trend, observations)
        self._with_residual, self._squares = _squared_residuals(kernel, basis, observations, values)
        freedom = max(len(self._with_residual) - len(basis), 0)
        lacking = max(_FEWEST_FOR_LEVEL - freedom, 0)
        self.overall: Array = np.maximum((self._squares.sum(axis=1) + lacking) / (freedom + lacking), _LEAST)
        """Each slice's mean square."""
        self.shrinkage: Array = np.full(len(values), _NO_PATTERN)
        """Each slice's κ."""
        self._axes = _raster_axes(kernel, observations) if freedom >= _FEWEST_FOR_PATTERN else []
        if not self._axes:
            return

        self._squares /= self.overall[:, None]
        ones_and_squares = np.concatenate([np.ones((1, len(self._with_residual))), self._squares])
        shape = [len(axis.nodes) for axis in self._axes]
        self._sums = pyramid.sums(self._places(self._with_residual), ones_and_squares, shape)
        """For each raster from the finest on, W and then each slice's S."""
        slices = np.arange(len(values))
        for run in blocks(len(values), 8 * len(_SHRINKAGES) * min(len(self._with_residual), _MOST_SCORED)):
            self.shrinkage[run] = self._best_shrinkage(slices[run])
        self._excess = (self._finest() - 1) * self._levels().reshape(-1, *(1,) * len(self._axes))
        """What each slice's factor has above its level, on the finest raster."""

    def _levels(self, slices: Array | slice = slice(None)) -> Array:
        """The factor of each slice where it has no pattern."""
        return np.asarray(np.sqrt(self._calibration * self.overall[slices]))

    def _places(self, observations: Array) -> Array:
        """Where some observations lie on the finest raster: (axes, observations)."""
        return np.array([axis.place(self._centres[axis.name].at[observations]) for axis in self._axes])

    def _finest(self) -> Array:
        """s on the finest raster, for each slice."""
        shrinkage = self.shrinkage.reshape(-1, *(1,) * len(self._axes))
        *finer, coarsest = self._sums
        scale = _shrunk(coarsest, shrinkage, np.ones(1))
        for sums in reversed(finer):
            scale = _shrunk(sums, shrinkage, pyramid.refined(scale, sums.shape[1:]))
        return scale

    def _without_own(self, slices: Array, observations: Array, shrinkage: Array, finest: Array | float = 0.0) -> Array:
        """s at some observations without their own residuals, from the rasters down to the level `finest`."""
        residual_of = np.full(self._centres.size, -1)
        residual_of[self._with_residual] = np.arange(len(self._with_residual))
        residuals = residual_of[observations]
        own_sums = np.concatenate([np.ones((1, len(observations))), self._squares[np.ix_(slices, residuals)]])
        own_sums[:, residuals < 0] = 0.0
        places = self._places(observations)
        rows = np.append(0, 1 + slices)
        scale = np.ones(1)
        for level in reversed(range(len(self._sums))):
            sums, own_weight = pyramid.at_places(level, self._sums[level], rows, places)
            share_of_level = np.clip(level + 1 - finest, 0, 1)
            of_others = np.maximum(sums - own_weight * own_sums, 0.0) * share_of_level
            scale = _shrunk(of_others, shrinkage, scale)
        return np.asarray(np.maximum(scale, _LEAST))

    def _best_shrinkage(self, slices: Array) -> Array:
        """By the CRPS of the residuals. Some κ must beat having no pattern by two standard errors."""
        scored = slice(None, None, 1 + len(self._with_residual) // _MOST_SCORED)
        spread = self._without_own(slices, self._with_residual[scored], _SHRINKAGES[:, None, None])
        scores = normal_crps(np.sqrt(self._squares[slices, scored]), spread)
        gains = scores[0] - scores
        mean_gains = gains.mean(axis=2)
        is_clear = mean_gains > 2 * gains.std(axis=2) / math.sqrt(gains.shape[2]) + 1e-9
        has_pattern = is_clear.any(axis=0) & (self.overall[slices] > _LEAST)
        return np.where(has_pattern, _SHRINKAGES[mean_gains.argmax(axis=0)], _NO_PATTERN)

    def at(self, target: Sites, rows: Array | slice = slice(None)) -> Array:
        """The factor on the standard error for the slices `rows`: (slices, *what broadcasts to the target)."""
        levels = self._levels(rows).reshape(-1, *(1,) * len(target.shape))
        if (self.shrinkage[rows] == _NO_PATTERN).all() or not target.size:
            return levels
        factors = pyramid.interpolated(self._excess[rows], self._axes, target)
        factors += (1 + _LEAST) * levels
        return factors

    def withheld(self, rows: Array | None = None, buffers: Array | float = 0.0) -> Array:
        """The factor at all observations or at the `rows`, without their own residuals: (slices, observations).

        With `buffers`, in spacings of the data, the rasters that are finer than those are left out too.
        """
        observations = np.arange(self._centres.size) if rows is None else rows
        pattern = np.ones(len(observations))
        if self._axes:
            finest = np.log2(np.maximum(buffers, 1.0))
            pattern = self._without_own(np.arange(len(self.overall)), observations, self.shrinkage[:, None], finest)
        return np.asarray(self._levels()[:, None] * pattern)


def _shrunk(sums: Array, shrinkage: Array, coarser: Array) -> Array:
    """s, from W in the first row of the sums and each slice's S in the others."""
    counts = sums[0]
    squares = sums[1:]
    return np.asarray((np.sqrt(squares * counts) + shrinkage * coarser) / (counts + shrinkage))


def _raster_axes(kernel: Kernel, observations: Observations) -> list[pyramid.RasterAxis]:
    """Those of the largest channel. On the sphere it is the longitude that comes round."""
    largest = max(observations.channels, key=lambda channel: channel.size)
    periods = {}
    for factor in kernel.factors:
        if isinstance(factor, Stationary) and factor.wraps:
            periods[factor.names[-1]] = factor.period or 360.0
    return pyramid.raster_axes(largest.support.centres, largest.size, periods)


def _squared_residuals(kernel: Kernel, basis: Basis, observations: Observations, values: Array) -> tuple[Array, Array]:
    """Which observations have a residual, and its square in each slice. Of very many, a seeded sample has."""
    functions = basis.columns(observations).values
    padded = np.pad(values - basis.known_mean(observations.sites), ((0, 0), (0, 1)))  # −1 in an index picks this 0.
    detrended = padded[:, :-1]
    coefficients = np.linalg.lstsq(functions @ functions.T, functions @ detrended.T)[0]
    detrended -= coefficients.T @ functions

    if observations.size <= _DENSE and observations.variance(kernel).all():
        order = shuffled(observations.sites)
        matrix = observations.covariance(kernel) + np.eye(len(order)) * observations.noise
        factor = Cholesky(lambda: matrix[np.ix_(order, order)], "of the observations")
        return order, factor.whiten(detrended[:, order].T).T ** 2

    terms = vecchia_terms(observations, kernel, _MOST_SYSTEMS, _RESIDUAL_PREDECESSORS)
    conditionals = Conditionals([observations], [terms])
    (terms,) = conditionals.terms
    whitening = Whitening(conditionals, kernel, {})
    residuals = np.zeros((len(values), len(terms.system)))
    for members, weights in zip(terms.index, whitening.weights, strict=True):
        residuals += padded.take(members, axis=1) * weights.take(terms.system)
    has_residual = whitening.precision[terms.system] > 0
    return terms.index[-1, has_residual], residuals[:, has_residual] ** 2

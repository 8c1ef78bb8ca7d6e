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

_NEIGHBOURS, _SYSTEMS = 12, 20_000
_NONE = 1e30
_SHRINKAGES = np.array([_NONE, 256.0, 64.0, 16.0, 4.0, 1.0, 0.25])
_JUDGES = 5000
"""The residuals on which κ is chosen."""
_FEWEST = 10
"""Below so many residuals, the model's own scale stands in for those that are lacking."""
_PATTERN = 50
"""Fewer residuals show no pattern beyond chance."""
_DENSE = 200
"""Up to so many observations, each is given all earlier ones, which is quicker."""
_LEAST = 1e-12
"""Keeps the factor positive where every residual is 0."""


class LocalScale:
    """The factors for slices that share their observations. `calibration` multiplies their squares."""

    def __init__(
        self, kernel: Kernel, trend: TrendSpec, observations: Observations, values: Array, calibration: float = 1.0
    ) -> None:
        self._sites, self._calibration, basis = observations.sites, calibration, Basis(trend, observations)
        self._rows, self._squares = _squared_residuals(kernel, basis, observations, values)
        count = max(len(self._rows) - len(basis), 0)
        overall = (self._squares.sum(axis=1) + max(_FEWEST - count, 0)) / max(count, _FEWEST)
        self.overall: Array = np.maximum(overall, _LEAST)
        """Each slice's mean square."""
        self.shrinkage: Array = np.full(len(values), _NONE)
        """Each slice's κ."""
        largest = max(observations.channels, key=lambda channel: channel.size)
        periods = {f.names[-1]: f.period or 360.0 for f in kernel.factors if isinstance(f, Stationary) and f.wraps}
        self._axes = pyramid.raster_axes(largest.sites, largest.size, periods) if count >= _PATTERN else []
        if self._axes:
            self._squares /= self.overall[:, None]
            rows = np.concatenate([np.ones((1, len(self._rows))), self._squares])
            self._sums = pyramid.sums(self._places(self._rows), rows, [len(axis.nodes) for axis in self._axes])
            for some in blocks(len(values), 8 * len(_SHRINKAGES) * min(len(self._rows), _JUDGES)):
                self.shrinkage[some] = self._best_shrinkage(np.arange(len(values))[some])
            levels = np.sqrt(calibration * self.overall).reshape(-1, *(1,) * len(self._axes))
            self._excess = (self._finest() - 1) * levels

    def _places(self, rows: Array) -> Array:
        return np.array([axis.place(self._sites[axis.name].at[rows]) for axis in self._axes])

    def _finest(self) -> Array:
        shrinkage, out = self.shrinkage.reshape(-1, *(1,) * len(self._axes)), np.ones(1)
        for level in reversed(self._sums):
            coarser = out if out.ndim == 1 else pyramid.refined(out, level.shape[1:])
            out = (np.sqrt(level[1:] * level[0]) + shrinkage * coarser) / (level[0] + shrinkage)
        return out

    def _without_own(self, slices: Array, rows: Array, shrinkage: Array, finest: Array | float = 0.0) -> Array:
        """s at some observations without their own residuals, from the rasters down to the level `finest`."""
        places, out, term = self._places(rows), np.ones(1), np.full(self._sites.size, -1)
        term[self._rows] = np.arange(len(self._rows))
        own = np.concatenate([np.ones((1, len(rows))), self._squares[np.ix_(slices, term[rows])]]) * (term[rows] >= 0)
        for k, level in reversed(list(enumerate(self._sums))):
            total, weight = pyramid.at_places(k, level, np.append(0, 1 + slices), places)
            total = np.maximum(total - weight * own, 0.0) * np.clip(k + 1 - finest, 0, 1)
            out = (np.sqrt(total[1:] * total[0]) + shrinkage * out) / (total[0] + shrinkage)
        return np.asarray(np.maximum(out, _LEAST))

    def _best_shrinkage(self, slices: Array) -> Array:
        """By the CRPS of the residuals. Some κ must beat none by two standard errors."""
        some = slice(None, None, 1 + len(self._rows) // _JUDGES)
        spread = self._without_own(slices, self._rows[some], _SHRINKAGES[:, None, None])
        scores = normal_crps(np.sqrt(self._squares[slices, some]), spread)
        gains = scores[0] - scores
        clear = gains.mean(axis=2) > 2 * gains.std(axis=2) / math.sqrt(gains.shape[2]) + 1e-9
        clear &= self.overall[slices] > _LEAST
        return np.asarray(_SHRINKAGES[(gains.mean(axis=2) * clear.any(axis=0)).argmax(axis=0)])

    def at(self, target: Sites, rows: Array | slice = slice(None)) -> Array:
        """The factor on the standard error for some slices: (slices, *what broadcasts to the target)."""
        level = np.sqrt(self._calibration * self.overall[rows]).reshape(-1, *(1,) * len(target.shape))
        if (self.shrinkage[rows] == _NONE).all() or not target.size:
            return np.asarray(level)
        out = pyramid.interpolated(self._excess[rows], self._axes, target)
        out += (1 + _LEAST) * level
        return out

    def withheld(self, rows: Array | None = None, buffers: Array | float = 0.0) -> Array:
        """The factor at all or some observations, without their own residuals: (slices, observations).

        With `buffers`, in spacings of the data, the rasters that are finer than those are left out too.
        """
        rows, slices = np.arange(self._sites.size) if rows is None else rows, np.arange(len(self.overall))
        finest = np.log2(np.maximum(buffers, 1.0))
        local = self._without_own(slices, rows, self.shrinkage[:, None], finest) if self._axes else np.ones(len(rows))
        return np.asarray(np.sqrt(self._calibration * self.overall[:, None]) * local)


def _squared_residuals(kernel: Kernel, basis: Basis, observations: Observations, values: Array) -> tuple[Array, Array]:
    """Which observations have a residual, and its square in each slice. Of very many, a seeded sample has."""
    functions = basis.columns(observations).values
    residuals = np.pad(values - basis.known_mean(observations.sites), ((0, 0), (0, 1)))
    residuals[:, :-1] -= np.linalg.lstsq(functions @ functions.T, functions @ residuals[:, :-1].T)[0].T @ functions
    if observations.size <= _DENSE and observations.variance(kernel).all():
        order = shuffled(observations.sites)
        matrix = kernel.matrix(observations.sites, observations.sites) + np.eye(len(order)) * observations.noise
        factor = Cholesky(lambda: matrix[np.ix_(order, order)], "of the observations")
        return order, factor.whiten(residuals[:, order].T).T ** 2
    conditionals = Conditionals([observations], [vecchia_terms(observations, kernel, _SYSTEMS, _NEIGHBOURS)])
    whitening, (terms,) = Whitening(conditionals, kernel, {}), conditionals.terms
    white = np.zeros((len(values), len(terms.system)))
    for index, weights in zip(terms.index, whitening.weights, strict=True):
        white += residuals.take(index, axis=1) * weights.take(terms.system)
    random = whitening.precision[terms.system] > 0
    return terms.index[-1, random], white[:, random] ** 2

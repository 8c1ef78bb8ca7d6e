"""A stationary field on an even grid, drawn by FFT as a corner of a periodic one (circulant embedding)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from fieldblup.kriging.lattice import MOST_CELLS
from fieldblup.kriging.operators.lags import cutoff_lags
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.regular import RegularAxis
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Stationary
from fieldblup.simulation.roots import Root

_EVEN = 1e-7
"""How far, in steps, a site may lie from its node."""
_NEGATIVE = 1e-11
"""The share of the variance that the embedding's negative eigenvalues, which are dropped, may have."""
_PADDINGS = (1, 2, 4, 8, 16)
"""The cells that are added to each axis in turn, in multiples of the longest lag that must be exact."""
_NEGLIGIBLE = 1e-15
"""A correlation that is lost in rounding, so that its lag need not be exact."""


def even_grid(parts: Sequence[Sites]) -> dict[str, RegularAxis] | None:
    """A grid that holds all the sites of some parts and that they fill fairly well."""
    axes = {}
    for name in parts[0].names:
        positions = np.concatenate([part[name].at.ravel() for part in parts])
        axis = RegularAxis.through(positions, _EVEN)
        if axis is None:
            return None
        axes[name] = axis
    nodes = math.prod(axis.count for axis in axes.values())
    return axes if nodes <= MOST_CELLS * sum(part.size for part in parts) else None


class CirculantRoot(Root):
    """The root for those of some flat sites that are values at the grid's nodes; `covered` lists them."""

    name = "circulant"

    @classmethod
    def of(cls, factor: Stationary, grid: Mapping[str, RegularAxis], sites: Sites, most: int) -> CirculantRoot | None:
        """The smallest embedding that is positive definite, unless it needs padding beyond `most` cells."""
        axes = [grid[name] for name in factor.names]
        exact_lags = []
        for axis, cutoff in zip(axes, cutoff_lags(factor, _NEGLIGIBLE), strict=True):
            exact_lags.append(min(axis.count - 1, math.ceil(cutoff / axis.step)))
        for padding in _PADDINGS:
            shape = []
            for axis, lag in zip(axes, exact_lags, strict=True):
                shape.append(scipy.fft.next_fast_len(axis.count + padding * lag, real=True) if lag else 1)
            if padding > 1 and math.prod(shape) > most:
                break
            spectrum = scipy.fft.rfftn(_periodic(factor, axes, exact_lags, shape)).real
            negative = -2 * spectrum.sum(where=spectrum < 0)  # twice, since a real transform leaves out half
            if negative <= _NEGATIVE * math.prod(shape):
                return cls(np.sqrt(np.maximum(spectrum, 0.0)), shape, axes, sites.select(factor.names))
        return None

    def __init__(self, amplitudes: Array, shape: Sequence[int], axes: Sequence[RegularAxis], sites: Sites) -> None:
        self.inputs = math.prod(shape)
        self._amplitudes = amplitudes
        self._shape = tuple(shape)
        nodes = []
        is_covered = sites.is_value
        for axis, name in zip(axes, sites.names, strict=True):
            node = axis.nodes(sites[name].at, _EVEN)
            is_covered = is_covered & (node >= 0) & (sites[name].width == 0)
            nodes.append(node)
        self.covered = np.flatnonzero(is_covered)
        self._cells = np.ravel_multi_index([node[self.covered] for node in nodes], self._shape)

    def __call__(self, white: Array) -> Array:
        dims = range(1, len(self._shape) + 1)
        spectrum = scipy.fft.rfftn(white.T.reshape(-1, *self._shape), axes=dims)
        spectrum *= self._amplitudes
        field = scipy.fft.irfftn(spectrum, self._shape, axes=dims, overwrite_x=True)
        return np.asarray(field.reshape(len(field), -1).take(self._cells, axis=1).T)


class _WayRound(NamedTuple):
    """One direction round a circle: the cells in which it counts, their lags in steps, and its weight in each."""

    cells: Array
    lags: Array
    weights: Array


def _ways_round(exact_lag: int, size: int) -> tuple[_WayRound, _WayRound]:
    """Forwards and backwards. Between the exact lags on either side, a smooth step hands the weight over."""
    cells = np.arange(size)
    t = np.clip((cells - exact_lag) / (size - 2 * exact_lag), 1e-3, 1 - 1e-3)  # there the step is exactly 1 or 0
    forward = scipy.special.expit(1 / t - 1 / (1 - t))

    def way(lags: Array, weights: Array) -> _WayRound:
        counts = weights > 0
        return _WayRound(cells[counts], lags[counts], weights[counts])

    return way(cells, forward), way(cells - size, 1 - forward)


def _periodic(factor: Stationary, axes: Sequence[RegularAxis], within: Sequence[int], shape: Sequence[int]) -> Array:
    """The covariance by lag on the torus: exact up to `within`, and a smooth blend of both ways round beyond.

    A kink at the far side would give negative eigenvalues at any padding that a smooth kernel can afford.
    """
    origin = [np.zeros(())] * len(shape)
    table = np.zeros(shape)
    for ways in itertools.product(*map(_ways_round, within, shape)):
        cells = np.ix_(*(way.cells for way in ways))
        lags = np.ix_(*(way.lags * axis.step for way, axis in zip(ways, axes, strict=True)))
        weights = np.ix_(*(way.weights for way in ways))
        correlation = factor.correlation(factor.geometry.distance(lags, origin))
        table[cells] += math.prod(weights, start=correlation)
    return table

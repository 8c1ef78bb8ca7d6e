"""A stationary field on an even grid, drawn by FFT as a corner of a periodic one (circulant embedding)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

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


def even_grid(parts: Sequence[Sites]) -> dict[str, RegularAxis] | None:
    """A grid that holds all the sites of some parts and that they fill fairly well."""
    axes = {}
    for name in parts[0].names:
        if (axis := RegularAxis.through(np.concatenate([part[name].at.ravel() for part in parts]), _EVEN)) is None:
            return None
        axes[name] = axis
    nodes = math.prod(axis.count for axis in axes.values())
    return axes if nodes <= 30 * sum(part.size for part in parts) else None


class CirculantRoot(Root):
    """The root for those of some flat sites that are values at the grid's nodes; `covered` lists them."""

    name = "circulant"

    @classmethod
    def of(cls, factor: Stationary, grid: Mapping[str, RegularAxis], sites: Sites, most: int) -> CirculantRoot | None:
        """The smallest embedding that is positive definite, unless it needs padding beyond `most` cells."""
        axes = [grid[name] for name in factor.names]
        exact = [
            min(r.count - 1, math.ceil(far / r.step)) for r, far in zip(axes, cutoff_lags(factor, 1e-15), strict=True)
        ]
        for padding in _PADDINGS:
            shape = [
                scipy.fft.next_fast_len(r.count + padding * lags, real=True) if lags else 1
                for r, lags in zip(axes, exact, strict=True)
            ]
            if padding > 1 and math.prod(shape) > most:
                break
            spectrum = scipy.fft.rfftn(_periodic(factor, axes, exact, shape)).real
            if -2 * spectrum.sum(where=spectrum < 0) <= _NEGATIVE * math.prod(shape):
                return cls(np.sqrt(np.maximum(spectrum, 0.0)), shape, axes, sites.select(factor.names))
        return None

    def __init__(self, amplitudes: Array, shape: Sequence[int], axes: Sequence[RegularAxis], sites: Sites) -> None:
        self._amplitudes, self._shape, self.inputs = amplitudes, tuple(shape), math.prod(shape)
        nodes, on = [], sites.is_value
        for axis, probe in zip(axes, sites.probes.values(), strict=True):
            nodes.append(axis.nodes(probe.at, _EVEN))
            on = on & (nodes[-1] >= 0) & (probe.width == 0)
        self.covered = np.flatnonzero(on)
        self._cells = np.ravel_multi_index([node[self.covered] for node in nodes], self._shape)

    def __call__(self, white: Array) -> Array:
        dims = range(1, len(self._shape) + 1)
        spectrum = scipy.fft.rfftn(white.T.reshape(-1, *self._shape), axes=dims)
        spectrum *= self._amplitudes
        field = scipy.fft.irfftn(spectrum, self._shape, axes=dims, overwrite_x=True)
        return np.asarray(field.reshape(len(field), -1).take(self._cells, axis=1).T)


def _periodic(factor: Stationary, axes: Sequence[RegularAxis], within: Sequence[int], shape: Sequence[int]) -> Array:
    """The covariance by lag on the torus: exact up to `within`, and a smooth blend of both ways round beyond.

    A kink at the far side would give negative eigenvalues at any padding that a smooth kernel can afford.
    """
    sides = []
    for exact, size in zip(within, shape, strict=True):
        lags = np.arange(size)
        t = np.clip((lags - exact) / (size - 2 * exact), 1e-3, 1 - 1e-3)
        ahead = scipy.special.expit(1 / t - 1 / (1 - t))
        sides.append([(lags[w > 0], (lags - turn)[w > 0], w[w > 0]) for turn, w in ((0, ahead), (size, 1 - ahead))])
    table, origin = np.zeros(shape), [np.zeros(())] * len(shape)
    for side in itertools.product(*sides):
        cells, steps, weights = (np.ix_(*part) for part in zip(*side, strict=True))
        at: list[Any] = [step * axis.step for step, axis in zip(steps, axes, strict=True)]
        table[cells] += math.prod(weights, start=factor.correlation(factor.geometry.distance(at, origin)))
    return table

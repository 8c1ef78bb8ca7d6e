"""The sums of a large convolution at many phases, from those at whole steps.

Away from its middle a kernel is so smooth that a polynomial through whole steps gives it to rounding. So the sums at a
phase are a short filter of those at whole steps, plus a convolution with what that misses in a small block of lags.
Both span only a few cells, however long the kernel is, and so are made in tiles that stay in the cache.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from fieldblup.kriging.operators.lags import Lagged
from fieldblup.kriging.operators.phases import MISS, ORDER, ROUNDING
from fieldblup.linalg.arrays import Array, largest
from fieldblup.linalg.fft import Span, Toeplitz
from fieldblup.linalg.lagrange import lagrange
from fieldblup.linalg.tensors import Band, Matrix, along, blocks
from fieldblup.linalg.threads import for_each

_HALF = ORDER // 2
"""The steps that the filter spans on either side."""
_WIDEST = 128
"""The most lags of the block along an axis."""
_TILE = 2**16
"""The cells of a tile that stays in the cache. A wide block calls for more."""
_OFF_STEP = 0.38
"""A phase that is no simple fraction, so that no short cycle of the kernel can hide at it as well."""


class _Spectra(NamedTuple):
    """For one phase, on a tile."""

    filter: Array
    missed: Array
    """That of the kernel less its filtered values, within the block."""


class Shifted:
    """The sums that `Convolution` lists, for a grid whose coordinates are all even."""

    @classmethod
    def of(cls, lagged: Lagged, spans: Sequence[Span]) -> Shifted | None:
        """None if the kernel is rough over much of the table, or between its steps."""
        if min(span.outputs for span in spans) < _WIDEST // 2:
            return None
        widened = [Span(span.inputs, span.first - _HALF, span.outputs + ORDER, span.cutoff + ORDER) for span in spans]
        lags = [span.lags for span in widened]
        if min(map(len, lags)) <= ORDER:  # the targets are too far away to be correlated
            return None
        table = lagged.table(lags)
        radii = _rough_radii(table, lags).clip(_HALF).astype(int) + 2
        if 2 * radii.max() > _WIDEST or _is_aliased(lagged, table, lags, radii):
            return None
        return cls(lagged, Toeplitz(widened), table, radii.tolist())

    def __init__(self, lagged: Lagged, toeplitz: Toeplitz, table: Array, radii: Sequence[int]) -> None:
        self._lagged = lagged
        self._toeplitz = toeplitz
        self._radii = radii
        self._whole_spectrum = toeplitz.spectrum(table)
        self._near_lags = [np.arange(-radius - _HALF, radius + _HALF + 1) for radius in radii]
        self._near_table = lagged.table(self._near_lags)
        tile_spans = []
        for span, radius in zip(toeplitz.spans, radii, strict=True):
            cells = span.outputs - ORDER
            longest_side = max(round(_TILE ** (1 / len(radii))), 8 * radius) - 2 * radius
            tiles = math.ceil(cells / longest_side)
            side = math.ceil(cells / tiles)
            tile_spans.append(Span(side + 2 * radius, radius, side, radius))
        self._tile = Toeplitz(tile_spans)

    def _spectra(self, phases: Sequence[float]) -> _Spectra:
        lags = [span.lags + phase for span, phase in zip(self._tile.spans, phases, strict=True)]
        filters = [lagrange(whole, at, ORDER).dense() for whole, at in zip(self._near_lags, lags, strict=True)]
        missed = self._lagged.table(lags) - _along_all(filters, self._near_table)
        # All rows of a filter are shifts of each other. The middle one, reversed, gives its weights by lag.
        taps = [matrix[len(matrix) // 2, -1 - _HALF : _HALF - 1 : -1] for matrix in filters]
        return _Spectra(self._tile.spectrum(reduce(np.multiply.outer, taps)), self._tile.spectrum(missed))

    def fill(self, sums: Array, grids: Array, phases: Sequence[Array]) -> None:
        """Write the sums of rows of weights, which are listed cell by cell along each axis."""
        spans = self._tile.spans
        counts = [len(of_axis) for of_axis in phases]
        at_whole_steps = [self._toeplitz.times(self._whole_spectrum, grid) for grid in grids]
        first_cells = [span.first for span in self._toeplitz.spans]

        def fill_tile(spectra_by_phase: dict[tuple[int, ...], _Spectra], tile: tuple[int, ...]) -> None:
            row, *corner = tile
            lows = np.subtract(corner, self._radii) + _HALF
            of_sums = self._tile.forward(_cut(at_whole_steps[row], lows, spans))
            of_weights = self._tile.forward(_cut(grids[row], lows + first_cells, spans))
            for nodes, spectra in spectra_by_phase.items():
                product = spectra.filter * of_sums
                product += spectra.missed * of_weights
                places = []
                for cell, node, span, count in zip(corner, nodes, spans, counts, strict=True):
                    places.append(slice(cell * count + node, (cell + span.outputs) * count, count))
                listed = sums[row][*places]
                listed[...] = self._tile.backward(product)[*map(slice, listed.shape)]

        sides = zip(self._toeplitz.spans, spans, strict=True)
        corners = [range(0, whole.outputs - ORDER, tile.outputs) for whole, tile in sides]
        tiles = list(itertools.product(range(len(grids)), *corners))
        all_nodes = list(itertools.product(*map(range, counts)))
        for run in blocks(len(all_nodes), 2 * self._tile.size):
            spectra_by_phase = {}
            for nodes in all_nodes[run]:
                spectra_by_phase[nodes] = self._spectra([phases[k][node] for k, node in enumerate(nodes)])
            for_each(partial(fill_tile, spectra_by_phase), tiles, True)


def _along_all(matrices: Sequence[Matrix], table: Array) -> Array:
    for k, matrix in enumerate(matrices):
        table = along(matrix, table, k)
    return table


def _rough_radii(table: Array, lags: Sequence[Array]) -> Array:
    """The largest lag along each axis at which a polynomial, along any axis, misses the table."""
    floor = ROUNDING * largest(table)
    radii = np.zeros(table.ndim)
    for k, size in enumerate(table.shape):
        stencils = Band(np.arange(size - ORDER), np.tile(MISS, (size - ORDER, 1)), size)
        errors = along(stencils, table, k)
        is_rough = np.abs(errors, out=errors) > floor
        for j, lag in enumerate(lags):
            middles = lag[_HALF:-_HALF] if j == k else lag
            other_axes = tuple(axis for axis in range(table.ndim) if axis != j)
            radii[j] = abs(middles[is_rough.any(axis=other_axes)]).max(initial=radii[j])
    return radii


def _is_aliased(lagged: Lagged, table: Array, lags: Sequence[Array], radii: Array) -> bool:
    """Whether whole steps hide the kernel's shape beyond the block, as they do a cycle that is one step long."""
    samples = [lag[_HALF : -_HALF : 1 + len(lag) // 16] + _OFF_STEP for lag in lags]
    filters = [lagrange(lag, at, ORDER) for lag, at in zip(lags, samples, strict=True)]
    errors = abs(lagged.table(samples) - _along_all(filters, table))
    is_beyond = reduce(np.logical_or, (abs(at) > radius for at, radius in zip(np.ix_(*samples), radii, strict=True)))
    return bool(errors[is_beyond].max(initial=0.0) > 1000 * ROUNDING * largest(table))


def _cut(grid: Array, lows: Array, spans: Sequence[Span]) -> Array:
    """The inputs of a tile from some places on, with 0 beyond the grid."""
    out = np.zeros([span.inputs for span in spans])
    part = grid[*(slice(max(low, 0), max(low + size, 0)) for low, size in zip(lows, out.shape, strict=True))]
    starts = np.maximum(-lows, 0)
    out[*(slice(start, start + size) for start, size in zip(starts, part.shape, strict=True))] = part
    return out

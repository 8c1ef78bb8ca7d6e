"""The sums of a large convolution at many phases, from those at whole steps.

Away from its middle a kernel is so smooth that a polynomial through whole steps gives it to rounding. So the sums at a
phase are a short filter of those at whole steps, plus a convolution with what that misses in a small block of lags.
Both reach only a few cells, however long the kernel is, and so are made in tiles that stay in the cache.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from fieldblup.kriging.operators.lags import Lagged
from fieldblup.kriging.operators.phases import MISS, ORDER, ROUNDING
from fieldblup.linalg.arrays import Array, largest
from fieldblup.linalg.fft import Span, Toeplitz
from fieldblup.linalg.lagrange import lagrange
from fieldblup.linalg.tensors import Band, along, blocks
from fieldblup.linalg.threads import for_each

_HALF = ORDER // 2
_WIDEST, _TILE = 128, 2**16
"""The most lags of the block along an axis, and the cells of a tile unless a wide block calls for more."""


class Shifted:
    @classmethod
    def of(cls, lagged: Lagged, spans: Sequence[Span]) -> Shifted | None:
        """None if the kernel is rough over much of the table, or between its steps."""
        if min(span.outputs for span in spans) < _WIDEST // 2:
            return None
        toeplitz = Toeplitz([Span(s.inputs, s.first - _HALF, s.outputs + ORDER, s.cutoff + ORDER) for s in spans])
        lags = [span.lags for span in toeplitz.spans]
        if min(map(len, lags)) <= ORDER:  # the targets are beyond the kernel's reach
            return None
        table = lagged.table(lags)
        radii = _rough(table, lags).clip(_HALF).astype(int) + 2
        if 2 * radii.max() > _WIDEST or _is_aliased(lagged, table, lags, radii):
            return None
        return cls(lagged, toeplitz, table, radii.tolist())

    def __init__(self, lagged: Lagged, toeplitz: Toeplitz, table: Array, radii: Sequence[int]) -> None:
        self._lagged, self._toeplitz, self._whole, self._radii = lagged, toeplitz, toeplitz.spectrum(table), radii
        self._around = [np.arange(-radius - _HALF, radius + _HALF + 1) for radius in radii]
        self._near, spans = lagged.table(self._around), []
        for span, radius in zip(toeplitz.spans, radii, strict=True):
            cells, most = span.outputs - ORDER, max(round(_TILE ** (1 / len(radii))), 8 * radius) - 2 * radius
            side = -(-cells // -(-cells // most))
            spans.append(Span(side + 2 * radius, radius, side, radius))
        self._tile = Toeplitz(spans)

    def _spectra(self, phases: Sequence[float]) -> tuple[Array, Array]:
        """On a tile: that of the filter, and that of what it misses."""
        lags = [span.lags + phase for span, phase in zip(self._tile.spans, phases, strict=True)]
        filters = [lagrange(around, own, ORDER).dense() for around, own in zip(self._around, lags, strict=True)]
        missed = self._lagged.table(lags) - reduce(lambda t, k: along(filters[k], t, k), range(len(lags)), self._near)
        taps = reduce(np.multiply.outer, (one[len(one) // 2, -1 - _HALF : _HALF - 1 : -1] for one in filters))
        return self._tile.spectrum(taps), self._tile.spectrum(missed)

    def fill(self, sums: Array, grids: Array, phases: Sequence[Array]) -> None:
        """Write the sums of rows of weights, which are listed cell by cell along each axis."""
        spans, every = self._tile.spans, list(itertools.product(*(range(len(own)) for own in phases)))
        wholes = [self._toeplitz.times(self._whole, grid) for grid in grids]
        starts = [range(0, w.outputs - ORDER, s.outputs) for w, s in zip(self._toeplitz.spans, spans, strict=True)]

        def fill_tile(spectra: dict[tuple[int, ...], tuple[Array, Array]], place: tuple[int, ...]) -> None:
            row, *corner = place
            lows = np.subtract(corner, self._radii) + _HALF
            smooth = self._tile.forward(_cut(wholes[row], lows, spans))
            sources = self._tile.forward(_cut(grids[row], lows + [one.first for one in self._toeplitz.spans], spans))
            for nodes, (taps, missed) in spectra.items():
                product = taps * smooth
                product += missed * sources
                each = zip(corner, nodes, spans, map(len, phases), strict=True)
                listed = sums[row][*(slice(c * n + k, (c + span.outputs) * n, n) for c, k, span, n in each)]
                listed[...] = self._tile.backward(product)[*map(slice, listed.shape)]

        for run in blocks(len(every), 2 * self._tile.size):
            spectra = {ks: self._spectra([own[k] for own, k in zip(phases, ks, strict=True)]) for ks in every[run]}
            for_each(partial(fill_tile, spectra), list(itertools.product(range(len(grids)), *starts)), True)


def _rough(table: Array, lags: Sequence[Array]) -> Array:
    """The largest lag along each axis at which a polynomial misses the table."""
    floor, radii = ROUNDING * largest(table), np.zeros(table.ndim)
    for k, size in enumerate(table.shape):
        misses = along(Band(np.arange(size - ORDER), np.tile(MISS, (size - ORDER, 1)), size), table, k)
        rough = np.abs(misses, out=misses) > floor
        for j, own in enumerate(lags):
            found = rough.any(axis=tuple(set(range(table.ndim)) - {j}))
            radii[j] = abs((own[_HALF:-_HALF] if j == k else own)[found]).max(initial=radii[j])
    return radii


def _is_aliased(lagged: Lagged, table: Array, lags: Sequence[Array], radii: Array) -> bool:
    """Whether whole steps hide the kernel's shape beyond the block, as they do a cycle that is one step long."""
    between = [own[_HALF : -_HALF : 1 + len(own) // 16] + 0.38 for own in lags]
    filtered = reduce(lambda t, k: along(lagrange(lags[k], between[k], ORDER), t, k), range(len(lags)), table)
    beyond = reduce(np.logical_or, (abs(own) > radius for own, radius in zip(np.ix_(*between), radii, strict=True)))
    missed = abs(lagged.table(between) - filtered)[beyond].max(initial=0.0)
    return bool(missed > 1000 * ROUNDING * largest(table))


def _cut(grid: Array, lows: Array, spans: Sequence[Span]) -> Array:
    """The inputs of a tile from some places on, with 0 beyond the grid."""
    out = np.zeros([span.inputs for span in spans])
    part = grid[*(slice(max(low, 0), max(low + size, 0)) for low, size in zip(lows, out.shape, strict=True))]
    out[*(slice(max(-low, 0), max(-low, 0) + size) for low, size in zip(lows, part.shape, strict=True))] = part
    return out

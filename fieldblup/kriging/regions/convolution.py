"""The covariances of sums over small cells with an even grid, by FFT.

Quadrature at every lag would cost more than all the rest. A few cells from the kernel's cusp, a mean over a cell is
the value at its centre plus 1/24 of the second differences, so quadrature is left for one patch of lags.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy

from fieldblup.kriging.operators.lags import Lagged, kind_of
from fieldblup.kriging.regions.rules import Rule
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import is_grid
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_NEAR = 12
"""Steps to each side within which the means come from quadrature."""
Key = tuple[Kernel, tuple[tuple[str, float], ...], tuple[float, ...], bool]
"""The kernel, each coordinate's step and phase, and whether the targets are cells too."""


def places_of(
    kernel: Kernel, rule: Rule, target: Sites, plane: Sequence[str], digits: int
) -> tuple[Key, list[Array]] | None:
    """With north first: a target lies `places` + `phases` steps beyond the rule's first cell, to so many digits.

    None unless the kernel depends on lags in the plane alone, and the targets are values on the rule's lattice.
    """
    if rule.steps is None or not rule.sites.has_cells or set(kernel.coordinates) != set(plane):
        return None
    names, steps = plane[::-1], rule.steps[::-1]
    if any(f.wraps or not all(map(f.shifts_along, f.names)) for f in kernel.factors):
        return None
    if not is_grid([target[name].at.shape for name in names]):
        return None
    kinds = {kind_of(target[name]) == (0, step) for name, step in zip(names, steps, strict=True)}
    if not (target.orders == dict.fromkeys(names, 0) or kinds == {True}):
        return None
    lags = [(target[n].at - rule.sites[n].at.flat[0]) / step for n, step in zip(names, steps, strict=True)]
    phases = [round(float(lag.flat[0]), digits) % 1 for lag in lags]
    places = [np.round(lag - phase).astype(int) for lag, phase in zip(lags, phases, strict=True)]
    if any(
        abs(lag - place - phase).max() > 0.1**digits for lag, place, phase in zip(lags, places, phases, strict=True)
    ):
        return None
    return (kernel, tuple(zip(names, steps, strict=True)), tuple(phases), target.has_cells), places


class CellConvolution:
    """Arrays have north first."""

    @classmethod
    def of(cls, kernel: Kernel, rule: Rule, target: Sites, plane: Sequence[str]) -> CellConvolution | None:
        """None for a product, or if the targets have no `places_of`."""
        if all(len(f.names) == 1 for f in kernel.factors) or not (found := places_of(kernel, rule, target, plane, 5)):
            return None
        return cls(found[0], rule.sites.shape, found[1])

    def __init__(self, key: Key, counts: Sequence[int], places: Sequence[Array]) -> None:
        lags = [
            np.arange(place.min() - count + 1, place.max() + 1) for place, count in zip(places, counts, strict=True)
        ]
        self._shape = [scipy.fft.next_fast_len(len(lag), real=True) for lag in lags]
        self._spectrum = scipy.fft.rfft2(_table(key, lags), self._shape)
        self._places = [place - lag[0] for place, lag in zip(places, lags, strict=True)]

    def __call__(self, weights: Array) -> Array:
        rows, columns = self._places
        out = np.empty((len(weights), *np.broadcast_shapes(rows.shape, columns.shape)))
        for own, found in zip(weights, out, strict=True):
            mixed = scipy.fft.ifft(self._forward(own) * self._spectrum, axis=0, overwrite_x=True)[rows.ravel()]
            found[...] = scipy.fft.irfft(mixed, self._shape[1])[np.arange(rows.size).reshape(rows.shape), columns]
        return out

    def squares(self, weights: Array) -> Array:
        """If the targets are the rule's own cells: the variance of each sum, by Parseval's identity."""
        (rows, columns), shift = self._shape, [int(place.min()) for place in self._places]
        turns = np.add.outer(np.arange(rows) * shift[0] / rows, np.arange(columns // 2 + 1) * shift[1] / columns)
        power = (self._spectrum * np.exp(2j * np.pi * turns)).real / (rows * columns)
        power[:, 1 : (columns + 1) // 2] *= 2
        return np.array([np.vdot(spectrum := self._forward(own), power * spectrum).real for own in weights])

    def _forward(self, weights: Array) -> Array:
        return np.asarray(scipy.fft.fft(scipy.fft.rfft(weights, self._shape[1]), self._shape[0], axis=0))


def _table(key: Key, lags: Sequence[Array]) -> Array:
    kernel, steps, phases, both = key
    wider = [np.arange(lag[0] - 1, lag[-1] + 2) + phase for lag, phase in zip(lags, phases, strict=True)]
    points = Lagged.of_values(kernel, dict(steps)).table(wider)
    bend = np.diff(points[:, 1:-1], 2, axis=0) + np.diff(points[1:-1], 2, axis=1)
    table = points[1:-1, 1:-1] + (1 + both) / 24 * bend
    near = [abs(lag) <= _NEAR for lag in lags]
    table[np.ix_(*near)] = _patch(key)[np.ix_(*(lag[own] + _NEAR for lag, own in zip(lags, near, strict=True)))]
    return np.asarray(table)


@lru_cache(maxsize=32)
def _patch(key: Key) -> Array:
    kernel, steps, phases, both = key
    target, source = ([(0, step * is_cell) for _, step in steps] for is_cell in (both, True))
    return Lagged(kernel, dict(steps), target, source).table([np.arange(-_NEAR, _NEAR + 1) + one for one in phases])

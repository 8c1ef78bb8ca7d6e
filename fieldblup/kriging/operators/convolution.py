"""Products with a stationary kernel on an even grid, by FFT."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fieldblup.kriging.operators.lags import Lagged, kind_of, shifts_along
from fieldblup.kriging.operators.near_field import NearField
from fieldblup.kriging.operators.phases import FINE, Phases
from fieldblup.kriging.operators.shifted import Shifted
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.fft import Span, Toeplitz
from fieldblup.linalg.regular import RegularAxis
from fieldblup.linalg.tensors import blocks, contract, picked, spanned
from fieldblup.linalg.threads import for_each, one_blas_thread
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel

_LARGEST = 2**28
"""Numbers in a table of lags, or in the sums at all phases."""


@dataclass(frozen=True, eq=False)
class _Sources:
    """Where the sources lie along an even axis."""

    dim: int
    axis: RegularAxis
    place: Array

    @classmethod
    def of(cls, source: Functional, target: Functional) -> _Sources | None:
        x, dims = source.at.ravel(), spanned(source.at.shape)
        if kind_of(source) is None or kind_of(target) is None or len(dims) != 1:
            return None
        axis = RegularAxis.through(x, sparseness=4)
        if axis is None or not abs(target.at - axis.origin).max() <= 1e9 * axis.step:
            return None
        place = axis.nodes(x)
        return cls(dims.pop(), axis, place) if np.bincount(place).max() == 1 else None


class Convolution:
    """K(target, source) as an operator: by FFT along the even coordinates, and dense over the others.

    A target between the nodes sees the lags (whole steps + its phase), so each phase is one convolution. Many phases
    are interpolated from a few, and `NearField` mends what that misses of the kernel's sharp middle.
    """

    tolerance = 1e-10
    """Of a check against the plain sum, relative to the largest."""

    def __init__(self, kernel: Kernel, source: Sites, target: Sites) -> None:
        self._source, self._target, self.shape = source, target, (target.size, source.size)
        self._even: dict[str, _Sources] = {}
        for name in source.names:
            alone = not spanned(source[name].at.shape) & spanned(source.select(set(source.names) - {name}).shape)
            if alone and shifts_along(kernel, name) and (sources := _Sources.of(source[name], target[name])):
                self._even[name] = sources
        self._even = dict(sorted(self._even.items(), key=lambda item: item[1].dim))  # as stored, which saves a copy
        others = [name for name in source.names if name not in self._even]
        self._rows, self._columns = (sites.select(others) for sites in (target, source))
        kinds: Any = ([kind_of(sites[name]) for name in self._even] for sites in (target, source))
        self._lagged = Lagged(kernel, {name: one.axis.step for name, one in self._even.items()}, *kinds)
        self._phases = [Phases(*one.axis.locate(target[name].at)) for name, one in self._even.items()]
        if not others and self._count > 3 * FINE ** len(self._even) and self._interpolation_pays():
            self._phases = [phases.interpolating() for phases in self._phases]
        self.interpolated = any(phases.interpolated for phases in self._phases)

    @property
    def _count(self) -> int:
        return math.prod(len(phases.nodes) for phases in self._phases)

    def _interpolation_pays(self) -> bool:
        return self._count * math.prod(one.axis.count for one in self._even.values()) > 2**19

    @cached_property
    def _used(self) -> list[slice]:
        """The nodes along each even axis that some target can see; at least one."""
        used = []
        for one, phases, far in zip(self._even.values(), self._phases, self._lagged.reach, strict=True):
            low, high = np.clip([phases.first - far, phases.first + phases.cells + far], 0, one.axis.count - 1)
            used.append(slice(int(low), int(high) + 1))
        return used

    @cached_property
    def _toeplitz(self) -> Toeplitz:
        triples = zip(self._used, self._phases, self._lagged.reach, strict=True)
        return Toeplitz([Span(u.stop - u.start, p.first - u.start, p.cells, far) for u, p, far in triples])

    @cached_property
    def _near(self) -> NearField | None:
        return NearField.of(self._lagged, self._phases)

    def is_cheaper(self, direct: float) -> bool:
        """Than so many evaluations of the kernel."""
        if not self._even:
            return False
        table = self._rows.size * self._columns.size * self._toeplitz.size
        sums = self._rows.size * self._count * math.prod(phases.cells for phases in self._phases)
        work = self._count * (2 * table + 2**13) + self.shape[0]
        if max(table, sums) > _LARGEST or work >= direct:
            return False
        return not self.interpolated or (self._near is not None and work + self._near.work < direct)

    def _spectrum(self, phases: Sequence[float]) -> Array:
        """(frequencies …), and then (other targets, other sources) if there are other coordinates."""
        lags = [span.lags + phase for span, phase in zip(self._toeplitz.spans, phases, strict=True)]
        if not self._columns.names:
            return self._toeplitz.spectrum(self._lagged.table(lags))
        ahead, behind = self._lagged.sides([lag[None] for lag in np.ix_(*lags)])
        rows, columns = self._rows.flat().padded(0, len(lags) + 1), self._columns.flat().padded(0, len(lags))
        columns, kernel = columns.with_probes(behind.probes), self._lagged.kernel
        spans = zip(self._toeplitz.spans, lags, strict=True)
        is_real = self._lagged.is_mirrored and all(not s.first and np.array_equal(a, -a[::-1]) for s, a in spans)
        out = np.empty((*self._toeplitz.frequencies, rows.size, columns.size), float if is_real else complex)

        def fill(k: int) -> None:
            spectrum = self._toeplitz.spectrum(kernel.covariance(rows.take(k).with_probes(ahead.probes), columns))
            out[..., k, :] = np.moveaxis(spectrum.real if is_real else spectrum, 0, -1)

        for_each(fill, range(rows.size), out.size > 2**20)
        return out

    @cached_property
    def _only_spectrum(self) -> Array:
        return self._spectrum([phases.nodes[0] for phases in self._phases])

    def _placed(self, x: Array) -> Array:
        """(slices, other sources, even grid …), with 0 where the even grid has no source."""
        even = self._even.values()
        moved = np.moveaxis(x.reshape(len(x), *self._source.shape), [one.dim + 1 for one in even], range(-len(even), 0))
        moved = moved.reshape(len(x), -1, *moved.shape[-len(even) :])
        if all(np.array_equal(one.place, np.arange(len(one.place))) for one in even):
            return moved
        grid = np.zeros((*moved.shape[:2], *(one.axis.count for one in even)))
        places: Any = (..., *np.ix_(*(one.place for one in even)))
        grid[places] = moved
        return grid

    def _sums(self, grid: Array) -> Array:
        """(slices, other targets, cells × phases …)."""
        toeplitz, grid = self._toeplitz, grid[:, :, *self._used]
        sums = np.empty((len(grid), self._rows.size, *(phases.size for phases in self._phases)))
        is_large = self._count > 2 and not self._columns.names and toeplitz.size > 2**16
        if is_large and (shifted := Shifted.of(self._lagged, toeplitz.spans)):
            shifted.fill(sums[:, 0], grid[:, 0], [phases.nodes for phases in self._phases])
            return sums
        source = toeplitz.forward(grid)
        for nodes in itertools.product(*(range(len(phases.nodes)) for phases in self._phases)):
            at = [phases.nodes[k] for phases, k in zip(self._phases, nodes, strict=True)]
            spectrum = self._only_spectrum if self._count == 1 else self._spectrum(at)
            places = [slice(k, None, len(phases.nodes)) for phases, k in zip(self._phases, nodes, strict=True)]
            for run in blocks(len(grid), toeplitz.size, 2**18):
                mixed = _mixed(spectrum, source[run]) if self._columns.names else source[run] * spectrum
                listed = sums[run, :, *places]
                listed[...] = toeplitz.backward(mixed)[:, :, *map(slice, listed.shape[2:])]
        return sums

    @one_blas_thread()
    def apply(self, x: Array) -> Array:
        grid = self._placed(x.transpose(0, 2, 1).reshape(-1, x.shape[1]))
        if self.interpolated and self._near is not None:
            bands, shapes = zip(*((phases.band, phases.cell.shape) for phases in self._phases), strict=True)
            out = contract(self._sums(grid)[:, 0], bands, shapes)
            self._near.add(grid[:, 0], out)
        else:
            row = np.arange(self._rows.size).reshape(self._rows.shape or (1,) * len(self._target.shape))
            out = picked(self._sums(grid), [row, *(phases.index for phases in self._phases)])
        return out.reshape(x.shape[0], x.shape[2], -1).transpose(0, 2, 1)


def _mixed(spectrum: Array, source: Array) -> Array:
    """One matrix product for each frequency. The source and the result are (slices, others, frequencies …)."""
    columns = np.ascontiguousarray(np.moveaxis(source, (1, 0), (-2, -1)))
    return np.moveaxis((spectrum @ columns.view(spectrum.dtype)).view(complex), (-2, -1), (1, 0))

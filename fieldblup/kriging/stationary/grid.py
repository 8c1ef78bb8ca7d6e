"""Observed values at the nodes of even axes, with one noise variance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from fieldblup.kriging.lattice import Lattice, OnGrid
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.operators.lags import Lagged, shifts_along
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import rounded_cholesky
from fieldblup.linalg.fft import Span, Toeplitz
from fieldblup.linalg.regular import RegularAxis
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_SPARSEST = 30
"""The most nodes for each observation."""
_DEEP = 8
"""The steps from the nearest observation beyond which a gap is deep."""
_CACHED = 2**16
"""Entries of a matrix whose indices stay in the cache."""


class EvenGrid(OnGrid):
    """Rows that are missing altogether are gaps like any other."""

    @classmethod
    def of(cls, kernel: Kernel, lattice: Lattice) -> EvenGrid | None:
        """For a lattice with one coordinate on each axis."""
        observations = lattice.observations
        first, *others = observations.channels
        if others or first.sites.has_cells or not first.sites.is_value.all() or observations.noise.ndim:
            return None
        axes = {}
        for sites in lattice.axes:
            (name,) = sites.names
            axis = RegularAxis.through(sites[name].at, sparseness=4) if shifts_along(kernel, name) else None
            if axis is None or axis.count < 2 or np.bincount(axis.nodes(sites[name].at).ravel()).max() > 1:
                return None
            axes[name] = axis
        if lattice.gaps is None or math.prod(axis.count for axis in axes.values()) > _SPARSEST * observations.size:
            return None
        return cls(kernel, lattice, axes)

    def __init__(self, kernel: Kernel, lattice: Lattice, axes: dict[str, RegularAxis]) -> None:
        self.axes, self.noise, self._lattice = axes, float(lattice.observations.noise), lattice
        self.shape = tuple(axis.count for axis in axes.values())
        self.size, self.observed = math.prod(self.shape), lattice.observations.size
        self.lagged = Lagged.of_values(kernel, {name: axis.step for name, axis in axes.items()})
        self.has_gaps = self.observed < self.size

    @cached_property
    def in_order(self) -> bool:
        return not self.has_gaps and self._lattice.in_order

    @property
    def filled(self) -> EvenGrid:
        """The same grid with every node observed, in order."""
        return self if self.in_order else self._filled

    @cached_property
    def _filled(self) -> EvenGrid:
        observations = Observations((Channel(self.sites, np.array(self.noise)),))
        filled = EvenGrid(self.lagged.kernel, Lattice(observations, [[name] for name in self.axes]), self.axes)
        filled.table, filled._spectrum = self.table, self._spectrum
        return filled

    @cached_property
    def spacing(self) -> Array:
        """The steps, in the lengths of the kernel's largest term."""
        factors = self.lagged.kernel.leading_factors()
        lengths = [next(f.length_along(name) for f in factors if name in f.names) for name in self.axes]
        return np.asarray([axis.step for axis in self.axes.values()] / np.minimum(lengths, 1e100))

    @cached_property
    def _screening(self) -> tuple[Array, Array]:
        """The distances of the nodes around one, and its variance given the observations up to each."""
        radius = (24, 6, 3, 1)[min(len(self.shape), 4) - 1]
        lags = np.meshgrid(
            *(np.arange(min(2 * radius + 1, n)) - min(radius, n // 2) for n in self.shape), indexing="ij"
        )
        distance = np.linalg.norm(lags, axis=0).ravel()
        order = np.roll(np.argsort(distance, kind="stable")[: np.count_nonzero(distance <= radius + 0.5)], -1)
        codes = self.codes(lags).ravel()[order]
        with one_blas_thread():
            last = rounded_cholesky(self.between(codes, codes))[-1]
        return distance[order[:-1]], np.cumsum(last[::-1] ** 2)[::-1][1:]

    def unscreened(self, radius: float) -> float:
        """The variance of a node given those within a radius, over that given many more."""
        distance, variance = self._screening
        return float(variance[max(int(np.count_nonzero(distance <= radius)) - 1, 0)] / variance[-1])

    @cached_property
    def condition(self) -> float:
        """An estimate: the largest sum of a row, over the variance that the other observations leave to one."""
        return float(abs(self.near([size // 2 for size in self.shape])).sum() / self._screening[1][-1])

    @property
    def sites(self) -> Sites:
        """All nodes, stored by axis."""
        return Sites.points(**dict(zip(self.axes, np.ix_(*(axis.values for axis in self.axes.values())), strict=True)))

    @cached_property
    def index(self) -> Array:
        if self.shape == self._lattice.shape:
            return self._lattice.index
        pairs = enumerate(zip(self.axes.items(), self._lattice.axes, strict=True))
        nodes = [axis.nodes(sites[name].at)[self._lattice.place(k)] for k, ((name, axis), sites) in pairs]
        return np.asarray(np.ravel_multi_index(nodes, self.shape))

    @cached_property
    def present(self) -> Array:
        if self.size == self.observed:
            return np.ones(self.shape, dtype=bool)
        return np.asarray(self.scatter(np.ones((1, self.observed)))[0] > 0)

    @cached_property
    def deep(self) -> Array:
        """The gaps that no window of single nodes can see out of."""
        return np.asarray(~scipy.ndimage.maximum_filter(self.present, 2 * _DEEP + 1))

    @cached_property
    def _toeplitz(self) -> Toeplitz:
        return Toeplitz([Span(size, 0, size, far) for size, far in zip(self.shape, self.lagged.reach, strict=True)])

    @cached_property
    def table(self) -> Array:
        """The covariance of two observations, noise included, by lag from 1 − size to size − 1 along each axis."""
        out = np.zeros([2 * size - 1 for size in self.shape])
        out[self._within([span.lags[-1] for span in self._toeplitz.spans])] = self.lagged.table(
            [span.lags for span in self._toeplitz.spans]
        )
        out.flat[out.size // 2] += self.noise
        return out

    def _within(self, lags: Sequence[int]) -> tuple[slice, ...]:
        return tuple(slice(size - 1 - lag, size + lag) for size, lag in zip(self.shape, lags, strict=True))

    def near(self, lags: Sequence[int]) -> Array:
        """The middle of the table, up to these lags both ways."""
        return self.table[self._within(lags)]

    def codes(self, nodes: Sequence[Array]) -> Array:
        """Numbers for nodes, whose differences are the flat positions of their lags from the table's middle."""
        strides = [math.prod(2 * size - 1 for size in self.shape[k + 1 :]) for k in range(len(self.shape))]
        return np.asarray(sum(node * stride for node, stride in zip(nodes, strides, strict=True)))

    @cached_property
    def observed_codes(self) -> Array:
        return self.codes(np.ix_(*map(np.arange, self.shape))).ravel()[self.index]

    def codes_at(self, sites: Sites) -> Array | None:
        """Those of sites, if all are values at nodes."""
        if sites.has_cells or not sites.is_value.all():
            return None
        nodes = [axis.nodes(sites[name].at) for name, axis in self.axes.items()]
        return self.codes(nodes) if all((own >= 0).all() for own in nodes) else None

    def between(self, a: Array, b: Array) -> Array:
        """The covariance matrices of the observations with these codes, along their last dimensions."""
        a = a + self.table.size // 2
        if a.size * b.shape[-1] <= _CACHED:
            return np.asarray(self.table.take(a[..., None] - b[..., None, :]))
        out = np.empty((*a.shape, b.shape[-1]))
        for run in blocks(len(a), out[0].size, _CACHED):
            self.table.take(a[run, ..., None] - (b[run, None] if b.ndim > 1 else b), out=out[run], mode="clip")
        return out

    def with_nodes(self, a: Array, b: Array) -> Array:
        """The same for the field at the nodes `a`, which does not share the noise."""
        out = self.between(a, b)
        if self.noise:
            out[a[..., None] == b[..., None, :]] = self.lagged.variance
        return out

    @cached_property
    def _spectrum(self) -> Array:
        return self._toeplitz.spectrum(self.near([span.lags[-1] for span in self._toeplitz.spans])).real.copy()

    def times(self, values: Array) -> Array:
        """K times rows over the observations."""
        rows = [self.gather(self._toeplitz.times(self._spectrum, self.scatter(row[None])[0])[None]) for row in values]
        return rows[0] if len(rows) == 1 else np.concatenate(rows)

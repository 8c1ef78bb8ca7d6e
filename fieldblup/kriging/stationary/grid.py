"""Observed values at the nodes of even axes, with one noise variance, and the table of their covariances by lag."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from fieldblup.kriging.lattice import MOST_CELLS, Lattice, OnGrid
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.operators.lags import Lagged, shifts_along
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import rounded_cholesky
from fieldblup.linalg.fft import Span, Toeplitz
from fieldblup.linalg.regular import RegularAxis
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.sites import Sites
from fieldblup.measures.supports import SupportKind
from fieldblup.model.kernels import Kernel

_NODES_PER_POSITION = 4
"""The most nodes of an axis for each observed position. Every product with K transforms the missing rows too."""
_DEEP = 8
"""The steps from the nearest observation beyond which a gap is deep."""
_SCREENING_RADII = (24, 6, 3, 1)
"""For 1, 2, 3 and more axes, the steps around a node that stand for the whole grid. They keep its system small."""
_CACHED = 2**16
"""Entries of a matrix whose indices stay in the cache."""


class EvenGrid(OnGrid):
    """A lattice whose axes are even, under a kernel that depends on lags alone.

    Rows that are missing altogether are gaps like any other, so the grid may have more nodes than the lattice.
    """

    @classmethod
    def of(cls, kernel: Kernel, lattice: Lattice) -> EvenGrid | None:
        """The grid of a lattice that has one coordinate on each axis, if there is one."""
        observations = lattice.observations
        first, *others = observations.channels
        if others or first.support.support_kind is not SupportKind.POINT_VALUES or observations.noise.ndim:
            return None
        axes = {}
        for name in lattice.positions:
            axis = lattice.even_axis(name, _NODES_PER_POSITION) if shifts_along(kernel, name) else None
            if axis is None or axis.count < 2:
                return None
            axes[name] = axis
        nodes = math.prod(axis.count for axis in axes.values())
        if nodes > MOST_CELLS * observations.size or not lattice.is_filled():
            return None
        return cls(kernel, lattice, axes)

    def __init__(self, kernel: Kernel, lattice: Lattice, axes: dict[str, RegularAxis]) -> None:
        self._lattice = lattice
        self.axes = axes
        self.shape = tuple(axis.count for axis in axes.values())
        self.size = math.prod(self.shape)
        self.observed = lattice.observations.size
        """How many of the nodes are observed."""
        self.has_gaps = self.observed < self.size
        self.noise = float(lattice.observations.noise)
        self.lagged = Lagged.of_values(kernel, {name: axis.step for name, axis in axes.items()})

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
        filled.table = self.table  # These two do not depend on the gaps.
        filled._spectrum = self._spectrum
        return filled

    @cached_property
    def spacing(self) -> Array:
        """The steps, in the lengths of the kernel's largest term."""
        factors = self.lagged.kernel.leading_factors()
        spacing = []
        for name, axis in self.axes.items():
            length = next(factor.length_along(name) for factor in factors if name in factor.names)
            spacing.append(axis.step / min(length, 1e100))  # A nugget's length is infinite.
        return np.array(spacing)

    @cached_property
    def _screening(self) -> tuple[Array, Array]:
        """The distances in steps of the nodes around one, ascending, and its variance given the nodes up to each."""
        radius = _SCREENING_RADII[min(len(self.shape), len(_SCREENING_RADII)) - 1]
        steps = [np.arange(min(2 * radius + 1, size)) - min(radius, size // 2) for size in self.shape]
        lags = np.meshgrid(*steps, indexing="ij")
        distances = np.linalg.norm(lags, axis=0).ravel()
        nearest_first = np.argsort(distances, kind="stable")[: np.count_nonzero(distances <= radius + 0.5)]
        centre_last = np.roll(nearest_first, -1)
        codes = self.codes(lags).ravel()[centre_last]
        with one_blas_thread():
            last_row = rounded_cholesky(self.between(codes, codes))[-1]
        unexplained = np.cumsum(last_row[::-1] ** 2)[::-1]
        return distances[centre_last[:-1]], unexplained[1:]

    def unscreened(self, radius: float) -> float:
        """The variance of a node given those within a radius, over that given many more."""
        distances, variances = self._screening
        within = int(np.count_nonzero(distances <= radius))
        return float(variances[max(within - 1, 0)] / variances[-1])

    @cached_property
    def condition(self) -> float:
        """An estimate: the largest sum of a row, over the variance that the other observations leave to one."""
        middle_row = self.near([size // 2 for size in self.shape])
        _, variances = self._screening
        return float(abs(middle_row).sum() / variances[-1])

    @property
    def sites(self) -> Sites:
        """All nodes, stored by axis."""
        return Sites.product_of([Sites.points(**{name: axis.values}) for name, axis in self.axes.items()])

    @cached_property
    def index(self) -> Array:
        if self.shape == self._lattice.shape:
            return self._lattice.index
        nodes = []
        for dim, (name, positions) in enumerate(self._lattice.positions.items()):
            nodes.append(self.axes[name].nodes(positions)[self._lattice.place(dim)])
        return np.asarray(np.ravel_multi_index(nodes, self.shape))

    @cached_property
    def present(self) -> Array:
        """Which nodes are observed."""
        return self.numbers() >= 0 if self.has_gaps else np.ones(self.shape, dtype=bool)

    @cached_property
    def deep(self) -> Array:
        """The gaps that no window of single nodes can see out of."""
        return np.asarray(~scipy.ndimage.maximum_filter(self.present, 2 * _DEEP + 1))

    @cached_property
    def _toeplitz(self) -> Toeplitz:
        return Toeplitz([Span(size, 0, size, far) for size, far in zip(self.shape, self.lagged.cutoffs, strict=True)])

    @property
    def _longest_lags(self) -> list[int]:
        """Along each axis, the lag beyond which the covariance is taken as 0."""
        return [span.lags[-1] for span in self._toeplitz.spans]

    @cached_property
    def table(self) -> Array:
        """The covariance of two observations, noise included, by lag from 1 − size to size − 1 along each axis."""
        table = np.zeros([2 * size - 1 for size in self.shape])
        table[self._middle(self._longest_lags)] = self.lagged.table([span.lags for span in self._toeplitz.spans])
        table.flat[table.size // 2] += self.noise
        return table

    def _middle(self, lags: Sequence[int]) -> tuple[slice, ...]:
        return tuple(slice(size - 1 - lag, size + lag) for size, lag in zip(self.shape, lags, strict=True))

    def near(self, lags: Sequence[int]) -> Array:
        """The middle of the table, up to these lags both ways."""
        return self.table[self._middle(lags)]

    def codes(self, nodes: Sequence[Array]) -> Array:
        """Numbers for nodes, whose differences are the flat positions of their lags from the table's middle."""
        table_shape = [2 * size - 1 for size in self.shape]
        strides = [math.prod(table_shape[dim + 1 :]) for dim in range(len(table_shape))]
        return np.asarray(sum(node * stride for node, stride in zip(nodes, strides, strict=True)))

    @cached_property
    def observed_codes(self) -> Array:
        """The code of each observation."""
        return self.codes(np.ix_(*map(np.arange, self.shape))).ravel()[self.index]

    def codes_at(self, sites: Sites) -> Array | None:
        """The codes of some sites, if all are values at nodes."""
        if not sites.are_point_values:
            return None
        nodes = [axis.nodes(sites[name].at) for name, axis in self.axes.items()]
        return self.codes(nodes) if all((along_axis >= 0).all() for along_axis in nodes) else None

    def between(self, first: Array, second: Array) -> Array:
        """The covariance matrices of the observations with these codes, along their last dimensions."""
        first = first + self.table.size // 2
        if first.size * second.shape[-1] <= _CACHED:
            return np.asarray(self.table.take(first[..., None] - second[..., None, :]))
        matrices = np.empty((*first.shape, second.shape[-1]))
        for run in blocks(len(first), matrices[0].size, _CACHED):
            columns = second[run, None] if second.ndim > 1 else second
            self.table.take(first[run, ..., None] - columns, out=matrices[run], mode="clip")
        return matrices

    def with_nodes(self, nodes: Array, observed: Array) -> Array:
        """The same between the field at some nodes and some observations, whose noise it does not share."""
        matrices = self.between(nodes, observed)
        if self.noise:
            matrices[nodes[..., None] == observed[..., None, :]] = self.lagged.variance
        return matrices

    @cached_property
    def _spectrum(self) -> Array:
        return self._toeplitz.spectrum(self.near(self._longest_lags)).real.copy()

    def times(self, values: Array) -> Array:
        """K times rows over the observations."""
        products = []
        for row in values:
            image = self._toeplitz.times(self._spectrum, self.scatter(row[None])[0])
            products.append(self.gather(image[None]))
        return products[0] if len(products) == 1 else np.concatenate(products)

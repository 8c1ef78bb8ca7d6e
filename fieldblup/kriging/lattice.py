"""The smallest product of axes that holds a set of observations.

This is the engine's one description of a grid. Solvers and fits ask it whether the observations fill it and whether an
axis is even, each with its own limits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fieldblup.kriging.observations import Channel, Observations
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.regular import RegularAxis
from fieldblup.measures.sites import Sites, concatenate
from fieldblup.model.kernels import Kernel

MOST_CELLS = 30
"""The most cells of a grid for each observation. Scattered points form a lattice too, far too large to hold."""


class OnGrid(ABC):
    """Observations that are cells of a grid."""

    shape: tuple[int, ...]
    size: int

    @cached_property
    @abstractmethod
    def in_order(self) -> bool:
        """Whether the observations are all the cells, in the grid's own order."""

    @cached_property
    @abstractmethod
    def index(self) -> Array:
        """The flat position of each observation."""

    def numbers(self) -> Array:
        """The grid with the number of the observation in each cell, and −1 in the gaps."""
        numbers = np.full(self.size, -1, dtype=np.int32)
        numbers[self.index] = np.arange(len(self.index))
        return numbers.reshape(self.shape)

    def scatter(self, values: Array) -> Array:
        """Rows over the observations, as grids with 0 in the gaps."""
        if self.in_order:
            return values.reshape(len(values), *self.shape)
        grid = np.zeros((len(values), self.size))
        for row, source in zip(grid, values, strict=True):
            row[self.index] = source
        return grid.reshape(len(values), *self.shape)

    def gather(self, grid: Array) -> Array:
        """The inverse of `scatter`."""
        flat = grid.reshape(len(grid), self.size)
        return flat if self.in_order else flat.take(self.index, axis=1)


class Lattice(OnGrid):
    """Each axis lists, in ascending order, the distinct functionals on one group of coordinates.

    The data's own order and dimensions play no part, so shuffled rows of a table form the same lattice as a grid.
    """

    def __init__(self, observations: Observations, groups: Sequence[Sequence[str]]) -> None:
        self.observations = observations
        self.axes: list[Sites] = []
        self._places: list[list[Array]] = []
        """For each axis and channel, where the channel's sites lie on the axis."""
        for names in groups:
            axis, places = _axis(observations.channels, names)
            self.axes.append(axis)
            self._places.append(places)
        self.shape = tuple(axis.size for axis in self.axes)
        self.size = math.prod(self.shape)

    def place(self, axis: int) -> Array:
        """The position of each observation along an axis."""
        return self.observations.vector(self._places[axis])

    @cached_property
    def in_order(self) -> bool:
        first, *others = self.observations.channels
        if others or first.present is not None or first.size != self.size:
            return False
        places = [by_channel[0] for by_channel in self._places if by_channel[0].size > 1]
        each_ascends = all(np.array_equal(place.ravel(), np.arange(place.size)) for place in places)
        dims = [dim for place in places for dim, size in enumerate(place.shape) if size > 1]
        return each_ascends and dims == sorted(set(dims))

    @cached_property
    def index(self) -> Array:
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        by_channel = []
        for places in zip(*self._places, strict=True):
            by_channel.append(np.asarray(sum(place * stride for place, stride in zip(places, strides, strict=True))))
        return self.observations.vector(by_channel)

    @cached_property
    def gaps(self) -> Array | None:
        """The flat positions without an observation. None if the lattice is mostly empty, or holds replicates."""
        return self._empty_cells()

    def _empty_cells(self) -> Array | None:
        if self.in_order:
            return np.zeros(0, dtype=np.intp)
        if self.size > MOST_CELLS * self.observations.size:
            return None
        empty = np.ones(self.size, dtype=bool)
        empty[self.index] = False
        gaps = np.flatnonzero(empty)
        has_replicates = len(gaps) != self.size - self.observations.size
        return None if has_replicates else gaps

    def is_filled(self, most_cells: int = MOST_CELLS) -> bool:
        """Whether each observation has a cell of its own, with at most so many cells for each."""
        return self.size <= most_cells * self.observations.size and self.gaps is not None

    @property
    def positions(self) -> dict[str, Array]:
        """For each coordinate, where the entries of its axis lie."""
        return {name: axis[name].at for axis in self.axes for name in axis.names}

    def even_axis(self, name: str, sparseness: float) -> RegularAxis | None:
        """The even axis with a node of its own for each position, and at most `sparseness` nodes for each."""
        positions = self.positions[name]
        axis = RegularAxis.through(positions, sparseness=sparseness)
        if axis is None or np.bincount(axis.nodes(positions)).max() > 1:
            return None
        return axis

    @property
    def sites(self) -> Sites:
        """All cells, stored by axis."""
        return Sites.product_of(self.axes)

    def noise_by_axis(self) -> list[Array] | None:
        """Positive vectors whose outer product is the noise, if it varies along one axis at most."""
        noise = self.observations.noise
        if not noise.all():
            return None
        ones = [np.ones(size) for size in self.shape]
        if noise.ndim == 0:
            return [noise * ones[0], *ones[1:]]
        for axis, size in enumerate(self.shape):
            place = self.place(axis)
            along_axis = np.empty(size)
            along_axis[place] = noise
            if np.array_equal(along_axis[place], noise):
                return [*ones[:axis], along_axis, *ones[axis + 1 :]]
        return None


def is_one_long_axis(kernels: Sequence[Kernel], observations: Observations, most: int) -> bool:
    """Whether a kernel joins all its coordinates in an axis of over `most` sites, which it would be slow to sort."""
    return len(kernels) == 1 and len(kernels[0].coordinates) > 1 and observations.size > most


def _axis(channels: Sequence[Channel], names: Sequence[str]) -> tuple[Sites, list[Array]]:
    """The distinct observed functionals on some coordinates, and for each channel where its own lie among them."""
    masks = [in_use(channel, names) for channel in channels]
    parts = [channel.sites.select(names).take(mask) for channel, mask in zip(channels, masks, strict=True)]
    axis, index = concatenate(parts).distinct()
    ends = np.cumsum([part.size for part in parts])
    places = []
    for mask, of_channel in zip(masks, np.split(index, ends[:-1]), strict=True):
        place = np.zeros(mask.shape, dtype=np.intp)
        place[mask] = of_channel
        places.append(place)
    return axis, places


def in_use(channel: Channel, names: Sequence[str]) -> Array:
    """Which of a channel's functionals on these coordinates take part in some observation."""
    shape = channel.sites.select(names).shape
    if channel.present is None:
        return np.ones(shape, dtype=bool)
    other_dims = tuple(dim for dim, size in enumerate(shape) if size == 1)
    return np.asarray(channel.present.any(axis=other_dims, keepdims=True))

"""The smallest product of axes that holds a set of observations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fieldblup.kriging.observations import Channel, Observations
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites, concatenate
from fieldblup.model.kernels import Kernel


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

    def scatter(self, values: Array) -> Array:
        """Rows over the observations, as grids with 0 in the gaps."""
        if self.in_order:
            return values.reshape(len(values), *self.shape)
        grid = np.zeros((len(values), self.size))
        for row, source in zip(grid, values, strict=True):
            row[self.index] = source
        return grid.reshape(len(values), *self.shape)

    def gather(self, grid: Array) -> Array:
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
        for names in groups:
            used = [_used(channel, names) for channel in observations.channels]
            parts = [c.sites.select(names).take(mask) for c, mask in zip(observations.channels, used, strict=True)]
            axis, index = concatenate(parts).distinct()
            places = [np.zeros(mask.shape, dtype=np.intp) for mask in used]
            for place, mask, part in zip(
                places, used, np.split(index, np.cumsum([p.size for p in parts])), strict=False
            ):
                place[mask] = part
            self.axes.append(axis)
            self._places.append(places)
        self.shape = tuple(axis.size for axis in self.axes)
        self.size = math.prod(self.shape)

    def place(self, axis: int) -> Array:
        """The position of each observation along an axis."""
        return self.observations.vector(self._places[axis])

    @cached_property
    def in_order(self) -> bool:
        if len(self.observations.channels) > 1 or self.observations.size != self.size:
            return False
        places = [places[0] for places in self._places if places[0].size > 1]
        dims = [dim for place in places for dim, size in enumerate(place.shape) if size > 1]
        ascending = all(np.array_equal(place.ravel(), np.arange(place.size)) for place in places)
        return self.observations.channels[0].present is None and ascending and dims == sorted(set(dims))

    @cached_property
    def index(self) -> Array:
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        by_channel = zip(*self._places, strict=True)
        return self.observations.vector([np.asarray(sum(map(np.multiply, places, strides))) for places in by_channel])

    @cached_property
    def gaps(self) -> Array | None:
        """The flat positions without an observation. None if the lattice is mostly empty, or holds replicates."""
        return self._empty_cells()

    def _empty_cells(self) -> Array | None:
        if self.in_order:
            return np.zeros(0, dtype=np.intp)
        if self.size > 30 * self.observations.size:
            return None
        empty = np.ones(self.size, dtype=bool)
        empty[self.index] = False
        gaps = np.flatnonzero(empty)
        return gaps if len(gaps) == self.size - self.observations.size else None

    @property
    def sites(self) -> Sites:
        """All cells, stored by axis."""
        spread = [axis.padded(k, len(self.axes) - k - 1) for k, axis in enumerate(self.axes)]
        return Sites({name: probe for axis in spread for name, probe in axis.probes.items()})

    def noise_by_axis(self) -> list[Array] | None:
        """Positive vectors whose outer product is the noise, if it varies along one axis at most."""
        noise, ones = self.observations.noise, [np.ones(size) for size in self.shape]
        if not noise.all():
            return None
        if noise.ndim == 0:
            return [noise * ones[0], *ones[1:]]
        for axis, size in enumerate(self.shape):
            table, place = np.empty(size), self.place(axis)
            table[place] = noise
            if np.array_equal(table[place], noise):
                return [*ones[:axis], table, *ones[axis + 1 :]]
        return None


def is_one_long_axis(kernels: Sequence[Kernel], observations: Observations, most: int) -> bool:
    """Whether a kernel joins all its coordinates in an axis of over `most` sites, which it would be slow to sort."""
    return len(kernels) == 1 < len(kernels[0].coordinates) and observations.size > most


def _used(channel: Channel, names: Sequence[str]) -> Array:
    """Which of a channel's functionals on these coordinates take part in some observation."""
    shape = channel.sites.select(names).shape
    if channel.present is None:
        return np.ones(shape, dtype=bool)
    return np.asarray(channel.present.any(axis=tuple(k for k, size in enumerate(shape) if size == 1), keepdims=True))

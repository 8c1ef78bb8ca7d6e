"""Rasters over some sites, each half as fine as the one before, and smooth sums on them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import Band, connected, contract, spanned
from fieldblup.measures.sites import Sites

_SIDE = 0.5
"""The weight of the two nodes beside each, in its sum."""
_MOST_COORDINATES = 6
"""Each further coordinate doubles the nodes around a place."""


@dataclass(frozen=True, eq=False)
class RasterAxis:
    """The finest raster along one coordinate. Its nodes are an axis's own, or spread evenly among scattered sites."""

    name: str
    nodes: Array
    period: float | None
    """If the nodes go most of the way round a circle, the first follows the last."""

    def place(self, positions: Array) -> Array:
        """In nodes, and held at the ends."""
        return np.asarray(np.interp(positions, self.nodes, np.arange(len(self.nodes))))

    def weights(self, positions: Array) -> Band:
        """Linear interpolation, which fades away beyond the ends over a quarter of the extent."""
        nodes = self.nodes
        if self.period is not None:
            positions = nodes[0] + (positions - nodes[0]) % self.period
            nodes = np.append(nodes, nodes[0] + self.period)
        place = np.interp(positions, nodes, np.arange(len(nodes)))
        start = np.minimum(place.astype(np.intp), len(nodes) - 2)
        phase = place - start
        beyond = np.maximum(nodes[0] - positions, positions - nodes[-1]).clip(0)
        quarters = beyond / (nodes[-1] - nodes[0]) * 4
        fading = np.exp(-(quarters.clip(max=15) ** 2))  # The cut-off avoids subnormal numbers, which are slow.
        return Band(start, np.stack([1 - phase, phase], axis=1) * fading[:, None], len(nodes))


def raster_axes(sites: Sites, count: int, periods: Mapping[str, float]) -> list[RasterAxis]:
    """For sites that are stored by axis, of which `count` were observed. A coordinate of one value gets none."""
    axes = []
    for block in connected([spanned(sites[name].at.shape) for name in sites.names]):
        names = [sites.names[member] for member in block]
        side = math.ceil(min(sites.select(names).size, count) ** (1 / len(names))) + 1
        for name in names:
            at = np.unique(sites[name].at)
            if len(at) > 1:
                nodes = at if len(names) == 1 else np.linspace(at[0], at[-1], side)
                period = periods.get(name, math.inf)
                comes_round = period / 2 < np.ptp(at) < period
                axes.append(RasterAxis(name, nodes, period if comes_round else None))
    return axes if len(axes) <= _MOST_COORDINATES else []


def interpolated(raster: Array, axes: Sequence[RasterAxis], target: Sites) -> Array:
    """Rows of finest rasters at some targets: (rows, *what broadcasts to the targets)."""
    if any(axis.period for axis in axes):
        first_again = [(0, 0) if axis.period is None else (0, 1) for axis in axes]
        raster = np.pad(raster, [(0, 0), *first_again], mode="wrap")
    weights = [axis.weights(target[axis.name].at.ravel()) for axis in axes]
    return contract(raster, weights, [target[axis.name].at.shape for axis in axes])


def _sides(places: Array, size: int) -> list[tuple[Array, Array]]:
    """Along one axis, the nodes on each side of some places, and their shares. Places on nodes need one side."""
    if (places == places.round()).all():
        return [(places.astype(np.intp), np.ones(1))]
    before = np.minimum(places.astype(np.intp), size - 2)
    phase = places - before
    return [(before, 1 - phase), (before + 1, phase)]


def _corners(places: Array, shape: Sequence[int]) -> Iterator[tuple[Array, Array]]:
    """The flat nodes around some places, of shape (axes, places), and their shares."""
    for corner in itertools.product(*map(_sides, places, shape)):
        nodes, shares = zip(*corner, strict=True)
        yield np.asarray(np.ravel_multi_index(nodes, tuple(shape))), np.asarray(math.prod(shares))


def sums(places: Array, rows: Array, shape: Sequence[int]) -> list[Array]:
    """For each raster from the finest to one of two nodes a side, the rows summed around each node."""
    raster = np.zeros((len(rows), *shape))
    for nodes, shares in _corners(places, shape):
        cells = nodes + math.prod(shape) * np.arange(len(rows))[:, None]
        raster += np.bincount(cells.ravel(), (rows * shares).ravel(), raster.size).reshape(raster.shape)
    levels = [raster]
    while max(levels[-1].shape[1:]) > 2:
        levels.append(_each_axis(_halved, levels[-1]))
    return [_each_axis(_smoothed, level) for level in levels]


def at_places(level: int, raster: Array, rows: Array, places: Array) -> tuple[Array, Array]:
    """Some rows of sums at some places of the finest raster, and the weight that a value at each has in its own sum."""
    places = places / 2**level
    flat = raster.reshape(len(raster), -1)
    values = sum(flat[rows[:, None], nodes] * shares for nodes, shares in _corners(places, raster.shape[1:]))
    phase = places % 1
    own_weights = 1 - 2 * (1 - _SIDE) * phase * (1 - phase)
    return np.asarray(values), own_weights.prod(axis=0)


def refined(raster: Array, shape: Sequence[int]) -> Array:
    """Rows of rasters, interpolated to the next finer one."""
    for axis, size in enumerate(shape, 1):
        coarse = np.moveaxis(raster, axis, 0)
        raster = np.empty((*raster.shape[:axis], size, *raster.shape[axis + 1 :]))
        fine = np.moveaxis(raster, axis, 0)
        fine[::2] = coarse[: (size + 1) // 2]
        fine[1::2] = (coarse[:-1] + coarse[1:])[: size // 2] / 2
    return raster


def _each_axis(change: Callable[[Array], Array], raster: Array) -> Array:
    """Apply a change of the first dimension along every axis of some rows of rasters."""
    for axis in range(1, raster.ndim):
        raster = change(raster.swapaxes(0, axis)).swapaxes(0, axis)
    return raster


def _halved(fine: Array) -> Array:
    """Every second node, with half of each node between."""
    coarse = np.zeros_like(fine, shape=(len(fine) // 2 + 1, *fine.shape[1:]))
    coarse[: (len(fine) + 1) // 2] = fine[::2]
    between = fine[1::2] / 2
    coarse[:-1] += between
    coarse[1:] += between
    return coarse


def _smoothed(raster: Array) -> Array:
    """Each node with a share of the two beside it."""
    smoothed = raster.copy(order="K")
    shares = _SIDE * raster
    smoothed[1:] += shares[:-1]
    smoothed[:-1] += shares[1:]
    return smoothed

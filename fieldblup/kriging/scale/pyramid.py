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
            nodes, positions = np.append(nodes, nodes[0] + self.period), nodes[0] + (positions - nodes[0]) % self.period
        place = np.interp(positions, nodes, np.arange(len(nodes)))
        beyond = np.maximum(nodes[0] - positions, positions - nodes[-1]).clip(0) / (nodes[-1] - nodes[0]) * 4
        start = np.minimum(place.astype(np.intp), len(nodes) - 2)
        shares = np.stack([1 - (place - start), place - start], axis=1) * np.exp(-(beyond.clip(max=15) ** 2))[:, None]
        return Band(start, shares, len(nodes))


def raster_axes(sites: Sites, count: int, periods: Mapping[str, float]) -> list[RasterAxis]:
    """For sites that are stored by axis, of which `count` were observed. A coordinate of one value gets none."""
    axes = []
    for block in connected([spanned(sites[name].at.shape) for name in sites.names]):
        names = [sites.names[k] for k in block]
        side = math.ceil(min(sites.select(names).size, count) ** (1 / len(names))) + 1
        for name in names:
            at, period = np.unique(sites[name].at), periods.get(name, math.inf)
            if len(at) > 1:
                nodes = at if len(names) == 1 else np.linspace(at[0], at[-1], side)
                axes.append(RasterAxis(name, nodes, period if period / 2 < np.ptp(at) < period else None))
    return axes if len(axes) <= _MOST_COORDINATES else []


def interpolated(raster: Array, axes: Sequence[RasterAxis], target: Sites) -> Array:
    """Rows of finest rasters at some targets: (rows, *what broadcasts to the targets)."""
    if any(axis.period for axis in axes):
        raster = np.pad(raster, [(0, 0), *((0, int(axis.period is not None)) for axis in axes)], mode="wrap")
    at = [target[axis.name].at for axis in axes]
    return contract(raster, [axis.weights(x.ravel()) for axis, x in zip(axes, at, strict=True)], [x.shape for x in at])


def _corners(places: Array, shape: Sequence[int]) -> Iterator[tuple[Array, Array]]:
    """The flat nodes around some places, of shape (axes, places), and their shares."""
    starts = np.minimum(places.astype(np.intp), np.array(shape)[:, None] - 2)
    sides = [
        [(start + side, share) for side, share in enumerate((1 - (place - start), place - start)) if share.any()]
        if (place != place.round()).any()
        else [(place.astype(np.intp), np.ones(1))]
        for start, place in zip(starts, places, strict=True)
    ]
    for corner in itertools.product(*sides):
        nodes, shares = zip(*corner, strict=True)
        yield np.asarray(np.ravel_multi_index(nodes, tuple(shape))), np.asarray(math.prod(shares))


def sums(places: Array, rows: Array, shape: Sequence[int]) -> list[Array]:
    """For each raster from the finest to one of two nodes a side, the rows summed around each node."""
    size, raster = math.prod(shape), np.zeros((len(rows), *shape))
    for nodes, shares in _corners(places, shape):
        cells = nodes + size * np.arange(len(rows))[:, None]
        raster += np.bincount(cells.ravel(), (rows * shares).ravel(), raster.size).reshape(raster.shape)
    levels = [raster]
    while max(levels[-1].shape[1:]) > 2:
        levels.append(_each_axis(_halved, levels[-1]))
    return [_each_axis(_smoothed, level) for level in levels]


def at_places(level: int, raster: Array, rows: Array, places: Array) -> tuple[Array, Array]:
    """Some rows of sums at some places of the finest raster, and the weight that a value at each has in its own sum."""
    places = places / 2**level
    flat, phase = raster.reshape(len(raster), -1), places % 1
    values = sum(flat[rows[:, None], nodes] * shares for nodes, shares in _corners(places, raster.shape[1:]))
    return np.asarray(values), (1 - 2 * (1 - _SIDE) * phase * (1 - phase)).prod(axis=0)


def refined(raster: Array, shape: Sequence[int]) -> Array:
    """Rows of rasters, interpolated to the next finer one."""
    for axis, size in enumerate(shape, 1):
        coarse = np.moveaxis(raster, axis, 0)
        raster = np.empty((*raster.shape[:axis], size, *raster.shape[axis + 1 :]))
        fine = np.moveaxis(raster, axis, 0)
        fine[::2], fine[1::2] = coarse[: (size + 1) // 2], (coarse[:-1] + coarse[1:])[: size // 2] / 2
    return raster


def _each_axis(change: Callable[[Array], Array], raster: Array) -> Array:
    for axis in range(1, raster.ndim):
        raster = change(raster.swapaxes(0, axis)).swapaxes(0, axis)
    return raster


def _halved(fine: Array) -> Array:
    coarse, between = np.zeros_like(fine, shape=(len(fine) // 2 + 1, *fine.shape[1:])), fine[1::2] / 2
    coarse[: (len(fine) + 1) // 2] = fine[::2]
    coarse[:-1] += between
    coarse[1:] += between
    return coarse


def _smoothed(raster: Array) -> Array:
    out, side = raster.copy(order="K"), _SIDE * raster
    out[1:] += side[:-1]
    out[:-1] += side[1:]
    return out

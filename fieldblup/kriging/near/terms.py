"""Which observations are predicted from which others: the terms of Vecchia's likelihood."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.near.neighbours import embed, predecessors
from fieldblup.kriging.observations import Observations
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.regular import RegularAxis
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.coregional import variables_of

SHARED = 16
"""So many terms that share their system cost about as much as one that has its own."""


@dataclass(frozen=True, eq=False)
class Terms:
    """Observations of one group, each with the neighbours that predict it."""

    index: Array
    """Of shape (neighbours + 1, terms): the neighbours, with −1 for none, and last the observation itself."""
    weights: Array
    """How many observations each term stands for."""
    system: Array
    """Ascending from 0. Terms with the same number have their neighbours at the same lags."""

    @classmethod
    def apart(cls, rows: Array, near: Array, weights: Array) -> Terms:
        """Each with a system of its own."""
        return cls(np.concatenate([near, rows[None]]), weights, np.arange(len(rows)))

    @classmethod
    def joined(cls, parts: Sequence[Terms]) -> Terms:
        parts = [part for part in parts if len(part.system)]
        starts = np.cumsum([0, *(part.system[-1] + 1 for part in parts)])
        return cls(
            np.concatenate([part.index for part in parts], axis=1),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.system + start for part, start in zip(parts, starts, strict=False)]),
        )


def shuffled(sites: Sites) -> Array:
    """A seeded random order of flat sites that does not depend on the order they come in."""
    ascending = np.argsort(sites.select(sorted(sites.names)).distinct()[1], kind="stable")
    return np.asarray(ascending[np.random.default_rng(0).permutation(sites.size)])


def untied(points: Array) -> Array:
    """Points moved very slightly, so that it is not rounding that picks among equally near neighbours."""
    size = np.ptp(points, axis=0).max() / len(points) or 1.0
    return np.asarray(points - points.min(axis=0) + 1e-2 * size * np.random.default_rng(0).random(points.shape))


def vecchia_terms(
    observations: Observations, metric: Kernel, count: int, neighbours: int, values: Array | None = None
) -> Terms:
    """About `count` systems. The most extreme of the `values` is among them, or a lone shower could be missed."""
    extreme = np.zeros(observations.size) if values is None else abs(values - values.mean(1, keepdims=True)).max(axis=0)
    if len(extreme) > neighbours + 1 and (grid := Grid.of(observations, metric)) is not None:
        return grid.coarse_to_fine(count, neighbours, int(extreme[grid.observed].argmax()))
    return _in_random_order(observations.sites, metric, count, neighbours, extreme)


def _in_random_order(sites: Sites, metric: Kernel, count: int, neighbours: int, extreme: Array) -> Terms:
    """The first terms alone span long distances, so the chance of being drawn falls with the rank."""
    order, drawn = shuffled(sites), np.arange(min(count, sites.size))
    starts = drawn + ((sites.size - len(drawn)) * (drawn / len(drawn)) ** 2).astype(int)
    weights, largest = np.diff(starts, append=sites.size).astype(float), extreme[order].argmax()
    if largest not in starts:
        place = np.searchsorted(starts, largest)
        weights[place - 1] -= 1
        starts, weights = np.insert(starts, place, largest), np.insert(weights, place, 1.0)
    near = predecessors(untied(embed(metric, sites)[order]), starts, neighbours)
    return Terms.apart(order[starts], np.where(near >= 0, order[near], -1), weights)


class Grid:
    """Observations that fill much of a lattice. Neighbours are found by their ranks along the axes, without a search.

    Where the axes are even and no neighbour is missing, the cells have the same lags, and share one system.
    """

    @classmethod
    def of(cls, observations: Observations, metric: Kernel) -> Grid | None:
        if len(observations.channels) > 1 or len(metric.coordinates) > 4 or variables_of(metric):
            return None
        lattice = Lattice(observations, [[name] for name in sorted(metric.coordinates)])
        if lattice.size > 4 * observations.size or lattice.gaps is None or lattice.size < 2:
            return None
        shifts = all(factor.shifts_along(name) for factor in metric.factors for name in factor.names)
        return cls(lattice, shifts and not observations.noise.ndim and not lattice.sites.has_cells)

    def __init__(self, lattice: Lattice, stationary: bool) -> None:
        axes = [axis for axis in lattice.axes if axis.size > 1]
        self.axes, self.shape = {a.names[0]: a[a.names[0]].at for a in axes}, tuple(axis.size for axis in axes)
        table = np.full(lattice.size, -1, dtype=np.int32)
        table[lattice.index] = np.arange(lattice.observations.size)
        cells = np.flatnonzero(table >= 0)
        self.observed: Array = table[cells]
        self.ranks: Array = np.array(np.unravel_index(cells, self.shape), dtype=np.int32)
        """Of shape (axes, observations), in the order of `observed`."""
        self.table = table.reshape(self.shape)
        """The observation in each cell, or −1."""
        self._breaks = [_breaks(nodes, stationary) for nodes in self.axes.values()]

    def coarse_to_fine(self, count: int, neighbours: int, kept: int) -> Terms:
        """Every 2ᵏ-th cell comes before those between; among these, the centres come first, and then row by row."""
        joined = np.bitwise_or.reduce(self.ranks)
        stride = np.where(joined > 0, joined & -joined, max(self.shape))

        def earlier(offsets: Array, parity: Array) -> Array:
            theirs, own = _turn((offsets + parity) % 2), _turn(parity)
            leading = offsets[(offsets != 0).argmax(axis=0), np.arange(offsets.shape[1])]
            return np.asarray((theirs < own) | ((theirs == own) & (leading < 0)))

        chance = stride ** (len(self.shape) / 2)  # the coarse cells alone span long distances
        chance *= count / chance.sum() if count < len(chance) else 1.0
        chance[kept] = 1.0
        terms = self.terms(chance, stride, earlier, neighbours)
        return Terms(terms.index, terms.weights * (len(chance) / terms.weights.sum()), terms.system)

    def terms(self, chance: Array, stride: Array, allowed: Callable[[Array, Array], Array], neighbours: int) -> Terms:
        """Cells drawn with some `chance`, or `SHARED` times that if they share a system, and their nearest neighbours.

        These lie at multiples of a cell's `stride`, and at offsets that are `allowed` for the parity of its place.
        """
        luck = np.random.default_rng(0).random(len(chance))
        drawn = np.flatnonzero(luck < SHARED * chance)
        drawn = drawn[np.argsort(np.log2(stride[drawn]).astype(np.int8), kind="stable")]
        parities = self.ranks[:, drawn] // stride[drawn] % 2
        codes, parts, box = sum(own << k for k, own in enumerate(parities)), [], self._offsets(neighbours)
        for code in np.flatnonzero(np.bincount(codes)):
            cells = drawn[codes == code]
            offsets = box[:, allowed(box, parities[:, [np.argmax(codes == code)]])][:, : 3 * neighbours]
            shared, index = self._alike(cells, offsets[:, :neighbours], stride[cells])
            if len(index) > neighbours and shared.any():
                system = np.cumsum(np.diff(stride[cells[shared]], prepend=0) > 0) - 1
                parts.append(Terms(index, 1 / np.minimum(SHARED * chance[cells[shared]], 1), system))
                cells = cells[~shared]
            cells = cells[luck[cells] < chance[cells]]
            near = np.concatenate([self._at(cells, offsets, stride[cells]), np.full((neighbours, len(cells)), -1)])
            near = np.take_along_axis(near, np.argsort(near < 0, axis=0, kind="stable")[:neighbours], axis=0)
            parts.append(Terms.apart(self.observed[cells], near, 1 / np.minimum(chance[cells], 1)))
        return Terms.joined(parts)

    def _offsets(self, neighbours: int) -> Array:
        """Those within a box that holds enough cells of any one parity, the nearest first."""
        wanted = min(4 * neighbours * 2 ** len(self.shape), math.prod(2 * size - 1 for size in self.shape))
        boxes = ([min(half, size - 1) for size in self.shape] for half in itertools.count(1))
        halves = np.array(next(box for box in boxes if math.prod(2 * half + 1 for half in box) >= wanted))
        offsets = np.indices(2 * halves + 1).reshape(len(halves), -1) - halves[:, None]
        return np.asarray(offsets[:, np.argsort((offsets**2).sum(axis=0), kind="stable")[1:]], dtype=np.int32)

    def _at(self, cells: Array, offsets: Array, stride: Array) -> Array:
        """The observations at some offsets from some cells, or −1: (offsets, cells)."""
        flat, inside = np.zeros((offsets.shape[1], len(cells)), dtype=np.int32), True
        for ranks, steps, size in zip(self.ranks, offsets, self.shape, strict=True):
            place = ranks[cells] + steps[:, None] * stride.astype(np.int32)
            inside &= place.view(np.uint32) < size
            flat *= size
            flat += place
        return np.where(inside, self.table.take(flat, mode="clip"), -1)

    def _alike(self, cells: Array, offsets: Array, stride: Array) -> tuple[Array, Array]:
        """Which cells have all their neighbours, with no odd step between them; and those neighbours, then the cell."""
        alike = np.ones(len(cells), dtype=bool)
        for ranks, steps, breaks in zip(self.ranks[:, cells], offsets, self._breaks, strict=True):
            low, high = (ranks + step * stride for step in (steps.min(initial=0), steps.max(initial=0)))
            alike &= (low >= 0) & (high < len(breaks))
            alike &= breaks.take(low, mode="clip") == breaks.take(high, mode="clip")
        jumps = np.array(self.table.strides) // self.table.itemsize
        flat, stride = jumps @ self.ranks[:, cells[alike]], stride[alike]
        index = np.array([self.table.take(flat + jump * stride) for jump in (*jumps @ offsets, 0)])
        alike[alike] = whole = index.min(axis=0) >= 0
        return alike, index if whole.all() else index.compress(whole, axis=1)


def _breaks(positions: Array, stationary: bool) -> Array:
    """How many steps before each position are not the even one."""
    axis = RegularAxis.through(positions, sparseness=1e4) if stationary else None
    return np.arange(len(positions)) if axis is None else np.cumsum(np.diff(axis.nodes(positions), prepend=-1) != 1)


def _turn(parities: Array) -> Array:
    """The place in the order of the cells with these parities: the coarse ones, then those that are farthest off."""
    odd, bits = parities.sum(axis=0), 2 ** np.arange(len(parities))
    return np.asarray(np.where(odd > 0, (len(parities) + 1 - odd) * 2 * bits[-1] + bits @ parities, 0))

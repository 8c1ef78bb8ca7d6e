"""Which observations are predicted from which others: the terms of Vecchia's likelihood, or a seeded sample of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.near.neighbours import embed, first_kept, predecessors, renumbered
from fieldblup.kriging.observations import Observations
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.coregional import variables_of

_TERMS_PER_SYSTEM = 16
"""So many terms that share their system cost about as much as one that has its own."""
_CELLS_PER_OBSERVATION = 4
"""On an emptier lattice too many of the cells around an observation are gaps, so its neighbours are searched for."""
_MOST_AXES = 4
"""The box of offsets around a cell, and the number of parities, grow as a power of the number of axes."""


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
        """The observations `rows` with the neighbourhoods `near`, each with a system of its own."""
        return cls(np.concatenate([near, rows[None]]), weights, np.arange(len(rows)))

    @classmethod
    def joined(cls, parts: Sequence[Terms]) -> Terms:
        """The terms of one part after those of another."""
        parts = [part for part in parts if len(part.system)]
        first_systems = np.cumsum([0, *(part.system[-1] + 1 for part in parts)])
        return cls(
            np.concatenate([part.index for part in parts], axis=1),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.system + first for part, first in zip(parts, first_systems, strict=False)]),
        )

    @property
    def most_neighbours(self) -> int:
        """The rows of the index up to the last one that holds a neighbour."""
        in_use = np.flatnonzero((self.index[:-1] >= 0).any(axis=1))
        return int(in_use.max(initial=-1)) + 1

    def with_first(self, neighbours: int) -> Terms:
        """The same terms with only their first neighbours."""
        return replace(self, index=np.vstack([self.index[:neighbours], self.index[-1]]))

    def index_of_systems(self) -> Array:
        """The index of the first term of each system."""
        return self.index[:, np.flatnonzero(np.diff(self.system, prepend=-1))]


def shuffled(sites: Sites) -> Array:
    """A seeded random order of flat sites that does not depend on the order they come in."""
    _, ranks = sites.select(sorted(sites.names)).distinct()
    ascending = np.argsort(ranks, kind="stable")
    return np.asarray(ascending[np.random.default_rng(0).permutation(sites.size)])


def untied(points: Array) -> Array:
    """Points moved very slightly, so that it is not rounding that picks among equally near neighbours.

    They are also shifted as a whole, so that the least of each coordinate is about 0.
    """
    spacing_on_a_line = np.ptp(points, axis=0).max() / len(points) or 1.0
    jitter = 1e-2 * spacing_on_a_line * np.random.default_rng(0).random(points.shape)
    return np.asarray(points - points.min(axis=0) + jitter)


def vecchia_terms(
    observations: Observations, metric: Kernel, count: int, neighbours: int, values: Array | None = None
) -> Terms:
    """About `count` systems. The most extreme of the `values` is among them, or a lone shower could be missed."""
    if values is None:
        deviations = np.zeros(observations.size)
    else:
        deviations = abs(values - values.mean(axis=1, keepdims=True)).max(axis=0)
    grid = GridTerms.of(observations, metric) if observations.size > neighbours + 1 else None
    if grid is None:
        return _in_random_order(observations.sites, metric, count, neighbours, deviations)
    return grid.coarse_to_fine(count, neighbours, int(deviations[grid.observed].argmax()))


def _in_random_order(sites: Sites, metric: Kernel, count: int, neighbours: int, deviations: Array) -> Terms:
    """The first terms alone span long distances, so the ranks that are drawn lie ever farther apart."""
    order = shuffled(sites)
    drawn = np.arange(min(count, sites.size))
    skipped = (sites.size - len(drawn)) * (drawn / len(drawn)) ** 2
    ranks = drawn + skipped.astype(int)
    weights = np.diff(ranks, append=sites.size).astype(float)
    most_extreme = deviations[order].argmax()
    if most_extreme not in ranks:
        place = np.searchsorted(ranks, most_extreme)
        weights[place - 1] -= 1
        ranks = np.insert(ranks, place, most_extreme)
        weights = np.insert(weights, place, 1.0)
    earlier = predecessors(untied(embed(metric, sites)[order]), ranks, neighbours)
    return Terms.apart(order[ranks], renumbered(earlier, order), weights)


class GridTerms:
    """The terms of observations that fill much of a lattice. Neighbours are found by their ranks along the axes.

    Where the axes are even and no neighbour is missing, the cells have the same lags, and share one system. A cell is
    here the number of an observation in the order of `observed`.
    """

    @classmethod
    def of(cls, observations: Observations, metric: Kernel) -> GridTerms | None:
        """None unless the observations are one channel of one variable that fills much of its lattice."""
        if len(observations.channels) > 1 or len(metric.coordinates) > _MOST_AXES or variables_of(metric):
            return None
        lattice = Lattice(observations, [[name] for name in sorted(metric.coordinates)])
        if lattice.size < 2 or not lattice.is_filled(_CELLS_PER_OBSERVATION):
            return None
        by_lags = all(factor.shifts_along(name) for factor in metric.factors for name in factor.names)
        return cls(lattice, stationary=by_lags and not observations.noise.ndim and lattice.sites.are_at_points)

    def __init__(self, lattice: Lattice, stationary: bool) -> None:
        """Only `stationary` observations have the same covariances wherever they have the same lags."""
        self.axes = {name: at for name, at in lattice.positions.items() if len(at) > 1}
        self.shape = tuple(len(at) for at in self.axes.values())
        self.table = lattice.numbers().reshape(self.shape)
        """The observation at each node, or −1."""
        nodes = np.flatnonzero(self.table >= 0)
        self.observed: Array = self.table.take(nodes)
        """The observations in the lattice's order."""
        self.ranks: Array = np.array(np.unravel_index(nodes, self.shape), dtype=np.int32)
        """Of shape (axes, observations), in the order of `observed`."""
        self._odd_steps = [_odd_steps(lattice, name, stationary) for name in self.axes]

    def coarse_to_fine(self, count: int, neighbours: int, kept: int) -> Terms:
        """About `count` systems, with the cell `kept` among them.

        Every 2ᵏ-th cell comes before those between. Among these the centres come first, and then row by row.
        """
        bits = np.bitwise_or.reduce(self.ranks)
        largest_power_of_two = bits & -bits  # It divides the cell's rank along every axis.
        stride = np.where(bits > 0, largest_power_of_two, max(self.shape))
        chance = stride ** (len(self.shape) / 2)  # The coarse cells alone span long distances.
        if count < len(chance):
            chance *= count / chance.sum()
        chance[kept] = 1.0
        terms = self.terms(chance, stride, _comes_earlier, neighbours)
        return replace(terms, weights=terms.weights * (len(chance) / terms.weights.sum()))

    def terms(self, chance: Array, stride: Array, allowed: Callable[[Array, Array], Array], neighbours: int) -> Terms:
        """Cells drawn with some `chance`, or with a multiple of that if they share a system, and their neighbours.

        These lie at multiples of a cell's `stride`. `allowed(offsets, parity)` says at which: the parity tells for
        each axis whether the cell lies an odd number of strides from the origin.
        """
        uniform = np.random.default_rng(0).random(len(chance))
        drawn = np.flatnonzero(uniform < _TERMS_PER_SYSTEM * chance)
        drawn = drawn[np.argsort(np.log2(stride[drawn]).astype(np.int8), kind="stable")]
        parities = self.ranks[:, drawn] // stride[drawn] % 2
        parity_codes = sum(parity << axis for axis, parity in enumerate(parities))
        box = self._offsets(neighbours)
        parts = []
        for code in np.flatnonzero(np.bincount(parity_codes)):
            has_parity = parity_codes == code
            cells = drawn[has_parity]
            parity = parities[:, [np.argmax(has_parity)]]
            offsets = box[:, allowed(box, parity)][:, : 3 * neighbours]  # The spare ones stand in for gaps.

            shares, index = self._sharing(cells, offsets[:, :neighbours], stride[cells])
            if len(index) > neighbours and shares.any():
                system = np.cumsum(np.diff(stride[cells[shares]], prepend=0) > 0) - 1  # One for each stride.
                weights = 1 / np.minimum(_TERMS_PER_SYSTEM * chance[cells[shares]], 1)
                parts.append(Terms(index, weights, system))
                cells = cells[~shares]

            cells = cells[uniform[cells] < chance[cells]]
            padding = np.full((neighbours, len(cells)), -1)
            candidates = np.concatenate([self._at(cells, offsets, stride[cells]), padding])
            near = first_kept(candidates, candidates >= 0, neighbours)
            parts.append(Terms.apart(self.observed[cells], near, 1 / np.minimum(chance[cells], 1)))
        return Terms.joined(parts)

    def _offsets(self, neighbours: int) -> Array:
        """The offsets within a box that holds enough cells of any one parity, the nearest first: (axes, offsets)."""
        possible = math.prod(2 * size - 1 for size in self.shape)
        wanted = min(4 * neighbours * 2 ** len(self.shape), possible)
        for radius in itertools.count(1):
            radii = np.minimum(radius, np.array(self.shape) - 1)
            if np.prod(2 * radii + 1) >= wanted:
                break
        offsets = np.indices(2 * radii + 1).reshape(len(radii), -1) - radii[:, None]
        nearest_first = np.argsort((offsets**2).sum(axis=0), kind="stable")
        return np.asarray(offsets[:, nearest_first[1:]], dtype=np.int32)

    def _at(self, cells: Array, offsets: Array, stride: Array) -> Array:
        """The observations at some offsets from some cells, or −1: (offsets, cells)."""
        nodes = np.zeros((offsets.shape[1], len(cells)), dtype=np.int32)
        inside = np.ones(nodes.shape, dtype=bool)
        for ranks, steps, size in zip(self.ranks, offsets, self.shape, strict=True):
            moved = ranks[cells] + steps[:, None] * stride.astype(np.int32)
            inside &= moved.view(np.uint32) < size  # Without its sign a negative rank is huge.
            nodes *= size
            nodes += moved
        return np.where(inside, self.table.take(nodes, mode="clip"), -1)

    def _sharing(self, cells: Array, offsets: Array, stride: Array) -> tuple[Array, Array]:
        """Which cells have all their neighbours with no odd step between them, and the index of those cells' terms."""
        shares = np.ones(len(cells), dtype=bool)
        for ranks, steps, odd_steps in zip(self.ranks[:, cells], offsets, self._odd_steps, strict=True):
            low = ranks + steps.min(initial=0) * stride
            high = ranks + steps.max(initial=0) * stride
            shares &= (low >= 0) & (high < len(odd_steps))
            shares &= odd_steps.take(low, mode="clip") == odd_steps.take(high, mode="clip")
        jumps = np.array(self.table.strides) // self.table.itemsize
        nodes = jumps @ self.ranks[:, cells[shares]]
        stride = stride[shares]
        index = np.array([self.table.take(nodes + jump * stride) for jump in (*jumps @ offsets, 0)])
        has_no_gap = index.min(axis=0) >= 0
        shares[shares] = has_no_gap
        return shares, index if has_no_gap.all() else index.compress(has_no_gap, axis=1)


def _odd_steps(lattice: Lattice, name: str, stationary: bool) -> Array:
    """For each position along a coordinate, how many of the steps before it are not the even one."""
    positions = lattice.positions[name]
    axis = lattice.even_axis(name, sparseness=1e4) if stationary else None  # Windows leave long stretches out.
    if axis is None:
        return np.arange(len(positions))
    return np.cumsum(np.diff(axis.nodes(positions), prepend=-1) != 1)


def _comes_earlier(offsets: Array, parity: Array) -> Array:
    """Which of the cells at some offsets from one of this parity come before it, from coarse to fine."""
    turn = _turn(parity)
    their_turns = _turn((offsets + parity) % 2)
    first_moved_axis = (offsets != 0).argmax(axis=0)
    in_earlier_row = offsets[first_moved_axis, np.arange(offsets.shape[1])] < 0
    return np.asarray((their_turns < turn) | ((their_turns == turn) & in_earlier_row))


def _turn(parities: Array) -> Array:
    """The place in the order of the cells with these parities: the coarse ones, then those that are farthest off."""
    axes = len(parities)
    odd_axes = parities.sum(axis=0)
    code = 2 ** np.arange(axes) @ parities
    return np.asarray(np.where(odd_axes > 0, (axes + 1 - odd_axes) * 2**axes + code, 0))

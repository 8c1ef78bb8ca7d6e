"""Many small kriging systems at once, each on the observations nearest to a point.

The systems lie along the last dimension of every array, so that each step of a factorisation is one NumPy call.
"""

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd

from fieldblup.kriging.near.neighbours import Tree, distance, embed
from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.batched import REDUNDANT, BatchedCholesky
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import for_each, one_blas_thread
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

BOUND_NEIGHBOURS = 80
BOUND_NOTE = (
    f"The standard error is an upper bound: it comes from the {BOUND_NEIGHBOURS} nearest observations, plus the "
    "uncertainty of the trend."
)
_BOXES, _LARGE = 64, 48
"""Boxes whose systems are solved together, and the targets beyond which a box is large."""
_PANEL = 4
"""Columns per call of the kernel: fewer calls, against a few entries above the diagonal."""


def runs(count: int, numbers_each: int) -> Iterator[slice]:
    """Slices of systems whose working arrays stay near the size of the processor's cache."""
    step = max(64, 2**20 // max(numbers_each, 1))
    return (slice(start, start + step) for start in range(0, count, step))


class Systems(BatchedCholesky):
    """Cholesky factors for the neighbourhoods `index`, of shape (neighbours, systems); −1 means no neighbour."""

    def __init__(self, kernel: Kernel, sites: Sites, noise: Array, index: Array) -> None:
        self.kernel, self.sites = kernel, sites.select(sites.names).take(index)
        place, used = pd.factorize(index.ravel())
        if 3 * len(used) ** 2 < len(index) * index.size:  # neighbouring targets share most of their pairs
            own = sites.select(sites.names).take(used)
            columns = _tabulated(kernel.matrix(own, own), place.reshape(index.shape))
        else:
            columns = self._evaluated()
        super().__init__(map(partial(_with_noise, noise), columns, index), *index.shape)

    def _evaluated(self) -> Iterator[Array]:
        for first in range(0, self.sites.shape[0], _PANEL):
            below, own = self.sites.take(np.s_[None, first:]), self.sites.take(np.s_[first : first + _PANEL, None])
            yield from (column[k:] for k, column in enumerate(self.kernel.covariance(below, own)))

    def cross(self, target: Sites) -> Array:
        """L⁻¹k for targets of shape (…, systems)."""
        shape = (len(self.lower), *(1,) * (len(target.shape) - 1), -1)
        return self.whiten(self.kernel.covariance(self.sites.map(lambda a: a.reshape(shape)), target.padded(before=1)))


def _tabulated(table: Array, place: Array) -> Iterator[Array]:
    return (table.take(place[j:] + len(table) * own) for j, own in enumerate(place))


def _with_noise(noise: Array, column: Array, row: Array) -> Array:
    column[0] = (column[0] + (noise[row] if noise.ndim else noise)) * (row >= 0)
    return column


class Neighbourhoods:
    """The search for neighbours, in the metric of the kernel."""

    def __init__(self, kernel: Kernel, sites: Sites, noise: Array, grid: EvenGrid | None = None) -> None:
        self.kernel, self.sites, self.noise, self._grid = kernel, sites, noise, grid

    @cached_property
    def _tree(self) -> Tree:
        if self._grid is None:
            return Tree.of(self.kernel, self.sites)
        return Tree(embed(self.kernel, self.sites), balanced=False, order=np.argsort(self._grid.index, kind="stable"))

    def nearest(self, points: Array, count: int, radius: float = np.inf) -> Array:
        """The observations nearest to embedded points, of shape (neighbours, points)."""
        return self._tree.nearest(points, min(count, self.sites.size), radius).neighbours

    def within(self, points: Array, radius: float) -> Array:
        """How many observations are so near to each embedded point."""
        return self._tree.count_within(points, radius)

    def systems(self, index: Array) -> Systems:
        return Systems(self.kernel, self.sites, self.noise, index)

    @cached_property
    def _box(self) -> float:
        """The side of the boxes whose targets share a neighbourhood: each lies well inside it."""
        radii = self._tree.neighbourhood_radii(BOUND_NEIGHBOURS, sample=1000)
        return 0.9 * float(np.quantile(radii, 0.25)) / np.sqrt(self._tree.dimensions) or 1.0

    @one_blas_thread()
    def bound(self, target: Sites, where: Array | None) -> Array:
        """The variance with a known trend given the nearest observations alone, which is at least the exact one."""
        wanted = np.ones(target.shape, dtype=bool) if where is None else np.broadcast_to(where, target.shape)
        flat, out = target.select(target.names).take(wanted, target.shape), np.zeros(target.shape)
        out[wanted] = self.kernel.diagonal(flat) - self._explained(flat, self._box)
        return out

    def _explained_by(self, near: Array, target: Sites) -> Array:
        """For targets of shape (members, neighbourhoods)."""
        if (grid := self._grid) is not None and grid.condition < 1 / REDUNDANT:
            # L⁻¹k is the last rows of the factor of K bordered by k, whatever makes the corner positive definite.
            codes, own, count = grid.observed_codes[near.T], grid.codes_at(target), len(near)
            matrices = np.zeros((len(codes), *(count + target.shape[0],) * 2))
            matrices[:, :count, :count] = grid.between(codes, codes)
            if own is None:
                cross = self.kernel.covariance(target.padded(after=1), self.sites.take(near.T[None])).swapaxes(0, 1)
            else:
                cross = grid.with_nodes(own.T, codes)
            matrices[:, count:, :count] = cross
            corner = np.arange(count, matrices.shape[1])
            matrices[:, corner, corner] = 2 * len(corner) * self.kernel.diagonal(target).max()
            with contextlib.suppress(np.linalg.LinAlgError):
                white = np.linalg.cholesky(matrices)[:, count:, :count]
                return np.asarray(np.vecdot(white, white).T)
        white = self.systems(near).cross(target)
        return np.asarray(np.einsum("k...,k...->...", white, white))

    def _explained_in_turn(self, near: Array, boxes: Sequence[Sites]) -> Array:
        """The same for flat targets in each of some large boxes, where a product with L⁻¹ is the quicker."""
        systems, parts = self.systems(near), []
        inverses = systems.whiten(np.broadcast_to(np.eye(len(near))[..., None], (len(near), *near.shape)))
        for k, box in enumerate(boxes):
            inverse, sites = np.ascontiguousarray(inverses[..., k]), systems.sites.take(np.s_[:, k])
            for run in blocks(box.size, len(near), 2**15):
                white = inverse @ self.kernel.matrix(sites, box.take(run))
                parts.append(np.einsum("kt,kt->t", white, white))
        return np.concatenate(parts)

    def _explained(self, flat: Sites, side: float) -> Array:
        """Where the observations are so dense that a neighbourhood would not cover its box, the boxes are halved."""
        tree, corner = self._tree, self._tree.corner
        cells = np.floor((embed(self.kernel, flat) - corner) / side)
        order = np.lexsort(cells.T)
        firsts = np.flatnonzero(np.append(True, np.diff(cells[order], axis=0).any(axis=1)))
        counts, centres = np.diff(firsts, append=len(order)), corner + (cells[order[firsts]] + 0.5) * side
        explained, may_halve = np.full(flat.size, np.nan), side > self._box / 2**10

        def explain(boxes: Array) -> None:
            near = self.nearest(centres[boxes], BOUND_NEIGHBOURS)
            if may_halve and len(near) < tree.size:
                reach = distance(embed(self.kernel, self.sites.take(near[-1])), centres[boxes])
                covered = reach >= 0.6 * side * np.sqrt(tree.dimensions)
                boxes, near = boxes[covered], near[:, covered]
            if not len(boxes):
                return
            if counts[boxes[-1]] <= _LARGE:
                some = order[firsts[boxes] + np.minimum(np.arange(counts[boxes[-1]])[:, None], counts[boxes] - 1)]
                explained[some] = self._explained_by(near, flat.take(some))
            else:
                members = [order[firsts[k] : firsts[k] + counts[k]] for k in boxes]
                explained[np.concatenate(members)] = self._explained_in_turn(near, list(map(flat.take, members)))

        by_size = np.argsort(counts, kind="stable")
        for_each(explain, [by_size[run] for run in blocks(len(by_size), 1, _BOXES)], flat.size > 2**12)
        if may_halve and (crowded := np.isnan(explained)).any():
            explained[crowded] = self._explained(flat.take(crowded), side / 2)
        return explained

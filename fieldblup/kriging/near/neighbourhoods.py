"""The neighbourhoods among one set of observations, and the bound on the kriging variance that they give.

The variance given the nearest observations alone is at least the variance given all. Space is cut into fixed boxes, and
the targets in a box share the neighbourhood of its centre. So a target's bound does not depend on the other targets.
"""

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from fieldblup.kriging.near.neighbours import Tree, distance, embed
from fieldblup.kriging.near.systems import Systems, explained_on_grid, noise_at
from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.batched import REDUNDANT
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import for_each, one_blas_thread
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

BOUND_NEIGHBOURS = 80
"""More than a moving neighbourhood usually has, since one neighbourhood must surround a whole box of targets."""
BOUND_NOTE = (
    f"The standard error is an upper bound: it comes from the {BOUND_NEIGHBOURS} nearest observations, plus the "
    "uncertainty of the trend."
)
_BOXES_AT_ONCE = 64
"""The boxes whose systems are factored together."""
_FEWEST_SYSTEMS = 64
"""However large the systems are, so many are taken at once, to spread the overhead of NumPy's calls."""
_LARGE_BOX = 48
"""The targets in a box beyond which it pays to invert its factor, and to take them in one matrix product."""
_COVERED = 0.6
"""The least radius of a box's neighbourhood, in diagonals of the box. At 0.5 it would only just hold the corners."""
_MOST_HALVINGS = 10
"""How often a box may be halved. Where many observations share a place, no box is small enough."""


def runs(count: int, numbers_each: int) -> Iterator[slice]:
    """Slices of systems whose working arrays stay near the size of the processor's cache."""
    step = max(_FEWEST_SYSTEMS, 2**20 // max(numbers_each, 1))
    return (slice(start, start + step) for start in range(0, count, step))


class _Boxes:
    """Some embedded targets, sorted into the cubes of one `side` that start at a `corner`."""

    def __init__(self, points: Array, corner: Array, side: float) -> None:
        cells = np.floor((points - corner) / side)
        self._order = np.lexsort(cells.T)
        opens_box = np.append(True, np.diff(cells[self._order], axis=0).any(axis=1))
        self._firsts = np.flatnonzero(opens_box)
        self.counts = np.diff(self._firsts, append=len(points))
        self.centres = corner + (cells[self._order[self._firsts]] + 0.5) * side

    def members(self, box: int) -> Array:
        """The targets in one box."""
        return self._order[self._firsts[box] :][: self.counts[box]]

    def padded_members(self, boxes: Array) -> Array:
        """The targets in some boxes, of shape (members, boxes). A box that has fewer repeats its last."""
        counts = self.counts[boxes]
        ranks = np.minimum(np.arange(counts.max())[:, None], counts - 1)
        return np.asarray(self._order[self._firsts[boxes] + ranks])


class Neighbourhoods:
    """Flat observed sites with their noise, under a kernel. If they lie on an even `grid`, that speeds up the bound."""

    def __init__(self, kernel: Kernel, sites: Sites, noise: Array, grid: EvenGrid | None = None) -> None:
        self.kernel = kernel
        self.sites = sites
        self.noise = noise
        self._grid = grid

    @cached_property
    def tree(self) -> Tree:
        """It takes the sites in ascending order, so that ties do not depend on the order of the data."""
        if self._grid is None:
            return Tree.of(self.kernel, self.sites)
        ascending = np.argsort(self._grid.index, kind="stable")
        return Tree(embed(self.kernel, self.sites), balanced=False, order=ascending)

    def nearest(self, points: Array, count: int, radius: float = np.inf) -> Array:
        """The index of the observations nearest to embedded points. It has no more rows than there are observations."""
        return self.tree.nearest(points, min(count, self.sites.size), radius).neighbours

    def systems(self, index: Array) -> Systems:
        """The factored systems of some neighbourhoods."""
        return Systems(self.kernel, self.sites, index, noise_at(self.noise, index))

    @one_blas_thread()
    def bound(self, target: Sites, where: Array | None) -> Array:
        """The variance with a known trend given the nearest observations alone; 0 at targets that are not wanted."""
        wanted = np.broadcast_to(True if where is None else where, target.shape)
        flat = target.without_covariates().take(wanted, target.shape)
        variance = np.zeros(target.shape)
        variance[wanted] = flat.variance(self.kernel) - self._explained(flat, self._box_side)
        return variance

    @cached_property
    def _box_side(self) -> float:
        """A box's diagonal is a little under the radius of the smaller neighbourhoods, so it lies well inside one."""
        radii = self.tree.neighbourhood_radii(BOUND_NEIGHBOURS, sample=1000)
        diagonal = 0.9 * float(np.quantile(radii, 0.25))
        return float(diagonal / np.sqrt(self.tree.dimensions)) or 1.0

    def _explained(self, targets: Sites, side: float) -> Array:
        """kᵀK⁻¹k at flat targets. Boxes are halved where the data are so dense that a neighbourhood is too small."""
        boxes = _Boxes(embed(self.kernel, targets), self.tree.corner, side)
        explained = np.full(targets.size, np.nan)
        may_halve = side > self._box_side / 2**_MOST_HALVINGS

        def explain(chosen: Array) -> None:
            index = self.nearest(boxes.centres[chosen], BOUND_NEIGHBOURS)
            if may_halve and len(index) < self.sites.size:
                farthest = embed(self.kernel, self.sites.take(index[-1]))
                covered = distance(farthest, boxes.centres[chosen]) >= _COVERED * side * np.sqrt(self.tree.dimensions)
                chosen = chosen[covered]
                index = index[:, covered]
            if not len(chosen):
                return
            if boxes.counts[chosen].max() <= _LARGE_BOX:
                members = boxes.padded_members(chosen)
                explained[members] = self._in_small_boxes(index, targets.take(members))
            else:
                by_box = [boxes.members(box) for box in chosen]
                explained[np.concatenate(by_box)] = self._in_large_boxes(index, list(map(targets.take, by_box)))

        by_size = np.argsort(boxes.counts, kind="stable")  # Boxes of like size need little padding.
        batches = [by_size[run] for run in blocks(len(by_size), 1, _BOXES_AT_ONCE)]
        for_each(explain, batches, targets.size > 2**12)
        uncovered = np.isnan(explained)
        if may_halve and uncovered.any():
            explained[uncovered] = self._explained(targets.take(uncovered), side / 2)
        return explained

    def _in_small_boxes(self, index: Array, targets: Sites) -> Array:
        """kᵀK⁻¹k for targets of shape (members, boxes)."""
        if self._grid is not None and self._grid.condition < 1 / REDUNDANT:
            with contextlib.suppress(np.linalg.LinAlgError):
                return explained_on_grid(self.kernel, self.sites, self._grid, index, targets)
        white = self.systems(index).cross(targets)
        return np.asarray(np.einsum("k...,k...->...", white, white))

    def _in_large_boxes(self, index: Array, boxes: Sequence[Sites]) -> Array:
        """kᵀK⁻¹k for the flat targets of one box after another, by a matrix product with L⁻¹."""
        systems = self.systems(index)
        neighbours = len(index)
        identities = np.broadcast_to(np.eye(neighbours)[..., None], (neighbours, *index.shape))
        inverses = systems.whiten(identities)
        parts = []
        for box, targets in enumerate(boxes):
            inverse = np.ascontiguousarray(inverses[..., box])
            sites = systems.sites.take(np.s_[:, box])
            for run in blocks(targets.size, neighbours, 2**15):
                white = inverse @ sites.covariance(self.kernel, targets.take(run))
                parts.append(np.einsum("kt,kt->t", white, white))
        return np.concatenate(parts)

"""What distance is, and the search for neighbours by it.

Sites are first embedded: they become points of a space in which their distance is the length of a straight line.
`embed` does that under a kernel, and `embed_in_own_units` without one. Everything else here works on such points,
whose coordinates lie along the last dimension. No other module builds a k-d tree.

An index of neighbourhoods has the shape (neighbours, targets). The nearest comes first, and −1 means no neighbour.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.geometry import EARTH_RADIUS, Round

_WIDER = 1 + 1e-12
"""The factor on a radius, so that rounding does not leave out a neighbour that lies exactly on it."""


def embed(kernel: Kernel, sites: Sites) -> Array:
    """Points whose distances rank neighbours as the kernel's largest term does.

    They are in units of its lengths, along its turned axes. A periodic coordinate is bent into a circle, and latitude
    and longitude lie on a sphere.
    """
    return kernel.embed(sites)


def embed_in_own_units(
    sites: Sites, names: Sequence[str], periods: Sequence[float] = (), sphere: bool = False
) -> Array:
    """Points whose distances are those along the coordinates `names`, whatever a kernel's lengths are.

    `periods` has 0 for a coordinate that does not come round; give the same to the `Tree`. On the `sphere` the names
    are latitude and longitude, and the distances are chords in km.
    """
    columns = [sites[name].at for name in names]
    if sphere:
        columns = Round(EARTH_RADIUS, 360.0).embed(columns)
    else:
        for axis, period in enumerate(periods):
            if period:  # Twice, since the remainder of a tiny negative number rounds to the period itself.
                columns[axis] = columns[axis] % period % period
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def chord(arc: float) -> float:
    """The straight distance through the Earth between the ends of an arc of a great circle, both in km."""
    half_angle = min(arc / (2 * EARTH_RADIUS), math.pi / 2)
    return 2 * EARTH_RADIUS * math.sin(half_angle)


def distance(first: Array, second: Array) -> Array:
    """The distances between embedded points, which broadcast against each other."""
    return np.asarray(np.linalg.norm(first - second, axis=-1))


def distance_matrix(points: Array) -> Array:
    """The distances between every two of some embedded points."""
    return np.asarray(scipy.spatial.distance.cdist(points, points))


class Nearest(NamedTuple):
    """Neighbours and their distances, each of shape (neighbours, targets). Where there is none: −1 and infinity."""

    neighbours: Array
    distances: Array


class Tree:
    """The search among some embedded points. The targets of its queries are embedded in the same way.

    Which of two equally near points is found depends on how the tree is built: on the `order` in which it takes the
    points, and on whether it is `balanced`. One that is not is quicker to build.
    """

    def __init__(
        self, points: Array, *, balanced: bool = True, order: Array | None = None, periods: Sequence[float] = ()
    ) -> None:
        self.size, self.dimensions = points.shape
        self._tree = scipy.spatial.KDTree(
            points if order is None else points[order],
            balanced_tree=balanced,
            boxsize=periods if any(periods) else None,
        )
        # SciPy gives the number of points for no neighbour, which this turns into −1.
        self._numbers = np.append(np.arange(self.size) if order is None else order, -1)

    @classmethod
    def of(cls, kernel: Kernel, sites: Sites) -> Tree:
        """The search among flat sites under a kernel. Its ties do not depend on the order in which the sites come."""
        ascending = np.argsort(sites.distinct()[1], kind="stable")
        return cls(embed(kernel, sites), order=ascending)

    @property
    def corner(self) -> Array:
        """The least of each coordinate."""
        return np.asarray(self._tree.mins)

    def nearest(self, targets: Array, count: int, radius: float = math.inf) -> Nearest:
        """The `count` nearest points to each of some flat targets, as far as there are so many within the radius."""
        distances, places = self._tree.query(targets, range(1, count + 1), distance_upper_bound=radius * _WIDER)
        return Nearest(np.ascontiguousarray(self._numbers[places.T]), distances.T)

    def neighbourhood_radii(self, count: int, sample: int) -> Array:
        """For about `sample` of the points, the radius that holds `count` points, themselves included."""
        centres = self._tree.data[:: 1 + self.size // sample]
        return np.asarray(self._tree.query(centres, [min(count, self.size)])[0][:, 0])

    def any_within(self, targets: Array, radius: float) -> Array:
        """Whether each target, in an array of any shape, has a point within the radius."""
        distances, _ = self._tree.query(targets, distance_upper_bound=radius * _WIDER)
        return np.asarray(np.isfinite(distances))

    def count_within(self, targets: Array, radius: float) -> Array:
        """How many points lie within the radius of each target."""
        return np.asarray(self._tree.query_ball_point(targets, radius * _WIDER, return_length=True))

    def pairs_within(self, radius: float) -> Array:
        """The two ends of each pair of points that lie within the radius of each other, of shape (2, pairs)."""
        return np.asarray(self._numbers[self._tree.query_pairs(radius, output_type="ndarray").T])

    def count_pairs_within(self, radius: float) -> int:
        """How many such pairs there are, without the memory that they would take."""
        both_ways = int(self._tree.count_neighbors(self._tree, radius) - self.size)
        return both_ways // 2


def predecessors(points: Array, ranks: Array, count: int) -> Array:
    """For the points at some ascending `ranks` of an order, the `count` nearest of the points before them.

    The points are taken in bands from the last to the first. A band is the last quarter of the points that are left,
    and looks among all of those for half as many neighbours again as it needs, since some of them come too late. In a
    random order that is nearly always enough. The first band is small, and looks at all its points.
    """
    index = np.full((count, len(ranks)), -1)
    end = len(points)
    while (ranks < end).any():
        is_first_band = end <= 4 * count
        start = 0 if is_first_band else 3 * end // 4
        searched = end if is_first_band else 3 * count // 2
        band = np.flatnonzero((start <= ranks) & (ranks < end))
        if len(band):
            tree = Tree(points[:end], balanced=False)
            for run in blocks(len(band), searched, 2**20):
                columns = band[run]
                near = tree.nearest(points[ranks[columns]], searched).neighbours
                earlier = first_kept(near, (near >= 0) & (near < ranks[columns]), count)
                index[: len(earlier), columns] = earlier
        end = start
    return index


def first_kept(index: Array, keep: Array, count: int) -> Array:
    """The first `count` neighbours of each target for which `keep` is true, and then −1."""
    kept_first = np.argsort(~keep, axis=0, kind="stable")[:count]
    return np.take_along_axis(np.where(keep, index, -1), kept_first, axis=0)


def renumbered(index: Array, numbers: Array) -> Array:
    """An index among some of the points, as an index among all. `numbers` lists those that were searched."""
    return np.where(index >= 0, numbers[index], -1)


def compact_order(points: Array) -> Array:
    """An order in which points that follow each other lie close together: that of the leaves of a coarse tree."""
    return np.asarray(scipy.spatial.KDTree(points, 128, compact_nodes=False, balanced_tree=False).indices)

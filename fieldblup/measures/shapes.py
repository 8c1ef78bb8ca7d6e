"""Polygons and lines in a plane, and the weighted nodes that stand for the mean over them.

A point is (east, north), and an array over a lattice has the rows of equal north first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.measures.quadrature import piecewise, unit_rule

_SLIVER = 1e-9
"""The share of the fullest cell's cover below which that of a cell is rounding."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """Positions that broadcast to the weights, which sum to 1: a lattice stored by axis, or one row of points."""

    east: Array
    north: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Shape:
    """Parts that are each an array of edges, of shape (edges, 2 ends, 2). A polygon lies to the left of its edges."""

    parts: Sequence[Array]
    is_area: bool
    on_sphere: bool = False
    """Whether the points are degrees of longitude and latitude, so that true areas and lengths count."""

    @cached_property
    def box(self) -> Array:
        """The lowest and the highest corner."""
        return _box(np.concatenate(self.parts))

    @cached_property
    def area(self) -> float:
        """In the plane of the coordinates."""
        edges = np.concatenate(self.parts) - self.box[0]
        start, end = edges[:, 0], edges[:, 1]
        return float((start[:, 0] * end[:, 1] - end[:, 0] * start[:, 1]).sum() / 2)

    def cells(self, steps: Array, apart: bool) -> float:
        """About how many cells a lattice needs, for the whole or for the parts apart."""
        boxes = map(_box, self.parts) if apart else [self.box]
        return sum(math.prod((high - low) / steps + 1) for low, high in boxes)

    def lattice(self, origin: Array, steps: Array, blur: float) -> Nodes:
        """The centres of the cells that have a corner at `origin`, weighted by the area that is covered in each.

        That blurs the outline by a variance of 1/12 of a step squared, and taking cells for the nodes by as much
        again. So much `blur` is undone, which leaves small negative weights along the outline.
        """
        return _normalised(*self._covered(np.concatenate(self.parts), origin, steps, blur))

    def points(self, origin: Array, steps: Array, blur: float) -> Nodes:
        """The nodes of the `lattice` that have a weight. The space between the parts costs nothing."""
        pieces = []
        for part in self.parts:
            east, north, cover = np.broadcast_arrays(*self._covered(part, origin, steps, blur))
            covered = cover != 0
            pieces.append(np.array([east[covered], north[covered], cover[covered]]))
        east, north, cover = np.concatenate(pieces, axis=1)
        return _normalised(east[None], north[None], cover[None])

    def _covered(self, edges: Array, origin: Array, steps: Array, blur: float) -> tuple[Array, Array, Array]:
        """The centres of the cells around some edges, by axis, and the area that is covered in each."""
        edges = (edges - origin) / steps
        low, high = _box(edges)
        first = np.floor(low) - 1  # a margin of one cell takes the negative weights
        counts = np.ceil(high - first).astype(int) + 1
        east, north = (origin[k] + steps[k] * (first[k] + 0.5 + np.arange(counts[k])) for k in (0, 1))
        cover = _cover(edges - first, counts)
        if self.on_sphere:
            short_of_pole = 90 - steps[1] / 4
            cover *= np.cos(np.radians(north.clip(-short_of_pole, short_of_pole)))[:, None]
        if blur:
            _sharpen(cover, blur)
        cover[abs(cover) < _SLIVER * cover.max()] = 0.0
        if self.on_sphere and (abs(north) > 90).any():  # the last row short of a pole takes the weight of those beyond
            rows = np.flatnonzero(abs(north) <= 90)
            cover = np.add.reduceat(cover, [0, *rows[1:]])
            north = north[rows]
        return east[None], north[:, None], cover

    def along(self, steps: Array, least: int, most: int) -> tuple[Nodes, bool]:
        """Gauss's nodes on a line, about `steps` apart, and whether that would have taken more than `most`."""
        edges = np.concatenate(self.parts)
        edges = edges[(edges[:, 1] != edges[:, 0]).any(axis=1)]
        lags = edges[:, 1] - edges[:, 0]
        lengths = np.linalg.norm(lags / steps, axis=1)  # distances along the line count in steps
        corners = np.concatenate([[0.0], lengths.cumsum()])
        total = corners[-1]

        panels = math.ceil(np.clip(total, least, most) / 2)  # each has two nodes
        breaks = np.linspace(0, total, panels + 1)
        if len(corners) <= most // 2:
            breaks = np.union1d(breaks, corners)
        distances, widths = piecewise([breaks[:-1], breaks[1:]], unit_rule(2))
        distances, widths = distances.ravel(), widths.ravel()

        edge = np.minimum(np.searchsorted(corners, distances, side="right") - 1, len(edges) - 1)
        direction = lags[edge] / lengths[edge, None]
        east, north = (edges[edge, 0] + (distances - corners[edge])[:, None] * direction).T
        east_scale = np.cos(np.radians(north)) if self.on_sphere else 1.0
        true_lengths = widths * np.hypot(direction[:, 0] * east_scale, direction[:, 1])
        return _normalised(east[None], north[None], true_lengths[None]), bool(total > most)


def _box(edges: Array) -> Array:
    return np.array([edges.min(axis=(0, 1)), edges.max(axis=(0, 1))])


def _normalised(east: Array, north: Array, weights: Array) -> Nodes:
    return Nodes(east, north, weights / weights.sum())


def _sharpen(cover: Array, blur: float) -> None:
    """Undo a blur of this variance, in steps squared, by a step of diffusion backwards. It works in place."""
    northward = blur / 2 * np.diff(cover, axis=0)
    eastward = blur / 2 * np.diff(cover, axis=1)
    cover[:-1] -= northward
    cover[1:] += northward
    cover[:, :-1] -= eastward
    cover[:, 1:] += eastward


def _cover(edges: Array, counts: Array) -> Array:
    """The exact area of a polygon in each unit cell, by Green's theorem.

    The edges are cut at the lattice's lines. A piece that falls by d adds d to every cell east of its own, and to its
    own the part of d that lies east of it.
    """
    start = edges[:, 0]
    lags = edges[:, 1] - start
    edge, share = _cuts(edges)
    # A piece runs from one cut to the next. From the end of an edge to the start of another there is none.
    is_piece = np.diff(edge) == 0
    edge = edge[1:]
    middle = start[edge] + lags[edge] * (share[1:] + share[:-1])[:, None] / 2
    fall = np.where(is_piece, -lags[edge, 1] * np.diff(share), 0.0)

    column, row = np.clip(middle, 0, counts - 1).astype(int).T
    west_share = middle[:, 0] - column
    row_length = counts[0] + 1  # with a spare cell in the east
    cell = row * row_length + column
    size = counts[1] * row_length
    rises = np.bincount(cell, fall * (1 - west_share), size) + np.bincount(cell + 1, fall * west_share, size)
    return rises.reshape(counts[1], row_length)[:, :-1].cumsum(axis=1)


def _cuts(edges: Array) -> tuple[Array, Array]:
    """Where the edges start, cross a line of the unit lattice, or end: the edge, and the share of the way along it.

    They are in order along each edge in turn.
    """
    numbers = np.arange(len(edges))
    cut_edges = [numbers, numbers]
    shares = [np.zeros(len(edges)), np.ones(len(edges))]
    for axis in (0, 1):
        start, end = edges[..., axis].T
        first_line = np.floor(np.minimum(start, end)) + 1
        crossings = np.maximum(np.ceil(np.maximum(start, end)) - first_line, 0).astype(int)
        earlier_crossings = crossings.cumsum() - crossings
        edge = np.repeat(numbers, crossings)
        lines = first_line[edge] + np.arange(len(edge)) - earlier_crossings[edge]
        cut_edges.append(edge)
        shares.append((lines - start[edge]) / (end - start)[edge])
    edge = np.concatenate(cut_edges)
    share = np.concatenate(shares)
    order = np.lexsort([share, edge])
    return edge[order], share[order]

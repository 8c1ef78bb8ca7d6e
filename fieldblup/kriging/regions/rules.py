"""How finely a region is divided.

Nodes h apart add to the variance of a mean what observations h apart would leave of it. Under a kernel that is linear
at the origin, that is (h/s)³ of what observations s apart leave over an area, and (h/s)² along a line.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fieldblup import limits
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.regular import RegularAxis
from fieldblup.linalg.tensors import is_grid, spanned
from fieldblup.measures.shapes import Nodes, Shape
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Factor, Kernel

FINENESS = 8
"""The nodes to the spacing of the observations, or to the kernel's length if that is shorter."""
_FEWEST_NODES = 1000
"""A polygon has about so many at least, so that its outline is followed however sparse the data are."""
_FEWEST_ACROSS = 16
"""The same along each side of its box."""
_MOST_NODES = 2**20
"""A polygon's lattice has about so many at most, which bounds memory."""
_MOST_LOOSE = 4000
"""The nodes up to which every pair is summed, as it must be where they form no lattice."""
_OFFSET = 0.21
"""The shift of the nodes from an even grid of observations, in steps. There the aliases of the two lattices cancel."""
_CELL_VARIANCE = 1 / 12
"""The variance of a position within a cell, in steps squared: what one averaging over cells blurs an outline by."""


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule: weights on some sites, with a row for each of several sums.

    A region's sites have two dimensions, north and then east.
    """

    sites: Sites
    weights: Array
    steps: tuple[float, ...] | None = None
    """The steps east and north, if the sites are a lattice that divides the cells of an even grid of observations."""
    is_coarse: bool = False
    """Whether the region is too large or too thin to be divided as finely as the data call for."""

    def at(self, rest: Sites) -> Rule:
        """The same rule with the other coordinates and the covariates of a single site."""
        return replace(self, sites=rest.map(lambda array: array.reshape(1, 1)).with_functionals(self.sites.functionals))


class _ObservedGrid(NamedTuple):
    """Evenly spaced observations. Each array is (east, north)."""

    origin: Array
    steps: Array


class Divider:
    """Makes the rules for a kernel and the sites of its observations. `plane` names the coordinates (east, north)."""

    def __init__(self, kernel: Kernel, sites: Sites, plane: tuple[str, str], at_points: bool = False) -> None:
        """With `at_points` the nodes are never cells, and half as fine, so that they can be simulated."""
        self.plane = plane
        self._at_points = at_points
        sites = sites.select(plane)
        self._observation_count = sites.size
        factors = [factor for factor in kernel.factors if not factor.white and set(factor.names) & set(plane)]
        self._lengths = np.array([_shortest_length(factors, name) for name in plane])
        self._wraps = any(factor.wraps for factor in factors)
        """On a sphere no FFT runs along latitude, and cells need quadrature for every pair of them."""
        self._is_rough = not any(factor.smoothness for factor in factors)
        """Then the error arises all over a region, not at its outline, and cells may be twice as large."""
        axes = [sites[name].at for name in plane]
        self._is_grid = is_grid([axis.shape for axis in axes]) and all(len(spanned(axis.shape)) == 1 for axis in axes)
        self._even = _even_grid(axes) if self._is_grid else None
        is_product = all(len(factor.names) == 1 for factor in factors)
        is_large_grid = self._even is not None and sites.size > limits.EXACT
        self._as_cells = (is_product or is_large_grid) and not at_points and not self._wraps
        """Cell means have a closed form on a line, and their quadrature is done once for all regions on a grid."""
        if self._is_grid:
            self._spacing = np.array([_median_step(axis) for axis in axes])
        else:
            distinct, _ = sites.distinct()
            self._points = np.array([distinct[name].at for name in plane])
            self._spacing = _spacing(np.ptp(self._points, axis=1), distinct.size)

    def __call__(self, shape: Shape) -> Rule:
        sides = shape.box[1] - shape.box[0]
        scale = np.minimum(self._spacing_at(shape), self._lengths)
        fine = np.where(np.isfinite(scale), scale, sides.max()) / FINENESS
        if not shape.is_area:  # the error of a line's nodes falls more slowly, so they are closer
            nodes, is_coarse = shape.along(fine / 4, _FEWEST_NODES // 4, _MOST_LOOSE)
            return Rule(self._sites(nodes), nodes.weights[None], None, is_coarse)
        may_be_coarser = self._at_points or (self._as_cells and self._is_rough)
        steps = 2 * fine if may_be_coarser else fine
        fewest = _FEWEST_NODES // 2 if self._at_points else _FEWEST_NODES
        steps = steps * min(math.sqrt(shape.area / fewest / steps.prod()), 1.0)
        steps = np.minimum(steps, sides / _FEWEST_ACROSS)
        if not _is_sparse(shape, steps):
            return self._lattice(shape, steps, scale)
        if not self._at_points:
            steps = np.minimum(steps, fine)
        nodes = shape.points(shape.box[0] - _OFFSET * steps, steps, self._blur(as_cells=False))
        return Rule(self._sites(nodes), nodes.weights[None])

    def _spacing_at(self, shape: Shape) -> Array:
        """The observations' spacing along each coordinate: overall, or where the region lies if they are denser."""
        if self._is_grid:
            return self._spacing
        margin = np.nan_to_num(self._spacing, posinf=0) / 4
        low = shape.box[0] - margin
        high = shape.box[1] + margin
        is_inside = ((self._points >= low[:, None]) & (self._points <= high[:, None])).all(axis=0)
        return np.asarray(np.minimum(self._spacing, _spacing(high - low, int(np.count_nonzero(is_inside)))))

    def _lattice(self, shape: Shape, wanted: Array, scale: Array) -> Rule:
        """With the wanted steps unless those are too many. On an even grid they divide its own by a power of 2."""
        nodes_are_dear = self._at_points or self._wraps
        excess = shape.cells(wanted, False) / (_MOST_NODES // 16 if nodes_are_dear else _MOST_NODES)
        steps = wanted * math.sqrt(max(excess, 1.0))
        as_cells = self._as_cells
        if self._even is None:
            origin = shape.box[0] - _OFFSET * steps
            divides_grid = False
        else:
            grid = self._even
            leeway = 0.5 if excess > 1 else 1e-9  # the nearest power of 2, or else the next finer one
            steps = grid.steps / 2 ** np.ceil(np.log2(grid.steps / steps) - leeway)
            if excess > 1 and not nodes_are_dear:  # a huge region can still afford the cells of the grid itself
                as_cells = shape.cells(grid.steps, False) <= 4 * max(self._observation_count, _MOST_NODES)
                if as_cells:
                    steps = np.minimum(steps, grid.steps)
            origin = grid.origin if as_cells else grid.origin + (_OFFSET - 0.5) * steps
            divides_grid = bool((steps <= grid.steps).all())
        nodes = shape.lattice(origin, steps, self._blur(as_cells))
        outline_hardly_counts = as_cells and self._is_rough and shape.area > _MOST_NODES / 64 * steps.prod()
        good_enough = np.maximum(wanted, scale) if outline_hardly_counts else wanted
        is_coarse = bool((steps > 1.01 * good_enough).any())
        sites = self._sites(nodes, steps if as_cells else None)
        return Rule(sites, nodes.weights[None], tuple(steps) if divides_grid else None, is_coarse)

    def _blur(self, as_cells: bool) -> float:
        """How much blur of the outline the weights undo. Nodes that are to be simulated keep positive weights."""
        if self._at_points:
            return 0.0
        return 2 * _CELL_VARIANCE if as_cells else _CELL_VARIANCE

    def _sites(self, nodes: Nodes, widths: Array | None = None) -> Sites:
        """The nodes as points, or as cells of these widths."""
        sides = zip(self.plane, (nodes.east, nodes.north), np.zeros(2) if widths is None else widths, strict=True)
        return Sites({name: Functional.of(at, 0, width) for name, at, width in sides})


def _is_sparse(shape: Shape, steps: Array) -> bool:
    """Whether a shape has few nodes and fills little of its box, as islands do, so that loose nodes beat a lattice."""
    count = shape.area / steps.prod()
    return bool(
        count < _MOST_LOOSE
        and shape.cells(steps, apart=False) > 8 * count
        and shape.cells(steps, apart=True) < 4 * _MOST_NODES
    )


def _shortest_length(factors: Sequence[Factor], name: str) -> float:
    return min((factor.length_along(name) for factor in factors if name in factor.names), default=math.inf)


def _even_grid(axes: Sequence[Array]) -> _ObservedGrid | None:
    east, north = (RegularAxis.through(axis, sparseness=4) for axis in axes)
    if east is None or north is None:
        return None
    return _ObservedGrid(np.array([east.origin, north.origin]), np.array([east.step, north.step]))


def _median_step(axis: Array) -> float:
    return float(np.median(np.diff(np.unique(axis)))) if np.ptp(axis) else math.inf


def _spacing(sides: Array, count: int) -> Array:
    """The spacing of so many points spread evenly over a box, which may be flat."""
    spacing = max(math.sqrt(sides.prod() / count), sides.max() / count) if count else 0.0
    return np.full(2, spacing or math.inf)

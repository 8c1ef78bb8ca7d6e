"""Sums from scattered sources to many targets in a plane, by a tree of boxes around the targets.

Over a box, the sum from the sources that are well apart from it is so smooth that a polynomial gives it to ten digits.
Each box hands that polynomial and its other sources down to its halves, and only the smallest sum near ones directly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fieldblup.kriging.operators.base import CovarianceOperator
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import along, blocks, is_grid, on_dimensions
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel, Stationary
from fieldblup.model.kernels.geometry import Round
from fieldblup.model.kernels.nugget import without_nugget

_ORDER = 14
"""The Chebyshev nodes along each side of a box."""
_APART = 2.6
"""The distance from a box's centre, in its radii, beyond which a source is smooth enough for so many nodes."""
_NODES = np.polynomial.chebyshev.chebpts1(_ORDER)
_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _ORDER - 1))
_ARC = 1 / 8
"""The share of a period beyond which a polynomial does not follow the circle."""
_DIRECT = 2**15
"""Pairs of a source and a target that cost less than halving their box."""


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """A polynomial over a box, by its values at the Chebyshev nodes."""

    ends: Sequence[tuple[float, float]]
    values: Array
    """Of shape (nodes along each coordinate …, rows)."""

    def weights(self, k: int, at: Array) -> Array:
        """From the nodes to some positions along one coordinate."""
        low, high = self.ends[k]
        from_centre = (2 * at - low - high) / ((high - low) or 1.0)
        angles = np.arccos(from_centre.clip(-1, 1))
        return np.asarray(np.cos(angles[:, None] * np.arange(_ORDER)) @ _COEFFICIENTS)

    def on_grid(self, axes: Sequence[Array]) -> Array:
        out = self.values
        for k, at in enumerate(axes):
            out = along(self.weights(k, at), out, k)
        return out

    def at_points(self, positions: Sequence[Array]) -> Array:
        out = np.tensordot(self.weights(0, positions[0]), self.values, 1)
        for k in range(1, len(positions)):
            out = np.einsum("ta,ta...->t...", self.weights(k, positions[k]), out)
        return out


@dataclass(frozen=True, eq=False)
class _TargetBox:
    """Some targets, with the part of their sums that is already known."""

    index: Sequence[Array]
    """The places of its targets along each coordinate."""
    near: Array
    """The sources that are still to be summed."""
    far: _Polynomial | None
    """The sum over all other sources."""


class Treecode(CovarianceOperator):
    """For points in one or two coordinates, under kernels that are smooth everywhere but at the lag 0."""

    tolerance = 1e-8
    structured = False

    @staticmethod
    def suits(kernel: Kernel) -> bool:
        factors = without_nugget(kernel)[0].factors
        are_smooth = all(isinstance(factor, Stationary) and factor.analytic for factor in factors)
        return len(kernel.coordinates) <= 2 and are_smooth

    @staticmethod
    def work(kernel: Kernel, sources: int, targets: int) -> float:
        """An estimate, in evaluations of the kernel."""
        nodes_per_box = _ORDER ** len(kernel.coordinates)
        return float(60 * nodes_per_box * sources + 40 * targets)

    @classmethod
    def of(cls, kernel: Kernel, source: Sites, target: Sites) -> Treecode | None:
        """None unless it suits, and takes under half the work of the direct sum."""
        are_points = target.orders is not None and source.are_at_points
        if not are_points or len(source.names) > 2 or not cls.suits(kernel):
            return None
        pays = 2 * cls.work(kernel, source.size, target.size) < source.size * target.size
        return cls(kernel, source, target) if pays else None

    def __init__(self, kernel: Kernel, source: Sites, target: Sites) -> None:
        super().__init__(kernel, source, target)
        self._flat_source = source.flat()
        self._shapes = [target[name].at.shape for name in target.names]
        self._is_grid = is_grid(self._shapes)
        stored = target if self._is_grid else target.flat()
        self._positions = [stored[name].at.ravel() for name in target.names]
        """The axes of a grid of targets, or else the coordinates of each target."""
        self._without_nugget = without_nugget(kernel)[0]
        self._factors = [factor for factor in kernel.factors if isinstance(factor, Stationary)]

    def __call__(self, weights: Array) -> Array:
        columns = weights.reshape(len(weights), self.source.size).T
        counts = [len(positions) for positions in self._positions]
        out = np.empty((*(counts if self._is_grid else counts[:1]), len(weights)))
        boxes = [_TargetBox([np.arange(count) for count in counts], np.arange(self.source.size), None)]
        while boxes:
            divided = for_each(partial(self._descend, columns, out), boxes, True)
            boxes = [half for halves in divided for half in halves]
        sums = np.moveaxis(out, -1, 0)
        if self._is_grid:
            sums = on_dimensions(sums, self._shapes)
        return sums.reshape(len(weights), *self.target.shape)

    def _descend(self, weights: Array, out: Array, box: _TargetBox) -> list[_TargetBox]:
        """Write the sums of a small box, or else give its halves."""
        at = [positions[index] for positions, index in zip(self._positions, box.index, strict=True)]
        ends = [(float(positions.min()), float(positions.max())) for positions in at]
        sides = [(high - low) / self._length(name) for name, (low, high) in zip(self.target.names, ends, strict=True)]
        targets = self._sites(at, self._is_grid)
        has_few_targets = targets.size <= 3 * _ORDER ** len(at)  # hardly more than a polynomial has nodes
        if has_few_targets or targets.size * len(box.near) <= _DIRECT or not any(sides):
            sums = self._direct_sums(self.kernel, targets, box.near, weights)
            if box.far is not None:
                sums += box.far.on_grid(at) if self._is_grid else box.far.at_points(at)
            out[np.ix_(*box.index) if self._is_grid else box.index[0]] = sums
            return []
        box = self._with_far_sources_summed(box, ends, weights)
        longest = int(np.argmax(sides))
        low, high = ends[longest]
        is_lower = (at[longest] < (low + high) / 2) | (at[longest] == low)  # the middle may round to the low end
        return [self._part(box, longest, is_lower), self._part(box, longest, ~is_lower)]

    def _with_far_sources_summed(
        self, box: _TargetBox, ends: Sequence[tuple[float, float]], weights: Array
    ) -> _TargetBox:
        axes = [(low + high + (high - low) * _NODES) / 2 for low, high in ends]
        nodes = self._sites(axes, as_grid=True)
        is_far = self._is_far(nodes, self._flat_source.take(box.near))
        values = self._direct_sums(self._without_nugget, nodes, box.near[is_far], weights)
        if box.far is not None:
            values += box.far.on_grid(axes)
        return _TargetBox(box.index, box.near[~is_far], _Polynomial(ends, values))

    def _part(self, box: _TargetBox, axis: int, is_kept: Array) -> _TargetBox:
        """The box with only some of its positions along an axis."""
        if not self._is_grid:
            return replace(box, index=[index[is_kept] for index in box.index])
        return replace(box, index=[index[is_kept] if k == axis else index for k, index in enumerate(box.index)])

    def _sites(self, positions: Sequence[Array], as_grid: bool) -> Sites:
        """Sites of the targets' kind."""
        functionals = {}
        for name, at in zip(self.target.names, np.ix_(*positions) if as_grid else positions, strict=True):
            functionals[name] = Functional(at, self.target[name].order, self.target[name].width)
        return Sites(functionals)

    def _is_far(self, nodes: Sites, sources: Sites) -> Array:
        """Which sources are far from the nodes of a box under every factor, since each has its own cusp."""
        is_far = np.ones(sources.size, dtype=bool)
        for factor in self._factors:
            geometry = factor.geometry
            axes = [nodes[name].at for name in factor.names]
            if isinstance(geometry, Round) and max(map(np.ptp, axes)) > _ARC * geometry.period:
                return np.zeros(sources.size, dtype=bool)
            centre = [axis.mean(keepdims=True).ravel() for axis in axes]
            radius = geometry.distance(centre, axes).max()
            is_far &= geometry.distance(centre, [sources[name].at for name in factor.names]) > _APART * radius
        return is_far

    def _direct_sums(self, kernel: Kernel, target: Sites, sources: Array, weights: Array) -> Array:
        out = np.zeros((*target.shape, weights.shape[1]))
        for run in blocks(len(sources), target.size, 2**20):
            out += kernel.matrix(target, self._flat_source.take(sources[run])) @ weights[sources[run]]
        return out

    def _length(self, name: str) -> float:
        """The kernel's shortest length along a coordinate."""
        return min((factor.length_along(name) for factor in self._factors if name in factor.names), default=math.inf)

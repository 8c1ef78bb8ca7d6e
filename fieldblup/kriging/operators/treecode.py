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

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import along, blocks, is_grid, on_dimensions
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels import Kernel, Stationary
from fieldblup.model.kernels.geometry import Round
from fieldblup.model.kernels.nugget import without_nugget

_ORDER, _APART = 14, 2.6
"""Chebyshev nodes along each side of a box, and the distance from its centre, in radii, at which they suffice."""
_NODES = np.polynomial.chebyshev.chebpts1(_ORDER)
_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _ORDER - 1))
_ARC = 1 / 8
"""The share of a period beyond which a polynomial does not follow the circle."""
_DIRECT = 2**15
"""Pairs of a source and a target that cost less than halving their box."""


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """Its values have the shape (nodes along each coordinate …, rows)."""

    ends: Sequence[tuple[float, float]]
    values: Array

    def weights(self, k: int, at: Array) -> Array:
        low, high = self.ends[k]
        angles = np.arccos(((2 * at - low - high) / ((high - low) or 1.0)).clip(-1, 1))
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
class _Box:
    index: Sequence[Array]
    """Its targets' places along each coordinate."""
    near: Array
    """The sources that `far` lacks."""
    far: _Polynomial | None


class Treecode:
    """K(target, source) as an operator."""

    tolerance = 1e-8
    """Of a check against the plain sum, relative to the largest."""

    @staticmethod
    def suits(kernel: Kernel) -> bool:
        factors = without_nugget(kernel)[0].factors
        return len(kernel.coordinates) <= 2 and all(isinstance(one, Stationary) and one.analytic for one in factors)

    @staticmethod
    def work(kernel: Kernel, sources: int, targets: int) -> float:
        """In evaluations of the kernel."""
        return float(60 * _ORDER ** len(kernel.coordinates) * sources + 40 * targets)

    @classmethod
    def of(cls, kernel: Kernel, source: Sites, target: Sites) -> Treecode | None:
        """None unless it is the cheaper."""
        pays = 2 * cls.work(kernel, source.size, target.size) < source.size * target.size
        plain = cls.suits(kernel) and target.orders is not None and not source.has_cells
        return cls(kernel, source, target) if pays and plain and len(source.names) <= 2 else None

    def __init__(self, kernel: Kernel, source: Sites, target: Sites) -> None:
        self._kernel, self._source, self._target = kernel, source.flat(), target
        self.shape, self._shapes = (target.size, source.size), [probe.at.shape for probe in target.probes.values()]
        self._is_grid = is_grid(self._shapes)
        self._at = [probe.at.ravel() for probe in (target if self._is_grid else target.flat()).probes.values()]
        self._structured = without_nugget(kernel)[0]
        self._factors = [factor for factor in kernel.factors if isinstance(factor, Stationary)]

    def _sites(self, axes: Sequence[Array], as_grid: bool) -> Sites:
        pairs = zip(self._target.probes.items(), np.ix_(*axes) if as_grid else axes, strict=True)
        return Sites({name: Functional(at, probe.order, probe.width) for (name, probe), at in pairs})

    def _is_far(self, nodes: Sites, sources: Sites) -> Array:
        """Under every factor, since each has its own cusp."""
        far = np.ones(sources.size, dtype=bool)
        for factor in self._factors:
            own, geometry = [nodes[name].at for name in factor.names], factor.geometry
            if isinstance(geometry, Round) and max(map(np.ptp, own)) > _ARC * geometry.period:
                return np.zeros(sources.size, dtype=bool)
            centre = [at.mean(keepdims=True).ravel() for at in own]
            radius = geometry.distance(centre, own).max()
            far &= geometry.distance(centre, [sources[name].at for name in factor.names]) > _APART * radius
        return far

    def _sums(self, kernel: Kernel, target: Sites, sources: Array, weights: Array) -> Array:
        out = np.zeros((*target.shape, weights.shape[1]))
        for some in (sources[run] for run in blocks(len(sources), target.size, 2**20)):
            out += kernel.matrix(target, self._source.take(some)) @ weights[some]
        return out

    def _descend(self, weights: Array, out: Array, box: _Box) -> list[_Box]:
        """Write the sums of a small box, or else give its halves."""
        at = [own[index] for own, index in zip(self._at, box.index, strict=True)]
        ends, targets = [(float(own.min()), float(own.max())) for own in at], self._sites(at, self._is_grid)
        pairs = zip(self._target.names, ends, strict=True)
        sides = [(high - low) / self._length(name) for name, (low, high) in pairs]
        if targets.size <= 3 * _ORDER ** len(at) or targets.size * len(box.near) <= _DIRECT or not any(sides):
            sums = self._sums(self._kernel, targets, box.near, weights)
            if box.far is not None:
                sums += box.far.on_grid(at) if self._is_grid else box.far.at_points(at)
            out[np.ix_(*box.index) if self._is_grid else box.index[0]] = sums
            return []
        axes = [(low + high + (high - low) * _NODES) / 2 for low, high in ends]
        nodes = self._sites(axes, True)
        is_far = self._is_far(nodes, self._source.take(box.near))
        values = self._sums(self._structured, nodes, box.near[is_far], weights)
        values += 0.0 if box.far is None else box.far.on_grid(axes)
        box, k = _Box(box.index, box.near[~is_far], _Polynomial(ends, values)), int(np.argmax(sides))
        lower = (at[k] < sum(ends[k]) / 2) | (at[k] == ends[k][0])
        return [
            replace(box, index=[own if self._is_grid and j != k else own[half] for j, own in enumerate(box.index)])
            for half in (lower, ~lower)
        ]

    def _length(self, name: str) -> float:
        return min((one.length_along(name) for one in self._factors if name in one.names), default=math.inf)

    def apply(self, x: Array) -> Array:
        weights = x.transpose(1, 0, 2).reshape(x.shape[1], -1)
        out = np.empty((*map(len, self._at if self._is_grid else self._at[:1]), weights.shape[1]))
        boxes = [_Box([np.arange(len(own)) for own in self._at], np.arange(len(weights)), None)]
        while boxes:
            boxes = [half for halves in for_each(partial(self._descend, weights, out), boxes, True) for half in halves]
        out = np.moveaxis(out, -1, 0)
        out = on_dimensions(out, self._shapes) if self._is_grid else out
        return out.reshape(x.shape[0], x.shape[2], -1).transpose(0, 2, 1)

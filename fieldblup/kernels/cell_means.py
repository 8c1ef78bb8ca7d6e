"""Covariances of cell means by quadrature, split where the kernel has its cusp."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np

from fieldblup.measures.quadrature import piecewise, unit_rule
from fieldblup.measures.sites import Array, Probe, Sites

Nodes: TypeAlias = tuple[Array, Array, Array]
"""For each pair: positions in the first functional, positions in the second, and weights."""
Rule: TypeAlias = tuple[Array, Array]

_NEAR_NODES = (20, 10, 6)  # per piece and coordinate, for 1, 2 and more coordinates
_FAR_NODES = (6, 4, 3)
_MOST_NODES = (400, 60, 14)


class Integrand(Protocol):
    def at_points(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array: ...
    def length_along(self, name: str) -> float: ...
    def shifts_along(self, name: str) -> bool: ...
    def scaled(self, positions: Sequence[Array]) -> list[Array]: ...


def by_quadrature(factor: Integrand, a: Sites, b: Sites) -> Array:
    """The covariance of flat pairs of functionals of one kind."""
    names = a.names
    spans = [(a[name].width + b[name].width) / _length(factor, name) for name in names]
    ends = (factor.scaled([side[name].at for name in names]) for side in (a, b))
    distance = np.sqrt(sum((x - y) ** 2 for x, y in zip(*ends, strict=True)))
    span = np.sqrt(sum(one**2 for one in spans))
    far = np.broadcast_to(distance > 3 * span, a.shape)
    rank = min(len(names), 3) - 1
    lengths = max(float(np.max(a[name].width + b[name].width)) / factor.length_along(name) for name in names)
    extra = min(int(2 * lengths), _MOST_NODES[rank])
    out = np.empty(a.shape)
    out[far] = _sum(factor, a.take(far), b.take(far), _apart, unit_rule(_FAR_NODES[rank] + extra))
    out[~far] = _sum(factor, a.take(~far), b.take(~far), _split, unit_rule(_NEAR_NODES[rank] + extra, graded=True))
    return out


def _length(factor: Integrand, name: str) -> float:
    length = factor.length_along(name)
    return length if math.isfinite(length) else 1.0


def _sum(factor: Integrand, a: Sites, b: Sites, nodes: Callable[..., Nodes], rule: Rule) -> Array:
    """The tensor product of one rule per coordinate, in blocks of pairs."""
    p, q = ([int(probe.order) for probe in side.probes.values()] for side in (a, b))
    out = np.empty(a.shape)
    start, step = 0, 1
    while start < a.size:
        rows = slice(start, start + step)
        some_a, some_b = a.take(rows), b.take(rows)
        rules = [nodes(some_a[name], some_b[name], rule, factor.shifts_along(name)) for name in a.names]
        s, t = ([_own_axis(one[k], axis, len(rules)) for axis, one in enumerate(rules)] for k in (0, 1))
        values = factor.at_points(s, t, p, q)
        start, step = start + step, max(1, 2**18 * len(values) // values.size)
        for _, _, weights in reversed(rules):
            values = np.einsum("n...k,nk->n...", values, weights)
        out[rows] = values
    return out


def _own_axis(nodes: Array, axis: int, count: int) -> Array:
    return nodes.reshape(len(nodes), *(-1 if k == axis else 1 for k in range(count)))


def _apart(a: Probe, b: Probe, rule: Rule, shifts: bool) -> Nodes:
    """A plain product rule, for functionals that are far from each other."""
    (x, u), (y, v) = (rule if probe.width.any() else (np.zeros(1), np.ones(1)) for probe in (a, b))
    s = a.low[:, None] + a.width[..., None] * np.repeat(x, len(y))
    t = b.low[:, None] + b.width[..., None] * np.tile(y, len(x))
    return s, t, np.broadcast_to(np.outer(u, v).ravel(), s.shape)


def _split(a: Probe, b: Probe, rule: Rule, shifts: bool) -> Nodes:
    """A rule whose pieces end where the two positions meet."""
    if not a.width.any():
        if not b.width.any():
            return _apart(a, b, rule, shifts)
        t, s, weights = _split(b, a, rule, shifts)
        return s, t, weights
    if not b.width.any():
        s, weights = piecewise([a.low, np.clip(b.at, a.low, a.high), a.high], rule)
        return s, b.at[:, None], weights / weights.sum(axis=1, keepdims=True)
    area = (a.width * b.width)[..., None]
    if shifts:  # one integral over the lag, whose density is a trapezoid
        centre, outer, inner = a.at - b.at, (a.width + b.width) / 2, abs(a.width - b.width) / 2
        cusp = np.clip(0.0, centre - outer, centre + outer)
        lag, weights = piecewise([centre - outer, centre - inner, cusp, centre + inner, centre + outer], rule)
        density = np.minimum(outer[..., None] - abs(lag - centre[:, None]), (outer - inner)[..., None])
        return lag, np.zeros((len(lag), 1)), weights * density / area
    t, outer = piecewise([b.low, np.clip(a.low, b.low, b.high), np.clip(a.high, b.low, b.high), b.high], rule)
    low, high = a.low[:, None], a.high[:, None]
    s, inner = piecewise([low, np.clip(t, low, high), high], rule)
    weights = (inner * outer[..., None]).reshape(len(t), -1)
    return s.reshape(len(t), -1), np.repeat(t, s.shape[-1], axis=1), weights / area

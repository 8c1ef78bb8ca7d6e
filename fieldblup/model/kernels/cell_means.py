"""Covariances of cell means, by quadrature that is refined for each pair until it settles.

Along each coordinate the integral runs over the lag between the two cells, whose density is a trapezoid. The pieces
of the rule end at the trapezoid's corners and at the lag 0, where the kernel has its cusp.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fieldblup.errors import warn
from fieldblup.linalg.arrays import Array
from fieldblup.measures.quadrature import unit_rule
from fieldblup.measures.sites import Functional, Sites

ACCURACY = 1e-5
"""The share of the variance beyond which an error draws a warning."""
_NODE_COUNTS = (2, 3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200, 300)
"""The nodes per piece and coordinate in successive rules."""
_GROWTH = 1.5
"""About the ratio of one count to the one before."""
_MOST_NODES = 2**21
"""The refinement ends before a pair would have more nodes than this, which bounds the memory."""
_LARGE_CELL = 0.15
"""In lengths of the kernel. For larger cells the coarsest rules are not tried."""


class _Rule(NamedTuple):
    """Quadrature along one coordinate, with a row for each pair of functionals."""

    in_a: Array
    in_b: Array
    weights: Array


class Integrable(Protocol):
    """What the quadrature needs of a `Factor`."""

    @property
    def smoothness(self) -> float: ...
    def at_points(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array: ...
    def length_along(self, name: str) -> float: ...
    def shifts_along(self, name: str) -> bool: ...
    def scaled(self, positions: Sequence[Array]) -> list[Array]: ...


def by_quadrature(factor: Integrable, a: Sites, b: Sites, period: float | None = None) -> Array:
    """The covariance of flat pairs of functionals of one kind. `period` is that of the last coordinate."""
    if period is not None:
        name = a.names[-1]
        # A wide cell is halved, so that a pair meets only one of the cusps that come round with the period.
        if a[name].width.max() > period / 4:
            return np.asarray(sum(by_quadrature(factor, half, b, period) for half in _halves(a, name)) / 2)
        if b[name].width.max() > period / 4:
            return np.asarray(sum(by_quadrature(factor, a, half, period) for half in _halves(b, name)) / 2)
        turns = np.round((a[name].at - b[name].at) / period)
        a = a.with_functionals({name: Functional(a[name].at - period * turns, a[name].order, a[name].width)})

    first, index = _distinct_pairs(factor, a, b)
    a, b = a.take(first), b.take(first)
    are_near = _are_near(factor, a, b)
    out = np.empty(a.shape)
    for near in (False, True):
        rows = are_near == near
        if rows.any():
            out[rows] = _refined(factor, a.take(rows), b.take(rows), near)
    return np.asarray(out[index])


def _halves(sites: Sites, name: str) -> list[Sites]:
    at, order, width = sites[name].parts
    return [sites.with_functionals({name: Functional(at + shift * width, order, width / 2)}) for shift in (-0.25, 0.25)]


def _distinct_pairs(factor: Integrable, a: Sites, b: Sites) -> tuple[Array, Array]:
    """One pair of each set that differs by a shift, as most on a grid do, and each pair's place among those."""
    code = np.zeros(a.shape, dtype=np.intp)
    for name in a.names:
        in_a, in_b = a[name], b[name]
        rounding = 1e-12 * float(np.min(in_a.width + in_b.width))
        keys = [in_a.at - in_b.at] if factor.shifts_along(name) else [in_a.at, in_b.at]
        keys += [width for width in (in_a.width, in_b.width) if width.ndim and np.ptp(width) > rounding]
        for key in keys:
            values, rank = np.unique(np.round(key / rounding) if rounding else key, return_inverse=True)
            if int(code.max()) * len(values) > 2**60:  # numbered afresh, or the code would overflow
                code = np.unique(code, return_inverse=True)[1]
            code = code * len(values) + rank
    _, first, index = np.unique(code, return_index=True, return_inverse=True)
    return first, index


def _are_near(factor: Integrable, a: Sites, b: Sites) -> Array:
    """Which pairs are closer than the sum of their widths, so that the kernel's cusp matters to them."""
    centres_a = factor.scaled([a[name].at for name in a.names])
    centres_b = factor.scaled([b[name].at for name in a.names])
    distance = np.sqrt(sum((x - y) ** 2 for x, y in zip(centres_a, centres_b, strict=True)))
    widths = sum((a[name].width + b[name].width) / _length(factor, name) for name in a.names)
    return np.asarray(distance < widths)


def _length(factor: Integrable, name: str) -> float:
    length = factor.length_along(name)
    return length if math.isfinite(length) else 1.0


def _orders(sites: Sites) -> list[int]:
    return [int(functional.order) for functional in sites.functionals.values()]


def _variance_at_centres(factor: Integrable, sites: Sites) -> Array:
    centres = [functional.at for functional in sites.functionals.values()]
    return factor.at_points(centres, centres, _orders(sites), _orders(sites))


def _refined(factor: Integrable, a: Sites, b: Sites, near: bool) -> Array:
    """Raise the number of nodes until two rules in a row agree."""
    variance = np.sqrt(abs(_variance_at_centres(factor, a) * _variance_at_centres(factor, b))) * np.ones(a.size)
    sizes = [np.maximum(a[name].width, b[name].width) / factor.length_along(name) for name in a.names]
    allowed = variance * _tolerance(factor, sizes)
    coarsest, *counts = _node_counts(sizes, near)
    out, _ = _integrals(factor, a, b, coarsest, near)
    change = np.zeros(a.size)
    unsettled = np.arange(a.size)
    for count in counts:
        finer, nodes = _integrals(factor, a.take(unsettled), b.take(unsettled), count, near)
        change[unsettled] = abs(finer - out[unsettled])
        out[unsettled] = finer
        unsettled = unsettled[change[unsettled] > allowed[unsettled]]
        if not len(unsettled) or nodes * _GROWTH ** len(sizes) > _MOST_NODES:
            break
    if (change > ACCURACY * variance).any():
        warn(
            f"Cell means under {factor!r} are good to only {np.max(change / variance):.0e} of the variance. "
            "Use smaller cells, and combine them with `average`."
        )
    return out


def _node_counts(sizes: Sequence[Array], near: bool) -> Sequence[int]:
    """The rules to try. Near pairs and large cells start with finer ones."""
    if near:
        return _NODE_COUNTS[3:]
    if max(float(size.max()) for size in sizes) > _LARGE_CELL:
        return _NODE_COUNTS[2:]
    return _NODE_COUNTS


def _tolerance(factor: Integrable, sizes: Sequence[Array]) -> Array:
    """The share of the variance by which two rules may differ, for cells of these sizes in lengths.

    On a line, nodes are cheap. Elsewhere it is a millionth of what matters: of the small part of the variance that
    tells narrow cells apart, or of the part that averaging leaves in wide ones.
    """
    if len(sizes) == 1:
        return np.array(1e-12)
    widest = np.minimum(np.max(np.broadcast_arrays(*sizes), axis=0), 1.0)
    detail = widest ** min(2 * factor.smoothness + 1, 7)
    averaging = math.prod(np.maximum(size / 3, 1.0) for size in sizes)
    return np.asarray(np.maximum(1e-6 * detail / averaging, 1e-13))


def _integrals(factor: Integrable, a: Sites, b: Sites, count: int, near: bool) -> tuple[Array, int]:
    """The tensor product of one rule per coordinate, and the most nodes that a pair had.

    The pairs are taken in blocks. The first is cautiously small, and shows how many nodes a pair has.
    """
    out = np.empty(a.shape)
    most_nodes = 1
    start = 0
    block = max(1, 2**18 // (4 * count) ** (len(a.names) + 1))
    while start < a.size:
        rows = slice(start, start + block)
        some_a, some_b = a.take(rows), b.take(rows)
        rules = [_rule_along(factor, name, some_a, some_b, count, near) for name in a.names]
        nodes_a = _crossed([rule.in_a for rule in rules])
        nodes_b = _crossed([rule.in_b for rule in rules])
        values = factor.at_points(nodes_a, nodes_b, _orders(a), _orders(b))
        values = np.broadcast_to(values, (some_a.size, *(rule.weights.shape[1] for rule in rules)))
        most_nodes = max(most_nodes, values[0].size)
        for rule in reversed(rules):
            values = np.einsum("n...k,nk->n...", values, rule.weights)
        out[rows] = values
        start += block
        block = max(1, 2**17 // most_nodes)
    return out, most_nodes


def _crossed(nodes: Sequence[Array]) -> list[Array]:
    """Each coordinate's nodes along a dimension of their own, behind that of the pairs."""
    crossed = []
    for axis, along_axis in enumerate(nodes):
        shape = [-1 if k == axis else 1 for k in range(len(nodes))]
        crossed.append(along_axis.reshape(len(along_axis), *shape))
    return crossed


def _rule_along(factor: Integrable, name: str, first: Sites, second: Sites, count: int, near: bool) -> _Rule:
    """The rule along one coordinate. Its variable is the offset of the lag from that of the two centres.

    The offset's density is level out to ±inner, and falls to 0 at ±outer.
    """
    a = first[name].map(lambda array: array[:, None])
    b = second[name].map(lambda array: array[:, None])
    if not (a.width.any() or b.width.any()):
        return _Rule(a.at, b.at, np.ones(a.at.shape))
    both_are_cells = a.width.any() and b.width.any()
    lag = a.at - b.at
    outer, inner = (a.width + b.width) / 2, abs(a.width - b.width) / 2
    length = factor.length_along(name)

    breaks = [-outer, outer]
    if both_are_cells:
        breaks += [-inner, inner]
    if near:  # the kernel's cusp
        breaks.append(-lag)
    if near or len(first.names) == 1:  # where a kernel of finite range ends
        breaks += [-length - lag, length - lag]
    low, high = _pieces(breaks, outer * np.ones(lag.shape))

    unit_nodes, unit_weights = unit_rule(count, crowded=near)
    if near:  # even in u = asinh(lag / scale), so that a wide cell does not step over the kernel
        scale = np.minimum(length, 4 * outer)[..., None]
        low, high = (np.arcsinh((end + lag[..., None]) / scale) for end in (low, high))
        u = low + (high - low) * unit_nodes
        offset = scale * np.sinh(u) - lag[..., None]
        weights = (high - low) * unit_weights * np.cosh(u)
    else:
        offset = low + (high - low) * unit_nodes
        weights = (high - low) * unit_weights
    offset = offset.reshape(len(lag), -1)
    weights = weights.reshape(len(lag), -1)

    if both_are_cells:
        weights = weights * np.minimum(outer - abs(offset), np.minimum(a.width, b.width))
    weights = weights / weights.sum(axis=1, keepdims=True)
    if factor.shifts_along(name):
        return _Rule(lag + offset, np.zeros(lag.shape), weights)
    return _along_overlap(a, b, offset, weights, 1 + count // 3 if both_are_cells else 1)


def _pieces(breaks: Sequence[Array], outer: Array) -> tuple[Array, Array]:
    """The ends of the pieces of ±outer, of shape (pairs, pieces, 1), with as few empty ones as the shape allows."""
    edges = np.concatenate([np.clip(edge, -outer, outer) for edge in breaks], axis=1)
    edges = np.sort(edges, axis=1)
    empty = np.diff(edges, axis=1) <= 1e-14 * outer
    most_pieces = (~empty).sum(axis=1).max()
    kept = np.argsort(empty, axis=1, kind="stable")[:, :most_pieces]
    return np.take_along_axis(edges, kept, 1)[..., None], np.take_along_axis(edges, kept + 1, 1)[..., None]


def _along_overlap(a: Functional, b: Functional, offset: Array, weights: Array, count: int) -> _Rule:
    """For a kernel that is not a function of the lag: at each lag, nodes along the stretch that the cells share."""
    unit_nodes, unit_weights = unit_rule(count)
    low = np.maximum(-b.width / 2, -a.width / 2 - offset)
    high = np.minimum(b.width / 2, a.width / 2 - offset)
    within = (low[..., None] + (high - low)[..., None] * unit_nodes).reshape(len(offset), -1)
    in_a = a.at + within + np.repeat(offset, count, axis=1)
    return _Rule(in_a, b.at + within, (weights[..., None] * unit_weights).reshape(len(offset), -1))

"""Signed measures on a design: sums of products of a discrete part and one measure per interval."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.measures.quadrature import adaptive, unit_rule
from fieldblup.measures.sites import Functional, Sites
from fieldblup.measures.trace import Trace

Integrand: TypeAlias = Callable[[Mapping[str, Array], Mapping[str, int]], Array]
"""A derivative of a function, given the positions and the order for each coordinate."""

_SITES_AT_ONCE = 4096
"""A function is integrated over so many sites at a time, which bounds the memory."""


@dataclass(frozen=True, eq=False)
class Line:
    """Rows of measures on an interval: weights on some functionals, plus a smooth density on the values.

    A functional with a width is a density too, constant over that width.
    """

    ends: Array
    functionals: Functional
    """Flat, with an order and a width for each position."""
    weights: Array
    smooth: Callable[[Array], Array] | None = None

    def atoms(self, at: Array, order: int) -> Array:
        """The weights on a derivative at exactly these positions."""
        functionals = self.functionals
        is_atom = (functionals.order == order) & (functionals.width == 0)
        is_there = functionals.at == at[:, None]
        return np.asarray(self.weights @ (is_atom & is_there).T)

    def density(self, at: Array, order: int) -> Array:
        """The density on a derivative at these positions."""
        functionals = self.functionals
        is_cell = (functionals.order == order) & (functionals.width > 0)
        height = np.divide(1.0, functionals.width, out=np.zeros(len(functionals.at)), where=is_cell)
        inside = abs(at[:, None] - functionals.at) <= functionals.width * (0.5 + 1e-12)  # edges count, however rounded
        density = self.weights @ np.where(inside, height, 0.0).T
        if self.smooth is not None and not order:
            start, stop = self.ends
            on_interval = (at >= start) & (at <= stop)
            density = density + self.smooth(np.clip(at, start, stop)) * on_interval
        return np.where(np.isnan(at), np.nan, density)

    def masses(self, order: int) -> Array:
        """The mass of the density, in parts: first that of the cells, then that at each node of a rule."""
        nodes, weights = unit_rule(8, panels=8)
        in_cells = self.weights @ ((self.functionals.order == order) & (self.functionals.width > 0))
        if self.smooth is None or order:
            return np.column_stack([in_cells, np.zeros((len(in_cells), len(nodes)))])
        length = np.ptp(self.ends)
        return np.column_stack([in_cells, self.smooth(self.ends[0] + length * nodes) * weights * length])

    def on_samples(self, trace: Trace, pieces: int = 256) -> Array:
        """The weights on a trace's samples that integrate it. A smooth density is cut into at least `pieces`."""
        functionals = self.functionals
        out = np.zeros((len(self.weights), trace.size))
        for k in np.flatnonzero(self.weights.any(axis=0)):
            mean = trace.mean(functionals.low[k], functionals.high[k], int(functionals.order[k]))
            out += self.weights[:, k, None] * mean
        if self.smooth is not None:
            nodes, weights = trace.rule(self.ends[0], self.ends[1], pieces)
            out += trace.combine(nodes, self.smooth(nodes) * weights)
        return out


@dataclass(frozen=True, eq=False)
class Products:
    """Rows of products: weights on the discrete sites, times a row of each line."""

    discrete: Array
    lines: Mapping[str, Line]
    mix: Array | None = None
    """Each measure as a combination of the rows; None if the rows are the measures."""

    def mixed(self, rows: Array) -> Array:
        """From something for each row to the same for each measure."""
        return rows if self.mix is None else np.tensordot(self.mix, rows, 1)

    def combined(self, mix: Array) -> Products:
        """Combinations of these measures."""
        return replace(self, mix=mix if self.mix is None else mix @ self.mix)


@dataclass(frozen=True, eq=False)
class _Part:
    """Functionals of one kind on some of the coordinates, with rows of weights."""

    sites: Sites
    weights: Array
    density: Callable[[Array], Array] | None = None


@dataclass(frozen=True, eq=False)
class Measures:
    """Several measures on one design. `sites` are flat, and lack the coordinates that are observed continuously."""

    count: int
    sites: Sites
    products: Sequence[Products]

    def atoms(self, name: str, members: Array) -> Array:
        """The ends of an interval, and the positions between them where some of the measures have an atom."""
        positions = []
        for products in self.products:
            line = products.lines[name]
            rows = line.weights[members] if products.mix is None else abs(products.mix[members]) @ abs(line.weights)
            is_atom = rows.any(axis=0) & (line.functionals.width == 0)
            positions += [line.ends, line.functionals.at[is_atom]]
        return np.unique(np.concatenate(positions))

    def acts_on(self, among: Array) -> bool:
        """Whether any of these sites has a weight."""
        return any(products.discrete[:, among].any() for products in self.products)

    def table(self, read: Mapping[str, Callable[[Line], Array]], among: Array) -> Array:
        """Of shape (measures, some sites, …), with one more dimension for what is read off each line."""
        total = np.zeros(())
        for products in self.products:
            rows = products.discrete[:, among]
            for name, reader in read.items():
                rows = np.einsum("r...,rk->r...k", rows, reader(products.lines[name]))
            total = total + products.mixed(rows)
        return total

    def integral(self, function: Integrand) -> Array:
        """The integral of a function under each measure, to about 1e-11 of that of the absolute values."""
        terms = []
        for products in self.products:
            discrete_parts = _by_kind(self.sites, products.discrete)
            line_parts = [_line_parts(name, line) for name, line in products.lines.items()]
            for parts in itertools.product(discrete_parts, *line_parts):
                terms.append(_ProductOfParts(products, parts, function))
        size = sum((term.size() for term in terms), np.zeros(self.count))
        scale = np.where(size > 0, size, 1.0)
        return sum((term.integral(scale) for term in terms), np.zeros(self.count))


def _by_kind(sites: Sites, weights: Array) -> Iterator[_Part]:
    """The sites that have a weight, in parts of one kind each."""
    for mask, kind in sites.kinds():
        used = np.flatnonzero(mask & weights.any(axis=0))
        for start in range(0, len(used), _SITES_AT_ONCE):
            some = used[start : start + _SITES_AT_ONCE]
            yield _Part(kind.take(some), weights[:, some])


def _line_parts(name: str, line: Line) -> Iterator[_Part]:
    yield from _by_kind(Sites({name: line.functionals}), line.weights)
    if line.smooth is not None:
        length = np.ptp(line.ends)
        whole = Sites({name: Functional.of([line.ends.mean()], 0, length)})
        yield _Part(whole, np.full((len(line.weights), 1), length), line.smooth)


class _ProductOfParts:
    """One choice of part for each factor of some products. A cell is crossed by a variable u on [0, 1]."""

    def __init__(self, products: Products, parts: Sequence[_Part], function: Integrand) -> None:
        self._mix = products.mix
        self._parts = parts
        self._function = function
        self._grid = Sites.product_of([part.sites for part in parts])
        self._cell_names = [name for name in self._grid.names if self._grid[name].width.any()]

    def _values(self, across: Sequence[Array], absolute: bool = False) -> Array:
        """The integrand at some u for each coordinate with cells, with one more dimension for the measures."""
        taken: Callable[[Array], Array] = np.abs if absolute else np.asarray
        grid = self._grid
        part_count = len(self._parts)
        at = {name: grid[name].at for name in grid.names}
        for name, u in zip(self._cell_names, across, strict=True):
            at[name] = grid[name].low + grid[name].width * u.reshape(u.shape + (1,) * part_count)
        values = taken(self._function(at, {name: int(grid[name].order) for name in grid.names}))
        u_shape = np.broadcast_shapes(*(u.shape for u in across))
        values = np.broadcast_to(values, u_shape + tuple(part.weights.shape[1] for part in self._parts))

        # Each part's sites are summed away under its weights, from the last part to the first.
        rows = values @ taken(self._parts[-1].weights).T
        for part in reversed(self._parts[:-1]):
            rows = np.einsum("...kr,rk->...r", rows, taken(part.weights))
        for part in self._parts:
            if part.density is not None:
                positions = at[part.sites.names[0]]
                density = taken(part.density(positions.ravel()))
                rows = rows * density.T.reshape(*positions.shape[:-part_count], -1)
        return rows if self._mix is None else np.asarray(rows @ taken(self._mix).T)

    def size(self) -> Array:
        """Roughly, the integral of the absolute values."""
        nodes, _ = unit_rule(7)
        values = self._values(np.ix_(*(nodes for _ in self._cell_names)), absolute=True)
        return np.asarray(values.reshape(math.prod(values.shape[:-1]), -1).mean(axis=0))

    def integral(self, scale: Array, outer: Sequence[Array] = ()) -> Array:
        """The integral over the variables that follow the `outer` ones, to a small share of `scale`.

        Each inner integral is ten times as accurate as the one around it, whose halving would else chase its errors.
        """
        left = len(self._cell_names) - len(outer)
        if not left:
            return self._values(outer)

        def inner(u: Array) -> Array:
            return np.asarray(self.integral(scale, [*outer, u.reshape(-1, *(1,) * len(outer))]) / scale)

        return np.asarray(scale * adaptive(inner, 1e-13 * 10**left))

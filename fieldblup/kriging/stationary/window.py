"""Kriging from the observations in a window of an even grid, whose variance is at least the exact one.

Near its core a window holds single observations. Further out it holds their means under hat functions that widen with
the distance, so that a few hundred rows stand for all that matters, however much noise there is to average out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import blas, lapack

from fieldblup.kriging.operators.lags import Lagged
from fieldblup.kriging.operators.phases import distinct
from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import rounded_cholesky
from fieldblup.linalg.lagrange import lagrange
from fieldblup.linalg.tensors import along, along_columns, blocks, row_products, unzipped


@dataclass(frozen=True)
class KnotPattern:
    """How a window's knots, the peaks of its hats, lie along one axis on either side of its core."""

    even: int
    """So many knots are one `unit` apart."""
    radius: int
    """The distance of the last knot from the core."""
    growth: float = 1.0
    """What the spacing gains with each step of distance beyond the even knots."""
    unit: int = 1
    """The spacing in the core, in steps of the grid."""

    def _offsets(self, unit: int) -> Array:
        """The distances of the knots from the core."""
        offsets = [0]
        while offsets[-1] < self.radius:
            beyond_even = offsets[-1] - (self.even - 1) * unit
            spacing = unit + max(0, round(self.growth * beyond_even))
            offsets.append(min(offsets[-1] + spacing, self.radius))
        return np.array(offsets)

    def knots(self, low: int, high: int, size: int) -> Array:
        """The knots around the core from node `low` to node `high`, on an axis of `size` nodes.

        The ends of the axis have single nodes whatever the unit, since they tell most about the outside.
        """
        offsets = self._offsets(self.unit if high > low else 1)
        knots = np.concatenate([low - offsets, np.arange(low, high, self.unit), high + offsets]).clip(0, size - 1)
        if self.unit > 1:
            from_end = self._offsets(1)
            from_end = from_end[: np.count_nonzero(np.diff(from_end) < self.unit) + 1]
            at_ends = np.concatenate([from_end, size - 1 - from_end])
            knots = np.append(knots, at_ends[(at_ends >= knots.min()) & (at_ends <= knots.max())])
        return np.unique(knots)

    @property
    def has_every_node(self) -> bool:
        return self.unit == 1 and self.even >= self.radius

    def finer(self) -> KnotPattern:
        """With a third more even knots. This and the next three are the ways in which a window grows."""
        even = self.even + max(1, self.even // 3)
        return replace(self, even=even, radius=max(self.radius, even * self.unit))

    def longer(self) -> KnotPattern:
        return replace(self, radius=math.ceil(1.6 * self.radius))

    def denser(self) -> KnotPattern:
        return replace(self, growth=0.6 * self.growth)

    def halved(self) -> KnotPattern:
        return replace(self, unit=max(1, self.unit // 2))


Patterns: TypeAlias = tuple[KnotPattern, ...]
"""One for each axis."""


def extent(knots: Sequence[Array]) -> tuple[slice, ...]:
    """The nodes of the grid that a window covers."""
    return tuple(slice(axis[0], axis[-1] + 1) for axis in knots)


class Window:
    """Its rows are the products of one hat along each axis. Knots and positions count from the first knot."""

    shared = ("_grid",)
    """What a cache does not count as its size."""

    def __init__(self, grid: EvenGrid, knots: Sequence[Array]) -> None:
        self._grid = grid
        self._knots = knots
        self.span = tuple(int(axis[-1]) + 1 for axis in knots)
        """The nodes that it covers along each axis."""
        self.shape = tuple(map(len, knots))
        self.size = math.prod(self.shape)
        self.has_every_node = self.span == self.shape
        self.gram = self._gram()
        """The covariance of its rows, LLᵀ."""
        self.lower = rounded_cholesky(self.gram)

    @cached_property
    def hats(self) -> list[Array]:
        """For each axis a matrix (knots, nodes), whose rows add up to 1."""
        hats = []
        for knots, span in zip(self._knots, self.span, strict=True):
            heights = lagrange(knots, np.arange(span), 2).dense().T
            hats.append(heights / heights.sum(axis=1, keepdims=True))
        return hats

    def _gram(self) -> Array:
        if self.has_every_node:
            codes = self._grid.codes(np.ix_(*self._knots)).ravel()
            return self._grid.between(codes, codes)
        table = self._grid.near([span - 1 for span in self.span])
        for k in reversed(range(len(self.span))):
            table = along(_overlaps(self.hats[k]), table, k)
        return unzipped(table, self.shape).reshape(self.size, -1)

    def cross(self, lagged: Lagged, positions: Sequence[Array], tensor: bool) -> Array:
        """The covariance of the rows with targets: every combination of the positions if `tensor`, else points."""
        if tensor:
            return self._with_grid(lagged, positions)
        runs = blocks(len(positions[0]), math.prod(self.span))
        return np.hstack([self._with_points(lagged, [at[run] for at in positions]) for run in runs])

    def _with_grid(self, lagged: Lagged, positions: Sequence[Array]) -> Array:
        """From a table of the distinct lags along each axis."""
        lags = [distinct(at - np.arange(span)[:, None]) for at, span in zip(positions, self.span, strict=True)]
        table = lagged.table([values for values, _ in lags])
        for k in reversed(range(len(lags))):
            values, index = lags[k]
            if self.shape[k] == self.span[k]:
                table = table.take(index.ravel(), axis=k)
            else:
                table = along_columns(_under_hats(self.hats[k], index, len(values)).dot, table, k)
        return unzipped(table, self.shape).reshape(self.size, -1)

    def _with_points(self, lagged: Lagged, positions: Sequence[Array]) -> Array:
        nodes = [node[..., None] for node in np.indices(self.span, sparse=True)]
        cross = lagged([at - node for at, node in zip(positions, nodes, strict=True)])
        if not self.has_every_node:
            for k, hats in enumerate(self.hats):
                cross = along(hats, cross, k)
        return cross.reshape(self.size, -1)

    def whiten(self, cross: Array) -> Array:
        """L⁻¹ times the columns, which are overwritten."""
        return _whitened(self.lower, cross)

    def weights(self, white: Array) -> Array:
        """The kriging weights on the nodes, for one whitened target."""
        weights: Array = blas.dtrsv(self.lower, white, lower=True, trans=1).reshape(self.shape)
        for k, hats in enumerate(self.hats):
            weights = along(hats.T, weights, k)
        return weights

    @cached_property
    def _inverse_columns(self) -> Array:
        """The columns of L⁻¹, as rows."""
        return np.asarray(lapack.dtrtri(self.lower, lower=True)[0].T)

    def added_by_gaps(self, white: Array, gaps: Array) -> Array:
        """What the variance of whitened targets gains if some flat nodes are missing, where every node is a row.

        That is the square of their part along L⁻¹ of those nodes.
        """
        columns = self._inverse_columns[gaps].T
        if len(gaps) == 1:
            return np.asarray((columns[:, 0] @ white) ** 2 / (columns**2).sum())
        basis, _ = scipy.linalg.qr(columns, mode="economic", overwrite_a=True, check_finite=False)
        part = basis.T @ white
        return np.asarray(np.einsum("gt,gt->t", part, part))


class MaskedWindow:
    """A window whose hats leave out some flat nodes. A row that has no other node is dropped."""

    def __init__(self, window: Window, grid: EvenGrid, gaps: Array) -> None:
        self._window = window
        self._gaps = np.unravel_index(gaps, window.span)
        by_axis = (hats.T[nodes] for hats, nodes in zip(window.hats, self._gaps, strict=True))
        self._gap_weights = row_products(by_axis, len(gaps))
        """H, of shape (gaps, rows): what is taken from each row."""
        self._is_kept = self._gap_weights.sum(axis=0) < 1 - 1e-9
        gram = window.gram
        if not window.has_every_node:
            # With C the rows' covariance with the gaps, the new one is gram − CH − HᵀCᵀ + HᵀKH.
            h = self._gap_weights
            codes = grid.codes(self._gaps)
            c = window.cross(grid.lagged, self._gaps, False) + grid.noise * h.T
            half_change = (c - h.T @ grid.between(codes, codes) / 2) @ h
            gram = gram - half_change - half_change.T
        gram = gram[self._is_kept][:, self._is_kept]
        self._lower = rounded_cholesky(gram) if len(gram) else gram

    def whitened(self, lagged: Lagged, positions: Sequence[Array], tensor: bool) -> Array:
        """L⁻¹ times the covariances with targets, which are given as to `Window.cross`."""
        cross = self._window.cross(lagged, positions, tensor)
        if not self._is_kept.any():
            return cross[:0]
        if not self._window.has_every_node:
            lags = []
            for at, nodes in zip(np.ix_(*positions) if tensor else positions, self._gaps, strict=True):
                lags.append(at - nodes.reshape(-1, *(1,) * at.ndim))
            cross -= self._gap_weights.T @ lagged(lags).reshape(len(self._gap_weights), -1)
        return _whitened(self._lower, cross[self._is_kept])


def _whitened(lower: Array, columns: Array) -> Array:
    return np.asarray(blas.dtrsm(1.0, lower, columns.T, side=1, lower=True, trans_a=1, overwrite_b=True).T)


def _overlaps(hats: Array) -> Array:
    """For each pair of hats, the total weight of the pairs of nodes at each lag from 1 − span to span − 1."""
    count, span = hats.shape
    reversed_hats = np.pad(hats[:, ::-1], [(0, 0), (span, span)])
    out = np.zeros((count, count, 2 * span - 1))
    for k, hat in enumerate(hats):
        nodes = np.flatnonzero(hat)
        width = len(nodes)
        shifts = sliding_window_view(reversed_hats[:, span + 1 - width : 2 * span - 1 + width], width, 1)
        out[k, :, nodes[0] : nodes[-1] + span] = shifts @ hat[nodes[::-1]]
    return out.reshape(count * count, -1)


def _under_hats(hats: Array, index: Array, lag_count: int) -> scipy.sparse.csr_array:
    """The matrix from distinct lags to each hat's covariance with each target, given the lag of each (node, target)."""
    targets = index.shape[1]
    hat, node = np.nonzero(hats)
    rows = (hat[:, None] * targets + np.arange(targets)).ravel()
    columns = index[node].ravel()
    entries = np.repeat(hats[hat, node], targets)
    return scipy.sparse.csr_array((entries, (rows, columns)), shape=(len(hats) * targets, lag_count))

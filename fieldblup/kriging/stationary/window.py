"""Kriging from the observations in a window of an even grid, whose variance is at least the exact one.

Near its core a window holds single observations. Further out it holds their means under hat functions that widen with
the distance, so that a few hundred rows stand for all that matters, however much noise there is to average out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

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
from fieldblup.linalg.tensors import along, along_columns, blocks, row_products


@dataclass(frozen=True)
class Grading:
    """How a window's knots lie along one axis, on either side of its core."""

    even: int
    """So many are one `unit` apart."""
    reach: int
    """The distance of the last."""
    growth: float = 1.0
    """What the spacing gains with each step of distance beyond the even ones."""
    unit: int = 1

    def _offsets(self, unit: int) -> Array:
        offsets = [0]
        while offsets[-1] < self.reach:
            beyond = offsets[-1] - (self.even - 1) * unit
            offsets.append(min(offsets[-1] + unit + max(0, round(self.growth * beyond)), self.reach))
        return np.array(offsets)

    def knots(self, low: int, high: int, size: int) -> Array:
        """Around a core. The ends of the axis have single nodes whatever the unit: they tell most about the outside."""
        offsets = self._offsets(self.unit if high > low else 1)
        knots = np.concatenate([low - offsets, np.arange(low, high, self.unit), high + offsets]).clip(0, size - 1)
        if self.unit > 1:
            fine = self._offsets(1)
            fine = fine[: np.count_nonzero(np.diff(fine) < self.unit) + 1]
            ends = np.concatenate([fine, size - 1 - fine])
            knots = np.append(knots, ends[(ends >= knots.min()) & (ends <= knots.max())])
        return np.unique(knots)

    @property
    def is_plain(self) -> bool:
        return self.unit == 1 and self.even >= self.reach

    def finer(self) -> Grading:
        even = self.even + max(1, self.even // 3)
        return replace(self, even=even, reach=max(self.reach, even * self.unit))

    def longer(self) -> Grading:
        return replace(self, reach=math.ceil(1.6 * self.reach))

    def denser(self) -> Grading:
        return replace(self, growth=0.6 * self.growth)

    def halved(self) -> Grading:
        return replace(self, unit=max(1, self.unit // 2))


class Window:
    """The product of the hats on some knots along each axis. Knots and positions count from the first knot."""

    shared = ("_grid",)

    def __init__(self, grid: EvenGrid, knots: Sequence[Array]) -> None:
        self._grid, self._knots = grid, knots
        self.span, self.shape = tuple(int(own[-1]) + 1 for own in knots), tuple(map(len, knots))
        self.size, self.is_plain = math.prod(self.shape), self.span == self.shape
        self.gram = self._gram()
        self.lower = rounded_cholesky(self.gram)

    @cached_property
    def hats(self) -> list[Array]:
        """For each axis: (knots, nodes)."""
        hats = [
            lagrange(knots, np.arange(span), 2).dense().T for knots, span in zip(self._knots, self.span, strict=True)
        ]
        return [own / own.sum(axis=1, keepdims=True) for own in hats]

    def _gram(self) -> Array:
        if self.is_plain:
            codes = self._grid.codes(np.ix_(*self._knots)).ravel()
            return self._grid.between(codes, codes)
        gram = self._grid.near([span - 1 for span in self.span])
        for k in reversed(range(len(self.span))):
            gram = along(_overlaps(self.hats[k]), gram, k)
        return _rows_first(gram, self.shape)

    def cross(self, lagged: Lagged, positions: Sequence[Array], tensor: bool) -> Array:
        """The covariance of the rows with targets: every combination of the positions if `tensor`, else points."""
        if not tensor:
            return np.hstack(
                [
                    self._at_points(lagged, [p[run] for p in positions])
                    for run in blocks(len(positions[0]), math.prod(self.span))
                ]
            )
        lags = [distinct(own - np.arange(span)[:, None]) for own, span in zip(positions, self.span, strict=True)]
        cross = lagged.table([values for values, _ in lags])
        for k in reversed(range(len(lags))):
            values, index = lags[k]
            if self.shape[k] == self.span[k]:
                cross = cross.take(index.ravel(), axis=k)
            else:
                cross = along_columns(_sums(self.hats[k], index, len(values)).dot, cross, k)
        return _rows_first(cross, self.shape)

    def _at_points(self, lagged: Lagged, positions: Sequence[Array]) -> Array:
        nodes = [node[..., None] for node in np.indices(self.span, sparse=True)]
        cross = lagged([own.reshape(*(1,) * len(nodes), -1) - node for own, node in zip(positions, nodes, strict=True)])
        for k in range(0 if self.is_plain else len(nodes)):
            cross = along(self.hats[k], cross, k)
        return cross.reshape(self.size, -1)

    def whiten(self, cross: Array, lower: Array | None = None) -> Array:
        """L⁻¹ times the columns, which are overwritten."""
        lower = self.lower if lower is None else lower
        return np.asarray(blas.dtrsm(1.0, lower, cross.T, side=1, lower=True, trans_a=1, overwrite_b=True).T)

    def weights(self, white: Array) -> Array:
        """On the nodes, for one whitened target."""
        weights = blas.dtrsv(self.lower, white, lower=True, trans=1).reshape(self.shape)
        return reduce(lambda grid, k: along(self.hats[k].T, grid, k), range(weights.ndim), weights)

    @cached_property
    def _inverse_columns(self) -> Array:
        return np.asarray(lapack.dtrtri(self.lower, lower=True)[0].T)

    def lost(self, white: Array, gaps: Array) -> Array:
        """What whitened targets of a plain window lose with some flat nodes: their part along L⁻¹ of those."""
        columns = self._inverse_columns[gaps].T
        if len(gaps) == 1:
            return np.asarray((columns[:, 0] @ white) ** 2 / (columns**2).sum())
        part = scipy.linalg.qr(columns, mode="economic", overwrite_a=True, check_finite=False)[0].T @ white
        return np.asarray(np.einsum("gt,gt->t", part, part))


class Masked:
    """A window whose hats leave out some flat nodes."""

    def __init__(self, window: Window, grid: EvenGrid, gaps: Array) -> None:
        self._window, self._nodes = window, np.unravel_index(gaps, window.span)
        self._hats = row_products((hats.T[own] for hats, own in zip(window.hats, self._nodes, strict=True)), len(gaps))
        self._kept, gram = self._hats.sum(axis=0) < 1 - 1e-9, window.gram
        if not window.is_plain:
            codes = grid.codes(self._nodes)
            cross = window.cross(grid.lagged, self._nodes, False) + grid.noise * self._hats.T
            cross = (cross - self._hats.T @ grid.between(codes, codes) / 2) @ self._hats
            gram = gram - cross - cross.T
        self._lower = rounded_cholesky(gram[self._kept][:, self._kept]) if self._kept.any() else gram[:0, :0]

    def whitened(self, lagged: Lagged, positions: Sequence[Array], tensor: bool) -> Array:
        cross = self._window.cross(lagged, positions, tensor)
        if not self._window.is_plain:
            spread = [own[None] for own in (np.ix_(*positions) if tensor else positions)]
            lags = [
                own - node.reshape(-1, *(1,) * (own.ndim - 1)) for own, node in zip(spread, self._nodes, strict=True)
            ]
            cross -= self._hats.T @ lagged(lags).reshape(len(self._hats), -1)
        return self._window.whiten(cross[self._kept], self._lower) if self._kept.any() else cross[:0]


def _rows_first(table: Array, shape: Sequence[int]) -> Array:
    """A matrix, from a table whose every axis lists its columns for one row after another."""
    table = table.reshape(
        [size for rows, both in zip(shape, table.shape, strict=True) for size in (rows, both // rows)]
    )
    return table.transpose(*range(0, table.ndim, 2), *range(1, table.ndim, 2)).reshape(math.prod(shape), -1)


def _overlaps(hats: Array) -> Array:
    """For each pair of hats, the total weight of the pairs of nodes at each lag from 1 − span to span − 1."""
    count, span = hats.shape
    out, padded = np.zeros((count, count, 2 * span - 1)), np.pad(hats[:, ::-1], [(0, 0), (span, span)])
    for a, hat in enumerate(hats):
        own = np.flatnonzero(hat)
        around = padded[:, span + 1 - len(own) : 2 * span - 1 + len(own)]
        out[a, :, own[0] : own[-1] + span] = sliding_window_view(around, len(own), 1) @ hat[own[::-1]]
    return out.reshape(count * count, -1)


def _sums(hats: Array, index: Array, columns: int) -> Any:
    """From distinct lags to each hat's covariance with each target, given the lag of each (node, target)."""
    (hat, node), targets = np.nonzero(hats), index.shape[1]
    rows = (hat[:, None] * targets + np.arange(targets)).ravel()
    entries = np.repeat(hats[hat, node], targets), (rows, index[node].ravel())
    return scipy.sparse.csr_array(entries, shape=(len(hats) * targets, columns))

"""Targets on an even axis as a cell and a phase in it, and the few phases at which a convolution is made for them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.lagrange import lagrange_weights
from fieldblup.linalg.regular import TOLERANCE
from fieldblup.linalg.tensors import Band

FINE = 4
"""Where the targets have many phases, sums are made at so many even ones in each cell, and interpolated."""
ORDER = 16
"""The nodes of the interpolating polynomial."""
MARGIN = ORDER // (2 * FINE)
"""The cells on either side of its own that a target's polynomial takes nodes from."""
STENCIL_NODES = (2 * MARGIN + 1) * FINE
"""The nodes in all those cells."""
_DIFFERENCE = np.array([(-1) ** k * math.comb(ORDER, k) for k in range(ORDER + 1)])
MISS = _DIFFERENCE * math.comb(ORDER, ORDER // 2) / 4**ORDER
"""Weights on even nodes that give the error of such a polynomial halfway between them."""
ROUNDING = 1e-15
"""Such an error is rounding if it is below this share of the kernel's largest value."""


def distinct(values: Array, tolerance: float = 1e-12) -> tuple[Array, Array]:
    """The first of each run of values that differ by rounding only, and the run of each value."""
    ordered, index = np.unique(values, return_inverse=True)
    is_first = np.diff(ordered, prepend=-np.inf) > tolerance
    run = np.cumsum(is_first) - 1
    widest_run = (ordered - ordered[is_first][run]).max(initial=0)
    if widest_run > 4 * tolerance:  # the values are truly that close together, so none are merged
        return ordered, index.reshape(values.shape)
    return ordered[is_first], run[index].reshape(values.shape)


def stencils(phase: Array) -> Band:
    """For flat phases, the weights on the fine nodes from `MARGIN` cells before their cell to as many after it."""
    start = np.floor(phase * FINE).astype(np.intp) + 1
    nodes = (start[:, None] + np.arange(ORDER)) / FINE - MARGIN
    return Band(start, lagrange_weights(nodes, phase), STENCIL_NODES)


@dataclass(frozen=True, eq=False)
class Phases:
    """Targets along one axis, each a `phase` from 0 to 1 into its `cell`.

    Sums are made at each of the `nodes` in each of `cells` cells from the `first`, and are listed cell by cell.
    """

    cell: Array
    phase: Array
    interpolated: bool = False

    def interpolating(self) -> Phases:
        """The same by interpolation, if that saves enough nodes."""
        return replace(self, interpolated=True) if len(self.nodes) > FINE + 1 else self

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        """The different phases of the targets, and which of them each target has."""
        return distinct(self.phase, TOLERANCE)

    @property
    def nodes(self) -> Array:
        """The phases at which sums are made."""
        return np.arange(FINE) / FINE if self.interpolated else self.distinct[0]

    @property
    def _margin(self) -> int:
        return MARGIN if self.interpolated else 0

    @cached_property
    def first(self) -> int:
        return int(self.cell.min()) - self._margin

    @cached_property
    def cells(self) -> int:
        return int(self.cell.max()) + 1 + self._margin - self.first

    @cached_property
    def size(self) -> int:
        """The length of the list, which ends with the last sum that is used."""
        return self.cells * len(self.nodes) if self.interpolated else int(self.index.max()) + 1

    @property
    def index(self) -> Array:
        """Where each target's sum is listed, unless they are interpolated."""
        _, node = self.distinct
        return np.asarray((self.cell - self.first) * len(self.nodes) + node)

    @property
    def band(self) -> Band:
        """The matrix from the listed sums to the flat targets."""
        if not self.interpolated:
            return Band(self.index.ravel(), np.ones((self.cell.size, 1)), self.size)
        stencil = stencils(self.phase.ravel())
        first_node = (self.cell.ravel() - MARGIN - self.first) * FINE
        return Band(first_node + stencil.start, stencil.values, self.size)

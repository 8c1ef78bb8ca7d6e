"""Which window a target gets, and at which positions its variance is computed.

Targets are sorted into zones: level 0 is the inside of the grid, and each further level goes four times as far outside
it. Within a zone, the targets of a tile of cells share a window, whose core is that tile.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from fieldblup import limits
from fieldblup.kriging.operators.lags import Lagged
from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.kriging.stationary.window import Patterns, Window
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.lagrange import lagrange
from fieldblup.linalg.regular import TOLERANCE, is_simple
from fieldblup.linalg.tensors import Band, along

# The next three are shares of the variance. A standard error within 0.1% leaves them 0.2% together.
EXCESS = 1.2e-3
"""What a window may miss."""
SETTLED = 2e-4
"""A gain that is too small to grow a window for."""
INTERPOLATED = 1e-4
"""The error of interpolating the variance."""
FLOOR = 1e-11
"""The share of the prior variance below which rounding limits all three."""
MOST_ROWS = 3600
"""The most rows of a window, whose matrix then takes about 100 MB."""
_MOST_NODES = 2**13
"""The most nodes that a window spans along an axis."""
_WHOLE_GRID = 1024
"""The nodes up to which a grid is one window."""
_TILE_SIDES = (32, 8, 4, 2)
"""For 1, 2, 3 and more axes, the side of a tile in units of its window. A larger core makes a dearer window."""
_POLYNOMIAL_NODES = 6
"""The nodes of a polynomial that interpolates the variance."""
_TRIAL_PHASES = np.array([0.5, 0.0, 1 / 16])
"""Where the trial targets lie in a cell: at its centre, on a node, and close to one."""

Place: TypeAlias = tuple[int, ...]
"""Where on the grid a trial is made: along each axis at the low end (−1), in the middle (0) or at the high end (1)."""


def levels(positions: Array, size: int) -> Array:
    """0 inside an axis, and k up to `farthest(k)` steps outside it."""
    distance = np.maximum(-positions, positions - (size - 1))
    level_outside = np.ceil(np.log2(np.maximum(distance, 2.0)) / 2 + 0.5)
    return np.where(distance > 0, level_outside, 0).astype(np.intp)


def farthest(level: int) -> float:
    """How many steps outside the grid a zone ends."""
    return 4.0**level / 2 if level else 0.0


def outside_trials(end: int, direction: int, level: int) -> Array:
    """Trial positions beyond the node at one end of an axis: at the outer and the inner edge of a zone."""
    return np.asarray(end + direction * farthest(level) * np.array([1.0, 1 / 4]))


@dataclass(frozen=True, eq=False)
class GridWindows:
    """The windows of one grid, which differ only by their knots' distances."""

    grid: EvenGrid
    recent: Cache[Window]

    @property
    def is_whole(self) -> bool:
        """Whether one window holds the whole grid."""
        return self.grid.size <= _WHOLE_GRID

    def fit(self, knots: Sequence[Array]) -> bool:
        """Whether a window is small enough. Where the dense solver can stand in, it must be much smaller than that."""
        has_dense = self.grid.observed <= limits.EXACT
        most_rows = max(_WHOLE_GRID, self.grid.observed // 6) if has_dense else MOST_ROWS
        return math.prod(map(len, knots)) <= most_rows and max(map(np.ptp, knots)) < _MOST_NODES

    def on(self, knots: Sequence[Array]) -> Window:
        from_first = [axis - axis[0] for axis in knots]
        return self.recent.get(tuple(axis.tobytes() for axis in from_first), lambda: Window(self.grid, from_first))


class TrialWindow(NamedTuple):
    """A window and a small grid of targets in it, each by axis."""

    knots: list[Array]
    positions: list[Array]


@dataclass(frozen=True, eq=False)
class Trials:
    """Kriging one kind of target in the zone of one level, at a few targets that stand for all."""

    windows: GridWindows
    lagged: Lagged
    level: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.windows.grid.shape

    def at(self, patterns: Patterns, place: Place) -> TrialWindow:
        trial = TrialWindow([], [])
        for pattern, side, size in zip(patterns, place, self.shape, strict=True):
            if side and self.level:
                end = size - 1 if side > 0 else 0
                trial.knots.append(pattern.knots(end, end, size))
                trial.positions.append(outside_trials(end, side, self.level))
            else:
                cell = (side + 1) * (size - 2) // 2
                trial.knots.append(pattern.knots(cell - pattern.unit // 2, cell + (pattern.unit + 1) // 2, size))
                trial.positions.append(cell + _TRIAL_PHASES)
        return trial

    def whitened(self, knots: Sequence[Array], positions: Sequence[Array]) -> tuple[Window, Array]:
        """A window, and L⁻¹ times its covariances with a grid of targets."""
        window = self.windows.on(knots)
        in_window = [at - axis[0] for at, axis in zip(positions, knots, strict=True)]
        return window, window.whiten(window.cross(self.lagged, in_window, True))

    def unexplained(self, white: Array) -> Array:
        """The variance that a window leaves to targets, from their whitened covariances."""
        return np.asarray(self.lagged.variance - np.einsum("kt,kt->t", white, white))

    def relative(self, change: Array, variance: Array) -> float:
        """The largest change, relative to the variance, that rounding does not explain."""
        floor = FLOOR * self.lagged.variance
        shares = (change - 3 * SETTLED * floor) / (abs(variance) + floor)
        return float(shares.max(where=variance > floor / 100, initial=0))


class Zone:
    """The targets of one level, for which windows with these `patterns` come close enough."""

    def __init__(self, trials: Trials, patterns: Patterns) -> None:
        self.trials = trials
        self.patterns = patterns
        self.level = trials.level
        self._shape = trials.shape
        self._is_whole = trials.windows.is_whole
        axes = min(len(self._shape), len(_TILE_SIDES))
        self._tile_side = max(self._shape) if self._is_whole else _TILE_SIDES[axes - 1]

    def _interior(self, k: int) -> tuple[int, int]:
        """The first and last cell along an axis whose windows see no end, and so have the same variance."""
        first = self.patterns[k].radius + self.patterns[k].unit // 2
        return first, self._shape[k] - 2 - first

    def cores(self, k: int, positions: Array, fold: bool) -> Array:
        """The first and last node of each position's tile along an axis, coded as first × size + last.

        With `fold`, which is for a grid without gaps, the tiles are counted from the nearer end, and each cell of the
        interior is a tile of its own.
        """
        size = self._shape[k]
        if fold:
            low, high = self._folded_tiles(k, positions)
        else:
            low, high = self._tiles(k, positions, size - 1)
        is_outside = (positions < 0) | (positions > size - 1)
        end = np.where(positions < 0, 0, size - 1)
        return np.asarray(np.where(is_outside, end * size + end, low * size + high))

    def _tiles(self, k: int, positions: Array, last_node: int) -> tuple[Array, Array]:
        side = self._tile_side * self.patterns[k].unit
        cell = np.floor(positions).clip(0, last_node - 1).astype(np.intp)
        low = cell // side * side
        return low, np.minimum(low + side, last_node)

    def _folded_tiles(self, k: int, positions: Array) -> tuple[Array, Array]:
        size = self._shape[k]
        unit = self.patterns[k].unit
        first, last = self._interior(k)
        in_high_half = 2 * positions > size - 1
        from_nearer_end = np.where(in_high_half, size - 1 - positions, positions)
        near, far = self._tiles(k, from_nearer_end, min(first, size // 2))
        low = np.where(in_high_half, size - 1 - far, near)
        high = np.where(in_high_half, size - 1 - near, far)
        cell = np.floor(positions).clip(0, size - 2).astype(np.intp)
        is_interior = (cell >= first) & (cell <= last)
        return np.where(is_interior, cell - unit // 2, low), np.where(is_interior, cell + (unit + 1) // 2, high)

    def nodes(self, k: int, positions: Array, fold: bool) -> tuple[Array, Array]:
        """For each position along an axis, a few at which to compute the variance instead, and their weights.

        With `fold`, which is for a grid without gaps, all cells of the interior are replaced by its first.
        """
        nodes = positions[:, None]
        weights = np.ones((len(positions), 1))
        if self.level > 1 and self._spacing:
            band, multiples = _between_multiples(positions, self._spacing)
            nodes = multiples[band.index]
            weights = band.values
        if not fold:
            return nodes, weights
        if self._is_whole and self.trials.windows.grid.lagged.is_mirrored:
            nodes = np.minimum(nodes, self._shape[k] - 1 - nodes)
        first, last = self._interior(k)
        if first > last:
            return nodes, weights
        is_interior = (nodes >= first) & (nodes <= last + 1)
        nodes = np.where(is_interior, first + nodes % 1, nodes)
        phase = nodes[:, 0] % 1
        has_rare_phase = is_interior[:, 0] & ~is_simple(phase)
        if self.level == 0 and has_rare_phase.any() and self._spacing:
            band, phases = _between_phases(phase[has_rare_phase], self._spacing)
            nodes = np.repeat(nodes, _POLYNOMIAL_NODES, axis=1)
            nodes[has_rare_phase] = first + phases[band.index]
            weights = weights * np.eye(1, _POLYNOMIAL_NODES)
            weights[has_rare_phase] = band.values
        return nodes, weights

    @cached_property
    def _spacing(self) -> float | None:
        """The spacing of the nodes between which the variance can be interpolated, found by trial halfway between them.

        Outside the grid it is in steps, and inside in the logit of the phase. None if two halvings do not suffice.
        """
        if self._is_whole:
            return None
        axes = range(len(self._shape))
        sides = [tuple(-1 if j == k else 0 for j in axes) for k in axes]
        if self.level:
            corner = (-1,) * len(axes)
            checks = [(place, k) for place in (corner, *sides) for k in axes]
            spacing = farthest(self.level) / 16
        else:
            middle = (0,) * len(axes)
            checks = [(place, k) for place in (*sides, middle) for k in axes if place[k] == 0]
            spacing = 0.4
        for candidate in (spacing, spacing / 2, spacing / 4):
            if all(self._interpolates(place, k, candidate) for place, k in checks):
                return candidate
        return None

    def _interpolates(self, place: Place, k: int, spacing: float) -> bool:
        """Whether nodes with this spacing along one axis give the variance between them."""
        knots, positions = self.trials.at(self.patterns, place)
        if self.level:
            origin = 0.0
            halfway = (np.floor(positions[k] / spacing) + 0.5) * spacing
            band, nodes = _between_multiples(halfway, spacing)
        else:
            origin = positions[k][1]  # the trial target that lies on a node
            every_third = np.arange(-4 / spacing, 4 / spacing, 3).round()
            halfway = _logistic(spacing * (every_third + 0.5))
            band, nodes = _between_phases(halfway, spacing)
        used = np.unique(band.index)
        positions[k] = origin + np.append(halfway, nodes[used])
        _, white = self.trials.whitened(knots, positions)
        variance = self.trials.unexplained(white).reshape([len(at) for at in positions])
        exact, at_nodes = np.split(variance, [len(halfway)], axis=k)
        interpolated = along(band.dense()[:, used], at_nodes, k)
        return self.trials.relative(abs(interpolated - exact), exact) <= INTERPOLATED


def _logistic(x: Array) -> Array:
    return np.asarray(1 / (1 + np.exp(-x)))


def _between_phases(phases: Array, spacing: float) -> tuple[Band, Array]:
    """The weights of some phases on nodes, and the nodes. They crowd towards the variance's cusps at 0 and 1."""
    count = math.ceil(-math.log(TOLERANCE) / spacing) + _POLYNOMIAL_NODES // 2
    nodes = _logistic(spacing * np.arange(-count, count + 1))
    return lagrange(nodes, phases, _POLYNOMIAL_NODES), nodes


def _between_multiples(positions: Array, spacing: float) -> tuple[Band, Array]:
    """The weights of some positions on the multiples of a spacing around them, and those multiples."""
    around = np.arange(1 - _POLYNOMIAL_NODES // 2, 1 + _POLYNOMIAL_NODES // 2)
    nodes = np.unique(np.floor(positions / spacing)[:, None] + around) * spacing
    return lagrange(nodes, positions, _POLYNOMIAL_NODES), nodes

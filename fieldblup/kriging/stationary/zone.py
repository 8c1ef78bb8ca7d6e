"""How the variance is computed in one zone: inside the grid, or within some distance outside it.

Windows grow until the variance at trial targets stops falling. What they still miss is then measured against the whole
grid: weights ζ leave the residual r = k − Kζ, and their variance exceeds the exact one by rᵀK⁻¹r.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldblup import limits
from fieldblup.kriging.operators.lags import Lagged
from fieldblup.kriging.stationary.grid import EvenGrid
from fieldblup.kriging.stationary.window import Grading, Window
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.conjugate_gradients import Rows, iterations
from fieldblup.linalg.lagrange import lagrange
from fieldblup.linalg.regular import TOLERANCE, is_simple
from fieldblup.linalg.tensors import Band, along

EXCESS, SETTLED, INTERPOLATED = 1.2e-3, 2e-4, 1e-4
"""Shares of the variance: what a window may miss, a gain too small to grow for, and the error of interpolation."""
FLOOR = 1e-11
"""The share of the prior variance below which rounding limits all three."""
_NODES = 6
"""Of an interpolating polynomial."""
_PHASES = np.array([0.5, 0.0, 1 / 16])
_ROWS, _SPAN, _WHOLE_GRID = 3600, 2**13, 1024
"""The most rows of a window, its most nodes along an axis, and the nodes up to which a grid is one window."""
_QUICK = 8
"""The reach up to which a window of single nodes is grown without trying others, since it needs no sums."""

Gradings = tuple[Grading, ...]


def levels(positions: Array, size: int) -> Array:
    """0 inside an axis, and k up to `farthest(k)` steps outside it."""
    distance = np.maximum(-positions, positions - (size - 1))
    return np.where(distance > 0, np.ceil(np.log2(np.maximum(distance, 2.0)) / 2 + 0.5), 0).astype(np.intp)


def farthest(level: int) -> float:
    return 4.0**level / 2 if level else 0.0


@dataclass(frozen=True, eq=False)
class Windows:
    """Those of one grid, which differ only by their knots' distances."""

    grid: EvenGrid
    recent: Cache[Window]

    @property
    def is_whole(self) -> bool:
        """Whether one window holds the whole grid."""
        return self.grid.size <= _WHOLE_GRID

    def fit(self, knots: Sequence[Array]) -> bool:
        """Where the dense solver can stand in, a window has to be much smaller than its matrix."""
        most = _ROWS if self.grid.observed > limits.EXACT else max(_WHOLE_GRID, self.grid.observed // 6)
        return math.prod(map(len, knots)) <= most and max(map(np.ptp, knots)) < _SPAN

    def on(self, knots: Sequence[Array]) -> Window:
        own = [one - one[0] for one in knots]
        return self.recent.get(tuple(one.tobytes() for one in own), lambda: Window(self.grid, own))


class Zone:
    """`gradings` is None if no window that fits comes close enough. `precondition` is for the grid without gaps."""

    def __init__(self, windows: Windows, lagged: Lagged, level: int, precondition: Callable[[], Rows]) -> None:
        self.windows, self.lagged, self.level, self.shape = windows, lagged, level, windows.grid.shape
        self.side = max(self.shape) if windows.is_whole else (32, 8, 4, 2)[min(len(self.shape), 4) - 1]
        """That of a tile of cells that share a window, in units."""
        whole = tuple(Grading(size, size) for size in self.shape)
        self.gradings = whole if windows.is_whole else self._calibrated(precondition)

    def _calibrated(self, precondition: Callable[[], Rows]) -> Gradings | None:
        level, far, count = self.level, farthest(self.level), len(self.shape)
        first = Grading(3 if count < 3 else 2, 3 if count < 3 else 2, unit=max(1, int(far) // 16))
        gradings: Gradings | None = (replace(first, reach=max(first.reach, int(2 * far))),) * count
        places = list(itertools.product((-1, 0, 1), repeat=count))
        places = [place for place in places if place < (0,) * count or not (level or any(place))]  # the rest are alike
        trials = places if level else [(0,) * count, (-1,) * count]
        settled = SETTLED
        while gradings and (gradings := self._grown(gradings, trials, settled)):
            if self._is_close(gradings, places, precondition()):
                break
            trials, settled = places, settled / 3
            gradings = tuple(one.longer() for one in gradings) if settled > SETTLED / 100 else None
        vars(self).pop("_from_centres", None)
        return gradings

    def _trial(self, gradings: Gradings, place: Sequence[int]) -> tuple[list[Array], list[Array]]:
        """The knots and the positions of trial targets at the low end (−1), the middle or the high end of each axis."""
        knots, positions, far = [], [], farthest(self.level)
        for grading, side, size in zip(gradings, place, self.shape, strict=True):
            if side and self.level:
                edge = (size - 1) * (side > 0)
                core, own = (edge, edge), edge + side * far * np.array([1.0, 1 / 4])
            else:
                cell = (side + 1) * (size - 2) // 2
                core, own = (cell - grading.unit // 2, cell + (grading.unit + 1) // 2), cell + _PHASES
            knots.append(grading.knots(*core, size))
            positions.append(own)
        return knots, positions

    def _whitened(self, knots: Sequence[Array], positions: Sequence[Array]) -> tuple[Window, Array]:
        window, own = self.windows.on(knots), [p - k[0] for p, k in zip(positions, knots, strict=True)]
        return window, window.whiten(window.cross(self.lagged, own, True))

    def left(self, white: Array) -> Array:
        """The variance of whitened targets."""
        return np.asarray(self.lagged.variance - np.einsum("kt,kt->t", white, white))

    def share(self, change: Array, variance: Array) -> float:
        """The largest change, relative to the variance, that rounding does not explain."""
        floor = FLOOR * self.lagged.variance
        return float(
            ((change - 3 * SETTLED * floor) / (abs(variance) + floor)).max(where=variance > floor / 100, initial=0)
        )

    def _grown(self, gradings: Gradings, places: Sequence[Sequence[int]], settled: float) -> Gradings | None:
        """Each step is the one that gains most for what it costs."""
        known: dict[Gradings, tuple[Array, int] | None] = {}

        def tried(gradings: Gradings) -> tuple[Array, int] | None:
            if gradings not in known:
                trials = [self._trial(gradings, place) for place in places]
                known[gradings] = None
                if all(self.windows.fit(knots) for knots, _ in trials):
                    whites = [self._whitened(*trial)[1] for trial in trials]
                    known[gradings] = np.concatenate([self.left(w) for w in whites]), sum(map(len, whites))
            return known[gradings]

        while now := tried(gradings):
            options = []
            for other in self._steps(gradings):
                if (then := tried(other)) and (gain := self.share(now[0] - then[0], then[0])) > settled:
                    options.append((gain / max(then[1] - now[1], 1), other))
                    if all(one.is_plain and one.even <= _QUICK for one in other):
                        break
            if not options:
                return gradings
            gradings = max(options, key=lambda option: option[0])[1]
        return None

    def _steps(self, gradings: Gradings) -> Iterator[Gradings]:
        """Along all axes at once, and along each alone if the kernel sees their steps as very different."""
        spacing, every = self.windows.grid.spacing, tuple(range(len(gradings)))
        for axes in [every] if spacing.max() < 2 * spacing.min() else [every, *((k,) for k in every)]:
            for step in (Grading.finer, Grading.longer, Grading.denser, Grading.halved):
                if step is not Grading.denser or not all(gradings[k].is_plain for k in axes):
                    yield tuple(step(one) if k in axes else one for k, one in enumerate(gradings))

    def _is_close(self, gradings: Gradings, places: Sequence[tuple[int, ...]], precondition: Rows) -> bool:
        """All places at once, and one by one if that fails narrowly where a larger window would be dear."""
        sizes = [self._trial(gradings, place)[0] for place in places]
        if not all(map(self.windows.fit, sizes)):
            return False
        is_dear = max(math.prod(map(len, knots)) for knots in sizes) > _ROWS / 8
        total = self._excess(gradings, places, precondition, EXCESS * (len(places) if is_dear else 1))
        if total <= EXCESS or not is_dear or total > EXCESS * len(places):
            return total <= EXCESS
        return all(self._excess(gradings, [place], precondition, EXCESS) <= EXCESS for place in places)

    def _excess(self, gradings: Gradings, places: Sequence[Sequence[int]], precondition: Rows, most: float) -> float:
        """The places' residuals are added up, each over its standard error, so their relative excesses add up too."""
        grid = self.windows.grid.filled
        weights, cross = np.zeros((2, *self.shape))
        signs = np.random.default_rng(0).choice([-1, 1], len(places))
        for place, sign in zip(places, signs, strict=True):
            knots, positions = self._trial(gradings, place)
            window, white = self._whitened(knots, [own[:1] for own in positions])
            scale = sign / math.sqrt(abs(self.left(white).item()) + FLOOR * self.lagged.variance)
            weights[tuple(slice(own[0], own[-1] + 1) for own in knots)] += scale * window.weights(white[:, 0])
            cross += scale * self._with_all([own[0] for own in positions])
        residual, excess = cross.reshape(1, -1) - grid.times(weights.reshape(1, -1)), 0.0
        steps = iterations(grid.times, precondition, np.zeros(residual.shape), residual, np.zeros(1))
        for gained in itertools.islice(steps, 30):
            excess += gained.item()
            if not excess <= most or gained.item() < max(EXCESS - excess, excess / 8) / 8:
                break
        return excess

    def _within_reach(self, lags: Sequence[Array]) -> Array:
        """The table at ascending or descending lags."""
        out, near = np.zeros([len(lag) for lag in lags]), []
        for lag, far in zip(lags, self.lagged.reach, strict=True):
            seen = np.flatnonzero(abs(lag) <= max(far, abs(lag).min()))
            near.append(slice(seen[0], seen[-1] + 1))
        out[tuple(near)] = self.lagged.table([lag[own] for lag, own in zip(lags, near, strict=True)])
        return out

    @cached_property
    def _from_centres(self) -> Array:
        return self._within_reach([size - 1.5 - np.arange(2 * size - 2) for size in self.shape])

    def _with_all(self, position: Sequence[float]) -> Array:
        """The covariance of a trial target with every node. Those inside the grid are centres of cells."""
        pairs = list(zip(position, self.shape, strict=True))
        if self.level:
            return self._within_reach([own - np.arange(size) for own, size in pairs])
        return self._from_centres[tuple(slice(size - 2 - int(own), 2 * size - 2 - int(own)) for own, size in pairs)]

    @cached_property
    def _spacing(self) -> float | None:
        """That of the nodes between which the variance can be interpolated, found by trial halfway between them."""
        assert self.gradings is not None
        if self.windows.is_whole:
            return None
        count = len(self.shape)
        places = [(-1,) * count, *(tuple(-int(j == k) for j in range(count)) for k in range(count))]
        spacing = farthest(self.level) / 16 if self.level else 0.4
        for _ in range(3):
            trials = itertools.product(places if self.level else [*places[1:], (0,) * count], range(count))
            if all(self._interpolates(place, k, spacing) for place, k in trials if self.level or not place[k]):
                return spacing
            spacing /= 2
        return None

    def _interpolates(self, place: Sequence[int], k: int, spacing: float) -> bool:
        assert self.gradings is not None
        knots, positions = self._trial(self.gradings, place)
        if self.level:
            start, wanted = 0.0, (np.floor(positions[k] / spacing) + 0.5) * spacing
            band, nodes = _between_multiples(wanted, spacing)
        else:
            start, wanted = (
                positions[k][1],
                _logistic(spacing * (np.arange(-4 / spacing, 4 / spacing, 3).round() + 0.5)),
            )
            band, nodes = _between_phases(wanted, spacing)
        used = np.unique(band.index)
        positions[k] = start + np.append(wanted, nodes[used])
        variance = self.left(self._whitened(knots, positions)[1]).reshape([len(own) for own in positions])
        exact, at_nodes = np.split(variance, [len(wanted)], axis=k)
        return self.share(abs(along(band.dense()[:, used], at_nodes, k) - exact), exact) <= INTERPOLATED

    def interior(self, k: int) -> tuple[int, int]:
        """The first and last cell along an axis whose windows see no end, and so have the same variance."""
        assert self.gradings is not None
        first = self.gradings[k].reach + self.gradings[k].unit // 2
        return first, self.shape[k] - 2 - first

    def nodes(self, k: int, positions: Array, fold: bool = True) -> tuple[Array, Array]:
        """For each position along an axis, a few at which to compute the variance instead, and their weights."""
        nodes, weights = positions[:, None], np.ones((len(positions), 1))
        if self.level > 1 and self._spacing:
            band, multiples = _between_multiples(positions, self._spacing)
            nodes, weights = multiples[band.index], band.values
        if fold and self.windows.is_whole and self.windows.grid.lagged.is_mirrored:
            nodes = np.minimum(nodes, self.shape[k] - 1 - nodes)
        first, last = self.interior(k)
        inner = (nodes >= first) & (nodes <= last + 1) & (fold and first <= last)
        nodes = np.where(inner, first + nodes % 1, nodes)
        phase = nodes[:, 0] % 1
        odd = inner[:, 0] & ~is_simple(phase)
        if not self.level and odd.any() and self._spacing:
            band, phases = _between_phases(phase[odd], self._spacing)
            nodes, weights = np.repeat(nodes, _NODES, axis=1), weights * np.eye(1, _NODES)
            nodes[odd], weights[odd] = first + phases[band.index], band.values
        return nodes, weights

    def cores(self, k: int, positions: Array, fold: bool) -> Array:
        """The first and last node of each position's tile along an axis, as first × size + last."""
        assert self.gradings is not None
        size, unit, (first, last) = self.shape[k], self.gradings[k].unit, self.interior(k)
        cell, side = np.floor(positions).clip(0, size - 2).astype(np.intp), self.side * unit
        high_half, limit = fold & (2 * positions > size - 1), min(first, size // 2) if fold else size - 1
        low = (
            np.floor(np.where(high_half, size - 1 - positions, positions)).clip(0, limit - 1).astype(np.intp)
            // side
            * side
        )
        high = np.minimum(low + side, limit)
        low, high = np.where(high_half, size - 1 - high, low), np.where(high_half, size - 1 - low, high)
        inner = fold & (cell >= first) & (cell <= last)
        low, high = np.where(inner, cell - unit // 2, low), np.where(inner, cell + (unit + 1) // 2, high)
        edge = np.where(positions < 0, 0, size - 1)
        return np.asarray(np.where((positions < 0) | (positions > size - 1), edge * (size + 1), low * size + high))


def _logistic(x: Array) -> Array:
    return np.asarray(1 / (1 + np.exp(-x)))


def _between_phases(phases: Array, spacing: float) -> tuple[Band, Array]:
    """The nodes crowd towards both ends of a cell, where the variance has a cusp."""
    count = math.ceil(-math.log(TOLERANCE) / spacing) + _NODES // 2
    nodes = _logistic(spacing * np.arange(-count, count + 1))
    return lagrange(nodes, phases, _NODES), nodes


def _between_multiples(positions: Array, spacing: float) -> tuple[Band, Array]:
    nodes = np.unique(np.floor(positions / spacing)[:, None] + np.arange(1 - _NODES // 2, 1 + _NODES // 2)) * spacing
    return lagrange(nodes, positions, _NODES), nodes

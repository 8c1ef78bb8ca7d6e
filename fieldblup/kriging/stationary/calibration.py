"""Finding how large the windows of a zone must be.

Windows grow until the variance at trial targets stops falling. What they still miss is then measured against the whole
grid: weights ζ leave the residual r = k − Kζ, and their variance exceeds the exact one by rᵀK⁻¹r.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fieldblup.kriging.stationary.window import KnotPattern, Patterns, extent
from fieldblup.kriging.stationary.zone import EXCESS, FLOOR, MOST_ROWS, SETTLED, Place, Trials, farthest
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.conjugate_gradients import Rows, iterations

_QUICK = 8
"""The radius up to which a window of single nodes is grown without trying others, since it needs no sums."""
_MOST_STEPS = 30
"""The steps of conjugate gradients for rᵀK⁻¹r, of which only the first digit matters."""


def calibrated(trials: Trials, precondition: Callable[[], Rows]) -> Patterns | None:
    """The knots of a zone's windows; None if no window that fits comes close enough.

    `precondition` gives the preconditioner of the grid without gaps.
    """
    if trials.windows.is_whole:
        return tuple(KnotPattern(size, size) for size in trials.shape)
    return _Search(trials, precondition).run()


class _Outcome(NamedTuple):
    """What some patterns give at the trial targets, and the rows of the windows that it takes."""

    variance: Array
    rows: int


class _Search:
    def __init__(self, trials: Trials, precondition: Callable[[], Rows]) -> None:
        self._trials = trials
        self._precondition = precondition

    def run(self) -> Patterns | None:
        """Grow the windows at a few places and check them at all. If that fails, go on at all, and more strictly."""
        level = self._trials.level
        axes = len(self._trials.shape)
        middle = (0,) * axes
        # A place and the opposite one are alike, so one of each pair is taken.
        all_places = [place for place in itertools.product((-1, 0, 1), repeat=axes) if place < middle]
        if level == 0:
            all_places.append(middle)
        places = [middle, (-1,) * axes] if level == 0 else all_places
        even = 3 if axes < 3 else 2
        distance = farthest(level)
        first = KnotPattern(even, radius=max(even, int(2 * distance)), unit=max(1, int(distance) // 16))
        start = (first,) * axes
        settled = SETTLED
        while settled > SETTLED / 100:
            patterns = self._grown(start, places, settled)
            if patterns is None or self._is_close(patterns, all_places):
                return patterns
            start = tuple(pattern.longer() for pattern in patterns)
            places = all_places
            settled /= 3
        return None

    def _grown(self, patterns: Patterns, places: Sequence[Place], settled: float) -> Patterns | None:
        """Take the step that gains most for its rows, until none gains `settled`. None if the start does not fit."""
        outcomes: dict[Patterns, _Outcome | None] = {}

        def outcome(patterns: Patterns) -> _Outcome | None:
            if patterns not in outcomes:
                outcomes[patterns] = self._outcome(patterns, places)
            return outcomes[patterns]

        while current := outcome(patterns):
            gains_per_row = {}
            for candidate in self._larger(patterns):
                larger = outcome(candidate)
                if larger is None:
                    continue
                gain = self._trials.relative(current.variance - larger.variance, larger.variance)
                if gain > settled:
                    gains_per_row[candidate] = gain / max(larger.rows - current.rows, 1)
                    if all(pattern.has_every_node and pattern.even <= _QUICK for pattern in candidate):
                        break
            if not gains_per_row:
                return patterns
            patterns = max(gains_per_row, key=gains_per_row.__getitem__)
        return None

    def _outcome(self, patterns: Patterns, places: Sequence[Place]) -> _Outcome | None:
        """None if a window would be too large."""
        trials = [self._trials.at(patterns, place) for place in places]
        if not all(self._trials.windows.fit(trial.knots) for trial in trials):
            return None
        whites = [self._trials.whitened(trial.knots, trial.positions)[1] for trial in trials]
        variances = [self._trials.unexplained(white) for white in whites]
        return _Outcome(np.concatenate(variances), sum(map(len, whites)))

    def _larger(self, patterns: Patterns) -> Iterator[Patterns]:
        """Each way to grow along all axes, and along each alone if the kernel sees their steps as very different."""
        spacing = self._trials.windows.grid.spacing
        choices = [tuple(range(len(patterns)))]
        if not spacing.max() < 2 * spacing.min():
            choices += [(k,) for k in range(len(patterns))]
        for axes in choices:
            for grow in (KnotPattern.finer, KnotPattern.longer, KnotPattern.denser, KnotPattern.halved):
                if grow is KnotPattern.denser and all(patterns[k].has_every_node for k in axes):
                    continue
                yield tuple(grow(pattern) if k in axes else pattern for k, pattern in enumerate(patterns))

    def _is_close(self, patterns: Patterns, places: Sequence[Place]) -> bool:
        """Check all places at once, and one by one if that fails narrowly where a larger window would be dear."""
        windows = [self._trials.at(patterns, place).knots for place in places]
        if not all(map(self._trials.windows.fit, windows)):
            return False
        is_dear = max(math.prod(map(len, knots)) for knots in windows) > MOST_ROWS / 8
        hopeless = EXCESS * len(places) if is_dear else EXCESS
        total = self._excess(patterns, places, hopeless)
        if EXCESS < total <= hopeless:
            return all(self._excess(patterns, [place], EXCESS) <= EXCESS for place in places)
        return total <= EXCESS

    def _excess(self, patterns: Patterns, places: Sequence[Place], most: float) -> float:
        """The share by which the variances at some places exceed the exact ones, in total. Counting stops past `most`.

        The residuals are added with random signs, each over its standard error, so that one solve serves all places.
        """
        trials = self._trials
        weights, cross = np.zeros((2, *trials.shape))
        signs = np.random.default_rng(0).choice([-1, 1], len(places))
        for place, sign in zip(places, signs, strict=True):
            knots, positions = trials.at(patterns, place)
            window, white = trials.whitened(knots, [along_axis[:1] for along_axis in positions])
            scale = sign / math.sqrt(abs(trials.unexplained(white).item()) + FLOOR * trials.lagged.variance)
            weights[extent(knots)] += scale * window.weights(white[:, 0])
            cross += scale * self._with_every_node([along_axis[0] for along_axis in positions])
        grid = trials.windows.grid.filled
        residual = cross.reshape(1, -1) - grid.times(weights.reshape(1, -1))
        steps = iterations(grid.times, self._precondition(), np.zeros(residual.shape), residual, np.zeros(1))
        excess = 0.0
        for gained in itertools.islice(steps, _MOST_STEPS):
            excess += gained.item()
            cannot_matter = gained.item() < max(EXCESS - excess, excess / 8) / 8
            if not excess <= most or cannot_matter:
                break
        return excess

    def _with_every_node(self, position: Sequence[float]) -> Array:
        """The covariance of a trial target with every node. The targets inside the grid are centres of cells."""
        axes = list(zip(position, self._trials.shape, strict=True))
        if self._trials.level:
            return self._table([at - np.arange(size) for at, size in axes])
        return self._from_centres[tuple(slice(size - 2 - int(at), 2 * size - 2 - int(at)) for at, size in axes)]

    @cached_property
    def _from_centres(self) -> Array:
        """The table for every lag from a node to the centre of a cell, descending."""
        return self._table([size - 1.5 - np.arange(2 * size - 2) for size in self._trials.shape])

    def _table(self, lags: Sequence[Array]) -> Array:
        """The covariance at ascending or descending lags, computed only where it is not lost in rounding."""
        lagged = self._trials.lagged
        near = []
        for lag, cutoff in zip(lags, lagged.cutoffs, strict=True):
            within = np.flatnonzero(abs(lag) <= max(cutoff, abs(lag).min()))
            near.append(slice(within[0], within[-1] + 1))
        out = np.zeros([len(lag) for lag in lags])
        out[tuple(near)] = lagged.table([lag[run] for lag, run in zip(lags, near, strict=True)])
        return out

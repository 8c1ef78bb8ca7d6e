"""The part of a large grid around a region, since farther observations are screened off and a solve on all is slow.

Complete windows of one size on an even grid differ by a shift alone. They share a predictor, and their regions one
lattice, so that each product with the kernel serves many.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.kriging.blup import Blup
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.operators.lags import shifts_along
from fieldblup.kriging.predictor import Predictor
from fieldblup.kriging.regions.means import Means
from fieldblup.kriging.regions.rules import Rule
from fieldblup.kriging.stack import Group, Problem
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.regular import RegularAxis
from fieldblup.linalg.tensors import blocks, spanned
from fieldblup.measures.sites import window
from fieldblup.model.kernels import Stationary
from fieldblup.model.trend import terms_of

_GAIN = 1e-4
"""The share of the variance that is not worth a wider window. It is far below the error of the quadrature."""
NOTE = (
    "Each mean comes from a window of the grid around its region, so wide that twice the margin would lower the "
    f"variance by under {_GAIN:.2%}. The standard error is that of this predictor."
)
_FIRST_MARGIN = 4
"""The observations on each side of a region in the first window that is tried."""
_GRAIN = 8
"""A window's sides are multiples of so many observations, so that many windows have the same size."""


class _GridBox(NamedTuple):
    """A window, by its first observation and their number along east and north."""

    starts: tuple[int, ...]
    sizes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Batch:
    """Some of the rules, as a predictor takes them."""

    members: Sequence[int]
    predictor: Predictor
    means: Means
    data: Sequence[Array]
    """For each member, a row for each slice."""


class RegionWindows:
    """Hands out predictors for rules. Unless the observations are a large grid, that is the one of them all."""

    def __init__(self, problem: Problem, group: Group, whole: Predictor, plane: Sequence[str]) -> None:
        self._problem = problem
        self._group = group
        self._whole = whole
        self._plane = plane
        self._channel, *other_channels = group.observations.channels
        sites = self._channel.sites
        self._dims = [spanned(sites[name].at.shape) for name in plane]
        self._axes = [sites[name].at.ravel() for name in plane]
        east_dims, north_dims = self._dims
        self._is_large_grid = (
            isinstance(whole, Blup)
            and group.observations.size > limits.EXACT
            and not (other_channels or problem.intervals)
            and len(east_dims) == len(north_dims) == 1
            and east_dims != north_dims
            and all((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all() for axis in self._axes)
        )
        self._is_alike_everywhere = (
            self._is_large_grid
            and not self._channel.noise.ndim
            and all(isinstance(term, str) for term in terms_of(problem.trend.trend))  # polynomials
            and all(shifts_along(problem.kernel, name) and not sites[name].width.ndim for name in plane)
            and all(map(RegularAxis.along, self._axes))
        )
        self._predictors: Cache[Predictor] = Cache(limits.KEPT_BYTES // 4)
        self._verdicts: dict[Hashable, bool] = {}
        """For each class of shiftable windows, whether the first of them was wide enough."""
        self.used = False
        """Whether any rule has been given a window."""

    def batches(self, rules: Sequence[Rule], apart: bool = False) -> Iterator[Batch]:
        """With `apart`, each has a single member, whose predictor takes the rule's own sites."""
        without_window: list[int] = []
        alike: dict[Hashable, list[tuple[int, _GridBox]]] = {}
        for k, rule in enumerate(rules):
            box = self._window_for(rule)
            if box is None:
                without_window.append(k)
            elif not apart and self._is_shiftable(rule, box):
                alike.setdefault(self._likeness(rule, box), []).append((k, box))
            else:
                predictor = self._predictor(box)
                yield Batch([k], predictor, Means(predictor, [rule], self._plane), [self._data(box)])
        self.used |= len(without_window) < len(rules)
        for placed in alike.values():
            yield from self._shifted_batches(rules, placed)
        numbers_per_rule = self._group.observations.size * max(len(rule.weights) for rule in rules)
        for run in blocks(len(without_window), limits.BLOCK if apart else numbers_per_rule):
            members = without_window[run]
            means = Means(self._whole, [rules[k] for k in members], self._plane)
            yield Batch(members, self._whole, means, [self._group.values] * len(members))

    def _likeness(self, rule: Rule, box: _GridBox) -> Hashable:
        """Equal for shiftable rules that can share a predictor and a lattice."""
        elsewhere = rule.sites.select(name for name in rule.sites.names if name not in self._plane)
        return box.sizes, self._off_centre(rule, box), rule.steps, rule.sites.has_cells, elsewhere.key()

    def _shifted_batches(self, rules: Sequence[Rule], placed: Sequence[tuple[int, _GridBox]]) -> Iterator[Batch]:
        """For rules of one likeness, given by their numbers and their windows."""
        first, _ = placed[0]
        for run in blocks(len(placed), 4 * rules[first].weights.size, 4 * limits.BLOCK):
            members, boxes = zip(*placed[run], strict=True)
            means = self._shifted([rules[k] for k in members], boxes)
            yield Batch(members, self._corner_predictor(boxes[0]), means, [self._data(box) for box in boxes])

    def _window_for(self, rule: Rule) -> _GridBox | None:
        """The first of ever wider windows that is wide enough. None if the whole grid is as good."""
        if not self._is_large_grid:
            return None
        margin = _FIRST_MARGIN
        while True:
            box = self._box(rule, margin)
            wider = self._box(rule, 2 * margin)
            if box is None or wider is None:
                return None
            if self._is_wide_enough(rule, margin, box, wider):
                return box
            margin *= 2

    def _is_wide_enough(self, rule: Rule, margin: int, box: _GridBox, wider: _GridBox) -> bool:
        """Among shiftable windows of about one size, the first is checked for all."""
        if not self._is_shiftable(rule, wider):
            return self._gains_little(rule, box, wider)
        key = (margin, rule.steps, max(box.sizes).bit_length(), any(self._off_centre(rule, box)))
        if key not in self._verdicts:
            self._verdicts[key] = self._gains_little(rule, box, wider)
        return self._verdicts[key]

    def _gains_little(self, rule: Rule, box: _GridBox, wider: _GridBox) -> bool:
        first_sum = replace(rule, weights=rule.weights[:1])
        return self._variance(first_sum, box) <= self._variance(first_sum, wider) * (1 + _GAIN) < math.inf

    def _variance(self, rule: Rule, box: _GridBox) -> float:
        """The variance of a rule's first sum from a window. It is infinite if that cannot determine the trend."""
        if self._channel.present is not None and not window(self._channel.present, self._slices(box)).any():
            return math.inf
        try:
            if self._is_shiftable(rule, box):
                return float(self._shifted([rule], [box]).errors[0] ** 2)
            return float(Means(self._predictor(box), [rule], self._plane).errors[0] ** 2)
        except InputError:
            return math.inf

    def _box(self, rule: Rule, margin: int) -> _GridBox | None:
        """None if it would hold over half of the grid, or have to go on round the globe."""
        starts = []
        sizes = []
        for name, axis in zip(self._plane, self._axes, strict=True):
            low, high = _ranks(axis, rule.sites[name].at)
            size = min(math.ceil((high - low + 2 * margin) / _GRAIN) * _GRAIN, len(axis))
            centred_start = (low + high - size) // 2
            start = min(max(centred_start, 0), len(axis) - size)
            if start != centred_start and self._closes(name, axis):
                return None
            starts.append(start)
            sizes.append(size)
        if 2 * math.prod(sizes) > math.prod(map(len, self._axes)):
            return None
        return _GridBox(tuple(starts), tuple(sizes))

    def _closes(self, name: str, axis: Array) -> bool:
        """Whether the kernel brings the two ends of an axis nearer than the axis is long."""
        for factor in self._problem.kernel.factors:
            comes_round = factor.wraps and name == factor.names[-1]  # on a sphere the last is the longitude
            if comes_round and isinstance(factor, Stationary) and np.ptp(axis) > (factor.period or 360.0) / 2:
                return True
        return False

    def _off_centre(self, rule: Rule, box: _GridBox) -> tuple[int, ...]:
        """How far off its window's middle a region lies, as it does at the edge of the grid; in grains."""
        offsets = []
        for name, axis, start, size in zip(self._plane, self._axes, box.starts, box.sizes, strict=True):
            low, high = _ranks(axis, rule.sites[name].at)
            offset = (low + high) / 2 - (start + size / 2)
            offsets.append(round(offset / _GRAIN))
        return tuple(offsets)

    def _slices(self, box: _GridBox) -> list[slice]:
        slices = [slice(None)] * len(self._channel.sites.shape)
        for (dim,), start, size in zip(self._dims, box.starts, box.sizes, strict=True):
            slices[dim] = slice(start, start + size)
        return slices

    def _is_shiftable(self, rule: Rule, box: _GridBox) -> bool:
        """Whether a rule and its window can be moved to the corner of the grid without changing the answer."""
        if rule.steps is None or not self._is_alike_everywhere:
            return False
        present = self._channel.present
        return present is None or bool(window(present, self._slices(box)).all())

    def _part(self, box: _GridBox, ignore_gaps: bool = False) -> Channel:
        """The observations in a window."""
        channel = self._channel
        slices = self._slices(box)
        noise = window(channel.noise, slices) if channel.noise.ndim else channel.noise
        present = None if ignore_gaps or channel.present is None else window(channel.present, slices)
        if present is not None and present.all():
            present = None
        return Channel(channel.sites.window(slices), noise, present)

    def _predictor(self, box: _GridBox, ignore_gaps: bool = False) -> Predictor:
        def make() -> Predictor:
            observations = Observations((self._part(box, ignore_gaps),))
            return replace(self._problem, solver="auto", targets=None).predictor(observations)

        return self._predictors.get((box, ignore_gaps), make)

    def _corner_predictor(self, box: _GridBox) -> Predictor:
        """The predictor that all shiftable windows of this size share."""
        return self._predictor(_GridBox((0, 0), box.sizes), ignore_gaps=True)

    @cached_property
    def _values(self) -> Array:
        return self._group.observations.arrays(self._group.values)[0]

    def _data(self, box: _GridBox) -> Array:
        return self._part(box).pick(window(self._values, self._slices(box)))

    def _shifted(self, rules: Sequence[Rule], boxes: Sequence[_GridBox]) -> Means:
        """The rules on one lattice, each moved with its window to the corner of the grid."""
        first = rules[0]
        assert first.steps is not None
        functionals = {}
        offsets = []
        for k, (name, axis, step) in enumerate(zip(self._plane, self._axes, first.steps, strict=True)):
            first_nodes = np.array([rule.sites[name].at.flat[0] for rule in rules])
            moved = first_nodes - axis[[box.starts[k] for box in boxes]] + axis[0]
            offset = np.round((moved - moved.min()) / step).astype(int)
            count = max(offset + [rule.sites[name].at.size for rule in rules])
            at = moved.min() + step * np.arange(count)
            functionals[name] = replace(first.sites[name], at=at[None] if k == 0 else at[:, None])
            offsets.append(offset)
        sites = first.sites.with_functionals(functionals)
        weights = np.zeros((len(rules), len(first.weights), *sites.shape))
        for on_lattice, rule, east, north in zip(weights, rules, *offsets, strict=True):
            _, rows, columns = rule.weights.shape
            on_lattice[:, north : north + rows, east : east + columns] = rule.weights
        joint = Rule(sites, weights.reshape(-1, *sites.shape), first.steps)
        return Means(self._corner_predictor(boxes[0]), [joint], self._plane)


def _ranks(axis: Array, at: Array) -> tuple[int, int]:
    """Between which observations of an ascending or a descending axis some positions lie."""
    sign = 1 if axis[-1] >= axis[0] else -1
    low, high = sorted(np.searchsorted(sign * axis, [sign * at.min(), sign * at.max()]).tolist())
    return low, high

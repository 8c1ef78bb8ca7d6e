"""The variance with a known trend on an even grid, from windows.

Away from gaps it depends only on a target's phase in its cell and on its distance to the ends of each axis, so a few
thousand values serve any number of targets. Tiles and nodes are fixed to the grid: chunks cannot change the result.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fieldblup import progress
from fieldblup.kriging.operators.lags import Lagged
from fieldblup.kriging.operators.phases import distinct
from fieldblup.kriging.stationary.calibration import calibrated
from fieldblup.kriging.stationary.window import MaskedWindow, Patterns, Window, extent
from fieldblup.kriging.stationary.zone import INTERPOLATED, SETTLED, GridWindows, Trials, Zone, levels, outside_trials
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.conjugate_gradients import Rows
from fieldblup.linalg.tensors import along_columns, as_slice, blocks, row_products, sparse_rows
from fieldblup.linalg.threads import one_blas_thread

_MOST_SINGLE_NODES = 1800
"""The rows up to which a window with gaps holds single nodes throughout, so that all tiles share its factor."""
_MOST_GAPS = 1800
"""The most gaps in a window, since leaving them out takes a matrix over them."""
_SPARSE = 0.01
"""The share of a wide window's nodes that may be missing without calling for a wider one."""
_CROSS = 2**21
"""The numbers in one block of covariances with targets."""
_POINTS_AT_ONCE = 2**16
"""Scattered targets are taken in runs of so many, since each may call for many nodes."""
_UNCORRELATED = -1
"""The level of targets so far outside the grid that it tells nothing about them."""


@dataclass(frozen=True, eq=False)
class GridPositions:
    """Targets in steps from the grid's first node: every combination of one per axis if `tensor`, or else points."""

    along: Sequence[Array]
    tensor: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.along)) if self.tensor else (len(self.along[0]),)

    def groups(self, keys: Sequence[Array]) -> Iterator[_TargetGroup]:
        """The targets sorted by some keys, of which the positions along each axis have one each."""
        return self._grid_groups(keys) if self.tensor else self._point_groups(keys)

    def _point_groups(self, keys: Sequence[Array]) -> Iterator[_TargetGroup]:
        ranks = [np.unique(key, return_inverse=True)[1] for key in keys]
        combined = np.ravel_multi_index(ranks, [rank.max() + 1 for rank in ranks])
        for members in _by_key(combined):
            of_group = tuple(int(key[members[0]]) for key in keys)
            yield _TargetGroup(of_group, (members,), GridPositions([at[members] for at in self.along], False))

    def _grid_groups(self, keys: Sequence[Array]) -> Iterator[_TargetGroup]:
        by_axis = []
        for key, at in zip(keys, self.along, strict=True):
            by_axis.append([(int(key[members[0]]), as_slice(members), at[members]) for members in _by_key(key)])
        # NumPy takes a single array among slices as one more side of a box, and keeps its axis in place.
        most_arrays = 1 if len(keys) < 3 else 0
        for sides in itertools.product(*by_axis):
            of_group, index, along = zip(*sides, strict=True)
            if sum(not isinstance(side, slice) for side in index) > most_arrays:
                index = np.ix_(*(np.arange(size)[side] for side, size in zip(index, self.shape, strict=True)))
            yield _TargetGroup(of_group, index, GridPositions(along, True))

    def pieces(self, most: int) -> list[GridPositions]:
        """The targets cut along their first dimension, into pieces of about so many."""
        runs = blocks(self.shape[0], math.prod(self.shape[1:]), max(most, 1))
        if self.tensor:
            return [GridPositions([self.along[0][run], *self.along[1:]], True) for run in runs]
        return [GridPositions([at[run] for at in self.along], False) for run in runs]

    def in_window(self, knots: Sequence[Array]) -> GridPositions:
        """The same targets, counted from a window's first knot."""
        return replace(self, along=[at - axis[0] for at, axis in zip(self.along, knots, strict=True)])

    def key(self, knots: Sequence[Array]) -> Hashable:
        """Equal for windows of one form and positions in them that differ by rounding."""
        form = (np.diff(axis).tobytes() for axis in knots)
        rounded = ((np.round(at, 10) + 0.0).tobytes() for at in self.along)  # adding 0 turns −0 into 0
        return *form, self.tensor, *rounded


class _TargetGroup(NamedTuple):
    """The targets that have the same key along each axis."""

    keys: tuple[int, ...]
    place: tuple[slice | Array, ...]
    """Their index among all targets."""
    targets: GridPositions


def _by_key(key: Array) -> list[Array]:
    """The indices of each distinct key."""
    order = np.argsort(key, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1)


class GridVariance:
    """For one kind of target. It is NaN where no window converges, and near gaps unless `near_gaps`.

    A tile is given by its `cores`: along each axis, the code of its first and last node from `Zone.cores`.
    """

    def __init__(self, windows: GridWindows, lagged: Lagged, precondition: Callable[[], Rows], near_gaps: bool) -> None:
        self._windows = windows
        self._grid = windows.grid
        self._lagged = lagged
        self._precondition = precondition
        self._near_gaps = near_gaps
        self._zones: dict[int, Zone | None] = {}
        self._gap_patterns: dict[tuple[int, ...], Patterns | None] = {}
        """By the level and the cores of a tile near gaps."""
        self._variances: Cache[Array] = Cache(2**24)
        self._whites: Cache[tuple[Array, Array]] = Cache(2**27)

    def _by_level(self, targets: GridPositions) -> Iterator[tuple[int, _TargetGroup]]:
        keys = []
        for at, size, cutoff in zip(targets.along, self._grid.shape, self._lagged.cutoffs, strict=True):
            is_uncorrelated = (at < -cutoff) | (at > size - 1 + cutoff)
            keys.append(np.where(is_uncorrelated, _UNCORRELATED, levels(at, size)))
        for part in targets.groups(keys):
            yield _UNCORRELATED if _UNCORRELATED in part.keys else max(part.keys), part

    def _zone(self, level: int) -> Zone | None:
        """None if no window converges there."""
        if level not in self._zones:
            trials = Trials(self._windows, self._lagged, level)
            patterns = calibrated(trials, self._precondition)
            self._zones[level] = None if patterns is None else Zone(trials, patterns)
        return self._zones[level]

    @one_blas_thread()
    def converges(self, targets: GridPositions) -> bool:
        """Whether every target has a window that comes close enough."""
        for level, part in self._by_level(targets):
            if level == _UNCORRELATED:
                continue
            zone = self._zone(level)
            if zone is None:
                return False
            if self._grid.has_gaps:
                computed = _Interpolation(zone, part.targets, fold=False).nodes if level > 1 else part.targets
                if not all(self._patterns_near_gaps(zone, tile.keys) for tile in self._gap_tiles(zone, computed)):
                    return False
        return True

    @one_blas_thread()
    def __call__(self, targets: GridPositions, where: Array | None) -> Array:
        """The variance. It need not be right where `where` is false."""
        out = None
        for level, part in self._by_level(targets):
            variance = self._at_level(level, part.targets, None if where is None else where[part.place])
            if variance.size == math.prod(targets.shape):
                return variance
            if out is None:
                out = np.empty(targets.shape)
            out[part.place] = variance
        return np.asarray(out)

    @one_blas_thread()
    def without_gaps(self, targets: GridPositions) -> Array:
        """The variance at targets of one zone, as if every node were observed."""
        ((level, part),) = self._by_level(targets)
        zone = None if level == _UNCORRELATED else self._zone(level)
        return np.full(targets.shape, np.nan) if zone is None else self._without_gaps(zone, part.targets)

    def _at_level(self, level: int, targets: GridPositions, where: Array | None) -> Array:
        if level == _UNCORRELATED:
            return np.full(targets.shape, self._lagged.variance)
        zone = self._zone(level)
        if zone is None or (where is not None and not where.any()):
            return np.full(targets.shape, np.nan)
        if not targets.tensor and targets.shape[0] > _POINTS_AT_ONCE:
            return np.concatenate([self._in_zone(zone, piece, None) for piece in targets.pieces(_POINTS_AT_ONCE)])
        return self._in_zone(zone, targets, where)

    def _in_zone(self, zone: Zone, targets: GridPositions, where: Array | None) -> Array:
        """Far outside the grid the variance is smooth even with gaps, so there they are taken in at the nodes."""
        if zone.level > 1 and self._grid.has_gaps:
            interpolation = _Interpolation(zone, targets, fold=False)
            at_nodes = self._without_gaps(zone, interpolation.nodes)
            return interpolation(self._with_gaps(zone, interpolation.nodes, at_nodes, None))
        interpolation = _Interpolation(zone, targets, fold=True)
        variance = interpolation(self._without_gaps(zone, interpolation.nodes))
        return self._with_gaps(zone, targets, variance, where) if self._grid.has_gaps else variance

    def _tiles(self, zone: Zone, targets: GridPositions, fold: bool) -> Iterator[_TargetGroup]:
        return targets.groups([zone.cores(k, at, fold) for k, at in enumerate(targets.along)])

    def _ends(self, cores: Sequence[int]) -> list[tuple[int, int]]:
        """The first and last node of a tile along each axis."""
        return [divmod(core, size) for core, size in zip(cores, self._grid.shape, strict=True)]

    def _knots(self, patterns: Patterns, cores: Sequence[int]) -> list[Array]:
        axes = zip(patterns, self._ends(cores), self._grid.shape, strict=True)
        return [pattern.knots(low, high, size) for pattern, (low, high), size in axes]

    def _without_gaps(self, zone: Zone, targets: GridPositions) -> Array:
        """The variance as if every node were observed."""
        out = np.empty(targets.shape)
        tiles = list(self._tiles(zone, targets, fold=True))
        with progress.step("Errors", len(tiles), "window") as advance:
            for tile in tiles:
                out[tile.place] = self._in_complete_tile(zone, tile.keys, tile.targets)
                advance()
        return out

    def _in_complete_tile(self, zone: Zone, cores: Sequence[int], targets: GridPositions) -> Array:
        """A tile in the high half of the grid is turned about, so that it shares its result with one in the low."""
        knots = self._knots(zone.patterns, cores)
        along = list(targets.in_window(knots).along)
        turned = self._axes_to_turn(cores) if targets.tensor else ()
        for k in turned:
            along[k] = np.ptp(knots[k]) - along[k][::-1]
            knots[k] = -knots[k][::-1]
        targets = replace(targets, along=along)
        variance = self._variances.get(targets.key(knots), partial(self._in_complete_window, zone, knots, targets))
        return np.flip(variance, turned)

    def _axes_to_turn(self, cores: Sequence[int]) -> tuple[int, ...]:
        """Unless the kernel allows each axis to be reversed alone, it is all of them or none."""
        is_high = [low + high >= size for (low, high), size in zip(self._ends(cores), self._grid.shape, strict=True)]
        if self._grid.lagged.is_mirrored:
            return tuple(k for k in range(len(cores)) if is_high[k])
        return tuple(range(len(cores))) if is_high[0] else ()

    def _in_complete_window(self, zone: Zone, knots: Sequence[Array], targets: GridPositions) -> Array:
        window = self._windows.on(knots)
        parts = []
        for piece in targets.pieces(_CROSS // window.size):
            parts.append(zone.trials.unexplained(self._whitened(window, piece)))
        return np.concatenate(parts).reshape(targets.shape)

    def _whitened(self, window: Window, targets: GridPositions) -> Array:
        return window.whiten(window.cross(self._lagged, targets.along, targets.tensor))

    @cached_property
    def _missing(self) -> Array:
        return ~self._grid.present

    def _gaps(self, knots: Sequence[Array]) -> Array:
        """The flat nodes of a window that are missing."""
        return np.flatnonzero(self._missing[extent(knots)])

    def _gap_tiles(self, zone: Zone, targets: GridPositions) -> Iterator[_TargetGroup]:
        """The tiles whose windows hold a gap."""
        for tile in self._tiles(zone, targets, fold=False):
            axes = zip(self._ends(tile.keys), zone.patterns, strict=True)
            window = [slice(max(low - pattern.radius, 0), high + pattern.radius + 1) for (low, high), pattern in axes]
            if self._missing[tuple(window)].any():
                yield tile

    def _with_gaps(self, zone: Zone, targets: GridPositions, variance: Array, where: Array | None) -> Array:
        """Correct the variance without gaps, in place if that can be, in the tiles that see one."""
        out = variance if variance.flags.writeable else variance.copy()
        with progress.step("Errors near gaps", None, "tile") as advance:
            for tile in self._gap_tiles(zone, targets):
                if where is not None and not where[tile.place].any():
                    continue
                patterns = self._patterns_near_gaps(zone, tile.keys)
                if patterns is None:
                    out[tile.place] = np.nan
                else:
                    out[tile.place] = self._in_window_with_gaps(zone, self._knots(patterns, tile.keys), tile.targets)
                advance()
        return out

    def _in_window_with_gaps(self, zone: Zone, knots: Sequence[Array], targets: GridPositions) -> Array:
        """A few gaps among single nodes correct the complete window's result. Others take a factor of their own."""
        window = self._windows.on(knots)
        gaps = self._gaps(knots)
        pieces = targets.in_window(knots).pieces(_CROSS // window.size)
        parts = []
        if not len(gaps) or (window.has_every_node and 10 * len(gaps) < window.size):
            for piece in pieces:
                white, variance = self._shared_by_tiles(zone, window, knots, piece)
                parts.append(variance + window.added_by_gaps(white, gaps) if len(gaps) else variance)
        else:
            masked = MaskedWindow(window, self._grid, gaps)
            for piece in pieces:
                parts.append(zone.trials.unexplained(masked.whitened(self._lagged, piece.along, piece.tensor)))
        return np.concatenate(parts).reshape(targets.shape)

    def _shared_by_tiles(
        self, zone: Zone, window: Window, knots: Sequence[Array], targets: GridPositions
    ) -> tuple[Array, Array]:
        """Whitened targets and their variance without gaps, which are the same in most tiles of a refinement."""

        def make() -> tuple[Array, Array]:
            white = self._whitened(window, targets)
            return white, zone.trials.unexplained(white)

        return self._whites.get(targets.key(knots), make)

    def _patterns_near_gaps(self, zone: Zone, cores: tuple[int, ...]) -> Patterns | None:
        if not self._near_gaps:
            return None
        key = (zone.level, *cores)
        if key not in self._gap_patterns:
            self._gap_patterns[key] = self._grown(zone, cores)
        return self._gap_patterns[key]

    def _with_every_node(self, patterns: Patterns, cores: Sequence[int]) -> Patterns | None:
        """The same radii with single nodes throughout, if they are few enough."""
        if any(pattern.unit > 1 for pattern in patterns):
            return None
        filled = tuple(replace(pattern, even=pattern.radius) for pattern in patterns)
        knots = self._knots(filled, cores)
        return filled if math.prod(map(len, knots)) <= _MOST_SINGLE_NODES and self._windows.fit(knots) else None

    def _grown(self, zone: Zone, cores: Sequence[int]) -> Patterns | None:
        """Gaps screen less than observations do, so a tile's window grows until its trial targets gain no more."""
        patterns = zone.patterns
        if self._windows.is_whole:
            return patterns
        covered = extent(self._knots(patterns, cores))
        if self._grid.deep[covered].any():
            return None
        is_wide = zone.level == 0 and self._with_every_node(patterns, cores) is None
        if is_wide and self._missing[covered].mean() < _SPARSE:
            return patterns
        targets = self._trial_targets(zone, cores)
        previous: Patterns | None = None
        previous_variance = np.empty(0)
        while True:
            candidate = self._with_every_node(patterns, cores) or patterns
            knots = self._knots(candidate, cores)
            if not self._windows.fit(knots) or len(self._gaps(knots)) > _MOST_GAPS:
                return None
            variance = self._in_window_with_gaps(zone, knots, targets)
            if previous is not None and zone.trials.relative(previous_variance - variance, variance) <= 2 * SETTLED:
                return previous
            previous = candidate
            previous_variance = variance
            radii = [pattern.radius + max(2, pattern.radius // 3) for pattern in patterns]
            patterns = tuple(replace(pattern.finer(), radius=radii[k]) for k, pattern in enumerate(patterns))

    def _trial_targets(self, zone: Zone, cores: Sequence[int]) -> GridPositions:
        """The centres of a tile's cells, and positions outside along the axes where the tile is an end of the grid."""
        along = []
        for (low, high), pattern in zip(self._ends(cores), zone.patterns, strict=True):
            if high > low:
                along.append(np.arange(low, high, pattern.unit) + 0.5)
            else:
                along.append(outside_trials(low, -1 if low == 0 else 1, zone.level))
        return GridPositions(along, True)


class _Interpolation:
    """The `nodes` at which the variance is computed in place of some targets, and the way from there to those."""

    def __init__(self, zone: Zone, targets: GridPositions, fold: bool) -> None:
        along = []
        self._indices = []
        self._weights = []
        for k, at in enumerate(targets.along):
            nodes, weights = zone.nodes(k, at, fold)
            values, index = distinct(nodes)
            # Raised by its own tolerance, an interpolated variance is still at least the exact one.
            is_interpolated = np.count_nonzero(weights, axis=1) > 1
            along.append(values)
            self._indices.append(index)
            self._weights.append(weights * np.where(is_interpolated, 1 + INTERPOLATED, 1.0)[:, None])
        if not targets.tensor:
            along, index = _combinations(along, self._indices)
            self._indices = [index]
            self._weights = [row_products(self._weights, len(index))]
        self.nodes = GridPositions(along, targets.tensor)

    def __call__(self, variance: Array) -> Array:
        for k in reversed(range(variance.ndim)):
            index = self._indices[k]
            if index.shape[1] == 1:
                variance = variance.take(index[:, 0], axis=k)
            else:
                variance = along_columns(sparse_rows(index, self._weights[k], variance.shape[k]).dot, variance, k)
        return variance


def _combinations(along: Sequence[Array], indices: Sequence[Array]) -> tuple[list[Array], Array]:
    """Each target takes every combination of its nodes along each axis: the distinct points, and each target's."""
    count = len(indices[0])
    sizes = [len(values) for values in along]
    spread = [np.expand_dims(index, [j + 1 for j in range(len(sizes)) if j != k]) for k, index in enumerate(indices)]
    used, index = np.unique(np.ravel_multi_index(spread, sizes), return_inverse=True)
    points = [values[place] for values, place in zip(along, np.unravel_index(used, sizes), strict=True)]
    return points, index.reshape(count, -1)

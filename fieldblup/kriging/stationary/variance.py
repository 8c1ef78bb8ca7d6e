"""The variance with a known trend on an even grid, from windows.

Away from gaps it depends only on a target's phase in its cell and on its distance to the ends of each axis, so a few
thousand values serve any number of targets. Tiles and nodes are fixed to the grid: chunks cannot change the result.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fieldblup import progress
from fieldblup.kriging.operators.lags import Lagged
from fieldblup.kriging.operators.phases import distinct
from fieldblup.kriging.stationary.window import Masked, Window
from fieldblup.kriging.stationary.zone import INTERPOLATED, SETTLED, Gradings, Windows, Zone, farthest, levels
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.conjugate_gradients import Rows
from fieldblup.linalg.tensors import along_columns, as_slice, blocks, row_products, sparse_rows
from fieldblup.linalg.threads import one_blas_thread

_PLAIN = 1800
"""Rows up to which a window with gaps holds single nodes throughout, so that all tiles share its factor."""
_SPARSE = 0.01
"""The share of a wide window's nodes that may be missing without calling for a wider one."""
_CROSS = 2**21
"""Numbers in one block of covariances with targets."""


@dataclass(frozen=True, eq=False)
class Positions:
    """Targets in steps from the grid's first node: every combination of one per axis if `tensor`, or else points."""

    along: Sequence[Array]
    tensor: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.along)) if self.tensor else (len(self.along[0]),)

    def groups(self, keys: Sequence[Array]) -> Iterator[tuple[tuple[int, ...], Any, Positions]]:
        """For each combination of the keys of the positions along each axis: it, an index of its targets, and those."""
        if not self.tensor:
            codes = [np.unique(key, return_inverse=True)[1] for key in keys]
            for _, some in _runs(np.ravel_multi_index(codes, [code.max() + 1 for code in codes])):
                yield tuple(int(key[some[0]]) for key in keys), some, Positions([p[some] for p in self.along], False)
            return
        sides = [
            [(k, as_slice(some), p[some]) for k, some in _runs(key)] for key, p in zip(keys, self.along, strict=True)
        ]
        for side in itertools.product(*sides):
            key, index, own = zip(*side, strict=True)
            if sum(not isinstance(one, slice) for one in index) > (len(index) < 3):
                index = np.ix_(*(np.arange(size)[one] for one, size in zip(index, self.shape, strict=True)))
            yield key, index, Positions(own, True)

    def pieces(self, most: int) -> list[Positions]:
        """Along the first axis, each with about so many targets."""
        runs = blocks(self.shape[0], math.prod(self.shape[1:]), max(most, 1))
        return [
            replace(self, along=[p if k and self.tensor else p[run] for k, p in enumerate(self.along)]) for run in runs
        ]

    def less(self, starts: Sequence[Any]) -> Positions:
        return replace(self, along=[own - start for own, start in zip(self.along, starts, strict=True)])

    def key(self) -> tuple[Any, ...]:
        """Equal for positions that differ by rounding, unless just one is on a node."""
        return self.tensor, *((np.round(p, 10) + 0.0).tobytes() for p in self.along)


def _spanned(knots: Sequence[Array]) -> tuple[slice, ...]:
    return tuple(slice(own[0], own[-1] + 1) for own in knots)


def _runs(key: Array) -> list[tuple[int, Array]]:
    order = np.argsort(key, kind="stable")
    return [(int(key[some[0]]), some) for some in np.split(order, np.flatnonzero(np.diff(key[order])) + 1)]


class GridVariance:
    """For one kind of target. It is NaN where no window converges, and near gaps unless `near_gaps`."""

    def __init__(self, windows: Windows, lagged: Lagged, precondition: Callable[[], Rows], near_gaps: bool) -> None:
        self._windows, self._lagged, self._precondition, self._near_gaps = windows, lagged, precondition, near_gaps
        self._grid, self._zones = windows.grid, dict[int, Zone]()
        self._tiles: dict[tuple[int, ...], Gradings | None] = {}
        self._recent: Cache[Array] = Cache(2**24)
        self._whites: Cache[tuple[Array, Array]] = Cache(2**27)

    def _in_zones(self, targets: Positions) -> Iterator[tuple[Zone | None, Any, Positions]]:
        """The zone is None beyond the kernel's reach."""
        sizes, keys = self._grid.shape, []
        for own, size, far in zip(targets.along, sizes, self._lagged.reach, strict=True):
            keys.append(np.where((own < -far) | (own > size - 1 + far), -1, levels(own, size)))
        for key, index, some in targets.groups(keys):
            if min(key) >= 0 and max(key) not in self._zones:
                self._zones[max(key)] = Zone(self._windows, self._lagged, max(key), self._precondition)
            yield None if min(key) < 0 else self._zones[max(key)], index, some

    @one_blas_thread()
    def converges(self, targets: Positions) -> bool:
        for zone, _, some in self._in_zones(targets):
            if zone is not None and zone.gradings is None:
                return False
            if zone is not None and self._grid.has_gaps:
                nodes = _Nodes(zone, some, False).positions if zone.level > 1 else some
                if not all(self._tile_gradings(zone, cores) for cores, _, _ in self._gap_tiles(zone, nodes)):
                    return False
        return True

    @one_blas_thread()
    def __call__(self, targets: Positions, where: Array | None) -> Array:
        out = None
        for zone, index, some in self._in_zones(targets):
            wanted = None if where is None else where[index]
            if zone is None or zone.gradings is None or (wanted is not None and not wanted.any()):
                part = np.full(some.shape, np.nan if zone else self._lagged.variance)
            else:
                part = self._in_zone(zone, some, wanted)
            if part.size == math.prod(targets.shape):
                return part
            out = np.empty(targets.shape) if out is None else out
            out[index] = part
        return np.asarray(out)

    @one_blas_thread()
    def without_gaps(self, targets: Positions) -> Array:
        """At targets of one zone."""
        ((zone, _, some),) = self._in_zones(targets)
        return self._complete(zone, some) if zone and zone.gradings else np.full(targets.shape, np.nan)

    def _in_zone(self, zone: Zone, targets: Positions, where: Array | None) -> Array:
        if not targets.tensor and len(pieces := targets.pieces(2**16)) > 1:
            return np.concatenate([self._in_zone(zone, piece, None) for piece in pieces])
        if zone.level > 1 and self._grid.has_gaps:
            nodes = _Nodes(zone, targets, False)
            return nodes.interpolated(
                self._with_gaps(zone, nodes.positions, self._complete(zone, nodes.positions), None)
            )
        nodes = _Nodes(zone, targets, True)
        out = nodes.interpolated(self._complete(zone, nodes.positions))
        return self._with_gaps(zone, targets, out, where) if self._grid.has_gaps else out

    def _knots(self, gradings: Gradings, cores: Sequence[int]) -> list[Array]:
        triples = zip(gradings, cores, self._grid.shape, strict=True)
        return [grading.knots(*divmod(core, size), size) for grading, core, size in triples]

    def _complete(self, zone: Zone, targets: Positions) -> Array:
        """As if there were no gaps."""
        out = np.empty(targets.shape)
        tiles = list(targets.groups([zone.cores(k, own, True) for k, own in enumerate(targets.along)]))
        with progress.step("Errors", len(tiles), "window") as advance:
            for cores, index, some in tiles:
                out[index] = self._turned(zone, cores, some)
                advance()
        return out

    def _turned(self, zone: Zone, cores: Sequence[int], targets: Positions) -> Array:
        """The far half of the grid is the near half turned about."""
        assert zone.gradings is not None
        knots = self._knots(zone.gradings, cores)
        along = targets.less([own[0] for own in knots]).along
        far = [sum(divmod(core, size)) >= size for core, size in zip(cores, self._grid.shape, strict=True)]
        turned = [
            k for k, own in enumerate(far) if targets.tensor and (own if self._grid.lagged.is_mirrored else far[0])
        ]
        targets = replace(
            targets, along=[np.ptp(knots[k]) - p[::-1] if k in turned else p for k, p in enumerate(along)]
        )
        knots = [-own[::-1] if k in turned else own for k, own in enumerate(knots)]
        key = (*(np.diff(own).tobytes() for own in knots), targets.key())
        return np.flip(self._recent.get(key, partial(self._in_window, zone, knots, targets)), tuple(turned))

    def _in_window(self, zone: Zone, knots: Sequence[Array], targets: Positions) -> Array:
        window = self._windows.on(knots)
        crosses = (
            window.cross(self._lagged, some.along, some.tensor) for some in targets.pieces(_CROSS // window.size)
        )
        return np.concatenate([zone.left(window.whiten(cross)) for cross in crosses]).reshape(targets.shape)

    @cached_property
    def _missing(self) -> Array:
        return ~self._grid.present

    def _gaps(self, knots: Sequence[Array]) -> Array:
        return np.flatnonzero(self._missing[_spanned(knots)])

    def _gap_tiles(self, zone: Zone, targets: Positions) -> Iterator[tuple[tuple[int, ...], Any, Positions]]:
        """Those whose windows hold a gap."""
        assert zone.gradings is not None
        for cores, index, some in targets.groups([zone.cores(k, own, False) for k, own in enumerate(targets.along)]):
            triples = zip(cores, self._grid.shape, zone.gradings, strict=True)
            if self._missing[tuple(slice(max(c // n - g.reach, 0), c % n + g.reach + 1) for c, n, g in triples)].any():
                yield cores, index, some

    def _with_gaps(self, zone: Zone, targets: Positions, out: Array, where: Array | None) -> Array:
        out = out if out.flags.writeable else out.copy()
        with progress.step("Errors near gaps", None, "tile") as advance:
            for cores, index, some in self._gap_tiles(zone, targets):
                if where is None or where[index].any():
                    gradings = self._tile_gradings(zone, cores)
                    out[index] = self._in_tile(zone, self._knots(gradings, cores), some) if gradings else np.nan
                    advance()
        return out

    def _in_tile(self, zone: Zone, knots: Sequence[Array], targets: Positions) -> Array:
        window, gaps = self._windows.on(knots), self._gaps(knots)
        pieces = targets.less([own[0] for own in knots]).pieces(_CROSS // window.size)
        if (window.is_plain and 10 * len(gaps) < window.size) or not len(gaps):
            whites = (self._white(zone, window, knots, piece) for piece in pieces)
            parts = [left + window.lost(white, gaps) if len(gaps) else left for white, left in whites]
        else:
            masked = Masked(window, self._grid, gaps)
            parts = [zone.left(masked.whitened(self._lagged, piece.along, piece.tensor)) for piece in pieces]
        return np.concatenate(parts).reshape(targets.shape)

    def _white(self, zone: Zone, window: Window, knots: Sequence[Array], targets: Positions) -> tuple[Array, Array]:
        """Whitened targets and their variance without gaps, which most tiles of a refinement share."""

        def make() -> tuple[Array, Array]:
            white = window.whiten(window.cross(self._lagged, targets.along, targets.tensor))
            return white, zone.left(white)

        return self._whites.get((*(np.diff(own).tobytes() for own in knots), targets.key()), make)

    def _tile_gradings(self, zone: Zone, cores: tuple[int, ...]) -> Gradings | None:
        if self._near_gaps and (key := (zone.level, *cores)) not in self._tiles:
            self._tiles[key] = self._grown(zone, cores)
        return self._tiles.get((zone.level, *cores))

    def _plain(self, gradings: Gradings, cores: Sequence[int]) -> Gradings | None:
        """The same reach with single nodes throughout, if they are few enough."""
        plain = tuple(replace(one, even=one.reach) for one in gradings)
        knots = self._knots(plain, cores)
        is_small = math.prod(map(len, knots)) <= _PLAIN and self._windows.fit(knots)
        return plain if is_small and all(one.unit == 1 for one in gradings) else None

    def _grown(self, zone: Zone, cores: Sequence[int]) -> Gradings | None:
        """Gaps screen less than observations do, so a tile's window grows until its trial targets gain no more."""
        assert zone.gradings is not None
        if self._windows.is_whole:
            return zone.gradings
        knots = self._knots(zone.gradings, cores)
        if self._grid.deep[_spanned(knots)].any():
            return None
        if not zone.level and not self._plain(zone.gradings, cores) and self._missing[_spanned(knots)].mean() < _SPARSE:
            return zone.gradings
        trials, far = [], farthest(zone.level)
        for core, size, grading in zip(cores, self._grid.shape, zone.gradings, strict=True):
            low, high = divmod(core, size)
            outside = low + (1 if low else -1) * far * np.array([1.0, 1 / 4])
            trials.append(np.arange(low, high, grading.unit) + 0.5 if high > low else outside)
        gradings, before = zone.gradings, None
        while True:
            used = self._plain(gradings, cores) or gradings
            knots = self._knots(used, cores)
            if not self._windows.fit(knots) or len(self._gaps(knots)) > _PLAIN:
                return None
            variance = self._in_tile(zone, knots, Positions(trials, True))
            if before is not None and zone.share(before[1] - variance, variance) <= 2 * SETTLED:
                return before[0]
            before = used, variance
            gradings = tuple(replace(one.finer(), reach=one.reach + max(2, one.reach // 3)) for one in gradings)


class _Nodes:
    """The positions at which the variance is computed in place of some targets."""

    def __init__(self, zone: Zone, targets: Positions, fold: bool) -> None:
        nodes, weights = zip(*(zone.nodes(k, own, fold) for k, own in enumerate(targets.along)), strict=True)
        values, indices = zip(*map(distinct, nodes), strict=True)
        # Raised by its own tolerance, an interpolated variance is still at least the exact one.
        margins = [1 + INTERPOLATED * (np.count_nonzero(own, axis=1) > 1)[:, None] for own in weights]
        weights = tuple(own * margin for own, margin in zip(weights, margins, strict=True))
        if not targets.tensor:
            sizes, spread = [len(own) for own in values], np.ix_([0], *(range(own.shape[1]) for own in indices))[1:]
            rows = np.arange(targets.shape[0]).reshape(-1, *(1,) * len(sizes))
            codes = np.ravel_multi_index(
                [own[rows, column] for own, column in zip(indices, spread, strict=True)], sizes
            )
            used, index = np.unique(codes, return_inverse=True)
            values = tuple(own[place] for own, place in zip(values, np.unravel_index(used, sizes), strict=True))
            indices, weights = (index.reshape(len(rows), -1),), (row_products(weights, len(rows)),)
        self.positions, self._indices, self._weights = Positions(values, targets.tensor), indices, weights

    def interpolated(self, variance: Array) -> Array:
        for k in reversed(range(variance.ndim)):
            index, weights = self._indices[k], self._weights[k]
            if index.shape[1] == 1:
                variance = variance.take(index[:, 0], axis=k)
            else:
                variance = along_columns(sparse_rows(index, weights, variance.shape[k]).dot, variance, k)
        return variance

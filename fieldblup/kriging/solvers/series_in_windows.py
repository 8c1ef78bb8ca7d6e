"""A series that is too large to solve whole: each target is kriged from a window of times and a tile of sites."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from fieldblup import progress
from fieldblup.errors import InputError
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.series import windows as series_windows
from fieldblup.kriging.solvers.base import Cost, Plan, Structure
from fieldblup.kriging.solvers.series import SIMULATED, STEPS, Kriged, OnRecord, Record, series_cost
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Sites

TILE = 400
"""The sites of a tile. More lower the RMSE by under 1%, and the work for each value grows with them."""
_TREND = 100
"""The sites from which the trend is estimated, at the times that all windows share."""
_EMPTY = 48
"""Up to so many steps without a value join a window as gaps, which is cheaper than to predict them as new times."""


class SeriesInWindows(OnRecord):
    """Within a window the kriging is exact, so the standard error is that of the prediction that is made."""

    name = "series-windows"
    notes = (
        f"The series was kriged in overlapping parts of at most {STEPS} time steps and {TILE} sites. Each holds the "
        "data around its targets, and a thinned sample of the rest.",
        SIMULATED,
    )

    @classmethod
    def plan(cls, structure: Structure) -> Plan | None:
        if (found := Record.of(structure)) is None:
            return None
        record, lattice = found
        steps, sites = min(record.times.size, STEPS), min(record.sites.size, TILE)
        one = series_cost(steps, sites, int(steps * sites * (1 - record.present.mean())))
        count = 2 * lattice.size / (steps * sites)
        cost = Cost(count * one.setup, count * one.per_slice / 3, one.per_target)
        times = structure.observations.channels[0].sites.select([record.kernel.time])
        return Plan(cls.name, lambda: cls(record, lattice, times), cost, not record.is_small, error_is_bound=True)

    def __init__(self, record: Record, lattice: Lattice, times: Sites) -> None:
        """The data's `times` include the steps without a value."""
        super().__init__(record, lattice)
        self._points = record.kernel.correlation.embed(record.sites)
        self._windows = series_windows.time_windows(record.times.size, STEPS)
        self._cores = series_windows.cores(self._points, TILE)
        self._tiles = np.empty(len(self._points), dtype=np.intp)
        for number, core in enumerate(self._cores):
            self._tiles[core] = number
        times = times.distinct()[0]
        empty = times.take(record.times.find(times) < 0)
        each = (np.flatnonzero(self._window_of(empty) == k) for k in range(len(self._windows)))
        self._empty = [empty.take(own[: len(own) * (len(own) <= _EMPTY)]) for own in each]

    def _window_of(self, times: Sites) -> Array:
        name = self._record.kernel.time
        starts = [self._record.times[name].at[core.start] for core, _ in self._windows[1:]]
        return np.asarray(np.searchsorted(starts, times[name].at, "right"))

    def _tile_of(self, sites: Sites, wanted: Array) -> Array:
        """That of the nearest site with data. Sites that are not wanted at any time get one past the last."""
        nearest, used = self._record.sites.find(sites), wanted.any(axis=0)
        if (new := used & (nearest < 0)).any():
            points = self._record.kernel.correlation.embed(sites.take(new))
            nearest[new] = scipy.spatial.KDTree(self._points).query(points)[1]
        return np.where(used, self._tiles[nearest], len(self._cores))

    def solve(self, values: Array) -> Array:
        raise InputError(
            "A series that is kriged in windows has no single system of equations, which this needs. Select a part of "
            'it, or condition with solver="series".'
        )

    def load(self, values: Array) -> Array:
        return self._lattice.scatter(values)

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        """Of a part that is spread over the whole series, and holds the extremes of each function."""
        record, grids = self._record, self.load(columns.values)
        extremes = [pick(columns.values, axis=1) for pick in (np.argmin, np.argmax)]
        steps, places = np.divmod(self._lattice.index[np.concatenate(extremes)], record.sites.size)
        steps = np.union1d(steps, series_windows.anchors(record.times.size))
        places = np.union1d(places, np.random.default_rng(0).permutation(record.sites.size)[:_TREND])
        part = np.ix_(np.arange(len(grids)), steps, places)
        solved = Kriged(record.part(steps, places), part=True).load(grids[part])[:, 1]
        grids = np.zeros(grids.shape)
        grids[part] = solved
        dual = self._lattice.gather(grids)
        return dual @ columns.values.T, dual

    def _predict(self, loaded: Sequence[Array], times: Sites, sites: Sites, wanted: Array, error: bool) -> Any:
        record, window = self._record, self._window_of(times)
        values, variance = np.zeros((sum(map(len, loaded)), *wanted.shape)), np.zeros(wanted.shape)
        tile = self._tile_of(sites, wanted)
        order = np.argsort(tile, kind="stable")
        members = np.split(order, np.searchsorted(tile[order], range(1, len(self._cores) + 1)))

        def krige(number: int) -> None:
            columns, spectrum = members[number], None
            needed = np.unique(window[wanted[:, columns].any(axis=1)])
            places = series_windows.surrounded(self._points, self._cores[number], TILE) if len(needed) else needed
            for k in needed:
                rows, steps = np.flatnonzero(window == k), self._windows[k][1]
                part = record.part(steps, places).with_empty(self._empty[k])
                kriged = Kriged(part, spectrum := spectrum or part.spectrum(), rough=True)
                grids = np.concatenate([one[:, steps[:, None], places] for one in loaded])
                own = kriged.load(np.pad(grids, ((0, 0), (0, self._empty[k].size), (0, 0))))
                for run in blocks(len(columns), 8 * (len(rows) + TILE)):
                    at = np.ix_(rows, columns[run])
                    values[:, at[0], at[1]], variance[at] = kriged.predict(
                        own, times.take(rows), sites.take(columns[run]), wanted[at] if error else None
                    )
            advance()

        with progress.step("Kriging the series", len(self._cores), "tile") as advance:
            for_each(krige, range(len(self._cores)), is_large=True)
        return values, variance

    def cost(self, target: Sites, rows: int) -> int:
        times, sites = self._product(target)
        return times * sites * rows // 2  # a smaller tile of targets would solve its windows again

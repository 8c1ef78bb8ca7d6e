"""A series that is too large to solve whole: each target is kriged from a window of times and a tile of sites."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fieldblup import progress
from fieldblup.errors import InputError
from fieldblup.kriging.basis import Columns
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.near.neighbours import Tree, embed
from fieldblup.kriging.prepared import Prepared
from fieldblup.kriging.series import windows as series_windows
from fieldblup.kriging.solvers.base import Cost, Plan, Registry
from fieldblup.kriging.solvers.series import SIMULATED, STEPS, Kriged, OnRecord, SeriesLayout, series_cost
from fieldblup.kriging.solvers.structure import Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Sites

TILE = 400
"""The sites of a tile. More lower the RMSE by under 1%, and the work for each value grows with them."""
_TREND_SITES = 100
"""The sites from which the trend is estimated, at the times that all windows share."""
_MOST_EMPTY = 48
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
    def plan(cls, structure: Structure, registry: Registry) -> Plan | None:
        series = SeriesLayout.of(structure)
        if series is None:
            return None
        record, lattice = series
        steps = min(record.times.size, STEPS)
        sites = min(record.sites.size, TILE)
        per_part = series_cost(steps, sites, int(steps * sites * (1 - record.present.mean())))
        parts = 2 * lattice.size / (steps * sites)  # they overlap
        cost = Cost(parts * per_part.setup, parts * per_part.per_slice / 3, per_part.per_target)
        times = structure.observations.channels[0].sites.select([record.kernel.time])
        return Plan(
            cls.name, lambda: cls(record, lattice, times), cost, preferred=not record.is_small, error_is_bound=True
        )

    def __init__(self, record: SeriesLayout, lattice: Lattice, times: Sites) -> None:
        """The data's `times` include the steps without a value."""
        super().__init__(record, lattice)
        self._points = embed(record.kernel.correlation, record.sites)
        self._windows = series_windows.time_windows(record.times.size, STEPS)
        self._cores = series_windows.cores(self._points, TILE)
        self._tile_of_site = np.empty(len(self._points), dtype=np.intp)
        for tile, core in enumerate(self._cores):
            self._tile_of_site[core] = tile
        self._empty_steps = self._empty_by_window(times)

    def _empty_by_window(self, times: Sites) -> list[Sites]:
        """For each window, the steps without a value that join it."""
        times, _ = times.distinct()
        empty = times.take(self._record.times.find(times) < 0)
        window_of_step = self._window_of(empty)
        by_window = []
        for window in range(len(self._windows)):
            steps = np.flatnonzero(window_of_step == window)
            by_window.append(empty.take(steps if len(steps) <= _MOST_EMPTY else steps[:0]))
        return by_window

    def _window_of(self, times: Sites) -> Array:
        name = self._record.kernel.time
        starts = [self._record.times[name].at[core.start] for core, _ in self._windows[1:]]
        return np.asarray(np.searchsorted(starts, times[name].at, "right"))

    def _tile_of(self, sites: Sites, wanted: Array) -> Array:
        """The tile of the nearest site with data. Sites that are not wanted at any time get one past the last."""
        nearest = self._record.sites.find(sites)
        is_wanted = wanted.any(axis=0)
        is_new = is_wanted & (nearest < 0)
        if is_new.any():
            points = embed(self._record.kernel.correlation, sites.take(is_new))
            nearest[is_new] = Tree(self._points).nearest(points, 1).neighbours[0]
        return np.where(is_wanted, self._tile_of_site[nearest], len(self._cores))

    def solve(self, values: Array) -> Array:
        raise InputError(
            "A series that is kriged in windows has no single system of equations, which this needs. Select a part of "
            'it, or condition with solver="series".'
        )

    def prepare(self, values: Array) -> Prepared:
        """Nothing is solved yet, since the targets decide which parts are needed."""
        return Prepared(self._lattice.scatter(values))

    def gram(self, columns: Columns) -> tuple[Array, Array]:
        """From a part that is spread over the whole series, and holds the extremes of each function."""
        record = self._record
        grids = self._lattice.scatter(columns.values)
        extremes = np.concatenate([columns.values.argmin(axis=1), columns.values.argmax(axis=1)])
        steps, places = np.divmod(self._lattice.index[extremes], record.sites.size)
        steps = np.union1d(steps, series_windows.anchors(record.times.size))
        places = np.union1d(places, np.random.default_rng(0).permutation(record.sites.size)[:_TREND_SITES])
        part = np.ix_(np.arange(len(grids)), steps, places)
        duals = np.zeros(grids.shape)
        duals[part] = Kriged(record.part(steps, places), part=True).solve(grids[part])[:, 1]
        dual = self._lattice.gather(duals)
        return dual @ columns.values.T, dual

    def _on_product(
        self, prepared: Sequence[Array], times: Sites, sites: Sites, wanted: Array, error: bool
    ) -> tuple[Array, Array]:
        values = np.zeros((sum(map(len, prepared)), *wanted.shape))
        variance = np.zeros(wanted.shape)
        window_of_row = self._window_of(times)
        tile_of_column = self._tile_of(sites, wanted)
        by_tile = np.argsort(tile_of_column, kind="stable")
        columns_of_tile = np.split(by_tile, np.searchsorted(tile_of_column[by_tile], range(1, len(self._cores) + 1)))

        def krige(tile: int) -> None:
            columns = columns_of_tile[tile]
            windows = np.unique(window_of_row[wanted[:, columns].any(axis=1)])
            for window, kriged, solved in self._solved_parts(prepared, tile, windows):
                rows = np.flatnonzero(window_of_row == window)
                for run in blocks(len(columns), 8 * (len(rows) + TILE)):
                    block = np.ix_(rows, columns[run])
                    values[:, block[0], block[1]], variance[block] = kriged.predict(
                        solved, times.take(rows), sites.take(columns[run]), wanted[block] if error else None
                    )
            advance()

        with progress.step("Kriging the series", len(self._cores), "tile") as advance:
            for_each(krige, range(len(self._cores)), is_large=True)
        return values, variance

    def _solved_parts(
        self, prepared: Sequence[Array], tile: int, windows: Array
    ) -> Iterator[tuple[int, Kriged, Array]]:
        """For some windows of one tile: the window, the kriging from its part of the record, and the data there."""
        if not len(windows):
            return
        places = series_windows.surrounded(self._points, self._cores[tile], TILE)
        spectrum = None  # it depends on the sites alone, so all windows share it
        for window in windows.tolist():
            _, steps = self._windows[window]
            empty = self._empty_steps[window]
            part = self._record.part(steps, places).with_empty(empty)
            spectrum = spectrum or part.spectrum()
            kriged = Kriged(part, spectrum, rough=True)
            grids = np.concatenate([array[:, steps[:, None], places] for array in prepared])
            yield window, kriged, kriged.solve(np.pad(grids, ((0, 0), (0, empty.size), (0, 0))))

    def memory(self, target: Sites, rows: int) -> int:
        times, sites = self._product_shape(target)
        return times * sites * rows // 2  # a smaller tile of targets would solve its windows again

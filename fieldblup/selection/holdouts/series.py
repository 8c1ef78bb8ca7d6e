"""The hold-out for a series: values of small parts of the record, in the shape of its own gaps or as whole sites."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.kriging.near.neighbours import embed
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.scale.local_scale import LocalScale
from fieldblup.kriging.series.kernel import SeriesKernel
from fieldblup.kriging.series.windows import surrounded
from fieldblup.kriging.solvers.series import STEPS, Kriged, SeriesLayout
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Sites
from fieldblup.model.transforms import transform_of
from fieldblup.selection.fits import SeriesSample
from fieldblup.selection.holdouts.errors import Holdout, HoldoutErrors
from fieldblup.selection.settings import SERIES


@dataclass(frozen=True, eq=False)
class RecordPart:
    """Some steps and sites of a record. The masks are by step and site within the part."""

    steps: Array
    sites: Array
    withheld: Array
    scored: Array
    """Those of the withheld values whose sites have all their near neighbours in the part."""

    @property
    def scored_cells(self) -> tuple[Array, Array]:
        """The step and the site in the whole record of each value that is scored."""
        steps, sites = np.nonzero(self.scored)
        return self.steps[steps], self.sites[sites]


@dataclass(frozen=True, eq=False)
class SeriesHoldout(Holdout):
    """Each part is kriged by itself, from the values that are left in it."""

    series: SeriesSample
    parts: Sequence[RecordPart]
    pattern: str

    @classmethod
    def of(cls, series: SeriesSample, new_sites: bool) -> SeriesHoldout:
        """For targets at `new_sites`, or else in the gaps. It may have no parts, if the record is tiny."""
        pattern = "as whole sites" if new_sites else "as the gaps of other times would hide them"
        return cls(series, parts_of(series.record, new_sites), pattern)

    def errors(self, fit: Fit[M]) -> HoldoutErrors:
        record = self.series.record
        kernel = SeriesKernel.along(self.series.sample.for_engine(fit.model.kernel), record.kernel.time)
        assert kernel is not None
        grid = self.series.grid_for(fit.model)
        kriged = for_each(partial(_kriged, replace(record, kernel=kernel), grid), self.parts, is_large=True)
        errors, standard_errors = np.concatenate(kriged, axis=1)
        steps, sites = np.concatenate([part.scored_cells for part in self.parts], axis=1)
        numbers = np.repeat(np.arange(len(self.parts)), [part.scored.sum() for part in self.parts])
        return HoldoutErrors.of(
            transform_of(fit.model.transform), grid[steps, sites], errors, standard_errors, sites, numbers
        )

    def local_scale(self, fit: Fit[M]) -> Array:
        """For each part it comes from all that this part leaves of the whole record."""
        record = self.series.record
        kernel = self.series.sample.for_engine(fit.model.kernel)
        trend = replace(self.series.sample.trend, trend="constant")
        grid = self.series.grid_for(fit.model)
        cells = Sites.product_of([record.times, record.sites])
        factors = []
        for part in self.parts:
            kept = record.present.copy()
            kept[np.ix_(part.steps, part.sites)] &= ~part.withheld
            observations = Observations((Channel(cells, np.array(0.0), kept),))
            scale = LocalScale(kernel, trend, observations, grid[kept][None])
            scored = cells.take(part.scored_cells)
            factors.append(np.broadcast_to(scale.at(scored)[0], scored.size))
        return np.concatenate(factors)


def _kriged(record: SeriesLayout, grid: Array, part: RecordPart) -> Array:
    """The errors of a part's scored values and their standard errors, as two rows. The mean is taken as known."""
    whole = record.part(part.steps, part.sites)
    kept = whole.present & ~part.withheld
    values = grid[np.ix_(part.steps, part.sites)]
    anomalies = values - values[kept].mean()

    has_data = kept.any(axis=0)
    kriged = Kriged(replace(whole, sites=whole.sites.take(has_data), present=kept[:, has_data]), rough=True)
    solution = kriged.solve(np.where(kept, anomalies, 0.0)[None, :, has_data])
    (predictions,), variances = kriged.predict(solution, whole.times, whole.sites, part.scored)
    errors = anomalies - predictions
    return np.stack([errors[part.scored], np.sqrt(abs(variances[part.scored]))])


def parts_of(record: SeriesLayout, new_sites: bool) -> list[RecordPart]:
    """Parts around gaps that are spread over the record. For `new_sites`, each site is withheld in one part at most."""
    rng = np.random.default_rng(0)
    points = embed(record.kernel.correlation, record.sites)
    turn_of_site = rng.permutation(len(points)) % SERIES.parts
    most_cells, most_sites = SERIES.part_size
    most_steps = min(most_cells // min(most_sites, len(points)), STEPS)

    parts = []
    for turn, (step, site) in enumerate(zip(*_centres(record.present, rng), strict=True)):
        steps = _steps_around(step, len(record.present), most_steps)
        core = _core_sites(points, site, most_sites)
        sites = surrounded(points, core, most_sites)
        present = record.present[np.ix_(steps, sites)]
        if new_sites:
            withheld = present & (turn_of_site[sites] == turn)
        else:
            withheld = _under_other_gaps(record.present[:, sites], steps, rng)
        scored = withheld & np.isin(sites, core)
        if scored.any() and (present & ~withheld).any():
            parts.append(RecordPart(steps, sites, withheld, scored))
    return parts


def _centres(present: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The step and the site at the centre of each part. Both are spread as those of the gaps are, and paired by lot."""
    steps, sites = np.nonzero(np.ones_like(present) if present.all() else ~present)
    quantiles = (np.arange(SERIES.parts) + 0.5) / SERIES.parts
    ranks = (quantiles * len(steps)).astype(int)
    return steps[ranks], np.sort(sites)[rng.permutation(ranks)]


def _steps_around(centre: int, steps: int, count: int) -> Array:
    """At most `count` of a record's steps: a run around the centre, and others ever more thinly."""
    every_step = np.arange(steps)
    core_share = SERIES.part_core[0]
    core = np.argsort(abs(every_step - centre))[: int(core_share * count)]
    return surrounded(every_step[:, None], core, count)


def _core_sites(points: Array, centre: int, count: int) -> Array:
    """The sites that are scored in a part of at most `count`: the nearest to the centre, or all of a small network."""
    by_distance = np.argsort(((points - points[centre]) ** 2).sum(axis=1), kind="stable")
    if len(points) <= count:
        return by_distance
    core_share = SERIES.part_core[1]
    return by_distance[: int(core_share * count)]


def _under_other_gaps(present: Array, steps: Array, rng: np.random.Generator) -> Array:
    """The values at some steps that the gaps of other times would hide. `present` covers all steps."""
    least_share, largest_share = SERIES.withheld
    observed = present[steps]
    withheld = np.zeros(observed.shape, dtype=bool)
    for shift in _shifts(len(present), rng):
        withheld |= observed & ~present[(steps + shift) % len(present)]
        if withheld.sum() >= least_share * observed.sum():
            break

    # If that is several times too much, the steps are cut into runs, and only one run in so many stays withheld.
    excess = int(np.ceil(withheld.sum() / max(largest_share * observed.sum(), 1)))
    if excess > 1:
        twice_round = max(len(steps) // (2 * excess), 1)
        run_of_step = steps // min(SERIES.withheld_run, twice_round)
        is_spared = (run_of_step + rng.integers(excess)) % excess > 0
        withheld[is_spared] = False
    return withheld


def _shifts(steps: int, rng: np.random.Generator) -> Array:
    """Shifts in time, round the record, in a random order. The short ones come last, since gaps last for a while."""
    shifts = 1 + rng.permutation(steps - 1)
    is_short = abs(shifts - steps / 2) > steps / 3
    return np.asarray(shifts[np.argsort(is_short, kind="stable")][: SERIES.shifts])

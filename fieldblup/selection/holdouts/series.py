"""Values withheld from small parts of a series, in the shape of its own gaps or as whole sites."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fieldblup.kriging.basis import TrendSpec
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.scale.local_scale import LocalScale
from fieldblup.kriging.series.windows import surrounded
from fieldblup.kriging.solvers.series import STEPS, Kriged, Record
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel
from fieldblup.model.transforms import Transform
from fieldblup.selection.holdouts.errors import Errors
from fieldblup.selection.series_settings import SERIES

_RUN = 8
"""Steps that are withheld from or spared together, so that a cloud still drifts and an outage still lasts."""


@dataclass(frozen=True, eq=False)
class Trial:
    steps: Array
    sites: Array
    withheld: Array
    scored: Array
    """Those of the withheld values whose sites have all their near neighbours in the part."""


def trials(record: Record, new_sites: bool) -> list[Trial]:
    """Parts around gaps that are spread over the record."""
    rng, (cells, width) = np.random.default_rng(0), SERIES.trial
    length = min(cells // min(width, record.sites.size), STEPS)
    points, gaps = record.kernel.correlation.embed(record.sites), np.flatnonzero(~record.present)
    gaps = gaps if len(gaps) else np.arange(record.present.size)
    steps, turns, found = len(record.present), rng.permutation(len(points)) % SERIES.trials, []
    spread = ((np.arange(SERIES.trials) + 0.5) / SERIES.trials * len(gaps)).astype(int)
    places = np.sort(gaps % len(points))[rng.permutation(spread)]
    for k, (step, place) in enumerate(zip(gaps[spread] // len(points), places, strict=True)):
        nearest = np.argsort(((points - points[place]) ** 2).sum(axis=1), kind="stable")
        core = nearest if len(points) <= width else nearest[: width // 2]
        sites = surrounded(points, core, width)
        times = surrounded(
            np.arange(steps)[:, None], np.argsort(abs(np.arange(steps) - step))[: 3 * length // 4], length
        )
        present = record.present[np.ix_(times, sites)]
        withheld = present & (turns[sites] == k) if new_sites else _like_gaps(record.present[:, sites], times, rng)
        if (scored := withheld & np.isin(sites, core)).any() and (present & ~withheld).any():
            found.append(Trial(times, sites, withheld, scored))
    return found


def _like_gaps(present: Array, times: Array, rng: np.random.Generator) -> Array:
    """The values that the gaps of other times would hide."""
    own, (least, most) = present[times], SERIES.withheld
    withheld = np.zeros(own.shape, dtype=bool)
    for shift in _shifts(len(present), rng):
        withheld |= own & ~present[(times + shift) % len(present)]
        if withheld.sum() >= least * own.sum():
            break
    if (runs := int(np.ceil(withheld.sum() / max(most * own.sum(), 1)))) > 1:
        withheld[(times // min(_RUN, max(len(times) // (2 * runs), 1)) + rng.integers(runs)) % runs > 0] = False
    return withheld


def _shifts(steps: int, rng: np.random.Generator) -> Iterator[int]:
    """Those that are long come first."""
    shifts = 1 + rng.permutation(steps - 1)
    yield from shifts[np.argsort(abs(shifts - steps / 2) > steps / 3, kind="stable")][:50]


def errors_of(record: Record, grid: Array, transform: Transform, trial: Trial) -> Errors:
    """Of the withheld values of a grid that has been transformed, under the record's kernel."""
    part, values = record.part(trial.steps, trial.sites), grid[np.ix_(trial.steps, trial.sites)]
    kept = part.present & ~trial.withheld
    used, mean = kept.any(axis=0), values[kept].mean()
    kriged = Kriged(replace(part, sites=part.sites.take(used), present=kept[:, used]), rough=True)
    loaded = kriged.load(np.where(kept, values - mean, 0.0)[None, :, used])
    (predicted,), variance = kriged.predict(loaded, part.times, part.sites, trial.scored)
    columns = values, values - mean - predicted, np.sqrt(abs(variance)), np.broadcast_to(trial.sites, kept.shape)
    values, errors, spread, sites = (one[trial.scored] for one in columns)
    return Errors(transform, values, errors, spread, sites, np.ones(len(sites), dtype=bool))


def local_factors(record: Record, grid: Array, kernel: Kernel, trend: TrendSpec, trial: Trial) -> Array:
    """The local scale at the values that a trial scores, from all that it leaves of the record."""
    kept, (steps, places) = record.present.copy(), np.nonzero(trial.scored)
    kept[np.ix_(trial.steps, trial.sites)] &= ~trial.withheld
    cells = Sites({**record.times.padded(after=1).probes, **record.sites.padded(before=1).probes})
    local = LocalScale(kernel, trend, Observations((Channel(cells, np.array(0.0), kept),)), grid[kept][None])
    return np.broadcast_to(local.at(cells.take((trial.steps[steps], trial.sites[places])))[0], len(steps))


def joined(parts: Sequence[Errors]) -> Errors:
    arrays = zip(*((one.values, one.errors, one.standard_errors, one.sites, one.around) for one in parts), strict=True)
    return Errors(parts[0].transform, *map(np.concatenate, arrays))


def calibration(parts: Sequence[Errors]) -> float:
    """The factor on the variance. Errors under one cloud are alike, so it is below 1 only if all parts agree."""
    factor = joined(parts).calibration()
    return factor if factor >= 1 else min(max(factor, *(one.calibration() for one in parts)), 1.0)

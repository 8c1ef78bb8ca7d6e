"""The automatic model of a series: space and time together, if that beats each slice alone on withheld data."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic

import numpy as np

from fieldblup.errors import SolverError
from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample
from fieldblup.fitting.series import BlockLikelihood, Blocks, fit_series
from fieldblup.kriging.series.kernel import SeriesKernel
from fieldblup.kriging.solvers import Structure
from fieldblup.kriging.solvers.series import Record
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.threads import for_each
from fieldblup.model.kernels import Exponential, Gaussian, Kernel, Matern, Nugget, Sum, Term
from fieldblup.model.kernels.parameters import Duration
from fieldblup.model.transforms import transform_of
from fieldblup.selection.candidates.maps import Domain
from fieldblup.selection.candidates.transforms import Amount, best_transformed, offered
from fieldblup.selection.holdouts.errors import Errors
from fieldblup.selection.holdouts.series import calibration, errors_of, joined, local_factors, trials
from fieldblup.selection.series_settings import SERIES
from fieldblup.selection.settings import SETTINGS

ALONE, TOGETHER = "each slice alone", "space and time together"
_GLANCED = f"{ALONE}, under the same model and in a sample of them"
_MENTIONED = 1e-3
"""The share of the variance from which the notes name a part."""


@dataclass(frozen=True)
class SeriesJob(Generic[M]):
    """What the model is for."""

    blank: M
    """Any model with the trend, and the transform and the scale if they are given."""
    space: Domain
    time: str
    periods: Mapping[str, float]
    """The cycles that the calendar has, by name, in seconds."""
    new_sites: bool
    """Whether the targets are other sites, rather than the gaps."""
    needed: bool
    """Whether some target may be at a time without data, which slices alone cannot serve."""
    amount: Amount | None


def parts_of(space: Domain, time: str, periods: Mapping[str, float]) -> dict[str, Kernel]:
    """The terms of a series, by what they stand for. The anomalies come first, since they never vanish."""
    near, own = space.radial(Matern, anisotropic=True), Nugget(space.names)
    parts = {
        "anomalies correlated in space and time": near * Matern(time),
        "each site's own anomalies": own * Exponential(time),
        "a fixed pattern": near + own,
        "a signal that all sites share": Exponential(time),
        "a nugget": Nugget(),
    }
    for name, period in periods.items():
        cycle = Gaussian(time, Duration(period / (2 * math.pi)), period=Duration(period))  # about three harmonics
        parts[f"a {name} cycle"] = near * cycle + own * cycle + cycle
    return parts


@dataclass(frozen=True, eq=False)
class _Tried(Generic[M]):
    fit: Fit[M]
    parts: Sequence[Errors]
    """One for each trial."""

    @cached_property
    def errors(self) -> Errors:
        return joined(self.parts)


class _Comparison(Generic[M]):
    """One series, its blocks for the likelihood, and its withheld values."""

    def __init__(self, sample: Sample, job: SeriesJob[M], record: Record, grid: Array) -> None:
        self.sample, self.job, self.record, self.grid = sample, job, record, grid
        times = record.times[job.time].at
        step, extent = np.median(np.diff(times)), np.ptp(times)
        self.periods = {n: p for n, p in job.periods.items() if 3 * step <= p <= (extent + step) / SERIES.cycles}
        count = min(SERIES.blocks, 1 + 2 * int(record.present.sum()) // SERIES.block)
        self._blocks = Blocks.drawn(record, count, SERIES.block, list(self.periods.values()))
        self.trials = trials(record, job.new_sites)

    def _values(self, transform: Any) -> Array:
        grid = np.zeros(self.grid.shape)
        grid[self.record.present] = transform_of(transform).forward(self.grid[self.record.present])
        return grid

    def fit(self, parts: Mapping[str, Kernel], transform: Any, like: Fit[M] | None = None) -> Fit[M]:
        model = self.job.blank.replace(kernel=Sum(t for one in parts.values() for t in one.terms), transform=transform)
        return fit_series(model, self.sample, self._likelihood(transform), SERIES.tolerance, SETTINGS.prior, like)

    def _likelihood(self, transform: Any) -> BlockLikelihood:
        grid = self._values(transform)
        return BlockLikelihood(self.record, grid - grid[self.record.present].mean(), self._blocks)

    def log_likelihood(self, kernel: Kernel) -> float:
        return -self._likelihood(self.job.blank.transform)(self.sample.for_engine(kernel), {}).at() / 2

    def tried(self, fit: Fit[M], some: slice = slice(None)) -> _Tried[M]:
        kernel = SeriesKernel.along(self.sample.for_engine(fit.model.kernel), self.job.time)
        assert kernel is not None
        record, transform = replace(self.record, kernel=kernel), transform_of(fit.model.transform)
        grid = self._values(transform)
        return _Tried(fit, for_each(partial(errors_of, record, grid, transform), self.trials[some], is_large=True))

    def with_local_scale(self, tried: _Tried[M]) -> _Tried[M]:
        model, trend = tried.fit.model, replace(self.sample.trend, trend="constant")
        grid, kernel = self._values(model.transform), self.sample.for_engine(model.kernel)
        factors = (local_factors(self.record, grid, kernel, trend, trial) for trial in self.trials)
        return _Tried(tried.fit, [one.scaled(own) for one, own in zip(tried.parts, factors, strict=True)])


def choose_series(sample: Sample, job: SeriesJob[M]) -> Fit[M] | None:
    """For a sample of the values as they were observed. None if each slice is better kriged alone."""
    group, kernel = sample.groups[0], sample.for_engine(job.blank.kernel)
    if (found := Record.of(Structure(kernel, group.observations))) is None or not np.ptp(group.values[0]):
        return None
    record, lattice = found
    if record.times.size < (2 if job.needed else SERIES.steps):
        return None
    if not job.needed and 1 - record.present.mean() <= SERIES.outages * job.new_sites:
        return None
    with contextlib.suppress(SolverError, np.linalg.LinAlgError):
        return _chosen(_Comparison(sample, job, record, lattice.scatter(group.values[:1])[0]))
    return None


def _chosen(series: _Comparison[M]) -> Fit[M] | None:
    job = series.job
    if not (series.trials or job.needed):
        return None
    parts, fit = _with_cycles(series)
    if not series.trials:
        note = f"The model ({TOGETHER}) has {_listed(parts, fit)}. No data could be withheld to calibrate it."
        return replace(fit, notes=(note,))
    if job.needed:
        best = series.tried(fit)
        scores = {TOGETHER: best.errors.rmse}
    elif compared := _against_slices(series, fit):
        best, scores = compared
    else:
        return None
    best = _transformed(series, parts, best, job.amount) if job.amount else best
    return _finished(job, parts, series.with_local_scale(best) if job.blank.scale else best, scores)


def _against_slices(series: _Comparison[M], fit: Fit[M]) -> tuple[_Tried[M], dict[str, float]] | None:
    """The series and both RMSEs, if it wins. Slices get a fit of their own only if it might decide."""
    job, marginal = series.job, Sum(_within_a_slice(term, series.job.time) for term in fit.model.kernel.terms)
    if 2 * (fit.log_likelihood - series.log_likelihood(marginal)) < SERIES.evidence:
        return None
    best, some = series.tried(fit), slice(None, None, SERIES.glance)
    guess = series.tried(replace(fit, model=fit.model.replace(kernel=marginal)), some)
    scores = {_GLANCED: guess.errors.rmse, TOGETHER: joined(best.parts[some]).rmse}
    if scores[TOGETHER] < (1 - SERIES.far) * guess.errors.rmse:
        return best, scores
    near = job.space.radial(Matern, anisotropic=True)
    alone = series.fit({ALONE: near * Nugget(job.time) + Nugget(job.time) + Nugget()}, job.blank.transform, fit)
    if 2 * (fit.log_likelihood - alone.log_likelihood) < SERIES.evidence:
        return None
    scores = {ALONE: series.tried(alone).errors.rmse, TOGETHER: best.errors.rmse}
    return None if scores[TOGETHER] > (1 - SERIES.gain) * scores[ALONE] else (best, scores)


def _within_a_slice(term: Term, time: str) -> Term:
    """The same at each time, and independent from one time to the next."""
    if term.factors == (Nugget(),):
        return term
    return Term(term.sill, (*(factor for factor in term.factors if time not in factor.names), Nugget(time)))


def _with_cycles(series: _Comparison[M]) -> tuple[dict[str, Kernel], Fit[M]]:
    """The terms with each cycle that the record shows, and their fit. A cycle that clearly shows needs no second."""
    job, periods = series.job, series.periods
    parts = parts_of(job.space, job.time, periods)
    fit = series.fit(parts, job.blank.transform)
    for name in series.periods:
        fewer = {other: period for other, period in periods.items() if other != name}
        kept = parts_of(job.space, job.time, fewer)
        terms = [term for part, own in _by_part(parts, fit).items() if part in kept for term in own]
        if 2 * (fit.log_likelihood - series.log_likelihood(Sum(terms))) < SERIES.clear * SERIES.evidence:
            other = series.fit(kept, job.blank.transform, fit)
            if 2 * (fit.log_likelihood - other.log_likelihood) < SERIES.evidence:
                periods, parts, fit = fewer, kept, other
    return parts, fit


def _by_part(parts: Mapping[str, Kernel], fit: Fit[M]) -> dict[str, list[Term]]:
    terms = iter(fit.model.kernel.terms)
    return {name: [next(terms) for _ in part.terms] for name, part in parts.items()}


def _transformed(series: _Comparison[M], parts: Mapping[str, Kernel], plain: _Tried[M], amount: Amount) -> _Tried[M]:
    """Under the transform with the lowest CRPS, by the rules for a single map."""
    offer = offered(series.grid[series.record.present], plain.errors, amount)
    return best_transformed(
        offer, plain, lambda transform: series.tried(series.fit(parts, transform, plain.fit)), lambda one: one.errors
    )


def _listed(parts: Mapping[str, Kernel], fit: Fit[M]) -> str:
    """The parts that matter, with their shares of the variance."""
    total = _variance(fit.model.kernel.terms)
    shares = {name: _variance(terms) / total for name, terms in _by_part(parts, fit).items()}
    return ", ".join(f"{name} ({share:.1%})" for name, share in shares.items() if share >= _MENTIONED)


def _variance(terms: Sequence[Term]) -> float:
    return sum(term.sill for term in terms)


def _finished(job: SeriesJob[M], parts: Mapping[str, Kernel], best: _Tried[M], scores: dict[str, float]) -> Fit[M]:
    """Calibrated, and with its notes."""
    fit, errors = best.fit, best.errors
    pattern = "whole sites" if job.new_sites else "the gaps of other times would hide them"
    against = "".join(
        f", where its RMSE was {scores[TOGETHER]:.3g} against {rmse:.3g} for {name}"
        for name, rmse in scores.items()
        if name != TOGETHER
    )
    notes = [
        f"The model ({TOGETHER}) was chosen on {len(errors.errors):,} values withheld as {pattern}{against}.",
        *["Slices alone cannot serve times without data."] * job.needed,
        f"By their shares of the variance, its parts are {_listed(parts, fit)}.",
        "The likelihood is that of a seeded sample of small blocks of times and sites.",
    ]
    if job.amount and fit.model.transform:
        notes.append(f"The data are never negative, and the transform {fit.model.transform!r} was chosen for them.")
    if (factor := calibration(best.parts)) != 1:
        fit = replace(fit, model=fit.model.replace(calibration=factor)) if job.blank.scale else fit.scaled(factor)
        notes.append(
            f"The error variance was multiplied by {factor:.3g}, because the 95% intervals covered "
            f"{errors.coverage:.1%} of the withheld values."
        )
    return replace(fit, notes=tuple(notes), scores=scores)

"""The automatic model of a series: space and time together, if that beats each slice alone on withheld data."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample
from fieldblup.kriging.solvers import Structure
from fieldblup.kriging.solvers.series import SeriesLayout
from fieldblup.selection.calibration import calibrated
from fieldblup.selection.candidates.domain import Domain
from fieldblup.selection.candidates.series import SeriesCandidate, slices_alone, visible_cycles, without_memory
from fieldblup.selection.candidates.transforms import Amount, transform_notes, transforms_for
from fieldblup.selection.comparison import Score, best_by_rmse, is_likelier
from fieldblup.selection.fits import SeriesFitter, SeriesSample
from fieldblup.selection.holdouts.series import SeriesHoldout
from fieldblup.selection.pipeline import SINGULAR, Pipeline, Trial, with_notes
from fieldblup.selection.settings import SERIES

_TOGETHER = "space and time together"
_ALONE = "each slice alone"
_ALONE_UNFITTED = f"{_ALONE}, under the same model and in a sample of them"


@dataclass(frozen=True)
class SeriesJob(Generic[M]):
    """What the model is for."""

    blank: M
    """Any model of a series with the trend, and with the transform and the scale if they are given."""
    space: Domain
    time: str
    periods: Mapping[str, float]
    """The cycles that the calendar has, by name, in seconds."""
    new_sites: bool
    """Whether the targets are other sites, rather than the gaps."""
    needs_time: bool
    """Whether some target may be at a time without data, which slices alone cannot serve."""
    amount: Amount | None
    """None if no transform is to be chosen."""


def choose_series(sample: Sample, job: SeriesJob[M]) -> Fit[M] | None:
    """For a sample of the values as they were observed. None if each slice is better kriged alone."""
    series = _as_series(sample, job)
    if series is not None and _is_worth_trying(series, job):
        with contextlib.suppress(*SINGULAR):
            return _chosen(series, job)
    return None


def _as_series(sample: Sample, job: SeriesJob[M]) -> SeriesSample | None:
    """The first series of the sample by step and site, if the solver of a series can take it."""
    group = sample.groups[0]
    on_lattice = SeriesLayout.of(Structure(sample.for_engine(job.blank.kernel), group.observations))
    if on_lattice is None:
        return None
    record, lattice = on_lattice
    return SeriesSample(sample, record, lattice.scatter(group.values[:1])[0])


def _is_worth_trying(series: SeriesSample, job: SeriesJob[M]) -> bool:
    steps = series.record.times.size
    if steps < 2 or np.ptp(series.values) == 0:
        return False
    if job.needs_time:
        return True
    share_of_gaps = 1 - float(series.record.present.mean())
    least_share = SERIES.outages if job.new_sites else 0.0
    return steps >= SERIES.least_steps and share_of_gaps > least_share


def _chosen(series: SeriesSample, job: SeriesJob[M]) -> Fit[M] | None:
    holdout = SeriesHoldout.of(series, job.new_sites)
    if not (holdout.parts or job.needs_time):
        return None
    cycles = visible_cycles(job.periods, series.record.times[job.time].at)
    fitter = SeriesFitter(series, list(cycles.values()))
    candidate, fit = _with_evident_cycles(fitter, SeriesCandidate(job.space, job.time, cycles), job.blank)
    if not holdout.parts:
        components = candidate.described(fit.model.kernel)
        return with_notes(fit, f"The model ({_TOGETHER}) has {components}. No data could be withheld to calibrate it.")

    pipeline = Pipeline(fitter, holdout)
    if job.needs_time:
        trial = pipeline.tested(fit)
        scores = {_TOGETHER: trial.errors.rmse}
    else:
        victory = _against_slices(fitter, holdout, fit, job)
        if victory is None:
            return None
        trial, scores = victory

    offer = transforms_for(job.amount, series.values, trial.errors)
    trial = pipeline.with_best_transform(trial, offer, scale=None)  # A local scale for each would take too long.
    fit = with_notes(replace(trial.fit, scores=scores), *_notes(candidate, trial, scores, job))
    return calibrated(fit, trial, job.blank.scale, values=len(series.values), estimated=fit.parameters + 1)


def _with_evident_cycles(fitter: SeriesFitter, candidate: SeriesCandidate, blank: M) -> tuple[SeriesCandidate, Fit[M]]:
    """The candidate without each cycle for which the likelihood shows too little evidence, and its fit."""
    fit = fitter.fit(blank.replace(kernel=candidate.kernel))
    for cycle in list(candidate.cycles):
        simpler = candidate.without(cycle)
        unfitted = blank.replace(kernel=candidate.reduced_to(simpler, fit.model.kernel))
        if is_likelier(fit, fitter.log_likelihood(unfitted), SERIES.clear_evidence):
            continue
        simpler_fit = fitter.fit(blank.replace(kernel=simpler.kernel), like=fit)
        if not is_likelier(fit, simpler_fit.log_likelihood, SERIES.evidence):
            candidate = simpler
            fit = simpler_fit
    return candidate, fit


def _against_slices(
    fitter: SeriesFitter, holdout: SeriesHoldout, fit: Fit[M], job: SeriesJob[M]
) -> tuple[Trial[M], dict[str, float]] | None:
    """The trial of the series and the two RMSEs that decided, if it beats the slices alone.

    It must be likelier, and predict better. The slices first get the series' own model without its memory, and a fit of
    their own only if that leaves the choice open.
    """
    unfitted = fit.model.replace(kernel=without_memory(fit.model.kernel, job.time))
    if not is_likelier(fit, fitter.log_likelihood(unfitted), SERIES.evidence):
        return None
    trial = Pipeline(fitter, holdout).tested(fit)
    few_parts = replace(holdout, parts=holdout.parts[:: SERIES.quick_look])
    in_few_parts = trial.errors.take(trial.errors.parts % SERIES.quick_look == 0)
    scores = {_ALONE_UNFITTED: few_parts.errors(replace(fit, model=unfitted)).rmse, _TOGETHER: in_few_parts.rmse}
    if _series_gains(scores[_TOGETHER], scores[_ALONE_UNFITTED], SERIES.clear_gain):
        return trial, scores

    alone = fitter.fit(job.blank.replace(kernel=slices_alone(job.space, job.time)), like=fit)
    if not is_likelier(fit, alone.log_likelihood, SERIES.evidence):
        return None
    scores = {_ALONE: holdout.errors(alone).rmse, _TOGETHER: trial.errors.rmse}
    if _series_gains(scores[_TOGETHER], scores[_ALONE], SERIES.gain):
        return trial, scores
    return None


def _series_gains(together: float, alone: float, share: float) -> bool:
    """Whether the RMSE of the series is lower by this share."""
    scores = {_ALONE: Score(alone), _TOGETHER: Score(together, handicap=1 / (1 - share))}
    return best_by_rmse(scores) == _TOGETHER


def _notes(candidate: SeriesCandidate, trial: Trial[M], scores: Mapping[str, float], job: SeriesJob[M]) -> list[str]:
    chosen = f"The model ({_TOGETHER}) was chosen on {trial.evidence}"
    for name, rmse in scores.items():
        if name != _TOGETHER:
            chosen += f", where its RMSE was {scores[_TOGETHER]:.3g} against {rmse:.3g} for {name}"
    notes = [f"{chosen}."]
    if job.needs_time:
        notes.append("Slices alone cannot serve times without data.")
    notes.append(f"By their shares of the variance, its parts are {candidate.described(trial.fit.model.kernel)}.")
    notes.append("The likelihood is that of a seeded sample of small blocks of times and sites.")
    return notes + transform_notes(job.amount, trial.fit.model)

"""The automatic model of a map, or of a batch of slices that are each kriged alone."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from fieldblup import progress
from fieldblup.errors import InputError, SolverError
from fieldblup.fitting.fitter import Fitter
from fieldblup.fitting.parameters import Bounds, M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample, with_noise
from fieldblup.kriging import solvers
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel
from fieldblup.model.trend import Trend
from fieldblup.selection.calibration import calibrated
from fieldblup.selection.candidates.domain import Domain
from fieldblup.selection.candidates.maps import LINEAR_VARIOGRAM, Between, Candidate, MapCandidates
from fieldblup.selection.candidates.transforms import Amount, transform_notes, transforms_for
from fieldblup.selection.comparison import Score, best_by_rmse
from fieldblup.selection.fits import MapFitter, quick_fitter
from fieldblup.selection.holdouts.cells import CellHoldout, refined_axes
from fieldblup.selection.holdouts.conditional import MapHoldout
from fieldblup.selection.holdouts.errors import HoldoutErrors, root_mean_square, solved_form
from fieldblup.selection.holdouts.sites import SiteHoldout, places_among
from fieldblup.selection.holdouts.units import CONTOUR_LINES, HeldUnit, units_of
from fieldblup.selection.pipeline import SINGULAR, Pipeline, Trial, with_notes
from fieldblup.selection.settings import CANDIDATES, COMPARISON, FITS

_COVARIANCES_PER_SECOND = 2e7
"""So many are quick even for the dense solver, so no solver need be asked for its cost."""
_SECONDS_PER_NEIGHBOURHOOD = 3e-5
"""The nominal cost of the moving neighbourhoods, which have no plan that states it."""


@dataclass(frozen=True)
class MapJob(Generic[M]):
    """What the model is for."""

    blank: M
    """Any model on the coordinates, with the trend and the transform that are wanted."""
    domain: Domain
    targets: Sites | None
    """A flat sample of the targets; None for the gaps."""
    target_count: int
    """How many there are in each slice."""
    derivative_order: int
    """That of the derivative which will be predicted."""
    is_continuous: bool
    """Whether the data trace a continuous observation."""
    has_replicates: bool
    """Whether a site has several values."""
    amount: Amount | None
    """None if no transform is to be chosen."""
    scale: str | None
    """None, "local" or "auto"."""
    given: Mapping[str, M] | None = None
    """The user's own candidates by name, in place of ours."""


@dataclass(frozen=True)
class _Arrangement:
    """How the targets lie among the data. That decides on the hold-out, the candidates and the bounds of their fits."""

    targets: Sites | None
    units: Sequence[HeldUnit]
    refined_axes: Sequence[str]

    @classmethod
    def of(cls, sample: Sample, metric: Kernel, targets: Sites | None) -> _Arrangement:
        largest_group = sample.groups[0]
        if targets is None:
            targets = places_among(largest_group.observations)
        return cls(targets, units_of(largest_group, metric, targets), refined_axes(sample, metric, targets))


def choose_map(sample: Sample, job: MapJob[M]) -> Fit[M]:
    """The best of the candidates that suit the job, fitted and calibrated."""
    order = max(job.derivative_order, sample.order)
    maker = MapCandidates(job.blank, job.domain, sample, order, job.has_replicates)
    base = quick_fitter(sample, Bounds(order=job.derivative_order))
    metric = base.start(job.blank)
    exact_trend = _exact_trend(base, metric, job, maker)

    arrangement = _Arrangement.of(base.window, metric, job.targets)
    if arrangement.refined_axes:
        base = base.within(Bounds(FITS.shortest_length, order=job.derivative_order))
    fitter = MapFitter(base, job.blank)
    holdout: MapHoldout | None = CellHoldout.along(arrangement.refined_axes, fitter, metric)
    if holdout and exact_trend is None and holdout.training.base.is_flat(job.blank.trend, metric):
        holdout = None  # All that varies lies in the cells between, so the candidates would have nothing to learn from.
    candidates = _candidates(job, maker, arrangement, is_thinned=holdout is not None)
    if exact_trend is not None:
        return fitter.fit(candidates[0].model.replace(trend=exact_trend))

    first_fit = None
    if holdout is None:
        # The search for neighbours must know how near in one coordinate is near in another, which a first fit tells.
        with contextlib.suppress(*SINGULAR):
            first_fit = fitter.fit(candidates[0].model)
        holdout = SiteHoldout(fitter, base.metric or metric, arrangement.targets, arrangement.units)
    pipeline = Pipeline(holdout.training, holdout)
    trials, notes = _trials(pipeline, candidates, first_fit, job, base.window)
    name = _winner(trials, candidates, sample, job.target_count, refines_grid=bool(arrangement.refined_axes))

    # A linear variogram is the yardstick. It has no derivatives, and the user's candidates are not overruled.
    if not (job.given or order or job.is_continuous):
        with contextlib.suppress(*SINGULAR):
            trials[LINEAR_VARIOGRAM] = pipeline.trial(maker.linear_variogram())
            if _is_far_worse(trials[name].errors, trials[LINEAR_VARIOGRAM].errors):
                notes += _notes_on_giving_way(name, trials[name].fit, job)
                name = LINEAR_VARIOGRAM
    return _finished(name, trials, notes, holdout, sample, job)


def _exact_trend(fitter: Fitter, metric: Kernel, job: MapJob[M], maker: MapCandidates[M]) -> Trend | None:
    """A trend that alone is the data, if there is one. No candidate could then be fitted.

    Besides the job's own trend, that may be one of the user's candidates', or else a plane or a parabola.
    """
    if fitter.is_flat(job.blank.trend, metric):
        return job.blank.trend
    if job.given:
        trends = [model.trend for model in job.given.values() if model.trend != job.blank.trend]
        spare = 1
    else:
        trends = maker.polynomial_trends() if fitter.sample.is_whole else []
        spare = CANDIDATES.spare_values
    for trend in trends:
        with contextlib.suppress(InputError):  # The sites may not determine it.
            if fitter.is_flat(trend, metric, spare):
                return trend
    return None


def _candidates(
    job: MapJob[M], maker: MapCandidates[M], arrangement: _Arrangement, is_thinned: bool
) -> list[Candidate[M]]:
    if job.given:
        return [Candidate(name, model) for name, model in job.given.items()]
    if job.is_continuous:
        return maker.between(Between.TRACES)
    if is_thinned:
        return maker.between(Between.NODES)
    if CONTOUR_LINES in arrangement.units:
        return maker.between(Between.CONTOURS)
    return maker.between(Between.SITES)


def _trials(
    pipeline: Pipeline, candidates: Sequence[Candidate[M]], first_fit: Fit[M] | None, job: MapJob[M], sample: Sample
) -> tuple[dict[str, Trial[M]], list[str]]:
    """The candidates' trials by name, and a note on each that is singular.

    The first that can be fitted chooses the transform for all, and gives the others their starts. `first_fit` is that
    of the first candidate, if it has been made already.
    """
    trials: dict[str, Trial[M]] = {}
    notes = []
    leader = None
    with progress.step("Fitting", len(candidates), "candidate") as advance:
        for candidate in candidates:
            try:
                if leader is None:
                    fit = first_fit if candidate is candidates[0] else None
                    trial = pipeline.trial(candidate.model) if fit is None else pipeline.tested(fit)
                    leader = _with_best_transform(pipeline, trial, job, sample)
                    trials[candidate.name] = leader
                elif not candidate.has_direction or leader.errors.effective_sites >= CANDIDATES.sites_for_direction:
                    model = candidate.model.replace(transform=leader.fit.model.transform)
                    trials[candidate.name] = pipeline.trial(model, like=leader.fit)
            except SINGULAR:
                notes.append(f"The candidate {candidate.name} was left out: its covariance is singular on these data.")
            advance()
    if not trials:
        raise SolverError("The covariance of every candidate model is singular on these data. Give one with noise.")
    return trials, notes


def _with_best_transform(pipeline: Pipeline, trial: Trial[M], job: MapJob[M], sample: Sample) -> Trial[M]:
    values = np.concatenate([group.values.ravel() for group in sample.groups])
    offer = transforms_for(job.amount, values, trial.errors)
    return pipeline.with_best_transform(trial, offer, job.scale)


def _winner(
    trials: Mapping[str, Trial[M]], candidates: Sequence[Candidate[M]], sample: Sample, targets: int, refines_grid: bool
) -> str:
    """By the RMSE. A candidate must win by a margin if its map is slow, or if it has a nugget and a grid is refined."""
    with_nugget = {candidate.name for candidate in candidates if candidate.has_nugget}
    scores = {}
    for name, trial in trials.items():
        margins = _slowdowns(trial.fit, sample, targets)
        if refines_grid and name in with_nugget:
            margins += 1
        scores[name] = Score(trial.errors.rmse, 1 + COMPARISON.margin * margins, trial.fit.parameters)
    first = next(iter(trials.values()))
    return best_by_rmse(scores, first.errors.effective_sites)


def _slowdowns(fit: Fit[M], sample: Sample, targets: int) -> float:
    """How many slowdowns the nominal time of this model's map lies beyond the time that is free."""
    observations = sample.groups[0].observations
    covariances = observations.size * (observations.size + targets)
    if covariances < _COVARIANCES_PER_SECOND * COMPARISON.free_seconds:
        return 0.0
    kernel = sample.for_engine(fit.without_vanishing().model.kernel)
    _, noise, _ = solved_form(fit)
    plan = solvers.choose(solvers.Structure(kernel, with_noise(observations, noise)), targets=targets)
    neighbourhoods = targets + observations.size
    seconds = _SECONDS_PER_NEIGHBOURHOOD * neighbourhoods if plan is None else plan.cost.seconds(targets)
    return math.log(max(seconds / COMPARISON.free_seconds, 1.0), COMPARISON.slowdown)


def _is_far_worse(winner: HoldoutErrors, yardstick: HoldoutErrors) -> bool:
    """Whether the winner's RMSE around the targets is, by more than chance would make it."""
    winner_around = winner.in_data_units[winner.is_around_targets]
    yardstick_around = yardstick.in_data_units[yardstick.is_around_targets]
    chance = 1 / math.sqrt(max(len(winner_around), 1))
    scores = {
        "winner": Score(root_mean_square(winner_around)),
        "yardstick": Score(root_mean_square(yardstick_around), handicap=COMPARISON.far_worse + chance),
    }
    return best_by_rmse(scores) == "yardstick"


def _notes_on_giving_way(name: str, fit: Fit[M], job: MapJob[M]) -> list[str]:
    notes = [f"The best candidate ({name}) did far worse around the targets than a linear variogram."]
    if fit.model.transform != job.blank.transform:
        notes.append("That has no transform, and so no bound at zero.")
    return notes


def _finished(
    name: str, trials: Mapping[str, Trial[M]], notes: Sequence[str], holdout: MapHoldout, sample: Sample, job: MapJob[M]
) -> Fit[M]:
    """The winner, fitted to the whole sample and calibrated, with all that its report says."""
    winner = trials[name]
    fit = holdout.final_fit(winner.fit)
    if not job.has_replicates:  # They need their noise, however small it is.
        fit = fit.without_vanishing()
    chosen = f"The model ({name}) was chosen on {winner.evidence}."
    fit = with_notes(fit, *notes, chosen, *transform_notes(job.amount, fit.model))
    scores = {candidate: trial.errors.rmse for candidate, trial in trials.items()}
    fit = replace(fit, scores=scores, outliers=holdout.outliers(winner.fit, winner.errors))
    means = sum(len(group.values) for group in sample.groups)
    return calibrated(fit, winner, job.scale, values=sample.size, estimated=fit.parameters + means)

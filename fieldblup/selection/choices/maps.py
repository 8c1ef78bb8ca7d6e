"""The automatic model: candidates, one fit each, one score on withheld data, one calibration."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np

from fieldblup import progress
from fieldblup.errors import InputError, SolverError
from fieldblup.fitting.fitter import Effort, Fitter
from fieldblup.fitting.parameters import Bounds, M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample, with_noise
from fieldblup.kriging import solvers
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Nugget
from fieldblup.model.trend import Power, Trend, terms_of
from fieldblup.selection.calibration import calibrated
from fieldblup.selection.candidates.maps import Domain, Family, families, linear_variogram
from fieldblup.selection.candidates.transforms import Amount, transformed
from fieldblup.selection.holdouts.cells import Holdout, among, refined_axes
from fieldblup.selection.holdouts.conditional import Scored, Validation
from fieldblup.selection.holdouts.sites import on_contours
from fieldblup.selection.settings import SETTINGS

_QUICK, _NEIGHBOURHOOD = 2e7, 3e-5
"""The covariances that even the dense solver takes in a second, and the nominal seconds of one neighbourhood."""


@dataclass(frozen=True)
class Job(Generic[M]):
    """What the model is for."""

    blank: M
    """Any model on the coordinates, with the trend that is wanted."""
    domain: Domain
    targets: Sites | None
    """A flat sample of them; None for the gaps."""
    count: int
    """How many there are in each slice."""
    continuous: bool
    """Whether the data trace a continuous observation."""
    order: int
    """That of the derivative which will be predicted."""
    replicated: bool
    """Whether a site has several values."""
    amount: Amount | None
    """None if no transform is to be chosen."""
    scale: str | None
    """None, "local" or "auto"."""


def choose(sample: Sample, job: Job[M], own: Mapping[str, M] | None = None) -> Fit[M]:
    """The best of the `own` candidates, or of those that suit the job, fitted and calibrated."""
    fitter, order = _fitter(sample, job.order), max(job.order, sample.order)
    metric = fitter.start(job.blank)
    targets = job.targets or among(fitter.window.groups[0].observations)
    refined = refined_axes(fitter.window, metric, targets)
    fitter = fitter.within(Bounds(SETTINGS.shortest, order=job.order)) if refined else fitter
    holdout = Holdout.thinning(fitter.window, metric, refined) if refined else None
    contours = on_contours(fitter.window.groups[0], metric)
    offered = families(
        job.domain, order, "traces" if job.continuous else "nodes" if holdout else "contours" if contours else "sites"
    )
    candidates = own or {one.name: _model(one, job, sample) for one in offered}
    if trend := _exact_trend(fitter, job, metric, polynomials=not own):
        return fitter.fit(next(iter(candidates.values())).replace(trend=trend))

    if not holdout:
        with contextlib.suppress(SolverError):
            fitter.fit(next(iter(candidates.values())))  # which tells how near in one coordinate is near in another
        holdout = Holdout.buffered(fitter.window, fitter.metric or metric, targets, contours)
    validation = untransformed = Validation(fitter, holdout)

    tried: dict[str, Scored[M]] = {}
    notes: list[str] = []
    turning = [] if own else [one.name for one in offered if one.turns]
    with progress.step("Fitting", len(candidates), "candidate") as advance:
        for name, model in candidates.items():
            first = next(iter(tried.values()), None)
            try:
                if first is None:
                    scored = validation.run(model)
                    validation, tried[name] = (
                        transformed(validation, scored, job.amount, job.scale) if job.amount else (validation, scored)
                    )
                elif name not in turning or first.errors.effective_sites >= SETTINGS.direction:
                    tried[name] = validation.run(model.replace(transform=first.fit.model.transform), first)
            except (SolverError, np.linalg.LinAlgError):
                notes.append(f"The candidate {name} was left out: its covariance is singular on these data.")
            advance()
    if not tried:
        raise SolverError("The covariance of every candidate model is singular on these data. Give one with noise.")

    doubtful = [one.name for one in offered if one.nugget and refined and not own]
    best = _best(tried, {name: (name in doubtful) + _slowness(one, sample, job.count) for name, one in tried.items()})
    if not (own or order or job.continuous):
        with contextlib.suppress(SolverError, np.linalg.LinAlgError):
            linear = linear_variogram(job.domain, sample.reach)
            tried[linear.name] = untransformed.run(_model(linear, job, sample))
            if tried[best].errors.is_far_worse(tried[linear.name].errors):
                notes.append(f"The best candidate ({best}) did far worse around the targets than a linear variogram.")
                notes += ["That has no transform, and so no bound at zero."] * (validation is not untransformed)
                best, validation = linear.name, untransformed
    fit, count = validation.final(tried[best]), len(tried[best].errors.errors)
    fit = fit if job.replicated else fit.without_vanishing()
    notes.append(f"The model ({best}) was chosen on {count:,} values withheld as {holdout.pattern}.")
    if job.amount and fit.model.transform:
        notes.append(f"The data are never negative, and the transform {fit.model.transform!r} was chosen for them.")
    scores = {name: one.errors.rmse for name, one in tried.items()}
    fit = replace(
        fit, notes=(*fit.notes, *notes), scores=scores, outliers=validation.outliers(tried[best], fitter.window)
    )
    return calibrated(fit, validation, tried[best], job.scale)


def _fitter(sample: Sample, order: int) -> Fitter:
    tolerances = SETTINGS.tolerance, SETTINGS.tolerance / SETTINGS.sample
    effort = Effort(SETTINGS.sample, SETTINGS.neighbours, *tolerances, starts=1, exact=0, prior=SETTINGS.prior)
    return Fitter(sample, effort, Bounds(order=order))


def _model(family: Family, job: Job[M], sample: Sample) -> M:
    """A nugget keeps the data as they are. Replicates, derivatives and cell means need noise in its place."""
    if not (family.nugget or job.replicated):
        return job.blank.replace(kernel=family.kernel)
    cells = any(channel.sites.has_cells for channel in sample.groups[0].observations.channels)
    if job.replicated or job.order or sample.order or cells:
        noise = dict.fromkeys(sample.factors, "estimate") if sample.order else "estimate"
        return job.blank.replace(kernel=family.kernel, noise=noise)
    return job.blank.replace(kernel=family.kernel + Nugget())


def _exact_trend(fitter: Fitter, job: Job[Any], metric: Kernel, polynomials: bool) -> Trend | None:
    """The trend, or it made linear or quadratic, if that alone is the data. No candidate could then be fitted."""
    trend: Trend = job.blank.trend
    domain, drift = job.domain, terms_of(trend)[1:]
    if fitter.is_flat(trend, metric):
        return trend
    if not (polynomials and fitter.sample.is_whole and terms_of(trend)):
        return None
    sloping: Trend = ("constant", *(Power(**{name: 1}) for name in domain.names if name != domain.round), *drift)
    words: list[Trend] = [(word, *drift) if drift else word for word in ("linear", "quadratic")]
    for trend in [sloping] if domain.round else words:
        with contextlib.suppress(InputError):  # the sites may not determine it
            if fitter.is_flat(trend, metric, SETTINGS.spare):
                return trend
    return None


def _slowness(scored: Scored[Any], sample: Sample, targets: int) -> float:
    """How many times the map's nominal time is trebled beyond a second. That comes from counts, not from a clock."""
    observations, (kernel, noise, _) = sample.groups[0].observations, scored.fit.solved
    if observations.size * (observations.size + targets) < _QUICK:
        return 0.0
    kernel = sample.for_engine(scored.fit.without_vanishing().model.kernel)
    plan = solvers.choose(solvers.Structure(kernel, with_noise(observations, noise)), targets=targets)
    seconds = _NEIGHBOURHOOD * (targets + observations.size) if plan is None else plan.cost.seconds(targets)
    return math.log(max(seconds, 1.0), 3)


def _best(tried: Mapping[str, Scored[M]], margins: Mapping[str, float]) -> str:
    """By Akaike's criterion on the withheld errors. No candidate gains by having fewer parameters than the first."""
    first = next(iter(tried.values()))

    def score(name: str) -> float:
        rmse = (tried[name].errors.rmse or 1e-300) * (1 + SETTINGS.margin * margins[name])
        parameters = max(tried[name].fit.parameters, first.fit.parameters)
        return 2 * first.errors.effective_sites * math.log(rmse) + 2 * parameters

    return min(tried, key=score)

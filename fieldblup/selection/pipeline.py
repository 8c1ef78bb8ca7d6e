"""A candidate's way from its fit to its errors at withheld values, which is the same for every kind of job."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import numpy as np

from fieldblup.errors import SolverError
from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.selection.candidates.transforms import TransformOffer
from fieldblup.selection.comparison import best_by_crps
from fieldblup.selection.fits import CandidateFitter
from fieldblup.selection.holdouts.errors import Holdout, HoldoutErrors

SINGULAR = (SolverError, np.linalg.LinAlgError)
"""What a fit or a hold-out raises for a candidate whose covariance is singular on the data."""


@dataclass(frozen=True, eq=False)
class Trial(Generic[M]):
    """A fitted candidate, with its errors on a hold-out."""

    fit: Fit[M]
    errors: HoldoutErrors
    holdout: Holdout

    @property
    def evidence(self) -> str:
        """What it was judged on, for the notes."""
        return f"{len(self.errors):,} values withheld {self.holdout.pattern}"

    @cached_property
    def local_errors(self) -> HoldoutErrors:
        """The same errors, with the standard errors of a local scale."""
        factors = self.holdout.local_scale(self.fit)
        return self.errors.scaled(factors[self.errors.withheld])

    def takes_local_scale(self, scale: str | None) -> bool:
        """It does if `scale` is "local", and for "auto" if that clearly lowers the CRPS."""
        if scale == "auto":
            return best_by_crps([self.errors, self.local_errors]) == 1
        return scale == "local"

    def errors_under(self, scale: str | None) -> HoldoutErrors:
        return self.local_errors if self.takes_local_scale(scale) else self.errors


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A fitter and a hold-out, through which all the candidates of a job go."""

    fitter: CandidateFitter
    holdout: Holdout

    def trial(self, model: M, like: Fit[M] | None = None) -> Trial[M]:
        """Fit a candidate and test it. An earlier fit `like` this one may give a better start."""
        return self.tested(self.fitter.fit(model, like))

    def tested(self, fit: Fit[M]) -> Trial[M]:
        return Trial(fit, self.holdout.errors(fit), self.holdout)

    def with_best_transform(self, untransformed: Trial[M], offer: TransformOffer, scale: str | None) -> Trial[M]:
        """The same candidate under the offered transform with the lowest CRPS.

        Unless a transform is required, it must be clearly better than none. Each is judged with the local scale that it
        would take under `scale`, since a local scale can do some of a transform's work.
        """
        trials = [] if offer.is_required else [untransformed]
        for transform in offer.transforms:
            with contextlib.suppress(*SINGULAR):
                trial = self.trial(untransformed.fit.given.replace(transform=transform), like=untransformed.fit)
                if np.array_equal(trial.errors.withheld, untransformed.errors.withheld):
                    trials.append(trial)
        if not trials:
            return untransformed
        if len(trials) == 1:
            return trials[0]
        errors = [trial.errors_under(scale) for trial in trials]
        return trials[best_by_crps(errors, favour_first=not offer.is_required)]


def with_notes(fit: Fit[M], *notes: str) -> Fit[M]:
    """The fit with further notes for its report."""
    return replace(fit, notes=(*fit.notes, *notes))

"""The fifth step: the width of the winner's intervals, from its errors at the withheld values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.selection.comparison import crps_gain
from fieldblup.selection.holdouts.errors import HALF_WIDTH, HoldoutErrors
from fieldblup.selection.pipeline import Trial, with_notes
from fieldblup.selection.settings import CALIBRATION


def calibrated(fit: Fit[M], trial: Trial[M], scale: str | None, *, values: int, estimated: float) -> Fit[M]:
    """The winner's final `fit`, with intervals that cover what they should, and with notes that say how.

    Its `trial` gives the errors, and decides on a local scale if `scale` is "auto". The model rests on so many
    `values`, from which so many parameters and means were `estimated`.
    """
    student = students_factor(CALIBRATION.freedom_per_value * (values - estimated))
    errors = trial.errors
    factor = coverage_factor(errors)
    # A local scale cancels this factor on the kernel. But a design has no data for a local scale, and needs it.
    fit = fit.scaled(factor * student)

    if trial.takes_local_scale(scale):
        errors = trial.local_errors
        factor = coverage_factor(errors)
        fit = replace(fit, model=fit.model.replace(scale="local", calibration=factor * student))
        if scale == "auto":
            gain = crps_gain(errors, trial.errors)
            fit = with_notes(fit, f"A local scale was chosen, which lowered the CRPS there by {100 * gain:.2g}%.")

    causes = []
    if factor != 1:
        causes.append(f"the {CALIBRATION.level:.0%} intervals covered {errors.coverage:.1%} of the withheld values")
    if student != 1:
        causes.append(f"{values:,} values leave the model itself uncertain")
    if not causes:
        return fit
    because = ", and ".join(causes)
    return with_notes(fit, f"The error variance was multiplied by {factor * student:.3g}, because {because}.")


def coverage_factor(errors: HoldoutErrors) -> float:
    """The factor on the variance that brings the coverage to its level.

    Errors within one part of a hold-out, as under one cloud, are alike. So intervals are narrowed only as far as every
    part allows.
    """
    if errors.variance_factor >= 1:
        return errors.variance_factor
    by_part = [errors.take(errors.parts == part).variance_factor for part in np.unique(errors.parts)]
    return min(max(errors.variance_factor, *by_part), 1.0)


def students_factor(freedom: float) -> float:
    """The factor on the variance that gives the intervals the width of Student's, or 1 if that hardly differs."""
    probability = (1 + CALIBRATION.level) / 2
    half_width = scipy.special.stdtrit(max(freedom, CALIBRATION.least_freedom), probability)
    factor = float(half_width / HALF_WIDTH) ** 2
    return factor if factor > CALIBRATION.negligible_factor else 1.0

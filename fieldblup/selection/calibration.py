"""The width of the intervals, from the errors at the withheld observations."""

from __future__ import annotations

from dataclasses import replace

import scipy

from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.selection.holdouts.conditional import Scored, Validation
from fieldblup.selection.holdouts.errors import LEVEL, QUANTILE


def calibrated(fit: Fit[M], validation: Validation, scored: Scored[M], scale: str | None) -> Fit[M]:
    """With a local scale if that is asked for or lowers the CRPS, and with intervals that cover what they should.

    Few sites leave the model itself uncertain, so the intervals get the width of Student's. Neighbouring values are
    correlated, and each counts as half a degree of freedom.
    """
    sample, notes = validation.fitter.sample, list(fit.notes)
    freedom = (sum(group.values.size - len(group.values) for group in sample.groups) - fit.parameters) / 2
    few = uncertainty(freedom)
    fit = fit.scaled(scored.errors.calibration() * few)  # which is all that a design, having no data, can use
    if (errors := validation.with_best_scale(scored, scale)) is not scored.errors:
        fit = replace(fit, model=fit.model.replace(scale="local", calibration=errors.calibration() * few))
        gain = 1 - errors.crps.sum() / (scored.errors.crps.sum() or 1.0)
        notes += [f"A local scale was chosen, which lowered the CRPS there by {100 * gain:.2g}%."] * (scale != "local")
    causes = (
        [f"the 95% intervals covered {errors.coverage:.1%} of the withheld values"] if errors.calibration() != 1 else []
    )
    causes += [f"{sample.size:,} values leave the model itself uncertain"] * (few > 1)
    if causes:
        factor = errors.calibration() * few
        notes.append(f"The error variance was multiplied by {factor:.3g}, because {', and '.join(causes)}.")
    return replace(fit, notes=tuple(notes))


def uncertainty(freedom: float) -> float:
    """The factor on the variance that gives the intervals the width of Student's; 1 if that hardly differs."""
    few = float(scipy.special.stdtrit(max(freedom, 2), (1 + LEVEL) / 2) / QUANTILE) ** 2
    return few if few > 1.01 else 1.0

"""The fourth step: the rules by which one model beats another.

There are three measures. The RMSE of withheld values compares predictions, their CRPS compares whole distributions, and
the likelihood compares models where withholding would cost too much. Under each, the simplest model comes first and
wins a tie.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fieldblup.fitting.parameters import M
from fieldblup.fitting.report import Fit
from fieldblup.linalg.arrays import Array
from fieldblup.selection.holdouts.errors import HoldoutErrors
from fieldblup.selection.settings import COMPARISON

_TINY = 1e-300
"""Stands in for an RMSE of 0, which has no logarithm."""


@dataclass(frozen=True)
class Score:
    """A model's entry in a comparison by RMSE."""

    rmse: float
    handicap: float = 1.0
    """A factor on the RMSE, for a model that must win by a margin."""
    parameters: int = 0
    """How many were estimated."""


def best_by_rmse(scores: Mapping[str, Score], sites: float = 1.0) -> str:
    """The name with the lowest n ln(MSE) + 2k, which is Akaike's criterion for k parameters and errors at n `sites`.

    No model gains by having fewer parameters than the first. Among models that state none, n does not matter.
    """
    first = next(iter(scores.values()))

    def criterion(name: str) -> float:
        score = scores[name]
        rmse = (score.rmse or _TINY) * score.handicap
        parameters = max(score.parameters, first.parameters)
        return 2 * sites * math.log(rmse) + 2 * parameters

    return min(scores, key=criterion)


def best_by_crps(errors: Sequence[HoldoutErrors], favour_first: bool = True) -> int:
    """The place of the errors with the lowest CRPS. All must be at the same values.

    With `favour_first`, another wins only if its gain over the first is beyond chance.
    """
    best = int(np.argmin([model.crps.sum() for model in errors]))
    first = errors[0]
    if favour_first and not _is_beyond_chance(first.sums_by_site(first.crps - errors[best].crps)):
        return 0
    return best


def crps_gain(errors: HoldoutErrors, rival: HoldoutErrors) -> float:
    """The share by which the CRPS is lower than the rival's."""
    return 1 - float(errors.crps.sum() / (rival.crps.sum() or 1.0))


def _is_beyond_chance(gains: Array) -> bool:
    """Whether the mean of some independent gains is clearly above 0."""
    if len(gains) < 2:
        return False
    standard_error = gains.std() / math.sqrt(len(gains))
    return bool(gains.mean() > COMPARISON.significance * standard_error)


def best_by_likelihood(fits: Mapping[str, Fit[M]], share: float) -> str:
    """The name with the lowest −2ℓ + 2k, which is Akaike's criterion for k parameters.

    Each ℓ was scaled up from a `share` of its terms, and holds only the evidence of those.
    """
    return min(fits, key=lambda name: 2 * fits[name].parameters - 2 * share * fits[name].log_likelihood)


def is_likelier(fit: Fit[M], simpler_log_likelihood: float, evidence: float) -> bool:
    """Whether a fit gains so much `evidence` in −2ℓ over a simpler model."""
    return 2 * (fit.log_likelihood - simpler_log_likelihood) >= evidence

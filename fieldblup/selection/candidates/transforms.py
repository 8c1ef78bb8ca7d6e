"""The choice of a transform, for amounts that are never negative."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fieldblup.errors import SolverError
from fieldblup.fitting.parameters import M
from fieldblup.linalg.arrays import Array
from fieldblup.model.transforms import BoxCox
from fieldblup.selection.holdouts.conditional import Scored, Validation
from fieldblup.selection.holdouts.errors import Errors
from fieldblup.selection.settings import SETTINGS

T = TypeVar("T")
_ROUNDING = 1e-6
"""Values with less spread would lose their digits in z − 1, and a negative one that is smaller is a rounded 0."""


@dataclass(frozen=True)
class Amount:
    """What is known of data that may be an amount."""

    declared: bool
    """Whether their metadata say so."""
    lowest: Callable[[], float]
    """Reads the least of all the values."""


def transformed(
    validation: Validation, plain: Scored[M], amount: Amount, scale: str | None
) -> tuple[Validation, Scored[M]]:
    """The plainest candidate under the best transform, with the validation that goes with it."""

    def under(transform: Any) -> tuple[Validation, Scored[M]] | None:
        other = validation.under(transform)
        scored = other.run(plain.fit.given.replace(transform=transform), plain)
        return (other, scored) if np.array_equal(scored.known, plain.known) else None

    values = np.concatenate([group.values.ravel() for group in validation.fitter.window.groups])
    offer = offered(values, plain.errors, amount)
    return best_transformed(offer, (validation, plain), under, lambda one: one[0].with_best_scale(one[1], scale))


def best_transformed(
    offer: tuple[list[Any], bool], plain: T, under: Callable[[Any], T | None], errors_of: Callable[[T], Errors]
) -> T:
    """A model `under` the offered transform with the lowest CRPS, if that is clearly lower than the `plain` one's.

    An amount that comes near 0 always gets one, if only the power 1, which is no more than that bound.
    """
    options, bounded = offer
    found = [] if bounded else [plain]
    for transform in options:
        with contextlib.suppress(SolverError, np.linalg.LinAlgError):
            if (other := under(transform)) is not None:
                found.append(other)
    if len(found) < 2:
        return found[0] if found else plain
    errors = [errors_of(one) for one in found]
    scores = [one.crps for one in errors]
    best = int(np.argmin(np.mean(scores, axis=1)))
    return found[best if bounded or errors[0].is_gain(scores[0] - scores[best]) else 0]


def offered(values: Array, errors: Errors, amount: Amount) -> tuple[list[Any], bool]:
    """The transforms to try, given the errors without any, and whether one of them must be taken."""
    centred, spread, grows = values - values.mean(), float(values.std()), _errors_grow(errors)
    evident = (values == 0).sum() > 2 + len(values) / 100 or np.mean(centred**2 * centred) > spread**3
    bounded = bool((amount.declared or evident) and values.min() < 2 * spread)
    if (
        not (grows or bounded)
        or values.min() < -_ROUNDING * spread
        or (lowest := amount.lowest()) < -_ROUNDING * spread
    ):
        return [], False
    options = [_power(power, lowest) for power in (0.5, 0.25, 0.0)[: 2 + (lowest > 0)]]
    options = [_power(1.0 if spread > _ROUNDING else 0.5, lowest)] * bounded + options
    return list(dict.fromkeys(options)), bounded


def _power(power: float, lowest: float) -> Any:
    named = {0.5: "sqrt", 0.0: "log"}.get(power) if lowest >= 0 else None
    return named or BoxCox(power, max(-lowest, 0.0) + 0.0)


def _errors_grow(errors: Errors) -> bool:
    """Whether the errors are larger where the prediction is."""
    low, _, high = np.array_split(
        abs(errors.errors / errors.standard_errors)[np.argsort(errors.values - errors.errors)], 3
    )
    return len(high) > 2 and bool(high.mean() > SETTINGS.growth * low.mean())

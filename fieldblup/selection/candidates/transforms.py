"""The transforms that are worth trying on an amount, which is a quantity that is never negative."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import BoxCox
from fieldblup.selection.holdouts.errors import HoldoutErrors
from fieldblup.selection.settings import AMOUNTS

_ROUNDED_ZERO = 1e-6
"""A negative value that is smaller than this share of the standard deviation is a rounded 0."""
_LEAST_SPREAD = 1e-6
"""Values with a smaller standard deviation would lose their digits in z − 1, which is the Box–Cox power 1."""
_NAMED_POWERS = {0.5: "sqrt", 0.0: "log"}


@dataclass(frozen=True)
class Amount:
    """What is known of data that may be an amount."""

    is_declared: bool
    """Whether their metadata say so."""
    read_lowest: Callable[[], float]
    """Reads all the data for their least value, so it is called only when that matters."""


@dataclass(frozen=True)
class TransformOffer:
    """The transforms to try."""

    transforms: Sequence[BoxCox | str] = ()
    is_required: bool = False
    """Whether one of them must be taken, to keep the results at or above 0."""


def transforms_for(amount: Amount | None, values: Array, errors: HoldoutErrors) -> TransformOffer:
    """The offer for a sample of the `values`, given a candidate's `errors` without any transform.

    Powers are tried if the errors grow with the level of the field. An amount that comes near 0 always gets one, if
    only the power 1, which does nothing but keep the results at or above 0.
    """
    if amount is None:
        return TransformOffer()
    spread = float(values.std())
    is_amount = amount.is_declared or _looks_like_amount(values, spread)
    needs_bound = bool(is_amount and values.min() < AMOUNTS.near_zero * spread)
    if not (needs_bound or _errors_grow(errors)):
        return TransformOffer()

    rounding = _ROUNDED_ZERO * spread
    if values.min() < -rounding:  # The sample shows it, so the rest need not be read.
        return TransformOffer()
    lowest = amount.read_lowest()
    if lowest < -rounding:
        return TransformOffer()

    powers = [power for power in AMOUNTS.powers if power > 0 or lowest > 0]
    if needs_bound and spread > _LEAST_SPREAD:
        powers.insert(0, 1.0)
    return TransformOffer([_box_cox(power, lowest) for power in powers], is_required=needs_bound)


def transform_notes(amount: Amount | None, chosen: Specification) -> list[str]:
    """What to tell the user, if a transform was chosen."""
    if amount is None or not chosen.transform:
        return []
    return [f"The data are never negative, and the transform {chosen.transform!r} was chosen for them."]


def _looks_like_amount(values: Array, spread: float) -> bool:
    """Whether the values hold many zeros, or are skewed to the right."""
    count, share = AMOUNTS.zeros
    if (values == 0).sum() > count + share * len(values):
        return True
    deviations = values - values.mean()
    third_moment = np.mean(deviations**2 * deviations)  # NumPy's power of 3 is far slower.
    return bool(third_moment > AMOUNTS.skewness * spread**3)


def _errors_grow(errors: HoldoutErrors) -> bool:
    """Whether the standardised errors are larger where the prediction is."""
    predictions = errors.values - errors.errors
    sizes = abs(errors.errors / errors.standard_errors)
    lowest_third, _, highest_third = np.array_split(sizes[np.argsort(predictions)], 3)
    if len(highest_third) < AMOUNTS.least_third:
        return False
    return bool(highest_third.mean() > AMOUNTS.growth * lowest_third.mean())


def _box_cox(power: float, lowest: float) -> BoxCox | str:
    """A power by its name, if it has one. Data that fall below 0 by rounding are shifted up."""
    if lowest < 0:
        return BoxCox(power, shift=-lowest)
    return _NAMED_POWERS.get(power) or BoxCox(power)

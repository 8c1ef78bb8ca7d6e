"""Fits under a transform: the Jacobian, and the power of a Box–Cox transform by profile likelihood."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import scipy

from fieldblup.fitting.fitter import WINDOW, Effort, Fitter, is_open, log_likelihood
from fieldblup.fitting.likelihood import is_restricted
from fieldblup.fitting.parameters import Bounds, M
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample
from fieldblup.kriging.basis import Basis
from fieldblup.kriging.stack import Group
from fieldblup.model.several_transforms import Several
from fieldblup.model.transforms import BoxCox, Transform

_LEAST_POWER = -2.0
_MOST_POWER = 3.0
_LEAST_POWER_WITH_ZEROS = 0.05
"""Only a positive power can transform 0."""
_VANISHING = math.log(1e-6)
"""The least logarithm of z^power. The transform subtracts 1 from it, which would leave few digits of less."""
_FAILED = 1e100
"""The loss where there is no likelihood. SciPy's search needs it to be finite."""
_EVIDENCE = 1.92
"""The gain in log-likelihood, half of χ² at 95%, that a negative power needs over 0: it leaves z without a mean."""


def _of_group(transform: Transform, group: Group) -> Transform:
    """Several variables may each have their own."""
    return transform.at(group.observations.sites) if isinstance(transform, Several) else transform


def log_jacobian(transform: Transform, groups: Iterable[Group]) -> float:
    """For groups that hold the data as they were observed."""
    return sum(float(_of_group(transform, group).log_jacobian(group.values).sum()) for group in groups)


def fit_transformed(
    sample: Sample, model: M, transform: Transform, method: str, effort: Effort, like: Fit[M] | None = None
) -> Fit[M]:
    """The fit to a `sample` of the data as they were observed, with the likelihood of those."""
    transformed = sample.with_values(lambda group: _of_group(transform, group).forward(group.values))
    if not is_open(model):
        value = log_likelihood(transformed.groups, sample.for_engine(model.kernel), sample.trend, method)
        value += log_jacobian(transform, sample.groups)
        return Fit(model, model, method.lower(), "exact", value, notes=sample.notes)
    fitter = Fitter(transformed, effort, Bounds(), method)
    fit = fitter.fit(model, like)
    used = sample if fit.likelihood == "exact" or fitter.window is transformed else sample.windowed(WINDOW)
    return replace(fit, log_likelihood=fit.log_likelihood + log_jacobian(transform, used.groups))


def _searched_powers(sample: Sample, shift: float) -> tuple[float, float]:
    """The least and the largest. Those under which z^power would vanish beside 1 are left out."""
    low = min(float(group.values.min()) for group in sample.groups) + shift
    high = max(float(group.values.max()) for group in sample.groups) + shift
    least = _LEAST_POWER
    if low == 0:
        least = _LEAST_POWER_WITH_ZEROS
    elif low > 1:
        least = max(least, _VANISHING / math.log(low))
    most = _MOST_POWER
    if 0 < high < 1:
        most = min(most, max(_VANISHING / math.log(high), 2 * least))
    return least, most


def fit_power(sample: Sample, model: M, shift: float, method: str) -> Fit[M]:
    """The fit under the Box–Cox transform whose power is likeliest."""
    least, most = _searched_powers(sample, shift)
    power, notes = _likeliest_power(sample.windowed(WINDOW), model, shift, method, (least, most))
    transform = BoxCox(power, shift)
    fit = fit_transformed(sample, model, transform, method, Effort())
    bounds = dict(fit.bounds)
    if power < least + 0.02:  # The search stops a little short of its ends.
        bounds["power"] = "lower"
    elif power > most - 0.02:
        bounds["power"] = "upper"
    return replace(
        fit,
        model=fit.model.replace(transform=transform),
        bounds=bounds,
        notes=(*fit.notes, *notes),
        parameters=fit.parameters + 1,
    )


def _likeliest_power(
    window: Sample, model: M, shift: float, method: str, ends: tuple[float, float]
) -> tuple[float, list[str]]:
    """The power between two ends, by quick fits that each start from that of the nearest power; and any notes."""
    # REML is the density of fewer contrasts than there are values, so it gets less of the Jacobian. Otherwise the
    # power would depend on the units.
    coefficients = sum(len(Basis(window.trend, group.observations)) * len(group.values) for group in window.groups)
    share_of_trend = coefficients / window.size if is_restricted(method) else 0.0
    fits: dict[float, Fit[M]] = {}

    def loss(power: float) -> float:
        transform = BoxCox(power, shift)
        like = fits[min(fits, key=lambda tried: abs(tried - power))] if fits else None
        fits[power] = fit_transformed(window, model, transform, method, Effort(exact=0), like)
        value = fits[power].log_likelihood - share_of_trend * log_jacobian(transform, window.groups)
        return -value if math.isfinite(value) else _FAILED

    if loss(min(1.0, ends[1])) >= _FAILED:
        return 1.0, ["The data do not vary about the trend, so the power is left at 1."]
    best = scipy.optimize.minimize_scalar(loss, bounds=ends, options={"xatol": 5e-3})
    power = round(float(best.x), 3)
    if power < 0 and loss(0.0) < best.fun + _EVIDENCE:
        return 0.0, [f"The likeliest power is {power:g}, but 0 is nearly as likely and gives a mean."]
    return power, []

"""The mean and standard deviation of functions of a normal variable.

Throughout, that variable is a + b N with N standard normal, p is a power, t = a / b and r² = a² + b².
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import scipy

from fieldblup.linalg.arrays import Array

_CLEAR_OF_BOUND = 8.0
"""So many standard deviations from a bound, less than 1e-15 of the mass lies beyond it."""
_RECURRENCE_CANCELS = -4.0
"""Below this t the terms of the recurrence for the moments cancel, and the table is used instead."""
NO_MASS = 40.0
"""Beyond so many standard deviations the normal density is 0 in double precision."""
_WIDE = 2.0
"""Above this b the normal variable is the wider one, since the logistic has a standard deviation of 1.8."""


def density(t: Array) -> Array:
    """That of N."""
    return np.asarray(np.exp(-0.5 * t * t) / math.sqrt(2 * math.pi))


def of_power(a: Array, b: Array, p: float) -> tuple[Array, Array]:
    """Of max(a + b N, 0)^p, for b > 0."""
    if p not in (1, 2, 3, 4):
        return _tabulated(a, b, p)
    mean, variance = _of_polynomial(a, b, int(p))
    near = np.flatnonzero(a < _CLEAR_OF_BOUND * b)
    if len(near):
        mean[near], variance[near] = _of_positive_part(a[near], b[near], int(p))
        below = near[a[near] < _RECURRENCE_CANCELS * b[near]]
        if len(below):
            mean[below], sd = _tabulated(a[below], b[below], p)
            variance[below] = sd**2
    return mean, np.sqrt(variance)


def power_with(mean: Array, sd: Array, p: float) -> tuple[Array, Array]:
    """The a and b for which `of_power` gives these, both positive. Their ratio fixes t = a / b."""
    table, inverse = _table(p), _inverse_table(p)
    log_ratio = np.log(mean) - np.log(sd)
    asinh_t = inverse(np.clip(log_ratio, inverse.x[0], inverse.x[-1]))
    r = np.exp((np.log(mean) - table(asinh_t)[:, 0]) / p)
    beyond_table = np.exp(np.minimum(inverse.x[-1] - log_ratio, 0.0))  # there b is proportional to sd
    return r * np.sinh(asinh_t) / np.cosh(asinh_t), r / np.cosh(asinh_t) * beyond_table


@lru_cache(maxsize=16)
def _inverse_table(p: float) -> scipy.interpolate.CubicSpline:
    """From the logarithm of the mean over the standard deviation, to asinh t."""
    asinh_t = _table(p).x
    log_mean, log_sd = _table(p)(asinh_t).T
    return scipy.interpolate.CubicSpline(log_mean - log_sd + np.log(np.cosh(asinh_t)), asinh_t)


def _raw_moments(a: Array, b: Array, zeroth: Array, first: Array, order: int) -> list[Array]:
    """Mₖ = a Mₖ₋₁ + (k − 1) b² Mₖ₋₂ holds for a + b N, and for its positive part."""
    raw = [zeroth, first]
    square = b * b
    for k in range(2, order + 1):
        raw.append(a * raw[-1] + (k - 1) * square * raw[-2])
    return raw


def _of_polynomial(a: Array, b: Array, p: int) -> tuple[Array, Array]:
    """The mean and variance of (a + b N)^p. The variance is a sum over Hermite polynomials, so nothing cancels."""
    raw = _raw_moments(a, b, np.array(1.0), a.copy(), p)
    variance = np.zeros(a.shape)
    for k in range(p, 0, -1):
        variance = (variance + math.perm(p, k) ** 2 / math.factorial(k) * raw[p - k] ** 2) * b * b
    return raw[p], variance


def _of_positive_part(a: Array, b: Array, p: int) -> tuple[Array, Array]:
    """The mean and variance of max(a + b N, 0)^p, for a whole p."""
    positive = scipy.special.ndtr(a / b)
    raw = _raw_moments(a, b, positive, a * positive + b * density(a / b), 2 * p)
    return np.maximum(raw[p], 0), np.maximum(raw[2 * p] - raw[p] ** 2, 0)


def _tabulated(a: Array, b: Array, p: float) -> tuple[Array, Array]:
    """`of_power` for any p. Both moments are r^p times a function of t alone."""
    table = _table(p)
    r = np.hypot(a, b)
    asinh_t = np.clip(np.arcsinh(a / b), table.x[0], table.x[-1])
    logs = table(asinh_t) + p * np.log(r)[:, None]
    logs[a < np.sinh(table.x[0]) * b] = -np.inf  # below the table no mass is left above 0
    return np.exp(logs[:, 0]), np.exp(logs[:, 1]) * b / r


@lru_cache(maxsize=16)
def _table(p: float) -> scipy.interpolate.CubicSpline:
    """From asinh t to the logarithms of mean / r^p and of sd / (b r^(p−1)). Both level off as t grows."""
    t = np.sinh(np.arange(-4.3, 18 + math.log1p(p), 0.01))
    log_r = 0.5 * np.log1p(t * t)  # with b = 1
    far = t > max(_CLEAR_OF_BOUND + 1, 2 * p)
    logs = np.empty((len(t), 2))
    logs[~far] = _logs_near_bound(t[~far], p) - p * log_r[~far, None]
    logs[far] = _logs_far_from_bound(t[far], p) - 0.5 * p * np.log1p(t[far, None] ** -2)
    logs[:, 1] += log_r
    return scipy.interpolate.CubicSpline(np.arcsinh(t), logs)


def _logs_near_bound(t: Array, p: float) -> Array:
    """The logarithms of the mean and the standard deviation of max(t + N, 0)^p, as two columns."""
    log_mean = _log_moment(t, p)
    log_square = _log_moment(t, 2 * p)
    log_variance = log_square + np.log(-np.expm1(2 * log_mean - log_square))
    return np.column_stack([log_mean, 0.5 * log_variance])


def _logs_far_from_bound(t: Array, p: float) -> Array:
    """The same of (1 + N / t)^p, by Gauss–Hermite quadrature of its change from 1, so that nothing cancels."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    weights = weights / weights.sum()
    change = np.expm1(p * np.log1p(nodes / t[:, None]))
    mean_change = change @ weights
    variance = (change - mean_change[:, None]) ** 2 @ weights
    return np.column_stack([np.log1p(mean_change), 0.5 * np.log(variance)])


def _log_moment(t: Array, p: float) -> Array:
    """ln E max(t + N, 0)^p, by the trapezoid rule in w = ln(t + N) about the integrand's peak."""
    peak = (t + np.sqrt(t * t + 4 * (p + 1))) / 2
    step = 0.25 / np.sqrt(peak**2 + p + 1)
    w = np.log(peak)[:, None] + step[:, None] * np.arange(-240, 41)
    total = scipy.special.logsumexp((p + 1) * w - 0.5 * (np.exp(w) - t[:, None]) ** 2, axis=1)
    return np.asarray(total + np.log(step / math.sqrt(2 * math.pi)))


def of_logistic(a: Array, b: Array) -> tuple[Array, Array]:
    """Of σ(a + b N), with σ(y) = 1 / (1 + e⁻ʸ), by the trapezoid rule over whichever variable is the narrower."""
    low = -abs(a)  # σ(−y) = 1 − σ(y), and values near 0 keep their digits
    wide = b > _WIDE
    mean, variance = np.empty(a.shape), np.empty(a.shape)
    mean[~wide], variance[~wide] = _logistic_over_normal(low[~wide], b[~wide])
    mean[wide], variance[wide] = _logistic_by_parts(low[wide], b[wide])
    return np.where(a > 0, 1 - mean, mean), np.sqrt(np.maximum(variance, 0))


def _logistic_over_normal(a: Array, b: Array) -> tuple[Array, Array]:
    """The mean and variance of σ(a + b N), for a ≤ 0, from its change about the median."""
    step = 0.5
    nodes = np.arange(-7.0, 10.5, step)
    weights = step * density(nodes)
    median = scipy.special.expit(a)
    change = scipy.special.expit(a[:, None] + b[:, None] * nodes) - median[:, None]
    mean_change = np.vecdot(change, weights)
    return median + mean_change, np.vecdot(change * change, weights) - mean_change**2


def _logistic_by_parts(a: Array, b: Array) -> tuple[Array, Array]:
    """The same from E f(Y) = ∫ f′(y) P(Y > y) dy, with f = σ and f = σ²."""
    step = 0.75
    y = np.arange(-36.0, 24.0, step)
    sigma = scipy.special.expit(y)
    above = scipy.special.ndtr((a[:, None] - y) / b[:, None])
    terms = step * sigma * scipy.special.expit(-y) * above
    mean = terms.sum(axis=1)
    return mean, np.vecdot(terms, 2 * sigma) - mean**2


def of_broken_line(a: Array, b: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Of the line through the points (x, y), level beyond its ends, at a + b N. Exact, piece by piece.

    `first` and `second` add up the moments about the median. On the piece where N runs from t to u, the line lies
    level + rise · N above the median.
    """
    median = np.interp(a, x, y)
    t = np.clip((x[0] - a) / b, -NO_MASS, NO_MASS)
    below_t, density_t = scipy.special.ndtr(t), density(t)
    first = (y[0] - median) * below_t
    second = (y[0] - median) ** 2 * below_t
    for k, slope in enumerate(np.diff(y) / np.diff(x)):
        u = np.clip((x[k + 1] - a) / b, -NO_MASS, NO_MASS)
        below_u, density_u = scipy.special.ndtr(u), density(u)
        mass = below_u - below_t
        integral_n = density_t - density_u
        integral_n2 = mass + t * density_t - u * density_u
        level = y[k] + slope * (a - x[k]) - median
        rise = slope * b
        first += level * mass + rise * integral_n
        second += level * (level * mass + 2 * rise * integral_n) + rise**2 * integral_n2
        t, below_t, density_t = u, below_u, density_u
    above = scipy.special.ndtr(-t)
    first += (y[-1] - median) * above
    second += (y[-1] - median) ** 2 * above
    return np.clip(median + first, y[0], y[-1]), np.sqrt(np.maximum(second - first**2, 0))

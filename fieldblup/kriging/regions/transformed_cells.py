"""Cell means of a field that was kriged under a transform: the mean of z, which is not the z of the mean y.

A cell is divided evenly. Its mean is that of the back-transformed points. With the Hermite coefficients cₖ of each
point's back-transform, and the correlations ρ of the kriging errors, its variance is Σₖ mean(cₖ(i) cₖ(j) ρᵢⱼᵏ). The
ρ would cost a solve for each point, so they are taken as exp(−θ · lag) beside the nugget, with the θ that gives the
cell's mean of y its exact error.
"""

import math
from collections.abc import Mapping

import numpy as np
import scipy

from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.transforms import Logit, NormalScore, Transform

NOTE = (
    "Under a transform a cell's mean comes from {} points in it, and its quantiles from its mean and standard error. "
    "That error is approximate, and too low for a cell that reaches far beyond the data: use `average` there."
)
_ORDERS = 6
"""The Hermite coefficients that are computed. The rest of a point's variance counts as one more order."""
_HERMITE_NODES = 24
_FEWEST_ACROSS = 4
"""The points along each side of a cell, however small it is."""
_MOST_POINTS = 1024
"""The points in a cell, however large it is. Each is a target of its own."""
_OFF_CENTRE = 1e-6 * math.sqrt(2)
"""Keeps the points off the observations, where a nugget would make them unlike their surroundings."""


def family_of_means(transform: Transform) -> Transform:
    """The transform under which a cell's mean is taken as normal. A mean smooths away the corners of a table."""
    if isinstance(transform, NormalScore) and np.ptp(transform.bounds):
        return Logit(*transform.bounds)
    return transform


def divisions(widths: Mapping[str, float], spacings: Mapping[str, float]) -> dict[str, int]:
    """Points along each side of a cell: three for each spacing of the data, within limits."""
    most = int(_MOST_POINTS ** (1 / len(widths)) + 1e-9)
    counts = {}
    for name, width in widths.items():
        wanted = math.ceil(3 * width / spacings[name])
        counts[name] = min(max(wanted, _FEWEST_ACROSS), most)
    return counts


def points_in(cells: Sites, counts: Mapping[str, int]) -> Sites:
    """The points that divide some cells. They have the cells' dimensions, and then one for each entry of `counts`."""
    padded = cells.padded(after=len(counts))
    functionals = {}
    for k, (name, count) in enumerate(counts.items()):
        from_centre = (np.arange(count) + 0.5 + _OFF_CENTRE) / count - 0.5
        from_centre = from_centre.reshape(-1, *(1,) * (len(counts) - k - 1))
        functionals[name] = Functional(padded[name].at + padded[name].width * from_centre)
    return padded.with_functionals(functionals)


def cell_moments(
    transform: Transform, cell: tuple[Array, Array], points: tuple[Array, Array], nugget: float, factor: Array
) -> tuple[Array, Array]:
    """The mean and standard deviation of z over each of a vector of cells.

    `cell` and `points` are the kriging mean and error of y for the cells and their points. `factor` is the local scale.
    """
    cell_mean, cell_error = cell
    point_mean, point_error = points
    within = tuple(range(1, point_mean.ndim))
    shift = cell_mean - point_mean.mean(axis=within)  # so that the points average to the cell's exact mean of y
    point_mean = point_mean + shift.reshape(-1, *(1,) * len(within))
    correlated = np.sqrt(np.maximum(point_error**2 - nugget, 0.0))
    correlated_share = np.divide(correlated, point_error, out=np.zeros(point_mean.shape), where=point_error > 0)
    correlation = _correlations(_products_by_lag(correlated), cell_error**2, point_mean.shape[1:])
    mean, sd = transform.moments(point_mean, factor * point_error)
    variance = np.zeros(len(mean))
    for order, coefficients in enumerate(_hermite_coefficients(transform, point_mean, factor * point_error, sd), 1):
        variance += (_products_by_lag(coefficients * correlated_share**order) * correlation**order).sum(axis=1)
    return mean.mean(axis=within), np.sqrt(np.maximum(variance, 0.0))


def _hermite_coefficients(transform: Transform, mean: Array, error: Array, sd: Array) -> list[Array]:
    """c₁, c₂, … of the back-transform of y = mean + error × normal. Their squares add up to its variance `sd`²."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    norms = np.sqrt(scipy.special.factorial(np.arange(_ORDERS + 1)))
    basis = np.polynomial.hermite_e.hermevander(nodes, _ORDERS) / norms * (weights / weights.sum())[:, None]
    coefficients = transform.inverse(mean[..., None] + error[..., None] * nodes) @ basis[:, 1:]
    explained = (coefficients**2).sum(axis=-1)
    shrinkage = np.divide(sd, np.sqrt(explained), out=np.ones(sd.shape), where=explained > sd**2)
    coefficients *= shrinkage[..., None]
    remainder = np.sqrt(np.maximum(sd**2 - explained, 0.0))
    return [*np.moveaxis(coefficients, -1, 0), remainder]


def _products_by_lag(values: Array) -> Array:
    """For each cell and lag, the sum of the products of its points that lag apart, over the number of all pairs."""
    axes = range(1, values.ndim)
    padded_shape = [2 * count for count in values.shape[1:]]
    power = abs(scipy.fft.rfftn(values, padded_shape, axes)) ** 2
    products = scipy.fft.irfftn(power, padded_shape, axes)
    return np.asarray(products.reshape(len(values), -1) / values[0].size ** 2)


def _correlations(products: Array, variance: Array, counts: tuple[int, ...]) -> Array:
    """exp(−θ · lag), with the θ for each cell at which the `products` add up to its `variance`.

    Bisection finds log θ between −12 and 4. A point stands for its part of the cell, so no lag is quite 0.
    """
    by_axis = np.ix_(*(np.fft.fftfreq(2 * count, 1 / (2 * count)) for count in counts))
    lags = np.sqrt(sum(lag**2 + 1 / 8 for lag in by_axis)).ravel()
    log_rate = np.full((len(variance), 1), -4.0)
    step = 4.0
    for _ in range(16):
        explained = (products * np.exp(-np.exp(log_rate) * lags)).sum(axis=1)
        log_rate += np.where(explained > variance, step, -step)[:, None]
        step /= 2
    return np.asarray(np.exp(-np.exp(log_rate) * lags))

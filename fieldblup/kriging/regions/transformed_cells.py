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
_MOST_POINTS = 1024
_OFF_CENTRE = 1e-6 * math.sqrt(2)
"""Keeps the points off the observations, where a nugget would make them unlike their surroundings."""


def family_of_means(transform: Transform) -> Transform:
    """The transform under which a cell's mean is taken as normal. A mean smooths away the corners of a table."""
    return Logit(*transform.bounds) if isinstance(transform, NormalScore) and np.ptp(transform.bounds) else transform


def divisions(widths: Mapping[str, float], spacings: Mapping[str, float]) -> dict[str, int]:
    """Points along each side of a cell: three for each spacing of the data, within limits."""
    most = int(_MOST_POINTS ** (1 / len(widths)) + 1e-9)
    return {name: min(max(math.ceil(3 * width / spacings[name]), 4), most) for name, width in widths.items()}


def points_in(cells: Sites, counts: Mapping[str, int]) -> Sites:
    """The cells' dimensions, and then one for each coordinate in `counts`."""
    padded, probes = cells.padded(after=len(counts)), {}
    for k, (name, count) in enumerate(counts.items()):
        shares = (np.arange(count) + 0.5 + _OFF_CENTRE) / count - 0.5
        probes[name] = Functional(
            padded[name].at + padded[name].width * shares.reshape(-1, *(1,) * (len(counts) - k - 1))
        )
    return padded.with_probes(probes)


def cell_moments(
    transform: Transform, cell: tuple[Array, Array], points: tuple[Array, Array], nugget: float, factor: Array
) -> tuple[Array, Array]:
    """From the kriging mean and error of y, for a vector of cells and for their points. `factor` is the local scale."""
    axes = tuple(range(1, points[0].ndim))
    centre = points[0] + (cell[0] - points[0].mean(axis=axes)).reshape(-1, *(1,) * len(axes))
    structured = np.sqrt(np.maximum(points[1] ** 2 - nugget, 0.0))
    share = np.divide(structured, points[1], out=np.zeros(centre.shape), where=points[1] > 0)
    correlation = _correlations(_lagged(structured), cell[1] ** 2, centre.shape[1:])
    mean, sd = transform.moments(centre, factor * points[1])
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    norms = np.sqrt(scipy.special.factorial(np.arange(_ORDERS + 1)))
    basis = np.polynomial.hermite_e.hermevander(nodes, _ORDERS) / norms * (weights / weights.sum())[:, None]
    coefficients = transform.inverse(centre[..., None] + (factor * points[1])[..., None] * nodes) @ basis[:, 1:]
    total = (coefficients**2).sum(axis=-1)
    coefficients *= np.divide(sd, np.sqrt(total), out=np.ones(sd.shape), where=total > sd**2)[..., None]
    orders = [*np.moveaxis(coefficients, -1, 0), np.sqrt(np.maximum(sd**2 - total, 0.0))]
    variance = sum((_lagged(one * share**k) * correlation**k).sum(axis=1) for k, one in enumerate(orders, 1))
    return mean.mean(axis=axes), np.sqrt(np.maximum(variance, 0.0))


def _lagged(values: Array) -> Array:
    """For each cell and lag, the sum of the products of its points that lag apart, over the number of all pairs."""
    axes, shape = range(1, values.ndim), [2 * count for count in values.shape[1:]]
    products = scipy.fft.irfftn(abs(scipy.fft.rfftn(values, shape, axes)) ** 2, shape, axes)
    return np.asarray(products.reshape(len(values), -1) / values[0].size ** 2)


def _correlations(products: Array, variance: Array, counts: tuple[int, ...]) -> Array:
    """exp(−θ · lag), with θ by bisection. A point stands for its part of the cell, so no lag is quite 0."""
    lags = np.sqrt(sum(one**2 + 1 / 8 for one in np.ix_(*(np.fft.fftfreq(2 * n, 1 / (2 * n)) for n in counts)))).ravel()
    log_rate, step = np.full((len(variance), 1), -4.0), 4.0
    for _ in range(16):
        explained = (products * np.exp(-np.exp(log_rate) * lags)).sum(axis=1)
        log_rate, step = log_rate + np.where(explained > variance, step, -step)[:, None], step / 2
    return np.asarray(np.exp(-np.exp(log_rate) * lags))

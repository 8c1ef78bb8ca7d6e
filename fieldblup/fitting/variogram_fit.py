"""A kernel's variogram, and its weighted least-squares fit to a sample one."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy

from fieldblup.errors import InputError, listed, warn
from fieldblup.fitting.parameters import Bounds, Shapes, Unknown, is_structured
from fieldblup.fitting.sample import Spread
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel, Stationary, Sum, Term
from fieldblup.model.kernels.geometry import EARTH_RADIUS
from fieldblup.model.kernels.intrinsic import as_covariance
from fieldblup.model.kernels.nugget import spelled_out

_BOUNDS = Bounds(longest=50.0, widening=4.0)
"""Wider than those of a likelihood, since a variogram has no matrix that could become singular."""
_DRAWN_STARTS = 200
_SEARCHED_STARTS = 6
"""A local search runs from so many of the best, since the misfit of nested terms has several minima."""


def semivariances(kernel: Kernel, lags: Sites) -> Array:
    """γ(h) = K(0) − K(h) for each term at a variance of 1, averaged over the lags' last dimension."""
    unit = spelled_out(Sum(Term(1.0, term.factors) for term in kernel.terms))
    unit = as_covariance(unit, {name: float(abs(lags[name].at).max()) for name in lags.names})
    origin = Sites.points(**{name: np.zeros((1,) * len(lags.shape)) for name in lags.names})
    at_each_lag = (np.broadcast_to(term.sill - term.covariance(origin, lags), lags.shape) for term in unit.terms)
    return np.array([values.mean(axis=-1) for values in at_each_lag])


def _with_shapes(kernel: Kernel, shapes: Shapes, vector: Array) -> Kernel:
    """The kernel with values for the open parameters of its factors."""
    factors = iter(shapes.factors(vector.tolist()))
    return Sum(Term(term.variance, tuple(next(factors) for _ in term.factors)) for term in kernel.terms)


def _spanned(kernel: Kernel, distances: Array, timed: bool) -> Mapping[str, Spread]:
    """The shortest and the longest distance, in each coordinate's units. On the sphere those are degrees."""
    on_sphere = any(isinstance(factor, Stationary) and factor.sphere for factor in kernel.factors)
    unit = math.radians(EARTH_RADIUS) if on_sphere else 1.0
    return dict.fromkeys(kernel.coordinates, Spread(distances.min() / unit, distances.max() / unit, timed))


def fitted(kernel: Kernel, lags: Sites, distances: Array, sample: Array, weights: Array, timed: bool) -> Kernel:
    """Minimise Σ weight (sample − γ)². For any shapes of the terms, their variances solve a linear problem."""
    shapes = Shapes(kernel, _spanned(kernel, distances, timed), _BOUNDS)
    unknowns = list(shapes.unknowns.values())
    is_open = np.array([term.variance is None for term in kernel.terms])
    count = len(unknowns) + int(is_open.sum())
    if count > len(sample):
        raise InputError(f"{len(sample)} bins with pairs cannot determine {count} parameters. Use more `bins`.")
    root_weights = np.sqrt(weights) / np.linalg.norm(np.sqrt(weights) * sample)
    observed = root_weights * sample

    def variances_and_misfit(vector: Array) -> tuple[Array, Array]:
        curves = semivariances(_with_shapes(kernel, shapes, vector), lags) * root_weights
        variances = np.array([term.variance or 0.0 for term in kernel.terms])
        if is_open.any():
            sizes = np.maximum(abs(curves[is_open]).max(axis=1), 1e-300)  # A power of the distance has any size.
            scaled, _ = scipy.optimize.nnls(curves[is_open].T / sizes, observed - variances @ curves)
            variances[is_open] = scaled / sizes
        return variances, variances @ curves - observed

    best = _searched(lambda vector: variances_and_misfit(vector)[1], unknowns) if unknowns else np.zeros(0)
    variances, _ = variances_and_misfit(best)
    terms = _with_shapes(kernel, shapes, best).terms
    result = Sum(Term(float(variance), term.factors) for variance, term in zip(variances, terms, strict=True))
    at_bounds = []
    for ((place, parameter), unknown), entry in zip(shapes.unknowns.items(), best, strict=True):
        if min(entry - unknown.low, unknown.high - entry) < 0.01:
            at_bounds.append((place, parameter.name))
    _warn_if_undetermined(result, at_bounds)
    return result


def _searched(misfit: Callable[[Array], Array], unknowns: Sequence[Unknown]) -> Array:
    """The best of several local searches, from the best of many starts."""
    rng = np.random.default_rng(0)
    drawn = np.transpose([rng.choice(_starts(unknown), _DRAWN_STARTS) for unknown in unknowns])
    starts = sorted(np.unique(drawn, axis=0), key=lambda start: float(np.linalg.norm(misfit(start))))
    bounds = [unknown.low for unknown in unknowns], [unknown.high for unknown in unknowns]
    results = [
        scipy.optimize.least_squares(misfit, start, bounds=bounds, ftol=1e-12, gtol=1e-12)
        for start in starts[:_SEARCHED_STARTS]
    ]
    return np.asarray(min(results, key=lambda result: result.cost).x)


def _starts(unknown: Unknown) -> Array:
    """Lengths from the shortest distance to the longest, and other values around the typical one."""
    if unknown.kind == "length":
        return np.linspace(0, unknown.high - math.log(_BOUNDS.longest), 5)
    return np.asarray(np.clip(unknown.start + np.array([-0.8, 0, 0.8]), unknown.low, unknown.high))


def _warn_if_undetermined(kernel: Kernel, at_bounds: Sequence[tuple[int, str]]) -> None:
    """`at_bounds` has the place of the factor and the keyword, for each parameter that ended at a bound."""
    if not any(is_structured(term) for term in kernel.terms if term.sill):
        warn("The variogram shows no spatial structure: the best fit is a nugget alone.")
    elif at_bounds:
        places, keywords = zip(*at_bounds, strict=True)
        warn(
            f"The variogram does not determine {listed(dict.fromkeys(keywords))} of {kernel.factors[places[0]]!r}, "
            "which ended at a bound. If it reaches no sill, remove a `trend` or raise `cutoff`."
        )

"""Each observation predicted from all the others.

With P = K⁻¹ − K⁻¹F D FᵀK⁻¹, withholding observation i and estimating the trend again leaves the residual (Py)ᵢ / Pᵢᵢ,
whose variance is 1 / Pᵢᵢ (Dubrule, Mathematical Geology 15, 1983).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fieldblup.kriging.blup import Blue, Blup, centred
from fieldblup.kriging.local import LocalBlup
from fieldblup.kriging.near.neighbourhoods import runs
from fieldblup.kriging.near.search import DEFAULT_NEIGHBOURS, Search
from fieldblup.kriging.near.vecchia import VecchiaInverse
from fieldblup.kriging.predictor import Predictor
from fieldblup.kriging.solvers import Structure
from fieldblup.linalg.arrays import Array

_UNDETERMINED = 1e-9
"""The share of (K⁻¹)ᵢᵢ left in Pᵢᵢ below which the other observations cannot determine the trend."""


@dataclass(frozen=True, eq=False)
class Withheld:
    """Over the observations; NaN where the others cannot determine the trend."""

    residuals: Array
    """One row per slice."""
    variance: Array
    """That of the residuals, so the noise is included."""
    approximate: bool = False
    notes: Sequence[str] = ()


def leave_one_out(predictor: Predictor, values: Array) -> Withheld:
    """For rows of data: by the predictor's own rule if it has a quick form, and else from neighbourhoods."""
    if isinstance(predictor, LocalBlup):
        return _from_neighbours(predictor, values)
    assert isinstance(predictor, Blup)
    diagonal = predictor.solver.inverse_diagonal()
    if diagonal is not None:
        return _closed_form(predictor, values, diagonal)
    local = LocalBlup(Structure(predictor.kernel, predictor.observations), predictor.basis.spec, Search())
    note = (
        f"The solver {predictor.name!r} has no quick closed form for leave-one-out here, so each observation was "
        f"predicted from its {DEFAULT_NEIGHBOURS} nearest others. The errors are those of that slightly weaker "
        "predictor."
    )
    return replace(_from_neighbours(local, values), notes=[note, *local.cautions])


def _variance(diagonal: Array, dual: Array, blue: Blue) -> Array:
    """1 / Pᵢᵢ, from the diagonal of K⁻¹ and from K⁻¹F."""
    precision = diagonal - (blue.covariance @ dual * dual).sum(axis=0)
    return np.asarray(1 / np.where(precision > _UNDETERMINED * diagonal, precision, np.nan))


def _closed_form(blup: Blup, values: Array, diagonal: Array) -> Withheld:
    data = centred(blup, values)
    dual = blup.solver.gram(blup.columns)[1] if len(blup.basis) else blup.columns.values
    variance = _variance(diagonal, dual, blup.blue)
    _, detrended = blup.blue.split(data)
    residuals = blup.solver.solve(detrended) * variance
    certain = blup.blue.certain
    if len(certain):
        residuals[:, certain], variance[certain] = _without_constraints(blup, data)
    return Withheld(residuals, variance)


def _without_constraints(blup: Blup, data: Array) -> tuple[Array, Array]:
    """An observation without variance of its own is predicted by the trend that the others give."""
    certain = blup.blue.certain
    functions = blup.columns.values
    if not len(functions):
        return data[:, certain], np.zeros(len(certain))
    is_random = ~np.isin(np.arange(data.shape[1]), certain)
    dual = blup.solver.solve(functions * is_random) * is_random
    residuals = np.full((len(data), len(certain)), np.nan)
    variance = np.full(len(certain), np.nan)
    for number, withheld in enumerate(certain):
        if np.linalg.matrix_rank(np.delete(functions, withheld, axis=1)) == len(functions):
            blue = Blue(functions, dual @ functions.T, dual, np.delete(certain, number))
            at_withheld = functions[:, withheld]
            residuals[:, number] = data[:, withheld] - data @ (at_withheld @ blue.weights)
            variance[number] = at_withheld @ blue.covariance @ at_withheld
    return residuals, variance


def _from_neighbours(predictor: LocalBlup, values: Array) -> Withheld:
    observations = predictor.observations
    data = centred(predictor, values)
    residuals = np.empty(data.shape)
    variance = np.empty(observations.size)
    missed = np.empty((len(predictor.basis), observations.size))
    numbers = np.arange(observations.size)
    for run in runs(observations.size, predictor.count * max(predictor.count, len(data))):
        target = observations.sites.take(run)
        local = predictor.weights(target, predictor.find(target, numbers[run]))
        residuals[:, run] = data[:, run] - np.einsum("bkm,km->bm", data[:, local.neighbours], local.weights)
        variance[run] = local.variance
        missed[:, run] = local.missed
    if missed.any():
        trend, trend_variance = _missed_trend(predictor, data, missed)
        residuals -= trend
        variance += trend_variance
    return Withheld(residuals, np.maximum(variance, 0.0) + observations.noise, approximate=True)


def _missed_trend(predictor: LocalBlup, data: Array, missed: Array) -> tuple[Array, Array]:
    """The trend that a neighbourhood cannot determine, from all observations but the withheld one.

    With it comes what it adds to the MSE, its covariance with the local error included: a(2 − a) / Pᵢᵢ − mᵀDm, where m
    is the part of f that was missed and a = mᵀGᵢ is the influence of the withheld value on it.
    """
    blue = predictor.blue
    inverse = VecchiaInverse(predictor.kernel, predictor.observations.sites, predictor.observations.noise)
    diagonal = inverse.rows.power(2).sum(axis=0)
    variance = _variance(diagonal, inverse.solve(predictor.columns.T).T, blue)
    variance[~missed.any(axis=0)] = 0.0
    coefficients, detrended = blue.split(data)
    influence = (blue.weights * missed).sum(axis=0)
    trend = coefficients @ missed - influence * variance * inverse.solve(detrended.T).T
    added = influence * (2 - influence) * variance - (blue.covariance @ missed * missed).sum(axis=0)
    return trend, added

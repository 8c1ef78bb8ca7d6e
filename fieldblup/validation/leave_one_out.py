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
from fieldblup.kriging.near.vecchia import Vecchia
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
    if (diagonal := predictor.solver.inverse_diagonal()) is not None:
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
    residuals = blup.solver.solve(blup.blue.split(data)[1]) * variance
    if len(certain := blup.blue.certain):
        residuals[:, certain], variance[certain] = _without_constraints(blup, data)
    return Withheld(residuals, variance)


def _without_constraints(blup: Blup, data: Array) -> tuple[Array, Array]:
    """An observation without variance of its own is predicted by the trend that the others give."""
    certain, functions = blup.blue.certain, blup.columns.values
    if not len(functions):
        return data[:, certain], np.zeros(len(certain))
    uncertain = ~np.isin(np.arange(data.shape[1]), certain)
    dual = blup.solver.solve(functions * uncertain) * uncertain
    residuals, variance = np.full((len(data), len(certain)), np.nan), np.full(len(certain), np.nan)
    for k, own in enumerate(functions[:, certain].T):
        if np.linalg.matrix_rank(np.delete(functions, certain[k], axis=1)) == len(own):
            blue = Blue(functions, dual @ functions.T, dual, np.delete(certain, k))
            residuals[:, k] = data[:, certain[k]] - data @ (own @ blue.weights)
            variance[k] = own @ blue.covariance @ own
    return residuals, variance


def _from_neighbours(local: LocalBlup, values: Array) -> Withheld:
    observations, data = local.observations, centred(local, values)
    residuals, variance = np.empty(data.shape), np.empty(observations.size)
    missed = np.empty((len(local.basis), observations.size))
    for run in runs(observations.size, local.count * max(local.count, len(data))):
        target = observations.sites.take(run)
        index = local.find(target, np.arange(run.start, run.start + target.size))
        index, weights, missed[:, run], variance[run] = local.weights(target, index)
        residuals[:, run] = data[:, run] - np.einsum("bkm,km->bm", data[:, index], weights)
    if missed.any():
        trend, spread = _missed_trend(local, data, missed)
        residuals, variance = residuals - trend, variance + spread
    return Withheld(residuals, np.maximum(variance, 0.0) + observations.noise, approximate=True)


def _missed_trend(local: LocalBlup, data: Array, missed: Array) -> tuple[Array, Array]:
    """The trend that a neighbourhood cannot determine, from all observations but the withheld one.

    With it comes what it adds to the MSE, its covariance with the local error included: a(2 − a) / Pᵢᵢ − mᵀDm, where m
    is the part of f that was missed and a = mᵀGᵢ.
    """
    blue, vecchia = local.blue, Vecchia(local.kernel, local.observations.sites, local.observations.noise)
    variance = _variance(vecchia.rows.power(2).sum(axis=0), vecchia.solve(local.columns.T).T, blue)
    variance[~missed.any(axis=0)] = 0.0
    coefficients, residuals = blue.split(data)
    influence = (blue.weights * missed).sum(axis=0)
    trend = coefficients @ missed - influence * variance * vecchia.solve(residuals.T).T
    return trend, influence * (2 - influence) * variance - (blue.covariance @ missed * missed).sum(axis=0)

"""The matrices of several variables, as variances and angles under which every one is positive definite."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fieldblup.errors import InputError
from fieldblup.fitting.sample import Sample
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Term
from fieldblup.model.kernels.coregional import Coregional

STEEPEST = math.pi / 2 - 0.01
"""The bound on an angle, whose sine is a partial correlation: 0.99995."""


def has_open_matrix(term: Term) -> bool:
    """Whether a fit has to find this term's matrix."""
    return any(isinstance(factor, Coregional) and factor.omitted for factor in term.factors)


def pairs(count: int) -> list[tuple[int, int]]:
    """The variables between which each angle lies."""
    return [(i, j) for i in range(count) for j in range(i)]


def matrix_of(variances: Sequence[float], angles: Sequence[float]) -> Array:
    """Each row of the correlations' Cholesky factor is a unit vector in spherical coordinates."""
    root = np.eye(len(variances))
    for (i, j), angle in zip(pairs(len(variances)), angles, strict=True):
        root[i, j] = root[i, i] * math.sin(angle)
        root[i, i] *= math.cos(angle)
    root *= np.sqrt(variances)[:, None]
    return np.asarray(root @ root.T)


def roughness_by_variable(sample: Sample, variables: Coregional) -> list[float]:
    """For each variable, a guess at the semivariance at the data's spacing, as in `Sample.roughness`."""
    squares, counts = np.zeros((2, len(variables.labels)))
    for group in sample.groups:
        codes = group.observations.sites[variables.name].at
        for code in np.unique(codes):
            values = group.values[:, codes == code]
            counts[int(code)] += values.size
            if np.ptp(values, axis=1).any():  # Rounding can give equal values a variance.
                squares[int(code)] += values.var(axis=1).sum() * values.shape[1]
    if not squares.all():
        raise InputError(
            f"{variables.labels[int(squares.argmin())]!r} does not vary, so its covariances cannot be fitted. Leave "
            "that variable out."
        )
    steps = max(along.extent / along.spacing for name, along in sample.spread.items() if name != variables.name)
    return [float(semivariance) for semivariance in squares / counts / math.sqrt(max(steps, 1.0))]

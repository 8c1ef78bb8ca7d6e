"""Vecchia's approximation: each observation is conditioned on its nearest predecessors in a random order."""

from __future__ import annotations

import numpy as np
import scipy

from fieldblup.kriging.near.neighbourhoods import runs
from fieldblup.kriging.near.neighbours import embed, predecessors, renumbered
from fieldblup.kriging.near.systems import Systems, noise_at
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.batched import REDUNDANT
from fieldblup.linalg.tensors import sparse_rows
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

_PREDECESSORS = 24
"""Those on which each observation is conditioned. More make a closer approximation, at a cost that grows as a cube."""


def whitening_rows(
    kernel: Kernel, sites: Sites, noise: Array, rows: Array, near: Array
) -> tuple[scipy.sparse.csr_array, Array]:
    """The sparse rows (y − its prediction from `near`) / its standard error, and those standard errors.

    There is one for each of the observations `rows`, whose neighbours are a column of the index `near`.
    """
    entries = np.empty((len(near) + 1, len(rows)))
    for run in runs(len(rows), len(near) ** 2):
        systems = Systems(kernel, sites, near[:, run], noise_at(noise, near[:, run]))
        predicted = sites.without_covariates().take(rows[run])
        white = systems.cross(predicted)
        prior = predicted.variance(kernel) + noise_at(noise, rows[run])
        conditional = np.maximum(prior - (white * white).sum(axis=0), REDUNDANT * prior)
        precision = np.where(prior == 0, 1.0, conditional) ** -0.5
        entries[0, run] = precision
        entries[1:, run] = -systems.unwhiten(white) * precision
    columns = np.concatenate([rows[None], np.maximum(near, 0)])  # A missing neighbour has the weight 0.
    return sparse_rows(columns.T, entries.T, sites.size), 1 / entries[0]


class VecchiaInverse:
    """K⁻¹ ≈ RᵀR with a sparse R, whose `rows` whiten the observations."""

    def __init__(self, kernel: Kernel, sites: Sites, noise: Array) -> None:
        order = np.random.default_rng(0).permutation(sites.size)
        earlier = predecessors(embed(kernel, sites)[order], np.arange(sites.size), _PREDECESSORS)
        self.rows, _ = whitening_rows(kernel, sites, noise, order, renumbered(earlier, order))

    def solve(self, columns: Array) -> Array:
        """About K⁻¹ times some columns."""
        return np.asarray(self.rows.T @ (self.rows @ columns))

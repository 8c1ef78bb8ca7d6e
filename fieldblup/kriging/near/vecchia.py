"""Vecchia's approximation: each observation is conditioned on its nearest predecessors in a random order."""

from typing import Any

import numpy as np

from fieldblup.kriging.near.neighbourhoods import Systems, runs
from fieldblup.kriging.near.neighbours import embed
from fieldblup.kriging.near.neighbours import predecessors as predecessors
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.batched import REDUNDANT
from fieldblup.linalg.tensors import sparse_rows
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

NEIGHBOURS = 24


def whitening_rows(kernel: Kernel, sites: Sites, noise: Array, rows: Array, near: Array) -> tuple[Any, Array]:
    """The sparse rows (y − its prediction from `near`) / its standard error, and those standard errors."""
    values = np.empty((len(near) + 1, len(rows)))
    for run in runs(len(rows), len(near) ** 2):
        systems, own = Systems(kernel, sites, noise, near[:, run]), sites.select(sites.names).take(rows[run])
        white = systems.cross(own)
        prior = kernel.diagonal(own) + (noise[rows[run]] if noise.ndim else noise)
        variance = np.maximum(prior - (white * white).sum(axis=0), REDUNDANT * prior) + (prior == 0)
        values[0, run] = variance**-0.5
        values[1:, run] = -systems.unwhiten(white) * values[0, run]
    index = np.concatenate([rows[None], np.maximum(near, 0)])
    return sparse_rows(index.T, values.T, sites.size), 1 / values[0]


class Vecchia:
    """K⁻¹ ≈ RᵀR with a sparse R."""

    def __init__(self, kernel: Kernel, sites: Sites, noise: Array) -> None:
        order = np.random.default_rng(0).permutation(sites.size)
        near = predecessors(embed(kernel, sites)[order], np.arange(sites.size), NEIGHBOURS)
        self.rows = whitening_rows(kernel, sites, noise, order, np.where(near >= 0, order[near], -1))[0]

    def solve(self, columns: Array) -> Array:
        return np.asarray(self.rows.T @ (self.rows @ columns))

"""Vecchia's approximation: each observation is conditioned on its nearest predecessors in a random order."""

from typing import Any

import numpy as np
import scipy

from fieldblup.kriging.near.neighbourhoods import Systems, runs
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.batched import REDUNDANT
from fieldblup.linalg.tensors import sparse_rows
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel

NEIGHBOURS = 24


def predecessors(points: Array, ranks: Array, count: int) -> Array:
    """For some ascending ranks of ordered points, the nearest earlier ones: (count, ranks), padded with −1."""
    out = np.full((count, len(ranks)), -1)
    end = len(points)
    while len(rows := np.flatnonzero(ranks < end)):
        start = 0 if end <= 4 * count else 3 * end // 4
        rows = rows[ranks[rows] >= start]
        tree = scipy.spatial.KDTree(points[:end], balanced_tree=False) if len(rows) else None
        for run in runs(len(rows), count) if tree else ():
            some = rows[run]
            near = tree.query(points[ranks[some]], range(1, (3 * count // 2 if start else end) + 1))[1]  # type: ignore[union-attr]
            near = np.where(near < ranks[some, None], near, -1)
            first = np.argsort(near < 0, axis=1, kind="stable")[:, :count]
            out[: first.shape[1], some] = np.take_along_axis(near, first, axis=1).T
        end = start
    return out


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
        near = predecessors(kernel.embed(sites)[order], np.arange(sites.size), NEIGHBOURS)
        self.rows = whitening_rows(kernel, sites, noise, order, np.where(near >= 0, order[near], -1))[0]

    def solve(self, columns: Array) -> Array:
        return np.asarray(self.rows.T @ (self.rows @ columns))

"""Interpolation by the polynomial through the nearest nodes."""

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import Band


def lagrange_weights(nodes: Array, x: Array) -> Array:
    """For each x, the weights of its own row of nodes."""
    offsets = x[:, None] - nodes
    weights = np.ones(nodes.shape)
    for k in range(nodes.shape[1]):
        apart = nodes - nodes[:, k, None]
        apart[:, k] = 1.0
        ratios = offsets[:, k, None] / apart
        ratios[:, k] = 1.0
        weights *= ratios
    return weights


def lagrange(nodes: Array, x: Array, count: int) -> Band:
    """From values at ascending nodes to those at x, each by the `count` nodes around it."""
    start = np.clip(np.searchsorted(nodes, x, side="right") - count // 2, 0, len(nodes) - count)
    around = nodes[start[:, None] + np.arange(count)]
    return Band(start, lagrange_weights(around, x), len(nodes))

"""Gauss–Legendre rules for means over cells."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from fieldblup.measures.sites import Array


@cache
def unit_rule(nodes: int, panels: int = 1, graded: bool = False) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]. A graded rule crowds towards both ends, where a kernel may have a cusp."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    x = ((np.arange(panels)[:, None] + (x + 1) / 2) / panels).ravel()
    w = np.tile(w / (2 * panels), panels)
    return (x * x * (3 - 2 * x), w * 6 * x * (1 - x)) if graded else (x, w)


def piecewise(breaks: Sequence[Array], rule: tuple[Array, Array]) -> tuple[Array, Array]:
    """The rule on each piece between the breaks, which are sorted here. Nodes lie along a new last dimension."""
    edges = np.sort(np.stack(np.broadcast_arrays(*breaks), axis=-1), axis=-1)[..., None]
    widths = np.diff(edges, axis=-2)
    shape = (*edges.shape[:-2], (len(breaks) - 1) * len(rule[0]))
    return (edges[..., :-1, :] + widths * rule[0]).reshape(shape), (widths * rule[1]).reshape(shape)

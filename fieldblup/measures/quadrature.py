"""Quadrature rules for means over cells and integrals over intervals."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from fieldblup.errors import SolverError
from fieldblup.linalg.arrays import Array

_MOST_PIECES = 2**12
"""`adaptive` gives up if more pieces than this are unsettled at once."""


@cache
def unit_rule(nodes: int, panels: int = 1, crowded: bool = False) -> tuple[Array, Array]:
    """The nodes x and weights w of Gauss–Legendre on [0, 1].

    A `crowded` rule substitutes 3x² − 2x³, which moves the nodes towards both ends, where a kernel may have a cusp.
    """
    x, w = np.polynomial.legendre.leggauss(nodes)
    x = ((np.arange(panels)[:, None] + (x + 1) / 2) / panels).ravel()
    w = np.tile(w / (2 * panels), panels)
    if crowded:
        return x * x * (3 - 2 * x), w * 6 * x * (1 - x)
    return x, w


def piecewise(breaks: Sequence[Array], rule: tuple[Array, Array]) -> tuple[Array, Array]:
    """The rule on each piece between the breaks, which are sorted here. Nodes lie along a new last dimension."""
    nodes, weights = rule
    edges = np.sort(np.stack(np.broadcast_arrays(*breaks), axis=-1), axis=-1)[..., None]
    starts = edges[..., :-1, :]
    widths = np.diff(edges, axis=-2)
    shape = (*edges.shape[:-2], (len(breaks) - 1) * len(nodes))
    return (starts + widths * nodes).reshape(shape), (widths * weights).reshape(shape)


@cache
def _lobatto(nodes: int) -> tuple[Array, Array]:
    """A rule on [0, 1] that includes both ends, so that no kink can hide beside one."""
    legendre = np.polynomial.Legendre.basis(nodes - 1)
    x = np.concatenate([[-1.0], legendre.deriv().roots(), [1.0]])
    return (x + 1) / 2, 1 / (nodes * (nodes - 1) * legendre(x) ** 2)


def adaptive(function: Callable[[Array], Array], tolerance: float = 1e-12) -> Array:
    """The integral over [0, 1] of a function whose values have the nodes along their first dimension.

    Pieces are halved until that changes them by less than `tolerance` times the largest value met, or times 1.
    """
    nodes, weights = _lobatto(11)

    def integrals(starts: Array, width: float) -> tuple[Array, float]:
        """Over each piece, and the largest value that was met."""
        values = function((starts[:, None] + width * nodes).ravel())
        by_piece = values.reshape(len(starts), len(nodes), *values.shape[1:])
        return np.asarray(width * np.tensordot(weights, by_piece, (0, 1))), float(abs(values).max())

    starts = np.zeros(1)
    width = 1.0
    wholes, largest = integrals(starts, width)
    total = np.zeros(wholes.shape[1:])
    while len(starts):
        if len(starts) > _MOST_PIECES:
            raise SolverError("A function varies too fast to be integrated. Use a smoother one, or a shorter stretch.")
        width /= 2
        starts = starts[:, None] + [0, width]
        halves, largest_now = integrals(starts.ravel(), width)
        halves = halves.reshape(len(starts), 2, *total.shape)
        largest = max(1.0, largest, largest_now)
        change = abs(halves.sum(axis=1) - wholes).reshape(len(starts), -1).max(axis=1)
        unsettled = change > tolerance * largest
        total = total + halves[~unsettled].sum(axis=(0, 1))
        starts = starts[unsettled].ravel()
        wholes = halves[unsettled].reshape(-1, *total.shape)
    return total

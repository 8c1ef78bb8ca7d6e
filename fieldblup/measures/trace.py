"""A continuous observation that is known through samples."""

import math

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.measures.quadrature import piecewise, unit_rule
from fieldblup.measures.sites import Functional

_RUN = 2**15
"""So many nodes are turned into weights at a time, which bounds the memory."""


class Trace:
    """Between two samples, the polynomial through the nearest few, as weights on the samples.

    `samples` are ascending, with the orders 0, 1, … at every position if derivatives were sampled too.
    """

    def __init__(self, samples: Functional, degree: int) -> None:
        self._orders = int(samples.order.max()) + 1
        self.knots = samples.at[:: self._orders]
        self.size = len(samples.at)
        knots_each_side = math.ceil((degree + 1) / (2 * self._orders))
        self._stencil = min(len(self.knots), 2 * knots_each_side)
        """How many knots a polynomial goes through."""
        self.degree = self._stencil * self._orders - 1

    def at(self, t: Array, order: Array | int = 0) -> tuple[Array, Array]:
        """A derivative at each t: the first sample that it uses, and the weights from there on."""
        first = np.searchsorted(self.knots, t, side="right") - self._stencil // 2
        first = np.clip(first, 0, len(self.knots) - self._stencil)
        starts, stencil_of = np.unique(first, return_inverse=True)

        # For each stencil, the map from its samples to the coefficients of a polynomial in (t − centre) / scale.
        knots = np.repeat(self.knots[starts[:, None] + np.arange(self._stencil)], self._orders, axis=1)
        orders = np.tile(np.arange(self._orders), self._stencil)
        centre = knots.mean(axis=1, keepdims=True)
        scale = np.ptp(knots, axis=1, keepdims=True) / 2
        to_coefficients = np.linalg.inv(self._powers((knots - centre) / scale, orders)) * (scale**orders)[:, None, :]

        centre, scale = centre[stencil_of, 0], scale[stencil_of, 0]
        powers = self._powers((t - centre) / scale, np.asarray(order)) / (scale**order)[:, None]
        return first * self._orders, np.einsum("tk,tks->ts", powers, to_coefficients[stencil_of])

    def _powers(self, x: Array, order: Array) -> Array:
        """A derivative of 1, x, x², …, along a new last dimension."""
        exponents = np.arange(self.degree + 1)
        highest = int(order.max(initial=0))
        factors = np.array([[math.perm(int(exponent), m) for exponent in exponents] for m in range(highest + 1)])
        return np.asarray(factors[order] * x[..., None] ** np.maximum(exponents - order[..., None], 0))

    def rule(self, low: float, high: float, least: int = 1) -> tuple[Array, Array]:
        """Quadrature on [low, high] in at least `least` pieces, which end at the samples."""
        between = self.knots[(self.knots > low) & (self.knots < high)]
        edges = np.union1d(np.linspace(low, high, least + 1), between)
        nodes, weights = piecewise([edges[:-1], edges[1:]], unit_rule(6))
        return nodes.ravel(), weights.ravel()

    def mean(self, low: float, high: float, order: int) -> Array:
        """The mean of a derivative over [low, high], which may be one point, as weights on the samples."""
        nodes, weights = self.rule(low, high) if high > low else (np.array([low]), np.ones(1))
        return np.asarray(self.combine(nodes, weights[None] / weights.sum(), order)[0])

    def combine(self, t: Array, weights: Array, order: int = 0) -> Array:
        """Σ weights × (a derivative at t), as weights on the samples; one row for each row of `weights`."""
        out = np.zeros((len(weights), self.size))
        for start in range(0, len(t), _RUN):
            run = slice(start, start + _RUN)
            first_samples, on_samples = self.at(t[run], order)
            lowest = first_samples.min()
            samples = (first_samples[:, None] - lowest + np.arange(on_samples.shape[1])).ravel()
            for total, row in zip(out, weights, strict=True):
                sums = np.bincount(samples, (row[run, None] * on_samples).ravel())
                total[lowest : lowest + len(sums)] += sums
        return out

"""The search for the most likely parameters: Fisher's scoring within a trust region."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fieldblup.errors import SolverError
from fieldblup.fitting.objective import Expansion, Objective
from fieldblup.fitting.parameters import M
from fieldblup.linalg.arrays import Array

_RADIUS = 1.5
"""The longest step in any logarithm. A variance then falls at most by all of itself."""
_TRIES = 8
"""The steps that are tried from one point, each a third as long as the last, before it counts as the minimum."""


class Minimum(NamedTuple):
    """Where a search ended."""

    vector: Array
    converged: bool
    """False if the steps ran out while one was still expected to gain more than the tolerance."""


class _Visited(NamedTuple):
    """A point of the search, and the gradient there."""

    vector: Array
    gradient: Array


def first_guess(objective: Objective[M], count: int) -> Array:
    """The best of so many common factors on the starting lengths; shorter ones if the covariance is singular."""
    parameters = objective.parameters
    is_length = parameters.of_kind("length")
    to_spacing = -max(parameters.start[is_length], default=0.0)
    down_to_spacing = np.linspace(0, to_spacing, count)
    below_spacing = to_spacing - np.array([0, 1, 2, 20])
    for shifts in (down_to_spacing, below_spacing):
        best = min((parameters.clipped(parameters.start + shift * is_length) for shift in shifts), key=objective)
        if math.isfinite(objective(best)):
            return best
    raise SolverError(
        "The likelihood cannot be computed, because the covariance is singular at every starting value. Add "
        "noise='estimate', or use a rougher kernel."
    )


def search(objective: Objective[M], vector: Array, tolerance: float, steps: int) -> Minimum:
    """Descend from a vector until a step is expected to gain less than the tolerance.

    A variance moves by a share of itself and not in its logarithm, which has a plateau on which a descent would
    neither reach 0 nor find its way back.
    """
    if not len(vector):
        return Minimum(vector, converged=True)
    parameters = objective.parameters
    is_variance = parameters.of_kind("variance", "white")
    radius = _RADIUS
    previous = None
    for _ in range(steps):
        expansion = _with_secant(objective.expansion(vector), vector, previous)
        to_low = parameters.low - vector
        to_high = parameters.high - vector
        to_low[is_variance] = np.expm1(to_low[is_variance])
        to_high[is_variance] = np.expm1(to_high[is_variance])
        # In radii. A variance that has nearly vanished may return to a good part of its start in one step.
        longest_rise = np.where(is_variance, np.maximum(np.exp(parameters.start - vector) / 4, 2.0), 1.0)
        for _ in range(_TRIES):
            longest_fall = np.where(is_variance, radius / _RADIUS, radius)
            step = _best_step(expansion, np.maximum(to_low, -longest_fall), np.minimum(to_high, radius * longest_rise))
            expected = expansion.gain(step)
            if expected < tolerance:
                return Minimum(vector, converged=True)
            change = np.where(is_variance, -np.inf, step)
            np.log1p(step, out=change, where=is_variance & (step > to_low))
            moved = parameters.clipped(vector + change)
            gained = objective(vector) - objective(moved)
            if gained < expected / 4:
                radius = float(np.max(np.maximum(-step, step / longest_rise))) / 3
            elif gained > expected / 2:
                radius = min(2 * radius, _RADIUS)
            if gained > 0:
                break
        else:
            return Minimum(vector, converged=True)
        previous = _Visited(vector, expansion.gradient)
        vector = moved
    return Minimum(vector, converged=False)


def _with_secant(expansion: Expansion, vector: Array, previous: _Visited | None) -> Expansion:
    """Along a short last step, the curvature that was seen (a BFGS update). A wrong model has not the expected one."""
    if previous is None:
        return expansion
    step = vector - previous.vector
    if abs(step).max() > 1:
        return expansion
    seen = expansion.gradient - previous.gradient
    expected = expansion.curvature @ step
    if not step @ seen > 0.1 * (step @ expected) > 0:
        return expansion
    update = np.outer(seen, seen) / (step @ seen) - np.outer(expected, expected) / (step @ expected)
    return replace(expansion, curvature=expansion.curvature + update)


def _best_step(expansion: Expansion, low: Array, high: Array) -> Array:
    """The best step within a box: without the penalty on the condition number, or with it if that step meets it."""
    step = _minimum_in_box(expansion.gradient, expansion.curvature, low, high)
    if expansion.excess + expansion.slope @ step <= 0:
        return step
    per_excess = 2 * expansion.weight * expansion.slope
    gradient = expansion.gradient + expansion.excess * per_excess
    curvature = expansion.curvature + np.outer(per_excess, expansion.slope)
    return _minimum_in_box(gradient, curvature, low, high)


def _minimum_in_box(gradient: Array, curvature: Array, low: Array, high: Array) -> Array:
    """The minimum of a quadratic, by active sets. SciPy's takes longer to import than a fit takes.

    An entry at its lower end comes back just below it, so that rounding cannot hide that it got there.
    """
    widths = np.maximum(high - low, 1e-12)  # The work is done in a box of unit sides.
    gradient = gradient * widths
    curvature = curvature * widths * widths[:, None]
    curvature = curvature + np.diag(1e-9 * curvature.diagonal() + 1e-9)
    low, high = low / widths, high / widths
    step = np.zeros(len(gradient))
    is_free = np.ones(len(gradient), dtype=bool)
    for _ in range(4 * len(step)):
        move = np.zeros(len(step))
        move[is_free] = -np.linalg.solve(curvature[is_free][:, is_free], (gradient + curvature @ step)[is_free])
        ends = np.where(move > 0, high, low)
        shares = np.divide(ends - step, move, out=np.full(len(step), np.inf), where=move != 0)
        first_blocked = shares.argmin()
        if shares[first_blocked] < 1:
            step += shares[first_blocked] * move
            step[first_blocked] = ends[first_blocked]
            is_free[first_blocked] = False
            continue
        step += move
        outward = np.where(step >= high, 1, -1)
        inward_pull = np.where(is_free, 0.0, outward * (gradient + curvature @ step))
        if inward_pull.max() <= 1e-9:
            break
        is_free[inward_pull.argmax()] = True
    return np.asarray(np.where(step <= low, np.nextafter(low * widths, -np.inf), step * widths))

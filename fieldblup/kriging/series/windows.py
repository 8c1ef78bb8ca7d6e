"""Overlapping parts of a large series. They depend on its times and sites alone, never on targets or chunks."""

from __future__ import annotations

import itertools
import math

import numpy as np

from fieldblup.kriging.near.neighbours import Tree, distance
from fieldblup.linalg.arrays import Array

MARGIN = 12
"""The steps on each side of a window's core, which carry the anomalies across its ends."""
ANCHORS = 48
"""The steps from all over the record that every window holds. They show the fixed pattern to 2% of a variance."""
CORE = 0.55
"""The share of a tile's sites that it predicts. The others surround them, ever more thinly."""


def anchors(steps: int) -> Array:
    """One step from each stretch of the record, at a seeded place in it, so that they cannot follow a cycle."""
    places = np.arange(ANCHORS) + np.random.default_rng(0).random(ANCHORS)
    return np.unique((places * (steps / ANCHORS)).astype(np.intp))


def time_windows(steps: int, size: int) -> list[tuple[slice, Array]]:
    """The core of each window, and all its steps: at most `size`."""
    if steps <= size:
        return [(slice(0, steps), np.arange(steps))]
    count = math.ceil(steps / (size - 2 * MARGIN - ANCHORS))
    ends = np.linspace(0, steps, count + 1).round().astype(int).tolist()
    windows = []
    for start, stop in itertools.pairwise(ends):
        with_margins = np.arange(max(start - MARGIN, 0), min(stop + MARGIN, steps))
        windows.append((slice(start, stop), np.union1d(with_margins, anchors(steps))))
    return windows


def cores(points: Array, size: int) -> list[Array]:
    """Compact groups of nearly equal numbers of points, each the core of a tile of at most `size`."""

    def divided(members: Array, parts: int) -> list[Array]:
        if parts == 1:
            return [np.sort(members)]
        widest = np.ptp(points[members], axis=0).argmax()
        ordered = members[np.argsort(points[members, widest], kind="stable")]
        low_parts = parts // 2
        cut = len(members) * low_parts // parts
        return divided(ordered[:cut], low_parts) + divided(ordered[cut:], parts - low_parts)

    count = 1 if len(points) <= size else math.ceil(len(points) / int(CORE * size))
    return divided(np.arange(len(points)), count)


def surrounded(points: Array, core: Array, size: int, seed: int = 0) -> Array:
    """So many points: the core, and others with a chance that falls with the square of their distance from it.

    They are the nearest once each distance has been multiplied by the root of a uniform random number.
    """
    if len(points) <= size:
        return np.arange(len(points))
    shrinkage = np.sqrt(1 - np.random.default_rng(seed).random(len(points)))
    # Bounds on the distance from the core, which spare computing it for the points that cannot be chosen.
    at_most = distance(points, points[core[0]])
    at_least = at_most - at_most[core].max()
    threshold = np.partition(at_most * shrinkage, size)[size]
    candidates = np.flatnonzero(at_least * shrinkage <= threshold)
    distances = Tree(points[core], balanced=False).nearest(points[candidates], 1).distances[0]
    distances[np.searchsorted(candidates, core)] = -1.0
    nearest = np.argsort(distances * shrinkage[candidates], kind="stable")[:size]
    return np.sort(candidates[nearest])

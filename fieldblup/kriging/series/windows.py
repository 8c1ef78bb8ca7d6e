"""Overlapping parts of a large series. They depend on its times and sites alone, never on targets or chunks."""

from __future__ import annotations

import itertools

import numpy as np

from fieldblup.linalg.arrays import Array

MARGIN = 12
"""The steps on each side of a window's core, which carry the anomalies across its ends."""
ANCHORS = 48
"""The steps from all over the record that every window holds. They show the fixed pattern to 2% of a variance."""
CORE = 0.55
"""The share of a tile's sites that it predicts. The others surround them, ever more thinly."""


def anchors(steps: int) -> Array:
    """One from each stretch of the record, at a seeded place in it, so that they cannot keep step with a cycle."""
    places = np.arange(ANCHORS) + np.random.default_rng(0).random(ANCHORS)
    return np.unique((places * (steps / ANCHORS)).astype(np.intp))


def time_windows(steps: int, size: int) -> list[tuple[slice, Array]]:
    """The core of each window, and all its steps: at most `size`."""
    if steps <= size:
        return [(slice(0, steps), np.arange(steps))]
    ends = np.linspace(0, steps, 1 - (-steps // (size - 2 * MARGIN - ANCHORS))).round().astype(int).tolist()
    return [
        (slice(start, stop), np.union1d(np.arange(max(start - MARGIN, 0), min(stop + MARGIN, steps)), anchors(steps)))
        for start, stop in itertools.pairwise(ends)
    ]


def cores(points: Array, size: int) -> list[Array]:
    """Compact groups of nearly equal numbers of points, each the core of a tile of at most `size`."""

    def divided(members: Array, parts: int) -> list[Array]:
        if parts == 1:
            return [np.sort(members)]
        along = points[members, np.ptp(points[members], axis=0).argmax()]
        first, second = np.split(members[np.argsort(along, kind="stable")], [len(members) * (parts // 2) // parts])
        return divided(first, parts // 2) + divided(second, parts - parts // 2)

    return divided(np.arange(len(points)), 1 if len(points) <= size else -(-len(points) // int(CORE * size)))


def surrounded(points: Array, core: Array, size: int, seed: int = 0) -> Array:
    """So many points: the core, and others with a chance that falls with the square of their distance from it."""
    if len(points) <= size:
        return np.arange(len(points))
    luck = np.sqrt(1 - np.random.default_rng(seed).random(len(points)))
    away = np.linalg.norm(points - points[core[0]], axis=1)  # more than the distance, by at most the core's width
    near = np.flatnonzero((away - away[core].max()) * luck <= np.partition(away * luck, size)[size])
    squares = sum(np.subtract.outer(along[near], along[core]) ** 2 for along in points.T)
    distances = np.sqrt(np.min(squares, axis=1))
    distances[np.searchsorted(near, core)] = -1.0
    return np.sort(near[np.argsort(distances * luck[near], kind="stable")[:size]])

"""Longitudes, which come round: the arc that holds them, and which turn of 360° each is taken on."""

from typing import NamedTuple

import numpy as np

from fieldblup.linalg.arrays import Array

TURN = 360


class Arc(NamedTuple):
    """The longitudes from `west` to `east`, which is the greater number."""

    west: float
    east: float

    @property
    def middle(self) -> float:
        return (self.west + self.east) / 2


def shortest_arc(longitudes: Array, times_wider: float = 1.001, least_gap: float = 0.0) -> Arc:
    """The arc that holds these finite longitudes and leaves out the widest gap between them.

    The longitudes' own seam is kept, unless the widest gap is more than `times_wider` times the gap at that seam, and
    more than `least_gap` degrees. By default the seam moves for any gain beyond rounding.

    Examples
    --------
    >>> shortest_arc(np.array([-170.0, 160.0, 175.0]))
    Arc(west=160.0, east=190.0)
    """
    first = float(np.min(longitudes))
    on_one_turn = np.unique(longitudes).astype(float)
    on_one_turn = np.unique(on_one_turn - TURN * np.floor((on_one_turn - first) / TURN))
    gaps = np.diff(on_one_turn, append=first + TURN)
    widest = int(np.argmax(gaps))
    if gaps[widest] <= max(times_wider * gaps[-1], least_gap):
        return Arc(first, float(on_one_turn[-1]))
    return Arc(float(on_one_turn[widest + 1]), float(on_one_turn[widest] + TURN))


def unwrapped_about(longitudes: Array, middle: float) -> Array:
    """Each longitude on the turn that puts it above `middle` − 180 and at most at `middle` + 180.

    Examples
    --------
    >>> unwrapped_about(np.array([-170.0, 160.0]), 175)
    array([190., 160.])
    """
    return np.asarray(longitudes - TURN * np.ceil((longitudes - middle - TURN / 2) / TURN))


def unwrapped_in_order(longitudes: Array) -> Array:
    """The longitudes of a grid, each on the turn of its neighbour. A list that this leaves out of order is kept.

    Examples
    --------
    >>> unwrapped_in_order(np.array([340, 350, 0, 10]))
    array([340, 350, 360, 370])
    """
    for axis in range(longitudes.ndim):
        turned = np.unwrap(longitudes, period=TURN, axis=axis).astype(longitudes.dtype)
        steps = np.diff(turned, axis=axis)
        if longitudes.ndim > 1 or (steps > 0).all() or (steps < 0).all():
            longitudes = np.where(np.isfinite(turned), turned, longitudes)
    return longitudes

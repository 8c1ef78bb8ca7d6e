"""Evenly spaced axes: the one place that decides whether coordinates lie on one. Tolerances are in steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fieldblup.linalg.arrays import Array

TOLERANCE = 1e-9
"""How far a position may lie from its node, unless a caller allows more."""
_ROUNDING = 4e-16
"""About two units in the last place of a double."""
_PARTS = 110880
"""A multiple of every number up to 12, and of 16 and 32."""


def is_simple(phase: Array, tolerance: float = TOLERANCE) -> Array:
    """Whether phases are those of a refinement by a small whole factor."""
    return np.asarray(abs(phase * _PARTS - np.round(phase * _PARTS)) <= tolerance * _PARTS)


@dataclass(frozen=True)
class RegularAxis:
    """The nodes origin + step × (0 … count − 1). The rounding of doubles is allowed beside any tolerance."""

    origin: float
    step: float
    count: int

    @classmethod
    def along(cls, values: Array, tolerance: float = TOLERANCE) -> RegularAxis | None:
        """The axis whose nodes are two or more values, in their order, so its step may be negative."""
        values = np.asarray(values, dtype=float)
        if len(values) < 2 or values[0] == values[-1]:
            return None
        step = float(values[-1] - values[0]) / (len(values) - 1)
        axis = cls(float(values[0]), step, len(values))
        return axis if axis.misfit(values) <= axis.slack(tolerance) else None

    @classmethod
    def through(cls, positions: Array, tolerance: float = TOLERANCE, sparseness: float = 100) -> RegularAxis | None:
        """The coarsest ascending axis with a node at each position, and at most `sparseness` nodes for each."""
        distinct = np.unique(positions)
        if not np.isfinite(distinct).all():
            return None
        steps = np.diff(distinct)
        steps = steps[steps > 1e-14 * abs(distinct).max()]  # Smaller ones are the rounding of equal positions.
        if not steps.size:
            return cls(float(distinct[0]), 1.0, 1)
        extent = np.ptp(distinct)
        intervals = round(extent / steps.min())
        if intervals > sparseness * len(distinct):
            return None
        axis = cls(float(distinct[0]), float(extent / intervals), intervals + 1)
        return axis if (axis.nodes(distinct, tolerance) >= 0).all() else None

    @classmethod
    def before_rounding(cls, values: Array, start: float, resolution: float) -> RegularAxis | None:
        """The axis that was rounded to these values: with the shortest decimal step that fits, or the best-fitting one.

        `start` is the first value as it was meant, and `resolution` the spacing of the numbers that held them.
        """
        step, shift = np.polyfit(np.arange(len(values)), values - start, 1)
        if not step:
            return None

        def fits(axis: RegularAxis, resolutions: float) -> bool:
            return bool(axis.misfit(values) * abs(axis.step) <= min(resolutions * resolution, abs(step) / 4))

        for digits in range(1, 8):
            axis = cls(start, float(f"{step:.{digits}g}"), len(values))
            if fits(axis, 0.501):  # One rounding moves a value by half the resolution at most.
                return axis
        axis = cls(float(start + shift), float(step), len(values))
        return axis if fits(axis, 2.0) else None

    @property
    def values(self) -> Array:
        return self.origin + self.step * np.arange(self.count)

    def misfit(self, values: Array) -> float:
        """The largest distance of a value from the node of the same rank."""
        return float(abs(values - self.values).max() / abs(self.step))

    def slack(self, tolerance: float = TOLERANCE) -> float:
        """The tolerance with the rounding of the nodes themselves."""
        if self.count <= 1:
            return 0.0
        return tolerance + _ROUNDING * (abs(self.origin / self.step) + self.count)

    def locate(self, positions: Array, tolerance: float = TOLERANCE) -> tuple[Array, Array]:
        """The node at or before each position, on the axis extended both ways, and the phase from 0 to 1 beyond it.

        A phase that is a simple fraction up to the tolerance is made exactly that, so that all cells share it.
        """
        place = (positions - self.origin) / self.step
        slack = self.slack(tolerance)
        cell = np.floor(place + slack)
        phase = np.maximum(place - cell, 0.0)
        phase = np.where(is_simple(phase, slack), np.round(phase * _PARTS) / _PARTS, phase)
        return cell.astype(np.intp), phase

    def nodes(self, positions: Array, tolerance: float = TOLERANCE) -> Array:
        """The node at each position, or −1."""
        place = (positions - self.origin) / self.step
        nearest = place.round()
        is_on_node = abs(place - nearest) <= self.slack(tolerance)
        is_inside = (place > -0.5) & (place < self.count - 0.5)
        return np.where(is_on_node & is_inside, nearest, -1).astype(np.intp)

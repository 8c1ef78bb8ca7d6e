"""Within a large grid the uncertainty of the trend adds next to nothing to the variance, yet is slow to find."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.regular import RegularAxis
from fieldblup.measures.sites import Sites

LEAST_NODES = 50_000
"""Those from which a grid is tried. A smaller one would seldom pass, and gain little."""
_NEGLIGIBLE = 2e-4
"""A tenth of the tolerance of the variance, which leaves room for the places between those that are tried."""


@dataclass(frozen=True, eq=False)
class Interior:
    """The cells of an even grid."""

    axes: Mapping[str, RegularAxis]
    least_variance: Callable[[Sites], float]
    """The variance at one place, with a known trend and without any gaps."""

    def holds(self, target: Sites) -> Array:
        """Which targets are values in the cells, as an array that broadcasts to them."""
        if not target.are_point_values:
            return np.array(False)
        inside = np.array(True)
        for name, axis in self.axes.items():
            inside = inside & (target[name].at >= axis.values[0]) & (target[name].at <= axis.values[-1])
        return inside

    def is_negligible(self, variance_at: Callable[[Sites], Array]) -> bool:
        """Whether some further variance is so at the centre of every cell."""
        centres = {name: axis.values[:-1] + axis.step / 2 for name, axis in self.axes.items()}
        middle = Sites.points(**{name: at[len(at) // 2, None] for name, at in centres.items()})
        everywhere = Sites.points(**dict(zip(centres, np.ix_(*centres.values()), strict=True)))
        return bool(variance_at(everywhere).max() <= _NEGLIGIBLE * self.least_variance(middle))

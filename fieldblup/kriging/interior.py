"""Within a large grid the uncertainty of the trend adds next to nothing to the variance, yet doubles the work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.regular import RegularAxis
from fieldblup.measures.sites import Sites

NODES = 50_000
"""Those from which a grid is tried. A smaller one would seldom pass, and gain little."""
_SHARE = 2e-4
"""A tenth of the tolerance of the variance, which leaves room for the places between those that are tried."""


@dataclass(frozen=True, eq=False)
class Interior:
    """The cells of an even grid."""

    axes: dict[str, RegularAxis]
    least_variance: Callable[[Sites], float]
    """With a known trend, at one place."""

    def holds(self, target: Sites) -> Array:
        """Which targets are values in the cells, as an array that broadcasts to them."""
        if target.has_cells or not target.is_value.all():
            return np.array(False)
        each = ((target[name].at >= a.values[0]) & (target[name].at <= a.values[-1]) for name, a in self.axes.items())
        return np.asarray(reduce(np.logical_and, each))

    def is_negligible(self, variance_at: Callable[[Sites], Array]) -> bool:
        """Whether some further variance is, at the centre of every cell."""
        places = [axis.values[:-1] + axis.step / 2 for axis in self.axes.values()]
        middle = Sites.points(**{name: own[len(own) // 2, None] for name, own in zip(self.axes, places, strict=True)})
        everywhere = Sites.points(**dict(zip(self.axes, np.ix_(*places), strict=True)))
        return bool(variance_at(everywhere).max() <= _SHARE * self.least_variance(middle))

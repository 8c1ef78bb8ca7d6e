"""Which targets have an observation within a distance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.geometry import EARTH_RADIUS, Round


@dataclass(frozen=True)
class Metric:
    """Plain distance along some coordinates, whatever the kernel's lengths."""

    names: tuple[str, ...]
    periods: tuple[float, ...]
    """0 for a coordinate that does not come round."""
    sphere: bool = False
    """The names are latitude and longitude, and the distance is along the great circle in km."""

    def _points(self, sites: Sites) -> Array:
        at = [sites[name].at for name in self.names]
        if self.sphere:
            at = Round(EARTH_RADIUS, 360.0).embed(at)
        else:  # twice, since a tiny negative number comes out as the period itself
            at = [one % period % period if period else one for one, period in zip(at, self.periods, strict=True)]
        return np.stack(np.broadcast_arrays(*at), axis=-1)

    def tree(self, sites: Sites) -> Any:
        periods = self.periods if any(self.periods) and not self.sphere else None
        return scipy.spatial.KDTree(self._points(sites), balanced_tree=False, boxsize=periods)

    def within(self, tree: Any, target: Sites, distance: float) -> Array:
        """A mask that broadcasts to the target."""
        if self.sphere:
            distance = 2 * EARTH_RADIUS * math.sin(min(distance / (2 * EARTH_RADIUS), math.pi / 2))
        return np.asarray(np.isfinite(tree.query(self._points(target), distance_upper_bound=distance * (1 + 1e-9))[0]))

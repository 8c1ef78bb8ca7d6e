"""Which targets have an observation within a distance."""

from dataclasses import dataclass

from fieldblup.kriging.near.neighbours import Tree, chord, embed_in_own_units
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites

_ROUNDING = 1e-9
"""The share by which a distance may be exceeded, so that a target a whole number of grid steps away counts."""


@dataclass(frozen=True)
class Metric:
    """Distance along some coordinates in their own units, whatever the kernel's lengths."""

    names: tuple[str, ...]
    periods: tuple[float, ...]
    """0 for a coordinate that does not come round."""
    sphere: bool = False
    """The names are latitude and longitude, and the distance is along the great circle in km."""

    def tree(self, sites: Sites) -> Tree:
        """The search among some flat sites."""
        points = embed_in_own_units(sites, self.names, self.periods, self.sphere)
        return Tree(points, balanced=False, periods=() if self.sphere else self.periods)

    def within(self, tree: Tree, target: Sites, distance: float) -> Array:
        """Which targets have one of the tree's sites within the distance, as a mask that broadcasts to them."""
        points = embed_in_own_units(target, self.names, self.periods, self.sphere)
        radius = chord(distance) if self.sphere else distance
        return tree.any_within(points, radius * (1 + _ROUNDING))

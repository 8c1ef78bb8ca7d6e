"""The coordinates to krige along, and the kernels of one family that span them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fieldblup.model.kernels import Kernel, Stationary


@dataclass(frozen=True)
class Domain:
    """The coordinates to krige along."""

    blocks: Sequence[tuple[str, ...]]
    """Those that lie along the same dimensions: one each on a grid, and all together for scattered points."""
    times: Sequence[str] = ()
    plane: Sequence[str] = ()
    """The northward and the eastward one, if there are both. They alone are known to share a unit."""
    wrapping: str | None = None
    """A longitude that goes round the globe."""
    on_sphere: bool = False
    """Whether distances in the plane are those on a sphere."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for block in self.blocks for name in block)

    @property
    def is_map(self) -> bool:
        return set(self.names) == set(self.plane)

    def radial(
        self, family: Callable[..., Stationary], names: Sequence[str] = (), *, anisotropic: bool = False
    ) -> Kernel:
        """One kernel over some or all coordinates, or a product where no distance joins them. Its lengths are open."""
        names = names or self.names
        factors = []
        # A kernel on the sphere has no direction. So an anisotropic one stays in the plane, unless that has a seam.
        if self.on_sphere and set(self.plane) <= set(names) and (self.wrapping or not anisotropic):
            factors.append(family(self.plane, sphere=True))
        elif self.wrapping in names:
            factors.append(family(self.wrapping, period=360))

        rest = [name for name in names if not any(name in factor.names for factor in factors)]
        if anisotropic and len(rest) == 2 and not set(rest) & set(self.times):
            factors.append(family(rest, angle="estimate"))
        elif rest and set(rest) == set(self.plane):
            factors.append(family(rest))
        elif rest:
            a_length_each = dict.fromkeys(rest)
            factors.append(family(rest, a_length_each))
        factors.sort(key=lambda factor: self.names.index(factor.names[0]))
        return product_of(factors)

    def product(self, family: type[Stationary]) -> Kernel:
        """A product with one radial kernel for each block."""
        return product_of([self.radial(family, block) for block in self.blocks])


def product_of(factors: Sequence[Kernel]) -> Kernel:
    return math.prod(factors[1:], start=factors[0])

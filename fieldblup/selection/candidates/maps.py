"""The families of kernels that suit the way some data are laid out."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from fieldblup.fitting.parameters import Bounds
from fieldblup.fitting.sample import Reach
from fieldblup.model.kernels import Exponential, Kernel, Matern, Matern32, Matern52, Stationary
from fieldblup.model.kernels.geometry import EARTH_RADIUS
from fieldblup.model.kernels.parameters import Duration


@dataclass(frozen=True)
class Domain:
    """The coordinates to krige along."""

    blocks: Sequence[tuple[str, ...]]
    """Those that lie along the same dimensions: one each on a grid, and all together for scattered points."""
    times: Sequence[str] = ()
    plane: Sequence[str] = ()
    """The northward and the eastward one, if there are both. They alone are known to share a unit."""
    round: str | None = None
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
        """One kernel over these coordinates, or a product where no distance joins them."""
        names, parts = list(names or self.names), []
        if self.on_sphere and set(self.plane) <= set(names) and (self.round or not anisotropic):
            parts.append(family(self.plane, sphere=True))
        elif self.round in names:
            parts.append(family(self.round, period=360))
        names = [name for name in names if not any(name in part.names for part in parts)]
        if anisotropic and len(names) == 2 and not set(names) & set(self.times):
            parts.append(family(names, angle="estimate"))
        elif names:
            parts.append(family(names, None if set(names) == set(self.plane) else dict.fromkeys(names)))
        parts.sort(key=lambda part: self.names.index(part.names[0]))
        return math.prod(parts[1:], start=parts[0])

    def product(self, family: type[Stationary]) -> Kernel:
        first, *others = (self.radial(family, block) for block in self.blocks)
        return math.prod(others, start=first)


@dataclass(frozen=True)
class Family:
    """A kernel whose parameters are open."""

    name: str
    kernel: Kernel
    nugget: bool = True
    """Whether variation from point to point is estimated besides."""
    turns: bool = False
    """Whether it looks for a direction in the plane."""


def families(domain: Domain, order: int, between: Literal["nodes", "contours", "sites", "traces"]) -> list[Family]:
    """The plainest first. `order` is that of the highest derivative that is observed or wanted.

    Between the nodes of a grid no data can show how rough the field is. A Matérn kernel carries its roughness all the
    way down, which is seldom right, so there two smooth kernels, nested, come first. Contour lines look smoother than
    the field, being level, so they get no kernel that is smoother than ν = 1, which is a thin-plate spline's.
    """
    rough, middle, smooth = ((k if (k.fixed_nu or 0) > order else Matern) for k in (Exponential, Matern32, Matern52))
    free, separable = domain.radial(Matern, anisotropic=True), len(domain.blocks) > 1
    turns = any("angle" in factor.parameters and set(factor.names) == set(domain.plane) for factor in free.factors)
    if between == "nodes":
        nested = [domain.radial(smooth, anisotropic=a) + domain.radial(middle, anisotropic=a) for a in (False, True)]
        out = [
            Family("nested Matern", nested[0], nugget=False),
            Family("nested anisotropic Matern", nested[1], nugget=False, turns=turns),
            *[Family("sum of two products", domain.product(smooth) + domain.product(middle), nugget=False)] * separable,
            Family("Matern", domain.radial(Matern)),
        ]
    elif between == "traces":  # a continuous observation has closed forms under Markov kernels alone
        out = [Family(k.__name__, domain.product(k), nugget=False) for k in (rough, middle, smooth) if k is not Matern]
    elif between == "contours" and not order:
        out = [
            Family("Matern with nu = 1", domain.radial(partial(Matern, nu=1))),
            Family("exponential", domain.radial(rough)),
        ]
    else:
        out = [
            Family("exponential" if rough is Exponential else "Matern", domain.radial(rough)),
            Family("anisotropic " * (free != domain.radial(Matern)) + "Matern", free, turns=turns),
            Family("nested Matern", domain.radial(smooth) + domain.radial(rough)),
            *[Family("product of Matern", domain.product(Matern))] * (separable and not domain.is_map),
        ]
    traits = [(one.kernel, one.nugget) for one in out]
    return [one for k, one in enumerate(out) if traits[k] not in traits[:k]]


def linear_variogram(domain: Domain, reach: Mapping[str, Reach]) -> Family:
    """An exponential kernel with the longest lengths that a fit allows. Along a line it interpolates linearly."""
    parts = []
    for factor in domain.radial(Exponential).factors:
        unit = Bounds.longest * (math.radians(EARTH_RADIUS) if isinstance(factor, Stationary) and factor.sphere else 1)
        lengths = {one: unit * max(reach[name].extent for name in one.spans) for one in factor.declared()}
        timed = {one: Duration(length) for one, length in lengths.items() if reach[one.spans[0]].is_time}
        parts.append(factor.completed(lengths | timed))
    return Family("linear variogram", math.prod(parts[1:], start=parts[0]), nugget=False)

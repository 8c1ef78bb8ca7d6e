"""The candidates for a map: the kernels that suit what lies around the targets, each made into a model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Generic, NamedTuple

from fieldblup.fitting.parameters import Bounds, M
from fieldblup.fitting.sample import Sample, Spread
from fieldblup.model.kernels import Exponential, Kernel, Matern, Matern32, Matern52, Nugget, Stationary
from fieldblup.model.kernels.geometry import EARTH_RADIUS
from fieldblup.model.kernels.matern import MaternFamily
from fieldblup.model.kernels.parameters import Duration
from fieldblup.model.trend import Power, Trend, terms_of
from fieldblup.selection.candidates.domain import Domain, product_of

LINEAR_VARIOGRAM = "linear variogram"


class Between(Enum):
    """What the targets lie between."""

    SITES = auto()
    """Scattered sites, or the edges of gaps."""
    NODES = auto()
    """The nodes of a grid."""
    CONTOURS = auto()
    TRACES = auto()
    """Continuous observations."""


@dataclass(frozen=True)
class Candidate(Generic[M]):
    """A model whose parameters are open."""

    name: str
    model: M
    has_nugget: bool = False
    """Whether we gave it a nugget, or noise in place of one."""
    has_direction: bool = False
    """Whether we let it look for a direction in the plane."""


@dataclass(frozen=True)
class MapCandidates(Generic[M]):
    """Makes the candidates for some data."""

    blank: M
    """Any model on the coordinates, with the trend and the transform that are wanted."""
    domain: Domain
    sample: Sample
    order: int
    """That of the highest derivative that is observed or wanted."""
    has_replicates: bool

    def between(self, what: Between) -> list[Candidate[M]]:
        """The simplest first."""
        distinct: dict[tuple[Kernel, bool], Candidate[M]] = {}
        for family in _families(self.domain, self.order, what):
            model = self._model(family.kernel, family.has_nugget)
            candidate = Candidate(family.name, model, family.has_nugget, _has_direction(family.kernel, self.domain))
            distinct.setdefault((family.kernel, family.has_nugget), candidate)
        return list(distinct.values())

    def linear_variogram(self) -> M:
        """An exponential kernel with the longest lengths that a fit allows. Along a line it interpolates linearly."""
        return self._model(_with_longest_lengths(self.domain.radial(Exponential), self.sample.spread), has_nugget=False)

    def _model(self, kernel: Kernel, has_nugget: bool) -> M:
        """A nugget keeps the data as they are. Replicates, derivatives and cell means need noise in its place."""
        if not (has_nugget or self.has_replicates):
            return self.blank.replace(kernel=kernel)
        if self.sample.order:
            for_each_channel = dict.fromkeys(self.sample.factors, "estimate")
            return self.blank.replace(kernel=kernel, noise=for_each_channel)
        channels = self.sample.groups[0].observations.channels
        are_at_points = all(channel.sites.are_at_points for channel in channels)
        if self.has_replicates or self.order or not are_at_points:
            return self.blank.replace(kernel=kernel, noise="estimate")
        return self.blank.replace(kernel=kernel + Nugget())

    def polynomial_trends(self) -> list[Trend]:
        """The blank's trend made linear and quadratic, for data that may be exactly that."""
        if not terms_of(self.blank.trend):  # The mean is known.
            return []
        covariates = terms_of(self.blank.trend)[1:]
        if self.domain.wrapping:  # A slope along a longitude that wraps would have a seam.
            slopes = [Power(**{name: 1}) for name in self.domain.names if name != self.domain.wrapping]
            return [("constant", *slopes, *covariates)]
        if covariates:
            return [("linear", *covariates), ("quadratic", *covariates)]
        return ["linear", "quadratic"]


class _Family(NamedTuple):
    name: str
    kernel: Kernel
    has_nugget: bool = True


def _families(domain: Domain, order: int, between: Between) -> list[_Family]:
    rough, middle, smooth = (_smooth_enough(family, order) for family in (Exponential, Matern32, Matern52))
    if between is Between.NODES:
        return _between_nodes(domain, middle, smooth)
    if between is Between.TRACES:
        # A continuous observation has closed forms only under the Markov kernels, which have a fixed ν.
        markov = [family for family in (rough, middle, smooth) if family is not Matern]
        return [_Family(family.__name__, domain.product(family), has_nugget=False) for family in markov]
    if between is Between.CONTOURS and not order:
        # Contour lines are level, and so look smoother than the field. ν = 1 is the smoothness of a thin-plate spline.
        return [
            _Family("Matern with nu = 1", domain.radial(partial(Matern, nu=1))),
            _Family("exponential", domain.radial(Exponential)),
        ]
    return _between_sites(domain, rough, smooth)


def _smooth_enough(family: type[MaternFamily], order: int) -> type[MaternFamily]:
    """The family itself if its fields have derivatives of this order, and else the Matérn family with ν open."""
    return family if (family.fixed_nu or 0) > order else Matern


def _between_nodes(domain: Domain, middle: type[MaternFamily], smooth: type[MaternFamily]) -> list[_Family]:
    """No data can show how rough the field is between the nodes of a grid.

    A Matérn kernel carries its roughness all the way down, which is seldom right. So two smooth kernels, nested, come
    first.
    """
    isotropic = domain.radial(smooth) + domain.radial(middle)
    anisotropic = domain.radial(smooth, anisotropic=True) + domain.radial(middle, anisotropic=True)
    families = [
        _Family("nested Matern", isotropic, has_nugget=False),
        _Family("nested anisotropic Matern", anisotropic, has_nugget=False),
    ]
    if len(domain.blocks) > 1:
        products = domain.product(smooth) + domain.product(middle)
        families.append(_Family("sum of two products", products, has_nugget=False))
    families.append(_Family("Matern", domain.radial(Matern)))
    return families


def _between_sites(domain: Domain, rough: type[MaternFamily], smooth: type[MaternFamily]) -> list[_Family]:
    anisotropic = domain.radial(Matern, anisotropic=True)
    can_be_anisotropic = anisotropic != domain.radial(Matern)
    families = [
        _Family("exponential" if rough is Exponential else "Matern", domain.radial(rough)),
        _Family("anisotropic Matern" if can_be_anisotropic else "Matern", anisotropic),
        _Family("nested Matern", domain.radial(smooth) + domain.radial(rough)),
    ]
    if len(domain.blocks) > 1 and not domain.is_map:
        families.append(_Family("product of Matern", domain.product(Matern)))
    return families


def _has_direction(kernel: Kernel, domain: Domain) -> bool:
    return any("angle" in factor.parameters and set(factor.names) == set(domain.plane) for factor in kernel.factors)


def _with_longest_lengths(product: Kernel, spread: Mapping[str, Spread]) -> Kernel:
    factors = []
    for factor in product.factors:
        is_on_sphere = isinstance(factor, Stationary) and factor.sphere
        km_per_degree = math.radians(EARTH_RADIUS) if is_on_sphere else 1
        lengths = {}
        for parameter in factor.declared():
            extent = max(spread[name].extent for name in parameter.spans)
            length = Bounds.longest * km_per_degree * extent
            lengths[parameter] = Duration(length) if spread[parameter.spans[0]].is_time else length
        factors.append(factor.completed(lengths))
    return product_of(factors)

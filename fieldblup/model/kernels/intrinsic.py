"""The power variogram, which has no sill and so no covariance of its own.

Within a ball of radius R in d dimensions, C − h^α is a covariance for C ≥ R^α Γ((α + d)/2) Γ(1 − α/2) / Γ(d/2). If the
trend holds a constant, neither a prediction, nor its error, nor the restricted likelihood depends on C.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from fieldblup.errors import InputError
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.base import Kernel, Sum, Term
from fieldblup.model.kernels.geometry import Round
from fieldblup.model.kernels.parameters import ESTIMATE, Frozen, LengthLike, is_estimate, positive
from fieldblup.model.kernels.stationary import Stationary, StationaryKeywords

_MARGIN = 3.0
"""The ball's radius, in those of the smallest one that holds the sites' box, so that it holds targets around it too."""


class PowerLaw(Stationary):
    """The semivariance is variance × h^exponent, with 0 < exponent < 2. An exponent of 1 is the linear variogram.

    The trend must hold a constant, and the kernel can be added to others but not multiplied by them. `length` is the
    unit of h: one for each coordinate gives anisotropy, and on a time coordinate it is a time such as ``"1D"``. See
    `Stationary` for the other parameters.

    Examples
    --------
    >>> 0.0006 * fb.PowerLaw(("x", "y"), exponent=1) + 0.05 * fb.Nugget()
    0.0006 * PowerLaw(('x', 'y'), exponent=1, length=1) + 0.05 * Nugget()
    """

    intrinsic = True
    shapes = Frozen({"exponent": (0.05, 1.0, 1.95)})
    ceilings = Frozen({"exponent": 1.99})

    def __init__(
        self,
        name: str | Sequence[str],
        length: LengthLike = 1.0,
        *,
        exponent: float | str = ESTIMATE,
        **more: Unpack[StationaryKeywords],
    ) -> None:
        if not is_estimate(exponent):
            exponent = positive(exponent, "`exponent`")
            if exponent >= 2:
                raise InputError(f"The `exponent` of PowerLaw lies between 0 and 2, not at {exponent:g}.")
        super().__init__(name, length, exponent=exponent, **more)
        if not any(self.lengths.values()):
            raise InputError(
                "A fit cannot tell the length of PowerLaw from its variance. Give one length at least, as in "
                "length={'x': 1, 'y': None}."
            )

    @property
    def exponent(self) -> Any:
        """α, or "estimate" before a fit."""
        return self.parameters["exponent"]

    def correlation(self, r: Array) -> Array:
        return np.asarray(1 - r**self.exponent)

    def _level(self, extents: Mapping[str, float]) -> float:
        """C, for sites in a box of these sides."""
        sides = np.array([extents[name] for name in self.names])
        geometry = self.geometry
        if isinstance(geometry, Round):  # no ball need be larger than the circle or the sphere itself
            d = len(sides) + 1
            radius = geometry.radius * min(_MARGIN * math.pi * sides.sum() / geometry.period, 1)
        else:
            d = len(sides)
            diagonals = np.array(list(itertools.product(*((-side, side) for side in sides))))
            origin = [np.zeros(()) for _ in sides]
            radius = _MARGIN / 2 * geometry.distance(list(diagonals.T), origin).max()
        alpha = self.exponent
        gammas = math.gamma((alpha + d) / 2) * math.gamma(1 - alpha / 2) / math.gamma(d / 2)
        return float((radius or 1.0) ** alpha * gammas)


def intrinsic_factor(kernel: Kernel) -> PowerLaw | None:
    """The first factor without a sill."""
    return next((factor for factor in kernel.factors if isinstance(factor, PowerLaw)), None)


def as_covariance(kernel: Kernel, extents: Mapping[str, float]) -> Kernel:
    """The kernel with the same variogram that is positive definite in and around a box of these sides."""
    if intrinsic_factor(kernel) is None:
        return kernel
    return Sum(_with_sill(term, extents) for term in kernel.terms)


def _with_sill(term: Term, extents: Mapping[str, float]) -> Term:
    """A term 1 − h^α as C − h^α, which is C times the same kernel with its lengths stretched by C^(1/α)."""
    factor = term.factors[0]
    if not isinstance(factor, PowerLaw) or factor.omitted:
        return term
    level = factor._level(extents)
    stretch = level ** (1 / factor.exponent)
    # A Duration stays one.
    lengths = {name: type(length)(length * stretch) for name, length in factor.lengths.items() if length is not None}
    length = lengths if isinstance(factor.length, dict) else lengths[factor.names[0]]
    return Term(term.sill * level, (factor.replace(length=length),))

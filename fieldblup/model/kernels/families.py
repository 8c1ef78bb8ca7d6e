"""The stationary kernels outside the Matérn family."""

import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import scipy

from fieldblup.errors import InputError
from fieldblup.linalg.arrays import FAR, Array
from fieldblup.model.kernels.parameters import ESTIMATE, Frozen, LengthLike, is_estimate, positive
from fieldblup.model.kernels.stationary import Stationary, StationaryKeywords


class Gaussian(Stationary):
    """ρ = exp(−h²/2ℓ²), for very smooth fields. See `Stationary` for the parameters.

    Without noise its matrices are ill-conditioned unless the length is close to the spacing of the data.

    Examples
    --------
    >>> fb.Gaussian("x", length=1.5)
    Gaussian('x', length=1.5)
    """

    analytic = True
    smoothness = math.inf

    def correlation(self, r: Array) -> Array:
        exponent = -0.5 * r * r
        return np.asarray(np.exp(np.maximum(exponent, -FAR)))

    def slope(self, r: Array, m: int) -> Array:
        return np.asarray((-1) ** m * self.correlation(r))

    def tail(self, r: Array, m: int) -> Array:
        once = math.sqrt(math.pi / 2) * scipy.special.erfc(r / math.sqrt(2))
        return np.asarray(once if m == 1 else self.correlation(r) - r * once)


class Spherical(Stationary):
    """ρ = 1 − 1.5 h/ℓ + 0.5 (h/ℓ)³ up to the range ℓ, and 0 beyond. See `Stationary` for the parameters.

    Examples
    --------
    >>> 0.59 * fb.Spherical(("x", "y"), length=874) + 0.04 * fb.Nugget()
    0.59 * Spherical(('x', 'y'), length=874) + 0.04 * Nugget()
    """

    most_dimensions = 3

    def correlation(self, r: Array) -> Array:
        r = np.minimum(r, 1.0)
        return np.asarray((1 - r) ** 2 * (1 + 0.5 * r))

    def tail(self, r: Array, m: int) -> Array:
        left = 1 - np.minimum(r, 1.0)
        return np.asarray(left**3 / 2 - left**4 / 8 if m == 1 else left**4 / 8 - left**5 / 40)


class Circular(Stationary):
    """ρ = (2/π)(arccos r − r √(1 − r²)) with r = h/ℓ up to the range ℓ. See `Stationary` for the parameters.

    Examples
    --------
    >>> fb.Circular(("x", "y"), length=800)
    Circular(('x', 'y'), length=800)
    """

    most_dimensions = 2

    def correlation(self, r: Array) -> Array:
        r = np.minimum(r, 1.0)
        return np.asarray((np.arccos(r) - r * np.sqrt(1 - r * r)) / (math.pi / 2))


class Pentaspherical(Stationary):
    """ρ = 1 − 15r/8 + 5r³/4 − 3r⁵/8 with r = h/ℓ up to the range ℓ. See `Stationary` for the parameters.

    Examples
    --------
    >>> fb.Pentaspherical(("x", "y"), length=1100)
    Pentaspherical(('x', 'y'), length=1100)
    """

    most_dimensions = 5

    def correlation(self, r: Array) -> Array:
        r = np.minimum(r, 1.0)
        return np.asarray((1 - r) ** 3 * (1 + r * (1.125 + 0.375 * r)))


class Cubic(Stationary):
    """ρ = 1 − 7r² + 35r³/4 − 7r⁵/2 + 3r⁷/4 with r = h/ℓ up to the range ℓ; the field has one derivative.

    See `Stationary` for the parameters.

    Examples
    --------
    >>> fb.Cubic(("x", "y"), length=500)
    Cubic(('x', 'y'), length=500)
    """

    most_dimensions = 3
    smoothness = 1

    def correlation(self, r: Array) -> Array:
        r = np.minimum(r, 1.0)
        return np.asarray((1 - r) ** 4 * (1 + r * (4 + r * (3 + 0.75 * r))))

    def slope(self, r: Array, m: int) -> Array:
        r = np.minimum(r, 1.0)
        if m == 1:
            return np.asarray(-1.75 * (1 - r) ** 3 * (8 + r * (9 + 3 * r)))
        return np.asarray(26.25 * (1 - r * r) ** 2 / np.where(r > 0, r, np.inf))


class Stable(Stationary):
    """ρ = exp(−(h/ℓ)^exponent), with 0 < exponent ≤ 2 or ``"estimate"``. See `Stationary` for the other parameters.

    Only at an exponent of 2 does the field have derivatives; for those use `Gaussian`.

    Examples
    --------
    >>> fb.Stable(("x", "y"), length=450, exponent=1.5)
    Stable(('x', 'y'), exponent=1.5, length=450)
    """

    analytic = True
    shapes = Frozen({"exponent": (0.2, 1.0, 2.0)})
    ceilings = Frozen({"exponent": 2.0})

    def __init__(
        self,
        name: str | Sequence[str],
        length: LengthLike = None,
        *,
        exponent: float | str = ESTIMATE,
        **more: Unpack[StationaryKeywords],
    ) -> None:
        if not is_estimate(exponent):
            exponent = positive(exponent, "`exponent`")
            if exponent > 2:
                raise InputError(f"Stable is not positive definite with an `exponent` of {exponent:g}; the most is 2.")
        super().__init__(name, length, exponent=exponent, **more)

    def correlation(self, r: Array) -> Array:
        return np.asarray(np.exp(-np.minimum(r ** self.parameters["exponent"], FAR)))


class HoleEffect(Stationary):
    """ρ = sin(r)/r with r = h/ℓ, for a pattern that repeats about every 2πℓ. See `Stationary` for the parameters.

    The field is very smooth, so it needs a nugget or noise.

    Examples
    --------
    >>> 0.45 * fb.HoleEffect(("x", "y"), length=200) + 0.13 * fb.Nugget()
    0.45 * HoleEffect(('x', 'y'), length=200) + 0.13 * Nugget()
    """

    most_dimensions = 3
    smoothness = math.inf

    def correlation(self, r: Array) -> Array:
        return np.asarray(np.sinc(r / math.pi))

    def slope(self, r: Array, m: int) -> Array:
        series = scipy.special.hyp0f1(m + 1.5, -r * r / 4)  # the spherical Bessel function jₘ(r) / rᵐ, scaled to 1 at 0
        return np.asarray((-1) ** m / math.prod(range(1, 2 * m + 2, 2)) * series)

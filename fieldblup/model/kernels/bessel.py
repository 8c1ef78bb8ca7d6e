"""zᵘ K_μ(z), the function behind every Matérn kernel and its derivatives."""

import math
from functools import lru_cache

import numpy as np
import scipy

from fieldblup.linalg.arrays import FAR, Array

LARGEST_ORDER = 30.0
_LOW, _HIGH = -20.0, 5.5
"""The range of log z that the table covers. It ends just beyond `FAR`, where z is cut off."""
_PANELS = 8
"""How many panels the table has for each unit of log z."""
_DEGREE = 7
"""That of the polynomial on each panel."""


def at_zero(mu: float) -> float:
    """The limit at z = 0, for μ > 0."""
    return float(2 ** (mu - 1) * math.gamma(mu))


@lru_cache(maxsize=64)
def polynomial(mu: float) -> Array:
    """For a half-integer μ, the coefficients of p in zᵘ K_μ(z) = at_zero(μ) p(z) e⁻ᶻ, lowest first."""
    n = int(mu)
    return np.array([math.comb(n, k) * 2**k / math.perm(2 * n, k) for k in range(n + 1)])


def normalised(mu: float, z: Array) -> Array:
    """zᵘ K_μ(z) / at_zero(μ), for μ > 0."""
    z = np.minimum(np.atleast_1d(z), FAR)
    if mu % 1 != 0.5:
        return _tabulated(mu, z)
    *lower, highest = polynomial(mu)
    out = np.negative(z)
    np.exp(out, out=out)
    if lower:  # Horner's rule, in place; the constant coefficient is 1
        factor = highest * z
        for coefficient in lower[:0:-1]:
            factor += coefficient
            factor *= z
        factor += 1.0
        out *= factor
    return np.asarray(out)


def power_bessel(mu: float, z: Array) -> Array:
    """zᵘ K_μ(z) for any μ, with 0 at z = 0 where there is no limit."""
    if mu > 0:
        return np.asarray(at_zero(mu) * normalised(mu, z))
    safe = np.where(z > 0, z, 1.0)
    values = scipy.special.k0(safe) if mu == 0 else power_bessel(-mu, safe) * safe ** (2 * mu)
    return np.where(z > 0, values, 0.0)


def _exact_log(mu: float, z: Array) -> Array:
    return np.asarray(np.log(z**mu * scipy.special.kve(mu, z) / at_zero(mu)))


@lru_cache(maxsize=64)
def _table(mu: float) -> Array:
    """Polynomials in log z for log(zᵘ K_μ eᶻ): as accurate as SciPy's K_μ and several times faster."""
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1) / 2
    centres = np.arange((_HIGH - _LOW) * _PANELS) + 0.5
    values = _exact_log(mu, np.exp(_LOW + (nodes[:, None] + centres) / _PANELS))
    return np.asarray(np.linalg.solve(np.vander(nodes), values))


def _tabulated(mu: float, z: Array) -> Array:
    """`normalised`, from the table."""
    place = (np.log(np.maximum(z, math.exp(_LOW))) - _LOW) * _PANELS
    panel = place.astype(np.intp)
    place -= panel + 0.5  # from the panel's centre
    highest, *lower = _table(mu)
    out = highest.take(panel)
    for coefficients in lower:
        out *= place
        out += coefficients.take(panel)
    below_table = z < math.exp(_LOW)
    if below_table.any():  # there the function is 1 to rounding, unless it has a cusp at 0
        out[below_table] = 0.0
        on_cusp = below_table & (z > 0) & (mu < 1)
        out[on_cusp] = _exact_log(mu, z[on_cusp])
    out -= z
    return np.asarray(np.exp(out, out=out))

"""The Matérn family."""

import math
from collections.abc import Sequence
from typing import ClassVar, Unpack

import numpy as np

from fieldblup.errors import InputError
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.state_space import MaternProcess, StateSpace
from fieldblup.model.kernels import bessel
from fieldblup.model.kernels.parameters import ESTIMATE, Frozen, LengthLike, is_estimate, positive
from fieldblup.model.kernels.stationary import Stationary, StationaryKeywords


class MaternFamily(Stationary):
    """What the Matérn kernels share, whether ν is a parameter or fixed by the class."""

    analytic = True
    fixed_nu: ClassVar[float | None] = None

    @property
    def nu(self) -> float | str:
        """The smoothness parameter ν."""
        return self.fixed_nu or self.parameters["nu"]

    @property
    def _nu(self) -> float:
        """ν, where it is known not to wait for a fit."""
        return self.fixed_nu or self.parameters["nu"]

    @property
    def rate(self) -> float:
        """λ = √(2ν)/ℓ."""
        return math.sqrt(2 * self._nu) / self._one_length

    @property
    def smoothness(self) -> float:
        return math.inf if is_estimate(self.nu) else int(math.ceil(self._nu) - 1)

    def _length_for(self, rate: float) -> float:
        if is_estimate(self.nu):
            raise InputError("`rate` depends on ν: give `length` when `nu` is estimated.")
        return math.sqrt(2 * self._nu) / rate

    def correlation(self, r: Array) -> Array:
        z = r if self._nu == 0.5 else math.sqrt(2 * self._nu) * r  # a factor of 1 is not worth a pass over the array
        return bessel.normalised(self._nu, z).reshape(np.shape(r))

    def slope(self, r: Array, m: int) -> Array:
        values = bessel.power_bessel(self._nu - m, math.sqrt(2 * self._nu) * r)
        return np.asarray((-2 * self._nu) ** m / bessel.at_zero(self._nu) * values).reshape(np.shape(r))

    def tail(self, r: Array, m: int) -> Array | None:
        if self._nu % 1 != 0.5:
            return None
        rate = math.sqrt(2 * self._nu)
        p = np.polynomial.Polynomial(bessel.polynomial(self._nu))
        for _ in range(m):  # ∫ p e⁻ᶻ from z on is (p + p′ + p″ + …) e⁻ᶻ
            p = sum((p.deriv(k) for k in range(1, len(p))), p) / rate
        return np.asarray(p(rate * r) * np.exp(-rate * r))

    def state_space(self) -> StateSpace | None:
        if len(self.names) > 1 or self.period is not None or self._nu not in (0.5, 1.5, 2.5):
            return None
        return MaternProcess(int(self._nu) + 1, self.rate)


class Matern(MaternFamily):
    """ρ = 2¹⁻ᵛ/Γ(ν) zᵛ K_ν(z) with z = √(2ν) h/ℓ. The field has ⌈ν⌉ − 1 derivatives.

    `nu` is a number up to 30, or ``"estimate"``. See `Stationary` for the other parameters.

    Examples
    --------
    >>> fb.Matern(("x", "y"), nu=1.1, length=340)
    Matern(('x', 'y'), nu=1.1, length=340)
    """

    shapes = Frozen({"nu": (0.1, 1.0, 5.0)})

    def __init__(
        self,
        name: str | Sequence[str],
        length: LengthLike = None,
        *,
        nu: float | str = ESTIMATE,
        **more: Unpack[StationaryKeywords],
    ) -> None:
        if not is_estimate(nu):
            nu = positive(nu, "`nu`")
            if nu > bessel.LARGEST_ORDER:
                raise InputError(f"`nu` is at most {bessel.LARGEST_ORDER:g}; Gaussian is the limit for large ν.")
        super().__init__(name, length, nu=nu, **more)

    def shape_bounds(self, name: str, order: int) -> tuple[float, float, float]:
        least, typical, largest = self.shapes[name]
        return order + least, order + typical, order + largest


class Exponential(MaternFamily):
    """ρ = exp(−h/ℓ), for rough fields: the Matérn kernel with ν = 1/2. See `Stationary` for the parameters.

    Examples
    --------
    >>> fb.Exponential("x", rate=2)
    Exponential('x', length=0.5)
    """

    fixed_nu = 0.5


class Matern32(MaternFamily):
    """ρ = (1 + z) exp(−z) with z = √3 h/ℓ; the field has one derivative. See `Stationary` for the parameters.

    Examples
    --------
    >>> fb.Matern32("lon", length=15, period=360)
    Matern32('lon', length=15, period=360)
    """

    fixed_nu = 1.5


class Matern52(MaternFamily):
    """ρ = (1 + z + z²/3) exp(−z) with z = √5 h/ℓ; the field has two derivatives. See `Stationary` for the parameters.

    Examples
    --------
    >>> fb.Matern52(("x", "y"), length={"x": 40, "y": 10}, angle=30)
    Matern52(('x', 'y'), length={'x': 40, 'y': 10}, angle=30)
    """

    fixed_nu = 2.5

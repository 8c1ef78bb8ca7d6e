"""Markov kernels as processes whose state is the field and its first derivatives.

Each process gives the laws of its state, for the banded solvers, and its differential operator L, for the closed
forms on an interval [A, B]. There the measure ζ with ∫K(t, s) ζ(dt) = f(s) comes from integrating by parts in

    ⟨f, g⟩ = state(f)(A)ᵀ P(A)⁻¹ state(g)(A) + ∫ energy(f) energy(g) dt.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np
import scipy
from numpy.polynomial import Polynomial

from fieldblup.linalg.arrays import FAR, Array

Jet: TypeAlias = Callable[[int], Array]
"""The derivatives of a function at some positions, by order."""


class StateSpace(ABC):
    size: int
    """The number of components of the state (y, y′, …)."""

    @property
    def units(self) -> Array:
        """The derivatives per unit of each component. Scaled components keep the matrices balanced."""
        return np.ones(self.size)

    @property
    def start(self) -> float:
        """Where the process begins."""
        return -math.inf

    @abstractmethod
    def marginal(self, t: Array) -> Array:
        """P, the covariance of the state at each t."""

    @abstractmethod
    def step(self, s: Array, t: Array) -> tuple[Array, Array]:
        """Φ and Q such that state(t) = Φ state(s) + an independent part of covariance Q, for s ≤ t."""

    @abstractmethod
    def energy(self, t: Array, f: Jet) -> Array:
        """L f, scaled so that the process gives white noise."""

    @abstractmethod
    def flux(self, t: Array, f: Jet) -> list[Array]:
        """The boundary terms: the atoms of ζ at the right end, by derivative order."""

    @abstractmethod
    def density(self, t: Array, f: Jet) -> Array:
        """The density of ζ."""


class ConstantProcess(StateSpace):
    """L = (d/dt + λ)^size, driven by white noise of a constant intensity."""

    rate: float

    @property
    @abstractmethod
    def intensity(self) -> float: ...

    @property
    def _operator(self) -> Polynomial:
        return Polynomial([self.rate, 1.0]) ** self.size

    def _apply(self, operator: Polynomial, f: Jet) -> Array:
        """A polynomial in d/dt, applied to f."""
        return np.asarray(sum(coefficient * f(k) for k, coefficient in enumerate(operator.coef) if coefficient))

    def _adjoint(self, first: int) -> Polynomial:
        """Σ over k ≥ first of aₖ (−d/dt)^(k − first), for L = Σ aₖ (d/dt)ᵏ."""
        upper = self._operator.coef[first:]
        return Polynomial([(-1) ** k * coefficient for k, coefficient in enumerate(upper.tolist())])

    def energy(self, t: Array, f: Jet) -> Array:
        return self._apply(self._operator / math.sqrt(self.intensity), f)

    def flux(self, t: Array, f: Jet) -> list[Array]:
        return [self._apply(self._adjoint(k + 1) * self._operator / self.intensity, f) for k in range(self.size)]

    def density(self, t: Array, f: Jet) -> Array:
        return self._apply(self._adjoint(0) * self._operator / self.intensity, f)


@cache
def _matern_series(size: int) -> tuple[Array, Array]:
    """At rate 1: Φ(h) = e⁻ʰ Σ Aₖ hᵏ and Q(h) = Σ Bₖ P(k + 1, 2h), with P the regularised incomplete gamma function."""
    nilpotent = np.eye(size, k=1) + np.eye(size)
    nilpotent[-1] -= [math.comb(size, k) for k in range(size)]
    a = np.array([np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(size)])
    b = np.zeros((2 * size - 1, size, size))
    for i, j in np.ndindex(size, size):
        b[i + j] += np.outer(a[i, :, -1], a[j, :, -1]) * math.factorial(i + j) / 2 ** (i + j + 1)
    return a, b / b.sum(axis=0)[0, 0]


@dataclass(frozen=True)
class MaternProcess(ConstantProcess):
    """The Matérn kernel with ν = size − 1/2."""

    size: int
    rate: float

    @property
    def units(self) -> Array:
        return np.asarray(self.rate ** np.arange(self.size))

    @property
    def intensity(self) -> float:
        return float((2 * self.rate) ** (2 * self.size - 1) / math.comb(2 * self.size - 2, self.size - 1))

    def marginal(self, t: Array) -> Array:
        return np.broadcast_to(_matern_series(self.size)[1].sum(axis=0), (len(t), self.size, self.size))

    def step(self, s: Array, t: Array) -> tuple[Array, Array]:
        """By the formulas of `_matern_series`, for the step h in units of 1/rate."""
        a, b = _matern_series(self.size)
        h = np.minimum(self.rate * (t - s), FAR)
        # Q is a sum of incomplete gamma functions, since P − ΦPΦᵀ would cancel for short steps.
        gamma = np.empty((len(b), len(h)))
        gamma[-1] = scipy.special.gammainc(len(b), 2 * h)
        decay = np.exp(-h)
        for k in range(len(b) - 1, 0, -1):
            gamma[k - 1] = gamma[k] + (2 * h) ** k * decay**2 / math.factorial(k)
        powers = np.array([decay * h**k for k in range(self.size)])
        transition = np.einsum("kn,kij->jin", powers, a).T
        covariance = np.einsum("kn,kij->jin", gamma, b).T
        return transition, covariance


@dataclass(frozen=True)
class BrownianProcess(ConstantProcess):
    """Brownian motion, integrated size − 1 times."""

    size: int
    origin: float
    rate: float = 0.0

    @property
    def start(self) -> float:
        return self.origin

    @property
    def intensity(self) -> float:
        return 1.0

    def marginal(self, t: Array) -> Array:
        return self.step(np.full_like(t, self.origin), t)[1]

    def step(self, s: Array, t: Array) -> tuple[Array, Array]:
        """With h = t − s, n = size and p = 2n − 1 − i − j: Φᵢⱼ = hʲ⁻ⁱ/(j − i)! and Qᵢⱼ = hᵖ/(p (n−1−i)! (n−1−j)!)."""
        h = (t - s)[:, None, None]
        i, j = np.indices((self.size, self.size))
        factorial = np.array([math.factorial(k) for k in range(self.size)])
        power = 2 * self.size - 1 - i - j
        transition = np.triu(h ** abs(j - i) / factorial[abs(j - i)])
        covariance = h**power / (power * factorial[::-1][i] * factorial[::-1][j])
        return transition, covariance


@dataclass(frozen=True)
class GeneralProcess(StateSpace):
    """K(s, t) = u(s) v(t) for s ≤ t: the process v(t) W(q(t)), with W a Brownian motion and q = u/v.

    `u` and `v` each list a function and then its derivatives.
    """

    u: Sequence[Callable[[Array], Array]]
    v: Sequence[Callable[[Array], Array]]
    size: int = 1

    def marginal(self, t: Array) -> Array:
        return np.asarray(self.u[0](t) * self.v[0](t))[:, None, None]

    def step(self, s: Array, t: Array) -> tuple[Array, Array]:
        transition = self.v[0](t) / self.v[0](s)
        variance = self.v[0](t) * (self.u[0](t) - transition * self.u[0](s))
        return transition[:, None, None], variance[:, None, None]

    def _wronskian(self, t: Array, f: Jet, k: int = 1) -> Array:
        """f′v − f v′ = v² (f/v)′, and for k = 2 its derivative."""
        return np.asarray(f(k) * self.v[0](t) - f(0) * self.v[k](t))

    def _clock(self, t: Array, k: int = 1) -> Array:
        """v²q′, and for k = 2 its derivative."""
        return self._wronskian(t, lambda order: self.u[order](t), k)

    def energy(self, t: Array, f: Jet) -> Array:
        return np.asarray(self._wronskian(t, f) / (self.v[0](t) * np.sqrt(self._clock(t))))

    def flux(self, t: Array, f: Jet) -> list[Array]:
        return [self._wronskian(t, f) / (self.v[0](t) * self._clock(t))]

    def density(self, t: Array, f: Jet) -> Array:
        slope = self._wronskian(t, f, 2) - self._wronskian(t, f) * self._clock(t, 2) / self._clock(t)
        return np.asarray(-slope / (self.v[0](t) * self._clock(t)))

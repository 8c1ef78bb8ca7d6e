"""The Gaussian likelihood, and its exact value from the engine's solvers.

With r the residual from the estimated trend, −2ℓ = n log 2π + log det K + rᵀK⁻¹r. REML has n − p for n, and adds
log det FᵀK⁻¹F − log det FᵀF, so that it does not depend on how the trend is written.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from fieldblup import limits
from fieldblup.errors import InputError, SolverError
from fieldblup.fitting.sample import with_noise
from fieldblup.kriging.basis import Basis, TrendSpec
from fieldblup.kriging.near.conditionals import NoiseVariances
from fieldblup.kriging.observations import Observations
from fieldblup.kriging.solvers import Solver, Structure, choose
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cache import Cache
from fieldblup.linalg.tensors import matmul
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.intrinsic import intrinsic_factor

METHODS = ("reml", "ml")


def is_restricted(method: object) -> bool:
    """Whether a user's `method` is REML."""
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise InputError(f"`method` must be 'reml' or 'ml', not {method!r}.")
    return method.lower() == "reml"


def check_method(restricted: bool, kernel: Kernel) -> None:
    """Refuse the unrestricted likelihood where there is none."""
    factor = intrinsic_factor(kernel)
    if factor and not restricted:
        raise InputError(f"{type(factor).__name__} is intrinsic, so only differences have a likelihood. Use 'reml'.")


@dataclass(frozen=True)
class Deviance:
    """The parts of −2ℓ. They add up over independent slices."""

    count: float = 0.0
    log_determinant: float = 0.0
    quadratic: float = 0.0
    condition: float = 1.0
    """An estimate of the worst condition number."""

    def __add__(self, other: Deviance) -> Deviance:
        return Deviance(
            self.count + other.count,
            self.log_determinant + other.log_determinant,
            self.quadratic + other.quadratic,
            max(self.condition, other.condition),
        )

    @property
    def best_scale(self) -> float:
        """The factor on all variances that is most likely."""
        return self.quadratic / self.count

    def at(self, scale: float = 1.0) -> float:
        """−2ℓ with all variances multiplied by a scale."""
        return self.count * math.log(2 * math.pi * scale) + self.log_determinant + self.quadratic / scale


@dataclass(frozen=True, eq=False)
class DevianceDerivatives:
    """The derivatives of −2ℓ along some changes of the covariance."""

    gradient: Array
    information: Array
    """The expected second derivatives."""
    mixed: Array
    """Those between each change and the logarithm of a common scale."""
    condition: Array
    """The gradient of the logarithm of the condition number, roughly."""


class ApproximateLikelihood(Protocol):
    """A likelihood that is cheap to evaluate, and has its derivatives: a sum of terms, or of a sample of them."""

    @property
    def terms(self) -> int:
        """How many were drawn."""

    @property
    def share(self) -> float:
        """Their share of all terms."""

    @property
    def count(self) -> float:
        """The `count` of its deviances."""

    def __call__(self, kernel: Kernel, noise: NoiseVariances) -> Deviance:
        """It raises LinAlgError where the covariance is singular."""

    def derivatives(
        self, kernel: Kernel, noise: NoiseVariances, scale: float, others: Sequence[tuple[Kernel, NoiseVariances]]
    ) -> DevianceDerivatives:
        """Towards some nearby kernels and noises, with all variances multiplied by the scale."""


class Detrended:
    """A group of slices less their least-squares trend, which no likelihood depends on."""

    def __init__(self, group: Group, trend: TrendSpec, kernel: Kernel) -> None:
        observations = group.observations
        self.observations = observations
        basis = Basis(trend, observations)
        self._columns = basis.columns(observations)
        functions = self._columns.values
        basis.check_determined(functions)
        values = group.values
        if basis.has_known_mean:
            values = values - basis.known_mean(observations.sites)
        self.random = np.broadcast_to(observations.variance(kernel) > 0, observations.size)
        """False for an observation without variance, which only constrains the trend."""
        if not self.random.all() and len(functions):  # Take out the part of the trend that those fix.
            at_certain = functions[:, ~self.random]
            values = values - values[:, ~self.random] @ np.linalg.pinv(at_certain) @ functions
            functions = scipy.linalg.null_space(at_certain.T).T @ functions
        orthonormal, self._triangle = np.linalg.qr((functions * self.random).T)
        self.functions: Array = orthonormal.T
        self.residuals: Array = values * self.random
        for _ in range(2):  # The second pass takes out the rounding of the first.
            self.residuals -= self.residuals @ self.functions.T @ self.functions
        self.is_flat = bool(abs(self.residuals).max() <= 1e-13 * abs(group.values).max())
        """Whether the trend alone is the data, up to rounding."""
        self.freedom = len(values) * (int(self.random.sum()) - len(self.functions))
        """The degrees of freedom that the trend leaves, in all slices."""

    def dual(self, solver: Solver) -> Array:
        """K⁻¹ times the functions, at the random observations. A solver may gain by their being separable."""
        if not len(self.functions):
            return self.functions[:, self.random]
        if not self.random.all():
            return solver.solve(self.functions[:, self.random])
        return matmul(np.linalg.inv(self._triangle.T), solver.gram(self._columns)[1])


def deviance_of(grams: Array, count: float, log_determinant: float, condition: float, restricted: bool) -> Deviance:
    """From each slice's products, under K⁻¹, of the trend's functions and the residuals, which come last."""
    lower = np.linalg.cholesky(grams[:, :-1, :-1])
    explained = (np.linalg.solve(lower, grams[:, :-1, -1:]) ** 2).sum()
    quadratic = grams[:, -1, -1].sum() - explained
    if restricted:
        log_determinant += 2 * float(np.log(np.einsum("sii->si", lower)).sum())
    return Deviance(float(count), log_determinant, float(quadratic), condition)


class ExactLikelihood:
    """The likelihood of some groups of slices, under the engine's form of a kernel and estimates of the noise."""

    def __init__(self, data: Sequence[Detrended], restricted: bool) -> None:
        self._data = data
        self._restricted = restricted
        self._structures: dict[Detrended, Structure] = {}
        self._shared: Cache[object] = Cache(limits.KEPT_BYTES // 16)

    def __call__(self, kernel: Kernel, noise: NoiseVariances) -> Deviance:
        return sum((self._of_group(group, kernel, noise) for group in self._data), Deviance())

    def _structure(self, group: Detrended, kernel: Kernel, noise: NoiseVariances) -> Structure:
        """While the noise stays, so does a group's structure: its lattices depend on the observations alone."""
        if noise or group not in self._structures:
            observations = group.observations if group.random.all() else group.observations.keeping(group.random)
            self._structures[group] = Structure(kernel, with_noise(observations, noise), self._shared)
        self._structures[group].kernel = kernel
        return self._structures[group]

    def _of_group(self, group: Detrended, kernel: Kernel, noise: NoiseVariances) -> Deviance:
        plan = choose(self._structure(group, kernel, noise), likelihood=True)
        solver = None if plan is None else plan.build()
        log_determinant = None if solver is None else solver.log_determinant
        if solver is None or log_determinant is None:
            raise SolverError("No solver gives the exact likelihood of these observations.")
        functions = group.functions
        residuals = group.residuals
        if not group.random.all():
            functions = functions[:, group.random]
            residuals = residuals[:, group.random]
        slices = len(residuals)
        dual = group.dual(solver)
        gram = dual @ functions.T
        grams = np.empty((slices, len(functions) + 1, len(functions) + 1))
        grams[:, :-1, :-1] = (gram + gram.T) / 2
        grams[:, :-1, -1] = residuals @ dual.T
        grams[:, -1, -1] = solver.quadratic(residuals)
        count = group.freedom if self._restricted else group.freedom + slices * len(functions)
        return deviance_of(grams, count, slices * log_determinant, solver.condition, self._restricted)


def exact_order(kernel: Kernel, observations: Observations) -> float:
    """The order of the largest dense matrix, besides those of single axes, that the exact likelihood takes."""
    plan = choose(Structure(kernel, observations), likelihood=True)
    return math.inf if plan is None else plan.likelihood_order

"""The Gaussian likelihood, and its exact value from the engine's solvers.

With r the residual from the estimated trend, −2ℓ = n log 2π + log det K + rᵀK⁻¹r. REML has n − p for n, and adds
log det FᵀK⁻¹F − log det FᵀF, so that it does not depend on how the trend is written.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from fieldblup import limits
from fieldblup.errors import InputError, SolverError
from fieldblup.fitting.sample import with_noise
from fieldblup.kriging.basis import Basis, TrendSpec
from fieldblup.kriging.near.conditionals import Noise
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
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise InputError(f"`method` must be 'reml' or 'ml', not {method!r}.")
    return method.lower() == "reml"


def check_method(restricted: bool, kernel: Kernel) -> None:
    if not restricted and (factor := intrinsic_factor(kernel)):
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
        return self.count * math.log(2 * math.pi * scale) + self.log_determinant + self.quadratic / scale


class Detrended:
    """A group of slices less their least-squares trend, which no likelihood depends on."""

    def __init__(self, group: Group, trend: TrendSpec, kernel: Kernel) -> None:
        self.observations = observations = group.observations
        basis = Basis(trend, observations)
        self._columns = basis.columns(observations)
        functions = self._columns.values
        basis.check_determined(functions)
        values = group.values - basis.known_mean(observations.sites) if basis.has_known_mean else group.values
        self.random = np.broadcast_to(observations.variance(kernel) > 0, observations.size)
        """False for an observation without variance, which only constrains the trend."""
        if not self.random.all() and len(functions):
            certain = functions[:, ~self.random]
            values = values - values[:, ~self.random] @ np.linalg.pinv(certain) @ functions
            functions = scipy.linalg.null_space(certain.T).T @ functions
        orthonormal, self._triangle = np.linalg.qr((functions * self.random).T)
        self.functions: Array = orthonormal.T
        self.residuals: Array = values * self.random
        for _ in range(2):
            self.residuals -= self.residuals @ self.functions.T @ self.functions
        self.is_flat = bool(abs(self.residuals).max() <= 1e-13 * abs(group.values).max())
        """Whether the trend alone is the data."""
        self.freedom = len(values) * (int(self.random.sum()) - len(self.functions))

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
    quadratic = grams[:, -1, -1].sum() - (np.linalg.solve(lower, grams[:, :-1, -1:]) ** 2).sum()
    log_determinant += 2 * restricted * float(np.log(np.einsum("sii->si", lower)).sum())
    return Deviance(float(count), log_determinant, float(quadratic), condition)


class Exact:
    """The likelihood of some groups of slices, under the engine's form of a kernel and estimates of the noise."""

    def __init__(self, data: Sequence[Detrended], restricted: bool) -> None:
        self._data, self._restricted = data, restricted
        self._structures: dict[int, Structure] = {}
        self._shared: Cache[Any] = Cache(limits.KEPT_BYTES // 16)

    def __call__(self, kernel: Kernel, noise: Noise) -> Deviance:
        return sum((self._of_group(k, kernel, noise) for k in range(len(self._data))), Deviance())

    def _of_group(self, k: int, kernel: Kernel, noise: Noise) -> Deviance:
        data = self._data[k]
        observations, functions, residuals = data.observations, data.functions, data.residuals
        if not data.random.all():
            observations = observations.keeping(data.random)
            functions, residuals = functions[:, data.random], residuals[:, data.random]
        if noise or k not in self._structures:
            self._structures[k] = Structure(kernel, with_noise(observations, noise), self._shared)
        self._structures[k].kernel = kernel  # its lattices depend on the observations alone
        plan = choose(self._structures[k], likelihood=True)
        if plan is None or (log_determinant := (solver := plan.build()).log_determinant) is None:
            raise SolverError("No solver gives the exact likelihood of these observations.")
        dual, p, slices = data.dual(solver), len(functions), len(residuals)
        gram, grams = dual @ functions.T, np.empty((slices, p + 1, p + 1))
        grams[:, :p, :p], grams[:, :p, p] = (gram + gram.T) / 2, residuals @ dual.T
        grams[:, p, p] = solver.quadratic(residuals)
        count = data.freedom + (0 if self._restricted else slices * p)
        return deviance_of(grams, count, slices * log_determinant, solver.condition, self._restricted)


def exact_order(kernel: Kernel, observations: Observations) -> float:
    """The order of the largest dense matrix, besides those of single axes, that the exact likelihood takes."""
    plan = choose(Structure(kernel, observations), likelihood=True)
    return math.inf if plan is None else plan.likelihood_order

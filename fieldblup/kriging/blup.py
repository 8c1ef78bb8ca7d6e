"""The paper's Theorem 2.1, on the ζ of any solver: Q = ζ + cᵀG with c = Lf − ∫f dζ."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy

from fieldblup import limits
from fieldblup.errors import InputError, SolverError
from fieldblup.kriging import mse
from fieldblup.kriging.axes.interval import check_continuous
from fieldblup.kriging.basis import Basis, TrendSpec
from fieldblup.kriging.constraints import Constraints, constraints_on
from fieldblup.kriging.operators.transfer import Transfer
from fieldblup.kriging.predictor import Loaded, Predictor
from fieldblup.kriging.solvers import Plan, Structure
from fieldblup.kriging.solvers.extra import sections
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import CURE
from fieldblup.linalg.tensors import CACHED, Product, blocks, matmul, multiplied, spanned
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.sites import Sites


class Blue:
    """The best linear unbiased estimator of the trend: θ̂ = Gy, with the covariance D.

    An observation without any variance (Brownian motion at its origin) fixes a combination of the coefficients, and D
    is then degenerate. With G₀ a solution of those constraints and N the directions they leave free,
    D = N(NᵀCN)⁻¹Nᵀ and G = Dζ_f + (I − DC)G₀.
    """

    @one_blas_thread()
    def __init__(
        self, values: Array, gram: Array, dual: Array, certain: Array, constraints: Constraints | None = None
    ) -> None:
        self.values, self.certain, self.constraints = values, certain, constraints
        free = np.eye(len(values)) if constraints is None else _free(constraints.values, values)
        reduced = free.T @ (gram + gram.T) / 2 @ free
        scale = np.sqrt(abs(reduced.diagonal()))
        try:
            whitener = np.linalg.inv(np.linalg.cholesky(reduced / scale / scale[:, None]))
        except np.linalg.LinAlgError as error:
            raise SolverError(f"The trend is too ill-conditioned to estimate. Use a simpler one. {CURE}") from error
        root, self.condition = whitener / scale @ free.T, float((whitener**2).sum())
        self.covariance: Array = root.T @ root
        self.weights: Array = matmul(self.covariance, dual)
        self.fixed = np.zeros((len(values), 0))
        """(I − DC)G₀, as weights on the constraints' sites."""
        if constraints is not None:
            solution = np.linalg.pinv(constraints.values.T, rtol=0)
            self.fixed = solution - self.covariance @ gram @ solution
            self.weights += self.fixed @ constraints.weights

    @one_blas_thread()
    def split(self, data: Array) -> tuple[Array, Array]:
        """θ̂ for each row of data, and the residuals."""
        coefficients = data @ self.weights.T
        residuals = self._less_trend(data, coefficients, np.empty(data.shape))
        again = residuals @ self.weights.T  # what rounding, or a trace's interpolation, left of the trend
        self._less_trend(residuals, again, residuals)
        if len(self.certain) and abs(residuals[:, self.certain]).max() > 1e-8 * abs(data).max():
            raise InputError(
                "At its origin the kernel has no variance, so the data there must equal the trend, and they do not. "
                "Choose an earlier `origin`, add `noise`, or extend the trend."
            )
        return coefficients + again, residuals

    def _less_trend(self, data: Array, coefficients: Array, out: Array) -> Array:
        for rows in blocks(len(data), data.shape[1], CACHED // 4):
            for run in blocks(data.shape[1], 1, CACHED // 4):
                np.subtract(data[rows, run], matmul(coefficients[rows], self.values[:, run]), out=out[rows, run])
        return out


def _free(constraints: Array, values: Array) -> Array:
    """N, for independent constraints."""
    sizes = abs(values).max(axis=1, keepdims=True)
    return np.asarray(scipy.linalg.qr(constraints / sizes)[0][:, constraints.shape[1] :] / sizes)


def centred(predictor: Predictor, values: Array) -> Array:
    """The data less a known mean."""
    basis, observations = predictor.basis, predictor.observations
    if not basis.has_known_mean:
        return values
    return np.asarray(values - observations.vector([basis.known_mean(c.sites) for c in observations.channels]))


def prior_variance(predictor: Predictor, target: Sites, weights: Array) -> float:
    """The variance of a weighted sum of targets before any observation."""
    return float((Transfer(predictor.kernel, target, target)(weights[None])[0] * weights).sum())


class Blup(Predictor):
    def __init__(self, structure: Structure, plan: Plan, trend: TrendSpec) -> None:
        self.kernel, self.observations, self.name = structure.kernel, structure.observations, plan.name
        self.basis = Basis(trend, self.observations)
        self.columns = self.basis.columns(self.observations)
        count, size = len(self.basis), self.observations.size
        check_continuous(self.columns)
        self.basis.check_determined(self.columns.values)
        self.solver = solver = plan.build()
        self.error_is_bound, self.pointwise, self.notes = plan.error_is_bound, solver.pointwise, solver.notes
        self.error_is_checked, self.cautions = plan.error_is_checked, list(solver.cautions)
        if solver.condition > 1e12 and not self.cautions:
            self.cautions = [f"The system is ill-conditioned ({solver.condition:.0e}), so few digits are right. {CURE}"]
        self._variance = self.observations.variance(self.kernel)
        certain = (
            np.flatnonzero(np.broadcast_to(self._variance == 0, size)) if not self._variance.all() else np.arange(0)
        )
        self.gram: Array
        self.gram, dual = solver.gram(self.columns) if count else (np.zeros((0, 0)), np.zeros((0, size)))
        self.blue = Blue(self.columns.values, self.gram, dual, certain, constraints_on(self.columns, solver, certain))
        if self.blue.condition > 1e13 and not self.cautions:
            self.cautions = [
                f"The estimate of the trend is ill-conditioned ({self.blue.condition:.0e}), so few digits are right. "
                "Use a simpler trend, or add `noise`."
            ]
        self._loaded_columns = solver.load_columns(self.columns, dual) if count else None

    def load(self, values: Array) -> Loaded:
        coefficients, residuals = self.blue.split(centred(self, values))
        data = self.solver.load(residuals)
        return Loaded(data, coefficients, self._amplified(values, residuals, data))

    def _amplified(self, values: Array, residuals: Array, loaded: Array) -> list[str]:
        """A warning if the data lie along the directions that a poor condition number amplifies."""
        if self.solver.condition < 1e6 or self.cautions or self.observations.intervals:
            return []
        rows = abs(residuals).max(axis=1) > 1e-9 * abs(values).max(axis=1)
        rough = residuals[rows]
        if not len(rough):
            return []
        functions = self.columns.values  # a θ̂ that has swung too would make the residuals look large and smooth
        least = rough - np.linalg.lstsq(functions.T, rough.T)[0].T @ functions
        plain = (least**2 / np.where(self._variance > 0, self._variance, np.inf)).sum(axis=1)
        if (factor := (self.solver.energy(rough, loaded[rows]) / plain).max()) < 1e5:
            return []
        return [
            f"The system is ill-conditioned ({self.solver.condition:.0e}) and the data are {np.sqrt(factor):.0f} times "
            f"rougher than the kernel expects, so predictions may swing far beyond them. {CURE}"
        ]

    def trend(self, loaded: Loaded) -> tuple[Array, Array]:
        return loaded.coefficients, self.blue.covariance

    def bound_at(self, target: Sites) -> str | None:
        return self.solver.bound_at(target)

    def _cost(self, target: Sites, rows: int) -> int:
        return self.solver.cost(target, rows)

    def _tile(self, loaded: Loaded, target: Sites, error: bool, where: Array | None) -> tuple[Array, Array | None]:
        out = self.solver.evaluate(target, loaded.data, self._loaded_columns if error else None, error, where)
        shape = (len(loaded.data), *target.shape)
        mean = out.values if out.values.shape == shape else np.broadcast_to(out.values, shape).copy()
        self.basis.add_mean(mean, loaded.coefficients, target)
        if not error:
            return mean, None
        trend = self.basis.product(target) if len(self.basis) else []
        return mean, mse.standard_error(out.variance, trend, out.columns, self.blue.covariance, target.shape)

    @cached_property
    def _nothing(self) -> Array:
        return self.solver.load(np.zeros((1, self.observations.size)))

    def _integrals(self, columns: Any, target: Sites) -> Product:
        """∫g dζ for loaded functions g and each target."""
        return self.solver.evaluate(target, self._nothing, columns, True, None).columns

    def bias(self, target: Sites) -> Array:
        """c = Lf − ∫f dζ for flat targets."""
        c = self.basis.at(target)
        return c - multiplied(self._integrals(self._loaded_columns, target)) if len(c) else c

    def standard_error(self, target: Sites) -> Array:
        """The root of the MSE, without any data."""
        return np.asarray(self.predict(Loaded(self._nothing, np.zeros((1, len(self.basis)))), target)[1])

    def error_covariance(self, a: Sites, b: Sites) -> Array:
        """The covariance of the errors at two sets of flat targets: LₐL_b′K − ∫L_bK dζₐ + cₐᵀDc_b."""
        out: Array = self.kernel.matrix(a, b) + self.bias(a).T @ self.blue.covariance @ self.bias(b)
        for run in blocks(b.size, max(a.size, self.observations.size)):
            functions = self.solver.load_columns(sections(self.kernel, b.take(run), self.observations))
            out[:, run] -= multiplied(self._integrals(functions, a)).T
        return out

    def average_error(self, target: Sites, weights: Array) -> float:
        """The same MSE for L = Σ wᵢLᵢ."""
        weights = np.broadcast_to(weights, target.shape)
        integrals = self._continuous_integrals if self.observations.intervals else self._discrete_integrals
        explained, integrated = integrals(target, weights)
        c = _weighted(self.basis.product(target), weights) - integrated
        variance = prior_variance(self, target, weights) - explained + c @ self.blue.covariance @ c
        return float(np.sqrt(max(variance, 0.0)))

    def _discrete_integrals(self, target: Sites, weights: Array) -> tuple[float, Array]:
        """∫LK dζ and ∫f dζ: the simple kriging of the functions LK and f, taken as data."""
        channels = self.observations.channels
        cross = [
            Transfer(self.kernel, target, c.compact if self.pointwise else c.sites)(weights[None]) for c in channels
        ]
        vector = np.hstack([c.reshape(1, -1) for c in cross]) if self.pointwise else self.observations.vector(cross)
        rows = np.concatenate([vector, self.columns.values])
        loaded = Loaded(self.solver.load(rows), np.zeros((len(rows), len(self.basis))))
        kriged = self.predict(loaded, target, error=False, where=weights != 0)[0]
        both = _weighted([np.where(weights != 0, kriged - self.basis.known_mean(target), 0.0)], weights)
        return both[0], both[1:]

    def _continuous_integrals(self, target: Sites, weights: Array) -> tuple[float, Array]:
        """The same from the functions themselves, since samples of them would not be exact."""
        used, flat, explained = np.flatnonzero(weights), target.flat(), 0.0
        for run in blocks(len(used), max(target.shape)):
            functions = self.solver.load_columns(sections(self.kernel, flat.take(used[run]), self.observations))
            explained += float(weights.flat[used[run]] @ _weighted(self._integrals(functions, target), weights))
        if not len(self.basis):
            return explained, np.zeros(0)
        return explained, _weighted(self._integrals(self._loaded_columns, target), weights)


def _weighted(product: Product, weights: Array) -> Array:
    """Σ weights × each row of a product, without multiplying it out."""
    dims, rows = list(range(weights.ndim)), weights.ndim
    operands: list[Any] = [weights, dims]
    for factor in product:
        spans = sorted(spanned(factor.shape[1:]))
        operands += [factor.reshape(len(factor), *(weights.shape[dim] for dim in spans)), [rows, *spans]]
    return np.asarray(np.einsum(*operands, [rows], optimize=("greedy", 4 * limits.BLOCK)))

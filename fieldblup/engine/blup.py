"""The paper's Theorem 2.1, on the ζ of any solver: Q = ζ + cᵀG with c = Lf − ∫f dζ."""

from __future__ import annotations

import numpy as np
import scipy

from fieldblup import limits
from fieldblup.engine import mse
from fieldblup.engine.cholesky import CURE
from fieldblup.engine.predictor import Loaded, Predictor
from fieldblup.engine.solvers import Plan, Structure
from fieldblup.engine.solvers.extra import sections
from fieldblup.engine.tensors import multiplied
from fieldblup.engine.transfer import Transfer
from fieldblup.engine.trend import Basis, TrendSpec
from fieldblup.errors import InputError, SolverError
from fieldblup.measures.sites import Array, Sites


class Blue:
    """The best linear unbiased estimator of the trend: θ̂ = Gy, with the covariance D.

    An observation without any variance (Brownian motion at its origin) fixes a combination of the coefficients, and D
    is then degenerate. With G₀ a solution of those constraints and N the directions they leave free,
    D = N(NᵀCN)⁻¹Nᵀ and G = Dζ_f + (I − DC)G₀.
    """

    def __init__(self, values: Array, gram: Array, dual: Array, certain: Array) -> None:
        self.values, self.certain = values, certain
        free = scipy.linalg.null_space(values[:, certain].T) if len(certain) and len(values) else np.eye(len(values))
        reduced = free.T @ (gram + gram.T) / 2 @ free
        scale = np.sqrt(abs(reduced.diagonal()))
        try:
            root = np.linalg.inv(np.linalg.cholesky(reduced / scale / scale[:, None])) / scale @ free.T
        except np.linalg.LinAlgError as error:
            raise SolverError(f"The trend is too ill-conditioned to estimate. Use a simpler one. {CURE}") from error
        self.covariance: Array = root.T @ root
        self.weights: Array = self.covariance @ dual
        self.constraint_weights = np.zeros((len(values), len(certain)))
        """The part (I − DC)G₀ of `weights`."""
        if len(certain) and len(values):
            solution = np.linalg.pinv(values[:, certain].T)
            self.constraint_weights = solution - self.covariance @ gram @ solution
            self.weights[:, certain] += self.constraint_weights

    def split(self, data: Array) -> tuple[Array, Array]:
        """θ̂ for each row of data, and the residuals."""
        coefficients = data @ self.weights.T
        residuals = coefficients @ self.values
        np.subtract(data, residuals, out=residuals)
        again = residuals @ self.weights.T  # what rounding, or a trace's interpolation, left of the trend
        residuals -= again @ self.values
        if len(self.certain) and abs(residuals[:, self.certain]).max() > 1e-8 * abs(data).max():
            raise InputError(
                "At its origin the kernel has no variance, so the data there must equal the trend, and they do not. "
                "Choose an earlier `origin`, add `noise`, or extend the trend."
            )
        return coefficients + again, residuals


def centred(basis: Basis, predictor: Predictor, values: Array) -> Array:
    """The data less a known mean."""
    if not basis.known_mean:
        return values
    observations = predictor.observations
    return np.asarray(
        values - basis.known_mean * observations.vector([c.sites.is_value for c in observations.channels])
    )


def prior_variance(predictor: Predictor, target: Sites, weights: Array) -> float:
    """The variance of a weighted sum of targets before any observation."""
    return float((Transfer(predictor.kernel, target, target)(weights[None])[0] * weights).sum())


class Blup(Predictor):
    def __init__(self, structure: Structure, plan: Plan, trend: TrendSpec) -> None:
        self.kernel, self.observations, self.name = structure.kernel, structure.observations, plan.name
        self.basis = Basis(trend, self.observations)
        self.columns = self.basis.columns(self.observations)
        count, size = len(self.basis), self.observations.size
        self.basis.check_determined(self.columns.values)
        self.solver = solver = plan.build()
        self.error_is_bound, self.pointwise, self.notes = solver.error_is_bound, solver.pointwise, solver.notes
        self.cautions = list(solver.cautions)
        if solver.condition > 1e12 and not self.cautions:
            self.cautions = [f"The system is ill-conditioned ({solver.condition:.0e}), so few digits are right. {CURE}"]
        self._variance = self.observations.variance(self.kernel)
        certain = (
            np.flatnonzero(np.broadcast_to(self._variance == 0, size)) if not self._variance.all() else np.arange(0)
        )
        self.gram, dual = solver.gram(self.columns) if count else (np.zeros((0, 0)), np.zeros((0, size)))
        self.blue = Blue(self.columns.values, self.gram, dual, certain)
        self._loaded_columns = solver.load_columns(self.columns, dual) if count else None

    def load(self, values: Array) -> Loaded:
        coefficients, residuals = self.blue.split(centred(self.basis, self, values))
        return Loaded(self.solver.load(residuals), coefficients, self._amplified(values, residuals))

    def _amplified(self, values: Array, residuals: Array) -> list[str]:
        """A warning if the data lie along the directions that a poor condition number amplifies."""
        if self.solver.condition < 1e6 or self.cautions or self.observations.intervals:
            return []
        rough = residuals[abs(residuals).max(axis=1) > 1e-9 * abs(values).max(axis=1)]
        if not len(rough):
            return []
        plain = (rough**2 / np.where(self._variance > 0, self._variance, np.inf)).sum(axis=1)
        if (factor := ((self.solver.solve(rough) * rough).sum(axis=1) / plain).max()) < 1e5:
            return []
        return [
            f"The system is ill-conditioned ({self.solver.condition:.0e}) and the data are {np.sqrt(factor):.0f} times "
            f"rougher than the kernel expects, so predictions may swing far beyond them. {CURE}"
        ]

    def trend(self, loaded: Loaded) -> tuple[Array, Array]:
        return loaded.coefficients, self.blue.covariance

    def _cost(self, target: Sites, rows: int) -> int:
        return self.solver.cost(target, rows)

    def _tile(self, loaded: Loaded, target: Sites, error: bool, where: Array | None) -> tuple[Array, Array | None]:
        out = self.solver.evaluate(target, loaded.data, self._loaded_columns if error else None, error, where)
        shape = (len(loaded.data), *target.shape)
        mean = out.values if out.values.shape == shape else np.broadcast_to(out.values, shape).copy()
        self.basis.add_mean(mean, loaded.coefficients, target)
        if not error:
            return mean, None
        trend = self.basis.product(target)
        return mean, mse.standard_error(out.variance, trend, out.columns, self.blue.covariance, target.shape)

    def average_error(self, target: Sites, weights: Array) -> float:
        """The same MSE for L = Σ wᵢLᵢ. ∫LK dζ is the simple kriging of the function LK, taken as data."""

        def integral(values: Array) -> Array:
            loaded = Loaded(self.solver.load(values), np.zeros((len(values), len(self.basis))))
            known = (self.basis.known_mean * target.is_value * weights).sum()
            return np.asarray(
                (self.predict(loaded, target, error=False)[0] * weights).reshape(len(values), -1).sum(1) - known
            )

        if self.observations.intervals:
            explained, integrated = self._continuous_integrals(target.flat(), weights.ravel())
        else:
            parts = [
                Transfer(self.kernel, target, c.compact if self.pointwise else c.sites)
                for c in self.observations.channels
            ]
            cross = [part(weights[None]) for part in parts]
            vector = (
                np.concatenate([c.reshape(1, -1) for c in cross], 1)
                if self.pointwise
                else self.observations.vector(cross)
            )
            both = integral(np.concatenate([vector, self.columns.values]))
            explained, integrated = both[0], both[1:]
        c = (multiplied(self.basis.product(target)) * weights).reshape(len(self.basis), weights.size).sum(
            axis=1
        ) - integrated
        return float(
            np.sqrt(max(prior_variance(self, target, weights) - explained + c @ self.blue.covariance @ c, 0.0))
        )

    def _continuous_integrals(self, target: Sites, weights: Array) -> tuple[float, Array]:
        """∫LK dζ and ∫f dζ from the functions themselves, since samples of them would not be exact."""
        nothing = self.solver.load(np.zeros((1, self.observations.size)))

        def integral(columns: object) -> Array:
            return np.asarray(multiplied(self.solver.evaluate(target, nothing, columns, True, None).columns) @ weights)

        explained, step = 0.0, max(1, limits.BLOCK // target.size)
        for run in (slice(start, start + step) for start in range(0, target.size, step)):
            functions = sections(self.kernel, target.take(run), self.observations)
            explained += weights[run] @ integral(self.solver.load_columns(functions))
        return explained, integral(self._loaded_columns) if len(self.basis) else np.zeros(0)

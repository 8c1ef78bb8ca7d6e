"""The paper's Theorem 2.1, on the ζ of any solver: Q = ζ + cᵀG with c = Lf − ∫f dζ."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy

from fieldblup.errors import InputError, SolverError
from fieldblup.kriging import mse
from fieldblup.kriging.axes.interval import check_continuous
from fieldblup.kriging.basis import Basis, TrendSpec, kernel_sections
from fieldblup.kriging.constraints import Constraints, constraints_on
from fieldblup.kriging.predictor import Predictor, PreparedSlices
from fieldblup.kriging.prepared import Prepared
from fieldblup.kriging.solvers import Plan, Structure
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import CURE
from fieldblup.linalg.tensors import CACHED, Product, blocks, matmul, multiplied
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.sites import Sites

_POOR_SYSTEM = 1e12
"""The condition number of K that draws a warning: about four of the sixteen digits are then left."""
_POOR_TREND = 1e13
"""The same for the estimate of the trend."""
_AMPLIFYING = 1e6
"""The condition number from which the data are checked for roughness. A much lower one cannot reach `_MOST_ENERGY`."""
_MOST_ENERGY = 1e5
"""yᵀK⁻¹y, over its value for independent observations, that draws a warning. The data are then 300 times too rough."""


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
        """From F, C and ζ_f = K⁻¹F, and the numbers of the observations without variance."""
        self.values = values
        self.certain = certain
        self.constraints = constraints
        free = np.eye(len(values)) if constraints is None else _free_directions(constraints.values, values)
        reduced = free.T @ (gram + gram.T) / 2 @ free
        scale = np.sqrt(abs(reduced.diagonal()))
        try:
            whitener = np.linalg.inv(np.linalg.cholesky(reduced / scale / scale[:, None]))
        except np.linalg.LinAlgError as error:
            raise SolverError(f"The trend is too ill-conditioned to estimate. Use a simpler one. {CURE}") from error
        self.condition = float((whitener**2).sum())
        root = whitener / scale @ free.T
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
        residuals = np.empty(data.shape)
        self._subtract_trend(data, coefficients, out=residuals)
        remainder = residuals @ self.weights.T  # what rounding, or a trace's interpolation, left of the trend
        self._subtract_trend(residuals, remainder, out=residuals)
        if len(self.certain) and abs(residuals[:, self.certain]).max() > 1e-8 * abs(data).max():
            raise InputError(
                "At its origin the kernel has no variance, so the data there must equal the trend, and they do not. "
                "Choose an earlier `origin`, add `noise`, or extend the trend."
            )
        return coefficients + remainder, residuals

    def _subtract_trend(self, data: Array, coefficients: Array, out: Array) -> None:
        """In pieces that stay in the cache."""
        for rows in blocks(len(data), data.shape[1], CACHED // 4):
            for run in blocks(data.shape[1], 1, CACHED // 4):
                np.subtract(data[rows, run], matmul(coefficients[rows], self.values[:, run]), out=out[rows, run])


def _free_directions(constraints: Array, values: Array) -> Array:
    """N, for independent constraints."""
    sizes = abs(values).max(axis=1, keepdims=True)
    directions, _ = scipy.linalg.qr(constraints / sizes)
    return np.asarray(directions[:, constraints.shape[1] :] / sizes)


def centred(predictor: Predictor, values: Array) -> Array:
    """The data less a known mean."""
    if not predictor.basis.has_known_mean:
        return values
    return np.asarray(values - predictor.basis.observed_known_mean(predictor.observations))


class Blup(Predictor):
    """The BLUP from all observations."""

    def __init__(self, structure: Structure, plan: Plan, trend: TrendSpec) -> None:
        self.name = plan.name
        self.kernel = structure.kernel
        self.observations = structure.observations
        self.error_is_bound = plan.error_is_bound
        self.error_is_checked = plan.error_is_checked
        self.basis = Basis(trend, self.observations)
        self.columns = self.basis.columns(self.observations)
        check_continuous(self.columns)
        self.basis.check_determined(self.columns.values)

        self.solver = plan.build()
        self.pointwise = self.solver.pointwise
        self.notes = self.solver.notes
        self._variance = self.observations.variance(self.kernel)
        self._functions: Prepared | None = None
        """The trend's functions as the solver prepared them; None for a known mean."""
        self.gram = np.zeros((0, 0))
        dual = np.zeros((0, self.observations.size))
        if len(self.basis):
            prepared = self.solver.prepare_trend(self.columns)
            self._functions = prepared.functions
            self.gram = prepared.gram
            dual = prepared.dual
        certain = self._without_variance()
        constraints = constraints_on(self.columns, self.solver, certain)
        self.blue = Blue(self.columns.values, self.gram, dual, certain, constraints)
        self.cautions = self._about_condition()

    def _without_variance(self) -> Array:
        """The numbers of the observations that have none."""
        if self._variance.all():
            return np.arange(0)
        return np.flatnonzero(np.broadcast_to(self._variance == 0, self.observations.size))

    def _about_condition(self) -> list[str]:
        """The warning about the first cause of lost digits, if there is one."""
        if self.solver.cautions:
            return list(self.solver.cautions)
        if self.solver.condition > _POOR_SYSTEM:
            return [f"The system is ill-conditioned ({self.solver.condition:.0e}), so few digits are right. {CURE}"]
        if self.blue.condition > _POOR_TREND:
            return [
                f"The estimate of the trend is ill-conditioned ({self.blue.condition:.0e}), so few digits are right. "
                "Use a simpler trend, or add `noise`."
            ]
        return []

    def prepare(self, values: Array) -> PreparedSlices:
        coefficients, residuals = self.blue.split(centred(self, values))
        prepared = self.solver.prepare(residuals)
        return PreparedSlices.of(prepared, coefficients, self._about_roughness(values, residuals, prepared))

    def _about_roughness(self, values: Array, residuals: Array, prepared: Prepared) -> list[str]:
        """A warning if the data lie along the directions that a poor condition number amplifies."""
        if self.solver.condition < _AMPLIFYING or self.cautions or self.observations.intervals:
            return []
        beyond_trend = abs(residuals).max(axis=1) > 1e-9 * abs(values).max(axis=1)
        if not beyond_trend.any():
            return []
        residuals = residuals[beyond_trend]
        # The yardstick uses least squares, since a θ̂ that has swung too would make the residuals look large and smooth.
        functions = self.columns.values
        least = residuals - np.linalg.lstsq(functions.T, residuals.T)[0].T @ functions
        if_independent = (least**2 / np.where(self._variance > 0, self._variance, np.inf)).sum(axis=1)
        energy = self.solver.energy(residuals, prepared.map(lambda array: array[beyond_trend]))
        ratio = (energy / if_independent).max()
        if ratio < _MOST_ENERGY:
            return []
        return [
            f"The system is ill-conditioned ({self.solver.condition:.0e}) and the data are {np.sqrt(ratio):.0f} times "
            f"rougher than the kernel expects, so predictions may swing far beyond them. {CURE}"
        ]

    def trend(self, slices: PreparedSlices) -> tuple[Array, Array]:
        return slices.coefficients, self.blue.covariance

    def bound_at(self, target: Sites) -> str | None:
        return self.solver.bound_at(target)

    def _memory(self, target: Sites, rows: int) -> int:
        return self.solver.memory(target, rows)

    def _tile(
        self, slices: PreparedSlices, target: Sites, error: bool, where: Array | None
    ) -> tuple[Array, Array | None]:
        without_trend = self._where_trend_is_known(target) if error else np.array(True)
        functions = None if without_trend.all() else self._functions
        simple = self.solver.evaluate(target, slices, functions, error, where)
        shape = (len(slices), *target.shape)
        prediction = simple.values if simple.values.shape == shape else np.broadcast_to(simple.values, shape).copy()
        self.basis.add_mean(prediction, slices.coefficients, target)
        if not error:
            return prediction, None
        if without_trend.all():
            return prediction, mse.standard_error(simple.variance, [], [], np.zeros((0, 0)), target.shape)
        trend = self.basis.product(target)
        zeta_trend = simple.functions
        if without_trend.any():  # so that a target's error does not depend on the others in its tile
            trend = [*trend, ~without_trend[None]]
            zeta_trend = [*zeta_trend, ~without_trend[None]]
        return prediction, mse.standard_error(simple.variance, trend, zeta_trend, self.blue.covariance, target.shape)

    def _where_trend_is_known(self, target: Sites) -> Array:
        """The targets at which cᵀDc is far below the tolerance of the solver's own variance."""
        interior = self.solver.interior
        if interior is None or self._functions is None or target.covariates or not target.size:
            return np.array(False)
        inside = interior.holds(target)
        return inside if inside.any() and self._is_trend_known_inside else np.array(False)

    @cached_property
    def _is_trend_known_inside(self) -> bool:
        interior = self.solver.interior
        functions = self._functions
        assert interior is not None and functions is not None

        def variance_at(sites: Sites) -> Array:
            kriged = self.solver.evaluate(sites, functions, None, False, None).values
            c = multiplied(self.basis.product(sites)) - kriged
            return np.asarray((np.tensordot(self.blue.covariance, c, 1) * c).sum(axis=0))

        return interior.is_negligible(variance_at)

    @cached_property
    def _zeros(self) -> Prepared:
        """One slice of zeros, for what does not depend on the data."""
        return self.solver.prepare(np.zeros((1, self.observations.size)))

    def _without_trend(self, slices: Prepared) -> PreparedSlices:
        return PreparedSlices.of(slices, np.zeros((len(slices), len(self.basis))))

    def _integrals(self, functions: Prepared, target: Sites) -> Product:
        """∫g dζ for some functions g and each target."""
        return self.solver.evaluate(target, self._zeros, functions, True, None).functions

    def _section_integrals(self, sites: Sites, target: Sites) -> Product:
        """∫K(·, s) dζ for flat sites s and each target."""
        sections = kernel_sections(self.kernel, sites, self.observations)
        return self._integrals(self.solver.prepare_functions(sections), target)

    def bias(self, target: Sites) -> Array:
        """c = Lf − ∫f dζ for flat targets."""
        at_target = self.basis.at(target)
        if self._functions is None:
            return at_target
        return np.asarray(at_target - multiplied(self._integrals(self._functions, target)))

    def standard_error(self, target: Sites) -> Array:
        """The root of the MSE, without any data."""
        _, standard_error = self.predict(self._without_trend(self._zeros), target)
        return np.asarray(standard_error)

    def error_covariance(self, a: Sites, b: Sites) -> Array:
        """The covariance of the errors at two sets of flat targets: LₐL_b′K − ∫L_bK dζₐ + cₐᵀDc_b."""
        covariance: Array = self.kernel.matrix(a, b) + self.bias(a).T @ self.blue.covariance @ self.bias(b)
        for run in blocks(b.size, max(a.size, self.observations.size)):
            covariance[:, run] -= multiplied(self._section_integrals(b.take(run), a)).T
        return covariance

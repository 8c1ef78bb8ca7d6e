"""Maximum likelihood for what a model leaves open."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from fieldblup import limits
from fieldblup.engine.cholesky import CURE
from fieldblup.errors import InputError, SolverError, warn
from fieldblup.inference.likelihood import (
    Detrended,
    Deviance,
    Exact,
    Likelihood,
    Terms,
    Vecchia,
    dense_size,
    is_restricted,
)
from fieldblup.inference.parameters import Parameters, is_open
from fieldblup.inference.report import Fit
from fieldblup.inference.sample import Sample, layout_of, portions, with_noise
from fieldblup.kernels import Kernel
from fieldblup.kernels.nugget import spelled_out
from fieldblup.labelled.channels import Data, Derivative, Derivatives
from fieldblup.labelled.model import Model
from fieldblup.labelled.scales import on_scales
from fieldblup.labelled.support import Support
from fieldblup.measures.sites import Array

CONDITION = 1e11
"""The condition number at which a search is held back: a tenth of that at which a solve warns."""
_CONDITION_ITERATING = 3e12
"""The same where no dense factor is made. Conjugate gradients check their own misfit."""
CELLS = 2**21
"""The values of a batch that are read, and the most on which the exact likelihood of a product is searched."""
WINDOW = 250_000
"""The observations of a slice among which neighbours are sought."""
NO_STRUCTURE = (
    "No spatial structure was found: the data are as likely to be independent noise around the trend, so a map can "
    "show little but that trend. Check the coordinates, or sample more densely."
)
_BLOCK_SIDE = 250
_STEP = 1e-4


@dataclass(frozen=True)
class Effort:
    """What a fit may spend."""

    dense: int
    """The order of the largest dense matrix in an exact likelihood."""
    terms: int
    neighbours: int
    block: int
    """The cells of a product on which the search runs."""
    tolerance: float
    least_gain: float
    """The gain in −2ℓ at which the search ends: in all, and for each value."""
    iterations: int
    parsimony: float
    """The gain in −2ℓ that keeps a small variance off its bound."""
    thorough: bool
    """Whether a first result is improved: on all of a product, or with neighbours chosen anew."""


THOROUGH = Effort(
    dense=1200,
    terms=6000,
    neighbours=30,
    block=128**2,
    tolerance=1e-4,
    least_gain=0.0,
    iterations=100,
    parsimony=0.0,
    thorough=True,
)


@dataclass(frozen=True, eq=False)
class Objective:
    """−2ℓ per value, rising steeply once the system gets ill-conditioned."""

    parameters: Parameters
    sample: Sample
    likelihoods: Sequence[Likelihood]
    _known: dict[bytes, Deviance | None] = field(default_factory=dict)

    def deviance(self, vector: Array) -> Deviance | None:
        """None where it cannot be computed."""
        if (key := vector.tobytes()) not in self._known:
            kernel, noise = self._at(vector)
            try:
                total = sum((one(kernel, noise) for one in self.likelihoods), Deviance())
                self._known[key] = total if total.quadratic > 0 and math.isfinite(total.at()) else None
            except (SolverError, np.linalg.LinAlgError):
                self._known[key] = None
        return self._known[key]

    def _at(self, vector: Array) -> tuple[Kernel, dict[Derivative, float]]:
        kernel, noise = self.parameters.at(vector)
        return for_engine(kernel, self.sample), noise

    def gradient(self, vector: Array) -> Array:
        """By differences: of the tangents where there are any, which spares all factorisations but one."""
        deviance, function = self.deviance(vector), self.__call__
        sparse = [one for one in self.likelihoods if isinstance(one, Vecchia)]
        if deviance is None:
            return np.zeros(len(vector))
        if sparse and deviance.condition < self.limit / math.e:
            tangents = [one.tangent(*self._at(vector), self.scale(deviance)) for one in sparse]

            def function(vector: Array) -> float:
                kernel, noise = self._at(vector)
                return sum(tangent(kernel, noise) for tangent in tangents) / deviance.count

        steps, here = np.where(vector + _STEP > self.parameters.high, -_STEP, _STEP), function(vector)
        return np.nan_to_num([function(vector + step) - here for step in np.diag(steps)], posinf=0) / steps

    @cached_property
    def limit(self) -> float:
        """The condition number that must not be reached."""
        sizes = [one.data.observations.size if isinstance(one, Vecchia) else 0 for one in self.likelihoods]
        return _CONDITION_ITERATING if self.sample.is_whole and min(sizes) > limits.EXACT else CONDITION

    def scale(self, deviance: Deviance) -> float:
        return deviance.best_scale if self.parameters.scalable else 1.0

    def __call__(self, vector: Array) -> float:
        deviance = self.deviance(vector)
        if deviance is None:
            return math.inf
        excess = max(math.log(deviance.condition / self.limit) + 1, 0.0)
        return deviance.at(self.scale(deviance)) / deviance.count + excess**2

    @property
    def terms(self) -> int:
        return sum(np.size(one.weights) if isinstance(one, Vecchia) else one.data.freedom for one in self.likelihoods)


def for_engine(kernel: Kernel, sample: Sample) -> Kernel:
    return spelled_out(on_scales(kernel, sample.layout.scales))


class Fitter:
    """Fits models to one sample, and keeps what they can share."""

    def __init__(self, sample: Sample, effort: Effort, method: str = "reml") -> None:
        self.sample, self._effort, self._restricted = sample, effort, is_restricted(method)
        self._method = method.lower()
        self.window = sample.windowed(WINDOW)
        self._block = sample.windowed(effort.block, _BLOCK_SIDE)
        self._terms: list[Terms] = []
        self.metric: Kernel | None = None

    def measure_by(self, metric: Kernel) -> None:
        """Choose the neighbours of Vecchia's likelihood by the distances of this kernel."""
        groups, effort, self.metric = self.window.groups, self._effort, metric
        count = effort.terms // len(groups)
        self._terms = [Terms(group.observations, metric, count, effort.neighbours) for group in groups]

    def count(self, model: Model) -> int:
        """How many parameters the model leaves open."""
        parameters = Parameters(model, self.sample)
        return len(parameters.start) + parameters.scalable

    def is_exact(self, model: Model) -> bool:
        """Whether the model would be fitted by an exact likelihood, with a solver that goes axis by axis."""
        parameters = Parameters(model, self.sample)
        return self._is_cheap(self._block, parameters)

    def is_flat(self, model: Model) -> bool:
        """Whether the trend alone is the data, with values to spare."""
        parameters = Parameters(model, self.sample)
        data = self._detrended(self.window, model, for_engine(parameters.at(parameters.start)[0], self.sample))
        return all(one.is_flat and one.freedom > 0 for one in data)

    def fit(self, model: Model, start: Fit | None = None) -> Fit:
        """`start` is an earlier fit of the same kernel."""
        parameters = Parameters(model, self.sample)
        kernel = for_engine(parameters.at(parameters.start)[0], self.sample)
        objective = self._objective(parameters, kernel)
        data = [one.data for one in objective.likelihoods]
        if not sum(one.freedom for one in data):
            raise InputError(
                "There are too few observations to fit a model: the trend alone takes them all. Give every parameter, "
                "or use a simpler trend."
            )
        if all(one.is_flat for one in data):
            return self._flat(parameters)
        vector, ended = _search(objective, _first_guess(objective, start), self._effort)
        has_structure = _has_structure(objective, vector)
        if self._effort.thorough and isinstance(objective.likelihoods[0], Vecchia):
            objective, vector, ended = self._with_new_neighbours(objective, vector, ended, kernel)
        elif self._effort.thorough and objective.sample is not self.sample and self._is_affordable(parameters):
            objective, vector, ended = self._on_everything(objective, vector, kernel)
        return self._finished(objective, vector, ended, has_structure)

    def _detrended(self, sample: Sample, model: Model, kernel: Kernel) -> list[Detrended]:
        return [Detrended(group, sample.trend(model), kernel) for group in sample.groups]

    def _is_cheap(self, sample: Sample, parameters: Parameters) -> bool:
        kernel, noise = parameters.at(parameters.start)
        sizes = [dense_size(for_engine(kernel, sample), with_noise(g.observations, noise)) for g in sample.groups]
        return math.hypot(*sizes) <= self._effort.dense

    def _is_affordable(self, parameters: Parameters) -> bool:
        return self.sample.size <= CELLS and self._is_cheap(self.sample, parameters)

    def _exact(self, parameters: Parameters, sample: Sample, kernel: Kernel) -> Objective:
        data = self._detrended(sample, parameters.model, kernel)
        return Objective(parameters, sample, [Exact(one, self._restricted) for one in data])

    def _objective(self, parameters: Parameters, kernel: Kernel) -> Objective:
        if self._is_cheap(self._block, parameters):
            return self._exact(parameters, self._block, kernel)
        return self._vecchia(parameters, kernel)

    def _vecchia(self, parameters: Parameters, kernel: Kernel) -> Objective:
        if not self._terms:
            self.measure_by(kernel)
        pairs = zip(self._detrended(self.window, parameters.model, kernel), self._terms, strict=True)
        return Objective(parameters, self.window, [Vecchia(data, self._restricted, terms) for data, terms in pairs])

    def _with_new_neighbours(
        self, objective: Objective, vector: Array, ended: bool, before: Kernel
    ) -> tuple[Objective, Array, bool]:
        after = for_engine(objective.parameters.at(vector)[0], self.sample)
        if not is_stretched(before, after):
            return objective, vector, ended
        self.measure_by(after)
        objective = self._vecchia(objective.parameters, after)
        return objective, *_search(objective, vector, self._effort)

    def _on_everything(self, block: Objective, vector: Array, kernel: Kernel) -> tuple[Objective, Array, bool]:
        """The block's curvature is nearly that of the whole, so a few of Newton's steps do."""
        whole = self._exact(block.parameters, self.sample, kernel)
        if not math.isfinite(whole(vector)):
            return block, vector, True
        steps = max(1, int(6 * CELLS / self.sample.size / (len(vector) + 1)))
        return whole, *_newton(whole, vector, _curvature(block, vector), min(steps, 30))

    def _flat(self, parameters: Parameters) -> Fit:
        size = max(float(abs(group.values).max()) for group in self.sample.groups) or 1.0
        vector = np.where(parameters.of_kind("length"), 0.0, parameters.start)
        model = parameters.fitted(vector)
        open_terms = zip(parameters.model.kernel.terms, model.kernel.terms, strict=True)
        largest = max((new.sill for old, new in open_terms if old.variance is None), default=size**2)
        note = "The trend alone reproduces the data, so variances are at the level of rounding and lengths arbitrary."
        model = parameters.fitted(vector, (1e-16 * size) ** 2 / largest)
        return Fit(parameters.model, model, self._method, notes=(*self.sample.notes, note))

    def _finished(self, objective: Objective, vector: Array, ended: bool, has_structure: bool) -> Fit:
        parameters, first = objective.parameters, objective.likelihoods[0]
        deviance = objective.deviance(vector)
        assert deviance is not None
        scale, notes = objective.scale(deviance), list(objective.sample.notes)
        if isinstance(first, Vecchia):
            total = sum(group.observations.size for group in objective.sample.groups)
            notes.append(
                f"The likelihood is Vecchia's approximation with {first.terms.neighbours} neighbours, on a seeded "
                f"sample of {objective.terms:,} of its {total:,} terms."
            )
        if deviance.condition > objective.limit / math.e:
            notes.append("The data are smoother still, but a smoother model would be too ill-conditioned to solve.")
        notes += ["The search used up its steps, and may have stopped short of the maximum."] * (not ended)
        notes += [NO_STRUCTURE] * (not has_structure)
        sides = {"lower": vector <= parameters.low + 1e-6, "upper": vector >= parameters.high - 1e-6}
        bounds = {key: side for side, at in sides.items() for k, key in enumerate(parameters.unknowns) if at[k]}
        name = "block" if isinstance(first, Exact) and objective.sample is not self.sample else first.name
        model, value = parameters.fitted(vector, scale), -deviance.at(scale) / 2
        found = Fit(parameters.model, model, self._method, name, value, bounds, tuple(notes))
        return replace(
            found, vector=vector, condition=deviance.condition, has_structure=has_structure, count=deviance.count
        )


def is_stretched(before: Kernel, after: Kernel) -> bool:
    """Whether two kernels disagree on which neighbours are near."""
    a, b = ({n: f.length_along(n) for f in k.leading_factors() for n in f.names} for k in (before, after))
    ratios = [a[name] / b[name] for name in a if math.isfinite(a[name] * b[name])]
    return max(ratios, default=1) > 2 * min(ratios, default=1)


def _first_guess(objective: Objective, start: Fit | None) -> Array:
    """The best of a ladder of common factors on the starting lengths, with little noise and with much."""
    if start is not None and math.isfinite(objective(start.vector)):
        return start.vector
    parameters = objective.parameters
    lengths = parameters.of_kind("length")
    lowest = -max(parameters.start[lengths], default=0.0)
    for shifts in (np.linspace(lowest, 1, 5), lowest - np.array([1, 2, 20])):
        vectors = (
            parameters.start + shift * lengths + more * parameters.is_white for shift in shifts for more in (0, 3)
        )
        best = min((np.clip(vector, parameters.low, parameters.high) for vector in vectors), key=objective)
        if math.isfinite(objective(best)):
            return np.asarray(best)
    raise SolverError(
        "The likelihood cannot be computed, because the covariance is singular at every starting value. Add "
        "noise='estimate', or use a rougher kernel."
    )


def _search(objective: Objective, start: Array, effort: Effort) -> tuple[Array, bool]:
    """The minimum, and whether the search came to its end.

    The logarithm of a small variance lies on a plateau, where a descent neither reaches the bound nor finds its way
    back. So each such variance is also tried at a few other sizes.
    """
    if not len(start):
        return start, True
    parameters, tolerance = objective.parameters, max(effort.tolerance / objective.terms, effort.least_gain)
    best, ended = _descent(objective, start, tolerance, effort.iterations)
    for k in np.flatnonzero(parameters.of_kind("variance", "noise") & (best < parameters.start)):
        sizes = (parameters.low[k], *np.arange(parameters.start[k], best[k] + 1, -3.0))
        without, *larger = (np.where(np.arange(len(best)) == k, size, best) for size in sizes)
        if larger and objective(other := min(larger, key=objective)) < objective(best) - tolerance:
            best, ended = _descent(objective, other, tolerance, effort.iterations)
        elif objective(without) <= objective(best) + max(tolerance, effort.parsimony / objective.terms):
            best = without
    return best, ended


def _descent(objective: Objective, start: Array, tolerance: float, iterations: int) -> tuple[Array, bool]:
    parameters, first, tried = objective.parameters, objective(start), [start]
    path, unit = [0.0], max(1.0, float(abs(objective.gradient(start)).max()))  # the first step is the gradient

    def gain(vector: Array) -> float:
        tried.append(np.clip(vector, parameters.low, parameters.high))
        return min(objective(tried[-1]) - first, 10.0) / unit

    def stop_if_stalled(intermediate_result: Any) -> None:
        path.append(intermediate_result.fun * unit)
        if len(path) > 3 and path[-4] - path[-1] < tolerance:
            raise StopIteration

    result = scipy.optimize.minimize(
        gain,
        start,
        jac=lambda vector: objective.gradient(np.clip(vector, parameters.low, parameters.high)) / unit,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(parameters.low, parameters.high),
        callback=stop_if_stalled,
        options={"ftol": 0, "gtol": 1e-6, "maxiter": iterations, "maxls": 6, "maxcor": 30},
    )
    return min(tried, key=objective), result.nit < iterations


def _curvature(objective: Objective, vector: Array) -> Array:
    steps, here = 0.02 * np.eye(len(vector)), objective(vector)

    def bend(step: Array) -> float:
        return objective(vector + step) + objective(vector - step) - 2 * here

    own = [bend(step) for step in steps]
    both = [[(bend(a + b) - own[i] - own[j]) / 2 for j, b in enumerate(steps)] for i, a in enumerate(steps)]
    matrix = np.nan_to_num(np.reshape(both, steps.shape) / 0.02**2, posinf=0, neginf=0)
    np.fill_diagonal(matrix, np.nan_to_num(own, posinf=0) / 0.02**2)
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(abs(values), 1e-5) @ vectors.T)


def _newton(objective: Objective, vector: Array, curvature: Array, steps: int) -> tuple[Array, bool]:
    """Quasi-Newton steps from a good start and curvature, until one gains less than the data can tell apart."""
    low, high, before = objective.parameters.low, objective.parameters.high, None
    for _ in range(steps if len(vector) else 0):
        gradient = objective.gradient(vector) - _STEP / 2 * curvature.diagonal()
        if before is not None and (step := vector - before[0]) @ (change := gradient - before[1]) > 0:
            image = curvature @ step
            curvature = curvature + np.outer(change, change) / (step @ change) - np.outer(image, image) / (step @ image)
        free = ~(((vector <= low) & (gradient > 0)) | ((vector >= high) & (gradient < 0)))
        step = np.zeros(len(vector))
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
        expected, step = -(gradient @ step) / 2 * objective.terms, step / max(1.0, abs(step).max())
        trials = (np.clip(vector + share * step, low, high) for share in (1, 0.3, 0.05)[: 1 if expected < 1 else 3])
        better = next((one for one in trials if objective(one) < objective(vector)), None)
        if better is None or expected < 1:
            return vector if better is None else better, True
        before, vector = (vector, gradient), better
    return vector, not len(vector)


def _has_structure(objective: Objective, vector: Array) -> bool:
    """A likelihood-ratio test against independent values, where there are enough of them to tell."""
    deviance, parameters = objective.deviance(vector), objective.parameters
    observations = [one.data.observations for one in objective.likelihoods]
    comparable = all(one.sites.is_value.all() for one in observations)
    if deviance is None or deviance.count < 30 or not comparable or not len(vector):
        return True
    null = sum((one.without_structure() for one in objective.likelihoods), Deviance())
    gain = null.at(null.best_scale) - deviance.at(objective.scale(deviance))
    weight = max(float(np.max(one.weights)) for one in objective.likelihoods)
    threshold = float(scipy.special.chdtri(len(vector), 0.01)) * weight
    return gain > threshold or (gain < -threshold and not parameters.scalable)


def fit(model: Model, data: Data, derivatives: Derivatives, support: Support | None, method: str) -> Model:
    is_restricted(method)
    layout = layout_of(model, data, derivatives, support)
    if not is_open(model):
        return Fit(model, model, method.lower(), notes=("Every parameter was given.",)).reported()
    found = Fitter(Sample.draw(layout, CELLS // 2), THOROUGH, method).fit(model)
    if not found.has_structure:
        warn(NO_STRUCTURE)
    return found.reported()


def log_likelihood(model: Model, data: Data, derivatives: Derivatives, support: Support | None, method: str) -> float:
    restricted, layout = is_restricted(method), layout_of(model, data, derivatives, support)
    kernel, total, terms = layout.problem.kernel, Deviance(), 4 * THOROUGH.terms
    cautions: dict[str, None] = {}
    for group in (group for portion in portions(layout, CELLS) for group in portion):
        detrended = Detrended(group, layout.problem.trend, kernel)
        likelihood: Likelihood = Exact(detrended, restricted)
        if dense_size(kernel, group.observations) > limits.EXACT:
            likelihood = Vecchia(detrended, restricted, Terms(group.observations, kernel, terms, THOROUGH.neighbours))
            cautions[
                f"No solver has the exact likelihood of so many observations, so this is Vecchia's approximation with "
                f"{THOROUGH.neighbours} neighbours, from a seeded sample of at most {terms:,} terms a slice."
            ] = None
        try:
            total += likelihood(kernel, {})
        except np.linalg.LinAlgError as error:
            raise SolverError(f"The likelihood cannot be computed: the covariance is singular. {CURE}") from error
    if total == Deviance():
        raise InputError("The data hold no observation: every value is NaN.")
    if total.condition > 100 * CONDITION:
        cautions[f"The system is ill-conditioned ({total.condition:.0e}), so few digits are right. {CURE}"] = None
    for caution in cautions:
        warn(caution)
    return -total.at() / 2

"""Maximum likelihood for what a model leaves open."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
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
from fieldblup.inference.report import Report, estimates, nugget_share
from fieldblup.inference.sample import Sample, layout_of, portions
from fieldblup.kernels import Kernel
from fieldblup.kernels.nugget import spelled_out
from fieldblup.labelled.channels import Data, Derivatives
from fieldblup.labelled.model import Model
from fieldblup.labelled.scales import on_scales
from fieldblup.labelled.support import Support
from fieldblup.measures.sites import Array

CONDITION = 1e11
"""The condition number at which a search is held back: a tenth of that at which a solve warns."""
CELLS = 2**21
"""The values of a batch that are read, and the most on which the exact likelihood of a product is searched."""
WINDOW = 250_000
"""The observations of a slice among which neighbours are sought."""
NO_STRUCTURE = (
    "No spatial structure was found: the data are as likely to be independent noise around the trend, so a map can "
    "show little but that trend. Check the coordinates, or sample more densely."
)
_BLOCK, _BLOCK_SIDE = 128**2, 250
_STEP = 1e-4


@dataclass(frozen=True)
class Effort:
    """What a fit may spend."""

    dense: int
    """The order of the largest dense matrix in an exact likelihood."""
    terms: int
    neighbours: int
    tolerance: float
    """The gain in −2ℓ at which the search ends."""
    thorough: bool
    """Whether a first result is improved: on all of a product, or with neighbours chosen anew."""


THOROUGH = Effort(dense=1200, terms=6000, neighbours=30, tolerance=1e-4, thorough=True)


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    """Complete, and with its report."""
    condition: float = 1.0
    has_structure: bool = True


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
            kernel, noise = self.parameters.at(vector)
            kernel = for_engine(kernel, self.sample)
            try:
                total = sum((one(kernel, noise) for one in self.likelihoods), Deviance())
                self._known[key] = total if total.quadratic > 0 and math.isfinite(total.at()) else None
            except (SolverError, np.linalg.LinAlgError):
                self._known[key] = None
        return self._known[key]

    def scale(self, deviance: Deviance) -> float:
        return deviance.best_scale if self.parameters.scalable else 1.0

    def __call__(self, vector: Array) -> float:
        deviance = self.deviance(vector)
        if deviance is None:
            return math.inf
        excess = max(math.log(deviance.condition / CONDITION) + 1, 0.0)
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
        self.window = sample.windowed(WINDOW)
        self._block = sample.windowed(_BLOCK, _BLOCK_SIDE)
        self._terms: list[Terms] = []

    def measure_by(self, metric: Kernel) -> None:
        """Choose the neighbours of Vecchia's likelihood by the distances of this kernel."""
        groups, effort = self.window.groups, self._effort
        count = effort.terms // len(groups)
        self._terms = [Terms(group.observations, metric, count, effort.neighbours) for group in groups]

    def fit(self, model: Model) -> Fit:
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
        vector, ended = _search(objective, _first_guess(objective), self._effort.tolerance)
        has_structure = _has_structure(objective, vector)
        if self._effort.thorough and isinstance(objective.likelihoods[0], Vecchia):
            objective, vector, ended = self._with_new_neighbours(objective, vector, ended, kernel)
        elif self._effort.thorough and objective.sample is not self.sample and self._is_affordable(kernel):
            objective, vector, ended = self._on_everything(objective, vector, kernel)
        return self._finished(objective, vector, ended, has_structure)

    def _detrended(self, sample: Sample, model: Model, kernel: Kernel) -> list[Detrended]:
        return [Detrended(group, sample.trend(model), kernel) for group in sample.groups]

    def _is_cheap(self, sample: Sample, kernel: Kernel) -> bool:
        return sum(dense_size(kernel, group.observations) ** 2 for group in sample.groups) <= self._effort.dense**2

    def _is_affordable(self, kernel: Kernel) -> bool:
        return self.sample.size <= CELLS and self._is_cheap(self.sample, kernel)

    def _exact(self, parameters: Parameters, sample: Sample, kernel: Kernel) -> Objective:
        data = self._detrended(sample, parameters.model, kernel)
        return Objective(parameters, sample, [Exact(one, self._restricted) for one in data])

    def _objective(self, parameters: Parameters, kernel: Kernel) -> Objective:
        if self._is_cheap(self._block, kernel):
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
        return objective, *_search(objective, vector, self._effort.tolerance)

    def _on_everything(self, block: Objective, vector: Array, kernel: Kernel) -> tuple[Objective, Array, bool]:
        """The block's curvature is nearly that of the whole, so a few of Newton's steps do."""
        whole = self._exact(block.parameters, self.sample, kernel)
        if not math.isfinite(whole(vector)):
            return block, vector, True
        steps = max(1, int(6 * CELLS / self.sample.size / (len(vector) + 1)))
        return whole, *_newton(whole, vector, _curvature(block, vector), min(steps, 30))

    def _flat(self, parameters: Parameters) -> Fit:
        size = max(float(abs(group.values).max()) for group in self.sample.groups) or 1.0
        vector = np.where([key[0] in ("variance", "noise") for key in parameters.unknowns], parameters.start, 0.0)  # type: ignore[index]
        model = parameters.fitted(vector)
        open_terms = zip(parameters.model.kernel.terms, model.kernel.terms, strict=True)
        largest = max((new.sill for old, new in open_terms if old.variance is None), default=size**2)
        note = "The trend alone reproduces the data, so variances are at the level of rounding and lengths arbitrary."
        model = parameters.fitted(vector, (1e-16 * size) ** 2 / largest)
        return Fit(self._reported(parameters.model, model, "none", math.nan, {}, [*self.sample.notes, note]))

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
        if deviance.condition > CONDITION / math.e:
            notes.append("The data are smoother still, but a smoother model would be too ill-conditioned to solve.")
        notes += ["The search used up its steps, and may have stopped short of the maximum."] * (not ended)
        notes += [NO_STRUCTURE] * (not has_structure)
        sides = {"lower": vector <= parameters.low + 1e-6, "upper": vector >= parameters.high - 1e-6}
        bounds = {key: side for side, at in sides.items() for k, key in enumerate(parameters.unknowns) if at[k]}
        name = "block" if isinstance(first, Exact) and objective.sample is not self.sample else first.name
        model = parameters.fitted(vector, scale)
        model = self._reported(parameters.model, model, name, -deviance.at(scale) / 2, bounds, notes)
        return Fit(model, deviance.condition, has_structure)

    def _reported(
        self, given: Model, model: Model, name: str, value: float, bounds: Mapping[Any, str], notes: Sequence[str]
    ) -> Model:
        method = "reml" if self._restricted else "ml"
        rows = estimates(given, model, bounds)
        return model._with_report(Report(method, name, value, rows, nugget_share(model), tuple(notes)))


def is_stretched(before: Kernel, after: Kernel) -> bool:
    """Whether two kernels disagree on which neighbours are near."""
    a, b = ({n: f.length_along(n) for f in k.leading_factors() for n in f.names} for k in (before, after))
    ratios = [a[name] / b[name] for name in a if math.isfinite(a[name] * b[name])]
    return max(ratios, default=1) > 2 * min(ratios, default=1)


def _first_guess(objective: Objective) -> Array:
    """The best of a few common factors on the starting lengths."""
    parameters = objective.parameters
    lengths = np.array(["length" in key for key in parameters.unknowns])  # type: ignore[operator]

    def best(shifts: Sequence[float]) -> Array:
        vectors = (np.clip(parameters.start + shift * lengths, parameters.low, parameters.high) for shift in shifts)
        return min(vectors, key=objective)

    for shifts in ((0, -1, 1, -2), (-3, -5, -20)):
        if math.isfinite(objective(vector := best(shifts))):
            return vector
    raise SolverError(
        "The likelihood cannot be computed, because the covariance is singular at every starting value. Add "
        "noise='estimate', or use a rougher kernel."
    )


def _gradient(function: Callable[[Array], float], vector: Array, high: Array) -> Array:
    steps, here = np.where(vector + _STEP > high, -_STEP, _STEP), function(vector)
    return np.nan_to_num([(function(vector + step) - here) / step.sum() for step in np.diag(steps)], posinf=0, neginf=0)


def _search(objective: Objective, start: Array, tolerance: float) -> tuple[Array, bool]:
    """The minimum, and whether the search came to its end."""
    if not len(start):
        return start, True
    parameters, first, weight = objective.parameters, objective(start), 10.0
    tried = [start]

    def gain(vector: Array) -> float:
        tried.append(np.clip(vector, parameters.low, parameters.high))
        return weight * math.asinh(min(objective(tried[-1]) - first, 1e3) / 10) * 10

    result = scipy.optimize.minimize(
        gain,
        start,
        jac=lambda vector: _gradient(gain, vector, parameters.high),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(parameters.low, parameters.high),
        options={"ftol": weight * tolerance / objective.terms, "maxiter": 60},
    )
    best = min(tried, key=objective)
    for k, key in enumerate(parameters.unknowns):  # a vanishing variance approaches its bound ever more slowly
        if key[0] in ("variance", "noise") and best[k] < parameters.start[k]:  # type: ignore[index]
            without = np.where(np.arange(len(best)) == k, parameters.low, best)
            best = without if objective(without) <= objective(best) + tolerance / objective.terms else best
    return best, result.status != 9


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
        gradient = _gradient(objective, vector, high) - _STEP / 2 * curvature.diagonal()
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
        rows, note = estimates(model, model, {}), "Every parameter was given."
        return model._with_report(Report(method.lower(), "none", math.nan, rows, nugget_share(model), (note,)))
    found = Fitter(Sample.draw(layout, CELLS // 2), THOROUGH, method).fit(model)
    if not found.has_structure:
        warn(NO_STRUCTURE)
    return found.model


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

"""Maximum likelihood for what a model leaves open."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fieldblup import limits
from fieldblup.errors import InputError, SolverError, warn
from fieldblup.fitting.likelihood import Detrended, Deviance, Exact, check_method, exact_order, is_restricted
from fieldblup.fitting.objective import CONDITION, Objective
from fieldblup.fitting.parameters import Bounds, M, Parameters
from fieldblup.fitting.report import Fit
from fieldblup.fitting.sample import Sample, with_noise
from fieldblup.fitting.search import first_guess, search
from fieldblup.fitting.vecchia import Vecchia
from fieldblup.kriging.basis import Basis, TrendSpec
from fieldblup.kriging.near.conditionals import Conditionals
from fieldblup.kriging.near.terms import Grid, vecchia_terms
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import CURE
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.parameters import is_estimate
from fieldblup.model.noise import by_channel
from fieldblup.model.specification import Specification
from fieldblup.model.trend import Trend

CELLS = 2**21
"""The values of a batch that are read, and the most on which the exact likelihood is searched."""
WINDOW = 250_000
"""The observations of a slice among which neighbours are sought."""
NO_STRUCTURE = (
    "No spatial structure was found: the data are as likely to be independent noise around the trend, so a map can "
    "show little but that trend. Check the coordinates, or sample more densely."
)


@dataclass(frozen=True)
class Effort:
    """What a fit may spend."""

    systems: int = 6000
    neighbours: int = 30
    tolerance: float = 1e-3
    least_gain: float = 0.0
    """The gain in −2ℓ at which the search ends: in all, or for each term."""
    steps: int = 100
    starts: int = 4
    exact: int = 1200
    """The order of the largest dense matrix in an exact likelihood, by which the search is finished."""
    prior: float = 0.0


class Fitter:
    """Fits models to one sample, and keeps what they can share."""

    def __init__(self, sample: Sample, effort: Effort, bounds: Bounds, method: str = "reml") -> None:
        self.sample, self._effort, self._restricted = sample, effort, is_restricted(method)
        self._method, self._bounds = method.lower(), replace(bounds, order=max(bounds.order, sample.order))
        self.window = sample.windowed(WINDOW)
        self.metric: Kernel | None = None
        """The kernel by whose distances the neighbours were chosen."""
        self._likelihoods: dict[Trend, Vecchia] = {}
        self._data: dict[tuple[Sample, Trend], list[Detrended]] = {}
        self._latest: Fit[Any] | None = None

    def within(self, bounds: Bounds) -> Fitter:
        """The same with other bounds."""
        other = copy.copy(self)
        other._bounds = replace(bounds, order=max(bounds.order, self.sample.order))
        return other

    def on(self, sample: Sample) -> Fitter:
        """The same for another sample."""
        return Fitter(sample, self._effort, self._bounds, self._method)

    def transformed(self, forward: Callable[[Array], Array]) -> Fitter:
        """The same for a function of the values, with the neighbours that have been chosen."""
        other = copy.copy(self)
        changed = {
            one: replace(one, groups=[replace(group, values=forward(group.values)) for group in one.groups])
            for one in (self.sample, self.window)
        }
        other.sample, other.window, other._likelihoods, other._data = changed[self.sample], changed[self.window], {}, {}
        other._latest = None
        return other

    def start(self, model: Specification) -> Kernel:
        """The engine's form of the kernel from which a search would start."""
        parameters = Parameters(model, self.sample, self._bounds)
        return self.sample.for_engine(parameters.at(parameters.start)[0])

    def fit(self, model: M, like: Fit[M] | None = None) -> Fit[M]:
        """An earlier fit of a model `like` this one may give a better start."""
        check_method(self._restricted, model.kernel)
        if self._latest is None or self._latest.given is not model:
            self._latest = self._fit(model, like)
        return self._latest

    def _fit(self, model: M, like: Fit[M] | None) -> Fit[M]:
        parameters = Parameters(model, self.sample, self._bounds)
        kernel = self.sample.for_engine(parameters.at(parameters.start)[0])
        if not sum(one.freedom for one in self._detrended(self.window, model.trend, kernel)):
            raise InputError(
                "There are too few observations to fit a model: the trend alone takes them all. Give every parameter, "
                "or use a simpler trend."
            )
        if self.is_flat(model.trend, kernel):
            return self._flat(parameters)
        objective, effort = self._objective(parameters, kernel), self._effort
        tolerance = max(effort.tolerance, effort.least_gain * objective.vecchia.terms)
        starts = [first_guess(objective, effort.starts)]
        if like is not None and len(like.given.kernel.terms) == len(model.kernel.terms):
            starts.append(near := parameters.near(like.values))
            if objective(near) > objective(starts[0]):  # on denser data its lengths may be ill-conditioned
                starts.append(np.maximum(near - math.log(2) * parameters.of_kind("length"), parameters.low))
        vector, ended = search(objective, min(starts, key=objective), tolerance, effort.steps)
        if self._measures_anew(after := objective.model(vector)[0]):
            objective = self._objective(parameters, after)
            vector = vector if math.isfinite(objective(vector)) else first_guess(objective, effort.starts)
            vector, ended = search(objective, vector, tolerance, effort.steps)
        structured = objective.has_structure(vector)
        if self._is_affordable(objective, vector):
            exact = objective.with_exact(Exact(self._detrended(self.sample, model.trend, kernel), self._restricted))
            if math.isfinite(exact(vector)):
                steps = min(max(int(6 * CELLS / self.sample.size / (len(vector) + 1)), 2), effort.steps)
                objective, (vector, ended) = exact, search(exact, vector, 1e-7 * self.sample.size, steps)
        return self._finished(objective, vector, ended, structured)

    def _detrended(self, sample: Sample, trend: Trend, kernel: Kernel) -> list[Detrended]:
        if (sample, trend) not in self._data:
            spec = replace(sample.trend, trend=trend)
            self._data[sample, trend] = [Detrended(group, spec, kernel) for group in sample.groups]
        return self._data[sample, trend]

    def is_flat(self, trend: Trend, kernel: Kernel, spare: int = 1) -> bool:
        """Whether the trend alone is the data, with so many values to spare."""
        if (self.window, trend) not in self._data and not _may_be_flat(
            self.sample.groups[0], replace(self.sample.trend, trend=trend)
        ):
            return False
        for sample in dict.fromkeys([self.window, self.sample]):
            data = self._detrended(sample, trend, kernel)
            if not all(one.is_flat for one in data) or sum(one.freedom for one in data) < spare:
                if sample is not self.window:  # all that varies lies outside the windows
                    self.window, self.metric, self._likelihoods = sample, None, {}
                return False
        return True

    def likelihood(self, trend: Trend, kernel: Kernel) -> Vecchia:
        """Vecchia's under a trend. The first kernel chooses the neighbours."""
        groups, effort = self.window.groups, self._effort
        if self.metric is None:
            count = 1 + effort.systems // len(groups)
            terms = [vecchia_terms(one.observations, kernel, count, effort.neighbours, one.values) for one in groups]
            self.metric, self._conditionals = kernel, Conditionals([group.observations for group in groups], terms)
        if trend not in self._likelihoods:
            data = self._detrended(self.window, trend, kernel)
            self._likelihoods[trend] = Vecchia(self._conditionals, data, self._restricted)
        return self._likelihoods[trend]

    def _objective(self, parameters: Parameters[Any], kernel: Kernel) -> Objective:
        return Objective(parameters, self.window, self.likelihood(parameters.model.trend, kernel), self._effort.prior)

    def _measures_anew(self, kernel: Kernel) -> bool:
        """Forget the neighbours if a kernel disagrees on which are near. On a grid they do not depend on it."""
        assert self.metric is not None
        a, b = ({n: f.length_along(n) for f in k.leading_factors() for n in f.names} for k in (self.metric, kernel))
        ratios = [a[name] / b[name] for name in a if math.isfinite(a[name] * b[name])]
        if max(ratios, default=1) <= 3 * min(ratios, default=1) or Grid.of(self.window.groups[0].observations, kernel):
            return False
        self.metric, self._likelihoods = None, {}
        return True

    def _is_affordable(self, objective: Objective, vector: Array) -> bool:
        if not self._effort.exact or self.sample.size > CELLS:
            return False
        kernel, noise = objective.model(vector)
        orders = [exact_order(kernel, with_noise(group.observations, noise)) for group in self.sample.groups]
        return math.hypot(*orders) <= self._effort.exact

    def _flat(self, parameters: Parameters[M]) -> Fit[M]:
        size = max(float(abs(group.values).max()) for group in self.sample.groups) or 1.0
        vector = np.where(parameters.of_kind("length"), 0.0, parameters.start)
        model = parameters.fitted(vector)
        open_terms = zip(parameters.model.kernel.terms, model.kernel.terms, strict=True)
        largest = max((new.sill for old, new in open_terms if old.variance is None), default=size**2)
        note = "The trend alone reproduces the data, so variances are at the level of rounding and lengths arbitrary."
        model = parameters.fitted(vector, (1e-16 * size) ** 2 / largest)
        return Fit(parameters.model, model, self._method, notes=(*self.sample.notes, note))

    def _finished(self, objective: Objective, vector: Array, ended: bool, structured: bool) -> Fit[Any]:
        parameters, deviance = objective.parameters, objective.deviance(vector)
        assert deviance is not None
        scale, notes = objective.scale(deviance), list((self.sample if objective.exact else self.window).notes)
        sizes, terms = [group.observations.size for group in self.window.groups], self._conditionals.terms
        exact = objective.exact or (max(sizes) <= self._effort.neighbours + 1 and objective.vecchia.share == 1)
        if not exact:
            drawn = sum(len(one.system) for one in terms)
            sampled = f", on a seeded sample of {drawn:,} of its {sum(sizes):,} terms" * (drawn < sum(sizes))
            notes.append(
                f"The likelihood is Vecchia's approximation with {self._effort.neighbours} neighbours{sampled}."
            )
        if deviance.condition > CONDITION / 10:
            notes.append("The data are smoother still, but a smoother model would be too ill-conditioned to solve.")
        notes += ["The search used up its steps, and may have stopped short of the maximum."] * (not ended)
        notes += [NO_STRUCTURE] * (not structured)
        sides = {"lower": vector <= parameters.low + 1e-6, "upper": vector >= parameters.high - 1e-6}
        bounds: dict[Hashable, str] = {
            key: side for side, at in sides.items() for k, key in enumerate(parameters.unknowns) if at[k]
        }
        model, value = parameters.fitted(vector, scale), -deviance.at(scale) / 2
        count = len(vector) + parameters.scalable
        found = Fit(parameters.model, model, self._method, "exact" if exact else "vecchia", value, bounds, tuple(notes))
        return replace(
            found,
            has_structure=structured,
            parameters=count,
            values=parameters.values(vector),
            solved=(*objective.model(vector), scale),
        )


def _may_be_flat(group: Group, trend: TrendSpec) -> bool:
    """A quick look at a few values, which nearly always shows that they are more than their trend."""
    keep = np.zeros(group.observations.size, dtype=bool)
    keep[np.random.default_rng(0).integers(len(keep), size=100)] = True
    observations, values = group.observations.keeping(keep), group.values[0, keep]
    if isinstance(trend.trend, float) or not all(channel.size for channel in observations.channels):
        return True
    functions = Basis(trend, observations).columns(observations).values
    return bool(abs(np.linalg.lstsq(functions.T, values)[0] @ functions - values).max() <= 1e-9 * abs(values).max())


def is_open(model: Specification) -> bool:
    """Whether a fit has anything to estimate."""
    kernel = model.kernel
    omitted = any(term.variance is None for term in kernel.terms) or any(one.omitted for one in kernel.factors)
    return omitted or any(map(is_estimate, by_channel(model.noise).values()))


def log_likelihood(groups: Iterable[Group], kernel: Kernel, trend: TrendSpec, method: str) -> float:
    """The sum over all groups, with a warning if it is not exact."""
    restricted, total, effort = is_restricted(method), Deviance(), Effort(systems=24_000)
    check_method(restricted, kernel)
    cautions: dict[str, None] = {}
    for group in groups:
        data = [Detrended(group, trend, kernel)]
        likelihood: Exact | Vecchia = Exact(data, restricted)
        if exact_order(kernel, group.observations) > limits.EXACT:
            terms = vecchia_terms(group.observations, kernel, effort.systems, effort.neighbours, group.values)
            likelihood = Vecchia(Conditionals([group.observations], [terms]), data, restricted)
            cautions[
                f"No solver has the exact likelihood of so many observations, so this is Vecchia's approximation with "
                f"{effort.neighbours} neighbours, from a seeded sample of about {effort.systems:,} systems a slice."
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

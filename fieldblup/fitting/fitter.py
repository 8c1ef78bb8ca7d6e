"""Maximum likelihood for what a model leaves open.

A fit searches Vecchia's likelihood on a window of the sample, and then the exact likelihood if that is affordable.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from fieldblup import limits
from fieldblup.errors import InputError, SolverError, warn
from fieldblup.fitting.likelihood import (
    Detrended,
    Deviance,
    ExactLikelihood,
    check_method,
    exact_order,
    is_restricted,
)
from fieldblup.fitting.objective import CONDITION, Objective
from fieldblup.fitting.parameters import Bounds, M, Parameters
from fieldblup.fitting.report import EngineModel, Fit
from fieldblup.fitting.sample import Sample, with_noise
from fieldblup.fitting.search import Minimum, first_guess, search
from fieldblup.fitting.vecchia import VecchiaLikelihood
from fieldblup.kriging.basis import Basis, TrendSpec
from fieldblup.kriging.near.conditionals import Conditionals
from fieldblup.kriging.near.terms import GridTerms, vecchia_terms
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
_ANISOTROPY = 3
"""The factor by which a fit may change the ratio of two lengths before the neighbours are chosen again."""
_FEWEST_FOR_TEST = 30
"""Fewer values seldom show their structure beyond chance, so they are not tested for it."""


@dataclass(frozen=True)
class Effort:
    """What a fit may spend."""

    systems: int = 6000
    """About how many systems Vecchia's likelihood has."""
    neighbours: int = 30
    """The earlier observations on which each is conditioned."""
    tolerance: float = 1e-3
    """The gain in −2ℓ at which the search ends."""
    least_gain: float = 0.0
    """The same for each term, if that makes more."""
    steps: int = 100
    starts: int = 4
    """The common factors on the starting lengths that are tried."""
    exact: int = 1200
    """The order of the largest dense matrix in an exact likelihood, by which the search is finished."""
    prior: float = 0.0
    """As in an `Objective`."""


class Fitter:
    """Fits models to one sample, and keeps what they can share: the neighbours, and the data less each trend.

    The first kernel chooses the neighbours. They stay until a fitted kernel disagrees on which are near.
    """

    def __init__(self, sample: Sample, effort: Effort, bounds: Bounds, method: str = "reml") -> None:
        self.sample = sample
        self.window = sample.windowed(WINDOW)
        """The part of the sample on which Vecchia's likelihood is searched."""
        self.metric: Kernel | None = None
        """The kernel by whose distances the neighbours were chosen."""
        self._effort = effort
        self._bounds = bounds
        self._restricted = is_restricted(method)
        self._method = method.lower()
        self._conditionals: Conditionals | None = None
        self._likelihoods: dict[Trend, VecchiaLikelihood] = {}
        self._data: dict[tuple[Sample, Trend], list[Detrended]] = {}
        self._latest: object = None
        """The latest fit, since a model that was fitted to choose the neighbours is next fitted as a candidate."""

    def within(self, bounds: Bounds) -> Fitter:
        """The same with other bounds."""
        other = copy.copy(self)
        other._bounds = bounds
        other._latest = None
        return other

    def on(self, sample: Sample) -> Fitter:
        """The same for another sample."""
        return Fitter(sample, self._effort, self._bounds, self._method)

    def transformed(self, forward: Callable[[Array], Array]) -> Fitter:
        """The same for a function of the values, with the neighbours that have been chosen."""
        other = copy.copy(self)
        other.sample = self.sample.with_values(lambda group: forward(group.values))
        other.window = other.sample
        if self.window is not self.sample:
            other.window = self.window.with_values(lambda group: forward(group.values))
        other._likelihoods = {}
        other._data = {}
        other._latest = None
        return other

    def start(self, model: Specification) -> Kernel:
        """The engine's form of the kernel from which a search would start."""
        return self._first_kernel(self._parameters(model))

    def _parameters(self, model: M) -> Parameters[M]:
        """The field must have at least the derivatives that were observed."""
        return Parameters(model, self.sample, replace(self._bounds, order=max(self._bounds.order, self.sample.order)))

    def _first_kernel(self, parameters: Parameters[M]) -> Kernel:
        kernel, _ = parameters.at(parameters.start)
        return self.sample.for_engine(kernel)

    def fit(self, model: M, like: Fit[M] | None = None) -> Fit[M]:
        """An earlier fit of a model `like` this one may give a better start."""
        check_method(self._restricted, model.kernel)
        if isinstance(self._latest, Fit) and self._latest.given is model:
            return self._latest
        self._latest = fit = self._fit(model, like)
        return fit

    def _fit(self, model: M, like: Fit[M] | None) -> Fit[M]:
        parameters = self._parameters(model)
        kernel = self._first_kernel(parameters)
        if not sum(group.freedom for group in self._detrended(self.window, model.trend, kernel)):
            raise InputError(
                "There are too few observations to fit a model: the trend alone takes them all. Give every parameter, "
                "or use a simpler trend."
            )
        if self.is_flat(model.trend, kernel):
            return self._fit_of_flat(parameters)

        effort = self._effort
        vecchia = self.likelihood(model.trend, kernel)
        objective = Objective(parameters, self.window, vecchia, effort.prior)
        tolerance = max(effort.tolerance, effort.least_gain * vecchia.terms)
        minimum = search(objective, self._best_start(objective, like), tolerance, effort.steps)

        fitted_kernel, _ = objective.model(minimum.vector)
        if self._has_other_neighbours(fitted_kernel):
            self._forget_neighbours()
            vecchia = self.likelihood(model.trend, fitted_kernel)
            objective = Objective(parameters, self.window, vecchia, effort.prior)
            start = minimum.vector
            if not math.isfinite(objective(start)):
                start = first_guess(objective, effort.starts)
            minimum = search(objective, start, tolerance, effort.steps)
        has_structure = _has_structure(objective, vecchia, minimum.vector)

        if self._can_afford_exact(objective, minimum.vector):
            data = self._detrended(self.sample, model.trend, kernel)
            exact = objective.with_exact(ExactLikelihood(data, self._restricted))
            if math.isfinite(exact(minimum.vector)):
                objective = exact
                minimum = search(exact, minimum.vector, 1e-7 * self.sample.size, self._exact_steps(minimum.vector))
        return self._finished(objective, vecchia, minimum, has_structure)

    def _best_start(self, objective: Objective[M], like: Fit[M] | None) -> Array:
        parameters = objective.parameters
        guess = first_guess(objective, self._effort.starts)
        if like is None or len(like.given.kernel.terms) != len(parameters.model.kernel.terms):
            return guess
        starts = [guess, parameters.near(like.values)]
        if objective(starts[-1]) > objective(guess):  # On denser data its lengths may be ill-conditioned.
            starts.append(parameters.clipped(starts[-1] - math.log(2) * parameters.of_kind("length")))
        return min(starts, key=objective)

    def _detrended(self, sample: Sample, trend: Trend, kernel: Kernel) -> list[Detrended]:
        if (sample, trend) not in self._data:
            spec = replace(sample.trend, trend=trend)
            self._data[sample, trend] = [Detrended(group, spec, kernel) for group in sample.groups]
        return self._data[sample, trend]

    def is_flat(self, trend: Trend, kernel: Kernel, spare: int = 1) -> bool:
        """Whether the trend alone is the data, with so many values to spare.

        If all that varies lies outside the window, the whole sample becomes the window.
        """

        def is_flat_on(sample: Sample) -> bool:
            data = self._detrended(sample, trend, kernel)
            return all(group.is_flat for group in data) and sum(group.freedom for group in data) >= spare

        is_detrended = (self.window, trend) in self._data
        if not is_detrended and not _may_be_flat(self.sample.groups[0], replace(self.sample.trend, trend=trend)):
            return False
        if not is_flat_on(self.window):
            return False
        if is_flat_on(self.sample):
            return True
        self.window = self.sample
        self._forget_neighbours()
        return False

    def likelihood(self, trend: Trend, kernel: Kernel) -> VecchiaLikelihood:
        """Vecchia's under a trend. The kernel chooses the neighbours, unless they have been chosen."""
        if self._conditionals is None:
            groups = self.window.groups
            count = 1 + self._effort.systems // len(groups)
            neighbours = self._effort.neighbours
            terms = [vecchia_terms(group.observations, kernel, count, neighbours, group.values) for group in groups]
            self._conditionals = Conditionals([group.observations for group in groups], terms)
            self.metric = kernel
        if trend not in self._likelihoods:
            data = self._detrended(self.window, trend, kernel)
            self._likelihoods[trend] = VecchiaLikelihood(self._conditionals, data, self._restricted)
        return self._likelihoods[trend]

    def _has_other_neighbours(self, kernel: Kernel) -> bool:
        """Whether a kernel disagrees with the metric on which are near. On a grid they do not depend on it."""
        assert self.metric is not None
        before = _lengths(self.metric)
        after = _lengths(kernel)
        ratios = [before[name] / after[name] for name in before if math.isfinite(before[name] * after[name])]
        if max(ratios, default=1) <= _ANISOTROPY * min(ratios, default=1):
            return False
        return GridTerms.of(self.window.groups[0].observations, kernel) is None

    def _forget_neighbours(self) -> None:
        self.metric = None
        self._conditionals = None
        self._likelihoods = {}

    def _can_afford_exact(self, objective: Objective[M], vector: Array) -> bool:
        if not self._effort.exact or self.sample.size > CELLS:
            return False
        kernel, noise = objective.model(vector)
        orders = [exact_order(kernel, with_noise(group.observations, noise)) for group in self.sample.groups]
        return math.hypot(*orders) <= self._effort.exact

    def _exact_steps(self, vector: Array) -> int:
        """Each step evaluates the likelihood once for every entry and once more, so large data get few."""
        affordable = int(6 * CELLS / self.sample.size / (len(vector) + 1))
        return min(max(affordable, 2), self._effort.steps)

    def _fit_of_flat(self, parameters: Parameters[M]) -> Fit[M]:
        """Lengths of one spacing, and variances at the level of the values' rounding."""
        magnitude = max(float(abs(group.values).max()) for group in self.sample.groups) or 1.0
        vector = np.where(parameters.of_kind("length"), 0.0, parameters.start)
        terms = zip(parameters.model.kernel.terms, parameters.fitted(vector).kernel.terms, strict=True)
        largest_sill = max((fitted.sill for given, fitted in terms if given.variance is None), default=magnitude**2)
        model = parameters.fitted(vector, (1e-16 * magnitude) ** 2 / largest_sill)
        note = "The trend alone reproduces the data, so variances are at the level of rounding and lengths arbitrary."
        return Fit(parameters.model, model, self._method, notes=(*self.sample.notes, note))

    def _finished(
        self, objective: Objective[M], vecchia: VecchiaLikelihood, minimum: Minimum, has_structure: bool
    ) -> Fit[M]:
        parameters = objective.parameters
        vector = minimum.vector
        deviance = objective.deviance(vector)
        assert deviance is not None
        scale = objective.scale(deviance)
        largest_group = max(group.observations.size for group in self.window.groups)
        has_all_predecessors = largest_group <= self._effort.neighbours + 1 and vecchia.share == 1
        is_exact = objective.exact is not None or has_all_predecessors

        notes = list(self.sample.notes if objective.exact else self.window.notes)
        if not is_exact:
            notes.append(self._note_on(vecchia))
        if deviance.condition > CONDITION / 10:
            notes.append("The data are smoother still, but a smoother model would be too ill-conditioned to solve.")
        if not minimum.converged:
            notes.append("The search used up its steps, and may have stopped short of the maximum.")
        if not has_structure:
            notes.append(NO_STRUCTURE)
        return Fit(
            given=parameters.model,
            model=parameters.fitted(vector, scale),
            method=self._method,
            likelihood="exact" if is_exact else "vecchia",
            log_likelihood=-deviance.at(scale) / 2,
            bounds=parameters.at_lower_bound(vector) | parameters.at_upper_bound(vector),
            notes=tuple(notes),
            has_structure=has_structure,
            parameters=len(vector) + int(parameters.scalable),
            values=parameters.values(vector),
            solved=EngineModel(*objective.model(vector), scale),
        )

    def _note_on(self, vecchia: VecchiaLikelihood) -> str:
        note = f"The likelihood is Vecchia's approximation with {self._effort.neighbours} neighbours"
        drawn = sum(len(terms.system) for terms in vecchia.conditionals.terms)
        total = sum(group.observations.size for group in self.window.groups)
        if drawn < total:
            note += f", on a seeded sample of {drawn:,} of its {total:,} terms"
        return note + "."


def _lengths(kernel: Kernel) -> dict[str, float]:
    """Along each coordinate, the length by which a kernel ranks neighbours."""
    return {name: factor.length_along(name) for factor in kernel.leading_factors() for name in factor.names}


def _has_structure(objective: Objective[M], vecchia: VecchiaLikelihood, vector: Array) -> bool:
    """A likelihood-ratio test at 1% against independent values, where there are enough of them to tell."""
    deviance = objective.deviance(vector)
    if deviance is None or deviance.count < _FEWEST_FOR_TEST or objective.sample.order or not len(vector):
        return True
    independent = vecchia.without_structure()
    gain = independent.at(independent.best_scale) - deviance.at(objective.scale(deviance))
    largest_weight = max(float(terms.weights.max()) for terms in vecchia.conditionals.terms)
    threshold = float(scipy.special.chdtri(len(vector), 0.01)) * largest_weight  # Weights inflate chance gains too.
    has_wrong_variance = gain < -threshold and not objective.parameters.scalable  # Then the test tells nothing.
    return gain > threshold or has_wrong_variance


def _may_be_flat(group: Group, trend: TrendSpec) -> bool:
    """A quick look at a few values, which nearly always shows that they are more than their trend."""
    keep = np.zeros(group.observations.size, dtype=bool)
    keep[np.random.default_rng(0).integers(len(keep), size=100)] = True
    observations = group.observations.keeping(keep)
    if isinstance(trend.trend, float) or not all(channel.size for channel in observations.channels):
        return True
    values = group.values[0, keep]
    functions = Basis(trend, observations).columns(observations).values
    coefficients = np.linalg.lstsq(functions.T, values)[0]
    return bool(abs(coefficients @ functions - values).max() <= 1e-9 * abs(values).max())


def is_open(model: Specification) -> bool:
    """Whether a fit has anything to estimate."""
    return (
        any(term.variance is None for term in model.kernel.terms)
        or any(factor.omitted for factor in model.kernel.factors)
        or any(map(is_estimate, by_channel(model.noise).values()))
    )


def log_likelihood(groups: Iterable[Group], kernel: Kernel, trend: TrendSpec, method: str) -> float:
    """The sum over all groups, with a warning if it is not exact."""
    restricted = is_restricted(method)
    check_method(restricted, kernel)
    effort = Effort(systems=24_000)  # It is evaluated once, so it can have more systems than a search.
    total = Deviance()
    is_approximate = False
    for group in groups:
        data = [Detrended(group, trend, kernel)]
        likelihood: ExactLikelihood | VecchiaLikelihood = ExactLikelihood(data, restricted)
        if exact_order(kernel, group.observations) > limits.EXACT:
            terms = vecchia_terms(group.observations, kernel, effort.systems, effort.neighbours, group.values)
            likelihood = VecchiaLikelihood(Conditionals([group.observations], [terms]), data, restricted)
            is_approximate = True
        try:
            total += likelihood(kernel, {})
        except np.linalg.LinAlgError as error:
            raise SolverError(f"The likelihood cannot be computed: the covariance is singular. {CURE}") from error
    if total == Deviance():
        raise InputError("The data hold no observation: every value is NaN.")
    if is_approximate:
        warn(
            f"No solver has the exact likelihood of so many observations, so this is Vecchia's approximation with "
            f"{effort.neighbours} neighbours, from a seeded sample of about {effort.systems:,} systems a slice."
        )
    if total.condition > 100 * CONDITION:
        warn(f"The system is ill-conditioned ({total.condition:.0e}), so few digits are right. {CURE}")
    return -total.at() / 2

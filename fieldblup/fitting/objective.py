"""The likelihood as a function of the vector of open parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np

from fieldblup.errors import SolverError
from fieldblup.fitting.likelihood import ApproximateLikelihood, Deviance, ExactLikelihood
from fieldblup.fitting.parameters import M, Parameters
from fieldblup.fitting.sample import Sample
from fieldblup.kriging.near.conditionals import NoiseVariances
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Kernel

CONDITION = 1e11
"""The condition number at which a search is held back: a tenth of that at which a solve warns."""
_STEP = 1e-4
"""That of the differences which make a gradient. The entries of the vector are logarithms or angles."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """An objective near a point: a quadratic, plus `weight` × the square of `excess` + `slope` · step, if positive."""

    gradient: Array
    curvature: Array
    excess: float
    slope: Array
    weight: float

    def gain(self, step: Array) -> float:
        """By how much a step is expected to lower the objective."""
        quadratic = float(self.gradient @ step + step @ self.curvature @ step / 2)
        excess_after = self.excess + float(self.slope @ step)
        penalty = max(excess_after, 0.0) ** 2 - max(self.excess, 0.0) ** 2
        return -quadratic - self.weight * penalty


@dataclass(frozen=True, eq=False)
class Objective(Generic[M]):
    """−2ℓ of the terms that were drawn, rising steeply once the system gets ill-conditioned.

    If there is an `exact` likelihood, that is the objective, and the `approximate` one only gives its curvature.
    """

    parameters: Parameters[M]
    sample: Sample
    approximate: ApproximateLikelihood
    prior: float = 0.0
    """The precision of a normal prior, around their starts, on the lengths, angles and shapes."""
    exact: ExactLikelihood | None = None
    _deviances: dict[bytes, Deviance | None] = field(default_factory=dict, init=False)
    _models: dict[bytes, tuple[Kernel, NoiseVariances]] = field(default_factory=dict, init=False)

    def model(self, vector: Array) -> tuple[Kernel, NoiseVariances]:
        """The engine's kernel and noise. One vector always gives the same objects, by which likelihoods know it."""
        key = vector.tobytes()
        if key not in self._models:
            kernel, noise = self.parameters.at(vector)
            self._models[key] = self.sample.for_engine(kernel), self.parameters.given_noise | noise
        return self._models[key]

    def deviance(self, vector: Array) -> Deviance | None:
        """None where it cannot be computed."""
        key = vector.tobytes()
        if key not in self._deviances:
            self._deviances[key] = self._computed(vector)
        return self._deviances[key]

    def _computed(self, vector: Array) -> Deviance | None:
        likelihood = self.exact or self.approximate
        try:
            deviance = likelihood(*self.model(vector))
        except (SolverError, np.linalg.LinAlgError):
            return None
        return deviance if deviance.quadratic > 0 and math.isfinite(deviance.at()) else None

    def scale(self, deviance: Deviance) -> float:
        """The factor on all variances: the likeliest one, unless some variance was given."""
        return deviance.best_scale if self.parameters.scalable else 1.0

    @property
    def _share(self) -> float:
        """A sample of the terms stands for all, but holds only this share of their evidence."""
        return 1.0 if self.exact else self.approximate.share

    @property
    def _precisions(self) -> Array:
        """That of the prior on each entry."""
        return self.prior * self.parameters.of_kind("length", "angle", "shape")

    def _without_penalties(self, vector: Array) -> float:
        deviance = self.deviance(vector)
        return math.inf if deviance is None else self._share * deviance.at(self.scale(deviance))

    def __call__(self, vector: Array) -> float:
        deviance = self.deviance(vector)
        if deviance is None:
            return math.inf
        for_condition = self._share * deviance.count * max(_excess(deviance), 0.0) ** 2
        for_prior = float(self._precisions @ (vector - self.parameters.start) ** 2)
        return self._without_penalties(vector) + for_condition + for_prior

    def expansion(self, vector: Array) -> Expansion:
        """By the expected second derivatives, as in Fisher's scoring."""
        deviance = self.deviance(vector)
        assert deviance is not None
        nearby = vector + _STEP * np.eye(len(vector))
        kernel, noise = self.model(vector)
        others = [self.model(other) for other in nearby]
        derivatives = self.approximate.derivatives(kernel, noise, self.scale(deviance), others)

        information = derivatives.information
        if self.parameters.scalable:  # The scale follows each change, and takes up a part of its curvature.
            per_value = self.approximate.share / self.approximate.terms
            information = information - per_value * np.outer(derivatives.mixed, derivatives.mixed)
        count = self._share * deviance.count
        curvature = information * (count / self.approximate.count / _STEP**2)
        if self.exact:
            gradient = self._gradient_by_differences(vector, nearby, curvature)
        else:
            gradient = self._share * derivatives.gradient / _STEP

        precisions = self._precisions
        return Expansion(
            gradient=gradient + 2 * precisions * (vector - self.parameters.start),
            curvature=curvature + np.diag(2 * precisions),
            excess=_excess(deviance),
            slope=derivatives.condition / _STEP,
            weight=count,
        )

    def _gradient_by_differences(self, vector: Array, nearby: Array, curvature: Array) -> Array:
        """Forward differences, less what the curvature adds to them."""
        rises = np.array([self._without_penalties(other) for other in nearby]) - self._without_penalties(vector)
        gradient: Array = np.nan_to_num(rises, posinf=0) / _STEP - _STEP / 2 * curvature.diagonal()
        has_vanished = self.parameters.of_kind("variance", "white") & (curvature.diagonal() < 1e-6)
        gradient[has_vanished] = 0.0  # Its difference is all rounding.
        return gradient

    def with_exact(self, exact: ExactLikelihood) -> Objective[M]:
        """The same with the exact likelihood as the objective."""
        return replace(self, exact=exact)


def _excess(deviance: Deviance) -> float:
    """How far the logarithm of the condition number is past the start of the penalty, a factor e below the limit."""
    return math.log(deviance.condition / CONDITION) + 1

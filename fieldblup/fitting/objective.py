"""The likelihood as a function of the vector of open parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy

from fieldblup.errors import SolverError
from fieldblup.fitting.likelihood import Deviance, Exact
from fieldblup.fitting.parameters import Parameters
from fieldblup.fitting.sample import Sample
from fieldblup.fitting.vecchia import Vecchia
from fieldblup.kriging.near.conditionals import Noise
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Kernel

CONDITION = 1e11
"""The condition number at which a search is held back: a tenth of that at which a solve warns."""
STEP = 1e-4
"""Of the differences that make a gradient."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """An objective near a point: a quadratic, plus `weight` × the square of `excess` + `slope` · step, if positive."""

    gradient: Array
    curvature: Array
    excess: float
    slope: Array
    weight: float

    def gain(self, step: Array) -> float:
        penalty = max(self.excess + float(self.slope @ step), 0.0) ** 2 - max(self.excess, 0.0) ** 2
        return -float(self.gradient @ step + step @ self.curvature @ step / 2) - self.weight * penalty


@dataclass(frozen=True, eq=False)
class Objective:
    """−2ℓ of the terms that were drawn, rising steeply once the system gets ill-conditioned.

    If there is an `exact` likelihood, that is the objective, and Vecchia's only gives its curvature.
    """

    parameters: Parameters[Any]
    sample: Sample
    vecchia: Vecchia
    prior: float = 0.0
    """The precision of a normal prior, around their starts, on the lengths, angles and shapes."""
    exact: Exact | None = None
    _known: dict[bytes, Deviance | None] = field(default_factory=dict, init=False)
    _models: dict[bytes, tuple[Kernel, Noise]] = field(default_factory=dict, init=False)

    def model(self, vector: Array) -> tuple[Kernel, Noise]:
        """The engine's kernel and noise."""
        if (key := vector.tobytes()) not in self._models:
            kernel, noise = self.parameters.at(vector)
            self._models[key] = self.sample.for_engine(kernel), self.parameters.given_noise | noise
        return self._models[key]

    def deviance(self, vector: Array) -> Deviance | None:
        """None where it cannot be computed."""
        if (key := vector.tobytes()) not in self._known:
            try:
                found = (self.exact or self.vecchia)(*self.model(vector))
                self._known[key] = found if found.quadratic > 0 and math.isfinite(found.at()) else None
            except (SolverError, np.linalg.LinAlgError):
                self._known[key] = None
        return self._known[key]

    def scale(self, deviance: Deviance) -> float:
        return deviance.best_scale if self.parameters.scalable else 1.0

    @property
    def _share(self) -> float:
        return 1.0 if self.exact else self.vecchia.share

    def _precisions(self) -> Array:
        return self.prior * self.parameters.of_kind("length", "angle", "shape")

    def _likelihood(self, vector: Array) -> float:
        deviance = self.deviance(vector)
        return math.inf if deviance is None else self._share * deviance.at(self.scale(deviance))

    def __call__(self, vector: Array) -> float:
        if (deviance := self.deviance(vector)) is None:
            return math.inf
        penalty = self._share * deviance.count * max(_excess(deviance), 0.0) ** 2
        return self._likelihood(vector) + penalty + float(self._precisions() @ (vector - self.parameters.start) ** 2)

    def expansion(self, vector: Array) -> Expansion:
        """By the expected second derivatives, as in Fisher's scoring."""
        deviance, precisions = self.deviance(vector), self._precisions()
        assert deviance is not None
        nearby, scale = vector + STEP * np.eye(len(vector)), self.scale(deviance)
        found = self.vecchia.derivatives(*self.model(vector), scale, [self.model(one) for one in nearby])
        profiled = self.parameters.scalable * self.vecchia.share / self.vecchia.terms
        information = found.information - profiled * np.outer(found.mixed, found.mixed)
        curvature = information * (self._share * deviance.count / self.vecchia.count / STEP**2)
        gradient = self._share * found.gradient / STEP
        if self.exact:
            rises = np.array([self._likelihood(one) for one in nearby]) - self._likelihood(vector)
            gradient = np.nan_to_num(rises, posinf=0) / STEP - STEP / 2 * curvature.diagonal()
            small = self.parameters.of_kind("variance", "white") & (curvature.diagonal() < 1e-6)
            gradient[small] = 0.0  # its difference is all rounding
        gradient += 2 * precisions * (vector - self.parameters.start)
        weight = self._share * deviance.count
        return Expansion(
            gradient, curvature + np.diag(2 * precisions), _excess(deviance), found.condition / STEP, weight
        )

    def with_exact(self, exact: Exact) -> Objective:
        return replace(self, exact=exact)

    def has_structure(self, vector: Array) -> bool:
        """A likelihood-ratio test against independent values, where there are enough of them to tell."""
        deviance, vecchia = self.deviance(vector), self.vecchia
        if deviance is None or deviance.count < 30 or self.sample.order or not len(vector):
            return True
        null = vecchia.without_structure()
        gain = null.at(null.best_scale) - deviance.at(self.scale(deviance))
        weight = max(float(terms.weights.max()) for terms in vecchia.conditionals.terms)
        threshold = float(scipy.special.chdtri(len(vector), 0.01)) * weight
        return gain > threshold or (gain < -threshold and not self.parameters.scalable)


def _excess(deviance: Deviance) -> float:
    return math.log(deviance.condition / CONDITION) + 1

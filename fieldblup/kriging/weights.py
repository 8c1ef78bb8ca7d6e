"""The measures ζ, G and Q* of a predictor, which a prediction itself never forms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType

import numpy as np

from fieldblup.errors import warn
from fieldblup.kriging.axes.interval import IntervalAxis
from fieldblup.kriging.blup import Blup
from fieldblup.kriging.local import LocalBlup
from fieldblup.kriging.predictor import Predictor
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.cholesky import CURE
from fieldblup.linalg.tensors import row_products
from fieldblup.measures.signed import Measures, Products
from fieldblup.measures.sites import Sites

_UNIT_DATA = 5000
"""Observations up to which ζ may be read off the predictions from data that are 1 at one site. That is n² work."""
_UNITS_AT_ONCE = 256


class KrigingWeights(ABC):
    """Targets are flat, and each gets one measure."""

    intervals: Mapping[str, IntervalAxis] = MappingProxyType({})

    @abstractmethod
    def zeta(self, target: Sites) -> Measures:
        """The weights of simple kriging."""

    @abstractmethod
    def blue(self) -> Measures:
        """One measure for each term of the trend as the user wrote it."""

    @abstractmethod
    def blup(self, target: Sites) -> Measures:
        """Q* = ζ + cᵀG."""

    def notes(self, of_trend: bool) -> list[str]:
        """What a measure has to state."""
        return []


def kriging_weights(predictor: Predictor) -> KrigingWeights:
    if isinstance(predictor, LocalBlup):
        return _Local(predictor)
    assert isinstance(predictor, Blup)
    return _Continuous(predictor) if predictor.observations.intervals else _Discrete(predictor)


def _atoms(predictor: Predictor, weights: Array) -> Measures:
    """One measure for each row of weights on the observations."""
    return Measures(len(weights), predictor.observations.sites, [Products(weights, {})])


class _Discrete(KrigingWeights):
    def __init__(self, predictor: Blup) -> None:
        self._predictor = predictor
        self._solver = predictor.solver

    def _zeta(self, target: Sites) -> Array:
        zeta = self._solver.zeta(target)
        if zeta is not None:
            return zeta
        predictor = self._predictor
        zeta = self._solver.solve(predictor.observations.covariance_with(predictor.kernel, target))
        if self._agrees_with_prediction(zeta, target):
            return zeta
        size = predictor.observations.size
        if size > _UNIT_DATA or predictor.error_is_bound:
            warn(f"The system is ill-conditioned, so single weights are less accurate than a prediction. {CURE}")
            return zeta
        rows = []
        for first in range(0, size, _UNITS_AT_ONCE):
            units = np.eye(min(_UNITS_AT_ONCE, size - first), size, first)
            rows.append(self._predicted(units, target))
        return np.concatenate(rows).T

    def _agrees_with_prediction(self, zeta: Array, target: Sites) -> bool:
        """K⁻¹k is checked on random data, since the axes' condition numbers multiply in it but not in a prediction."""
        kernel = self._predictor.kernel
        observations = self._predictor.observations
        trial = np.random.default_rng(0).normal(size=(1, observations.size)) * np.sqrt(observations.variance(kernel))
        misfit = abs(zeta @ trial[0] - self._predicted(trial, target)[0])
        return bool((misfit <= 1e-7 * np.sqrt(kernel.diagonal(target))).all())

    def _predicted(self, values: Array, target: Sites) -> Array:
        return self._solver.predict(target, self._solver.prepare(values))

    def zeta(self, target: Sites) -> Measures:
        return _atoms(self._predictor, self._zeta(target))

    def blue(self) -> Measures:
        return _atoms(self._predictor, self._predictor.basis.to_user() @ self._predictor.blue.weights)

    def blup(self, target: Sites) -> Measures:
        predictor = self._predictor
        weights = self._zeta(target)
        for _ in range(2):  # the second pass mends the bias that rounding left
            c = predictor.basis.at(target) - predictor.columns.values @ weights.T
            weights = weights + c.T @ predictor.blue.weights
        return _atoms(predictor, weights)


class _Local(KrigingWeights):
    """ζ and Q* are those of each target's neighbourhood; G is the estimator from all observations."""

    def __init__(self, predictor: LocalBlup) -> None:
        self._predictor = predictor

    def notes(self, of_trend: bool) -> list[str]:
        if of_trend:
            return ["The estimator uses all observations, under Vecchia's approximation of their covariance."]
        return [f"The measure is that of the target's neighbourhood: {self._predictor.search}."]

    def _over_all(self, index: Array, local: Array) -> Array:
        """Weights on each target's neighbours, as a row over all observations."""
        weights = np.zeros((index.shape[1], self._predictor.observations.size))
        np.add.at(weights, (np.arange(len(weights)), index), local)
        return weights

    def zeta(self, target: Sites) -> Measures:
        index = self._predictor.weights(target)[0]
        systems = self._predictor.near.systems(index)
        return _atoms(self._predictor, self._over_all(index, systems.unwhiten(systems.cross(target))))

    def blue(self) -> Measures:
        return _atoms(self._predictor, self._predictor.basis.to_user() @ self._predictor.blue.weights)

    def blup(self, target: Sites) -> Measures:
        index, local, missed, _ = self._predictor.weights(target)
        weights = self._over_all(index, local)
        if missed.any():
            weights += missed.T @ self._predictor.blue.weights
        return _atoms(self._predictor, weights)


class _Continuous(KrigingWeights):
    """Every measure is a short sum of products of one measure per axis."""

    def __init__(self, predictor: Blup) -> None:
        self._predictor = predictor
        axes = predictor.solver.factors
        self.intervals = {axis.coordinate: axis for axis in axes if isinstance(axis, IntervalAxis)}
        self._discrete_axes = [axis for axis in axes if not isinstance(axis, IntervalAxis)]
        self._sites = Sites.product_of([axis.sites for axis in self._discrete_axes]).flat()

    def _zeta(self, target: Sites) -> Products:
        by_axis = (axis.zeta(target.select(axis.sites.names)) for axis in self._discrete_axes)
        lines = {name: axis.line(target.select([name])) for name, axis in self.intervals.items()}
        return Products(row_products(by_axis, target.size), lines)

    @cached_property
    def _blue(self) -> list[Products]:
        """The terms of G = Dζ_f + (I − DC)G₀."""
        count = len(self._predictor.basis)
        if not count:
            return []
        blue = self._predictor.blue
        functions = self._predictor.columns.along
        discrete = row_products((axis.gram(functions)[1] for axis in self._discrete_axes), count)
        lines = {name: axis.function_line(functions) for name, axis in self.intervals.items()}
        terms = [Products(discrete, lines, blue.covariance)]
        if blue.constraints is not None:
            terms.append(self._zeta(blue.constraints.sites).combined(blue.fixed))
        return terms

    def zeta(self, target: Sites) -> Measures:
        return Measures(target.size, self._sites, [self._zeta(target)])

    def blue(self) -> Measures:
        to_user = self._predictor.basis.to_user()
        return Measures(len(to_user), self._sites, [term.combined(to_user) for term in self._blue])

    def blup(self, target: Sites) -> Measures:
        c = self._predictor.bias(target)
        return Measures(target.size, self._sites, [self._zeta(target), *(term.combined(c.T) for term in self._blue)])

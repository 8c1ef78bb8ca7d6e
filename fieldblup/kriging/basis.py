"""The trend's functions f, centred and scaled on the observations."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fieldblup import refusals
from fieldblup.errors import InputError, listed
from fieldblup.kriging.observations import Observations
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import CACHED, Product, blocks, multiplied
from fieldblup.linalg.threads import LARGE, for_each
from fieldblup.measures.quadrature import adaptive, unit_rule
from fieldblup.measures.sites import Functional, Sites, window
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.coregional import Coregional, entry_of
from fieldblup.model.kernels.markov import Vectorised
from fieldblup.model.trend import DEGREES, Covariate, Function, Power, Trend, TrendTerm, terms_of
from fieldblup.refusals import Feature

_LEAST_NEW = 1e-7
"""The share of a function that must be new beside the earlier ones. C holds its square, which is then near rounding."""


class UndeterminedTrend(InputError):
    """The observations are too few, or too regular, for the trend."""


@dataclass(frozen=True)
class TrendSpec:
    """A trend, with what is needed to read it in the user's terms."""

    trend: Trend
    offsets: Mapping[str, float] = field(default_factory=dict)
    """The user's coordinate minus the engine's."""
    classes: Mapping[str, Sequence[Hashable]] = field(default_factory=dict)
    """For each categorical covariate, the labels that its codes stand for."""
    variables: Coregional | None = None
    """Each of several variables has coefficients of its own."""


@dataclass(frozen=True)
class _Monomial:
    """((x − centre) / scale) ^ power."""

    power: int
    centre: float = 0.0
    scale: float = 1.0

    def mean(self, low: Array, width: Array, order: int) -> Array:
        nodes, weights = unit_rule(self.power // 2 + 1)
        return np.asarray(self(low[..., None] + width[..., None] * nodes, order) @ weights)

    def __call__(self, x: Array, order: int) -> Array:
        factor = math.perm(self.power, order) / self.scale**order
        return np.asarray(factor * ((x - self.centre) / self.scale) ** max(self.power - order, 0))


@dataclass(frozen=True)
class _GivenFunction:
    """A function of one coordinate, which the user gave with some of its derivatives."""

    name: str
    functions: Sequence[Callable[[Array], ArrayLike]]
    offset: float

    def mean(self, low: Array, width: Array, order: int) -> Array:
        def across(shares: Array) -> Array:
            return self(low + width * shares.reshape(-1, *(1,) * low.ndim), order)

        nodes, _ = unit_rule(7)
        size = float(abs(across(nodes)).max(initial=0)) or 1.0
        return size * adaptive(lambda shares: across(shares) / size)

    def __call__(self, x: Array, order: int) -> Array:
        if order >= len(self.functions):
            raise InputError(
                f"The trend's Function of {self.name!r} needs its derivative of order {order} here, but lists "
                f"{len(self.functions) - 1}. Give it as [f, df, ...]."
            )
        values = Vectorised(self.functions[order])(x + self.offset)
        bad = ~np.isfinite(values) & np.isfinite(x)
        if bad.any():
            raise InputError(f"The trend's Function is not finite at {self.name} = {x[bad].flat[0] + self.offset:g}.")
        return values


@dataclass(frozen=True, eq=False)
class _VariableShare:
    """The weight that each position along the variables has on one of them."""

    weights: Array

    def mean(self, low: Array, width: Array, order: int) -> Array:
        return self(low, order)

    def __call__(self, x: Array, order: int) -> Array:
        return np.asarray(self.weights[x.astype(np.intp)])


_Factor: TypeAlias = _Monomial | _GivenFunction | _VariableShare
"""What a function of the trend is along one coordinate."""


@dataclass(frozen=True)
class _Column:
    """One function of the trend."""

    label: str
    factors: Mapping[str, _Factor] = field(default_factory=dict)
    covariate: str | None = None
    code: float | None = None
    """The class that an indicator stands for."""
    centre: float = 0.0
    scale: float = 1.0
    prefix: str = ""
    """The name of its variable, if there are several."""

    def of_covariate(self, values: Array) -> Array:
        """The standardised covariate, or the indicator of a class."""
        return np.asarray((values - self.centre) / self.scale if self.code is None else values == self.code)


class _Standardisation(NamedTuple):
    centre: float
    scale: float


@dataclass(frozen=True, eq=False)
class Columns:
    """Functions to be applied to a set of observations."""

    observations: Observations
    product: Callable[[Sites], Product]
    """The functions at any sites. Given only some coordinates, their factors along those."""
    separable: bool

    @cached_property
    def values(self) -> Array:
        """One row per function."""
        return self.observations.trend_values(self.along)

    def along(self, sites: Sites) -> Array:
        return multiplied(self.product(sites))


def kernel_sections(kernel: Kernel, sites: Sites, observations: Observations) -> Columns:
    """The functions K(·, s) for flat sites s."""
    return Columns(observations, partial(_section_factors, kernel.separate(), sites), separable=True)


def _section_factors(factors: Sequence[Kernel], sites: Sites, at: Sites) -> Product:
    return [
        factor.matrix(sites.select(factor.coordinates), at.select(factor.coordinates))
        for factor in factors
        if set(factor.coordinates) <= set(at.names)
    ]


class Basis:
    """The functions of a trend. A known mean has none. Variables are counted from 0, also if there is only one."""

    def __init__(self, spec: TrendSpec, observations: Observations) -> None:
        self.spec = spec
        variables = spec.variables
        centres = [channel.observed.centres for channel in observations.channels if channel.size]
        trends = [spec.trend] if variables is None else [entry_of(spec.trend, label) for label in variables.labels]
        self._means = np.array([trend if isinstance(trend, float) else 0.0 for trend in trends])
        self._columns: list[_Column] = []
        self._observed_classes: dict[str, dict[int, Array]] = {}
        """For each categorical covariate and each variable, the codes of the classes that were observed."""
        for variable, trend in enumerate(trends):
            columns, classes = self._columns_of(variable, trend, centres)
            self._columns += columns
            for name, codes in classes.items():
                self._observed_classes.setdefault(name, {})[variable] = codes
        self.labels = _unique([column.prefix + column.label for column in self._columns])

    def _columns_of(
        self, variable: int, trend: Trend, centres: Sequence[Sites]
    ) -> tuple[list[_Column], dict[str, Array]]:
        """One variable's functions, and the classes of each categorical covariate at its observations."""
        variables = self.spec.variables
        names = [name for name in centres[0].names if variables is None or name != variables.name]
        terms = _expanded(terms_of(trend), names)
        powers = [term for term in terms if isinstance(term, Power)]
        has_constant = Power() in powers
        scales = {name: self._standardisation(name, centres, powers) for name in names}
        columns = []
        classes: dict[str, Array] = {}
        for term in terms:
            if not isinstance(term, Covariate):
                columns.append(self._function_column(term, scales))
                continue
            values = self._observed_covariate(term.name, variable, centres)
            if term.name not in self.spec.classes:
                columns.append(_covariate_column(term.name, values, has_constant))
                continue
            # A constant, or an earlier covariate's full set of indicators, stands for the first class.
            first = 1 if has_constant or classes else 0
            classes[term.name] = np.unique(values)
            columns += [self._indicator_column(term.name, code) for code in classes[term.name][first:]]
        if variables is not None:
            share = {variables.name: _VariableShare(variables.mixtures[:, variable])}
            prefix = f"{variables.labels[variable]}: "
            columns = [replace(column, factors={**column.factors, **share}, prefix=prefix) for column in columns]
        return columns, classes

    def _standardisation(self, name: str, centres: Sequence[Sites], powers: Sequence[Power]) -> _Standardisation:
        """A coordinate may be centred only if, with each of its powers, the next lower one is in the trend too."""
        low = min(float(sites[name].at.min()) for sites in centres)
        high = max(float(sites[name].at.max()) for sites in centres)
        exponents = [dict(term.powers) for term in powers]
        lowered = [Power(**{**term, name: term[name] - 1}) for term in exponents if name in term]
        may_centre = all(term in powers for term in lowered)
        centre = (low + high) / 2 if may_centre else -self.spec.offsets.get(name, 0.0)
        return _Standardisation(centre, max(abs(high - centre), abs(low - centre)) or 1.0)

    def _function_column(self, term: Power | Function, scales: Mapping[str, _Standardisation]) -> _Column:
        if isinstance(term, Power):
            return _Column(term.label, {name: _Monomial(power, *scales[name]) for name, power in term.powers})
        offsets = self.spec.offsets
        factors = {name: _GivenFunction(name, given, offsets.get(name, 0.0)) for name, given in term.functions}
        return _Column(term.label, factors)

    def _indicator_column(self, name: str, code: float) -> _Column:
        return _Column(f"{name}={self.spec.classes[name][int(code)]}", covariate=name, code=code)

    def _observed_covariate(self, name: str, variable: int, centres: Sequence[Sites]) -> Array:
        """Its values at the observations of one variable."""
        carriers = [sites for sites in centres if name in sites.covariates]
        parts = [_among(sites.covariates[name], self._is_of(sites, variable)) for sites in carriers]
        return np.concatenate([np.zeros(0), *parts])

    def _is_of(self, sites: Sites, variable: int) -> Array:
        """Where the sites are of one variable."""
        variables = self.spec.variables
        if variables is None:
            return np.array(True)
        return _VariableShare(variables.mixtures[:, variable])(sites[variables.name].at, 0) > 0

    def __len__(self) -> int:
        return len(self._columns)

    @property
    def has_known_mean(self) -> bool:
        return bool(self._means.any())

    def known_mean(self, sites: Sites) -> Array:
        """The part of the mean that is not estimated, as an array that broadcasts to the sites."""
        variables = self.spec.variables
        if variables is None or not self.has_known_mean:
            return np.asarray(self._means[0] * sites.is_value)
        mean = _VariableShare(variables.mixtures @ self._means)
        return np.asarray(mean(sites[variables.name].at, 0) * sites.is_value)

    def observed_known_mean(self, observations: Observations) -> Array:
        """The same as a vector over the observations."""

        def as_row(sites: Sites) -> Array:
            return self.known_mean(sites)[None]

        return observations.vector([channel.support.trend_values(as_row)[0] for channel in observations.channels])

    def product(self, sites: Sites) -> Product:
        """Lf, with one factor per coordinate and covariate."""
        factors = [self._along(name, sites[name]) for name in sites.names]
        covariates = dict.fromkeys(column.covariate for column in self._columns if column.covariate)
        return factors + [self._drift(name, sites) for name in covariates]

    def _along(self, name: str, functional: Functional) -> Array:
        """The factor of each function along one coordinate."""
        if not functional.order.any() and not any(name in column.factors for column in self._columns):
            functional = Functional(np.zeros((1,) * functional.at.ndim))  # all are 1, so one position stands for all
        if not self._columns:
            return np.zeros((0, *functional.at.shape))
        return np.stack([_measured(column.factors.get(name, _Monomial(0)), functional) for column in self._columns])

    def at(self, sites: Sites) -> Array:
        """Lf for flat sites, with one row per function."""
        return np.asarray(multiplied(self.product(sites)) * np.ones(sites.size))

    def _drift(self, name: str, sites: Sites) -> Array:
        """The factor of each function that comes from one covariate."""
        if not sites.is_value.all() and name not in self._observed_classes:
            refusals.check(Feature.DERIVATIVE, beside={Feature.NUMERIC_COVARIATE: f"the Covariate {name!r}"})
        values = sites.covariates.get(name, np.full((1,) * len(sites.shape), np.nan))
        self._check_classes(name, values, sites)
        ones = np.ones(values.shape)
        return np.stack(
            [column.of_covariate(values) * ones if column.covariate == name else ones for column in self._columns]
        )

    def _check_classes(self, name: str, values: Array, sites: Sites) -> None:
        for variable, observed in self._observed_classes.get(name, {}).items():
            at_sites = _among(values, np.isfinite(values) & self._is_of(sites, variable))
            if len(np.setdiff1d(at_sites, observed)):
                known = listed(self.spec.classes[name][int(code)] for code in observed)
                whose = f" of {self.spec.variables.labels[variable]!r}" if self.spec.variables else ""
                raise InputError(
                    f"The covariate {name!r} has a class at a target that no observation{whose} has; they have "
                    f"{known}. Merge it with one of those, or exclude such targets with `where`."
                )

    def columns(self, observations: Observations) -> Columns:
        return Columns(observations, self.product, separable=not any(column.covariate for column in self._columns))

    def add_mean(self, out: Array, coefficients: Array, sites: Sites) -> None:
        """Add θᵀLf to each row of `out`, with one addition for each shape of term."""
        factors = self.product(sites)
        terms = [self.known_mean(sites)] if self.has_known_mean else []
        for k, theta in enumerate(coefficients.T):
            varying = [factor[k] for factor in factors if not (factor[k] == 1).all()]
            terms.append(math.prod(varying, start=theta.reshape(-1, *(1,) * (out.ndim - 1))))
        totals = _summed_by_shape(terms)

        def add(strip: slice) -> None:
            piece = [slice(None)] * out.ndim
            if out.ndim > 1:
                piece[1] = strip
            for total in totals:
                out[*piece] += window(total, piece[out.ndim - total.ndim :])

        if out.size > LARGE and out.ndim > 1:
            for_each(add, blocks(out.shape[1], out[:, 0].size, 4 * CACHED), is_large=True)
        else:
            add(slice(None))

    def to_user(self) -> Array:
        """T such that Tθ are the coefficients of the terms as the user wrote them."""
        labels = [column.prefix + column.label for column in self._columns]
        transform = np.eye(len(self))
        for k, column in enumerate(self._columns):
            transform[k, k] = 1 / column.scale
            if column.centre:
                transform[labels.index(column.prefix + "constant"), k] = -column.centre / column.scale
            for label, weight in self._in_user_powers(column).items():
                transform[labels.index(column.prefix + label), k] = weight
        return transform

    def _in_user_powers(self, column: _Column) -> dict[str, float]:
        """A column's centred monomials multiplied out: the weight of each power of the user's coordinates."""
        monomials = {name: factor for name, factor in column.factors.items() if isinstance(factor, _Monomial)}
        if not monomials:
            return {}
        weights = {}
        for powers in itertools.product(*(range(monomial.power + 1) for monomial in monomials.values())):
            weight = 1.0
            for (name, monomial), power in zip(monomials.items(), powers, strict=True):
                centre = monomial.centre + self.spec.offsets.get(name, 0.0)
                binomial = math.comb(monomial.power, power) * (-centre) ** (monomial.power - power)
                weight *= binomial / monomial.scale**monomial.power
            if weight:
                weights[Power(**dict(zip(monomials, powers, strict=True))).label] = weight
        return weights

    def check_determined(self, values: Array) -> None:
        """Refuse a term that, at the observations, is a combination of the terms before it."""
        if len(self) == 1 and values.any():
            return
        lengths = np.linalg.norm(values, axis=1, keepdims=True)
        directions = values / np.where(lengths > 0, lengths, 1)
        new_shares = abs(np.diag(np.linalg.qr(directions.T, mode="r")))
        for k, label in enumerate(self.labels):
            if k >= len(new_shares) or new_shares[k] < _LEAST_NEW:
                cause = "is a combination of the terms before it" if lengths[k] and k else "does not vary or is zero"
                raise UndeterminedTrend(
                    f"The {values.shape[1]} observations cannot determine the trend term {label!r}: "
                    f"at their sites it {cause}. Use a simpler trend or a known mean, or add observations."
                )


def _covariate_column(name: str, values: Array, has_constant: bool) -> _Column:
    centre = float(values.mean()) if has_constant and values.size else 0.0
    scale = float(abs(values - centre).max(initial=0)) or 1.0
    return _Column(name, covariate=name, centre=centre, scale=scale)


def _measured(factor: _Factor, functional: Functional) -> Array:
    """What a functional measures of a function of its coordinate."""
    measured = np.zeros(np.broadcast_shapes(functional.at.shape, functional.width.shape))
    for order in np.unique(functional.order).tolist():
        if functional.width.any():
            values = factor.mean(functional.low, functional.width, order)
        else:
            values = factor(functional.at, order)
        measured = np.where(functional.order == order, values, measured)
    return measured


def _summed_by_shape(terms: Sequence[Array]) -> list[Array]:
    """Fewer arrays with the same sum: each term is added to a larger one if that does not make it grow."""
    totals: list[Array] = []
    for term in sorted(terms, key=np.size, reverse=True):
        for k, total in enumerate(totals):
            if np.broadcast_shapes(total.shape, term.shape) == total.shape:
                totals[k] = total + term
                break
        else:
            totals.append(term)
    return totals


def _among(values: Array, mask: Array) -> Array:
    values, mask = np.broadcast_arrays(values, mask)
    return np.asarray(values[mask])


def _expanded(terms: Sequence[TrendTerm], names: Sequence[str]) -> list[Power | Function | Covariate]:
    """The terms with each polynomial's name replaced by its powers, and without repeats."""
    expanded: list[Power | Function | Covariate] = []
    for term in terms:
        if not isinstance(term, str):
            expanded.append(term)
            continue
        for degree in range(DEGREES[term] + 1):
            for factors in itertools.combinations_with_replacement(names, degree):
                expanded.append(Power(**{name: factors.count(name) for name in factors}))
    return [term for k, term in enumerate(expanded) if term not in expanded[:k]]


def _unique(labels: Sequence[str]) -> list[str]:
    """The labels, with a number after each that has occurred before."""
    unique = []
    for k, label in enumerate(labels):
        earlier = labels[:k].count(label)
        unique.append(f"{label} #{earlier + 1}" if earlier else label)
    return unique

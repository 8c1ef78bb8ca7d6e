"""The trend's functions f, centred and scaled on the observations."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fieldblup.errors import InputError, listed
from fieldblup.kriging.observations import Observations
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import CACHED, Product, blocks, multiplied
from fieldblup.linalg.threads import LARGE, for_each
from fieldblup.measures.quadrature import adaptive, unit_rule
from fieldblup.measures.sites import Functional, Sites, window
from fieldblup.model.kernels.coregional import Coregional, entry_of
from fieldblup.model.kernels.markov import Vectorised
from fieldblup.model.trend import DEGREES, Covariate, Function, Power, Trend, TrendTerm, terms_of


class UndeterminedTrend(InputError):
    """The observations are too few, or too regular, for the trend."""


@dataclass(frozen=True)
class TrendSpec:
    """A trend, with what is needed to read it in the user's terms."""

    trend: Trend
    offsets: Mapping[str, float] = field(default_factory=dict)
    """The user's coordinate minus the engine's."""
    classes: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """For each categorical covariate, the labels that its codes stand for."""
    variables: Coregional | None = None
    """Each of several variables has coefficients of its own."""


@dataclass(frozen=True)
class _Monomial:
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
class _Given:
    name: str
    functions: Sequence[Callable[..., Any]]
    offset: float

    def mean(self, low: Array, width: Array, order: int) -> Array:
        def across(shares: Array) -> Array:
            return self(low + width * shares.reshape(-1, *(1,) * low.ndim), order)

        size = float(abs(across(unit_rule(7)[0])).max(initial=0)) or 1.0
        return size * adaptive(lambda shares: across(shares) / size)

    def __call__(self, x: Array, order: int) -> Array:
        if order >= len(self.functions):
            raise InputError(
                f"The trend's Function of {self.name!r} needs its derivative of order {order} here, but lists "
                f"{len(self.functions) - 1}. Give it as [f, df, ...]."
            )
        values = Vectorised(self.functions[order])(x + self.offset)
        if (bad := ~np.isfinite(values) & np.isfinite(x)).any():
            raise InputError(f"The trend's Function is not finite at {self.name} = {x[bad].flat[0] + self.offset:g}.")
        return values


@dataclass(frozen=True, eq=False)
class _Share:
    """The weight that each position along the variables has on one of them."""

    weights: Array

    def mean(self, low: Array, width: Array, order: int) -> Array:
        return self(low, order)

    def __call__(self, x: Array, order: int) -> Array:
        return np.asarray(self.weights[x.astype(np.intp)])


@dataclass(frozen=True)
class _Column:
    """One function of the trend."""

    label: str
    factors: Mapping[str, _Monomial | _Given | _Share] = field(default_factory=dict)
    covariate: str | None = None
    code: float | None = None
    """The class that an indicator stands for."""
    centre: float = 0.0
    scale: float = 1.0
    prefix: str = ""
    """Names its variable, if there are several."""


def _probed(function: _Monomial | _Given | _Share, probe: Functional) -> Array:
    out = np.zeros(np.broadcast_shapes(probe.at.shape, probe.width.shape))
    for order in np.unique(probe.order).tolist():
        values = function.mean(probe.low, probe.width, order) if probe.width.any() else function(probe.at, order)
        out = np.where(probe.order == order, values, out)
    return out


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
        arrays = [multiplied(self.product(channel.compact)) for channel in self.observations.channels]
        shapes = [channel.compact.shape for channel in self.observations.channels]
        rows = [
            np.broadcast_to(a, (len(a), *s)).reshape(len(a), math.prod(s)) for a, s in zip(arrays, shapes, strict=True)
        ]
        return rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)

    def along(self, sites: Sites) -> Array:
        return multiplied(self.product(sites))


class Basis:
    """The functions of a trend. A known mean has none."""

    def __init__(self, spec: TrendSpec, observations: Observations) -> None:
        self.spec, trend, variables = spec, spec.trend, spec.variables
        channels = [channel.compact for channel in observations.channels if channel.size]
        self._seen: dict[str, dict[int, Array]] = {}
        """The classes of each categorical covariate that were observed, for each variable."""
        self._columns: list[_Column] = []
        trends = [entry_of(trend, label) for label in _labels(variables)]
        self._means = np.array([one if isinstance(one, float) else 0.0 for one in trends])
        for code, (label, own) in enumerate(zip(_labels(variables), trends, strict=True)):
            columns = self._of_variable(own, channels, code)
            if variables is not None:
                share = {variables.name: _Share(variables.mixtures[:, code])}
                columns = [replace(one, factors={**one.factors, **share}, prefix=f"{label}: ") for one in columns]
            self._columns += columns
        self.labels = _unique([column.prefix + column.label for column in self._columns])

    def _of_variable(self, trend: Trend, channels: Sequence[Sites], code: int) -> list[_Column]:
        names = [name for name in channels[0].names if not (self.spec.variables and name == self.spec.variables.name)]
        terms = _expanded(terms_of(trend), names)
        self._powers = [term for term in terms if isinstance(term, Power)]
        self._frames = {name: self._frame(name, channels) for name in names}
        columns = []
        for term in terms:
            columns += self._covariate(term, channels, code) if isinstance(term, Covariate) else [self._function(term)]
        return columns

    @property
    def has_known_mean(self) -> bool:
        return bool(self._means.any())

    def known_mean(self, sites: Sites) -> Array:
        """The part of the mean that is not estimated, as an array that broadcasts to the sites."""
        if (variables := self.spec.variables) is None or not self.has_known_mean:
            return np.asarray(self._means[0] * sites.is_value)
        return np.asarray(_Share(variables.mixtures @ self._means)(sites[variables.name].at, 0) * sites.is_value)

    def _is_of(self, sites: Sites, code: int) -> Array:
        """Where the sites are of one variable."""
        variables = self.spec.variables
        return (
            np.array(True)
            if variables is None
            else _Share(variables.mixtures[:, code])(sites[variables.name].at, 0) > 0
        )

    def __len__(self) -> int:
        return len(self._columns)

    def _frame(self, name: str, channels: Sequence[Sites]) -> tuple[float, float]:
        """A coordinate's centre and scale. Only powers whose lower powers are all in the trend may be centred."""
        low = min(float(sites[name].low.min()) for sites in channels)
        high = max(float(sites[name].high.max()) for sites in channels)
        powers = [dict(term.powers) for term in self._powers]
        closed = all(Power(**{**power, name: power[name] - 1}) in self._powers for power in powers if name in power)
        centre = (low + high) / 2 if closed else -self.spec.offsets.get(name, 0.0)
        return centre, max(abs(high - centre), abs(low - centre)) or 1.0

    def _function(self, term: Power | Function) -> _Column:
        if isinstance(term, Power):
            return _Column(term.label, {name: _Monomial(power, *self._frames[name]) for name, power in term.powers})
        offsets = self.spec.offsets
        return _Column(
            term.label, {name: _Given(name, given, offsets.get(name, 0.0)) for name, given in term.functions}
        )

    def _covariate(self, term: Covariate, channels: Sequence[Sites], code: int) -> list[_Column]:
        name, has_constant = term.name, Power() in self._powers
        carriers = [sites for sites in channels if name in sites.covariates]
        values = np.concatenate([[], *(_among(sites.covariates[name], self._is_of(sites, code)) for sites in carriers)])
        if name not in self.spec.classes:
            centre = float(values.mean()) if has_constant and values.size else 0.0
            return [
                _Column(name, covariate=name, centre=centre, scale=float(abs(values - centre).max(initial=0)) or 1.0)
            ]
        implied = has_constant or any(code in one for one in self._seen.values())  # the first class is the reference
        seen = self._seen.setdefault(name, {})[code] = np.unique(values)
        labels = self.spec.classes[name]
        return [_Column(f"{name}={labels[int(one)]}", covariate=name, code=one) for one in seen[implied:]]

    def product(self, sites: Sites) -> Product:
        """Lf, with one factor per coordinate and covariate."""
        factors = []
        for name, probe in sites.probes.items():
            if not probe.order.any() and not any(name in column.factors for column in self._columns):
                probe = Functional(np.zeros((1,) * probe.at.ndim))
            rows = [_probed(column.factors.get(name, _Monomial(0)), probe) for column in self._columns]
            factors.append(np.stack(rows) if rows else np.zeros((0, *probe.at.shape)))
        for name in dict.fromkeys(column.covariate for column in self._columns if column.covariate):
            factors.append(self._drift(name, sites))
        return factors

    def at(self, sites: Sites) -> Array:
        """Lf for flat sites, with one row per function."""
        return np.asarray(multiplied(self.product(sites)) * np.ones(sites.size))

    def _drift(self, name: str, sites: Sites) -> Array:
        if not sites.is_value.all() and name not in self._seen:
            raise InputError(
                f"The derivative of the covariate {name!r} is unknown, so it cannot be combined with derivatives of "
                "the field. Use a Function term, or leave the covariate out."
            )
        values = sites.covariates.get(name, np.full((1,) * len(sites.shape), np.nan))
        for code, seen in self._seen.get(name, {}).items():
            if len(np.setdiff1d(_among(values, np.isfinite(values) & self._is_of(sites, code)), seen)):
                known = listed(self.spec.classes[name][int(one)] for one in seen)
                whose = f" of {self.spec.variables.labels[code]!r}" if self.spec.variables else ""
                raise InputError(
                    f"The covariate {name!r} has a class at a target that no observation{whose} has; they have "
                    f"{known}. Merge it with one of those, or exclude such targets with `where`."
                )
        rows = [
            (values - column.centre) / column.scale if column.code is None else values == column.code
            for column in self._columns
        ]
        return np.stack([np.where(c.covariate == name, row, 1.0) for c, row in zip(self._columns, rows, strict=True)])

    def columns(self, observations: Observations) -> Columns:
        return Columns(observations, self.product, separable=not any(column.covariate for column in self._columns))

    def add_mean(self, out: Array, coefficients: Array, sites: Sites) -> None:
        """Add θᵀLf to each row of `out`, with one addition for each shape of term."""
        factors = self.product(sites)
        parts: list[Array] = [self.known_mean(sites)] if self.has_known_mean else []
        for k, theta in enumerate(coefficients.T):
            varying = [factor[k] for factor in factors if not (factor[k] == 1).all()]
            parts.append(math.prod(varying, start=theta.reshape(-1, *(1,) * (out.ndim - 1))))
        totals: list[Array] = []
        for part in sorted(parts, key=np.size, reverse=True):
            host = next((k for k, t in enumerate(totals) if np.broadcast_shapes(t.shape, part.shape) == t.shape), None)
            if host is None:
                totals.append(part)
            else:
                totals[host] = totals[host] + part

        def add(rows: slice) -> None:
            piece = (slice(None), rows, *[slice(None)] * out.ndim)[: out.ndim]
            for total in totals:
                out[piece] += window(total, piece[out.ndim - total.ndim :])

        is_large = out.size > LARGE and out.ndim > 1
        for_each(add, blocks(out.shape[1], out[:, 0].size, 4 * CACHED) if is_large else [slice(None)], is_large)

    def to_user(self) -> Array:
        """T such that Tθ are the coefficients of the terms as the user wrote them."""
        labels = [column.prefix + column.label for column in self._columns]
        transform = np.eye(len(self))
        for k, column in enumerate(self._columns):
            monomials = {name: one for name, one in column.factors.items() if isinstance(one, _Monomial)}
            transform[k, k] = 1 / column.scale
            if column.centre:
                transform[labels.index(column.prefix + "constant"), k] = -column.centre / column.scale
            for lower in itertools.product(*(range(one.power + 1) for one in monomials.values())) if monomials else ():
                weight = 1.0
                for (name, one), power in zip(monomials.items(), lower, strict=True):
                    centre = one.centre + self.spec.offsets.get(name, 0.0)
                    weight *= math.comb(one.power, power) * (-centre) ** (one.power - power) / one.scale**one.power
                if weight:
                    label = Power(**dict(zip(monomials, lower, strict=True))).label
                    transform[labels.index(column.prefix + label), k] = weight
        return transform

    def check_determined(self, values: Array) -> None:
        """Refuse a term that, at the observations, is a combination of the terms before it."""
        if len(self) == 1 and values.any():
            return
        lengths = np.linalg.norm(values, axis=1, keepdims=True)
        new = abs(np.diag(np.linalg.qr((values / np.where(lengths > 0, lengths, 1)).T, mode="r")))
        for k, label in enumerate(self.labels):
            if k >= len(new) or new[k] < 1e-7:
                cause = "is a combination of the terms before it" if lengths[k] and k else "does not vary or is zero"
                raise UndeterminedTrend(
                    f"The {values.shape[1]} observations cannot determine the trend term {label!r}: "
                    f"at their sites it {cause}. Use a simpler trend or a known mean, or add observations."
                )


def _labels(variables: Coregional | None) -> Sequence[Any]:
    return [None] if variables is None else variables.labels


def _among(values: Array, mask: Array) -> Array:
    values, mask = np.broadcast_arrays(values, mask)
    return np.asarray(values[mask])


def _expanded(terms: Sequence[TrendTerm], names: Sequence[str]) -> list[Power | Function | Covariate]:
    out: list[Power | Function | Covariate] = []
    for term in terms:
        if isinstance(term, str):
            picks = (
                pick for n in range(DEGREES[term] + 1) for pick in itertools.combinations_with_replacement(names, n)
            )
            out += [Power(**{name: pick.count(name) for name in pick}) for pick in picks]
        else:
            out.append(term)
    return [term for k, term in enumerate(out) if term not in out[:k]]


def _unique(labels: Sequence[str]) -> list[str]:
    return [
        label if label not in labels[:k] else f"{label} #{labels[: k + 1].count(label)}"
        for k, label in enumerate(labels)
    ]

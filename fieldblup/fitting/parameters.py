"""What a model leaves open, as a vector without units whose start and bounds come from the data."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from fieldblup.fitting import matrices
from fieldblup.fitting.sample import Reach, Sample
from fieldblup.kriging.near.conditionals import Derivative, Variable
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Factor, Kernel, PowerLaw, Stationary, Sum, Term
from fieldblup.model.kernels.coregional import Coregional, variables_of
from fieldblup.model.kernels.geometry import EARTH_RADIUS
from fieldblup.model.kernels.parameters import Duration, Parameter, is_estimate
from fieldblup.model.noise import by_channel
from fieldblup.model.specification import Specification

M = TypeVar("M", bound=Specification)

_VARIANCES = 25.0
"""The bound on the logarithm of a variance, relative to the data's."""
_SHEAR = 7.0
"""The bound on the shear of a turned kernel: lengths in the ratio e⁷ along a diagonal."""
_PLAIN = ("angle", "correlation")
_ROOM = 1e-3
"""The share by which a shape stays below its ceiling, so that a gradient can be taken at the bound."""


@dataclass(frozen=True)
class Bounds:
    """How far a fit may go."""

    shortest: float = 0.05
    """The least length, in spacings of the data."""
    longest: float = 10.0
    """The largest length, in extents of the data."""
    order: int = 0
    """The derivatives that the field must have."""
    widening: float = 1.0
    """A factor by which the declared bounds of a shape are widened."""


@dataclass(frozen=True)
class Unknown:
    """One entry of the vector: the logarithm of a value in its `unit`, or an angle."""

    kind: Literal["length", "angle", "shape", "variance", "white", "sill", "correlation"]
    """A variance is "white" if it is a nugget or a noise. The last two make up the matrices of several variables."""
    start: float
    low: float
    high: float
    unit: float = 1.0

    def value(self, entry: float) -> float:
        return entry if self.kind in _PLAIN else self.unit * math.exp(entry)


class Shapes:
    """The open parameters of a kernel's factors, by the factor's place in `Kernel.factors` and the parameter.

    Two open lengths and their angle enter as the lengths along the coordinates and a shear. Unlike an angle, that
    is well defined for a circle, and does not depend on the coordinates' units.
    """

    def __init__(self, kernel: Kernel, reach: Mapping[str, Reach], bounds: Bounds) -> None:
        self._factors, self._ties, self._reach, self._bounds = kernel.factors, kernel.ties, reach, bounds
        self.unknowns: dict[tuple[int, Parameter], Unknown] = {}
        self._sheared: set[int] = set()
        self._completed: dict[tuple[float, ...], Factor] = {}
        structured = [term for term in kernel.terms if not any(factor.white for factor in term.factors)]
        ranks = iter(np.arange(1, len(structured) + 1) / (len(structured) + 1))
        shares = [next(ranks) if term in structured else 0.5 for term in kernel.terms]
        starts = [share for term, share in zip(kernel.terms, shares, strict=True) for _ in term.factors]
        for k in dict.fromkeys(self._ties):
            self._add(k, starts[k])

    def _add(self, k: int, share: float) -> None:
        """`share` spreads the starting lengths of nested terms from the spacing (0) to the extent (1)."""
        factor, bounds = self._factors[k], self._bounds
        alike = len({self._reach[name].is_time for name in factor.names}) < 2
        if not alike and isinstance(factor, Stationary) and factor.length is None:
            factor = factor.replace(length=dict.fromkeys(factor.names))
            self._factors = (*self._factors[:k], factor, *self._factors[k + 1 :])
        left = [one for one in factor.declared(bounds.order) if one.value is None]
        if sum(one.name == "angle" or one.along in factor.names[:2] for one in left) == 3 and not _is_tilted(factor):
            self._sheared.add(k)
        for one in left:
            if one.kind == "length":
                own = [self._reach[n] for n in ([one.along] if one.along and k in self._sheared else one.spans)]
                unit = math.radians(EARTH_RADIUS) if isinstance(factor, Stationary) and factor.sphere else 1.0
                spacing = min(reach.spacing for reach in own)
                span = math.log(max(reach.extent for reach in own) / spacing)
                ends = math.log(bounds.shortest), span + math.log(bounds.longest)
                self.unknowns[k, one] = Unknown("length", share * span, *ends, unit * spacing)
            elif one.kind == "angle":
                start, end = (0.0, _SHEAR) if k in self._sheared else (0.3, math.inf)
                self.unknowns[k, one] = Unknown("angle", start, -end, end)
            else:
                least, typical, largest = one.bounds
                least = bounds.order + (least - bounds.order) / bounds.widening
                largest = min(largest * bounds.widening, one.ceiling * (1 - _ROOM))
                self.unknowns[k, one] = Unknown("shape", *map(math.log, (typical, least, largest)))

    def factors(self, vector: Sequence[float]) -> list[Factor]:
        """All the kernel's factors. One whose entries have not changed is the same object as before."""
        entries: dict[int, dict[Parameter, float]] = {k: {} for k in self._ties}
        for ((k, one), unknown), entry in zip(self.unknowns.items(), vector, strict=False):
            entries[k][one] = unknown.value(entry)
        keys = {k: (k, *values.values()) for k, values in entries.items()}
        for k, key in keys.items():
            if key not in self._completed:
                self._completed[key] = self._factors[k].completed(self._as_given(k, entries[k]))
        return [self._completed[keys[k]] for k in self._ties]

    def _as_given(self, k: int, values: dict[Parameter, float]) -> dict[Parameter, float]:
        """The values as the factor's keywords take them."""
        for angle in [one for one in values if one.kind == "angle"]:
            if k in self._sheared:
                first, second = (next(one for one in values if one.along == name) for name in angle.spans)
                values[first], values[second], values[angle] = _turned(values[first], values[second], values[angle])
            half = (
                180 if _is_tilted(self._factors[k]) and angle.name != "roll" else 90
            )  # half a turn mirrors later ones
            values[angle] = (math.degrees(values[angle]) + half) % (2 * half) - half
        timed = [one for one in values if one.kind == "length" and self._reach[one.along or one.spans[0]].is_time]
        return values | {one: Duration(values[one]) for one in timed}


def _is_tilted(factor: Factor) -> bool:
    return isinstance(factor, Stationary) and bool(factor.turns.keys() - {"angle"})


def _turned(first: float, second: float, shear: float) -> tuple[float, float, float]:
    """The lengths and angle of the ellipse with these half-widths along the axes, and the correlation tanh(shear)."""
    a, b, cross = first * first, second * second, first * second * math.tanh(shear)
    longer = (a + b) / 2 + math.hypot((a - b) / 2, cross)
    shorter = a * b / math.cosh(shear) ** 2 / longer
    angle = math.atan2(2 * cross, abs(a - b)) / 2
    return (math.sqrt(longer), math.sqrt(shorter), angle) if a >= b else (math.sqrt(shorter), math.sqrt(longer), -angle)


class Parameters(Generic[M]):
    """Those of `Shapes`, then the variances by the number of their term, then the noises, then any matrices.

    A variance enters as the semivariance at the data's spacing, which the data determine whatever the lengths are. If
    no variance is given, the first is left out of the vector: a common `scale` of all has a closed form.
    """

    def __init__(self, model: M, sample: Sample, bounds: Bounds) -> None:
        self.model, self._sample = model, sample
        self._shapes = Shapes(model.kernel, sample.reach, bounds)
        terms, noise = model.kernel.terms, by_channel(model.noise)
        structured = [t for t, term in enumerate(terms) if not any(factor.white for factor in term.factors)]
        self._variables = variables = variables_of(model.kernel)
        each = matrices.roughness_by_variable(sample, variables) if variables else list(sample.roughness.values())[:1]
        typical = min(each)
        self._variances = {
            t: Unknown("variance", -math.log(len(structured)), -_VARIANCES, _VARIANCES, typical)
            if t in structured
            else Unknown("white", 0.0, -_VARIANCES, _VARIANCES, typical / 10)
            for t, term in enumerate(terms)
            if term.variance is None
        }
        self._noises: dict[tuple[Any, ...], Unknown] = {
            key: Unknown("white", 0.0, -_VARIANCES, _VARIANCES, self._noise_unit(key, typical) / 10)
            for key, one in noise.items()
            if is_estimate(one)
        }
        if variables and self._noises:
            self._noises = {
                Variable(variables.name, k): Unknown("white", 0.0, -_VARIANCES, _VARIANCES, one / 10)
                for k, one in enumerate(each)
            }
        self.given_noise: dict[tuple[Any, ...], float] = {
            key: one * sample.factors[key] ** 2
            for key, one in noise.items()
            if isinstance(one, float) and one and key in sample.factors
        }
        """That of the channels which have a single variance, in the engine's units."""
        given = [term.variance for term in terms] + [one for one in noise.values() if not is_estimate(one)]
        self.scalable = not any(np.any(one) for one in given if one is not None)
        self._anchor = next(t for t in [*structured, *self._variances] if t in self._variances) if self.scalable else -1
        self.unknowns: dict[tuple[Any, ...], Unknown] = {
            **{(k, one.name, one.along): unknown for (k, one), unknown in self._shapes.unknowns.items()},
            **{("variance", t): unknown for t, unknown in self._variances.items() if t != self._anchor},
            **{("noise", key): unknown for key, unknown in self._noises.items()},
        }
        self._matrices: dict[tuple[float, ...], Factor] = {}
        for t, term in enumerate(terms):
            if any(isinstance(factor, Coregional) and factor.omitted for factor in term.factors):
                share = -math.log(len(structured) if t in structured else 2)
                for k, one in enumerate(each):
                    self.unknowns["sill", t, k] = Unknown("sill", share, -_VARIANCES, _VARIANCES, one)
                for pair in matrices.pairs(len(each)):
                    self.unknowns["correlation", t, pair] = Unknown(
                        "correlation", 0.0, -matrices.STEEPEST, matrices.STEEPEST
                    )
        self.start, self.low, self.high = (
            np.array([getattr(one, what) for one in self.unknowns.values()]) for what in ("start", "low", "high")
        )
        self._sizes: dict[int, tuple[Factor, float]] = {}

    def _noise_unit(self, key: Derivative, typical: float) -> float:
        spacings = (self._sample.reach[name].spacing for name in key)
        return self._sample.roughness.get(key, typical) / math.prod(spacings) ** 2

    def of_kind(self, *kinds: str) -> Array:
        """Which entries of the vector are of these kinds."""
        return np.array([one.kind in kinds for one in self.unknowns.values()], dtype=bool)

    @cached_property
    def _meanings(self) -> list[list[Hashable]]:
        """Names for each entry that hold in other kernels too: a length has one for each of its coordinates."""
        terms = [t for t, term in enumerate(self.model.kernel.terms) for _ in term.factors]
        factors, shapes = self.model.kernel.factors, self._shapes.unknowns
        own = ((terms[k], one.name, [one.along] if one.along else factors[k].names) for k, one in shapes)
        return [[(t, name, along) for along in names] for t, name, names in own] + [
            [key] for key in list(self.unknowns)[len(shapes) :]
        ]

    def values(self, vector: Array) -> dict[Hashable, float]:
        """The entries in their units, for `near`."""
        triples = zip(self._meanings, self.unknowns.values(), vector.tolist(), strict=True)
        return {key: one.value(entry) for keys, one, entry in triples for key in keys}

    def near(self, values: Mapping[Any, float]) -> Array:
        """The start, with the values of another fit where that has them."""
        vector = self.start.copy()
        for k, (keys, one) in enumerate(zip(self._meanings, self.unknowns.values(), strict=True)):
            if (value := values.get(keys[0])) is not None:
                vector[k] = value if one.kind in _PLAIN else math.log(value / one.unit)
        return np.asarray(np.clip(vector, self.low, self.high))

    def at(self, vector: Array, scale: float = 1.0) -> tuple[Kernel, dict[tuple[Any, ...], float]]:
        """The kernel, and in the engine's units the noise of the channels where that is estimated."""
        entries = vector.tolist()
        factors, rest = iter(self._shapes.factors(entries)), iter(entries[len(self._shapes.unknowns) :])
        terms = []
        for t, term in enumerate(self.model.kernel.terms):
            own, variance = tuple(next(factors) for _ in term.factors), term.variance
            if variance is None:
                unknown = self._variances[t]
                variance = scale * unknown.value(unknown.start if t == self._anchor else next(rest)) / self._size(own)
            if ("sill", t, 0) in self.unknowns:
                own = self._with_matrix(t, Term(variance, own), entries)
            terms.append(Term(variance, own))
        return Sum(terms), {key: scale * unknown.value(next(rest)) for key, unknown in self._noises.items()}

    def _with_matrix(self, t: int, term: Term, entries: Sequence[float]) -> tuple[Factor, ...]:
        """A term's factors. A matrix that has not changed is the same object as before."""
        (matrix,) = (factor for factor in term.factors if isinstance(factor, Coregional))
        others = [factor for factor in term.factors if factor is not matrix]
        size = (self._size(others) if others else 1.0) * (term.sill or 1.0)
        sills, angles = (
            [
                one.value(entry)
                for (key, one), entry in zip(self.unknowns.items(), entries, strict=True)
                if key[:2] == (kind, t)
            ]
            for kind in ("sill", "correlation")
        )
        if (key := (size, *sills, *angles)) not in self._matrices:
            self._matrices[key] = matrix.replace(matrix=matrices.matrix_of(sills, angles) / size)
        return tuple(self._matrices[key] if factor is matrix else factor for factor in term.factors)

    def _size(self, factors: Sequence[Factor]) -> float:
        """About the semivariance of a product of unit variance, at the data's spacing."""
        sizes = [(factor, self._measured(factor)) for factor in factors]
        semivariance = sum(size if isinstance(factor, Stationary) else 1.0 for factor, size in sizes)
        if factors[0].intrinsic:
            return semivariance
        return min(semivariance, 1.0) * math.prod(size for factor, size in sizes if not isinstance(factor, Stationary))

    def _measured(self, factor: Factor) -> float:
        """The semivariance of a stationary factor, and the mean variance of any other."""
        if id(factor) not in self._sizes:  # `Shapes` hands out each completed factor many times
            size, sample = 1.0, self._sample
            if isinstance(factor, Stationary):
                lags = [sample.reach[name].spacing / factor.length_along(name) for name in factor.names]
                r = math.hypot(*lags) / math.sqrt(len(lags))
                if isinstance(factor, PowerLaw):  # its lag may be so small that 1 − ρ would cancel
                    size = r**factor.exponent
                else:
                    size = max(1 - float(factor.correlation(np.array([r]))[0]), 1e-12)
            elif not factor.white:
                sites = sample.groups[0].observations.channels[0].sites
                size = float(sample.on_scales(factor).factors[0].own_variance(sites).mean()) or 1.0
            self._sizes[id(factor)] = factor, size
        return self._sizes[id(factor)][1]

    def fitted(self, vector: Array, scale: float = 1.0) -> M:
        """The model, with its noise in the form and the units in which it was given."""
        kernel, estimates = self.at(vector, scale)
        if self._variables and estimates:
            return self.model.replace(
                kernel=kernel, noise=dict(zip(self._variables.labels, estimates.values(), strict=True))
            )
        noise = by_channel(self.model.noise)
        noise |= {key: value / self._sample.factors.get(key, 1.0) ** 2 for key, value in estimates.items()}
        return self.model.replace(kernel=kernel, noise=noise if isinstance(self.model.noise, Mapping) else noise[()])

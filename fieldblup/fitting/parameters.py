"""What a model leaves open, as a vector without units whose start and bounds come from the data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Literal, TypeAlias, TypeVar

import numpy as np

from fieldblup.fitting import matrices
from fieldblup.fitting.sample import Sample, Spread
from fieldblup.kriging.near.conditionals import Derivative, NoiseKey, Variable
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Factor, Kernel, PowerLaw, Stationary, Sum, Term
from fieldblup.model.kernels.coregional import Coregional, variables_of
from fieldblup.model.kernels.geometry import EARTH_RADIUS
from fieldblup.model.kernels.parameters import Duration, Parameter, is_estimate
from fieldblup.model.noise import by_channel
from fieldblup.model.specification import Specification

M = TypeVar("M", bound=Specification)
Kind: TypeAlias = Literal["length", "angle", "shape", "variance", "white", "sill", "correlation"]
"""A variance is "white" if it is a nugget or a noise. The last two make up the matrices of several variables."""

_LOG_VARIANCE = 25.0
"""The bound on the logarithm of a variance over the data's. A search is held back at a condition number near e²⁵."""
_SHEAR = 7.0
"""The bound on the shear of a turned kernel: lengths in the ratio e⁷ along a diagonal."""
_BELOW_CEILING = 1e-3
"""The share by which a shape stays below its ceiling, so that a gradient can be taken at the bound."""
_AT_BOUND = 1e-6
"""How near to a bound an entry counts as having reached it."""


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

    kind: Kind
    start: float
    low: float
    high: float
    unit: float = 1.0

    @classmethod
    def variance(cls, kind: Kind, unit: float, shared_by: int = 1) -> Unknown:
        """A variance that starts at its unit, or at an equal share of it."""
        return cls(kind, -math.log(shared_by), -_LOG_VARIANCE, _LOG_VARIANCE, unit)

    @classmethod
    def white(cls, semivariance: float) -> Unknown:
        """A nugget or a noise, which starts at a tenth of the data's semivariance."""
        return cls.variance("white", semivariance / 10)

    def value(self, entry: float) -> float:
        """What an entry of the vector stands for."""
        return entry if self.kind in ("angle", "correlation") else self.unit * math.exp(entry)

    def entry(self, value: float) -> float:
        """The inverse of `value`."""
        return value if self.kind in ("angle", "correlation") else math.log(value / self.unit)


def is_structured(term: Term) -> bool:
    """Whether a term correlates different places along each of its coordinates."""
    return not any(factor.white for factor in term.factors)


class Shapes:
    """The open parameters of a kernel's factors, by the factor's place in `Kernel.factors` and the parameter.

    Two open lengths and their angle enter as the lengths along the coordinates and a shear. Unlike an angle, that
    is well defined for a circle, and does not depend on the coordinates' units.
    """

    def __init__(self, kernel: Kernel, spread: Mapping[str, Spread], bounds: Bounds) -> None:
        self._reach = spread
        self._bounds = bounds
        self._ties = kernel.ties
        self._factors = {place: self._with_own_lengths(kernel.factors[place]) for place in self._ties}
        self._sheared: set[int] = set()
        self._completed: dict[tuple[float, ...], Factor] = {}
        self.unknowns: dict[tuple[int, Parameter], Unknown] = {}
        shares = _starting_shares(kernel)
        for place, factor in self._factors.items():
            left_open = [parameter for parameter in factor.declared(bounds.order) if parameter.value is None]
            is_sheared = _is_sheared(factor, left_open)
            if is_sheared:
                self._sheared.add(place)
            for parameter in left_open:
                self.unknowns[place, parameter] = self._unknown(factor, parameter, is_sheared, shares[place])

    def _with_own_lengths(self, factor: Factor) -> Factor:
        """One length cannot serve both a time and a distance, so such a factor gets one for each coordinate."""
        mixes_units = len({self._reach[name].is_time for name in factor.names}) > 1
        if mixes_units and isinstance(factor, Stationary) and factor.length is None:
            return factor.replace(length=dict.fromkeys(factor.names))
        return factor

    def _unknown(self, factor: Factor, parameter: Parameter, is_sheared: bool, share: float) -> Unknown:
        bounds = self._bounds
        if parameter.kind == "length":
            names = [parameter.along] if parameter.along and is_sheared else parameter.spans
            spacing = min(self._reach[name].spacing for name in names)
            log_extent = math.log(max(self._reach[name].extent for name in names) / spacing)
            low, high = math.log(bounds.shortest), log_extent + math.log(bounds.longest)
            per_degree = math.radians(EARTH_RADIUS) if isinstance(factor, Stationary) and factor.sphere else 1.0
            return Unknown("length", share * log_extent, low, high, per_degree * spacing)
        if parameter.kind == "angle" and is_sheared:
            return Unknown("angle", 0.0, -_SHEAR, _SHEAR)
        if parameter.kind == "angle":  # It starts off the axes, where symmetry could leave it without a gradient.
            return Unknown("angle", 0.3, -math.inf, math.inf)
        least, typical, largest = parameter.bounds
        least = bounds.order + (least - bounds.order) / bounds.widening
        largest = min(largest * bounds.widening, parameter.ceiling * (1 - _BELOW_CEILING))
        return Unknown("shape", math.log(typical), math.log(least), math.log(largest))

    def factors(self, vector: Sequence[float]) -> list[Factor]:
        """All the kernel's factors. One whose entries have not changed is the same object as before."""
        values: dict[int, dict[Parameter, float]] = {place: {} for place in self._factors}
        for ((place, parameter), unknown), entry in zip(self.unknowns.items(), vector, strict=False):
            values[place][parameter] = unknown.value(entry)
        completed = {}
        for place, factor in self._factors.items():
            key = (place, *values[place].values())
            if key not in self._completed:
                self._completed[key] = factor.completed(self._as_keywords(place, values[place]))
            completed[place] = self._completed[key]
        return [completed[place] for place in self._ties]

    def _as_keywords(self, place: int, values: Mapping[Parameter, float]) -> dict[Parameter, float]:
        """The values as the factor's keywords take them: lengths along turned axes, degrees, and times."""
        values = dict(values)
        for angle in [parameter for parameter in values if parameter.kind == "angle"]:
            if place in self._sheared:
                by_coordinate = {parameter.along: parameter for parameter in values if parameter.kind == "length"}
                first, second = (by_coordinate[name] for name in angle.spans)
                values[first], values[second], values[angle] = _turned(values[first], values[second], values[angle])
            # Half a turn leaves an ellipse as it is, but it mirrors any turns that follow.
            period = 360 if _is_tilted(self._factors[place]) and angle.name != "roll" else 180
            values[angle] = (math.degrees(values[angle]) + period / 2) % period - period / 2
        for parameter, value in values.items():
            if parameter.kind == "length" and self._reach[parameter.along or parameter.spans[0]].is_time:
                values[parameter] = Duration(value)
        return values


def _starting_shares(kernel: Kernel) -> list[float]:
    """For each factor, where its lengths start between the spacing (0) and the extent (1). Nested terms start apart."""
    count = sum(map(is_structured, kernel.terms))
    shares = []
    rank = 0
    for term in kernel.terms:
        share = 0.5
        if is_structured(term):
            rank += 1
            share = rank / (count + 1)
        shares += [share for _ in term.factors]
    return shares


def _is_sheared(factor: Factor, left_open: Sequence[Parameter]) -> bool:
    """Whether the first two lengths and their angle are all open, and there is no other turn."""
    plane = factor.names[:2]
    in_plane = [parameter for parameter in left_open if parameter.name == "angle" or parameter.along in plane]
    return len(in_plane) == 3 and not _is_tilted(factor)


def _is_tilted(factor: Factor) -> bool:
    return isinstance(factor, Stationary) and bool(factor.turns.keys() - {"angle"})


def _turned(first: float, second: float, shear: float) -> tuple[float, float, float]:
    """The lengths and angle of the ellipse with these half-widths along the axes, and the correlation tanh(shear).

    The squared lengths are the eigenvalues of [[a, c], [c, b]].
    """
    a = first * first
    b = second * second
    c = first * second * math.tanh(shear)
    longer = (a + b) / 2 + math.hypot((a - b) / 2, c)
    shorter = a * b / math.cosh(shear) ** 2 / longer  # From the determinant, since a difference would cancel.
    angle = math.atan2(2 * c, abs(a - b)) / 2
    if a >= b:
        return math.sqrt(longer), math.sqrt(shorter), angle
    return math.sqrt(shorter), math.sqrt(longer), -angle


class Parameters(Generic[M]):
    """The vector of a model's open parameters. `unknowns` holds them in this order, and under these keys:

    - (place of the factor, keyword, coordinate) for those of `Shapes`;
    - ("variance", number of the term);
    - ("noise", channel or variable);
    - ("sill", number of the term, variable) and ("correlation", number of the term, two variables) for a matrix.

    A variance enters as the semivariance at the data's spacing, which the data determine whatever the lengths are. If
    no variance is given, the first is left out of the vector: a common `scale` of all has a closed form.
    """

    def __init__(self, model: M, sample: Sample, bounds: Bounds) -> None:
        self.model = model
        self._sample = sample
        self._variables = variables_of(model.kernel)
        self._shapes = Shapes(model.kernel, sample.spread, bounds)
        self._matrices: dict[tuple[float, ...], Factor] = {}
        self._sizes: dict[int, tuple[Factor, float]] = {}

        terms = model.kernel.terms
        noise = by_channel(model.noise)
        if self._variables:
            semivariances = matrices.roughness_by_variable(sample, self._variables)
        else:
            semivariances = [next(iter(sample.roughness.values()))]
        self._variances = self._open_variances(min(semivariances))
        self._noises = self._open_noises(semivariances)
        self.given_noise: dict[NoiseKey, float] = {
            channel: variance * sample.factors[channel] ** 2
            for channel, variance in noise.items()
            if isinstance(variance, float) and variance and channel in sample.factors
        }
        """That of the channels which have a single variance, in the engine's units."""

        given = [term.variance for term in terms if term.variance is not None]
        given += [variance for variance in noise.values() if not is_estimate(variance)]
        self.scalable = not any(np.any(variance) for variance in given)
        """Whether no variance is given, so that all can be multiplied by a common scale."""
        self._anchor = None
        """The term whose variance the scale stands in for: the first structured one, if there is any."""
        if self.scalable:
            self._anchor = min(self._variances, key=lambda number: not is_structured(terms[number]))

        self.unknowns: dict[tuple[Hashable, ...], Unknown] = {}
        for (place, parameter), unknown in self._shapes.unknowns.items():
            self.unknowns[place, parameter.name, parameter.along] = unknown
        for number, unknown in self._variances.items():
            if number != self._anchor:
                self.unknowns["variance", number] = unknown
        for key, unknown in self._noises.items():
            self.unknowns["noise", key] = unknown
        self.unknowns |= self._open_matrices(semivariances)
        self.start = np.array([unknown.start for unknown in self.unknowns.values()])
        self.low = np.array([unknown.low for unknown in self.unknowns.values()])
        self.high = np.array([unknown.high for unknown in self.unknowns.values()])

    def _open_variances(self, semivariance: float) -> dict[int, Unknown]:
        """By the number of their term. The structured terms start with equal shares of the semivariance."""
        terms = self.model.kernel.terms
        structured = sum(map(is_structured, terms))
        unknowns = {}
        for number, term in enumerate(terms):
            if term.variance is None and is_structured(term):
                unknowns[number] = Unknown.variance("variance", semivariance, shared_by=structured)
            elif term.variance is None:
                unknowns[number] = Unknown.white(semivariance)
        return unknowns

    def _open_noises(self, semivariances: Sequence[float]) -> dict[NoiseKey, Unknown]:
        """One for each channel whose noise is to be estimated, or for each of several variables."""
        channels = [channel for channel, variance in by_channel(self.model.noise).items() if is_estimate(variance)]
        if channels and self._variables:
            name = self._variables.name
            return {Variable(name, code): Unknown.white(size) for code, size in enumerate(semivariances)}
        return {channel: Unknown.white(self._of_channel(channel, min(semivariances))) for channel in channels}

    def _of_channel(self, channel: Derivative, otherwise: float) -> float:
        """The semivariance in a channel's own units."""
        spacings = (self._sample.spread[name].spacing for name in channel)
        return self._sample.roughness.get(channel, otherwise) / math.prod(spacings) ** 2

    def _open_matrices(self, semivariances: Sequence[float]) -> dict[tuple[Hashable, ...], Unknown]:
        """The variables start uncorrelated."""
        terms = self.model.kernel.terms
        structured = sum(map(is_structured, terms))
        uncorrelated = Unknown("correlation", 0.0, -matrices.STEEPEST, matrices.STEEPEST)
        unknowns: dict[tuple[Hashable, ...], Unknown] = {}
        for number, term in enumerate(terms):
            if matrices.has_open_matrix(term):
                shared_by = structured if is_structured(term) else 2
                for code, semivariance in enumerate(semivariances):
                    unknowns["sill", number, code] = Unknown.variance("sill", semivariance, shared_by)
                for pair in matrices.pairs(len(semivariances)):
                    unknowns["correlation", number, pair] = uncorrelated
        return unknowns

    def of_kind(self, *kinds: Kind) -> Array:
        """Which entries of the vector are of these kinds."""
        return np.array([unknown.kind in kinds for unknown in self.unknowns.values()], dtype=bool)

    def clipped(self, vector: Array) -> Array:
        """The nearest vector within the bounds."""
        return np.asarray(np.clip(vector, self.low, self.high))

    def at_lower_bound(self, vector: Array) -> dict[Hashable, str]:
        """The entries that have reached it, as `Fit.bounds` holds them."""
        return dict.fromkeys(itertools.compress(self.unknowns, vector <= self.low + _AT_BOUND), "lower")

    def at_upper_bound(self, vector: Array) -> dict[Hashable, str]:
        """The entries that have reached it, as `Fit.bounds` holds them."""
        return dict.fromkeys(itertools.compress(self.unknowns, vector >= self.high - _AT_BOUND), "upper")

    @cached_property
    def _meanings(self) -> list[list[Hashable]]:
        """Names for each entry that hold in other kernels too: a length has one for each of its coordinates."""
        kernel = self.model.kernel
        term_of_factor = [number for number, term in enumerate(kernel.terms) for _ in term.factors]
        meanings: list[list[Hashable]] = []
        for place, parameter in self._shapes.unknowns:
            names = [parameter.along] if parameter.along else kernel.factors[place].names
            meanings.append([(term_of_factor[place], parameter.name, name) for name in names])
        for key in list(self.unknowns)[len(meanings) :]:
            meanings.append([key])
        return meanings

    def values(self, vector: Array) -> dict[Hashable, float]:
        """The entries in their units, for `near`."""
        values = {}
        for meanings, unknown, entry in zip(self._meanings, self.unknowns.values(), vector.tolist(), strict=True):
            values.update(dict.fromkeys(meanings, unknown.value(entry)))
        return values

    def near(self, values: Mapping[Hashable, float]) -> Array:
        """The start, with the `values` of another fit where that has them."""
        vector = self.start.copy()
        for position, (meanings, unknown) in enumerate(zip(self._meanings, self.unknowns.values(), strict=True)):
            if meanings[0] in values:
                vector[position] = unknown.entry(values[meanings[0]])
        return self.clipped(vector)

    def at(self, vector: Array, scale: float = 1.0) -> tuple[Kernel, dict[NoiseKey, float]]:
        """The kernel, and in the engine's units the noise of the channels where that is estimated."""
        entries = dict(zip(self.unknowns, vector.tolist(), strict=True))
        all_factors = iter(self._shapes.factors(list(entries.values())))
        terms = []
        for number, given in enumerate(self.model.kernel.terms):
            factors = tuple(itertools.islice(all_factors, len(given.factors)))
            variance = given.variance
            if variance is None:
                unknown = self._variances[number]
                entry = unknown.start if number == self._anchor else entries["variance", number]
                variance = scale * unknown.value(entry) / self._semivariance(factors)
            term = Term(variance, factors)
            terms.append(self._with_matrix(number, term, entries) if ("sill", number, 0) in entries else term)
        noise = {key: scale * unknown.value(entries["noise", key]) for key, unknown in self._noises.items()}
        return Sum(terms), noise

    def _with_matrix(self, number: int, term: Term, entries: Mapping[tuple[Hashable, ...], float]) -> Term:
        """A term with its open matrix filled in. A matrix that has not changed is the same object as before."""

        def values_of(keys: Iterable[tuple[Hashable, ...]]) -> list[float]:
            return [self.unknowns[key].value(entries[key]) for key in keys]

        (matrix,) = (factor for factor in term.factors if isinstance(factor, Coregional))
        count = len(matrix.labels)
        sills = values_of(("sill", number, code) for code in range(count))
        angles = values_of(("correlation", number, pair) for pair in matrices.pairs(count))
        others = [factor for factor in term.factors if factor is not matrix]
        size = (self._semivariance(others) if others else 1.0) * (term.sill or 1.0)
        key = (size, *sills, *angles)
        if key not in self._matrices:
            self._matrices[key] = matrix.replace(matrix=matrices.matrix_of(sills, angles) / size)
        factors = tuple(self._matrices[key] if factor is matrix else factor for factor in term.factors)
        return Term(term.variance, factors)

    def _semivariance(self, factors: Sequence[Factor]) -> float:
        """About that of a product of unit variance, at the data's spacing."""
        semivariance = 0.0
        variance = 1.0
        for factor in factors:
            if isinstance(factor, Stationary):
                semivariance += self._size(factor)
            else:
                semivariance += 1.0
                variance *= self._size(factor)
        return semivariance if factors[0].intrinsic else min(semivariance, 1.0) * variance

    def _size(self, factor: Factor) -> float:
        """`_measured`, once for each completed factor. The factor is kept, so that no other can get its id."""
        if id(factor) not in self._sizes:
            self._sizes[id(factor)] = factor, self._measured(factor)
        return self._sizes[id(factor)][1]

    def _measured(self, factor: Factor) -> float:
        """The semivariance of a stationary factor at the data's spacing, and the mean variance of any other."""
        if isinstance(factor, Stationary):
            lags = [self._sample.spread[name].spacing / factor.length_along(name) for name in factor.names]
            lag = math.hypot(*lags) / math.sqrt(len(lags))
            if isinstance(factor, PowerLaw):  # Its lag may be so small that 1 − ρ would cancel.
                return float(lag**factor.exponent)
            return max(1 - float(factor.correlation(np.array([lag]))[0]), 1e-12)
        if factor.white:
            return 1.0
        sites = self._sample.groups[0].observations.channels[0].sites
        return float(self._sample.on_scales(factor).factors[0].own_variance(sites).mean()) or 1.0

    def fitted(self, vector: Array, scale: float = 1.0) -> M:
        """The model, with its noise in the form and the units in which it was given."""
        kernel, estimates = self.at(vector, scale)
        if self._variables and estimates:
            by_variable = dict(zip(self._variables.labels, estimates.values(), strict=True))
            return self.model.replace(kernel=kernel, noise=by_variable)
        noise = by_channel(self.model.noise)
        for channel in noise:
            if channel in estimates:
                noise[channel] = estimates[channel] / self._sample.factors.get(channel, 1.0) ** 2
        return self.model.replace(kernel=kernel, noise=noise if isinstance(self.model.noise, Mapping) else noise[()])

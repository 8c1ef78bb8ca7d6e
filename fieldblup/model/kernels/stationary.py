"""Kernels that are a function of distance."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypedDict

import numpy as np

from fieldblup.errors import InputError, listed
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels.base import Factor
from fieldblup.model.kernels.cell_means import by_quadrature
from fieldblup.model.kernels.geometry import EARTH_RADIUS, TURNS, Flat, Geometry, Round
from fieldblup.model.kernels.parameters import (
    Duration,
    Extent,
    Frozen,
    LengthLike,
    Parameter,
    extent,
    finite,
    is_estimate,
    positive,
)

_NARROWEST_CELL = 0.25
"""In lengths. The closed form for narrower cells would lose its digits, as a difference of nearly equal tails."""


class StationaryKeywords(TypedDict, total=False):
    """The keywords of `Stationary`, which a subclass with a shape parameter passes on."""

    rate: float | None
    angle: float | str | None
    dip: float | str | None
    roll: float | str | None
    sphere: bool | None
    period: Extent | None


class _Step(NamedTuple):
    """One differentiation of a kernel K(a, b)."""

    of_b: bool
    axis: int


class Stationary(Factor):
    """The base class of kernels that are a function of r, the distance divided by the length.

    A subclass defines `correlation`. To allow derivatives it also sets `smoothness` and defines `slope`. Further
    parameters, listed in `shapes`, can be given as ``"estimate"``.

    Parameters
    ----------
    name : str or tuple of str
        The coordinate. A tuple makes a radial kernel.
    length : float, str, timedelta or mapping, optional
        On a time coordinate it carries its unit, as in ``"30D"``. A radial kernel may take one per name. A length
        that is left out or None is estimated by `Model.fit`.
    rate : float, optional
        λ = √(2ν)/length, instead of the length, for the Matérn kernels.
    angle : float or "estimate", optional
        Degrees by which the first axis is turned towards the second.
    dip, roll : float or "estimate", optional
        With three coordinates: degrees by which the first axis is then lifted towards the third, and by which after
        that the second is turned towards the third.
    sphere : bool
        The names are (latitude, longitude) in degrees, and distances are chords in km.
    period : float, str or timedelta, optional
        Wraps a single coordinate onto a circle of this circumference; distances are its chords.

    Examples
    --------
    >>> class Cauchy(fb.Stationary):
    ...     def correlation(self, r):
    ...         return 1 / (1 + r**2)
    >>> Cauchy(("x", "y"), length=300)
    Cauchy(('x', 'y'), length=300)
    """

    analytic = False
    """Whether ρ is analytic for r > 0 and does not swing, so that polynomials can stand for far observations."""
    most_dimensions: float = math.inf
    """The dimension up to which the correlation is positive definite."""
    shapes: Mapping[str, tuple[float, float, float]] = Frozen({})
    """Further keywords, each with its least, a typical and its largest value in a fit."""
    ceilings: Mapping[str, float] = Frozen({})
    """For some of `shapes`, the value beyond which the kernel does not exist."""

    def __init__(
        self,
        name: str | Sequence[str],
        length: LengthLike = None,
        *,
        rate: float | None = None,
        angle: float | str | None = None,
        dip: float | str | None = None,
        roll: float | str | None = None,
        sphere: bool | None = False,
        period: Extent | None = None,
        **shape: object,
    ) -> None:
        super().__init__(name, **shape)  # first without the rest, since checking that needs the names and the shape
        if unknown := set(shape) - set(self.shapes):
            raise InputError(f"{type(self).__name__} has no parameter {listed(unknown)}.")
        if rate is not None:
            if length is not None:
                raise InputError("Give `length` or `rate`, not both.")
            length = self._length_for(positive(rate, "`rate`"))
        super().__init__(
            name,
            **shape,
            length=self._checked_length(length),
            angle=_checked_turn(angle, "`angle`"),
            dip=_checked_turn(dip, "`dip`"),
            roll=_checked_turn(roll, "`roll`"),
            sphere=bool(sphere) or None,
            period=None if period is None else extent(period, "`period`"),
        )
        self._check_geometry()

    @abstractmethod
    def correlation(self, r: Array) -> Array:
        """ρ(r), with ρ(0) = 1."""

    def slope(self, r: Array, m: int) -> Array:
        """(1/r d/dr)ᵐ ρ(r) for m ≥ 1. Where that has no limit at r = 0, return 0 there."""
        raise InputError(f"{type(self).__name__} must define `slope` to be used with derivatives.")

    def tail(self, r: Array, m: int) -> Array | None:
        """ρ integrated m times (1 or 2) from r to infinity, if that has a closed form."""
        return None

    def _length_for(self, rate: float) -> float:
        raise InputError(f"`rate` belongs to the Matérn kernels; give {type(self).__name__} a `length`.")

    def _checked_length(self, length: LengthLike) -> float | dict[str, float | None] | None:
        def checked(value: Extent | None) -> float | None:
            if value is None or is_estimate(value):
                return None
            return extent(value, f"The length on {listed(self.names)}")

        if not isinstance(length, Mapping):
            return checked(length)
        if set(length) != set(self.names):
            raise InputError(f"`length` names {listed(length)}, but the kernel's coordinates are {listed(self.names)}.")
        if len(self.names) == 1:
            return checked(length[self.names[0]])
        return {name: checked(length[name]) for name in self.names}

    def _check_geometry(self) -> None:
        count = len(self.names)
        if self.sphere and (count != 2 or isinstance(self.length, Mapping) or "angle" in self.parameters):
            raise InputError("`sphere=True` takes the names (latitude, longitude), one length in km and no angle.")
        if self.period is not None and count != 1:
            raise InputError("`period` wraps a single coordinate; multiply by a kernel for the others.")
        if "angle" in self.parameters and count < 2:
            raise InputError("`angle` turns the first coordinate towards the second, so it needs two.")
        if ("dip" in self.parameters or "roll" in self.parameters) and count < 3:
            raise InputError("`dip` and `roll` turn an axis towards the third coordinate, so they need three.")
        dimensions = count + 1 if self.wraps else count  # chords lie in the surrounding space
        if dimensions > self.most_dimensions:
            raise InputError(
                f"{type(self).__name__} is not positive definite in {dimensions} dimensions, only in up to "
                f"{self.most_dimensions}. Use a Matérn kernel, or a product."
            )

    @property
    def length(self) -> float | dict[str, float | None] | None:
        """A number, a mapping by coordinate, or None before a fit. Times are in seconds."""
        length = self.parameters.get("length")
        return dict(length) if isinstance(length, Mapping) else length

    @property
    def lengths(self) -> dict[str, Any]:
        """The length for each coordinate."""
        length = self.length
        return length if isinstance(length, dict) else dict.fromkeys(self.names, length)

    @property
    def _one_length(self) -> float:
        """`length`, where it is known to be a number: in a complete kernel on one coordinate or on the sphere."""
        length: float = self.parameters["length"]
        return length

    @property
    def angle(self) -> float | str:
        angle: float | str = self.parameters.get("angle", 0.0)
        return angle

    @property
    def turns(self) -> dict[str, float | str]:
        """Those of `angle`, `dip` and `roll` that are open or not 0."""
        return {key: self.parameters[key] for key in TURNS if self.parameters.get(key)}

    @property
    def sphere(self) -> bool:
        return "sphere" in self.parameters

    @property
    def period(self) -> float | Duration | None:
        return self.parameters.get("period")

    def declared(self, order: int = 0) -> list[Parameter]:
        parameters = self._declared_lengths()
        for name, value in self.parameters.items():
            known = None if is_estimate(value) else value
            if name in TURNS:
                plane = tuple(self.names[axis] for axis in TURNS[name])
                parameters.append(Parameter(name, "angle", known, spans=plane))
            elif name in self.shapes:
                bounds = self.shape_bounds(name, order)
                ceiling = self.ceilings.get(name, math.inf)
                parameters.append(Parameter(name, "shape", known, bounds=bounds, ceiling=ceiling))
        return parameters

    def _declared_lengths(self) -> list[Parameter]:
        """An angle that is left open gives each coordinate its own length, or there would be nothing to turn."""
        length = self.length
        turns = self.turns
        has_open_turn = any(map(is_estimate, turns.values()))
        if not isinstance(length, dict) and not (length is None and has_open_turn):
            return [Parameter("length", "length", length, spans=self.names)]
        turned_axes = sorted({axis for key in turns for axis in TURNS[key]})
        turned = tuple(self.names[axis] for axis in turned_axes)
        return [
            Parameter("length", "length", value, along=name, spans=turned if name in turned else (name,))
            for name, value in self.lengths.items()
        ]

    def shape_bounds(self, name: str, order: int) -> tuple[float, float, float]:
        """An entry of `shapes`, for a field that must have `order` derivatives."""
        return self.shapes[name]

    @property
    def wraps(self) -> object:
        return self.sphere or self.period

    @cached_property
    def geometry(self) -> Geometry:
        if self.sphere:
            return Round(EARTH_RADIUS / self._one_length, 360.0)
        if self.period is not None:
            return Round(self.period / (2 * math.pi * self._one_length), self.period)
        turns = [self.parameters.get(key, 0.0) for key in TURNS]
        angles = [0.0 if is_estimate(turn) else turn for turn in turns]
        length = self.parameters["length"]
        lengths = list(length.values()) if isinstance(length, Mapping) else [length for _ in self.names]
        return Flat.of(lengths, angles)

    def length_along(self, name: str) -> float:
        if isinstance(self.geometry, Flat):
            return 1 / float(np.linalg.norm(self.geometry.stretch[:, self.names.index(name)]))
        return math.degrees(self._one_length / EARTH_RADIUS) if self.sphere else float(self._one_length)

    def shifts_along(self, name: str) -> bool:
        return not (self.sphere and name == self.names[0])

    def scaled(self, positions: Sequence[Array]) -> list[Array]:
        return self.geometry.embed(positions)

    def wrapped(self, sites: Sites) -> Sites:
        if not isinstance(self.geometry, Round):
            return sites
        last = sites[self.names[-1]]
        at = np.mod(last.at, self.geometry.period)
        if self.sphere:
            at_a_pole = abs(sites[self.names[0]].at) == 90
            if at_a_pole.any():  # where all longitudes are one point
                at = np.where(at_a_pole & sites.is_value, 0.0, at)
        return sites.with_functionals({self.names[-1]: Functional(at, last.order, last.width)})

    def check_sites(self, sites: Sites) -> None:
        super().check_sites(sites)
        if self.sphere and (abs(sites[self.names[0]].at) > 90 + 1e-9).any():
            raise InputError(
                f"{self.names[0]!r} has values beyond ±90. With `sphere=True` the names are (latitude, longitude), "
                "in this order and in degrees."
            )

    def at_points(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array:
        """Faà di Bruno's formula for ρ as a function of u = r²/2.

        Each partition of the differentiations into m blocks adds dᵐρ/duᵐ times the product of the blocks' derivatives
        of u.
        """
        r = self.geometry.distance(a, b)
        if not any(p) and not any(q):
            return self.correlation(r)
        steps = [_Step(False, axis) for axis, order in enumerate(p) for _ in range(order)]
        steps += [_Step(True, axis) for axis, order in enumerate(q) for _ in range(order)]
        partials: dict[tuple[_Step, ...], Array | None] = {}
        weights: dict[int, Array | float] = {}
        for partition in _partitions(steps):
            for block in set(partition) - set(partials):
                along_a = [step.axis for step in block if not step.of_b]
                along_b = [step.axis for step in block if step.of_b]
                partials[block] = self.geometry.partial(a, b, along_a, along_b)
            parts = [partials[block] for block in partition]
            nonzero = [part for part in parts if part is not None]
            m = len(partition)
            if len(nonzero) == m:
                weights[m] = weights.get(m, 0.0) + math.prod(nonzero)
        return np.asarray(sum(weight * self.slope(r, m) for m, weight in weights.items()))

    def over_cells(self, a: Sites, b: Sites) -> Array:
        """In closed form on a line, except for cells so narrow that its differences would cancel."""
        if isinstance(self.geometry, Round):
            return by_quadrature(self, a, b, self.geometry.period)
        if len(self.names) > 1 or self.tail(np.zeros(1), 1) is None:
            return super().over_cells(a, b)
        name = self.names[0]
        closed = np.full(a.shape, bool(a.is_value & b.is_value))
        for width in (a[name].width, b[name].width):
            closed &= (width == 0) | (width > _NARROWEST_CELL * self._one_length)
        out = np.empty(a.shape)
        if closed.any():
            out[closed] = self._closed_form(a.take(closed)[name], b.take(closed)[name])
        if not closed.all():
            out[~closed] = super().over_cells(a.take(~closed), b.take(~closed))
        return out

    def _closed_form(self, a: Functional, b: Functional) -> Array:
        """The mean of ρ over two cells on a line, whose widths are u and v lengths. One of them may be a point."""

        def tail(lag: Array, m: int) -> Array:
            return np.asarray(self.tail(abs(lag), m))

        def integral_to(lag: Array) -> Array:
            return np.asarray(np.sign(lag) * (half_area - tail(lag, 1)))

        half_area = tail(np.zeros(1), 1)
        lag = (a.at - b.at) / self._one_length
        u, v = a.width / self._one_length, b.width / self._one_length
        outer, inner = (u + v) / 2, (u - v) / 2
        if not (u.any() and v.any()):
            return np.asarray((integral_to(lag + outer) - integral_to(lag - outer)) / (u + v))
        overlap = np.clip(outer - abs(lag), 0, np.minimum(u, v))
        corners = tail(lag + outer, 2) + tail(lag - outer, 2) - tail(lag + inner, 2) - tail(lag - inner, 2)
        return np.asarray((corners + 2 * half_area * overlap) / (u * v))


def _checked_turn(degrees: float | str | None, what: str) -> float | str | None:
    return degrees if degrees is None or is_estimate(degrees) else finite(degrees, what)


def _partitions(steps: Sequence[_Step]) -> Iterator[list[tuple[_Step, ...]]]:
    """Every way to divide the steps into blocks."""
    if not steps:
        yield []
        return
    first, *others = steps
    for partition in _partitions(others):
        yield [(first,), *partition]
        for k, block in enumerate(partition):
            yield [*partition[:k], (first, *block), *partition[k + 1 :]]

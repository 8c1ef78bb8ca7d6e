"""Kernels that are a function of distance."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fieldblup.errors import InputError, listed
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Functional, Sites
from fieldblup.model.kernels.base import Factor
from fieldblup.model.kernels.cell_means import by_quadrature
from fieldblup.model.kernels.geometry import EARTH_RADIUS, TURNS, Flat, Geometry, Round
from fieldblup.model.kernels.parameters import Duration, Frozen, Parameter, extent, finite, is_estimate, positive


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
        length: Any = None,
        *,
        rate: float | None = None,
        angle: float | str | None = None,
        dip: float | str | None = None,
        roll: float | str | None = None,
        sphere: bool | None = False,
        period: Any = None,
        **shape: Any,
    ) -> None:
        super().__init__(name, **shape)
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
            **{
                key: one if one is None or is_estimate(one) else finite(one, f"`{key}`")
                for key, one in zip(TURNS, (angle, dip, roll), strict=True)
            },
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

    def _checked_length(self, length: Any) -> float | dict[str, float | None] | None:
        def one(value: Any) -> float | None:
            return None if value is None or is_estimate(value) else extent(value, f"The length on {listed(self.names)}")

        if not isinstance(length, Mapping):
            return one(length)
        if set(length) != set(self.names):
            raise InputError(f"`length` names {listed(length)}, but the kernel's coordinates are {listed(self.names)}.")
        return {name: one(length[name]) for name in self.names} if len(length) > 1 else one(length[self.names[0]])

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
        if (count := count + bool(self.wraps)) > self.most_dimensions:  # chords lie in the surrounding space
            raise InputError(
                f"{type(self).__name__} is not positive definite in {count} dimensions, only in up to "
                f"{self.most_dimensions}. Use a Matérn kernel, or a product."
            )

    @property
    def length(self) -> Any:
        """A number, a mapping by coordinate, or None before a fit. Times are in seconds."""
        length = self.parameters.get("length")
        return dict(length) if isinstance(length, Mapping) else length

    @property
    def lengths(self) -> dict[str, Any]:
        """The length for each coordinate."""
        return self.length if isinstance(self.length, dict) else dict.fromkeys(self.names, self.length)

    @property
    def angle(self) -> Any:
        return self.parameters.get("angle", 0.0)

    @property
    def turns(self) -> dict[str, Any]:
        """Those of `angle`, `dip` and `roll` that are open or not 0."""
        return {key: self.parameters[key] for key in TURNS if self.parameters.get(key)}

    @property
    def sphere(self) -> bool:
        return "sphere" in self.parameters

    @property
    def period(self) -> float | Duration | None:
        return self.parameters.get("period")

    def declared(self, order: int = 0) -> list[Parameter]:
        """An angle that is left open gives each coordinate its own length, or there would be nothing to turn."""
        turned = tuple(name for k, name in enumerate(self.names) if any(k in TURNS[key] for key in self.turns))
        if isinstance(self.length, dict) or (self.length is None and any(map(is_estimate, self.turns.values()))):
            out = [
                Parameter("length", "length", length, name, turned if name in turned else (name,))
                for name, length in self.lengths.items()
            ]
        else:
            out = [Parameter("length", "length", self.length, spans=self.names)]
        for name, value in self.parameters.items():
            known = None if is_estimate(value) else value
            if name in TURNS:
                out.append(Parameter(name, "angle", known, spans=tuple(self.names[k] for k in TURNS[name])))
            elif name in self.shapes:
                bounds, ceiling = self.shape_bounds(name, order), self.ceilings.get(name, math.inf)
                out.append(Parameter(name, "shape", known, bounds=bounds, ceiling=ceiling))
        return out

    def shape_bounds(self, name: str, order: int) -> tuple[float, float, float]:
        return self.shapes[name]

    @property
    def wraps(self) -> object:
        return self.sphere or self.period

    @cached_property
    def geometry(self) -> Geometry:
        if self.sphere:
            return Round(EARTH_RADIUS / self.length, 360.0)
        if self.period is not None:
            return Round(self.period / (2 * math.pi * self.length), self.period)
        angles = [self.parameters.get(key, 0.0) for key in TURNS]
        return Flat.of(list(self.lengths.values()), [0.0 if is_estimate(one) else one for one in angles])

    def length_along(self, name: str) -> float:
        if isinstance(self.geometry, Flat):
            return 1 / float(np.linalg.norm(self.geometry.stretch[:, self.names.index(name)]))
        return math.degrees(self.length / EARTH_RADIUS) if self.sphere else float(self.length)

    def shifts_along(self, name: str) -> bool:
        return not (self.sphere and name == self.names[0])

    def scaled(self, positions: Sequence[Array]) -> list[Array]:
        return self.geometry.embed(positions)

    def wrapped(self, sites: Sites) -> Sites:
        if not isinstance(self.geometry, Round):
            return sites
        last = sites[self.names[-1]]
        at = np.mod(last.at, self.geometry.period)
        if self.sphere and (pole := abs(sites[self.names[0]].at) == 90).any():
            at = np.where(pole & sites.is_value, 0.0, at)
        return sites.with_probes({self.names[-1]: Functional(at, last.order, last.width)})

    def check_sites(self, sites: Sites) -> None:
        super().check_sites(sites)
        if self.sphere and (abs(sites[self.names[0]].at) > 90 + 1e-9).any():
            raise InputError(
                f"{self.names[0]!r} has values beyond ±90. With `sphere=True` the names are (latitude, longitude), "
                "in this order and in degrees."
            )

    def at_points(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array:
        """Faà di Bruno's formula for ρ as a function of u = r²/2: one term for each partition of the derivatives."""
        r = self.geometry.distance(a, b)
        steps = [(side, axis) for side, orders in enumerate((p, q)) for axis, n in enumerate(orders) for _ in range(n)]
        if not steps:
            return self.correlation(r)
        partials: dict[tuple[tuple[int, int], ...], Array | None] = {}
        weights: dict[int, Any] = {}
        for partition in _partitions(steps):
            for block in set(partition) - set(partials):
                along_a, along_b = ([axis for side, axis in block if side == which] for which in (0, 1))
                partials[block] = self.geometry.partial(a, b, along_a, along_b)
            parts: list[Any] = [partials[block] for block in partition]
            if all(part is not None for part in parts):
                weights[len(parts)] = weights.get(len(parts), 0.0) + math.prod(parts)
        return np.asarray(sum(weight * self.slope(r, m) for m, weight in weights.items()))

    def over_cells(self, a: Sites, b: Sites) -> Array:
        """In closed form on a line, except for cells so narrow that its differences would cancel."""
        if isinstance(self.geometry, Round):
            return by_quadrature(self, a, b, self.geometry.period)
        if len(self.names) > 1 or self.tail(np.zeros(1), 1) is None:
            return super().over_cells(a, b)
        first, second = a[self.names[0]], b[self.names[0]]
        wide = np.full(a.shape, bool(a.is_value & b.is_value))
        for probe in (first, second):
            wide &= (probe.width == 0) | (probe.width > self.length / 4)
        out = np.empty(a.shape)
        if wide.any():
            out[wide] = self._closed_form(*(probe.map(lambda array: array[wide]) for probe in (first, second)))
        if not wide.all():
            out[~wide] = super().over_cells(a.take(~wide), b.take(~wide))
        return out

    def _closed_form(self, a: Functional, b: Functional) -> Array:
        def tail(lag: Array, m: int) -> Array:
            return np.asarray(self.tail(abs(lag), m))

        lag, u, v = (a.at - b.at) / self.length, a.width / self.length, b.width / self.length
        outer, inner, area = (u + v) / 2, (u - v) / 2, tail(np.zeros(1), 1)
        if not (u.any() and v.any()):
            high, low = (np.sign(end) * (area - tail(end, 1)) for end in (lag + outer, lag - outer))
            return np.asarray((high - low) / (u + v))
        overlap = np.clip(outer - abs(lag), 0, np.minimum(u, v))
        ends = tail(lag + outer, 2) + tail(lag - outer, 2) - tail(lag + inner, 2) - tail(lag - inner, 2)
        return np.asarray((ends + 2 * area * overlap) / (u * v))


def _partitions(items: Sequence[Any]) -> Iterator[list[tuple[Any, ...]]]:
    if not items:
        yield []
        return
    for partition in _partitions(items[1:]):
        yield [(items[0],), *partition]
        for k, block in enumerate(partition):
            yield [*partition[:k], (items[0], *block), *partition[k + 1 :]]

"""Stretches of a coordinate, in the user's own labels."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fieldblup.errors import InputError
from fieldblup.linalg.arrays import Array
from fieldblup.measures.quadrature import piecewise, unit_rule


@dataclass(frozen=True, repr=False)
class Interval:
    """A continuous observation of [a, b].

    Examples
    --------
    >>> design = fb.Model(fb.Exponential("t", rate=2)).design({"t": fb.Interval(0, 1)})
    >>> round(float(design.standard_error(t=2)), 6)
    1.164262
    """

    a: Any
    b: Any

    def __post_init__(self) -> None:
        for name, end in (("a", self.a), ("b", self.b)):
            if hasattr(end, "ndim") and not end.ndim:
                object.__setattr__(self, name, np.asarray(end)[()])
        try:
            valid = not np.ndim(self.a) and not np.ndim(self.b) and self.a < self.b
        except TypeError:
            valid = False
        if not valid or any(isinstance(end, float) and np.isinf(end) for end in (self.a, self.b)):
            raise InputError(f"An Interval needs two finite ends with a < b, not {self.a!r} and {self.b!r}.")

    def __repr__(self) -> str:
        return f"Interval({self.a!s}, {self.b!s})"


def ends_of(interval: Interval) -> Array:
    """The two ends as one array."""
    return np.array([np.asarray(interval.a)[()], np.asarray(interval.b)[()]])


@dataclass(frozen=True, init=False, eq=False)
class Cells:
    """Means over cells, from n + 1 edges or from bounds of shape (n, 2).

    With ``area=True`` the edges are latitudes in degrees, and a mean is weighted by area on the sphere.

    Examples
    --------
    >>> fb.Cells([0, 10, 30]).bounds
    array([[ 0, 10],
           [10, 30]])
    """

    bounds: Array
    area: bool

    def __init__(self, edges: ArrayLike | Collection[object], *, area: bool = False) -> None:
        given = np.array(edges)
        bounds = np.stack([given[:-1], given[1:]], axis=1) if given.ndim == 1 else given
        if bounds.ndim != 2 or bounds.shape[1] != 2 or not len(bounds):
            raise InputError(f"Cells takes n + 1 edges or (n, 2) bounds, not an array of shape {given.shape}.")
        has_nan = (bounds != bounds).any(axis=1)  # unlike `isnan`, this takes dates too
        unusable = has_nan | (bounds[:, 0] == bounds[:, 1])
        if unusable.any():
            raise InputError(f"Cell {int(np.argmax(unusable))} has no width, or an edge that is NaN.")
        if area and (bounds.dtype.kind not in "iuf" or abs(bounds).max() > 90):
            raise InputError("Cells with area=True are bands of latitude, so their edges lie between −90 and 90.")
        bounds.flags.writeable = False
        object.__setattr__(self, "area", bool(area))
        object.__setattr__(self, "bounds", bounds)

    def by_area(self) -> tuple[Array, Array]:
        """The centres and widths of the even bands whose latitudes have the mean and variance of the weighted ones."""
        latitudes, weights = piecewise(list(self.bounds.T.astype(float)), unit_rule(12))
        weights = weights * np.cos(np.radians(latitudes))
        centres = np.average(latitudes, axis=1, weights=weights)
        variances = np.average((latitudes - centres[:, None]) ** 2, axis=1, weights=weights)
        widths = np.sqrt(12 * variances)
        to_the_pole = 90 - abs(centres)
        return centres, np.minimum(widths, 2 * to_the_pole)

    def __len__(self) -> int:
        return len(self.bounds)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cells) and self.area == other.area and np.array_equal(self.bounds, other.bounds)

    def __hash__(self) -> int:
        return len(self)

    def __repr__(self) -> str:
        area = ", area=True" if self.area else ""
        return f"Cells({len(self)} from {self.bounds[0, 0]} to {self.bounds[-1, 1]}{area})"

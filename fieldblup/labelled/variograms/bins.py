"""Pairs gathered into bins of distance and direction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fieldblup.errors import InputError
from fieldblup.fitting.pairs import Estimator, Pairs
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels.parameters import Duration, extent, finite, positive, whole

TIE = 1 + 1e-9
"""A distance or an angle on the edge of its bin, up to rounding, is inside."""
_DEFAULT_TOLERANCE = 22.5
"""In degrees, where the directions do not share out the plane: what each of the usual four directions gets."""


def edges_of(bins: object, cutoff: object, is_time: bool, default_cutoff: float) -> Array:
    """The edges of the bins, from the edges that were given, or from their number and the `cutoff`."""

    def distance(given: object, what: str) -> float:
        value = extent(given, what)
        if isinstance(value, Duration) != is_time:
            kind = "a time such as 30D" if is_time else "a number"
            raise InputError(f"{what} must be {kind} here, not {given!r}.")
        return value

    if np.iterable(bins) and not isinstance(bins, str):
        edges = np.array([distance(edge, "An edge in `bins`") if edge else 0.0 for edge in bins])
        if cutoff is not None or len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise InputError("Edges in `bins` must be two or more, ascending, and not come with a `cutoff`.")
        return edges
    longest = default_cutoff if cutoff is None else distance(cutoff, "`cutoff`")
    if not longest:
        raise InputError("All observations are at one place, so they have no variogram.")
    count = whole(bins, "`bins`, if not their edges,", 1)
    return np.linspace(0, longest, count + 1)


def middles(edges: Array) -> Array:
    return np.asarray((edges[:-1] + edges[1:]) / 2)


def bin_numbers(distance: Array, edges: Array) -> Array:
    """The bin of each distance: −1 before the first, and their count beyond the last.

    A bin includes its upper edge, and the first includes its lower edge too if that is 0.
    """
    numbers = np.searchsorted(edges[1:] * TIE, distance)
    if edges[0] == 0:
        return numbers
    return np.where(distance > edges[0] * TIE, numbers, -1)


@dataclass(frozen=True)
class Directions:
    """Cones around some directions, in degrees."""

    angles: Array
    dips: Array | None
    tolerance: float

    @classmethod
    def given(
        cls, directions: ArrayLike | None, dips: ArrayLike | None, tolerance: float | None, dimensions: int
    ) -> Directions | None:
        """The checked options, for a distance in so many flat `dimensions`. On the sphere there are none."""
        if directions is None:
            if tolerance is not None or dips is not None:
                raise InputError("`tolerance` and `dips` describe a direction, so each needs `directions` too.")
            return None
        angles = np.array([finite(angle, "A direction") for angle in np.ravel(directions)])
        if dimensions < 2 or not len(angles):
            raise InputError("`directions` lists angles in a plane, so it needs two coordinates and no `sphere`.")
        if dips is not None:
            dips = np.array([finite(dip, "A dip") for dip in np.ravel(dips)])
            if dimensions != 3 or len(dips) not in (1, len(angles)):
                raise InputError("`dips` needs three coordinates, and one value or one for each of the `directions`.")
            dips = np.broadcast_to(dips, angles.shape)
        if tolerance is not None:
            tolerance = min(positive(tolerance, "`tolerance`"), 90)
        elif len(angles) > 1 and dips is None:
            tolerance = 90 / len(angles)
        else:
            tolerance = _DEFAULT_TOLERANCE
        return cls(angles, dips, tolerance)

    @property
    def coords(self) -> dict[str, tuple[str, Array]]:
        coords = {"direction": ("direction", self.angles)}
        if self.dips is not None:
            coords["dip"] = ("direction", self.dips)
        return coords


def unit_vectors(angles: Array, dips: Array | None = None) -> Array:
    """The vectors of some directions, of shape (3, directions). Without `dips` they lie in the plane."""
    angle = np.radians(angles)
    dip = np.zeros_like(angle) if dips is None else np.radians(dips)
    return np.array([np.cos(angle) * np.cos(dip), np.sin(angle) * np.cos(dip), np.sin(dip)])


def binned(pairs: Pairs, edges: Array, directions: Directions | None, estimator: Estimator) -> xr.Dataset:
    """The table along `lag`, and along `direction` if there are any."""
    distance = np.sqrt(sum(lag * lag for lag in pairs.lags))
    numbers = bin_numbers(distance, edges)
    count = len(edges) - 1
    if directions is None:
        return gathered(pairs, numbers, distance, count, estimator).assign_coords(lag=middles(edges))

    # A pair lies in a cone if its projection on the cone's axis is long enough.
    shortest_projection = distance * (np.cos(np.radians(directions.tolerance)) + 1 - TIE)
    tables = []
    for axis in unit_vectors(directions.angles, directions.dips).T:
        projection = sum(lag * component for lag, component in zip(pairs.lags, axis, strict=False))
        in_cone = np.where(abs(projection) >= shortest_projection, numbers, -1)
        tables.append(gathered(pairs, in_cone, distance, count, estimator))
    return xr.concat(tables, "direction").assign_coords({"lag": middles(edges), **directions.coords})


def gathered(pairs: Pairs, numbers: Array, distance: Array, count: int, estimator: Estimator) -> xr.Dataset:
    """The table along `lag`, from the number of each pair's bin. A pair in none of the `count` bins is left out."""
    inside = (pairs.counts > 0) & (numbers >= 0) & (numbers < count)
    numbers = numbers[inside]
    counts = pairs.counts[inside]
    pairs_in_bin = np.bincount(numbers, counts, count)
    total_distance = np.bincount(numbers, counts * distance[inside], count)
    sums = np.bincount(numbers, pairs.sums[inside], count)
    return xr.Dataset(
        {
            "distance": ("lag", total_distance / np.where(pairs_in_bin > 0, pairs_in_bin, np.nan)),
            "semivariance": ("lag", estimator.semivariance(sums, pairs_in_bin)),
            "pairs": ("lag", pairs_in_bin.round().astype(int)),
        }
    )


def check_any_pair(counts: Array, cutoff: float) -> None:
    if not counts.any():
        raise InputError(f"No pair of observations lies in any bin up to {cutoff:g}. Raise `cutoff`.")

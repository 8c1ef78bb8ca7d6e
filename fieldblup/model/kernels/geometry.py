"""Distances in units of a kernel's length, and the derivatives of half their square."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fieldblup.linalg.arrays import Array

EARTH_RADIUS = 6371.0
"""In km."""
TURNS = {"angle": (0, 1), "dip": (0, 2), "roll": (1, 2)}
"""For each keyword, the axis that it turns and the one towards which it does."""


class Geometry(ABC):
    """A way to measure distance. Positions come as one array for each coordinate."""

    @abstractmethod
    def embed(self, positions: Sequence[Array]) -> list[Array]:
        """Cartesian coordinates."""

    @abstractmethod
    def distance(self, a: Sequence[Array], b: Sequence[Array]) -> Array:
        """The distance r."""

    @abstractmethod
    def partial(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array | None:
        """A derivative of r²/2, along the coordinates `p` of a and `q` of b; None if it vanishes everywhere."""


def _norm(components: Sequence[Array]) -> Array:
    """The length of vectors. The work is done in place where the shapes allow, so the components are overwritten."""
    if len(components) == 1:
        return np.asarray(np.abs(components[0]))
    total, *squares = (_squared(component) for component in components)
    for square in squares:
        if total.shape == square.shape:
            total += square
        else:
            total = total + square
    return np.asarray(np.sqrt(total, out=total))


def _squared(array: Array) -> Array:
    """In place, unless it is a scalar."""
    return np.asarray(np.square(array, out=array if array.ndim else None))


@dataclass(frozen=True)
class Flat(Geometry):
    """Euclidean distance after the linear map `stretch`."""

    stretch: Array

    @classmethod
    def of(cls, lengths: Sequence[float], angles: Sequence[float]) -> "Flat":
        """The axes are turned by each of `TURNS` in order, in degrees."""
        turn = np.eye(len(lengths))
        for plane, angle in zip(TURNS.values(), angles, strict=True):
            if angle:
                cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
                turn[plane, :] = [[cos, sin], [-sin, cos]] @ turn[plane, :]
        return cls(turn / np.array(lengths)[:, None])

    def embed(self, positions: Sequence[Array]) -> list[Array]:
        return [_combined(row, positions) for row in self.stretch]

    def distance(self, a: Sequence[Array], b: Sequence[Array]) -> Array:
        return _norm(self.embed([x - y for x, y in zip(a, b, strict=True)]))

    def partial(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array | None:
        axes = [*p, *q]
        metric = (-1) ** len(q) * self.stretch.T @ self.stretch
        if len(axes) == 1:
            return _combined(metric[axes[0]], [x - y for x, y in zip(a, b, strict=True)])
        if len(axes) == 2 and metric[axes[0], axes[1]]:
            return np.array(metric[axes[0], axes[1]])
        return None


def _combined(weights: Array, arrays: Sequence[Array]) -> Array:
    """The weighted sum. Arrays with a weight of 0 are left out, so that a grid's axes are not broadcast for nothing."""
    first, *others = (weight * array for weight, array in zip(weights, arrays, strict=True) if weight)
    return np.asarray(sum(others, first))


@dataclass(frozen=True)
class Round(Geometry):
    """Chords of a circle (one coordinate) or of a sphere (latitude and longitude).

    Chords keep every kernel of the surrounding space positive definite, which arcs do not.
    """

    radius: float
    period: float

    def embed(self, positions: Sequence[Array], axes: Sequence[int] = ()) -> list[Array]:
        """The Cartesian coordinates, differentiated along `axes`."""
        radians_per_unit = 2 * math.pi / self.period
        # Each derivative of a sine or a cosine moves it on by a quarter turn.
        angles = [
            radians_per_unit * np.mod(position, self.period) + axes.count(axis) * math.pi / 2
            for axis, position in enumerate(positions)
        ]
        size = self.radius * radians_per_unit ** len(axes)
        if len(angles) == 1:
            return [size * np.cos(angles[0]), size * np.sin(angles[0])]
        latitude, longitude = angles
        ring = size * np.cos(latitude)
        polar_size = 0.0 if 1 in axes else size  # the height above the equator does not depend on the longitude
        return [ring * np.cos(longitude), ring * np.sin(longitude), polar_size * np.sin(latitude)]

    def distance(self, a: Sequence[Array], b: Sequence[Array]) -> Array:
        chord = _norm([x - y for x, y in zip(self.embed(a), self.embed(b), strict=True)])
        return np.where(chord > 1e-14 * self.radius, chord, 0.0)  # a shorter one is the rounding of one point

    def partial(self, a: Sequence[Array], b: Sequence[Array], p: Sequence[int], q: Sequence[int]) -> Array | None:
        return np.asarray(-sum(x * y for x, y in zip(self.embed(a, p), self.embed(b, q), strict=True)))

"""Measurement error: one variance for the values, or one for each channel."""

from collections.abc import Hashable, Mapping
from typing import Any, Protocol, TypeAlias

from fieldblup.linalg.arrays import Array


class Coordinate(Protocol):
    """The labels along a dimension."""

    @property
    def values(self) -> Array: ...


class Variances(Protocol):
    """A variance for each observation, on named and perhaps labelled dimensions. A DataArray is such an array."""

    @property
    def dims(self) -> tuple[Hashable, ...]: ...
    @property
    def coords(self) -> Mapping[Hashable, Coordinate]: ...
    @property
    def values(self) -> Array: ...


Variance: TypeAlias = float | str | Variances
"""The only string is "estimate"."""
Noise: TypeAlias = Variance | Mapping[tuple[str, ...], Variance]


def by_channel(noise: Noise) -> dict[tuple[str, ...], Any]:
    """The noise of each channel that has some. A single variance is that of the values."""
    return dict(noise) if isinstance(noise, Mapping) else {(): noise}

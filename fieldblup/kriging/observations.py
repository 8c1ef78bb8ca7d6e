"""What was observed of a field, where, and how precisely."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fieldblup.errors import InputError
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.linalg.threads import for_each
from fieldblup.measures.sites import Sites, Support, concatenate
from fieldblup.measures.supports import SupportKind
from fieldblup.model.kernels import Kernel

_SAME_VALUE = 1e-12
"""The difference between duplicate observations, relative to the largest value, that is put down to rounding."""


@dataclass(frozen=True, eq=False)
class Channel:
    """The values, or one derivative, on their own support."""

    support: Support
    noise: Array
    """Variances that broadcast to the support."""
    present: Array | None = None
    """False in the gaps; None if there are none."""

    @property
    def sites(self) -> Sites:
        """The support, for code that works coordinate by coordinate. Centres never stand in for another support."""
        if not isinstance(self.support, Sites):
            raise InputError(
                "This needs observations that are values, derivatives or cell means, and these have another support. "
                'They can be kriged with solver="dense".'
            )
        return self.support

    @cached_property
    def size(self) -> int:
        return math.prod(self.support.shape) if self.present is None else int(np.count_nonzero(self.present))

    @property
    def mask(self) -> Array:
        """`present`, as an array even if there are no gaps."""
        return np.ones(self.support.shape, dtype=bool) if self.present is None else self.present

    def pick(self, array: Array) -> Array:
        """The entries at the observed sites. Leading dimensions stay."""
        shape = self.support.shape
        leading = array.shape[: max(array.ndim - len(shape), 0)]
        full = np.broadcast_to(array, leading + shape)
        if self.present is None:
            return full.reshape(*leading, self.size)
        if not leading:  # NumPy is quicker without the ellipsis
            return np.asarray(full[self.present])
        return np.asarray(full[..., self.present])

    @property
    def observed(self) -> Support:
        """The support without its gaps: in its own shape if it has none, and else flat."""
        return self.support if self.present is None else self.support.take(self.present)

    @property
    def compact(self) -> Sites:
        """`observed`, for code that works coordinate by coordinate."""
        return self.sites if self.present is None else self.sites.take(self.present)


@dataclass(frozen=True, eq=False)
class Observations:
    """All channels. Vectors over the observations list each channel's present sites in C order."""

    channels: tuple[Channel, ...]
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Coordinates along which the sites sample a continuous observation."""

    @property
    def size(self) -> int:
        return sum(channel.size for channel in self.channels)

    @cached_property
    def support_kind(self) -> SupportKind:
        """All kinds of support that occur."""
        kinds = SupportKind.INTERVALS if self.intervals else SupportKind(0)
        for channel in self.channels:
            kinds |= channel.support.support_kind
        return kinds

    @property
    def are_point_values(self) -> bool:
        return self.support_kind is SupportKind.POINT_VALUES

    @cached_property
    def sites(self) -> Sites:
        """The flat sites of all channels. Like `Channel.sites`, it refuses any other support."""
        return concatenate([channel.sites.map(channel.pick) for channel in self.channels])

    @cached_property
    def centres(self) -> Sites:
        """One flat point for each observation, whatever its support."""
        return concatenate([channel.support.centres.map(channel.pick) for channel in self.channels])

    @cached_property
    def noise(self) -> Array:
        """The variance of each observation's error; without dimensions if all are equal."""
        first = self.channels[0].noise
        if all(channel.noise.ndim == 0 and channel.noise == first for channel in self.channels):
            return first
        noise = self.vector([channel.noise for channel in self.channels])
        return noise if np.ptp(noise) > 0 else np.array(noise[0])

    def vector(self, arrays: Sequence[Array]) -> Array:
        """One array per channel, as one vector along the last dimension."""
        return _joined([channel.pick(array) for channel, array in zip(self.channels, arrays, strict=True)])

    def split(self, vector: Array) -> list[Array]:
        """The part of a vector that belongs to each channel."""
        ends = np.cumsum([channel.size for channel in self.channels])
        return np.split(vector, ends[:-1], axis=-1)

    def arrays(self, vector: Array, fill: float = 0.0) -> list[Array]:
        """The inverse of `vector`, with `fill` in the gaps."""
        arrays = []
        for channel, part in zip(self.channels, self.split(vector), strict=True):
            array = np.full(vector.shape[:-1] + channel.support.shape, fill, dtype=vector.dtype)
            array[..., channel.mask] = part
            arrays.append(array)
        return arrays

    def keeping(self, keep: Array) -> Observations:
        """The observations where a boolean vector is true."""
        channels = []
        for channel, mask in zip(self.channels, self.arrays(keep, fill=False), strict=True):
            channels.append(replace(channel, present=None if mask.all() else mask))
        return replace(self, channels=tuple(channels))

    @cached_property
    def _flat_supports(self) -> list[Support]:
        """As few as hold all observations, in their order."""
        if SupportKind.IRREGULAR not in self.support_kind:
            return [self.sites]
        return [channel.support.take(channel.mask) for channel in self.channels]

    def covariance(self, kernel: Kernel) -> Array:
        """The covariance matrix of the observations, without their noise."""
        if len(self._flat_supports) == 1:
            return covariance_matrix(kernel, self._flat_supports[0])
        return np.concatenate([self.covariance_with(kernel, support) for support in self._flat_supports])

    def covariance_with(self, kernel: Kernel, target: Support) -> Array:
        """The covariance of each target with each observation, of shape `(*target.shape, size)`."""
        return _joined([target.covariance(kernel, support) for support in self._flat_supports])

    def variance(self, kernel: Kernel) -> Array:
        """The prior variance of each observation, noise included; without dimensions if all are equal."""
        supports = [channel.observed for channel in self.channels]
        variances = [support.variance(kernel) for support in supports]
        if len(variances) == 1 and variances[0].size == 1:
            return np.asarray(variances[0].reshape(()) + self.noise)
        pairs = zip(variances, supports, strict=True)
        flat = [np.broadcast_to(variance, support.shape).ravel() for variance, support in pairs]
        return np.asarray(np.concatenate(flat) + self.noise)

    def trend_values(self, functions: Callable[[Sites], Array]) -> Array:
        """What the observations measure of some functions, with one row for each function."""
        parts = []
        for channel in self.channels:
            values = channel.observed.trend_values(functions)
            parts.append(values.reshape(len(values), channel.size))
        return _joined(parts)

    def repeats(self, kernel: Kernel) -> tuple[Array, Array]:
        """The noise-free observations that repeat an earlier one, and that earlier one."""
        if self.noise.all() or all(_is_grid_without_repeats(kernel, channel) for channel in self.channels):
            return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
        exact = np.flatnonzero(np.broadcast_to(self.noise == 0, self.size))
        distinct, index = kernel.canonical(self.sites.take(exact)).distinct()
        first = np.empty(distinct.size, dtype=np.intp)
        first[index[::-1]] = exact[::-1]  # the last assignment stays, so the earliest observation does
        is_repeat = first[index] != exact
        return exact[is_repeat], first[index][is_repeat]


def values_differ(values: Array, repeats: Array, originals: Array) -> Array:
    """For each slice and each repeated observation, whether it differs from its original by more than rounding."""
    differences = abs(values[:, repeats] - values[:, originals])
    return np.asarray(differences > _SAME_VALUE * abs(values).max(axis=1, keepdims=True))


def covariance_matrix(kernel: Kernel, support: Support) -> Array:
    """The covariance matrix of a flat support, of which only half is computed."""
    (size,) = support.shape
    matrix = np.empty((size, size))

    def fill(rows: slice) -> None:
        later = slice(rows.start, None)
        part = support.take(rows).covariance(kernel, support.take(later))
        matrix[later, rows] = part.T
        matrix[rows, later] = part

    for_each(fill, blocks(size, size, 2**16), matrix.size > 2**19)
    return matrix


def _joined(parts: Sequence[Array]) -> Array:
    """Along the last dimension; a single part is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _is_grid_without_repeats(kernel: Kernel, channel: Channel) -> bool:
    sites = kernel.canonical(channel.sites)
    axes = [sites[name].at for name in sites.names]
    is_grid = math.prod(axis.size for axis in axes) == sites.size
    return is_grid and all(np.unique(axis).size == axis.size for axis in axes)

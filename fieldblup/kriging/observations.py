"""Where a field was observed, and how precisely."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites, concatenate
from fieldblup.model.kernels import Kernel


@dataclass(frozen=True, eq=False)
class Channel:
    """The values, or one derivative, on their own sites."""

    sites: Sites
    noise: Array
    """Variances that broadcast to the sites."""
    present: Array | None = None
    """False in the gaps; None if there are none."""

    @cached_property
    def size(self) -> int:
        return self.sites.size if self.present is None else int(np.count_nonzero(self.present))

    def pick(self, array: Array) -> Array:
        """The entries at the observed sites. Leading dimensions stay."""
        shape = self.sites.shape
        lead = array.shape[: max(array.ndim - len(shape), 0)]
        full = np.broadcast_to(array, lead + shape)
        if self.present is None:
            return full.reshape(*lead, self.size)
        return np.asarray(full[..., self.present] if lead else full[self.present])  # NumPy has a quicker way for that

    @property
    def compact(self) -> Sites:
        """The observed sites: by axis if they are complete, else flat."""
        return self.sites if self.present is None else self.sites.map(self.pick)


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
    def sites(self) -> Sites:
        return concatenate([channel.sites.map(channel.pick) for channel in self.channels])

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
        parts = [channel.pick(array) for channel, array in zip(self.channels, arrays, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def split(self, vector: Array) -> list[Array]:
        """The part of a vector that belongs to each channel."""
        return np.split(vector, np.cumsum([channel.size for channel in self.channels])[:-1], axis=-1)

    def arrays(self, vector: Array, fill: float = 0.0) -> list[Array]:
        """The inverse of `vector`, with `fill` in the gaps."""
        out = []
        for channel, part in zip(self.channels, self.split(vector), strict=True):
            array = np.full(vector.shape[:-1] + channel.sites.shape, fill, dtype=vector.dtype)
            array[..., np.ones(channel.sites.shape, bool) if channel.present is None else channel.present] = part
            out.append(array)
        return out

    def variance(self, kernel: Kernel) -> Array:
        """The prior variance of each observation, noise included; without dimensions if all are equal."""
        parts = [kernel.diagonal(channel.compact) for channel in self.channels]
        if len(parts) == 1 and parts[0].size == 1:
            return np.asarray(parts[0].reshape(()) + self.noise)
        flat = [np.broadcast_to(part, c.compact.shape).ravel() for part, c in zip(parts, self.channels, strict=True)]
        return np.asarray(np.concatenate(flat) + self.noise)

    def keeping(self, keep: Array) -> Observations:
        """The observations where a boolean vector is true."""
        masks = self.arrays(keep, fill=False)
        channels = (replace(c, present=None if m.all() else m) for c, m in zip(self.channels, masks, strict=True))
        return replace(self, channels=tuple(channels))

    def repeats(self, kernel: Kernel) -> tuple[Array, Array]:
        """The noise-free observations that repeat an earlier one, and that earlier one."""
        none = np.zeros(0, dtype=np.intp)
        if self.noise.all() or all(_is_plain_grid(kernel, channel) for channel in self.channels):
            return none, none
        exact = np.flatnonzero(np.broadcast_to(self.noise == 0, self.size))
        distinct, index = kernel.canonical(self.sites.take(exact)).distinct()
        first = np.empty(distinct.size, dtype=np.intp)
        first[index[::-1]] = exact[::-1]
        again = first[index] != exact
        return exact[again], first[index][again]


def _is_plain_grid(kernel: Kernel, channel: Channel) -> bool:
    sites = kernel.canonical(channel.sites)
    axes = [probe.at for probe in sites.probes.values()]
    return math.prod(axis.size for axis in axes) == sites.size and all(np.unique(a).size == a.size for a in axes)

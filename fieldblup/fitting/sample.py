"""The bounded, seeded part of the data that a model is fitted to."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldblup.errors import InputError, warn
from fieldblup.fitting.windows import STRETCHES, UNLIKE, blocks_of, windowed
from fieldblup.kriging.basis import TrendSpec
from fieldblup.kriging.lattice import in_use
from fieldblup.kriging.near.conditionals import Derivative, NoiseVariances, Variable, derivative_of
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.nugget import spelled_out

_PATTERNS = 32
"""The most patterns of gaps in a sample. Each has systems of its own, while the slices of one share theirs."""
_UNLIKE_SLICES = 5
"""The ratio between the rougher and the smoother slices beyond which a note says that they share one variance."""


def with_noise(observations: Observations, noise: NoiseVariances) -> Observations:
    """The observations with other noise in some channels, or for each variable."""
    if not noise:
        return observations
    by_variable = sorted((key, variance) for key, variance in noise.items() if isinstance(key, Variable))
    channels = []
    for channel in observations.channels:
        if by_variable:
            variables, variances = zip(*by_variable, strict=True)
            codes = channel.sites[variables[0].name].at.astype(int)
            channels.append(replace(channel, noise=np.array(variances)[codes]))
        else:
            channels.append(replace(channel, noise=np.asarray(noise.get(derivative_of(channel), channel.noise))))
    return Observations(tuple(channels))


def drawn(portions: Iterable[Sequence[Group]], values: int) -> list[Group]:
    """About so many values, from slices that vary if there are any: a constant one says nothing about a kernel."""
    first_portion: Sequence[Group] = []
    varying: list[Group] = []
    for portion in portions:
        first_portion = first_portion or portion
        varying += filter(None, map(_varying_slices, portion))
        if sum(group.values.size for group in varying) >= values // 2 or len(varying) > _PATTERNS:
            break
    groups = varying or first_portion
    if not groups:
        raise InputError("The data hold no observation: every value is NaN.")
    shuffled = [groups[number] for number in np.random.default_rng(0).permutation(len(groups))]
    with_most_slices = sorted(shuffled, key=lambda group: -len(group.values))[:_PATTERNS]
    return sorted(with_most_slices, key=lambda group: -group.values.size)


@dataclass(frozen=True)
class Spread:
    """The distances along a coordinate that the data can tell something about."""

    spacing: float
    extent: float
    is_time: bool


@dataclass(frozen=True, eq=False)
class Sample:
    """Groups of slices, the largest first, with what turns a user's model into the engine's."""

    groups: Sequence[Group]
    trend: TrendSpec
    on_scales: Callable[[Kernel], Kernel]
    times: frozenset[str]
    """The coordinates that hold times."""
    factors: Mapping[Derivative, float]
    """From each channel's units to the engine's."""
    notes: tuple[str, ...] = ()
    """What was left out."""
    is_whole: bool = True
    """Whether every slice is among the groups."""

    @property
    def size(self) -> int:
        """The number of values in all slices."""
        return sum(group.values.size for group in self.groups)

    @property
    def order(self) -> int:
        """That of the highest derivative among the observations."""
        return max(map(len, self.roughness))

    def for_engine(self, kernel: Kernel) -> Kernel:
        """A user's kernel in the engine's units, with the coordinates of a nugget spelled out."""
        return spelled_out(self.on_scales(kernel))

    def with_values(self, values_of: Callable[[Group], Array]) -> Sample:
        """The same sample with other values in each group."""
        return replace(self, groups=[replace(group, values=values_of(group)) for group in self.groups])

    @cached_property
    def spread(self) -> dict[str, Spread]:
        """On an axis the spacing is the usual step; among scattered points, that of an even spread."""
        channels = [channel for group in self.groups for channel in group.observations.channels]
        largest = max(channels, key=lambda channel: channel.size)
        by_coordinate = {}
        for block in blocks_of(largest.sites):
            count = min(largest.sites.select(block).size, largest.size)
            for name in block:
                at = np.unique(_observed_positions(largest, name))
                extent = float(np.ptp(at)) or float(largest.sites[name].width.max()) or 1.0
                if len(block) == 1 and len(at) > 1:
                    spacing = float(np.median(np.diff(at)))
                else:
                    spacing = extent / max(count ** (1 / len(block)) - 1, 1)
                by_coordinate[name] = Spread(spacing, extent, name in self.times)
        return by_coordinate

    @cached_property
    def roughness(self) -> dict[Derivative, float]:
        """For each channel, a guess at the semivariance of the values at the data's spacing.

        A derivative tells it directly. For the values, the variogram is taken to rise linearly to their variance at a
        length halfway between the spacing and the extent, on a logarithmic scale.
        """
        length_in_steps = math.sqrt(max(along.extent / along.spacing for along in self.spread.values()))
        by_channel: dict[Derivative, float] = {}
        for group in self.groups:
            for channel, values in _by_channel(group):
                derivative = derivative_of(channel)
                if derivative in by_channel:
                    continue
                mean_square = (values * values).mean()
                if derivative:
                    semivariance = mean_square * math.prod(self.spread[name].spacing for name in derivative) ** 2
                else:
                    semivariance = values.var(axis=1).mean() / length_in_steps
                by_channel[derivative] = float(semivariance or mean_square or 1.0)
        return by_channel

    def windowed(self, size: int) -> Sample:
        """About `size` observations a slice, on a few stretches of each long coordinate. A product stays one."""
        groups, roughnesses = zip(*(windowed(group, size) for group in self.groups), strict=True)
        if all(new is old for new, old in zip(groups, self.groups, strict=True)):
            return self
        used = sum(group.values.size for group in groups)
        notes = [
            f"{used:,} of {self.size:,} values were used: {STRETCHES} evenly spread stretches of each long coordinate."
        ]
        roughness = roughnesses[0]
        if not 1 / UNLIKE <= roughness <= UNLIKE:
            notes.append(
                f"They are {roughness:.2g} times as rough as the whole, so the standard errors may be far off."
            )
            warn(f"The field's roughness varies too much for one model. {' '.join(notes)} Fit each region alone.")
        return replace(self, groups=groups, notes=(*self.notes, *notes))


def unlike_slices(groups: Sequence[Group]) -> list[str]:
    """A note, if the slices differ too much to share a variance. Those with under ten values are not judged."""
    squared_steps = [(np.diff(group.values) ** 2).mean(axis=1) for group in groups if group.values.shape[1] > 9]
    if sum(map(len, squared_steps)) < 2:
        return []
    low, high = np.sqrt(np.quantile(np.concatenate(squared_steps), [0.1, 0.9], method="nearest"))
    if low > 0 and high > _UNLIKE_SLICES * low:
        return [f"The slices differ in scale by a factor of {high / low:.0f}, yet they share one variance."]
    return []


def _by_channel(group: Group) -> Iterable[tuple[Channel, Array]]:
    """Each channel with its values, which have a row for each slice."""
    return zip(group.observations.channels, group.observations.split(group.values), strict=True)


def _observed_positions(channel: Channel, name: str) -> Array:
    """The positions along a coordinate at which something was observed."""
    return channel.sites.select([name]).take(in_use(channel, [name]))[name].at


def _varying_slices(group: Group) -> Group | None:
    """The slices whose values differ, or that have a derivative other than 0; None if there are none."""
    varies = np.zeros(len(group.values), dtype=bool)
    for channel, values in _by_channel(group):
        if values.size:
            varies |= values.any(axis=1) if derivative_of(channel) else np.ptp(values, axis=1) > 0
    if varies.all():
        return group
    if not varies.any():
        return None
    return replace(group, slices=group.slices[varies], values=group.values[varies])

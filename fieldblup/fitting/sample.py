"""The bounded, seeded part of the data that a model is fitted to."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldblup.errors import InputError, warn
from fieldblup.fitting.windows import RUNS, UNLIKE, blocks_of, windowed
from fieldblup.kriging.basis import TrendSpec
from fieldblup.kriging.near.conditionals import Derivative, Noise, Variable, derivative_of
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.nugget import spelled_out

_PATTERNS = 32
"""The most patterns of gaps in a sample."""


def with_noise(observations: Observations, noise: Noise) -> Observations:
    if not noise:
        return observations
    channels = observations.channels
    if isinstance(first := next(iter(noise)), Variable):
        variances = np.array([noise[key] for key in sorted(noise)])
        return Observations(tuple(replace(c, noise=variances[c.sites[first.name].at.astype(int)]) for c in channels))
    return Observations(tuple(replace(c, noise=np.asarray(noise.get(derivative_of(c), c.noise))) for c in channels))


def drawn(portions: Iterable[Sequence[Group]], values: int) -> list[Group]:
    """About so many values, from slices that vary if there are any: a constant one says nothing about a kernel."""
    constant: Sequence[Group] = []
    groups: list[Group] = []
    for portion in portions:
        constant = constant or portion
        groups += filter(None, map(_varying, portion))
        if sum(group.values.size for group in groups) >= values // 2 or len(groups) > _PATTERNS:
            break
    if not (groups := groups or list(constant)):
        raise InputError("The data hold no observation: every value is NaN.")
    shuffled = (groups[k] for k in np.random.default_rng(0).permutation(len(groups)))
    taken = sorted(shuffled, key=lambda group: -len(group.values))[:_PATTERNS]
    return sorted(taken, key=lambda group: -group.values.size)


@dataclass(frozen=True)
class Reach:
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
        return sum(group.values.size for group in self.groups)

    @property
    def order(self) -> int:
        """That of the highest derivative among the observations."""
        return max(map(len, self.roughness))

    def for_engine(self, kernel: Kernel) -> Kernel:
        return spelled_out(self.on_scales(kernel))

    @cached_property
    def reach(self) -> dict[str, Reach]:
        """On an axis the spacing is the usual step; among scattered points, that of an even spread."""
        channel = max((c for group in self.groups for c in group.observations.channels), key=lambda c: c.size)
        out = {}
        for block in blocks_of(channel.sites):
            count = min(channel.sites.select(block).size, channel.size)
            for name in block:
                at = np.unique(_in_use(channel, name))
                extent = float(np.ptp(at)) or float(channel.sites[name].width.max()) or 1.0
                even = extent / max(count ** (1 / len(block)) - 1, 1)
                spacing = float(np.median(np.diff(at))) if len(block) == 1 and len(at) > 1 else even
                out[name] = Reach(spacing, extent, name in self.times)
        return out

    @cached_property
    def roughness(self) -> dict[Derivative, float]:
        """For each channel, a guess at the semivariance of the values at the data's spacing."""
        out: dict[Derivative, float] = {}
        count = math.sqrt(max(one.extent / one.spacing for one in self.reach.values()))
        for group in self.groups:
            for channel, part in zip(group.observations.channels, group.observations.split(group.values), strict=True):
                if (key := derivative_of(channel)) not in out:
                    spacing = math.prod(self.reach[name].spacing for name in key)
                    variance = (part * part).mean() * spacing**2 if key else part.var(axis=1).mean() / count
                    out[key] = float(variance or (part * part).mean() or 1.0)
        return out

    def windowed(self, size: int) -> Sample:
        """About `size` observations a slice, on a few stretches of each long coordinate. A product stays one."""
        groups, shares = zip(*(windowed(group, size) for group in self.groups), strict=True)
        if all(new is old for new, old in zip(groups, self.groups, strict=True)):
            return self
        count = sum(group.values.size for group in groups)
        notes = [
            f"{count:,} of {self.size:,} values were used: {RUNS} evenly spread stretches of each long coordinate."
        ]
        if not 1 / UNLIKE <= shares[0] <= UNLIKE:
            notes.append(
                f"They are {shares[0]:.2g} times as rough as the whole, so the standard errors may be far off."
            )
            warn(f"The field's roughness varies too much for one model. {' '.join(notes)} Fit each region alone.")
        return replace(self, groups=groups, notes=(*self.notes, *notes))


def unlike_slices(groups: Sequence[Group]) -> list[str]:
    """A note, if the slices differ too much to share a variance."""
    steps = [(np.diff(group.values) ** 2).mean(axis=1) for group in groups if group.values.shape[1] > 9]
    if sum(map(len, steps)) < 2:
        return []
    low, high = np.sqrt(np.quantile(np.concatenate(steps), [0.1, 0.9], method="nearest"))
    if not high > 5 * low > 0:
        return []
    return [f"The slices differ in scale by a factor of {high / low:.0f}, yet they share one variance."]


def _in_use(channel: Channel, name: str) -> Array:
    """The positions along a coordinate at which something was observed."""
    at = channel.sites[name].at
    if channel.present is None:
        return at
    return np.asarray(at[channel.present.any(axis=tuple(np.flatnonzero(np.equal(at.shape, 1))), keepdims=True)])


def _varying(group: Group) -> Group | None:
    varies = np.zeros(len(group.values), dtype=bool)
    for channel, part in zip(group.observations.channels, group.observations.split(group.values), strict=True):
        if part.size:
            varies |= part.any(axis=1) if derivative_of(channel) else np.ptp(part, axis=1) > 0
    if varies.all() or not varies.any():
        return group if varies.all() else None
    return replace(group, slices=group.slices[varies], values=group.values[varies])

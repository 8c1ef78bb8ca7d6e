"""A part of a large field that stands for the whole: a few stretches of each long coordinate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.stack import Group
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import connected, spanned
from fieldblup.measures.sites import Sites

STRETCHES = 3
"""The stretches of a coordinate that a window keeps. They show short lags within, and long ones between them."""
UNLIKE = 4.0
"""The ratio of mean squared steps beyond which the windows do not stand for the whole: a factor of 2 in the error."""
_TRIES = 100
"""The seeded placements that are tried when the usual one misses what varies."""


class _Cut(NamedTuple):
    """A coordinate that is too long."""

    positions: Array
    """Those that were observed, ascending."""
    share: float
    """The share of them that is kept."""


def side_for(sizes: Sequence[int], room: int) -> int:
    """The most that each size may be cut to, for their product to fit the room."""
    ascending = sorted(sizes)
    for whole, size in enumerate(ascending):  # The smaller sizes stay whole, and the others share what room is left.
        room_left = room / math.prod(ascending[:whole])
        side = int(room_left ** (1 / (len(sizes) - whole)) + 1e-9)
        if side < size:
            return max(side, 1)
    return max(sizes, default=1)


def blocks_of(sites: Sites) -> list[tuple[str, ...]]:
    """The coordinates, joined where they lie along the same dimensions."""
    spans = [spanned(sites.select([name]).shape) for name in sites.names]
    return sorted(tuple(sites.names[member] for member in sorted(group)) for group in connected(spans))


def windowed(group: Group, size: int) -> tuple[Group, float]:
    """The part of a group within the windows, and how rough that is beside the whole."""
    observations = group.observations
    largest = max(observations.channels, key=lambda channel: channel.size)
    cuts = _cuts(largest, size * largest.sites.size // observations.size)
    if not cuts:
        return group, 1.0
    values_of_largest = observations.split(group.values)[observations.channels.index(largest)]
    edges, roughness = _placed(largest, values_of_largest, cuts)
    channels = []
    values = []
    for channel, array in zip(observations.channels, observations.arrays(group.values), strict=True):
        inside = _within(channel, edges)  # The gaps stay too, since they are the targets of a fill.
        keep = inside & channel.mask
        if keep.any():
            sites = channel.sites.map(partial(_cropped, keep=inside))
            present = _cropped(keep, inside)
            channels.append(Channel(sites, _cropped(channel.noise, inside), None if present.all() else present))
            values.append(array[:, keep])
    if not channels:
        return group, 1.0
    return replace(group, observations=Observations(tuple(channels)), values=np.concatenate(values, axis=1)), roughness


def _cuts(channel: Channel, room: int) -> dict[str, _Cut]:
    """The coordinates that must be cut for a channel to have about so many sites."""
    sizes = {block: channel.sites.select(block).size for block in blocks_of(channel.sites)}
    side = max(side_for(list(sizes.values()), room), 2 * STRETCHES)
    cuts = {}
    for block, size in sizes.items():
        if size > side:
            for name in block:
                cuts[name] = _Cut(np.unique(channel.compact[name].at), (side / size) ** (1 / len(block)))
    return cuts


def _within(channel: Channel, edges: Mapping[str, Array]) -> Array:
    """Which sites lie within a stretch along every coordinate that is cut."""
    inside = np.ones(channel.sites.shape, dtype=bool)
    for name, ends in edges.items():
        inside &= np.searchsorted(ends, channel.sites[name].at) % 2 == 1
    return inside


def _placed(channel: Channel, values: Array, cuts: Mapping[str, _Cut]) -> tuple[dict[str, Array], float]:
    """The edges of the stretches, and how rough these are beside the whole.

    They lie in the middle of their thirds. If they miss what varies there, they are moved to be as rough as the whole.
    """
    steps = np.pad((np.diff(values) ** 2).mean(axis=0), 1)
    rough = np.minimum(steps[:-1], steps[1:])  # The smaller step leaves out the jump from one row to the next.

    def placement(phases: Array) -> tuple[dict[str, Array], float]:
        edges = {name: _stretches(cut, phase) for (name, cut), phase in zip(cuts.items(), phases, strict=True)}
        inside = rough[channel.pick(_within(channel, edges))]
        return edges, float(inside.mean() / rough.mean()) if inside.size and rough.any() else 1.0

    edges, roughness = placement(np.full(len(cuts), 0.5))
    if 1 / UNLIKE < roughness < UNLIKE:
        return edges, roughness
    moved = map(placement, np.random.default_rng(0).random((_TRIES, len(cuts))))
    return min([(edges, roughness), *moved], key=lambda placed: abs(math.log(placed[1] or 1e-300)))


def _stretches(cut: _Cut, phase: float) -> Array:
    """The ends of the stretches, in turn lower and upper. A `phase` from 0 to 1 moves each through its third."""
    count = len(cut.positions)
    width = max(1, round(cut.share * count / STRETCHES))
    starts = ((np.arange(STRETCHES) + phase) * count / STRETCHES - phase * width).round().astype(int).clip(0)
    ranks = np.minimum(np.concatenate([starts, starts + width]), count)
    between = np.concatenate([[-np.inf], (cut.positions[1:] + cut.positions[:-1]) / 2, [np.inf]])
    return np.sort(between[ranks])


def _cropped(array: Array, keep: Array) -> Array:
    """An array that broadcasts to `keep`, without the rows and columns in which nothing is kept."""
    for axis in range(array.ndim):
        if array.shape[axis] > 1:
            other_axes = tuple(other for other in range(keep.ndim) if other != axis)
            array = array.compress(keep.any(axis=other_axes), axis)
    return array

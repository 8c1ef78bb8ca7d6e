"""Numbered realisations of one slice of a batch."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fieldblup import limits
from fieldblup.kriging.stack import Stack
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.simulation import drawing

_LONGEST_RUN = 1000
"""Each realisation has a generator of its own, which takes memory however small the field is."""


def run_length(priors: Iterable[drawing.Prior]) -> int:
    """How many realisations are computed together within the memory budget."""
    cost = max([1, *(prior.cost for prior in priors)])
    return max(1, min(limits.BLOCK // cost, _LONGEST_RUN))


def streams_for(seed: int, slice_number: int, numbers: Iterable[int]) -> drawing.Streams:
    seeds = [np.random.SeedSequence(seed, spawn_key=(slice_number, number)) for number in numbers]
    return list(map(np.random.default_rng, seeds))


@dataclass(frozen=True)
class Realisations:
    """A realisation depends on the seed, the number of its slice and its own number alone."""

    seed: int
    step: int
    """Runs of so many are always computed together, so that chunks do not even change the rounding."""

    def draw(
        self,
        stack: Stack,
        place: tuple[int, int],
        prior: drawing.Prior,
        target: Sites,
        where: Array | None,
        noise: Array | None,
        slice_number: int,
        numbers: Sequence[int],
        out: Array,
    ) -> None:
        """Fill a row of `out` for each of the `numbers`, for the slice with this `place`: its group, and its row there.

        `prior` is joint over the problem's sites and the target, and `noise` is the variance of a new measurement.
        """
        group_number, row = place
        group = stack.groups[group_number]
        predictor = stack.conditioned(group_number)[0]
        channels = stack.problem.channels_of(group.observations)
        for start in range(0, len(numbers), self.step):
            run = slice(start, start + self.step)
            streams = streams_for(self.seed, slice_number, numbers[run])
            *at_channels, at_target = prior.draw(streams)
            draws = [*(at_channels[channel] for channel in channels), at_target]
            field = drawing.conditioned(predictor, group.values[row], draws, target, where, streams)
            out[run] = field if noise is None else field + np.sqrt(noise) * drawing.normal(streams, field.shape[1:])

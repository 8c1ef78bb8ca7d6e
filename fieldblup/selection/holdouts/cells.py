"""Observations withheld, and predicted from as far away as the targets are from the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fieldblup.fitting.sample import Sample
from fieldblup.kriging.near.conditionals import Conditionals
from fieldblup.kriging.near.terms import Grid, shuffled
from fieldblup.kriging.observations import Observations
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Kernel
from fieldblup.selection.holdouts.sites import Buffers, new_stations
from fieldblup.selection.settings import SETTINGS


def refined_axes(sample: Sample, metric: Kernel, targets: Sites | None) -> list[str]:
    """The axes along which targets lie between the nodes of a grid; none unless most are within a step of a value."""
    if targets is None or (grid := Grid.of(sample.groups[0].observations, metric)) is None:
        return []
    ranks = {name: np.searchsorted((at[1:] + at[:-1]) / 2, targets[name].at) for name, at in grid.axes.items()}
    steps = {
        name: abs(at[ranks[name]] - targets[name].at) / sample.reach[name].spacing for name, at in grid.axes.items()
    }
    close = (np.max(list(steps.values()), axis=0) < 1) & (grid.table[tuple(ranks.values())] >= 0)
    return [name for name, step in steps.items() if step.max() > 1e-6] if close.mean() > 0.5 else []


@dataclass(frozen=True, eq=False)
class Holdout:
    """Withheld observations of each group of a sample, with the neighbours that predict them."""

    pattern: str
    conditionals: Conditionals
    around: Sequence[Array]
    """Which lie around the targets."""
    buffers: Sequence[Array | float]
    """How far each is from its nearest neighbour, in spacings of the data."""
    kept: Sequence[Array] = ()
    """The observations that candidates are fitted to, if those are not all."""

    @classmethod
    def thinning(cls, sample: Sample, metric: Kernel, axes: Sequence[str]) -> Holdout | None:
        """The job one size larger: candidates that know every second cell alone refine those. None on a small grid."""
        terms, kept = [], []
        for group in sample.groups:
            if (grid := Grid.of(group.observations, metric)) is None:
                return None
            thinned = np.array([[name in axes and len(at) > 4] for name, at in grid.axes.items()])
            between = (grid.ranks % 2 * thinned).any(axis=0)
            inside = (~thinned | (grid.ranks <= (np.array(grid.shape)[:, None] - 1) // 2 * 2)).all(axis=0)
            if not (between & inside).any() or between.all():
                return None

            def is_kept(offsets: Array, parity: Array, thinned: Array = thinned) -> Array:
                return np.asarray(~((offsets + parity) % 2 * thinned).any(axis=0))

            chance = (between & inside) * SETTINGS.sample / len(sample.groups) / between.sum()
            terms.append(grid.terms(chance, np.ones(len(chance), int), is_kept, SETTINGS.neighbours))
            kept.append(np.zeros(len(between), dtype=bool))
            kept[-1][grid.observed] = ~between
        if sum(keep.sum() * len(g.values) for keep, g in zip(kept, sample.groups, strict=True)) < SETTINGS.thinned:
            return None
        conditionals = Conditionals([group.observations for group in sample.groups], terms)
        around = [np.ones(len(one.system), dtype=bool) for one in terms]
        return cls("the cells between every second one", conditionals, around, [0.0] * len(terms), kept)

    @classmethod
    def buffered(cls, sample: Sample, metric: Kernel, targets: Sites | None, contours: bool) -> Holdout:
        """Single sites, each without those neighbours that a target would lack. None stands for the gaps."""
        parts, stations = [], new_stations(sample.groups[0].observations, targets)
        for group in sample.groups:
            buffers = Buffers(group, metric, 1 + SETTINGS.sample // len(sample.groups), contours, stations)
            own = _gaps(group.observations) if targets is None else targets
            parts.append((*buffers.terms(own), buffers.around(own)))
        terms, distances, around = zip(*parts, strict=True)
        unit = "whole contour lines" if contours else "whole stations" if stations else "single sites"
        pattern = f"{unit}, as far from the others as the targets are"
        return cls(pattern, Conditionals([group.observations for group in sample.groups], terms), around, distances)

    def training(self, sample: Sample) -> Sample:
        """What is left of the sample."""
        pairs = zip(sample.groups, self.kept, strict=True)
        return replace(sample, groups=[group.keeping(keep) for group, keep in pairs])


def among(observations: Observations) -> Sites | None:
    """Places among the data, each between three sites, as the targets of a job that names none and has no gaps."""
    if observations.channels[0].present is not None:
        return None
    sites, rng = observations.channels[0].sites.flat(), np.random.default_rng(0)
    corners = sites.take(shuffled(sites)[rng.integers(sites.size, size=(SETTINGS.sample, 3))])
    shares = rng.dirichlet(np.ones(3), SETTINGS.sample)
    return Sites.points(**{name: (corners[name].at * shares).sum(axis=1) for name in sites.names})


def _gaps(observations: Observations) -> Sites | None:
    channel = observations.channels[0]
    if channel.present is None:
        return None
    gaps = channel.sites.select(channel.sites.names).take(~channel.present, channel.present.shape)
    return gaps.take(shuffled(gaps)[: SETTINGS.sample])

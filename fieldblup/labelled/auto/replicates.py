"""Whether a site has several different values. Only noise explains those, so the automatic model must ask first."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fieldblup.kriging.observations import Channel, Observations, values_differ
from fieldblup.kriging.stack import Group
from fieldblup.labelled.inputs.estimation import portions
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.model.kernels import Kernel

_NO_NOISE = np.array(0.0)


def has_replicates(layout: Layout, values: int, transformed: bool = True) -> bool:
    """Whether the slices have any from which `sample_of` draws so many `values`, for a model without noise.

    Data are read only if positions repeat.
    """
    if not _may_repeat(layout):
        return False
    varying_values = 0
    for portion in portions(allowing_replicates(layout), values, transformed):
        for group in portion:
            if _repeats_differ(group, layout.problem.kernel):
                return True
            varying_values += group.values[np.ptp(group.values, axis=1) > 0].size
        if varying_values >= values // 2:
            break
    return False


def allowing_replicates(layout: Layout) -> Layout:
    """The same data with some noise, under which all values are read as they are."""
    return layout.under(layout.model.replace(noise=dict.fromkeys(layout.channels, 1.0)))


def _may_repeat(layout: Layout) -> bool:
    """Whether two positions are the same to the kernel, as two longitudes at a pole are."""
    if any(size > 1 for size in layout.sites_shape):  # The slices have positions of their own.
        return True
    complete = Observations(tuple(Channel(sites, _NO_NOISE) for sites in layout.sites))
    repeats, _ = complete.repeats(layout.problem.kernel)
    return len(repeats) > 0


def _repeats_differ(group: Group, kernel: Kernel) -> bool:
    exact = Observations(tuple(replace(channel, noise=_NO_NOISE) for channel in group.observations.channels))
    repeats, originals = exact.repeats(kernel)
    return bool(values_differ(group.values, repeats, originals).any())

"""Distances among labelled observations: how far apart they are, and how far a target may be from them."""

import numpy as np

from fieldblup.errors import InputError, listed
from fieldblup.geo.roles import horizontal, is_latitude
from fieldblup.kriging.near.distance import Metric
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.linalg.tensors import connected
from fieldblup.model.kernels import Stationary
from fieldblup.model.kernels.parameters import Duration, Extent, extent


def spacings(layout: Layout) -> dict[str, float]:
    """Along each coordinate, that of the sites if they were spread evenly; infinite if it does not vary."""
    sites = layout.sites[0]
    spacing = {}
    for members in connected([set(layout.template[name].dims) for name in layout.names]):
        block = [layout.names[k] for k in members]
        steps = sites.select(block).size ** (1 / len(block))
        for name in block:
            spacing[name] = float(np.ptp(sites[name].at)) / steps or np.inf
    return spacing


def distance_limit(layout: Layout, max_distance: Extent) -> tuple[Metric, float, str]:
    """What `max_distance` is measured along, its value, and a note that says so.

    A time counts along the times, and a number along the other coordinates. Degrees are not mixed with other units.
    """
    distance = extent(max_distance, "`max_distance`")
    is_time = isinstance(distance, Duration)
    names = tuple(name for name in layout.places if layout.scales[name].is_time == is_time)
    if not names:
        needed = "a number" if is_time else "a time such as '6h'"
        raise InputError(f"`max_distance` along {listed(layout.names)} must be {needed}, not {max_distance!r}.")

    stationary = [factor for factor in layout.problem.kernel.factors if isinstance(factor, Stationary)]
    factors = [factor for factor in stationary if factor.names[0] in names]
    sphere = next((factor.names for factor in factors if factor.sphere), None)
    plane = horizontal(layout.template)
    if sphere:
        names = tuple(sphere)
    elif plane and set(plane) <= set(names) and is_latitude(layout.template[plane[0]]):
        names = plane
    periods = {factor.names[0]: float(factor.period) for factor in factors if factor.period}
    metric = Metric(names, tuple(periods.get(name, 0.0) for name in names), bool(sphere))

    if is_time:
        limit = f"{distance!r} from every observation, along {listed(names)}"
    elif sphere:
        limit = f"{distance:g} km from every observation, along {listed(names)}"
    else:
        limit = f"{distance:g} from every observation, along {listed(names)} in their own units"
    return metric, float(distance), f"Targets farther than {limit}, are left empty."

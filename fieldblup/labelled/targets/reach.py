"""Distances among labelled observations: how far apart they are, and how far a target may be from them."""

from typing import Any

import numpy as np

from fieldblup.errors import InputError, listed
from fieldblup.geo.roles import horizontal, is_latitude
from fieldblup.kriging.near.distance import Metric
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.linalg.tensors import connected
from fieldblup.model.kernels import Stationary
from fieldblup.model.kernels.parameters import Duration, extent


def spacings(layout: Layout) -> dict[str, float]:
    """Along each coordinate, that of the sites if they were spread evenly; infinite if it does not vary."""
    sites, found = layout.sites[0], dict[str, float]()
    for members in connected([set(layout.template[name].dims) for name in layout.names]):
        block = [layout.names[k] for k in members]
        steps = sites.select(block).size ** (1 / len(block))
        found |= {name: float(np.ptp(sites[name].at)) / steps or np.inf for name in block}
    return found


def reach_of(layout: Layout, max_distance: Any) -> tuple[Metric, float, str]:
    """What `max_distance` is measured along, its value, and a note that says so.

    A time counts along the times, and a number along the other coordinates. Degrees are not mixed with other units.
    """
    distance = extent(max_distance, "`max_distance`")
    names = tuple(name for name in layout.places if layout.scales[name].is_time == isinstance(distance, Duration))
    if not names:
        needed = "a number" if isinstance(distance, Duration) else "a time such as '6h'"
        raise InputError(f"`max_distance` along {listed(layout.names)} must be {needed}, not {max_distance!r}.")
    factors = [one for one in layout.problem.kernel.factors if isinstance(one, Stationary) and one.names[0] in names]
    globe, plane = next((one.names for one in factors if one.sphere), None), horizontal(layout.template)
    if globe or (plane and set(plane) <= set(names) and is_latitude(layout.template[plane[0]])):
        names = tuple(globe or plane or ())
    periods = {one.names[0]: float(one.period) for one in factors if one.period}
    shown = repr(distance) if isinstance(distance, Duration) else f"{distance:g}{' km' * bool(globe)}"
    units = "" if globe or isinstance(distance, Duration) else " in their own units"
    note = f"Targets farther than {shown} from every observation, along {listed(names)}{units}, are left empty."
    return Metric(names, tuple(periods.get(name, 0.0) for name in names), bool(globe)), float(distance), note

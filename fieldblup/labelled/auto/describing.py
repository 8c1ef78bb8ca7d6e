"""What `selection` must know of labelled data: their coordinates, their kind, and where the targets lie."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from fieldblup.geo import roles
from fieldblup.geo.position_names import LATITUDE_NAMES
from fieldblup.labelled.inputs.channels import Data
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.quantities import is_amount
from fieldblup.labelled.inputs.scales import scale_for
from fieldblup.labelled.options import AUTO, Covariates
from fieldblup.labelled.targets.along import TargetLike, as_target, names_in
from fieldblup.labelled.targets.arrays import as_variable
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import connected
from fieldblup.measures.regions import Cells
from fieldblup.measures.sites import Sites
from fieldblup.model.trend import Covariate, Trend
from fieldblup.selection.candidates.domain import Domain
from fieldblup.selection.candidates.transforms import Amount
from fieldblup.selection.settings import HOLDOUT

_WIDEST_SEAM = 1.5
"""An axis of longitudes closes if its ends are within so many of its longest steps: one step, but not two."""


def is_auto(option: object) -> bool:
    return isinstance(option, str) and option == AUTO


def as_covariates(covariates: Covariates) -> list[Covariate]:
    given = [covariates] if isinstance(covariates, str | Covariate) else covariates
    return [term if isinstance(term, Covariate) else Covariate(term) for term in given]


def trend_of(covariates: Sequence[Covariate], has_values: bool = True) -> Trend:
    """A constant and the covariates. Derivatives alone cannot tell a mean, which is then 0."""
    if covariates:
        return ("constant", *covariates)
    return "constant" if has_values else 0.0


def asks_for_cells(target: TargetLike) -> bool:
    """Whether means over cells are asked for."""
    return isinstance(target, dict) and any(isinstance(positions, Cells) for positions in target.values())


def amount_of(decoded: xr.DataArray, given: Data) -> Amount | None:
    """None if the data can be negative. The array as it was `given` still has the valid range that decoding applies."""
    declared = is_amount(given if isinstance(given, xr.DataArray) else decoded)
    if declared is False:
        return None
    return Amount(is_declared=bool(declared), read_lowest=lambda: float(decoded.min()))


def domain_of(data: xr.DataArray, names: Sequence[str]) -> Domain:
    """The coordinates `names`, in an order that does not depend on the one given: a globe's first, and then by name."""
    coords = {name: data[name] for name in names}
    longitude = next((name for name in names if roles.comes_round(coords[name])), None)
    latitude = next((name for name in names if _is_latitude(coords[name])), None)
    globe = [latitude, longitude] if latitude and longitude else []
    horizontal = [name for name in roles.horizontal(data) or () if name in names]
    plane = globe or horizontal
    if len(plane) != 2:
        plane = []

    names = [*globe, *sorted(name for name in names if name not in globe)]
    sharing_dims = connected([set(coords[name].dims) for name in names])
    blocks = [tuple(names[k] for k in group) for group in sharing_dims]
    times = [name for name in names if roles.is_time(coords[name])]

    wraps = longitude is not None and _is_circle(coords[longitude], is_axis=(longitude,) in blocks)
    is_scattered = len(blocks) < len(names)
    on_sphere = bool(globe) and (wraps or (is_scattered and roles.is_longitude(coords[globe[1]])))
    return Domain(blocks, times, plane, wrapping=longitude if wraps else None, on_sphere=on_sphere)


def _is_latitude(coord: xr.DataArray) -> bool:
    is_marked = roles.is_latitude(coord) or str(coord.name).lower() in LATITUDE_NAMES
    return is_marked and coord.dtype.kind in "iuf" and not (abs(coord.values) > 90).any()


def _is_circle(longitude: xr.DataArray, is_axis: bool) -> bool:
    """Whether longitudes go round the globe. Scattered ones do if they span more than half of it."""
    degrees = np.unique(scale_for("longitude", [longitude]).positions(longitude.values))
    degrees = degrees[np.isfinite(degrees)]
    if len(degrees) <= 2 or np.ptp(degrees) <= 180:
        return False
    seam = 360 - np.ptp(degrees)
    return not is_axis or bool(seam <= _WIDEST_SEAM * np.diff(degrees).max())


class TargetSample(NamedTuple):
    sites: Sites | None
    """A seeded sample of the targets. None if they are the data's own positions, or if there are none."""
    total: int
    """How many targets each slice has; 0 if they are the data's own positions."""


def sample_targets(layout: Layout, target: TargetLike) -> TargetSample:
    """A coordinate that the target does not name keeps the data's labels."""
    target = as_target(target, layout.template)
    labels = {name: layout.template[name].variable for name in layout.names}
    asked = {name: _as_labels(layout, name, target[name]) for name in layout.names if name in names_in(target)}
    if all(given.shape == labels[name].shape and np.array_equal(given, labels[name]) for name, given in asked.items()):
        return TargetSample(None, 0)
    labels |= asked

    sizes: dict[Hashable, int] = {}
    for name in sorted(labels):
        for dim, size in labels[name].sizes.items():
            sizes[dim] = min(size, sizes.get(dim, size))
    total = math.prod(sizes.values())
    if not total:
        return TargetSample(None, 0)

    picks = _picks(sizes)
    columns = []
    for name, variable in labels.items():
        index = tuple(picks[dim] for dim in variable.dims)
        scale = layout.scales[name]
        if variable.chunks is None:
            columns.append(np.atleast_1d(scale.positions(variable)[index]))
        else:  # Of lazy labels only the sample is read.
            columns.append(np.atleast_1d(scale.positions(variable.data.vindex[index])))
    points = np.stack(np.broadcast_arrays(*columns))
    points = points[:, np.isfinite(points).all(axis=0)]
    if not points.size:
        return TargetSample(None, total)
    return TargetSample(Sites.points(**dict(zip(labels, points, strict=True))), total)


def _as_labels(layout: Layout, name: str, given: object) -> xr.Variable:
    """Cells count as their centres."""
    if isinstance(given, Cells):
        given = layout.scales[name].centres(given)
    return as_variable(given, name, (name,))


def _picks(sizes: Mapping[Hashable, int]) -> dict[Hashable, Array]:
    """The places along each dimension of all the entries of an array, or of a seeded sample if there are many."""
    total = math.prod(sizes.values())
    if total <= HOLDOUT.values:
        every_entry = np.indices(list(sizes.values())).reshape(len(sizes), total)
        return dict(zip(sizes, every_entry, strict=True))
    rng = np.random.default_rng(0)
    return {dim: rng.integers(size, size=HOLDOUT.values) for dim, size in sizes.items()}

"""The targets of `predict`: a refined grid, another file's coordinates, or ranges."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.cli import extent, ranges
from fieldblup.cli.frame import in_frame_of
from fieldblup.cli.inputs import Input, read_beside
from fieldblup.cli.options import Where
from fieldblup.errors import InputError, listed, warn
from fieldblup.geo.axes import even_step, unwrapped
from fieldblup.geo.crs import is_geographic
from fieldblup.geo.names import find, match
from fieldblup.geo.position_names import LATITUDE_NAMES, LONGITUDE_NAMES, named_pair
from fieldblup.geo.roles import horizontal, is_position, is_time, is_vertical
from fieldblup.io import formats
from fieldblup.io.tables.layout import LEVEL_NAMES
from fieldblup.labelled.targets.along import along_for, unused


@dataclass(frozen=True)
class Targets:
    """`points` has every coordinate of the field, with the centres for `edges`; `like` is the file they came from."""

    points: xr.Dataset
    moved: tuple[str, ...] = ()
    edges: dict[str, np.ndarray] = field(default_factory=dict)
    like: xr.Dataset | None = None

    @property
    def on_like(self) -> bool:
        """Whether the targets are those of `like`, with no coordinate replaced by an option."""
        theirs = {} if self.like is None else self.like.variables
        shared = [name for name in self.moved if name in theirs]
        return bool(shared) and all(theirs[name].equals(self.points.variables[name]) for name in shared)


def in_place(found: Input) -> Targets:
    """The observed positions."""
    return Targets(xr.Dataset(coords={name: found.first[name].variable for name in found.along}))


def targets_of(found: Input, where: Where, extras: Sequence[str], kind: formats.Format | None) -> Targets:
    """The targets that the options ask for. A coordinate that none mentions keeps its observed values."""
    if where.refine and where.like:
        raise InputError("Give either --refine or --like, not both.")
    if where.resolution is not None and (where.refine or where.like):
        raise InputError("Give either --resolution or --refine or --like; each sets the step.")
    grid, cells = planned(where.grid, "--grid", found), planned(where.cells, "--cells", found)
    if grid.keys() & cells.keys():
        raise InputError(f"{listed(grid.keys() & cells.keys())} is in both --grid and --cells. Keep one.")
    plans = _refined(found, where.refine, [*grid, *cells]) | grid | cells
    plans = _default_map(found, where, plans, kind is formats.GEOTIFF) | plans
    _check_size(plans)
    like = _read_like(where.like, found, extras, kind is formats.TABLE) if where.like else None
    coords = {} if like is None else {name: like[name].variable for name in found.along if name in like.coords}
    coords |= {name: xr.Variable(list(plan.sizes), plan.make()) for name, plan in plans.items()}
    edges = {name: coords[name].values for name in cells}
    for name, each in edges.items():
        if each.size < 2:
            raise InputError(f"--cells needs at least two edges along {name!r}.")
        coords[name] = xr.Variable(name, each[:-1] + np.diff(each) / 2)
    for name in plans:
        coords[name].attrs = found.first[name].attrs
    kept = {name: found.first[name].variable for name in found.along if name not in coords}
    for name, variable in kept.items():
        tied = [other for other in coords if set(found.first[other].dims) & set(variable.dims)]
        if tied:
            raise InputError(
                f"The targets give {listed(tied)} but not {name!r}, which goes with it. Add --grid {name}=..."
            )
    return Targets(xr.Dataset(coords=kept | coords), tuple(coords), edges, like)


def _default_map(
    found: Input, where: Where, plans: Mapping[str, ranges.Planned], is_raster: bool
) -> dict[str, ranges.Planned]:
    """A grid over the observations, if a step is given, or if a raster is to hold what lies on no grid."""
    plane = list(found.plane or ())
    if where.resolution is not None:
        return extent.covering(found, where.resolution)
    if not is_raster or where.like or set(plane) & set(plans) or set(plane) <= set(found.first.dims):
        return {}
    axes = extent.lattice(found, plane)
    if axes and all(even_step(axis.values, 1e-3) for axis in axes.values()):
        return {name: ranges.refined(axis, 1) for name, axis in axes.items()}
    return extent.covering(found, None)


def planned(texts: Sequence[str], option: str, found: Input) -> dict[str, ranges.Planned]:
    plans = {}
    for text in texts:
        given, equals, values = text.partition("=")
        if not equals:
            raise InputError(f"{option} takes a coordinate and its values, as in x=0:100:0.5, not {text!r}.")
        plain = dict(zip(("y", "x"), found.plane or (), strict=False))
        if found.plane and is_geographic(found.first[found.plane[0]]):
            plain = dict.fromkeys(LATITUDE_NAMES, found.plane[0]) | dict.fromkeys(LONGITUDE_NAMES, found.plane[1])
        given = find(given, found.along) or plain.get(given.strip().lower(), given)
        name = match(given, found.along, "coordinate", "The field (see --along)")
        if name in plans:
            raise InputError(f"{option} names {name!r} twice. Keep one.")
        plans[name] = ranges.parse(values, found.first[name])
    return plans


def _refined(found: Input, factor: int | None, settled: list[str]) -> dict[str, ranges.Planned]:
    if factor is None:
        return {}
    coords = {name: found.first[name] for name in found.along if name not in settled}
    dims = {dim for coord in coords.values() for dim in coord.dims}
    if len(dims) < sum(coord.ndim > 0 for coord in coords.values()):
        if axes := extent.lattice(found, list(coords)):
            return {name: ranges.refined(axis, factor) for name, axis in axes.items()}
        spans = " ".join(
            f"--grid {name}={coord.min().item():g}:{coord.max().item():g}:{np.ptp(coord.values) / 100:.2g}"
            for name, coord in coords.items()
            if not is_time(coord)
        )
        raise InputError(
            f"--refine needs a grid, and {found.path} holds scattered points. "
            f"Use --resolution STEP, --like FILE, or {spans}"
        )
    return {name: ranges.refined(_in_order(coord), factor) for name, coord in coords.items()}


def _in_order(coord: xr.DataArray) -> xr.DataArray:
    """An unsorted axis is sorted, so that new nodes fall between neighbours."""
    if coord.ndim != 1:
        return coord
    index = coord.copy(data=unwrapped(coord)).to_index()
    in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return coord if in_order else coord.isel({coord.dims[0]: np.unique(coord.values, return_index=True)[1]})


def _check_size(plans: Mapping[str, ranges.Planned]) -> None:
    cells = math.prod({dim: size for plan in plans.values() for dim, size in plan.sizes.items()}.values())
    curvilinear = any(len(plan.sizes) > 1 for plan in plans.values())
    limit = limits.AXIS_POINTS if curvilinear else limits.TARGET_CELLS
    if cells > limit:
        raise InputError(
            f"That makes {cells:.3g} targets; the limit is {limit:.0e}. Take larger steps or a smaller region."
        )


def along_like(found: Input, path: Path, extras: Sequence[str]) -> tuple[str, ...]:
    """The depth or time of the input that each point in a file has too, and that so joins the field's coordinates.

    Of the input's plain variables only a level counts: `z` or `pressure` may as well be something measured.
    """
    first = found.first
    others = [str(name) for name in first.coords if is_time(first[name]) or is_vertical(first[name])]
    others = [name for name in (*others, *found.heights) if name not in (*found.along, *extras)]
    if not others or not horizontal(first):
        return ()
    like = in_frame_of(found, read_beside(path, found, others, points=True), path)
    points = {dim for name in found.along if name in like.coords for dim in like[name].dims}
    own = [name for name in others if name in like and like[name].ndim == 1 and set(like[name].dims) == points]
    asked = along_for(first, like.set_coords(own), {}, extras) if own else ()
    joining = [name for name in own if name in asked or (name in found.heights and name.lower() in LEVEL_NAMES)]
    if left := [name for name in own if name in found.heights and name not in joining]:
        warn(f"{listed(left)} of {path} is not used. If it is a coordinate, add it to --along.")
    return tuple(joining)


def _read_like(path: Path, found: Input, extras: Sequence[str], as_rows: bool) -> xr.Dataset:
    plane = (horizontal(found.first) or ()) if not found.reading.x_first or named_pair(found.along) else ()
    further = tuple(name for name in found.along if name not in plane)
    settings = {"also_along": further} if plane else {"along": found.along}
    slices = [str(dim) for dim in found.first.dims if dim not in found.dims and dim in found.first.coords]
    slices = [name for name in slices if is_position(found.first[name])]
    like = in_frame_of(found, read_beside(path, found, [*extras, *slices], points=as_rows, **settings), path)
    for caution in unused(found.first, like.drop_vars(extras, errors="ignore"), found.along, slices):
        warn(caution)
    if others := [name for name in slices if name in like.dims and not np.array_equal(like[name], found.first[name])]:
        warn(
            f"{listed(others)} of {path} is not used: the result has each one of {found.path}. "
            "To predict along it too, add it to --along."
        )
    if not any(name in like.coords for name in found.along):
        raise InputError(
            f"{path} has none of the coordinates {listed(found.along)}; it has {listed(like.coords)}. "
            "Give a file in the same coordinates, name the input's system with --crs, or use --grid."
        )
    return like

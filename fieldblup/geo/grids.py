"""Grids of targets that follow from the observations: a finer one, or an even one over their extent."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping
from decimal import Decimal

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError, listed, refusal
from fieldblup.geo.axes import even_step, unwrapped
from fieldblup.geo.crs import is_geographic
from fieldblup.geo.frame import Frame
from fieldblup.geo.longitudes import TURN, shortest_arc
from fieldblup.geo.roles import comes_round, is_time
from fieldblup.linalg.arrays import Array

Axes = dict[str, xr.Variable]

_LEAST_STEPS = 200
"""Along the longer side of a map whose step is not given, so that a picture of it shows no cells."""
_LEAST_GAP = 20
"""A map keeps the seam of the data's longitudes, unless another leaves out twice as much, and this many degrees."""
_SEAM_GAP = 1.5
"""Longitudes go right round if the gap at their seam is at most this times their widest other one."""
_UNEVENNESS = 1e-3
"""The steps by which the axes of a raster may be off an even grid, as the rounding in a text file leaves them."""


def check_length(count: int, name: Hashable) -> None:
    """Refuse an axis that is too long, before it is made."""
    if count > limits.AXIS_POINTS:
        raise InputError(
            f"That makes {Decimal(count):.3g} targets along {name!r}; the limit is {limits.AXIS_POINTS:,}. "
            "Take a larger step or a smaller refinement."
        )


def check_size(sizes: Mapping[Hashable, int], limit: int = limits.TARGET_CELLS) -> None:
    cells = math.prod(sizes.values())
    if cells > limit:
        raise InputError(
            f"That makes {cells:.3g} targets; the limit is {limit:.0e}. Take larger steps or a smaller region."
        )


def even_nodes(first: Decimal, step: Decimal, count: int) -> Array:
    """Nodes with no more decimals than the first one and the step have: 0.3, and not 0.30000000000000004."""
    nodes = np.linspace(float(first), float(first + (count - 1) * step), count)
    decimals = max(-int(number.as_tuple().exponent) for number in (first, step))
    return nodes.round(decimals) if decimals < 15 else nodes


def refined(frame: Frame, factor: int, settled: Collection[str] = ()) -> Axes:
    """The coordinates that are not `settled`, with each step divided by `factor`. The old nodes stay."""
    coords = [frame.data[name] for name in frame.along if name not in settled]
    dims = {dim for coord in coords for dim in coord.dims}
    if len(dims) < sum(coord.ndim > 0 for coord in coords):
        axes = _lattice(coords)
        if not axes:
            raise _no_grid(frame, coords)
        coords = axes
    sizes = {dim: (size - 1) * factor + 1 for coord in coords for dim, size in coord.sizes.items()}
    for dim, size in sizes.items():
        check_length(size, dim)
    is_curvilinear = any(coord.ndim > 1 for coord in coords)
    check_size(sizes, limits.AXIS_POINTS if is_curvilinear else limits.TARGET_CELLS)
    return {str(coord.name): refined_axis(coord, factor) for coord in coords}


def _no_grid(frame: Frame, coords: list[xr.DataArray]) -> InputError:
    ranges = [
        f"--grid {coord.name}={coord.min().item():g}:{coord.max().item():g}:{np.ptp(coord.values) / 100:.2g}"
        for coord in coords
        if not is_time(coord)
    ]
    return refusal(
        f"`refine` needs a grid, and {frame.source} holds scattered points.",
        python="Use `resolution`, or give the targets.",
        command=f"Use --resolution STEP, --like FILE, or {' '.join(ranges)}",
    )


def refined_axis(coord: xr.DataArray, factor: int) -> xr.Variable:
    """A coordinate with each step of each of its dimensions divided by `factor`."""
    coord = _in_order(coord)
    values = unwrapped(coord)
    crosses_seam = not np.array_equal(values, coord.values, equal_nan=values.dtype.kind == "f")
    values = _divisible(values)
    for axis in range(values.ndim):
        values = _subdivided(values, factor, axis)
    if crosses_seam and values.ndim > 1:
        values = (values + 180) % 360 - 180
    return xr.Variable(coord.dims, values, coord.attrs)


def _in_order(coord: xr.DataArray) -> xr.DataArray:
    """An unsorted axis is sorted, so that new nodes fall between neighbours."""
    if coord.ndim != 1:
        return coord
    index = coord.copy(data=unwrapped(coord)).to_index()
    if index.is_monotonic_increasing or index.is_monotonic_decreasing:
        return coord
    _, order = np.unique(coord.values, return_index=True)
    return coord.isel({coord.dims[0]: order})


def _divisible(values: Array) -> Array:
    """Labels in a type that can hold a part of a step. Single precision that is all but even becomes even."""
    if values.dtype.kind in "Mm":
        return values.astype(np.result_type(values.dtype, f"{values.dtype.kind}8[us]"))
    if values.dtype.kind not in "iuf":
        return values
    if values.ndim == 1 and values.dtype.itemsize < 8 and even_step(values):
        return np.linspace(float(values[0]), float(values[-1]), values.size)
    return values.astype(float)


def _subdivided(values: Array, factor: int, axis: int) -> Array:
    values = np.moveaxis(values, axis, -1)
    between = values[..., :-1, None] + np.diff(values)[..., None] * np.arange(factor) / factor
    between[..., 0] = values[..., :-1]
    nodes = np.concatenate([between.reshape(*values.shape[:-1], -1), values[..., -1:]], axis=-1)
    return np.moveaxis(nodes, -1, axis)


def _lattice(coords: list[xr.DataArray]) -> list[xr.DataArray]:
    """The axes of the grid on which points lie, some of them repeated; none if they are scattered."""
    if len({coord.dims for coord in coords}) != 1:
        return []
    axes, codes = zip(*(np.unique(coord.values, return_inverse=True) for coord in coords), strict=True)
    sites = np.unique(np.reshape(codes, (len(coords), -1)), axis=1).shape[1]
    lengths = [len(axis) for axis in axes]
    has_two_lines = sites >= 2 * max(lengths)
    is_half_full = 2 * sites >= math.prod(lengths)
    if not (has_two_lines and is_half_full):
        return []
    return [
        xr.DataArray(axis, dims=[coord.name], name=coord.name, attrs=coord.attrs)
        for axis, coord in zip(axes, coords, strict=True)
    ]


def for_raster(frame: Frame) -> Axes:
    """An even grid for observations that lie on no grid's axes: the one that they fill, or one over their extent."""
    plane = frame.plane or ()
    if set(plane) <= set(frame.data.dims):
        return {}
    axes = _lattice([frame.data[name] for name in plane])
    if axes and all(even_step(axis.values, _UNEVENNESS) for axis in axes):
        return {str(axis.name): refined_axis(axis, 1) for axis in axes}
    return covering(frame, None)


def covering(frame: Frame, step: float | None) -> Axes:
    """Nodes at the multiples of a step, by default a round one, that reach past the outermost observations."""
    if frame.plane is None:
        raise refusal(
            f"A map needs two horizontal axes, and the field lies along {listed(frame.along)}.",
            python="Name them x and y or lon and lat, or give the targets.",
            command="Name them with --along, x first, or give the targets with --grid.",
        )
    coords = _mapped_positions(frame, frame.plane)
    extents = [extent(coord) for coord in coords]
    if step is None:
        count = math.prod(frame.data.sizes[dim] for dim in frame.dims)
        step = _round_step([high - low for low, high in extents], count)
    axes = {str(coord.name): _multiples(coord, *ends, step) for coord, ends in zip(coords, extents, strict=True)}
    check_size({name: axis.size for name, axis in axes.items()})
    return axes


def _mapped_positions(frame: Frame, plane: tuple[str, str]) -> list[xr.DataArray]:
    """The positions that a map has to cover.

    A site that has no value does not count, unlike a grid's empty cell. Nor do those outside the part of the globe that
    a projection is meant for, if it cannot hold them all.
    """
    north, east = (frame.data[name].reset_coords(drop=True) for name in plane)
    if north.dims != east.dims:
        return [north, east]
    counted = north.variable.notnull()
    if north.ndim == 1:
        slices = [dim for dim in frame.data.dims if dim not in north.dims]
        counted = counted & frame.data.variable.notnull().any(slices).compute()
    if frame.is_distorted and frame.projection is not None:
        counted = counted & frame.projection.in_area_of_use()
    if not counted.any():
        return [north, east]
    return [coord.copy(data=coord.variable.where(counted).data) for coord in (north, east)]


def _multiples(coord: xr.DataArray, low: float, high: float, step: float) -> xr.Variable:
    """The multiples of a step from below `low` to above `high`, within the poles and once round the globe."""
    exact_step = Decimal(repr(step))
    first = math.floor(Decimal(repr(low)) / exact_step)
    last = math.ceil(Decimal(repr(high)) / exact_step)
    if is_geographic(coord) and max(-low, high) <= 90:
        first = max(first, math.ceil(-90 / exact_step))
        last = min(last, math.floor(90 / exact_step))
    if comes_round(coord):
        last = min(last, first + math.ceil(360 / exact_step) - 1)
    count = max(last - first + 1, 2)
    check_length(count, coord.name)
    return xr.Variable([coord.name], even_nodes(first * exact_step, exact_step, count), coord.attrs)


def extent(coord: xr.DataArray) -> tuple[float, float]:
    """The least and the greatest position; of longitudes, the ends of the shortest arc that holds them."""
    at = np.unique(coord.values[np.isfinite(coord.values)]).astype(float)
    if not at.size:
        raise InputError(f"No observation has a finite {coord.name!r}. Check the reference systems.")
    if not comes_round(coord) or at.size < 2:
        return float(at[0]), float(at[-1])
    arc = shortest_arc(at, times_wider=2, least_gap=_LEAST_GAP)
    if arc.west != at[0]:
        return arc
    gap_at_seam = TURN - np.ptp(at)
    goes_right_round = np.ptp(at) > TURN / 2 and gap_at_seam <= _SEAM_GAP * np.diff(at).max()
    return (arc.west, arc.west + TURN) if goes_right_round else arc


def _round_step(sides: list[float], count: int) -> float:
    """1, 2 or 5 times a power of ten, and no coarser than the observations lie."""
    if not max(sides):
        raise InputError("All observations lie at one position, so they span no map. Give the targets.")
    spacing = max(math.sqrt(math.prod(sides) / count), max(sides) / count)
    largest = min(max(sides) / _LEAST_STEPS, spacing)
    power = math.floor(math.log10(largest))
    steps = [float(f"{digit}e{power}") for digit in (1, 2, 5)]
    return max(step for step in steps if step <= largest * (1 + 1e-9))

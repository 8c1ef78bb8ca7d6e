"""What some observations were understood to be, in a few lines."""

from collections.abc import Sequence

import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.geo.crs import crs_of, grid_mappings, in_degrees
from fieldblup.geo.frame import Frame

_MOST_COUNTED = 8 * limits.EAGER_VALUES
"""Counting the gaps of more values would read over a gigabyte before the work starts."""


def understood(frame: Frame, arrays: Sequence[xr.DataArray], count_all: bool = False) -> str:
    """A line each for the variables, the axes, the layout, the values and the reference system."""
    return "\n".join(f"{label:10}{text}" for label, text in described(frame, arrays, count_all).items())


def described(frame: Frame, arrays: Sequence[xr.DataArray], count_all: bool) -> dict[str, str]:
    """Those lines by their labels. The gaps of a large input are counted only with `count_all`, since that reads it."""
    data = frame.data
    x_first = sorted(frame.along, key=lambda name: _role(frame, name) or "z")
    is_counted = count_all or data.size <= _MOST_COUNTED
    return {
        "Variable": ", ".join(str(array.name) + _unit(array, " ({})") for array in arrays),
        "Axes": "; ".join(_axis(frame, name) for name in x_first),
        "Layout": _layout(frame),
        "Values": _counts(data) if is_counted else f"{data.size:,} cells",
        "CRS": _system(frame),
    }


def _unit(array: xr.DataArray, form: str) -> str:
    return form.format(array.attrs["units"]) if array.attrs.get("units") else ""


def _role(frame: Frame, name: str) -> str:
    return dict(zip(frame.plane or (), "yx", strict=False)).get(name, "")


def _axis(frame: Frame, name: str) -> str:
    coord = frame.data[name]
    role = _role(frame, name)
    title = name if role in ("", name) else f"{name} as {role}"
    ends = [end.values[()] for end in (coord.min(), coord.max())]
    low, high = (f"{end:.8g}" if coord.dtype.kind in "iuf" else str(end)[:19] for end in ends)
    return f"{title}, {low} to {high}{_unit(coord, ' {}')}"


def _layout(frame: Frame) -> str:
    data = frame.data
    dims = frame.dims
    shape = " x ".join(f"{size:,} {dim}" for dim, size in data.sizes.items() if dim in dims)
    slices = " x ".join(f"{size:,} {dim}" for dim, size in data.sizes.items() if dim not in dims)
    if all(name in data.dims or not data[name].ndim for name in frame.along):
        kind = f"a grid of {shape}" if len(dims) > 1 else f"a series of {shape}"
    elif len(dims) == 1:
        kind = f"{data.sizes[dims[0]]:,} {'stations' if slices else 'scattered points'}"
    else:
        kind = f"positions along {shape}"
    return f"{kind}, in slices along {slices}" if slices else kind


def _counts(array: xr.DataArray) -> str:
    count = int(array.variable.count())
    return f"{count:,}, and {array.size - count:,} gaps"


def _system(frame: Frame) -> str:
    if frame.plane is None:
        return "none"
    try:
        crs = crs_of(frame.data, *frame.plane) if grid_mappings(frame.data) else None
    except InputError:
        return "stated, but it cannot be read"
    if crs is None:
        return "none stated; taken to be WGS 84" if in_degrees(frame.data, *frame.plane) else "none stated"
    name = crs.name
    if crs.coordinate_operation and name in ("unknown", "undefined"):
        name = crs.coordinate_operation.method_name
    code = crs.to_json_dict().get("id")
    return f"{name} ({code['authority']}:{code['code']})" if code else str(name)

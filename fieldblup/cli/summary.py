"""What a command understood of its input."""

import xarray as xr

from fieldblup import limits
from fieldblup.cli.inputs import Input
from fieldblup.errors import InputError
from fieldblup.geo.crs import crs_of, grid_mappings, in_degrees


def understood(found: Input, count_all: bool = False) -> str:
    """A line each for the variable, the axes, the layout, the values and the reference system."""
    return "\n".join(f"{label:10}{text}" for label, text in described(found, count_all).items())


def described(found: Input, count_all: bool) -> dict[str, str]:
    """Those lines by their labels."""
    first = found.first
    arrays = [*([] if found.values is None else [found.values]), *found.derivatives.values()]
    return {
        "Variable": ", ".join(str(each.name) + _unit(each, " ({})") for each in arrays),
        "Axes": "; ".join(
            _axis(found, name) for name in sorted(found.along, key=lambda name: _role(found, name) or "z")
        ),
        "Layout": _layout(found),
        "Values": _counts(first) if count_all or first.size <= 8 * limits.EAGER_VALUES else f"{first.size:,} cells",
        "CRS": _system(found),
    }


def _unit(array: xr.DataArray, form: str) -> str:
    return form.format(array.attrs["units"]) if array.attrs.get("units") else ""


def _role(found: Input, name: str) -> str:
    return dict(zip(found.plane or (), "yx", strict=False)).get(name, "")


def _axis(found: Input, name: str) -> str:
    coord, role = found.first[name], _role(found, name)
    ends = [end.values[()] for end in (coord.min(), coord.max())]
    low, high = (f"{end:.8g}" if coord.dtype.kind in "iuf" else str(end)[:19] for end in ends)
    return f"{name}{f' as {role}' * (role not in ('', name))}, {low} to {high}{_unit(coord, ' {}')}"


def _layout(found: Input) -> str:
    first, dims = found.first, found.dims
    shape, slices = (
        " x ".join(f"{size:,} {dim}" for dim, size in first.sizes.items() if (dim in dims) == inside)
        for inside in (True, False)
    )
    if all(name in first.dims or not first[name].ndim for name in found.along):
        kind = f"a grid of {shape}" if len(dims) > 1 else f"a series of {shape}"
    elif len(dims) == 1:
        kind = f"{first.sizes[dims[0]]:,} {'stations' if slices else 'scattered points'}"
    else:
        kind = f"positions along {shape}"
    return kind + f", in slices along {slices}" * bool(slices)


def _counts(array: xr.DataArray) -> str:
    count = int(array.variable.count())
    return f"{count:,}, and {array.size - count:,} gaps"


def _system(found: Input) -> str:
    if found.plane is None:
        return "none"
    try:
        crs = crs_of(found.first, *found.plane) if grid_mappings(found.first) else None
    except InputError:
        return "stated, but it cannot be read"
    if crs is None:
        return "none stated" + "; taken to be WGS 84" * in_degrees(found.first, *found.plane)
    code = crs.to_json_dict().get("id")
    operation = crs.coordinate_operation
    name = operation.method_name if operation and crs.name in ("unknown", "undefined") else crs.name
    return str(name) + (f" ({code['authority']}:{code['code']})" if code else "")

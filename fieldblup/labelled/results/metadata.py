"""The CF metadata of a result, built explicitly so that nothing stale is inherited."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from fieldblup.geo.crs import grid_mapping_link, grid_mappings
from fieldblup.geo.roles import horizontal
from fieldblup.geo.units import divided, unit_of, without_time
from fieldblup.labelled.results.record import ERROR_KIND, SOLVER, Record
from fieldblup.labelled.targets.outputs import EXCEEDANCE, OUTPUTS, PREDICTION, QUANTILES, TRANSFORM, Output
from fieldblup.linalg.arrays import Array
from fieldblup.model import storage
from fieldblup.model.transforms import Identity, Transform

CONVENTIONS = "CF-1.10"

_STALE = frozenset(
    {"actual_range", "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset", "missing_value"}
    | {"bounds", "climatology", "formula_terms", "ancillary_variables", "cell_measures", "coordinates"}
    | {"grid_mapping", "GeoTransform"}
)
"""Attributes that describe the stored values, or name variables that a result does not carry."""
_CELL_METHOD = re.compile(r"((?:[\w.]+:\s*)+)((?:\([^)]*\)|[^\s:(]+(?=[\s(]|$)|\s)*)")
"""One entry of `cell_methods`: its names, as in "lat: lon: ", and its method, as in "mean (interval: 1 hour)"."""


def describe(
    result: xr.Dataset,
    source: xr.DataArray,
    record: Record,
    *,
    derivative: Sequence[str] = (),
    source_derivative: Sequence[str] = (),
    time_units: Mapping[str, str] | None = None,
    cells: Mapping[str, Array] | None = None,
    transform: Transform | None = None,
) -> xr.Dataset:
    """Give a result its CF metadata. Nothing is computed.

    Parameters
    ----------
    result
        Some of the named outputs, on their final coordinates.
    source
        The observed array.
    record
        How the result was made.
    derivative, source_derivative
        The derivative that was predicted and the one that `source` holds: a coordinate once per order.
    time_units
        The unit in which the derivative along a time coordinate is taken.
    cells
        The (n, 2) bounds of each coordinate along which the targets are cell means.
    transform
        That under which the predictive distributions are normal.
    """
    cells = cells or {}
    long_name, standard_name = _names(source, derivative, source_derivative)
    units = _units(source, derivative, source_derivative, time_units or {})

    coords = _coordinates(result, source, cells)
    if QUANTILES.name in result:
        coords[QUANTILES.dim].attrs = name_and_units("probability of a lower value", "1")
    if EXCEEDANCE.name in result:
        coords[EXCEEDANCE.dim].attrs = name_and_units(f"threshold of {long_name}", units)

    shared = {
        "units": units,
        "cell_methods": _cell_methods(result, source, list(cells)),
        "grid_mapping": grid_mapping_link(source, coords),
        "derivative": " ".join(derivative),
        SOLVER: record.solver,
        ERROR_KIND: record.error_kind,
    }
    variables = {}
    for name, array in result.data_vars.items():
        attrs = shared | _attributes_of(OUTPUTS[str(name)], long_name, standard_name)
        if name == PREDICTION.name:
            attrs["ancillary_variables"] = " ".join(str(other) for other in result.data_vars if other != name)
            if transform is not None and not isinstance(transform, Identity):
                attrs[TRANSFORM] = storage.dumps_transform(transform)
        stated = {key: value for key, value in attrs.items() if value}
        variables[name] = xr.Variable(array.dims, array.data, stated)

    header = {
        "Conventions": CONVENTIONS,
        "title": f"Best linear unbiased prediction of {long_name}",
        "history": "Predicted with fieldblup",
    }
    return xr.Dataset(variables, coords, header | record.attrs)


def name_and_units(long_name: str, units: str | None) -> dict[str, str]:
    """The attributes of a variable with this name, which has `units` only if they are known."""
    return {"long_name": long_name, "units": units} if units else {"long_name": long_name}


def _coordinates(result: xr.Dataset, source: xr.DataArray, cells: Mapping[str, Array]) -> dict[Hashable, xr.Variable]:
    """The result's coordinates, the data's reference system, and the bounds of any cells."""
    coords = {}
    for name, coord in result.coords.items():
        coords[name] = _fresh(coord.variable, source.coords.get(name))
    for name in grid_mappings(source):
        coords[name] = _fresh(source[name].variable, None)
    for name, bounds in cells.items():
        centres = coords[name]
        centres.attrs["bounds"] = f"{name}_bounds"
        coords[f"{name}_bounds"] = xr.Variable((*centres.dims, "bounds"), np.reshape(bounds, (*centres.shape, 2)))
    return coords


def _fresh(coord: xr.Variable, observed: xr.DataArray | None) -> xr.Variable:
    """A copy without the details of storage. If it has no attributes, it takes those of the observed coordinate."""
    attrs = coord.attrs
    if not attrs and observed is not None:
        attrs = observed.attrs
    fresh = coord.copy(deep=False)
    fresh.attrs = {key: value for key, value in attrs.items() if key not in _STALE and not str(key).startswith("_")}
    fresh.encoding = {}
    return fresh


def _names(source: xr.DataArray, derivative: Sequence[str], source_derivative: Sequence[str]) -> tuple[str, str]:
    """The long and the standard name of what is predicted. Only what was observed has a standard name."""
    long_name = str(source.attrs.get("long_name") or source.name or "the field")
    if Counter(derivative) == Counter(source_derivative):
        return long_name, str(source.attrs.get("standard_name", ""))
    if source_derivative:  # the name is that of another derivative
        long_name = "the field"
    if derivative:
        long_name = f"derivative of {long_name} along {', '.join(derivative)}"
    return long_name, ""


def _attributes_of(output: Output, long_name: str, standard_name: str) -> dict[str, str]:
    """The attributes that set one output apart from the others."""
    attrs = {"long_name": output.title.format(long_name)}
    if standard_name and output.modifier is not None:
        is_modified_twice = bool(output.modifier) and " " in standard_name  # which CF does not allow
        if not is_modified_twice:
            attrs["standard_name"] = f"{standard_name} {output.modifier}".strip()
    if output.units is not None:
        attrs["units"] = output.units
    return attrs


def _units(
    source: xr.DataArray, derivative: Sequence[str], source_derivative: Sequence[str], time_units: Mapping[str, str]
) -> str:
    """The source's units over those of the coordinates. They are empty if one of those is unknown."""
    units = str(source.attrs.get("units", ""))
    order_in_time = sum(name in time_units for name in source_derivative)
    if units and order_in_time:  # an observed rate was converted to seconds when it was read
        units = without_time(units, order_in_time)
        source_derivative = [name for name in source_derivative if name not in time_units]
    orders = Counter(derivative)
    orders.subtract(source_derivative)
    divisors = []
    for name, order in orders.items():
        if order:
            divisors.append((time_units.get(name) or unit_of(source.coords.get(name)), order))
    if not units or not all(unit for unit, _ in divisors):
        return ""
    return divided(units, divisors)


def _cell_methods(result: xr.Dataset, source: xr.DataArray, averaged: Sequence[str]) -> str:
    """The source's methods along coordinates that kept their labels, then the mean over the target cells."""

    def is_kept(name: str) -> bool:
        if name == "area":
            plane = horizontal(source)
            return plane is not None and all(map(is_kept, plane))
        if name in averaged or name not in result.coords or name not in source.coords:
            return False
        return result[name].chunks is None and np.array_equal(result[name], source[name])

    methods = []
    for names, method in _CELL_METHOD.findall(str(source.attrs.get("cell_methods", ""))):
        if all(map(is_kept, re.findall(r"[\w.]+", names))):
            methods.append((names + method).strip())
    if averaged:
        methods.append("".join(f"{name}: " for name in averaged) + "mean")
    return " ".join(methods)

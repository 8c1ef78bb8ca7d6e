"""The CF metadata of a result, built explicitly so that nothing stale is inherited."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.geo.crs import grid_mapping_link, grid_mappings
from fieldblup.geo.roles import horizontal
from fieldblup.geo.units import divided, unit_of, without_time
from fieldblup.labelled.targets.outputs import EXCEEDANCE, OUTPUTS, PREDICTION, QUANTILES, TRANSFORM, Output
from fieldblup.model import storage
from fieldblup.model.transforms import Identity, Transform

CONVENTIONS = "CF-1.10"

# Attributes that describe the stored values, or name variables that a result does not carry.
_STALE = frozenset(
    {"actual_range", "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset", "missing_value"}
    | {"bounds", "climatology", "formula_terms", "ancillary_variables", "cell_measures", "coordinates"}
    | {"grid_mapping", "GeoTransform"}
)
_ON_VARIABLES = ("solver", "standard_error_kind")
_CELL_METHOD = re.compile(r"((?:[\w.]+:\s*)+)((?:\([^)]*\)|[^\s:(]+(?=[\s(]|$)|\s)*)")


def describe(
    result: xr.Dataset,
    source: xr.DataArray,
    *,
    derivative: Sequence[str] = (),
    source_derivative: Sequence[str] = (),
    time_units: Mapping[str, str] | None = None,
    cells: Mapping[str, np.ndarray] | None = None,
    transform: Transform | None = None,
    record: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Give a result its CF metadata. Nothing is computed.

    Parameters
    ----------
    result
        Some of the named outputs, on their final coordinates.
    source
        The observed array.
    derivative, source_derivative
        The derivative that was predicted and the one that `source` holds: a coordinate once per order.
    time_units
        The unit in which the derivative along a time coordinate is taken.
    cells
        The (n, 2) bounds of each coordinate along which the targets are cell means.
    transform
        That under which the predictive distributions are normal.
    record
        Global attributes to set.
    """
    cells, record = cells or {}, record or {}
    coords = {name: _coordinate(coord.variable, source.coords.get(name)) for name, coord in result.coords.items()}
    coords |= {name: _coordinate(source[name].variable, None) for name in grid_mappings(source)}
    for name, bounds in cells.items():
        coord = coords[name]
        coord.attrs["bounds"] = f"{name}_bounds"
        coords[f"{name}_bounds"] = xr.Variable((*coord.dims, "bounds"), np.reshape(bounds, (*coord.shape, 2)))

    shared = {
        "units": _units(source, derivative, source_derivative, time_units or {}),
        "cell_methods": _cell_methods(result, source, list(cells)),
        "grid_mapping": grid_mapping_link(source, coords),
        "derivative": " ".join(derivative),
        **{key: record.get(key) for key in _ON_VARIABLES},
    }
    label, standard = _names(source, derivative, source_derivative)
    if QUANTILES.name in result:
        coords[QUANTILES.dim].attrs = {"long_name": "probability of a lower value", "units": "1"}
    if EXCEEDANCE.name in result:
        coords[EXCEEDANCE.dim].attrs = {"long_name": f"threshold of {label}"} | {
            k: shared[k] for k in ["units"] if shared[k]
        }
    variables = {}
    for variable, array in result.data_vars.items():
        own = shared | _own(OUTPUTS[str(variable)], label, standard)
        if variable == PREDICTION.name:
            own["ancillary_variables"] = " ".join(str(other) for other in result.data_vars if other != variable)
            if transform is not None and not isinstance(transform, Identity):
                own[TRANSFORM] = storage.dumps_transform(transform)
        variables[variable] = xr.Variable(array.dims, array.data, {key: value for key, value in own.items() if value})
    attrs = {
        "Conventions": CONVENTIONS,
        "title": f"Best linear unbiased prediction of {label}",
        "history": "Predicted with fieldblup",
        **record,
    }
    return xr.Dataset(variables, coords, attrs)


def _coordinate(coord: xr.Variable, observed: xr.DataArray | None) -> xr.Variable:
    """A copy with its own attributes, else the observed coordinate's, and without storage details."""
    attrs = coord.attrs or (observed.attrs if observed is not None else {})
    fresh = coord.copy(deep=False)
    fresh.attrs = {key: value for key, value in attrs.items() if key not in _STALE and not str(key).startswith("_")}
    fresh.encoding = {}
    return fresh


def _names(source: xr.DataArray, derivative: Sequence[str], source_derivative: Sequence[str]) -> tuple[str, str]:
    """The long and the standard name of what is predicted."""
    same = Counter(derivative) == Counter(source_derivative)
    standard = str(source.attrs.get("standard_name", "")) if same else ""
    label = str(source.attrs.get("long_name") or source.name or "the field")
    if not same and source_derivative:
        label = "the field"
    if not same and derivative:
        label = f"derivative of {label} along {', '.join(derivative)}"
    return label, standard


def _own(output: Output, label: str, standard: str) -> dict[str, Any]:
    """The attributes that set one output apart. A standard name takes one modifier only."""
    named = standard and output.modifier is not None and not (output.modifier and " " in standard)
    attrs = {
        "long_name": output.title.format(label),
        "standard_name": f"{standard} {output.modifier}".strip() * bool(named),
    }
    return attrs if output.units is None else attrs | {"units": output.units}


def _units(
    source: xr.DataArray, derivative: Sequence[str], source_derivative: Sequence[str], time_units: Mapping[str, str]
) -> str:
    """The source's units over those of the coordinates; empty where one of them is unknown."""
    units = str(source.attrs.get("units", ""))
    if units and (order := sum(name in time_units for name in source_derivative)):  # it was converted on the way in
        units = without_time(units, order)
        source_derivative = [name for name in source_derivative if name not in time_units]
    orders = Counter(derivative)
    orders.subtract(source_derivative)
    over = [(time_units.get(name) or unit_of(source.coords.get(name)), n) for name, n in orders.items() if n]
    return divided(units, over) if units and all(unit for unit, _ in over) else ""


def _cell_methods(result: xr.Dataset, source: xr.DataArray, averaged: list[str]) -> str:
    """The source's methods along coordinates that kept their labels, then the mean over the target cells."""

    def kept(name: str) -> bool:
        if name == "area":
            return all(map(kept, horizontal(source) or ("",)))
        if name in averaged or name not in result.coords or name not in source.coords:
            return False
        return result[name].chunks is None and np.array_equal(result[name], source[name])

    entries = _CELL_METHOD.findall(str(source.attrs.get("cell_methods", "")))
    methods = [(names + method).strip() for names, method in entries if all(map(kept, re.findall(r"[\w.]+", names)))]
    if averaged:
        methods.append("".join(f"{name}: " for name in averaged) + "mean")
    return " ".join(methods)

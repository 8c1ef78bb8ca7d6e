"""From stored numbers to values with NaN in the gaps, for files and arrays alike.

xarray unpacks and masks `_FillValue`. What it leaves, and netCDF4-python does, is done here: the valid range, unsigned
codes, and cells that were never written.
"""

import warnings
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, warn
from fieldblup.geo.roles import is_longitude
from fieldblup.linalg.arrays import Array

_DONE = "fieldblup_decoded"
"""Marks, in its encoding, a variable that has been through here. Arithmetic drops the mark."""
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_VALID = ("valid_range", "valid_min", "valid_max")
_SINGLE_PRECISION = 1e-7
"""About the relative rounding of a float32, in which codes and limits are often stored."""
_UNWRITTEN_FLOATS = (9.969209968386869e36, 9.96921e36)
"""What NetCDF leaves in a cell of floats that was never written: in full, and as it is printed."""
_LARGEST_PLACE = 90
"""In a coordinate, a code up to this size is a position, since any such number may be a latitude."""
_CUSTOMARY = (
    *(-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0),
    *(999.9, 9999.0, 9999.9, 99999.0, -32768.0, -32767.0, 32767.0, 65535.0, -2147483648.0, -2147483647.0),
    *(1e20, 1e30, -1e30, -1e34, 1e36, -3.4028235e38, 3.4028235e38),
    *(1e21, -1e21, 1e31, -1e31, 1e32, -1e32, 1.70141e38, -999.25),  # of GSLIB, GeoEAS, Geosoft, Surfer and well logs
)
"""The numbers that often stand for a gap. They draw a warning, but are never masked unasked."""


class _Rounded(NamedTuple):
    """A number, and how far from it rounding may have left a value that stands for it."""

    number: float
    slack: float

    def matches(self, values: Array) -> Array:
        """Where the values stand for the number. The answer for a lazy array is lazy."""
        low, high = np.float64(self.number - self.slack), np.float64(self.number + self.slack)
        return (values >= low) & (values <= high)


def _in_single_precision(number: float) -> _Rounded:
    return _Rounded(number, _SINGLE_PRECISION * abs(number))


def decoded(array: xr.DataArray) -> xr.DataArray:
    """An array and its coordinates as plain, unpacked numbers with NaN in the gaps. A lazy array stays lazy."""
    coords = _changed_coordinates(array, ())
    variable = _decoded_values(array.name or "the data", array.variable, ())
    if variable is not array.variable:
        array = array.copy(deep=False, data=variable.data)
        array.attrs = variable.attrs
        array.encoding = variable.encoding
    return array.assign_coords(coords) if coords else array


def decoded_file(dataset: xr.Dataset, missing: Sequence[float | str]) -> xr.Dataset:
    """The same for what a file holds, with the caller's codes. Of a lazy variable, one chunk is searched for others."""
    codes = gap_codes(missing)
    variables = {name: _decoded_values(name, dataset.variables[name], codes) for name in dataset.data_vars}
    for name, variable in variables.items():
        if variable.chunks is not None and variable.dtype.kind in "iuf" and variable.size:
            first_chunk = variable.data.blocks[(0,) * variable.ndim].compute(scheduler="sync")
            _warn_of_codes(name, first_chunk, variable)
    changed = {name: variable for name, variable in variables.items() if variable is not dataset.variables[name]}
    dataset = dataset.assign(changed).assign_coords(_changed_coordinates(dataset, codes))
    for name in variables:
        dataset.variables[name].encoding[_DONE] = True
    return dataset


def gap_codes(missing: Sequence[float | str]) -> list[float]:
    """The numbers among the values and words that stand for a gap."""
    codes = []
    for entry in missing:
        try:
            codes.append(float(entry))
        except ValueError:
            continue
    return codes


def position_codes(positions: Array, codes: Sequence[float]) -> list[float]:
    """The codes that are gaps in a coordinate too: those that lie farther from its values than their widest step."""
    gaps = []
    for code in codes:
        is_code = _in_single_precision(code).matches(positions)
        if abs(code) <= _LARGEST_PLACE or not is_code.any():
            continue
        others = np.unique(positions[np.isfinite(positions) & ~is_code]).astype(float)
        if not others.size or np.abs(others - code).min() > np.diff(others).max(initial=0):
            gaps.append(code)
    return gaps


def unwritten(dtype: np.dtype) -> np.number | None:
    """What NetCDF leaves in a cell of this type that was never written; None for bytes, all of whose values count."""
    from netCDF4 import default_fillvals  # only for data that came through it

    if dtype.kind not in "iuf" or dtype.itemsize == 1:
        return None
    fill: np.number = dtype.type(default_fillvals[dtype.str[1:]])
    return fill


def _changed_coordinates(data: xr.DataArray | xr.Dataset, codes: Sequence[float]) -> dict[Hashable, xr.Variable]:
    """The coordinates that decoding changes. CF allows no gaps in a dimension's own, so that is only unpacked."""
    changed = {}
    for name, given in data.coords.variables.items():
        if not given.ndim and given.dtype.kind != "f":  # a grid mapping, or a label
            continue
        variable = _unpacked(name, _as_numbers(given))
        maskable = "iuf" if variable.chunks is None else "f"  # lazy whole numbers could not stay whole
        if name not in data.dims and variable.dtype.kind in maskable and variable.size:
            gaps = position_codes(variable.values, codes) if codes else []
            # A longitude is valid on either turn of the globe, whatever range it declares.
            either_turn = any(key in variable.attrs for key in _VALID) and is_longitude(data[name])
            variable = _masked(name, variable, gaps, (-360.0, 360.0) if either_turn else None)
        if variable is not given:
            changed[name] = variable
    return changed


def _decoded_values(name: Hashable, variable: xr.Variable, codes: Sequence[float]) -> xr.Variable:
    if variable.encoding.get(_DONE):
        return variable
    variable = _unpacked(name, _as_numbers(variable))
    if variable.dtype.kind not in "iuf" or not variable.size:
        return variable
    variable = _masked(name, variable, codes)
    if variable.chunks is None:
        _warn_of_codes(name, variable.values, variable)
    return variable


def _as_numbers(variable: xr.Variable) -> xr.Variable:
    """Pandas' nullable numbers and Pint's quantities as arrays."""
    if not isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iufb":
        return xr.Variable(variable.dims, variable.data.to_numpy(float, na_value=np.nan), variable.attrs)
    if variable.dtype.kind in "iuf" and hasattr(variable._data, "magnitude"):  # `data` would read a file
        quantity = variable.data
        units = f"{quantity.units:~}" or "1"
        return xr.Variable(variable.dims, quantity.magnitude, variable.attrs | {"units": units})
    return variable


def _unpacked(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Apply the attributes of a variable that is still as it was stored; they move to its encoding."""
    packing = {key: variable.attrs[key] for key in _PACKING if key in variable.attrs}
    if variable.dtype.kind not in "iuf" or not packing:
        return variable
    attrs = {key: value for key, value in variable.attrs.items() if key not in packing}
    if _seems_unpacked(variable):
        warn(
            f"{name!r} has a scale_factor or add_offset, but is no longer as stored, so they are not applied. "
            "Unpack it first with xarray.decode_cf, or drop these attributes."
        )
        return xr.Variable(variable.dims, variable.data, attrs)
    stored = xr.Dataset({"stored": xr.Variable(variable.dims, variable.data, packing)})
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            values = xr.decode_cf(stored).variables["stored"]
            data = values.data
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot unpack {name!r} with {packing}: {error}. Correct these attributes.") from error
    return xr.Variable(variable.dims, data, attrs, variable.encoding | values.encoding)


def _seems_unpacked(variable: xr.Variable) -> bool:
    """Whether values were unpacked by hand, which keeps the attributes that ask for unpacking.

    Packed values are whole numbers, and unpacked ones seldom are. Lazy floats are not read, and count as unpacked.
    """
    scaled = np.any(variable.attrs.get("scale_factor", 1) != 1) or np.any(variable.attrs.get("add_offset", 0) != 0)
    if not scaled or variable.dtype.kind != "f" or "dtype" in variable.encoding:
        return False
    return variable.chunks is not None or bool((variable.values % 1 > 0).any())


def _masked(
    name: Hashable, variable: xr.Variable, codes: Sequence[float], allowed: tuple[float, float] | None = None
) -> xr.Variable:
    """Without the cells that hold a code or lie outside the valid range, which is widened to take in `allowed`."""
    data = variable.data
    is_lazy = variable.chunks is not None
    masks = [_is_code(data, code, variable) for code in codes]
    masks += [_as_value(code, variable).matches(data) for code in _stored_codes(variable)]

    valid_range = _valid_range(variable)
    if valid_range is not None:
        low, high = valid_range
        if allowed is not None:
            low, high = np.minimum(low, allowed[0]), np.maximum(high, allowed[1])
        outside = (data < low) | (data > high)
        as_stored = "dtype" in variable.encoding
        if not is_lazy and outside.any():
            fate = "gaps" if as_stored else "values, since the array is no longer as stored. Mask them, or drop it"
            warn(f"{outside.sum()} values of {name!r} lie outside its declared valid range and are taken as {fate}.")
        if as_stored:
            masks.append(outside)

    masks = [mask for mask in masks if is_lazy or mask.any()]
    if not masks and valid_range is None:
        return variable
    for mask in masks:
        data = np.where(mask, np.nan, data)
    attrs = {key: value for key, value in variable.attrs.items() if key not in _VALID}
    return xr.Variable(variable.dims, data, attrs, variable.encoding)


def _stored_codes(variable: xr.Variable) -> list[float]:
    """The codes, as stored, that xarray leaves in the values."""
    encoding = variable.encoding
    if "_Unsigned" in encoding:
        missing = np.ravel(encoding.get("missing_value", [])).tolist()
        return [_unsigned_if_data_are(code, variable) for code in missing]
    if "original_shape" in encoding and "dtype" in encoding and "_FillValue" not in encoding:  # from a NetCDF file
        fill = unwritten(np.dtype(encoding["dtype"]))
        return [] if fill is None else [float(fill)]
    if variable.chunks is None and variable.dtype.kind == "f" and _extremes(variable.values)[1] > 9.9e36:
        return list(_UNWRITTEN_FLOATS)
    return []


def _unsigned_if_data_are(number: float, variable: xr.Variable) -> float:
    """An attribute of a variable with `_Unsigned`, read as its values are."""
    stored = _stored_type(variable)
    unsigned = stored.kind == "i" and str(variable.encoding.get("_Unsigned")).lower() == "true"
    if unsigned and number < 0:
        return float(number + 2 ** (8 * stored.itemsize))
    return float(number)


def _stored_type(variable: xr.Variable) -> np.dtype:
    stored: np.dtype = np.dtype(variable.encoding.get("dtype", float))
    return stored


def _as_value(stored: float, variable: xr.Variable) -> _Rounded:
    """A stored number, unpacked."""
    scale = np.asarray(variable.encoding.get("scale_factor", 1)).item()
    offset = np.asarray(variable.encoding.get("add_offset", 0)).item()
    scaled = stored * scale
    if _stored_type(variable).kind not in "iu":
        return _Rounded(scaled + offset, _SINGLE_PRECISION * (abs(scaled) + abs(offset)))
    slack = abs(scale) / 4  # well short of the next whole number
    if variable.dtype == np.float32:
        slack = max(slack, _SINGLE_PRECISION * abs(scaled))
    return _Rounded(scaled + offset, slack)


def _spellings(code: float, variable: xr.Variable) -> tuple[_Rounded, _Rounded]:
    """A code as it is written, and as it is unpacked."""
    return _in_single_precision(code), _as_value(code, variable)


def _is_code(values: Array, code: float, variable: xr.Variable) -> Array:
    written, unpacked = _spellings(code, variable)
    return written.matches(values) | unpacked.matches(values)


def _valid_range(variable: xr.Variable) -> tuple[np.float64, np.float64] | None:
    """The valid range in the units of the values. It is packed like them, unless it is real and they are whole."""
    attrs = variable.attrs
    ends = (
        np.ravel(attrs["valid_range"]) if "valid_range" in attrs else [attrs.get("valid_min"), attrs.get("valid_max")]
    )
    given = [np.asarray(end) for end in ends if end is not None]
    if len(ends) != 2 or not given or any(end.dtype.kind not in "iuf" or end.size != 1 for end in given):
        return None
    low = -np.inf if ends[0] is None else _unsigned_if_data_are(np.asarray(ends[0]).item(), variable)
    high = np.inf if ends[1] is None else _unsigned_if_data_are(np.asarray(ends[1]).item(), variable)
    if high < low:
        return None

    is_packed = given[0].dtype.kind != "f" or _stored_type(variable).kind == "f"
    if is_packed:
        least, most = sorted([_as_value(low, variable), _as_value(high, variable)])  # the scale may be negative
    else:
        least, most = _in_single_precision(low), _in_single_precision(high)
    return np.float64(least.number - least.slack), np.float64(most.number + most.slack)


def _extremes(values: Array) -> Array:
    return np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)], float)


def _warn_of_codes(name: Hashable, values: Array, variable: xr.Variable) -> None:
    """Warn if an extreme is a customary code and lies farther from all other values than half their range."""
    extremes = _extremes(values).tolist()
    for code in _CUSTOMARY:
        spellings = _spellings(code, variable)
        if not any(abs(extreme - number) <= slack for extreme in extremes for number, slack in spellings):
            continue
        coded = _is_code(values, code, variable)
        others = values[~coded & np.isfinite(values)].astype(float)
        if not others.size or np.abs(others - values[coded][0]).min() > np.ptp(others) / 2:
            warn(
                f"{name!r} holds {code:.10g} in {coded.sum()} places, which looks like a code for a gap but is read "
                f"as a value. If it is a gap, mask it, or read the file with missing={code:.10g} "
                f"(--missing={code:.10g})."
            )
            return

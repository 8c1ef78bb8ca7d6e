"""From stored numbers to values with NaN in the gaps, for files and arrays alike.

xarray unpacks and masks `_FillValue`. What it leaves, and netCDF4-python does, is done here: the valid range, unsigned
codes, and cells that were never written.
"""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, warn
from fieldblup.geo.roles import is_longitude

_DONE = "fieldblup_decoded"
"""Marks, in its encoding, a variable that has been through here. Arithmetic drops the mark."""
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_UNWRITTEN_FLOAT = 9.969209968386869e36
_CUSTOMARY = (
    *(-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0),
    *(999.9, 9999.0, 9999.9, 99999.0, -32768.0, -32767.0, 32767.0, 65535.0, -2147483648.0, -2147483647.0),
    *(1e20, 1e30, -1e30, -1e34, 1e36, -3.4028235e38, 3.4028235e38),
    *(1e21, -1e21, 1e31, -1e31, 1e32, -1e32, 1.70141e38, -999.25),  # of GSLIB, GeoEAS, Geosoft, Surfer and well logs
)


def decoded(array: xr.DataArray) -> xr.DataArray:
    """An array and its coordinates as plain, unpacked numbers with NaN in the gaps. A lazy array stays lazy."""
    coords = _changed_coordinates(array, ())
    variable = _values(array.name or "the data", array.variable, ())
    if variable is not array.variable:
        array = array.copy(deep=False, data=variable.data)
        array.attrs, array.encoding = variable.attrs, variable.encoding
    return array.assign_coords(coords) if coords else array


def decoded_file(dataset: xr.Dataset, missing: Sequence[float | str]) -> xr.Dataset:
    """The same for what a file holds, with the caller's codes. Of a lazy variable, one chunk is searched for others."""
    codes = gap_codes(missing)
    variables = {name: _values(name, dataset.variables[name], codes) for name in dataset.data_vars}
    for name, variable in variables.items():
        if variable.chunks is not None and variable.dtype.kind in "iuf" and variable.size:
            _warn_of_codes(name, variable.data.blocks[(0,) * variable.ndim].compute(scheduler="sync"), variable)
    changed = {name: each for name, each in variables.items() if each is not dataset.variables[name]}
    dataset = dataset.assign(changed).assign_coords(_changed_coordinates(dataset, codes))
    for name in variables:
        dataset.variables[name].encoding[_DONE] = True
    return dataset


def gap_codes(missing: Sequence[float | str]) -> list[float]:
    """The numbers among the values and words that stand for a gap."""
    codes = []
    for each in missing:
        try:
            codes.append(float(each))
        except ValueError:
            continue
    return codes


def position_codes(positions: np.ndarray, codes: Sequence[float]) -> list[float]:
    """The codes that are gaps in a coordinate too: those that stand apart from its values. Small ones are places."""

    def stands_apart(code: float) -> bool:
        others = np.unique(positions[np.isfinite(positions) & ~_equals(positions, code)]).astype(float)
        return not others.size or bool(np.abs(others - code).min() > np.diff(others).max(initial=0))

    return [code for code in codes if abs(code) > 90 and _equals(positions, code).any() and stands_apart(code)]


def unwritten(dtype: np.dtype) -> Any:
    """What NetCDF leaves in a cell of this type that was never written; None for bytes, all of whose values count."""
    from netCDF4 import default_fillvals  # only for data that came through it

    return dtype.type(default_fillvals[dtype.str[1:]]) if dtype.kind in "iuf" and dtype.itemsize > 1 else None


def _changed_coordinates(data: xr.DataArray | xr.Dataset, codes: Sequence[float]) -> dict[Hashable, xr.Variable]:
    """CF allows no gaps in a dimension's own coordinate, so that is only unpacked."""
    changed = {}
    for name, given in data.coords.variables.items():
        if not given.ndim and given.dtype.kind != "f":  # a grid mapping, or a label
            continue
        variable = _unpacked(name, _plain(given))
        kinds = "iuf" if variable.chunks is None else "f"  # lazy whole numbers could not stay whole
        if name not in data.dims and variable.dtype.kind in kinds and variable.size:
            own = position_codes(variable.values, codes) if codes else []
            either_turn = any(key in variable.attrs for key in _LIMITS) and is_longitude(data[name])
            variable = _masked(name, variable, own, (-360.0, 360.0) if either_turn else None)
        if variable is not given:
            changed[name] = variable
    return changed


def _values(name: Hashable, variable: xr.Variable, codes: Sequence[float]) -> xr.Variable:
    if variable.encoding.get(_DONE):
        return variable
    variable = _unpacked(name, _plain(variable))
    if variable.dtype.kind not in "iuf" or not variable.size:
        return variable
    variable = _masked(name, variable, codes)
    if variable.chunks is None:
        _warn_of_codes(name, variable.values, variable)
    return variable


def _plain(variable: xr.Variable) -> xr.Variable:
    """Pandas' nullable numbers and Pint's quantities as arrays."""
    data: Any = variable._data  # `data` would read a file
    if not isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iufb":
        data = variable.data
        return xr.Variable(variable.dims, data.to_numpy(float, na_value=np.nan), variable.attrs)
    if variable.dtype.kind in "iuf" and hasattr(data, "magnitude"):
        return xr.Variable(variable.dims, data.magnitude, variable.attrs | {"units": f"{data.units:~}" or "1"})
    return variable


def _unpacked(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Apply the attributes of a variable that is still as it was stored; they move to its encoding."""
    given = {key: variable.attrs[key] for key in _PACKING if key in variable.attrs}
    if variable.dtype.kind not in "iuf" or not given:
        return variable
    attrs = {key: value for key, value in variable.attrs.items() if key not in given}
    if _seems_unpacked(variable):
        warn(
            f"{name!r} has a scale_factor or add_offset, but is no longer as stored, so they are not applied. "
            "Unpack it first with xarray.decode_cf, or drop these attributes."
        )
        return xr.Variable(variable.dims, variable.data, attrs)
    stored = xr.Dataset({"stored": xr.Variable(variable.dims, variable.data, given)})
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            values = xr.decode_cf(stored).variables["stored"]
            data = values.data
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot unpack {name!r} with {given}: {error}. Correct these attributes.") from error
    return xr.Variable(variable.dims, data, attrs, variable.encoding | values.encoding)


def _seems_unpacked(variable: xr.Variable) -> bool:
    """Arithmetic keeps attributes, so values that were unpacked by hand still ask for it. They are seldom whole."""
    scaled = np.any(variable.attrs.get("scale_factor", 1) != 1) or np.any(variable.attrs.get("add_offset", 0) != 0)
    if not scaled or variable.dtype.kind != "f" or "dtype" in variable.encoding:
        return False
    return variable.chunks is not None or bool((variable.values % 1 > 0).any())


def _masked(
    name: Hashable, variable: xr.Variable, codes: Sequence[float], allowed: tuple[float, float] | None = None
) -> xr.Variable:
    """Without the cells that hold a code or lie outside the valid range, which is widened to take in `allowed`."""
    data = variable.data
    found = [_is_code(data, code, variable) for code in codes]
    found += [_equals(data, *_as_value(code, variable)) for code in _stored_codes(variable)]
    if (ends := _valid_range(variable)) is not None:
        low, high = (min(ends[0], allowed[0]), max(ends[1], allowed[1])) if allowed else ends
        outside = (data < low) | (data > high)
        as_stored = "dtype" in variable.encoding
        if variable.chunks is None and outside.any():
            fate = "gaps" if as_stored else "values, since the array is no longer as stored. Mask them, or drop it"
            warn(f"{outside.sum()} values of {name!r} lie outside its declared valid range and are taken as {fate}.")
        found += [outside] * as_stored
    elif not any(variable.chunks is not None or gaps.any() for gaps in found):
        return variable
    for gaps in found:
        data = np.where(gaps, np.nan, data) if variable.chunks is not None or gaps.any() else data
    attrs = {key: value for key, value in variable.attrs.items() if key not in _LIMITS}
    return xr.Variable(variable.dims, data, attrs, variable.encoding)


def _stored_codes(variable: xr.Variable) -> list[float]:
    """The codes, as stored, that xarray leaves in the values."""
    encoding = variable.encoding
    if "_Unsigned" in encoding:
        return [_signed_as_data(code, variable) for code in np.ravel(encoding.get("missing_value", [])).tolist()]
    if "original_shape" in encoding and "dtype" in encoding and "_FillValue" not in encoding:  # from a NetCDF file
        fill = unwritten(np.dtype(encoding["dtype"]))
        return [] if fill is None else [float(fill)]
    if variable.chunks is None and variable.dtype.kind == "f" and _extremes(variable.values)[1] > 9.9e36:
        return [_UNWRITTEN_FLOAT, 9.96921e36]
    return []


def _signed_as_data(number: Any, variable: xr.Variable) -> float:
    """An attribute of a variable with `_Unsigned`, read as its values are."""
    stored = np.dtype(variable.encoding.get("dtype", float))
    unsigned = stored.kind == "i" and str(variable.encoding.get("_Unsigned")).lower() == "true"
    return float(number + 2 ** (8 * stored.itemsize) if unsigned and number < 0 else number)


def _as_value(stored: float, variable: xr.Variable) -> tuple[float, float]:
    """A stored number unpacked, and how far from that the rounding of the values may have left it."""
    scale = np.asarray(variable.encoding.get("scale_factor", 1)).item()
    offset = np.asarray(variable.encoding.get("add_offset", 0)).item()
    if np.dtype(variable.encoding.get("dtype", float)).kind in "iu":
        return stored * scale + offset, max(abs(scale) / 4, 1e-7 * abs(stored * scale) * (variable.dtype == "f4"))
    return stored * scale + offset, 1e-7 * (abs(stored * scale) + abs(offset))


def _equals(values: Any, number: float, slack: float | None = None) -> Any:
    """Equality, by default up to single precision."""
    slack = 1e-7 * abs(number) if slack is None else slack
    return (values >= np.float64(number - slack)) & (values <= np.float64(number + slack))


def _is_code(values: Any, code: float, variable: xr.Variable) -> Any:
    """Where the values equal a code, as it is written or as it is unpacked."""
    return _equals(values, code) | _equals(values, *_as_value(code, variable))


def _valid_range(variable: xr.Variable) -> tuple[np.float64, np.float64] | None:
    """The valid range in the units of the values. It is packed like them, unless it is real and they are whole."""
    attrs = variable.attrs
    ends = np.ravel(attrs["valid_range"]) if "valid_range" in attrs else [attrs.get(key) for key in _LIMITS[1:]]
    given = [np.asarray(end) for end in ends if end is not None]
    if len(ends) != 2 or not given or any(end.dtype.kind not in "iuf" or end.size != 1 for end in given):
        return None
    low, high = (
        sign * np.inf if end is None else _signed_as_data(np.asarray(end).item(), variable)
        for end, sign in zip(ends, (-1, 1), strict=True)
    )
    if high < low:
        return None
    packed = given[0].dtype.kind != "f" or np.dtype(variable.encoding.get("dtype", float)).kind == "f"
    (low, below), (high, above) = sorted(
        _as_value(end, variable) if packed else (end, 1e-7 * abs(end)) for end in (low, high)
    )
    return np.float64(low - below), np.float64(high + above)


def _extremes(values: np.ndarray) -> np.ndarray:
    return np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)], float)


def _warn_of_codes(name: Hashable, values: np.ndarray, variable: xr.Variable) -> None:
    """Warn if an extreme is a customary code and lies far from all other values."""
    low, high = _extremes(values).tolist()
    for code in _CUSTOMARY:
        if not (_is_code(low, code, variable) or _is_code(high, code, variable)):
            continue
        coded = _is_code(values, code, variable)
        rest = values[~coded & np.isfinite(values)].astype(float)
        if not rest.size or np.abs(rest - values[coded][0]).min() > np.ptp(rest) / 2:
            warn(
                f"{name!r} holds {code:.10g} in {coded.sum()} places, which looks like a code for a gap but is read "
                f"as a value. If it is a gap, mask it, or read the file with missing={code:.10g} "
                f"(--missing={code:.10g})."
            )
            return

"""Stored numbers become the values that netCDF4-python gives, by whichever way they come in."""

import netCDF4
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.labelled.inputs.decoding import decoded

f4, i1, i2 = np.float32, np.int8, np.int16
STORED = [
    ("i2", [3, 50_000, 65_534, -1], {"_FillValue": -1, "_Unsigned": "true", "valid_range": i2([0, -3])}),
    ("i1", [0, 130, 251, 252], {"_FillValue": -1, "_Unsigned": "true", "valid_max": i1(-5), "scale_factor": f4(2)}),
    ("i1", [7, 180, 254], {"_Unsigned": "true", "missing_value": i1(-2)}),
    ("i2", [-1, 0, 40, 41], {"add_offset": f4(273.15), "valid_range": i2([0, 40])}),
    ("i2", [-1, 0, 40, 41], {"scale_factor": -0.1, "valid_min": i2(0)}),
    ("f4", [999, 1000, 3500, 3501], {"scale_factor": f4(0.01), "valid_range": f4([1000, 3500])}),
    ("i2", [5, -32767, 9], {"scale_factor": f4(0.01), "add_offset": f4(270)}),
    ("i4", [5, -2147483647, -2_000_000_000], {}),
    ("f4", [1, netCDF4.default_fillvals["f4"], -7, -8], {"missing_value": f4([-7, -8])}),
    ("f8", [0.1, 0.3, 0.31], {"_FillValue": -1, "valid_max": 0.3}),
]
WAYS = {
    "read": lambda path: fb.read(path).v,
    "read lazily": lambda path: fb.read(path, chunks=2).v,
    "xarray": lambda path: decoded(xr.load_dataset(path).v),
    "xarray, raw": lambda path: decoded(xr.load_dataset(path, decode_cf=False).v),
    "xarray, raw and lazy": lambda path: decoded(xr.load_dataset(path, decode_cf=False).v.chunk(2)),
}


@pytest.mark.filterwarnings("ignore:.*(valid range|multiple fill values)")
@pytest.mark.parametrize(("dtype", "numbers", "attrs"), STORED)
def test_every_way_in_agrees_with_netcdf4(tmp_path, dtype, numbers, attrs):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", len(numbers))
        variable = file.createVariable("v", dtype, "x", fill_value=attrs.get("_FillValue"))
        variable.set_auto_maskandscale(False)
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
        variable[:] = np.array(numbers).astype(dtype)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    for way, load in WAYS.items():
        np.testing.assert_allclose(decoded(load(tmp_path / "a.nc")), expected, rtol=1e-6, err_msg=way)


def test_a_clean_array_is_passed_on_as_it_is():
    clean = xr.DataArray([1.0, np.nan], {"x": [0, 1], "h": ("x", [3.0, 4.0])}, "x")
    lazy = clean.chunk()
    assert decoded(clean) is clean
    assert decoded(lazy) is lazy


def test_the_range_of_an_array_that_was_computed_masks_nothing():
    anomaly = xr.DataArray([-1.0, 1.0], attrs={"valid_min": 0.0})
    with pytest.warns(fb.FieldblupWarning, match="taken as values"):
        np.testing.assert_array_equal(decoded(anomaly), [-1, 1])


def test_what_was_unpacked_by_hand_is_not_unpacked_again():
    packing = {"scale_factor": 0.5, "add_offset": 10}
    np.testing.assert_array_equal(decoded(xr.DataArray([1.0, np.nan], attrs=packing)), [10.5, np.nan])
    with pytest.warns(fb.FieldblupWarning, match="not applied"):
        np.testing.assert_array_equal(decoded(xr.DataArray([10.5, np.nan], attrs=packing)), [10.5, np.nan])


def test_codes_in_an_array_made_by_hand():
    np.testing.assert_array_equal(decoded(xr.DataArray(f4([1, 9.96921e36]))), [1, np.nan])
    with pytest.warns(fb.FieldblupWarning, match="-9999 in 1 places"):
        decoded(xr.DataArray([1, 2, -9999.0]))


def test_nullable_numbers_and_quantities_become_plain():
    table = pd.DataFrame({"v": pd.array([1, None], dtype="Int64")}).to_xarray()
    np.testing.assert_array_equal(decoded(table.v).data, [1, np.nan])
    length = decoded(xr.DataArray(pint.Quantity(np.array([1.0, 2.0]), "km")))
    assert (type(length.data), length.units) == (np.ndarray, "km")


def test_a_gap_in_a_coordinate_is_no_position(tmp_path):
    coords = {"lat": ("s", [0.0, 2, -999]), "lon": ("s", [350.0, 0, 999], {"units": "degrees_east", "valid_max": 180})}
    xr.Dataset({"v": ("s", [1.0, 0, 3])}, coords).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(fb.FieldblupWarning, match="1 values of 'lon'"):
        found = fb.read(tmp_path / "a.nc", missing=[-999, 0])
    np.testing.assert_array_equal([found.lat, found.lon, found.v], [[0, 2, np.nan], [350, 0, np.nan], [1, np.nan, 3]])

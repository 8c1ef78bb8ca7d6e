import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

from fieldblup.errors import FieldblupWarning, InputError
from fieldblup.io import read, write

GRID = xr.Dataset({"v": (("y", "x"), np.arange(6.0).reshape(2, 3))}, {"y": [0.0, 1], "x": [0.0, 1, 2]})


def stored(path, values, dtype="f4", format="NETCDF4", **attrs):
    """A variable of four cells, of which only the first few may be written."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.createDimension("x", 4)
        variable = file.createVariable("v", dtype, "x")
        variable.setncatts(attrs)
        variable.set_auto_maskandscale(False)
        variable[: len(values)] = values
    return path


@pytest.mark.parametrize("chunks", [None, "slices"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
def test_unwritten_cells_are_gaps(tmp_path, dtype, chunks):
    path = stored(tmp_path / "a.nc", [1, -5, 3], dtype, missing_value=np.array(-5, dtype))
    np.testing.assert_array_equal(read(path, chunks=chunks).v, [1, np.nan, 3, np.nan])


@pytest.mark.parametrize(("dtype", "attrs"), [("f4", {}), ("i2", {"scale_factor": 0.5})])
def test_an_undeclared_code_draws_a_warning_and_can_be_declared(tmp_path, dtype, attrs):
    path = stored(tmp_path / "a.nc", [2, -9999, 4, 6], dtype, **attrs)
    with pytest.warns(FieldblupWarning, match="--missing=-9999"):
        read(path)
    expected = np.array([2, np.nan, 4, 6]) * attrs.get("scale_factor", 1)
    np.testing.assert_array_equal(read(path, missing=-9999).v, expected)


def test_a_value_among_its_like_is_no_code(tmp_path):
    assert read(stored(tmp_path / "a.nc", [-9999, -9900, -8000, -5000])).v.min() == -9999


@pytest.mark.parametrize("limits", [np.array([0, 100], "i2"), np.array([10, 60], "f4")])
def test_values_outside_the_valid_range_are_gaps(tmp_path, limits):
    path = stored(tmp_path / "a.nc", [0, 100, 101, 2], "i2", scale_factor=0.5, add_offset=10.0, valid_range=limits)
    with pytest.warns(FieldblupWarning, match="valid range"):
        np.testing.assert_array_equal(read(path).v, [10, 60, np.nan, 11])


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["y"]])
def test_a_truncated_file_is_refused(tmp_path, format, unlimited):
    path = tmp_path / "a.nc"
    whole = GRID.astype("i2").drop_vars("y")
    whole.to_netcdf(path, format=format, engine="netcdf4", unlimited_dims=unlimited)
    xr.testing.assert_equal(read(path), whole)
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.raises(InputError, match="truncated"):
        read(path)


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_groups_inherit_coordinates(tmp_path, name):
    bare = GRID.drop_vars(["x", "y"])
    tree = xr.DataTree.from_dict({"/": GRID.drop_vars("v"), "day": bare, "night/late": (-bare).rename(v="w")})
    (tree.to_netcdf if name == "a.nc" else tree.to_zarr)(tmp_path / name)
    xr.testing.assert_equal(read(tmp_path / name, group="day"), GRID)
    xr.testing.assert_equal(read(tmp_path / name, "w").w, -GRID.v)
    with pytest.raises(InputError, match=r"'/day', '/night/late'.*--group"):
        read(tmp_path / name)


def test_positions_stored_as_variables_become_coordinates(tmp_path):
    xr.Dataset(dict.fromkeys(["lat", "lon", "v"], ("obs", [1.0, 2]))).to_netcdf(tmp_path / "points.any")
    assert list(read(tmp_path / "points.any")) == ["v"]


def test_times_that_cannot_be_decoded_stay_numbers(tmp_path):
    GRID.assign_coords(y=("y", [0, 1], {"units": "years since 2000-01-01"})).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(FieldblupWarning, match="plain numbers"):
        assert read(tmp_path / "a.nc").y.values.tolist() == [0, 1]


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_large_file_is_read_by_whole_slices_under_a_name_that_follows_it(tmp_path, monkeypatch, name):
    monkeypatch.setattr("fieldblup.limits.EAGER_VALUES", 10)
    monkeypatch.setattr("fieldblup.limits.BLOCK", 48)
    cube = GRID.expand_dims(time=5).transpose("y", "time", "x")
    write(cube, tmp_path / name)
    first = read(tmp_path / name).v
    assert first.chunks == ((2,), (2, 2, 1), (3,))
    xr.testing.assert_equal(first, cube.v)
    assert read(tmp_path / name).v.data.name == first.data.name
    write(cube + 1, tmp_path / name, overwrite=True)
    assert read(tmp_path / name).v.data.name != first.data.name


def test_a_missing_extra_names_the_install_command(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "fieldblup.io.drivers.geotiff", raising=False)
    monkeypatch.setitem(sys.modules, "rioxarray", None)
    with pytest.raises(InputError, match="pip install rioxarray"):
        write(GRID, tmp_path / "a.tif")


@pytest.mark.parametrize(("content", "message"), [(None, "No such file"), (b"PK\3\4", "workbook"), (b"?", "NetCDF")])
def test_a_file_that_is_none_of_ours(tmp_path, content, message):
    if content:
        (tmp_path / "a.xlsx").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.xlsx")


def bare_store(path, fills, named=True):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    for name, fill in fills.items():
        attrs = {"_ARRAY_DIMENSIONS": ["x"]} if named else {}
        group.create_array(name, shape=(2,), dtype="f8", fill_value=fill, attributes=attrs)[:] = [0, 4]
    return path


@pytest.mark.parametrize(("fill_of_x", "first", "fate"), [(0, 0, "as values"), (np.nan, np.nan, "as gaps")])
def test_zarrs_default_fill_makes_no_gaps_of_zeros(tmp_path, fill_of_x, first, fate):
    with pytest.warns(FieldblupWarning, match=fate):
        rain = read(bare_store(tmp_path / "a.zarr", {"x": fill_of_x, "rain": 0})).rain
    np.testing.assert_array_equal([rain.x, rain], [[0, 4], [first, 4]])


def test_a_store_without_dimensions_is_refused(tmp_path):
    with pytest.raises(InputError, match="does not name its dimensions"):
        read(bare_store(tmp_path / "a.zarr", {"rain": 0}, named=False))

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.geo.crs import with_crs
from fieldblup.io import read, write


def grid(y=(10.0, 20), x=(0.0, 2, 4)):
    return xr.Dataset(
        {"depth": (("y", "x"), [[1, 2, 3], [4, np.nan, 6]], {"units": "m"})}, {"y": list(y), "x": list(x)}
    )


@pytest.mark.parametrize("change", [lambda d: d, lambda d: d.isel(x=[2, 0, 1], y=[1, 0]).transpose().chunk(x=2)])
def test_north_is_up_and_the_edges_are_those_of_the_cells(tmp_path, change):
    write(change(with_crs(grid(), "EPSG:28992")), tmp_path / "a.tif", compress=True)
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert tuple(raster.bounds) == (-1, 5, 5, 25)
        assert raster.crs.to_epsg() == 28992
        np.testing.assert_array_equal(raster.read(1), [[4, np.nan, 6], [1, 2, 3]])
    back = read(tmp_path / "a.tif")
    xr.testing.assert_equal(back.drop_vars("spatial_ref").sortby("y"), grid())
    assert (back.depth.units, back.x.units, back.depth.rio.crs.to_epsg()) == ("m", "m", 28992)


def test_kilometres_are_converted_to_the_unit_of_the_crs(tmp_path):
    result = with_crs(grid(), "EPSG:28992")
    result.x.attrs["units"] = result.y.attrs["units"] = "km"
    write(result, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert tuple(raster.bounds) == (-1000, 5000, 5000, 25000)


def test_longitudes_run_on_across_the_seam(tmp_path):
    result = grid(x=(358, 0, 2))
    result.x.attrs["units"], result.y.attrs["units"] = "degrees_east", "degrees_north"
    write(result, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert (raster.bounds.left, raster.bounds.right, raster.crs.to_epsg()) == (-3, 3, 4326)
        np.testing.assert_array_equal(raster.read(1)[1], [1, 2, 3])


def test_each_slice_of_each_variable_is_a_named_band(tmp_path):
    cube = xr.concat([grid(), grid() + 10], xr.DataArray([850, 500], dims="level", name="level"))
    write(cube.assign(error=-cube.depth).chunk(level=1), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.descriptions == ("depth level=850", "depth level=500", "error level=850", "error level=500")
        assert raster.read()[:, 0, 0].tolist() == [4, 14, -4, -14]


def test_a_packed_raster_is_unpacked(tmp_path):
    profile = {"width": 2, "height": 1, "count": 1, "dtype": "int16", "nodata": -1}
    with rasterio.open(tmp_path / "a.tif", "w", transform=rasterio.Affine(2, 0, 0, 0, -2, 9), **profile) as raster:
        raster.write(np.array([[[-1, 7]]], "int16"))
        raster.scales = [0.5]
    np.testing.assert_array_equal(read(tmp_path / "a.tif").value, [[np.nan, 3.5]])


@pytest.mark.parametrize(("result", "message"), [(grid(x=(0, 1, 3)), "evenly spaced.*'x'"), (grid().isel(y=0), "grid")])
def test_what_is_no_even_grid_is_refused(tmp_path, result, message):
    with pytest.raises(InputError, match=message):
        write(result, tmp_path / "a.tif")
    assert not list(tmp_path.iterdir())


def mapped(unit, x, y, **mapping):
    """One cell's centre is at (x, y)."""
    result = grid(y=(y, y * 1.01), x=(x, x * 1.01, x * 1.02)).assign_coords(crs=((), 0, mapping))
    result.x.attrs["units"] = result.y.attrs["units"] = unit
    return result


def centre_of_lower_left_cell(path):
    with rasterio.open(path) as raster:
        crs = pyproj.CRS(raster.crs.to_wkt())
        return pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*raster.xy(1, 0))


UTM_31_IN_KM = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 3.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 500.0,
}
SATELLITE = {"grid_mapping_name": "geostationary", "perspective_point_height": 3.6e7, "sweep_angle_axis": "y"}
POLE = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (mapped("km", 600, 5000, **UTM_31_IN_KM), pyproj.Proj(32631)(6e5, 5e6, inverse=True)),
        (mapped("100 m", 6000, 50_000, **pyproj.CRS(32631).to_cf()), pyproj.Proj(32631)(6e5, 5e6, inverse=True)),
        (mapped("m", 3e5, 6e4, **pyproj.CRS(2263).to_cf()), pyproj.Proj(32118)(3e5, 6e4, inverse=True)),
        (
            mapped("radian", 0.02, 0.1, longitude_of_projection_origin=9.5, **SATELLITE),
            pyproj.Proj("+proj=geos +h=3.6e7 +lon_0=9.5 +datum=WGS84")(7.2e5, 3.6e6, inverse=True),
        ),
        (mapped("degrees", 1e-7, 5, grid_mapping_name="rotated_latitude_longitude", **POLE), (10, 55)),
    ],
)
def test_a_map_lands_in_its_place_whatever_the_unit_of_its_axes(tmp_path, result, expected):
    write(result, tmp_path / "a.tif")
    np.testing.assert_allclose(centre_of_lower_left_cell(tmp_path / "a.tif"), expected, atol=1e-4)
    assert not list(tmp_path.glob("*partial*"))


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (mapped("m", 10, 20, **pyproj.CRS(4326).to_cf()), "is in m, but its reference system"),
        (mapped("m", 10, 20, grid_mapping_name="of_my_own"), "Cannot read the reference system"),
    ],
)
def test_a_map_that_cannot_be_placed_is_refused(tmp_path, result, message):
    with pytest.raises(InputError, match=message):
        write(result, tmp_path / "a.tif")


def test_what_described_the_earlier_file_goes_with_it(tmp_path):
    path = tmp_path / "a.tif"
    write(mapped("degrees", 1, 5, grid_mapping_name="rotated_latitude_longitude", **POLE), path)
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as raster:
        raster.build_overviews([2])
    assert {file.name for file in tmp_path.iterdir()} == {"a.tif", "a.tif.aux.xml", "a.tif.ovr"}
    write(with_crs(grid(), 28992), path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("bands", [1, 2])
def test_tags_left_from_a_netcdf_source_are_not_believed(tmp_path, bands):
    profile = {"width": 2, "height": 1, "count": bands, "dtype": "int16", "nodata": -1, "crs": "EPSG:28992"}
    with rasterio.open(tmp_path / "a.tif", "w", transform=rasterio.Affine(2, 0, 0, 0, -2, 9), **profile) as raster:
        raster.write(np.array([[[-1, 7]]] * bands, "int16"))
        raster.scales = [0.5] * bands
        raster.update_tags(NETCDF_DIM_EXTRA="{t}", NETCDF_DIM_t_DEF="{3,6}", NETCDF_DIM_t_VALUES="{0,1,2}")
        raster.update_tags(**{"x#units": "km"})
    back = read(tmp_path / "a.tif")
    np.testing.assert_array_equal(back.value.values.ravel(), [np.nan, 3.5] * bands)
    assert (back.x.values.tolist(), back.x.units) == ([1, 3], "m")

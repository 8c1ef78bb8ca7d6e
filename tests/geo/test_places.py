"""Reference systems and positions, as files and arrays state them."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

import fieldblup as fb
from fieldblup.geo.checks import check_positions
from fieldblup.geo.crs import crs_of, with_crs
from fieldblup.geo.moving import transformed
from fieldblup.geo.roles import default_along, horizontal
from fieldblup.geo.systems import system
from fieldblup.io.drivers.regions import read_regions

pytestmark = pytest.mark.usefixtures("in_empty_folder")
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
VALUES = np.arange(12.0).reshape(3, 4)
UTM_X, UTM_Y = 5e5 + 30 * np.arange(4.0), 5e6 - 30 * np.arange(3.0)
LON, LAT = 10 + np.arange(4.0), 50 + np.arange(3.0)


def grid(x=UTM_X, y=UTM_Y, units=None, **attrs):
    marks = {"units": units} if units else {}
    return xr.DataArray(VALUES, {"y": ("y", y, marks), "x": ("x", x, marks)}, name="v", attrs=attrs)


def mapped(array, **mapping):
    return array.assign_coords(crs=((), 0, mapping)).assign_attrs(grid_mapping="crs")


def raster(crs, transform, name="in.tif"):
    with rasterio.open(name, "w", "GTiff", 4, 3, 1, crs, rasterio.Affine(*transform), "float64") as file:
        file.write(VALUES, 1)
    return name


@pytest.mark.parametrize(
    "stated", ["+proj=utm +zone=33 +datum=WGS84 +units=m", "+init=epsg:32633", "EPSG:32633", system(32633).to_wkt()]
)
def test_an_attribute_states_the_system(stated):
    grid(crs=stated).to_netcdf("in.nc")
    assert crs_of(fb.read("in.nc").v, "y", "x").to_epsg() == 32633
    result = fb.Model(1.0 * fb.Exponential(("x", "y"), 50)).condition(grid(crs=stated)).predict(x=UTM_X, y=UTM_Y)
    assert crs_of(result.prediction, "y", "x").to_epsg() == 32633


@pytest.mark.parametrize("stated", ["unknown", "spatial_ref", "EPSG:4326", "EPSG:99999999"])
def test_an_attribute_that_is_no_system_of_these_positions_is_passed_over(stated):
    grid(crs=stated).to_netcdf("in.nc")
    assert crs_of(fb.read("in.nc").v, "y", "x") is None


def test_a_code_names_a_grid_mapping_unless_the_parameters_contradict_it():
    degrees = mapped(grid(LON, LAT), grid_mapping_name="latitude_longitude", epsg_code="EPSG:4258")
    assert crs_of(degrees, "y", "x") == system(4258)
    assert crs_of(mapped(grid(), epsg_code=32633), "y", "x") == system(32633)
    zone = {key: value for key, value in system(32633).to_cf().items() if not key.endswith(("wkt", "name"))}
    zone["grid_mapping_name"] = "transverse_mercator"
    assert crs_of(mapped(grid(), **zone, EPSG_code="EPSG:25833"), "y", "x") == system(25833)
    for wrong in ("EPSG:32632", "EPSG:4326"):
        assert crs_of(mapped(grid(), **zone, epsg_code=wrong), "y", "x").to_cf()["longitude_of_central_meridian"] == 15


def test_grads_become_degrees_and_return_to_their_place():
    data = fb.read(raster("EPSG:4807", (0.1, 0, 1, 0, -0.1, 54))).value
    np.testing.assert_allclose(data.y, 0.9 * np.array([53.95, 53.85, 53.75]))
    assert data.y.units == "degrees_north"
    fb.write(data, "out.tif")
    with rasterio.open("in.tif") as given, rasterio.open("out.tif") as made:
        assert made.crs == given.crs
        np.testing.assert_allclose(made.bounds, given.bounds)


def test_points_in_grads_become_degrees():
    table = pd.DataFrame({"lon": [1.0, 2.0], "lat": [54.0, 50.0], "v": [1.0, 2.0]})
    located = geopandas.GeoDataFrame(table[["v"]], geometry=shapely.points(table.lon, table.lat), crs=4807)
    for data in (fb.read(table, crs="EPSG:4807"), fb.read(located)):
        np.testing.assert_allclose(data.lat, [48.6, 45.0])


def test_positions_that_are_transformed_to_grads_say_so():
    north, east = transformed(xr.DataArray([45.0]), xr.DataArray([3.0]), system(4275), system(4807))
    assert north.attrs["units"] == "grad" and north.item() == pytest.approx(50)
    attached = with_crs(xr.Dataset(coords={"lat": north, "lon": east}), 4807)
    assert attached.lat.units == "degrees_north" and attached.lat.item() == pytest.approx(45)


def test_the_axes_of_a_raster_in_degrees_answer_to_lat_and_lon():
    data = fb.read(raster("EPSG:4326", (1, 0, 10, 0, -1, 50)), along=["lat", "lon"])
    assert data.value.dims == ("lat", "lon") and data.lat[0] == 49.5
    with pytest.raises(fb.InputError, match="no coordinate 'lat'"):
        fb.read(raster("EPSG:32633", (30, 0, 5e5, 0, -30, 5e6)), along=["lat", "lon"])


@pytest.mark.parametrize("transform", [(0, 10, 5e5, -10, 0, 5e6), (8, 6, 5e5, -6, 8, 5e6), (8, 6, 5e5, 6, -8, 5e6)])
def test_each_cell_of_a_turned_raster_lies_where_its_transform_puts_it(transform):
    value = fb.read(raster("EPSG:32633", transform)).value
    row, column = np.divmod(value, 4)
    a, b, c, d, e, f = transform
    assert abs(value.x - (a * (column + 0.5) + b * (row + 0.5) + c)).max() < 1e-6
    assert abs(value.y - (d * (column + 0.5) + e * (row + 0.5) + f)).max() < 1e-6


def test_the_numbers_of_cells_give_way_to_their_positions():
    indices = {
        "eta": ("eta", [1.0, 2, 3], {"standard_name": "y_grid_index", "axis": "Y"}),
        "xi": ("xi", [1.0, 2, 3, 4], {"standard_name": "x_grid_index", "axis": "X"}),
    }
    plane = ("eta", "xi")
    model = xr.Dataset({"t": (plane, VALUES), "lat_rho": (plane, VALUES, NORTH), "lon_rho": (plane, VALUES, EAST)})
    model.assign_coords(indices).to_netcdf("model.nc")
    assert set(default_along(fb.read("model.nc").t)) == {"lat_rho", "lon_rho"}
    assert horizontal(model[["t"]].assign_coords(indices)) == plane


@pytest.mark.parametrize(
    ("labels", "units"),
    [
        (("longitude [degrees_east]", "latitude [degrees_north]"), ("degrees_east", "degrees_north")),
        (("Longitude", "Latitude"), ("degrees_east", "degrees_north")),
        (("easting [km]", "km"), ("km", "km")),
        (("user_x_unit", ""), (None, None)),
    ],
)
def test_an_old_gmt_grid_has_its_units_in_its_labels(labels, units):
    variables = {
        "x_range": ("side", [10.0, 13], {"units": labels[0]}),
        "y_range": ("side", [50.0, 52], {"units": labels[1]}),
    }
    xr.Dataset(variables | {"dimension": ("side", [4, 3]), "z": ("xysize", VALUES.ravel())}).to_netcdf("old.grd")
    data = fb.read("old.grd")
    assert (data.x.attrs.get("units"), data.y.attrs.get("units")) == units


def without_a_system(geometries, name):
    geopandas.GeoDataFrame({"v": np.arange(len(geometries))}, geometry=geometries, crs=28992).to_file(name)
    with closing(sqlite3.connect(name)) as base:
        base.executescript("update gpkg_contents set srs_id = 0; update gpkg_geometry_columns set srs_id = 0;")
    return name


def test_the_undefined_system_of_a_geopackage_is_none():
    points = shapely.points([10.0, 30, 20], [5.0, 8, 70])
    data = fb.read(without_a_system(points, "points.gpkg"))
    assert crs_of(data, "y", "x") is None and "units" not in data.x.attrs
    assert crs_of(fb.read("points.gpkg", crs="EPSG:28992"), "y", "x") == system(28992)
    assert read_regions(Path(without_a_system(shapely.buffer(points, 1), "areas.gpkg"))).crs is None


def test_a_table_in_metres_is_not_believed_to_be_in_degrees():
    table = geopandas.GeoDataFrame({"v": [1.0, 2, 4]}, geometry=shapely.points(UTM_X[:3], UTM_Y), crs=4258)
    with pytest.warns(fb.FieldblupWarning, match="claims to be in degrees"):
        assert horizontal(fb.read(table)) == ("y", "x")
    with pytest.warns(fb.FieldblupWarning, match="claims to be in degrees"):
        assert "spatial_ref" not in fb.Model(1.0 * fb.Exponential(("x", "y"), 50)).condition(table).predict().coords


def test_a_raster_that_cannot_be_in_its_system_is_refused_until_another_is_named():
    raster("EPSG:4326", (30, 0, 5e5, 0, -30, 5e6))
    with pytest.raises(fb.InputError, match=r"In in.tif, '[xy]' is a l.*--crs"):
        fb.read("in.tif")
    data = fb.read("in.tif", crs="EPSG:32633").value
    assert crs_of(data, "y", "x") == system(32633) and data.x.units == "m"


def sites(lat, lon, values=(1.0, 2.0)):
    return xr.DataArray(list(values), {"lat": ("site", lat, NORTH), "lon": ("site", lon, EAST)}, "site", "v")


WGS84 = {"crs_wkt": pyproj.CRS(4326).to_wkt("WKT1_GDAL")}
UTM = {"crs_wkt": pyproj.CRS(32633).to_wkt()}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (sites([50, 120], [10, 11]), "'lat' is a latitude.*such as 120"),
        (sites([50, 51], [10, -999]), "'lon' is a longitude.*such as -999"),
        (mapped(grid(), **WGS84), "'y' is a latitude"),
        (mapped(grid(LON, LAT, "m"), **WGS84), "'y' is in m, but its reference system, WGS 84"),
        (mapped(grid(LON, LAT, "degrees"), **UTM), "'y' is in degrees, but its reference system"),
    ],
)
def test_positions_that_cannot_be_are_refused(data, message):
    with pytest.raises(fb.InputError, match=message):
        check_positions(data)
    data.to_netcdf("in.nc")
    with pytest.raises(fb.InputError, match=message):
        fb.read("in.nc")


@pytest.mark.parametrize(
    "data",
    [
        grid().rename(x="lon", y="lat"),
        sites([50, -999], [10, -999], [1.0, np.nan]),
        sites([-90, 90], [-280, 1019]),
        mapped(grid(units="km"), **UTM),
        mapped(grid(LON, LAT, "furlongs of sorts"), **WGS84),
        mapped(grid(), grid_mapping_name="no such projection"),
        mapped(grid(units="m", standard_name="x"), **WGS84).assign_coords(lat=("y", LAT, NORTH), lon=("x", LON, EAST)),
    ],
)
def test_sound_positions_pass(data):
    check_positions(data)


def test_sound_positions_are_checked_without_pyproj():
    code = f"""
import sys, xarray as xr
from fieldblup.geo.checks import check_positions
axes = {{"y": ("y", [5e6], {{"units": "km"}}), "x": ("x", [5e5]), "crs": ((), 0, {UTM!r})}}
check_positions(xr.Dataset(coords=axes))
sys.exit("pyproj" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("rows", ["-23693635,-46500000,1\n-23500000,-46700000,2", "120,30,1\n121,32,2"])
def test_columns_that_are_only_named_like_degrees_draw_a_warning(rows):
    Path("gauges.csv").write_text(f"latitude,longitude,rain\n{rows}\n")
    with pytest.warns(fb.FieldblupWarning, match="'latitude' of gauges.csv has 2 value.* cannot be degrees"):
        fb.read("gauges.csv")
    fb.read("gauges.csv", crs="EPSG:3857")

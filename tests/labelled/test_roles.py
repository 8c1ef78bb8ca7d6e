import numpy as np
import pytest
import xarray as xr

from fieldblup.errors import InputError
from fieldblup.geo.roles import default_along, horizontal, is_latitude, is_longitude

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
THREE, PLANE = np.arange(3.0), np.zeros((3, 3))
DAYS = xr.date_range("2000-01-01", periods=3, calendar="360_day")


def cube(dims, **coords):
    sizes = [len(xr.Dataset(coords=coords).get(dim, THREE)) for dim in dims.split()]
    return xr.DataArray(np.zeros(sizes), dims=dims.split(), coords=coords)


def test_only_metadata_marks_longitude_and_latitude():
    assert is_longitude(xr.DataArray(0, attrs={"units": "degree_E"}))
    assert is_latitude(xr.DataArray(0, attrs={"standard_name": "latitude"}))
    assert not is_longitude(xr.DataArray(0, name="lon"))
    assert not is_longitude(xr.DataArray(0, attrs={"standard_name": "grid_longitude", "units": "degrees"}))


@pytest.mark.parametrize(
    ("data", "along"),
    [
        (cube("time b a", time=DAYS, a=("a", THREE, NORTH), b=("b", THREE, EAST)), ("b", "a")),
        (cube("j i", lon=(("j", "i"), PLANE, EAST), lat=(("j", "i"), PLANE, NORTH)), ("lat", "lon")),
        (
            cube(
                "j i",
                j=("j", THREE, {"standard_name": "projection_y_coordinate"}),
                i=("i", THREE, {"axis": "X"}),
                lon=(("j", "i"), PLANE, EAST),
                lat=(("j", "i"), PLANE, NORTH),
            ),
            ("j", "i"),
        ),
        (cube("time station", time=DAYS, Lon=("station", THREE), Lat=("station", THREE)), ("Lat", "Lon")),
        (cube("level y x", level=THREE, y=[0.0], x=THREE), ("x",)),
        (cube("time a", time=DAYS, a=("a", THREE, NORTH)), ("a",)),
        (cube("time mach kind one", time=DAYS, mach=THREE, kind=list("abc"), one=[1]), ("time", "mach")),
        (cube("time", time=DAYS, lat=1.0, lon=2.0), ("time",)),
    ],
)
def test_default_along(data, along):
    assert default_along(data) == along


def test_no_coordinates_is_an_error_that_names_the_option():
    with pytest.raises(InputError, match="along="):
        default_along(xr.DataArray(PLANE))


@pytest.mark.parametrize(
    "names",
    ["POINT_Y POINT_X", "UTM_N UTM_E", "Y_UTM33 X_UTM33", "yc xc", "y_rho x_rho", "nav_lat nav_lon", "XLAT XLONG"],
)
def test_positions_are_found_under_the_names_that_people_use(names):
    coords = dict.fromkeys(sorted(names.split()), ("p", THREE))
    assert horizontal(cube("p", **coords)) == tuple(names.split())


@pytest.mark.parametrize(
    "names", ["slope_y slope_x", "vy vx", "dy dx", "wind_north wind_east", "dlat dlon", "lat_err lon_err", "y_rho x_u"]
)
def test_what_is_measured_along_the_axes_is_no_position(names):
    assert horizontal(cube("p", **dict.fromkeys(names.split(), ("p", THREE)))) is None

"""Positions from one reference system to another."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.geo.longitudes import shortest_arc, unwrapped_about
from fieldblup.geo.moving import transformed
from fieldblup.geo.systems import system


def moved(x, y, source, target):
    north, east = (xr.DataArray(np.array(values, float), dims="site") for values in (y, x))
    new_north, new_east = transformed(north, east, system(source), system(target))
    return new_east.values, new_north.values


@pytest.mark.parametrize(
    ("source", "target", "x", "y"),
    [
        (4326, 3413, [10, 10], [60, -90]),  # the far pole
        (4326, 3857, [10, 10], [85, 90]),
        (4326, 4258, [10, 10], [50, 95]),
        (4326, "+proj=ortho +lat_0=0 +lon_0=0", [10, 170], [20, 20]),  # the far side
        ("ESRI:54009", 4326, [1e6, 1.7e7], [1e6, 8e6]),  # a corner of a Mollweide map
        ("ESRI:54008", 4326, [1e6, 1.7e7], [1e6, 8e6]),  # and of a sinusoidal one, which PROJ wraps onto the globe
        ("ESRI:54008", 3857, [1e6, 1.7e7], [1e6, 8e6]),
    ],
)
def test_a_position_that_a_system_cannot_hold_is_a_gap(source, target, x, y):
    new_x, new_y = moved(x, y, source, target)
    assert (new_x[0], new_y[0]) == pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x[0], y[0])
    assert np.isnan([new_x[1], new_y[1]]).all()


@pytest.mark.parametrize(
    ("source", "target", "x", "y"),
    [
        (4326, 3413, [0, 123, 350], [90, 90, -30]),  # a pole has any longitude, and a longitude any turn
        (4326, "ESRI:54030", [-180, 180, 0], [0, 89.9, -90]),
        (3857, 4326, [2.1e7], [1e6]),  # a Pacific map goes on past the antimeridian
        (4326, "+proj=airy", [10], [50]),  # a projection without an inverse
        (4326, 27700, [-2, 1], [52, 53]),  # one of several datum shifts
        (4326, "+proj=lcc +lat_1=30 +lat_2=60 +R=6370000", [10], [50]),  # a model's sphere needs no shift
    ],
)
def test_sound_positions_are_all_kept_without_a_warning(source, target, x, y):
    expected = pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)
    np.testing.assert_array_equal(moved(x, y, source, target), expected)


@pytest.mark.parametrize(
    ("source", "lon", "lat"), [(4610, 116, 39), (4267, 10, 50), ("+proj=longlat +ellps=bessel", 10, 50)]
)
def test_a_missing_datum_shift_draws_a_warning(source, lon, lat):
    with pytest.warns(fb.FieldblupWarning, match="No shift from the datum"):
        moved([lon], [lat], source, 4326)


def test_the_shortest_arc_leaves_out_the_widest_gap():
    assert shortest_arc(np.array([350.0, 10, 20])) == (350, 380)
    assert shortest_arc(np.arange(0.0, 360, 30)) == (0, 330)
    nearly_round = np.delete(np.arange(360.0), range(100, 110))
    assert shortest_arc(nearly_round) == (110, 459)
    assert shortest_arc(nearly_round, times_wider=2, least_gap=20) == (0, 359)
    assert unwrapped_about(np.array([10.0, 350, -20]), 365).tolist() == [370, 350, 340]

"""Units in the spellings that files use."""

import numpy as np
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.geo.units import derivative_factor, ratio

YEAR = 365.242198781 * 86400


def array(unit):
    return xr.DataArray([1.0], {"x": ("x", [0.0], {"units": "m"})}, attrs={"units": unit})


@pytest.mark.parametrize(
    ("base", "unit", "factor"),
    [
        ("m", "m/day", 1 / 86400),
        ("m", "mm yr-1", 1e-3 / YEAR),
        ("hPa", "hPa 3h-1", 1 / 10800),
        ("hPa", "hPa/3h", 1 / 10800),
        ("Pa", "hPa per 3 hours", 100 / 10800),
        ("hPa", "hPa (3 h)-1", 1 / 10800),
        ("K", "1e-3 K s-1", 1e-3),
        ("degC", "K/decade", 0.1 / YEAR),
        ("°C", "°C/Month", 12 / YEAR),
        ("m s-1", "m s-1 d-1", 1 / 86400),
        ("m s-1", "m.s-2", 1),
        ("%", "%/h", 1 / 3600),
        ("psu", "psu/min", 1 / 60),
        ("", "kg m-2 s-1 a-1", 1 / YEAR),
        ("K", "K", 1),
    ],
)
def test_a_rate_is_converted_to_the_values_unit_per_second(base, unit, factor):
    assert derivative_factor(array(unit), array(base), ["time"], ["time"]) == pytest.approx(factor, rel=1e-9, abs=0)


def test_a_slope_is_converted_too_or_draws_a_warning():
    assert derivative_factor(array("m/km"), array("m"), ["x"], []) == pytest.approx(1e-3)
    assert derivative_factor(array("1"), array("m"), ["x"], []) == 1
    with pytest.warns(fb.FieldblupWarning, match="does not convert to 'm/m'"):
        derivative_factor(array("degrees"), array("m"), ["x"], [])


@pytest.mark.parametrize("unit", ["K/m", "K//", "K/(day"])
def test_a_rate_without_a_unit_of_time_is_refused(unit):
    with pytest.raises(fb.InputError, match="no unit of time"):
        derivative_factor(array(unit), array("K"), ["time"], ["time"])


def test_lengths():
    assert ratio("1000 m", "kilometres") == pytest.approx(1)
    assert ratio("US_survey_foot", "m") == pytest.approx(1200 / 3937)
    assert ratio("degrees_east", "rad") == pytest.approx(np.pi / 180)


def test_a_field_known_by_its_rate_alone_is_labelled_as_it_is_computed():
    days = np.arange("2001-01-01", "2001-01-06", dtype="M8[D]").astype("M8[s]")
    rate = xr.DataArray(np.full(5, 8.64), {"time": days}, attrs={"units": "m/day"})
    field = fb.Model(fb.Gaussian("time", length="1D"), trend=0.0).condition(None, {"time": rate})
    slope = field.predict(derivative="time").prediction
    np.testing.assert_allclose(slope, 1e-4)
    assert (slope.units, field.predict().prediction.units) == ("m/s", "m")


def test_an_epoch_is_no_part_of_a_derivatives_unit():
    time = ("time", [0.0, 1, 2], {"units": "years since 1990-01-01"})
    data = xr.DataArray([1.0, 2, 4], {"time": time}, attrs={"units": "K"})
    assert (
        fb.Model(fb.Matern32("time", length=2)).condition(data).predict(derivative="time").prediction.units == "K/years"
    )

"""Results as vector files: means with their regions, and points."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import fieldblup as fb
from fieldblup.geo.crs import with_crs
from fieldblup.io.drivers.regions import read_regions, write_regions
from fieldblup.io.options import Writing

pytestmark = pytest.mark.usefixtures("in_empty_folder")
BOXES = [shapely.box(1, 1, 3, 4), shapely.box(4, 2, 6, 3), shapely.box(0, 5, 2, 7)]


@pytest.fixture(scope="module")
def field():
    axis = np.arange(8.0)
    days = pd.date_range("2000", periods=2)
    values = np.random.default_rng(0).normal(size=(2, 8, 8))
    data = with_crs(xr.Dataset({"h": (("time", "y", "x"), values)}, {"time": days, "y": axis, "x": axis}), 3857)
    return fb.Model(1.0 * fb.Exponential(("x", "y"), length=3)).condition(data.h)


@pytest.fixture(scope="module")
def catchments():
    index = pd.Index(["c", "a", "b"], name="code")
    return geopandas.GeoDataFrame({"name": ["=x", "y", "z"], "prediction": 1}, index, geometry=BOXES, crs=3857)


@pytest.fixture(scope="module")
def means(field, catchments):
    return field.average(catchments, quantiles=[0.1])


@pytest.mark.parametrize("name", ["means.gpkg", "means.geojson", "means.fgb"])
def test_means_are_written_with_their_regions(means, name):
    fb.write(means, name)
    written = geopandas.read_file(name)
    assert list(written.code) == list("ccaabb") and list(written.prediction_attribute) == [1] * 6
    assert written.crs == 3857 and written.geometry[2].equals(BOXES[1])
    np.testing.assert_allclose(written.prediction, means.prediction.transpose("region", ...).values.ravel())
    assert {"quantile_0.1", "time", "standard_error"} <= set(written.columns)
    assert "fieldblup_model" in json.loads(Path(f"{name}.fieldblup.json").read_text())
    assert len(read_regions(Path(name))) == 6


@pytest.mark.parametrize(("labels", "rows"), [(["b", "c"], [2, 0]), ("a", [1])])
def test_a_selection_keeps_each_mean_with_its_region(means, labels, rows):
    part = means.isel(time=0).sel(region=labels).astype("float32")
    fb.write(part, "part.gpkg")
    written = geopandas.read_file("part.gpkg")
    assert all(shape.equals(BOXES[row]) for shape, row in zip(written.geometry, rows, strict=True))
    np.testing.assert_array_equal(written.prediction, np.atleast_1d(part.prediction))


@pytest.mark.parametrize("regions", [BOXES, geopandas.GeoSeries(BOXES, [7, 5, 6], crs=3857)], ids=["list", "series"])
def test_regions_without_columns(field, regions):
    fb.write(field.average(regions).prediction.isel(time=0, region=[2, 1]), "bare.gpkg")
    assert geopandas.read_file("bare.gpkg").geometry[0].equals(BOXES[2])


def test_only_the_table_of_regions_has_their_columns(means):
    write_regions(means, Path("joined.csv"), Writing())
    assert list(pd.read_csv("joined.csv")["name"][:2]) == ["'=x"] * 2
    fb.write(means, "plain.csv")
    assert "name" not in pd.read_csv("plain.csv")


def test_means_without_their_own_geometries_are_refused(field, means, catchments):
    fb.write(means, "means.nc")
    with pytest.raises(fb.InputError, match="does not hold the geometries"):
        fb.write(xr.load_dataset("means.nc"), "means.gpkg")
    with pytest.raises(fb.InputError, match="same label"):
        fb.write(field.average(catchments.set_axis([0, 1, 0])), "means.gpkg")
    assert not Path("means.gpkg").exists()


def test_a_result_at_points_becomes_points(field):
    result = field.predict(pd.DataFrame({"x": [1.5, 2.5, 6.0], "y": [4.0, 0.5, 3.5]})).isel(time=1)
    fb.write(result, "points.gpkg")
    back = fb.read("points.gpkg", points=True)
    for name in ("x", "y", "prediction", "standard_error"):
        np.testing.assert_array_equal(back[name], result[name])
    assert geopandas.read_file("points.gpkg").crs == 3857


def test_points_are_placed_as_their_system_has_them():
    fb.write(xr.DataArray([[1.0, 2.0]], {"lat": [50.0], "lon": [10.0, 350.0]}, ("lat", "lon")), "globe.geojson")
    assert list(geopandas.read_file("globe.geojson").geometry.x) == [10, -10]
    coords = {"x": ("site", [500.0], {"units": "km"}), "y": ("site", [5000.0], {"units": "km"})}
    fb.write(with_crs(xr.Dataset({"v": ("site", [1.0])}, coords), 32633), "km.fgb")
    assert geopandas.read_file("km.fgb").geometry[0].equals(shapely.Point(5e5, 5e6))


def test_what_cannot_be_features_is_refused():
    series = xr.DataArray([1.0, 2.0], {"depth": [0, 1]})
    with pytest.raises(fb.InputError, match="two horizontal coordinates"):
        fb.write(series, "a.gpkg")
    with pytest.raises(fb.InputError, match="Cannot tell the format"):
        fb.write(series, "a.shp")

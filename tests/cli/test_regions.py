"""`predict --regions`."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from command_line import refused, run

import fieldblup as fb

BOXES = [(6, 2, 8.5, 9), (1, 3, 4, 12)]


@pytest.fixture
def regions():
    columns = {"name": ["007", "=north"], "prediction": [5, 6]}
    table = geopandas.GeoDataFrame(columns, geometry=[shapely.box(*box) for box in BOXES], crs=3857)
    table.to_crs(4326).to_file("areas.gpkg")
    return table


@pytest.mark.parametrize("out", ["means.csv", "means.gpkg", "means.geojson", "means.fgb"])
def test_the_means_join_the_regions_columns(model, height, regions, out):
    data = xr.concat([height, 2 * height], pd.Index(pd.date_range("2000", periods=2), name="time"))
    data.to_netcdf("two.nc")
    run(f"predict two.nc {out} --model m.json --crs EPSG:3857 --regions areas.gpkg --quantiles 0.5")
    found = pd.read_csv(out) if out.endswith("csv") else geopandas.read_file(out)
    cells = [model.condition(data).predict(x=fb.Cells(box[::2]), y=fb.Cells(box[1::2])) for box in BOXES]
    assert list(found["name"]) == ["007"] * 2 + ["'=north" if out.endswith("csv") else "=north"] * 2
    assert list(found["prediction_attribute"]) == [5, 5, 6, 6] and list(pd.to_datetime(found.time).dt.day) == [1, 2] * 2
    errors = np.ravel([one.standard_error for one in cells])
    np.testing.assert_allclose(found.standard_error, errors, rtol=0.0015)
    assert (abs(found["quantile_0.5"] - np.ravel([one.prediction for one in cells])) < 0.01 * errors).all()
    assert "transformed from WGS 84" in json.loads(Path(f"{out}.fieldblup.json").read_text())["notes"]
    assert out.endswith("csv") or found.geometry[2].equals_exact(regions.to_crs(4326).geometry[1], 1e-9)


def test_without_a_model_and_with_a_covariate(height, regions):
    ramp = (height.x + 0 * height).transpose(*height.dims)
    xr.Dataset({"height": height, "ramp": ramp}).to_netcdf("both.nc")
    run("predict both.nc means.csv --var height --covariate ramp --crs EPSG:3857 --regions areas.gpkg")
    truth = []
    for west, south, east, north in BOXES:
        waves = 12 * np.diff(-np.cos(np.array([south, north]) / 4)) * np.diff(np.sin(np.array([west, east]) / 3))
        truth.append(waves.item() / (east - west) / (north - south) + (west + east) / 10)
    np.testing.assert_allclose(pd.read_csv("means.csv").prediction, truth, atol=0.03)


def test_a_malformed_region_is_not_lost_silently(height, regions):
    Path("areas.geojson").write_text(regions.to_json().replace('"Feature"', '"Featur"', 1))
    assert "1 of the 2 entries" in refused("predict in.nc out.csv --regions areas.geojson")


def test_refusals(height, regions):
    geopandas.GeoSeries([shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])], crs=3857).to_file("bow.gpkg")
    assert "Self-intersection" in refused("predict in.nc out.csv --regions bow.gpkg")
    assert "cannot be combined with --refine" in refused("predict in.nc out.csv --regions areas.gpkg --refine 2")
    assert "'.gpkg'" in refused("predict in.nc out.tif --regions areas.gpkg")
    assert "is an input" in refused("predict in.nc areas.gpkg --regions areas.gpkg --overwrite")
    assert "Cannot read regions" in refused("predict in.nc out.csv --regions " + __file__)

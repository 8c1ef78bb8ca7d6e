"""Targets are used as they are asked for, or refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from command_line import refused, run

import fieldblup as fb
from fieldblup.geo.crs import with_crs


@pytest.fixture
def block(height):
    """A grid with depth, saved as block.nc."""
    block = (height + xr.DataArray([0.0, 3, 4], {"depth": [0.0, 10, 20]})).rename("v")
    block.to_netcdf("block.nc")
    Path("to.csv").write_text("X,Y,Depth\n4.5,3,17\n1,9.5,2\n")
    return block


@pytest.mark.parametrize("name", ["out.csv", "out.nc"])
def test_a_table_of_targets_gives_what_keywords_give(model, block, name):
    solid = fb.Model(model.kernel * fb.Exponential("depth", length=30))
    solid.save("solid.json")
    run(f"predict block.nc {name} --model solid.json --like to.csv")
    at = {"x": [4.5, 1], "y": [3, 9.5], "depth": [17, 2]}
    expected = solid.condition(block, solver="dense").predict({key: ("p", values) for key, values in at.items()})
    out = fb.read(name, points=True)
    np.testing.assert_allclose([out.depth, out.prediction], [[17, 2], expected.prediction])


def test_without_a_model_the_depth_of_each_target_is_used(block):
    run("predict block.nc out.csv --like to.csv")
    run("predict block.nc named.csv --like to.csv --along depth,y,x")
    assert pd.read_csv("out.csv").depth.tolist() == [17, 2]
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), pd.read_csv("named.csv"))


def test_a_depth_in_both_tables_is_a_coordinate_and_a_doubtful_name_is_mentioned():
    x, y, depth = np.random.default_rng(0).uniform(0, 10, (3, 40))
    pd.DataFrame({"x": x, "y": y, "depth": depth, "p": x * y, "v": depth}).to_csv("in.csv", index=False)
    Path("to.csv").write_text("x,y,depth,p\n5,5,3,1\n5,5,7,1\n")
    assert "'p' of to.csv is not used" in run("predict in.csv out.csv --var v --like to.csv").stderr
    np.testing.assert_allclose(pd.read_csv("out.csv").prediction, [3, 7], atol=0.2)


def test_a_depth_that_the_model_does_not_span_is_named(model, block):
    assert "each have their own 'depth'" in refused("predict block.nc out.csv --model m.json --like to.csv")
    block.assign_coords(depth=block.depth + 1).to_netcdf("deeper.nc")
    assert "'depth' of deeper.nc is not used" in run("predict block.nc out.nc --model m.json --like deeper.nc").stderr


@pytest.mark.parametrize(
    ("ours", "theirs"), [(3413, 3031), (32633, 32634), (32631, 23031), (4326, 3857), (2263, 32118)]
)
def test_the_same_numbers_in_another_system_are_not_the_same_places(model, height, ours, theirs):
    model.replace(trend=["constant", fb.Covariate("c")]).save("drift.json")
    for name, code in (("ours.nc", ours), ("theirs.nc", theirs)):
        bare = height.to_dataset().drop_attrs()
        placed = bare.assign_coords(x=bare.x + 5e5, y=bare.y + 5e6) if code > 23000 else bare
        placed.assign_coords(crs=((), 0, pyproj.CRS(code).to_cf())).to_netcdf(name)
    assert "differ in their projection" in refused("predict ours.nc out.nc --model drift.json --covariate c=theirs.nc")


def test_one_system_in_two_spellings_is_accepted(model, height):
    placed = with_crs(height.assign_coords(x=height.x + 5e5, y=height.y + 5e6).to_dataset(), 32631)
    fb.write(placed, "theirs.tif")
    del placed.spatial_ref.attrs["crs_wkt"], placed.spatial_ref.attrs["spatial_ref"]
    fb.write(placed, "ours.nc")
    run("predict ours.nc out.nc --model m.json --like theirs.tif")
    np.testing.assert_allclose(fb.read("out.nc").prediction, height, atol=1e-8)


@pytest.fixture
def around_the_date_line():
    """Saved as sea.nc and, with longitudes that run on, as onward.nc."""
    fb.Model(fb.Matern32("lon", length=3)).save("lon.json")
    for name, lon in (("sea.nc", [178.0, 179, -180, -179]), ("onward.nc", [178.0, 179, 180, 181])):
        xr.Dataset({"v": ("lon", [1.0, 4, 2, 3])}, {"lon": ("lon", lon, {"units": "degrees_east"})}).to_netcdf(name)


def test_a_range_crosses_the_date_line_if_that_is_the_short_way(around_the_date_line):
    run("predict sea.nc out.csv --model lon.json --grid lon=179:-179:1")
    np.testing.assert_allclose(pd.read_csv("out.csv")[["lon", "prediction"]], [[179, 4], [180, 2], [181, 3]])
    assert "end at 360" in refused("predict sea.nc other.csv --model lon.json --grid lon=10:0:1")


def test_cells_cross_the_date_line(around_the_date_line):
    for name in ("sea", "onward"):
        run(f"predict {name}.nc {name}.csv --model lon.json --support lon=cells --grid lon=179.5,180.5")
    pd.testing.assert_frame_equal(pd.read_csv("sea.csv"), pd.read_csv("onward.csv"))


def test_a_map_larger_than_the_disk_is_refused_before_a_model_is_fitted(height):
    message = refused("predict in.nc out.nc --refine 120000")
    assert "GB free" in message
    assert "Fitted" not in message


def test_values_without_positions_of_their_own_are_refused(model):
    xr.Dataset({"v": ("obs", [1.0, 2, 3])}, {"x": ("site", [0.0, 1]), "y": ("site", [0.0, 1])}).to_netcdf("ragged.nc")
    assert "Give each value its position" in refused("predict ragged.nc out.nc --model m.json")

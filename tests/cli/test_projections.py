"""Maps land in the right place, in the system that was asked for."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from command_line import refused, run

import fieldblup as fb
from fieldblup.geo.crs import with_crs

UTM = "EPSG:32633"
TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform
X, Y = np.arange(400_000.0, 401_001, 250), np.arange(5_000_000.0, 5_000_501, 250)
GRID = "--grid x=400000:401000:250 --grid y=5000000:5000500:250"
METRES = fb.Model(fb.Matern32(("x", "y"), length=600), noise=0.01)
DEGREES = fb.Model(fb.Matern32(("lat", "lon"), length=0.006), noise=0.01)


@pytest.fixture(autouse=True)
def survey(in_empty_folder):
    """Saved as metres.csv and degrees.csv, with a model for each and a raster to copy."""
    x, y = np.random.default_rng(0).uniform([[400_010], [5_000_010]], [[400_990], [5_000_490]], (2, 30))
    lon, lat = TO_DEGREES(x, y)
    frame = pd.DataFrame({"x": x, "y": y, "lon": lon, "lat": lat, "v": np.sin(x / 200) + y % 1000 / 300})
    frame[["x", "y", "v"]].to_csv("metres.csv", index=False)
    frame[["lon", "lat", "v"]].to_csv("degrees.csv", index=False)
    METRES.save("metres.json")
    DEGREES.save("degrees.json")
    fb.write(with_crs(xr.Dataset({"c": (("y", "x"), np.add.outer(Y % 700, X % 900))}, {"y": Y, "x": X}), UTM), "c.tif")
    return frame.to_xarray().set_coords(["x", "y", "lon", "lat"]).v


def by_hand(survey, model):
    """The map on X and Y, north up."""
    x, y = np.meshgrid(X, Y[::-1])
    at = {"x": x, "y": y} if model is METRES else dict(zip(("lon", "lat"), TO_DEGREES(x, y), strict=True))
    field = model.condition(survey, solver="dense")
    return field.predict({name: (("j", "i"), each) for name, each in at.items()}).prediction.values


def opened(name):
    return rasterio.open(f"netcdf:{name}:prediction" if name.endswith(".nc") else name)


@pytest.mark.parametrize("name", ["out.nc", "out.tif"])
@pytest.mark.parametrize(
    ("job", "model"),
    [
        (f"metres.csv {GRID} --crs {UTM} --model metres.json", METRES),
        (f"metres.csv --resolution 250 --crs {UTM} --model metres.json", METRES),
        (f"degrees.csv {GRID} --to-crs {UTM} --model metres.json", METRES),
        (f"degrees.csv --resolution 250 --to-crs {UTM} --model degrees.json", DEGREES),
        ("degrees.csv --like c.tif --model degrees.json --chunks 2", DEGREES),
        ("degrees.csv --like c.tif --model metres.json", METRES),
    ],
)
def test_gdal_finds_the_map_in_its_place(survey, job, model, name):
    source, options = job.split(" ", 1)
    run(f"predict {source} {name} {options}")
    with opened(name) as raster:
        assert raster.crs.to_epsg() == 32633
        assert raster.transform[:6] == (250, 0, 399_875, 0, -250, 5_000_625)
        np.testing.assert_allclose(raster.read(1), by_hand(survey, model), atol=1e-6)


def test_a_grid_is_predicted_at_points_in_degrees():
    lon, lat = TO_DEGREES(np.array([400_100.0, 400_700]), np.array([5_000_400.0, 5_000_050]))
    pd.DataFrame({"site": ["a", "b"], "lat": lat, "lon": lon}).to_csv("to.csv", index=False)
    run("predict c.tif out.csv --like to.csv --model metres.json")
    at = {"x": ("p", [400_100, 400_700]), "y": ("p", [5_000_400, 5_000_050])}
    expected = METRES.condition(fb.read("c.tif").c).predict(at).prediction
    out = pd.read_csv("out.csv")
    assert out.site.tolist() == ["a", "b"]
    np.testing.assert_allclose([out.lon, out.lat, out.prediction], [lon, lat, expected], atol=1e-4)


def test_a_grid_is_mapped_in_another_system_of_the_same_names():
    done = run("predict c.tif moved.tif --to-crs EPSG:32634 --resolution 200 --model metres.json")
    assert "lengths are taken to be in WGS 84 / UTM zone 34N" in done.stderr
    run("predict c.tif copied.nc --like moved.tif --model metres.json")
    moved, copied = fb.read("moved.tif").prediction, fb.read("copied.nc").prediction
    x, y = pyproj.Transformer.from_crs(32634, UTM, always_xy=True).transform(*np.meshgrid(moved.x, moved.y))
    expected = METRES.condition(fb.read("c.tif").c).predict(x=(("j", "i"), x), y=(("j", "i"), y)).prediction
    np.testing.assert_allclose(copied, expected, atol=1e-4)
    np.testing.assert_allclose(moved, expected, atol=0.01 * np.ptp(expected.values))  # the zones' scales differ by 0.4%


def test_covariates_and_masks_come_from_the_map_in_its_own_system():
    for source, more in (("degrees", ""), ("metres", f"--crs {UTM}")):
        model = {"degrees": DEGREES, "metres": METRES}[source]
        model.replace(kernel=1e-6 * model.kernel, trend=["constant", fb.Covariate("c")]).save(f"{source}_c.json")
        run(f"predict {source}.csv {source}.nc --like c.tif --model {source}_c.json --mask c {more}")
    xr.testing.assert_allclose(fb.read("degrees.nc").prediction, fb.read("metres.nc").prediction, atol=1e-3)


def slope_in(system, side=25):
    """A plane in UTM, on a raster in any system."""
    move = pyproj.Transformer.from_crs(UTM, system, always_xy=True).transform
    west, east, south, north = (end(at) for at in move(*np.meshgrid(X, Y)) for end in (np.min, np.max))
    x, y = (low + (high - low) * np.linspace(-0.1, 1.1, side) for low, high in ((west, east), (south, north)))
    utm_x, utm_y = move(*np.meshgrid(x, y), direction="INVERSE")
    values = (utm_x - X[0] + 2 * (utm_y - Y[0])) / 1000
    return with_crs(xr.Dataset({"c": (("y", "x"), values)}, {"y": y, "x": x}), system)


@pytest.mark.parametrize("system", ["EPSG:32634", "EPSG:4326"])
@pytest.mark.parametrize("source", [f"metres.csv --crs {UTM}", f"degrees.csv --to-crs {UTM}"])
def test_a_covariate_and_a_mask_are_sampled_in_their_own_system(survey, source, system):
    fb.write(slope := slope_in(system), "slope.tif")
    fb.write(slope.where(slope.c > 0.9), "mask.tif")
    (model := METRES.replace(trend=["constant", fb.Covariate("c")])).save("m.json")
    run(f"predict {source} out.nc {GRID} --model m.json --covariate c=slope.tif --mask mask.tif")
    grid = xr.Dataset(coords={"y": Y, "x": X})
    data, grid = (at.assign_coords(c=(at.x - X[0] + 2 * (at.y - Y[0])) / 1000) for at in (survey, grid))
    expected = model.condition(data, solver="dense").predict(grid).prediction.where(grid.c > 0.9)
    np.testing.assert_allclose(fb.read("out.nc").prediction.sortby("y"), expected.transpose("y", "x"), atol=1e-5)


def test_a_covariate_that_cannot_be_placed_is_refused():
    fb.write(slope_in("EPSG:4326").rename(y="lat", x="lon"), "slope.nc")
    assert "Name the input's with --crs" in refused(f"predict metres.csv out.nc {GRID} --covariate c=slope.nc")


def test_regions_take_the_mean_of_a_covariate_in_another_system(survey):
    fine = slope_in("EPSG:4326", side=1000)  # a region takes the values of the nearest cells
    fb.write(fine.rename(y="lat", x="lon"), "slope.nc")
    (model := METRES.replace(trend=["constant", fb.Covariate("c")])).save("m.json")
    box = shapely.box(X[0], Y[0], X[1], Y[1])
    geopandas.GeoSeries([box], crs=UTM).to_file("area.gpkg")
    run(f"predict metres.csv out.csv --crs {UTM} --model m.json --covariate c=slope.nc --regions area.gpkg")
    data = survey.drop_vars(["lon", "lat"]).assign_coords(c=(survey.x - X[0] + 2 * (survey.y - Y[0])).variable / 1000)
    expected = model.condition(data).average(box, c=[0.375])
    np.testing.assert_allclose(pd.read_csv("out.csv").prediction, expected.prediction, atol=1e-4)


@pytest.mark.parametrize(
    "job",
    [
        f"degrees.csv --to-crs {UTM} --secondary w=w_degrees.csv",
        f"degrees.csv --to-crs {UTM} --secondary w=w_metres.nc",
        f"both.csv --to-crs {UTM} --secondary w",
        f"metres.csv --crs {UTM} --secondary w=w_degrees.csv",
    ],
)
def test_a_secondary_variable_moves_into_the_system_of_the_model(survey, job):
    x, y = np.random.default_rng(1).uniform([[X[0]], [Y[0]]], [[X[-1]], [Y[-1]]], (2, 20))
    w = xr.DataArray(np.cos(x / 150), {"x": ("site", x), "y": ("site", y)}, "site", name="w")
    fb.write(with_crs(w.to_dataset(), UTM), "w_metres.nc")
    table = pd.DataFrame(dict(zip(("lon", "lat"), TO_DEGREES(x, y), strict=True)) | {"w": w})
    table.to_csv("w_degrees.csv", index=False)
    pd.concat([pd.read_csv("degrees.csv"), table]).to_csv("both.csv", index=False)
    model = METRES.replace(kernel=fb.Coregional("variable", ["v", "w"], [[1, 0.9], [0.9, 1]]) * METRES.kernel)
    model.save("m.json")
    run(f"predict {job} out.nc {GRID} --var v --model m.json")
    data = {"v": survey.drop_vars(["lon", "lat"]), "w": w}
    expected = model.condition(data, solver="dense").predict(y=Y, x=X, variable="v").prediction
    found = fb.read("out.nc")
    np.testing.assert_allclose(found.prediction.sortby("y"), expected.transpose("y", "x"), atol=1e-6)
    assert "UTM zone 33N" in found.spatial_ref.crs_wkt


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (f"degrees.csv out.nc --crs {UTM}", "is projected"),
        ("metres.csv out.nc --crs EPSG:4326", "cannot be degrees"),
        ("c.tif out.nc --crs EPSG:32634", "states that it is in WGS 84 / UTM zone 33N"),
        ("metres.csv out.nc --to-crs EPSG:4326", "Name it with --crs"),
        ("degrees.csv out.nc --to-crs nowhere", "not a coordinate reference system"),
        ("degrees.csv out.nc --resolution 0", "positive step"),
        ("degrees.csv out.nc --resolution 1e-12", "the limit is"),
        ("degrees.csv out.nc --resolution 1 --like c.tif", "either --resolution"),
        ("degrees.csv out.nc --like c.tif --derivative lon", "horizontal derivative"),
    ],
)
def test_what_contradicts_the_positions_is_refused(job, message):
    assert message in refused(f"predict {job}")


def test_scattered_points_get_a_raster_with_a_round_step(survey):
    run("predict metres.csv out.tif --model metres.json --no-error")
    out = fb.read("out.tif")
    for name in "xy":
        assert set(np.abs(np.diff(out[name]))) == {2} and not (out[name] % 2).any()
        assert 0 <= survey[name].min() - out[name].min() < 2 and 0 <= out[name].max() - survey[name].max() < 2


def test_a_map_of_points_around_the_date_line_takes_the_short_way():
    Path("sea.csv").write_text("lat,lon,v\n-17,178.5,1\n-18,-179.2,2\n-16.2,179.6,4\n")
    run("predict sea.csv out.nc --resolution 1 --model degrees.json")
    assert fb.read("out.nc").lon.values.tolist() == [178, 179, 180, 181]
    with opened("out.nc") as raster:
        assert raster.crs.to_epsg() == 4326


@pytest.mark.parametrize("names", ["x,y", "here,there"])
def test_a_map_without_a_system_has_its_axes(survey, names):
    east, north = names.split(",")
    Path("in.csv").write_text(Path("metres.csv").read_text().replace("x,y", names))
    fb.Model(fb.Matern32((north, east), length=600), noise=0.01).save("m.json")
    run(f"predict in.csv out.nc --along {names} --resolution 250 --model m.json")
    with opened("out.nc") as raster:
        assert raster.transform[:6] == (250, 0, 399_875, 0, -250, 5_000_625)
        np.testing.assert_allclose(raster.read(1), by_hand(survey, METRES), atol=1e-6)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_map_states_its_range(name):
    run(f"predict metres.csv {name} {GRID} --model metres.json --chunks 2 --float32")
    with xr.open_dataset(name) as out:
        for each in out.variables.values():
            np.testing.assert_array_equal(each.attrs["actual_range"], [each.min(), each.max()])


def test_a_result_is_stored_as_y_by_x_whatever_its_order(survey):
    fb.write(METRES.condition(survey).predict(x=X, y=Y).transpose("x", "y"), "out.nc")
    with opened("out.nc") as raster:
        np.testing.assert_allclose(raster.read(1), by_hand(survey, METRES), atol=1e-6)


def test_a_table_has_its_model_and_command_beside_it():
    run(f"predict metres.csv out.csv --model metres.json --crs {UTM}")
    record = json.loads(Path("out.csv.fieldblup.json").read_text())
    Path("again.json").write_text(record["fieldblup_model"])
    assert fb.Model.load("again.json") == METRES
    assert "fieldblup predict metres.csv out.csv" in record["history"]
    assert "+proj=utm +zone=33" in record["variables"]["spatial_ref"]["proj_params"]
    assert "UTM zone 33N" in record["variables"]["spatial_ref"]["crs_wkt"]
    fb.write(fb.read("metres.csv"), "out.csv", overwrite=True)
    assert not Path("out.csv.fieldblup.json").exists()

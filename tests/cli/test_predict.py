import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command_line import refused, run

import fieldblup as fb
from fieldblup.io import read, write


def assert_same(path, expected):
    """The file holds what the dense solver gives in memory."""
    found = read(path)
    for name in ("prediction", "standard_error"):
        xr.testing.assert_allclose(
            found[name].reset_coords(drop=True), expected[name].reset_coords(drop=True), rtol=0, atol=1e-6
        )


@pytest.mark.parametrize(
    ("options", "targets"),
    [
        ("", {}),
        ("--refine 2 --chunks 4", {"y": np.arange(14.0, -1, -1), "x": np.arange(0, 9.1, 0.5)}),
        ("--refine 2 --grid y=3", {"y": 3, "x": np.arange(0, 9.1, 0.5)}),
        ("--grid X=0:0.3:0.1", {"x": [0, 0.1, 0.2, 0.3]}),
        ("--grid x=0:1:0.4 --grid y=5:1:-2", {"x": [0, 0.4, 0.8], "y": [5, 3, 1]}),
        ("--grid x=7,1 --derivative x,y", {"x": [7, 1], "derivative": ("x", "y")}),
        ("--cells x=0:6:3 --cells y=1,2,8", {"x": fb.Cells([0, 3, 6]), "y": fb.Cells([1, 2, 8])}),
    ],
)
def test_targets(model, height, options, targets):
    run(f"predict in.nc out.nc --model m.json {options}")
    assert_same("out.nc", model.condition(height, solver="dense").predict(**targets))


def test_the_result_records_the_model_the_solver_and_the_command(model, height):
    command = ["predict", "in.nc", "it's; $here.nc", "--model", "m.json", "--no-error", "--float32"]
    run(shlex.join(command))
    out = read(command[2])
    latest, earlier = out.history.splitlines()
    assert shlex.split(latest)[1:] == ["fieldblup", *command]
    assert earlier == "made by hand"
    assert out.solver == model.condition(height).solver
    Path("again.json").write_text(out.fieldblup_model)
    assert fb.Model.load("again.json") == model
    assert [(name, array.dtype) for name, array in out.items()] == [("prediction", "float32")]


def test_a_table_whose_rows_form_a_grid_takes_the_grid_solver(model, height):
    height.to_dataframe().to_csv("in.csv")
    run("predict in.csv out.nc --model m.json")
    assert read("out.nc").solver == model.condition(height).solver != "dense"


def test_like_takes_other_names_and_keeps_the_rows_of_a_table(model, height):
    Path("sites.csv").write_text("site,easting,northing\nB,7.5,1\nA,0.5,1\nD,7.5,3\nC,0.5,3\n")
    run("predict in.nc out.csv --model m.json --like sites.csv")
    rows = pd.read_csv("out.csv")
    assert rows.site.tolist() == list("BADC")
    expected = model.condition(height, solver="dense").predict(x=("p", rows.x.values), y=("p", rows.y.values))
    np.testing.assert_allclose(rows.prediction, expected.prediction, atol=1e-9)
    assert rows.x.tolist() == [7.5, 0.5, 7.5, 0.5]


def test_slices_stream_from_a_large_file_and_keep_their_bounds(model, height, monkeypatch):
    monkeypatch.setattr("fieldblup.limits.EAGER_VALUES", 100)
    monkeypatch.setattr("fieldblup.limits.BLOCK", 4 * 2 * height.size)
    edges = xr.date_range("2000-01-01", periods=6, calendar="noleap").values
    cube = (height * xr.DataArray(np.arange(1.0, 6), {"time": edges[:-1]})).rename("height")
    cube[0, 0, 1] = np.nan
    cube.time.attrs["bounds"] = "time_bnds"
    bounds = xr.Variable(("time", "nv"), np.stack([edges[:-1], edges[1:]], 1))
    write(cube.to_dataset().assign_coords(time_bnds=bounds), "cube.nc")
    run("predict cube.nc out.zarr --model m.json --grid x=0.5:8:1.5")
    assert_same("out.zarr", model.condition(cube, solver="dense").predict(x=np.arange(0.5, 8.1, 1.5)))
    assert read("out.zarr").time_bnds.variable.equals(bounds)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(
    "options",
    ["--refine 2", "--grid time=2000-01-01:2000-01-03:12h", "--grid time=2000-01-01T00:00/2000-01-03T06:00/12h"],
)
def test_time_axes(calendar, options):
    series = xr.DataArray([1.0, 3, 2], {"time": xr.date_range("2000", periods=3, calendar=calendar)}, name="v")
    series.to_netcdf("in.nc")
    model = fb.Model(fb.Matern32("time", length="2D"))
    model.save("m.json")
    run(f"predict in.nc out.nc --model m.json {options}")
    times = xr.date_range("2000", periods=5, freq="12h", calendar=calendar)
    assert_same("out.nc", model.condition(series, solver="dense").predict(time=times))


def test_refining_goes_across_the_seam_and_between_neighbours():
    lon = ("lon", [359.0, 0, 1], {"units": "degrees_east"})
    xr.Dataset({"v": (("lat", "lon"), np.eye(3))}, {"lat": [2.0, 0, 1], "lon": lon}).to_netcdf("in.nc")
    fb.Model(fb.Matern32(("lat", "lon"), length=2)).save("m.json")
    run("predict in.nc out.nc --model m.json --refine 2")
    out = read("out.nc")
    assert out.lon.values.tolist() == [359, 359.5, 360, 360.5, 361]
    assert out.lat.values.tolist() == [0, 0.5, 1, 1.5, 2]
    np.testing.assert_allclose(out.prediction[::2, ::2], np.eye(3)[[1, 2, 0]], atol=1e-9)


def test_a_curvilinear_grid_is_refined_along_its_rows_and_columns():
    j, i = np.mgrid[:3, :4].astype(float)
    dims = ("j", "i")
    xr.Dataset({"v": (dims, i * j), "lat": (dims, j + i / 4), "lon": (dims, i - j / 2)}).to_netcdf("in.nc")
    fb.Model(fb.Matern32(("lat", "lon"), length=2)).save("m.json")
    run("predict in.nc out.nc --model m.json --refine 2")
    out = read("out.nc")
    assert (out.lat[1, 3], out.lon[1, 3]) == (0.875, 1.25)
    np.testing.assert_allclose(out.prediction[::2, ::2], i * j, atol=1e-9)


@pytest.mark.parametrize(
    ("marked", "values", "options"),
    [(True, True, ""), (True, True, "--var height"), (False, True, "--observed-derivative x=slope"), (True, False, "")],
)
def test_derivatives_come_from_the_file(height, marked, values, options):
    model = fb.Model(fb.Matern52("y", length=6) * fb.Matern52("x", length=5), trend=0.0)
    model.save("m.json")
    slope = height.differentiate("x").drop_attrs(deep=False)
    dataset = xr.Dataset({"height": height, "slope": slope.assign_attrs({"derivative": "x"} if marked else {})})
    (dataset if values else dataset[["slope"]]).to_netcdf("both.nc")
    run(f"predict both.nc out.nc --model m.json --grid x=0.5,4.2 {options}")
    field = model.condition(height if values else None, {"x": slope}, solver="dense")
    assert_same("out.nc", field.predict(x=[0.5, 4.2]))


def test_cell_means_are_downscaled(model, height):
    run("predict in.nc out.nc --model m.json --support x=cells --cells x=-0.5:9.5:0.25")
    np.testing.assert_allclose(read("out.nc").prediction.coarsen(x=4).mean(), height, atol=1e-7)


@pytest.fixture
def gauges(height):
    """Scattered rain, a raster that is a plane, so that bilinear sampling is exact, and a model with it as a drift."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 9, 25), rng.uniform(0, 14, 25)
    frame = pd.DataFrame({"x": x, "y": y, "rain": rng.normal(x - y), "soil": 1 + 2 * (x > 4.5) + (y > 7)})
    frame.to_csv("rain.csv", index=False)
    plane = (2 * height.y + height.x).rename("elevation")
    plane.to_netcdf("dem.nc")
    model = fb.Model(fb.Exponential(("x", "y"), length=4), ["constant", fb.Covariate("elevation")], noise=0.1)
    model.save("drift.json")
    rain = frame.to_xarray().set_coords(["x", "y", "soil"]).rain.assign_coords(elevation=("index", 2 * y + x))
    return model, rain, plane


def test_a_covariate_is_sampled_from_the_target_file_or_its_own(gauges):
    model, rain, plane = gauges
    field = model.condition(rain, solver="dense")
    run("predict rain.csv a.nc --var rain --model drift.json --like dem.nc")
    assert_same("a.nc", field.predict(x=plane.x, y=plane.y, elevation=plane).transpose("y", "x"))
    write(plane.rename("other"), "dem.tif")
    options = "--covariate elevation=dem.tif --grid x=1.25,20 --grid y=3.5"
    assert (
        "1 targets have no 'elevation'" in run(f"predict rain.csv b.nc --var rain --model drift.json {options}").stderr
    )
    expected = field.predict(x=1.25, y=3.5, elevation=8.25).prediction
    np.testing.assert_allclose(read("b.nc").prediction, [expected, np.nan])
    plane.isel(x=slice(5)).to_netcdf("part.nc")
    assert "does not cover" in refused("predict rain.csv c.nc --var rain --model drift.json --like part.nc")


def test_classes_and_a_table_that_lists_part_of_a_grid(gauges):
    _, rain, _ = gauges
    model = fb.Model(fb.Exponential(("x", "y"), length=4), ["constant", fb.Covariate("soil", categorical=True)])
    model.save("soil.json")
    nodes = pd.DataFrame([(x, y, 1 + x) for x in range(4) for y in range(4) if x != y], columns=["x", "y", "soil"])
    nodes.to_csv("nodes.csv", index=False)
    run("predict rain.csv out.nc --model soil.json --like nodes.csv")
    out = read("out.nc").prediction
    assert out.count() == 12
    at = nodes.to_xarray()
    np.testing.assert_allclose(out.sel(x=at.x, y=at.y), model.condition(rain, solver="dense").predict(at).prediction)


def test_neighbours_and_noise_of_a_new_measurement(gauges):
    model, rain, plane = gauges
    run("predict rain.csv out.nc --var rain --model drift.json --like dem.nc --neighbours 8 --include-noise")
    expected = model.condition(rain, neighbours=8).predict(x=plane.x, y=plane.y, elevation=plane, include_noise=True)
    assert_same("out.nc", expected.transpose("y", "x"))


@pytest.mark.parametrize("options", ["both.nc --mask land", "in.nc --mask land.nc", "in.nc --mask land=both.nc"])
def test_a_mask_leaves_cells_empty(model, height, options):
    land = (height.x < 4).broadcast_like(height).astype("i1").rename("land")
    land.to_netcdf("land.nc")
    xr.merge([height, land]).to_netcdf("both.nc")
    run(f"predict {options} out.nc --model m.json --grid x=1,3.4,3.6")
    expected = model.condition(height, solver="dense").predict(x=[1, 3.4, 3.6])
    assert_same("out.nc", expected.where(expected.x < 3.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.nc out.nc", "No such file"),
        ("in.nc in.nc --overwrite", "is an input"),
        ("in.nc taken.nc", "--overwrite"),
        ("in.nc out.grib", "formats are"),
        ("in.nc out.nc --plot map.exe", ".png"),
        ("in.nc out.nc --var hight", "It has 'height'"),
        ("two.nc out.nc", "--var. It has 'height', 'other'"),
        ("in.nc out.nc --along x", "Leave --along out"),
        ("in.nc out.nc --grid z=0:1:1", "It has 'y', 'x'"),
        ("in.nc out.nc --grid x=0:1", "START:END:STEP"),
        ("in.nc out.nc --grid x=0:1:0", "START:END:STEP"),
        ("in.nc out.nc --grid x=0:nan:1", "START:END:STEP"),
        ("in.nc out.nc --grid x=5:1:1", "away from the end"),
        ("in.nc out.nc --grid x=0:1e300:1e-300", "limit is 100,000,000"),
        ("in.nc out.nc --refine 1000000", "limit is 1e+12"),
        ("in.nc out.nc --refine 0", "--refine"),
        ("in.nc out.nc --refine 2 --like two.nc", "not both"),
        ("in.nc out.nc --like km.nc", "Convert or reproject"),
        ("in.nc out.nc --like degrees.csv", "same coordinates"),
        ("in.nc out.tif --grid x=0,1,3", "evenly spaced"),
        ("in.nc out.nc --derivative x,x", "Matern52"),
        ("in.nc out.nc --covariate slope", "trend has no 'slope'"),
        ("in.nc out.nc --mask land", "land=FILE"),
        ("in.nc out.nc --scheduler fast", "threads"),
        ("points.csv out.nc --refine 2", "--grid x=0:7:"),
        ("points.csv out.nc --grid x=1,2", "Add --grid y="),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(model, height, arguments, message):
    xr.Dataset({"height": height, "other": height}).to_netcdf("two.nc")
    height.assign_coords(x=height.x.assign_attrs(units="km")).to_netcdf("km.nc")
    Path("taken.nc").write_text("earlier")
    Path("points.csv").write_text("x,y,v\n0,0,1\n3,1,2\n7,5,3\n")
    Path("degrees.csv").write_text("lat,lon\n50,5\n51,7\n")
    before = set(os.listdir())
    assert message in refused(f"predict {arguments} --model m.json")
    assert set(os.listdir()) == before


def test_the_real_program_shows_plain_warnings_and_errors(model):
    Path("in.csv").write_text("x,y,v\n0,0,1\n3,1,2\n7,5,-9999\n")
    command = [sys.executable, "-m", "fieldblup", "predict", "in.csv", "out.nc", "--model", "m.json", "--grid", "x=a"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert [line.split(":")[0] for line in done.stderr.splitlines()] == ["Warning", "Error"]


def test_the_sample_is_the_real_terrain(tmp_path):
    run(f"sample {shlex.quote(str(tmp_path / 'terrain.nc'))}")
    elevation = read(tmp_path / "terrain.nc").elevation
    assert elevation.sizes == {"lat": 344, "lon": 403}
    assert 36.4 < elevation.lat.min() < elevation.lat.max() < 36.8 and elevation.max() == 1076


def test_the_help_lists_each_option_under_its_group():
    sections = {text.split(":")[0]: text for text in run("predict --help").stdout.split("\n\n")}
    assert "--refine N" in sections["The targets"] and "--regions" in sections["Options"]
    assert "--var NAME" in sections["What to take from the input, and how to read it"]

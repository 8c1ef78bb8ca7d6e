"""The same options give the same result, or the same refusal, through the accessor and through the command."""

import inspect
import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from command_line import run

import fieldblup as fb
from fieldblup.cli import commands, main
from fieldblup.cli.flags import in_flags
from fieldblup.geo.crs import with_crs
from fieldblup.labelled.options import Filling, Modelling, Placing, Predicting, Solving

pytestmark = pytest.mark.usefixtures("in_empty_folder")

UTM = "EPSG:32633"
EAST, NORTH = 400_000, 5_000_000
PLANE = fb.Matern32(("x", "y"), length=400)
MODELS = {
    "complete": fb.Model(4.0 * PLANE, noise=0.01),
    "drift": fb.Model(PLANE, ["constant", fb.Covariate("height")], noise=0.01),
    "open length": fb.Model(4.0 * fb.Exponential(("x", "y"))),
    "open noise": fb.Model(PLANE, noise="estimate"),
}


def surface(x, y):
    return np.exp(np.sin((x - EAST) / 250) + np.cos((y - NORTH) / 200))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Points, a grid with gaps, and rasters and polygons in the same system and in another."""
    folder = tmp_path_factory.mktemp("inputs")
    rng = np.random.default_rng(0)
    x, y = rng.uniform([[EAST], [NORTH]], [[EAST + 900], [NORTH + 700]], (2, 24))
    points = xr.Dataset({"v": ("site", surface(x, y))}, {"x": ("site", x), "y": ("site", y)})
    fb.write(with_crs(points, UTM), folder / "points.nc")
    grid = xr.Dataset(coords={"y": NORTH + 150.0 * np.arange(5), "x": EAST + 150.0 * np.arange(6)})
    grid["v"] = surface(grid.x, grid.y).transpose("y", "x").where(rng.random((5, 6)) > 0.2)
    fb.write(with_crs(grid, UTM), folder / "grid.nc")

    site = geopandas.GeoSeries([shapely.Point(EAST + 450, NORTH + 350)], crs=UTM)
    for name, code in (("same", UTM), ("other", "EPSG:3035")):
        centre = site.to_crs(code)[0]
        steps = 170.0 * np.arange(-6, 7)
        raster = xr.Dataset(coords={"y": centre.y + steps, "x": centre.x + steps})
        raster["height"] = np.cos((raster.y - centre.y) / 500) + (raster.x - centre.x) / 700
        fb.write(with_crs(raster, code), folder / f"{name}.nc")
        fb.write(with_crs((raster.height > 0.8).astype("i1").to_dataset(name="mask"), code), folder / f"{name}_mask.nc")
    site.buffer(300).to_crs(4326).to_file(folder / "outline.gpkg")
    for name, model in MODELS.items():
        model.save(folder / f"{name}.json")
    return folder


def choices(folder, command):
    """For each option its chance, and its values as Python and as the command line take them."""

    def plain(flag, *values):
        return [(value, [flag, *map(str, np.atleast_1d(value))]) for value in values]

    rasters = [folder / "same.nc", folder / "other.nc"]
    masks = [folder / "same_mask.nc", folder / "other_mask.nc"]
    outline = folder / "outline.gpkg"
    options = {
        "model": (0.85, [(model, ["--model", str(folder / f"{name}.json")]) for name, model in MODELS.items()]),
        "covariates": (
            0.25,
            [({"height": fb.read(path).height}, ["--covariate", f"height={path}"]) for path in rasters],
        ),
        "where": (
            0.4,
            [(fb.read(path)["mask"] != 0, ["--mask", str(path)]) for path in masks]
            + [(geopandas.read_file(outline), ["--mask", str(outline)])],
        ),
        "transform": (0.2, [*plain("--transform", "log", "auto"), (None, ["--transform", "none"])]),
        "scale": (0.15, [*plain("--scale", "local", "auto", "wide"), (None, ["--scale", "none"])]),
        "neighbours": (0.2, plain("--neighbours", 6, 10, 0)),
        "radius": (0.1, plain("--radius", 500.0)),
        "min_neighbours": (0.05, plain("--min-neighbours", 3)),
        "sectors": (0.05, plain("--sectors", 4)),
        "solver": (0.1, plain("--solver", "dense", "kronecker")),
        "error": (0.2, [(False, ["--no-error"])]),
        "include_noise": (0.3, [(True, ["--include-noise"])]),
        "quantiles": (0.25, plain("--quantiles", [0.1, 0.9], [0.5], [5.0])),
        "above": (0.25, plain("--above", [1.0, 2.0])),
        "max_distance": (0.2, plain("--max-distance", 120.0, 200.0, "6h")),
    }
    if command == "fill":
        return options | {
            "skip_unobserved": (0.1, [(True, ["--skip-unobserved"])]),
            "max_gap": (0.1, plain("--max-gap", "3D")),
        }
    return options | {
        "target": (0.25, [(fb.read(path), ["--like", str(path)]) for path in rasters]),
        "refine": (0.2, plain("--refine", 2, 3)),
        "resolution": (0.5, plain("--resolution", 100.0, 130.0)),
        "to_crs": (0.3, plain("--to-crs", "EPSG:3035", "EPSG:32634")),
        "derivative": (0.1, plain("--derivative", "x")),
    }


def drawn(options, rng):
    """Some of the options, as keywords and as words. A model with a drift gets its covariate."""
    keywords, words = {}, []
    for name, (chance, values) in options.items():
        if name == "covariates" and "model" in keywords:
            chance = 0.9 if keywords["model"] is MODELS["drift"] else 0.05
        if rng.random() < chance:
            keywords[name], typed = values[rng.integers(len(values))]
            words += typed
    return keywords, words


def in_python(data, command, keywords):
    keywords = dict(keywords)
    with warnings.catch_warnings(action="ignore"):
        if command == "fill":
            return data.blup.fill(**keywords)
        return data.blup.interp(keywords.pop("target", None), **keywords)


def outcome(folder, seed):
    """Compare the two ways for one draw of options, and tell whether they gave a result."""
    rng = np.random.default_rng(seed)
    command = "fill" if seed % 4 == 0 else "predict"
    path = folder / ("grid.nc" if command == "fill" or rng.random() < 0.5 else "points.nc")
    keywords, words = drawn(choices(folder, command), rng)
    done = CliRunner().invoke(main, [command, str(path), f"{seed}.nc", *words], catch_exceptions=False)
    try:
        expected = in_python(fb.read(path).v, command, keywords)
    except fb.InputError as error:
        message = in_flags(error.on_command_line or str(error), main.commands[command])
        assert (done.exit_code, done.stderr.splitlines()[-1]) == (2, f"Error: {message}"), words
        return False
    assert done.exit_code == 0, (words, done.stderr)
    written = xr.load_dataset(f"{seed}.nc", decode_coords="all")
    assert list(written) == list(expected), words
    for name in (*expected, "x", "y"):
        found = written[name].transpose(*expected[name].dims)
        np.testing.assert_allclose(found, expected[name], rtol=1e-7, atol=1e-7, err_msg=str(words))
    assert written.spatial_ref.crs_wkt == expected.spatial_ref.crs_wkt
    assert written.attrs["fieldblup_model"] == expected.attrs["fieldblup_model"]
    return True


@pytest.mark.parametrize("first_seed", range(0, 60, 15))
def test_random_options_give_the_same_result_or_the_same_refusal(folder, first_seed):
    gave_results = [outcome(folder, seed) for seed in range(first_seed, first_seed + 15)]
    assert 3 <= sum(gave_results) < 15


def test_every_flag_is_among_the_random_options(folder):
    tried = {*choices(folder, "fill"), *choices(folder, "predict")}
    assert {name for group in (Modelling, Solving, Placing, Predicting, Filling) for name in group.flags()} <= tried


def test_each_declared_option_reaches_the_methods_the_commands_and_the_regressor():
    def parameters(function):
        return set(inspect.signature(function).parameters)

    assert {*Predicting.names(), *Placing.names()} <= parameters(fb.Field.predict)
    assert set(Solving.names()) <= parameters(fb.Model.condition)
    assert set(Modelling.names()) <= parameters(fb.auto_model)
    assert {*Solving.flags(), *Modelling.flags()} <= {
        name.removeprefix("y_") for name in parameters(fb.KrigingRegressor)
    }
    flags = {option.name for option in commands.predict.params}
    assert {name for group in (Modelling, Solving, Placing, Predicting) for name in group.flags()} <= flags


def test_a_transform_for_given_variances_is_taken_with_a_warning(folder):
    data = fb.read(folder / "points.nc").v
    with pytest.warns(fb.FieldblupWarning, match="variances that the model gives"):
        result = data.blup.interp(model=MODELS["open length"], transform="log")
    xr.testing.assert_equal(result, data.blup.interp(model=MODELS["open length"].replace(transform="log")))
    done = run(f"predict {folder}/points.nc out.nc --model '{folder}/open length.json' --transform log")
    assert "variances that the model gives" in done.stderr


def test_a_time_is_a_largest_distance_on_the_command_line_too():
    times = pd.date_range("2024-01-01", periods=4, freq="D")
    xr.Dataset({"v": ("time", [1.0, 2, 4, 3])}, {"time": times}).to_netcdf("in.nc")
    fb.Model(fb.Exponential("time", length="2D")).save("m.json")
    run("predict in.nc out.nc --model m.json --refine 4 --max-distance 6h")
    assert fb.read("out.nc").prediction.isnull().values.tolist() == [False, False, True, False] * 3 + [False]


def test_select_picks_the_rows_of_one_analyte():
    rows = [
        (x, y, analyte, x + y + offset) for x, y in ((0, 0), (3, 1), (1, 4)) for analyte, offset in (("a", 0), ("b", 9))
    ]
    pd.DataFrame(rows, columns=["x", "y", "analyte", "value"]).to_csv("in.csv", index=False)
    fb.Model(fb.Exponential(("x", "y"), length=2)).save("m.json")
    run("predict in.csv out.csv --model m.json --select analyte=b")
    np.testing.assert_allclose(pd.read_csv("out.csv").prediction, [9, 13, 14])

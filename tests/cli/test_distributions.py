"""The options about the distribution give what the library gives, in every format."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command_line import refused, run

import fieldblup as fb


@pytest.fixture
def amounts(height, model):
    """Saved as in.nc, with a gap, beside a logarithmic model in log.json."""
    amounts = np.exp(height).where((height.x != 4) | (height.y != 6))
    amounts.to_netcdf("in.nc")
    model.replace(transform="log", noise=0.01).save("log.json")
    return amounts


@pytest.mark.parametrize("name", ["out.nc", "out.zarr", "out.csv", "out.tif"])
def test_quantiles_and_probabilities_reach_every_format(amounts, name):
    run(f"predict in.nc {name} --model log.json --quantiles 0.05 0.95 --above -1,2 --above 3 --chunks 5 --refine 2")
    out = fb.read(name).sortby("y")
    field = fb.Model.load("log.json").condition(amounts)
    expected = field.predict(y=out.y.values, x=out.x.values, quantiles=[0.05, 0.95], above=[-1, 2, 3])
    for variable, dim, stem in (("quantiles", "quantile", "quantile"), ("exceedance", "threshold", "exceedance")):
        for level in expected[dim].values:
            found = out[variable].sel({dim: level}) if variable in out else out[f"{stem}_{level:g}"]
            assert found.dims == ("y", "x")
            np.testing.assert_allclose(found, expected[variable].sel({dim: level}), atol=1e-9)
    if name != "out.csv":
        assert out.prediction.fieldblup_transform == expected.prediction.fieldblup_transform


def test_fill_takes_levels_and_a_distance(amounts):
    run("fill in.nc near.nc --model log.json --quantiles 0.5")
    run("fill in.nc far.nc --model log.json --max-distance 0.5")
    assert fb.read("near.nc").quantiles.notnull().all()
    xr.testing.assert_equal(fb.read("far.nc").prediction, amounts)


@pytest.mark.parametrize(
    ("option", "transform"),
    [("none", None), ("log", "log"), ("boxcox:0.5:1", fb.BoxCox(0.5, 1)), ("logit:0:99", fb.Logit(0, 99))],
)
def test_a_transform_and_a_scale_reach_the_model(amounts, option, transform):
    fb.Model(fb.Exponential(("x", "y"))).save("open.json")
    run(f"fit in.nc fitted.json --model open.json --transform {option} --scale local")
    fitted = fb.Model.load("fitted.json")
    assert (fitted.transform, fitted.scale) == (transform, "local")


def test_the_automatic_model_takes_them_too(amounts):
    run("fill in.nc out.nc --transform sqrt --scale none")
    chosen = fb.Model._loads(fb.read("out.nc").fieldblup_model)
    assert (chosen.transform, chosen.scale) == ("sqrt", None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--transform cube", "--transform takes"),
        ("--transform log:2", "box-cox[:POWER:SHIFT]"),
        ("--transform sqrt", "holds for no other"),
        ("--scale wide", '--scale is "local"'),
        ("--quantiles 5 95", "between 0 and 1"),
        ("--above much", "takes numbers"),
    ],
)
def test_bad_options_are_refused(amounts, options, message):
    assert message in refused(f"predict in.nc out.nc --model log.json {options}")


def test_validate_counts_and_marks_outliers(height, model):
    height[3, 4] += 50
    height.to_netcdf("in.nc")
    model.replace(noise=0.1).save("m.json")
    scores = json.loads(run("validate in.nc --model m.json --json --output marks.csv").stdout)
    assert scores["outliers"] == 1
    assert pd.read_csv("marks.csv").query("outlier")[["x", "y"]].values.tolist() == [[4, 8]]


def test_the_search_options_reach_the_field(model, height):
    run("predict in.nc out.csv --model m.json --grid x=4.5,11 --grid y=6 --radius 2.5 --min-neighbours 3")
    assert pd.read_csv("out.csv").prediction.isna().tolist() == [False, True]

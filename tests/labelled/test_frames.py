"""DataFrames and GeoDataFrames as observations and as targets."""

import geopandas
import numpy as np
import oracle
import pandas as pd
import pytest
import shapely

import fieldblup as fb

RNG = np.random.default_rng(0)
POINTS, TARGETS = (RNG.uniform(0, 900, (count, 2)) + np.array([180_000, 330_000]) for count in (30, 5))
TABLE = pd.DataFrame({"name": list(map(str, range(30))), "x": POINTS[:, 0], "y": POINTS[:, 1]})
TABLE["zinc"] = np.sin(POINTS[:, 0] / 200) + RNG.normal(0, 0.1, 30)
LOCATED = geopandas.GeoDataFrame(TABLE[["name", "zinc"]], geometry=shapely.points(POINTS), crs=28992)
MODEL = fb.Model(fb.Exponential(("x", "y"), 300))
EXPECTED = oracle.krige(oracle.radial(0.5, 300), oracle.polynomial(0), [(POINTS, TABLE.zinc.values, 0)], TARGETS)


@pytest.mark.parametrize("data", [TABLE, TABLE.set_index(["x", "y"]).zinc, LOCATED])
def test_a_table_is_its_points(data):
    field = MODEL.condition(data)
    oracle.assert_agrees(field.predict(pd.DataFrame(TARGETS, columns=["x", "y"])), EXPECTED)
    oracle.assert_agrees(field.predict(geopandas.GeoSeries(shapely.points(TARGETS))), EXPECTED)
    assert fb.variogram(data, cutoff=2000).pairs.sum() == 30 * 29 / 2


def test_targets_in_another_system_are_transformed():
    targets = geopandas.GeoDataFrame(geometry=shapely.points(TARGETS), index=list("abcde"), crs=28992).to_crs(4326)
    out = MODEL.condition(LOCATED).predict(targets)
    oracle.assert_agrees(out, EXPECTED, tolerance=1e-4)
    assert list(out["index"].values) == list("abcde") and "Amersfoort" in out.spatial_ref.crs_wkt


def test_a_table_is_fitted():
    same = fb.read(TABLE)["zinc"]
    assert fb.auto_model(LOCATED, scale=None).log_likelihood(TABLE) == pytest.approx(
        fb.auto_model(same, scale=None).log_likelihood(same)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.condition(TABLE.assign(lead=1.0)), r"'zinc', 'lead'.*table\[\['x', 'y', 'zinc'\]\]"),
        (lambda: MODEL.condition(TABLE.drop(columns="y")), "no column 'y'"),
        (lambda: MODEL.condition(LOCATED.set_geometry(LOCATED.buffer(1))), "'Polygon'.*points"),
        (lambda: MODEL.condition(TABLE).predict(LOCATED.buffer(1)), "Field.average"),
        (lambda: fb.Model(fb.Exponential(("lat", "lon"), 1)).condition(LOCATED), "to_crs"),
        (lambda: fb.auto_model(TABLE[["zinc"]]), "along"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fb.InputError, match=message):
        call()


def test_rows_that_form_a_grid_stay_points():
    table = pd.DataFrame({"x": [0.0, 1, 0, 1], "y": [0.0, 0, 1, 1], "v": [1.0, 2, 3, 5]}, index=list("abcd"))
    assert list(MODEL.condition(table).predict().site.values) == list("abcd")


def test_python_takes_the_points_that_a_file_may_hold():
    single = LOCATED.set_geometry(shapely.multipoints(POINTS[:, None]), crs=28992)
    oracle.assert_agrees(MODEL.condition(single).predict(pd.DataFrame(TARGETS, columns=["x", "y"])), EXPECTED)

import subprocess
import sys

import fields
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.labelled.inputs.layout import Layout

KERNEL = fb.Matern32("y", length=3) * fb.Matern32("x", length=4)
MODEL = fb.Model(KERNEL, noise=0.04)


@pytest.fixture
def data():
    field = fields.product((6, 7), [1.5, 1.5], [3, 4]).assign_attrs(units="m")
    field[2, 3] = field[0, 0] = np.nan
    return field


def coordinates(result):
    return set(fb.Model._loads(result.attrs["fieldblup_model"]).kernel.coordinates)


@pytest.mark.parametrize("include_noise", [False, True])
def test_fill_keeps_the_observed_cells_and_predicts_the_others(data, include_noise):
    out = data.blup.fill(model=MODEL, include_noise=include_noise)
    whole = MODEL.condition(data).predict(include_noise=include_noise)
    np.testing.assert_array_equal(out.prediction.where(data.notnull()), data)
    xr.testing.assert_allclose(out.where(data.isnull()), whole.where(data.isnull()))
    np.testing.assert_allclose(out.standard_error.values[data.notnull()], 0.2)
    assert (out.attrs, out.prediction.attrs) == (whole.attrs, whole.prediction.attrs)


def test_fill_takes_the_options_of_predict(data):
    out = data.blup.fill(model=MODEL, where=(data.y > 0)[::-1], error=False)
    assert list(out) == ["prediction"]
    np.testing.assert_array_equal(out.prediction.isnull(), (data.y == 0).broadcast_like(data))
    lazy = data.blup.fill(model=MODEL, chunks=3)
    assert lazy.prediction.chunks == lazy.standard_error.chunks == ((3, 3), (3, 3, 1))
    xr.testing.assert_allclose(lazy.compute(), data.blup.fill(model=MODEL))
    assert data.blup.fill(model=MODEL, neighbours=5).attrs["solver"] == "neighbours"


def test_fill_of_a_chunked_batch_with_a_dry_day(data):
    data = data[:3, :4]
    cube = xr.concat([data, 0 * data + 2, data.fillna(0)], "day").transpose("y", "day", "x")
    lazy, eager = cube.chunk(day=1).blup.fill(), cube.blup.fill()
    assert lazy.prediction.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), eager)
    np.testing.assert_allclose(eager.prediction[:, 1], 2)


def test_fill_without_gaps_is_the_data(data):
    whole = data.fillna(1).astype(int)
    np.testing.assert_array_equal(whole.blup.fill(model=KERNEL).prediction, whole)


def test_interp_is_predict(data):
    field = MODEL.condition(data)
    xr.testing.assert_identical(
        data.blup.interp(x=[0.5], model=MODEL, derivative="y"), field.predict(x=[0.5], derivative="y")
    )
    xr.testing.assert_identical(data.blup.interp(data[:2], model=MODEL), field.predict(data[:2]))


def test_an_incomplete_model_is_fitted(data):
    model = fb.Model(fb.Matern32("y") * fb.Matern32("x"))
    xr.testing.assert_identical(data.blup.interp(x=0.5, model=model), model.fit(data).condition(data).predict(x=0.5))


def test_along_follows_what_is_asked_for(data):
    time = pd.date_range("2001-01-01", periods=3)
    cube = xr.concat([np.sin(data.y[:3] / 3) * np.cos(data.x[:3] / 3) + k**2 for k in range(3)], "time").assign_coords(
        time=time
    )
    assert coordinates(cube.blup.interp(time=time[:2] + pd.Timedelta("12h"))) == {"time"}
    assert coordinates(cube.blup.interp(x=[0.5])) == {"x", "y"}
    assert coordinates(cube.blup.interp(x=[0.5], along="x")) == {"x"}
    assert coordinates(cube.blup.interp(cube.assign_coords(x=cube.x + 0.5))) == {"x", "y"}


def test_scattered_points_onto_other_points():
    data = fields.scattered(oracle.radial(1.5, 40), 25).assign_coords(site=np.arange(25))
    out = data.blup.interp(data[:3])
    assert coordinates(out) == {"x", "y"}
    np.testing.assert_allclose(out.prediction, data[:3], atol=1e-8)


def test_a_dataset_gets_each_variable_with_its_error(data):
    given = xr.Dataset({"u": data, "v": 2 * data, "label": "a", "by_x": data.x * 2}, attrs={"source": "here"})
    models = {"u": MODEL, "v": fb.Model(KERNEL)}
    out = given.blup.fill(model=models)
    assert list(out) == ["u", "u_standard_error", "v", "v_standard_error", "label", "by_x"]
    assert out.u.attrs["ancillary_variables"] == "u_standard_error"
    for name, model in models.items():
        alone = given[name].blup.fill(model=model)
        np.testing.assert_array_equal(out[f"{name}_standard_error"], alone.standard_error)
        assert out[name].attrs["fieldblup_model"] == alone.attrs["fieldblup_model"]
    assert out.attrs["source"] == "here"
    assert list(given.blup.interp(x=[0.5], model=MODEL, error=False)) == ["u", "v", "label"]


def test_a_table_with_its_positions_as_variables():
    table = fields.scattered(oracle.radial(1.5, 40), 25).to_dataset().reset_coords()
    assert list(table.blup.interp(x=[1.0, 2], y=[3.0])) == ["z", "z_standard_error"]
    assert {"z", "z_standard_error"} == set(table.blup.fill())


def test_marked_derivatives_are_observations_of_the_one_variable():
    x = np.arange(5.0)
    given = xr.Dataset({"z": ("x", np.sin(x)), "slope": ("x", np.cos(x), {"derivative": "x"})}, {"x": x})
    model = fb.Model(fb.Matern52("x", length=2))
    out = given.blup.interp(x=[0.5], model=model)
    np.testing.assert_allclose(out.z, model.condition(given).predict(x=[0.5]).prediction)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: data.blup.interp(lon=[1]), "no coordinate 'lon'.*'y', 'x'"),
        (lambda data: data.blup.fill(x=[1]), "no option 'x'.*interp"),
        (lambda data: data.blup.fill(model="model.json"), "Model.load"),
        (lambda data: data.blup.fill(model=MODEL, along="x"), "the model's coordinates"),
        (lambda data: data.blup.fill(model=MODEL, where=data), "boolean"),
        (lambda data: data.to_dataset().blup.fill(model={"w": MODEL}), "names 'w'"),
        (lambda data: data.to_dataset().blup.fill(along="t"), "coordinates 't'"),
        (lambda data: xr.Dataset({"z": data, "z_standard_error": data}).blup.fill(), "already has"),
    ],
)
def test_refusals(data, call, message):
    with pytest.raises(fb.InputError, match=message):
        call(data)


@pytest.mark.parametrize("model", [None, MODEL, fb.Matern32("y") * fb.Matern32("x")])
def test_the_data_are_laid_out_once_a_call(data, model, monkeypatch):
    made, lay_out = [], Layout.__init__
    monkeypatch.setattr(Layout, "__init__", lambda *args, **options: made.append(lay_out(*args, **options)))
    data.blup.interp(x=[0.5], model=model)
    data.blup.fill(model=model)
    assert len(made) == 2


def test_a_dataset_keeps_the_bounds_of_a_coordinate_that_did_not_move(data):
    given = data.to_dataset(name="u").assign({f"{n}_edges": data[n] + xr.DataArray([-1, 1], dims="end") for n in "xy"})
    given.x.attrs["bounds"], given.y.attrs["bounds"] = "x_edges", "y_edges"
    out = given.blup.interp(x=[0.5], model=MODEL)
    assert (out.y.attrs.get("bounds"), out.x.attrs.get("bounds")) == ("y_edges", None)
    np.testing.assert_array_equal(out.y_edges, given.y_edges)


def test_importing_the_package_loads_no_slow_library():
    slow = {"dask", "matplotlib", "netCDF4", "pint", "pyproj", "scipy.optimize", "scipy.stats", "zarr"}
    code = f"import sys, xarray; old = set(sys.modules); import fieldblup; print((set(sys.modules) - old) & {slow})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"

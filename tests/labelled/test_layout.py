"""What is settled when data are laid out: the seam, the decoding, the cautions, and what models share."""

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.kriging.near.search import Search
from fieldblup.labelled.field import Field

LINE = fb.Model(fb.Exponential("x", length=3))
X = {"x": np.arange(4.0)}


def test_a_layout_under_another_model_is_that_models_own():
    rng = np.random.default_rng(0)
    data = xr.DataArray(rng.normal(size=(2, 4, 3)), {"member": [1, 2], "b": [0.0, 5, 9, 20], "a": [350.0, 355, 5]})
    data = data.assign_coords(height=(("b", "a"), rng.normal(size=(4, 3))))
    layout = fb.Model(fb.Gaussian(("b", "a"), length=1))._layout(data, None, None)
    target = {"a": [0.0, 352], "b": 3, "height": 0.5}
    shared = fb.Model(fb.Matern32(("b", "a"), length=9), ["constant", fb.Covariate("height")], abs(data.height))
    for model in (
        shared,
        shared.replace(kernel=fb.Matern32(("a", "b"), length=9)),
        shared.replace(kernel=fb.Matern32(("b", "a"), length=900, sphere=True)),
    ):
        expected = model.condition(data, neighbours=5).predict(target)
        xr.testing.assert_identical(Field(layout.under(model, search=Search(5))).predict(target), expected)
    assert layout.under(shared).sites is layout.sites
    assert layout.under(shared).under(layout.model).readings()[0].covariates == layout.readings()[0].covariates == {}


@pytest.mark.parametrize("middle", [90, 180, 340])
def test_gaps_chunks_and_batches_leave_the_seam_where_it_is(middle):
    lon, at = np.arange(0.0, 360, 15), middle + np.array([-0.1, 0.1])
    full = xr.DataArray(np.cos(np.radians(lon + 40)), {"lon": ("lon", lon, {"units": "degrees_east"})})
    seen, model = abs(lon - middle) > 20, fb.Model(fb.Matern32("lon", length=70))
    observed = [(lon[seen, None], full.values[seen], 0.0)]
    expected = oracle.krige(oracle.radial(1.5, 70), oracle.polynomial(0), observed, at[:, None])
    data = full.where(seen)
    for out in (
        model.condition(data).predict(lon=at),
        model.condition(data.chunk()).predict(lon=at),
        model.condition(xr.concat([data, full], "day")).predict(lon=at).isel(day=0),
    ):
        oracle.assert_agrees(out, expected)
        assert "cut at 352.5°" in out.notes
    assert "notes" not in fb.Model(fb.Matern32("lon", length=70, period=360)).condition(data).predict().attrs


@pytest.mark.parametrize(
    ("name", "scale", "attrs", "wraps"),
    [
        ("lon", 1, {}, True),
        ("Longitude", 1, {"units": "degrees"}, True),
        ("lon", 1, {"units": "km"}, False),
        ("lon", 100, {}, False),
        ("x", 1, {}, False),
    ],
)
def test_a_longitude_is_known_by_its_name_unless_units_or_values_deny_it(name, scale, attrs, wraps):
    data = xr.DataArray([1.0, 5, 2], {name: (name, scale * np.array([-9.0, -5, 8]), attrs)})
    out = (
        fb.Model(fb.Exponential(name, length=9 * scale)).condition(data).predict({name: [-5 * scale, 360 - 5 * scale]})
    )
    assert np.allclose(out.prediction, 5) == wraps


@pytest.mark.parametrize("solver", ["cg", "neighbours", "dense"])
def test_chunked_data_get_the_label_of_data_in_memory(solver):
    data = xr.DataArray(np.random.default_rng(0).normal(size=(2, 12, 12)), dims=("member", "y", "x"))
    model = fb.Model(fb.Matern52(("x", "y"), length=3))
    lazy, eager = (model.condition(one, solver=solver).predict(x=0.5, y=15) for one in (data.chunk(member=1), data))
    assert lazy.standard_error_kind == eager.standard_error_kind


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"standard_name": "wind_from_direction", "units": "degree"}, "a direction"),
        ({"long_name": "Slope aspect", "units": "degrees"}, "a direction"),
        ({"flag_values": [1, 2, 4], "flag_meanings": "urban ice water"}, "classes"),
        ({"standard_name": "soil_type"}, "classes"),
    ],
)
def test_directions_and_classes_get_a_warning(attrs, message):
    with pytest.warns(fb.FieldblupWarning, match=message):
        assert message in xr.DataArray([1, 2, np.nan, 4], X, attrs=attrs).blup.fill(model=LINE).notes


@pytest.mark.parametrize(
    "attrs", [{"flag_values": [0, 1]}, {"long_name": "wind in the x direction", "units": "m/s"}, {"units": "degree"}]
)
def test_indicators_components_and_other_angles_get_none(attrs):
    assert "notes" not in xr.DataArray([1, 0, np.nan, 1], X, attrs=attrs).blup.fill(model=LINE).attrs


@pytest.mark.parametrize(
    "stored",
    [
        xr.DataArray(np.int16([2, 4, -1, 8]), X, attrs={"scale_factor": 0.5, "_FillValue": -1}),
        pd.DataFrame({"v": pd.array([1, 2, None, 4], "Float64")}, pd.Index(X["x"], name="x")).to_xarray().v,
    ],
)
def test_data_are_decoded_where_they_enter(stored):
    plain = xr.DataArray([1, 2, np.nan, 4], X)
    np.testing.assert_allclose(stored.blup.fill(model=LINE).prediction, plain.blup.fill(model=LINE).prediction)
    np.testing.assert_allclose(LINE.condition(stored).predict().prediction, LINE.condition(plain).predict().prediction)


def test_the_noise_of_a_model_cannot_be_changed_from_outside():
    given = xr.DataArray(np.full(4, 0.1), X)
    plain, by_channel = LINE.replace(noise=given), LINE.replace(noise={(): given})
    for array in (given, plain.noise, by_channel.noise[()]):
        array *= 100
    assert plain.noise.values.tolist() == by_channel.noise[()].values.tolist() == [0.1] * 4
    with pytest.raises(AttributeError):
        del plain._noise

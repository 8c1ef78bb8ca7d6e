"""Other variables in the call without settings."""

import numpy as np
import pytest
import xarray as xr

import fieldblup as fb

XY = ("x", "y")


def drawn(correlation, **coords):
    sills = fb.Coregional("variable", ["u", "v"], [[1, correlation], [correlation, 1]])
    both = fb.Model(sills * (fb.Exponential(XY, 15) + 0.1 * fb.Nugget())).simulate(1, seed=1, **coords)[0]
    return (both.sel(variable=name, drop=True).drop_vars("realisation").drop_attrs().rename(name) for name in "uv")


def points(correlation, count=300):
    x, y = np.random.default_rng(0).uniform(0, 100, (2, count))
    return drawn(correlation, x=("site", x), y=("site", y))


def test_a_related_variable_helps_and_the_intervals_hold():
    u, v = points(0.9)
    known, truth = u[:80].assign_attrs(units="mg"), u[80:]
    helped, alone = (known.blup.interp(x=truth.x, y=truth.y, secondary=one) for one in ({"v": np.exp(v)}, None))
    scores = fb.scores(truth, helped)
    assert scores.rmse < 0.75 * fb.scores(truth, alone).rmse
    assert 0.88 < scores.coverage < 0.995
    assert (set(helped.coords), helped.prediction.attrs["units"]) == (set(alone.coords), "mg")
    assert "('v') were used" in helped.attrs["notes"]
    assert fb.Model._loads(helped.attrs["fieldblup_model"]).transform["v"] is not None


@pytest.mark.parametrize(("correlation", "count"), [(0.0, 300), (0.9, 80)])
def test_a_variable_that_is_unrelated_or_not_near_the_targets_is_not_used(correlation, count):
    u, v = points(correlation)
    with pytest.warns(fb.FieldblupWarning, match="were not used"):
        found = u[:80].blup.interp(x=u.x[80:], y=u.y[80:], secondary=v[:count])
    xr.testing.assert_equal(found, u[:80].blup.interp(x=u.x[80:], y=u.y[80:]))
    assert "were not used" in found.attrs["notes"]


def test_a_dense_grid_helps_a_few_points_through_neighbourhoods():
    u, v = drawn(0.9, y=np.arange(110.0), x=np.arange(110.0))
    places = np.random.default_rng(0).integers(110, size=(2, 70))
    known, truth = u.isel(y=xr.DataArray(places[0], dims="site"), x=xr.DataArray(places[1], dims="site")), u[::5, ::5]
    helped = known.blup.interp(truth, secondary=v)
    assert helped.attrs["solver"] == "neighbours"
    scores = fb.scores(truth, helped)
    assert scores.rmse < 0.7 * fb.scores(truth, known.blup.interp(truth)).rmse
    assert 0.88 < scores.coverage < 0.995


def test_gaps_in_a_grid_are_filled_from_another_variable():
    u, v = drawn(0.95, y=np.arange(0, 60, 4.0), x=np.arange(0, 64, 4.0))
    gappy = u.where((abs(u.x - 30) > 15) | (abs(u.y - 30) > 15))
    filled = gappy.blup.fill(secondary=v)
    xr.testing.assert_equal(filled.prediction.where(gappy.notnull()), gappy.rename("prediction"))
    assert abs(filled.prediction - u).mean() < 0.6 * abs(gappy.blup.fill().prediction - u).mean()


def test_a_given_model_and_a_covariate_of_the_data_alone():
    u, v = points(0.9, 40)
    u = u[::-2].assign_coords(height=("site", np.arange(20.0)))
    sills = fb.Coregional("variable", ["v", "u"], [[1, 0.8], [0.8, 1]])
    model = fb.Model(sills * fb.Exponential(XY, 15), {"u": ["constant", fb.Covariate("height")]}, {"u": 0.1})
    at = {"x": 50.0, "y": 40.0, "height": 3.0, "include_noise": True}
    expected = model.condition({"u": u, "v": v}).predict(**at, variable="u")
    xr.testing.assert_allclose(u.blup.interp(**at, model=model, secondary={"v": v}), expected.drop_vars("variable"))


def test_a_dataset_is_cokriged_under_a_joint_model():
    u, v = points(0.9, 40)
    model = fb.Model(fb.Coregional("variable", ["u", "v"], [[1, 0.8], [0.8, 1]]) * fb.Exponential(XY, 15))
    data = xr.merge([u.where(u.site < 20), v], compat="equals")
    expected = model.condition(data).predict(x=[50.0], y=[40.0]).prediction
    np.testing.assert_allclose(data.blup.interp(x=[50.0], y=[40.0], model=model)[["u", "v"]].to_array(), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda v: {"secondary": {"v": v * np.nan}}, "no observations of 'v'"),
        (lambda v: {"secondary": {"u": v}}, "both the data and"),
        (lambda v: {"secondary": "v"}, "maps the names"),
        (lambda v: {"secondary": v.drop_vars("y")}, "no coordinate 'y'"),
        (lambda v: {"secondary": v, "derivative": "x"}, "A derivative cannot be used with `secondary`"),
        (lambda v: {"secondary": v, "model": fb.Exponential(XY, 3)}, "needs a Coregional"),
    ],
)
def test_bad_secondary_data_are_refused_by_name(options, message):
    u, v = points(0.9, 20)
    with pytest.raises(fb.InputError, match=message):
        u.blup.interp(x=50.0, y=50.0, **options(v))

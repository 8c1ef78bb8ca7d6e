"""The automatic choice of a transform and of a local scale."""

import json

import fields
import numpy as np
import oracle
import pytest
import scipy
import xarray as xr

import fieldblup as fb


def halves(field):
    return field[::2], {"x": field.x[1::2], "y": field.y[1::2]}, field[1::2]


def part(result, name):
    return json.loads(result.attrs["fieldblup_model"]).get(name)


def test_a_lognormal_field_gets_a_strong_transform_unless_that_is_switched_off():
    data, target, truth = halves(np.exp(1.2 * fields.scattered(oracle.radial(0.5, 25), 500)))
    chosen, plain = data.blup.interp(target, quantiles=[0.025]), data.blup.interp(target, transform=None, scale=None)
    assert part(plain, "transform") is part(plain, "scale") is None
    assert "never negative, and the transform" in chosen.attrs["notes"]
    assert (chosen.quantiles > 0).all()
    assert fb.scores(truth, chosen).crps < 0.9 * fb.scores(truth, plain).crps
    assert fb.auto_model(data).transform is None
    assert fb.auto_model(data, transform="auto").transform in ("log", fb.BoxCox(0.25))


def test_a_transform_that_is_given_is_completed():
    data = (4 + fields.scattered(oracle.radial(0.5, 25), 200)) ** 3
    assert fb.auto_model(data, transform=fb.BoxCox("estimate")).transform.power == pytest.approx(1 / 3, abs=0.15)
    assert fb.auto_model(data, transform=fb.NormalScore()).transform.bounds == (data.min(), data.max())


def test_rain_with_dry_sites_is_never_negative():
    data, target, _ = halves(fields.scattered(oracle.radial(2.5, 20), 300).clip(min=0))
    assert data.blup.interp(target, transform=None).prediction.min() < 0
    assert data.blup.interp(target).prediction.min() >= 0


@pytest.mark.parametrize(
    ("attrs", "bounded"),
    [({}, False), ({"units": "degC"}, False), ({"standard_name": "wind_speed"}, True), ({"valid_min": 0}, True)],
)
def test_only_an_amount_is_kept_above_zero(attrs, bounded):
    x = np.arange(30.0)
    data = xr.DataArray(0.3 + x / 3 + 0.1 * np.sin(x / 2), {"x": x}, attrs=attrs)
    assert (data.blup.interp(x=-3.0).prediction >= 0) == bounded


def test_a_skewed_temperature_gets_no_transform():
    data = np.exp(fields.scattered(oracle.radial(0.5, 25), 200)).assign_attrs(standard_name="sea_water_temperature")
    assert fb.auto_model(data, transform="auto").transform is None


def test_a_negative_value_in_a_slice_that_was_not_sampled_rules_a_transform_out():
    sites = fields.scattered(oracle.nugget(1.0), 40)
    values = np.exp(fields.drawn(oracle.radial(0.5, 25), np.c_[sites.x, sites.y], slices=(5000,)))
    data = xr.DataArray(values, sites.coords, ("day", "site"))
    data[np.random.default_rng(0).permutation(5000)[-1], 3] = -1.0
    assert fb.auto_model(data, transform="auto", scale=None).transform is None


def test_rough_and_calm_places_get_their_own_error():
    fine = fields.isotropic((161, 161), 1.0, 6)
    fine = fine * (1 + 7 / (1 + np.exp((80 - fine.x) / 3)))
    out, truth = fine[::2, ::2].blup.interp(x=fine.x[1::2], y=fine.y[1::2]), fine[1::2, 1::2]
    assert "A local scale was chosen" in out.attrs["notes"]
    for side in (slice(0, 60), slice(100, 160)):
        assert 0.92 < fb.scores(truth.sel(x=side), out.sel(x=side)).coverage < 0.99


def test_a_stationary_gaussian_field_gets_neither():
    data = 5 + fields.scattered(oracle.radial(1.0, 20), 400, noise=0.02)
    model = fb.auto_model(data, transform="auto")
    assert (model.transform, model.scale) == (None, None)


def test_errors_that_grow_with_the_level_get_intervals_that_grow_too():
    """These data are too little skewed to pass for an amount, so only their errors can ask for a transform."""
    data, target, _ = halves(np.exp(0.3 * fields.scattered(oracle.radial(0.5, 25), 1200, seed=1)))
    assert scipy.stats.skew(data) < 0.9
    model = fb.auto_model(data, transform="auto", scale=None, candidates=[fb.Exponential(("x", "y"))])
    out = model.condition(data).predict(target)
    low, _, high = np.array_split(out.standard_error.values[np.argsort(out.prediction.values)], 3)
    assert high.mean() > 1.3 * low.mean()


def test_chance_seldom_gives_a_stationary_field_a_local_scale():
    """A local scale lowers the CRPS of about half of these fields, by a little."""
    true_family = [fb.Exponential(("x", "y"))]
    surveys = [fields.scattered(oracle.radial(0.5, 25), 80, seed=seed) for seed in range(16)]
    scales = [fb.auto_model(survey, candidates=true_family).scale for survey in surveys]
    assert scales.count("local") <= 5

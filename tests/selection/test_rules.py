"""Each rule of the automatic model, on made-up data that go wrong without it."""

import contourpy
import fields
import numpy as np
import oracle
import pytest
import scipy
import xarray as xr
from matplotlib import cbook

import fieldblup as fb
from fieldblup.model.transforms import Identity
from fieldblup.selection.calibration import coverage_factor
from fieldblup.selection.holdouts.errors import HoldoutErrors


def points(dim, **columns):
    return {name: xr.DataArray(column, dims=dim) for name, column in columns.items()}


def rmse(a, b):
    return float(np.sqrt(np.nanmean((np.asarray(a) - np.asarray(b)) ** 2)))


def test_without_far_targets_the_score_is_that_of_leave_one_out():
    data = fields.scattered(oracle.radial(0.5, 25), 15)
    at, model = np.c_[data.x, data.y], fb.Model(1.0 * fb.Exponential(("x", "y"), length=25), noise=0.1)
    bordered = np.block([[oracle.radial(0.5, 25)(at, at) + 0.1 * np.eye(15), np.ones((15, 1))], [np.ones(15), 0]])
    inverse = np.linalg.inv(bordered)[:15, :15]
    (score,) = fb.auto_model(data, target={"x": data.x + 1e-3, "y": data.y}, candidates=[model]).report.scores.values()
    assert score == pytest.approx(rmse(inverse @ data.values / inverse.diagonal(), 0))


@pytest.mark.parametrize("seed", range(2))
def test_bursts_are_judged_between_them(seed):
    """Within a burst the short wave is all there is to see."""
    t, between = (500.0 * np.arange(30)[:, None] + np.arange(12)).ravel(), 500.0 * np.arange(29) + 250
    values = 3 * np.cos(t / 1300 + seed) + 0.3 * np.cos(t * 0.8)
    data, truth = xr.DataArray(values, {"t": t}), 3 * np.cos(between / 1300 + seed)
    out = data.blup.interp(t=between)
    assert rmse(out.prediction, truth) < 1.2 * rmse(data.interp(t=between), truth)
    far, near = (min(fb.auto_model(data, target={"t": at}).report.scores.values()) for at in (between, t + 0.5))
    assert far > 1.5 * near


def test_contours_are_withheld_whole_and_get_no_smooth_kernel():
    hill = fields.isotropic((70, 70), 1.5, 22, seed=3)
    lines = contourpy.contour_generator(hill.x[::3], hill.y[::3], hill[::3, ::3]).lines
    at = np.unique([(*xy, level) for level in np.arange(-3, 3, 0.6) for line in lines(level) for xy in line], axis=0)
    out = xr.DataArray(at[:, 2], points("p", x=at[:, 0], y=at[:, 1]), "p").blup.interp(x=hill.x[2::4], y=hill.y[2::4])
    assert "whole contour lines" in out.attrs["notes"]
    assert fb.scores(hill[2::4, 2::4], out).coverage > 0.9


def test_dry_sites_are_no_contours():
    data = (fields.scattered(oracle.radial(1.5, 60), 300) > 0.8).astype(float)
    assert "contour" not in repr(fb.auto_model(data).report)


def test_a_section_does_not_depend_on_the_unit_of_one_coordinate():
    rng = np.random.default_rng(1)
    x, z = np.repeat(np.arange(7.0) * 40, 20), np.tile(np.arange(20.0) * 10, 7) + rng.normal(0, 0.5, 140)
    a, b = rng.uniform(0, 240, 50), rng.uniform(0, 190, 50)

    def layered(x, z):
        return np.tanh((z - 90 - 30 * np.cos(x / 70)) / 30)

    first, second = (
        xr.DataArray(layered(x, z), points("p", range=x * unit, depth=z), "p").blup.interp(
            points("t", range=a * unit, depth=b)
        )
        for unit in (1, 1000)
    )
    assert rmse(second.prediction, layered(a, b)) < 0.02
    np.testing.assert_allclose(second.prediction, first.prediction, atol=5e-3)


@pytest.mark.parametrize("profile", [np.log, np.sqrt, lambda p: 1 / p])
def test_a_very_uneven_axis_is_no_worse_than_linear_interpolation(profile):
    levels = np.array([0.5, 1, 2, 3, 7, 10, 20, 40, 70, 100, 200, 350, 500, 700, 850, 1000])
    data, at = xr.DataArray(profile(levels), {"level": levels}), np.array([280.0, 420, 600, 780, 930])
    assert rmse(data.blup.interp(level=at).prediction, profile(at)) < 2 * rmse(data.interp(level=at), profile(at))


@pytest.mark.parametrize("count", [6, 10])
def test_few_sites_cover_most_of_the_field(count):
    covered = []
    for seed in range(12):
        field = fields.scattered(oracle.radial(1.5, 30), count + 40, noise=0.01, seed=seed)
        out = field[:count].blup.interp(x=field.x[count:], y=field.y[count:])
        covered.append(float(fb.scores(field[count:], out).coverage))
    assert "leave the model itself uncertain" in out.attrs["notes"]
    assert np.mean(covered) > 0.88


@pytest.mark.filterwarnings("ignore:No spatial structure")
def test_two_extreme_values_are_named_and_draw_no_stripe():
    data = fields.scattered(oracle.radial(0.5, 40), 150, noise=0.1)
    pair = xr.DataArray([80.0, 60.0], points("site", x=[40.0, 52.0], y=[50.0, 50.3]), "site")
    with_pair = xr.concat([data, pair], "site")
    with pytest.warns(fb.FieldblupWarning, match=r"80.*x = 40.*60.*x = 52"):
        model = fb.auto_model(with_pair)
    assert "anisotropic Matern" not in model.report.scores
    assert abs(model.condition(with_pair).predict(x=[5, 95], y=50).prediction).max() < 10


def test_a_real_direction_is_found():
    model = fb.auto_model(fields.scattered(oracle.radial(1.5, np.array([50, 8]), angle=-35), 150, noise=0.01))
    assert model.kernel.factors[0].angle == pytest.approx(-35, abs=6)


def test_a_parameter_must_earn_its_place():
    """The freer kernel always fits the withheld values a little better, since its fit has seen them."""
    own = {"round": fb.Exponential(("x", "y")), "turned": fb.Matern(("x", "y"), angle="estimate")}
    models = [
        fb.auto_model(fields.scattered(oracle.radial(0.5, 25), 60, seed=seed), candidates=own) for seed in range(8)
    ]
    lower = sum(model.report.scores["turned"] < model.report.scores["round"] for model in models)
    assert sum("angle" in model.kernel.factors[0].parameters for model in models) <= lower - 3


def test_between_the_nodes_no_length_is_far_below_the_step():
    data = fields.isotropic((40, 40), 2.5, 10) + fields.isotropic((40, 40), 1.5, 0.3, seed=1) / 5
    own = [fb.Matern52(("x", "y")) + fb.Matern32(("x", "y"))]
    model = fb.auto_model(data, target={"x": [0.5], "y": [0.5]}, candidates=own)
    assert min(factor.length for factor in model.kernel.factors) == pytest.approx(0.5)


def test_between_the_nodes_a_nugget_must_win_clearly():
    heights = cbook.get_sample_data("topobathy.npz")
    coarse = xr.DataArray(heights["topo"], {"lat": heights["latitude"], "lon": heights["longitude"]})[::3, ::3]
    report = fb.auto_model(coarse, target={"lat": heights["latitude"], "lon": heights["longitude"][:118]}).report
    assert report.scores["Matern"] < report.scores["nested Matern"]
    assert report.nugget_share == 0


def test_a_large_uneven_grid_gets_a_product_for_a_large_map():
    """A radial kernel is a little better here, but would need a neighbourhood for each target."""
    data = fields.isotropic((110, 110), 1.5, 5)
    data = data.assign_coords({dim: data[dim] + 0.01 * np.sin(data[dim]) for dim in data.dims})
    model = fb.auto_model(data, target={dim: np.linspace(0, 109, 30_000) for dim in data.dims}, scale=None)
    assert min(model.report.scores.values()) < model.report.scores["sum of two products"]
    assert all(len(factor.names) == 1 for factor in model.kernel.factors)


def test_new_stations_are_judged_without_their_own_record():
    sites, rng = fields.scattered(oracle.nugget(1.0), 25), np.random.default_rng(0)
    data = sites + xr.DataArray(np.sin(np.arange(30) / 3), {"day": np.arange(30)}) + 0.05 * rng.normal(size=(25, 30))
    own = [fb.Nugget(("x", "y")) + fb.Matern32("day") + fb.Exponential(("x", "y")) * fb.Exponential("day")]
    report = fb.auto_model(data, target={"x": sites.x + 1, "y": sites.y}, candidates=own, scale=None).report
    assert "whole stations" in repr(report)
    assert min(report.scores.values()) > 0.7 * sites.std()


def test_a_continuous_observation_gets_a_kernel_with_closed_forms():
    x = np.arange(60.0)
    out = xr.DataArray(np.sin(x / 5), {"x": x}).blup.interp(x=[60.0], support={"x": fb.Interval(0, 59)})
    assert out.prediction.item() == pytest.approx(np.sin(12), abs=0.01)


def test_a_small_grid_is_not_thinned():
    assert "single sites" in fields.isotropic((9, 9), 1.5, 4).blup.interp(x=[0.5], y=[0.5]).attrs["notes"]


def test_heavy_tails_are_calibrated():
    """A few sites are far noisier, so the likeliest variance covers too many of the others."""
    rng, x = np.random.default_rng(0), np.sort(np.random.default_rng(1).uniform(0, 100, 3000))
    data = xr.DataArray(np.sin(x / 5) + 0.1 * rng.normal(size=3000) * np.where(rng.random(3000) < 0.03, 9, 1), {"x": x})
    out = data[::2].blup.interp(x=data.x[1::2])
    assert "covered" in out.attrs["notes"]
    assert 0.94 < fb.scores(data[1::2], out).coverage < 0.97


@pytest.mark.parametrize(
    ("size", "spread", "factor"),
    [(20_000, 1.5, 2.25), (20_000, 0.7, 0.49), (20_000, 0.1, 0.25), (20_000, 1, 1), (20, 1.05, 1), (20, 0.5, 1)],
)
def test_calibration_mends_only_what_chance_does_not_explain(size, spread, factor):
    errors = spread * scipy.stats.norm.ppf((np.arange(size) + 0.5) / size)
    withheld = HoldoutErrors.of(Identity(), errors, errors, np.ones(size), np.arange(size))
    assert coverage_factor(withheld) == pytest.approx(factor, rel=0.04)


def test_the_prior_keeps_few_data_off_the_bounds():
    """Eight sites cannot tell ν, two lengths and an angle. The field is isotropic."""
    free = [fb.Matern(("x", "y"), angle="estimate")]
    for seed in range(6):
        model = fb.auto_model(fields.scattered(oracle.radial(1.5, 30), 8, seed=seed), candidates=free, scale=None)
        lengths = model.kernel.factors[0].lengths.values()
        assert model.report.bounds_reached == ()
        assert max(lengths) < 15 * min(lengths)


def test_the_variance_of_a_batch_comes_from_many_of_its_slices():
    """Every second slice is ten times as large, so no single slice has anything like their common variance."""
    sizes = xr.DataArray(np.tile([1.0, 10.0], 10), dims="day")
    data = sizes * xr.concat([fields.isotropic((25, 25), 0.5, 3, seed=seed) for seed in range(20)], "day")
    model = fb.auto_model(data, candidates=[fb.Exponential(("x", "y"), length=3)], scale=None)
    assert model.kernel.terms[0].sill == pytest.approx(float((sizes**2).mean()), rel=0.4)
    assert "differ in scale" in " ".join(model.report.notes)


def test_rounding_in_the_data_does_not_change_the_model():
    data = fields.scattered(oracle.radial(1.0, 20), 120, noise=0.05)
    first, second = (fb.auto_model(one).report for one in (data, data * (1 + 1e-15 * np.sin(np.arange(120)))))
    np.testing.assert_allclose(second.parameters.value, first.parameters.value, rtol=1e-6)


def test_a_grid_too_small_to_thin_may_be_rough_between_its_nodes():
    x = np.arange(20.0)
    walk = xr.DataArray(np.random.default_rng(0).normal(size=20).cumsum(), {"x": x})
    assert "exponential" in fb.auto_model(walk, target={"x": x[:-1] + 0.5}).report.scores


def test_the_windows_of_a_long_series_keep_its_gaps(monkeypatch):
    monkeypatch.setattr("fieldblup.fitting.fitter.WINDOW", 600)
    x = np.arange(3000.0)
    walk = xr.DataArray(np.random.default_rng(0).normal(size=x.size).cumsum(), {"x": x}).where(x % 10 > 0)
    assert "as far from the others as the targets are" in " ".join(fb.auto_model(walk).report.notes)


@pytest.mark.filterwarnings("ignore:Possible outliers")
def test_the_linear_variogram_says_that_it_drops_the_bound_of_an_amount(monkeypatch):
    monkeypatch.setattr("fieldblup.selection.choices.maps._is_far_worse", lambda winner, yardstick: True)
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 100))
    rain = xr.DataArray(np.maximum(20 - np.hypot(x - 70, y - 60), 0), points("site", x=x, y=y), "site")
    out = rain.blup.interp(x=np.arange(0, 100, 5), y=np.arange(0, 100, 5))
    assert "(linear variogram)" in out.attrs["notes"]
    assert "no bound at zero" in out.attrs["notes"]


@pytest.mark.filterwarnings("ignore:Possible outliers", "ignore:No spatial structure")
def test_a_grid_that_varies_only_between_every_second_cell_is_not_thinned():
    data = xr.DataArray(np.zeros((21, 21)), {"y": np.arange(21.0), "x": np.arange(21.0)})
    data[9, 11] = -5.0
    out = data.blup.interp(x=[11.0, 11.5], y=[9.0, 9.5])
    assert "single sites" in out.attrs["notes"]
    assert out.prediction.sel(x=11, y=9) == pytest.approx(-5)


def test_a_candidate_whose_own_trend_is_the_data_reproduces_them():
    sites = fields.scattered(oracle.nugget(1.0), 30)
    plane = sites.copy(data=2 * sites.x + 3 * sites.y)
    model = fb.auto_model(plane, candidates=[fb.Matern32(("x", "y")), fb.Model(fb.Exponential(("x", "y")), "linear")])
    assert model.condition(plane).predict(x=150.0, y=-20.0).prediction == pytest.approx(240)


def test_slopes_that_are_all_zero_give_a_level_field():
    slopes = {"x": xr.DataArray(np.zeros(10), {"x": np.arange(10.0)})}
    field = fb.auto_model(None, derivatives=slopes).condition(derivatives=slopes)
    assert field.predict(x=4.5).prediction == pytest.approx(0)


@pytest.mark.filterwarnings("ignore:No spatial structure")
def test_an_outlier_is_named_under_a_given_transform():
    data = np.exp(0.3 * fields.scattered(oracle.radial(1.5, 40), 100, noise=0.01))
    data[7] = 1234.5
    with pytest.warns(fb.FieldblupWarning, match="neighbours: 1234.5 at"):
        fb.auto_model(data, transform="log", candidates=[fb.Exponential(("x", "y")) + fb.Nugget()])

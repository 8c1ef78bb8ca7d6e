"""Models with a transform, against dense kriging of the transformed values and seeded Monte Carlo."""

import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fieldblup as fb
from fieldblup.labelled.inputs import transforming
from fieldblup.model.transforms import transform_of

RNG = np.random.default_rng(3)
X = np.sort(RNG.uniform(0, 30, 25))
Y = np.linalg.cholesky(np.exp(-abs(X - X[:, None]) / 4)) @ RNG.normal(size=25)
AT = np.array([-1.0, 7.3, 15.1, 33.0])
KERNEL = 0.6 * fb.Exponential("x", length=4) + 0.05 * fb.Nugget()
RAIN = np.maximum(Y + 0.3, 0) ** 2
CASES = {
    "log": ("log", np.exp(Y)),
    "sqrt": ("sqrt", RAIN),
    "power": (fb.BoxCox(0.3, shift=1), RAIN - 1),
    "logit": (fb.Logit(0, 100), 100 / (1 + np.exp(-Y))),
    "scores": (fb.NormalScore(), RAIN),
}


def labelled(values):
    return xr.DataArray(values, {"x": X}, name="v", attrs={"units": "mm"})


def covariance(a, b):
    return 0.6 * np.exp(-abs(a[:, None] - b) / 4) + 0.05 * (a[:, None] == b)


def posterior(y, at):
    """Ordinary kriging: the mean, and the covariance of the errors."""
    system = np.block([[covariance(X, X), np.ones((25, 1))], [np.ones((1, 25)), np.zeros((1, 1))]])
    cross = np.vstack([covariance(X, at), np.ones(len(at))])
    weights = np.linalg.solve(system, cross)
    return y @ weights[:-1], covariance(at, at) - cross.T @ weights


class Case:
    def __init__(self, given, values):
        self.data, self.model = labelled(values), fb.Model(KERNEL, transform=given)
        self.transform = fb.NormalScore.of(values) if given == fb.NormalScore() else transform_of(given)
        self.field = self.model.condition(self.data)

    def draws(self, at, count=200_000):
        mean, errors = posterior(self.transform.forward(self.data.values), at)
        normal = np.random.default_rng(0).normal(size=(count, len(at)))
        return self.transform.inverse(mean + normal @ np.linalg.cholesky(errors).T)


@pytest.fixture(params=CASES, scope="module")
def case(request):
    return Case(*CASES[request.param])


def test_the_lognormal_formulas():
    mean, errors = posterior(Y, AT)
    expected = stats.lognorm(np.sqrt(errors.diagonal()), scale=np.exp(mean))
    out = Case(*CASES["log"]).field.predict(x=AT, quantiles=0.9, above=[-1, 0, 2])
    np.testing.assert_allclose([out.prediction, out.standard_error], [expected.mean(), expected.std()], rtol=1e-9)
    np.testing.assert_allclose(out.quantiles[:, 0], expected.ppf(0.9), rtol=1e-9)
    np.testing.assert_allclose(out.exceedance.T, expected.sf([[-1], [0], [2]]), rtol=1e-9)
    assert out.prediction.units == "mm"


def test_every_output_is_that_of_the_back_transformed_draws(case):
    draws, thresholds = case.draws(AT), np.unique([case.data.min(), case.data.mean(), case.data.max(), -5])
    out = case.field.predict(x=AT, quantiles=[0.1, 0.5, 0.9], above=thresholds)
    assert (abs(out.prediction - draws.mean(0)) < 0.01 * draws.std(0)).all()
    np.testing.assert_allclose(out.standard_error, draws.std(0), rtol=0.025)
    np.testing.assert_allclose(out.quantiles.T, np.quantile(draws, [0.1, 0.5, 0.9], axis=0), rtol=0.02, atol=0.01)
    np.testing.assert_allclose(out.exceedance, (draws[..., None] > thresholds).mean(0), atol=0.004)
    np.testing.assert_allclose(case.field.predict(x=AT, error=False).prediction, out.prediction, rtol=1e-12)


def test_chunks_and_pickles_change_nothing(case):
    data = xr.concat([case.data, case.data.where(X > 5)[::-1].assign_coords(x=X)], "day")
    asked = {"x": AT, "quantiles": [0.1], "above": [1]}
    lazy = pickle.loads(pickle.dumps(case.model.condition(data.chunk(day=1, x=7)))).predict(chunks=3, **asked)
    assert lazy.exceedance.chunks is not None
    xr.testing.assert_allclose(lazy, case.model.condition(data).predict(**asked))


def test_a_sampled_table_of_normal_scores_does_not_depend_on_chunks(monkeypatch):
    monkeypatch.setattr(transforming, "_MOST_RANKED", 100)
    data = labelled(Y) + xr.DataArray(np.random.default_rng(0).normal(size=20), dims="day")
    model = fb.Model(KERNEL, transform=fb.NormalScore())
    eager, lazy = (model.condition(one).predict() for one in (data, data.chunk(day=3, x=9)))
    assert eager.prediction.fieldblup_transform == lazy.prediction.fieldblup_transform
    np.testing.assert_allclose(eager.prediction, data, atol=1e-6)


def test_an_average_is_that_of_the_values(case):
    at, weights = np.linspace(2, 33, 12), np.linspace(-0.05, 0.2, 12)
    sums = case.draws(at) @ weights
    out = case.field.average(xr.DataArray(weights, {"x": at}), quantiles=[0.1, 0.9], above=np.median(sums))
    assert out.prediction == pytest.approx(case.field.predict(x=at).prediction.values @ weights)
    assert out.standard_error == pytest.approx(sums.std(), rel=0.02)
    np.testing.assert_allclose(out.quantiles, np.quantile(sums, [0.1, 0.9]), atol=0.06 * sums.std())
    assert out.exceedance.item() == pytest.approx(0.5, abs=0.015)
    assert out.standard_error_kind == "approximate"


def test_a_cell_mean_is_that_of_the_values(case):
    edges = np.array([10.0, 11, 16, 40])
    out = case.field.predict(x=fb.Cells(edges), quantiles=[0.1, 0.9])
    for k, cell in enumerate(out.isel(x=k) for k in range(3)):
        means = case.draws(edges[k] + (edges[k + 1] - edges[k]) * (np.arange(300) + 0.5) / 300, 4000).mean(axis=1)
        assert cell.prediction == pytest.approx(means.mean(), abs=0.1 * means.std())
        assert cell.standard_error == pytest.approx(means.std(), rel=0.08)
        np.testing.assert_allclose(cell.quantiles, np.quantile(means, [0.1, 0.9]), atol=0.2 * means.std())
    xr.testing.assert_allclose(case.field.predict(x=fb.Cells(edges), quantiles=[0.1, 0.9], chunks=1), out, atol=1e-6)


def test_realisations_are_transformed_back(case):
    plain = fb.Model(KERNEL).condition(case.data.copy(data=case.transform.forward(case.data.values)))
    expected = case.transform.inverse(plain.simulate(3, seed=1, x=AT).values)
    np.testing.assert_allclose(case.field.simulate(3, seed=1, x=AT), expected, atol=1e-10)


@pytest.mark.parametrize("options", [{}, {"folds": 25}])
def test_cross_validation_predicts_each_value_from_the_others(options):
    case = Case(*CASES["sqrt"])
    checked, alone = (
        case.field.cross_validate(**options),
        case.model.condition(case.data.drop_isel(x=7)).predict(x=X[7]),
    )
    np.testing.assert_array_equal(checked.observed, case.data)
    np.testing.assert_allclose(checked[list(alone)].isel(x=7).to_array(), alone.to_array(), rtol=1e-8)
    mean, sd = case.transform.normal_with(alone.prediction.values, alone.standard_error.values)
    assert checked.standardised_residual[7] == pytest.approx((np.sqrt(RAIN[7]) - mean) / sd, rel=1e-5)
    xr.testing.assert_allclose(fb.scores(checked), fb.scores(case.data, checked))


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_scores_are_those_of_the_true_distribution_also_from_a_file(case, suffix, tmp_path):
    draws, truth = case.draws(AT), xr.DataArray(np.quantile(case.data, [0, 0.5, 0.8, 1]), {"x": AT})
    out = case.field.predict(x=AT, quantiles=[0.1, 0.9])
    fb.write(out.drop_dims("quantile"), tmp_path / f"out{suffix}")
    with xr.open_dataset(tmp_path / f"out{suffix}", chunks={}) as stored:
        found = fb.scores(truth, stored, dim=[], level=0.8)
    crps = abs(draws - truth.values).mean(0) - abs(draws - draws[::-1]).mean(0) / 2
    low, high = out.quantiles.values.T
    beyond = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    np.testing.assert_allclose(found.crps, crps, rtol=0.02)
    np.testing.assert_allclose(found.interval_score, high - low + 10 * beyond, rtol=1e-5)
    np.testing.assert_array_equal(found.coverage, beyond == 0)


def test_fill_keeps_the_observed_values_to_the_bit(case):
    data = case.data.where(np.arange(25) % 5 != 2)
    threshold, seen = float(data[0]), data.notnull().values
    out = data.blup.fill(model=case.model, quantiles=0.1, above=threshold)
    for kept in (out.prediction, out.quantiles[:, 0]):
        np.testing.assert_array_equal(kept[seen], data[seen])
    np.testing.assert_array_equal(out.exceedance[seen, 0], data[seen] > threshold)
    np.testing.assert_allclose(out.prediction[~seen], case.model.condition(data).predict().prediction[~seen])


def test_a_value_observed_on_a_threshold_does_not_exceed_it(case):
    thresholds = np.unique(case.data)
    out = case.field.predict(above=thresholds)
    np.testing.assert_allclose(out.exceedance, case.data.values[:, None] > thresholds, atol=1e-9)


def test_a_dry_day_stays_dry_under_a_local_scale():
    out = fb.Model(KERNEL, transform="sqrt", scale="local").condition(labelled(0 * X)).predict(x=AT, above=0)
    np.testing.assert_allclose(out.to_array(), 0, atol=1e-9)


def test_noise_is_added_before_the_back_transform():
    field = fb.Model(KERNEL, noise=0.2, transform="log").condition(labelled(np.exp(Y)))
    ratio = field.predict(x=AT, include_noise=True, error=False).prediction / field.predict(x=AT).prediction
    np.testing.assert_allclose(ratio, np.exp(0.1))


def test_without_a_mean_the_result_is_the_median_and_says_so():
    field = fb.Model(0.01 * KERNEL, transform=fb.BoxCox(-0.5)).condition(labelled(np.exp(Y / 5)))
    out = field.predict(x=AT, quantiles=stats.norm.cdf([-1, 0, 1]))
    low, median, high = out.quantiles.values.T
    np.testing.assert_allclose([out.prediction, out.standard_error], [median, (high - low) / 2])
    assert "the median" in out.notes
    assert fb.scores(out.prediction, out, level=stats.norm.cdf(1) * 2 - 1).interval_score == pytest.approx(
        np.mean(high - low)
    )
    with pytest.raises(fb.InputError, match=r"An average.*no mean"):
        field.average(xr.DataArray([1.0], {"x": [1.0]}))


@pytest.mark.parametrize("chunked", [False, True])
def test_a_value_outside_the_domain_is_located(chunked):
    data = xr.DataArray([[1.0, 2, 3], [1, 0, 2]], {"day": [5, 6], "x": [0, 10, 20]}, name="rain")
    with pytest.raises(fb.InputError, match=r"is 0 at day = 6, x = 10 \(1 in all\)\. 'log' takes values above 0"):
        fb.Model(KERNEL, transform="log").condition(data.chunk(day=1) if chunked else data).predict().compute()
    with pytest.raises(fb.InputError, match="is -1 at day = 6, x = 10"):
        fb.Model(KERNEL, transform=fb.BoxCox("estimate")).fit(data - 1)


def test_a_power_that_would_round_the_data_away_is_refused_and_not_searched():
    tiny = labelled(1e-12 * (5 + Y))
    with pytest.raises(fb.InputError, match="round away"):
        fb.Model(KERNEL, transform=fb.BoxCox(1)).condition(tiny)
    fitted = fb.Model(fb.Exponential("x"), transform=fb.BoxCox("estimate")).fit(tiny)
    np.testing.assert_allclose(fitted.condition(tiny).predict().prediction, tiny, rtol=1e-6)


SMOOTH, POSITIVE = fb.Model(fb.Matern32("x", length=3), transform="log"), labelled(np.exp(Y / 100))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: SMOOTH.condition(POSITIVE).predict(derivative="x"), "A derivative"),
        (lambda: SMOOTH.condition(POSITIVE, {"x": POSITIVE}), "An observed derivative"),
        (
            lambda: SMOOTH.condition(xr.DataArray([1.0, 2], {"x": [1, 3]}), support={"x": fb.Cells([0, 2, 4])}),
            "Observed cell",
        ),
        (lambda: SMOOTH.condition(POSITIVE).design, "A design"),
        (lambda: SMOOTH.design({"x": [0, 1]}), "A design"),
        (lambda: SMOOTH.coarsest_grid(0.1, {"x": (0, 1)}), "A design"),
        (lambda: SMOOTH.condition(POSITIVE).simulate(x=fb.Cells([0, 1])), "Simulated cell means"),
        (lambda: fb.variogram(POSITIVE).expected(SMOOTH), "The variogram"),
    ],
)
def test_what_cannot_follow_a_transform_is_refused_by_name(call, name):
    with pytest.raises(fb.InputError, match=f"{name}.*transform='log'"):
        call()


def test_a_variogram_of_the_transformed_values():
    sample = fb.variogram(labelled(np.exp(Y)), transform="log")
    np.testing.assert_allclose(sample.semivariance, fb.variogram(labelled(Y)).semivariance)
    assert "units" not in sample.semivariance.attrs
    np.testing.assert_array_equal(sample.expected(SMOOTH), sample.expected(SMOOTH.kernel))


def test_the_accessor_gives_a_transform_to_an_open_model_alone():
    out = POSITIVE.blup.interp(x=AT, model=fb.Exponential("x"), transform="log")
    xr.testing.assert_equal(out, POSITIVE.blup.interp(x=AT, model=fb.Model(fb.Exponential("x"), transform="log")))
    with pytest.raises(fb.InputError, match="cannot change"):
        POSITIVE.blup.interp(x=AT, model=SMOOTH, transform=None)


def test_the_likelihood_has_the_jacobian():
    data, model = labelled(np.exp(Y)), fb.Model(KERNEL, trend=0.0, transform="log")
    expected = stats.multivariate_normal(cov=covariance(X, X)).logpdf(Y) - Y.sum()
    assert model.log_likelihood(data, "ml") == pytest.approx(expected)
    fitted = fb.Model(fb.Exponential("x"), transform="log").fit(data)
    assert fitted.report.log_likelihood == pytest.approx(fitted.log_likelihood(data))


def series(power, centre, count=600):
    normal = fb.Model(fb.Exponential("x", length=2), trend=0.0).condition(xr.DataArray([0.0], {"x": [-1e3]}))
    with pytest.warns(fb.FieldblupWarning, match="far outside"):
        y = normal.simulate(seed=2, x=np.arange(float(count)))[0].drop_attrs()
    return y.copy(data=fb.BoxCox(power).inverse(centre + y.values))


@pytest.mark.parametrize(("power", "centre"), [(0, 0), (0.5, 1.5), (0.5, -1.5), (1, -0.7)])
def test_the_power_is_recovered_with_and_without_zeros_in_any_units(power, centre):
    data, model = series(power, centre), fb.Model(fb.Exponential("x"), transform=fb.BoxCox("estimate"))
    fitted = model.fit(data)
    assert fitted.transform.power >= 0
    assert fitted.transform.power == pytest.approx(power, abs=0.15)
    assert model.fit(1000 * data).transform.power == pytest.approx(fitted.transform.power, abs=0.01)
    assert tuple(fitted.report.parameters.loc["power"])[:2] == (fitted.transform.power, "estimated")
    with pytest.raises(fb.InputError, match="the power"):
        fitted.replace(transform=model.transform).condition(data)

"""Inputs whose numbers break kriging tools."""

import tracemalloc

import numpy as np
import oracle
import pytest
import xarray as xr
from fields import on_sites

import fieldblup as fb

PLANE = fb.Exponential(("x", "y"), length=30)


def series(x, values):
    return xr.DataArray(np.array(values, dtype=float), coords={"x": np.array(x, dtype=float)})


def test_duplicates_are_replicates_with_noise():
    out = fb.Model(fb.Matern32("x", length=1), noise=0.1).condition(series([0, 0, 1], [1, 3, 5])).predict(x=[0, 0.4])
    channels = [(oracle.grid([0, 0, 1]), np.array([1.0, 3, 5]), 0.1)]
    expected = oracle.krige(oracle.separable([1.5], [1]), oracle.polynomial(0), channels, oracle.grid([0, 0.4]))
    oracle.assert_agrees(out, expected)


def test_duplicates_that_differ_need_noise():
    with pytest.raises(fb.InputError, match=r"duplicate observations at x = 0.*`noise`.*average"):
        fb.Model(fb.Matern32("x", length=1)).condition(series([0, 0, 1], [1, 3, 5]))


@pytest.mark.parametrize("options", [{}, {"solver": "dense"}, {"neighbours": 3}])
def test_exact_repeats_are_merged(options):
    model = fb.Model(fb.Matern32("x", length=1))
    merged = model.condition(series([0, 1, 0], [1, 5, 1]), **options).predict(x=[0.3, 2])
    xr.testing.assert_allclose(merged, model.condition(series([0, 1], [1, 5])).predict(x=[0.3, 2]))


@pytest.mark.parametrize("options", [{}, {"neighbours": 12}])
@pytest.mark.parametrize("trend", ["linear", "quadratic"])
def test_a_plane_far_from_the_origin(trend, options):
    rng = np.random.default_rng(0)
    shift = np.array([5e5, 5e6])
    points, targets = rng.uniform(0, 100, (2, 30, 2)) + shift
    field = fb.Model(PLANE, trend).condition(on_sites(points, 7 + (points - shift) @ [2, -3]), **options)
    out = field.predict(on_sites(targets, np.zeros(30)))
    np.testing.assert_allclose(out.prediction, 7 + (targets - shift) @ [2, -3], rtol=0, atol=1e-9)


def test_the_trend_is_reported_in_the_users_coordinates():
    rng = np.random.default_rng(1)
    points, values = rng.uniform(2, 9, (25, 2)), rng.normal(size=25)
    terms = ["constant", fb.Power(x=1), fb.Power(x=2, y=1), fb.Function(y=np.sin), fb.Covariate("height")]
    height = rng.normal(100, 5, 25)
    trend = fb.Model(PLANE, terms, 0.1).condition(on_sites(points, values, height=height)).trend
    x, y = points.T
    f = np.stack([x**0, x, x * x * y, np.sin(y), height], axis=1)
    precision = np.linalg.inv(oracle.radial(0.5, 30)(points, points) + 0.1 * np.eye(25))
    covariance = np.linalg.inv(f.T @ precision @ f)
    assert list(trend.term.values) == ["constant", "x", "x^2*y", "sin(y)", "height"]
    np.testing.assert_allclose(trend.covariance, covariance, rtol=1e-7)
    np.testing.assert_allclose(trend.coefficient, covariance @ f.T @ precision @ values, rtol=1e-7)


def test_function_terms_on_a_grid_match_the_dense_solver():
    data = xr.DataArray(np.random.default_rng(2).normal(size=(6, 5)), {"x": np.arange(6.0), "y": np.arange(5.0) ** 1.3})
    kernel = fb.Matern32("x", length=2) * fb.Gaussian("y", length=1)
    model = fb.Model(kernel, [fb.Function(x=np.cos, y=np.exp), fb.Power(x=2)])
    fast, plain = (model.condition(data, solver=name).predict(x=[0.5, 7], y=[-1, 2]) for name in ("auto", "dense"))
    assert fast.attrs["solver"] == "kronecker"
    xr.testing.assert_allclose(fast, plain, atol=1e-10)


def test_a_trend_that_the_points_cannot_determine_names_the_term():
    t = np.linspace(0, 50, 12)
    with pytest.raises(fb.InputError, match="trend term 'y'"):
        fb.Model(PLANE, "linear").condition(on_sites(np.stack([5e5 + t, 5e6 + 0.3 * t], axis=1), np.sin(t)))


def test_ill_conditioning_draws_a_warning_with_the_cure():
    with pytest.warns(fb.FieldblupWarning, match="ill-conditioned.*`noise`"):
        field = fb.Model(fb.Gaussian("x", length=1.2)).condition(series([0, 0.001, 1, 2], [0, 1, 0, 0]))
    assert "ill-conditioned" in field.predict(x=0.5).attrs["notes"]


def test_a_jitter_is_reported():
    x = np.linspace(0, 1, 40)
    with pytest.warns(fb.FieldblupWarning, match="jitter"):
        out = fb.Model(fb.Gaussian("x", length=1)).condition(series(x, np.sin(x))).predict(x=0.33)
    assert "jitter" in out.attrs["notes"]
    assert abs(out.prediction - np.sin(0.33)) < 1e-5


@pytest.mark.parametrize("options", [{}, {"solver": "dense"}, {"solver": "kronecker+cg"}, {"neighbours": 8}])
def test_targets_on_noise_free_data(options):
    data = xr.DataArray(np.random.default_rng(3).normal(size=(9, 8)), {"x": np.arange(9.0), "y": np.arange(8.0)})
    data[2, 3] = data[6, 1] = np.nan
    model = fb.Model(fb.Matern52("x", length=3) * fb.Matern32("y", length=2), "linear")
    out = model.condition(data, **options).predict(where=data.notnull())
    np.testing.assert_allclose(out.prediction, data, atol=1e-9)
    np.testing.assert_allclose(out.standard_error, data * 0, atol=1e-6)


def test_the_gradient_of_a_plane():
    x, y = xr.DataArray(np.arange(5.0), dims="x"), xr.DataArray(np.arange(4.0)[::-1], dims="y")
    field = fb.Model(fb.Matern32(("x", "y"), length=2), "linear").condition((2 * x + 3 * y).assign_coords(x=x, y=y))
    for name, slope in (("x", 2), ("y", 3)):
        out = field.predict(x=1.3, y=2.2, derivative=name)
        assert out.prediction == pytest.approx(slope)
        assert 0.1 < out.standard_error < 1


def test_a_derivative_of_a_rough_kernel_names_one_that_would_do():
    field = fb.Model(fb.Matern32("x", length=1)).condition(series([0, 1], [0, 1]))
    with pytest.raises(fb.InputError, match="Matern52"):
        field.predict(x=0.5, derivative=("x", "x"), chunks=1)


def test_working_memory_does_not_grow_with_the_target(monkeypatch):
    monkeypatch.setattr("fieldblup.linalg.threads.THREADS", 1)  # or the peak would depend on how they overlap
    rng = np.random.default_rng(4)
    field = fb.Model(PLANE).condition(on_sites(rng.uniform(0, 100, (100, 2)), rng.normal(size=100)))
    extra = []
    for size in (400, 800):
        tracemalloc.start()
        out = field.predict(x=np.linspace(0, 100, size), y=np.linspace(0, 100, size))
        extra.append(tracemalloc.get_traced_memory()[1] - out.nbytes)
        tracemalloc.stop()
    assert extra[1] < 1.2 * extra[0] < 2e8


def test_many_scattered_points_get_neighbourhoods():
    points = np.random.default_rng(5).uniform(0, 100, (100_000, 2))
    data, model = on_sites(points, np.sin(points[:, 0] / 9)), fb.Model(PLANE)
    out = model.condition(data).predict(x=[20.0, 50.0], y=40)
    assert (out.attrs["solver"], out.attrs["standard_error_kind"]) == ("neighbours", "approximate")
    np.testing.assert_allclose(out.prediction, np.sin(out.x / 9), atol=1e-3)
    with pytest.raises(fb.InputError, match=r"80 GB.*neighbours"):
        model.condition(data, solver="dense")


def test_a_radius_limits_the_neighbours_and_far_targets_get_the_trend():
    rng = np.random.default_rng(6)
    points, values = rng.uniform(0, 100, (20, 2)), rng.normal(size=20)
    field = fb.Model(PLANE).condition(on_sites(points, values), neighbours=15, radius=30)
    near = np.linalg.norm(points - 50, axis=1) <= 30
    channels = [(points[near], values[near], 0)]
    expected = oracle.krige(oracle.radial(0.5, 30), oracle.polynomial(0), channels, np.array([[50.0, 50.0]]))
    oracle.assert_agrees(field.predict(x=50, y=50), expected)
    trend = fb.Model(PLANE).condition(on_sites(points, values)).trend
    covariance = oracle.radial(0.5, 30)
    weights = np.linalg.solve(covariance(points, points), np.ones(20))
    shared = covariance(np.array([[200.0, 50.0]]), points) @ weights / weights.sum()
    mse = 1 + trend.covariance.values[0] - 2 * shared
    oracle.assert_agrees(field.predict(x=200, y=50), (trend.coefficient.values, mse))


@pytest.mark.parametrize("options", [{}, {"neighbours": 40}])
def test_numeric_and_categorical_covariates(options):
    rng = np.random.default_rng(7)
    points, height, soil = rng.uniform(0, 100, (50, 2)), rng.normal(size=50), rng.choice(["clay", "peat", "sand"], 50)
    both = on_sites(points, rng.normal(size=50), height=height, soil=soil)
    model = fb.Model(PLANE, ["constant", fb.Covariate("height"), fb.Covariate("soil")], 0.1)
    out = model.condition(both[:40], **options).predict(both[40:])
    rows = np.column_stack([points, height, *(soil == name for name in ("clay", "peat", "sand"))])
    covariance = lambda a, b, *orders: oracle.radial(0.5, 30)(a[:, :2], b[:, :2])  # noqa: E731
    channels = [(rows[:40], both.values[:40], 0.1)]
    oracle.assert_agrees(out, oracle.krige(covariance, lambda at, orders: at[:, 2:], channels, rows[40:]))


def test_covariates_that_targets_lack_or_that_no_observation_has():
    points = np.random.default_rng(8).uniform(0, 100, (6, 2))
    data = on_sites(points, np.arange(6.0), soil=["a", "b"] * 3)
    field = fb.Model(PLANE, [fb.Covariate("soil")]).condition(data)
    with pytest.raises(fb.InputError, match="needs the covariate 'soil'"):
        field.predict(x=1, y=1)
    with pytest.raises(fb.InputError, match="class at a target"):
        field.predict(x=1, y=1, soil="c")
    out = field.predict(x=[1, 2], y=1, soil=np.array(["a", None]))
    assert list(out.prediction.isnull().values) == [False, True]


def test_a_local_neighbourhood_without_the_targets_class_stays_unbiased():
    points = oracle.grid(np.arange(12.0), np.arange(3.0))
    kind = np.where(points[:, 0] > 9, "rock", "sand")
    data = on_sites(points, np.where(kind == "rock", 5.0, 1.0), kind=kind)
    field = fb.Model(PLANE, ["constant", fb.Covariate("kind")]).condition(data, neighbours=6)
    assert field.predict(x=1.5, y=1, kind="rock").prediction == pytest.approx(5)


def test_the_error_of_a_new_measurement():
    data = series([0, 1, 3], [1, 2, 0])
    field = fb.Model(fb.Matern32("x", length=1), noise=0.3).condition(data)
    plain, noisy = (field.predict(x=[0, 2], include_noise=flag).standard_error for flag in (False, True))
    np.testing.assert_allclose(noisy**2 - plain**2, 0.3)
    uneven = fb.Model(fb.Matern32("x", length=1), noise=data * 0 + [0.1, 0.2, 0.3]).condition(data)
    gained = uneven.predict(include_noise=True).standard_error ** 2 - uneven.predict().standard_error ** 2
    np.testing.assert_allclose(gained, [0.1, 0.2, 0.3])
    with pytest.raises(fb.InputError, match="noise differs"):
        uneven.predict(x=2, include_noise=True)

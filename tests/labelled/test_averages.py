"""Weighted sums and cell means as targets."""

import numpy as np
import oracle
import pytest
import xarray as xr

import fieldblup as fb

X, Y = np.arange(6.0), np.array([3.0, 2.0, 0.5, 0.0])
PRODUCT = 2 * fb.Matern32("x", 2) * fb.Matern52("y", 1.5), oracle.separable((1.5, 2.5), (2, 1.5), 2)
NUGGET = PRODUCT[0] + 0.2 * fb.Nugget(), oracle.added(PRODUCT[1], oracle.nugget(0.2))
RADIAL = fb.Matern32(("x", "y"), 2), oracle.radial(1.5, 2)
CASES = {
    "kronecker": (PRODUCT, 0, False),
    "spectral": (PRODUCT, 0.1, False),
    "kalman": (PRODUCT, 0.1, False),
    "kronecker+schur": (PRODUCT, 0, True),
    "kalman+schur": (PRODUCT, 0.1, True),
    "kronecker+cg": (PRODUCT, 0, True),
    "spectral+nugget": (NUGGET, 0.1, False),
    "dense": (RADIAL, 0.1, True),
    "cg": (RADIAL, 0, True),
    "neighbours": (RADIAL, 0.1, True),
}
WEIGHTS = xr.DataArray([[1, -2], [0, 0.5], [3, 1]], {"x": [1.0, 2.4, 7.0], "y": [2.0, 1.1]})


def conditioned(solver, degree=1):
    (kernel, covariance), noise, gaps = CASES[solver]
    data = xr.DataArray(np.random.default_rng(0).normal(size=(6, 4)), {"x": X, "y": Y})
    data[2, 1] = np.nan if gaps else 0.0
    if solver == "kalman+schur":
        solver = "auto"
    field = fb.Model(kernel, "linear" if degree == 1 else 0.0, noise).condition(data, solver=solver)
    channels = [(oracle.grid(X, Y), data.values, noise)]

    def expected(points, weights, orders=None):
        prediction, errors = oracle.krige(covariance, oracle.polynomial(degree), channels, points, orders, full=True)
        return weights @ prediction, weights @ errors @ weights

    return field, expected


@pytest.mark.parametrize("degree", [-1, 1])
@pytest.mark.parametrize("solver", CASES)
def test_signed_weights(solver, degree):
    field, expected = conditioned(solver, degree)
    answer = expected(oracle.grid(WEIGHTS.x, WEIGHTS.y), WEIGHTS.values.ravel())
    for weights in (WEIGHTS, WEIGHTS.T, WEIGHTS.stack(point=["x", "y"]).reset_index("point")):
        oracle.assert_agrees(field.average(weights), answer)


@pytest.mark.parametrize("solver", CASES)
def test_a_cell_mean_is_the_average_of_its_points(solver):
    field, expected = conditioned(solver)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    x = (np.arange(0.5, 2.1, 0.5)[:, None] + (nodes + 1) / 4).ravel()
    weights = np.outer(np.tile(weights / 8, 4), weights / 2).ravel()
    prediction, mse = expected(oracle.grid(x, 1 + (nodes + 1) / 4), weights)
    mse -= 0.2 * weights @ weights * ("nugget" in solver)
    out = field.predict(x=fb.Cells([0.5, 2.5]), y=fb.Cells([1, 1.5]))
    oracle.assert_agrees(out, (prediction, mse), tolerance=1e-6)
    halves = field.average(xr.DataArray([0.25, 0.75], dims="x"), x=fb.Cells([0.5, 1, 2.5]), y=fb.Cells([1, 1.5]))
    oracle.assert_agrees(halves, (out.prediction.item(), out.standard_error.item() ** 2), tolerance=1e-7)


def test_a_kept_dimension_and_a_derivative():
    field, expected = conditioned("kronecker")
    out = field.average(WEIGHTS.isel(y=0, drop=True), y=[0.3, 4], derivative="y")
    for k, y in enumerate(out.y.values):
        oracle.assert_agrees(out.isel(y=k), expected(oracle.grid(WEIGHTS.x, [y]), WEIGHTS.values[:, 0], (0, 1)))


def test_a_batch_and_a_known_mean():
    data = xr.DataArray([[1.0, 2, 4], [3, np.nan, 0], [np.nan] * 3], {"day": [1, 2, 3], "x": [0, 1, 2.0]})
    model, weights = fb.Model(fb.Exponential("x", 1), 5.0), xr.DataArray([2.0, 1, 0], {"x": [0.5, 3, np.nan]})
    with pytest.warns(fb.FieldblupWarning, match="empty"):
        out = model.condition(data).average(weights)
    assert out.prediction[2].isnull()
    for k in (0, 1):
        channels = [(data.x.values[:, None], data.values[k] - 5, 0)]
        mean, errors = oracle.krige(
            oracle.radial(0.5, 1), oracle.polynomial(-1), channels, np.array([[0.5], [3]]), full=True
        )
        oracle.assert_agrees(out.isel(day=k), (15 + mean @ [2, 1], errors @ [2, 1] @ [2, 1]))


@pytest.mark.parametrize("trend", [0.0, "linear"])
def test_an_average_from_survey_lines_is_the_limit_of_dense_ones(trend):
    model, x = fb.Model(fb.Exponential("x", 2) * fb.Matern32("y", 1.5), trend), np.linspace(0, 5, 501)
    data = np.sin(xr.DataArray(x, {"x": x})) * xr.DataArray(Y, {"y": Y})
    lines, points = model.condition(data, support={"x": fb.Interval(0, 5)}), model.condition(data)
    for weights in (WEIGHTS, WEIGHTS.stack(point=["x", "y"]).reset_index("point")):
        xr.testing.assert_allclose(lines.average(weights), points.average(weights), rtol=1e-4)
    halves = lines.average(xr.DataArray([0.75, 0.25], dims="x"), x=fb.Cells([2.5, 5.5, 6.5]), y=1.0)
    assert halves.standard_error == pytest.approx(lines.predict(x=fb.Cells([2.5, 6.5]), y=1.0).standard_error.item())


def test_refusals():
    field, _ = conditioned("kronecker")
    for message, weights in {"finite": WEIGHTS * np.nan, "must be a DataArray": WEIGHTS.values}.items():
        with pytest.raises(fb.InputError, match=message):
            field.average(weights)
    with pytest.raises(fb.InputError, match="NaN coordinate"):
        field.average(WEIGHTS.assign_coords(y=[1, np.nan]))


def test_the_mean_of_a_trend_over_many_waves():
    data = np.sin(xr.DataArray([1.0, 2.0], {"x": [1.0, 2.0]}))
    out = fb.Model(fb.Exponential("x", 1), [fb.Function(x=np.sin)]).condition(data).predict(x=fb.Cells([0, 2000]))
    assert out.prediction.item() == pytest.approx((1 - np.cos(2000)) / 2000, abs=1e-11)


def test_the_small_error_of_a_sum_inside_a_smooth_noise_free_grid_keeps_its_digits():
    """The right value comes from elimination with 50 digits. The oracle's matrix is singular in double precision."""
    data = xr.DataArray(np.zeros((60, 60)), {"y": np.arange(60.0), "x": np.arange(60.0)})
    field = fb.Model(fb.Matern52("x", 40) * fb.Matern52("y", 40), trend=0.0).condition(data)
    points = 20 + np.arange(3) * 100 / 119
    mean = field.average(xr.DataArray(np.full((3, 3), 1 / 9), {"y": points, "x": points}))
    assert float(mean.standard_error) == pytest.approx(1.343334e-5, rel=1e-3)

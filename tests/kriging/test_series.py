"""The solvers for a series, against the dense oracle."""

import numpy as np
import oracle
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.kriging.series import windows as series_windows
from fieldblup.kriging.solvers import series, series_in_windows

PLANE = ("x", "y")
NEAR = fb.Matern32(PLANE, length=3.0)
KERNEL = (
    NEAR * (1.0 * fb.Exponential("t", length=2.0) + 0.3 * fb.Gaussian("t", length=9.0))
    + 4.0 * NEAR
    + 2.0 * fb.Nugget(PLANE)
    + 0.2 * fb.Nugget(PLANE) * fb.Exponential("t", length=5.0)
    + 3.0 * fb.Matern32("t", length=4.0)
)


def covariance(a, b, p=None, q=None):
    lag, near = a[:, None, 0] - b[:, 0], oracle.radial(1.5, 3.0)(a[:, 1:], b[:, 1:])
    own = oracle.nugget(1.0)(a[:, 1:], b[:, 1:])
    correlated = oracle.profile(0.5, lag, 2.0) + 0.3 * oracle.profile(np.inf, lag, 9.0) + 4.0
    return near * correlated + own * (2.0 + 0.2 * oracle.profile(0.5, lag, 5.0)) + 3.0 * oracle.profile(1.5, lag, 4.0)


def points(times, x, y):
    return np.column_stack([np.repeat(times, len(x)), np.tile(x, len(times)), np.tile(y, len(times))])


def network(steps=14, sites=20, share=0.3, side=10.0):
    rng = np.random.default_rng(0)
    times, (x, y) = np.cumsum(rng.uniform(0.5, 1.5, steps)), rng.uniform(0, side, (2, sites))
    at = points(times, x, y)
    values = (np.linalg.cholesky(covariance(at, at) + 0.05 * np.eye(len(at))) @ rng.normal(size=len(at))) + 10
    values[rng.random(len(at)) < share] = np.nan
    return xr.DataArray(values.reshape(steps, sites), {"t": times, "x": ("s", x), "y": ("s", y)}, ("t", "s")), at


def model_and_oracle(white, trend="constant"):
    """The model with noise also has a fixed pattern with a kernel of its own."""
    if white == "noise":
        pattern = oracle.radial(0.5, 6.0, 5.0)
        true = oracle.added(covariance, lambda a, b, *orders: pattern(a[:, 1:], b[:, 1:]))
        return fb.Model(5.0 * fb.Exponential(PLANE, length=6.0) + KERNEL, trend, noise=0.05), true, 0.05
    return fb.Model(KERNEL + 0.05 * fb.Nugget(), trend), oracle.added(covariance, oracle.nugget(0.05)), 0.0


@pytest.mark.parametrize("share", [0.0, 0.3])
@pytest.mark.parametrize(("white", "trend", "degree"), [("noise", "constant", 0), ("nugget", "linear", 1)])
def test_a_series_equals_the_dense_solve(white, trend, degree, share):
    data, at = network(share=share)
    if share:
        data[4], data[:, 7] = np.nan, np.nan
    model, true, noise = model_and_oracle(white, trend)
    field = model.condition(data, solver="series")

    def expected(targets):
        return oracle.krige(true, oracle.polynomial(degree), [(at, data.values, noise)], targets)

    result = field.predict().transpose("t", "s")
    oracle.assert_agrees(result, expected(at))
    assert result.attrs["standard_error_kind"] == "exact"
    times, x, y = [2.2, data.t.values[5], 30.0], [1.0, data.x.values[2], 7.0], [4.0, data.y.values[2], 2.0]
    result = field.predict(t=times, x=xr.DataArray(x, dims="p"), y=xr.DataArray(y, dims="p"))
    oracle.assert_agrees(result.transpose("t", "p"), expected(points(times, x, y)))
    result = field.predict({name: xr.DataArray(one, dims="p") for name, one in zip("txy", (times, x, y), strict=True)})
    oracle.assert_agrees(result, expected(np.column_stack([times, x, y])))


def test_the_likelihood_and_averages_are_those_of_the_dense_solver():
    data, model = network()[0], model_and_oracle("noise")[0]
    fields = [model.condition(data, solver=name) for name in ("series", "dense")]
    ours, dense = (field._conditioned.stack.conditioned(0)[0].solver.log_determinant for field in fields)
    assert ours == pytest.approx(dense, abs=1e-8)
    weights = xr.DataArray(np.ones((2, 2, 1)), {"t": [3.0, 4.5], "x": [2.0, 3.0], "y": [5.0]})
    xr.testing.assert_allclose(*(field.average(weights) for field in fields), atol=1e-8, rtol=0)
    cells = {"t": fb.Cells([2.0, 5.0]), "x": [2.0, float(data.x[0])], "y": [float(data.y[0])]}
    xr.testing.assert_allclose(*(field.predict(cells) for field in fields), atol=1e-8, rtol=0)


@pytest.mark.parametrize("white", ["noise", "nugget"])
def test_many_gaps_give_the_exact_prediction_and_a_simulated_error(monkeypatch, white):
    monkeypatch.setattr(series, "DIRECT", 10)
    data, at = network(30, 30)
    data[5:25, 3], data[:, 7] = np.nan, np.nan
    model, true, noise = model_and_oracle(white)
    prediction, mse = oracle.krige(true, oracle.polynomial(0), [(at, data.values, noise)], at)
    result = model.condition(data, solver="series").predict().transpose("t", "s")
    np.testing.assert_allclose(result.prediction.values.ravel(), prediction, rtol=0, atol=1e-8)
    ratios = result.standard_error.values[data.isnull()] / np.sqrt(mse[data.isnull().values.ravel()])
    assert abs(ratios.mean() - 1) < 0.02 and ratios.std() < 0.06
    assert result.attrs["standard_error_kind"] == "approximate" and "simulations" in result.attrs["notes"]


@pytest.mark.parametrize("unit", [1e-22, 1e22])
def test_the_simulated_error_does_not_depend_on_the_unit(monkeypatch, unit):
    monkeypatch.setattr(series, "DIRECT", 10)
    data, kernel = network()[0], KERNEL + 0.05 * fb.Nugget()
    plain, scaled = (fb.Model(one**2 * kernel).condition(one * data, solver="series").predict() for one in (1.0, unit))
    xr.testing.assert_allclose(scaled / unit, plain, rtol=0.1)


def test_an_error_that_is_simulated_only_at_new_sites_is_called_so_only_there(monkeypatch):
    monkeypatch.setattr(series, "_CARRIED", 10)
    field = model_and_oracle("nugget")[0].condition(network()[0], solver="series")
    assert field.predict().attrs["standard_error_kind"] == "exact"
    assert field.predict(x=[1.0], y=[1.0]).attrs["standard_error_kind"] == "approximate"


def test_windows_and_tiles_stay_close_to_the_whole_solve(monkeypatch):
    data = network(40, 50, side=20.0)[0]
    model = model_and_oracle("nugget")[0]
    whole = model.condition(data, solver="series")
    monkeypatch.setattr(series_in_windows, "TILE", 30)
    monkeypatch.setattr(series_in_windows, "STEPS", 32)
    monkeypatch.setattr(series_windows, "MARGIN", 3)
    monkeypatch.setattr(series_windows, "ANCHORS", 12)
    parts = model.condition(data, solver="series-windows")
    for target in ({}, {"x": [3.0, 11.0, 25.0], "y": [2.0, 17.0], "t": [-1.0, 20.3, 50.0]}):
        exact, found = whole.predict(target), parts.predict(target)
        gaps = exact.standard_error > 1e-6
        misses = ((found.prediction - exact.prediction) / exact.standard_error).where(gaps)
        assert 0.001 < misses.std() < 0.25
        assert 0.99 < (found.standard_error / exact.standard_error).where(gaps).mean() < 1.05
    assert "overlapping parts" in found.attrs["notes"] and found.attrs["standard_error_kind"] == "approximate"
    xr.testing.assert_allclose(parts.predict(chunks={"t": 25, "s": 30}).compute(), parts.predict(), atol=1e-6)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e6])
def test_a_single_window_equals_the_dense_solve_and_takes_empty_steps_as_gaps(monkeypatch, unit):
    monkeypatch.setattr(series, "DIRECT", 10)
    monkeypatch.setattr(series.Kriged, "_variance", None)  # which serves new times
    data, at = network(30, 30)
    data[5:25, 3] = data[[0, 12]] = np.nan
    model, true, noise = model_and_oracle("nugget", "linear")
    prediction, mse = oracle.krige(true, oracle.polynomial(1), [(at, data.values, noise)], at)
    result = model.condition(unit * data, solver="series-windows").predict().transpose("t", "s")
    gaps = data.isnull().values.ravel()
    misses = (result.prediction.values.ravel() / unit - prediction)[gaps] / np.sqrt(mse[gaps])
    ratios = result.standard_error.values.ravel()[gaps] / np.sqrt(mse[gaps])
    assert abs(misses).max() < 0.02 and abs(ratios.mean() - 1) < 0.03 and ratios.std() < 0.1


def test_the_simulated_error_is_not_too_small_deep_in_a_long_gap(monkeypatch):
    values = np.random.default_rng(0).normal(size=(60, 150))
    values[abs(values) > 1.3] = values[15:45, 10:14] = np.nan
    data = xr.DataArray(values, {"t": np.arange(60.0), "x": np.arange(150.0)})
    near = fb.Exponential("x", length=3.0)
    model = fb.Model(1.0 * near * fb.Exponential("t", length=20.0) + 4.0 * near + 0.01 * fb.Nugget())
    exact = model.condition(data, solver="series").predict().standard_error
    monkeypatch.setattr(series, "DIRECT", 10)
    ratios = model.condition(data, solver="series").predict().standard_error / exact
    assert 0.8 < float(ratios[25:35, 10:14].mean()) < 1.2


@pytest.mark.parametrize(("nugget", "kind"), [(1e-3, np.float32), (1e-6, np.float64)])
def test_single_precision_serves_where_the_gaps_allow_it_whatever_the_pattern(monkeypatch, nugget, kind):
    values = np.random.default_rng(0).normal(size=(30, 60))
    values[abs(values) > 1.3] = values[10:13, 10:40] = np.nan
    data, near = xr.DataArray(0 * values, {"t": np.arange(30.0), "x": np.arange(60.0)}), fb.Gaussian("x", length=4.0)
    model = fb.Model(1.0 * near * fb.Exponential("t", length=3.0) + 100.0 * near + nugget * fb.Nugget())
    exact = model.condition(data, solver="series").predict().standard_error
    monkeypatch.setattr(series, "DIRECT", 10)
    field = model.condition(data, solver="series")
    ratios = (field.predict().standard_error / exact).values[np.isnan(values)]
    kriged = field._conditioned.stack.conditioned(0)[0].solver._kriged
    assert kriged.modes.condition > 1e7 and kriged.gaps._quick_modes.dtype == kind
    assert abs(ratios.mean() - 1) < 0.03 and ratios.std() < 0.1


def test_a_tile_holds_the_points_that_are_nearest_by_their_luck():
    points = np.random.default_rng(1).uniform(0, 1, (2000, 2))
    for core in series_windows.cores(points, 100)[::6]:
        distances = np.linalg.norm(points[:, None] - points[core], axis=2).min(axis=1)
        nearest = np.argsort(distances**2 * (1 - np.random.default_rng(0).random(2000)))[:100]
        np.testing.assert_array_equal(series_windows.surrounded(points, core, 100), np.sort(nearest))


def test_the_anchors_of_a_record_meet_every_phase_of_a_cycle():
    for steps in (480, 576, 1152, 17520):
        assert len(np.unique(series_windows.anchors(steps) % 12)) >= 10


@pytest.mark.parametrize(
    "kernel",
    [
        KERNEL,
        KERNEL + 0.1 * fb.Nugget() + 1.0 * fb.Exponential(PLANE, length=1.0) * fb.Exponential("t", length=1.0),
        KERNEL + 0.1 * fb.Nugget() + 1.0 * fb.Exponential(("t", "x", "y"), length=1.0),
    ],
    ids=["no nugget", "two kernels in space", "not a product"],
)
def test_other_kernels_are_refused(kernel):
    with pytest.raises(fb.InputError, match="cannot take"):
        fb.Model(kernel).condition(network()[0], solver="series")

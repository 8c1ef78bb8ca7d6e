import fields
import numpy as np
import oracle
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup import limits
from fieldblup.fitting import fitter
from fieldblup.fitting.likelihood import Detrended, ExactLikelihood
from fieldblup.fitting.objective import Objective
from fieldblup.fitting.parameters import Bounds, Parameters
from fieldblup.labelled.inputs.estimation import layout_of, sample_of

PRODUCT = 2.0 * fb.Matern32("y", length=3) * fb.Exponential("x", length=4)
SECOND = 0.5 * fb.Matern52("y", length=1) * fb.Matern32("x", length=2)
COVARIANCE = oracle.separable([1.5, 0.5], [3, 4], 2.0)
METHODS = pytest.mark.parametrize("method", ["reml", "ml"])


def expected(data, covariance, noise, degree, method):
    points, values = oracle.grid(data.y, data.x), data.values.ravel()
    points, values = points[~np.isnan(values)], values[~np.isnan(values)]
    matrix = covariance(points, points) + noise * np.eye(len(points))
    return fields.log_likelihood(matrix, oracle.polynomial(degree)(points, None), values, method)


@METHODS
@pytest.mark.parametrize(
    ("solver", "kernel", "covariance", "noise", "gaps"),
    [
        ("kronecker", PRODUCT, COVARIANCE, 0.0, []),
        ("kronecker+schur", PRODUCT, COVARIANCE, 0.0, [3, 40, 41]),
        ("spectral", PRODUCT, COVARIANCE, 0.3, []),
        ("spectral+schur", PRODUCT, COVARIANCE, 0.3, [3, 40, 41]),
        ("spectral", PRODUCT + SECOND, oracle.added(COVARIANCE, oracle.separable([2.5, 1.5], [1, 2], 0.5)), 0.0, []),
        ("spectral+nugget", PRODUCT + 0.2 * fb.Nugget(), oracle.added(COVARIANCE, oracle.nugget(0.2)), 0.0, []),
        ("dense", fb.Matern(("y", "x"), nu=1.2, length=3), oracle.radial(1.2, 3), 0.1, [7]),
    ],
)
def test_each_solver_gives_the_textbook_likelihood(solver, kernel, covariance, noise, gaps, method):
    data = fields.product((8, 9), [1.5, 0.5], [3, 4], noise=0.1) + 50
    data.values.flat[gaps] = np.nan
    model = fb.Model(kernel, "linear", noise)
    assert model.condition(data).solver == solver
    assert model.log_likelihood(data, method) == pytest.approx(expected(data, covariance, noise, 1, method), abs=1e-7)


@METHODS
def test_known_mean(method):
    data = fields.product((6, 7), [1.5, 0.5], [3, 4])
    value = fb.Model(PRODUCT, 5.0).log_likelihood(data + 5, method)
    assert value == pytest.approx(expected(data, COVARIANCE, 0, -1, method))


@METHODS
def test_derivative_channels(method):
    covariance, x, at = oracle.separable([2.5], [2.0]), np.arange(7.0), np.array([0.5, 3.0, 5.2])
    channels = [(x[:, None], (0,)), (at[:, None], (1,))]
    matrix = np.block([[covariance(a, b, p, q) for b, q in channels] for a, p in channels])
    matrix += np.diag([0.1] * 7 + [0.02] * 3)
    functions = np.concatenate([oracle.polynomial(0)(a, p) for a, p in channels])
    model = fb.Model(fb.Matern52("x", length=2), noise={(): 0.1, "x": 0.02})
    slopes = {"x": xr.DataArray(np.cos(at), {"x": at})}
    value = model.log_likelihood(xr.DataArray(np.sin(x), {"x": x}), method, derivatives=slopes)
    assert value == pytest.approx(fields.log_likelihood(matrix, functions, np.r_[np.sin(x), np.cos(at)], method))


def test_cell_means():
    edges, values = np.arange(7.0), np.array([1.0, 2, 1.5, 0, -1, 0.5])
    lag = abs(edges[:6, None] - edges[:6])
    matrix = np.where(lag == 0, 2 * np.exp(-1), np.exp(-lag) * (np.e + np.exp(-1) - 2))
    model = fb.Model(fb.Exponential("x", length=1))
    value = model.log_likelihood(xr.DataArray(values, dims="x"), support={"x": fb.Cells(edges)})
    assert value == pytest.approx(fields.log_likelihood(matrix, np.ones((6, 1)), values, "reml"))


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_brownian_motion_seen_from_its_origin_has_the_likelihood_of_its_steps(order):
    t, values = np.array([0.0, 1, 2.5, 3]), np.array([2.0, 1, 4, 3.5])
    steps = -0.5 * (np.log(2 * np.pi * 3 * np.diff(t)) + np.diff(values) ** 2 / (3 * np.diff(t))).sum()
    assert fb.Model(3.0 * fb.Brownian("t")).log_likelihood(xr.DataArray(values, {"t": t})[order]) == pytest.approx(
        steps
    )


@pytest.mark.parametrize("chunked", [False, True])
def test_a_batch_is_the_sum_of_its_slices(chunked, monkeypatch):
    monkeypatch.setattr(fitter, "CELLS", 60)
    data = xr.concat([fields.product((5, 6), [1.5, 0.5], [3, 4], seed=seed) for seed in range(5)], "member")
    data[1, 2, 3] = data[3] = np.nan
    total = sum(expected(data[k], COVARIANCE, 0, 0, "reml") for k in (0, 1, 2, 4))
    assert fb.Model(PRODUCT).log_likelihood(data.chunk(member=2) if chunked else data) == pytest.approx(total)


@METHODS
@pytest.mark.parametrize(("count", "tolerance"), [(30, 1e-8), (400, 1.0)])
def test_vecchia_is_exact_with_all_predecessors_and_close_beyond(count, tolerance, method, monkeypatch):
    data = fields.scattered(oracle.radial(0.5, 20), count, noise=0.05)
    model = fb.Model(fb.Exponential(("x", "y"), length=20), "linear", 0.05)
    exact = model.log_likelihood(data, method)
    monkeypatch.setattr(limits, "EXACT", 10)
    with pytest.warns(fb.FieldblupWarning, match="Vecchia"):
        assert model.log_likelihood(data, method) == pytest.approx(exact, abs=tolerance)


def test_vecchia_on_a_sphere_with_derivatives(monkeypatch):
    lat, lon = np.array([-50.0, 0, 40]), np.arange(0.0, 360, 72)
    data, slope = (xr.DataArray(np.random.default_rng(k).normal(size=(3, 5)), {"lat": lat, "lon": lon}) for k in (0, 1))
    model = fb.Model(fb.Matern52(("lat", "lon"), length=5000, sphere=True))
    exact = [model.log_likelihood(data), model.log_likelihood(data, derivatives={"lon": slope / 50})]
    monkeypatch.setattr(limits, "EXACT", 10)
    with pytest.warns(fb.FieldblupWarning, match="Vecchia"):
        found = [model.log_likelihood(data), model.log_likelihood(data, derivatives={"lon": slope / 50})]
    assert found == pytest.approx(exact)


@METHODS
@pytest.mark.parametrize("layout", ["even", "gaps", "uneven"])
def test_vecchia_on_a_grid_is_close_to_the_textbook(layout, method, monkeypatch):
    """Most cells of the even grid share their systems, and enter through their moments."""
    data = fields.isotropic((36, 40), 0.5, 5) + 20
    data = data.where(np.hypot(data.x - 9, data.y - 9) > 4) if layout == "gaps" else data
    data = data.drop_sel(x=[30.0, 31.0]) if layout == "uneven" else data
    monkeypatch.setattr(limits, "EXACT", 10)
    with pytest.warns(fb.FieldblupWarning, match="Vecchia"):
        found = fb.Model(fb.Exponential(("y", "x"), length=5), "linear").log_likelihood(data, method)
    assert found == pytest.approx(expected(data, oracle.radial(0.5, 5), 0, 1, method), abs=0.5)


@METHODS
@pytest.mark.parametrize("variance", [None, 2.0])
@pytest.mark.parametrize("shape", [(14, 15), (40, 44)])
def test_the_gradient_is_that_of_differences(shape, method, variance):
    data = xr.concat([fields.isotropic(shape, 1.0, 4, seed) for seed in (0, 1, 2)], "member")
    data[2, 3, 4] = np.nan
    kernel = fb.Matern(("x", "y"), angle="estimate")
    model = fb.Model(kernel if variance is None else variance * kernel, "linear", "estimate")
    sample = sample_of(layout_of(model, data, None, None), 10_000)
    one, parameters = (
        fitter.Fitter(sample, fitter.Effort(300, 8), Bounds(), method),
        Parameters(model, sample, Bounds()),
    )
    objective, at = Objective(parameters, sample, one.likelihood("linear", one.start(model))), parameters.start + 0.1
    central = [(objective(at + step) - objective(at - step)) / 2e-5 for step in 1e-5 * np.eye(len(at))]
    np.testing.assert_allclose(objective.expansion(at).gradient, central, rtol=2e-3, atol=1e-4 * np.abs(central).max())


def test_refusals():
    data = fields.product((4, 4), [1.5, 0.5], [3, 4])
    with pytest.raises(fb.InputError, match="'reml' or 'ml'"):
        fb.Model(PRODUCT).log_likelihood(data, "wls")
    with pytest.raises(fb.InputError, match="no value for 'length'"):
        fb.Model(fb.Matern32("x")).log_likelihood(data)
    with pytest.raises(fb.InputError, match="every value is NaN"):
        fb.Model(PRODUCT).log_likelihood(data * np.nan)


@pytest.mark.parametrize("radial", [False, True])
def test_what_one_step_of_a_fit_keeps_does_not_change_the_next(radial):
    data = fields.product((8, 9), [1.5, 0.5], [3, 4], noise=0.1)
    data[2, 3] = np.nan
    sample = sample_of(layout_of(fb.Model(PRODUCT, noise=0.3), data, None, None), 1000, transformed=False)
    exact = ExactLikelihood([Detrended(sample.groups[0], sample.trend, PRODUCT)], restricted=True)
    for sill, length in [(1.0, 3), (1.0, 3), (2.5, 3), (2.5, 1)]:
        kernel = fb.Matern32(("y", "x"), length) if radial else fb.Matern32("y", length) * fb.Exponential("x", 4)
        covariance = oracle.radial(1.5, length, sill) if radial else oracle.separable([1.5, 0.5], [length, 4], sill)
        found = -exact(sill * kernel, {}).at() / 2
        assert found == pytest.approx(expected(data, covariance, 0.3, 0, "reml"), abs=1e-7)


def test_a_fitter_with_other_bounds_does_not_return_the_earlier_fit():
    model = fb.Model(fb.Exponential(("y", "x")))
    sample = sample_of(layout_of(model, fields.isotropic((10, 10), 0.5, 2), None, None), 1000)
    first = fitter.Fitter(sample, fitter.Effort(), Bounds())
    assert first.fit(model).model.kernel.factors[0].length < 10
    assert first.within(Bounds(shortest=20)).fit(model).model.kernel.factors[0].length == pytest.approx(20)

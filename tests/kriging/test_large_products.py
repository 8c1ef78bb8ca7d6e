"""The ways that only large product grids take: strips, threads, halved and shared axes, and low ranks."""

import threading
import time

import numpy as np
import oracle
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.kriging.axes import eigen
from fieldblup.linalg import tensors, threads
from fieldblup.measures.sites import Sites


def on_grid(x, y):
    return xr.DataArray(np.random.default_rng(0).normal(size=(len(x), len(y))), {"x": x, "y": y})


def matern(nus, lengths):
    return fb.Matern("x", nu=nus[0], length=lengths[0]) * fb.Matern("y", nu=nus[1], length=lengths[1])


@pytest.mark.parametrize("nus", [(1.5, 2.5), (2.5, 0.5)])
def test_a_large_map_without_noise_is_the_product_of_dense_axes(nus):
    rng = np.random.default_rng(1)
    axes = [np.arange(size) + rng.uniform(-0.2, 0.2, size) for size in (270, 301)]
    data, targets = on_grid(*axes), [np.linspace(-2, 272, 2103), np.linspace(303, -1, 1030)]
    out = fb.Model(matern(nus, (2, 2)), 3.0).condition(data).predict(x=targets[0], y=targets[1])
    zetas, explained = [], []
    for nu, x, t in zip(nus, axes, targets, strict=True):
        cross = oracle.profile(nu, x[:, None] - t, 2)
        zetas.append(np.linalg.solve(oracle.profile(nu, x[:, None] - x, 2), cross))
        explained.append((zetas[-1] * cross).sum(axis=0))
    expected = 3 + zetas[0].T @ (data.values - 3) @ zetas[1], 1 - np.outer(*explained)
    oracle.assert_agrees(out, [one.ravel() for one in expected])


@pytest.mark.parametrize(("nu", "length"), [(0.5, 0.01), (1.5, 1.5), (2.5, 60), (np.inf, 8)])
@pytest.mark.parametrize("size", [256, 257])
def test_two_equal_noisy_axes_are_decomposed_once(nu, length, size, monkeypatch):
    orders, solve = [], eigen._eigh
    monkeypatch.setattr(eigen, "_eigh", lambda matrix: orders.append(len(matrix)) or solve(matrix))
    x, t = np.arange(float(size)), np.linspace(-30, size + 2, 700)
    data = on_grid(x, x)
    kernel = matern((nu, nu), (length, length)) if nu < 3 else fb.Gaussian("x", length) * fb.Gaussian("y", length)
    out = fb.Model(2.5 * kernel, 0.0, 0.3).condition(data).predict(x=t, y=t)
    assert sum(orders) == size
    values, vectors = np.linalg.eigh(oracle.profile(nu, x[:, None] - x, length))
    gain, p = 1 / (2.5 * np.outer(values, values) + 0.3), oracle.profile(nu, t[:, None] - x, length) @ vectors
    mean = 2.5 * p @ (vectors.T @ data.values @ vectors * gain) @ p.T
    oracle.assert_agrees(out, (mean.ravel(), (2.5 - 2.5**2 * p**2 @ gain @ p.T**2).ravel()))


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("second", [(3, 1), (3, 1.01), (3.01, 1)])
def test_equal_and_nearly_equal_axes(second, noisy):
    x, lengths = np.array([0, 1, 2.2, 3, 4.5]), ((3, second[0]), (1, second[1]))
    kernel, covariance = 2.0 * matern((1.5, 1.5), lengths[0]), oracle.separable([1.5, 1.5], lengths[0], 2.0)
    noise = np.linspace(0.1, 0.5, 5)[:, None] if noisy else np.zeros((5, 1))
    if not noisy:
        kernel += 0.3 * matern((0.5, 0.5), lengths[1])
        covariance = oracle.added(covariance, oracle.separable([0.5, 0.5], lengths[1], 0.3))
    data, model = on_grid(x, x), fb.Model(kernel, "linear", xr.DataArray(noise[:, 0], {"x": x}) if noisy else 0.0)
    out = model.condition(data, solver="spectral").predict(x=[0.5, 7], y=[2.2, 3.1, -1])
    channels = [(oracle.grid(x, x), data.values, noise)]
    oracle.assert_agrees(out, oracle.krige(covariance, oracle.polynomial(1), channels, oracle.grid(out.x, out.y)))


@pytest.mark.parametrize("kernel", [fb.Matern52("x", 40), fb.Matern32("x", 0.7), fb.Matern("x", nu=1.2, length=9)])
def test_projections_from_a_few_targets_of_each_run_are_right_to_rounding(kernel):
    sites = Sites.points(x=np.sort(np.random.default_rng(2).uniform(0, 300, 300)))
    target, axis = Sites.points(x=np.linspace(-20, 320, 3000)), eigen.EigenAxis([kernel], sites, np.ones(300))
    (found,) = axis.factored(target)
    assert len(found.rows) < 1500
    np.testing.assert_allclose(found.whole, kernel.matrix(target, sites) @ axis.vectors, rtol=0, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 90, 9000), (3, 90, 70), (9, 90, 900), (9000, 90, 1), (40, 90, 9)])
@pytest.mark.parametrize("rows", [5, 32, 401])
def test_a_matrix_along_an_axis_in_every_layout(shape, rows):
    rng = np.random.default_rng(3)
    band = tensors.Band(np.sort(rng.integers(87, size=rows)), rng.normal(size=(rows, 4)), 90)
    grid = rng.normal(size=shape)
    expected = np.tensordot(band.dense(), grid, (1, 1)).swapaxes(0, 1)
    for matrix in (band, band.dense()):
        assert abs(tensors.along(matrix, grid, 1) - expected).max() < 1e-12


def test_shared_work_keeps_its_order_and_is_not_shared_again(monkeypatch):
    monkeypatch.setattr(threads, "THREADS", 2)
    both = threading.Barrier(2, timeout=30)

    def work(k):
        both.wait()
        return k, set(threads.for_each(lambda _: threading.get_ident(), range(9), True)) == {threading.get_ident()}

    assert threads.for_each(work, range(4), True) == [(k, True) for k in range(4)]


def test_an_error_in_another_thread_ends_the_job(monkeypatch):
    monkeypatch.setattr(threads, "THREADS", 2)
    done = []

    def work(k):
        if threading.current_thread() is not threading.main_thread():
            raise ZeroDivisionError
        done.append(time.sleep(0.01))

    with pytest.raises(ZeroDivisionError):
        threads.for_each(work, range(3000), True)
    assert len(done) < 2999


@pytest.mark.parametrize(("nu", "noise"), [(0.5, 0.1), (1.5, 0.0), (1.5, 0.1), (2.5, 0.1)])
def test_a_long_markov_axis_is_taken_in_runs(nu, noise, monkeypatch):
    monkeypatch.setattr("fieldblup.linalg.stacks._RUN", 7)
    data, t = on_grid(np.arange(43) ** 1.1, np.arange(3.0)), np.linspace(-2, 65, 30)
    field = fb.Model(matern((nu, 0.8), (3, 2)), noise=noise).condition(data, solver="kalman" if noise else "kronecker")
    channels = [(oracle.grid(data.x, data.y), data.values, noise)]
    expected = oracle.krige(oracle.separable([nu, 0.8], [3, 2]), oracle.polynomial(0), channels, oracle.grid(t, [0.4]))
    oracle.assert_agrees(field.predict(x=t, y=[0.4]), expected)


@pytest.mark.parametrize("length", [1.5, 40])
def test_the_trend_of_a_large_noisy_grid_is_the_generalised_least_squares_one(length):
    data = on_grid(np.arange(256.0), np.arange(259.0)) + 5
    field = fb.Model(matern((1.5, 2.5), (length, length)), noise=0.01).condition(data)
    axes = zip((1.5, 2.5), (data.x.values, data.y.values), strict=True)
    (a, u), (b, v) = (np.linalg.eigh(oracle.profile(nu, x[:, None] - x, length)) for nu, x in axes)
    dual = u @ (np.outer(u.sum(axis=0), v.sum(axis=0)) / (np.outer(a, b) + 0.01)) @ v.T
    np.testing.assert_allclose(field.trend.covariance, 1 / dual.sum(), rtol=1e-8)
    np.testing.assert_allclose(field.trend.coefficient, (dual * data.values).sum() / dual.sum(), rtol=1e-8)


def test_slices_with_their_own_gaps_share_the_decompositions(monkeypatch):
    orders, solve = [], eigen._eigh
    monkeypatch.setattr(eigen, "_eigh", lambda matrix: orders.append(len(matrix)) or solve(matrix))
    data = on_grid(np.arange(7.0), np.arange(5.0)).expand_dims(step=3).copy()
    data.values[range(3), range(3), 1] = np.nan
    out = fb.Model(matern((1.5, 1.5), (2, 3)), noise=0.1).condition(data).predict(x=[0.5], y=[1.0])
    assert sorted(orders) == [5, 7]
    covariance, points = oracle.separable([1.5, 1.5], [2, 3]), oracle.grid(data.x, data.y)
    for k, values in enumerate(data.values):
        expected = oracle.krige(covariance, oracle.polynomial(0), [(points, values, 0.1)], oracle.grid([0.5], [1.0]))
        oracle.assert_agrees(out.isel(step=k), expected)

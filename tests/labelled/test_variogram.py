"""Sample variograms against a loop over all pairs, and their fits against the kernels that made the data."""

import itertools

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from fields import on_sites
from scipy import optimize

import fieldblup as fb


def by_hand(points, rows, edges, direction=None, tolerance=None):
    """Pairs, mean distance and semivariance in each bin."""
    i, j = np.triu_indices(len(points), 1)
    lag, squares = points[j] - points[i], (rows[:, i] - rows[:, j]) ** 2
    distance, keep = np.broadcast_to(np.linalg.norm(lag, axis=1), squares.shape), ~np.isnan(squares)
    if direction is not None:
        keep &= abs((np.degrees(np.arctan2(lag[:, 1], lag[:, 0])) - direction + 90) % 180 - 90) <= tolerance
    bins = [keep & (distance > a + 1e-9) & (distance <= b + 1e-9) for a, b in itertools.pairwise(edges)]
    return np.transpose(
        [(b.sum(), distance[b].mean(), squares[b].mean() / 2) if b.any() else (0, np.nan, np.nan) for b in bins]
    )


def table(sample):
    return np.array([sample.pairs, sample.distance, sample.semivariance])


def simulated(covariance, count=400, slices=1, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (count, 2))
    rows = (np.linalg.cholesky(covariance(points, points)) @ rng.normal(size=(count, slices))).T
    return xr.DataArray(rows, on_sites(points, rows[0]).coords, ("member", "site"))


@pytest.mark.parametrize("directions", [None, [0, 60, 120]])
@pytest.mark.parametrize("even", [True, False])
def test_grids_with_gaps_and_slices(even, directions):
    rng = np.random.default_rng(0)
    x, y = np.arange(13) * 0.1 + 1e3, np.arange(9)[::-1] * 0.2 + (0 if even else rng.uniform(0, 0.05, 9))
    data = xr.DataArray(1e6 + rng.normal(size=(13, 2, 9)), {"x": x, "y": y}, ("x", "time", "y"))
    data = data.where(rng.random(data.shape) > 0.3)
    sample = fb.variogram(data, bins=5, cutoff=1.0, directions=directions)
    assert ("FFT" in sample.to_dataset().attrs["method"]) == even
    rows, edges = data.transpose("time", ...).values.reshape(2, -1), np.linspace(0, 1, 6)
    expected = [by_hand(oracle.grid(x, y), rows, edges, angle, 30 + 1e-6) for angle in directions or [None]]
    np.testing.assert_allclose(table(sample), np.stack(expected, axis=1).squeeze(), rtol=1e-9)


def test_default_bins_and_a_trend():
    points, values = np.random.default_rng(1).uniform(0, 10, (80, 2)), np.random.default_rng(2).normal(size=80)
    functions = oracle.polynomial(1)(points, None)
    residuals = values - functions @ np.linalg.lstsq(functions, values)[0]
    edges = np.linspace(0, np.hypot(*np.ptp(points, axis=0)) / 3, 16)
    sample = fb.variogram(on_sites(points, values + 3 * points[:, 0]), trend="linear")
    np.testing.assert_allclose(table(sample), by_hand(points, residuals[None], edges))


def test_many_pairs_are_sampled_from_a_seed():
    points = np.random.default_rng(3).uniform(0, 10, (2000, 2))
    data = on_sites(points, np.sin(points).sum(axis=1))
    full, some = fb.variogram(data, bins=5), fb.variogram(data, bins=5, max_pairs=100_000)
    assert 70_000 < some.pairs.sum() < 130_000 < full.pairs.sum()
    assert "of the 2,000 sites" in repr(some)
    np.testing.assert_allclose(some.semivariance, full.semivariance, rtol=0.15)
    np.testing.assert_allclose(table(fb.variogram(data[::-1], bins=5, max_pairs=100_000)), table(some))
    assert (fb.variogram(data, bins=5, max_pairs=100_000, seed=1).pairs != some.pairs).any()


def test_chords_on_a_sphere():
    data = xr.DataArray([[0.0, 1.0, 5.0]], {"lat": [0.0], "lon": [179.0, -179.0, 0.0]})
    sample = fb.variogram(data, sphere=True, bins=[0, 500])
    np.testing.assert_allclose(table(sample).ravel(), [1, 2 * 6371 * np.sin(np.radians(1)), 0.5])
    kernel = fb.Exponential(("lat", "lon"), length=300, sphere=True)
    np.testing.assert_allclose(sample.expected(fb.Model(kernel, noise=2)), 3 - np.exp(-sample.distance / 300))


def test_the_fit_is_the_weighted_least_squares_one_in_any_units():
    data = simulated(oracle.added(oracle.radial(0.5, 12, 2.0), oracle.nugget(0.5)))
    sample = fb.variogram(data)
    h, gamma, sigma = sample.distance, sample.semivariance, sample.distance / np.sqrt(sample.pairs)
    expected = optimize.curve_fit(lambda h, c, a, n: n + c * (1 - np.exp(-h / a)), h, gamma, [2, 12, 0.5], sigma)[0]
    for scale, unit in ((1, 1), (1e9, 1e-3)):
        scaled = (data * scale).assign_coords(x=data.x * unit, y=data.y * unit)
        kernel = fb.variogram(scaled).fit(fb.Exponential(("x", "y")) + fb.Nugget())
        found = kernel.terms[0].variance / scale**2, kernel.factors[0].length / unit, kernel.terms[1].sill / scale**2
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert fb.Model(kernel).condition(scaled).solver == "dense"


def test_what_was_given_stays_fixed():
    sample = fb.variogram(simulated(oracle.radial(0.5, 12, 2.0), slices=200))
    kernel = sample.fit(fb.Matern(("x", "y"), length=12) + 0.01 * fb.Nugget())
    assert (kernel.factors[0].length, kernel.terms[1].variance) == (12, 0.01)
    assert (kernel.factors[0].nu, kernel.terms[0].variance) == pytest.approx((0.5, 2.0), rel=0.06)


def test_anisotropy_is_recovered_from_directions():
    data = simulated(oracle.radial(0.5, [20, 8], angle=30), slices=100)
    kernel = fb.Exponential(("x", "y"), length={"x": None, "y": None}, angle="estimate")
    factor = fb.variogram(data, ("x", "y"), directions=range(0, 180, 15)).fit(kernel).factors[0]
    long, short = sorted(factor.lengths.values(), reverse=True)
    angle = factor.angle if factor.lengths["x"] == long else factor.angle - 90
    assert (long, short, angle) == pytest.approx((20, 8, 30), rel=0.1)
    with pytest.raises(fb.InputError, match="3 or more `directions`"):
        fb.variogram(data).fit(kernel)


def test_lengths_along_time_carry_their_unit():
    days = np.arange(300.0)[:, None]
    values = np.linalg.cholesky(oracle.radial(0.5, 5)(days, days)) @ np.random.default_rng(4).normal(size=(300, 60))
    data = xr.DataArray(values, {"time": pd.date_range("2000", periods=300)}, ("time", "station"))
    kernel = fb.variogram(data, cutoff="15D").fit(fb.Exponential("time"))
    assert kernel.factors[0].length == pytest.approx(5 * 86400, rel=0.1)
    assert fb.Model(kernel).condition(data).solver == "kronecker"
    with pytest.raises(fb.InputError, match="a time such as"):
        fb.variogram(data, cutoff=15)


def test_doubtful_fits_warn():
    line = xr.DataArray(np.arange(60.0), dims="x")
    with pytest.warns(fb.FieldblupWarning, match="ended at a bound"):
        fb.variogram(line, "x").fit(fb.Exponential("x"))
    with pytest.warns(fb.FieldblupWarning, match="no spatial structure"):
        fb.variogram(line % 2, "x", bins=8, cutoff=8).fit(fb.Exponential("x", length=2) + fb.Nugget())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: fb.variogram(data, "z"), "no coordinate 'z'"),
        (lambda data: fb.variogram(data * np.nan), "two observations"),
        (lambda data: fb.variogram(data * np.inf), "infinite"),
        (lambda data: fb.variogram(data, cutoff=1e-9), "Raise `cutoff`"),
        (lambda data: fb.variogram(data, bins=[3, 1]), "ascending"),
        (lambda data: fb.variogram(data, "x", directions=0), "two coordinates"),
        (lambda data: fb.variogram(data * 0).fit(fb.Gaussian(("x", "y"))), "do not vary"),
        (lambda data: fb.variogram(data).fit(fb.Gaussian("x")), "kernel on the coordinates"),
        (lambda data: fb.variogram(data).fit(fb.Brownian("x") * fb.Brownian("y")), "stationary"),
        (lambda data: fb.variogram(data, bins=1).fit(fb.Gaussian(("x", "y"))), "more `bins`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fb.InputError, match=message):
        call(simulated(oracle.radial(0.5, 12), count=30))

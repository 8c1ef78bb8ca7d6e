"""Problems in which a fast path could lose its digits, against a solve in 60-digit arithmetic or the dense one."""

from decimal import Decimal, localcontext

import numpy as np
import oracle
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.kriging.solvers.kronecker import Kronecker


def precise_kriging(x, values, targets):
    """Ordinary kriging with Matérn 5/2 at rate 1, by Gaussian elimination on Decimals."""
    with localcontext(prec=60):
        x, values, targets = ([Decimal(float(one)) for one in each] for each in (x, values, targets))
        covariance = lambda a, b: (1 + abs(a - b) + (a - b) ** 2 / 3) * (-abs(a - b)).exp()  # noqa: E731
        size = len(x) + 1
        rows = [[*(covariance(a, b) for b in x), 1, *(covariance(a, t) for t in targets)] for a in x]
        system = np.array([*rows, [1] * len(x) + [0] + [1] * len(targets)], dtype=object)
        right = system[:, size:].copy()
        for k in range(size):
            system[k] /= system[k, k]
            for other in set(range(size)) - {k}:
                system[other] -= system[other, k] * system[k]
        weights = system[:, size:]
        return (values @ weights[:-1]).astype(float), (1 - (weights * right).sum(axis=0)).astype(float)


@pytest.mark.parametrize("short", [128, 0])
@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_two_close_knots_on_a_banded_axis(gap, short, monkeypatch):
    monkeypatch.setattr("fieldblup.kriging.solvers.kronecker._SHORT_AXIS", short)
    x, targets = np.array([0, 1, 1 + gap, 2, 3]), [-1, 1.5, 2.7]
    field = fb.Model(fb.Matern52("x", rate=1)).condition(xr.DataArray(np.sin(x), {"x": x}))
    oracle.assert_agrees(field.predict(x=targets), precise_kriging(x, np.sin(x), targets))


@pytest.mark.parametrize("shift", [1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_channels_on_nearly_equal_knots(nu, shift):
    x, targets = np.linspace(0, 7, 30), np.array([-0.3, 1.5, 4.44])
    values, slopes = xr.DataArray(np.sin(x), {"x": x}), xr.DataArray(np.cos(x + shift), {"x": x + shift})
    out = fb.Model(fb.Matern("x", nu=nu, length=0.6)).condition(values, {"x": slopes}).predict(x=targets)
    channels = [(x[:, None], values.values, 0, (0,)), (x[:, None] + shift, slopes.values, 0, (1,))]
    oracle.assert_agrees(
        out, oracle.krige(oracle.separable([nu], [0.6]), oracle.polynomial(0), channels, targets[:, None])
    )


@pytest.mark.parametrize("noise", [1e-8, 1e-16, 1e-22])
def test_a_tiny_noise_on_a_markov_axis(noise):
    data = xr.DataArray(np.random.default_rng(0).normal(size=40), {"x": np.arange(40.0)})
    model = fb.Model(fb.Matern32("x", length=3), noise=noise)
    for targets in ([3.3, 50], fb.Cells([3, 4, 9])):
        fast, plain = (model.condition(data, solver=name).predict(x=targets) for name in ("kalman", "dense"))
        oracle.assert_agrees(fast, (plain.prediction.values, plain.standard_error.values**2))


def test_a_gap_on_the_origin_line():
    x = np.arange(3.0)
    data = xr.DataArray(1 + np.outer(x, x), {"x": x, "y": x})
    data[0, 1] = np.nan
    out = fb.Model(fb.Brownian("x") * fb.Exponential("y", length=2)).condition(data).predict(x=[0, 0.5], y=1)
    oracle.assert_agrees(out, ([1, 1.5], [0, 0.25]))


def test_an_inexact_solve_for_the_gaps_is_refined(monkeypatch):
    """A relative error of 10⁻⁵ stands for the rounding of a poor factor. The second pass leaves its square."""
    inverse_at = Kronecker.inverse_at
    monkeypatch.setattr(Kronecker, "inverse_at", lambda self, cells: (1 + 1e-5) * inverse_at(self, cells))
    x = np.arange(8.0)
    data = xr.DataArray(np.random.default_rng(0).normal(size=(8, 8)), {"x": x, "y": x})
    data[2:5, 3] = data[6, 6] = np.nan
    field = fb.Model(fb.Matern32("x", length=2) * fb.Matern32("y", length=3)).condition(data)
    assert field.solver == "kronecker+schur"
    channels = [(oracle.grid(x, x), data.values, 0)]
    covariance = oracle.separable([1.5, 1.5], [2, 3])
    expected, _ = oracle.krige(covariance, oracle.polynomial(0), channels, oracle.grid(x, x))
    np.testing.assert_allclose(field.predict(error=False).prediction.values.ravel(), expected, rtol=0, atol=1e-8)


def test_two_products_that_are_singular_together_draw_a_warning():
    data = xr.DataArray(np.random.default_rng(1).normal(size=(25, 25)), {"x": np.arange(25), "y": np.arange(25)})
    first, second = (fb.Gaussian(a, length=5) * fb.Exponential(b, length=1) for a, b in ("xy", "yx"))
    with pytest.warns(fb.FieldblupWarning, match="ill-conditioned"):
        fb.Model(first + second).condition(data)


@pytest.mark.parametrize(
    ("kernel", "gap", "options"),
    [(fb.Gaussian("x", length=1.2), 1e-3, {"neighbours": 4}), (fb.Matern32("x", length=1.2), 1e-7, {})],
)
def test_a_jump_between_close_points_draws_a_warning(kernel, gap, options):
    with pytest.warns(fb.FieldblupWarning, match="ill-conditioned"):
        fb.Model(kernel).condition(xr.DataArray([0.0, 1, 0, 0], {"x": [0, gap, 1, 2]}), **options)


def test_random_times_with_their_many_close_pairs():
    x = np.random.default_rng(1).uniform(0, 1e4, 10_000)
    field = fb.Model(fb.Matern52("x", length=10)).condition(xr.DataArray(np.sin(x / 5), {"x": x}))
    out = field.predict(x=np.arange(10.0, 9990))
    assert (abs(out.prediction - np.sin(out.x / 5)) <= out.standard_error + 1e-9).all()


def test_rows_whose_labels_differ_by_a_hair():
    x, y = np.sort(np.r_[np.arange(10), np.arange(10) + 1e-8]), np.arange(4.0)
    values = np.random.default_rng(2).normal(size=(20, 4))
    values[(np.arange(20)[:, None] + np.arange(4)) % 2 == 1] = np.nan
    field = fb.Model(fb.Matern52("x", length=1) * fb.Exponential("y", length=1)).condition(
        xr.DataArray(values, {"x": x, "y": y})
    )
    channels, targets = [(oracle.grid(x, y), values, 0)], oracle.grid([0.5, 3.3], y)
    oracle.assert_agrees(
        field.predict(x=[0.5, 3.3]),
        oracle.krige(oracle.separable([2.5, 0.5], [1, 1]), oracle.polynomial(0), channels, targets),
    )

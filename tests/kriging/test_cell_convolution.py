"""Sums over small cells by FFT and by tables of lags, against the kernel's own quadrature for every pair."""

import numpy as np
import pytest

import fieldblup as fb
from fieldblup.kriging.regions.convolution import CellConvolution
from fieldblup.kriging.regions.products import CellProducts
from fieldblup.kriging.regions.rules import Rule
from fieldblup.measures.sites import Functional, Sites

RADIAL = fb.Exponential(("x", "y"), {"x": 9, "y": 4}, angle=30)
PRODUCTS = 2 * fb.Exponential("x", 9) * fb.Matern32("y", 4) + 0.5 * fb.Spherical("y", 3)


@pytest.mark.parametrize(
    ("way", "kernel", "tolerance"), [(CellConvolution, RADIAL, 2e-6), (CellProducts, PRODUCTS, 1e-11)]
)
def test_covariances_with_a_grid_and_variances(way, kernel, tolerance):
    steps = (0.25, 0.5)
    x, y = (step * (np.arange(count) + 0.5) for step, count in zip(steps, (22, 17), strict=True))
    cells = Sites({"x": Functional.of(x[None], 0, steps[0]), "y": Functional.of(y[:, None], 0, steps[1])})
    grid = Sites.points(x=np.arange(-3.0, 9)[:, None], y=np.arange(12.0, -4, -2)[None])
    weights = np.random.default_rng(0).dirichlet(np.ones(22 * 17), 2).reshape(2, 17, 22)
    weights[1, :3] = weights[1, :, -5:] = 0.0
    rule = Rule(cells, weights, steps)
    found = way.of(kernel, rule, grid, ("x", "y"))(weights)
    np.testing.assert_allclose(found, np.tensordot(weights, kernel.matrix(cells, grid), 2), rtol=0, atol=tolerance)
    variances = np.einsum("sab,abcd,scd->s", weights, kernel.matrix(cells, cells), weights)
    np.testing.assert_allclose(
        way.of(kernel, rule, cells, ("x", "y")).squares(weights), variances, rtol=0, atol=tolerance
    )

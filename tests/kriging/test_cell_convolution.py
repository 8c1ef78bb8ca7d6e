"""Sums over small cells by FFT and by tables of lags, against the kernel's own quadrature for every pair."""

import numpy as np
import pytest

import fieldblup as fb
from fieldblup.kriging.operators.cells import CellConvolution, CellProducts
from fieldblup.kriging.operators.transfer import Transfer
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
    to_grid = Transfer(kernel, cells, grid, fine_cells=True)
    assert isinstance(to_grid.operator, way)
    covariances = np.tensordot(weights, kernel.matrix(cells, grid), 2)
    np.testing.assert_allclose(to_grid(weights), covariances, rtol=0, atol=tolerance)
    to_cells = Transfer(kernel, cells, cells, fine_cells=True)
    assert isinstance(to_cells.operator, way)
    variances = np.einsum("sab,abcd,scd->s", weights, kernel.matrix(cells, cells), weights)
    np.testing.assert_allclose(to_cells.variances(weights), variances, rtol=0, atol=tolerance)


def test_cells_that_may_be_large_get_no_approximation():
    edges = 8.0 * np.arange(16)
    cells = Sites({"y": Functional.of(edges[:2, None], 0, 8.0), "x": Functional.of(edges[None], 0, 8.0)})
    weights = np.eye(32)[:1].reshape(1, 2, 16)
    expected = RADIAL.matrix(cells, cells)[0, 0]
    np.testing.assert_allclose(Transfer(RADIAL, cells, cells)(weights)[0], expected, rtol=1e-9)

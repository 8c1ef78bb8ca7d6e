"""Observations that are not points: sampled traces, and cell means."""

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr

import fieldblup as fb

WAVE = [lambda x, k=k: 3**k * np.sin(3 * x + k * np.pi / 2) for k in range(7)]
SUPPORT = {"x": fb.Interval(1, 2)}
FAMILIES = [fb.Exponential("x", 0.7), fb.Matern32("x", 0.7), fb.Matern52("x", 0.7), fb.IntegratedBrownian("x", 1)]


def trace(size, order=0):
    x = np.random.default_rng(0).permutation(1 + np.linspace(0, 1, size) ** 1.2)
    return xr.DataArray(WAVE[order](x), {"x": x})


@pytest.mark.parametrize("kernel", FAMILIES, ids=repr)
def test_a_trace_converges_to_the_integral_of_the_function(kernel):
    model = fb.Model(kernel, "quadratic")
    design = model.design(SUPPORT)
    for target in ({"x": [1.37, 2.5]}, {"x": fb.Cells([1.2, 1.6, 2.4]), "derivative": ("x",) * kernel.smoothness}):
        exact, errors = design.blup(**target).integrate(WAVE).values, []
        for size in (20, 80):
            out = model.condition(trace(size), support=SUPPORT).predict(**target)
            errors.append(abs(out.prediction.values - exact).max())
            np.testing.assert_allclose(out.standard_error, design.standard_error(**target), atol=1e-9)
        assert errors[1] < min(errors[0] / 50, 1e-5)
        np.testing.assert_allclose(design.blup(**target).integrate(trace(80)), out.prediction, atol=1e-8)
    assert "polynomials of degree" in out.attrs["notes"]


def test_sampled_derivatives_sharpen_a_trace():
    model = fb.Model(fb.Matern32("x", 0.7), "linear")
    blup = model.design(SUPPORT).blup(x=2.5)
    alone, both, ends = (
        model.condition(trace(8), slopes, support=SUPPORT).predict(x=2.5)
        for slopes in ({}, {"x": trace(8, 1)}, {"x": trace(2, 1)})
    )
    assert abs(both.prediction - blup.integrate(WAVE)) < abs(alone.prediction - blup.integrate(WAVE)) / 50
    assert blup.integrate(trace(8), {"x": trace(8, 1)}) == pytest.approx(both.prediction.item(), abs=1e-10)
    assert ends.prediction == alone.prediction and "were not used" in ends.attrs["notes"]


def test_survey_lines_as_a_grid_a_table_and_a_batch():
    model = fb.Model(fb.Matern32("y", 1) * fb.Matern32("x", 0.7), "linear")
    y = xr.DataArray([2.0, 0.0, 0.7], dims="line")
    lines, across = ((trace(60) * f(y)).assign_coords(y=y) for f in (np.sin, np.cos))
    target = {"x": [0.5, 1.3], "y": [0.7, 1.4]}
    blup = model.design(SUPPORT | {"y": y}, {"y": SUPPORT | {"y": y}}).blup(target)
    exact = blup.integrate(fb.Function(x=WAVE, y=[np.sin, np.cos])).transpose("target_x", ...)
    np.testing.assert_allclose(blup.integrate(lines, {"y": across}).transpose(*exact.dims), exact, atol=1e-6)
    forms = [lambda a: a, lambda a: a.stack(row=a.dims).reset_index("row"), lambda a: a.expand_dims(day=2).chunk(day=1)]
    for form in forms:
        field = model.condition(form(lines), {"y": form(across)}, support=SUPPORT)
        out = field.predict(target).prediction.transpose(..., "x", "y")
        np.testing.assert_allclose(out, np.broadcast_to(exact, out.shape), atol=1e-6)
        weights = field.design.blup(target).weights("y")
        order = ("target_x", "target_y", ..., "x")
        np.testing.assert_allclose(weights.transpose(*order), blup.weights("y").transpose(*order), atol=1e-10)
        assert field.design.efficiency(target, along="x").min() == pytest.approx(1)


def test_a_sampled_square():
    model = fb.Model(fb.Matern32("x", 0.7) * fb.Exponential("y", 1), "quadratic")
    data, support = trace(50) * trace(60).rename(x="y"), dict.fromkeys("xy", SUPPORT["x"])
    exact = model.design(support).blup(x=2.3, y=0.8).integrate(fb.Function(x=WAVE, y=WAVE))
    assert model.condition(data, support=support).predict(x=2.3, y=0.8).prediction == pytest.approx(
        exact.item(), abs=1e-5
    )


def test_what_a_trace_cannot_take():
    model, data = fb.Model(fb.Matern52("x", 0.7)), trace(9)
    drift = fb.Model(model.kernel, [fb.Covariate("depth")])
    attempts = {
        "cannot have noise": lambda: fb.Model(model.kernel, noise=0.1).condition(data, support=SUPPORT),
        "neighbours": lambda: model.condition(data, support=SUPPORT, neighbours=3),
        "stop short": lambda: model.condition(data, support={"x": fb.Interval(0, 2)}),
        "hold all its samples": lambda: model.condition(data, support={"x": fb.Interval(1, 1.5)}),
        "cannot give the derivatives": lambda: model.condition(trace(2), support=SUPPORT),
        "Covariate": lambda: drift.condition(data.assign_coords(depth=data.x**2), support=SUPPORT),
        "derivative of order 2": lambda: fb.Model(model.kernel, [fb.Function(x=WAVE[:2])]).design(SUPPORT),
        "not part of the continuous": lambda: model.design(SUPPORT, {"x": {"x": [3.0]}}),
        "gap": lambda: model.condition(data.where(data.x < 1.4), support=SUPPORT),
    }
    for message, attempt in attempts.items():
        with pytest.raises(fb.InputError, match=message):
            attempt()


PRODUCT = fb.Matern32("x", length=2) * fb.Exponential("y", length=3)
RADIAL = fb.Matern32(("x", "y"), length=2)
SOLVERS = [
    ("kronecker", PRODUCT, False),
    ("dense", PRODUCT + 0.1 * fb.Nugget(), True),
    ("kronecker+schur", PRODUCT, True),
    ("kronecker+cg", PRODUCT, True),
    ("spectral", PRODUCT + fb.Gaussian("x", length=1) * fb.Spherical("y", length=2), False),
    ("spectral+schur", PRODUCT + fb.Gaussian("x", length=1) * fb.Spherical("y", length=2), True),
    ("dense", fb.Spherical(("x", "y"), length=3), False),
    ("cg", RADIAL, True),
    ("neighbours", RADIAL, True),
    ("kronecker", fb.Brownian("x") * fb.Matern52("y", length=1, period=4), False),
]


@pytest.mark.parametrize(("solver", "kernel", "gaps"), SOLVERS)
def test_downscaled_cells_average_back(solver, kernel, gaps):
    data = xr.DataArray(np.random.default_rng(0).normal(size=(5, 4)), dims=("x", "y"))
    data[2, 1] = np.nan if gaps else 0.0
    support = {"x": fb.Cells(np.arange(6.0)), "y": fb.Cells(np.arange(5.0))}
    neighbours = 7 if solver == "neighbours" else None
    field = fb.Model(kernel, "linear").condition(data, support=support, neighbours=neighbours, solver=solver)
    fine = field.predict(x=fb.Cells(np.linspace(0, 5, 11)), y=fb.Cells(np.linspace(0, 4, 13))).prediction
    back = fine.coarsen(x=2, y=3).mean().values
    assert np.nanmax(abs(back - data.values)) < (1e-5 if len(kernel.factors) == 1 else 1e-9)
    assert field.predict().standard_error.values[data.notnull()].max() < 1e-6


def test_noisy_cells_are_means_of_points():
    edges, (nodes, weights) = np.array([0, 1, 1.5, 3.5]), np.polynomial.legendre.leggauss(12)
    x = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).reshape(-1, 1)
    mean, k = np.kron(np.eye(3), weights / 2), oracle.radial(np.inf, 1.2)
    data, target = xr.DataArray([2.0, -1.0, 0.5], {"x": [3.0, 1.2, 0.0]}), np.array([[0.7]])
    cross = mean @ k(x, target)[:, 0]
    zeta = np.linalg.solve(mean @ k(x, x) @ mean.T + 0.1 * np.eye(3), cross)
    field = fb.Model(fb.Gaussian("x", 1.2), 0.0, 0.1).condition(data, support={"x": fb.Cells(edges)})
    oracle.assert_agrees(field.predict(x=0.7), (zeta @ data.values[::-1], 1 - zeta @ cross))


def test_monthly_means_become_daily_ones():
    months, days = (pd.date_range("2001-01-01", "2001-05-01", freq=step) for step in ("MS", "D"))
    data = xr.DataArray([1.0, 4.0, 2.0, 3.0], {"time": months[:-1]})
    field = fb.Model(fb.Matern52("time", "40D")).condition(data, support={"time": fb.Cells(months)})
    daily = field.predict(time=fb.Cells(days))
    np.testing.assert_allclose(daily.prediction.resample(time="MS").mean(), data, atol=1e-9)
    assert daily.prediction.cell_methods == "time: mean"
    np.testing.assert_array_equal(daily.time_bounds[:, 0], days[:-1])

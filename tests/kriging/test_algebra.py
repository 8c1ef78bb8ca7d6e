"""Seeded draws from the whole algebra of kernels, observations and targets: every solver that offers must be right."""

import functools
import math
import operator

import numpy as np
import oracle
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.kriging.solvers import SOLVERS, Structure
from fieldblup.kriging.solvers.base import Registry

NAMES = "xyz"
TRENDS = {-1: 0.0, 0: "constant", 1: "linear"}


def on(axes, covariance):
    """A covariance of some of the coordinates."""
    return axes, lambda a, b, p, q: covariance(a[:, axes], b[:, axes], [p[k] for k in axes], [q[k] for k in axes])


def line_factor(rng, k, smooth):
    if not smooth and rng.random() < 0.2:
        return fb.Brownian(NAMES[k], origin=-3), on([k], lambda a, b, p, q: oracle.brownian(a[:, 0] + 3, b[:, 0] + 3))
    nu, length = rng.choice([1.5, 2.5] if smooth else [0.5, 0.8, 1.5]), rng.uniform(0.8, 2)
    return fb.Matern(NAMES[k], nu=nu, length=length), on([k], oracle.separable([nu], [length]))


def term(variance, factors):
    """One that leaves out an axis is constant along it."""

    def covariance(a, b, p=None, q=None):
        p, q = p or [0] * a.shape[1], q or [0] * a.shape[1]
        used = [k for _, (axes, _) in factors for k in axes]
        constant = not any(p[k] or q[k] for k in range(a.shape[1]) if k not in used)
        return math.prod((part(a, b, p, q) for _, (_, part) in factors), start=variance * constant)

    return functools.reduce(operator.mul, (kernel for kernel, _ in factors), variance), covariance


def drawn_kernel(rng, count, smooth, white):
    pool = [[line_factor(rng, k, smooth) for _ in range(2)] for k in range(count)]
    terms = [term(rng.uniform(0.5, 2), [options[0] for options in pool])]
    if not smooth and count > 1 and rng.random() < 0.3:
        radial = (
            fb.Exponential(("x", "y"), length={"x": 3, "y": 2}, angle=25),
            on([0, 1], oracle.radial(0.5, [3, 2], 1, 25)),
        )
        terms = [term(1.0, [radial, *(options[0] for options in pool[2:])])]
    for _ in range(rng.choice([0, 0, 1, 1, 2])):
        kept = [options[rng.integers(2)] for options in pool if rng.random() < 0.7]
        terms += [term(rng.uniform(0.2, 2), kept)] if kept else []
    if white and rng.random() < 0.3:
        terms.append((0.2 * fb.Nugget(), oracle.nugget(0.2)))
    return sum(kernel for kernel, _ in terms), oracle.added(*(covariance for _, covariance in terms))


def drawn_axis(rng, size):
    points = np.arange(size) + rng.uniform(-0.3, 0.3, size) * (rng.random() < 0.4)
    return (points, points[::-1], rng.permutation(points))[rng.integers(3)]


def drawn_values(rng, axes, gaps):
    values = rng.normal(size=[len(axis) for axis in axes])
    values.flat[rng.permutation(values.size)[: int(gaps * values.size)]] = np.nan
    return xr.DataArray(values, dict(zip(NAMES, axes, strict=False)))


def offered(field):
    problem, (group,) = field._layout.problem, field._conditioned.stack.groups
    structure = Structure(problem.kernel, group.observations)
    return list(dict.fromkeys(plan.name for plan in Registry(SOLVERS).offers(structure, SOLVERS)))


def assert_true_to_its_label(out, prediction, mse, tolerance=1e-7):
    variance = out.standard_error.values.ravel() ** 2
    np.testing.assert_allclose(out.prediction.values.ravel(), prediction, rtol=0, atol=tolerance)
    assert (variance >= mse - tolerance).all()
    if out.attrs["standard_error_kind"] == "exact":
        np.testing.assert_allclose(variance, mse, rtol=0, atol=tolerance)


@pytest.mark.parametrize("seed", range(60))
def test_points_and_derivatives(seed):
    rng = np.random.default_rng(seed)
    count, smooth, degree = 1 + seed % 3, rng.random() < 0.35, rng.integers(-1, 2)
    kernel, covariance = drawn_kernel(rng, count, smooth, white=not smooth)
    axes, noise = [drawn_axis(rng, rng.integers(4, (12, 8, 6)[count - 1])) for _ in range(count)], rng.choice([0, 0.1])
    data = drawn_values(rng, axes, rng.choice([0, 0.15]))
    channels, slopes = [(oracle.grid(*axes), data.values, noise)], {}
    if smooth and rng.random() < 0.6:
        own = axes if rng.random() < 0.5 else [axis[:2] for axis in axes]
        slopes["x"] = drawn_values(rng, own, 0)
        channels.append((oracle.grid(*own), slopes["x"].values, noise, (1, 0, 0)[:count]))
    orders = tuple(int(smooth and rng.random() < 0.4) for _ in range(count))
    derivative = tuple(name for name, order in zip(NAMES, orders, strict=False) if order)
    targets = [np.append(rng.uniform(-2, len(axis) + 1, 3), axis[1]) for axis in axes]
    expected = oracle.krige(covariance, oracle.polynomial(degree), channels, oracle.grid(*targets), orders)
    model = fb.Model(kernel, TRENDS[degree], {(): noise, **dict.fromkeys(slopes, noise)})
    for solver in ["auto", *offered(model.condition(data, slopes))]:
        source = data.expand_dims(member=1).chunk() if not slopes and rng.random() < 0.2 else data
        out = model.condition(source, slopes, solver=solver).predict(
            dict(zip(NAMES, targets, strict=False)), derivative=derivative, chunks=3 if rng.random() < 0.2 else None
        )
        assert_true_to_its_label(out.compute(), *expected)


@pytest.mark.parametrize("seed", range(12))
def test_cell_means(seed):
    """The oracle's are Gauss's rule between the observed positions, so the kernels are smooth enough for it."""
    rng = np.random.default_rng(seed)
    kernel, covariance = drawn_kernel(rng, 2, smooth=True, white=False)
    axes, noise = [np.arange(6.0), drawn_axis(rng, 5)], rng.choice([0, 0.1])
    data, y = drawn_values(rng, axes, rng.choice([0, 0.15])), rng.uniform(-1, 5)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    channels, means, variances = [(oracle.grid(*axes), data.values, noise)], [], []
    for low in (2.0, 3.0):
        points = oracle.grid(low + (nodes + 1) / 2, np.array([y]))
        prediction, errors = oracle.krige(covariance, oracle.polynomial(1), channels, points, full=True)
        means.append(weights @ prediction / 2)
        variances.append(weights @ errors @ weights / 4)
    model = fb.Model(kernel, "linear", noise)
    for solver in offered(model.condition(data)):
        out = model.condition(data, solver=solver).predict(x=fb.Cells([2, 3, 4]), y=y)
        assert_true_to_its_label(out, means, np.array(variances), 2e-6)


@pytest.mark.parametrize("size", [8, 2100])
@pytest.mark.parametrize("degree", [0, 1])
def test_the_error_where_a_neighbourhood_borrows_the_trend_is_that_of_its_weights(size, degree):
    x, targets = np.linspace(0, 7, size), np.array([-3.0, 7.0 + 1e-3, 9.0])
    covariance = oracle.radial(0.5, 30)
    model, options = fb.Model(fb.Exponential("x", length=30), TRENDS[degree]), {"neighbours": 3, "radius": 2e-3}
    field = model.condition(xr.DataArray(np.sin(x), {"x": x}), **options)
    weights = field.design.blup(x=targets).weights().values
    k, cross = covariance(x[:, None], x[:, None]), covariance(targets[:, None], x[:, None])
    mse = 1 + ((weights @ k - 2 * cross) * weights).sum(axis=1)
    np.testing.assert_allclose(field.predict(x=targets).standard_error ** 2, mse, rtol=1e-8 if size < 100 else 1e-2)


@pytest.mark.parametrize("second", [False, True])
def test_long_axes_under_a_noisy_product_or_a_sum_of_two(second):
    """They are halved and their targets compressed. At a few targets alone neither low rank is used."""
    rng = np.random.default_rng(0)
    data = drawn_values(rng, [np.arange(257.0), np.arange(260.0)], 0)
    kernel = fb.Matern32("x", length=5) * fb.Matern32("y", length=7)
    other = 0.3 * fb.Exponential("x", length=2) * fb.Exponential("y", length=1.5)
    field = fb.Model(kernel + other if second else kernel, "linear", 0.0 if second else 0.05).condition(data)
    out = field.predict(x=np.linspace(-1, 256, 800), y=np.linspace(0, 259, 790)).isel(x=[0, 401, 799], y=[0, 300, 789])
    few = field.predict(x=out.x, y=out.y)
    oracle.assert_agrees(out, (few.prediction.values.ravel(), few.standard_error.values.ravel() ** 2), tolerance=1e-9)
    thin = data.isel(y=slice(3))
    parts = [oracle.separable([1.5, 1.5], [5, 7]), oracle.separable([0.5, 0.5], [2, 1.5], 0.3 * second)]
    channels = [(oracle.grid(thin.x, thin.y), thin.values, 0.0 if second else 0.05)]
    out = field.model.condition(thin, solver="spectral").predict(x=np.linspace(-1, 256, 800), y=[0.5])
    oracle.assert_agrees(
        out, oracle.krige(oracle.added(*parts), oracle.polynomial(1), channels, oracle.grid(out.x, out.y))
    )

"""Every solver against the oracle, on seeded random problems."""

import functools
import operator
import pickle

import numpy as np
import oracle
import pytest
import xarray as xr

import fieldblup as fb

NAMES = ("x", "y", "z", "w")
TRENDS = {-1: 0.0, 0: "constant", 1: "linear", 2: "quadratic"}
FAMILIES = {0.5: fb.Exponential, 1.5: fb.Matern32, 2.5: fb.Matern52, np.inf: fb.Gaussian}


def factor(nu, name, length):
    return FAMILIES[nu](name, length=length) if nu in FAMILIES else fb.Matern(name, nu=nu, length=length)


def product(nus, lengths, variance=1.0):
    factors = map(factor, nus, NAMES, lengths)
    return functools.reduce(operator.mul, factors, variance), oracle.separable(nus, lengths, variance)


def axis(rng, size):
    """Uneven, and ascending, descending or shuffled."""
    points = np.arange(size) + rng.uniform(-0.3, 0.3, size)
    return (points, points[::-1], rng.permutation(points))[rng.integers(3)]


def gridded(rng, axes, gaps=0.0):
    values = rng.normal(size=[len(one) for one in axes])
    values[rng.random(values.shape) < gaps] = np.nan
    return xr.DataArray(values, coords=dict(zip(NAMES, axes, strict=False)))


def targets_for(rng, axes, size=4):
    """Inside, outside and on the data."""
    return [rng.permutation([*rng.uniform(-2, len(one) + 1, size), one[1]]) for one in axes]


def check(field, expected, targets, variance=1.0, **options):
    """On a grid, at points and after pickling."""
    points = oracle.grid(*targets)
    answer = expected(points)
    oracle.assert_agrees(field.predict(dict(zip(NAMES, targets, strict=False)), **options), answer, variance)
    scattered = {name: xr.DataArray(column, dims="point") for name, column in zip(NAMES, points.T, strict=False)}
    oracle.assert_agrees(pickle.loads(pickle.dumps(field)).predict(scattered, **options), answer, variance)


@pytest.mark.parametrize("seed", range(60))
def test_complete_products(seed):
    rng = np.random.default_rng(seed)
    count, degree, noise = 1 + seed % 4, rng.integers(-1, 3), rng.choice([0, 0, 0.01, 0.5])
    axes = [axis(rng, rng.integers(3, (12, 9, 6, 5)[count - 1])) for _ in range(count)]
    nus, variance = rng.choice([0.5, 1.5, 2.5, 0.8, 3.2, np.inf], count), rng.uniform(0.5, 4)
    kernel, covariance = product(nus, rng.uniform(0.5, 1.2, count), variance)
    data = gridded(rng, axes)
    field = fb.Model(kernel, TRENDS[degree], noise).condition(data)
    if count > 1:
        assert field.solver == ("spectral" if noise else "kronecker")
    else:
        assert field.solver == ("dense" if nus[0] not in (0.5, 1.5, 2.5) else "kalman" if noise else "kronecker")
    channels = [(oracle.grid(*axes), data.values, noise)]
    expected = functools.partial(oracle.krige, covariance, oracle.polynomial(degree), channels)
    check(field, expected, targets_for(rng, axes, 4 if count < 4 else 2), variance)


CASES = [
    ("dense", 0.2, 0.1, (1.5, 0.8)),
    ("kalman", 0, 0.1, (0.5, np.inf)),
    ("kalman", 0, 0.1, (1.5, np.inf)),
    ("kalman", 0, 1e-4, (2.5, np.inf)),
    ("kalman", 0, 0.1, (np.inf, 1.5, 0.8)),
    ("kronecker+schur", 0.2, 0, (1.5, 2.5)),
    ("kronecker+schur", 0.2, 0, (0.5, 0.8, 1.5)),
    ("spectral+schur", 0.2, 0.1, (1.5, np.inf)),
    ("spectral+schur", 0.2, 0.1, (0.5, 0.8, 1.5)),
]


@pytest.mark.parametrize("degree", [-1, 1])
@pytest.mark.parametrize(("solver", "gaps", "noise", "nus"), CASES)
def test_each_solver(solver, gaps, noise, nus, degree):
    rng = np.random.default_rng(1)
    axes = [axis(rng, size) for size in (9, 6, 4)[: len(nus)]]
    kernel, covariance = product(nus, [1.4, 1.1, 2.0][: len(nus)], 2.0)
    data = gridded(rng, axes, gaps)
    field = fb.Model(kernel, TRENDS[degree], noise).condition(data, solver=solver)
    channels = [(oracle.grid(*axes), data.values, noise)]
    expected = functools.partial(oracle.krige, covariance, oracle.polynomial(degree), channels)
    check(field, expected, targets_for(rng, axes), 2.0)


@pytest.mark.parametrize("kept", [0, 2**26])
def test_gaps_beside_a_long_markov_axis(kept, monkeypatch):
    monkeypatch.setattr("fieldblup.kriging.solvers.smoother._MOST_GAP_STATES", kept)
    rng = np.random.default_rng(2)
    axes = [axis(rng, 2), axis(rng, 260)]
    kernel, covariance = product((np.inf, 1.5), (1.0, 3.0))
    data, noise = gridded(rng, axes, 0.1), xr.DataArray([0.1, 0.3], coords={"x": axes[0]})
    field = fb.Model(kernel, noise=noise).condition(data)
    assert field.solver == "kalman+schur"
    channels = [(oracle.grid(*axes), data.values, noise.values[:, None])]
    check(field, functools.partial(oracle.krige, covariance, oracle.polynomial(0), channels), targets_for(rng, axes))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_noisy_points_that_nearly_coincide(nu):
    rng = np.random.default_rng(3)
    x = np.concatenate([rng.uniform(0, 10, 80), [5, 5 + 1e-9, 5 + 1e-6]])
    data, noise = gridded(rng, [x]), xr.DataArray(rng.uniform(0.05, 0.2, len(x)), dims="x")
    kernel, covariance = product([nu], [30.0])
    field = fb.Model(kernel, noise=noise).condition(data)
    assert field.solver == "kalman"
    expected = functools.partial(
        oracle.krige, covariance, oracle.polynomial(0), [(x[:, None], data.values, noise.values)]
    )
    check(field, expected, [np.array([-1, 3.3, 5 + 5e-7, 12])])


@pytest.mark.parametrize("gaps", [0, 0.15])
def test_a_sum_of_two_products(gaps):
    rng = np.random.default_rng(4)
    axes = [axis(rng, 9), axis(rng, 7)]
    (first, a), (second, b) = product((1.5, 2.5), (6, 4), 3.0), product((1.5, 0.5), (1, 0.7), 0.4)
    data = gridded(rng, axes, gaps)
    field = fb.Model(first + second, "linear").condition(data)
    assert field.solver == ("spectral+schur" if gaps else "spectral")
    channels = [(oracle.grid(*axes), data.values, 0)]
    check(
        field,
        functools.partial(oracle.krige, oracle.added(a, b), oracle.polynomial(1), channels),
        targets_for(rng, axes),
    )


@pytest.mark.parametrize(("gaps", "noise"), [(0, 0), (0, 0.2), (0.2, 0), (0.2, 0.2)])
def test_a_product_with_a_nugget(gaps, noise):
    rng = np.random.default_rng(5)
    axes = [axis(rng, 7), axis(rng, 6)]
    kernel, covariance = product((1.5, np.inf), (2, 3))
    data = gridded(rng, axes, gaps)
    field = fb.Model(kernel + 0.3 * fb.Nugget(), "linear", noise).condition(data)
    assert field.solver == ("spectral+schur+nugget" if gaps else "spectral+nugget")
    channels = [(oracle.grid(*axes), data.values, noise)]
    expected = functools.partial(
        oracle.krige, oracle.added(covariance, oracle.nugget(0.3)), oracle.polynomial(1), channels
    )
    check(field, expected, [np.append(one, 2.5) for one in axes])


DESIGNS = {
    "all": ("kronecker", 0, lambda x, y: {(0, 0): (x, y), (1, 0): (x, y), (0, 1): (x, y), (1, 1): (x, y)}),
    "staggered": ("kronecker", 0, lambda x, y: {(0, 0): (x, y), (1, 0): (x[::2] + 0.3, y)}),
    "second": ("kronecker", 0, lambda x, y: {(0, 0): (x, y), (0, 2): (x, y)}),
    "gradients": ("kronecker+block", 0, lambda x, y: {(0, 0): (x, y), (1, 0): (x, y), (0, 1): (x, y)}),
    "corners": (
        "kronecker+extra",
        0,
        lambda x, y: {(0, 0): (x, y), (1, 0): (x[:2], y[:2]), (1, 1): (x[:2], y[:1] + 0.2)},
    ),
    "noisy corners": ("spectral+extra", 0.1, lambda x, y: {(0, 0): (x, y), (1, 0): (x[:2], y[:2])}),
    "noisy": ("spectral", 0.1, lambda x, y: {(0, 0): (x, y), (1, 0): (x, y)}),
    "no values": ("kronecker+schur", 0, lambda x, y: {(1, 0): (x, y), (0, 1): (x, y)}),
}


def derivative(orders):
    return tuple(name for name, order in zip(NAMES, orders, strict=False) for _ in range(order))


@pytest.mark.parametrize("forced", ["auto", "dense"])
@pytest.mark.parametrize("orders", [(0, 0), (1, 0), (1, 2)])
@pytest.mark.parametrize("design", DESIGNS)
def test_derivative_channels(design, orders, forced):
    rng = np.random.default_rng(6)
    solver, noise, sites = DESIGNS[design]
    axes = [axis(rng, 6), axis(rng, 5)]
    kernel, covariance = product((1.5, 2.5), (1.3, 1.5), 2.0)
    arrays = {key: gridded(rng, own) for key, own in sites(*axes).items()}
    noises = {key: noise * (1 + sum(key)) for key in arrays}
    degree = 2 if (0, 0) in arrays else -1
    model = fb.Model(kernel, TRENDS[degree], {derivative(key): one for key, one in noises.items()})
    field = model.condition(None, {derivative(key): array for key, array in arrays.items()}, solver=forced)
    assert field.solver == (forced if forced == "dense" else solver)
    channels = [(oracle.grid(a.x, a.y), a.values, noises[key], key) for key, a in arrays.items()]
    expected = functools.partial(oracle.krige, covariance, oracle.polynomial(degree), channels, orders=orders)
    prior = covariance(np.zeros((1, 2)), np.zeros((1, 2)), orders, orders).item()
    check(field, expected, targets_for(rng, axes), prior, derivative=derivative(orders))


def iterative_case(name):
    x, y = np.arange(22.0), np.arange(18.0)[::-1] * 1.5
    if name == "radial":
        kernel = 2.0 * fb.Matern32(("x", "y"), length={"x": 5, "y": 3}, angle=30) + 0.1 * fb.Nugget()
        return "cg", kernel, oracle.added(oracle.radial(1.5, [5, 3], 2.0, 30), oracle.nugget(0.1)), 0, [x, y]
    if name == "radial, one axis uneven":
        return "cg", fb.Exponential(("x", "y"), length=6), oracle.radial(0.5, 6), 0.05, [x, y + np.sin(y) / 3]
    (first, a), (second, b) = product((1.5, 1.5), (8, 6)), product((0.5, 0.5), (2, 3), 0.2)
    if name == "sum with uneven noise":
        return "cg", first + second, oracle.added(a, b), np.random.default_rng(0).uniform(0, 0.1, (22, 18)), [x, y]
    return ("spectral+cg", first, a, 0.05, [x, y]) if name == "noisy product" else ("kronecker+cg", first, a, 0, [x, y])


@pytest.mark.parametrize("step", [0.5, 0.37])
@pytest.mark.parametrize(
    "name", ["radial", "radial, one axis uneven", "sum with uneven noise", "noisy product", "product"]
)
def test_conjugate_gradients_are_exact_and_their_error_a_close_bound(name, step, monkeypatch):
    monkeypatch.setattr(fb.limits, "BLOCK", 2**15)  # so that the FFT and the tiling run at this size
    solver, kernel, covariance, noise, axes = iterative_case(name)
    rng = np.random.default_rng(7)
    points = oracle.grid(*axes)
    values = np.linalg.cholesky(covariance(points, points)) @ rng.normal(size=len(points))
    data = gridded(rng, axes, 0.2) * 0 + values.reshape(22, 18)
    data[5:12, 4:10] = np.nan
    model = fb.Model(kernel, "linear", xr.DataArray(noise, dims=("x", "y")) if np.ndim(noise) else noise)
    targets = np.arange(-1, 23, step), np.arange(0, 27, 1.5 * step)
    out = pickle.loads(pickle.dumps(model.condition(data, solver=solver))).predict(x=targets[0], y=targets[1])
    prediction, mse = oracle.krige(
        covariance, oracle.polynomial(1), [(points, data.values, noise)], oracle.grid(*targets)
    )
    np.testing.assert_allclose(out.prediction.values.ravel(), prediction, rtol=0, atol=1e-8)
    bound = out.standard_error.values.ravel()
    assert (bound**2 >= mse - 1e-8).all()
    assert np.mean(bound[mse > 1e-6] / np.sqrt(mse[mse > 1e-6])) < 1.05
    assert out.attrs["standard_error_kind"] == "approximate"


def test_a_solve_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr("fieldblup.linalg.conjugate_gradients.MOST_STEPS", 2)
    data = gridded(np.random.default_rng(0), [np.arange(40.0)] * 2, 0.2)
    with pytest.raises(fb.SolverError, match="did not converge"):
        fb.Model(fb.Matern32(("x", "y"), length=5)).condition(data, solver="cg")


@pytest.mark.parametrize("degree", [-1, 0, 1, 2])
def test_neighbourhoods_equal_kriging_from_the_nearest_points(degree):
    rng = np.random.default_rng(8)
    points, values, targets = rng.uniform(0, 10, (120, 2)), rng.normal(size=120), rng.uniform(0, 10, (15, 2))
    data = xr.DataArray(values, {"x": ("site", points[:, 0]), "y": ("site", points[:, 1])}, "site")
    field = fb.Model(fb.Matern32(("x", "y"), length=2), TRENDS[degree], 0.05).condition(data, neighbours=20)
    out = field.predict(x=("point", targets[:, 0]), y=("point", targets[:, 1]))
    for k, target in enumerate(targets):
        near = np.argsort(np.linalg.norm(points - target, axis=1))[:20]
        expected = oracle.krige(
            oracle.radial(1.5, 2), oracle.polynomial(degree), [(points[near], values[near], 0.05)], target[None]
        )
        oracle.assert_agrees(out.isel(point=k), expected)


def test_a_long_length_reproduces_its_data():
    rng = np.random.default_rng(9)
    data = gridded(rng, [np.arange(300.0)] * 2)
    out = fb.Model(product((1.5, 1.5), (500, 500))[0]).condition(data).predict()
    assert abs(out.prediction - data).max() < 1e-6 * data.std()
    assert out.standard_error.max() < 1e-6


@pytest.mark.parametrize("solver", ["kronecker+schur", "kronecker+cg"])
def test_a_gap_under_a_very_long_length_leaves_the_trend_estimable(solver):
    x = np.arange(60.0)
    data = xr.DataArray(np.sin(x / 40)[:, None] * np.cos(x / 50), {"x": x, "y": x})
    model = fb.Model(product((2.5, 2.5), (200, 200))[0], "linear")
    field = model.condition(data.where((data.x != 20) | (data.y != 30)), solver=solver)
    assert abs(field.predict(error=False).prediction - data).max() < 1e-8
    np.testing.assert_allclose(field.trend.covariance, model.condition(data).trend.covariance, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("largest", [10_000, 400])
def test_a_large_hole_under_a_product_kernel_needs_few_iterations(largest, monkeypatch):
    monkeypatch.setattr("fieldblup.linalg.conjugate_gradients.MOST_STEPS", 30 if largest > 900 else 150)
    monkeypatch.setattr("fieldblup.kriging.preconditioners.gap_precision._LARGEST_HOLES", (largest,) * 4)
    x = np.arange(40.0)
    data = xr.DataArray(np.sin(x / 9)[:, None] * np.cos(x / 7), {"x": x, "y": x})
    data[5:35, 5:35] = np.nan
    kernel, covariance = product((1.5, 1.5), (6, 6))
    out = fb.Model(kernel).condition(data, solver="kronecker+cg").predict(x=[20.0, 7.5], y=[19.5])
    expected = oracle.krige(
        covariance, oracle.polynomial(0), [(oracle.grid(x, x), data.values, 0)], oracle.grid([20, 7.5], [19.5])
    )
    np.testing.assert_allclose(out.prediction.values.ravel(), expected[0], rtol=0, atol=1e-8)


def test_the_bound_vanishes_at_the_data_where_they_crowd_towards_a_pole():
    lat, lon = np.arange(45.0, 90, 4), np.arange(0.0, 360, 4)
    data = xr.DataArray(np.random.default_rng(0).normal(size=(12, 90)), {"lat": lat, "lon": lon})
    field = fb.Model(fb.Exponential(("lat", "lon"), length=900, sphere=True)).condition(data, solver="cg")
    assert field.predict().standard_error.max() < 1e-6


@pytest.mark.parametrize(("sizes", "noise"), [((6, 5), 0.0), ((2, 260), 0.1)])
def test_a_term_that_is_only_the_shared_factor_is_kept(sizes, noise):
    rng = np.random.default_rng(0)
    shared, own = fb.Exponential("x", length=3), fb.Exponential("y", length=2)
    covariance = oracle.added(oracle.separable([0.5], [3], 4.0), oracle.separable([0.5, 0.5], [3, 2]))
    axes = [np.arange(float(size)) for size in sizes]
    data, trend = gridded(rng, axes), oracle.polynomial(0)
    check(
        fb.Model(4.0 * shared + shared * own, noise=noise).condition(data),
        lambda points: oracle.krige(covariance, trend, [(oracle.grid(*axes), data.values, noise)], points),
        targets_for(rng, axes),
        variance=5.0,
    )


@pytest.mark.parametrize("on_grid", [False, True])
def test_many_targets_of_the_dense_solver_are_taken_in_pieces(on_grid):
    rng = np.random.default_rng(10)
    points, values = rng.uniform(0, 10, (300, 2)), rng.normal(size=300)
    data = xr.DataArray(values, {"x": ("site", points[:, 0]), "y": ("site", points[:, 1])}, "site")
    field = fb.Model(fb.Exponential(("x", "y"), length=2), "linear", 0.05).condition(data)
    x, y = np.linspace(0, 10, 61), np.linspace(0, 10, 43)
    targets = oracle.grid(x, y)
    out = field.predict(x=x, y=y) if on_grid else field.predict(x=("point", targets[:, 0]), y=("point", targets[:, 1]))
    oracle.assert_agrees(
        out, oracle.krige(oracle.radial(0.5, 2), oracle.polynomial(1), [(points, values, 0.05)], targets)
    )


@pytest.mark.parametrize(("budget", "evaluations"), [(2**30, 2), (0, 5)])
def test_slices_with_their_own_outages_share_the_covariances_with_the_targets(budget, evaluations, monkeypatch):
    monkeypatch.setattr(fb.limits, "KEPT_BYTES", budget + 2**17)
    rng, shapes, matrix = np.random.default_rng(11), [], fb.Kernel.matrix
    points, values = rng.uniform(0, 10, (20, 2)), rng.normal(size=(5, 20))
    values[range(5), range(5)] = np.nan
    data = xr.DataArray(values, {"x": ("site", points[:, 0]), "y": ("site", points[:, 1])}, ("day", "site"))
    field = fb.Model(fb.Exponential(("x", "y"), length=2), noise=0.05).condition(data)
    monkeypatch.setattr(fb.Kernel, "matrix", lambda self, a, b: shapes.append(a.shape) or matrix(self, a, b))
    out = field.predict(x=np.arange(11.0), y=np.arange(12.0))
    assert shapes.count((11, 12)) == evaluations
    for day, own in enumerate(values):
        channels, targets = [(points, own, 0.05)], oracle.grid(out.x, out.y)
        oracle.assert_agrees(
            out.isel(day=day), oracle.krige(oracle.radial(0.5, 2), oracle.polynomial(0), channels, targets)
        )

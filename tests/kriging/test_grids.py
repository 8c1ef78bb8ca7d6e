"""The solvers for even grids against the oracle: by windows on a plane, and by rings on the globe."""

import pickle

import numpy as np
import oracle
import pytest
import xarray as xr
from scipy import linalg

import fieldblup as fb
from fieldblup.kriging import interior
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.solvers import Structure, choose
from fieldblup.measures.sites import Sites

XY = ("x", "y")
KERNELS = {
    "rough": (fb.Matern(XY, nu=0.6, length=150), oracle.radial(0.6, 150), 0.0),
    "smooth": (fb.Matern52(XY, length=6), oracle.radial(2.5, 6), 0.0),
    "turned": (fb.Matern32(XY, length={"x": 14, "y": 5}, angle=30), oracle.radial(1.5, [14, 5], 1.0, 30), 0.0),
    "noisy": (fb.Matern32(XY, length=8), oracle.radial(1.5, 8), 0.05),
    "nested": (
        fb.Matern52(XY, length=2) + 2.0 * fb.Exponential(XY, length=40) + 0.1 * fb.Nugget(),
        oracle.added(oracle.radial(2.5, 2), oracle.radial(0.5, 40, 2.0), oracle.nugget(0.1)),
        0.0,
    ),
}
X, Y = np.arange(34.0), 1.5 * np.arange(36.0)[::-1]


@pytest.fixture
def no_stand_in(monkeypatch):
    """The grids are then too large for the dense solver to stand in for a window."""
    monkeypatch.setattr(fb.limits, "EXACT", 100)


def drawn(covariance, axes, names="xyz"):
    points = oracle.grid(*axes)
    root = linalg.cholesky(covariance(points, points) + 1e-9 * np.eye(len(points)), lower=True)
    values = root @ np.random.default_rng(0).normal(size=len(points))
    return xr.DataArray(values.reshape([len(axis) for axis in axes]), dict(zip(names, axes, strict=False)))


def assert_close(out, covariance, data, noise, degree=1, orders=None, every=7, kind="exact"):
    """At some of the targets of a grid, its corners among them."""
    out = out.isel({dim: np.r_[0 : size - 1 : every, size - 1] for dim, size in out.sizes.items()})
    channels = [(oracle.grid(*(data[dim].values for dim in data.dims)), data.values, noise)]
    targets = oracle.grid(*(out[dim].values for dim in data.dims))
    prediction, mse = oracle.krige(covariance, oracle.polynomial(degree), channels, targets, orders)
    np.testing.assert_allclose(out.prediction.values.ravel(), prediction, rtol=0, atol=1e-8)
    variance = out.standard_error.values.ravel() ** 2
    assert out.attrs["standard_error_kind"] == kind
    assert (variance >= mse - 1e-11).all()
    if kind == "exact":
        np.testing.assert_allclose(variance, mse, rtol=2e-3, atol=1e-11)


@pytest.mark.usefixtures("no_stand_in")
@pytest.mark.parametrize("name", KERNELS)
def test_a_stationary_kernel_at_any_step_and_beyond_the_edges(name):
    kernel, covariance, noise = KERNELS[name]
    data = drawn(covariance, [X, Y])
    field = fb.Model(kernel, "linear", noise).condition(data)
    assert field.solver == "stationary"
    for x, y in [
        (np.linspace(0, 33, 100), np.linspace(0, 52.5, 71)),
        (np.linspace(-5, 34, 150), np.linspace(0, 55, 170)),
    ]:
        assert_close(field.predict(x=x, y=y), covariance, data, noise)


@pytest.mark.usefixtures("no_stand_in")
@pytest.mark.parametrize("name", ["rough", "noisy", "nested"])
def test_a_few_gaps_keep_the_error_exact(name):
    kernel, covariance, noise = KERNELS[name]
    data = drawn(covariance, [X, Y])
    data[0, 0] = data[20, 7] = data[9:13, 22:25] = np.nan
    out = (
        fb.Model(kernel, "linear", noise).condition(data).predict(x=np.arange(-1, 33.1, 0.5), y=np.arange(0, 53, 0.75))
    )
    assert out.attrs["solver"] == "stationary"
    assert_close(out, covariance, data, noise, every=3)


@pytest.mark.usefixtures("no_stand_in")
def test_deep_in_a_lake_the_error_is_called_a_bound_and_elsewhere_exact():
    kernel, covariance, _ = KERNELS["rough"]
    data = drawn(covariance, [np.arange(90.0), np.arange(20.0)])
    data[:10, :17] = np.nan
    field = fb.Model(kernel, "linear").condition(data)
    assert_close(field.predict(), covariance, data, 0.0, every=3, kind="approximate")
    assert "upper bound" in field.predict().attrs["notes"]
    assert_close(field.predict(x=np.arange(60, 89, 0.5)), covariance, data, 0.0)


@pytest.mark.usefixtures("no_stand_in")
def test_a_withheld_block_that_gets_a_bound_is_called_approximate(monkeypatch):
    monkeypatch.setattr("fieldblup.kriging.stationary.grid._DEEP", 2)
    kernel, covariance, _ = KERNELS["rough"]
    data = drawn(covariance, [np.arange(121.0), np.arange(11.0)])
    out = fb.Model(kernel).condition(data).cross_validate(blocks={"x": 11}, folds=11)
    assert (out.attrs["solver"], out.attrs["standard_error_kind"]) == ("stationary", "approximate")


@pytest.mark.usefixtures("no_stand_in")
@pytest.mark.parametrize(("nu", "spared"), [(0.5, True), (2.5, False)])
def test_the_trends_uncertainty_is_left_out_only_where_it_is_negligible(nu, spared, monkeypatch):
    kernel, covariance = fb.Matern(XY, nu=nu, length=10), oracle.radial(nu, 10)
    data, target = drawn(covariance, [X, Y]), {"x": np.arange(-3, 33.1, 0.5), "y": np.arange(0, 52, 0.6)}
    counted = fb.Model(kernel).condition(data).predict(target).standard_error
    monkeypatch.setattr(interior, "LEAST_NODES", 1000)
    field = fb.Model(kernel).condition(data)
    error, inside = field.predict(target).standard_error, {"x": slice(0, None)}
    assert (error**2 < counted**2 - 1e-12).any() == spared
    np.testing.assert_allclose(error, counted, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(error[:6], counted[:6], rtol=1e-12)
    alone = field.predict(x=error.sel(inside).x, y=error.y).standard_error
    np.testing.assert_allclose(alone**2, error.sel(inside) ** 2, rtol=0, atol=1e-14)


def test_the_error_does_not_depend_on_chunks_nor_on_whether_targets_are_points():
    kernel, covariance, _ = KERNELS["turned"]
    data = drawn(covariance, [X, Y])
    data[5, 5] = np.nan
    field = pickle.loads(pickle.dumps(fb.Model(kernel).condition(data)))
    target = {"x": np.linspace(-1, 33, 60), "y": np.linspace(0, 52.5, 50)}
    whole = field.predict(target)
    xr.testing.assert_allclose(field.predict(target, chunks=37).compute(), whole, rtol=0, atol=1e-10)
    points = {name: xr.DataArray(values[:50], dims="point") for name, values in target.items()}
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(field)).predict(points), whole.sel(points), rtol=0, atol=1e-10)


@pytest.mark.usefixtures("no_stand_in")
@pytest.mark.parametrize("shape", [(1100,), (12, 10, 9)])
def test_one_and_three_dimensions(shape):
    axes, covariance = [np.arange(float(size)) for size in shape], oracle.radial(0.8, 4)
    data = drawn(covariance, axes)
    field = fb.Model(fb.Matern(tuple("xyz"[: len(shape)]), nu=0.8, length=4)).condition(data)
    assert field.solver == "stationary"
    target = {
        dim: np.linspace(0, size - 1, 2 * size + 7 if size > 99 else 2 * size - 1) for dim, size in data.sizes.items()
    }
    assert_close(field.predict(target), covariance, data, 0.0, degree=0, every=3)


@pytest.mark.usefixtures("no_stand_in")
def test_derivatives_of_a_sum_of_noisy_products():
    kernel = fb.Matern52("x", length=4) * fb.Matern32("y", length=6) + 0.3 * fb.Matern32(
        "x", length=2
    ) * fb.Exponential("y", length=2)
    covariance = oracle.added(oracle.separable([2.5, 1.5], [4, 6]), oracle.separable([1.5, 0.5], [2, 2], 0.3))
    data = drawn(covariance, [X, Y])
    out = fb.Model(kernel, "linear", 0.01).condition(data).predict(x=np.arange(0, 33, 0.25), derivative="x")
    assert out.attrs["solver"] == "stationary"
    assert_close(out, covariance, data, 0.01, orders=(1, 0))


def test_known_targets_buy_a_cheaper_solver_with_a_stated_bound():
    sites = Sites.points(x=np.arange(100.0)[:, None], y=np.arange(100.0)[None])
    present = np.random.default_rng(0).random(sites.shape) > 0.35
    structure = Structure(KERNELS["turned"][0], Observations((Channel(sites, np.array(0.0), present),)))
    exact, quick = choose(structure), choose(structure, targets=3500)
    assert (exact.name, exact.error_is_bound, exact.likelihood_order) == ("dense", False, present.sum())
    assert (quick.name, quick.error_is_bound, quick.likelihood_order) == ("cg", True, np.inf)
    assert choose(structure, targets=3500, likelihood=True).name == "dense"


@pytest.mark.parametrize(("nugget", "noise", "gaps"), [(0, 0, False), (0, 0, True), (0.1, 0, False), (0, 0.05, True)])
def test_a_global_grid_with_poles(nugget, noise, gaps, monkeypatch):
    monkeypatch.setattr("fieldblup.kriging.solvers.circulant._DENSE_IS_QUICK", 100)
    lat, lon = np.linspace(90, -90, 13), np.arange(0.0, 360, 15)
    covariance = oracle.added(oracle.chordal(1.2, 3000), oracle.nugget(nugget))
    data = drawn(covariance, [lat, lon], ("lat", "lon"))
    data[[0, -1]] = data[[0, -1], :1].values
    if gaps:
        data[3:5, 4:6] = data[8, 23] = np.nan
    kernel = fb.Matern(("lat", "lon"), nu=1.2, length=3000, sphere=True) + nugget * fb.Nugget()
    model = fb.Model(kernel, noise=noise)
    field, dense = (
        model.condition(data, solver=name) for name in ("circulant+schur" if gaps else "circulant", "dense")
    )
    distinct = data.copy()
    distinct[[0, -1], 1:] = data[[0, -1], 1:] if nugget or noise else np.nan
    for around in (np.arange(0, 360, 3.75), np.linspace(1, 340, 113)):
        out = field.predict(lat=np.linspace(-90, 90, 19), lon=around)
        assert_close(out, covariance, distinct, noise, degree=0, every=3)
    points = {"lat": ("point", [3.0, 88.0]), "lon": ("point", [100.0, 7.0])}
    xr.testing.assert_allclose(field.predict(points), dense.predict(points), atol=1e-9)
    xr.testing.assert_allclose(field.cross_validate(), dense.cross_validate(), atol=1e-8)

"""Maps of very many targets from scattered sites, against the oracle."""

import fields
import numpy as np
import oracle
import pytest

import fieldblup as fb
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.operators import treecode
from fieldblup.kriging.solvers import Structure, choose
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.nugget import spelled_out

XY = ("x", "y")
KERNELS = {
    "turned": (
        fb.Matern(XY, nu=0.8, length={"x": 30, "y": 12}, angle=30) + 0.1 * fb.Nugget(),
        oracle.added(oracle.radial(0.8, [30, 12], 1.0, 30), oracle.nugget(0.1)),
    ),
    "product": (fb.Exponential("x", length=20) * fb.Matern32("y", length=9), oracle.separable([0.5, 1.5], [20, 9])),
    "sphere": (fb.Matern32(XY, length=900, sphere=True), oracle.chordal(1.5, 900)),
}


@pytest.mark.parametrize("on_grid", [True, False])
@pytest.mark.parametrize("name", KERNELS)
def test_a_treecode_is_the_plain_sum(name, on_grid):
    (kernel, covariance), rng = KERNELS[name], np.random.default_rng(0)
    x, y = rng.permutation(np.linspace(-90, 90, 120)), np.linspace(170, -180, 130)
    targets, weights = oracle.grid(x, y), rng.normal(size=(2, 200))
    sources = np.vstack([rng.uniform(-80, 80, (199, 2)), targets[len(y) + 5]])
    target = Sites.points(x=x[None], y=y[:, None]) if on_grid else Sites.points(x=targets[:, 0], y=targets[:, 1])
    tree = treecode.Treecode(spelled_out(kernel), Sites.points(x=sources[:, 0], y=sources[:, 1]), target)
    sums = tree.apply(weights[..., None])[..., 0]
    sums = sums.reshape(2, len(y), -1).mT.reshape(2, -1) if on_grid else sums
    some = np.r_[len(y) + 5, 0 : len(targets) : 37]
    np.testing.assert_allclose(sums[:, some], weights @ covariance(sources, targets[some]), rtol=0, atol=1e-8)


def test_a_treecode_evaluates_few_pairs_and_needs_an_analytic_kernel(monkeypatch):
    source = Sites.points(**dict(zip(XY, np.random.default_rng(0).uniform(0, 100, (2, 300)), strict=True)))
    target = Sites.points(x=np.linspace(0, 100, 400)[:, None], y=np.linspace(0, 100, 400)[None])
    assert treecode.Treecode.of(fb.Spherical(XY, length=30), source, target) is None
    pairs, correlation = [], fb.Exponential.correlation
    monkeypatch.setattr(fb.Exponential, "correlation", lambda self, r: pairs.append(r.size) or correlation(self, r))
    treecode.Treecode.of(fb.Exponential(XY, length=30), source, target).apply(np.ones((1, 300, 1)))
    assert sum(pairs) < source.size * target.size / 4


def test_the_prediction_stays_exact_and_the_error_is_a_close_bound():
    kernel, covariance = KERNELS["turned"]
    data, x = fields.scattered(covariance, 400), np.linspace(-3, 100, 300)
    out = fb.Model(kernel, "linear").condition(data, solver="dense+bound").predict(x=x, y=x)
    assert out.attrs["standard_error_kind"] == "approximate" and "upper bound" in out.attrs["notes"]
    out = out.transpose(*XY).isel(x=slice(None, None, 23), y=slice(None, None, 23))
    channels = [(np.c_[data.x, data.y], data.values, 0.0)]
    prediction, mse = oracle.krige(covariance, oracle.polynomial(1), channels, oracle.grid(x[::23], x[::23]))
    np.testing.assert_allclose(out.prediction.values.ravel(), prediction, rtol=0, atol=1e-8)
    ratio = out.standard_error.values.ravel() ** 2 / mse
    assert ratio.min() > 1 - 1e-9 and ratio.max() < 1.02


@pytest.mark.parametrize(
    ("sites", "targets", "name"), [(3000, 10**5, "dense+bound"), (3000, 1000, "dense"), (150, 10**6, "dense")]
)
def test_the_exact_error_is_given_up_only_for_many_sites_and_targets(sites, targets, name):
    x, y = np.random.default_rng(0).random((2, sites))
    structure = Structure(fb.Exponential(XY, length=1), Observations((Channel(Sites.points(x=x, y=y), np.array(0.0)),)))
    assert choose(structure, targets=targets).name == name
    assert choose(structure).name == "dense"


def test_a_long_uneven_line_is_not_taken_for_a_cheap_grid():
    sites = Sites.points(t=np.sort(np.random.default_rng(0).random(3000)))
    structure = Structure(fb.Matern("t", nu=1.2, length=1), Observations((Channel(sites, np.array(0.0)),)))
    assert choose(structure, targets=50_000).name == "dense+bound"

"""A kernel, a transform, a solver and a format each take one definition and one entry in a registry.

A support takes a definition alone.
"""

import sys
from dataclasses import dataclass
from types import SimpleNamespace

import fields
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from command_line import refused, run

import fieldblup as fb
from fieldblup.io import formats
from fieldblup.io.tables.frames import table_of
from fieldblup.kriging import solvers
from fieldblup.kriging.basis import TrendSpec
from fieldblup.kriging.blup import Blup
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.operators.transfer import Transfer
from fieldblup.kriging.solvers.base import DualSolver, Evaluation, Plan, Registry, dense_cost
from fieldblup.kriging.solvers.composed import Composed
from fieldblup.kriging.solvers.iterative import VecchiaPreconditioner
from fieldblup.kriging.solvers.spectral import Spectral
from fieldblup.kriging.solvers.variance import NeighbourhoodBound
from fieldblup.measures.sites import Sites
from fieldblup.measures.supports import SupportKind
from fieldblup.model import kernels
from fieldblup.model.transforms import TRANSFORMS, Transform

XY = ("x", "y")
DATA = fields.scattered(oracle.radial(1.5, [30, 30]), 25, noise=0.05)
MODEL = fb.Model(fb.Matern32(XY, length=30), noise=0.05)
PREDICT = "predict in.csv out.csv --grid x=40 --grid y=60"


@pytest.fixture(autouse=True)
def saved(in_empty_folder):
    DATA.to_dataframe().to_csv("in.csv", index=False)
    MODEL.save("m.json")


def assert_written(model):
    expected = model.condition(DATA, solver="dense").predict(x=40, y=60).to_array()
    np.testing.assert_allclose(pd.read_csv("out.csv").loc[0, ["prediction", "standard_error"]], expected, atol=1e-6)


class Cauchy(fb.Stationary):
    def correlation(self, r):
        return 1 / (1 + r**2)


def test_a_kernel(monkeypatch):
    monkeypatch.setitem(kernels.BY_VERSION, max(kernels.BY_VERSION) + 1, (Cauchy,))
    monkeypatch.setitem(kernels.FAMILIES, "Cauchy", Cauchy)  # made from BY_VERSION at import
    model = fb.Model(Cauchy(XY), noise=0.05).fit(DATA)
    model.save("m.json")
    assert fb.Model.load("m.json") == model
    run(f"{PREDICT} --model m.json")
    assert_written(model)


@dataclass(frozen=True)
class Asinh(Transform):
    width: float

    def forward(self, z):
        return np.arcsinh(z / self.width)

    def inverse(self, y):
        return self.width * np.sinh(y)

    def log_jacobian(self, z):
        return -np.log(np.hypot(z, self.width))


def test_a_transform(monkeypatch):
    monkeypatch.setitem(TRANSFORMS, "Asinh", Asinh)
    fb.Model(fb.Matern32(XY), noise=0.05).save("open.json")
    run("fit in.csv fitted.json --model open.json --transform asinh:2")
    model = fb.Model.load("fitted.json")
    assert model.transform == Asinh(2.0)
    run(f"{PREDICT} --model fitted.json")
    assert_written(model)
    assert "asinh" in refused("fit in.csv other.json --transform asinh")
    with pytest.raises(fb.InputError, match="or Asinh"):
        MODEL.replace(transform="unknown")


class Inverse(DualSolver):
    name = "inverse"

    @classmethod
    def plan(cls, structure, registry):
        return Plan(cls.name, lambda: cls(structure), dense_cost(structure.observations.size), preferred=False)

    def __init__(self, structure):
        self.kernel, self.sites = structure.kernel, structure.observations.sites
        noise = np.eye(self.sites.size) * structure.observations.noise
        self.inverse = np.linalg.inv(self.kernel.matrix(self.sites, self.sites) + noise)

    def solve(self, values):
        return values @ self.inverse

    def evaluate(self, target, slices, functions, error, where):
        k = self.kernel.matrix(target, self.sites)
        values = np.moveaxis(k @ slices.data.T, -1, 0)
        if not error:
            return Evaluation(values)
        trend = [] if functions is None else [np.moveaxis(k @ functions.data.T, -1, 0)]
        return Evaluation(values, trend, [[(self.kernel.diagonal(target) - np.vecdot(k @ self.inverse, k))[None]]])

    def memory(self, target, rows):
        return 2 * target.size * self.sites.size


def test_a_solver(monkeypatch):
    monkeypatch.setattr(solvers, "SOLVERS", (*solvers.SOLVERS, Inverse))
    assert "solver inverse" in run(f"{PREDICT} --model m.json --solver inverse").stderr
    assert_written(MODEL)


class SiteOperator:
    def __init__(self, structure):
        self.kernel = structure.kernel
        self.observations = structure.observations

    def times(self, weights):
        return self.at_targets(weights, self.observations.sites) + self.observations.noise * weights

    def at_targets(self, weights, target):
        return Transfer(self.kernel, self.observations.sites, target)(weights)


class Scattered(Composed):
    name = "scattered"

    @classmethod
    def plan(cls, structure, registry):
        def build():
            return cls(SiteOperator(structure), VecchiaPreconditioner(structure), NeighbourhoodBound(structure))

        return Plan(cls.name, build, dense_cost(structure.observations.size), preferred=False, error_is_bound=True)


def test_a_solver_from_an_operator_a_preconditioner_and_a_rule(monkeypatch):
    """So few sites are all in one neighbourhood, where the bound is the exact variance."""
    monkeypatch.setattr(solvers, "SOLVERS", (*solvers.SOLVERS, Scattered))
    x = np.array([-10.0, 35, 80])
    out = MODEL.condition(DATA, solver="scattered").predict(x=x, y=x)
    channels = [(np.c_[DATA.x, DATA.y], DATA.values, 0.05)]
    expected = oracle.krige(oracle.radial(1.5, 30), oracle.polynomial(0), channels, oracle.grid(x, x))
    oracle.assert_agrees(out.transpose(*XY), expected)
    assert "conjugate gradients" in out.attrs["notes"] and "upper bound" in out.attrs["notes"]


class Renamed(Spectral):
    name = "renamed"


class PreferredInverse(Inverse):
    @classmethod
    def plan(cls, structure, registry):
        return Plan(cls.name, lambda: cls(structure), dense_cost(structure.observations.size))


def test_one_entry_lets_other_solvers_build_on_a_new_one(monkeypatch):
    unmixed, *others = solvers.SOLVERS
    x = np.arange(6.0)
    grid = xr.DataArray(np.random.default_rng(0).normal(size=(6, 6)), {"x": x, "y": x})
    product = fb.Matern32("x", length=2) * fb.Matern32("y", length=3)
    monkeypatch.setattr(solvers, "SOLVERS", (unmixed, Renamed, *others))
    assert fb.Model(product + 0.1 * fb.Nugget()).condition(grid.where(grid < 1)).solver == "renamed+schur+nugget"

    monkeypatch.setattr(solvers, "SOLVERS", (unmixed, PreferredInverse, *others))
    both = xr.Dataset({"a": DATA, "b": DATA**2})
    model = fb.Model(
        fb.Coregional("variable", ["a", "b"], [[1, 0.5], [0.5, 2]]) * fb.Matern32(XY, length=30), noise=0.05
    )
    field = model.condition(both)
    assert field.solver == "inverse+unmixed"
    xr.testing.assert_allclose(field.predict(x=40, y=60), model.condition(both, solver="dense").predict(x=40, y=60))


@dataclass(frozen=True)
class NodeMeans:
    """Weighted means over shared nodes, which are no product of one functional per coordinate."""

    nodes: Sites
    weights: np.ndarray
    support_kind = SupportKind.IRREGULAR

    @property
    def shape(self):
        return self.weights.shape[:-1]

    @property
    def centres(self):
        return Sites.points(**{name: self.weights @ self.nodes[name].at for name in self.nodes.names})

    def take(self, index):
        return NodeMeans(self.nodes, self.weights[index])

    def covariance(self, kernel, other):
        return np.tensordot(self.weights, self.nodes.covariance(kernel, other), 1)

    def variance(self, kernel):
        return self.covariance(kernel, self).diagonal()

    def trend_values(self, functions):
        return self.nodes.trend_values(functions) @ self.weights.T


def node_means(rng, with_points):
    """Twelve means of which one is missing, the nodes, and each observation's weights on those."""
    nodes = rng.uniform(0, 100, (60, 2))
    weights = rng.random((12, 60)) * (np.arange(60) // 5 == np.arange(12)[:, None])
    weights /= weights.sum(axis=1, keepdims=True)
    present = np.arange(12) != 4
    channels = [Channel(NodeMeans(Sites.points(x=nodes[:, 0], y=nodes[:, 1]), weights), np.array(0.05), present)]
    weights = weights[present]
    if with_points:
        channels.insert(0, Channel(Sites.points(x=nodes[:7, 0], y=nodes[:7, 1]), np.array(0.05)))
        weights = np.vstack([np.eye(7, 60), weights])
    return Observations(tuple(channels)), nodes, weights


@pytest.mark.parametrize("with_points", [False, True])
@pytest.mark.parametrize(("trend", "degree"), [("quadratic", 2), (3.0, -1)])
def test_a_support(trend, degree, with_points):
    rng = np.random.default_rng(0)
    observations, nodes, weights = node_means(rng, with_points)
    values = rng.normal(size=observations.size)
    structure = solvers.Structure(fb.Matern32(XY, length=30), observations)
    plan = solvers.choose(structure, targets=10**9)
    assert plan.name == "dense"
    blup = Blup(structure, plan, TrendSpec(trend))
    x = np.array([-10.0, 35, 80])
    prediction, error = blup.predict(blup.prepare(values[None]), Sites.points(x=x[:, None], y=x[None]))

    covariance = oracle.radial(1.5, 30)
    functions = oracle.polynomial(degree)
    targets = oracle.grid(x, x)
    k = weights @ covariance(nodes, nodes) @ weights.T + 0.05 * np.eye(len(weights))
    f = weights @ functions(nodes / 100, None)
    right = np.vstack([weights @ covariance(nodes, targets), functions(targets / 100, None).T])
    solution = np.linalg.solve(np.block([[k, f], [f.T, np.zeros((f.shape[1],) * 2)]]), right)
    mean = trend if degree < 0 else 0.0
    np.testing.assert_allclose(prediction.ravel(), mean + (values - mean) @ solution[: len(k)], rtol=0, atol=1e-9)
    np.testing.assert_allclose(error.ravel() ** 2, 1 - (solution * right).sum(axis=0), rtol=0, atol=1e-9)
    np.testing.assert_allclose(observations.centres["x"].at, weights @ nodes[:, 0])


def test_only_the_dense_solver_takes_an_irregular_support():
    observations, _, _ = node_means(np.random.default_rng(0), with_points=True)
    structure = solvers.Structure(fb.Matern32(XY, length=30), observations)
    assert [plan.name for plan in Registry(solvers.SOLVERS).offers(structure, solvers.SOLVERS)] == ["dense"]
    with pytest.raises(fb.InputError, match=r"'dense\+bound' cannot take these observations; 'auto'.* 'dense' can"):
        solvers.choose(structure, "dense+bound")
    with pytest.raises(fb.InputError, match="another support"):
        _ = observations.sites


def test_a_format(monkeypatch):
    module = SimpleNamespace(
        read=lambda path, options: table_of(pd.read_json(path), path, options),
        write=lambda result, path, options: result.to_dataframe().reset_index().to_json(path, double_precision=15),
    )
    monkeypatch.setitem(sys.modules, "fieldblup.io.drivers.pandas_json", module)
    added = formats.Format("Pandas' JSON", "pandas_json", (".pjson",), writable=True)
    monkeypatch.setattr(formats, "FORMATS", (*formats.FORMATS, added))
    fb.write(DATA.drop_attrs(), "in.pjson")
    run(f"{PREDICT.replace('in.csv', 'in.pjson')} --var z --model m.json")
    assert_written(MODEL)

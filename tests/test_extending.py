"""A kernel, a transform, a solver and a format each take one definition and one entry in a registry."""

import sys
from dataclasses import dataclass
from types import SimpleNamespace

import fields
import numpy as np
import oracle
import pandas as pd
import pytest
from command_line import refused, run

import fieldblup as fb
from fieldblup.io import formats
from fieldblup.io.tables.frames import table_of
from fieldblup.kriging import solvers
from fieldblup.kriging.solvers.base import DualSolver, Evaluation, Plan, dense_cost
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
    def plan(cls, structure):
        return Plan(cls.name, lambda: cls(structure), dense_cost(structure.observations.size), preferred=False)

    def __init__(self, structure):
        self.kernel, self.sites = structure.kernel, structure.observations.sites
        noise = np.eye(self.sites.size) * structure.observations.noise
        self.inverse = np.linalg.inv(self.kernel.matrix(self.sites, self.sites) + noise)

    def solve(self, values):
        return values @ self.inverse

    def evaluate(self, target, loaded, columns, error, where):
        k = self.kernel.matrix(target, self.sites)
        values = np.moveaxis(k @ loaded.T, -1, 0)
        if not error:
            return Evaluation(values)
        trend = [] if columns is None else [np.moveaxis(k @ columns.T, -1, 0)]
        return Evaluation(values, trend, [[(self.kernel.diagonal(target) - np.vecdot(k @ self.inverse, k))[None]]])

    def cost(self, target, rows):
        return 2 * target.size * self.sites.size


def test_a_solver(monkeypatch):
    monkeypatch.setattr(solvers, "SOLVERS", (*solvers.SOLVERS, Inverse))
    assert "solver inverse" in run(f"{PREDICT} --model m.json --solver inverse").stderr
    assert_written(MODEL)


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

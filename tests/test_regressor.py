"""The scikit-learn regressor."""

import subprocess
import sys

import numpy as np
import oracle
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import check_estimator

import fieldblup as fb


@pytest.mark.filterwarnings("ignore")
def test_it_passes_scikit_learns_checks(monkeypatch):
    """With a quick stand-in for the choice of a model; benchmarks/gstat.py runs them with the real one."""
    monkeypatch.setattr(
        "fieldblup.calls.call.Call.model", lambda call: fb.Model(fb.Gaussian(call.frame.along, 3), noise=0.1)
    )
    check_estimator(fb.KrigingRegressor())


def test_without_a_model_one_is_chosen():
    points = np.random.default_rng(1).uniform(0, 5, (90, 2))
    values = np.sin(points[:, 0]) * points[:, 1]
    assert fb.KrigingRegressor().fit(points[:70], values[:70]).score(points[70:], values[70:]) > 0.98


def test_columns_are_matched_by_name_or_in_order():
    rng = np.random.default_rng(0)
    points, values, targets = rng.uniform(0, 5, (20, 2)), rng.normal(size=20), rng.uniform(0, 5, (6, 2))
    mean, variance = oracle.krige(oracle.radial(1.5, [1, 3]), oracle.polynomial(0), [(points, values, 0.1)], targets)
    regressor = fb.KrigingRegressor(fb.Model(fb.Matern32(("x", "y"), {"x": 1, "y": 3}), noise=0.1))
    for table in (np.asarray, lambda rows: pd.DataFrame(rows[:, ::-1], columns=["y", "x"])):
        found = regressor.fit(table(points), values).predict(table(targets), return_std=True)
        np.testing.assert_allclose(found, [mean, variance**0.5], atol=1e-9)
    with pytest.raises(fb.InputError, match="needs the columns 'x', 'y', but X has 1 features"):
        regressor.fit(points[:, :1], values)


def test_the_package_works_without_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None\nfrom fieldblup import *\nfrom fieldblup import KrigingRegressor"
    errors = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "line 3" in errors and "pip install scikit-learn" in errors


def test_it_takes_a_transform_and_a_solver():
    points = np.random.default_rng(2).uniform(0, 5, (30, 2))
    values = np.exp(np.sin(points).sum(axis=1))
    regressor = fb.KrigingRegressor(fb.Exponential(("x", "y")), y_transform="log", solver="dense").fit(points, values)
    assert (regressor.model_.transform, regressor.field_.solver) == ("log", "dense")
    assert fb.KrigingRegressor(y_transform="log").fit(points, values).model_.transform is not None

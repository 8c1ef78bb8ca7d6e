"""The families beyond Matérn's, the power variogram and tilted axes."""

import json

import numpy as np
import oracle
import pytest
import xarray as xr
from fields import on_sites
from scipy.spatial.transform import Rotation

import fieldblup as fb

XY, XYZ = ("x", "y"), ("x", "y", "z")
FORMULAS = {
    "Circular": ({}, lambda r: 1 - 2 / np.pi * ((s := np.minimum(r, 1)) * np.sqrt(1 - s**2) + np.arcsin(s))),
    "Pentaspherical": ({}, lambda r: (1 - 15 / 8 * r + 5 / 4 * r**3 - 3 / 8 * r**5) * (r < 1)),
    "Cubic": ({}, lambda r: (1 - 7 * r**2 + 35 / 4 * r**3 - 7 / 2 * r**5 + 3 / 4 * r**7) * (r < 1)),
    "Stable": ({"exponent": 1.5}, lambda r: np.exp(-(r**1.5))),
    "HoleEffect": ({}, lambda r: np.sin(r + 1e-30) / (r + 1e-30)),
    "PowerLaw": ({"exponent": 1.3}, lambda r: -(r**1.3)),
}


def of_distance(formula, stretch):
    return lambda a, b, p=None, q=None: formula(np.linalg.norm((a[:, None] - b[None]) @ stretch.T, axis=-1))


def power(exponent, count=2):
    return of_distance(lambda r: -(r**exponent), np.eye(count))


def at(points, names=XY):
    return {name: ("point", column) for name, column in zip(names, points.T, strict=True)}


def drawn(covariance, points, rng, slices):
    """An intrinsic covariance is one once the mean is taken out."""
    centring = np.eye(len(points)) - 1 / len(points)
    values, vectors = np.linalg.eigh(centring @ covariance(points, points) @ centring)
    return rng.normal(size=(slices, len(points))) * np.sqrt(values.clip(0)) @ vectors.T


@pytest.mark.parametrize("family", FORMULAS)
def test_a_family_follows_its_formula_and_is_saved_as_version_2(family, tmp_path):
    rng, (shape, formula) = np.random.default_rng(0), FORMULAS[family]
    points, values, targets = rng.uniform(0, 9, (40, 2)), rng.normal(size=40), rng.uniform(-3, 12, (20, 2))
    model = fb.Model(getattr(fb, family)(XY, length=4, **shape), "linear", 0.1)
    expected = oracle.krige(of_distance(formula, np.eye(2) / 4), oracle.polynomial(1), [(points, values, 0.1)], targets)
    oracle.assert_agrees(model.condition(on_sites(points, values)).predict(at(targets)), expected)
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2
    assert fb.Model.load(tmp_path / "model.json") == model


@pytest.mark.parametrize("family", [fb.Cubic, fb.HoleEffect])
def test_the_derivative_is_the_limit_of_differences(family):
    rng = np.random.default_rng(1)
    field = fb.Model(family(XY, length=3), noise=0.1).condition(
        on_sites(rng.uniform(0, 5, (20, 2)), rng.normal(size=20))
    )
    slope = field.predict(x=2.0, y=2.5, derivative="x")
    difference = field.average(xr.DataArray([-1e3, 1e3], {"x": [1.9995, 2.0005]}), y=2.5)
    for name in ("prediction", "standard_error"):
        assert float(slope[name]) == pytest.approx(float(difference[name]), rel=2e-3)


@pytest.mark.parametrize("exponent", [0.3, 1.0, 1.8])
@pytest.mark.parametrize("options", [{}, {"neighbours": 30}])
def test_a_power_law_holds_far_from_the_data_and_in_validation(exponent, options):
    rng = np.random.default_rng(2)
    points, values = rng.uniform(0, 1, (30, 2)), rng.normal(size=30)
    targets = np.concatenate([rng.uniform(0, 1, (5, 2)), rng.uniform(-40, 40, (5, 2))])
    field = fb.Model(fb.PowerLaw(XY, exponent=exponent), noise=0.01).condition(on_sites(points, values), **options)
    constant = oracle.polynomial(0)
    mean, covariance = oracle.krige(power(exponent), constant, [(points, values, 0.01)], targets, full=True)
    oracle.assert_agrees(field.predict(at(targets)), (mean, covariance.diagonal()), tolerance=1e-7)
    total = field.average(on_sites(targets, np.full(10, 0.1)))
    oracle.assert_agrees(total, (mean.mean(), covariance.mean()), tolerance=1e-7)
    left_out = oracle.krige(power(exponent), constant, [(points[1:], values[1:], 0.01)], points[:1])
    oracle.assert_agrees(field.cross_validate().isel(site=0), (left_out[0], left_out[1] + 0.01), tolerance=1e-7)
    spread = field.simulate(2000, at(targets), seed=0).std("realisation")
    np.testing.assert_allclose(spread, np.sqrt(covariance.diagonal()), rtol=0.07)
    assert np.isnan(field.trend.standard_error.sel(term="constant"))


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_a_power_law_on_a_grid(noise):
    x, y = np.arange(36.0), np.arange(32.0)
    values = np.random.default_rng(3).normal(size=(36, 32)).cumsum(0)
    field = fb.Model(fb.PowerLaw(XY, exponent=1.2), noise=noise).condition(xr.DataArray(values, {"x": x, "y": y}))
    u, v = np.array([-300.0, -4, 0.5, 17.25, 90]), np.array([0.5, 12.5, 33])
    data = [(oracle.grid(x, y), values, noise)]
    mean, variance = oracle.krige(power(1.2), oracle.polynomial(0), data, oracle.grid(u, v))
    out = field.predict(x=u, y=v)
    assert field.solver != "dense"
    np.testing.assert_allclose(out.prediction.values.ravel(), mean, atol=1e-4)
    np.testing.assert_allclose(out.standard_error.values.ravel(), variance**0.5, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-5, 1e4])
def test_a_power_law_is_fitted_in_any_unit(unit):
    rng = np.random.default_rng(4)
    points = rng.uniform(0, 10, (80, 2))
    data = xr.concat([on_sites(points * unit, row) for row in drawn(power(1.3), points, rng, 40)], "slice")
    model = fb.Model(fb.PowerLaw(XY)).fit(data)
    for kernel, tolerance in ((model.kernel, 0.06), (fb.variogram(data).fit(fb.PowerLaw(XY)), 0.15)):
        exponent = kernel.factors[0].exponent
        assert exponent == pytest.approx(1.3, abs=tolerance)
        assert kernel.terms[0].variance * unit**exponent == pytest.approx(1, abs=2 * tolerance)
    assert "exponent x, y" in repr(model.report) and "nan" not in repr(model.report)
    assert model.log_likelihood(data) == pytest.approx(model.report.log_likelihood)
    with pytest.raises(fb.InputError, match=r"intrinsic.*reml"):
        fb.Model(fb.PowerLaw(XY)).fit(data, "ml")


def test_a_stable_exponent_stops_below_two():
    x = np.arange(60.0)
    data = xr.DataArray(np.sin(x / 6), {"x": x})
    assert 1.9 < fb.Model(fb.Stable("x"), noise=1e-4).fit(data).kernel.factors[0].parameters["exponent"] <= 2
    with pytest.warns(fb.FieldblupWarning, match="exponent"):
        assert 1.9 < fb.variogram(data.x * 1.0).fit(fb.PowerLaw("x")).factors[0].exponent < 2


def tilted(angle=55, dip=20, roll=25):
    axes = Rotation.from_euler("ZYX", [angle, -dip, roll], degrees=True).as_matrix().T
    return axes / np.array([[8], [3], [1]])


def test_dip_and_roll_turn_the_axes(tmp_path):
    rng = np.random.default_rng(5)
    points, values, targets = rng.uniform(0, 5, (40, 3)), rng.normal(size=40), rng.uniform(0, 5, (9, 3))
    model = fb.Model(fb.Exponential(XYZ, {"x": 8, "y": 3, "z": 1}, angle=55, dip=20, roll=25))
    covariance = of_distance(lambda r: np.exp(-r), tilted())
    expected = oracle.krige(covariance, oracle.polynomial(0), [(points, values, 0)], targets)
    oracle.assert_agrees(model.condition(on_sites(points, values, XYZ)).predict(at(targets, XYZ)), expected)
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2


def test_dip_and_roll_are_fitted():
    rng = np.random.default_rng(6)
    points = rng.uniform(0, 6, (70, 3))
    rows = drawn(of_distance(lambda r: np.exp(-r), tilted()), points, rng, 100)
    data = xr.concat([on_sites(points, row, XYZ) for row in rows], "slice")
    model = fb.Model(1.0 * fb.Exponential(XYZ, angle="estimate", dip="estimate", roll="estimate")).fit(data)
    stretch = model.kernel.factors[0].geometry.stretch
    ratios = np.linalg.svd(stretch @ np.linalg.inv(tilted()), compute_uv=False)
    np.testing.assert_allclose(ratios, 1, atol=0.15)
    assert model.report.parameters.status["roll x, y, z"] == "estimated"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fb.Model(fb.PowerLaw("x", exponent=1), trend=0.0), "intrinsic.*constant"),
        (lambda: fb.Model(fb.PowerLaw("x", exponent=1), trend=[fb.Power(x=1)]), "intrinsic.*constant"),
        (lambda: fb.PowerLaw("x") * fb.Exponential("t"), "intrinsic.*product"),
        (lambda: fb.PowerLaw("x", exponent=2), "between 0 and 2"),
        (lambda: fb.PowerLaw("x", length=None), "length of PowerLaw from its variance"),
        (lambda: fb.Stable("x", exponent=2.1), "not positive definite"),
        (lambda: fb.Circular(XYZ), "not positive definite in 3"),
        (lambda: fb.Circular(XY, sphere=True), "not positive definite in 3"),
        (lambda: fb.Exponential(XY, dip=10), "need three"),
    ],
)
def test_impossible_kernels_are_refused(make, message):
    with pytest.raises(fb.InputError, match=message):
        make()

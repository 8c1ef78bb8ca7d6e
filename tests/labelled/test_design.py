"""Designs without data, their efficiency, and the planning of observations."""

import itertools
import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr

import fieldblup as fb

KERNEL = fb.Matern32("x", length=2) * fb.Exponential("y", length=3)
GRID = {"x": np.array([0.0, 1, 3]), "y": np.array([2.0, 0])}
TARGET = {"x": [-1, 1, 2.2], "y": [0.0, 5]}


def test_a_design_can_be_made_from_a_field():
    field = fb.Model(KERNEL).condition(xr.DataArray(np.ones((3, 2)), GRID))
    np.testing.assert_allclose(fb.Design(field).standard_error(TARGET), field.predict(TARGET).standard_error, atol=1e-7)


def test_a_design_has_the_errors_of_its_field():
    data = xr.DataArray(np.random.default_rng(0).normal(size=(2, 3, 2)), {"day": [1, 2], **GRID})
    data[:, 1, 1] = np.nan
    model = fb.Model(KERNEL, "linear", {(): 0.1, "x": 0.3})
    field = model.condition(data, {"x": data.isel(x=[0])})
    expected = field.predict(TARGET, derivative="x").standard_error.isel(day=0, drop=True)
    planned = model.design(data[0].notnull(), {"x": {"x": [0.0], "y": GRID["y"]}})
    for design in (field.design, pickle.loads(pickle.dumps(planned))):
        xr.testing.assert_allclose(design.standard_error(TARGET, derivative="x").reset_coords(drop=True), expected)
    xr.testing.assert_allclose(field.design.trend_covariance, field.trend.covariance.isel(day=0, drop=True))
    assert field.design.standard_error(TARGET, where=data.day == 2).isnull().all(["x", "y"]).values.tolist() == [1, 0]
    assert planned.standard_error(TARGET, chunks=2).chunks


@pytest.mark.parametrize(
    "ends",
    [
        ("2001-01-01", "2001-01-04"),
        (np.datetime64("2001-01-01"), np.datetime64("2001-01-04")),
        (pd.Timestamp("2001-01-01"), pd.Timestamp("2001-01-04")),
        (np.timedelta64(0, "D"), np.timedelta64(3, "D")),
        (pd.Timedelta(0), pd.Timedelta("3D")),
    ],
    ids=repr,
)
def test_intervals_of_time(ends):
    target = np.timedelta64(4, "D") if "delta" in repr(ends) else "2001-01-05"
    timed = fb.Model(fb.Matern32("t", "2D"), "linear").design({"t": fb.Interval(*ends)}).standard_error(t=target)
    plain = fb.Model(fb.Matern32("t", 2), "linear").design({"t": fb.Interval(0, 3)}).standard_error(t=4)
    assert timed.item() == pytest.approx(plain.item())


def test_efficiency_is_a_ratio_of_mses():
    model = fb.Model(KERNEL, "linear")
    design = fb.Model(KERNEL, "linear", 0.01).design(GRID, {"x": {"x": [1.0], "y": [0.0]}})
    for along, y in ((None, fb.Interval(0, 2)), ("x", GRID["y"])):
        for target in (TARGET, {"x": fb.Cells([2, 4]), "y": 1.0}):
            best = model.design({"x": fb.Interval(0, 3), "y": y}).standard_error(target)
            expected = (best / design.standard_error(target)) ** 2
            xr.testing.assert_allclose(design.efficiency(target, along=along), expected)
    assert model.design(GRID).efficiency(x=[1, 1.5], y=0).values.tolist() == [1, 0]


def test_the_continuous_design_of_stations_and_of_cells():
    model = fb.Model(fb.Exponential(("x", "y"), 2) * fb.Exponential("t", 1))
    stations = {"x": ("station", [0, 1, 3]), "y": ("station", [1, 0, 2])}
    design = model.design(stations | {"t": fb.Cells([0, 1, 2])})
    expected = model.design(stations | {"t": fb.Interval(0, 2)}).standard_error(x=1, y=1, t=3)
    assert design.continuous("t").standard_error(x=1, y=1, t=3) == pytest.approx(expected.item())
    with pytest.raises(fb.InputError, match="no closed-form measure"):
        design.efficiency(x=1, y=1, t=3)


@pytest.mark.parametrize("noise", [0, 0.2])
def test_next_sites_are_the_best_of_all_pairs(noise):
    model, covariance = fb.Model(KERNEL, "linear", noise), oracle.separable((1.5, 0.5), (2, 3))
    region = {"x": np.linspace(0, 5, 6), "y": np.array([0, 1.5, 3])}
    points = oracle.grid(*region.values())

    def mean_mse(*more):
        sites = np.vstack([oracle.grid(*GRID.values()), *more])
        channels = [(sites, np.zeros(len(sites)), noise + 1e-12)]
        return oracle.krige(covariance, oracle.polynomial(1), channels, points)[1].mean()

    sites = model.design(GRID).next_sites(2, region)
    chosen = np.stack([sites.x, sites.y], axis=1)
    expected = [mean_mse(), mean_mse(chosen[0]), mean_mse(*chosen)]
    np.testing.assert_allclose(np.square([sites.standard_error_before, *sites.standard_error]), expected, atol=1e-9)
    assert expected[2] == pytest.approx(min(mean_mse(*pair) for pair in itertools.combinations(points, 2)))


def test_next_sites_among_candidates_for_a_masked_region_and_a_slope():
    model = fb.Model(fb.Matern32(("x", "y"), 2))
    wells = xr.Dataset(coords={"well": list("abc"), "x": ("well", [0.0, 4, 9]), "y": ("well", [0.0, 1, 9])})
    east = xr.DataArray(np.arange(6) > 2, {"x": np.arange(6)})
    sites = model.design(GRID).next_sites(
        1, x=east.x, y=[0.5, 1], where=east, derivative="x", candidates=wells, noise=0
    )
    assert sites.well.values.tolist() == ["b"]
    x, y = np.vstack([oracle.grid(*GRID.values()), [4, 1]]).T
    after = model.design({"x": ("s", x), "y": ("s", y)}).standard_error(x=[3, 4, 5], y=[0.5, 1], derivative="x")
    assert sites.standard_error.item() ** 2 == pytest.approx((after**2).mean().item())
    with pytest.raises(fb.InputError, match="Only 2 of the candidates"):
        model.design(GRID).next_sites(3, TARGET, candidates=wells)


def test_next_sites_beside_survey_lines():
    model, region = fb.Model(KERNEL), {"x": np.arange(4.0), "y": np.arange(5.0)}
    lines, points = (
        model.design(GRID | {"x": x}).next_sites(3, region) for x in (fb.Interval(0, 3), np.linspace(0, 3, 301))
    )
    np.testing.assert_allclose(lines.standard_error, points.standard_error, rtol=1e-3)
    assert not np.isin(lines.y, GRID["y"]).any()


def test_the_coarsest_grid_for_brownian_motion_is_known():
    """Midway between nodes h apart the variance is h/4."""
    grid = fb.Model(fb.Brownian("t")).coarsest_grid(0.3, {"t": (0, 10)})
    assert grid.t.size == 1 + np.ceil(10 / 0.36)
    assert grid.standard_error == pytest.approx(np.sqrt(grid.spacing_t.item() / 4))


@pytest.mark.parametrize("derivatives", [(), ("x", "y")])
def test_the_coarsest_grid_meets_the_error_and_the_next_does_not(derivatives):
    model = fb.Model(fb.Matern32("x", 2) * fb.Matern52("y", 4), "quadratic", 0.001)
    grid = model.coarsest_grid(0.15, {"x": (0, 12), "y": fb.Interval(0, 12)}, derivatives)

    def largest(cells):
        nodes = {"x": np.linspace(0, 12, cells + 1), "y": np.linspace(0, 12, -(-cells // 2) + 1)}
        design = model.design(nodes, dict.fromkeys(derivatives, nodes))
        return design.standard_error(dict.fromkeys("xy", np.linspace(0, 6, 500))).max().item()

    assert grid.standard_error == pytest.approx(largest(grid.x.size - 1), rel=2e-3)
    assert grid.standard_error <= 0.15 < largest(grid.x.size - 2)


def test_the_coarsest_grid_in_time():
    timed = fb.Model(fb.Matern32("t", "10D")).coarsest_grid(0.1, {"t": ("2001-01-01", "2001-04-11")})
    plain = fb.Model(fb.Matern32("t", 10)).coarsest_grid(0.1, {"t": (0, 100)})
    assert timed.spacing_t / np.timedelta64(1, "D") == pytest.approx(plain.spacing_t.item())


def test_refusals(monkeypatch):
    monkeypatch.setattr("fieldblup.labelled.designs.planning.MOST_NODES", 100)
    model, region = fb.Model(KERNEL), {"x": (0, 9), "y": (0, 9)}
    attempts = {
        "lacks the coordinate 'y'": lambda: model.design({"x": [0, 1]}),
        "names 'z'": lambda: model.design(GRID | {"z": [0, 1]}),
        "mapping from coordinate": lambda: model.design([0, 1]),
        "same Interval": lambda: model.design(GRID, {"x": GRID | {"x": fb.Interval(0, 1)}}),
        "has an extent": lambda: model.design(GRID).continuous("z"),
        "nugget alone": lambda: fb.Model(KERNEL + 0.1 * fb.Nugget()).coarsest_grid(0.2, region),
        "search ends": lambda: model.coarsest_grid(0.01, region),
        "two ends": lambda: model.coarsest_grid(0.1, GRID),
        "whole number": lambda: model.design(GRID).next_sites(0, TARGET),
        "exact solver": lambda: model.design(GRID, neighbours=3).next_sites(1, TARGET),
        "Give fewer": lambda: model.design(GRID).next_sites(1, x=np.arange(99), y=np.arange(99)),
    }
    for message, attempt in attempts.items():
        with pytest.raises(fb.InputError, match=message):
            attempt()


def test_efficiency_across_the_seam_of_longitude():
    model, lon = fb.Model(fb.Matern32("lon", 5)), np.arange(-10.0, 11, 5)
    wrapped = model.design({"lon": xr.DataArray(lon % 360, dims="lon", attrs={"units": "degrees_east"})})
    for target in ([12, -12], fb.Cells([8, 14])):
        np.testing.assert_allclose(wrapped.efficiency(lon=target), model.design({"lon": lon}).efficiency(lon=target))


def test_a_planned_grid_is_a_design():
    model = fb.Model(fb.Gaussian("x", 1))
    grid = model.coarsest_grid(0.001, {"x": (0, 30)})  # the search passes through grids that draw warnings
    largest = model.design(grid).standard_error(x=np.linspace(0, 1, 400)).max()
    assert largest.item() == pytest.approx(grid.standard_error.item(), rel=1e-3)

"""The robust estimator, dips, the cloud, the map and the surface, against loops over all pairs."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fields import on_sites

import fieldblup as fb

RNG = np.random.default_rng(0)
POINTS, VALUES = RNG.uniform(0, 10, (40, 3)), RNG.normal(size=40)
DATA = on_sites(POINTS, VALUES, "xyz")
GRID = xr.DataArray(RNG.normal(size=(6, 7)), {"y": np.arange(6.0), "x": np.arange(7.0)})


def all_pairs(data, names="xy"):
    points = np.transpose([one.values.ravel() for one in xr.broadcast(data, *(data[name] for name in names))[1:]])
    i, j = np.triu_indices(data.size, 1)
    return i, j, points[j] - points[i], data.values.ravel()[j] - data.values.ravel()[i]


@pytest.mark.parametrize("data", [DATA, GRID])
def test_cressie_and_hawkins(data):
    lags, change = all_pairs(data)[2:]
    bins = [change[np.ceil(np.hypot(*lags.T) / 2) == k] for k in (1, 2)]
    expected = [np.mean(abs(one) ** 0.5) ** 4 / (0.914 + 0.988 / len(one)) for one in bins]
    np.testing.assert_allclose(fb.variogram(data, bins=[0, 2, 4], estimator="cressie").semivariance, expected)


def test_the_cloud_names_its_pairs():
    data = DATA.where(DATA.site != 3)
    i, j, lags, change = all_pairs(data)
    near, cloud = (np.hypot(*lags.T) <= 4) & ~np.isnan(change), fb.variogram_cloud(data, cutoff=4)
    np.testing.assert_array_equal([cloud["first"], cloud["second"]], [i[near], j[near]])
    np.testing.assert_allclose([cloud.distance, cloud.semivariance], [np.hypot(*lags[near].T), change[near] ** 2 / 2])
    thinned = fb.variogram_cloud(DATA, cutoff=20, max_pairs=100)
    np.testing.assert_allclose(thinned.semivariance, (VALUES[thinned["first"]] - VALUES[thinned["second"]]) ** 2 / 2)
    assert len(fb.plot.variogram(cloud).axes[0].collections[0].get_offsets()) == near.sum()


@pytest.mark.parametrize("data", [DATA, GRID])
def test_the_map(data):
    (lags, change), found = all_pairs(data)[2:], fb.variogram_map(data, ("x", "y"), bins=2, cutoff=3)
    for x, y in itertools.product(found.lag_x.values, found.lag_y.values):
        inside = (abs(lags - [x, y]) < 0.75).all(axis=1) | (abs(lags + np.array([x, y])) < 0.75).all(axis=1)
        cell = found.sel(lag_x=x, lag_y=y)
        assert cell.pairs == inside.sum()
        np.testing.assert_allclose(cell.semivariance, np.mean(change[inside] ** 2) / 2 if inside.any() else np.nan)
    assert fb.plot.variogram(found).axes[0].get_xlabel() == "lag along x"


def test_the_surface_is_the_same_for_a_grid_and_a_table():
    rng, days = np.random.default_rng(1), np.array([0, 1, 2, 4, 5])
    data = DATA[:9].drop_vars("z") + xr.DataArray(rng.normal(size=(5, 9)), {"day": days}, ("day", "site"))
    data = data.where(rng.random(data.shape) > 0.2)
    lags, change = all_pairs(data, ["x", "y", "day"])[2:]
    data = data.assign_coords(day=pd.Timestamp("2000") + pd.to_timedelta(days, "D"))
    found = fb.variogram_surface(data, bins=[0, 4, 8], time_lags=2)
    for k, place in itertools.product(range(3), range(3)):
        inside = (abs(lags[:, 2]) == k) & (np.ceil(np.hypot(*lags.T[:2]) / 4) == place) & ~np.isnan(change)
        cell = found.sel(time_lag=86400 * k).isel(lag=place)
        assert cell.pairs == inside.sum()
        np.testing.assert_allclose(cell.semivariance, np.mean(change[inside] ** 2) / 2 if inside.any() else np.nan)
    rows = data.stack(row=data.dims).reset_index("row").dropna("row")
    xr.testing.assert_allclose(fb.variogram_surface(rows, bins=[0, 4, 8], time_lags=2), found)
    assert fb.plot.variogram(found).axes[0].get_ylabel() == "lag along day [h]"


def test_dips_determine_a_tilted_kernel():
    names, axis = ("x", "y", "z"), np.arange(12.0)
    truth = 1.0 * fb.Exponential(names, {"x": 8, "y": 4, "z": 2}, angle=30, dip=25, roll=0)
    data = fb.Model(truth, 0.0).simulate(60, seed=0, x=axis, y=axis, z=axis)
    directions, dips = [0, 90, 45, 135, 0, 0, 90, 90, 0], [0, 0, 0, 0, 45, -45, 45, -45, 90]
    sample = fb.variogram(data, names, bins=5, cutoff=6, directions=directions, dips=dips, tolerance=1)
    fitted = sample.fit(1.0 * fb.Exponential(names, dict.fromkeys(names), angle=30, dip="estimate"))
    np.testing.assert_allclose(sample.expected(fitted), sample.expected(truth), rtol=0.06)
    stretches = [kernel.factors[0].geometry.stretch for kernel in (fitted, truth)]
    np.testing.assert_allclose(np.linalg.svd(stretches[0] @ np.linalg.inv(stretches[1]))[1], 1, atol=0.05)
    assert "dip -45°" in str(fb.plot.variogram(sample, fitted).axes[0].get_legend_handles_labels()[1])
    with pytest.raises(fb.InputError, match="have `dips`"):
        fb.variogram(DATA, names, directions=[0, 90]).fit(fb.Exponential(names, dict.fromkeys(names), dip="estimate"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fb.variogram(DATA, estimator="median"), "'matheron', 'cressie'"),
        (lambda: fb.variogram(GRID, directions=0, dips=10), "three coordinates"),
        (lambda: fb.variogram_map(DATA, "x"), "two coordinates"),
        (lambda: fb.variogram_surface(DATA), "Name the coordinate of time"),
        (lambda: fb.variogram_surface(DATA, time="z"), "No site is observed at two times"),
        (lambda: fb.variogram_cloud(DATA, cutoff=1e-6), "Raise `cutoff`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fb.InputError, match=message):
        call()

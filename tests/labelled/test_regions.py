"""Means over polygons and along lines, against the dense oracle on Gauss's nodes and against exact cell means."""

import pickle
import sys

import geopandas
import numpy as np
import oracle
import pandas as pd
import pytest
import shapely
import xarray as xr
from fields import on_sites

import fieldblup as fb

XY = ("x", "y")
RNG = np.random.default_rng(0)
POINTS, VALUES = RNG.uniform(0, 10, (25, 2)), RNG.normal(size=25)
DATA = on_sites(POINTS, VALUES).assign_attrs(units="mm")
KERNEL = fb.Matern32(XY, 3.0) + 0.2 * fb.Nugget()
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def gauss(west, south, east, north, count=14):
    x, w = np.polynomial.legendre.leggauss(count)
    points = oracle.grid(west + (east - west) * (x + 1) / 2, south + (north - south) * (x + 1) / 2)
    return points, np.outer(w, w).ravel() * (east - west) * (north - south)


def exact(rules, points=POINTS, values=VALUES, covariance=None, degree=1):
    """The means of rules of (nodes, weights), and their errors' covariance. The nugget enters as noise."""
    nodes = np.concatenate([own for own, _ in rules])
    weights = np.zeros((len(rules), len(nodes)))
    weights[np.repeat(range(len(rules)), [len(w) for _, w in rules]), range(len(nodes))] = np.concatenate(
        [w / w.sum() for _, w in rules]
    )
    covariance, data = covariance or oracle.radial(1.5, 3.0), [(points, values, 0.2)]
    mean, errors = oracle.krige(covariance, oracle.polynomial(degree), data, nodes, full=True)
    return weights @ mean, weights @ errors @ weights.T


def assert_close(out, mean, variance):
    np.testing.assert_allclose(out.standard_error.values.ravel() ** 2, np.ravel(variance), rtol=0.003)
    np.testing.assert_array_less(
        abs(out.prediction.values.ravel() - np.ravel(mean)), 0.01 * np.sqrt(np.ravel(variance))
    )


def regions():
    (outer, w), (hole, v), (far, u) = gauss(3, -2, 8, 2), gauss(4, -1, 6, 0.5), gauss(40, 30, 41, 31)
    holed = shapely.transform(shapely.box(3, -2, 8, 2) - shapely.box(4, -1, 6, 0.5), lambda points: points @ TURN)
    x, t = np.polynomial.legendre.leggauss(40)
    legs = np.concatenate([np.outer(x + 1, [1.5, 2]) + 1, np.outer(x + 1, [1, 0]) + np.array([4, 5])])
    parts = shapely.MultiPolygon([shapely.box(4, -1, 6, 0.5, ccw=False), shapely.box(40, 30, 41, 31)])
    rules = [
        (np.concatenate([outer, hole]) @ TURN, np.concatenate([w, -v])),
        (np.concatenate([hole, far]), np.concatenate([v, u])),
        (legs, np.concatenate([5 * t, 2 * t])),
    ]
    return [holed, parts, shapely.LineString([(1, 1), (4, 5), (4, 5), (6, 5)])], rules


@pytest.mark.parametrize("options", [{}, {"neighbours": 25}])
def test_holes_parts_and_lines_agree_with_the_oracle(options):
    (shapes, rules), field = regions(), fb.Model(KERNEL, "linear").condition(DATA, **options)
    mean, covariance = exact(rules)
    out = field.average(geopandas.GeoDataFrame(geometry=shapes, index=["b", "a", "c"]), covariance=True)
    assert_close(out, mean, covariance.diagonal())
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    np.testing.assert_allclose(out.error_covariance / scale, covariance / scale, atol=0.003)
    assert list(out.region.values) == list(out.other_region.values) == ["b", "a", "c"]
    assert out.prediction.units == "mm" and "quadrature" in out.notes
    assert_close(field.average(shapes), mean, covariance.diagonal())


@pytest.mark.parametrize("covariance", [False, True])
def test_the_means_carry_their_regions_without_a_variable_for_them(covariance):
    field = fb.Model(KERNEL).condition(DATA)
    boxes = [shapely.box(1, 1, 3, 3), shapely.box(4, 4, 6, 7)]
    table = geopandas.GeoDataFrame({"owner": ["Ann", "Bo"]}, geometry=boxes, index=["b", "a"])
    means = field.average(table, covariance=covariance)
    table.loc["b", "owner"] = "Cy"
    assert set(means.variables) - {"error_covariance", "other_region"} == {"prediction", "standard_error", "region"}
    for result in (means, means.isel(region=[1]), means.prediction, pickle.loads(pickle.dumps(means))):
        features = result["region"].encoding["features"]
        assert list(features.owner) == ["Ann", "Bo"] and list(features.geometry) == boxes
    assert field.average(table.geometry)["region"].encoding["features"].equals(table.geometry)
    assert field.average(tuple(boxes))["region"].encoding["features"] == boxes
    assert field.average(boxes[0])["region"].encoding["features"] == boxes[:1]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_means_that_carry_their_regions_can_be_stored(tmp_path):
    table = geopandas.GeoDataFrame(geometry=[shapely.box(1, 1, 3, 3), shapely.box(4, 4, 6, 7)], index=[7, 5])
    means = fb.Model(KERNEL).condition(DATA).average(table)
    means.to_netcdf(tmp_path / "xarray.nc")
    means.to_zarr(tmp_path / "xarray.zarr")
    for name in ("means.nc", "means.zarr", "means.csv"):
        fb.write(means, tmp_path / name)
    for name in ("xarray.nc", "xarray.zarr", "means.nc", "means.zarr"):
        with xr.open_dataset(tmp_path / name, engine="zarr" if name.endswith("zarr") else None) as stored:
            xr.testing.assert_equal(stored, means)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "means.csv").prediction, means.prediction)


def test_slices_times_and_gaps_keep_their_dimensions():
    times = pd.date_range("2000", periods=3)
    data = xr.concat([DATA, 2 * DATA + 1, DATA.where(DATA.x > 3)], pd.Index(times, name="time"))
    box, cells = shapely.box(2, 3, 6, 5), {"x": fb.Cells([2, 6]), "y": fb.Cells([3, 5])}
    for kernel, more in (
        (KERNEL, {}),
        (fb.Matern32(XY, 3) * fb.Exponential("time", "2D"), {"time": times[1:] + pd.Timedelta("6h")}),
    ):
        field = fb.Model(kernel, 0.5).condition(data)
        out, expected = field.average(box, quantiles=[0.5], **more), field.predict(**cells, **more)
        assert out.prediction.dims == ("time", "region")
        assert_close(out, expected.prediction, expected.standard_error**2)
        np.testing.assert_allclose(out["quantiles"][..., 0], out.prediction)


@pytest.mark.parametrize(
    "model",
    [
        fb.Model(fb.Matern52("x", 4) * fb.Matern52("y", 3), "linear"),
        fb.Model(fb.Exponential("x", 9) * fb.Exponential("y", 9), noise=0.003),
        fb.Model(fb.Exponential(XY, 12) + 0.05 * fb.Nugget()),
    ],
)
def test_windows_of_a_large_grid_agree_with_the_whole(model):
    y, x = np.arange(104.0)[::-1], np.arange(100.0)
    data = xr.DataArray(np.cos(y[:, None] / 3 + x / 7), {"y": y, "x": x}) + np.sin(x / 5)
    field = model.condition(data.where((abs(data.x - 70) > 1) | (abs(data.y - 20) > 1)))
    boxes = [(30.3, 40.1, 41.4, 50.7), (50.9, 60.2, 61.1, 70.4), (0.2, 92.6, 10.5, 104.1), (65.4, 15.3, 75.1, 24.8)]
    out = field.average([shapely.box(*box) for box in boxes])
    assert "window" in out.notes and out.standard_error_kind == "approximate"
    whole = field.average([shapely.box(*box) for box in boxes], covariance=True)
    assert_close(out, whole.prediction, whole.standard_error**2)
    if len(model.kernel.separate()) > 1:
        cells = [field.predict(x=fb.Cells(box[::2]), y=fb.Cells(box[1::2])) for box in boxes]
        assert_close(out, [one.prediction.item() for one in cells], [one.standard_error.item() ** 2 for one in cells])


def on_globe():
    lat, lon = 30 + 5.5 * POINTS[:, 0], 160 + 4 * POINTS[:, 1]
    data = xr.DataArray(VALUES, {"lat": ("site", lat), "lon": ("site", lon)}, "site")
    model = fb.Model(fb.Matern32(("lat", "lon"), 1500, sphere=True), noise=0.2)

    def chords(a, b, p=None, q=None):
        a, b = (np.radians(one).T for one in (a, b))
        a, b = (np.transpose([np.cos(f) * np.cos(g), np.cos(f) * np.sin(g), np.sin(f)]) for f, g in (a, b))
        return oracle.radial(1.5, 1500 / 6371)(a, b)

    def expected(*box):
        nodes, weights = gauss(*box)
        return exact([(nodes, weights * np.cos(np.radians(nodes[:, 0])))], np.transpose([lat, lon]), VALUES, chords, 0)

    return model.condition(data), expected


def test_a_sphere_is_weighted_by_area_across_the_antimeridian_and_up_to_the_pole():
    field, expected = on_globe()
    halves = shapely.MultiPolygon([shapely.box(170, 40, 180, 80), shapely.box(-180, 40, -165, 80)])
    assert_close(field.average(halves), *expected(40, 170, 80, 195))
    assert_close(field.average(shapely.box(170, 70, 195, 90)), *expected(70, 170, 90, 195))
    outline = shapely.segmentize(shapely.box(170, 40, 195, 80), 0.2)
    out = field.average(geopandas.GeoSeries([outline], crs=4326).to_crs(3995))
    assert_close(out, *expected(40, 170, 80, 195))
    assert "transformed from WGS 84 / Arctic" in out.notes


def test_cells_take_area_weights():
    field, expected = on_globe()
    mean, variance = expected(70, 170, 80, 195)
    weighted, plain = (
        field.predict(lat=fb.Cells([70, 80], area=one), lon=fb.Cells([170, 195])) for one in (True, False)
    )
    assert abs(weighted.prediction.item() - mean) < abs(plain.prediction.item() - mean) / 10
    assert weighted.standard_error.item() == pytest.approx(variance.item() ** 0.5, rel=0.01)
    assert weighted.lat == 75 and "weighted by area" in weighted.notes
    with pytest.raises(fb.InputError, match="'lon' is not one"):
        field.predict(lat=50, lon=fb.Cells([70, 80], area=True))


def test_a_covariate_is_taken_from_a_grid_or_a_column():
    field = fb.Model(KERNEL, ["constant", fb.Covariate("height")]).condition(DATA.assign_coords(height=3 * DATA.x))
    axis, box = np.linspace(0, 10, 801), shapely.box(2, 3, 6, 5)
    plain = fb.Model(KERNEL, ["constant", fb.Power(x=1)]).condition(DATA).average(box)
    grid = xr.DataArray(3 * axis + 0 * axis[:, None], {"y": axis[::-1], "x": axis})
    for out in (
        field.average(box, height=grid),
        field.average(geopandas.GeoDataFrame({"height": [12]}, geometry=[box])),
    ):
        assert_close(out, plain.prediction, plain.standard_error**2)
    with pytest.raises(fb.InputError, match="does not cover"):
        field.average(shapely.box(8, 8, 12, 12), height=grid)
    with pytest.raises(fb.InputError, match="needs the covariate 'height'"):
        field.average(box)


@pytest.mark.parametrize("more", [{"transform": "log"}, {"scale": "local"}])
def test_a_transform_and_a_local_scale_are_those_of_the_realisations(more):
    field = fb.Model(0.3 * fb.Matern32(XY, 3.0), noise=0.1, **more).condition(np.exp(DATA))
    out, x = field.average(shapely.box(2, 3, 6, 7), above=[1.0]), np.arange(0.125, 4, 0.25)
    means = field.simulate(3000, seed=0, x=2 + x, y=3 + x).mean(XY)
    assert out.prediction.item() == pytest.approx(float(means.mean()), abs=0.06 * float(means.std()))
    assert out.standard_error.item() == pytest.approx(float(means.std()), rel=0.05)
    assert out.exceedance.item() == pytest.approx(float((means > 1).mean()), abs=0.04)


def test_where_takes_a_geometry():
    field, axis, disc = fb.Model(KERNEL).condition(DATA), np.arange(10.0), shapely.Point(5, 4).buffer(2.5)
    whole = field.predict(x=axis, y=axis)
    for chunks in (None, 4):
        out = field.predict(x=axis, y=axis, where=disc, chunks=chunks)
        xr.testing.assert_allclose(out, whole.where(np.hypot(whole.x - 5, whole.y - 4) < 2.5))
    filled = whole.prediction.where(whole.x != 5).blup.fill(model=KERNEL, where=geopandas.GeoSeries([disc]))
    assert (filled.prediction.notnull() == out.prediction.notnull()).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([shapely.box(0, 0, 1, 1), shapely.Polygon()], "Region 1 is empty"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "invalid: Self-intersection"),
        (geopandas.GeoSeries([None], index=["north"]), "'north' has no geometry"),
        (shapely.Point(1, 1), "is a point"),
        (geopandas.GeoSeries([]), "no regions"),
    ],
)
def test_bad_geometries_are_refused(given, message):
    with pytest.raises(fb.InputError, match=message):
        fb.Model(KERNEL).condition(DATA).average(given)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(fb.InputError, match=r"pip install.*fieldblup\[regions\]"):
        fb.Model(KERNEL).condition(DATA).average(shapely.box(0, 0, 1, 1))

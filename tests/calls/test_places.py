"""Grids, other reference systems and rasters, from Python."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from command_line import refused, run

import fieldblup as fb
from fieldblup.geo.crs import with_crs

UTM, NEXT_ZONE = "EPSG:32632", "EPSG:32633"
MODEL = fb.Model(fb.Matern52(("x", "y"), length=2e4))
DRIFT = MODEL.replace(trend=["constant", fb.Covariate("height")])


def moved(source, destination, x, y):
    return pyproj.Transformer.from_crs(source, destination, always_xy=True).transform(x, y)


def in_system(array, code):
    return with_crs(array.to_dataset(name="v"), code).v


def height_at(x, y):
    """A plane in UTM, which bilinear sampling in a system nearby all but keeps."""
    return (x - 7e5 + 2 * (y - 57e5)) / 1e4


@pytest.fixture
def wells():
    x, y = np.random.default_rng(0).uniform([[700e3], [5700e3]], [[720e3], [5720e3]], (2, 30))
    return in_system(xr.DataArray(np.sin(x / 6e3) + np.cos(y / 7e3), {"x": ("site", x), "y": ("site", y)}, "site"), UTM)


def raster_in(code, half_width, step):
    """The height around the wells, with the positions of its cells in UTM."""
    east, north = moved(UTM, code, 710e3, 5710e3)
    offsets = np.arange(-half_width, half_width + step / 2, step)
    x, y = moved(code, UTM, *np.meshgrid(east + offsets, north + offsets))
    return in_system(xr.DataArray(height_at(x, y), {"y": north + offsets, "x": east + offsets}), code), x, y


def at_cells(field, x, y, **more):
    more = {name: (("j", "i"), values) for name, values in more.items()}
    return field.predict(x=(("j", "i"), x), y=(("j", "i"), y), **more)


def assert_same_values(result, expected, atol=1e-9):
    for name in expected:
        np.testing.assert_allclose(result[name], expected[name], atol=atol)


def test_a_target_in_another_system_is_transformed_and_keeps_its_labels(wells):
    target, x, y = raster_in(NEXT_ZONE, 3000, 1000)
    field = MODEL.condition(wells)
    results = [
        field.predict(target),
        field.predict(target.to_dataset(), chunks={"x": 2}),
        field.predict(x=target.x, y=target.y),
        field.predict(x=target.x.values, y=target.y.values, to_crs=NEXT_ZONE),
        wells.blup.interp(target, model=MODEL),
    ]
    for result in results:
        assert_same_values(result, at_cells(field, x, y))
        assert result.prediction.dims == ("y", "x") and np.array_equal(result.x, target.x)
        assert "33N" in result.spatial_ref.crs_wkt and "were predicted in WGS 84 / UTM zone 32N" in result.notes


def test_realisations_sums_and_designs_transform_their_targets_too(wells):
    target, x, y = raster_in(NEXT_ZONE, 1000, 1000)
    field = MODEL.condition(wells)
    expected = at_cells(field, x, y)
    draws = field.simulate(400, target, seed=0)
    assert draws.dims == ("realisation", "y", "x") and "33N" in draws.spatial_ref.crs_wkt
    assert (abs(draws.mean("realisation") - expected.prediction.values) < expected.standard_error.values / 4).all()
    np.testing.assert_allclose(field.average(target).prediction, (expected.prediction * target.values).sum())
    np.testing.assert_allclose(field.design.standard_error(target), expected.standard_error, atol=1e-9)


def test_a_table_of_degrees_gets_its_rows_back(wells):
    longitudes, latitudes = moved(UTM, 4326, wells.x.values[:3], wells.y.values[:3])
    table = pd.DataFrame({"lon": longitudes, "lat": latitudes}, index=pd.Index(["a", "b", "c"], name="well"))
    result = wells.blup.interp(table, model=MODEL)
    np.testing.assert_allclose(result.prediction, wells[:3], atol=1e-6)
    assert result.well.values.tolist() == ["a", "b", "c"] and np.array_equal(result.lon, longitudes)


def test_resolution_and_refine_make_the_grid(wells):
    field = MODEL.condition(wells)
    result = field.predict(resolution=5000)
    nodes = 5000.0 * np.arange(5)
    xr.testing.assert_equal(result, field.predict(y=5700e3 + nodes, x=700e3 + nodes))
    xr.testing.assert_identical(result, wells.blup.interp(resolution=5000, model=MODEL))
    finer = result.prediction.blup.interp(refine=4, model=MODEL)
    np.testing.assert_array_equal(finer.x, 700e3 + 1250.0 * np.arange(17))
    np.testing.assert_allclose(finer.prediction[::4, ::4], result.prediction, atol=1e-6)
    with pytest.raises(fb.InputError, match=r"scattered points\. Use `resolution`"):
        field.predict(refine=2)


def test_a_coordinate_with_the_name_of_an_option_keeps_its_keyword():
    data = xr.DataArray([1.0, 3, 2], {"resolution": [10.0, 20, 30]})
    model = fb.Model(fb.Exponential("resolution", length=10))
    for result in (data.blup.interp(resolution=20, model=model), model.condition(data).predict(resolution=20)):
        assert result.prediction.item() == pytest.approx(3)
    assert model.condition(data).predict(refine=2).resolution.size == 5


def test_the_variables_of_a_dataset_share_one_grid(wells):
    dataset = xr.Dataset(
        {"west": wells.where(wells.x < 710e3), "east": wells.where(wells.x > 710e3), "name": wells > 0}
    )
    result = dataset.blup.interp(resolution=5000, model=MODEL, error=False)
    assert list(result) == ["west", "east"] and result.x.values[[0, -1]].tolist() == [700e3, 720e3]


def test_a_site_without_a_value_does_not_stretch_the_grid(wells):
    far = wells.where(wells.x != wells.x[0]).assign_coords(x=wells.x.where(wells.x != wells.x[0], 2e5))
    assert far.blup.interp(resolution=5000, model=MODEL).x.min() == 700e3


@pytest.mark.parametrize("code", [UTM, NEXT_ZONE])
def test_a_raster_is_sampled_at_the_observations_and_the_targets(wells, code):
    terrain, _, _ = raster_in(code, 16000, 2000)
    x, y = np.meshgrid(*[np.array([1000.0, 9000]) + start for start in (700e3, 5700e3)])
    field = DRIFT.condition(wells.assign_coords(height=height_at(wells.x, wells.y)))
    expected = at_cells(field, x, y, height=height_at(x, y))
    for covariates in ({"height": terrain}, terrain.to_dataset(name="height"), [{"height": terrain}]):
        result = wells.blup.interp(y=y[:, 0], x=x[0], model=DRIFT, covariates=covariates)
        assert_same_values(result, expected, atol=1e-4)
        assert "'height' was sampled from its grid" in result.notes
    assert_same_values(field.predict(y=y[:, 0], x=x[0], height=terrain), expected, atol=1e-4)

    _, x, y = raster_in(code, 16000, 2000)
    plateau = terrain.copy(data=np.where((abs(x - 708e3) < 8e3) & (abs(y - 5707e3) < 8e3), 5.0, 0.0))
    box = shapely.box(706e3, 5705e3, 710e3, 5709e3)
    assert_same_values(*(field.average(box, height=height) for height in (plateau, [5.0])))


def test_the_automatic_model_takes_rasters_beside_names(wells):
    terrain, x, y = raster_in(NEXT_ZONE, 16000, 4000)
    data = (wells + 30 * height_at(wells.x, wells.y)).assign_coords(
        spatial_ref=wells.spatial_ref, kind=("site", ["a", "b"] * 15)
    )
    result = data.blup.interp(terrain, covariates=["kind", {"height": terrain}], kind="a", transform=None)
    assert "Covariate" in repr(fb.Model._loads(result.fieldblup_model).trend[2])
    truth = np.sin(x / 6e3) + np.cos(y / 7e3) + 30 * height_at(x, y)
    np.testing.assert_allclose(result.prediction[3:6, 3:6], truth[3:6, 3:6], atol=0.2)
    in_utm = {"x": (("j", "i"), x), "y": (("j", "i"), y)}
    sampled = data.assign_coords(height=height_at(data.x, data.y))
    own = [fb.Exponential(("x", "y")), fb.Matern32(("x", "y"))]
    model = fb.auto_model(data, target=terrain, covariates={"height": raster_in(UTM, 16000, 4000)[0]}, candidates=own)
    expected = fb.auto_model(sampled, target=in_utm, covariates="height", candidates=own)
    assert model.trend == expected.trend and model.report.scores == pytest.approx(expected.report.scores, rel=0.01)


def test_a_mask_is_sampled_in_its_own_system(wells):
    terrain, _, _ = raster_in(NEXT_ZONE, 16000, 100)
    result = wells.blup.interp(resolution=5000, model=MODEL, where=terrain > 2.2)
    np.testing.assert_array_equal(
        result.prediction.notnull(), (height_at(result.x, result.y) > 2.2).transpose("y", "x")
    )
    assert "The mask was sampled" in result.notes
    with pytest.raises(fb.InputError, match="No target is left by the mask"):
        wells.blup.interp(resolution=5000, model=MODEL, where=(terrain > 2.2).assign_coords(x=terrain.x + 1e5))


def test_polygons_without_a_system_are_in_that_of_the_map(wells):
    target, _, _ = raster_in(NEXT_ZONE, 3000, 1000)
    x, y = target.x.values, target.y.values
    box = shapely.box(x[0] - 1, y[0] - 1, x[2] + 1, y[1] + 1)
    for polygons in (box, geopandas.GeoSeries([box], crs=NEXT_ZONE).to_crs(4326)):
        assert MODEL.condition(wells).predict(target, where=polygons).prediction.count() == 6


def test_a_secondary_variable_is_brought_into_the_system_of_the_data(wells):
    other = (2 * wells[10:]).rename("w").assign_coords(spatial_ref=wells.spatial_ref)
    longitudes, latitudes = moved(UTM, 4326, other.x.values, other.y.values)
    in_degrees = xr.DataArray(other.values, {"lon": ("site", longitudes), "lat": ("site", latitudes)}, "site")
    model = fb.Model(fb.Coregional("variable", ["v", "w"], [[1, 0.9], [0.9, 1]]) * MODEL.kernel, noise=0.01)
    results = [wells[:10].blup.interp(resolution=5000, model=model, secondary={"w": w}) for w in (in_degrees, other)]
    assert_same_values(*results, atol=1e-6)


def test_a_position_that_cannot_be_never_reaches_a_fit(monkeypatch):
    monkeypatch.setattr("fieldblup.calls.call.Call.field", lambda call: pytest.fail("A model was fitted."))
    latitudes = xr.Variable("site", [10.0, 20, 130], {"units": "degrees_north"})
    data = xr.DataArray([1.0, 2, 3], {"lat": latitudes, "lon": ("site", [0.0, 1, 2])}, "site")
    with pytest.raises(fb.InputError, match="cannot be one, such as 130"):
        data.blup.interp(resolution=1)


def on_globe(longitude, latitude):
    return 30 * np.cos(np.radians(latitude)) ** 2 + 8 * np.cos(np.radians(latitude)) * np.sin(np.radians(longitude))


@pytest.fixture
def globe():
    latitudes, longitudes = np.arange(-90, 91, 15.0), np.arange(0, 360, 15.0)
    return xr.DataArray(on_globe(longitudes, latitudes[:, None]), {"lat": latitudes, "lon": longitudes})


@pytest.mark.parametrize(("code", "x", "y"), [("EPSG:3413", [-2e6, 1e6], [-1e6, 2e6]), (UTM, [4e5, 6e5], [5e6, 6e6])])
def test_data_that_a_projection_cannot_hold_are_kriged_in_their_own_system(globe, code, x, y):
    result = globe.blup.interp(x=x, y=y, to_crs=code)
    np.testing.assert_allclose(result.prediction, on_globe(*moved(code, 4326, *np.meshgrid(x, y))), atol=0.1)
    assert "'lat'" in repr(fb.Model._loads(result.fieldblup_model))


def test_their_grid_covers_the_area_that_the_projection_is_meant_for(globe):
    result = globe.blup.interp(resolution=5e5, to_crs="EPSG:3413")
    assert 3e6 <= result.x.max() <= 4e6


def test_a_model_in_the_projection_leaves_out_what_that_cannot_hold(globe):
    model = fb.Model(fb.Exponential(("x", "y"), length=3e6), noise=0.01)
    with pytest.warns(fb.FieldblupWarning, match="have no position in WGS 84 / UTM zone 32N, and are left out"):
        result = globe.blup.interp(x=[5e5], y=[5e6], to_crs=UTM, model=model)
    assert result.prediction.item() == pytest.approx(on_globe(*moved(UTM, 4326, 5e5, 5e6)), abs=0.5)


@pytest.mark.parametrize("is_global", [True, False])
def test_cells_that_are_no_place_on_earth_stay_empty(globe, is_global):
    data = globe if is_global else globe.sel(lat=slice(-30, 30), lon=slice(0, 45))
    model = None if is_global else fb.Model(fb.Exponential(("x", "y"), length=3e6))
    result = data.blup.interp(x=[0, 17e6], y=[0, 8.5e6], to_crs="ESRI:54009", model=model)
    assert result.prediction.isnull().values.tolist() == [[False, False], [False, True]]


def test_a_map_around_a_pole_has_all_longitudes():
    axis = np.arange(-900e3, 901e3, 300e3)
    data = in_system(xr.DataArray(np.add.outer(axis, axis) / 1e6, {"y": axis, "x": axis}), "EPSG:3031")
    result = (
        MODEL.replace(kernel=fb.Matern52(("x", "y"), length=1e6)).condition(data).predict(resolution=5, to_crs=4326)
    )
    assert len(np.unique(result.lon % 360)) == result.lon.size == 72


def test_the_command_clips_to_the_polygons_of_a_file(wells, in_empty_folder):
    fb.write(wells.to_dataset(), "wells.nc")
    MODEL.save("m.json")
    geopandas.GeoSeries([shapely.box(704e3, 5704e3, 711e3, 5716e3)], crs=UTM).to_crs(4326).to_file("outline.gpkg")
    run("predict wells.nc out.nc --model m.json --resolution 5000 --mask outline.gpkg")
    kept = fb.read("out.nc").prediction.dropna("x", how="all").dropna("y", how="all")
    assert (kept.x.values.tolist(), kept.y.values.tolist()) == ([705e3, 710e3], [5705e3, 5710e3, 5715e3])


def test_the_report_is_written_from_python(wells, tmp_path):
    terrain, _, _ = raster_in(NEXT_ZONE, 16000, 2000)
    field = DRIFT.condition(wells.assign_coords(height=height_at(wells.x, wells.y)))
    fb.write_report(field, tmp_path / "wells.html", covariates={"height": terrain})
    page = (tmp_path / "wells.html").read_text()
    assert page.count("<img") == 4 and "A preview of the prediction" in page
    with pytest.raises(fb.InputError, match="exists"):
        fb.write_report(field, tmp_path / "wells.html")


def test_plain_degrees_beside_a_projected_grid_are_degrees(wells):
    longitudes, latitudes = moved(UTM, 4326, wells.x.values, wells.y.values)
    both = wells.assign_coords(lon=("site", longitudes), lat=("site", latitudes))
    target = in_system(xr.DataArray(np.zeros((2, 2)), {"lat": latitudes[:2], "lon": longitudes[:2]}), 4326)
    result = fb.Model(fb.Matern52(("lat", "lon"), length=0.2)).condition(both).predict(target)
    np.testing.assert_allclose(result.prediction.values.diagonal(), wells[:2], atol=1e-6)


def test_a_target_that_is_not_along_the_axes_of_to_crs_is_refused(wells):
    with pytest.raises(fb.InputError, match="Leave `to_crs` out"):
        MODEL.condition(wells).predict(pd.DataFrame({"lon": [12.0], "lat": [51.5]}), to_crs=UTM)


def test_a_field_without_a_system_is_in_that_of_its_target(wells):
    target, x, y = raster_in(UTM, 2000, 2000)
    terrain, _, _ = raster_in(NEXT_ZONE, 16000, 2000)
    field = DRIFT.condition(wells.assign_coords(height=height_at(wells.x, wells.y)).drop_vars("spatial_ref"))
    np.testing.assert_allclose(field.predict(target, height=terrain).height, height_at(x, y), atol=1e-4)
    with pytest.warns(fb.FieldblupWarning, match="3 targets have no 'height'"):
        field.predict(target, height=target.isel(x=[0, 1]).assign_coords(x=target.x[:2] + 1))


def test_targets_whose_own_covariate_is_missing_are_quietly_empty(wells):
    data = wells.assign_coords(height=height_at(wells.x, wells.y))
    sea = xr.Dataset({"height": (("y", "x"), [[np.nan]])}, {"y": [5705e3], "x": [705e3]})
    assert data.blup.interp(sea, model=DRIFT).prediction.isnull().all()


def test_a_raster_gives_the_date_of_the_data_and_its_only_band(wells):
    terrain, _, _ = raster_in(UTM, 16000, 2000)
    days = pd.date_range("2020-01-01", periods=2)
    dated = xr.concat([terrain**2, terrain], xr.DataArray(days, dims="time", name="time")).expand_dims(band=[1])
    day = wells.assign_coords(time=days[1])
    results = [day.blup.interp(resolution=5000, model=DRIFT, covariates={"height": one}) for one in (dated, terrain)]
    assert_same_values(*results)


def test_polygons_that_hold_no_target_draw_a_warning(wells):
    with pytest.warns(fb.FieldblupWarning, match="No target lies inside"):
        wells.blup.interp(resolution=5000, model=MODEL, where=shapely.box(0, 0, 1, 1))


def test_a_mask_from_the_rows_of_another_file_is_refused(wells, in_empty_folder):
    table = wells.drop_vars("spatial_ref").to_dataframe().assign(kept=np.arange(30) % 2)
    table.to_csv("wells.csv", index=False)
    (table[["x", "y"]] + 50).to_csv("others.csv", index=False)
    MODEL.save("m.json")
    command = "predict wells.csv out.csv --var v --model m.json --like others.csv --mask kept"
    assert "known only at other points" in refused(command)

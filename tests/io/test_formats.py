"""The formats that are only read, compressed files, and series of files."""

import gzip
import json
import sys
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

from fieldblup.errors import FieldblupWarning, InputError
from fieldblup.io import read, write

pytestmark = pytest.mark.usefixtures("in_empty_folder")

ROWS = pd.DataFrame({"x": [0.0, 3, 7], "y": [1.0, 5, 2], "v": [1.234, 2.5, 4]})
GRID = xr.DataArray([[0.1, 0.2, np.nan], [1.1, 1.2, 1.3]], {"y": [5.0, 15], "x": [5.0, 15, 25]}, name="value")
DAYS = pd.date_range("2020-01-01", periods=4)


@pytest.mark.parametrize(
    "content",
    [
        "NCOLS 3\nNROWS 2\nXLLCORNER 0\nYLLCORNER 0\nCELLSIZE 10\nNODATA_VALUE -9999\n1.1 1.2 1.3\n0.1 0.2 -9999\n",
        "DSAA\n3 2\n5 25\n5 15\n0.1 1.3\n0.1 0.2 1.70141e+38\n1.1 1.2 1.3\n",
    ],
)
@pytest.mark.parametrize(("name", "pack"), [("a.txt", bytes), ("a.grd.gz", gzip.compress)])
def test_grids_in_text_keep_their_places_gaps_and_digits(tmp_path, content, name, pack):
    (tmp_path / name).write_bytes(pack(content.encode()))
    xr.testing.assert_equal(read(name).value.sortby("y"), GRID)


@pytest.mark.parametrize("offset", [0, 1])
def test_the_first_format_of_gmt(offset):
    ranges = {f"{name}_range": ("side", GRID[name].values[[0, -1]] + [-5 * offset, 5 * offset]) for name in "xy"}
    z = ("xysize", GRID.values[::-1].ravel(), {"node_offset": offset})
    xr.Dataset(ranges | {"dimension": ("side", [3, 2]), "z": z}).to_netcdf("a.grd", engine="netcdf4")
    xr.testing.assert_equal(read("a.grd").z, GRID)


def test_the_reference_system_of_gmt_is_kept():
    mapping = ("grid_mapping", np.zeros(12, "S1"), {"spatial_ref": pyproj.CRS(32633).to_wkt()})
    xr.Dataset({"z": GRID.assign_attrs(grid_mapping="mapping"), "mapping": mapping}).to_netcdf("a.nc")
    write(read("a.nc").z, "a.tif")
    assert "UTM zone 33N" in read("a.tif").spatial_ref.crs_wkt


@pytest.mark.parametrize(
    "link",
    [("station", [2, 1, 2], {"sample_dimension": "obs"}), ("obs", [0, 0, 1, 2, 2], {"instance_dimension": "station"})],
)
def test_ragged_series_become_time_by_station(link):
    variables = {"link": link, "v": ("obs", [1.0, 2, 3, 4, 5], {"units": "K"}), "height": ("station", [7, 8, 9])}
    coords = {"time": ("obs", DAYS[[0, 1, 1, 1, 0]]), "x": ("station", ROWS.x), "y": ("station", ROWS.y)}
    ragged = xr.Dataset(variables, coords, {"featureType": "timeSeries"})
    ragged.to_netcdf("a.nc")
    v = read("a.nc").v
    np.testing.assert_array_equal(v, [[1, np.nan, 5], [2, 3, 4]])
    assert (v.dims, v.units, v.x.values.tolist(), v.height.values.tolist()) == (
        ("time", "station"),
        "K",
        [0, 3, 7],
        [7, 8, 9],
    )
    ragged.assign(link=ragged.link.copy(data=ragged.link + 1)).to_netcdf("b.nc")
    with pytest.raises(InputError, match="does not assign each 'obs'"):
        read("b.nc")


@pytest.mark.parametrize("chunks", [None, "slices"])
@pytest.mark.parametrize("parts", [[[2, 3], [0, 1]], [3, 0, 2, 1]])
def test_files_join_in_the_order_of_their_times(parts, chunks):
    cube = (xr.DataArray([1.0, 2, 3, 4], {"time": DAYS}) * GRID).to_dataset(name="v")
    cube = cube.assign_coords(ends=(("time", "side"), np.stack([DAYS, DAYS + pd.Timedelta("1D")], 1)), height=2.0)
    cube.time.encoding = {"bounds": "ends", "units": "days since 2020-01-01"}
    cube.ends.encoding = {"units": "days since 2020-01-01"}
    for number, part in enumerate(parts):
        cube.isel(time=part).to_netcdf(f"{number}.nc")
    xr.testing.assert_equal(read([f"{number}.nc" for number in range(len(parts))], chunks=chunks), cube)


@pytest.mark.parametrize(("suffix", "data"), [("tif", GRID), ("csv", ROWS.to_xarray().set_coords(["x", "y"]).v)])
def test_files_without_a_time_are_slices(suffix, data):
    for name, factor in (("a", 1), ("b", 2)):
        write((factor * data).rename("w"), f"{name}.{suffix}")
    both = read([f"a.{suffix}", f"b.{suffix}"], "w").w
    assert both.file.values.tolist() == [f"a.{suffix}", f"b.{suffix}"]
    np.testing.assert_allclose(both[1], 2 * both[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cube: cube.assign_coords(x=cube.x + 1), "differ in 'x'"),
        (lambda cube: cube.assign_attrs(units="K"), "differ in 'value'"),
        (lambda cube: cube.assign_coords(time=DAYS[1:3]), "overlap"),
    ],
)
def test_files_that_are_no_series_are_refused(change, message):
    GRID.expand_dims(time=DAYS[:2]).to_netcdf("a.nc")
    change(GRID.expand_dims(time=DAYS[2:])).to_netcdf("b.nc")
    with pytest.raises(InputError, match=message):
        read(["a.nc", "b.nc"])


def test_a_sheet_is_chosen_by_its_name_its_place_or_its_columns():
    with pd.ExcelWriter("a.xlsx") as book:
        ROWS.assign(w="1,5").to_excel(book, sheet_name="May", index=False)
        ROWS.assign(v=9, date=DAYS[:3]).to_excel(book, sheet_name="June", index=False)
    assert read("a.xlsx", sheet="june").v.max() == read("a.xlsx", sheet=2).v.max() == 9
    np.testing.assert_array_equal(read("a.xlsx", sheet=2).date, DAYS[:3])
    assert read("a.xlsx", ["v", "w"]).to_array()[:, 0].values.tolist() == [1.234, 1.5]
    with pytest.raises(InputError, match=r"'May', 'June'.*--sheet"):
        read("a.xlsx")


def test_a_layer_is_chosen_and_only_points_are_read():
    wells = geopandas.GeoDataFrame(ROWS[["v"]].assign(x=9), geometry=shapely.points(ROWS.x, ROWS.y), crs=28992)
    wells.set_geometry(wells.buffer(1)).to_file("a.gpkg", layer="fields")
    wells.to_file("a.gpkg", layer="wells")
    found = read("a.gpkg")
    np.testing.assert_array_equal([found.x, found.x_attribute], [ROWS.x, [9] * 3])
    with pytest.raises(InputError, match="'Polygon'"):
        read("a.gpkg", layer="fields")
    wells.to_file("a.gpkg", layer="springs")
    with pytest.raises(InputError, match="--layer"):
        read("a.gpkg")


@pytest.mark.parametrize("form", ["collection", "lines", "records"])
def test_a_malformed_geojson_feature_is_not_lost_silently(tmp_path, form):
    def saved(features):
        texts = {
            "collection": json.dumps({"type": "FeatureCollection", "features": features}, indent=1),
            "lines": "\n".join(map(json.dumps, features)),
            "records": "".join(f"\x1e{json.dumps(each)}\n" for each in features),
        }
        (path := tmp_path / ("a.geojson" if form == "collection" else "a.geojsonl")).write_text(texts[form])
        return path

    features = json.loads(geopandas.GeoDataFrame(ROWS[["v"]], geometry=shapely.points(ROWS.x, ROWS.y)).to_json())
    first, second, third = features["features"]
    assert read(saved([first, second, third])).v.values.tolist() == [1.234, 2.5, 4]
    damaged = saved([first, second | {"type": "Featur"}, third])
    with pytest.raises(InputError, match="1 of the 3 entries"):
        read(damaged)
    with pytest.warns(FieldblupWarning, match="1 of the 3 entries"):
        assert read(damaged, skip_unplaced=True).v.values.tolist() == [1.234, 4]


def test_geojson_in_metres_is_not_taken_for_degrees(tmp_path):
    wells = geopandas.GeoDataFrame(ROWS[["v"]], geometry=shapely.points(ROWS.x, 100 * ROWS.y))
    (tmp_path / "a.geojson").write_text(wells.to_json(drop_id=True))
    with pytest.warns(FieldblupWarning, match="--crs"):
        assert list(read("a.geojson").coords) == ["x", "y"]
    assert read("a.geojson", crs="EPSG:28992").y.units == "m"


@pytest.mark.parametrize("name", ["a.csv.gz", "a.zip", "a.xlsx"])
@pytest.mark.parametrize("limit", [2**20, 2**23])
def test_what_unpacks_past_a_limit_is_refused(tmp_path, monkeypatch, name, limit):
    monkeypatch.setattr("fieldblup.limits.UNPACKED_BYTES", limit)  # the larger one is passed by the ratio alone
    content = b"x,y,v\n" + b"0,0,0\n" * 2**19
    if name.endswith("gz"):
        (tmp_path / name).write_bytes(gzip.compress(content))
    else:
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", content)
    with pytest.raises(InputError, match="unpacks to more than 1 MiB"):
        read(name)


def test_a_sheet_of_too_many_cells_is_refused(monkeypatch):
    monkeypatch.setattr("fieldblup.limits.SHEET_CELLS", 1000)
    book = openpyxl.Workbook()
    book.active["XFD9"] = 1
    book.save("a.xlsx")
    with pytest.raises(InputError, match="more than 1,000 cells"):
        read("a.xlsx")


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.bz2", "a.csv.xz", "a.csv.zip", "a.xlsx", "a.parquet"])
def test_a_file_that_is_cut_short_is_named(tmp_path, name):
    {"xlsx": ROWS.to_excel, "parquet": ROWS.to_parquet}.get(name[2:], ROWS.to_csv)(name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-12])
    with pytest.raises(InputError, match=f"{name}.*damaged"):
        read(name)


@pytest.mark.parametrize(
    ("name", "package", "extra"),
    [("a.xlsx", "openpyxl", "excel"), ("a.pq", "pyarrow", "parquet"), ("a.shp", "pyogrio", "vector")],
)
def test_each_missing_extra_is_named(tmp_path, monkeypatch, name, package, extra):
    (tmp_path / name).write_bytes(b"\0")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf"pip install {package}.*fieldblup\[{extra}\]"):
        read(name)


@pytest.mark.parametrize("cell", ["40°61'N", "-40°10'N", "40.5°10'N"])
def test_an_impossible_angle_is_refused(cell):
    with pytest.raises(InputError, match=r"Line 2.*not an angle"):
        read(pd.DataFrame({"lat": ["41°10'N", cell], "lon": [1, 2], "v": [1, 2]}))


def test_sample_names_that_look_like_comments_are_rows(tmp_path):
    (tmp_path / "a.csv").write_text("name,x,y,v\n#1,0,1,5\n#2,3,5,6\n# checked\n#3,7,2,7\n")
    assert read("a.csv").v.values.tolist() == [5, 6, 7]
    (tmp_path / "a.csv").write_text("name,x,y,v\nA1,0,1,5\n#A2,3,5,6\nA3,7,2,7\n")
    with pytest.warns(FieldblupWarning, match="commented out"):
        assert read("a.csv").v.values.tolist() == [5, 7]


def test_a_share_or_a_path_in_the_first_column_is_no_comment(tmp_path):
    (tmp_path / "a.csv").write_text("% made by hand\n% sand,x,y\n5,0,1\n6,3,5\n")
    assert read("a.csv")["% sand"].values.tolist() == [5, 6]
    (tmp_path / "a.csv").write_text("photo x y v\n/a.jpg 0 1 5\n/b.jpg 3 5 6 # wet\n")
    assert read("a.csv").v.values.tolist() == [5, 6]


@pytest.mark.parametrize("code", ["1E31", "1.70141e+38", "-1e21"])
def test_the_codes_of_gslib_and_surfer_draw_a_warning(tmp_path, code):
    (tmp_path / "a.csv").write_text(ROWS.to_csv(index=False).replace("2.5", code))
    with pytest.warns(FieldblupWarning, match="code for a gap"):
        read("a.csv")

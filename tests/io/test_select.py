"""`read(select=...)`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fieldblup as fb

pytestmark = pytest.mark.usefixtures("in_empty_folder")

LABORATORY = """x,y,date,depth,analyte,value
0,0,01/02/2020,5,nitrate,1.5
3,1,01/02/2020,5,nitrate,2.5
0,0,01/02/2020,5,lead,<LOD
3,1,01/02/2020,5,lead,0.2
0,0,25/03/2020,10,zinc,7
3,1,25/03/2020,10,zinc,8
"""


@pytest.fixture
def laboratory():
    Path("lab.csv").write_text(LABORATORY)
    return "lab.csv"


def cube(calendar="standard"):
    time = xr.date_range("2020-01-30T12", periods=4, calendar=calendar)
    coords = {"time": time, "level": np.float32([0.1, 0.3]), "y": [0.0, 1], "x": [0.0, 1, 2]}
    return xr.DataArray(np.arange(48.0).reshape(4, 2, 2, 3), coords, name="t")


def test_rows_are_picked_before_the_table_is_laid_out(laboratory):
    """Another analyte's word among the numbers does no harm, and another's date still tells that days come first."""
    nitrate = fb.read(laboratory, "value", select={"Analyte": "Nitrate"})
    assert nitrate.value.values.tolist() == [1.5, 2.5] and nitrate.analyte.item() == "nitrate"
    assert (nitrate.date == np.datetime64("2020-02-01")).all()
    with pytest.raises(fb.InputError, match="'<LOD' is not a number"):
        fb.read(laboratory, "value", select={"analyte": "lead"})


@pytest.mark.parametrize("select", [{"depth": "10"}, {"depth": 10}, {"date": "2020-03"}, {"analyte": ["zinc"]}])
def test_a_value_is_read_as_the_type_of_its_column(laboratory, select):
    assert fb.read(laboratory, "value", select=select).value.values.tolist() == [7, 8]


def test_a_list_picks_several(laboratory):
    both = fb.read(laboratory, "value", select={"analyte": ["zinc", "nitrate"]})
    assert both.value.values.tolist() == [[1.5, 2.5], [7, 8]]


def test_no_match_lists_what_there_is(laboratory):
    for wanted in ("tin", ["zinc", "tin"]):
        with pytest.raises(fb.InputError, match=r"no 'analyte' that is 'tin'. It has 'nitrate', 'lead', 'zinc'"):
            fb.read(laboratory, select={"analyte": wanted})
    with pytest.raises(fb.InputError, match=r"no column or coordinate 'metal'.*'analyte'"):
        fb.read(laboratory, select={"metal": "tin"})
    cube().to_netcdf("cube.nc")
    with pytest.raises(fb.InputError, match=r"no 'level' that is 'top'. It has '0.1', '0.3'"):
        fb.read("cube.nc", select={"level": "top"})


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_slices_of_a_grid_are_picked_by_their_labels(calendar):
    data = cube(calendar)
    data.to_netcdf("cube.nc")
    xr.testing.assert_equal(fb.read("cube.nc", select={"time": "2020-01-31", "level": "0.3"}).t, data[1, 1])
    xr.testing.assert_equal(fb.read("cube.nc", select={"time": "2020-02", "level": [0.1]}).t, data[2:, :1])


def test_a_label_may_be_in_one_of_several_files():
    data = cube()
    data[:2].to_netcdf("a.nc")
    data[2:].to_netcdf("b.nc")
    xr.testing.assert_equal(fb.read(["a.nc", "b.nc"], select={"time": pd.Timestamp("2020-02-01T12")}).t, data[2])
    Path("a.csv").write_text("x,y,kind,v\n0,0,a,1\n1,2,a,2\n")
    Path("b.csv").write_text("x,y,kind,v\n0,0,b,3\n1,2,b,4\n")
    assert fb.read(["a.csv", "b.csv"], select={"kind": "b"}).v.values.tolist() == [3, 4]


def test_stations_are_picked_by_their_own_table():
    Path("wind.csv").write_text("time,A,B,C\n2020-01-01,1,2,3\n2020-01-02,4,5,6\n")
    Path("wind_stations.csv").write_text("station,x,y,network\nA,0,0,old\nB,1,3,new\nC,2,1,new\n")
    assert fb.read("wind.csv", select={"network": "new"}).value.values.tolist() == [[2, 3], [5, 6]]

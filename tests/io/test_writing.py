import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import dask.array
import numpy as np
import pytest
import xarray as xr

from fieldblup.errors import FieldblupWarning, InputError
from fieldblup.io import read, tiles, write

NAMES = ["out.nc", "out.zarr", "out.csv", "out.tif"]
CALLS = []
STOP = {}


def ramp(block, block_id=None):
    CALLS.append(block_id)
    if STOP.get("after") == len(CALLS) - 1:
        raise STOP["with"]
    return block


def lazy_map(chunks=(2, 3), offset=0):
    values = dask.array.from_array(offset + np.arange(54.0).reshape(6, 9), chunks).map_blocks(
        ramp, meta=np.empty((0, 0))
    )
    return xr.Dataset(
        {"a": (("y", "x"), values), "b": (("y", "x"), -values)}, {"y": np.arange(6.0), "x": np.arange(9.0)}
    )


def assert_holds(path, expected):
    STOP.clear()
    xr.testing.assert_equal(read(path).sortby("y"), expected.compute())


@pytest.fixture(autouse=True)
def fresh_counts():
    CALLS.clear()
    STOP.clear()


def interrupt(result, path, after=5, **options):
    STOP.update({"after": len(CALLS) + after, "with": KeyboardInterrupt})
    with pytest.raises(KeyboardInterrupt):
        write(result, path, scheduler="sync", **options)
    STOP.clear()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("compress", [False, True])
def test_uneven_tiles_are_each_computed_once(tmp_path, name, compress):
    result = lazy_map(((1, 3, 2), (4, 1, 1, 1, 1, 1)))
    write(result, tmp_path / name, compress=compress)
    assert len(CALLS) == len(set(CALLS)) == 18
    assert_holds(tmp_path / name, result)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((523, 607), 512), ((7, 101, 499), (3, 50, 400)), ((5, 300_001), (2, 300_000)), ((401, 397), 30)],
)
def test_a_netcdf_file_is_no_larger_than_its_values(tmp_path, shape, chunks):
    values = np.random.default_rng(0).random(shape)
    write(xr.DataArray(dask.array.from_array(values, chunks), name="v"), tmp_path / "a.nc")
    assert (tmp_path / "a.nc").stat().st_size < 1.02 * values.nbytes
    np.testing.assert_array_equal(read(tmp_path / "a.nc").v, values)


def test_what_all_tiles_share_is_computed_once(tmp_path):
    shared = dask.array.ones((1, 1)).map_blocks(ramp, meta=np.empty((0, 0)))
    write(xr.DataArray(dask.array.ones((40, 2), chunks=1) * shared, name="v"), tmp_path / "out.nc")
    assert len(CALLS) == 1
    assert read(tmp_path / "out.nc").v.sum() == 80


@pytest.mark.parametrize("name", ["out.nc", "out.zarr", "out.tif"])
def test_memory_does_not_grow_with_the_map(tmp_path, monkeypatch, name):
    monkeypatch.setattr(tiles, "_ROUND_BYTES", 2**20)
    write(lazy_map(), tmp_path / name)  # imports
    axis = np.arange(2048.0)
    big = xr.DataArray(dask.array.random.default_rng(0).random((2048, 2048), chunks=256), {"y": axis, "x": axis})
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        write(big, tmp_path / name, overwrite=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < big.nbytes / 4


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_labels_survive_and_packing_does_not(tmp_path, name, calendar):
    edges = xr.date_range("2000-01-01", periods=3, freq="36h", calendar=calendar).values
    result = xr.Dataset(
        {"v": (("time", "site"), [[1e6, 0.123456], [np.nan, -1e6]], {"none": None, "flag": True, "map": {"a": 1}})},
        {
            "time": ("time", edges[:2], {"bounds": "time_bounds"}),
            "time_bounds": (("time", "bounds"), np.stack([edges[:2], edges[1:]], 1)),
            "site": ["Zürich", "B"],
            "height": ("site", dask.array.from_array([1.5, 2.5], 1)),
        },
    )
    result.v.encoding = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}
    write(result, tmp_path / name)
    back = read(tmp_path / name)
    xr.testing.assert_equal(back, result)
    assert back.v.attrs == {"flag": "true", "map": '{"a": 1}', "long_name": "v"}
    assert result.v.encoding["dtype"] == "int16"


@pytest.mark.parametrize("name", NAMES)
def test_an_earlier_file_gives_way_only_to_a_complete_one_and_only_on_request(tmp_path, name):
    path = tmp_path / name
    write(lazy_map(), path)
    with pytest.raises(InputError, match="--overwrite"):
        write(lazy_map(offset=1), path)
    interrupt(lazy_map(offset=1), path, overwrite=True)
    assert_holds(path, lazy_map())
    write(lazy_map(offset=2), path, overwrite=True)
    assert_holds(path, lazy_map(offset=2))
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_file_can_replace_the_one_it_is_computed_from(tmp_path, name):
    write(lazy_map(), tmp_path / name)
    write(read(tmp_path / name, chunks=2) * 2, tmp_path / name, overwrite=True)
    assert_holds(tmp_path / name, lazy_map() * 2)


CHILD = """
import os, resource, signal, sys
import numpy as np, xarray as xr
import fieldblup.io.drivers.geotiff, fieldblup.io.drivers.netcdf, fieldblup.io.drivers.zarr_store
from fieldblup.errors import FieldblupWarning, InputError
from fieldblup.io import write

def die(block, block_id=None):
    return os.kill(os.getpid(), signal.SIGKILL) if block_id == (5, 0) else block

axis = np.arange(300.0)
result = xr.DataArray(np.random.default_rng(0).random((300, 300)), {"y": -axis, "x": axis}).chunk(y=50)
for path in sys.argv[1:]:
    if os.fork() == 0:
        write(result.copy(data=result.data.map_blocks(die, meta=result.data)), path, overwrite=True, scheduler="sync")
        os._exit(0)
    print("killed", os.wait()[1])
for limit in (100, 100_000):  # a disk that is full at once, or part of the way
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for path in sys.argv[1:]:
        try:
            write(result, path, overwrite=True, compress=limit > 100)
        except InputError as error:
            print("refused", error)
sys.stdout.flush()
os._exit(0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and a file size limit")
def test_a_killed_process_and_a_full_disk_leave_the_earlier_file(tmp_path):
    paths = [tmp_path / name for name in NAMES]
    for path in paths:
        write(lazy_map(), path)
    child = subprocess.run([sys.executable, "-c", CHILD, *paths], capture_output=True, text=True, check=True)
    assert child.stdout.count(f"killed {signal.SIGKILL:d}") == len(paths)
    assert child.stdout.count("refused Cannot write") == 2 * len(paths)
    for path in paths:
        assert_holds(path, lazy_map())


def test_a_resumed_store_equals_an_uninterrupted_one_and_repeats_no_tile(tmp_path):
    write(lazy_map(), tmp_path / "whole.zarr")
    path = tmp_path / "out.zarr"
    interrupt(lazy_map(), path, after=6)
    assert not path.exists()
    with pytest.raises(InputError, match="--resume"):
        write(lazy_map(), path)
    other_unit = lazy_map().assign_coords(x=("x", np.arange(9.0), {"units": "km"}))
    for other in (lazy_map(offset=1), lazy_map(chunks=3), lazy_map().assign_coords(x=np.arange(1.0, 10)), other_unit):
        with pytest.raises(InputError, match="another model, input, target"):
            write(other, path, resume=True)
    (next(tmp_path.glob("*.partial/*/store/a")) / "0.0.cut.partial").touch()
    CALLS.clear()
    write(lazy_map(), path, resume=True)
    assert not list(path.rglob("*.partial"))
    assert 3 <= len(CALLS) <= 5
    xr.testing.assert_identical(xr.open_zarr(path), xr.open_zarr(tmp_path / "whole.zarr"))
    assert sorted(os.listdir(tmp_path)) == ["out.zarr", "whole.zarr"]


def test_a_job_that_finished_no_tile_is_not_in_the_way(tmp_path):
    interrupt(lazy_map(), tmp_path / "out.zarr", after=0)
    write(lazy_map(offset=1), tmp_path / "out.zarr")
    assert_holds(tmp_path / "out.zarr", lazy_map(offset=1))


def test_a_store_that_stepped_aside_returns_if_the_move_fails(tmp_path, monkeypatch):
    write(lazy_map(), tmp_path / "out.zarr")
    rename = Path.rename
    monkeypatch.setattr(Path, "rename", lambda self, to: rename(self, to if self.name != "store" else self / "no/no"))
    with pytest.raises(InputError, match="Cannot write"):
        write(lazy_map(offset=1), tmp_path / "out.zarr", overwrite=True)
    assert_holds(tmp_path / "out.zarr", lazy_map())


@pytest.mark.parametrize("folder", ["out.zarr", "out.zarr.partial"])
def test_a_folder_that_is_not_ours_is_never_removed(tmp_path, folder):
    (tmp_path / folder).mkdir()
    (tmp_path / folder / "thesis.txt").write_text("mine")
    with pytest.raises(InputError, match="another name"):
        write(lazy_map(), tmp_path / "out.zarr", overwrite=True)
    assert (tmp_path / folder / "thesis.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [("a.png", {}, "formats are"), ("no/a.nc", {}, "folder"), ("a.nc", {"resume": True}, "Only a Zarr")],
)
def test_an_impossible_output_is_refused_before_any_work(tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        write(lazy_map(), tmp_path / name, **options)
    assert not CALLS


def test_a_map_larger_than_the_disk_is_refused(tmp_path):
    with pytest.raises(InputError, match="GB free"):
        write(xr.DataArray(dask.array.zeros((10**9, 10**9), chunks=10**8), name="v"), tmp_path / "a.nc")


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_names_that_a_format_forbids_are_changed_with_a_note(tmp_path, name):
    names = {
        "Pb mg/kg": "Pb mg_kg",
        "%sand": "_sand_",
        "_sand": "_sand",
        "../up": "_._up",
        "clay content": "clay content",
    }
    result = xr.Dataset(dict.fromkeys(names, ("a/b", [1.0, 2])), {"land use": ("a/b", [3.0, 4])}, {"per/cent": 1})
    with pytest.warns(FieldblupWarning, match="'land use' as 'land_use'"):
        write(result.chunk(), tmp_path / name)
    with xr.open_dataset(tmp_path / name) as back:
        assert {array.attrs.get("original_name", key): key for key, array in back.items()} == names
        assert (list(back.coords), list(back.dims), back.per_cent) == (["land_use"], ["a_b"], 1)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_durations_come_back_and_numbers_of_days_stay_numbers(tmp_path, name):
    result = xr.Dataset(
        {"wet": ("lead", [2.0, 3], {"units": "days"})}, {"lead": np.array([0, 90], "m8[m]").astype("m8[ns]")}
    )
    write(result, tmp_path / name)
    xr.testing.assert_equal(read(tmp_path / name), result)


def test_a_stacked_result_is_a_table_with_dates_in_one_spelling(tmp_path):
    times = np.array(["2020-01-01T00", "2020-01-01T06"], "M8[s]")
    write(
        xr.DataArray([[1.0], [2]], {"time": times, "x": [5]}, name="v").stack(row=["time", "x"]).chunk(1),
        tmp_path / "a.csv",
    )
    assert (tmp_path / "a.csv").read_text().split() == ["time,x,v", "2020-01-01T00:00,5,1.0", "2020-01-01T06:00,5,2.0"]


ORPHANING = """
import os, signal, time
import dask.array, xarray as xr
from fieldblup.io import write

def kill_the_parent(block):
    os.kill(os.getppid(), signal.SIGKILL)
    time.sleep(90)

if __name__ == "__main__":
    values = dask.array.ones(1).map_blocks(kill_the_parent, meta=dask.array.ones(1)._meta)
    write(xr.DataArray(values, name="v"), "a.nc", scheduler="processes")
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_workers_end_with_the_process_that_started_them(tmp_path):
    (tmp_path / "job.py").write_text(ORPHANING)
    # The output ends only when every process that inherited it has ended.
    job = subprocess.run([sys.executable, "job.py"], cwd=tmp_path, capture_output=True, timeout=60)
    assert job.returncode == -signal.SIGKILL

"""Series of maps and station records, through the accessor."""

import time

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.calls import series_stream
from fieldblup.kriging.series import windows as series_windows
from fieldblup.kriging.solvers import series as solver
from fieldblup.kriging.solvers import series_in_windows
from fieldblup.labelled.auto.series import OPTIONS_FOR_SLICES, SERVED_OPTIONS
from fieldblup.labelled.options import Modelling, Solving
from fieldblup.selection.holdouts.series import SeriesHoldout

PLANE = ("x", "y")
NEAR = fb.Exponential(PLANE, length=4.0)
MODEL = fb.Model(
    NEAR * (1.0 * fb.Exponential("time", length="2D"))
    + 9.0 * NEAR
    + 4.0 * fb.Exponential("time", length="5D")
    + 0.05 * fb.Nugget()
)


def network(steps=40, sites=24, pattern=3.0, memory=0.6, cycle=0.0, freq="D", seed=0):
    """The truth, and the same with an outage of a fifth of the record at each station."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 10, (2, sites))
    root = np.linalg.cholesky(np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 4) + 0.05 * np.eye(sites))
    values = rng.normal(size=(steps, sites)) @ root.T
    for k in range(1, steps):
        values[k] = memory * values[k - 1] + np.sqrt(1 - memory**2) * values[k]
    values += pattern * rng.normal(size=sites)
    values += cycle * np.outer(np.sin(np.arange(steps) * np.pi / 6), rng.normal(size=sites))
    coords = {"time": pd.date_range("2001-01-01", periods=steps, freq=freq), "x": ("site", x), "y": ("site", y)}
    truth = xr.DataArray(values, coords, ("time", "site"))
    return truth, truth.where((np.arange(steps)[:, None] - rng.integers(steps, size=sites)) % steps >= steps // 5)


def rmse(result, truth, data):
    return float(fb.scores(truth.where(data.isnull()), result).rmse)


@pytest.fixture(scope="module")
def outages():
    truth, data = network()
    return truth, data, data.blup.fill()


def test_outages_are_filled_from_space_and_time(outages):
    truth, data, result = outages
    alone = data.blup.fill(along=PLANE)
    assert "space and time together" in result.attrs["notes"] and "a fixed pattern" in result.attrs["notes"]
    assert "together" not in alone.attrs["notes"]
    assert rmse(result, truth, data) < 0.4 * rmse(alone, truth, data)
    assert 0.9 < fb.scores(truth.where(data.isnull()), result).coverage < 0.99
    assert result.prediction.dims == data.dims and result.prediction.where(data.notnull()).equals(data)
    assert set(fb.auto_model(data).kernel.coordinates) == set(PLANE)


def test_the_chosen_model_can_be_saved_and_conditioned(outages, tmp_path):
    _, data, result = outages
    (tmp_path / "model.json").write_text(result.attrs["fieldblup_model"])
    again = fb.Model.load(tmp_path / "model.json").condition(data, solver="dense").predict()
    xr.testing.assert_allclose(again.where(data.isnull()), result.where(data.isnull()), atol=1e-7, rtol=0)


def test_every_option_is_either_served_by_a_series_or_left_to_its_slices():
    assert sorted(SERVED_OPTIONS + OPTIONS_FOR_SLICES) == sorted(Modelling.names() + Solving.names())


@pytest.mark.parametrize(("options", "together"), [({"neighbours": 5}, False), ({"scale": None}, True)])
def test_only_an_option_that_a_series_cannot_serve_switches_it_off(options, together):
    assert ("together" in network(10, 12)[1].blup.fill(**options).attrs["notes"]) == together


def test_the_intervals_of_a_small_series_allow_for_an_uncertain_model():
    assert "values leave the model itself uncertain" in network(6, 6)[1].blup.fill().attrs["notes"]


def test_independent_slices_are_kriged_alone():
    data = network(pattern=0.0, memory=0.0)[1]
    xr.testing.assert_identical(data.blup.fill(), data.blup.fill(along=PLANE))


def test_a_likelier_series_that_predicts_no_better_is_not_taken():
    _truth, data = network(pattern=0.0, memory=0.0)
    shared = 5 * np.sin(xr.DataArray(np.arange(40) / 4, dims="time"))
    assert "together" not in (data + shared).blup.fill().attrs["notes"]


def test_slices_get_a_fit_of_their_own_only_where_the_choice_is_close(outages):
    assert "each slice alone, under the same model" in outages[2].attrs["notes"]
    assert "for each slice alone." in network(pattern=0.4, memory=0.3)[1].blup.fill().attrs["notes"]


@pytest.mark.filterwarnings("ignore:No spatial structure")
def test_three_steps_are_too_few_for_a_series():
    data = network(5)[1][:3]
    assert "together" not in data.blup.fill().attrs["notes"]


@pytest.mark.usefixtures("short_windows")
def test_a_distance_in_time_reaches_beyond_a_window():
    data = network(60, 6)[0].copy()
    data[15:45] = np.nan
    assert data.chunk(time=7).blup.fill(model=MODEL, max_distance="16D").prediction.notnull().all()
    assert "windows of time" not in data.chunk(time=7).blup.fill(model=MODEL, max_distance="16D").attrs["notes"]


@pytest.mark.parametrize("cycle", [0.0, 2.0])
def test_a_seasonal_cycle_is_used_where_the_record_shows_one(cycle):
    result = network(48, 15, cycle=cycle, freq="MS")[1].blup.fill()
    assert ("period" in result.attrs["fieldblup_model"]) == ("seasonal cycle" in result.attrs["notes"]) == bool(cycle)


@pytest.mark.parametrize("pattern", [0.0, 3.0])
def test_a_missing_time_step_is_filled_from_its_neighbours(pattern):
    truth = network(20, pattern=pattern, memory=0.95)[0]
    data = truth.where(truth.time != truth.time[9])
    result = data.blup.fill()
    assert rmse(result, truth, data) < 0.4 and (result.standard_error[9] > 0).all()


def test_a_grid_is_predicted_from_records_with_an_empty_step(outages):
    data = outages[1].copy()
    data[9] = np.nan
    result = data.blup.interp(x=[2.0, 5.0, 8.0], y=[3.0, 6.0])
    assert dict(result.sizes) == {"time": 40, "x": 3, "y": 2} and result.to_dataarray().notnull().all()
    assert "withheld as whole sites" in result.attrs["notes"]


def test_a_new_station_gains_from_a_neighbour_that_is_out():
    truth, data = network(sites=40, pattern=0.0)
    truth = truth + 10 * np.sin(truth.x / 2) * np.cos(truth.y / 2)
    data = truth.where(data.notnull() & data.roll(time=15).notnull() & data.roll(time=28).notnull())
    known, new = data[:, :32], truth[:, 32:]
    errors = [float(fb.scores(new, known.blup.interp(x=new.x, y=new.y, along=one)).rmse) for one in (None, PLANE)]
    assert errors[0] < 0.9 * errors[1]


def test_nearly_complete_records_go_to_new_sites_without_a_comparison(monkeypatch):
    truth, data = network(20, 12, pattern=0.0)
    monkeypatch.setattr("fieldblup.selection.choices.series._chosen", None)
    result = data.fillna(truth.where(truth.site > 2)).blup.interp(x=[2.0], y=[3.0])
    assert "together" not in result.attrs["notes"]


def test_records_with_outages_are_predicted_at_new_times(outages):
    truth, data, _ = outages
    result = data[::2].blup.interp(x=truth.x, y=truth.y, time=truth.time[1:-1:2])
    assert "together" in result.attrs["notes"] and fb.scores(truth[1:-1:2], result).rmse < 0.9


def test_stations_at_one_place_are_kriged_by_slices_with_a_warning():
    data = network(12, 10)[1]
    data = data.assign_coords({name: data[name].variable[[0, *range(9)]] for name in PLANE})
    with pytest.warns(fb.FieldblupWarning, match="share their place and time"):
        assert data.blup.fill().prediction.notnull().all()


def test_a_local_scale_is_calibrated_too(monkeypatch):
    local_scale = SeriesHoldout.local_scale
    monkeypatch.setattr(SeriesHoldout, "local_scale", lambda holdout, fit: local_scale(holdout, fit) / 3)
    model = fb.Model._loads(network(20, 12)[1].blup.fill(scale="local").attrs["fieldblup_model"])
    assert model.scale == "local" and 5 < model.calibration < 15


def test_an_amount_stays_above_zero():
    _truth, data = network(16, 10, pattern=1.0)
    result = data.clip(0).rename("rainfall").blup.fill()
    assert "together" in result.attrs["notes"] and result.prediction.min() >= 0


def test_a_series_whose_fit_is_too_sure_is_calibrated():
    _truth, data = network(30, 18)
    noise = np.random.default_rng(1).normal(size=data.shape) * (np.arange(18) % 6 == 0) * 4
    assert "The error variance was multiplied" in (data + noise).blup.fill().attrs["notes"]


@pytest.mark.parametrize("model", [MODEL, fb.Model(NEAR)], ids=["series", "slices"])
def test_cells_that_no_slice_observes_can_be_skipped(model):
    data = network(10, 8)[1]
    data[:, 3] = np.nan
    whole, result = data.blup.fill(model=model), data.blup.fill(model=model, skip_unobserved=True)
    assert whole.prediction.notnull().all() and result.to_dataarray().isel(site=3).isnull().all()
    xr.testing.assert_allclose(result.drop_isel(site=3), whole.drop_isel(site=3))


@pytest.mark.parametrize("change", [lambda d: d, lambda d: d.chunk(time=2), lambda d: d[::-1]])
def test_longer_gaps_stay_empty(change):
    data = network(12, 5)[0].copy()
    data[[1, 2, 6, 7, 8], 0] = data[:3, 1] = data[8:, 2] = data[:, 3] = np.nan
    result = change(data).blup.fill(model=MODEL, max_gap="3D").sortby("time")
    empty = np.zeros(data.shape, dtype=bool)
    empty[6:9, 0] = empty[8:, 2] = empty[:, 3] = True
    np.testing.assert_array_equal(result.prediction.isnull(), empty)


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        (slice(None), {"max_gap": 3}, "with a unit"),
        (slice(None), {"max_gap": "-1D"}, "max_gap"),
        (slice(None), {"skip_unobserved": "land"}, "True or False"),
        (0, {"max_gap": "3D"}, "no time axis"),
        (0, {"skip_unobserved": True}, "single slice"),
    ],
)
def test_bad_limits_are_refused(steps, options, message):
    with pytest.raises(fb.InputError, match=message):
        network(10, 8)[1][steps].blup.fill(model=fb.Model(NEAR), **options)


@pytest.fixture
def short_windows(monkeypatch):
    for module in (solver, series_in_windows, series_stream):
        monkeypatch.setattr(module, "STEPS", 30)
    monkeypatch.setattr(solver, "_LONGEST", 30)
    for module in (series_windows, series_stream):
        monkeypatch.setattr(module, "MARGIN", 4)
        monkeypatch.setattr(module, "ANCHORS", 10)


@pytest.mark.usefixtures("short_windows")
def test_a_lazy_series_streams_whatever_its_chunks():
    data = network(60, 10)[1]
    options = {"model": MODEL, "quantiles": [0.1], "max_gap": "12D"}
    eager = data.blup.fill(solver="series-windows", **options)
    first, second = (data.chunk(chunks).blup.fill(**options) for chunks in ({"time": 7}, {"time": 25, "site": 4}))
    assert first.prediction.chunks[0] == (12,) * 5 and "windows of time" in first.attrs["notes"]
    assert first.prediction.data.name == data.chunk(time=7).blup.fill(**options).prediction.data.name  # for resuming
    xr.testing.assert_identical(first := first.compute(), second.compute())
    assert first.prediction.isnull().any() and first.prediction.isnull().equals(eager.prediction.isnull())
    assert (abs(first - eager) / (eager.standard_error + 1e-6)).to_dataarray().max() < 0.02
    target = {"x": [2.0, 5.0], "y": [3.0]}
    eager = data.blup.interp(target, model=MODEL, solver="series-windows")
    xr.testing.assert_allclose(data.chunk(time=7).blup.interp(target, model=MODEL).compute(), eager, atol=0.05)


@pytest.mark.usefixtures("short_windows")
def test_a_window_reads_only_its_own_steps():
    data, read = network(60, 10)[1].chunk(time=1), []

    def noted(block, block_id=None):
        read.append(block_id[0])
        return block

    data = data.copy(data=data.data.map_blocks(noted, dtype=float, meta=np.empty((0, 0))))
    result = data.blup.fill(model=MODEL)
    assert sorted(read) == series_windows.anchors(60).tolist()
    read.clear()
    with dask.config.set(scheduler="sync"):
        result.isel(time=30).compute()
    assert sorted(read) == list(range(20, 40))


@pytest.mark.usefixtures("short_windows")
def test_more_threads_do_not_hold_more_windows(monkeypatch):
    result, field, inside, seen = network(60, 10)[1].chunk(time=7).blup.fill(model=MODEL), series_stream._field, [], []

    def counted(*given):
        inside.append(None)
        time.sleep(0.02)
        seen.append(len(inside))
        inside.pop()
        return field(*given)

    monkeypatch.setattr(series_stream, "_field", counted)
    monkeypatch.setattr(series_stream, "_AT_ONCE", 100)
    result.compute(scheduler="threads", num_workers=5)
    assert seen == [1] * 5

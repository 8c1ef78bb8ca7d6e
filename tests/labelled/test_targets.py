"""Targets in every form: each coordinate that is asked for is used, or refused by name."""

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from command_line import run

import fieldblup as fb
from fieldblup.labelled.targets.along import along_for, as_target

PLANE = fb.Model(fb.Exponential(("x", "y"), length=5))


def table(rng, names, count):
    return pd.DataFrame({name: rng.uniform(0, 10, count).round(3) for name in names})


def as_array(frame):
    return xr.DataArray(
        frame["v"].to_numpy(), {n: ("p", frame[n].to_numpy()) for n in frame if n != "v"}, "p", name="v"
    )


def boreholes(seed=0, names=("x", "y", "depth")):
    frame = table(rng := np.random.default_rng(seed), names, 30)
    return frame.assign(v=np.sin(frame / 4).sum(axis=1)), table(rng, names, 5)


def forms(wanted):
    """The same points as the positional target and the keywords of a call."""
    points = {name: xr.DataArray(wanted[name].to_numpy(), dims="t") for name in wanted}
    first, *rest = points
    return [
        ((), points),
        ((points,), {}),
        ((), {name: ("t", one.values, {"units": "m"}) for name, one in points.items()}),
        ((xr.Dataset(coords=points),), {}),
        ((xr.Dataset(points),), {}),
        ((xr.Dataset(coords={name: points[name] for name in rest}),), {first: points[first]}),
        ((xr.DataArray(np.zeros(len(wanted)), points, "t"),), {}),
        ((wanted,), {}),
        ((wanted.astype("Float64").assign(remark="a"),), {}),
    ]


@pytest.mark.parametrize("seed", range(6))
def test_all_forms_of_a_target_give_the_dense_answer(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    names = rng.permutation(["x", "y", "depth", "age"][: 2 + seed % 3]).tolist()
    (frame, wanted), lengths = boreholes(seed, names), rng.uniform(2, 8, len(names))
    kernel = fb.Matern32(tuple(names), length=dict(zip(names, lengths, strict=True)))
    observed = [(frame[names].to_numpy(), frame["v"].to_numpy(), 0.0)]
    expected = oracle.krige(oracle.radial(1.5, lengths), oracle.polynomial(0), observed, wanted.to_numpy())
    for target, keywords in forms(wanted[rng.permutation(names)]):
        oracle.assert_agrees(as_array(frame).blup.interp(*target, model=kernel, **keywords), expected)
    monkeypatch.chdir(tmp_path)
    frame.to_csv("in.csv", index=False)
    wanted.to_csv("like.csv", index=False)
    fb.Model(kernel).save("m.json")
    run("predict in.csv out.csv --var v --model m.json --like like.csv")
    oracle.assert_agrees(pd.read_csv("out.csv").to_xarray(), expected)


def test_all_forms_of_a_target_give_one_automatic_result(tmp_path, monkeypatch):
    frame, wanted = boreholes()
    results = [as_array(frame).blup.interp(*target, **keywords) for target, keywords in forms(wanted)[:4:3]]
    results.append(as_array(frame).blup.interp(wanted))
    np.testing.assert_allclose(results[0].prediction, np.sin(wanted / 4).sum(axis=1), atol=0.3)
    monkeypatch.chdir(tmp_path)
    frame.to_csv("in.csv", index=False)
    wanted.to_csv("like.csv", index=False)
    run("predict in.csv out.csv --var v --like like.csv")
    results.append(pd.read_csv("out.csv")[list(results[0])].to_xarray())
    for result in results[1:]:
        np.testing.assert_allclose(result.to_dataarray(), results[0].to_dataarray(), atol=1e-5)


def along(data, target):
    return set(along_for(data, as_target(target), {}))


def test_an_object_asks_for_positions_but_not_for_names_or_what_the_grid_fixes():
    frame, wanted = boreholes()
    sites = as_array(frame).assign_coords(p=np.arange(30) + 7, well_id=("p", np.arange(30)))
    assert along(sites, sites[:3]) == along(sites, sites) == {"x", "y", "depth"}
    assert along(sites, sites.assign_coords(depth=sites.depth + 1)) == {"x", "y", "depth"}
    assert along(sites, wanted.set_index(["x", "y"])[:1]) == {"x", "y", "depth"}
    days = pd.date_range("2001-01-01", periods=30)
    track = sites.drop_vars("depth").assign_coords(p=days).rename(p="time")
    assert along(track, track[:3]) == {"time", "x", "y"}
    series = sites.expand_dims(time=days)
    assert along(series, series[:3]) == {"time"}
    assert along(series, wanted.assign(time=days[:5])) == {"time", "x", "y", "depth"}
    grid = xr.DataArray(np.zeros((3, 4)), {"y": np.arange(3), "x": np.arange(4)})
    grid = grid.assign_coords(ground=grid.x + grid.y, lat=grid.y + 0 * grid.x, lon=grid.x + 0 * grid.y)
    assert along(grid, grid[:2, :2]) == {"x", "y"}
    curved = grid.rename(y="j", x="i")
    assert along(curved, curved[:2, :2]) == {"lat", "lon"}


def test_a_coordinate_that_the_model_does_not_span_is_named():
    frame, wanted = boreholes()
    with pytest.warns(fb.FieldblupWarning, match="'depth' is not used"):
        assert "'depth' is not used" in PLANE.condition(as_array(frame)).predict(wanted).notes
    layers = as_array(frame.drop(columns="depth")).expand_dims(depth=[1.0, 2.0])
    with pytest.raises(fb.InputError, match="their own 'depth'"):
        PLANE.condition(layers).predict(wanted)
    with pytest.warns(fb.FieldblupWarning, match="'depth' is not used"):
        assert PLANE.condition(layers).predict(wanted.assign(depth=1.0)).prediction.shape == (2, 5)
    with pytest.raises(fb.InputError, match="differ from the data in 'depth'"):
        layers[0].blup.interp(wanted)


class Region:
    @property
    def __geo_interface__(self):
        return {"type": "Polygon"}


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (Region(), "not Region.*average"),
        ([1, 2], "not list"),
        ({0: 1.0}, "Cannot predict along 0"),
        (pd.DataFrame([[1, 2, 3]], columns=["x", "x", "y"]), "table of targets"),
        ({"x": [[1, 2], [3]]}, "Cannot read x"),
        ({"x": (("a", "b"), [1.0, 2])}, "Cannot read x"),
    ],
)
def test_what_is_no_target_is_an_input_error(target, message):
    with pytest.raises(fb.InputError, match=message):
        as_array(boreholes()[0]).blup.interp(target, model=PLANE)


def test_packed_targets_are_unpacked():
    field = PLANE.condition(as_array(boreholes()[0]))
    packed = xr.DataArray(np.int16([15, -1]), dims="t", attrs={"scale_factor": 0.1, "_FillValue": -1})
    expected = [float(field.predict(x=1.5, y=2).prediction), np.nan]
    np.testing.assert_allclose(field.predict(x=packed, y=2).prediction, expected)

"""`validate --report`."""

import base64
import re
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command_line import refused, run

import fieldblup as fb
from fieldblup.calls.call import Call

RNG = np.random.default_rng(0)
SITES = {name: ("site", RNG.uniform(0, 10, 40)) for name in "xyz"}
AXES = {"y": np.arange(6.0), "x": np.arange(7.0)}
DAYS = pd.date_range("2024-01-01", periods=8)
PLANE = fb.Matern32(("x", "y"), length=4)


class Page(HTMLParser):
    """The text and the decoded pictures of each section, and every tag."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures, self.section = [], {"": ""}, {}, ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        if source := dict(attrs).get("src") or dict(attrs).get("href"):
            png = base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True)
            assert png.startswith(b"\x89PNG")
            self.pictures[self.section] = self.pictures.get(self.section, 0) + 1

    def handle_data(self, data):
        self.section = data if self.tags[-1:] == ["h2"] else self.section
        self.text[self.section] = f"{self.text.get(self.section, '')} {data}"


@pytest.fixture
def drawn(monkeypatch):
    """What is given to `plot.map`. The pictures are not rendered, which is most of a report's time."""
    seen, draw = [], fb.plot.map
    monkeypatch.setattr(fb.plot, "map", lambda result, **options: seen.append(result) or draw(result, **options))
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda self, file, **_: file.write(b"\x89PNG"))
    return seen


def saved(coords, kernel):
    points = xr.Dataset(coords=coords)
    data = xr.DataArray(np.random.default_rng(1).normal(size=list(points.sizes.values())), points.coords, points.sizes)
    fb.Model(kernel, noise=0.1).save("m.json")
    data.rename("v").to_netcdf("in.nc")
    return data


def test_a_table_gets_a_page_in_which_its_names_stay_text():
    name = r"<script>$\bad{$ & <b>"
    x, y = SITES["x"][1], SITES["y"][1]
    values = np.where(np.arange(40) == 7, 500, np.sin(x / 3) + np.cos(y / 4))
    pd.DataFrame({"x": x, "y": y, f"{name} ($<i>^$)": values}).to_csv("<u>.csv", index=False)
    fb.Model(PLANE, noise=0.01).save("m.json")
    result = run("validate '<u>.csv' --model m.json --report out.html")

    page = Page("out.html")
    assert page.pictures == {"Data": 1, "Cross-validation": 1, "Variogram": 1, "Map": 1}
    assert not {"script", "b", "i", "u", "link"} & set(page.tags)
    assert name in page.text["Data"] and "<u>.csv" in page.text[""]
    assert "Possible outliers" in page.text["Warnings"] and "Matern32" in page.text["Model"]
    rmse = [float(re.search(r"rmse +(\S+)", text)[1]) for text in (result.stdout, page.text["Cross-validation"])]
    assert rmse[0] == pytest.approx(rmse[1], rel=1e-3)
    assert re.search(
        rf"Standardised residual x = {x[7]:.10g}|Standardised residual y = {y[7]:.10g}", page.text["Cross-validation"]
    )


@pytest.mark.parametrize(
    ("coords", "kernel", "variograms", "dims"),
    [
        (AXES, PLANE, 1, "xy"),
        ({"time": DAYS}, fb.Matern32("time", length="2D"), 1, ["time"]),
        ({"z": [0.0, 1.0, 2.0, 3.0], **AXES}, fb.Matern32(("x", "y", "z"), length=4), 2, "xy"),
        (SITES, fb.Matern32(("x", "y", "z"), length=4), 1, "xy"),
        ({"time": DAYS, "x": SITES["x"], "y": SITES["y"]}, PLANE * fb.Exponential("time", length="2D"), 2, "xy"),
        ({"lat": AXES["y"], "lon": AXES["x"]}, fb.Matern32(("lat", "lon"), length=400, sphere=True), 1, ["lat", "lon"]),
    ],
    ids=["grid", "series", "cube", "boreholes", "stations", "sphere"],
)
def test_every_layout_gets_every_picture(coords, kernel, variograms, dims, drawn):
    saved(coords, kernel)
    run("validate in.nc --model m.json --report out.html")
    assert Page("out.html").pictures == {"Data": 1, "Cross-validation": 1, "Variogram": variograms, "Map": 1}
    assert set(drawn[-1].prediction.dims) == set(dims) and min(drawn[-1].prediction.shape) > 50


def test_of_a_batch_the_fullest_slice_is_mapped(drawn):
    data = saved({"member": [1, 2, 3], **AXES}, PLANE)
    data.where((data.member == 2) | (data.x > 1)).rename("v").to_netcdf("batch.nc")
    run("validate batch.nc --model m.json --report out.html")
    observed, mapped = drawn
    expected = fb.Model.load("m.json").condition(data.sel(member=2)).predict(x=mapped.x, y=mapped.y)
    assert observed.member == 2
    xr.testing.assert_allclose(mapped.standard_error, expected.standard_error)
    xr.testing.assert_allclose(mapped.prediction, expected.prediction)


def test_a_long_axis_is_mapped_between_its_nodes_and_has_a_variogram_of_short_lags(drawn, monkeypatch):
    samples, draw = [], fb.plot.variogram
    monkeypatch.setattr(fb.plot, "variogram", lambda sample, model: samples.append(sample) or draw(sample, model))
    saved({"time": pd.date_range("2000-01-01", periods=6000)}, fb.Exponential("time", length="9D"))
    run("validate in.nc --model m.json --report out.html")
    assert drawn[-1].time.size <= 3000 and (drawn[-1].time.dt.hour == 12).all()
    assert 10 < samples[0].distance.max() / 86400 < 30


def test_a_covariate_that_only_the_sites_have_leaves_a_map_of_the_sites(drawn):
    table = pd.DataFrame({name: each[1] for name, each in SITES.items()})
    table.assign(v=table.z + np.sin(table.x)).to_csv("in.csv", index=False)
    fb.Model(PLANE, ["constant", fb.Covariate("z")], noise=0.1).save("m.json")
    run("validate in.csv --var v --model m.json --report out.html")
    assert "cannot be mapped between" in Page("out.html").text["Map"] and drawn[-1].prediction.size == 40


def test_several_variables_get_their_cross_variogram(drawn):
    x, y = SITES["x"][1], SITES["y"][1]
    pd.DataFrame({"x": x, "y": y, "a": np.where(x < 6, 1 + x, np.nan), "b": x - y}).to_csv("in.csv", index=False)
    related = fb.Coregional("variable", ["a", "b"], matrix=[[1, 0.5], [0.5, 1]])
    fb.Model(related * PLANE, noise=0.1, transform={"a": "log"}).save("m.json")
    run("validate in.csv --var a --model m.json --report out.html")
    assert Page("out.html").pictures == {"Data": 1, "Cross-validation": 1, "Variogram": 1, "Map": 1}


def test_what_cannot_be_written_is_refused_before_a_fit(monkeypatch):
    monkeypatch.setattr(Call, "field", lambda *_: pytest.fail("A model was fitted."))
    Path("in.html").write_text(table := "x,y,v\n0,0,1\n1,2,3\n4,1,2\n")
    Path("old.html").write_text("old")
    assert "an input of this command" in refused("validate in.html --report in.html --overwrite")
    assert "exists" in refused("validate in.html --report old.html")
    assert ".html" in refused("validate in.html --report out.pdf")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install matplotlib" in refused("validate in.html --report out.html")
    assert (Path("in.html").read_text(), Path("old.html").read_text()) == (table, "old")

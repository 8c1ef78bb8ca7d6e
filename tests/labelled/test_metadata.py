import dask.array
import numpy as np
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.labelled.results.metadata import describe
from fieldblup.labelled.results.record import Record

MODEL = fb.Model(fb.Exponential("x", length=1))
RECORD = Record(MODEL, solver="dense")


def observed(**attrs):
    x = ("x", [0.0, 1.0], {"units": "km", "bounds": "x_bnds", "actual_range": [0, 1], "_ChunkSizes": 2})
    crs = ((), 0, {"grid_mapping_name": "transverse_mercator", "GeoTransform": "0 1 0 0 0 1"})
    attrs = {"units": "K", "standard_name": "air_temperature", "valid_max": 400} | attrs
    return xr.DataArray([[1.0, 2.0]], {"time": [5], "x": x, "crs": crs}, ("time", "x"), "tas", attrs)


def never(block):
    raise AssertionError("computed")


def result():
    values = dask.array.zeros((1, 3)).map_blocks(never, meta=np.empty((0, 0)))
    variables = dict.fromkeys(["prediction", "standard_error"], (("time", "x"), values))
    return xr.Dataset(variables, {"time": [5], "x": [0.0, 0.5, 1.0]})


def test_outputs_are_linked_and_nothing_stale_is_inherited():
    source = observed()
    source.encoding["grid_mapping"] = "crs"
    out = describe(result(), source, RECORD)
    assert out.prediction.attrs == {
        "long_name": "tas",
        "standard_name": "air_temperature",
        "ancillary_variables": "standard_error",
        "units": "K",
        "grid_mapping": "crs",
        "solver": "dense",
    }
    assert out.standard_error.standard_name == "air_temperature standard_error"
    assert out.x.attrs == {"units": "km"}
    assert out.crs.attrs == {"grid_mapping_name": "transverse_mercator"}
    assert fb.Model._loads(out.fieldblup_model) == MODEL
    xr.testing.assert_identical(source, observed())


def test_no_link_to_a_variable_that_is_absent():
    out = describe(result().drop_vars("standard_error"), observed(grid_mapping="elsewhere"), RECORD)
    assert not {"grid_mapping", "ancillary_variables"} & out.prediction.attrs.keys()


@pytest.mark.parametrize(
    ("units", "wanted", "held", "expected"),
    [
        ("K", ["x"], [], "K/km"),
        ("m s-1", ["x", "x", "time"], [], "(m s-1)/km^2/day"),
        ("K/km", [], ["x"], "(K/km) km"),
        ("K", ["other"], [], None),
    ],
)
def test_a_derivative_has_divided_units_and_no_standard_name(units, wanted, held, expected):
    out = describe(
        result(), observed(units=units), RECORD, derivative=wanted, source_derivative=held, time_units={"time": "day"}
    )
    for variable in out.values():
        assert variable.attrs.get("units") == expected
        assert variable.attrs.get("derivative", "") == " ".join(wanted)
        assert "standard_name" not in variable.attrs


def test_cell_means_get_bounds_and_keep_only_methods_that_still_hold():
    bounds = np.array([[-0.25, 0.25], [0.25, 0.75], [0.75, 1.25]])
    source = observed(cell_methods="area: mean time: mean (interval: 15 minutes) x: maximum")
    out = describe(result(), source, RECORD, cells={"x": bounds})
    assert out.prediction.cell_methods == "time: mean (interval: 15 minutes) x: mean"
    np.testing.assert_array_equal(out[out.x.attrs["bounds"]], bounds)
    assert list(out.data_vars) == ["prediction", "standard_error"]


def test_each_kind_of_result_records_what_applies_to_it():
    data = xr.DataArray([1.0, 3.0, 2.0], {"x": [0.0, 1.0, 2.0]})
    field = MODEL.condition(data)
    header = ["Conventions", "title", "history", "fieldblup_model"]
    drawn = {"fieldblup_model", "simulation", "simulation_kind", "seed"}
    assert list(field.predict().attrs) == [*header, "solver", "standard_error_kind"]
    assert list(field.cross_validate().attrs) == [*header, "validation", "solver", "standard_error_kind"]
    assert set(field.simulate(seed=0).attrs) == drawn | {"long_name", "solver"}
    unconditional = MODEL.simulate(seed=0, x=[0, 1])
    assert set(unconditional.attrs) == drawn | {"notes"}
    assert (unconditional.seed, unconditional.simulation_kind) == ("0", "exact")

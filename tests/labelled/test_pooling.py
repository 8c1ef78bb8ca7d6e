"""One variable from several sources."""

import numpy as np
import pytest
import xarray as xr

import fieldblup as fb
from fieldblup.labelled.inputs.pooling import joined


def points(x, y, values, **attrs):
    return xr.DataArray(values, {"x": ("p", x, attrs), "y": ("p", y, attrs)}, "p", name="zinc")


def rows(array):
    return np.column_stack([array.x, array.y, array]).tolist()


def test_a_value_that_several_sources_have_at_one_position_counts_once():
    grid = xr.DataArray([[1.0, 2.0], [np.nan, 4.0]], {"x": [0.0, 1.0], "y": [5.0, 6.0]}, name="zinc")
    grid.attrs["units"] = "ppm"
    grid.x.attrs["units"] = "m"
    table = points([0.0, 0.0, np.nan, 1.0], [6.0, 5.0, 5.0, 5.0], [2.0, 7.0, 8.0, 3.0])
    both = joined([grid, table], ("y", "x"))
    assert rows(both) == [[0, 5, 1], [0, 6, 2], [1, 6, 4], [0, 5, 7], [1, 5, 3]]
    assert (both.name, both.units, both.x.units) == ("zinc", "ppm", "m")


def test_a_source_in_single_precision_repeats_one_in_double_precision():
    double = points([0.1, 0.2], [0.3, 0.4], [0.7, 0.9])
    single = points(*np.float32([[0.1, 0.6], [0.3, 0.8], [0.7, 1.5]]))
    assert rows(joined([double, single], ("y", "x"))) == [[0.1, 0.3, 0.7], [0.2, 0.4, 0.9], [0.6, 0.8, 1.5]]


def test_sources_that_cannot_be_pooled_are_refused():
    table = points([0.0], [1.0], [2.0], units="m")
    for other, message in [
        (table.expand_dims(time=2), "along 'y', 'x' alone"),
        (table.drop_vars("y"), "along 'y', 'x' alone"),
        (points([0.0], [1.0], [2.0], units="km"), "different units"),
    ]:
        with pytest.raises(fb.InputError, match=message):
            joined([table, other], ("y", "x"))

"""Where the rows of a table stop being a grid or stations × time, as the manual states it."""

import numpy as np
import pandas as pd
import pytest

import fieldblup as fb


def rows_at(x, y):
    return pd.DataFrame({"x": x, "y": y, "v": np.arange(len(x), dtype=float)})


def jittered(share):
    """A grid of step 10 whose eastings spread over this share of the step."""
    row, column = np.mgrid[:6, :5].reshape(2, -1)
    return rows_at(10 * (column + share * (row % 2)), 10.0 * row)


def test_jitter_below_half_a_percent_is_removed():
    with pytest.warns(fb.FieldblupWarning, match="form a grid once 'x' is moved"):
        assert fb.read(jittered(0.004)).v.shape == (6, 5)


def test_sites_that_stray_farther_keep_their_positions():
    table = jittered(0.006)
    assert set(fb.read(table).x.values) == set(table.x)


def band(width):
    """The nodes of a 40 × 40 grid that lie on some of its diagonals."""
    row, offset = np.mgrid[:40, :width].reshape(2, -1)
    return rows_at(1.0 * ((row + offset) % 40), 1.0 * row)


def test_a_grid_needs_a_tenth_of_its_nodes():
    assert fb.read(band(5)).v.sizes == {"y": 40, "x": 40}
    assert fb.read(band(3)).v.sizes == {"point": 120}


def test_stations_need_a_tenth_of_their_visits():
    def visits(count):
        table = band(count)
        return table.assign(time=pd.Timestamp("2020") + pd.to_timedelta(table.x, "D"), x=np.sqrt(table.y))

    assert fb.read(visits(5)).v.sizes == {"time": 40, "station": 40}
    assert fb.read(visits(3)).v.sizes == {"point": 120}

"""Sites and observations say which kinds of support they have."""

import numpy as np
import pytest

from fieldblup.kriging.observations import Channel, Observations
from fieldblup.measures.sites import Functional, Sites
from fieldblup.measures.supports import SupportKind

AT = [0.0, 1.0]


@pytest.mark.parametrize(
    ("along_x", "along_y", "expected"),
    [
        ({}, {}, SupportKind.POINT_VALUES),
        ({"order": [0, 0], "width": [0, 0]}, {}, SupportKind.POINT_VALUES),
        ({"order": 1}, {}, SupportKind.DERIVATIVES),
        ({"order": [0, 1]}, {}, SupportKind.AT_POINTS),
        ({"order": [0, 1]}, {"order": [1, 0]}, SupportKind.DERIVATIVES),
        ({"width": 1}, {}, SupportKind.CELL_MEANS),
        ({"width": [0, 1]}, {}, SupportKind.POINT_VALUES | SupportKind.CELL_MEANS),
        ({"width": 1}, {"order": 1}, SupportKind.DERIVATIVES | SupportKind.CELL_MEANS),
    ],
)
def test_sites_name_all_kinds_that_occur_among_them(along_x, along_y, expected):
    sites = Sites({"x": Functional.of(AT, **along_x), "y": Functional.of(AT, **along_y)})
    assert sites.support_kind == expected
    assert sites.are_point_values == (expected == SupportKind.POINT_VALUES)
    assert sites.are_at_points != sites.has_cells
    assert sites.centres.are_point_values


def test_observations_have_the_kinds_of_all_channels_and_of_their_intervals():
    channels = tuple(Channel(Sites({"x": Functional.of(AT, order)}), np.array(0.0)) for order in (0, 1))
    assert Observations(channels).support_kind == SupportKind.AT_POINTS
    assert Observations(channels[:1], {"x": (0, 1)}).support_kind == SupportKind.POINT_VALUES | SupportKind.INTERVALS

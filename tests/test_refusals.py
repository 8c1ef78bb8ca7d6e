"""The table of features that cannot be combined."""

import pytest
import xarray as xr

import fieldblup as fb
from fieldblup import refusals
from fieldblup.refusals import Feature


def test_a_new_row_is_all_that_a_new_refusal_needs(monkeypatch):
    field = fb.Model(fb.Exponential("x", length=1), transform="log").condition(
        xr.DataArray([1.0, 3, 2], {"x": [0, 1, 2]})
    )
    field.cross_validate()
    monkeypatch.setitem(refusals.REFUSED[Feature.TRANSFORM], Feature.CROSS_VALIDATION, "Do without.")
    with pytest.raises(fb.InputError, match=r"^Cross-validation cannot be used with transform='log'\. Do without\.$"):
        field.cross_validate()


def test_every_feature_is_in_some_row():
    assert {*refusals.REFUSED, *(other for others in refusals.REFUSED.values() for other in others)} == set(Feature)

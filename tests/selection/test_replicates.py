"""Several values at one site get noise, wherever in a batch they are. Equal ones are merged."""

import fields
import numpy as np
import oracle
import xarray as xr

import fieldblup as fb


def with_twin(data, values):
    """With one more site, at the position of the first."""
    return xr.concat([data, data.isel(site=[0]).copy(data=np.reshape(values, (*data.shape[:-1], 1)))], "site")


def test_a_repeated_value_is_no_replicate():
    data = fields.scattered(oracle.radial(1.5, 30), 30)
    assert fb.auto_model(with_twin(data, data.values[0])).noise == 0


def test_a_replicate_in_one_slice_of_many_gets_noise():
    """A station and its successor overlap for a day. Each day has its own gaps, and too many for all to be fitted."""
    rng = np.random.default_rng(0)
    sites = fields.scattered(oracle.nugget(1.0), 25)
    values = fields.drawn(oracle.radial(0.5, 30), np.c_[sites.x, sites.y], slices=(100,))
    successor = np.where(np.arange(100) >= 50, values[:, 0] + 0.3, np.nan)
    values[:, 1:][rng.random((100, 24)) < 0.3] = np.nan
    values[51:, 0] = np.nan
    data = with_twin(xr.DataArray(values, sites.coords, ("day", "site")), successor)
    assert fb.auto_model(data, scale=None).noise > 0


def test_columns_with_their_own_levels_can_have_replicates():
    depths = np.array([np.arange(12.0), [0, 1, 2, 3, 3, 5, 6, 7, 8, 9, 10, np.nan]])
    values = np.sin(depths / 3) + np.random.default_rng(0).normal(0, 0.05, depths.shape)
    data = xr.DataArray(values, {"depth": (("cast", "level"), depths)}, ("cast", "level"))
    assert fb.auto_model(data, "depth").noise > 0


def test_a_secondary_variable_can_have_replicates():
    other = fields.scattered(oracle.radial(0.5, 30), 60)
    data = (other[:25] + 0.1 * np.random.default_rng(0).normal(size=25)).rename("first")
    model = fb.auto_model(data, target=other[25:], secondary={"other": with_twin(other, other.values[0] + 0.1)})
    assert "were used" in model.report.notes[-1]
    assert (model.noise > 0).all()

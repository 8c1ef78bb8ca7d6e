import numpy as np
import pytest
import xarray as xr

import fieldblup as fb


@pytest.fixture(autouse=True)
def _each_in_its_own_folder(in_empty_folder):
    """Commands read and write in the current folder."""


@pytest.fixture
def model():
    """Saved as m.json."""
    model = fb.Model(4.0 * fb.Matern32("y", length=6) * fb.Matern32("x", length=5))
    model.save("m.json")
    return model


@pytest.fixture
def height():
    """A projected grid with descending y, saved as in.nc."""
    y, x = np.arange(14.0, -1, -2), np.arange(10.0)
    coords = {
        name: (name, values, {"units": "m", "standard_name": f"projection_{name}_coordinate"})
        for name, values in (("y", y), ("x", x))
    }
    attrs = {"units": "m", "standard_name": "surface_altitude"}
    height = xr.DataArray(np.sin(y / 4)[:, None] * np.cos(x / 3) + x / 5, coords, ("y", "x"), "height", attrs)
    height.to_dataset().assign_attrs(history="made by hand").to_netcdf("in.nc")
    return height

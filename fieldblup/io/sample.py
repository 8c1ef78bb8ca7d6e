"""A real grid to try things on."""

import numpy as np
import xarray as xr


def terrain() -> xr.Dataset:
    """The terrain around the Jacksboro fault in Tennessee, 344 × 403 cells, from Matplotlib's sample data."""
    from matplotlib import cbook

    sample = np.load(str(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)))
    rows, columns = sample["elevation"].shape
    north = max(sample["ymin"], sample["ymax"])  # the sample has them the wrong way round
    lat = north - (np.arange(rows) + 0.5) * sample["dy"]
    lon = sample["xmin"] + (np.arange(columns) + 0.5) * sample["dx"]
    coords = {
        "lat": ("lat", lat, {"standard_name": "latitude", "units": "degrees_north"}),
        "lon": ("lon", lon, {"standard_name": "longitude", "units": "degrees_east"}),
    }
    attrs = {"standard_name": "surface_altitude", "long_name": "elevation", "units": "m"}
    elevation = xr.DataArray(sample["elevation"].astype("f4"), coords, ("lat", "lon"), attrs=attrs)
    return xr.Dataset({"elevation": elevation}, attrs={"source": "jacksboro_fault_dem.npz of Matplotlib's sample data"})

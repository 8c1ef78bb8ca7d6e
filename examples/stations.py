"""Stations × time with missing readings: a map for one day, and the series at a place without a station.

Usage: python examples/stations.py [OUTPUT_FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import fieldblup as fb

output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
output.mkdir(parents=True, exist_ok=True)

# Made-up readings: weather that drifts eastwards over 15 stations, with one reading in twenty missing.
rng = np.random.default_rng(0)
x, y = (xr.DataArray(rng.uniform(0, 300, 15), dims="station", attrs={"units": "km"}) for _ in range(2))
day = xr.DataArray(np.arange(120), {"time": xr.date_range("2024-01-01", periods=120)})
wind = 8 + 3 * np.sin(day / 2.5 - x / 150) + 2 * np.cos(day / 7 + y / 120)
wind = (wind + rng.normal(0, 0.4, wind.shape)).where(rng.random(wind.shape) > 0.05)
wind = wind.assign_coords(x=x, y=y).rename("wind speed").drop_attrs(deep=False).assign_attrs(units="m s-1")

model = fb.Model(fb.Matern32(("x", "y")) * fb.Matern32("time"), noise="estimate").fit(wind)
field = model.condition(wind)
print(field)

axis = np.linspace(0, 300, 61)
fb.plot.map(field.predict(y=axis, x=axis, time="2024-02-15"), output / "stations_map.png", overwrite=True)
fb.plot.map(field.predict(x=150, y=150), output / "stations_series.png", overwrite=True)

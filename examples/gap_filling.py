"""Holes in a sea-floor and land grid, filled with a nested radial model whose parameters are fitted.

Usage: python examples/gap_filling.py [OUTPUT_FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import cbook
from scipy.ndimage import gaussian_filter

import fieldblup as fb

output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
output.mkdir(parents=True, exist_ok=True)

sample = cbook.get_sample_data("topobathy.npz")
coords = {
    "lat": ("lat", sample["latitude"], {"units": "degrees_north"}),
    "lon": ("lon", sample["longitude"], {"units": "degrees_east"}),
}
truth = xr.DataArray(sample["topo"], coords, name="height", attrs={"units": "m"})[:50, :60]
clouds = gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), 2)
observed = truth.where(clouds > np.quantile(clouds, 0.25))

kernel = fb.Matern32(("lat", "lon"), sphere=True) + fb.Exponential(("lat", "lon"), sphere=True)
model = fb.Model(kernel).fit(observed)
print(model.report)

filled = observed.blup.fill(model=model)  # without `model`, the family is chosen too
scores = fb.scores(truth.where(observed.isnull()), filled)
print(f"In the gaps: RMSE {float(scores.rmse):.0f} m; the 95% intervals cover {float(scores.coverage):.1%}")
fb.plot.map(filled, output / "gap_filling.png", overwrite=True)

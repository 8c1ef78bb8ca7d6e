"""Survey lines: a field observed continuously along x at a few y. Map it, see the weights, and plan more sites.

Usage: python examples/survey_lines.py [OUTPUT_FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import fieldblup as fb

output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
output.mkdir(parents=True, exist_ok=True)


def anomaly(x, y):
    return 2 * np.exp(-((x - 3) ** 2 + (y - 2) ** 2) / 3) + np.sin(0.6 * x + 0.4 * y)


model = fb.Model(fb.Matern32("x", length=3) * fb.Matern32("y", length=3))
stretch, lines = fb.Interval(0, 10), np.array([0.5, 2.0, 3.5, 7.0])
region = {"x": np.linspace(-1, 11, 121), "y": np.linspace(0, 8, 81)}

samples = xr.Dataset(coords={"y": lines, "x": np.linspace(0, 10, 201)})
field = model.condition(anomaly(samples.x, samples.y), support={"x": stretch})
out = field.predict(region)
print(f"RMSE of the map: {float(np.sqrt(((out.prediction - anomaly(out.x, out.y)) ** 2).mean())):.3f}")
mean = field.predict(x=fb.Cells([0, 10]), y=fb.Cells([0, 8]))
print(f"Mean over the surveyed area: {mean.prediction.item():.3f} ± {mean.standard_error.item():.3f}")

# The rest needs no data.
design = model.design({"x": stretch, "y": lines})
measure = design.blup(x=fb.Cells([6, 12]), y=5)
print(measure)
measure.plot().savefig(output / "survey_measure.png", dpi=110)

for count in (3, 6, 11, 21):
    stations = model.design({"x": np.linspace(0, 10, count), "y": lines})
    efficiency = stations.efficiency(x=np.linspace(0, 10, 101), y=5.25, along="x").min()
    print(f"{count:2} stations a line: efficiency between the lines at least {float(efficiency):.3f}")

grid = model.coarsest_grid(0.1, {"x": (0, 10), "y": (0, 8)})
print(f"A standard error of 0.1 everywhere takes a grid of {grid.x.size} × {grid.y.size} nodes")

sites = design.next_sites(5, x=np.linspace(0, 10, 21), y=np.linspace(0, 8, 17))
print(f"Five more sites lower the root mean MSE from {sites.standard_error_before.item():.3f}:")
print(sites.standard_error.to_dataframe().round(3))

figure, panels = plt.subplots(1, 2, figsize=(11, 3.8), sharey=True, layout="constrained")
for panel, name in zip(panels, out.data_vars, strict=True):
    out[name].plot(ax=panel, x="x", cbar_kwargs={"label": ""})
    panel.hlines(lines, 0, 10, color="0.5")
    panel.set(title=name.replace("_", " "), aspect="equal")
panels[1].plot(sites.x, sites.y, "r*", markersize=11, label="next sites", clip_on=False)
panels[1].legend(loc="lower center")
figure.savefig(output / "survey_lines.png", dpi=110)

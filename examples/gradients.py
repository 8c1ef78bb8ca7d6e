"""What slopes add: a surface from a coarse grid, with and without its gradient, and the slope with its error.

Usage: python examples/gradients.py [OUTPUT_FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import fieldblup as fb

output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
output.mkdir(parents=True, exist_ok=True)
HILLS = [(3.0, 3.0, 1.5, 80.0), (7.5, 6.0, 1.2, 60.0), (2.5, 8.0, 1.0, -40.0), (7.0, 1.5, 1.8, 30.0)]


def surface(count):
    """Hills on a square grid: the height, and its slope along each coordinate."""
    axis = np.linspace(0, 10, count)
    x, y = (xr.DataArray(axis, {name: (name, axis, {"units": "km"})}) for name in "xy")
    height = dx = dy = 0
    for x0, y0, width, top in HILLS:
        hill = top * np.exp(-((y - y0) ** 2 + (x - x0) ** 2) / (2 * width**2))
        height, dx, dy = height + hill, dx - hill * (x - x0) / width**2, dy - hill * (y - y0) / width**2
    height.attrs = {"units": "m", "long_name": "height"}
    dx.attrs = dy.attrs = {"units": "m/km"}
    return height, {"x": dx, "y": dy}


(height, slopes), (truth, true_slopes) = surface(6), surface(101)
model = fb.Model(25.0**2 * fb.Matern52("x", length=2.5) * fb.Matern52("y", length=2.5))
fields = {"heights": model.condition(height), "heights and slopes": model.condition(height, derivatives=slopes)}

figure, panels = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for panel, (name, field) in zip(panels, fields.items(), strict=False):
    error = field.predict(truth).prediction - truth
    print(f"From {name}: RMSE {float(np.sqrt((error**2).mean())):.2f} m (solver {field.solver})")
    error.plot(ax=panel, vmax=15, cbar_kwargs={"label": "error [m]"})
    panel.plot(*np.meshgrid(height.x, height.y), "k.")
    panel.set(title=f"from {name}", aspect="equal")

slope = fields["heights and slopes"].predict(x=truth.x, y=3.0, derivative="x")
band = [slope.prediction + k * slope.standard_error for k in (-2, 2)]
panels[2].fill_between(slope.x, *band, alpha=0.25, label="± 2 standard errors")
panels[2].plot(slope.x, slope.prediction, label="prediction")
panels[2].plot(slope.x, true_slopes["x"].sel(y=3.0, method="nearest"), "k--", label="truth")
panels[2].set(title="slope along x at y = 3", xlabel="x [km]", ylabel=slope.prediction.units)
panels[2].legend()
figure.savefig(output / "gradients.png", dpi=110)

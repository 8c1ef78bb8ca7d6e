"""The spacing of a coordinate axis."""

import numpy as np
import xarray as xr

from fieldblup.labelled.roles import is_longitude


def unwrapped(coord: xr.DataArray) -> np.ndarray:
    """A coordinate's values; longitudes go on across the seam where that leaves each axis in order."""
    values = coord.values
    if not is_longitude(coord):
        return values
    for axis in range(values.ndim):
        turned = np.unwrap(values, period=360, axis=axis).astype(values.dtype)
        steps = np.diff(turned, axis=axis)
        if values.ndim > 1 or (steps > 0).all() or (steps < 0).all():
            values = np.where(np.isfinite(turned), turned, values)
    return values


def even_step(values: np.ndarray, tolerance: float = 0.0) -> float | None:
    """The step of an axis that is even up to the rounding of its type, or up to `tolerance` steps."""
    if values.size < 2:
        return None
    exact = values.astype(float)
    line, step = np.linspace(exact[0], exact[-1], exact.size, retstep=True)
    precision = np.finfo(
        np.float32 if (exact.astype(np.float32) == exact).all() and values.dtype.kind == "f" else float
    )
    rounding = min(2 * float(precision.eps) * np.abs(exact).max(), abs(step) / 8)
    return float(step) if step and np.abs(exact - line).max() <= max(rounding, tolerance * abs(step)) else None

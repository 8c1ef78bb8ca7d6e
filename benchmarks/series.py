"""Series with gaps, against two baselines: python benchmarks/series.py DATA_FOLDER [CASE ...]

With --scale DAYS [DAYS ...] instead, a made-up series of 200 × 200 cells with 40% clouds streams from disk to disk,
each length in a process of its own, for its time, its peak memory, and its errors at a sample of the cells.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy
import xarray as xr

import fieldblup as fb


def dineof(values):
    """Iterated truncated SVD of (times, sites), with the rank that predicts 3% of the values best."""
    seen = ~np.isnan(values)
    mean, withheld = values[seen].mean(), seen & (np.random.default_rng(0).random(values.shape) < 0.03)
    spread = values[seen].std()

    def settled(grid, known, rank):
        for _ in range(100):
            wide = grid if len(grid) < grid.shape[1] else grid.T  # the smaller Gram matrix is the quickest way
            modes = np.linalg.eigh(wide @ wide.T)[1][:, -rank:]
            smooth = modes @ (modes.T @ wide)
            new = np.where(known, grid, smooth if wide is grid else smooth.T)
            grid, change = new, np.sqrt(np.mean((new - grid)[~known] ** 2))
            if change < 1e-3 * spread:
                break
        return grid

    grid, tried = np.where(seen & ~withheld, values - mean, 0.0), []
    for rank in range(1, min(*values.shape, 31)):
        grid = settled(grid, seen & ~withheld, rank)
        tried.append((np.mean((grid + mean - values)[withheld] ** 2), rank, grid))
        if rank - min(tried)[1] >= 3:
            break
    _, rank, grid = min(tried)
    return settled(np.where(seen, values - mean, grid), seen, rank) + mean


def site_means(values, points):
    """Each site's mean, plus the departures of the 12 nearest sites, weighted by inverse squared distance."""
    means = np.nanmean(values, axis=0)
    out = np.where(np.isnan(values), means, values)
    for row, own in zip(values, out, strict=True):
        if (seen := ~np.isnan(row)).any():
            distances, near = scipy.spatial.KDTree(points[seen]).query(points[~seen], range(1, min(seen.sum(), 12) + 1))
            own[~seen] += np.average((row - means)[seen][near], axis=1, weights=distances**-2.0)
    return out


def clouds(shape, share=0.4, seed=0):
    """True under clouds that are a few per cent of the map across, and last about two steps."""
    widths = (0.7, *[max(max(shape[1:]) / 25, 2)] * 2)
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape, np.float32), widths)
    return field > np.quantile(field, 1 - share)


def outages(shape, length, share=0.2):
    rng, out = np.random.default_rng(0), np.zeros(shape, dtype=bool)
    for record in out.T:
        while record.mean() < share:
            record[(start := rng.integers(len(record) - length)) : start + length] = True
    return out


def cases(folder):
    """Each is the data and the truth."""
    for name in ("ostia_clouds", "co_tmax_outages"):
        file = xr.load_dataset(folder / "league" / f"{name}.nc")
        yield name, file.observed, file.truth
    wind = xr.load_dataset(folder / "geostat" / "irish_wind.nc").wind_speed
    for name, truth, length in (("wind_2_years", wind[:730], 30), ("wind_18_years", wind, 180)):
        yield name, truth.where(~outages(truth.shape, length)), truth
    for name, truth in xr.load_dataset(folder / "netcdf" / "bcsd_obs_1999.nc").items():
        yield f"bcsd_{name}", truth.where(~clouds(truth.shape)), truth


def timed(work, *arguments):
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def compare(folder, names):
    print(f"{'':16}  RMSE: ours    DINEOF  site means   coverage   seconds   × DINEOF's")
    for name, data, truth in cases(folder):
        if names and name not in names:
            continue
        result, seconds = timed(lambda data: data.blup.fill(include_noise=True, skip_unobserved=True), data)
        table = data.stack(site=data.dims[1:]) if data.ndim == 3 else data
        used = table.notnull().any("time").values
        plane = [table[one].values[used] for one in ("lat", "lon", "latitude", "longitude") if one in table.coords]
        values, true = (one.values.reshape(len(one), -1)[:, used].astype(float) for one in (data, truth))
        baseline, theirs = timed(dineof, values)
        found = (
            result.prediction.values.reshape(len(data), -1)[:, used],
            baseline,
            site_means(values, np.transpose(plane)),
        )
        errors = [np.sqrt(np.nanmean((one - true)[np.isnan(values)] ** 2)) for one in found]
        coverage = float(fb.scores(truth.where(data.isnull()), result).coverage)
        print(
            f"{name:16}", *(f"{one:11.4g}" for one in errors), f"{coverage:9.3f} {seconds:9.2f} {seconds / theirs:9.1f}"
        )


def made_up(path, days, side):
    """A pattern, a seasonal cycle, eddies and noise, written a month at a time. Returns a sample of the hidden."""
    rng, hidden = np.random.default_rng(0), []
    some = slice(None, None, 1 + side // 30)

    def smooth(width):
        field = scipy.ndimage.gaussian_filter(rng.normal(size=(side, side)), width)
        return field / field.std()

    pattern, eddies, times = 2 * smooth(10) + 0.5 * smooth(2), smooth(5), pd.date_range("2001-01-01", periods=days)
    for start in range(0, days, 30):
        month = []
        for day in range(start, min(start + 30, days)):
            eddies = 0.9 * eddies + 0.44 * smooth(5)
            month.append(pattern + eddies + 4 * np.sin(day / 58.1) + 0.1 * rng.normal(size=eddies.shape))
        values = np.where(clouds(np.shape(month), seed=start), np.nan, month).astype(np.float32)
        coords = {"time": times[start : start + 30], "y": np.arange(float(side)), "x": np.arange(float(side))}
        more = {"append_dim": "time"} if start else {"encoding": {"sst": {"chunks": (30, side, side)}}}
        xr.DataArray(values, coords).to_dataset(name="sst").to_zarr(path, consolidated=False, **more)
        hidden.append(xr.DataArray(np.where(np.isnan(values), month, np.nan), coords)[:, some, some].copy())
    return xr.concat(hidden, "time")


def stream(days, side):
    with tempfile.TemporaryDirectory() as folder:
        truth = made_up(path := Path(folder, "in.zarr"), days, side)
        data = xr.open_zarr(path, consolidated=False).sst
        seconds = timed(lambda: fb.write(data.blup.fill(), Path(folder, "out.zarr")))[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        scores = fb.scores(truth, xr.open_zarr(Path(folder, "out.zarr")).sel(y=truth.y, x=truth.x).compute())
    print(
        f"{days} × {side} × {side}: {seconds:.1f} s, {1e6 * seconds / data.size:.1f} µs a cell, {peak:.2f} GB,",
        f"RMSE {scores.rmse:.4f} (noise 0.1), coverage {scores.coverage:.3f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--scale", type=int, nargs="+", default=[], metavar="DAYS")
    parser.add_argument("--side", type=int, default=200)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.folder:
        compare(given.folder, given.cases)
    if len(given.scale) == 1:
        stream(given.scale[0], given.side)
    for days in given.scale * (len(given.scale) > 1):
        subprocess.run([sys.executable, __file__, "--scale", str(days), "--side", str(given.side)], check=True)

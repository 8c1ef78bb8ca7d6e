"""The speed of the call with no settings, as ratios from one run: python benchmarks/automatic.py DATA_FOLDER [OTHER]

OTHER is a checkout of another version, against which the real cases are timed. Each time is the best of a few, and
includes choosing and fitting the model, and the standard errors.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import xarray as xr

import fieldblup as fb


def seconds(work, patience=8.0):
    times = []
    while len(times) < 7 and sum(times) < patience:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def row(work, ours, peer, theirs):
    print(f"| {work} | {ours:.3g} s | {peer} | {theirs:.3g} s | {ours / theirs:.2f} × |", flush=True)


def terrain():
    with tempfile.TemporaryDirectory() as folder:

        def python(*words):
            subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)

        python("-m", "fieldblup", "sample", "terrain.nc")
        command = ["predict", "terrain.nc", "map.nc", "--refine", "4", "--plot", "map.png", "--overwrite"]
        ours = seconds(lambda: python("-m", "fieldblup", *command))
        imports = seconds(lambda: python("-c", "import xarray, dask.array, netCDF4, scipy.linalg, matplotlib.pyplot"))
        row("The README's command, with its plot", ours, "importing xarray, Dask, netCDF4, SciPy and pyplot", imports)
        (grid,) = xr.load_dataset(Path(folder) / "terrain.nc").data_vars.values()
    grid = grid.astype(float)
    fine = {dim: np.linspace(*grid[dim].values[[0, -1]], 4 * size - 3) for dim, size in grid.sizes.items()}
    ours, cubic = seconds(lambda: grid.blup.interp(fine)), seconds(lambda: grid.interp(fine, method="cubic"))
    row("Terrain of 344 × 403, refined fourfold", ours, "cubic `xarray.interp`", cubic)


def small(folder):
    from pykrige import OrdinaryKriging

    x, fine = np.arange(30.0), np.arange(0, 29, 0.25)
    waves = xr.DataArray(np.sin(x / 4) * np.cos(x / 6)[:, None], {"y": x, "x": x})
    table = [*(one.ravel() for one in np.meshgrid(x, x)), waves.values.ravel()]
    theirs = seconds(lambda: OrdinaryKriging(*table).execute("grid", fine, fine))
    row("Smooth waves, 30² → 116²", seconds(lambda: waves.blup.interp(x=fine, y=fine)), "PyKrige's fit and map", theirs)
    samples, cells = (pd.read_csv(folder / "geostat" / name) for name in ("meuse.csv", "meuse_grid.csv"))
    zinc, cells = samples.to_xarray().set_coords(["x", "y"]).zinc, cells[["x", "y"]].astype(float).to_xarray()
    theirs = seconds(lambda: OrdinaryKriging(zinc.x, zinc.y, zinc).execute("points", cells.x, cells.y))
    row("Meuse zinc, 155 → 3,103", seconds(lambda: zinc.blup.interp(cells)), "PyKrige's fit and map", theirs)


def stations():
    rng, side = np.random.default_rng(0), np.linspace(0, 100, 1000)
    for count in (300, 3000):
        x, y = rng.uniform(0, 100, (2, count))
        values = np.sin(x / 7) + np.sin(y / 8) + 0.1 * rng.normal(size=count)
        data = xr.DataArray(values, {"x": ("site", x), "y": ("site", y)}, "site")
        field = fb.auto_model(data).condition(data, solver="dense")
        exact = 100 * seconds(partial(field.predict, x=side[::10], y=side[::10]))
        ours = seconds(partial(data.blup.interp, x=side, y=side))
        row(f"{count:,} sites → 1000²", ours, "its own exact errors, scaled up from 100²", exact)


def real(folder, other):
    def timed(name, checkout):
        command = [sys.executable, __file__, str(folder), "--only", name]
        return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)}))

    times = {
        name: (timed(name, Path(fb.__file__).parents[1]), timed(name, other)) for name in ("heaton", *cases.LEAGUE)
    }
    for name, (ours, theirs) in {**times, "all ten": np.sum(list(times.values()), axis=0)}.items():
        row(name, ours, "the other version", theirs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="holds geostat/, heaton/ and league/")
    parser.add_argument("other", type=Path, nargs="?")
    parser.add_argument("--only", help="print the seconds of one real case")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fb.FieldblupWarning)
    if arguments.only:
        sys.exit(print(seconds(cases.load(arguments.folder, arguments.only).run, patience=3.0)))
    print("| Work | Time | Peer | Its time | Ratio |\n|---|---|---|---|---|")
    terrain()
    small(arguments.folder)
    stations()
    if arguments.other:
        real(arguments.folder, arguments.other)

"""`write`: a result to any supported file."""

import os
from pathlib import Path

import xarray as xr

from fieldblup import atomic
from fieldblup.errors import InputError
from fieldblup.extras import require
from fieldblup.io import formats
from fieldblup.io.options import Scheduler, Writing
from fieldblup.progress import shown


def write(
    result: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    resume: bool = False,
    compress: bool = False,
    progress: bool = False,
    scheduler: Scheduler = None,
) -> None:
    """Write a result as NetCDF, Zarr, a text table, GeoTIFF or a vector file, as the name's suffix says.

    A lazy result is computed tile by tile, so it need not fit in memory. The output appears only once it is complete.

    Parameters
    ----------
    result
        What `predict` returned, or any other labelled data.
    path
        A name that ends in ``.nc``, ``.zarr``, ``.csv``, ``.tsv``, ``.tif``, ``.gpkg``, ``.geojson`` or ``.fgb``.
    overwrite
        Replace an existing output.
    resume
        Go on with an interrupted Zarr job. It must have the same model, input, target, chunks, precision, compression
        and attributes. A lazily read input counts as changed if its path, size or modification time has.
    compress
        Compress without loss; tables are never compressed.
    progress
        Show a progress bar, once the work has taken a moment.
    scheduler
        `"threads"`, `"processes"`, `"sync"` or a `distributed.Client`; by default the one that Dask is set to.

    Notes
    -----
    - Workers write Zarr themselves, in parallel. For other formats the tiles return to this process, which holds about
      256 MB of them at a time. Each task of `"processes"` gets its own copy of the fitted state; a cluster receives it
      once.
    - What NetCDF and Zarr forbid in a name becomes ``_``, with a warning, and the attribute `original_name` keeps the
      name. Zarr stores its last chunks whole, so chunks that do not divide the map make a store larger.
    - A result in NetCDF has y and x as its last dimensions, marked as axes, so that GDAL, GMT and CDO place it rightly.
    - A GeoTIFF needs even horizontal axes, which are converted to the unit of their system. Writing one removes the
      ``.aux.xml``, ``.aux``, ``.ovr`` and ``.msk`` files of the one that it replaces.
    - A table starts with x and y, its rows follow the tiles, and bounds become columns such as `x_lower`. Text that
      starts with ``=``, ``+``, ``-`` or ``@`` gets a leading apostrophe, so that a spreadsheet does not run it; `read`
      removes that.
    - A vector file has a feature for each region and slice of what `Field.average` returned, with the regions' own
      columns. Any other result becomes points. It is made in memory.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> depth = xr.DataArray([1.5, 2.5], {"x": [0, 10]}, name="depth")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fb.write(depth, f"{folder}/depth.csv")
    ...     print(pathlib.Path(folder, "depth.csv").read_text(), end="")
    x,depth
    0,1.5
    10,2.5
    """
    file = Path(path).expanduser()
    options = Writing(overwrite, resume, compress, scheduler)
    kind = check_output(file, options)
    dataset = result.to_dataset(name=result.name or "value") if isinstance(result, xr.DataArray) else result
    if not compress and not resume:
        atomic.check_space(file, dataset.nbytes)
    with shown(progress):
        kind.load().write(dataset, file, options)


def check_output(path: Path, options: Writing) -> formats.Format:
    """The format of an output, or the error that writing would raise; cheap enough to call before any work."""
    kind = formats.by_suffix(path)
    kind.load()
    if kind is formats.VECTOR:
        require("geopandas", "regions", "a vector output")
    if options.resume and kind is not formats.ZARR:
        raise InputError(f"Only a Zarr job can be resumed, and {path} is {kind.name}. Write to a name ending in .zarr.")
    atomic.check_free(path, options.overwrite)
    return kind

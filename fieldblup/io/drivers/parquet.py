"""Parquet and GeoParquet, through PyArrow."""

import json
from pathlib import Path

import pyarrow
import pyarrow.parquet

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.io.options import Reading
from fieldblup.io.tables.columns import Table
from fieldblup.io.tables.frames import table_of, with_points


def read(path: Path, options: Reading) -> Table:
    """Read the columns that hold one value a row, and the points of a GeoParquet file."""
    if path.is_dir():
        raise InputError(f"{path} is a folder of Parquet files. Name the files in it.")
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            fields = [field for field in file.schema_arrow if not pyarrow.types.is_nested(field.type)]
            if 8 * file.metadata.num_rows * len(fields) > (limit := limits.UNPACKED_BYTES * 8):
                raise InputError(f"{path} unpacks to more than {limit / 2**30:g} GiB, the limit. Save a part of it.")
            frame = file.read([field.name for field in fields]).to_pandas()
            geo = json.loads((file.schema_arrow.metadata or {}).get(b"geo", "{}"))
    except pyarrow.ArrowException as error:
        raise OSError(str(error)) from error
    table = table_of(frame.drop(columns=list(geo.get("columns", ())), errors="ignore"), path, options)
    if (name := geo.get("primary_column")) not in frame:
        return table
    return with_points(table, frame[name].to_numpy(), geo["columns"][name].get("crs", "EPSG:4326"))

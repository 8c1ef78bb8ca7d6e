"""Parquet and GeoParquet, through PyArrow."""

import json
from pathlib import Path

import pyarrow
import pyarrow.parquet

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.geo.points import positions_of
from fieldblup.io.options import Reading
from fieldblup.io.tables.columns import Table
from fieldblup.io.tables.frames import table_of, with_position_columns


def read(path: Path, options: Reading) -> Table:
    """Read the columns that hold one value a row, and the points of a GeoParquet file."""
    if path.is_dir():
        raise InputError(f"{path} is a folder of Parquet files. Name the files in it.")
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            fields = [field for field in file.schema_arrow if not pyarrow.types.is_nested(field.type)]
            size = 8 * file.metadata.num_rows * len(fields)
            limit = 8 * limits.UNPACKED_BYTES
            if size > limit:
                raise InputError(f"{path} unpacks to more than {limit / 2**30:g} GiB, the limit. Save a part of it.")
            frame = file.read([field.name for field in fields]).to_pandas()
            geo = json.loads((file.schema_arrow.metadata or {}).get(b"geo", "{}"))
    except pyarrow.ArrowException as error:
        raise OSError(str(error)) from error
    table = table_of(frame.drop(columns=list(geo.get("columns", ())), errors="ignore"), path, options)
    geometry = geo.get("primary_column")
    if geometry not in frame:
        return table
    crs = geo["columns"][geometry].get("crs", "EPSG:4326")  # GeoParquet's default
    return with_position_columns(table, positions_of(frame[geometry].to_numpy(), crs, path), options)

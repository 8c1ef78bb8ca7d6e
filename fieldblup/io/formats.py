"""The registry of file formats.

A format's module offers `read(path, Reading)`, which returns a Dataset, or a `Table` if the file holds rows. One that
can be written offers `write(result, path, Writing)` too.
"""

import codecs
import importlib
import re
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from fieldblup import atomic
from fieldblup.errors import InputError
from fieldblup.extras import require

_START_BYTES = 2**13
"""The bytes of a file from which its format is told."""
RECORD = ".fieldblup.json"
"""What is added to the name of a table or a vector file for the file that holds the result's attributes."""


@dataclass(frozen=True)
class Format:
    """A file format, and how to recognise it."""

    name: str
    module: str
    suffixes: tuple[str, ...] = ()
    signature: bytes | None = None
    """A regular expression for the start of a file."""
    extra: str | None = None
    writable: bool = False
    keeps_labels: bool = False
    """Whether a result reads back as it was written."""
    sidecars: tuple[str, ...] = ()
    """What is added to a file's name for others that belong to it, and that writing replaces or removes."""

    read_only_suffixes: tuple[str, ...] = ()
    """Further suffixes, of kinds that are read and not written."""

    def load(self) -> ModuleType:
        """The module that reads and writes this format."""
        module = f"fieldblup.io.drivers.{self.module}"
        return require(module, self.extra, self.name) if self.extra else importlib.import_module(module)


NETCDF = Format(
    "NetCDF", "netcdf", (".nc", ".nc4", ".cdf", ".netcdf"), rb"CDF[\1\2\5]|\x89HDF", writable=True, keeps_labels=True
)
ZARR = Format("Zarr", "zarr_store", (".zarr",), writable=True, keeps_labels=True, sidecars=(".partial",))
TABLE = Format(
    "a text table",
    "table",
    (".csv", ".tsv", ".txt", ".tab", ".dat", ".xyz"),
    writable=True,
    sidecars=(RECORD,),
)
GEOTIFF = Format(
    "GeoTIFF",
    "geotiff",
    (".tif", ".tiff"),
    rb"II[*+]\0|MM\0[*+]",
    "geotiff",
    writable=True,
    sidecars=(".aux.xml", ".aux", ".ovr", ".msk"),
)
RASTER = Format(
    "a raster",
    "raster",
    (".img", ".vrt", ".bil", ".bip", ".bsq", ".flt", ".ers", ".gxf", ".zmap", ".dem", ".adf"),
    rb"(?i)\s*(ncols|nrows)\s+\d+\s+[a-z]|DSAA\s|north:\s*\S+\s+south:",
    "geotiff",
)
VECTOR = Format(
    "a vector file",
    "vector",
    (".gpkg", ".geojson", ".fgb"),
    rb'SQLite format 3|(?s:\s*\{.*?"type"\s*:\s*"Feature)',
    "vector",
    writable=True,
    sidecars=(RECORD,),
    read_only_suffixes=(".shp", ".geojsonl", ".gml", ".gdb"),
)
WORKBOOK = Format("an Excel workbook", "workbook", (".xlsx", ".xlsm", ".xls"), rb"\xd0\xcf\x11\xe0", "excel")
PARQUET = Format("Parquet", "parquet", (".parquet", ".pq"), rb"PAR1", "parquet")
GSLIB = Format(
    "GSLIB",
    "gslib",
    (),
    rb"[^\n]*\n[ \t]*[1-9]\d{0,4}([ \t]+[-+.\deE]+)*[ \t]*\n[ \t]*[A-Za-z][^\n]*\n(?=\s*[A-Za-z])",
)
FORMATS = (NETCDF, ZARR, TABLE, GEOTIFF, RASTER, VECTOR, WORKBOOK, PARQUET, GSLIB)


def _named(path: Path) -> Format | None:
    suffix = path.suffix.lower()
    return next((kind for kind in FORMATS if suffix in kind.suffixes + kind.read_only_suffixes), None)


def known(writable: bool = False) -> str:
    """The formats, for a message."""
    kinds = [kind for kind in FORMATS if kind.writable or not writable]
    return ", ".join(f"{kind.name} ({kind.suffixes[0]})" if kind.suffixes else kind.name for kind in kinds)


def by_suffix(path: Path) -> Format:
    """The format that the name of an output asks for."""
    kind = _named(path)
    if kind is None or not kind.writable or path.suffix.lower() in kind.read_only_suffixes:
        raise InputError(f"Cannot tell the format of {path} from its name. The formats are {known(writable=True)}.")
    return kind


def stations_beside(table: Path) -> Path:
    """Where a table's stations are looked for."""
    return table.with_name(f"{table.stem}_stations{table.suffix}")


def with_companions(path: Path, read: bool) -> list[Path]:
    """A file, and those that reading or writing it may touch."""
    kind = _named(path)
    if kind is None:
        return [path]
    files = [path, *atomic.sidecars_of(path, kind.sidecars)]
    if read and kind is TABLE:
        files.append(stations_beside(path))
    return files


def by_content(path: Path) -> Format:
    """The format of an existing file: by its first bytes, else by its name; else a table if text, or a raster."""
    if path.is_dir():
        is_arcinfo_grid = (path / "hdr.adf").is_file()
        return _named(path) or (RASTER if is_arcinfo_grid else ZARR)
    start = _start_of(path)
    if not start:
        raise InputError(f"{path} is empty. Export or download it again.")
    for kind in FORMATS:
        if kind.signature and re.match(kind.signature, start):
            return kind
    is_text = not re.search(rb"[\0-\x08]", start)
    if not is_text and path.with_suffix(".hdr").is_file():  # ENVI's rasters are often named .dat
        return RASTER
    return _named(path) or (TABLE if is_text else RASTER)


def _start_of(path: Path) -> bytes:
    """The first bytes of a file. Text is in UTF-8, with plain line ends and without a byte-order mark."""
    with path.open("rb") as file:
        start = file.read(_START_BYTES).removeprefix(codecs.BOM_UTF8)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        start = start.decode("utf-16", "replace").replace("\0", "").encode()
    return re.sub(rb"\r\n?", b"\n", start)

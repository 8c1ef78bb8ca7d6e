"""Compressed files, unpacked within a limit."""

import bz2
import gzip
import io
import lzma
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from fieldblup import limits
from fieldblup.errors import InputError, listed
from fieldblup.io import formats

_Opener = Callable[[Path], io.BufferedIOBase]
_STREAMS: dict[bytes, _Opener] = {b"\x1f\x8b": gzip.GzipFile, b"BZh": bz2.BZ2File, b"\xfd7zXZ": lzma.LZMAFile}
_SUFFIXES = (".gz", ".bz2", ".xz")
_BESIDE = (".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qmd", ".hdr", ".tfw", ".xml", ".ovr")
"""Members of an archive that only go with another."""


def check_size(path: Path, size: int) -> None:
    """Refuse a file that has unpacked, or says that it will unpack, to more than its limit."""
    by_ratio = max(limits.UNPACKED_BYTES // 8, limits.UNPACKED_RATIO * path.stat().st_size)
    limit = min(limits.UNPACKED_BYTES, by_ratio)
    if size > limit:
        raise InputError(
            f"{path} unpacks to more than {limit / 2**20:,.0f} MiB, the limit for a compressed file of its size. "
            "If it is meant to be so large, unpack it first, or save it as CSV."
        )


def check_zip(path: Path) -> None:
    """No more of a member is ever read than its entry states, so the entries bound the size."""
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or what it holds in a scratch folder."""
    start = b""
    if not path.is_dir():
        with path.open("rb") as file:
            start = file.read(8)
    opener = next((_STREAMS[mark] for mark in _STREAMS if start.startswith(mark)), None)
    is_zip = start.startswith(b"PK\3\4") and path.suffix.lower() not in formats.WORKBOOK.suffixes
    if opener is None and not is_zip:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="fieldblup-") as folder:
        try:
            inner = _from_zip(path, Path(folder)) if opener is None else _from_stream(path, opener, Path(folder))
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError) as error:
            raise OSError(str(error)) from error
        yield inner


def _from_stream(path: Path, opener: _Opener, folder: Path) -> Path:
    inner = folder / (path.stem if path.suffix.lower() in _SUFFIXES else path.name)
    with opener(path) as stream:
        _copy(stream, inner, path)
    with inner.open("rb") as file:
        if file.read(tarfile.BLOCKSIZE)[257:262] == b"ustar":
            raise InputError(f"{path} is a tar archive. Unpack it, and name the file that holds the data.")
    return inner


def _from_zip(path: Path, folder: Path) -> Path:
    check_zip(path)
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not _is_hidden(name)]
        if "xl/workbook.xml" in names:
            with path.open("rb") as stream:
                return _copy(stream, folder / f"{path.stem}.xlsx", path)
        files = [name for name in names if Path(name).suffix.lower() not in _BESIDE]
        if len(files) != 1:
            raise InputError(
                f"{path} is an archive of {len(files)} files ({listed(files[:5])}). Unpack it, and name the one with "
                "the data. If it is a workbook, save it as .xlsx or CSV."
            )
        for name in names:
            with archive.open(name) as stream:
                _copy(stream, folder / Path(name).name, path)
    return folder / Path(files[0]).name


def _is_hidden(member: str) -> bool:
    """Whether a member is one of those that an operating system adds, or has no name at all."""
    name = Path(member).name
    return not name or name.startswith(".")


def _copy(stream: IO[bytes] | io.BufferedIOBase, target: Path, path: Path) -> Path:
    """Copy what the archive `path` unpacks, as long as that stays within its limit."""
    with target.open("wb") as file:
        while block := stream.read(2**22):
            check_size(path, file.tell() + len(block))
            file.write(block)
    return target

"""Replacing a file only by a complete one, and only when asked to."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fieldblup.errors import InputError


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse an output that has no folder, or that exists and may not be replaced."""
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it first.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with overwrite=True (--overwrite).")


def check_space(path: Path, size: int) -> None:
    """Refuse an output of `size` bytes that the disk cannot hold."""
    free = shutil.disk_usage(path.parent).free
    if size > free:
        raise InputError(
            f"{path} needs {size / 1e9:,.1f} GB and the disk has {free / 1e9:,.1f} GB free. "
            "Ask for a coarser target, single precision (--float32) or compression (--compress), or use another disk."
        )


def write_error(path: Path, error: Exception) -> InputError:
    """The error for a write that the system or a library gave up on."""
    return InputError(f"Cannot write {path}: {error}. Is the disk full or read-only? Any earlier file is intact.")


def sidecars_of(path: Path, endings: Sequence[str]) -> list[Path]:
    """The names with these endings added, beside a file and beside what it links to."""
    return [Path(f"{file}{ending}") for file in (path, path.resolve()) for ending in endings]


@contextmanager
def replacing(path: Path, overwrite: bool, sidecars: Sequence[str] = ()) -> Iterator[Path]:
    """A temporary name beside `path`, which becomes `path` if the block ends well and is removed if not.

    Files named like it with one of `sidecars` added go with it, and those of the earlier file are removed.
    """
    check_free(path, overwrite)
    stale_sidecars = sidecars_of(path, sidecars)
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is not a plain file. Choose another name.")
    temporary = path.with_name(f"{path.name}.{os.urandom(4).hex()}.partial")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        check_free(path, overwrite)
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
        for sidecar in stale_sidecars:
            sidecar.unlink(missing_ok=True)
        for ending in sidecars:
            if Path(f"{temporary}{ending}").exists():
                os.replace(f"{temporary}{ending}", f"{path}{ending}")
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        for leftover in (temporary, *sidecars_of(temporary, sidecars)):
            leftover.unlink(missing_ok=True)

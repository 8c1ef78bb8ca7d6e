"""Outputs that are refused before any work: those that would replace an input, or cannot be written."""

import importlib
import itertools
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from fieldblup import atomic
from fieldblup.cli.job import Job
from fieldblup.cli.options import Output
from fieldblup.cli.outputs import asked, target_sizes
from fieldblup.errors import InputError
from fieldblup.io import formats
from fieldblup.io.options import Writing
from fieldblup.io.writing import check_output

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_apart(outputs: Iterable[Path | None], inputs: Iterable[str | Path | None]) -> None:
    """Refuse, even on request, to replace what the command reads, a folder that holds it, or a part of it."""
    sources = [file for each in inputs if each for file in _existing(Path(each), read=True)]
    for output in filter(None, outputs):
        for replaced, source in itertools.product(_existing(output, read=False), sources):
            if _holds(replaced, source) or _holds(source, replaced):
                what = "is" if output.exists() and output.samefile(source) else f"would change {source}, which is"
                raise InputError(
                    f"{output} {what} an input of this command, so it is not replaced. Choose another name."
                )


def _existing(path: Path, read: bool) -> list[Path]:
    return [each for each in formats.with_companions(path, read) if os.path.exists(each)]


def _holds(outer: Path, inner: Path) -> bool:
    """Whether `inner` is `outer`, lies in it, or is reached through it."""
    ways = (inner.resolve(), Path(os.path.abspath(inner)))
    return any(os.path.exists(each) and outer.samefile(each) for way in ways for each in (way, *way.parents))


def check_picture(path: Path | None, overwrite: bool, suffixes: Sequence[str] = _PICTURES) -> None:
    """Refuse, before any work, a picture or a page of pictures that cannot be written."""
    if path is not None:
        if path.suffix.lower() not in suffixes:
            raise InputError(f"Cannot draw {path}. Give a name that ends in {', '.join(suffixes)}.")
        atomic.check_free(path, overwrite)
        try:
            importlib.import_module("matplotlib.figure")
        except ImportError as error:
            raise InputError(f"Drawing {path} needs Matplotlib ({error}). Run: pip install matplotlib.") from error


def check(path: Path, output: Output) -> formats.Format:
    """Refuse, before any work, outputs that cannot be written."""
    check_picture(output.plot, output.overwrite)
    return check_output(path, Writing(output.overwrite, output.resume))


def check_room(job: Job, path: Path, output: Output) -> None:
    """Refuse a map that the disk cannot hold, before a model is fitted and the tiles are planned."""
    slices = math.prod(size for dim, size in job.found.first.sizes.items() if dim not in job.found.dims)
    maps = 1 + output.error + sum(len(each) for each in asked(output).values() if isinstance(each, list))
    cells = slices * math.prod(target_sizes(job).values()) * maps
    if not output.compress and not output.resume:
        atomic.check_space(path, cells * (4 if output.float32 else 8))

"""Outputs that are refused before any work: those that would replace an input, or cannot be written."""

import itertools
import math
import os
from collections.abc import Iterable
from pathlib import Path

from fieldblup import atomic
from fieldblup.calls.call import Call
from fieldblup.cli.job import Arguments
from fieldblup.cli.options import Delivery
from fieldblup.errors import InputError
from fieldblup.io import formats
from fieldblup.labelled.targets.outputs import asked_for


def check_apart(outputs: Iterable[Path | None], inputs: Iterable[str | Path | None]) -> None:
    """Refuse, even on request, to replace what the command reads, a folder that holds it, or a part of it."""
    sources = [file for name in inputs if name for file in _existing(Path(name), read=True)]
    for output in filter(None, outputs):
        for replaced, source in itertools.product(_existing(output, read=False), sources):
            if _holds(replaced, source) or _holds(source, replaced):
                what = "is" if output.exists() and output.samefile(source) else f"would change {source}, which is"
                raise InputError(
                    f"{output} {what} an input of this command, so it is not replaced. Choose another name."
                )


def _existing(path: Path, read: bool) -> list[Path]:
    return [file for file in formats.with_companions(path, read) if os.path.exists(file)]


def _holds(outer: Path, inner: Path) -> bool:
    """Whether `inner` is `outer`, lies in it, or is reached through it."""
    ways = (inner.resolve(), Path(os.path.abspath(inner)))
    return any(os.path.exists(step) and outer.samefile(step) for way in ways for step in (way, *way.parents))


def check_room(call: Call, path: Path, delivery: Delivery) -> None:
    """Refuse a map that the disk cannot hold, before a model is fitted and the tiles are planned."""
    if delivery.compress or delivery.resume:
        return
    frame = call.frame
    slices = math.prod(size for dim, size in frame.data.sizes.items() if dim not in frame.dims)
    maps = sum(math.prod(output.shape) for output in asked_for(call.options.predicting))
    cells = slices * call.targets.positions.data.size * maps
    atomic.check_space(path, cells * (4 if delivery.float32 else 8))


def check_for_regions(arguments: Arguments, delivery: Delivery) -> None:
    """Refuse the options that are about maps."""
    options = arguments.options
    given = [*options.placing.given, *options.predicting.given]
    given = [name for name in given if name not in ("error", "quantiles", "above")]
    files = {"like": arguments.where.like, "cells": arguments.where.cells, "mask": arguments.mask}
    given += [name for name, value in {**files, "plot": delivery.plot, "resume": delivery.resume}.items() if value]
    if given:
        raise InputError(f"--regions cannot be combined with {', '.join(f'`{name}`' for name in given)}.")

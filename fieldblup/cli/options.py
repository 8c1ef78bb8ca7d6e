"""The options of the commands, in groups. Each group reaches its command as one object."""

# ruff: noqa: RUF009 - `_option` returns a dataclass field

import contextlib
import csv
import dataclasses
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from fieldblup.model.transforms import TRANSFORMS

PATH = click.Path(path_type=Path)
_COUNT = click.IntRange(min=1)


def _option(*flags: str, **settings: Any) -> Any:
    """A dataclass field that is filled from a command-line option."""
    return dataclasses.field(metadata={"flags": flags, "settings": settings})


def _flag(flag: str, help: str) -> Any:
    return _option(flag, is_flag=True, help=help)


def _many(flag: str, metavar: str, help: str) -> Any:
    return _option(flag, multiple=True, metavar=metavar, help=f"{help} Repeatable.")


def split(names: str | None) -> tuple[str, ...]:
    """The names in a list such as `lat,lon`. Those with commas are quoted, or all have a blank after theirs."""
    tight = re.split(r",(?! )", names or "")
    cells = tight if len(tight) > 1 and all(", " in each for each in tight) and '"' not in tight[0] else None
    cells = cells or next(csv.reader([" ".join((names or "").splitlines())], skipinitialspace=True), [])
    return tuple(name.strip() for name in cells if name.strip())


def transform_names() -> str:
    """What --transform takes."""
    names = ["auto", "none"]
    for name, family in TRANSFORMS.items():
        numbers = [part.name.upper() for part in dataclasses.fields(family) if not isinstance(part.default, tuple)]
        names.append(re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower() + f"[:{':'.join(numbers)}]" * bool(numbers))
    return ", ".join(names)


@dataclass(frozen=True)
class Source:
    """What to take from the input, and how to read it."""

    var: str | None = _option("--var", metavar="NAME", help="The variable; by default the only numeric one.")
    along: str | None = _option(
        "--along",
        metavar="A,B",
        help="The coordinates, x first; by default the horizontal ones. Quote a name that has a comma.",
    )
    covariates: tuple[str, ...] = _many("--covariate", "NAME[=FILE]", "A numeric or text variable for the trend.")
    categories: tuple[str, ...] = _many("--category", "NAME[=FILE]", "A covariate whose numbers are class codes.")
    secondary: tuple[str, ...] = _many(
        "--secondary",
        "NAME[=FILE]",
        "Another variable that may help: from FILE, or else from the input and a --like file in the same system.",
    )
    slopes: tuple[str, ...] = _many(
        "--observed-derivative",
        "A[,B]=NAME",
        "A variable that holds a derivative; by default those with an attribute derivative = 'A B'.",
    )
    missing: tuple[str, ...] = _many("--missing", "VALUE", "A value or word that stands for a gap.")
    group: str | None = _option("--group", metavar="PATH", help="The NetCDF or Zarr group.")
    sheet: str | None = _option("--sheet", metavar="NAME|N", help="The sheet of a workbook.")
    layer: str | None = _option("--layer", metavar="NAME", help="The layer of a vector file.")
    crs: str | None = _option("--crs", metavar="CODE", help="The input's reference system, such as EPSG:28992.")
    stations: Path | None = _option("--stations", type=PATH, help="The table of station coordinates.")
    points: bool = _flag("--points", "Read a table's rows as points, even if they form a grid.")
    skip_unplaced: bool = _flag("--skip-unplaced", "Leave out a table's rows that have no position.")
    encoding: str | None = _option("--encoding", metavar="NAME", help="A table's text encoding.")
    delimiter: str | None = _option("--delimiter", metavar="CHAR", help="A table's delimiter, 'tab' or 'space'.")
    decimal: str | None = _option("--decimal", type=click.Choice([".", ","]), help="A table's decimal mark.")
    dayfirst: bool | None = _option("--day-first/--month-first", default=None, help="The order in a table's dates.")


@dataclass(frozen=True)
class Method:
    """The model and how it is solved."""

    model: Path | None = _option("--model", type=PATH, help="A model file; without it, a model is chosen and fitted.")
    neighbours: int | None = _option("--neighbours", type=_COUNT, metavar="K", help="Krige from the K nearest points.")
    radius: float | None = _option("--radius", type=float, metavar="R", help="How far away a neighbour may be.")
    min_neighbours: int | None = _option(
        "--min-neighbours", type=_COUNT, metavar="K", help="Leave a target with fewer neighbours empty."
    )
    sectors: int | None = _option("--sectors", type=_COUNT, metavar="S", help="Share the neighbours between S sectors.")
    solver: str = _option("--solver", default="auto", metavar="NAME", help="'dense' forces the reference solver.")
    support: tuple[str, ...] = _many(
        "--support",
        "A=cells|interval",
        "The values trace a line, or are means over cells, which are the CF bounds or end halfway between values.",
    )


@dataclass(frozen=True)
class Distribution:
    """The distribution of the values."""

    transform: str | None = _option(
        "--transform",
        metavar="NAME",
        help=f"{transform_names()}. A POWER that is left out is estimated. By default auto, but none in fit.",
    )
    scale: str | None = _option(
        "--scale", type=click.Choice(["auto", "local", "none"]), help="Whether error bars follow the local roughness."
    )


@dataclass(frozen=True)
class Gaps:
    """The gaps that stay empty."""

    skip_unobserved: bool = _flag("--skip-unobserved", "Leave the cells empty that no slice observes.")
    max_gap: str | None = _option("--max-gap", metavar="TIME", help="Leave gaps empty that last longer, such as 3D.")

    @property
    def options(self) -> dict[str, Any]:
        """As `blup.fill` takes them."""
        max_gap: Any = self.max_gap
        with contextlib.suppress(TypeError, ValueError):
            max_gap = float(max_gap)
        return {"skip_unobserved": self.skip_unobserved, "max_gap": max_gap}


@dataclass(frozen=True)
class Where:
    """The targets."""

    refine: int | None = _option(
        "--refine", type=_COUNT, metavar="N", help="Divide each step of the input's grid by N."
    )
    like: Path | None = _option("--like", type=PATH, help="Take the targets from this file.")
    resolution: float | None = _option(
        "--resolution", type=float, metavar="STEP", help="A grid with this step over the extent of the observations."
    )
    to_crs: str | None = _option("--to-crs", metavar="CODE", help="The reference system of the targets and the output.")
    grid: tuple[str, ...] = _many(
        "--grid",
        "A=START:END:STEP",
        "Targets along A, the end included; or A=1,2,5. lon=179:-179:1 crosses the date line.",
    )
    cells: tuple[str, ...] = _many("--cells", "A=START:END:STEP", "Means over the cells between these edges.")


@dataclass(frozen=True)
class Output:
    """What is written, and how it is computed."""

    mask: str | None = _option(
        "--mask", metavar="NAME|FILE|NAME=FILE", help="Predict only where this is not 0 or a gap."
    )
    error: bool = _option("--error/--no-error", default=True, help="Write the standard error too (the default).")
    include_noise: bool = _flag("--include-noise", "Give the error of a new measurement.")
    quantiles: tuple[str, ...] = _many("--quantiles", "P [P ...]", "Also write these quantiles, such as 0.05 0.95.")
    above: tuple[str, ...] = _many("--above", "Z [Z ...]", "Also write the probability of exceeding these values.")
    max_distance: float | None = _option(
        "--max-distance", type=float, metavar="D", help="Leave targets empty that are farther from every observation."
    )
    plot: Path | None = _option("--plot", type=PATH, help="Also draw the map beside its error, as PNG, PDF or SVG.")
    overwrite: bool = _flag("--overwrite", "Replace existing outputs, once the new ones are complete.")
    resume: bool = _flag("--resume", "Go on with an interrupted Zarr job, or start one.")
    compress: bool = _flag("--compress", "Compress the output.")
    float32: bool = _flag("--float32", "Store single precision.")
    chunks: int | None = _option(
        "--chunks", type=_COUNT, metavar="N", help="A tile's side; by default it has a million cells."
    )
    scheduler: str | None = _option(
        "--scheduler", metavar="NAME|ADDRESS", help="threads (the default), processes, sync or tcp://HOST:8786."
    )
    quiet: bool = _flag("--quiet", "Show no progress bar and no summary.")


class _Grouped(click.Option):
    """An option that the help lists under the heading of its group."""

    def __init__(self, *flags: Any, heading: str, **settings: Any) -> None:
        super().__init__(*flags, **settings)
        self.heading = heading


class Command(click.Command):
    """A command whose help has a section for each group of options."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                sections.setdefault(getattr(option, "heading", "Options"), []).append((record[0], option.help or ""))
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows)


def group(name: str, kind: type[Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add the options of a dataclass to a command, and pass them to it as one argument."""
    listing: dict[str, Any] = {"cls": _Grouped, "heading": str(kind.__doc__).removesuffix(".")}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def gathered(**given: Any) -> None:
            own = kind(**{field.name: given.pop(field.name) for field in dataclasses.fields(kind)})
            command(**given, **{name: own})

        for field in reversed(dataclasses.fields(kind)):
            click.option(*field.metadata["flags"], field.name, **listing, **field.metadata["settings"])(gathered)
        return gathered

    return decorate

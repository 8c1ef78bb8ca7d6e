"""The options that only the commands have: those that name files, or say how to read and write them.

All others are declared in `labelled.options`. Groups with the same first line share a section of the help.
"""

# ruff: noqa: RUF009 - `own_option` returns a dataclass field

from dataclasses import dataclass, fields
from pathlib import Path

import click

from fieldblup.cli.flags import own_option, split
from fieldblup.errors import InputError
from fieldblup.io.options import Reading
from fieldblup.labelled.inputs.channels import Derivative

PATH = click.Path(path_type=Path)


def _switch(flag: str, help: str) -> bool:
    switch: bool = own_option(flag, default=False, is_flag=True, help=help)
    return switch


def _many(flag: str, metavar: str, help: str) -> tuple[str, ...]:
    texts: tuple[str, ...] = own_option(flag, default=(), multiple=True, metavar=metavar, help=f"{help} Repeatable.")
    return texts


@dataclass(frozen=True)
class Source:
    """What to take from the input, and how to read it."""

    var: str | None = own_option("--var", metavar="NAME", help="The variable; by default the only numeric one.")
    along: str | None = own_option(
        "--along",
        metavar="A,B",
        help="The coordinates, x first; by default the horizontal ones. Quote a name that has a comma.",
    )
    selections: tuple[str, ...] = _many("--select", "NAME=VALUE", "Read only the rows or the slices with this value.")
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
    group: str | None = own_option("--group", metavar="PATH", help="The NetCDF or Zarr group.")
    sheet: str | None = own_option("--sheet", metavar="NAME|N", help="The sheet of a workbook.")
    layer: str | None = own_option("--layer", metavar="NAME", help="The layer of a vector file.")
    crs: str | None = own_option("--crs", metavar="CODE", help="The input's reference system, such as EPSG:28992.")
    stations: Path | None = own_option("--stations", type=PATH, help="The table of station coordinates.")
    points: bool = _switch("--points", "Read a table's rows as points, even if they form a grid.")
    skip_unplaced: bool = _switch("--skip-unplaced", "Leave out a table's rows that have no position.")
    encoding: str | None = own_option("--encoding", metavar="NAME", help="A table's text encoding.")
    delimiter: str | None = own_option("--delimiter", metavar="CHAR", help="A table's delimiter, 'tab' or 'space'.")
    decimal: str | None = own_option("--decimal", type=click.Choice([".", ","]), help="A table's decimal mark.")
    dayfirst: bool | None = own_option("--day-first/--month-first", help="The order in a table's dates.")

    def reading(self, along: tuple[str, ...], also_along: tuple[str, ...] = ()) -> Reading:
        """The options of `read`. Those with the same name here pass as they are."""
        shared = {field.name for field in fields(Reading)} & {field.name for field in fields(self)} - {"along"}
        return Reading(
            variables=(self.var,) if self.var else (),
            along=along,
            also_along=also_along,
            x_first=bool(self.along),
            select=self._selected(),
            **{name: getattr(self, name) for name in shared},
        )

    def _selected(self) -> dict[str, object]:
        """A name that is repeated picks each of its values."""
        values: dict[str, list[str]] = {}
        for text in self.selections:
            name, equals, value = text.partition("=")
            if not equals or not name.strip():
                raise InputError(f"--select takes a name and a value, as in analyte=nitrate, not {text!r}.")
            values.setdefault(name.strip(), []).append(value)
        return {name: wanted if len(wanted) > 1 else wanted[0] for name, wanted in values.items()}

    @property
    def derivatives(self) -> dict[str, Derivative]:
        """The derivative that each named variable holds."""
        orders = {}
        for text in self.slopes:
            order, _, name = text.partition("=")
            if not name or not split(order):
                raise InputError(
                    f"--observed-derivative takes the coordinates and the variable, as in x=dzdx, not {text!r}."
                )
            orders[name] = split(order)
        return orders


@dataclass(frozen=True)
class Method:
    """The model and how it is solved."""

    model: Path | None = own_option(
        "--model", type=PATH, help="A model file; without it, a model is chosen and fitted."
    )
    support: tuple[str, ...] = _many(
        "--support",
        "A=cells|interval",
        "The values trace a line, or are means over cells, which are the CF bounds or end halfway between values.",
    )


@dataclass(frozen=True)
class Where:
    """The targets."""

    like: Path | None = own_option("--like", type=PATH, help="Take the targets from this file.")
    grid: tuple[str, ...] = _many(
        "--grid",
        "A=START:END:STEP",
        "Targets along A, the end included; or A=1,2,5. lon=179:-179:1 crosses the date line.",
    )
    cells: tuple[str, ...] = _many("--cells", "A=START:END:STEP", "Means over the cells between these edges.")


@dataclass(frozen=True)
class Delivery:
    """What is written, and how it is computed."""

    mask: str | None = own_option(
        "--mask",
        metavar="NAME|FILE|NAME=FILE",
        help="Predict only where this variable is not 0 or a gap, or inside the polygons of this file.",
    )
    plot: Path | None = own_option("--plot", type=PATH, help="Also draw the map beside its error, as PNG, PDF or SVG.")
    overwrite: bool = _switch("--overwrite", "Replace existing outputs, once the new ones are complete.")
    resume: bool = _switch("--resume", "Go on with an interrupted Zarr job, or start one.")
    compress: bool = _switch("--compress", "Compress the output.")
    float32: bool = _switch("--float32", "Store single precision.")
    chunks: int | None = own_option(
        "--chunks", type=click.IntRange(min=1), metavar="N", help="A tile's side; by default it has a million cells."
    )
    scheduler: str | None = own_option(
        "--scheduler", metavar="NAME|ADDRESS", help="threads (the default), processes, sync or tcp://HOST:8786."
    )
    quiet: bool = _switch("--quiet", "Show no progress bar and no summary.")

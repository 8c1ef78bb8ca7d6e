"""What the caller of `read` or `write` asked for, as each format receives it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from fieldblup.geo.names import find
from fieldblup.geo.position_names import USUAL_NAMES

if TYPE_CHECKING:
    from distributed import Client

Chunks: TypeAlias = str | int | Mapping[str, int]
"""`"slices"`, or Dask's chunks for all dimensions or for each."""
Scheduler: TypeAlias = "str | Client | None"
"""The name of one of Dask's schedulers, a cluster's client, or None for the one that Dask is set to."""

FAULT = "unreadable"
"""The key in a variable's encoding under which a format says why it could not read the values as numbers."""

_POSITION_NAMES = {name for northward, eastward in USUAL_NAMES for name in northward + eastward}


@dataclass(frozen=True)
class Reading:
    """The options of `read`, which describes those that are not described here."""

    variables: tuple[str, ...] = ()
    along: tuple[str, ...] = ()
    also_along: tuple[str, ...] = ()
    """Further coordinates, of which the file may have any or none."""
    x_first: bool = True
    """Whether `along` is in an order that tells which of two unknown coordinates is x."""
    missing: tuple[float | str, ...] = ()
    group: str | None = None
    sheet: str | int | None = None
    layer: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    stations: Path | None = None
    points: bool = False
    skip_unplaced: bool = False
    chunks: Chunks | None = None
    crs: str | None = None
    select: Mapping[str, object] = field(default_factory=dict)
    """For a column or a coordinate, the value or the list of values to keep. Text is read as the labels' type."""

    @property
    def asked_names(self) -> set[str]:
        """The variables and coordinates that the caller names, in lower case."""
        return {name.casefold() for name in self.variables + self.along}

    def not_values(self, names: Iterable[Hashable]) -> list[str]:
        """The names without that of the one variable that is asked for, unless that is a usual name of a position."""
        texts = list(map(str, names))
        variable = find(self.variables[0], texts) if len(self.variables) == 1 else None
        return [name for name in texts if name != variable or name.lower() in _POSITION_NAMES]


@dataclass(frozen=True)
class Writing:
    """The options of `write`."""

    overwrite: bool = False
    resume: bool = False
    compress: bool = False
    scheduler: Scheduler = None

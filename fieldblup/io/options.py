"""What the caller of `read` or `write` asked for, as each format receives it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fieldblup.geo.names import find
from fieldblup.geo.position_names import PLAIN

_POSITIONS = {name for kind in PLAIN for axis in kind for name in axis}

FAULT = "unreadable"
"""The key in a variable's encoding under which a format says why it could not read the values as numbers."""


@dataclass(frozen=True)
class Reading:
    """The options of `read`."""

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
    chunks: str | int | Mapping[str, int] | None = None
    crs: str | None = None
    select: Mapping[str, object] = field(default_factory=dict)
    """For a column or a coordinate, the value or the list of values to keep. Text is read as the labels' type."""

    def not_values(self, names: Iterable[Hashable]) -> list[str]:
        """The names without that of the one variable that is asked for, unless that is plainly a position."""
        texts = list(map(str, names))
        values = find(self.variables[0], texts) if len(self.variables) == 1 else None
        return [name for name in texts if name != values or name.lower() in _POSITIONS]


@dataclass(frozen=True)
class Writing:
    """The options of `write`."""

    overwrite: bool = False
    resume: bool = False
    compress: bool = False
    scheduler: Any = None

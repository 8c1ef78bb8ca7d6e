"""How an option is declared: as a field of a frozen dataclass, with its default, its check and its flag."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self, TypeVar

T = TypeVar("T")

Check = Callable[[object, str], object]
"""Takes a value and the option's name as a message shows it. It returns the value to keep, or raises `InputError`."""


class Spelling(Enum):
    """How a value is written on the command line. `cli.flags` reads each kind."""

    SWITCH = auto()
    WHOLE = auto()
    NUMBER = auto()
    NUMBERS = auto()
    NUMBER_OR_TIME = auto()
    TEXT = auto()
    TEXT_OR_NONE = auto()
    TRANSFORM = auto()


@dataclass(frozen=True)
class Flag:
    """An option as the commands take it. Its name is the option's, with hyphens."""

    spelling: Spelling
    help: str
    metavar: str | None = None


def option(default: T, check: Check | None = None, flag: Flag | None = None) -> T:
    """A field of an `Options` class. One without a flag holds data, which the commands read from files."""
    return dataclasses.field(default=default, metadata={"check": check, "flag": flag})


@dataclass(frozen=True, eq=False)
class Options:
    """A group of options, which are checked as the group is made."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            check = field.metadata["check"]
            if check is not None and value is not field.default:
                object.__setattr__(self, field.name, check(value, f"`{field.name}`"))

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in dataclasses.fields(cls))

    @classmethod
    def flags(cls) -> dict[str, Flag]:
        """Those of the options that have one."""
        return {field.name: field.metadata["flag"] for field in dataclasses.fields(cls) if field.metadata["flag"]}

    @classmethod
    def among(cls, keywords: Mapping[str, object]) -> Self:
        """The group that some of a caller's keywords make."""
        return cls(**{name: keywords[name] for name in cls.names() if name in keywords})

    @property
    def given(self) -> tuple[str, ...]:
        """The names of the options that differ from their defaults."""
        changed = (field for field in dataclasses.fields(self) if not _is_default(getattr(self, field.name), field))
        return tuple(field.name for field in changed)


def _is_default(value: object, field: dataclasses.Field[object]) -> bool:
    """A value of another type, such as an array, is never compared."""
    return type(value) is type(field.default) and value == field.default

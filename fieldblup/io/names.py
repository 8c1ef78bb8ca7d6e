"""Matching the names that people type to those in a file."""

from collections.abc import Hashable, Iterable

from fieldblup.errors import InputError, listed


def find(name: str, present: Iterable[Hashable]) -> str | None:
    """The name itself if present, else the only one that differs in letter case or outer spaces."""
    names = [str(each) for each in present]
    if name in names:
        return name
    alike = [each for each in names if each.strip().casefold() == name.strip().casefold()]
    return alike[0] if len(alike) == 1 else None


def match(name: str, present: Iterable[Hashable], what: str, where: object) -> str:
    """Like `find`, with an error that lists the names present."""
    names = list(present)
    found = find(name, names)
    if found is None:
        raise InputError(f"{where} has no {what} {name!r}. It has {listed(names)}.")
    return found

"""Matching the names that people type to those in a file."""

from collections.abc import Hashable, Iterable, Sequence

from fieldblup.errors import InputError, listed
from fieldblup.geo.position_names import named_pair


def find(name: str, present: Iterable[Hashable]) -> str | None:
    """The name itself if present, else the only one that differs in letter case or outer spaces."""
    names = [str(each) for each in present]
    if name in names:
        return name
    alike = [each for each in names if each.strip().casefold() == name.strip().casefold()]
    return alike[0] if len(alike) == 1 else None


def stand_ins(wanted: Sequence[str], present: Iterable[Hashable]) -> dict[str, str]:
    """New names for a pair of positions, such as POINT_X and POINT_Y, if an absent pair of their kind is wanted."""
    names = list(present)
    ours = named_pair(wanted)
    theirs = named_pair(names) if ours and not find(ours.north, names) and not find(ours.east, names) else None
    if ours is None or theirs is None or ours.geographic != theirs.geographic:
        return {}
    return {theirs.north: ours.north, theirs.east: ours.east}


def match(name: str, present: Iterable[Hashable], what: str, where: object) -> str:
    """Like `find`, with an error that lists the names present."""
    names = list(present)
    found = find(name, names)
    if found is None:
        raise InputError(f"{where} has no {what} {name!r}. It has {listed(names)}.")
    return found

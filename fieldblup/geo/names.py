"""Matching the names that people type to those in a file."""

from collections.abc import Hashable, Iterable, Sequence

from fieldblup.errors import InputError, listed
from fieldblup.geo.position_names import Pair, named_pair


def find(name: str, present: Iterable[Hashable]) -> str | None:
    """The name itself if present, else the only one that differs in letter case or outer spaces."""
    names = list(map(str, present))
    if name in names:
        return name
    alike = [other for other in names if other.strip().casefold() == name.strip().casefold()]
    return alike[0] if len(alike) == 1 else None


def find_all(names: Iterable[str], present: Iterable[Hashable]) -> list[str]:
    """What `find` gives for each name, without those that are absent."""
    candidates = list(present)
    spellings = (find(name, candidates) for name in names)
    return [spelling for spelling in spellings if spelling]


def match(name: str, present: Iterable[Hashable], what: str, where: object) -> str:
    """Like `find`, with an error that lists the names present."""
    names = list(present)
    spelling = find(name, names)
    if spelling is None:
        raise InputError(f"{where} has no {what} {name!r}. It has {listed(names)}.")
    return spelling


def stand_ins(wanted: Sequence[str], present: Iterable[Hashable], marked: Pair | None = None) -> dict[str, str]:
    """New names for a pair of positions, such as POINT_X and POINT_Y, if an absent pair of their kind is wanted.

    `marked` is the pair that metadata point to, such as a raster's x and y in degrees. The names come first.
    """
    names = list(present)
    absent = named_pair(wanted)
    if absent is None or find(absent.north, names) or find(absent.east, names):
        return {}
    for pair in (named_pair(names), marked):
        if pair is not None and pair.geographic == absent.geographic:
            return {pair.north: absent.north, pair.east: absent.east}
    return {}

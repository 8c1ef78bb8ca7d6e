"""The names that people give to a pair of horizontal positions, such as POINT_X and POINT_Y, or XLAT and XLONG.

Two names are a pair if they differ only in the word for the axis. A bare letter or a point of the compass names an axis
only among words that say "position", since `slope_x` and `wind_east` are something measured.
"""

import itertools
import re
from collections.abc import Hashable, Iterable
from functools import lru_cache
from typing import NamedTuple

LATITUDE_NAMES = ("lat", "latitude")
LONGITUDE_NAMES = ("lon", "longitude", "long", "lng")
USUAL_NAMES = ((("y", "northing", "rlat"), ("x", "easting", "rlon")), (LATITUDE_NAMES, LONGITUDE_NAMES))
"""The northward and the eastward names that need no partner of like spelling, the projected ones first."""

_PLACE = (
    "point|pt|collar|location|loc|coordinates?|coords?|position|pos|site|station|stn|sample|well|hole|gps|map|grid|"
    r"centroid|center|centre|mid|local|world|projected|proj|utm|zone|wgs|nad|etrs|mga|gda|bng|osgb|os|rd|gk|lv|\d"
)
_UNIT = "km|m|ft|feet|meters?|metres?"
_STAGGERED = "rho|psi|[cuvt]"
"""The places in the cell of an ocean model's grid."""
_MEASURED = re.compile(r"^d$|d\w+d$|delta|diff|err|^sd|sd$|std|sigma|uncert|bnd|bound|vert|corner|grad|deriv|slope")
"""Words that make a name one of a difference, an error or a bound, and not of a position."""
_HEMISPHERE = re.compile(
    r"(?:[\W_]+|(?<=[a-z])(?=[NSEW]))(?i:deg(?:rees?)?[\W_]*)?(?i:[nsew]|north|south|east|west)\W*$"
)


class _Spelling(NamedTuple):
    """Patterns for the word that names each axis, and for what may stand before and after that word."""

    north: str
    east: str
    before: str
    after: str
    geographic: bool = False


_SPELLINGS = (
    _Spelling("northing|hochwert", "easting|rechtswert", ".*", ".*"),
    _Spelling("y", "x", f"(?:{_PLACE})*", f"(?:{_PLACE}|{_UNIT})*|{_STAGGERED}"),
    _Spelling("north|n", "east|e", f"(?:{_PLACE})*", f"(?:{_PLACE}|{_UNIT})*"),
    _Spelling("latitude|lat", "longitude|long|lon|lng", ".*", ".*", geographic=True),
)


NORTH, EAST = 0, 1
"""The axes, in the order in which a pair of them is given."""
_LONGEST_NAME = 80
"""Characters from which a text is prose and no name. The patterns would be slow on it."""


class Pair(NamedTuple):
    """The names of a northward and an eastward coordinate, and whether they name a latitude and a longitude."""

    north: str
    east: str
    geographic: bool


class _Pattern(NamedTuple):
    """A name without its word for the axis. Two names with one pattern are a pair."""

    spelling: _Spelling
    before: str
    after: str


@lru_cache(2**16)
def _as_axis(name: str) -> list[tuple[_Pattern, int]]:
    """Each way to read a name as an axis: its pattern, with `NORTH` or `EAST`."""
    if len(name) >= _LONGEST_NAME:
        return []
    readings = []
    for spelling in _SPELLINGS:
        stem = _HEMISPHERE.sub("", name) if spelling.geographic else name
        letters = re.sub(r"[\W_]", "", stem).lower()
        for axis, words in ((NORTH, spelling.north), (EAST, spelling.east)):
            parts = re.fullmatch(f"({spelling.before})(?:{words})({spelling.after})", letters)
            if parts and not any(map(_MEASURED.search, parts.groups())):
                readings.append((_Pattern(spelling, parts[1], parts[2]), axis))
    return readings


def pairs(names: Iterable[Hashable]) -> list[Pair]:
    """Every pair among the names."""
    by_pattern: dict[_Pattern, tuple[list[str], list[str]]] = {}
    for name in map(str, names):
        for pattern, axis in _as_axis(name):
            by_pattern.setdefault(pattern, ([], []))[axis].append(name)
    every_pair = []
    for pattern, (northward, eastward) in by_pattern.items():
        for north, east in itertools.product(northward, eastward):
            every_pair.append(Pair(north, east, pattern.spelling.geographic))
    return list(dict.fromkeys(every_pair))


def named_pair(names: Iterable[Hashable]) -> Pair | None:
    """The usual names, else the only projected pair, else the only geographic one."""
    texts = list(map(str, names))
    for northward, eastward in USUAL_NAMES:
        north = _first_among(texts, northward)
        east = _first_among(texts, eastward)
        if north is not None and east is not None:
            return Pair(north, east, geographic=northward == LATITUDE_NAMES)
    every_pair = pairs(texts)
    for geographic in (False, True):
        of_kind = [pair for pair in every_pair if pair.geographic == geographic]
        if len(of_kind) == 1:
            return of_kind[0]
    return None


def named_plane(names: Iterable[Hashable]) -> tuple[str, ...]:
    """The northward and the eastward name of `named_pair`; none if there is no pair."""
    pair = named_pair(names)
    return () if pair is None else (pair.north, pair.east)


def _first_among(names: list[str], usual: tuple[str, ...]) -> str | None:
    return next((name for name in names if name.strip().lower() in usual), None)


def angle_axis(name: str) -> int | None:
    """`NORTH` if a name, taken alone, could be that of a latitude, and `EAST` if of a longitude."""
    return next((axis for pattern, axis in _as_axis(name) if pattern.spelling.geographic), None)


def counts_south_or_west(*texts: str) -> bool:
    """Whether a name or a unit ends in south or west, so that its positive numbers stand for negative degrees."""
    for text in texts:
        hemisphere = _HEMISPHERE.search(f" {text}")
        if hemisphere and re.search(r"(?<!degree)(?<!deg)(s|w|south|west)\W*$", hemisphere[0], re.I):
            return True
    return False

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
PLAIN = ((("y", "northing", "rlat"), ("x", "easting", "rlon")), (LATITUDE_NAMES, LONGITUDE_NAMES))
"""The northward and the eastward names that need no partner of like spelling, the projected ones first."""

_PLACE = (
    "point|pt|collar|location|loc|coordinates?|coords?|position|pos|site|station|stn|sample|well|hole|gps|map|grid|"
    r"centroid|center|centre|mid|local|world|projected|proj|utm|zone|wgs|nad|etrs|mga|gda|bng|osgb|os|rd|gk|lv|\d"
)
_UNIT = "km|m|ft|feet|meters?|metres?"
_STAGGERED = "rho|psi|[cuvt]"
_MEASURED = re.compile(r"^d$|d\w+d$|delta|diff|err|^sd|sd$|std|sigma|uncert|bnd|bound|vert|corner|grad|deriv|slope")
_HEMISPHERE = re.compile(
    r"(?:[\W_]+|(?<=[a-z])(?=[NSEW]))(?i:deg(?:rees?)?[\W_]*)?(?i:[nsew]|north|south|east|west)\W*$"
)


class _Kind(NamedTuple):
    north: str
    east: str
    before: str
    after: str
    geographic: bool = False


_KINDS = (
    _Kind("northing|hochwert", "easting|rechtswert", ".*", ".*"),
    _Kind("y", "x", f"(?:{_PLACE})*", f"(?:{_PLACE}|{_UNIT})*|{_STAGGERED}"),
    _Kind("north|n", "east|e", f"(?:{_PLACE})*", f"(?:{_PLACE}|{_UNIT})*"),
    _Kind("latitude|lat", "longitude|long|lon|lng", ".*", ".*", geographic=True),
)


class Pair(NamedTuple):
    north: str
    east: str
    geographic: bool


@lru_cache(2**16)
def _readings(name: str) -> list[tuple[tuple[_Kind, str, str], int]]:
    """Each way to read a name as an axis: its kind with the words around it, and 0 for north or 1 for east."""
    found = []
    for kind in _KINDS if len(name) < 80 else ():
        text = re.sub(r"[\W_]", "", _HEMISPHERE.sub("", name) if kind.geographic else name).lower()
        for axis, words in enumerate((kind.north, kind.east)):
            word = re.fullmatch(f"({kind.before})(?:{words})({kind.after})", text)
            if word and not any(map(_MEASURED.search, word.groups())):
                found.append(((kind, word[1], word[2]), axis))
    return found


def pairs(names: Iterable[Hashable]) -> list[Pair]:
    """Every pair among the names."""
    axes: dict[tuple[_Kind, str, str], tuple[list[str], list[str]]] = {}
    for name in map(str, names):
        for key, axis in _readings(name):
            axes.setdefault(key, ([], []))[axis].append(name)
    found = [
        Pair(both[0], both[1], key[0].geographic) for key, each in axes.items() for both in itertools.product(*each)
    ]
    return list(dict.fromkeys(found))


def named_pair(names: Iterable[Hashable]) -> Pair | None:
    """The plain names, else the only projected pair, else the only geographic one."""
    texts = list(map(str, names))
    for geographic, plain in enumerate(PLAIN):
        north, east = (next((name for name in texts if name.strip().lower() in each), None) for each in plain)
        if north is not None and east is not None:
            return Pair(north, east, bool(geographic))
    found = pairs(texts)
    for geographic in (False, True):
        if len(alike := [pair for pair in found if pair.geographic == geographic]) == 1:
            return alike[0]
    return None


def angle_axis(name: str) -> int | None:
    """0 if a name, taken alone, could be that of a latitude, and 1 if of a longitude."""
    return next((axis for key, axis in _readings(name) if key[0].geographic), None)


def points_back(*texts: str) -> bool:
    """Whether a name or a unit ends in south or west, so that its positive numbers stand for negative degrees."""
    ends = (_HEMISPHERE.search(f" {text}") for text in texts)
    return any(end and re.search(r"(?<!degree)(?<!deg)(s|w|south|west)\W*$", end[0], re.I) for end in ends)

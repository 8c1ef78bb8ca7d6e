"""Units as CF files spell them, compared through Pint. It is loaded only when two spellings differ."""

import functools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from fieldblup.errors import InputError, warn

_DEFINITIONS = (  # what UDUNITS has and Pint lacks, or defines otherwise
    "cf_year = 31556925.9747 s",
    "cf_month = cf_year / 12",
    "cf_decade = 10 cf_year",
    "cf_century = 100 cf_year",
)
_SPELLINGS = {
    r"a|y|(?i:yrs?|years?)": "cf_year",
    r"(?i:mon|months?)": "cf_month",
    r"(?i:decades?)": "cf_decade",
    r"(?i:century|centuries)": "cf_century",
    r"(?i:degrees?_?(north|east|n|e))": "degree",
    r"(?i:deg(rees?)?_?(c|celsius|k|kelvin))": "kelvin",
    r"(?i:us_survey_f(oo|ee)t)": "survey_foot",
    r"mb": "millibar",
}
_WORD = r"[^\W\d]+"
_NUMBER = r"\d+(?:\.\d+)?"
_REWRITES = (
    (r"%", " percent "),
    (r"(?<=[\w)])\.(?=[^\W\d])", " "),
    (rf"(/|\bper\s)\s*({_NUMBER})\s*(?![eE][-+\d])({_WORD})", r"\1(\2 \3)"),  # K/3h is per three hours,
    (rf"(?<=\s)({_NUMBER})({_WORD})(?=(?:\^|\*\*)?-\d)", r"(\1 \2)"),  # and so is K 3h-1
    (rf"(?<![\w.])({_WORD})(-?\d+)", r"\1^\2"),
    (r"\)(-?\d+)", r")^\1"),
)
"""From the syntax of UDUNITS, such as `kg.m-2`, to that of Pint."""


def unit_of(array: xr.DataArray | None) -> str:
    """The unit in which an array's differences are taken: that of its values, without a time's epoch."""
    if array is None:
        return ""
    return re.split(r"(?i)\s+since\s", str(array.attrs.get("units", "")))[0].strip()


def ratio(unit: str, other: str) -> float | None:
    """How many of `other` make a difference of one `unit`; None if they are unknown or of different kinds.

    Examples
    --------
    >>> ratio("km", "m"), ratio("psu h-1", "psu/day"), ratio("m", "s")
    (1000.0, 24.0, None)
    """
    if unit == other:
        return 1.0
    scale, powers = _parsed(unit)
    other_scale, other_powers = _parsed(other)
    if not scale or not other_scale:
        return None
    powers.subtract(other_powers)
    factor = scale / other_scale
    uncancelled = Counter[str]()
    for name, power in powers.items():
        size, roots = _in_roots(name)
        factor *= size**power
        uncancelled.update({root: power * root_power for root, root_power in roots.items()})
    return None if any(uncancelled.values()) else factor


def divided(unit: str, orders: Sequence[tuple[str, int]]) -> str:
    """A unit over others, each to its power. A negative power makes a factor of it."""
    factors = []
    for divisor, order in orders:
        if order:
            sign = "/" if order > 0 else " "
            exponent = f"^{abs(order)}" if abs(order) > 1 else ""
            factors.append(f"{sign}{_grouped(divisor)}{exponent}")
    return _grouped(unit) + "".join(factors) if factors else unit


def without_time(unit: str, order: int) -> str:
    """The unit of what changes at a rate of this `order`: `m` for `m/day`. The last unit of time is the rate's."""
    _, powers = _parsed(unit)
    for _ in range(order):
        times = [name for name, power in powers.items() if power < 0 and _in_roots(name)[1] == {"second": 1}]
        if not times:
            raise InputError(
                f"The derivative along time has the units {unit!r}, which name no unit of time. Write it as in 'K/day'."
            )
        powers[times[-1]] += 1
    factors = [name if power == 1 else f"{name}{power:g}" for name, power in powers.items() if power]
    return " ".join(factors) or "1"


def derivative_factor(
    derivative: xr.DataArray, values: xr.DataArray | None, key: Sequence[str], times: Sequence[str]
) -> float:
    """The factor that takes an observed derivative to the unit of the values over those of the coordinates `key`.

    Along `times`, which hold dates or durations, that is a second. A derivative with no unit of its own is taken to
    be in it already.
    """
    unit = unit_of(derivative)
    values_unit = unit_of(values)
    if not key or not unit or unit == values_unit:
        return 1.0
    orders = [("s" if name in times else unit_of(derivative[name]), order) for name, order in Counter(key).items()]
    all_have_units = values_unit and all(coordinate_unit for coordinate_unit, _ in orders)
    wanted = divided(values_unit, orders) if all_have_units else ""
    factor = ratio(unit, wanted) if wanted else None
    if factor is not None:
        return factor
    time_order = sum(name in times for name in key)
    factor = 1.0
    if time_order:
        per_second = divided(without_time(unit, time_order), [("s", time_order)])
        factor = ratio(unit, per_second)
    if factor is None:
        raise InputError(f"Cannot read the units {unit!r} of the derivative along time. Write them as in 'K/day'.")
    if wanted:
        warn(
            f"The derivative along {', '.join(key)} is in {unit!r}, which does not convert to {wanted!r}. Apart from a "
            "unit of time, its numbers are used as they are. Convert it, or correct its `units`."
        )
    return factor


def _grouped(unit: str) -> str:
    return unit if re.fullmatch(rf"{_WORD}|1", unit) else f"({unit})"


def _parsed(unit: str) -> tuple[float, Counter[str]]:
    """A unit's number, and the power of each name in it. The number is 0 if the text is no unit."""
    from pint.util import ParserHelper

    for pattern, replacement in _REWRITES:
        unit = re.sub(pattern, replacement, unit)
    try:
        parsed: Any = ParserHelper.from_string(unit.strip())
    except Exception:  # Pint's tokenizer raises errors of many kinds
        return 0.0, Counter()
    return float(parsed.scale), Counter(dict(parsed))


@functools.cache
def _in_roots(name: str) -> tuple[float, Mapping[str, int]]:
    """A named unit as a multiple of basic ones. One that is unknown is a kind of its own."""
    registry = _registry()
    spelt = next((known for pattern, known in _SPELLINGS.items() if re.fullmatch(pattern, name)), name)
    spellings = [spelt, spelt.lower()] if len(spelt) > 2 else [spelt]  # in a symbol the case counts, as in Mm and mm
    for spelling in spellings:
        if registry.parse_unit_name(spelling):
            size, roots = registry.get_root_units(spelling, check_nonmult=False)
            return float(size), dict(registry.Quantity(1, roots).unit_items())
    return 1.0, {name: 1}


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry

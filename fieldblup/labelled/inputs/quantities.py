"""What the metadata say about the values themselves."""

import re

import numpy as np
import xarray as xr

_SIGNED = re.compile(r"temperature|anomal|tendency|change|differen|balance|eastward|northward|upward|downward|\bnet\b")
"""Words in the name of a quantity that may be negative. They overrule `_AMOUNTS`, as in "precipitation anomaly"."""
_TEMPERATURE_UNITS = re.compile(r"(°|deg(rees?)?[ _]?)?([cfk]|celsius|fahrenheit|kelvin)")
_AMOUNTS = re.compile(
    r"precipitation|rainfall|snowfall|concentration|(mass|mole|area|volume) fraction|mixing ratio|humidity|speed"
    r"|thickness|amount|wave\b.* height|snow depth|salinity"
)
"""Words in the CF names of quantities that cannot be negative."""


def is_amount(data: xr.DataArray) -> bool | None:
    """Whether a quantity cannot be negative, by its CF attributes. None if they do not tell."""
    description = _words(f"{data.attrs.get('standard_name', '')} {data.attrs.get('long_name', '')}")
    units = str(data.attrs.get("units", "")).strip().lower()
    if _SIGNED.search(f"{description} {_words(str(data.name))}") or _TEMPERATURE_UNITS.fullmatch(units):
        return False
    if _AMOUNTS.search(description) or _is_valid_from_zero(data):
        return True
    return None


def _words(name: str) -> str:
    return name.lower().replace("_", " ")


def _is_valid_from_zero(data: xr.DataArray) -> bool:
    """Whether the valid range starts at 0. With an offset, a stored 0 is another value."""
    stored = {**data.encoding, **data.attrs}
    least = np.ravel(stored.get("valid_min", stored.get("valid_range", [None])))[0]
    return bool(least == 0 and not stored.get("add_offset"))

"""What the metadata say about the values themselves."""

import re

import numpy as np
import xarray as xr

_SIGNED = re.compile(r"temperature|anomal|tendency|change|differen|balance|eastward|northward|upward|downward|\bnet\b")
_TEMPERATURE = re.compile(r"(°|deg(rees?)?[ _]?)?([cfk]|celsius|fahrenheit|kelvin)")
_AMOUNTS = re.compile(
    r"precipitation|rainfall|snowfall|concentration|(mass|mole|area|volume) fraction|mixing ratio|humidity|speed"
    r"|thickness|amount|wave\b.* height|snow depth|salinity"
)


def is_amount(data: xr.DataArray) -> bool | None:
    """Whether a quantity cannot be negative, by its CF attributes. None if they do not tell."""
    words = " ".join(str(data.attrs.get(key, "")) for key in ("standard_name", "long_name")).lower().replace("_", " ")
    named = str(data.name).lower().replace("_", " ")
    if _SIGNED.search(f"{words} {named}") or _TEMPERATURE.fullmatch(str(data.attrs.get("units", "")).strip().lower()):
        return False
    stored = {**data.encoding, **data.attrs}
    least = np.ravel(stored.get("valid_min", stored.get("valid_range", [None])))[0]
    return True if _AMOUNTS.search(words) or (least == 0 and not stored.get("add_offset")) else None

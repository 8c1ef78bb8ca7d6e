"""Names that NetCDF and Zarr can hold."""

import re
import unicodedata
from collections.abc import Collection, Hashable

import xarray as xr

from fieldblup.errors import warn
from fieldblup.geo.links import LINKS, link

_BYTES = 240  # NetCDF and most file systems stop at about 255
_NAMING = (*LINKS, "ancillary_variables")
"""The attributes that list variables by their names, with blanks between them."""
_FORBIDDEN = r"[/\\\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]|\s$"


def legal(name: Hashable, taken: Collection[Hashable] = (), blanks: bool = True) -> str:
    """The name with `_` for what is forbidden: a path's separator, a control code, or a sign in the first place."""
    text = re.sub(_FORBIDDEN if blanks else rf"{_FORBIDDEN}|\s", "_", str(name))
    text = text.encode(errors="replace")[:_BYTES].decode(errors="ignore")
    text = unicodedata.normalize("NFC", text) or "_"
    while text != name and text in taken:
        text += "_"
    return text


def with_legal_names(dataset: xr.Dataset) -> xr.Dataset:
    """Rename what cannot be stored, or cannot stand in a list of names, with a warning and an attribute."""
    in_lists = {link(variable, key) for variable in dataset.variables.values() for key in _NAMING}
    in_lists |= {str(name) for name in dataset.coords if name not in dataset.dims}
    taken = {*dataset.variables, *dataset.dims}
    renamed = {}
    for name in dict.fromkeys([*dataset.variables, *dataset.dims]):
        new = legal(name, taken, blanks=name not in in_lists)
        if new != name:
            renamed[name] = new
            taken.add(new)
    if not renamed:
        return dataset
    changes = ", ".join(f"{old!r} as {new!r}" for old, new in renamed.items())
    warn(f"Not every name can be stored as it is, so the file has {changes}.")
    dataset = dataset.rename(renamed).copy()
    for old, new in renamed.items():
        if new in dataset.variables:
            dataset.variables[new].attrs["original_name"] = str(old)
    for variable in dataset.variables.values():
        for key in _NAMING:
            if text := link(variable, key):
                words = [text] if text in renamed else text.split()
                variable.attrs[key] = " ".join(renamed.get(word, word) for word in words)
    return dataset

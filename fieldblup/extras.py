"""The optional packages, and how to install one that is missing."""

import importlib
import importlib.util
from types import ModuleType

from fieldblup.errors import InputError

_PACKAGES = {
    "geotiff": ("rioxarray",),
    "excel": ("openpyxl", "xlrd"),
    "parquet": ("pyarrow",),
    "vector": ("pyogrio", "shapely"),
    "regions": ("geopandas",),
    "distributed": ("distributed",),
}


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that needs an optional extra, or say how to install that.

    A module of fieldblup's may import the extra's package only when it is used, so that is looked for at once.
    """
    needed = _PACKAGES[extra][0]
    try:
        if module.startswith("fieldblup.") and importlib.util.find_spec(needed) is None:
            raise ImportError(f"No module named {needed!r}")
        return importlib.import_module(module)
    except ImportError as error:
        advice = f'pip install {" ".join(_PACKAGES[extra])}, which is the extra "fieldblup[{extra}]"'
        raise InputError(f"Using {purpose} needs another package ({error}). Run: {advice}.") from error

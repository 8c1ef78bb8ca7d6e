"""Covariates as the engine takes them: floats, with classes as codes."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.linalg.arrays import Array
from fieldblup.model.trend import Covariate


class CovariateScale:
    """The map for one covariate. It is set up on the observations, and then serves the targets too."""

    classes: Sequence[Hashable] | None = None
    """The labels that the codes stand for, numbers before strings. None if the covariate is a number."""

    def __init__(self, term: Covariate, data: xr.DataArray) -> None:
        if term.name not in data.coords:
            raise InputError(
                f"The data have no coordinate {term.name!r} for the trend; they have {listed(data.coords)}. "
                "Attach it with `assign_coords` or `set_coords`."
            )
        self.name = term.name
        covariate = data[term.name].variable
        if term.categorical or _kind(covariate) not in "iuf":
            labels = [label for label in pd.unique(_as_objects(covariate.values)) if not pd.isna(label)]
            self.classes = sorted(labels, key=lambda label: (isinstance(label, str), label))

    def codes(self, variable: xr.Variable) -> xr.Variable:
        """Floats; NaN where the covariate is missing, and −1 for a class that the data do not have."""
        if self.classes is None:
            if _kind(variable) not in "iufb":
                raise InputError(f"The covariate {self.name!r} is a number in the data, but {variable.dtype} here.")
            return variable
        if variable.chunks is None:
            return xr.Variable(variable.dims, self._coded(variable.values))
        return xr.Variable(variable.dims, variable.data.map_blocks(self._coded, meta=np.empty((0,) * variable.ndim)))

    def _coded(self, values: Array) -> Array:
        labels = _as_objects(values)
        codes = pd.Index(self.classes, dtype=object).get_indexer(labels)
        return np.where(pd.isna(labels), np.nan, codes).reshape(values.shape)


def _kind(variable: xr.Variable) -> str:
    """NumPy's letter for the type. A type of pandas that has none counts as objects."""
    return getattr(variable.dtype, "kind", "O")


def _as_objects(values: Array) -> Array:
    """A flat array of Python objects, with None for an empty string."""
    if values.dtype.kind == "S":
        values = values.astype(str)
    objects = np.asarray(values).astype(object).ravel()
    objects[objects == ""] = None
    return objects

"""Covariates as the engine takes them: floats, with classes as codes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.linalg.arrays import Array
from fieldblup.model.trend import Covariate


class CovariateScale:
    def __init__(self, term: Covariate, data: xr.DataArray) -> None:
        if term.name not in data.coords:
            raise InputError(
                f"The data have no coordinate {term.name!r} for the trend; they have {listed(data.coords)}. "
                "Attach it with `assign_coords` or `set_coords`."
            )
        self.name, coord = term.name, data[term.name]
        self.classes: Sequence[Any] | None = None
        if term.categorical or getattr(coord.dtype, "kind", "O") not in "iuf":
            values = pd.unique(_plain(coord.values).ravel())
            self.classes = sorted(
                (one for one in values if not pd.isna(one)), key=lambda one: (isinstance(one, str), one)
            )

    def codes(self, variable: xr.Variable) -> xr.Variable:
        """Floats; NaN where the covariate is missing, and −1 for a class that the data do not have."""
        if self.classes is None:
            if getattr(variable.dtype, "kind", "O") not in "iufb":
                raise InputError(f"The covariate {self.name!r} is a number in the data, but {variable.dtype} here.")
            return variable
        if variable.chunks is None:
            return xr.Variable(variable.dims, self._coded(variable.values))
        return xr.Variable(variable.dims, variable.data.map_blocks(self._coded, meta=np.empty((0,) * variable.ndim)))

    def _coded(self, values: Array) -> Array:
        flat = _plain(values).ravel()
        return np.where(pd.isna(flat), np.nan, pd.Index(self.classes, dtype=object).get_indexer(flat)).reshape(
            values.shape
        )


def _plain(values: Array) -> Array:
    """Python objects, with None for an empty string."""
    objects = np.asarray(values.astype(str) if values.dtype.kind == "S" else values).astype(object)
    return np.where(objects == "", None, objects)  # type: ignore[call-overload,no-any-return]

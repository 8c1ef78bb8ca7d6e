"""Kriging as a scikit-learn regressor."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.labelled.auto.automatic import auto_model
from fieldblup.labelled.field import Field
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Solving
from fieldblup.labelled.targets.outputs import PREDICTION, STANDARD_ERROR
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Kernel
from fieldblup.model.trend import covariate_names

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        f"KrigingRegressor needs another package ({error}). Run: pip install scikit-learn, which is the extra "
        '"fieldblup[scikit-learn]".'
    ) from error


class KrigingRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Each row of X is a point, and its columns are numbers: the coordinates, then any covariates.

    Parameters
    ----------
    model : Model or Kernel, optional
        What it leaves open is fitted. A DataFrame's columns are matched to its coordinates and covariates by name, and
        an array's in order. Without it, every column is a coordinate, and `auto_model` chooses.
    neighbours, radius, min_neighbours, sectors : optional
        As in `Model.condition`.

    Attributes
    ----------
    model_ : Model
    field_ : Field

    Examples
    --------
    >>> regressor = fb.KrigingRegressor(fb.Matern32("x", length=1.5)).fit([[0], [1], [2]], [1, 3, 2])
    >>> np.round(regressor.predict([[0.5]], return_std=True), 2).ravel()
    array([2.11, 0.25])
    """

    def __init__(
        self,
        model: Model | Kernel | None = None,
        *,
        neighbours: int | None = None,
        radius: float | None = None,
        min_neighbours: int | None = None,
        sectors: int | None = None,
    ) -> None:
        self.model = model
        self.neighbours = neighbours
        self.radius = radius
        self.min_neighbours = min_neighbours
        self.sectors = sectors

    def fit(self, X: Any, y: Any) -> Self:
        """Choose or complete the model, and condition it."""
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2 if self.model is None else 1)
        model = Model(self.model) if isinstance(self.model, Kernel) else self.model
        if not isinstance(model, Model | None):
            raise InputError(f"`model` must be a Model, a kernel or None, not {type(model).__name__}.")
        self._names = self._names_for(model)
        data = xr.DataArray(y.astype(float), self._coords(X), "_row")
        solving = Solving.among(self.get_params(deep=False))
        self.field_ = Field((model or auto_model(data, self._names))._fitted_layout(data, None, None, solving))
        self.model_ = self.field_.model
        return self

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The prediction, and with `return_std` its standard error, which leaves out the model's noise."""
        check_is_fitted(self, "field_")
        out = self.field_.predict(self._coords(validate_data(self, X, dtype=float, reset=False)), error=return_std)
        mean = out[PREDICTION.name].values
        return (mean, out[STANDARD_ERROR.name].values) if return_std else mean

    def _names_for(self, model: Model | None) -> list[str]:
        given = list(getattr(self, "feature_names_in_", ()))
        if model is None:
            return given or [f"feature {k}" for k in range(self.n_features_in_)]
        names = [*model.kernel.coordinates, *covariate_names(model.trend)]
        if set(given or names) != set(names) or len(names) != self.n_features_in_:
            has = listed(given) if given else f"{self.n_features_in_} features"
            raise InputError(f"The model needs the columns {listed(names)}, but X has {has}.")
        return given or names

    def _coords(self, X: Array) -> dict[str, Any]:
        return {name: ("_row", np.array(column)) for name, column in zip(self._names, X.T, strict=True)}

"""Kriging as a scikit-learn regressor."""

from __future__ import annotations

from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fieldblup.calls.call import Call
from fieldblup.calls.options import CallOptions, as_model
from fieldblup.errors import InputError, listed
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Modelling, Solving
from fieldblup.labelled.targets.outputs import PREDICTION, STANDARD_ERROR
from fieldblup.linalg.arrays import Array
from fieldblup.model.kernels import Kernel
from fieldblup.model.transforms import TransformLike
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
    neighbours, radius, min_neighbours, sectors, solver : optional
        As in `Model.condition`.
    y_transform, scale : optional
        As `transform` and `scale` in `auto_model`; scikit-learn keeps the name `transform` for a method. By default a
        `model` keeps its own, and a chosen one has no transform.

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
        solver: str = "auto",
        y_transform: TransformLike = None,
        scale: str | None = "auto",
    ) -> None:
        self.model = model
        self.neighbours = neighbours
        self.radius = radius
        self.min_neighbours = min_neighbours
        self.sectors = sectors
        self.solver = solver
        self.y_transform = y_transform
        self.scale = scale

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Choose or complete the model, and condition it."""
        least = 2 if self.model is None else 1
        rows, values = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=least)
        model = as_model(self.model)
        self._names = self._names_for(model)
        data = xr.DataArray(values.astype(float), self._coords(rows), "_row")

        parameters = self.get_params(deep=False)
        if model is None or self.y_transform is not None:
            parameters["transform"] = self.y_transform
        along = tuple(self._names) if model is None else None
        options = CallOptions(model, along, modelling=Modelling.among(parameters), solving=Solving.among(parameters))
        call = Call.of(data, None, {}, options)
        if model is None:  # chosen apart, so that no solver is picked for targets that are not known yet
            call = Call.of(data, None, {}, CallOptions(call.model(), solving=options.solving))
        self.field_ = call.field()
        self.model_ = self.field_.model
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The prediction, and with `return_std` its standard error, which leaves out the model's noise."""
        check_is_fitted(self, "field_")
        rows = validate_data(self, X, dtype=float, reset=False)
        result = self.field_.predict(self._coords(rows), error=return_std)
        mean = result[PREDICTION.name].values
        return (mean, result[STANDARD_ERROR.name].values) if return_std else mean

    def _names_for(self, model: Model | None) -> list[str]:
        given = list(getattr(self, "feature_names_in_", ()))
        if model is None:
            return given or [f"feature {k}" for k in range(self.n_features_in_)]
        names = [*model.kernel.coordinates, *covariate_names(model.trend)]
        if set(given or names) != set(names) or len(names) != self.n_features_in_:
            has = listed(given) if given else f"{self.n_features_in_} features"
            raise InputError(f"The model needs the columns {listed(names)}, but X has {has}.")
        return given or names

    def _coords(self, X: Array) -> dict[str, tuple[str, Array]]:
        return {name: ("_row", np.array(column)) for name, column in zip(self._names, X.T, strict=True)}

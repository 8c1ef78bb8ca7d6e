"""The `blup` accessor: from data to a map with error bars in one call."""

from __future__ import annotations

import xarray as xr

from fieldblup.calls import arrays, datasets
from fieldblup.calls.datasets import Models
from fieldblup.calls.options import Along
from fieldblup.labelled.model import Model
from fieldblup.labelled.targets.along import TargetLike
from fieldblup.model.kernels import Kernel


@xr.register_dataarray_accessor("blup")
class ArrayAccessor:
    """Kriging in one call, as ``data.blup``. Without a model, `auto_model` chooses and fits one."""

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    def fill(self, *, model: Model | Kernel | None = None, along: Along = None, **keywords: object) -> xr.Dataset:
        """Predict the gaps, and keep the observed cells as they are.

        Parameters
        ----------
        model : Model or Kernel, optional
            One that lacks a length or has something to ``"estimate"`` is fitted first.
        along : str or sequence of str, optional
            The coordinates to krige along; other dimensions are a batch. By default they are the horizontal ones,
            joined by time if that predicts withheld data better.
        **keywords
            The options of `Field.predict` and `Model.condition`, and `secondary` as in `auto_model`. `covariates` names
            coordinates, or maps names to rasters, which are sampled at the observations and the targets; a list may
            hold both, and a Dataset is such a mapping.
            `transform` and `scale` are as in `Model`. By default they are ``"auto"``: chosen on withheld data, unless a
            `model` is given. None switches them off. ``skip_unobserved=True`` leaves the cells empty that no slice
            observes, and ``max_gap="3D"`` the gaps whose nearest values in time are farther apart than that.

        Returns
        -------
        Dataset
            As from `Field.predict`. At an observed cell the standard error is that of its noise: 0 without any.

        Examples
        --------
        >>> x = np.arange(20.0)
        >>> filled = xr.DataArray(np.sin(x / 3), coords={"x": x}).where(x != 7).blup.fill()
        >>> round(float(filled.prediction[7]), 2), round(float(np.sin(7 / 3)), 2)
        (0.72, 0.72)
        """
        return arrays.fill(self._data, model, along, keywords)

    def interp(
        self,
        target: TargetLike = None,
        /,
        *,
        model: Model | Kernel | None = None,
        along: Along = None,
        **keywords: object,
    ) -> xr.Dataset:
        """Predict at new positions, which are given as in `Field.predict`.

        `along` defaults to the coordinates that are asked for, joined by those that lie along the same dimensions and
        by the other horizontal one. With `to_crs` the model is along the axes of that system too, unless it distorts
        the distances among the data more than twofold. The other arguments are as in `fill`.

        Examples
        --------
        >>> x = np.arange(20.0)
        >>> fine = xr.DataArray(np.sin(x / 3), coords={"x": x}).blup.interp(x=[6.5, 7.5])
        >>> fine.prediction.values.round(2), np.sin(fine.x.values / 3).round(2)
        (array([0.83, 0.6 ]), array([0.83, 0.6 ]))
        """
        return arrays.interp(self._data, target, model, along, keywords)


@xr.register_dataset_accessor("blup")
class DatasetAccessor:
    """``dataset.blup`` kriges variable by variable. Each comes back under its name, with ``<name>_standard_error``.

    Variables that do not lie along the coordinates, or hold no numbers, are passed on if they still fit. `model` may
    be a mapping by variable. If some variables are marked as derivatives, all are observations of one field.

    Examples
    --------
    >>> x = np.arange(20.0)
    >>> data = xr.Dataset({"u": ("x", np.sin(x / 3)), "v": ("x", np.cos(x / 3))}, {"x": x})
    >>> list(data.blup.interp(x=[6.5]))
    ['u', 'u_standard_error', 'v', 'v_standard_error']
    """

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def fill(self, *, model: Models = None, along: Along = None, **keywords: object) -> xr.Dataset:
        """Predict the gaps of each variable. The arguments are those of `ArrayAccessor.fill`."""
        return datasets.fill(self._data, model, along, keywords)

    def interp(
        self, target: TargetLike = None, /, *, model: Models = None, along: Along = None, **keywords: object
    ) -> xr.Dataset:
        """Predict each variable at new positions. The arguments are those of `ArrayAccessor.interp`."""
        return datasets.interp(self._data, target, model, along, keywords)

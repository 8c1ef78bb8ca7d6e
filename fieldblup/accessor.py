"""The `blup` accessor: from data to a map with error bars in one call."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from fieldblup.calls.filling import LIMITS, chosen_field, fill_gaps, predict_at
from fieldblup.calls.gap_limits import check_limits
from fieldblup.errors import InputError, listed
from fieldblup.geo.links import LINKS, linked, with_links
from fieldblup.geo.roles import default_along, horizontal
from fieldblup.labelled.auto.secondary import given_field
from fieldblup.labelled.field import Field
from fieldblup.labelled.inputs.channels import matched
from fieldblup.labelled.inputs.decoding import decoded
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Modelling, Solving
from fieldblup.labelled.targets.along import along_for, as_target, asked_of
from fieldblup.labelled.targets.geometries import are_geometries
from fieldblup.labelled.targets.outputs import OUTPUTS, PREDICTION, STANDARD_ERROR, asked_for
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.coregional import places_of, variables_of
from fieldblup.model.trend import Covariate, covariate_names

_PREDICTING = [p.name for p in inspect.signature(Field.predict).parameters.values() if p.kind is p.KEYWORD_ONLY]
SOLVING = Solving.names()
_GIVEN = ("derivatives", "support", "covariates", "secondary")
_CHOSEN = ("transform", "scale")
_OPTIONS = (*_PREDICTING, *SOLVING, *_GIVEN, *_CHOSEN)
_PER_VARIABLE = ("fieldblup_model", "notes")

Along = str | Sequence[str] | None


@xr.register_dataarray_accessor("blup")
class ArrayAccessor:
    """Kriging in one call, as ``data.blup``. Without a model, `auto_model` chooses and fits one."""

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    def fill(self, *, model: Model | Kernel | None = None, along: Along = None, **options: Any) -> xr.Dataset:
        """Predict the gaps, and keep the observed cells as they are.

        Parameters
        ----------
        model : Model or Kernel, optional
            One that lacks a length or has something to ``"estimate"`` is fitted first.
        along : str or sequence of str, optional
            The coordinates to krige along; other dimensions are a batch. By default they are the horizontal ones,
            joined by time if that predicts withheld data better.
        **options
            Those of `Field.predict`, of `Model.condition`, and `covariates` and `secondary` as in `auto_model`.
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
        if unknown := [name for name in options if name not in (*_OPTIONS, *LIMITS) or name == "derivative"]:
            raise InputError(f"`fill` has no option {listed(unknown)}. For targets or a derivative, use `interp`.")
        data = decoded(self._data)
        _check_mask(options.get("where"), data)  # a bad mask is refused before a model is fitted
        check_limits(data, **_picked(options, LIMITS))
        field = _conditioned(data, model, along, None, options, along is not None)
        return filled(field, data, _picked(options, (*_PREDICTING, *LIMITS)))

    def interp(
        self, target: Any = None, /, *, model: Model | Kernel | None = None, along: Along = None, **options: Any
    ) -> xr.Dataset:
        """Predict at new positions, which are given as in `Field.predict`.

        `along` defaults to the coordinates that are asked for, joined by those that lie along the same dimensions and
        by the other horizontal one. The other arguments are as in `fill`.

        Examples
        --------
        >>> x = np.arange(20.0)
        >>> fine = xr.DataArray(np.sin(x / 3), coords={"x": x}).blup.interp(x=[6.5, 7.5])
        >>> fine.prediction.values.round(2), np.sin(fine.x.values / 3).round(2)
        (array([0.83, 0.6 ]), array([0.83, 0.6 ]))
        """
        asked = {name: one for name, one in options.items() if name not in (*SOLVING, *_GIVEN, *_CHOSEN)}
        target, keywords, named = as_target(target, self._data), _keywords(options), along is not None
        if model is None:
            drift = _names(options.get("covariates", ()))
            along = along_for(self._data, target, keywords, drift) if along is None else _names(along)
        coords = asked_of(self._data, target) | keywords
        field = _conditioned(self._data, model, along, coords or None, options, named)
        return predict_at(field, target, asked, list(coords))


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

    def fill(self, *, model: Any = None, along: Along = None, **options: Any) -> xr.Dataset:
        """Predict the gaps of each variable. The arguments are those of `ArrayAccessor.fill`."""
        data = self._prepared(model, along, options)
        names = _given_along(model, along) or _widest_along(data)
        return self._each(data, names, (), model, options, lambda one, **more: one.fill(along=along, **more))

    def interp(self, target: Any = None, /, *, model: Any = None, along: Along = None, **options: Any) -> xr.Dataset:
        """Predict each variable at new positions. The arguments are those of `ArrayAccessor.interp`."""
        data = self._prepared(model, along, options)
        target, keywords = as_target(target, data), _keywords(options)
        names = _given_along(model, along) or along_for(
            _widest(data), target, keywords, _names(options.get("covariates", ()))
        )
        coords = asked_of(data, target) | keywords
        moved = {dim for name in names if name in coords for dim in data[name].dims}
        return self._each(
            data, names, moved, model, options, lambda one, **more: one.interp(target, along=along, **more)
        )

    def _prepared(self, model: Any, along: Along, options: Mapping[str, Any]) -> xr.Dataset:
        """The data with their positions, covariates, bounds and reference system as coordinates."""
        data = self._data
        models = model.values() if isinstance(model, Mapping) else [model]
        names = [*_given_along(model, along), *options, *_names(options.get("covariates", ()))]
        names += [name for one in models if isinstance(one, Model) for name in covariate_names(one.trend)]
        names += [name for one in data.variables.values() for name in linked(one, *LINKS)]
        names += horizontal(data.set_coords(list(data.data_vars))) or ()
        return data.set_coords([name for name in names if name in data.data_vars])

    def _each(
        self, data: xr.Dataset, names: Sequence[str], moved: Any, model: Any, options: Mapping[str, Any], run: Any
    ) -> xr.Dataset:
        fields = {
            name: array
            for name, array in data.data_vars.items()
            if array.dtype.kind in "iuf" and all(one in array.coords or one in array.dims for one in names)
        }
        slopes = {array.attrs["derivative"]: array for array in fields.values() if array.attrs.get("derivative")}
        values = {name: array for name, array in fields.items() if not array.attrs.get("derivative")}
        if not values or (slopes and len(values) > 1):
            needed = "exactly one variable beside its derivatives" if slopes else "a numeric variable"
            raise InputError(
                f"The Dataset needs {needed} with the coordinates {listed(names)}; it has {listed(data.data_vars)}."
            )
        if isinstance(model, Mapping) and (unknown := [name for name in model if name not in values]):
            raise InputError(f"`model` names {listed(unknown)}, but the variables to predict are {listed(values)}.")
        for output in asked_for(True, options.get("quantiles"), options.get("above"))[1:]:
            if taken := [name for name in values if output.beside(name) in data.variables]:
                what = "a standard error" if output == STANDARD_ERROR else f"the {output.name}"
                raise InputError(f"The Dataset already has {what} of {listed(taken)}. Drop it, or select variables.")
        parts = []
        for name, array in values.items():
            own = model.get(name) if isinstance(model, Mapping) else model
            kernel, more = getattr(own, "kernel", own), {"derivatives": slopes, **options} if slopes else options
            if isinstance(kernel, Kernel) and (several := variables_of(kernel)) and several.name not in array.dims:
                beside = {label: one for label, one in values.items() if label != name and label in several.labels}
                more = {"secondary": beside, **options}
            try:
                parts.append(_renamed(run(ArrayAccessor(array), model=own, **more), name))
            except InputError as error:
                raise type(error)(f"Variable {name!r}: {error}") from error
        others = data.drop_vars(values).drop_dims(moved)
        out = xr.merge(parts, compat="override", join="exact", combine_attrs="drop_conflicts")
        out.attrs = data.attrs | out.attrs
        out = out.assign_coords({n: c.variable for n, c in others.coords.items() if n not in out.variables})
        return with_links(out.assign({name: array.variable for name, array in others.data_vars.items()}), data)


def filled(field: Field, data: xr.DataArray, options: Mapping[str, Any]) -> xr.Dataset:
    """The data, with the field's prediction in their gaps. The options are those of `blup.fill`."""
    _check_mask(options.get("where"), data)
    return fill_gaps(field, data, options)


def _renamed(result: xr.Dataset, name: Hashable) -> xr.Dataset:
    """The result under the variable's name, which also takes the record of its model."""
    names, attrs = {old: OUTPUTS[str(old)].beside(name) for old in result.data_vars}, result[PREDICTION.name].attrs
    attrs |= {key: result.attrs[key] for key in _PER_VARIABLE if key in result.attrs}
    if ancillary := [str(new) for new in names.values() if new != name]:
        attrs["ancillary_variables"] = " ".join(ancillary)
    return result.rename_vars(names)


def _names(given: Any) -> list[str]:
    listed_ = [given] if isinstance(given, str | Covariate) else given
    if not isinstance(listed_, Iterable):
        raise InputError(f"`along` and `covariates` take the names of coordinates, not {given!r}.")
    return [one.name if isinstance(one, Covariate) else one for one in listed_]


def _given_along(model: Any, along: Along) -> list[str]:
    first = next(iter(model.values()), None) if isinstance(model, Mapping) else model
    kernel = first.kernel if isinstance(first, Model) else first
    return _names(along) if along is not None else list(places_of(kernel)) if isinstance(kernel, Kernel) else []


def _widest(data: xr.Dataset) -> xr.DataArray:
    if not data.data_vars:
        raise InputError("The Dataset has no data variable to predict.")
    return max(data.data_vars.values(), key=lambda array: array.ndim)


def _widest_along(data: xr.Dataset) -> Sequence[str]:
    return default_along(_widest(data))


def _keywords(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: one for name, one in options.items() if name not in _OPTIONS}


def _conditioned(
    data: xr.DataArray, model: Any, along: Along, target: Any, options: Mapping[str, Any], named: bool
) -> Field:
    modelling, solving = Modelling.among(options), Solving.among(options)
    asked_for(True, options.get("quantiles"), options.get("above"))  # bad levels are refused before a fit
    if model is None:
        return chosen_field(data, along, target, named, modelling, solving, options.get("derivative", ()))
    given = _checked(Model(model) if isinstance(model, Kernel) else model, along, options)
    if options.get("secondary") is not None:
        return given_field(given, data, modelling, solving)
    return Field(given._fitted_layout(data, modelling.derivatives, modelling.support, solving))


def _checked(model: Any, along: Along, options: Mapping[str, Any]) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"`model` must be a Model or a kernel, not {type(model).__name__}. See Model.load for files.")
    if along is not None and set(_names(along)) != set(places_of(model.kernel)):
        raise InputError(
            f"`along` is {listed(_names(along))}, but the model's coordinates are {listed(places_of(model.kernel))}. "
            "Leave `along` out."
        )
    if options.get("covariates"):
        raise InputError("With a `model`, covariates belong in its trend, as in Covariate('elevation').")
    return _changed(model, _picked(options, _CHOSEN))


def _changed(model: Model, options: Mapping[str, Any]) -> Model:
    """With the `transform` and `scale` of a call. Only a model that has yet to be fitted can take a transform."""
    changes = {name: one for name, one in options.items() if not (isinstance(one, str) and one == "auto")}
    if not changes or (changed := model.replace(**changes)) == model:
        return model
    unfitted = model._omitted and all(term.variance is None for term in model.kernel.terms)
    if changed.transform != model.transform and not unfitted:
        raise InputError(
            f"The model's variances describe the values under transform={model.transform!r}, so `transform` cannot "
            "change that. Give the Model its own transform."
        )
    return changed


def _picked(options: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def _check_mask(where: Any, data: xr.DataArray) -> None:
    if where is None or are_geometries(where):
        return
    if not isinstance(where, xr.DataArray) or where.dtype != bool:
        raise InputError(
            "`where` must be a boolean DataArray, or polygons. Compare it with something, as in mask == 1."
        )
    matched(where, data.sizes, data.indexes, "`where`")

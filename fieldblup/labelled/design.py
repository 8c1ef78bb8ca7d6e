"""Where a field is observed. The standard error and the measures need nothing more."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.labelled.channels import as_channels, derivative_key
from fieldblup.labelled.field import Field
from fieldblup.labelled.immutable import Immutable
from fieldblup.labelled.layout import Layout
from fieldblup.labelled.support import Support, cell_centres
from fieldblup.measures.regions import Cells, Interval

if TYPE_CHECKING:
    from fieldblup.labelled.model import Model

_SAMPLES = 17
"""Nominal samples of an Interval. No result of a design depends on them."""


class Design(Immutable):
    """Sites of observation under a model, as `Model.design` and `Field.design` return them.

    Examples
    --------
    >>> design = fb.Model(fb.Exponential("t", rate=2)).design({"t": [0, 1]})
    >>> round(float(design.standard_error(t=2)), 5)
    1.18579
    """

    _field: Field

    def __init__(self, field: Field) -> None:
        vars(self)["_field"] = field

    @property
    def model(self) -> Model:
        """The model whose errors the design has."""
        return self._field.model

    def standard_error(
        self, target: Any = None, /, *, derivative: str | Sequence[str] = (), **targets: Any
    ) -> xr.DataArray:
        """The root of the MSE. The arguments are those of `Field.predict`."""
        error = self._field.predict(target, derivative=derivative, **targets)["standard_error"]
        stack, batch = self._field._stack, self._field._layout.batch_dims
        alike = stack is not None and len(stack.groups[0].slices) == stack.size and not self._field._layout.covariates
        return error.isel(dict.fromkeys(batch, 0), drop=True) if alike else error

    def __repr__(self) -> str:
        layout = self._field._layout
        parts = [
            f"{'∂' + ' ∂'.join(key) if key else 'values'} on "
            + ", ".join(f"{name}: {layout.supports[key].get(name, array[name].size)}" for name in layout.names)
            for key, array in layout.channels.items()
        ]
        return f"<Design of {'; '.join(parts)}; {self.model!r}>"


def planned(model: Model, where: Any, derivatives: Mapping[Any, Any] | None, **solving: Any) -> Design:
    """The design as a field whose data equal the trend's known part."""
    names = model.kernel.coordinates
    given = {derivative_key(key, names): sites for key, sites in (derivatives or {}).items()}
    given = given if where is None else {(): where, **given}
    mean = model.trend if isinstance(model.trend, float) else 0.0
    blanks = {key: _blank(sites, names, 0.0 if key else mean) for key, sites in given.items()}
    channels = as_channels(None, {key: array for key, (array, _) in blanks.items()}, names)
    supports = {key: blanks[key][1] for key in channels}
    first = next(iter(supports.values()))
    for key, support in supports.items():
        for name in names:
            own, shared = support.get(name), first.get(name)
            if (
                Interval in (type(own), type(shared))
                and own != shared
                and not (name in key and isinstance(shared, Interval))
            ):
                raise InputError(
                    f"Along {name!r} every channel must be observed on the same Interval; the closed forms need that."
                )
    return Design(Field(Layout(model, channels, supports, **solving)))


def _blank(sites: Any, names: Sequence[str], value: float) -> tuple[xr.DataArray, Support]:
    if isinstance(sites, xr.DataArray) and sites.dtype == bool:
        return xr.DataArray(np.where(sites.values, value, np.nan), sites.coords, sites.dims), {}
    if not isinstance(sites, Mapping):
        raise InputError(
            "A design's sites are a mapping from coordinate to points, Interval or Cells, or a boolean DataArray."
        )
    if missing := [name for name in names if name not in sites]:
        raise InputError(f"The design lacks the coordinate {listed(missing)}; it has {listed(sites)}.")
    coords = {name: _labels(name, one) for name, one in sites.items()}
    try:
        grid = xr.Dataset(coords=coords)
    except ValueError as error:
        raise InputError(f"The design's coordinates do not fit together: {error}") from error
    dims = list(dict.fromkeys(dim for name in names for dim in grid[name].dims))
    if stray := [name for name in sites if not set(grid[name].dims) <= set(dims)]:
        raise InputError(f"The design names {listed(stray)}, but the kernel's coordinates are {listed(names)}.")
    blank = xr.DataArray(np.full([grid.sizes[dim] for dim in dims], value), grid.coords, dims)
    return blank, {name: one for name, one in sites.items() if isinstance(one, Interval | Cells)}


def _labels(name: str, sites: Any) -> Any:
    if isinstance(sites, Cells):
        return cell_centres(name, sites)
    if isinstance(sites, Interval):
        a, b = (np.asarray(end)[()] for end in (sites.a, sites.b))
        a, b = (np.datetime64(end, "us") if isinstance(end, str | np.datetime64) else end for end in (a, b))
        return np.array([*(a + (b - a) * k / (_SAMPLES - 1) for k in range(_SAMPLES - 1)), b])
    if isinstance(sites, xr.DataArray):
        return sites.variable
    return sites if isinstance(sites, tuple) and isinstance(sites[0], str) else np.asarray(sites)

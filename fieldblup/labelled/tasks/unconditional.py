"""Realisations of a model without any data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from fieldblup import limits
from fieldblup.errors import InputError, listed
from fieldblup.labelled.inputs.blanks import blank_on
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.transforming import refuse
from fieldblup.labelled.targets.along import as_target, is_object, names_in
from fieldblup.labelled.tasks.simulation import DIM, checked_seed
from fieldblup.measures.regions import Interval
from fieldblup.model import storage
from fieldblup.model.kernels.coregional import entries_of, variables_of
from fieldblup.model.kernels.intrinsic import intrinsic_factor
from fieldblup.model.kernels.parameters import whole
from fieldblup.model.several_transforms import Several
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import NormalScore, transform_of
from fieldblup.model.trend import terms_of
from fieldblup.simulation import drawing
from fieldblup.simulation.realisations import run_length, streams_for


def simulate(model: Specification, count: Any, target: Any, coords: Mapping[str, Any], seed: Any) -> xr.DataArray:
    count, seed = whole(count, "The number of realisations", 1), checked_seed(seed)
    transforms = [transform_of(one) for one in entries_of(model.transform)]
    if NormalScore() in transforms:
        raise InputError(f"{NormalScore()!r} takes its shape from data. Give NormalScore.of(data).")
    layout = _layout(model, as_target(target), coords)
    sites, blank = layout.sites[0], layout.template
    transform = Several(layout.variables, tuple(transforms)) if layout.variables and transforms[1:] else transforms[0]
    if sites.has_cells:
        refuse(model, "Simulated cell means", "Simulate points, and average those.")
    if count * sites.size > limits.EAGER_CELLS:
        raise InputError(
            f"The result would have {count * sites.size:,} cells; the limit is {limits.EAGER_CELLS:,}. Ask for fewer "
            "realisations or targets."
        )
    prior, values = drawing.Prior(layout.problem.kernel, [sites]), np.empty((count, *sites.shape))
    for start in range(0, count, step := run_length([prior])):
        values[start : start + step] = prior.draw(streams_for(seed, 0, range(start, min(start + step, count))))[0]
    notes = [*layout.notes, *prior.notes]
    if intrinsic_factor(model.kernel):
        values -= values.mean(axis=tuple(range(1, values.ndim)), keepdims=True)
        notes.append("An intrinsic kernel fixes only differences, so each realisation is centred on 0.")
    means = np.array([one if isinstance(one, float) else 0.0 for one in entries_of(model.trend)])
    values += means[sites[layout.variables.name].at.astype(int)] if layout.variables and len(means) > 1 else means[0]
    if terms_of(model.trend):
        notes.append("Without data the trend is unknown, and was taken as 0. Give a known mean as `trend`.")
    attrs = {
        "fieldblup_model": storage.record(model),
        "simulation": ", ".join(prior.methods),
        "simulation_kind": "approximate" if prior.notes else "exact",
        "seed": str(seed),
    }
    numbers = xr.Variable(DIM, np.arange(count), {"standard_name": "realization"})
    values = transform.at(sites).inverse(values).reshape(count, *blank.shape)
    attrs |= {"notes": "\n".join(notes)} if notes else {}
    return xr.DataArray(values, {**blank.coords, DIM: numbers}, (DIM, *blank.dims), attrs=attrs)


def _layout(model: Specification, target: Any, coords: Mapping[str, Any]) -> Layout:
    """That of observations at the targets, with the dimensions in the order given."""
    names = model.kernel.coordinates
    given = {name: target[name] for name in names_in(target) if name in names or not is_object(target)} | dict(coords)
    if (variables := variables_of(model.kernel)) and variables.name not in given:
        given = {variables.name: list(variables.labels), **given}
    if set(given) != set(names) or any(isinstance(one, Interval) for one in given.values()):
        raise InputError(f"Without data, give points or Cells for each of {listed(names)}; got {listed(given)}.")
    plain = model.replace(trend="constant", noise=0.0, transform=None, scale=None)
    blank, support = blank_on(given, plain, 0.0)
    blank = blank.transpose(*dict.fromkeys(dim for name in given for dim in blank[name].dims))
    if DIM in blank.dims or DIM in blank.coords:
        raise InputError(f"The targets already have {DIM!r}, which the result needs. Rename it.")
    if gaps := [name for name in names if blank[name].isnull().any()]:
        raise InputError(f"Some targets have no {listed(gaps)}. Drop them.")
    labels = {d: one.indexes[d] for one in given.values() for d in getattr(one, "indexes", ()) if d not in names}
    return Layout(plain, {(): blank.assign_coords(labels)}, {(): support})

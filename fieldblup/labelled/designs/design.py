"""Where a field is observed. The standard error and the measures need nothing more."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed
from fieldblup.kriging.predictor import Predictor
from fieldblup.kriging.weights import KrigingWeights, kriging_weights
from fieldblup.labelled.designs.continuous import continuous_sites, unwrapped
from fieldblup.labelled.designs.measure import Measure, channel_title
from fieldblup.labelled.designs.measure_support import MeasureSupport, summary
from fieldblup.labelled.designs.next_sites import next_sites
from fieldblup.labelled.immutable import Immutable
from fieldblup.labelled.inputs.blanks import blank_on
from fieldblup.labelled.inputs.channels import as_channels, derivative_key
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.transforming import refuse
from fieldblup.labelled.options import Solving
from fieldblup.labelled.results.conditioned import Conditioned
from fieldblup.labelled.results.trend_table import trend_table
from fieldblup.labelled.targets.outputs import STANDARD_ERROR
from fieldblup.labelled.targets.request import Request, flat_targets
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Interval
from fieldblup.measures.signed import Measures
from fieldblup.model.kernels.coregional import variables_of
from fieldblup.model.specification import Specification

_MOST_WEIGHTS = 100_000_000


class Design(Immutable):
    """Sites of observation under a model, as `Model.design` and `Field.design` return them.

    Examples
    --------
    >>> design = fb.Model(fb.Exponential("t", rate=2)).design({"t": [0, 1]})
    >>> round(float(design.standard_error(t=2)), 5)
    1.18579
    """

    _conditioned: Conditioned

    def __init__(self, field: Any) -> None:
        """From a `Field`, or from what that holds."""
        conditioned = field if isinstance(field, Conditioned) else field._conditioned
        _check_plain(conditioned.layout.model)
        vars(self)["_conditioned"] = conditioned

    @property
    def model(self) -> Any:
        """The `Model` whose errors the design has."""
        return self._conditioned.layout.model

    def standard_error(
        self, target: Any = None, /, *, derivative: str | Sequence[str] = (), **targets: Any
    ) -> xr.DataArray:
        """The standard error that a prediction would have. The arguments are those of `Field.predict`.

        Examples
        --------
        >>> design = fb.Model(fb.Brownian("t"), trend=0.0).design({"t": [1.0, 3.0]})
        >>> design.standard_error(t=[2.0, 7.0]).values.round(3)
        array([0.707, 2.   ])
        """
        stack, layout = self._conditioned.stack, self._conditioned.layout
        chunks, where, noise = (targets.pop(name, None) for name in ("chunks", "where", "include_noise"))
        request = Request(layout, target, targets, derivative, include_noise=noise, where=where)
        request.targets = replace(request.targets, scaled=False)  # a local scale comes from values
        error = self._conditioned.predict(request, chunks)[STANDARD_ERROR.name]
        given = [*targets.values(), where, noise, *(target.values() if isinstance(target, Mapping) else ())]
        varied = layout.covariates or {dim for one in given for dim in getattr(one, "dims", ())} & set(
            layout.batch_dims
        )
        alike = stack is not None and len(stack.groups[0].slices) == stack.size and not varied
        return error.isel(dict.fromkeys(layout.batch_dims, 0), drop=True) if alike else error

    @cached_property
    def _predictor(self) -> Predictor:
        stack = self._conditioned.in_memory()
        if len(stack.groups) != 1:
            raise InputError(
                f"The slices along {listed(self._conditioned.layout.batch_dims)} differ in their gaps, noise or "
                "covariates, so each has a design of its own. Select one slice of the data first."
            )
        return stack.conditioned(0)[0]

    @property
    def trend_covariance(self) -> xr.DataArray:
        """D, the covariance of the estimator of the trend, in the user's coordinates."""
        layout, stack = self._conditioned.layout, self._conditioned.in_memory()
        covariance = trend_table(layout, stack)["covariance"]
        alike = len(stack.groups[0].slices) == math.prod(layout.batch_shape)
        return covariance.isel(dict.fromkeys(layout.batch_dims, 0), drop=True) if alike else covariance

    def zeta(self, target: Any = None, /, *, derivative: str | Sequence[str] = (), **targets: Any) -> Measure:
        """The measure ζ that solves ∫K(t, s) ζ(dt) = LK(s): the predictor if the trend were known to be 0.

        The target is given as in `Field.predict`. Arrays give one measure each, along dimensions such as `target_x`.
        With `neighbours` it is that of the target's neighbourhood.

        Examples
        --------
        >>> fb.Model(fb.IntegratedBrownian("t")).design({"t": fb.Interval(1, 2)}).zeta(t=5)
        <Measure ζ at t = 5, on t: Interval(1, 2)>
          values: 1 at (2)
          ∂t: 3 at (2)
        """
        return self._at_targets("ζ", Request(self._conditioned.layout, target, targets, derivative))

    def blup(self, target: Any = None, /, *, derivative: str | Sequence[str] = (), **targets: Any) -> Measure:
        """The measure Q* = ζ + cᵀG of the best linear unbiased predictor. The arguments are those of `zeta`.

        Examples
        --------
        >>> design = fb.Model(fb.Brownian("t"), trend=[fb.Power(t=1)]).design({"t": fb.Interval(1, 2)})
        >>> design.blup(t=3).weights().values.round(9)
        array([0. , 1.5])
        """
        return self._at_targets("Q*", Request(self._conditioned.layout, target, targets, derivative))

    def blue(self) -> Measure:
        """The measures G of the best linear unbiased estimator of the trend, one for each `term`.

        With `neighbours` they use all observations, under Vecchia's approximation.

        Examples
        --------
        >>> design = fb.Model(fb.Brownian("t"), trend="linear").design({"t": fb.Interval(1, 3)})
        >>> design.blue().sel(term="t").weights().values.round(9)
        array([-0.5,  0.5])
        """
        if not len(self._predictor.basis):
            raise InputError("The mean is known, so there is no trend to estimate. Use a trend such as 'constant'.")
        labels = self._predictor.basis.labels
        members = xr.DataArray(np.arange(len(labels)), {"term": labels}, attrs={"derivative": (), "cells": False})
        return self._measure("G", self._weights.blue(), members, {})

    def _check_single(self, what: str) -> None:
        if self._conditioned.layout.variables:
            raise InputError(f"{what} cannot be used with several variables. Use a model of one.")

    @cached_property
    def _weights(self) -> KrigingWeights:
        return kriging_weights(self._predictor)

    def _at_targets(self, name: str, request: Request) -> Measure:
        self._check_single("A measure")
        layout, size = self._conditioned.layout, math.prod(request.sizes[dim] for dim in request.dims)
        if size * max(self._predictor.observations.size, size * len(layout.problem.intervals)) > _MOST_WEIGHTS:
            raise InputError(
                f"The measures of {size:,} targets would have more than {_MOST_WEIGHTS:,} weights. Ask for fewer; a "
                "coordinate that is left out stands for all its observed values."
            )
        target, wanted = flat_targets(request)
        if not wanted.all():
            raise InputError("A target has a NaN coordinate or covariate, so it has no measure. Drop it.")
        labels = {n: one.compute() for n, one in request.coords.items() if n in layout.names or n in request.dims}
        members = xr.DataArray(
            np.arange(size).reshape([request.sizes[dim] for dim in request.dims]), labels, request.dims
        )
        taken = {n for array in layout.channels.values() for n in (*array.coords, *array.dims)}
        members = members.rename({n: f"target_{n}" for n in {*labels, *request.dims} if n in taken})
        measures = self._weights.zeta(target) if name == "ζ" else self._weights.blup(target)
        at = {n: labels[n].values for n in layout.names}
        return self._measure(
            name, measures, members.assign_attrs(derivative=request.derivative, cells=bool(request.cells)), at
        )

    def _measure(self, name: str, measures: Measures, members: xr.DataArray, targets: Mapping[str, Array]) -> Measure:
        self._check_single("A measure")
        predictor, axes = self._predictor, dict(self._weights.intervals)
        support = MeasureSupport(self._conditioned.layout, predictor.observations, measures.sites, axes, targets)
        return Measure(name, measures, support, members, [*self._weights.notes(name == "G"), *predictor.cautions])

    def continuous(self, along: str | Sequence[str] | None = None) -> Design:
        """The design that observes, without noise, the whole stretch which this one spans along some coordinates.

        By default those are all that it spans. Along the others it keeps its sites. Longitudes are unwrapped:
        from 350° to 10° is the interval from 350 to 370.

        Examples
        --------
        >>> fb.Model(fb.Exponential("t", rate=2)).design({"t": [0, 0.5, 1]}).continuous()
        <Design of values on t: Interval(0.0, 1.0); Model(Exponential('t', length=0.5), trend='constant', noise=0)>
        """
        self._check_single("A continuous observation")
        channels = continuous_sites(self._conditioned.layout, along)
        return planned(self.model.replace(noise=0.0), channels.pop((), None), channels)

    def efficiency(
        self,
        target: Any = None,
        /,
        *,
        along: str | Sequence[str] | None = None,
        derivative: str | Sequence[str] = (),
        **targets: Any,
    ) -> xr.DataArray:
        """The MSE of `continuous(along)` divided by this design's, from 0 to 1, at targets as in `standard_error`.

        Where a continuous observation leaves no error, the efficiency is 1 if this design leaves none either, else 0.

        Examples
        --------
        >>> design = fb.Model(fb.Exponential("t", rate=2)).design({"t": np.linspace(0, 1, 4)})
        >>> round(float(design.efficiency(t=2)), 4)
        0.995
        """
        continuous, layout = self.continuous(along), self._conditioned.layout
        own = self.standard_error(target, derivative=derivative, **targets)
        request = Request(layout, target, {n: one for n, one in targets.items() if n in layout.names}, derivative)
        same = {name: unwrapped(request, name) for name in layout.names}
        best = continuous.standard_error(same, derivative=derivative).variable
        prior = layout.problem.kernel.diagonal(flat_targets(request)[0].take(slice(0, None, 1 + request.size // 100)))
        known = own**2 <= 1e-14 * prior.max()
        ratio = (best**2 / own.where(~known).variable ** 2).transpose(*own.dims).clip(max=1.0)
        attrs = {"long_name": "efficiency against continuous observation", "units": "1"}
        return (
            own.copy(data=ratio.data).where(~known, 1.0).drop_attrs(deep=False).assign_attrs(attrs).rename("efficiency")
        )

    def next_sites(
        self,
        count: int,
        region: Any = None,
        /,
        *,
        candidates: Any = None,
        where: xr.DataArray | None = None,
        derivative: str | Sequence[str] = (),
        noise: float | xr.DataArray | None = None,
        **coords: Any,
    ) -> xr.Dataset:
        """The sites at which further values lower the mean MSE over a region most.

        Sites are added one by one and then moved until no single move helps, from several starts for up to 64 sites.
        The errors are exact for the sites chosen, but a better set may exist. A design with `neighbours` is refused.

        Parameters
        ----------
        count : int
            How many sites, up to 200.
        region, where, derivative, **coords
            The targets over which the MSE is averaged, as in `Field.predict`.
        candidates : mapping, DataArray or Dataset, optional
            The sites to choose from, given as targets are; up to 6,000. By default, the region's.
        noise : float or DataArray, optional
            The error variance of a new observation. By default, the model's.

        Returns
        -------
        Dataset
            The coordinates along `site`, the most useful first. `standard_error` is the root of the mean MSE with the
            sites so far, and `standard_error_before` is that without any.

        Examples
        --------
        >>> design = fb.Model(fb.Exponential("x", length=5)).design({"x": [0, 9]})
        >>> sorted(design.next_sites(2, x=np.arange(10)).x.values.tolist())
        [3, 6]
        """
        self._check_single("`next_sites`")
        layout, noisy = self._conditioned.layout, True if noise is None else noise
        targets = Request(layout, region, coords, derivative, where=where)
        if candidates is None:
            if targets.cells:
                raise InputError("The region is made of cells. Give the points to choose from as `candidates`.")
            options = Request(layout, region, coords, include_noise=noisy, where=where)
        else:
            options = Request(layout, candidates, {}, include_noise=noisy)
        return next_sites(self._predictor, count, targets, options)

    def __repr__(self) -> str:
        layout = self._conditioned.layout
        parts = [f"{channel_title(key)} on {summary(layout, key)}" for key in layout.channels]
        return f"<Design of {'; '.join(parts)}; {self.model!r}>"


def _check_plain(model: Specification) -> None:
    refuse(
        model,
        "A design",
        "Its errors would depend on the values. model.replace(transform=None) gives those of the transformed field.",
    )


def planned(
    model: Specification, where: Any, derivatives: Mapping[Any, Any] | None, solving: Solving = Solving()
) -> Design:
    """The design as a field whose data equal the trend's known part."""
    _check_plain(model)
    if variables_of(model.kernel):
        raise InputError(
            "`Model.design` cannot take several variables. Condition on any values, and use `Field.design`."
        )
    names = model.kernel.coordinates
    if not isinstance(derivatives or {}, Mapping):
        raise InputError("`derivatives` maps each derivative to its sites, as in {'x': {'x': [0, 1]}}.")
    given = {derivative_key(key, names): sites for key, sites in (derivatives or {}).items()}
    given = given if where is None else {(): where, **given}
    mean = model.trend if isinstance(model.trend, float) else 0.0
    blanks = {key: blank_on(sites, model, 0.0 if key else mean) for key, sites in given.items()}
    channels = as_channels(None, {key: array for key, (array, _) in blanks.items()}, names)
    supports = {key: blanks[key][1] for key in channels}
    first = next(iter(supports.values()))
    for (key, support), name in itertools.product(supports.items(), names):
        own, shared = support.get(name), first.get(name)
        implied = name in key and isinstance(shared, Interval)
        if Interval in (type(own), type(shared)) and own != shared and not implied:
            raise InputError(
                f"Along {name!r} every channel must be observed on the same Interval; the closed forms need that."
            )
    layout = Layout(model, channels, supports, solver=solving.solver, search=solving.search, calibration=None)
    return Design(Conditioned(layout))

"""Where a field is observed. The standard error and the measures need nothing more."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np
import xarray as xr

from fieldblup import refusals
from fieldblup.errors import InputError, listed
from fieldblup.kriging.predictor import Predictor
from fieldblup.kriging.stack import Stack
from fieldblup.kriging.weights import KrigingWeights, kriging_weights
from fieldblup.labelled.designs.continuous import continuous_sites, unwrapped
from fieldblup.labelled.designs.measure import Measure, MeasureOf, channel_title
from fieldblup.labelled.designs.measure_support import MeasureSupport, summary
from fieldblup.labelled.designs.next_sites import next_sites
from fieldblup.labelled.immutable import Immutable
from fieldblup.labelled.inputs.blanks import SitesLike, blank_on
from fieldblup.labelled.inputs.channels import Derivative, DerivativeLike, PerDerivative, as_channels, derivative_key
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.support import SupportLike
from fieldblup.labelled.options import Chunks, Predicting, Solving
from fieldblup.labelled.results.conditioned import Conditioned
from fieldblup.labelled.results.trend_table import trend_table
from fieldblup.labelled.targets.along import TargetLike
from fieldblup.labelled.targets.outputs import STANDARD_ERROR
from fieldblup.labelled.targets.placed import PlacedTargets
from fieldblup.labelled.targets.request import Request, flat_targets
from fieldblup.linalg.arrays import Array
from fieldblup.measures.regions import Interval
from fieldblup.measures.signed import Measures
from fieldblup.measures.sites import Sites
from fieldblup.model.features import features_of
from fieldblup.model.specification import Specification
from fieldblup.refusals import Feature

if TYPE_CHECKING:
    from fieldblup.labelled.model import Model

_MOST_WEIGHTS = 100_000_000
"""The weights of all targets' measures are held at once, and at this limit they take 800 MB."""
_NO_ERROR = 1e-14
"""The share of the kernel's variance up to which an MSE is rounding, and counts as 0."""


class _Field(Protocol):
    """What a design needs of a `Field`, which cannot be imported here since it makes designs."""

    _conditioned: Conditioned


class Design(Immutable):
    """Sites of observation under a model, as `Model.design` and `Field.design` return them.

    Examples
    --------
    >>> design = fb.Model(fb.Exponential("t", rate=2)).design({"t": [0, 1]})
    >>> round(float(design.standard_error(t=2)), 5)
    1.18579
    """

    _conditioned: Conditioned

    def __init__(self, field: _Field | Conditioned) -> None:
        """From a `Field`, or from what that holds."""
        conditioned = field if isinstance(field, Conditioned) else field._conditioned
        conditioned.layout.refuse(Feature.DESIGN)
        vars(self)["_conditioned"] = conditioned

    @property
    def model(self) -> Model:
        """The `Model` whose errors the design has."""
        return cast("Model", self._layout.model)

    def standard_error(
        self,
        target: TargetLike = None,
        /,
        *,
        derivative: DerivativeLike = (),
        chunks: Chunks | None = None,
        include_noise: bool | float | xr.DataArray = False,
        where: object = None,
        **targets: object,
    ) -> xr.DataArray:
        """The standard error that a prediction would have. The arguments are those of `Field.predict`.

        Examples
        --------
        >>> design = fb.Model(fb.Brownian("t"), trend=0.0).design({"t": [1.0, 3.0]})
        >>> design.standard_error(t=[2.0, 7.0]).values.round(3)
        array([0.707, 2.   ])
        """
        layout = self._layout
        placed = PlacedTargets.for_layout(layout, target, targets, where)
        options = placed.options_for_field(Predicting(derivative, where, chunks, include_noise=include_noise))
        request = Request(layout, *placed.for_field, options)
        request.answerer = replace(request.answerer, scaled=False)  # a local scale comes from values
        error = placed.on_map(self._conditioned.predict(request, options.chunks))[STANDARD_ERROR.name]

        arguments = [*targets.values(), where, include_noise]
        if isinstance(target, Mapping):
            arguments += target.values()
        targets_may_differ = bool(layout.covariates) or _vary_by_slice(arguments, layout)
        stack = self._conditioned.stack
        if stack is None or targets_may_differ:
            return error
        return self._once_if_shared(error, stack)

    @property
    def _layout(self) -> Layout:
        return self._conditioned.layout

    def _once_if_shared(self, array: xr.DataArray, stack: Stack) -> xr.DataArray:
        """An array over the batch, without the batch's dimensions if all its slices have the same design."""
        if len(stack.groups[0].slices) < stack.size:
            return array
        return array.isel(dict.fromkeys(self._layout.batch_dims, 0), drop=True)

    @cached_property
    def _predictor(self) -> Predictor:
        stack = self._conditioned.in_memory()
        if len(stack.groups) != 1:
            raise InputError(
                f"The slices along {listed(self._layout.batch_dims)} differ in their gaps, noise or "
                "covariates, so each has a design of its own. Select one slice of the data first."
            )
        return stack.conditioned(0)[0]

    @property
    def trend_covariance(self) -> xr.DataArray:
        """D, the covariance of the estimator of the trend, in the user's coordinates."""
        stack = self._conditioned.in_memory()
        return self._once_if_shared(trend_table(self._layout, stack)["covariance"], stack)

    def zeta(self, target: TargetLike = None, /, *, derivative: DerivativeLike = (), **targets: object) -> Measure:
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
        request = self._request(target, targets, Predicting(derivative))
        sites = self._sites_of(request)
        return self._at_targets("ζ", self._weights.zeta(sites), request)

    def blup(self, target: TargetLike = None, /, *, derivative: DerivativeLike = (), **targets: object) -> Measure:
        """The measure Q* = ζ + cᵀG of the best linear unbiased predictor. The arguments are those of `zeta`.

        Examples
        --------
        >>> design = fb.Model(fb.Brownian("t"), trend=[fb.Power(t=1)]).design({"t": fb.Interval(1, 2)})
        >>> design.blup(t=3).weights().values.round(9)
        array([0. , 1.5])
        """
        request = self._request(target, targets, Predicting(derivative))
        sites = self._sites_of(request)
        return self._at_targets("Q*", self._weights.blup(sites), request)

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
        self._layout.refuse(Feature.MEASURE)
        terms = self._predictor.basis.labels
        members = xr.DataArray(np.arange(len(terms)), {"term": terms})
        return self._measure("G", self._weights.blue(), members, MeasureOf(), {})

    def _request(self, target: TargetLike, coords: Mapping[str, object], options: Predicting) -> Request:
        return PlacedTargets.for_layout(self._layout, target, coords, options.where).request(self._layout, options)

    @cached_property
    def _weights(self) -> KrigingWeights:
        return kriging_weights(self._predictor)

    def _sites_of(self, request: Request) -> Sites:
        """The flat targets of a request, once it is seen that each of them can have a measure."""
        self._layout.refuse(Feature.MEASURE)
        count = math.prod(request.sizes[dim] for dim in request.dims)
        # Along an interval, each measure has room for an atom at every target.
        weights_of_each = max(self._predictor.observations.size, count * len(self._layout.problem.intervals))
        if count * weights_of_each > _MOST_WEIGHTS:
            raise InputError(
                f"The measures of {count:,} targets would have more than {_MOST_WEIGHTS:,} weights. Ask for fewer; a "
                "coordinate that is left out stands for all its observed values."
            )
        sites, wanted = flat_targets(request)
        if not wanted.all():
            raise InputError("A target has a NaN coordinate or covariate, so it has no measure. Drop it.")
        return sites

    def _at_targets(self, name: str, measures: Measures, request: Request) -> Measure:
        """The measures of a request's targets. A name that the sites have too gets the prefix `target_`."""
        layout = self._layout
        coords = {
            coord: labels.compute()
            for coord, labels in request.coords.items()
            if coord in layout.names or coord in request.dims
        }
        shape = [request.sizes[dim] for dim in request.dims]
        members = xr.DataArray(np.arange(math.prod(shape)).reshape(shape), coords, request.dims)
        of_sites = {coord for array in layout.channels.values() for coord in (*array.coords, *array.dims)}
        members = members.rename({coord: f"target_{coord}" for coord in {*coords, *request.dims} & of_sites})
        subject = MeasureOf(request.derivative, bool(request.cells))
        return self._measure(name, measures, members, subject, {coord: coords[coord].values for coord in layout.names})

    def _measure(
        self, name: str, measures: Measures, members: xr.DataArray, subject: MeasureOf, targets: Mapping[str, Array]
    ) -> Measure:
        observations = self._predictor.observations
        support = MeasureSupport(self._layout, observations, measures.sites, dict(self._weights.intervals), targets)
        notes = [*self._weights.notes(name == "G"), *self._predictor.cautions]
        return Measure(name, measures, support, members, notes, subject)

    def continuous(self, along: str | Sequence[str] | None = None) -> Design:
        """The design that observes, without noise, the whole stretch which this one spans along some coordinates.

        By default those are all that it spans. Along the others it keeps its sites. Longitudes are unwrapped:
        from 350° to 10° is the interval from 350 to 370.

        Examples
        --------
        >>> fb.Model(fb.Exponential("t", rate=2)).design({"t": [0, 0.5, 1]}).continuous()
        <Design of values on t: Interval(0.0, 1.0); Model(Exponential('t', length=0.5), trend='constant', noise=0)>
        """
        self._layout.refuse(Feature.CONTINUOUS)
        channels = continuous_sites(self._layout, along)
        of_values = channels.pop((), None)
        return planned(self.model.replace(noise=0.0), of_values, channels)

    def efficiency(
        self,
        target: TargetLike = None,
        /,
        *,
        along: str | Sequence[str] | None = None,
        derivative: DerivativeLike = (),
        chunks: Chunks | None = None,
        include_noise: bool | float | xr.DataArray = False,
        where: object = None,
        **targets: object,
    ) -> xr.DataArray:
        """The MSE of `continuous(along)` divided by this design's, from 0 to 1, at targets as in `standard_error`.

        Where a continuous observation leaves no error, the efficiency is 1 if this design leaves none either, else 0.

        Examples
        --------
        >>> design = fb.Model(fb.Exponential("t", rate=2)).design({"t": np.linspace(0, 1, 4)})
        >>> round(float(design.efficiency(t=2)), 4)
        0.995
        """
        layout = self._layout
        continuous = self.continuous(along)
        error = self.standard_error(
            target, derivative=derivative, chunks=chunks, include_noise=include_noise, where=where, **targets
        )
        request = self._request(target, targets, Predicting(derivative))
        same_targets = {name: unwrapped(request, name) for name in layout.names}
        least_error = continuous.standard_error(same_targets, derivative=derivative)

        # About a hundred of the targets tell the size of the variance well enough.
        sites, _ = flat_targets(request)
        some_sites = sites.take(slice(0, None, 1 + request.size // 100))
        is_known = error**2 <= _NO_ERROR * layout.problem.kernel.diagonal(some_sites).max()

        least_error = PlacedTargets.for_layout(layout, target, targets).array_on_map(least_error)
        ratio = least_error.variable**2 / error.where(~is_known).variable ** 2
        efficiency = error.copy(data=ratio.transpose(*error.dims).clip(max=1.0).data).where(~is_known, 1.0)
        efficiency.attrs = {"long_name": "efficiency against continuous observation", "units": "1"}
        return efficiency.rename("efficiency")

    def next_sites(
        self,
        count: int,
        region: TargetLike = None,
        /,
        *,
        candidates: TargetLike = None,
        where: xr.DataArray | None = None,
        derivative: DerivativeLike = (),
        noise: float | xr.DataArray | None = None,
        **coords: object,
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
        self._layout.refuse(Feature.NEXT_SITES)
        new_noise = True if noise is None else noise
        targets = self._request(region, coords, Predicting(derivative, where))
        if candidates is not None:
            choices = self._request(candidates, {}, Predicting(include_noise=new_noise))
        elif targets.cells:
            raise InputError("The region is made of cells. Give the points to choose from as `candidates`.")
        else:
            choices = self._request(region, coords, Predicting(where=where, include_noise=new_noise))
        return next_sites(self._predictor, count, targets, choices)

    def __repr__(self) -> str:
        layout = self._layout
        parts = [f"{channel_title(key)} on {summary(layout, key)}" for key in layout.channels]
        return f"<Design of {'; '.join(parts)}; {self.model!r}>"


def _vary_by_slice(arguments: Iterable[object], layout: Layout) -> bool:
    """Whether any of some arguments has a dimension of the batch."""
    return any(dim in layout.batch_dims for argument in arguments for dim in getattr(argument, "dims", ()))


def planned(
    model: Specification,
    where: SitesLike | None,
    derivatives: PerDerivative[SitesLike] | None,
    solving: Solving = Solving(),
) -> Design:
    """The design as a field whose data equal the trend's known part."""
    refusals.check(Feature.DESIGN, Feature.PLANNED_DESIGN, beside=features_of(model))
    names = model.kernel.coordinates
    if not isinstance(derivatives or {}, Mapping):
        raise InputError("`derivatives` maps each derivative to its sites, as in {'x': {'x': [0, 1]}}.")
    sites = {derivative_key(key, names): given for key, given in (derivatives or {}).items()}
    if where is not None:
        sites = {(): where, **sites}

    mean = model.trend if isinstance(model.trend, float) else 0.0
    blanks = {}
    supports = {}
    for key, given in sites.items():
        blanks[key], supports[key] = blank_on(given, model, 0.0 if key else mean)
    channels = as_channels(None, blanks, names)
    supports = {key: supports[key] for key in channels}
    _check_same_intervals(supports, names)
    layout = Layout(model, channels, supports, solver=solving.solver, search=solving.search, local_scale=False)
    return Design(Conditioned(layout))


def _check_same_intervals(supports: Mapping[Derivative, SupportLike], names: Sequence[str]) -> None:
    """Refuse a channel that differs from the first in an `Interval`, unless it is a derivative along that one."""
    first = next(iter(supports.values()))
    for key, support in supports.items():
        for name in names:
            if isinstance(first.get(name), Interval):
                agrees = name in key or support.get(name) == first[name]
            else:
                agrees = not isinstance(support.get(name), Interval)
            if not agrees:
                raise InputError(
                    f"Along {name!r} every channel must be observed on the same Interval; the closed forms need that."
                )

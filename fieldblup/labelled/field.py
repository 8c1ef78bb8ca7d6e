"""A model conditioned on data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import xarray as xr
from numpy.typing import ArrayLike

from fieldblup import markup, refusals
from fieldblup.errors import InputError
from fieldblup.geo.geometries import are_geometries
from fieldblup.labelled.designs.design import Design
from fieldblup.labelled.immutable import Immutable
from fieldblup.labelled.inputs.channels import DerivativeLike
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.options import Chunks, Placing, Predicting, split_keywords
from fieldblup.labelled.results.conditioned import Conditioned
from fieldblup.labelled.results.display import field_html, most_observations
from fieldblup.labelled.results.trend_table import trend_table
from fieldblup.labelled.targets.along import Target, TargetLike
from fieldblup.labelled.targets.placed import PlacedTargets, with_notes
from fieldblup.labelled.targets.request import Request
from fieldblup.labelled.tasks.regions import region_means
from fieldblup.labelled.tasks.simulation import Simulation
from fieldblup.labelled.tasks.validation import cross_validate
from fieldblup.labelled.tasks.weighted_sums import weighted_sum
from fieldblup.model.kernels.parameters import Extent
from fieldblup.refusals import Feature

if TYPE_CHECKING:
    from pyproj import CRS

    from fieldblup.labelled.model import Model


class Field(Immutable):
    """A model conditioned on data, as `Model.condition` returns it.

    Examples
    --------
    >>> data = xr.DataArray([1.0, 3.0, 2.0], coords={"x": [0.0, 1.0, 2.0]})
    >>> field = fb.Model(fb.Matern32("x", length=1.5)).condition(data)
    >>> field
    <Field of 3 observations on x; solver kronecker; Model(Matern32('x', length=1.5), trend='constant', noise=0)>
    """

    _layout: Layout
    _conditioned: Conditioned

    def __init__(self, layout: Layout) -> None:
        vars(self).update(_layout=layout, _conditioned=Conditioned(layout))

    @property
    def model(self) -> Model:
        """The `Model` that was conditioned."""
        return cast("Model", self._layout.model)

    @property
    def solver(self) -> str:
        """The name of the solver that ran. For chunked data, of the one for slices without gaps."""
        return self._conditioned.solver

    @property
    def design(self) -> Design:
        """Where the data were observed, without their values."""
        return Design(self._conditioned)

    @property
    def trend(self) -> xr.Dataset:
        """The estimated trend, in the user's coordinates: `coefficient` θ̂, its `standard_error` and `covariance` D.

        Examples
        --------
        >>> data = xr.DataArray([1.0, 3.0, 5.0], coords={"x": [10.0, 11.0, 12.0]})
        >>> field = fb.Model(fb.Exponential("x", length=1), trend="linear").condition(data)
        >>> field.trend.coefficient.round(9).to_series().to_dict()
        {'constant': -19.0, 'x': 2.0}
        """
        return trend_table(self._layout, self._conditioned.in_memory())

    def predict(
        self,
        target: TargetLike = None,
        /,
        *,
        derivative: DerivativeLike = (),
        chunks: Chunks | None = None,
        error: bool = True,
        include_noise: bool | float | xr.DataArray = False,
        where: object = None,
        quantiles: ArrayLike | None = None,
        above: ArrayLike | None = None,
        max_distance: Extent | None = None,
        covariance: bool = False,
        refine: int | None = None,
        resolution: float | None = None,
        to_crs: CRS | str | int | None = None,
        **coords: object,
    ) -> xr.Dataset:
        """The best linear unbiased prediction and its standard error.

        Parameters
        ----------
        target : mapping, DataFrame, DataArray or Dataset, optional
            Targets by coordinate, or an object whose coordinates are used. One in another reference system is
            transformed, and the result is on its labels; a GeoDataFrame's points are labelled in the data's system.
        derivative : str or tuple of str
            A coordinate once per order, as in ``("x", "x")``. Along time it is per second.
        chunks : int, mapping or "auto", optional
            Makes the result lazy, as chunked data or targets do.
        error : bool
            False leaves out the standard error.
        include_noise : bool, float or DataArray
            Gives the error of a new measurement, with the model's noise or with this variance. Under a transform
            both are variances of the transformed value. A local scale multiplies the model's noise, not a given one.
        where : DataArray of bool, or polygons, optional
            The cells wanted; the others are NaN. A mask on a grid of its own, in any reference system, is sampled at
            the nearest cell. Polygons, as `average` takes them, hold the cells' centres.
        quantiles : sequence of float, optional
            Probabilities. Adds the variable `quantiles` along `quantile`.
        above : sequence of float, optional
            Thresholds. Adds `exceedance`, the probability of a larger value, along `threshold`.
        max_distance : float, str or timedelta, optional
            Leaves the targets empty that are farther than this from every observation of their slice. A number is in
            the coordinates' units, or in km for a kernel on the sphere, and ignores times; a time counts those alone.
            A depth beside latitude and longitude does not count either.
        covariance : bool
            With several variables, adds the `error_covariance` between them at each target.
        refine : int, optional
            The targets are the data's grid with each step divided by this. The old nodes stay.
        resolution : float, optional
            The targets are a grid over the extent of the observations, whose nodes are multiples of this step.
        to_crs : str, int or pyproj.CRS, optional
            The reference system of the targets and the result. Its axes are `x` and `y`, or `lon` and `lat`.
        **coords
            As for `xarray.DataArray.interp`: one-dimensional arrays span a grid, a scalar drops its dimension, and
            DataArrays that share a dimension are points. `Cells` asks for cell means. A coordinate left out keeps its
            observed values. Covariates are given here too, at the targets or as rasters to be sampled, and so is one of
            several variables. If the data have a coordinate named `refine`, `resolution` or `to_crs`, that keyword
            means the coordinate.

        Returns
        -------
        Dataset
            `prediction` and `standard_error`: the mean and standard deviation of the predictive distribution, in the
            data's units. The attributes name the `solver`, say whether the `standard_error_kind` is exact or
            approximate, and hold any `notes` and the model.

        Notes
        -----
        Times may be given as ISO strings. A target with a NaN coordinate or covariate gives NaN. Targets that all lie
        far outside the data get the trend, with a warning.

        Noise is filtered out before a back-transform, so under a logarithm the mean of a new measurement is higher than
        that of the field. A cell mean under a transform is that of at least 4 points a side, and its quantiles match
        its mean and standard error.

        Examples
        --------
        >>> data = xr.DataArray([1.0, 3.0, 2.0], coords={"x": [0.0, 1.0, 2.0]})
        >>> out = fb.Model(fb.Matern32("x", length=1.5)).condition(data).predict(x=[0.5, 1.0])
        >>> out.prediction.values.round(2), out.standard_error.values.round(2)
        (array([2.11, 3.  ]), array([0.25, 0.  ]))
        """
        keywords = dict(coords, refine=refine, resolution=resolution, to_crs=to_crs)
        placing, coords = split_keywords(keywords, [Placing], self._layout.template)
        options = Predicting(
            derivative=derivative,
            where=where,
            chunks=chunks,
            error=error,
            include_noise=include_noise,
            quantiles=quantiles,
            above=above,
            max_distance=max_distance,
            covariance=covariance,
        )
        targets = PlacedTargets.for_layout(self._layout, target, coords, where, Placing.among(placing))
        return targets.on_map(self._answer(*targets.for_field, targets.options_for_field(options)))

    def _answer(self, target: Target, coords: Mapping[str, object], options: Predicting) -> xr.Dataset:
        """`predict`, for targets that are in the field's own system."""
        return self._conditioned.predict(Request(self._layout, target, coords, options), options.chunks)

    def _filled(self, options: Predicting) -> xr.Dataset:
        """The same in the gaps of the data. An observed cell keeps its value, with the error of its noise."""
        request = Request(self._layout, None, {}, options, keep=True)
        return self._conditioned.predict(request, options.chunks)

    def average(
        self,
        weights: object,
        /,
        *,
        covariance: bool = False,
        derivative: DerivativeLike = (),
        quantiles: ArrayLike | None = None,
        above: ArrayLike | None = None,
        **coords: object,
    ) -> xr.Dataset:
        """Means over regions, or a weighted sum over points, with the standard error of that mean or sum.

        The other arguments are as in `predict`, and dimensions that are not averaged over are kept. Under a transform
        the average is that of the values in the data's units.

        Parameters
        ----------
        weights : GeoDataFrame, GeoSeries, shapely geometries or DataArray
            Polygons give means over their area and lines over their length, along the dimension `region`. A DataArray
            holds weights on its points, which may have either sign and are not normalised.
        covariance : bool
            For regions, adds the `error_covariance` between them, along `region` and `other_region`.

        Notes
        -----
        A geometry's x and y are the data's eastward and northward coordinates, and its edges are straight in its own.
        It may have holes and parts; of a collection, the polygons count if it has any. An empty or invalid geometry, or
        a point, is refused. The regions keep their order, and are labelled by the table's index. A class covariate is
        given by region.

        Under a transform the mean and the linear part of the variance are exact. The rest, and the quantiles, come from
        200 to 20,000 seeded realisations, which takes up to seconds a region; there is no `covariance`.

        Examples
        --------
        >>> data = xr.DataArray([1.0, 3.0, 2.0], coords={"x": [0.0, 1.0, 2.0]})
        >>> field = fb.Model(fb.Matern32("x", length=1.5)).condition(data)
        >>> change = field.average(xr.DataArray([-1.0, 1.0], coords={"x": [0.5, 1.5]}))
        >>> round(float(change.prediction), 2), round(float(change.standard_error), 2)
        (0.6, 0.4)
        """
        options = Predicting(derivative=derivative, quantiles=quantiles, above=above)
        if are_geometries(weights):
            if derivative:
                refusals.check(Feature.REGIONS, Feature.DERIVATIVE)
            return region_means(self._conditioned, weights, coords, options, covariance)
        if not isinstance(weights, xr.DataArray):
            raise InputError(
                "`weights` must be a DataArray whose coordinates say where each weight applies, or geometries."
            )
        if covariance:
            raise InputError("`covariance` is that between regions, so it needs geometries instead of weights.")
        weights = weights.compute()
        if (weights == 0).all():
            raise InputError("There is nothing to average: no point has a weight other than 0.")
        targets = PlacedTargets.for_layout(self._layout, weights, coords)
        target, _ = targets.for_field
        assert isinstance(target, xr.DataArray)  # the weights, with the field's names for their dimensions
        request = targets.request(self._layout, options)
        result, notes = weighted_sum(request, self._conditioned.in_memory(), target)
        return with_notes(self._conditioned.described(result, request, notes), targets.notes)

    def cross_validate(
        self,
        *,
        blocks: int | Mapping[str, int] | xr.DataArray | None = None,
        folds: int | None = None,
        seed: int = 0,
        derivative: DerivativeLike | None = None,
    ) -> xr.Dataset:
        """Predict each observation from the others. The trend is estimated again; the kernel and the noise stay.

        By default one observation is withheld at a time, in closed form where the solver allows it. That tells how
        well small gaps are filled; for large ones use `blocks`.

        Parameters
        ----------
        blocks : int, mapping or DataArray, optional
            Withhold whole blocks, from all channels: so many along every coordinate, or along those named. A
            DataArray of labels names each observation's block.
        folds : int, optional
            The blocks are dealt at random into so many folds, 5 by default. Without `blocks`, single sites are.
            Each fold costs one `condition`, and the coordinate `fold` shows the split.
        seed : int
            For dealing the folds.
        derivative : str or tuple of str, optional
            The observed channel to report on; by default the values.

        Returns
        -------
        Dataset
            On the data's labels: `observed`, `prediction`, `standard_error` (which includes the observation's noise),
            `residual`, `standardised_residual` (under a transform, that of the transformed value) and `outlier`, which
            marks values that are wildly out of line; a warning names them. `scores` and `plot.validation` take it.

        Notes
        -----
        Leave-one-out withholds one number, so the derivatives and the other variables at its site stay; `folds` and
        `blocks` withhold whole sites. An exact repeat without noise is withheld with its twin. An observation without
        which the trend is undetermined gets NaN and a warning. Chunked data are read into memory.

        An outlier is among the 3 (or 2%) highest scores, which exceed 8 robust standard deviations and 3 times the next
        score. A score is the lesser of a value's residual and its distance from the median of its 8 nearest neighbours,
        over its kriging error. It takes 20 values.

        Examples
        --------
        >>> data = xr.DataArray([1.0, 3.0, 2.0], coords={"x": [0.0, 1.0, 2.0]})
        >>> field = fb.Model(fb.Exponential("x", length=1)).condition(data)
        >>> field.cross_validate().prediction.values.round(2)
        array([2.68, 1.5 , 2.37])
        """
        return cross_validate(self._layout, self._conditioned.in_memory(), derivative, blocks, folds, seed)

    def simulate(
        self,
        n: int = 1,
        target: TargetLike = None,
        *,
        seed: int | None = None,
        derivative: DerivativeLike = (),
        chunks: Chunks | None = None,
        include_noise: bool | float | xr.DataArray = False,
        where: object = None,
        **coords: object,
    ) -> xr.DataArray:
        """Draw `n` realisations of the field given the data, with the uncertainty of the trend.

        Their mean is the prediction and their spread its standard error; noise-free data are honoured. A `seed` gives
        the same realisations at the same targets whatever the chunks; without one, a fresh seed is drawn and
        recorded. The other arguments are those of `predict`.

        Returns
        -------
        DataArray
            With the dimension `realisation` first. The attributes hold the `seed`, name the methods of the
            `simulation`, and say whether the `simulation_kind` is exact or approximate.

        Notes
        -----
        Asking for more realisations keeps the earlier ones, and ``seed=int(draws.attrs["seed"])`` repeats a run. Slices
        are drawn independently. A `Nugget` is drawn, and noise only with `include_noise`. Where `predict` gives an
        upper bound, the spread is the exact error.

        Each term of the kernel is drawn alone, by one of the methods ``markov``, ``circulant``, ``dense`` and
        ``white``, which are exact, or else ``sequential``. Under that the mean is still the prediction, and only the
        covariance is approximate.

        Examples
        --------
        >>> data = xr.DataArray([1.0, 3.0, 2.0], coords={"x": [0.0, 1.0, 2.0]})
        >>> paths = fb.Model(fb.Matern32("x", length=1.5)).condition(data).simulate(5000, seed=1, x=[0.5, 1.0])
        >>> paths.mean("realisation").values.round(1), paths.std("realisation").values.round(2)
        (array([2.1, 3. ]), array([0.25, 0.  ]))
        """
        targets = PlacedTargets.for_layout(self._layout, target, coords, where)
        options = Predicting(derivative=derivative, where=where, chunks=chunks, include_noise=include_noise)
        options = targets.options_for_field(options)
        request = Request(self._layout, *targets.for_field, options)
        return targets.array_on_map(Simulation(request, n, seed).drawn(self._conditioned, options.chunks))

    def _repr_html_(self) -> str:
        return markup.for_notebook("fieldblup.Field", field_html(self._conditioned))

    def __repr__(self) -> str:
        layout = self._layout
        observations = f"{most_observations(self._conditioned)} observations on {', '.join(layout.names)}"
        batch = f" × {math.prod(layout.batch_shape)} slices" if layout.batch_dims else ""
        return f"<Field of {observations}{batch}; solver {self.solver}; {self.model!r}>"

"""A kernel, a trend and a noise."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence

import xarray as xr

from fieldblup import markup, refusals
from fieldblup.errors import InputError, listed
from fieldblup.fitting.report import Fit, Report
from fieldblup.labelled.designs.design import Design, planned
from fieldblup.labelled.designs.planning import coarsest_grid
from fieldblup.labelled.field import Field
from fieldblup.labelled.immutable import Immutable
from fieldblup.labelled.inputs import estimation
from fieldblup.labelled.inputs.blanks import SitesLike
from fieldblup.labelled.inputs.channels import Data, DerivativeLike, Derivatives, PerDerivative
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.noise import Noise, NoiseLike, checked_noise, copied
from fieldblup.labelled.inputs.support import SupportLike
from fieldblup.labelled.inputs.variables import observed
from fieldblup.labelled.options import Solving
from fieldblup.labelled.results.display import model_html, shown_noise
from fieldblup.labelled.targets.along import TargetLike
from fieldblup.labelled.tasks import unconditional
from fieldblup.model import storage
from fieldblup.model.features import features_of
from fieldblup.model.kernels import Kernel
from fieldblup.model.kernels.coregional import (
    PerVariable,
    by_variable,
    check_variables,
    places_of,
    variables_of,
)
from fieldblup.model.kernels.parameters import is_estimate, positive
from fieldblup.model.noise import by_channel
from fieldblup.model.specification import Specification
from fieldblup.model.transforms import TransformLike, checked_transform
from fieldblup.model.trend import Trend, TrendLike, check_constant, checked_trend
from fieldblup.refusals import Feature


class Model(Immutable, Specification):
    """A random field: a trend, plus variation with the covariance `kernel`, observed with `noise`.

    Parameters
    ----------
    kernel : Kernel
    trend : float, str or list
        A known mean; ``"constant"``, ``"linear"`` or ``"quadratic"``; or a list of those words and of `Power`,
        `Function` and `Covariate` terms.
    noise : float, DataArray, mapping or "estimate"
        The variance of the values' measurement error, which is filtered out. A mapping gives it by channel, as in
        ``{(): 0.1, "x": 0.01}``.
    transform : "log", "sqrt", BoxCox, Logit or NormalScore, optional
        The kernel, trend and noise then describe the transformed values. Results are in the data's units.
    scale : "local", optional
        Multiplies the error by a smooth factor that `condition` estimates from each slice's own residuals.
    calibration : float
        With a local scale, a further factor on the error variance. The automatic model sets it on withheld data.

    Notes
    -----
    With a `Coregional` in the kernel, `trend`, `noise` and `transform` may each be a mapping by variable. A term
    without a `Coregional` is common to all variables, but a plain `Nugget` is each one's own.

    In a trend, ``"linear"`` and ``"quadratic"`` hold all powers of the kernel's coordinates up to that degree. Beside a
    constant, a covariate's first class is the reference. A term that the data cannot determine is an error.

    A model is ill-conditioned, and draws a warning, if its condition number exceeds 10¹², if that exceeds 10⁶ and the
    data are far rougher than the kernel expects, or if a jitter had to be added. A grid's `Exponential`, `Matern32` and
    `Matern52` axes stay accurate however long the length is.

    Examples
    --------
    >>> fb.Model(4.0 * fb.Matern32("x", length=2), trend="linear", noise=0.1)
    Model(4 * Matern32('x', length=2), trend='linear', noise=0.1)
    """

    kernel: Kernel
    trend: Trend
    _noise: Noise
    report: Report | None = None
    """How `fit` or `auto_model` arrived at this model. It is not saved, and plays no part in comparisons."""

    def __init__(
        self,
        kernel: Kernel,
        trend: TrendLike = "constant",
        noise: NoiseLike = 0.0,
        *,
        transform: TransformLike = None,
        scale: str | None = None,
        calibration: float = 1.0,
    ) -> None:
        if not isinstance(kernel, Kernel) or not kernel.coordinates:
            raise InputError(
                f"A Model needs a kernel that names a coordinate, such as Matern32('x', length=1); got {kernel!r}."
            )
        check_variables(kernel)
        variables = variables_of(kernel)
        names = places_of(kernel)
        checked = _part(trend, kernel, "`trend`", "constant", lambda given: checked_trend(given, names))
        vars(self).update(kernel=kernel, trend=checked, _noise=checked_noise(noise, names, variables))
        transforms = _part(transform, kernel, "`transform`", None, checked_transform)
        check_constant(self.trend, kernel)
        if scale is not None and not (isinstance(scale, str) and scale == "local"):
            raise InputError(f'`scale` is "local" or None, not {scale!r}.')
        calibration = positive(calibration, "`calibration`")
        vars(self).update(transform=transforms, scale=scale, calibration=calibration if scale else 1.0)
        refusals.check(beside=features_of(self))

    @property
    def noise(self) -> Noise:
        """The variance of the measurement error, as it was given. An array or a mapping is a copy."""
        return copied(self._noise)

    def condition(
        self,
        data: Data = None,
        derivatives: Derivatives = None,
        support: SupportLike | None = None,
        neighbours: int | PerVariable[int] | None = None,
        solver: str = "auto",
        *,
        radius: float | None = None,
        min_neighbours: int | None = None,
        sectors: int | None = None,
    ) -> Field:
        """Factorise the model on some observations, ready for any number of predictions.

        Parameters
        ----------
        data : DataArray, Dataset, DataFrame or None
            NaN is a gap. Dimensions that the kernel's coordinates do not lie along are a batch of independent fields.
            In a Dataset, an attribute such as ``derivative = "x y"`` marks a variable as a derivative. A table has a
            row for each point: the coordinates (or a GeoDataFrame's points), any covariates, and one column of values.
            Several variables lie along their dimension, or come as a Dataset or a mapping, each on its own sites.
            The values may be None beside derivatives, if the mean is known or the trend has no constant.
        derivatives : mapping, optional
            As in ``{"x": dzdx, ("x", "y"): dzdxdy}``, each on its own coordinates.
        support : mapping, optional
            ``{"x": Interval(a, b)}`` if the samples trace a continuous observation, or ``{"x": Cells(edges)}`` if
            each value is a cell's mean. With `neighbours`, all targets in a cell share its neighbourhood.
        neighbours : int or mapping, optional
            Predict each target from so many nearest observations, in the metric of the kernel's largest term; of each
            variable, if there are several. A term of the trend that they cannot determine comes from all observations.
        solver : str
            A name that `Field.solver` gives forces that solver. ``"dense"`` is the plain reference.
        radius : float, optional
            How far a neighbour may be, along the kernel's first axis. Alone, it takes all within it, up to 1,000.
        min_neighbours : int, optional
            A target with fewer is left empty.
        sectors : int, optional
            Share the `neighbours` evenly between so many sectors around the target, out of the nearest 1,000: 4 are
            quadrants, and 8 are octants under a radial kernel in three dimensions.

        Notes
        -----
        Coordinates:

        - Times count in seconds, whatever their storage resolution. Calendars cannot be mixed.
        - A longitude, by its CF attributes or its name, is unwrapped onto the shortest arc that holds the labels, so
          −90 is 270. The result keeps your labels. An axis that goes right round is cut between its last and first
          label, unless the kernel has ``period=360`` or ``sphere=True``.
        - Single precision that is even up to its rounding is taken as even.
        - A vertical or time coordinate along several dimensions, as ``pres(level, lat, lon)``, makes columns that are
          each predicted from their own levels. It is read whole, even if it is chunked.

        Slices with the same gaps share a factorisation, and an empty slice gives NaN with a warning. An infinity, or a
        NaN coordinate, noise or covariate under a value, is an error. Directions and class codes are kriged as plain
        numbers, with a warning. Several variables need the same batch dimensions, and those at different sites are read
        into memory.

        An `Interval` needs:

        - on its coordinate, one `Exponential`, `Matern32`, `Matern52`, `Brownian`, `IntegratedBrownian` or `Markov`
          factor, common to all terms and without a period;
        - no noise, nugget, local scale, `neighbours` or `Covariate`;
        - the same samples on every line, without NaN, and within the largest step of both ends. A line that is all NaN
          is left out.

        Its samples are joined by local polynomials, of degree 3 for a kernel without derivatives and else of degree 5.
        Derivatives along it sharpen those if they are on the same samples, and are otherwise not used. It can be
        neither cross-validated nor simulated from.

        Examples
        --------
        >>> data = xr.DataArray([1.0, np.nan, 2.0], coords={"x": [0.0, 1.0, 2.0]})
        >>> field = fb.Model(fb.Exponential("x", length=1)).condition(data)
        >>> field.predict().prediction.values.round(6)
        array([1. , 1.5, 2. ])
        """
        solving = Solving(neighbours, radius, min_neighbours, sectors, solver)
        return Field(self._layout(data, derivatives, support, solving))

    def _layout(
        self, data: Data, derivatives: Derivatives, support: SupportLike | None, solving: Solving = Solving()
    ) -> Layout:
        self._check_complete()
        channels = observed(self, data, derivatives)
        return Layout(self, channels, dict.fromkeys(channels, support), solver=solving.solver, search=solving.search)

    def _fitted_layout(
        self, data: Data, derivatives: Derivatives, support: SupportLike | None, solving: Solving
    ) -> Layout:
        """The data under this model, which is first fitted on the same layout if it leaves something open."""
        if not self._omitted:
            return self._layout(data, derivatives, support, solving)
        layout = estimation.layout_of(self, data, derivatives, support)
        fitted = self._reporting(estimation.fit_on(layout, self))
        return layout.under(fitted, solver=solving.solver, search=solving.search)

    def design(
        self,
        where: SitesLike | None,
        derivatives: PerDerivative[SitesLike] | None = None,
        *,
        neighbours: int | None = None,
        solver: str = "auto",
        radius: float | None = None,
        min_neighbours: int | None = None,
        sectors: int | None = None,
    ) -> Design:
        """Plan observations without having data.

        `where` and each derivative are a mapping from coordinate or covariate to points, `Interval` or `Cells`, or a
        boolean DataArray. Scattered points are ``{"x": ("site", xs), "y": ("site", ys)}``. `where` may be None if only
        derivatives are observed. The other arguments are as in `condition`.

        Examples
        --------
        >>> model = fb.Model(fb.Matern32("t", rate=2))
        >>> design = model.design({"t": [0, 1]}, derivatives={"t": {"t": [0, 1]}})
        >>> round(float(design.standard_error(t=2)), 6)
        0.999276
        """
        self._check_complete()
        return planned(self, where, derivatives, Solving(neighbours, radius, min_neighbours, sectors, solver))

    def simulate(
        self, n: int = 1, target: TargetLike = None, *, seed: int | None = None, **coords: object
    ) -> xr.DataArray:
        """Draw `n` realisations without data, at targets that name every coordinate, as in `Field.simulate`.

        Their mean is a known `trend`, or else 0, and they hold no noise. A transform is undone. Under `PowerLaw`,
        which fixes only differences, each is centred on 0. The result is never lazy.

        Examples
        --------
        >>> paths = fb.Model(4.0 * fb.Matern32("x", length=2), trend=10.0).simulate(5000, seed=0, x=[0, 1])
        >>> paths.mean("realisation").values.round(), paths.std("realisation").values.round(1)
        (array([10., 10.]), array([2., 2.]))
        """
        self._check_complete()
        return unconditional.simulate(self, n, target, coords, seed)

    def fit(
        self,
        data: Data = None,
        method: str = "reml",
        *,
        derivatives: Derivatives = None,
        support: SupportLike | None = None,
    ) -> Model:
        """Estimate the lengths and variances that were left out, and whatever was given as ``"estimate"``.

        What was given stays fixed. The slices of a batch share the parameters, and each has its own trend.

        Parameters
        ----------
        data, derivatives, support
            As in `condition`.
        method : {"reml", "ml"}
            Restricted maximum likelihood allows for the estimated trend; plain maximum likelihood does not.

        Returns
        -------
        Model
            Complete. Its `report` names the likelihood, any sample of the data, and any bound that was reached.

        Examples
        --------
        >>> x = np.arange(200.0)
        >>> data = xr.DataArray(np.sin(x / 9) + np.random.default_rng(0).normal(0, 0.1, 200), coords={"x": x})
        >>> round(fb.Model(fb.Matern52("x"), noise="estimate").fit(data).noise ** 0.5, 1)
        0.1
        """
        return self._reporting(estimation.fit(self, data, derivatives, support, method))

    def log_likelihood(
        self,
        data: Data = None,
        method: str = "reml",
        *,
        derivatives: Derivatives = None,
        support: SupportLike | None = None,
    ) -> float:
        """The Gaussian log-likelihood, summed over the slices of a batch. The arguments are as in `fit`.

        It is exact wherever `condition` has a direct solver. Elsewhere it is Vecchia's, with a warning that says so.
        Under a transform it includes the Jacobian, so it is that of the data in their own units, and compares between
        transforms; with ``method="ml"`` it does so in any units.

        Examples
        --------
        >>> data = xr.DataArray([1.0, 3.0, 2.0], coords={"x": [0.0, 1.0, 2.0]})
        >>> round(fb.Model(fb.Exponential("x", length=1)).log_likelihood(data, method="ml"), 3)
        -4.253
        """
        self._check_complete()
        return estimation.log_likelihood(self, data, derivatives, support, method)

    def coarsest_grid(
        self,
        standard_error: float,
        region: Mapping[str, object],
        derivatives: Sequence[DerivativeLike] = (),
        *,
        neighbours: int | None = None,
    ) -> xr.Dataset:
        """The coarsest even grid over `region` whose standard error nowhere exceeds the given one.

        `region` maps each coordinate to its two ends, and `derivatives` lists those observed at every node too. The
        spacings keep the ratio of the kernel's lengths. The result has the nodes as coordinates, a `spacing_<name>`
        for each, and the largest `standard_error` in the region, which is sought in the cells at the edges and in some
        between them. The search ends at 4,000,000 nodes; under a radial kernel, ``neighbours=30`` makes it faster.

        Examples
        --------
        >>> float(fb.Model(fb.Matern32("x", length=10)).coarsest_grid(0.1, {"x": (0, 100)}).spacing_x.round(1))
        3.3
        """
        self._check_complete()
        refusals.check(Feature.PLANNED_DESIGN, beside=features_of(self))
        return coarsest_grid(self, standard_error, region, derivatives, Solving(neighbours))

    @staticmethod
    def _reporting(fit: Fit[Model]) -> Model:
        model = fit.model.replace()
        vars(model)["report"] = fit.report()
        return model

    @property
    def _omitted(self) -> list[str]:
        """What has to be given or fitted before the model can be used."""
        omitted = [f"{listed(factor.omitted)} of {factor!r}" for factor in self.kernel.factors if factor.omitted]
        if Feature.OPEN_POWER in features_of(self):
            omitted.append("the power")
        if any(map(is_estimate, by_channel(self._noise).values())):
            omitted.append("the noise")
        return omitted

    def _check_complete(self) -> None:
        if self._omitted:
            raise InputError(
                f"The model has no value for {'; '.join(self._omitted)}. Give one, or call model.fit(data) first."
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as versioned JSON. Kernels and trends that hold Python functions cannot be saved.

        Every later release opens the file. A pickle is only for transport between equal versions.

        Examples
        --------
        >>> import tempfile
        >>> model = fb.Model(fb.Matern32("x", length=2), noise=0.1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/model.json")
        ...     fb.Model.load(f"{folder}/model.json") == model
        True
        """
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Model:
        """Read a model that `save` wrote. The file is data and never runs code."""
        return storage.load(cls, path, xr.DataArray)

    @classmethod
    def _loads(cls, text: str) -> Model:
        """The model in a result's attribute `fieldblup_model`."""
        return storage.loads(cls, text, xr.DataArray)

    @property
    def _hashable(self) -> tuple[object, ...]:
        return self.kernel, self.trend, self.transform, self.scale, self.calibration

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or self._hashable != other._hashable:
            return False
        mine = by_channel(self._noise)
        theirs = by_channel(other._noise)
        return all(xr.DataArray(mine.get(key, 0.0)).equals(xr.DataArray(theirs.get(key, 0.0))) for key in mine | theirs)

    def __hash__(self) -> int:
        return hash(self._hashable)

    def __repr__(self) -> str:
        trend = list(self.trend) if isinstance(self.trend, tuple) else self.trend
        arguments = [repr(self.kernel), f"trend={trend!r}", f"noise={shown_noise(self._noise)}"]
        if self.transform:
            arguments.append(f"transform={self.transform!r}")
        if self.scale:
            arguments.append(f"scale={self.scale!r}")
        if self.calibration != 1:
            arguments.append(f"calibration={self.calibration:.6g}")
        return f"Model({', '.join(arguments)})"

    def _repr_html_(self) -> str:
        return markup.for_notebook("fieldblup.Model", model_html(self))


def _part(given: object, kernel: Kernel, what: str, default: object, checked: Callable[[object], object]) -> object:
    """A part of a model that may be given by variable."""
    return by_variable(given, kernel, what, default, checked) if isinstance(given, Mapping) else checked(given)

"""The automatic model by itself, for a caller who will condition it."""

from __future__ import annotations

import xarray as xr

from fieldblup.calls import layers
from fieldblup.calls.options import Along, as_names
from fieldblup.geo.crs import with_crs_attribute
from fieldblup.geo.frame import Frame
from fieldblup.geo.roles import horizontal
from fieldblup.labelled.auto.automatic import automatic_model
from fieldblup.labelled.auto.maps import Candidates
from fieldblup.labelled.inputs.channels import Data, DerivativeLike, Derivatives
from fieldblup.labelled.inputs.frames import as_data
from fieldblup.labelled.inputs.support import SupportLike
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Covariates, Modelling, Placing, Secondary
from fieldblup.labelled.targets.along import TargetLike, asked_of
from fieldblup.labelled.targets.placed import PlacedTargets, system_of_map
from fieldblup.model.transforms import TransformLike


def auto_model(
    data: Data,
    along: Along = None,
    *,
    target: TargetLike = None,
    covariates: Covariates = (),
    derivatives: Derivatives = None,
    support: SupportLike | None = None,
    derivative: DerivativeLike = (),
    candidates: Candidates | None = None,
    transform: TransformLike = None,
    scale: str | None = "auto",
    secondary: Secondary | None = None,
) -> Model:
    """Choose among candidate models, and fit the best. The same data always give the same model.

    Each candidate is fitted by REML, and then predicts withheld observations from as far away as the targets are from
    the data. The one with the lowest error for its number of parameters is chosen, and its variance is calibrated on
    the same errors.

    Parameters
    ----------
    data, derivatives, support
        As in `Model.condition`.
    along : str or sequence of str, optional
        The coordinates to krige along; by default the horizontal ones. Other dimensions are a batch.
    target : mapping, DataFrame, DataArray or Dataset, optional
        Where predictions are wanted, as in `Field.predict`. Without it that is in the gaps, or else among the data.
    covariates : sequence of str or Covariate, mapping or Dataset
        Coordinates that belong in the trend. A mapping gives rasters, which are sampled at the observations.
    derivative : str or tuple of str
        The derivative that will be predicted, which the kernel must be smooth enough for.
    candidates : sequence or mapping of Kernel or Model, optional
        Your own, the plainest first, in place of the built-in ones. A mapping names them. A kernel gets a constant
        trend with the `covariates`.
    transform : optional
        As in `Model`, or ``"auto"`` to choose one for an amount that is never negative. A model with a transform has
        no derivatives and no designs.
    scale : {"auto", "local", None}
        By default the error is scaled locally if the withheld data favour that.
    secondary : mapping, Dataset or DataArray, optional
        Other variables, each on its own sites. If they help to predict withheld values, the model is one of all the
        variables, the first of which has the data's name, or ``"primary"``. If not, a warning says so.

    Returns
    -------
    Model
        Its `report` has each candidate's RMSE on the withheld data, and says how the variance was calibrated.

    Examples
    --------
    >>> x = np.arange(100.0)
    >>> data = xr.DataArray(np.sin(x / 8) + np.random.default_rng(0).normal(0, 0.2, 100), coords={"x": x})
    >>> model = fb.auto_model(data)
    >>> model.report.nugget_share > 0, min(model.report.scores.values()) < 0.3
    (True, True)
    >>> own = {"rough": fb.Exponential("x"), "smooth": fb.Gaussian("x") + fb.Nugget()}
    >>> type(fb.auto_model(data, candidates=own).kernel.factors[0]).__name__
    'Gaussian'
    """
    names = as_names(along)
    drift = layers.layers_of(covariates)
    rasters = {covariate: raster for covariate, raster in drift.items() if raster is not None}
    if candidates is None:
        data = as_data(data, names, [covariate.name for covariate in drift if covariate not in rasters])
    if isinstance(data, xr.DataArray):
        frame = Frame(with_crs_attribute(data), names or horizontal(data) or tuple(map(str, data.indexes)))
        data = data.assign_coords(layers.covariates_at_observations(frame, rasters, {}))
        target = _in_system_of_data(frame, target)
        if secondary is not None:
            secondary = layers.secondary_in(frame, frame, secondary)
    modelling = Modelling(derivatives, support, tuple(drift), secondary, transform, scale)
    return automatic_model(data, along, target, modelling, derivative, candidates)


def _in_system_of_data(frame: Frame, target: TargetLike) -> TargetLike:
    projection = system_of_map(frame, target, {}, Placing())
    if projection is None:
        return target
    for_field, coords = PlacedTargets.within(frame.moved_to(projection), target, {}, Placing()).for_field
    return {**asked_of(frame.data, for_field), **coords}

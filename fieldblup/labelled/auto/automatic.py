"""The automatic model for slices that are kriged alone, with or without other variables."""

from __future__ import annotations

from collections.abc import Sequence

from fieldblup.errors import InputError, listed, warn
from fieldblup.fitting.fitter import NO_STRUCTURE
from fieldblup.labelled.auto.describing import TargetLike
from fieldblup.labelled.auto.maps import Candidates, Chosen, choose_alone
from fieldblup.labelled.auto.secondary import by_name, choose_together, joint_field
from fieldblup.labelled.field import Field
from fieldblup.labelled.inputs.channels import Data, Derivatives
from fieldblup.labelled.inputs.support import Support
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Covariates, Modelling, Secondary, Solving
from fieldblup.model.transforms import Transform


def auto_model(
    data: Data,
    along: str | Sequence[str] | None = None,
    *,
    target: TargetLike = None,
    covariates: Covariates = (),
    derivatives: Derivatives = None,
    support: Support | None = None,
    derivative: str | Sequence[str] = (),
    candidates: Candidates | None = None,
    transform: Transform | str | None = None,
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
    covariates : sequence of str or Covariate
        Coordinates that belong in the trend.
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
    modelling = Modelling(derivatives, support, covariates, secondary, transform, scale)
    return _choose(data, along, target, modelling, derivative, candidates).model


def automatic_field(
    data: Data,
    along: str | Sequence[str] | None,
    target: TargetLike,
    modelling: Modelling,
    solving: Solving,
    derivative: str | Sequence[str] = (),
) -> Field:
    """The automatic model for these targets, conditioned."""
    chosen = _choose(data, along, target, modelling, derivative)
    if chosen.joint_layout is not None:
        return joint_field(chosen, solving)
    layout = chosen.layout.under(
        chosen.model, solver=solving.solver, search=solving.search, targets=chosen.target_count
    )
    return Field(layout)


def _choose(
    data: Data,
    along: str | Sequence[str] | None,
    target: TargetLike,
    modelling: Modelling,
    derivative: str | Sequence[str],
    candidates: Candidates | None = None,
) -> Chosen:
    if modelling.secondary is None:
        chosen = choose_alone(data, along, target, modelling, derivative, candidates)
    else:
        secondary = by_name(modelling.secondary)
        _refuse_with_secondary(modelling, derivative, candidates)
        alone = choose_alone(data, along, target, modelling)
        chosen = choose_together(alone, secondary, target, with_transforms=modelling.transform is not None)
    if not chosen.fit.has_structure:
        warn(NO_STRUCTURE)
    return chosen


def _refuse_with_secondary(
    modelling: Modelling, derivative: str | Sequence[str], candidates: Candidates | None
) -> None:
    others: dict[str, object] = {
        "derivatives": modelling.derivatives,
        "support": modelling.support,
        "derivative": derivative,
        "candidates": candidates,
        "scale": modelling.scale == "local",
    }
    if refused := [name for name, value in others.items() if value]:
        raise InputError(f"`secondary` cannot be used with {listed(refused)}. Leave one of them out.")

"""The automatic model, for labelled data: what their coordinates are, and where the targets lie."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from fieldblup.errors import InputError, listed, warn
from fieldblup.fitting.fitter import NO_STRUCTURE
from fieldblup.fitting.sample import Sample
from fieldblup.geo import roles
from fieldblup.geo.roles import default_along
from fieldblup.labelled.auto import secondary as secondaries
from fieldblup.labelled.field import Field
from fieldblup.labelled.inputs.channels import Data, Derivatives, as_channels, derivative_key
from fieldblup.labelled.inputs.estimation import fit_on, sample_of, stand_in
from fieldblup.labelled.inputs.frames import as_data
from fieldblup.labelled.inputs.layout import Layout
from fieldblup.labelled.inputs.quantities import is_amount
from fieldblup.labelled.inputs.scales import scale_for
from fieldblup.labelled.inputs.support import Support
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Covariates, Modelling, Solving
from fieldblup.labelled.targets.along import Target, as_target, names_in
from fieldblup.labelled.targets.request import as_variable
from fieldblup.labelled.tasks.validation import outlier_note
from fieldblup.linalg.tensors import connected
from fieldblup.linalg.threads import one_blas_thread
from fieldblup.measures.regions import Cells
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import Exponential, Gaussian, Kernel
from fieldblup.model.noise import by_channel
from fieldblup.model.transforms import BoxCox
from fieldblup.model.trend import Covariate, terms_of
from fieldblup.selection.candidates.maps import Domain
from fieldblup.selection.candidates.transforms import Amount
from fieldblup.selection.choices.maps import Job, choose
from fieldblup.selection.settings import SETTINGS

Candidates: TypeAlias = Iterable[Kernel | Model] | Mapping[str, Kernel | Model]


def auto_model(
    data: Data,
    along: str | Sequence[str] | None = None,
    *,
    target: Any = None,
    covariates: Covariates = (),
    derivatives: Derivatives = None,
    support: Support | None = None,
    derivative: str | Sequence[str] = (),
    candidates: Candidates | None = None,
    transform: Any = None,
    scale: str | None = "auto",
    secondary: Any = None,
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
    return _with_secondary(data, along, target, modelling, derivative, candidates)[0]


def automatic_field(
    data: Data,
    along: str | Sequence[str] | None,
    target: Mapping[str, Any] | None,
    modelling: Modelling,
    solving: Solving,
    derivative: str | Sequence[str] = (),
) -> Field:
    """The automatic model for these targets, conditioned."""
    model, layout, count, joint = _with_secondary(data, along, target, modelling, derivative)
    if joint is not None:
        return Field(secondaries.automatic_layout(model, joint, layout.template, count, solving))
    return Field(layout.under(model, solver=solving.solver, search=solving.search, targets=count))


def _with_secondary(
    data: Data,
    along: str | Sequence[str] | None,
    target: Any,
    modelling: Modelling,
    derivative: str | Sequence[str],
    candidates: Candidates | None = None,
) -> tuple[Model, Layout, int, Layout | None]:
    """As `_chosen`, and the layout of all variables if the model is of several."""
    if modelling.secondary is None:
        return *_chosen(data, along, target, modelling, derivative, candidates), None
    given, secondary = modelling.transform, secondaries.named(modelling.secondary)
    others: dict[str, object] = {
        "derivatives": modelling.derivatives,
        "support": modelling.support,
        "derivative": derivative,
    }
    others |= {"candidates": candidates, "scale": modelling.scale == "local"}
    if refused := [name for name, value in others.items() if value]:
        raise InputError(f"`secondary` cannot be used with {listed(refused)}. Leave one of them out.")
    alone, layout, count = _chosen(data, along, target, modelling, final=False)
    domain, asked = domain_of(layout.template, layout.names), as_target(target, layout.template)

    def transform_for(array: xr.DataArray) -> Any:
        plain = [Model(domain.radial(Exponential), noise="estimate")]
        return (
            None
            if given is None
            else _chosen(array, None, None, Modelling(scale=None), candidates=plain, final=False)[0].transform
        )

    model, joint = secondaries.helped(
        alone, layout, domain, secondary, transform_for, lambda one: _targets(one, asked)[0]
    )
    if model.report is not None and NO_STRUCTURE in model.report.notes:
        warn(NO_STRUCTURE)
    return model, layout, count, None if joint is layout else joint


def _chosen(
    data: Data,
    along: str | Sequence[str] | None,
    target: Any,
    modelling: Modelling,
    derivative: str | Sequence[str] = (),
    candidates: Candidates | None = None,
    final: bool = True,
) -> tuple[Model, Layout, int]:
    """The model, the data as they were laid out for it, and the number of targets in a slice.

    One that is not `final` may yet give way to another, so a lack of structure gets no warning.
    """
    derivatives, support = modelling.derivatives, modelling.support
    transform, scale = modelling.transform, modelling.scale
    drift = drift_of(modelling.covariates)
    trend: Any = ("constant", *drift) if drift else "constant" if data is not None else 0.0
    own = None if candidates is None else _own(candidates, trend)
    if own is None:
        data = as_data(data, None if along is None else _names(None, along, None), [one.name for one in drift])
    names = _names(data, along, derivatives) if own is None else _shared_names(own, along)
    drift += [term for one in (own or {}).values() for term in terms_of(one.trend) if isinstance(term, Covariate)]
    channels = as_channels(data, derivatives, names, tuple(drift))
    trend = trend if () in channels else 0.0
    domain = domain_of(next(iter(channels.values())), names)
    channels = as_channels(None, channels, domain.names)
    blank = Model(domain.radial(Gaussian), ("constant", *dict.fromkeys(drift)) if drift else trend)
    blank = blank.replace(transform=None if is_auto(transform) else transform, scale=None if is_auto(scale) else scale)
    layout = Layout(stand_in(blank, channels), channels, dict.fromkeys(channels, support))
    if isinstance(blank.transform, BoxCox) and blank.transform.is_open:
        rough = blank.replace(kernel=domain.radial(Exponential), noise="estimate")
        blank = blank.replace(transform=fit_on(layout.under(stand_in(rough, channels)), rough).model.transform)
        layout = layout.under(stand_in(blank, channels))
    sample, replicated = _sample(layout)
    if replicated and domain.on_sphere and len(domain.blocks) == len(names):
        # A pole's row may differ, as a wind component's does. A cylinder keeps it apart.
        domain = replace(domain, on_sphere=False)
        layout = layout.under(stand_in(blank.replace(kernel=domain.radial(Gaussian)), channels))
        sample, replicated = _sample(layout)
    (targets, count), order = (
        _targets(layout, as_target(target, layout.template)),
        len(derivative_key(derivative, names)),
    )
    cells = any(isinstance(one, Cells) for one in target.values()) if isinstance(target, dict) else False
    plain = list(channels) == [()] and not (order or support or cells)
    amount = amount_of(layout.template, data) if is_auto(transform) and plain else None
    scale = None if is_auto(scale) and layout.problem.intervals else scale
    blank = blank.replace(trend=trend, transform=layout.transform, scale=None)
    own = own and {name: one.replace(transform=blank.transform) for name, one in own.items()}
    count = count or sum(sites.size for sites in layout.sites) - sample.groups[0].observations.size
    job = Job(blank, domain, targets, count, bool(layout.problem.intervals), order, replicated, amount, scale)
    with one_blas_thread():
        fit = choose(sample, job, own)
    if fit.outliers:
        warn(note := outlier_note(layout.template, layout.template.isin(fit.outliers).values, layout.names))
        fit = replace(fit, notes=(*fit.notes, note))
    if final and not fit.has_structure:
        warn(NO_STRUCTURE)
    return Model._reporting(fit), layout, count


def drift_of(covariates: Covariates) -> list[Covariate]:
    given = [covariates] if isinstance(covariates, str | Covariate) else covariates
    return [one if isinstance(one, Covariate) else Covariate(one) for one in given]


def is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def amount_of(data: xr.DataArray, given: Data) -> Amount | None:
    """The array as it was given still has the valid range that decoding applies."""
    declared = is_amount(given if isinstance(given, xr.DataArray) else data)
    return None if declared is False else Amount(bool(declared), lambda: float(data.min()))


def _own(candidates: Candidates, trend: Any) -> dict[str, Model]:
    if not isinstance(candidates, Mapping):
        candidates = {repr(one): one for one in (candidates if isinstance(candidates, Iterable) else [candidates])}
    if not candidates or not all(isinstance(one, Kernel | Model) for one in candidates.values()):
        raise InputError("`candidates` lists one or more kernels or Models, as in [Exponential('x'), Matern('x')].")
    models = {str(name): Model(one, trend) if isinstance(one, Kernel) else one for name, one in candidates.items()}
    for name, model in models.items():
        if any(np.ndim(noise) for noise in by_channel(model.noise).values()):
            raise InputError(f"The candidate {name} has a noise for each observation. Use its own `fit` instead.")
        if model.transform is not None or model.scale is not None:
            raise InputError(
                f"The candidate {name} has a transform or a scale of its own. Candidates are compared on the same "
                "values: give `transform` and `scale` to auto_model."
            )
    return models


def _shared_names(models: Mapping[str, Model], along: str | Sequence[str] | None) -> tuple[str, ...]:
    names = next(iter(models.values())).kernel.coordinates if along is None else _names(None, along, None)
    for name, model in models.items():
        if set(model.kernel.coordinates) != set(names):
            raise InputError(f"Every candidate must span {listed(names)}, and {name} does not.")
    return names


def _names(data: Data, along: str | Sequence[str] | None, derivatives: Derivatives) -> tuple[str, ...]:
    if along is not None:
        return Gaussian(along if isinstance(along, str) else tuple(along)).names
    arrays: list[Any] = list(data.data_vars.values()) if isinstance(data, xr.Dataset) else [data]
    arrays += list(derivatives.values()) if isinstance(derivatives, Mapping) else []
    if not (arrays := [array for array in arrays if isinstance(array, xr.DataArray)]):
        raise InputError(f"Observations must be an xarray DataArray with coordinates, not {type(data).__name__}.")
    return default_along(max(arrays, key=lambda array: array.ndim))


def domain_of(data: xr.DataArray, names: Sequence[str]) -> Domain:
    coords = {name: data[name] for name in names}
    plane = [name for name in roles.horizontal(data) or () if name in names]
    longitude = next((name for name in names if roles.comes_round(coords[name])), None)
    latitude = next((name for name in names if _is_latitude(coords[name])), None)
    globe = [latitude, longitude] if latitude and longitude else []
    plane = globe or (plane if len(plane) == 2 else [])
    names = [*globe, *sorted(name for name in names if name not in globe)]
    blocks = [tuple(names[k] for k in group) for group in connected([set(coords[name].dims) for name in names])]
    wraps = longitude is not None and _is_circle(coords[longitude], (longitude,) in blocks)
    scattered = bool(globe) and roles.is_longitude(coords[globe[1]]) and len(blocks) < len(names)
    times = [name for name in names if roles.is_time(coords[name])]
    return Domain(blocks, times, plane, longitude if wraps else None, bool(globe) and (wraps or scattered))


def _is_latitude(coord: xr.DataArray) -> bool:
    marked = roles.is_latitude(coord) or str(coord.name).lower() in roles.LATITUDE_NAMES
    return marked and coord.dtype.kind in "iuf" and not (abs(coord.values) > 90).any()


def _is_circle(longitude: xr.DataArray, is_axis: bool) -> bool:
    at = np.unique(scale_for("longitude", [longitude]).positions(longitude.values))
    at = at[np.isfinite(at)]
    return len(at) > 2 and np.ptp(at) > 180 and (not is_axis or 360 - np.ptp(at) <= 1.5 * np.diff(at).max())


def _sample(layout: Layout) -> tuple[Sample, bool]:
    """The sample, and whether a site has several values, which only noise explains."""
    try:
        return sample_of(layout, SETTINGS.values), False
    except InputError:  # any other fault is raised again below
        noisy = layout.model.replace(noise=dict.fromkeys(layout.channels, 1.0))
    return sample_of(layout.under(noisy), SETTINGS.values), True


def _targets(layout: Layout, target: Target) -> tuple[Sites | None, int]:
    """A seeded sample of the targets, and their number. None if they are the data's own positions."""
    labels = {name: layout.template[name].variable for name in layout.names}
    asked = {name: _as_labels(layout, name, target[name]) for name in layout.names if name in names_in(target)}
    if all(one.shape == labels[name].shape and np.array_equal(one, labels[name]) for name, one in asked.items()):
        return None, 0
    labels |= asked
    sizes: dict[Hashable, int] = {}
    for one in labels.values():
        sizes |= {dim: min(size, sizes.get(dim, size)) for dim, size in one.sizes.items()}
    if not (count := math.prod(sizes.values())):
        return None, 0
    rng, order = np.random.default_rng(0), sorted(layout.names)
    dims = dict.fromkeys(dim for name in order for dim in labels[name].dims)
    if count <= SETTINGS.sample:
        picks = dict(zip(dims, np.indices([sizes[dim] for dim in dims]).reshape(len(dims), count), strict=True))
    else:
        picks = {dim: rng.integers(sizes[dim], size=SETTINGS.sample) for dim in dims}
    at = []
    for name, one in labels.items():
        index, positions = tuple(picks[dim] for dim in one.dims), layout.scales[name].positions
        at.append(positions(one)[index] if one.chunks is None else positions(one.data.vindex[index]))
    points = np.stack(np.broadcast_arrays(*map(np.atleast_1d, at)))
    points = points[:, np.isfinite(points).all(axis=0)]
    return Sites.points(**dict(zip(labels, points, strict=True))) if points.size else None, count


def _as_labels(layout: Layout, name: str, given: Any) -> xr.Variable:
    return as_variable(layout.scales[name].centres(given) if isinstance(given, Cells) else given, name, (name,))

"""One call, from its data, targets and options to a field and its result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import xarray as xr

from fieldblup.calls import frames, layers
from fieldblup.calls.gap_limits import check_limits, fillable
from fieldblup.calls.options import CallOptions
from fieldblup.calls.series_stream import answered
from fieldblup.errors import InputError
from fieldblup.geo.checks import check_positions
from fieldblup.geo.crs import with_crs_attribute
from fieldblup.geo.frame import Frame
from fieldblup.geo.geometries import are_geometries
from fieldblup.labelled.auto.automatic import automatic_field, automatic_model
from fieldblup.labelled.auto.secondary import given_field
from fieldblup.labelled.auto.series import series_field
from fieldblup.labelled.field import Field
from fieldblup.labelled.inputs.channels import Data, matched
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Chunks, Modelling, Predicting
from fieldblup.labelled.targets.along import Target, TargetLike, asked_of
from fieldblup.labelled.targets.placed import PlacedTargets, with_notes
from fieldblup.model.trend import Covariate


@dataclass(frozen=True, eq=False)
class Call:
    """Everything checked and placed, and nothing fitted yet."""

    frame: Frame
    """The observations with their covariates, in the system of the field."""
    targets: PlacedTargets
    options: CallOptions
    """Its covariates are terms of a trend, and its secondary variables are in the frame."""
    has_values: bool = True
    """False if only derivatives were observed, of which the frame then holds one."""
    may_add_time: bool = True
    """Whether an automatic model may span time too. It may not if the caller named the coordinates."""

    @classmethod
    def of(
        cls,
        values: xr.DataArray | None,
        target: TargetLike,
        coords: Mapping[str, object],
        options: CallOptions,
        listed: xr.Variable | None = None,
    ) -> Call:
        """The targets are as `Field.predict` takes them, and of those only the `listed` ones if that is given.

        Without targets, they are where the data lie. The `values` may be None beside derivatives.
        """
        data = with_crs_attribute(_first_derivative(options.modelling) if values is None else values)
        check_positions(data)
        covariates = layers.layers_of(options.modelling.covariates, options.model)

        # The targets are placed in the system of the map, into which the data are moved if it is not their own.
        mapped = frames.frame_of_map(data, target, coords, options, [covariate.name for covariate in covariates])
        targets = PlacedTargets.within(mapped, target, coords, options.placing).only(listed)

        # Covariates are sampled where the data were observed, and at the targets.
        unmoved = mapped.moved_from or mapped
        mapped = mapped.with_coords(layers.covariates_at_observations(unmoved, covariates, _with_keywords(targets)))
        targets = replace(targets, frame=mapped).with_covariates(covariates).with_mask(options.predicting.where)

        # The field stays in the system of the data, and the targets are transformed; or it is on the map too.
        observed = frame = mapped.moved_from or mapped
        if mapped.moved_from is not None and frames.is_kriged_on_map(mapped, targets.coords, options):
            frame = frames.settled_on_map(mapped, options)
            targets = replace(targets, frame=frame).on_globe()

        options = replace(options, modelling=_placed_modelling(options, tuple(covariates), observed, frame))
        targets.options_for_field(options.predicting)  # what cannot be turned into the field's system is refused now
        targets.check_covariates(targets.sampled)
        return cls(frame, targets, options, has_values=values is not None, may_add_time=not options.along)

    def chunked(self, chunks: Chunks) -> Call:
        """The same call with a lazy result."""
        predicting = replace(self.options.predicting, chunks=chunks)
        return replace(self, options=replace(self.options, predicting=predicting))

    @property
    def predicting(self) -> Predicting:
        """As the field takes them."""
        return self.targets.options_for_field(self.options.predicting)

    @property
    def _values(self) -> xr.DataArray | None:
        return self.frame.data if self.has_values else None

    @property
    def _asked(self) -> dict[str, object] | None:
        """The targets by coordinate, in the system of the field. None if they are where the data lie."""
        target, coords = self.targets.for_field
        return {**asked_of(self.frame.data, target), **coords} or None

    def model(self, method: str = "reml") -> Model:
        """The given model, fitted if it leaves something open; or one chosen for these targets."""
        given = self.options.model
        modelling = self.options.modelling
        if given is None:
            return automatic_model(self._values, self.frame.along, self._asked, modelling, self.predicting.derivative)
        if not given._omitted:
            return given
        data: Data = self._values
        if isinstance(modelling.secondary, Mapping):
            others = {str(label): variable for label, variable in modelling.secondary.items()}
            data = {str(self.frame.data.name): self.frame.data, **others}
        return given.fit(data, method, derivatives=modelling.derivatives, support=modelling.support)

    def field(self) -> Field:
        """That model, conditioned. One that is chosen may be the model of a series."""
        given = self.options.model
        modelling = self.options.modelling
        solving = self.options.solving
        if given is not None and modelling.secondary is not None:
            return given_field(given, self.frame.data, modelling, solving)
        if given is not None:
            return Field(given._fitted_layout(self._values, modelling.derivatives, modelling.support, solving))
        problem = (self._values, self.frame.along, self._asked, modelling, solving, self.predicting.derivative)
        series = series_field(*problem) if self.may_add_time else None
        return series or automatic_field(*problem)

    def predict(self, field: Field) -> xr.Dataset:
        """The field at the targets."""
        ask = partial(_predicted, *self.targets.for_field)
        return self.targets.on_map(answered(field, ask, self.predicting, moved=list(self._asked or ())))

    def check_fill(self) -> None:
        """Refuse now what `fill` would refuse once a model is fitted."""
        data = self.frame.data
        where = self.predicting.where
        check_limits(data, self.options.filling)
        if where is None or are_geometries(where):
            return
        if not isinstance(where, xr.DataArray) or where.dtype != bool:
            raise InputError(
                "`where` must be a boolean DataArray, or polygons. Compare it with something, as in mask == 1."
            )
        matched(where, data.sizes, data.indexes, "`where`")

    def fill(self, field: Field) -> xr.Dataset:
        """The data, with the field's prediction in their gaps."""
        predicting = self.predicting
        allowed = fillable(self.frame.data, field._layout.frame.along, self.options.filling)
        has_polygons = are_geometries(predicting.where)
        if allowed is not None and not has_polygons:
            mask = predicting.where
            predicting = replace(predicting, where=allowed & mask if isinstance(mask, xr.DataArray) else allowed)
        result = answered(field, Field._filled, predicting)
        if allowed is not None and has_polygons:
            result = result.where(allowed)
        return with_notes(result, self.targets.notes)


def _predicted(target: Target, coords: Mapping[str, object], field: Field, options: Predicting) -> xr.Dataset:
    return field._answer(target, coords, options)


def _first_derivative(modelling: Modelling) -> xr.DataArray:
    if not modelling.derivatives:
        raise InputError("There are no observations: neither values nor derivatives.")
    return next(iter(modelling.derivatives.values()))


def _with_keywords(targets: PlacedTargets) -> Target:
    """Where a covariate is looked for that the data lack."""
    return targets.target if isinstance(targets.target, xr.DataArray | xr.Dataset) else targets.coords


def _placed_modelling(
    options: CallOptions,
    covariates: tuple[Covariate, ...],
    observed: Frame,
    frame: Frame,
) -> Modelling:
    """A given model has its covariates in its trend, and has taken up the transform and the scale."""
    modelling = options.modelling
    secondary = modelling.secondary
    if secondary is not None:
        secondary = layers.secondary_in(observed, frame, secondary)
    if options.model is not None:
        return Modelling(modelling.derivatives, modelling.support, secondary=secondary)
    return replace(modelling, covariates=covariates, secondary=secondary)

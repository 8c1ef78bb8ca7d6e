"""The automatic model for slices that are kriged alone, with or without other variables."""

from __future__ import annotations

from collections.abc import Sequence

from fieldblup import refusals
from fieldblup.errors import warn
from fieldblup.fitting.fitter import NO_STRUCTURE
from fieldblup.labelled.auto.maps import Candidates, Chosen, choose_alone
from fieldblup.labelled.auto.secondary import by_name, choose_together, joint_field
from fieldblup.labelled.field import Field
from fieldblup.labelled.inputs.channels import Data
from fieldblup.labelled.model import Model
from fieldblup.labelled.options import Modelling, Solving
from fieldblup.labelled.targets.along import TargetLike
from fieldblup.measures.regions import Cells, Interval
from fieldblup.refusals import Feature


def automatic_model(
    data: Data,
    along: str | Sequence[str] | None,
    target: TargetLike,
    modelling: Modelling,
    derivative: str | Sequence[str] = (),
    candidates: Candidates | None = None,
) -> Model:
    """The automatic model for these targets."""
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
    supports = (modelling.support or {}).values()
    given = {
        Feature.OBSERVED_DERIVATIVES: modelling.derivatives,
        Feature.OBSERVED_CELLS: any(isinstance(support, Cells) for support in supports),
        Feature.CONTINUOUS: any(isinstance(support, Interval) for support in supports),
        Feature.DERIVATIVE: derivative,
        Feature.CANDIDATES: candidates,
        Feature.LOCAL_SCALE: modelling.scale == "local",
    }
    refusals.check(Feature.CHOSEN_SECONDARY, *refusals.present(given))

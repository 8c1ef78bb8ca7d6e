"""The record of how a result was made, which becomes its attributes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from fieldblup.fitting.report import Report
from fieldblup.model import storage
from fieldblup.model.specification import Specification
from fieldblup.simulation.drawing import Prior

MODEL = "fieldblup_model"
SOLVER = "solver"
ERROR_KIND = "standard_error_kind"


@dataclass(frozen=True)
class Record:
    """How a prediction, a cross-validation or some realisations were made. What is None does not apply."""

    model: Specification
    notes: Sequence[str] = ()
    validation: str | None = None
    """How the observations were withheld."""
    solver: str | None = None
    error_kind: str | None = None
    """Whether the standard error is exact or approximate."""
    simulation: str | None = None
    """The methods by which the realisations were drawn."""
    simulation_kind: str | None = None
    seed: int | None = None

    def drawn_from(self, priors: Sequence[Prior], seed: int) -> Record:
        """The record of realisations that were drawn from these priors. They have no standard error."""
        methods = [method for prior in priors for method in prior.methods]
        approximations = [note for prior in priors for note in prior.notes]
        return replace(
            self,
            notes=[*self.notes, *approximations],
            error_kind=None,
            simulation=", ".join(dict.fromkeys(methods)),
            simulation_kind=exactness(bool(approximations)),
            seed=seed,
        )

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes of the whole result."""
        entries = {
            MODEL: storage.record(self.model),
            "validation": self.validation,
            SOLVER: self.solver,
            ERROR_KIND: self.error_kind,
            "simulation": self.simulation,
            "simulation_kind": self.simulation_kind,
            "seed": self.seed,
        }
        stated = {name: str(value) for name, value in entries.items() if value is not None}
        return stated | notes_attribute(self.notes)


def exactness(is_approximate: bool) -> str:
    """The word by which a record says whether something is exact."""
    return "approximate" if is_approximate else "exact"


def notes_attribute(notes: Iterable[str]) -> dict[str, str]:
    """The attribute `notes`, with a line for each different note. Without notes there is no attribute."""
    text = "\n".join(dict.fromkeys(notes))
    return {"notes": text} if text else {}


def report_of(model: Specification) -> Report | None:
    """The report of a model's fit. Only a `Model` that was fitted has one."""
    return getattr(model, "report", None)

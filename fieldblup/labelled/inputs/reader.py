"""One block of a channel's arrays, checked and handed to the engine."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fieldblup.errors import InputError
from fieldblup.kriging.stack import Readings
from fieldblup.labelled.inputs.channels import by_slice
from fieldblup.linalg.arrays import Array
from fieldblup.model.transforms import Identity, Transform


@dataclass(frozen=True, eq=False)
class Reader:
    """Checks one block of a channel's arrays and makes `Readings` of it. It is small enough to go into every task."""

    name: str
    dims: tuple[Hashable, ...]
    """The batch's, then the channel's own."""
    batch: int
    indexes: Mapping[Hashable, pd.Index]
    unplaced: Mapping[str, Array]
    """Where each coordinate that has NaN has them."""
    covariates: Sequence[str]
    varying: Mapping[str, float]
    """The coordinates that differ between slices, each with a position to stand in for NaN under a gap."""
    factor: float
    """From a derivative's own unit to that of the values over the coordinates', with time in seconds."""
    transform: Transform = field(default_factory=Identity)
    forward: bool = True
    """False leaves the values as they are, once they are known to suit the transform."""

    @property
    def count(self) -> int:
        """How many arrays it takes."""
        return 2 + len(self.covariates) + len(self.varying)

    def __call__(self, arrays: Sequence[Array], corner: Sequence[int] = ()) -> Readings:
        """`arrays` are the values, noise, covariates and varying positions; `corner` is the block's place."""
        values, noise, *rest = (np.asarray(array, dtype=float) for array in arrays)
        covariates = rest[: len(self.covariates)]
        positions = dict(zip(self.varying, rest[len(self.covariates) :], strict=True))
        if not np.isfinite(values).all():
            self._refuse(np.isinf(values), corner, "is infinite", "Use NaN for a gap.")
        unplaced = {**self.unplaced, **{name: np.isnan(at) for name, at in positions.items()}}
        faults = [(mask, f"a NaN coordinate {name!r}") for name, mask in unplaced.items()]
        faults.append((~(noise >= 0) | np.isinf(noise), "a noise that is NaN, infinite or negative"))
        faults += [
            (~np.isfinite(a), f"no covariate {name!r}") for name, a in zip(self.covariates, covariates, strict=True)
        ]
        for mask, cause in faults:
            if mask.any():
                self._refuse(
                    mask & ~np.isnan(values), corner, f"has a value with {cause}", "Mend it, or drop the value."
                )
        if not isinstance(self.transform, Identity):
            for taken, transform in self.transform.parts:
                if (outside := transform.outside(values) & taken).any():
                    cure = f"{transform!r} takes values {transform.domain}. {transform.cure}"
                    self._refuse(outside, corner, f"is {values[outside][0]:g}", cure)
            values = self.transform.forward(values) if self.forward else values
        if self.factor != 1:
            values, noise = values * self.factor, noise * self.factor**2
        shape = values.shape[: self.batch]
        own = {name: by_slice(array, shape) for name, array in zip(self.covariates, covariates, strict=True)}
        placed = {name: by_slice(np.nan_to_num(at, nan=self.varying[name]), shape) for name, at in positions.items()}
        return Readings(by_slice(values, shape), by_slice(np.where(np.isfinite(noise), noise, 0.0), shape), own, placed)

    def _refuse(self, mask: Array, corner: Sequence[int], cause: str, cure: str) -> None:
        if mask.any():
            first = np.unravel_index(np.argmax(mask), mask.shape)
            index = [int(k) + start for k, start in itertools.zip_longest(first, corner, fillvalue=0)]
            place = ", ".join(
                f"{dim} = {self.indexes[dim][k]}" if dim in self.indexes else f"{dim}[{k}]"
                for dim, k in zip(self.dims, index, strict=False)
            )
            raise InputError(f"{self.name[0].upper()}{self.name[1:]} {cause} at {place} ({mask.sum()} in all). {cure}")

"""One block of a channel's arrays, checked and handed to the engine."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from fieldblup.errors import InputError
from fieldblup.kriging.stack import Readings
from fieldblup.labelled.inputs.channels import EagerOrLazy, by_slice
from fieldblup.linalg.arrays import Array
from fieldblup.model.transforms import Identity, Transform


class ChannelArrays(NamedTuple):
    """All the numbers of a channel. Each array has the batch's dimensions first, and length 1 where it is constant."""

    values: EagerOrLazy
    noise: EagerOrLazy
    covariates: Mapping[str, EagerOrLazy]
    positions: Mapping[str, Array]
    """Those of the coordinates that differ between slices."""

    def flat(self) -> list[EagerOrLazy]:
        """As a list, which is how a task of Dask gets its blocks, and how a `Reader` takes them."""
        return [self.values, self.noise, *self.covariates.values(), *self.positions.values()]


@dataclass(frozen=True, eq=False)
class Reader:
    """Checks one block of a channel's arrays and makes `Readings` of it. It is small enough to go into every task."""

    name: str
    """What messages call the channel."""
    dims: tuple[Hashable, ...]
    """The batch's, then those of the channel's sites."""
    batch_ndim: int
    indexes: Mapping[Hashable, pd.Index]
    """The labels by which a message says where a fault is."""
    unplaced: Mapping[str, Array]
    """For each coordinate that holds NaN, a mask of the sites where it does."""
    varying: Mapping[str, float]
    """The coordinates that differ between slices, each with a position to stand in for NaN under a gap."""
    factor: float
    """From a derivative's own unit to that of the values over the coordinates', with time in seconds."""
    covariates: Sequence[str] = ()
    transform: Transform = field(default_factory=Identity)
    forward: bool = True
    """False leaves the values as they are, once they are known to suit the transform."""

    @property
    def count(self) -> int:
        """How many arrays it takes."""
        return 2 + len(self.covariates) + len(self.varying)

    def __call__(self, arrays: Sequence[EagerOrLazy], corner: Sequence[int] = ()) -> Readings:
        """`arrays` are in the order of `ChannelArrays.flat`. `corner` is the block's place in the batch."""
        values, noise, *rest = (np.asarray(array, dtype=float) for array in arrays)
        covariates = dict(zip(self.covariates, rest[: len(self.covariates)], strict=True))
        positions = dict(zip(self.varying, rest[len(self.covariates) :], strict=True))
        self._check_values(values, noise, covariates, positions, corner)
        if not isinstance(self.transform, Identity):
            self._check_domain(values, corner)
            if self.forward:
                values = self.transform.forward(values)
        if self.factor != 1:
            values = values * self.factor
            noise = noise * self.factor**2

        # What is left of NaN in the noise and the positions lies under gaps, but the engine needs numbers there too.
        noise = np.where(np.isfinite(noise), noise, 0.0)
        positions = {name: np.nan_to_num(at, nan=self.varying[name]) for name, at in positions.items()}
        batch_shape = values.shape[: self.batch_ndim]
        return Readings(
            values=by_slice(values, batch_shape),
            noise=by_slice(noise, batch_shape),
            covariates={name: by_slice(array, batch_shape) for name, array in covariates.items()},
            positions={name: by_slice(at, batch_shape) for name, at in positions.items()},
        )

    def _check_values(
        self,
        values: Array,
        noise: Array,
        covariates: Mapping[str, Array],
        positions: Mapping[str, Array],
        corner: Sequence[int],
    ) -> None:
        """Refuse a value that is infinite, or that lacks its position, its noise or a covariate."""
        if not np.isfinite(values).all():
            self._refuse(np.isinf(values), corner, "is infinite", "Use NaN for a gap.")
        faults = {f"a NaN coordinate {name!r}": mask for name, mask in self.unplaced.items()}
        faults |= {f"a NaN coordinate {name!r}": np.isnan(at) for name, at in positions.items()}
        faults["a noise that is NaN, infinite or negative"] = ~(noise >= 0) | np.isinf(noise)
        faults |= {f"no covariate {name!r}": ~np.isfinite(array) for name, array in covariates.items()}
        for fault, mask in faults.items():
            if mask.any():
                under_a_value = mask & ~np.isnan(values)
                self._refuse(under_a_value, corner, f"has a value with {fault}", "Mend it, or drop the value.")

    def _check_domain(self, values: Array, corner: Sequence[int]) -> None:
        """Refuse a value that its transform cannot take."""
        for applies, transform in self.transform.parts:
            outside = transform.outside(values) & applies
            if outside.any():
                cure = f"{transform!r} takes values {transform.domain}. {transform.cure}"
                self._refuse(outside, corner, f"is {values[outside][0]:g}", cure)

    def _refuse(self, mask: Array, corner: Sequence[int], cause: str, cure: str) -> None:
        """Raise an error that names the first place where the mask is true, if there is one."""
        if not mask.any():
            return
        in_block = np.unravel_index(np.argmax(mask), mask.shape)
        index = [int(k) + start for k, start in itertools.zip_longest(in_block, corner, fillvalue=0)]
        place = ", ".join(
            f"{dim} = {self.indexes[dim][k]}" if dim in self.indexes else f"{dim}[{k}]"
            for dim, k in zip(self.dims, index, strict=False)
        )
        subject = self.name[0].upper() + self.name[1:]
        raise InputError(f"{subject} {cause} at {place} ({mask.sum()} in all). {cure}")

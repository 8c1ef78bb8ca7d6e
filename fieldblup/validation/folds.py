"""Which observations are withheld together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fieldblup.errors import InputError, listed
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels.parameters import whole

FOLDS = 5
"""The default number."""


@dataclass(frozen=True)
class BlockLabels:
    """For each channel the number of every site's block, or −1 where it has none."""

    codes: Sequence[Array]


def assign_folds(
    sites: Sequence[Sites], observed: Sequence[Array], blocks: object, folds: object, seed: int
) -> list[Array]:
    """For each channel the fold of every site, or −1 where no slice has `observed` it.

    Without `blocks` each position is a block. Blocks are numbered by position, so the data's order plays no part.
    """
    count = FOLDS if folds is None else whole(folds, "`folds`", 2)
    block = _numbered(_block_keys(sites, observed, blocks))
    if not block.any():
        raise InputError("All observations lie in one block, so none would be left to predict it. Use more `blocks`.")
    rng = np.random.default_rng(whole(seed, "`seed`", 0))
    fold_of_block = rng.permutation(block.max() + 1) % count
    ends = np.cumsum([mask.sum() for mask in observed])
    by_channel = []
    for mask, of_channel in zip(observed, np.split(fold_of_block[block], ends[:-1]), strict=True):
        fold = np.full(mask.shape, -1)
        fold[mask] = of_channel
        by_channel.append(fold)
    return by_channel


def _block_keys(sites: Sequence[Sites], observed: Sequence[Array], blocks: object) -> list[Array]:
    """Vectors over the observations. Those that agree in all of them form a block."""
    if isinstance(blocks, BlockLabels):
        labels = _joined(blocks.codes, observed)
        if unlabelled := (labels < 0).sum():
            raise InputError(f"`blocks` has no label for {unlabelled} of the observations. Give each one.")
        return [labels]
    positions = {name: _joined([channel[name].at for channel in sites], observed) for name in sorted(sites[0].names)}
    return list(positions.values()) if blocks is None else _boxes(positions, blocks)


def _numbered(keys: Sequence[Array]) -> Array:
    """The rank of each observation's combination of keys."""
    numbers = np.zeros(len(keys[0]), dtype=np.intp)
    for key in keys:
        _, ranks = np.unique(key, return_inverse=True)
        _, numbers = np.unique(numbers * len(key) + ranks, return_inverse=True)
    return numbers


def _joined(arrays: Sequence[Array], observed: Sequence[Array]) -> Array:
    """One array for each channel, as one vector over the observations."""
    parts = [np.broadcast_to(array, mask.shape)[mask] for array, mask in zip(arrays, observed, strict=True)]
    return np.concatenate(parts)


def _boxes(positions: Mapping[str, Array], blocks: object) -> list[Array]:
    """For each coordinate that is cut, which of its equal parts holds each observation."""
    counts = blocks if isinstance(blocks, Mapping) else dict.fromkeys(positions, blocks)
    if not counts or any(name not in positions for name in counts):
        raise InputError(f"`blocks` names {listed(counts)}, but the model's coordinates are {listed(positions)}.")
    boxes = []
    for name in sorted(counts):
        count = whole(counts[name], f"`blocks`, the number of them along {name!r},", 1)
        at = positions[name]
        share_of_extent = (at - at.min()) / (np.ptp(at) or 1.0)
        box = np.floor(share_of_extent * count + 1e-9)  # A position on an edge opens the next box.
        boxes.append(np.minimum(box, count - 1))
    return boxes

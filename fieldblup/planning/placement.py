"""Choosing sites that lower the mean MSE over a region most."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fieldblup import limits
from fieldblup.errors import InputError
from fieldblup.kriging.blup import Blup
from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import blocks
from fieldblup.measures.sites import Sites


@dataclass(frozen=True, eq=False)
class _Candidates:
    """Observing a set J of them lowers the mean MSE by tr(S_JJ⁻¹ A_JJ)."""

    own: Array
    """S: the covariance of their errors, with the noise of a new observation."""
    shared: Array
    """A: the mean, over the region, of the products of their errors' covariances with the error there."""
    floor: Array
    """The variance below which a candidate is known already."""

    def gains(self, chosen: list[int]) -> Array:
        """What each candidate adds to the chosen ones; −inf if it tells nothing new."""
        weights = np.linalg.solve(self.own[np.ix_(chosen, chosen)], self.own[chosen])
        variance = self.own.diagonal() - (weights * self.own[chosen]).sum(axis=0)
        reach = self.shared[np.ix_(chosen, chosen)] @ weights - 2 * self.shared[chosen]
        gains, new = np.full(len(variance), -np.inf), variance > self.floor
        new[chosen] = False
        gains[new] = (self.shared.diagonal() + (weights * reach).sum(axis=0))[new] / variance[new]
        return gains

    def gain(self, chosen: list[int]) -> float:
        block = np.ix_(chosen, chosen)
        return float(np.trace(np.linalg.solve(self.own[block], self.shared[block])))

    def greedy(self, count: int, among: Array, start: Sequence[int] = ()) -> list[int]:
        """Add the most useful site until there are so many."""
        chosen = list(start)
        while len(chosen) < count:
            gains = self.gains(chosen)[among]
            if gains.max() == -np.inf:
                raise InputError(
                    f"Only {len(chosen)} of the candidates would tell anything new, and {count} were asked for. "
                    "Ask for fewer, or give more `candidates`."
                )
            chosen.append(int(among[gains.argmax()]))
        return chosen

    def exchanged(self, chosen: list[int]) -> list[int]:
        """Move one site at a time to its best place given the others, until none moves."""
        unmoved = 0
        for _ in range(50 * len(chosen)):
            site, *others = chosen
            gains = self.gains(others)
            moves = gains.max() > gains[site] + 1e-7 * abs(gains.max())
            chosen, unmoved = [*others, int(gains.argmax()) if moves else site], 0 if moves else unmoved + 1
            if unmoved == len(chosen):
                break
        return chosen


def best_sites(predictor: Blup, region: Sites, candidates: Sites, noise: Array, count: int) -> tuple[list[int], Array]:
    """Some of the flat candidates, the most useful first, and how far the mean MSE has fallen after each."""
    own = predictor.error_covariance(candidates, candidates)
    shared = np.zeros(own.shape)
    for run in blocks(region.size, candidates.size, 4 * limits.BLOCK):
        part = region.take(run)
        cross = own if part.key() == candidates.key() else predictor.error_covariance(part, candidates)
        shared += cross.T @ cross / region.size
    own[np.diag_indices_from(own)] += noise
    options = _Candidates(own, shared, 1e-9 * predictor.kernel.diagonal(candidates))
    every, new = np.arange(candidates.size), np.flatnonzero(np.isfinite(options.gains([])))
    starts: list[list[int]] = [[], *np.random.default_rng(0).permutation(new)[: 64 // count, None].tolist()]
    best = max((options.exchanged(options.greedy(count, every, start)) for start in starts), key=options.gain)
    chosen = options.greedy(count, np.sort(best))
    return chosen, np.array([options.gain(chosen[: k + 1]) for k in range(count)])

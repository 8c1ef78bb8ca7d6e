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

_KNOWN = 1e-9
"""The share of its prior variance below which a candidate is known already, up to rounding."""
_LEAST_GAIN = 1e-7
"""The relative gain for which a site is moved, so that rounding cannot move it back and forth."""
_MOST_ROUNDS = 50
"""Rounds of exchanges after which the search stops in any case."""
_STARTING_SITES = 64
"""The sites in all random starts together, so that few sites get many starts and many sites few."""


@dataclass(frozen=True, eq=False)
class _CandidateSites:
    """Observing a set J of them lowers the mean MSE by tr(S_JJ⁻¹ A_JJ)."""

    covariance: Array
    """S: the covariance of their errors, with the noise of a new observation."""
    overlap: Array
    """A: the mean, over the region, of the products of their errors' covariances with the error there."""
    floor: Array
    """The variance below which a candidate is known already."""

    def gains(self, chosen: list[int]) -> Array:
        """What each candidate adds to the chosen ones; −inf if it tells nothing new.

        That is A over S for the part of its error that the chosen ones do not predict.
        """
        block = np.ix_(chosen, chosen)
        weights = np.linalg.solve(self.covariance[block], self.covariance[chosen])
        variance = self.covariance.diagonal() - (weights * self.covariance[chosen]).sum(axis=0)
        correction = self.overlap[block] @ weights - 2 * self.overlap[chosen]
        overlap = self.overlap.diagonal() + (weights * correction).sum(axis=0)
        is_new = variance > self.floor
        is_new[chosen] = False
        gains = np.full(len(variance), -np.inf)
        gains[is_new] = overlap[is_new] / variance[is_new]
        return gains

    def gain(self, chosen: list[int]) -> float:
        """How far the chosen ones lower the mean MSE together."""
        block = np.ix_(chosen, chosen)
        return float(np.trace(np.linalg.solve(self.covariance[block], self.overlap[block])))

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
        for _ in range(_MOST_ROUNDS * len(chosen)):
            site, *others = chosen
            gains = self.gains(others)
            if gains.max() > gains[site] + _LEAST_GAIN * abs(gains.max()):
                site = int(gains.argmax())
                unmoved = 0
            else:
                unmoved += 1
            chosen = [*others, site]
            if unmoved == len(chosen):
                break
        return chosen


def best_sites(predictor: Blup, region: Sites, candidates: Sites, noise: Array, count: int) -> tuple[list[int], Array]:
    """Some of the flat candidates, the most useful first, and how far the mean MSE has fallen after each."""
    sites = _candidate_sites(predictor, region, candidates, noise)
    informative = np.flatnonzero(np.isfinite(sites.gains([])))
    first_sites = np.random.default_rng(0).permutation(informative)[: _STARTING_SITES // count]
    starts: list[list[int]] = [[], *([site] for site in first_sites.tolist())]
    everywhere = np.arange(candidates.size)
    designs = [sites.exchanged(sites.greedy(count, everywhere, start)) for start in starts]
    best = max(designs, key=sites.gain)
    ranked = sites.greedy(count, among=np.sort(best))
    return ranked, np.array([sites.gain(ranked[: k + 1]) for k in range(count)])


def _candidate_sites(predictor: Blup, region: Sites, candidates: Sites, noise: Array) -> _CandidateSites:
    covariance = predictor.error_covariance(candidates, candidates)
    overlap = np.zeros(covariance.shape)
    for run in blocks(region.size, candidates.size, 4 * limits.BLOCK):
        part = region.take(run)
        cross = covariance if part.key() == candidates.key() else predictor.error_covariance(part, candidates)
        overlap += cross.T @ cross / region.size
    covariance[np.diag_indices_from(covariance)] += noise
    return _CandidateSites(covariance, overlap, _KNOWN * predictor.kernel.diagonal(candidates))

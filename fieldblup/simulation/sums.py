"""Weighted sums of a field that was kriged under a transform.

The mean is exact. The sum is its linear part in the kriging errors, whose variance is exact too, plus a remainder
that is uncorrelated with that part. The remainder's variance, and the shape of the distribution, are simulated.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fieldblup.kriging.predictor import Predictor
from fieldblup.linalg.arrays import Array
from fieldblup.measures.sites import Sites
from fieldblup.model.transforms import Transform
from fieldblup.simulation import drawing
from fieldblup.simulation.realisations import run_length

NOTE = (
    "Under a transform the sum's mean is exact. The part of its variance that is not linear in the kriging errors, "
    "and its quantiles and probabilities, come from {:,} seeded realisations."
)
_NUMBERS = 2**24
"""The random numbers that a sum takes by default, which bounds its time."""
_FEWEST_DRAWS, _MOST_DRAWS = 200, 20_000
"""With these, the variance of a normal remainder is found to 10% and to 1%."""
_SLOPE_STEP = 1e-3
"""The step of a central difference, in standard errors."""


class SimulatedSum(NamedTuple):
    """The distribution of a sum, with a row for each slice."""

    mean: Array
    sd: Array
    draws: Array


class DrawnErrors:
    """Seeded draws of a predictor's errors at the targets that have a weight."""

    def __init__(self, predictor: Predictor, target: Sites, weights: Array, numbers: int = _NUMBERS) -> None:
        """There are as many draws as take about so many random `numbers`."""
        self._predictor = predictor
        self._target = target
        self._is_used = np.broadcast_to(weights != 0, target.shape)
        self._weights = np.broadcast_to(weights, target.shape)[self._is_used]
        self._channels = [channel.sites for channel in predictor.observations.channels]
        self._prior = drawing.Prior(predictor.kernel, [*self._channels, target])
        self.count = int(np.clip(numbers // self._prior.cost, _FEWEST_DRAWS, _MOST_DRAWS))
        self.notes = [NOTE.format(self.count), *self._prior.notes]

    def summed(
        self, transform: Transform, mean: Array, sd: Array, factor: Array, error_of: Callable[[Array], float]
    ) -> SimulatedSum:
        """The sum of the back-transformed field, for rows of kriging means and of the local scale `factor`.

        `error_of` gives the standard error of a linear sum from its weights on the targets.
        """
        mean, sd, factor = (np.broadcast_to(array, mean.shape)[:, self._is_used] for array in (mean, sd, factor))
        scaled_sd = factor * sd
        expected = transform.moments(mean, scaled_sd)[0] @ self._weights
        linear_weights = self._weights * factor * _mean_slope(transform, mean, scaled_sd)
        draws, remainder = np.empty((2, len(mean), self.count))
        for run, errors in self._runs():
            for row in range(len(mean)):
                draws[row, run] = transform.inverse(mean[row] + factor[row] * errors) @ self._weights
                remainder[row, run] = draws[row, run] - expected[row] - errors @ linear_weights[row]
        variance = (remainder**2).mean(axis=1)
        on_targets = np.zeros(self._is_used.shape)
        for row, weights in enumerate(linear_weights):
            if weights.any():
                on_targets[self._is_used] = weights
                variance[row] += error_of(on_targets) ** 2
        return SimulatedSum(expected, np.sqrt(variance), draws)

    def _runs(self) -> Iterator[tuple[range, Array]]:
        """The numbers of some draws, and their errors: realisations given data that are the known mean, less that."""
        predictor = self._predictor
        known_mean = predictor.basis.known_mean
        data = predictor.observations.vector([known_mean(sites) for sites in self._channels])
        length = run_length([self._prior])
        for start in range(0, self.count, length):
            run = range(start, min(start + length, self.count))
            streams = [np.random.default_rng(number) for number in run]
            field = drawing.conditioned(
                predictor, data, self._prior.draw(streams), self._target, self._is_used, streams
            )
            yield run, (field - known_mean(self._target))[:, self._is_used]


def _mean_slope(transform: Transform, mean: Array, sd: Array) -> Array:
    """The expected slope of the back-transform, which is its regression on a normal error."""
    step = _SLOPE_STEP * sd
    rise = transform.moments(mean + step, sd)[0] - transform.moments(mean - step, sd)[0]
    return np.asarray(np.divide(rise, 2 * step, out=np.zeros(mean.shape), where=step > 0))

import fields
import numpy as np
import oracle
import pytest

from fieldblup import Exponential, Matern32
from fieldblup.kriging.basis import TrendSpec
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.kriging.scale import pyramid
from fieldblup.kriging.scale.local_scale import LocalScale
from fieldblup.measures.sites import Sites

KERNEL = 1.0 * Exponential(("y", "x"), length=3)


def scale_of(sites, values, kernel=KERNEL):
    observations = Observations((Channel(sites, np.array(0.0)),))
    return LocalScale(kernel, TrendSpec("constant"), observations, np.reshape(values, (-1, sites.size)))


def grid(y, x):
    return Sites.points(y=np.reshape(y, (-1, 1)), x=np.reshape(x, (1, -1)))


def test_sums_are_those_of_the_weights_that_a_place_has_in_its_own():
    places, shape = np.random.default_rng(0).uniform(0, [[6], [9]], (2, 12)), (7, 10)
    for level, raster in enumerate(pyramid.sums(places, np.eye(12), shape)):
        weights, own = pyramid.at_places(level, raster, np.arange(12), places)
        hats = [np.maximum(1 - abs(one[:, None] / 2**level - np.arange(12)), 0) for one in places]
        smooth = np.eye(12) + (np.eye(12, k=1) + np.eye(12, k=-1)) / 2
        np.testing.assert_allclose(weights, np.prod([hat @ smooth @ hat.T for hat in hats], axis=0), atol=1e-12)
        np.testing.assert_allclose(own, weights.diagonal())


@pytest.mark.parametrize("scattered", [False, True])
def test_the_factor_follows_the_roughness_and_tends_to_the_overall_level(scattered):
    data = fields.isotropic((60, 60), 0.5, 3)
    data, sites = data * (1 + 4 / (1 + np.exp((30 - data.x) / 2))), grid(data.y.values, data.x.values)
    some = np.random.default_rng(0).permutation(3600)[:2000]
    moved = Sites.points(**{name: sites.flat()[name].at[some] + 1e-3 * np.sin(some) for name in "yx"})
    scale = scale_of(moved, data.values.ravel()[some]) if scattered else scale_of(sites, data.values)
    factors = scale.at(grid(np.arange(60.0), [10.0, 50.0, 1e4]))[0].mean(axis=0)
    np.testing.assert_allclose(factors, [1, 5, 13**0.5], rtol=0.2)


def test_a_stationary_field_gets_no_pattern_and_each_slice_its_own_level():
    values = [level * fields.isotropic((40, 40), 0.5, 3, seed).values for seed, level in enumerate([1, 100, 0.01])]
    factors = scale_of(grid(np.arange(40.0), np.arange(40.0)), values).at(grid([3.0, 30.0], [5.0, 25.0]))
    np.testing.assert_allclose(factors.ravel(), [1, 100, 0.01], rtol=0.06)


def test_a_dry_slice_has_a_tiny_factor():
    (factor,) = scale_of(grid(np.arange(9.0), np.arange(9.0)), np.zeros(81)).at(grid([3.5], [5.5])).ravel()
    assert 0 < factor < 1e-5


def test_a_value_plays_no_part_in_its_own_withheld_factor():
    x = np.arange(300.0)
    values = fields.drawn(oracle.separable([0.5], [0.05]), x[:, None]) * np.where(x < 150, 1, 10)
    values[70] = 30
    scale = scale_of(Sites.points(x=x), values, 1.0 * Exponential("x", length=0.05))
    assert scale.withheld()[0, 70] < 3 < 7 < scale.at(Sites.points(x=[70.0]))[0, 0]


def test_there_is_no_seam_on_a_circle():
    x = np.arange(0.0, 360, 2)
    values = np.random.default_rng(0).normal(size=180) * (1 + x / 20)
    scale = scale_of(Sites.points(x=x), values, 1.0 * Matern32("x", length=0.5, period=360))
    before, after, again, middle = scale.at(Sites.points(x=[360 - 1e-7, 1e-7, -1e-7, 300]))[0]
    assert before == pytest.approx(after, rel=1e-3) == pytest.approx(again, rel=1e-3)
    assert middle > 2 * after

"""The small systems of many neighbourhoods, against one dense solve for each."""

import numpy as np
import oracle
import pytest

import fieldblup as fb
from fieldblup.kriging.lattice import Lattice
from fieldblup.kriging.near.pair_table import PairTable, coordinates_by_lag
from fieldblup.kriging.near.systems import Systems
from fieldblup.kriging.observations import Channel, Observations
from fieldblup.measures.sites import Sites

KERNEL = 2.0 * fb.Matern32(("x", "y"), length=3)
COVARIANCE = oracle.radial(1.5, 3.0, 2.0)


def sites_at(points):
    return Sites.points(x=points[:, 0], y=points[:, 1])


@pytest.mark.parametrize("with_table", [False, True])
@pytest.mark.parametrize("side", [3, 20], ids=["shared neighbours", "distinct neighbours"])
def test_every_way_to_the_covariances_gives_the_dense_weights(side, with_table):
    rng = np.random.default_rng(0)
    points = oracle.grid(np.arange(side, dtype=float), np.arange(side, dtype=float))
    targets = rng.uniform(0, side, (25, 2))
    noise = rng.uniform(0.1, 0.5, len(points))
    index = np.transpose([rng.choice(len(points), 6, replace=False) for _ in targets])
    index[rng.random(index.shape) < 0.2] = -1
    sites = sites_at(points)
    table = PairTable(sites, index, coordinates_by_lag(KERNEL, sites)) if with_table else None
    weights = Systems(KERNEL, sites, index, noise[index], table).simple_weights(sites_at(targets))
    assert not weights[index < 0].any()
    for target, column, of_target in zip(targets, index.T, weights.T, strict=True):
        neighbours = column[column >= 0]
        matrix = COVARIANCE(points[neighbours], points[neighbours]) + np.diag(noise[neighbours])
        expected = np.linalg.solve(matrix, COVARIANCE(points[neighbours], target[None]))
        np.testing.assert_allclose(of_target[column >= 0], expected[:, 0], atol=1e-12)


def test_pairs_at_the_same_lag_are_evaluated_once():
    sites = Sites.points(x=np.arange(50.0))
    index = np.arange(47) + np.arange(4)[:, None]
    assert PairTable(sites, index, frozenset("x")).pairs.size == 4
    assert PairTable(sites, index, frozenset()).pairs.size == 50 + 49 + 48 + 47


def test_a_lattice_says_whether_it_is_filled_and_even():
    def lattice(x, y):
        return Lattice(Observations((Channel(Sites.points(x=x, y=y), np.array(0.0)),)), [["x"], ["y"]])

    holed = lattice([6, 0, 2, 0], [0, 0, np.pi, 1])
    assert holed.numbers().tolist() == [[1, 3, -1], [-1, -1, 2], [0, -1, -1]]
    assert holed.is_filled(3)
    assert not holed.is_filled(2)
    assert holed.even_axis("x", sparseness=4).values.tolist() == [0, 2, 4, 6]
    assert holed.even_axis("y", sparseness=4) is None
    assert not lattice([0, 0, 1], [0, 0, 1]).is_filled()

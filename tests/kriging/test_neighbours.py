"""The search for neighbours, against distances that are worked out pair by pair."""

import numpy as np
import pytest

import fieldblup as fb
from fieldblup.kriging.near.neighbours import Tree, chord, distance, embed, embed_in_own_units, predecessors
from fieldblup.measures.sites import Sites


def all_distances(points, targets):
    return np.sqrt(((points[:, None] - targets[None]) ** 2).sum(axis=-1))


@pytest.mark.parametrize("order", [None, np.random.default_rng(1).permutation(40)])
def test_queries_agree_with_all_distances(order):
    points, targets = np.random.default_rng(0).random((2, 40, 2))
    tree, table = Tree(points, order=order), all_distances(points, targets)
    closest = np.sort(table, axis=0)[:5]
    nearest = tree.nearest(targets, 5, radius=0.2)
    np.testing.assert_array_equal(nearest.neighbours, np.where(closest < 0.2, np.argsort(table, axis=0)[:5], -1))
    np.testing.assert_allclose(nearest.distances, np.where(closest < 0.2, closest, np.inf))
    np.testing.assert_array_equal(tree.count_within(targets, 0.2), (table < 0.2).sum(axis=0))
    np.testing.assert_array_equal(tree.any_within(targets, 0.1), (table < 0.1).any(axis=0))
    pairs = np.argwhere(np.triu(all_distances(points, points) < 0.2, 1))
    assert sorted(map(sorted, tree.pairs_within(0.2).T.tolist())) == pairs.tolist()
    assert tree.count_pairs_within(0.2) == len(pairs)


def test_more_neighbours_than_points_are_padded():
    nearest = Tree(np.array([[0.0], [3.0]])).nearest(np.array([[2.0]]), 3)
    assert nearest.neighbours.tolist() == [[1], [0], [-1]]
    assert nearest.distances.tolist() == [[1.0], [2.0], [np.inf]]


def test_ties_do_not_depend_on_the_order_of_the_sites():
    kernel = fb.Exponential(("x", "y"), length=1.0)
    grid = Sites.points(x=np.arange(12.0)[:, None], y=np.arange(12.0)[None]).flat()
    shuffle = np.random.default_rng(0).permutation(grid.size)
    targets = embed(kernel, grid) + 0.5
    in_order = Tree.of(kernel, grid).nearest(targets, 6).neighbours
    shuffled = Tree.of(kernel, grid.take(shuffle)).nearest(targets, 6).neighbours
    np.testing.assert_array_equal(shuffle[shuffled], in_order)


def test_predecessors_are_the_nearest_earlier_points():
    points = np.random.default_rng(0).random((300, 2))
    table, ranks = all_distances(points, points), np.arange(0, 300, 3)
    index = predecessors(points, ranks, 8)
    for rank, neighbours in zip(ranks, index.T, strict=True):
        neighbours = neighbours[neighbours >= 0]
        np.testing.assert_array_equal(neighbours, np.argsort(table[rank, :rank])[: len(neighbours)])
    assert (index >= 0).mean() > 0.95


def test_own_units_come_round_a_period_and_the_sphere():
    hours = embed_in_own_units(Sites.points(hour=[-1e-20, 12.0, 47.0]), ["hour"], [24.0])
    np.testing.assert_allclose(Tree(hours[:2], periods=[24.0]).nearest(hours[2:], 1).distances, 1.0)
    west, east = embed_in_own_units(Sites.points(lat=[0, 0], lon=[179.5, -179.5]), ["lat", "lon"], sphere=True)
    assert distance(west, east) == pytest.approx(chord(np.radians(1) * 6371))

"""A kernel that is worked out in pieces."""

import numpy as np
import pytest

import fieldblup as fb
from fieldblup.measures.sites import Sites
from fieldblup.model.kernels import base


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize("piece", [3, 16, 80])
def test_the_pieces_cover_the_array_and_none_is_too_large(monkeypatch, piece, threads):
    sizes = []

    class Counted(fb.Stationary):
        def correlation(self, r):
            sizes.append(r.size)
            return np.exp(-r)

    x, y, other_x = np.ix_(np.arange(5.0), np.arange(4.0), np.linspace(0, 2, 7))
    a, b = Sites.points(x=x, y=y), Sites.points(x=other_x, y=np.ones((1, 1, 1)))
    monkeypatch.setattr(base, "PIECE", piece)
    covariance = base.covariance_in_pieces(Counted(("x", "y"), length=2), a, b, threads)
    np.testing.assert_allclose(covariance, np.exp(-np.hypot(x - other_x, y - 1) / 2), rtol=1e-12)
    assert max(sizes) <= piece
    assert sum(sizes) == covariance.size

"""MSE = v + cᵀDc, where v is the variance with a known trend and c = Lf − ∫f dζ.

On a grid each term is mostly a product of factors on single axes. If the dimensions can be cut in two so that every
factor lies on one side, the whole sum is one matrix product, and the map is written only once.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import CACHED, Product, blocks, multiplied, spanned
from fieldblup.linalg.threads import LARGE, for_each, one_blas_thread
from fieldblup.measures.sites import window


class _Halves(NamedTuple):
    """Two matrices such that each row of a product is the outer product of their rows."""

    left: Array
    right: Array


def standard_error(
    variance: Sequence[Product], trend: Product, zeta_trend: Product, covariance: Array, shape: tuple[int, ...]
) -> Array:
    """The root of the MSE, from v as the sum of all rows of `variance`, and from Lf, ∫f dζ and D.

    `variance` and `zeta_trend` may be overwritten.
    """
    has_trend = len(covariance) > 0
    cut = _cut([*variance, trend, zeta_trend] if has_trend else variance, shape)
    if cut is None:
        return _term_by_term(variance, trend, zeta_trend, covariance, shape)
    terms = [_halves(product, cut, shape) for product in variance]
    if has_trend:
        terms.append(_quadratic_form(_halves(trend, cut, shape), _halves(zeta_trend, cut, shape), covariance))
    return _multiplied_out(terms, finish=_root).reshape(shape)


def total(variance: Sequence[Product], shape: tuple[int, ...]) -> Array:
    """The sum of all rows of some products."""
    out, others = _separable_part(variance, shape)
    for product in others:
        for row in multiplied(product):
            out += row
    return out


def _separable_part(variance: Sequence[Product], shape: tuple[int, ...]) -> tuple[Array, list[Product]]:
    """The sum of the products that one matrix product can write, and the other products."""
    separable: list[Product] = []
    others: list[Product] = []
    for product in variance:
        if _cut([product], shape) is None:
            others.append(product)
        else:
            separable.append(product)
    cut = _cut(separable, shape) if separable else None
    if cut is not None:
        terms = [_halves(product, cut, shape) for product in separable]
        return _multiplied_out(terms, finish=np.asarray).reshape(shape), others
    if variance and _has_room(variance[0], shape):
        return _only_row(variance[0]), list(variance[1:])
    return np.zeros(shape), list(variance)


def _has_room(product: Product, shape: tuple[int, ...]) -> bool:
    """Whether a product is one array that could hold the result."""
    return len(product) == 1 and product[0].shape == (1, *shape) and product[0].flags.writeable


def _only_row(product: Product) -> Array:
    """The array of a product that `_has_room`."""
    return np.asarray(product[0][0])


def _matrices(terms: Sequence[_Halves]) -> tuple[Array, Array]:
    """Two matrices whose product is the sum of all outer products."""
    left = np.concatenate([term.left for term in terms])
    right = np.concatenate([term.right for term in terms])
    return np.ascontiguousarray(left.T), right


def _multiplied_out(terms: Sequence[_Halves], finish: Callable[[Array], Array]) -> Array:
    """The sum of all outer products, with `finish` applied in place to each piece while that is in the cache."""
    left, right = _matrices(terms)
    out = np.empty((len(left), right.shape[1]))
    width = min(out.shape[1], 4096)
    piece_size = 2 * CACHED if len(right) <= 12 else 8 * CACHED  # at a high rank the product is the larger cost
    pieces = list(itertools.product(blocks(len(out), width, piece_size), blocks(out.shape[1], 1, width)))

    def write(piece: tuple[slice, slice]) -> None:
        rows, columns = piece
        finish(np.matmul(left[rows], right[:, columns], out=out[rows, columns]))

    with one_blas_thread():
        for_each(write, pieces, out.size > LARGE)
    return out


def _term_by_term(
    variance: Sequence[Product], trend: Product, zeta_trend: Product, covariance: Array, shape: tuple[int, ...]
) -> Array:
    """The standard error if some factor spans all dimensions, in strips that stay in the cache.

    If the variance is separable and ∫f dζ is a single array, the result overwrites that strip by strip.
    """
    can_overwrite = bool(variance) and _has_room(zeta_trend, shape) and zeta_trend[0].flags.c_contiguous
    cut = _cut(variance, shape) if can_overwrite else None
    others: list[Product] = []
    if cut is None:
        out, others = _separable_part(variance, shape)
        strip_size = CACHED // 2
    else:
        out = _only_row(zeta_trend)
        strip_size = 2 * CACHED
        left, right = _matrices([_halves(product, cut, shape) for product in variance])
        left = left.reshape(len(out), -1, len(right))
    step = max(1, strip_size * len(out) // max(out.size, 1))

    def finish(start: int) -> None:
        rows = slice(start, start + step)
        strip = [rows, *(slice(None) for _ in shape[1:])]
        mse = out[rows]
        if cut is not None:
            mse = (left[rows].reshape(-1, len(right)) @ right).reshape(mse.shape)
        for product in others:
            for row in _within(product, strip):
                mse += row
        if len(covariance):
            mse += _trend_error(_within(trend, strip) - _within(zeta_trend, strip), covariance)
        _root(mse, out[rows])

    with one_blas_thread():
        for_each(finish, range(0, len(out), step), out.size > LARGE)
    return out


def _within(product: Product, strip: Sequence[slice]) -> Array:
    return multiplied([window(factor, strip) for factor in product])


def _trend_error(c: Array, covariance: Array) -> Array:
    """cᵀDc. It may overwrite c."""
    if len(c) > 1:
        return np.asarray(np.einsum("i...,i...->...", np.tensordot(covariance, c, 1), c))
    error = np.square(c[0], out=c[0])
    error *= covariance.item()
    return np.asarray(error)


def _root(mse: Array, out: Array | None = None) -> Array:
    """The square root, in place unless `out` is given."""
    if mse.min(initial=0.0) < 0:  # by rounding, at noise-free data
        np.maximum(mse, 0.0, out=mse)
    return np.asarray(np.sqrt(mse, out=mse if out is None else out))


def _cut(products: Sequence[Product], shape: tuple[int, ...]) -> int | None:
    """The most even split of the dimensions that leaves every factor on one side."""
    spans = [spanned(factor.shape[1:]) for product in products for factor in product]
    sizes = {}
    for cut in range(1, len(shape)):
        before = math.prod(shape[:cut])
        after = math.prod(shape[cut:])
        if min(before, after) > 1 and not any(span and min(span) < cut <= max(span) for span in spans):
            sizes[cut] = before + after
    return min(sizes, key=lambda cut: sizes[cut], default=None)


def _halves(product: Product, cut: int, shape: tuple[int, ...]) -> _Halves:
    rows = max(len(factor) for factor in product)
    ones = (1,) * len(shape)
    left = np.ones((rows, *shape[:cut], *ones[cut:]))
    right = np.ones((rows, *ones[:cut], *shape[cut:]))
    for factor in product:
        side = left if max(spanned(factor.shape[1:]), default=0) < cut else right
        side *= factor
    return _Halves(left.reshape(rows, -1), right.reshape(rows, -1))


def _quadratic_form(f: _Halves, g: _Halves, covariance: Array) -> _Halves:
    """(f − g)ᵀD(f − g) as a sum of outer products, one for each pair i ≤ j of the rows of f and −g."""
    left = np.concatenate([f.left, -g.left])
    right = np.concatenate([f.right, g.right])
    i, j = np.triu_indices(len(left))
    weights = np.tile(covariance, (2, 2))[i, j] * np.where(i == j, 1, 2)
    return _Halves(weights[:, None] * left[i] * left[j], right[i] * right[j])

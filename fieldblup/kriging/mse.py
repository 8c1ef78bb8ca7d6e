"""MSE = v + cᵀDc, where v is the variance with a known trend and c = Lf − ∫f dζ."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from fieldblup.linalg.arrays import Array
from fieldblup.linalg.tensors import CACHED, Product, blocks, multiplied, spanned
from fieldblup.linalg.threads import LARGE, for_each, one_blas_thread
from fieldblup.measures.sites import window


def standard_error(
    variance: Sequence[Product], trend: Product, zeta_trend: Product, covariance: Array, shape: tuple[int, ...]
) -> Array:
    """The root of the MSE. `variance` is the sum of all its rows, and `covariance` is D.

    `variance` and `zeta_trend` may be overwritten.
    """
    products = [*variance, trend, zeta_trend] if len(covariance) else list(variance)
    if (cut := _cut(products, shape)) is None:
        return _term_by_term(variance, trend, zeta_trend, covariance, shape)
    pairs = [_halves(product, cut, shape) for product in variance]
    if len(covariance):
        pairs.append(_quadratic_form(_halves(trend, cut, shape), _halves(zeta_trend, cut, shape), covariance))
    return _multiplied_out(pairs, _root).reshape(shape)


def total(variance: Sequence[Product], shape: tuple[int, ...]) -> Array:
    """The sum of all rows of some products."""
    out, others = _separable_part(variance, shape)
    for product in others:
        for row in multiplied(product):
            out += row
    return out


def _separable_part(variance: Sequence[Product], shape: tuple[int, ...]) -> tuple[Array, list[Product]]:
    """The sum of the products that one matrix product can write, and the other products."""
    apart = [_cut([product], shape) is not None for product in variance]
    some = list(itertools.compress(variance, apart))
    if not some or (cut := _cut(some, shape)) is None:
        if variance and _has_room(variance[0], shape):
            return variance[0][0][0], list(variance[1:])
        return np.zeros(shape), list(variance)
    out = _multiplied_out([_halves(product, cut, shape) for product in some], np.asarray).reshape(shape)
    return out, [product for product, done in zip(variance, apart, strict=True) if not done]


def _has_room(product: Product, shape: tuple[int, ...]) -> bool:
    """Whether a product is one array that could hold the result."""
    return len(product) == 1 and product[0].shape == (1, *shape) and product[0].flags.writeable


def _sides(pairs: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Two matrices whose product is the sum of all outer products."""
    left, right = (np.concatenate(side) for side in zip(*pairs, strict=True))
    return np.ascontiguousarray(left.T), right


def _multiplied_out(pairs: Sequence[tuple[Array, Array]], finish: Callable[[Array], Array]) -> Array:
    left, right = _sides(pairs)
    out = np.empty((len(left), right.shape[1]))
    # Each piece is finished while it is in the cache, unless a high rank makes the product the larger cost.
    width = min(out.shape[1], 4096)
    strips = blocks(len(out), width, CACHED * (2 if len(right) <= 12 else 8))

    def write(piece: tuple[slice, slice]) -> None:
        finish(np.matmul(left[piece[0]], right[:, piece[1]], out=out[piece]))

    with one_blas_thread():
        for_each(write, list(itertools.product(strips, blocks(out.shape[1], 1, width))), out.size > LARGE)
    return out


def _term_by_term(
    variance: Sequence[Product], trend: Product, zeta_trend: Product, covariance: Array, shape: tuple[int, ...]
) -> Array:
    """For factors that span all dimensions; in pieces that stay in the cache."""
    left = right = None
    if (
        variance
        and _has_room(zeta_trend, shape)
        and zeta_trend[0].flags.c_contiguous
        and (cut := _cut(variance, shape))
    ):
        out, (left, right) = zeta_trend[0][0], _sides([_halves(product, cut, shape) for product in variance])
        left, variance = left.reshape(len(out), -1, len(right)), []
    else:
        out, variance = _separable_part(variance, shape)
    step = max(1, (CACHED // 2 if right is None else 2 * CACHED) * len(out) // max(out.size, 1))

    def finish(start: int) -> None:
        mse, piece = out[start : start + step], [slice(start, start + step), *[slice(None)] * (len(shape) - 1)]
        if left is not None and right is not None:
            mse = (left[piece[0]].reshape(-1, len(right)) @ right).reshape(mse.shape)
        for product in variance:
            for row in multiplied([window(factor, piece) for factor in product]):
                mse += row
        if len(covariance):
            f, g = (multiplied([window(factor, piece) for factor in product]) for product in (trend, zeta_trend))
            c = f - g
            if len(c) == 1:
                mse += np.multiply(np.square(c[0], out=c[0]), covariance.item(), out=c[0])
            else:
                mse += np.einsum("i...,i...->...", np.tensordot(covariance, c, 1), c)
        _root(mse, out[piece[0]])

    with one_blas_thread():
        for_each(finish, range(0, len(out), step), out.size > LARGE)
    return np.asarray(out)


def _root(mse: Array, out: Array | None = None) -> Array:
    if mse.min(initial=0.0) < 0:  # by rounding, at noise-free data
        np.maximum(mse, 0.0, out=mse)
    return np.asarray(np.sqrt(mse, out=mse if out is None else out))


def _cut(products: Sequence[Product], shape: tuple[int, ...]) -> int | None:
    """The most even split of the dimensions that leaves every factor on one side."""
    spans = [span for product in products for factor in product if (span := spanned(factor.shape[1:]))]
    cuts = [cut for cut in range(1, len(shape)) if all(max(span) < cut or min(span) >= cut for span in spans)]
    cuts = [cut for cut in cuts if min(math.prod(shape[:cut]), math.prod(shape[cut:])) > 1]
    return min(cuts, key=lambda cut: math.prod(shape[:cut]) + math.prod(shape[cut:]), default=None)


def _halves(product: Product, cut: int, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Two matrices such that each row of the product is the outer product of their rows."""
    rows = max(len(factor) for factor in product)
    ones = (1,) * len(shape)
    left, right = np.ones((rows, *shape[:cut], *ones[cut:])), np.ones((rows, *ones[:cut], *shape[cut:]))
    for factor in product:
        side = left if max(spanned(factor.shape[1:]), default=0) < cut else right
        side *= factor
    return left.reshape(rows, -1), right.reshape(rows, -1)


def _quadratic_form(f: tuple[Array, Array], g: tuple[Array, Array], covariance: Array) -> tuple[Array, Array]:
    """(f − g)ᵀD(f − g) as a sum of outer products."""
    left, right = np.concatenate([f[0], -g[0]]), np.concatenate([f[1], g[1]])
    i, j = np.triu_indices(len(left))
    weights = np.tile(covariance, (2, 2))[i, j] * np.where(i == j, 1, 2)
    return weights[:, None] * left[i] * left[j], right[i] * right[j]

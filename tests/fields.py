"""Data for the tests, simulated fields and textbook likelihoods. They share no code with the package."""

import numpy as np
import oracle
import xarray as xr


def drawn(covariance, points, noise=0.0, seed=0, slices=()):
    lower = np.linalg.cholesky(covariance(points, points) + (noise + 1e-12) * np.eye(len(points)))
    return np.random.default_rng(seed).normal(size=(*slices, len(points))) @ lower.T


def on_sites(points, values, names="xy", **more):
    """Values at the rows of `points`, whose columns are the coordinates `names`."""
    coords = dict(zip(names, np.transpose(points), strict=True)) | more
    return xr.DataArray(values, {name: ("site", column) for name, column in coords.items()}, "site")


def scattered(covariance, count, noise=0.0, seed=0):
    """On a square of side 100."""
    points = np.random.default_rng([1, seed]).uniform(0, 100, (count, 2))
    return on_sites(points, drawn(covariance, points, noise, seed)).rename("z")


def product(shape, nus, lengths, variance=1.0, noise=0.0, seed=0):
    """On a grid (y, x) of unit steps."""
    rng, axes = np.random.default_rng(seed), [np.arange(float(size)) for size in shape]
    rows, columns = (
        np.linalg.cholesky(oracle.profile(nu, x[:, None] - x, length))
        for nu, x, length in zip(nus, axes, lengths, strict=True)
    )
    values = variance**0.5 * rows @ rng.normal(size=shape) @ columns.T + noise**0.5 * rng.normal(size=shape)
    return xr.DataArray(values, {"y": axes[0], "x": axes[1]}, name="z")


def isotropic(shape, nu, length, seed=0):
    """A radial Matérn field with variance 1 on a grid (y, x) of unit steps, cut from a large torus."""
    lags = [np.minimum(np.arange(4 * size), 4 * size - np.arange(4 * size)) for size in shape]
    spectrum = np.fft.fft2(oracle.profile(nu, np.hypot(lags[0][:, None], lags[1]), length)).real.clip(0)
    white = np.fft.fft2(np.random.default_rng(seed).normal(size=spectrum.shape))
    values = np.fft.ifft2(np.sqrt(spectrum) * white).real[: shape[0], : shape[1]]
    return xr.DataArray(values, {"y": np.arange(float(shape[0])), "x": np.arange(float(shape[1]))}, name="z")


def log_likelihood(covariance, functions, values, method):
    """For REML, the density of orthonormal contrasts. `functions` has one column for each term of the trend."""
    from scipy import linalg, stats

    if method == "reml":
        contrasts = linalg.null_space(functions.T) if functions.size else np.eye(len(values))
        return stats.multivariate_normal(cov=contrasts.T @ covariance @ contrasts).logpdf(contrasts.T @ values)
    weighted = np.linalg.solve(covariance, functions)
    mean = functions @ np.linalg.solve(weighted.T @ functions, weighted.T @ values)
    return stats.multivariate_normal(mean, covariance).logpdf(values)

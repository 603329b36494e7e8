"""Whitening and the one common inverse.

Forming HᴴH squares the condition number, so this part runs in float64 whatever the
precision of the layer. All floors are relative: scaling the inputs changes nothing.
"""

import operator
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from ... import backend
from ...backend import Tensor
from ...engines.elementwise import where
from ...engines.tensor import lanes
from ...engines.tensor.pair import Pair
from ...engines.tensor.steps import step
from .. import equations
from ..equations import WIDE, Cavity


class Whitened(NamedTuple):
    """y [M] = h [M,K] · x + noise of unit variance."""

    y: Pair
    h: Pair


class Statistics(NamedTuple):
    """All that a whitened observation says about x: HᴴH [K,K] and Hᴴy [K]."""

    gram: Pair
    matched: Pair


class Gaussian(NamedTuple):
    """Independent Gaussian beliefs about the streams. A mean of `None` is zero."""

    mean: Pair | None
    variance: Tensor


class Posterior(NamedTuple):
    """The linear MMSE estimate under `prior`.

    `shift` [K] is the estimate minus the prior mean, `covariance` [K,K] the covariance A of
    its error, and `error` [K] the diagonal of A. `pivots` [K] is that of its triangular factor.
    """

    prior: Gaussian
    shift: Pair
    covariance: Any
    error: Tensor
    pivots: Tensor = None


@step
def inverse_factor(matrix: Pair) -> Pair:
    """T with TᴴT = matrix⁻¹ for a positive definite matrix [n,n]: its inverse Cholesky factor.

    Gaussian elimination on [matrix | I]. Each step drops one column of the matrix and
    fills one of the identity, so both fit in n columns.
    """
    size = len(matrix)
    rows = []
    for j in range(size):
        here = lanes.constant(np.arange(size) == j, matrix.re, dtype="bool")
        scale = _reciprocal_root(matrix.re[0, j])
        row = Pair(ops.where(here, 1.0, matrix.re[0]), ops.where(here, 0.0, matrix.im[0])) * scale
        rows.append(row)
        if j < size - 1:
            matrix = _eliminate(matrix, here, matrix[1:, j : j + 1] * scale, row)
    return Pair.stack(rows) * lanes.constant(np.tri(size), matrix.re)


_reciprocal_root = step(ops.rsqrt)


@step
def _eliminate(matrix: Pair, here: Tensor, column: Pair, row: Pair) -> Pair:
    """The rows below the first, with the identity's column `here`, less `column` times `row`."""
    return matrix[1:].map(lambda x: ops.where(here, 0.0, x)) - column * row


def times(matrix: Pair, vector: Pair) -> Pair:
    """The product of a matrix [m,n] and a vector [n]."""
    return lanes.total(matrix.transpose(), vector[:, None], of=operator.mul)


def adjoint_times(matrix: Pair, vector: Pair) -> Pair:
    """The product of the adjoint of a matrix [m,n] and a vector [m]."""
    return lanes.total(vector[:, None], matrix, of=Pair.times_conj)


def product(a: Pair, b: Pair) -> Pair:
    """The product of two matrices."""
    return lanes.total(a.transpose()[:, :, None], b[:, None], of=operator.mul)


def gram(matrix: Pair) -> Pair:
    """The adjoint of a matrix times the matrix."""
    return lanes.total(matrix[:, None], matrix[:, :, None], of=Pair.times_conj)


@step
def whiten(y: Pair, h: Pair, s: Pair, noise_scale: Tensor = 1.0) -> Whitened:
    """Whiten with the noise covariance `s` [M,M] times `noise_scale`."""
    rounding = len(s) * float(np.finfo(backend.dtype_of(s.re)).eps)
    y, h, s = y.cast(WIDE), h.cast(WIDE), s.cast(WIDE)
    # (s + sᴴ)/2 is s. It makes the gradient Hermitian, although only one triangle is read below.
    s = (s + s.transpose().conj()) * 0.5
    diagonal = s.diagonal()
    noise = lanes.total(diagonal) * (1 / len(s))
    unit = 1.0 / ops.where(noise == 0.0, 1.0, noise)
    loading = equations.load_diagonal(diagonal, noise, rounding) - diagonal * unit
    factor = inverse_factor(_add_diagonal(s * unit, loading))
    h = product(factor, h)
    power = lanes.total(lanes.total(h, of=Pair.abs2))
    scale = _reciprocal_root(equations.floored_noise(noise * noise_scale, power))
    return Whitened(times(factor, y) * scale, h * scale)


_add_diagonal = step(Pair.plus_diagonal)


def statistics(observed: Whitened) -> Statistics:
    """Reduce an observation to its sufficient statistics."""
    return Statistics(gram(observed.h), adjoint_times(observed.h, observed.y))


@step
def with_distortion(stats: Statistics, variances: Tensor) -> Statistics:
    """The statistics with the further noise `variances[k]`·hhᴴ of each stream k."""
    index = lanes.row_index(stats.matched.re)
    for k in range(len(stats.matched)):
        of_stream = (
            stats.gram[k],
            stats.gram.re[k, k],
            stats.matched[k],
            variances[k % variances.shape[0]],
        )
        stats = _distortion_step(stats, *of_stream, index == k)
    return stats


@step
def _distortion_step(
    stats: Statistics, row: Pair, power: Tensor, z_k: Pair, variance: Tensor, is_stream: Tensor
) -> Statistics:
    """One `equations.distortion_step`, for the stream with this `row` of G and `z_k` entry of z."""
    kept, weight = equations.distortion_step(power, variance)
    factors, (gram, matched) = row.conj() * weight, stats
    return Statistics(
        where(
            is_stream[:, None] | is_stream[None], gram * kept, gram - factors[:, None] * row[None]
        ),
        where(is_stream, matched * kept, matched - factors * z_k),
    )


def inflate_variance(stats: Statistics, prior: Gaussian, energy: Tensor, beta: Tensor) -> Gaussian:
    """The prior with the variances of `equations.inflate_variance`."""
    if prior.mean is None:
        return prior
    power, couplings = stats.gram.diagonal(), stats.gram.abs2()  # which is symmetric
    terms = (
        (stats.matched - times(stats.gram, prior.mean)).abs2(),
        power + lanes.total(couplings, prior.variance[:, None], of=operator.mul),
        lanes.total(couplings),
    )
    observed, expected, slope = (lanes.total(x / (power + 1.0)) for x in terms)
    variance_and_energy = prior.variance, ops.cast(energy, WIDE)
    return Gaussian(
        prior.mean,
        equations.inflate_variance(*variance_and_energy, (observed, expected, slope), beta),
    )


def posterior(stats: Statistics, prior: Gaussian, whole: bool = True) -> Posterior:
    """A = (HᴴH + diag(1/v))⁻¹, if the `whole` is wanted, and the estimate m + A(Hᴴy − HᴴHm)."""
    factor = inverse_factor(_add_diagonal(stats.gram, 1.0 / prior.variance))
    mean = prior.mean
    residual = stats.matched if mean is None else stats.matched - times(stats.gram, mean)
    # Two triangular products, not one with A: that loses half the digits at high SNR.
    shift = adjoint_times(factor, times(factor, residual))
    error = lanes.total(factor, of=Pair.abs2)
    if not whole:
        return Posterior(prior, shift, None, error)
    return Posterior(prior, shift, gram(factor), error, factor.diagonal())


@step
def cavity(estimate: Posterior, dtype: str) -> Cavity:
    """What the linear estimate says about each stream beyond its prior."""
    return equations.cavity(estimate.shift, estimate.error, *estimate.prior, dtype)

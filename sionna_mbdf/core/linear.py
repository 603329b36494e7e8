"""Whitening and the one common inverse.

Forming HᴴH squares the condition number, so this part runs in float64 whatever the
precision of the layer. All floors are relative: scaling the inputs changes nothing.
"""

import operator
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..plan import NOISE_FLOOR
from . import lanes
from .pair import Pair
from .records import with_adjoint
from .steps import step

WIDE = "float64"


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
    its error, and `error` [K] the diagonal of A.
    """

    prior: Gaussian
    shift: Pair
    covariance: Any
    error: Tensor


class Evidence(NamedTuple):
    """The likelihood exp(-precision · |x - centre|²) of a stream, free of its own prior."""

    centre: Pair
    precision: Tensor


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
            matrix = _eliminated(matrix, here, matrix[1:, j : j + 1] * scale, row)
    return Pair.stack(rows) * lanes.constant(np.tri(size), matrix.re)


_reciprocal_root = step(ops.rsqrt)


@step
def _eliminated(matrix: Pair, here: Tensor, column: Pair, row: Pair) -> Pair:
    """The rows below the first, with the identity's column `here`, less `column` times `row`."""
    return matrix[1:].map(lambda x: ops.where(here, 0.0, x)) - column * row


def times(matrix: Pair, vector: Pair) -> Pair:
    """The product of a matrix [m,n] and a vector [n]."""
    return lanes.total(matrix.transposed(), vector[:, None], of=operator.mul)


def adjoint_times(matrix: Pair, vector: Pair) -> Pair:
    """The product of the adjoint of a matrix [m,n] and a vector [m]."""
    return lanes.total(vector[:, None], matrix, of=Pair.times_conj)


def product(a: Pair, b: Pair) -> Pair:
    """The product of two matrices."""
    return lanes.total(a.transposed()[:, :, None], b[:, None], of=operator.mul)


def gram(matrix: Pair) -> Pair:
    """The adjoint of a matrix times the matrix."""
    return lanes.total(matrix[:, None], matrix[:, :, None], of=Pair.times_conj)


def inverse(matrix: Pair) -> Pair:
    """The inverse of a positive definite matrix."""
    return gram(inverse_factor(matrix))


@step
def whiten(y: Pair, h: Pair, s: Pair, noise_scale: Tensor = 1.0) -> Whitened:
    """Whiten with the noise covariance `s` [M,M] times `noise_scale`."""
    rounding = len(s) * float(np.finfo(backend.dtype_of(s.re)).eps)
    y, h, s = y.cast(WIDE), h.cast(WIDE), s.cast(WIDE)
    diagonal = s.diagonal()
    noise = lanes.total(diagonal) * (1 / len(s))
    unit = 1.0 / ops.where(noise == 0.0, 1.0, noise)
    # Rounding can leave a nearly singular covariance indefinite; load it by as much.
    loading = ops.where(noise == 0.0, 1.0, diagonal * unit * rounding + 1e-14)
    factor = inverse_factor(_loaded(s * unit, loading))
    h = product(factor, h)
    power = lanes.total(lanes.total(h, of=Pair.abs2))
    noise = ops.where(noise < 0.0, np.nan, noise * noise_scale + NOISE_FLOOR * power)
    scale = _reciprocal_root(ops.where(noise == 0.0, 1.0, noise))
    return Whitened(times(factor, y) * scale, h * scale)


_loaded = step(Pair.plus_diagonal)


def statistics(observed: Whitened) -> Statistics:
    """Reduce an observation to its sufficient statistics."""
    return Statistics(gram(observed.h), adjoint_times(observed.h, observed.y))


def posterior(known: Statistics, prior: Gaussian, whole: bool = True) -> Posterior:
    """A = (HᴴH + diag(1/v))⁻¹, if the `whole` is wanted, and the estimate m + A(Hᴴy − HᴴHm)."""
    loading = 1.0 / prior.variance
    factor = inverse_factor(_loaded(known.gram, loading))
    shift = _shift(known, prior.mean, loading, factor)
    return Posterior(prior, shift, *_uncertainty(known.gram, loading, factor, whole))


def _solved(factor: Pair, vector: Pair) -> Pair:
    """Two triangular products, not one with A: that loses half the digits at high SNR."""
    return adjoint_times(factor, times(factor, vector))


def _shift(known: Statistics, mean: Pair | None, loading: Tensor, factor: Pair) -> Pair:
    """The estimate less the prior mean. Both adjoints follow from dA = −A·d(A⁻¹)·A."""
    residual = known.matched if mean is None else known.matched - times(known.gram, mean)
    shift = _solved(factor, residual)

    def adjoint(pull: Pair) -> Any:
        back = _solved(factor, pull.stored()) * -1.0
        estimate = shift if mean is None else shift + mean
        to_known = Statistics(back[:, None].times_conj(estimate[None]), back * -1.0)
        to_mean = None if mean is None else times(known.gram, back)
        return to_known, to_mean, back.times_conj(shift).re

    return with_adjoint(shift, (known, mean, loading), adjoint)


def _uncertainty(
    matrix: Pair, loading: Tensor, factor: Pair, whole: bool
) -> tuple[Pair | None, Tensor]:
    """A, if the `whole` is wanted, and its diagonal."""
    covariance = gram(factor) if whole else None

    def adjoint(pulls: tuple[Pair | None, Tensor]) -> Any:
        to_covariance, to_error = pulls
        a = gram(factor) if covariance is None else covariance
        if to_covariance is None:
            right = a * -lanes.stored(to_error)[:, None]
        else:
            right = product(_loaded(to_covariance, to_error), a) * -1.0
        return product(a, right), lanes.total(right, a, of=lambda r, c: r.times_conj(c).re)

    error = lanes.total(factor, of=Pair.abs2)
    return with_adjoint((covariance, error), (matrix, loading), adjoint)


def unbiasing(error: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The gain that removes the bias of an MMSE estimate, and the precision of the result."""
    share = ops.maximum(1.0 - error / variance, 1e-12)
    return 1.0 / share, share / error


@step
def evidence(estimate: Posterior, dtype: str) -> Evidence:
    """What the linear estimate says about each stream beyond its prior."""
    gain, precision = unbiasing(estimate.error, estimate.prior.variance)
    centre = estimate.shift * gain
    if estimate.prior.mean is not None:
        centre = centre + estimate.prior.mean
    return Evidence(centre.cast(dtype), ops.cast(precision, dtype))

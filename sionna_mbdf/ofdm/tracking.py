"""Correcting a channel estimate, and the noise, by soft decisions on the data.

The channel is h₀·exp(jω·lag) + Σ φ_j(lag)·Δ_j: the pilots' estimate with a frequency offset ω for
each stream, and three corrections that are constant over a window of subcarriers. Each `step` is
one of expectation maximisation, for these, for the corrections' prior powers and for the noise.
Powers are relative to the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from ..engines.arrays import (
    Array,
    abs2,
    adjoint,
    angle,
    complex_dtype,
    library,
    phasor,
    real_dtype,
    times,
)
from . import noise as noises
from .noise import Noise
from .slots import SlotModel

# Number of corrections: φ is a constant, a slope and a bend.
_TERMS = 3
# Cells that the window covers on either side.
_REACH = 4
# Decisions fit part of the channel's error, so only this share of it shows in their residuals.
_ERROR_SHARE = 0.3
# The regression takes the decisions for right, and so understates its error by about this factor.
_ERROR_FACTOR = 2.0
# Decisions lean to the channel that they came from. Going this much further saves rounds.
_OVERSHOOT = 0.3
# First guess of each term's prior over the channel's power, if the pilots lie at a single time.
_UNSEEN_MOTION = (0.003, 0.1, 0.01)
# That guess with several pilot times, where the estimate's variance already allows for motion.
_LEAST_SHARE = 1e-3
# Lower bound on the noise, relative to the received power.
_LEAST_NOISE = 1e-10


class Track(NamedTuple):
    """The channel `h` [B,M,K,O,F] as it is known now."""

    h: Array
    error: Array  # [B,K,O,F] the variance of each stream's error on one antenna
    noise: Noise
    offset: Array  # [B,K] ω
    prior: Array  # [B,C,terms,K] the variance of each Δ


def _basis(pilot_times: np.ndarray, num_symbols: int) -> tuple[np.ndarray, np.ndarray]:
    """The lag [O] of each symbol from the pilots' centre, and φ [terms,O], both up to 1."""
    lag = np.arange(num_symbols) - pilot_times.mean()
    lag /= max(np.abs(lag).max(), 1)
    bend = lag**2 - np.mean(np.interp(pilot_times, range(num_symbols), lag) ** 2)
    return lag, np.stack([lag**0, lag, bend / max(np.abs(bend).max(), 1e-9)])


def _cell_mean(x: Array, size: int) -> Array:
    """[B,C,K] from [B,K,F]."""
    xp = library(x)
    counts = noises.to_cells(np.ones((1, 1, x.shape[-1])), size).sum(-1)
    return xp.sum(noises.to_cells(x, size), -1) / xp.constant(counts, x)


def _power(h: Array, noise: Noise) -> Array:
    """The power [B,K,F] of each stream on one whitened antenna."""
    xp = library(h)
    white = noises.whitened(noise, h[:, :, :, h.shape[3] // 2])
    return xp.cast(xp.mean(abs2(white), 1), "float64")


def start(h: Array, error: Array, noise: Noise, pilot_times: np.ndarray) -> Track:
    """The track before any decision, from the pilots' estimate."""
    xp, size = library(h), noises.cell_size(h.shape[1])
    error = xp.cast(xp.mean(noises.relative(noise, error), 1), "float64")  # [B,K,O,F]
    power = xp.mean(_power(h, noise), -1)[:, None, None]
    least, most = (_cell_mean(f(error, axis=2), size) for f in (xp.min, xp.max))
    single_time = len(pilot_times) == 1
    shares = np.array(_UNSEEN_MOTION if single_time else [_LEAST_SHARE] * _TERMS)[:, None]
    prior = xp.stack([least, most - least * single_time, most - least], axis=2)
    prior = prior + power * xp.constant(shares, error)
    error = _error_on_grid(prior, pilot_times, h.shape, size)
    return Track(h, error, noise, xp.zeros_like(power[:, 0, 0]), prior)


def _error_on_grid(
    variance: Array, pilot_times: np.ndarray, shape: tuple[int, ...], size: int
) -> Array:
    """[B,K,O,F] from that of each Δ, [B,C,terms,K]."""
    xp, squares = library(variance), _basis(pilot_times, shape[3])[1].T ** 2
    by_symbol = xp.constant(squares, variance) @ xp.transpose(variance, (0, 3, 2, 1))
    return noises.on_subcarriers(by_symbol, size, shape[4], 3)


def _window(h: Array, size: int) -> tuple[Array, Array]:
    """The phase ramp [B,K,F] of each stream's mean delay, and the weights [2·reach+1,B].

    The window is the narrower, the faster the rest of the channel changes over the band.
    """
    xp = library(h)
    h = xp.cast(h[:, :, :, h.shape[3] // 2], "complex128")
    product = xp.sum(h[..., 1:] * xp.conj(h[..., :-1]), (1, 3))
    power = xp.sum(abs2(h[..., 1:]) + abs2(h[..., :-1]), (1, 3)) / 2 + 1e-60
    spread = xp.mean(1 - abs2(product) / power**2, 1)  # the square of the rms delay, in radians
    width = xp.clip(0.35 / size / xp.sqrt(xp.maximum(spread, 1e-9)), 0.4, _REACH / 1.7)
    lags = xp.constant(np.arange(-_REACH, _REACH + 1.0)[:, None], width)
    turn = angle(times(product, 1 / power))[..., None]
    ramp = phasor(turn * xp.constant(np.arange(h.shape[-1], dtype=float), width))
    return ramp, xp.exp(-0.5 * (lags / width) ** 2)


def step(y: Array, first: Array, old: Track, x: Array, variance: Array, model: SlotModel) -> Track:
    """The next track, from `y` [B,M,O,F] and the pilots' estimate `first`.

    `x` and `variance` [B,K,O,F] are the moments of all symbols that were sent.
    """
    xp, size = library(y), noises.cell_size(y.shape[1])
    lag, basis = _basis(model.times, y.shape[2])
    variance, energy = (xp.cast(a, "float64") for a in (variance, abs2(x)))
    power = _power(old.h, old.noise)
    total_noise = 1 + xp.sum(_ERROR_SHARE * old.error + power[:, :, None] * variance, 1)
    weight = xp.constant(model.is_data[0] * 1.0, power) / total_noise  # `first` has used the pilots

    def residual(h: Array) -> Array:
        return y - xp.sum(h * x[:, None], 2)

    def turned(offset: Array) -> Array:
        turns = phasor(offset[..., None] * xp.constant(lag, offset))[:, None, :, :, None]
        return first * xp.cast(turns, complex_dtype(real_dtype(y)))

    # A Gauss-Newton step for the frequency offsets.
    h, lags = turned(old.offset), xp.constant(lag[:, None], power)
    matched = noises.transformed(old.noise.whitener @ old.noise.whitener, residual(h))
    gradient = xp.cast(xp.imag(xp.sum(xp.conj(h) * matched[:, :, None], 1) * xp.conj(x)), "float64")
    gradient = xp.sum(gradient * (weight * lags / old.noise.boost[:, None])[:, None], (2, 3))
    curvature = xp.sum(power[:, :, None] * energy * (weight * lags**2)[:, None], (2, 3))
    offset = old.offset + gradient / (y.shape[1] * curvature + 1.0)
    h = turned(offset)

    correction, posterior, prior = _regression(residual(h), x, weight, basis, first, old)
    h = h + correction
    h = h + (h - old.h) * _OVERSHOOT
    error = _error_on_grid(posterior, model.times, first.shape, size)

    # The noise is what is left, but for the share of the channel's error.
    scale = 1 / xp.sqrt(1 + _ERROR_SHARE * xp.sum(error * energy, 1, True))
    noise = noises.learn(times(residual(h), scale), _LEAST_NOISE * xp.mean(abs2(y), 2))
    # Powers keep their size, and so change relative to the noise.
    change = xp.sum(_power(h, noise), 1) / (xp.sum(power, 1) + 1e-30)
    prior = prior * _cell_mean(change[:, None], size)[..., None]
    return Track(h, _ERROR_FACTOR * error * change[:, None, None], noise, offset, prior)


def _regression(
    residual: Array, x: Array, weight: Array, basis: np.ndarray, first: Array, old: Track
) -> tuple[Array, Array, Array]:
    """A weighted ridge regression of the `residual` on the symbols times φ.

    Returns Σ φ_j·Δ_j on the grid, and the error variance and the new prior of each Δ.
    """
    xp, (_, antennas, streams, count, carriers) = library(x), first.shape
    size, unknowns = noises.cell_size(antennas), _TERMS * streams
    dtype, (ramp, window) = complex_dtype(real_dtype(x)), _window(first, size)
    ramp, root = xp.cast(ramp, dtype), xp.sqrt(weight)[:, None]
    shapes = xp.constant(basis[:, None, :, None], weight) * root[:, None]
    regressors = times((x * ramp[:, :, None])[:, None], shapes)
    regressors = noises.to_cells(xp.reshape(regressors, (-1, unknowns, count, carriers)), size)
    observed = noises.to_cells(times(residual, root), size)
    sums = xp.cast(
        xp.concatenate([regressors, observed], axis=2) @ adjoint(regressors), "complex128"
    )
    window = xp.complex(window[..., None, None, None])
    sums = noises.windowed(sums, [window[i] for i in range(2 * _REACH + 1)])
    eye = xp.constant(np.eye(unknowns), weight)
    prior = xp.reshape(old.prior, (-1, old.prior.shape[1], unknowns, 1))
    inverse = xp.inv(sums[:, :, :unknowns] + xp.complex(eye * (1 / (prior + 1e-9) + 1e-12)))
    delta = sums[:, :, unknowns:] @ inverse  # [B,C,M,terms·K]

    by_term = -1, *old.prior.shape[1:]
    posterior = xp.reshape(xp.sum(xp.real(inverse) * eye, -1), by_term)
    second_moment = xp.reshape(xp.mean(abs2(old.noise.whitener @ delta), 2), by_term) + posterior
    near = noises.gaussian(4.0, second_moment.shape[1])
    prior = noises.windowed(second_moment, near) / noises.windowed(
        xp.ones_like(second_moment[:1]), near
    )

    delta = xp.reshape(xp.cast(delta, dtype), (-1, delta.shape[1], antennas, _TERMS, streams))
    delta = noises.on_subcarriers(xp.transpose(delta, (0, 2, 4, 3, 1)), size, carriers, 4)
    return (
        xp.constant(basis.T.astype(dtype), weight) @ (delta * ramp[:, None, :, None]),
        posterior,
        prior,
    )


def soft_symbols(llr: Array) -> tuple[Array, Array]:
    """The mean and the variance [...] of QAM symbols with independent bits of LLRs [...,m]."""
    xp, num_bits = library(llr), llr.shape[-1]
    signs = xp.tanh(llr * -0.5)
    mean = square = xp.zeros_like(signs[..., :2])
    for i in range(num_bits // 2):  # TS 38.211, 5.1: a level is ±(2ⁿ ∓ (2ⁿ⁻¹ ∓ ...)) on each axis
        level, sign = 2.0**i, signs[..., num_bits - 2 * i - 2 : num_bits - 2 * i]
        mean, square = sign * (level - mean), level**2 - 2 * level * mean + square
    energy = 2 * (2**num_bits - 1) / 3
    variance = xp.maximum(xp.sum(square - mean * mean, -1), 0.0) / energy
    mean = mean / math.sqrt(energy)
    return xp.complex(mean[..., 0], mean[..., 1]), variance

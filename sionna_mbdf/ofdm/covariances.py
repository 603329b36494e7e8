"""Learning a channel's covariances over delay, space and time from the pilots of one slot.

The pilots `z` [B,K,2M,P,W,R] have noise of unit variance. They hold the real parts of M antennas
and then the imaginary parts; `pilots.py` names the other axes. Each stream of each slot is on its
own, and its covariance is the Kronecker product of three factors.
"""

import math

import numpy as np

from ..engines.arrays import Array, library
from .pilots import Tables

_ROUNDS = 3  # of learning the delay profile; more would fit the noise


def times_j(z: Array) -> Array:
    """The product with the imaginary unit."""
    antennas = z.shape[2] // 2
    return library(z).concatenate([-z[:, :, antennas:], z[:, :, :antennas]], axis=2)


def by_parts(z: Array) -> Array:
    """Complex `z` [B,K,M,...] with its real and imaginary parts on the antennas' axis."""
    xp = library(z)
    return xp.concatenate([xp.real(z), xp.imag(z)], axis=2)


def as_rows(z: Array) -> Array:
    """[B,K,2M·P·W,R]"""
    return library(z).reshape(z, (-1, z.shape[1], math.prod(z.shape[2:-1]), z.shape[-1]))


def shaped_like(rows: Array, z: Array) -> Array:
    """Undo `as_rows(z)` for `rows` of any length."""
    return library(rows).reshape(rows, (-1, *z.shape[1:-1], rows.shape[-1]))


def mixed(matrix: Array, z: Array, axis: int) -> Array:
    """Σ_j matrix[...,i,j] · z[...,j,...] along an `axis` of `z`, with the earlier ones as batch."""
    xp = library(z)
    flat = xp.reshape(z, (-1, *z.shape[1 : axis + 1], math.prod(z.shape[axis + 1 :])))
    return xp.reshape(matrix @ flat, (-1, *z.shape[1:]))


def _transposed(x: Array) -> Array:
    return library(x).swapaxes(x, -1, -2)


def _sum_of_squares(rows: Array) -> Array:
    """[B,K,1,n] over the rows of [B,K,...,n]."""
    return library(rows).einsum("bkrn,bkrn->bkn", rows, rows)[:, :, None]


def _power(rows: Array) -> Array:
    """The mean power [B,K,1,n] of the complex numbers in each column."""
    return _sum_of_squares(rows) * (2 / rows.shape[2])


def _signal_covariance(t: Tables, profile: Array) -> Array:
    """A·diag(γ)·Aᵀ, [B,K,R,R], for the dictionary A and the delay profile γ."""
    root = t.dictionary * library(profile).sqrt(profile)
    return root @ _transposed(root)


def _first_profile(t: Tables, z: Array, size: int) -> tuple[Array, Array]:
    """A delay profile [B,K,1,D] to start from, and its total power, for `size` pilots a window.

    It is the periodogram, weighted by what is likely around the strongest path.
    """
    xp = library(z)
    rows, looks = as_rows(z), z.shape[2] // 2 * z.shape[4]
    excess = xp.sum(_power(rows) - 1, axis=-1, keepdims=True) / size
    total = xp.maximum(excess, 0.1 / math.sqrt(looks * z.shape[3] * size))
    periodogram = _power(rows @ t.dictionary) / size
    # The log-likelihood of a lone path at each delay, with the other paths as further noise.
    evidence = looks / 2 * periodogram / (1 + 0.05 * xp.logsumexp(periodogram, -1, keepdims=True))
    prior = xp.softmax(evidence + t.peak_log_prior) @ t.profiles
    profile = xp.maximum(periodogram - 1, 0.1) * (prior + 1e-15)  # subnormal numbers would be slow
    return profile * (total / xp.sum(profile, axis=-1, keepdims=True)), total


def learn_profile(t: Tables, z: Array, size: int) -> tuple[Array, Array]:
    """The delay profile γ [B,K,1,D] by sparse Bayesian learning, and the taps [B,K,2M,P,W,D].

    With C = A·diag(γ)·Aᵀ + I, MacKay's update multiplies γ by E|aᵀC⁻¹z|² / aᵀC⁻¹a. A power of
    that factor gets there in fewer steps, but may overshoot the total power. The taps are those
    under the last profile but one.
    """
    xp, (profile, total) = library(z), _first_profile(t, z, size)
    rank, num_delays = t.dictionary.shape[1:]
    columns = xp.concatenate([t.dictionary + 0 * profile, _transposed(as_rows(z))], axis=-1)
    for _ in range(_ROUNDS):
        covariance = _signal_covariance(t, profile) + xp.constant(np.eye(rank), z)
        white = xp.whitened(covariance, columns)
        white_a, white_z = white[..., :num_delays], white[..., num_delays:]
        matched, previous = _transposed(white_z) @ white_a, profile
        factor = _power(matched) / _sum_of_squares(white_a)
        profile = xp.minimum(profile * (factor + 0.01) ** 1.4, 2 * total)
        profile = profile * xp.minimum(4 * total / xp.sum(profile, axis=-1, keepdims=True), 1)
    return profile, shaped_like(matched * previous, z)


def time_gap(t: Tables) -> Array:
    """The mean distance between several pilot times."""
    return (t.times[-1] - t.times[0]) / (t.times.shape[0] - 1)


def frequency_offset(taps: Array, delay_gains: Array, gap: Array) -> Array:
    """The phase [B,K] by which a stream turns per symbol, for pilot times `gap` apart.

    Fading alone turns n independent paths of correlation ρ by an angle of variance (1−ρ²)/(2nρ²).
    Following that would add error between the pilots, so only an angle well beyond it counts.
    """
    xp = library(taps)
    earlier, later = taps[:, :, :, :-1], taps[:, :, :, 1:]

    def inner(a: Array, b: Array) -> Array:
        return xp.einsum("bkmpwd,bkmpwd->bk", a, b)

    norm = xp.sqrt((inner(earlier, earlier) + 1e-6) * (inner(later, later) + 1e-6))
    re, im = inner(later, earlier) / norm, inner(later, times_j(earlier)) / norm
    angle, coherence = xp.arctan2(im, re + 1e-6), re * re + im * im
    shares = (delay_gains + 1e-3) / xp.sum(delay_gains + 1e-3, axis=-1, keepdims=True)
    chance = (1 - coherence) * xp.sum(shares * shares, -1) / (taps.shape[2] * taps.shape[4])
    evidence = (coherence * angle * angle) ** 4
    return angle / gap * evidence / (evidence + (5 * chance) ** 4 + 1e-18)


def turned(z: Array, phase: Array) -> Array:
    """`z` times exp(j·phase), for a `phase` [B,K,P or 1]."""
    xp = library(z)
    phase = phase[:, :, None, :, None, None]
    return z * xp.cos(phase) + times_j(z) * xp.sin(phase)


def unmix(t: Tables, z: Array, taps: Array, scale: Array, offset: Array) -> Array:
    """The pilots without the leak of cover codes, given their `taps` and the noise's `scale`.

    A code cancels the other stream only where its channel is constant. For a path that turns by
    ±φ over the code's two subcarriers, the pilots hold cos φ·h ∓ j·sin φ·h', a unitary mix of both
    streams. Over two symbols, they hold half of the other's derivative.
    """
    others = mixed(t.leaks[0], taps * scale, axis=1) / scale
    change = as_rows(taps) * t.own_gain + as_rows(times_j(others)) * t.leak_gain
    z = z + shaped_like(change @ _transposed(t.dictionary), z)
    if t.leaks.shape[0] == 1:
        return z
    phase = offset[..., None] * t.times
    slope = turned(mixed(t.slope, turned(z, -phase), axis=3), phase)
    slope = slope + times_j(z) * offset[:, :, None, None, None, None]
    return z - mixed(t.leaks[1], slope * scale, axis=1) / (2 * scale)


def over_delay(t: Tables, profile: Array) -> tuple[Array, Array]:
    """The gains [B,K,R] and modes [B,K,R,R] of a window's pilots."""
    return library(profile).eigh(_signal_covariance(t, profile))


def excess_noise(z: Array, delay_gains: Array) -> Array:
    """The factor [B,K,1], at least 1, by which `z` in the delay modes exceeds the assumed noise.

    Paths beyond all delays must count as noise, or the filter would amplify them without bound.
    """
    xp = library(z)
    free = 1 / (delay_gains + 1)
    residual = xp.sum(_power(as_rows(z))[:, :, 0] * free * free, axis=-1, keepdims=True)
    return xp.maximum(residual / xp.sum(free, axis=-1, keepdims=True) - 0.5, 1)


def over_space(z: Array, delay_gains: Array) -> tuple[Array, Array]:
    """The gains [B,K,2M] and modes [B,K,2M,2M] of the antennas, from `z` in the delay modes.

    A slot shows few independent paths. So the antennas' powers shrink towards their mean, and their
    correlations towards zero, as far as chance explains them. Weak paths may come from anywhere,
    hence a floor.
    """
    xp = library(z)
    antennas, times, windows = z.shape[2] // 2, z.shape[3], z.shape[4]
    gains = delay_gains + 1e-3
    weights = gains / (gains + 1) ** 2
    weights = weights / xp.sum(weights * gains, axis=-1, keepdims=True)
    u = z * xp.sqrt(weights / (times * windows))[:, :, None, None, None]
    u = xp.reshape(u, (-1, *z.shape[1:3], math.prod(z.shape[3:])))
    u = xp.concatenate([u, times_j(u)], axis=-1)
    eye = xp.constant(np.eye(2 * antennas), z)
    sample = u @ _transposed(u)
    sample = sample - eye * xp.sum(weights, axis=-1)[..., None, None]
    powers = xp.maximum(xp.sum(sample * eye, axis=-1), 0.0) + 1e-6
    mean = xp.mean(powers, axis=-1, keepdims=True)
    variance = xp.sum((weights * (gains * mean + 1)) ** 2, axis=-1, keepdims=True) / windows

    def chance(squares: Array, expected: Array) -> Array:
        return (expected / xp.maximum(xp.mean(squares, -1, keepdims=True), expected)) ** 2

    powers = powers + (mean - powers) * chance((powers - mean) ** 2, 2 * variance) ** 2
    shrinkage = chance(xp.sum(sample * sample * (1 - eye), axis=-1), 1.2 * antennas * variance)[
        ..., None
    ]
    values, modes = xp.eigh(sample + (eye * powers[..., None] - sample) * shrinkage)
    return values + 0.01 * xp.sum(powers[..., None] * modes * modes, axis=2), modes


def over_time(t: Tables, z: Array, gains: Array) -> tuple[Array, Array, Array]:
    """The gains [B,K,P] and modes [B,K,P,P] of the pilot times, and the latter's correlation
    [B,K,O,P] with every symbol, from `z` in the modes of space and delay with `gains` [B,K,2M,R].

    The correlation is the mean over the posterior of the Doppler spread.
    """
    xp = library(z)
    times, windows, gains = z.shape[3], z.shape[4], gains + 1e-3
    weights = gains / ((1 + 0.01 * gains) * (1 + gains))
    weights = weights / xp.sum(weights, axis=(2, 3), keepdims=True)
    sample = xp.einsum("bkmpwr,bkmqwr->bkpq", z * weights[:, :, :, None, None], z) * (2 / windows)
    mode_powers = xp.einsum("bkpq,pqsi->bksi", sample, t.time_modes)
    signal = xp.maximum(xp.mean(mode_powers[:, :, :1], axis=-1, keepdims=True) - 1, 0.0)
    expected = t.time_gains * signal + 1
    looks = windows / 2 / xp.sum(weights * weights, axis=(2, 3))[..., None]
    misfit = xp.sum(mode_powers / expected + xp.log(expected), axis=-1)
    score = t.spread_log_prior - looks * misfit
    posterior = xp.softmax(score) if times > 1 else xp.ones_like(score)
    correlation = xp.einsum("bks,sop->bkop", posterior, t.correlations)
    values, modes = xp.eigh(correlation[:, :, :times])
    return values, modes, correlation[:, :, times:] @ modes

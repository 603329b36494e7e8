"""The smooth channel model: an LMMSE filter whose covariances are learned from the pilots."""

import math

import numpy as np

from ..engines.arrays import Array, abs2, library
from . import covariances
from .covariances import times_j
from .pilots import Tables

Indices = dict[str, np.ndarray]  # see `pilots.tables`

_ROUNDS = 3  # of learning the delay profile; more would fit the noise
_LEAST_NOISE = 1e-8  # relative to the pilots' power, so that the covariances can be factorised


def estimate(t: Tables, index: Indices, z: Array, noise: Array) -> tuple[Array, Array]:
    """The channel and its error [B,M,K,O,F], from pilots [B,K,M,P,n] with `noise` [B,K,M]."""
    xp = library(z)
    power = xp.mean(abs2(z), (2, 3, 4))[..., None]
    power = power + 1e-3 * (xp.sum(xp.abs(t.leaks), 0) @ power)  # with what `unmix` adds
    root = xp.sqrt(xp.maximum(noise, _LEAST_NOISE * power + 1e-30))
    scale = xp.concatenate([root, root], axis=-1)[..., None, None, None]
    z = xp.take(covariances.by_parts(z), index["windows"], -1) / scale
    size = z.shape[-1]
    z = xp.einsum("bkmpwn,kwnr->bkmpwr", xp.concatenate([z, times_j(z)], -1), t.to_real)

    profile, total = covariances.first_profile(t, z, size)
    for _ in range(_ROUNDS):
        profile, taps = covariances.refine_profile(t, z, profile, total)
    gains, modes = covariances.over_delay(t, profile)
    offset = xp.zeros_like(power[..., 0])
    if z.shape[3] > 1:
        offset = covariances.frequency_offset(taps, gains, covariances.time_gap(t))
    z = covariances.unmix(t, z, taps, scale, offset)
    z = covariances.turned(z, -offset[..., None] * t.times)
    z = xp.einsum("bkmpwr,bkrs->bkmpws", z, modes)
    excess = covariances.excess_noise(z, gains)
    more, profile = xp.sqrt(excess), profile / excess[..., None]
    z = z / more[..., None, None, None]
    return _filter(t, index, z, profile, gains / excess, modes, offset, root * more)


def _filter(t: Tables, index: Indices, z: Array, *learned: Array) -> tuple[Array, Array]:
    """The LMMSE estimate and its error variance, each [B,M,K,O,F].

    The pilots `z` are in the delay modes, over the noise's scale, and without frequency offset.
    In the eigenvectors of the three covariances, the filter is one gain for each coefficient.
    """
    xp, (profile, delay_gains, modes, offset, scale) = library(z), learned
    antennas = z.shape[2] // 2
    taps = xp.swapaxes(modes, 2, 3) @ (t.dictionary * profile)
    space_gains, space = covariances.over_space(z, delay_gains)
    z = xp.einsum("bkmn,bkmpwr->bknpwr", space, z)
    gains = space_gains[..., None] * delay_gains[:, :, None]
    time_gains, time, along = covariances.over_time(t, z, gains)
    gains = gains[:, :, :, None] * time_gains[:, :, None, :, None]
    share = space_gains[..., None, None] / (gains + 1)
    z = xp.einsum("bkpq,bknpwr->bknqwr", time, z) * share[:, :, :, :, None]

    space = space * xp.concatenate([scale, scale], axis=-1)[..., None]
    response = xp.einsum("bkrd,kdl->bkrl", taps, t.waves)
    h = xp.einsum("bkmqwr,bkrl->bkmqwl", xp.einsum("bkmn,bknqwr->bkmqwr", space, z), response)
    cos, sin = xp.split(h, 2, axis=-1)
    h = xp.reshape(cos + times_j(sin), (-1, *z.shape[1:4], math.prod(cos.shape[-2:])))
    h = xp.take(h, index["places"], axis=-1)
    h = xp.swapaxes(xp.concatenate([h, times_j(h)], axis=3), 1, 2)
    phase = offset[..., None, None] * xp.constant(
        np.arange(along.shape[2], dtype=float)[:, None], z
    )
    weights = xp.concatenate([along * xp.cos(phase), along * xp.sin(phase)], axis=-1)[:, None]

    # The prior variance less what the pilots explain.
    mix = space[:, :, :antennas] ** 2 * space_gains[:, :, None]
    cos, sin = xp.split(response * response, 2, axis=-1)
    explained = xp.einsum("bkmn,bknqr->bkmqr", mix, share)
    explained = xp.take(
        xp.einsum("bkmqr,bkrl->bmkql", explained, cos + sin), index["offsets"], axis=-1
    )
    prior = xp.swapaxes(xp.sum(mix, axis=-1) * xp.sum(profile * (1 + t.aliased), axis=-1), 1, 2)
    variance = prior[..., None, None] - (along * along)[:, None] @ explained
    return xp.complex(weights @ h[:, :antennas], weights @ h[:, antennas:]), xp.maximum(
        variance, 0.0
    )

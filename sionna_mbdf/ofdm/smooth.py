"""The smooth channel model: an LMMSE filter whose covariances are learned from the pilots."""

import math

import numpy as np

from ..engines.arrays import Array, abs2, complex_dtype, library, phasor, times
from . import covariances
from .covariances import as_rows, mixed, shaped_like, times_j
from .pilots import Indices, Tables
from .separable import Separable, of_each_stream

# Lower bound on the noise over the pilots' power, so that the covariances can be factorised.
_LEAST_NOISE = 1e-8


def estimate(
    t: Tables, index: Indices, z: Array, noise: Array, dtype: str
) -> tuple[Separable, Separable]:
    """The channel in the precision `dtype`, and its error variance in float64.

    The pilots `z` are [B,K,M,P,n] in complex128, and their `noise` is [B,K,M].
    """
    xp = library(z)
    power = xp.mean(abs2(z), (2, 3, 4))[..., None]
    power = power + 1e-3 * (xp.sum(xp.abs(t.leaks), 0) @ power)  # with what `unmix` adds
    root = xp.sqrt(xp.maximum(noise, _LEAST_NOISE * power + 1e-30))
    scale = xp.concatenate([root, root], axis=-1)[..., None, None, None]
    z = xp.take(covariances.by_parts(z), index.windows, -1) / scale
    z = _in_real_form(t, z)

    profile, taps = covariances.learn_profile(t, z, index.windows.shape[1])
    gains, modes = covariances.over_delay(t, profile)
    offset = xp.zeros_like(power[..., 0])
    if z.shape[3] > 1:
        offset = covariances.frequency_offset(taps, gains, covariances.time_gap(t))
    z = covariances.unmix(t, z, taps, scale, offset)
    z = covariances.turned(z, -offset[..., None] * t.times)
    z = shaped_like(as_rows(z) @ modes, z)
    excess = covariances.excess_noise(z, gains)
    z = z / xp.sqrt(excess)[..., None, None, None]
    response = xp.swapaxes(modes, 2, 3) @ (t.dictionary * (profile / excess[..., None])) @ t.waves
    power = xp.sum(profile * (1 + t.aliased), axis=-1) / excess
    root = root * xp.sqrt(excess)
    return _filter(t, index, z, gains / excess, response, power, offset, root, dtype)


def _in_real_form(t: Tables, z: Array) -> Array:
    """[B,K,2M,P,W,R] from the windows' pilots [B,K,2M,P,W,N]; see `pilots.Tables.to_real`."""
    xp, (_, streams, parts, count, windows, size) = library(z), z.shape
    z = xp.concatenate([z, times_j(z)], -1)
    z = xp.swapaxes(xp.reshape(z, (-1, streams, parts * count, windows, 2 * size)), 2, 3)
    z = xp.swapaxes(z @ t.to_real, 2, 3)
    return xp.reshape(z, (-1, streams, parts, count, windows, z.shape[-1]))


def _filter(
    t: Tables,
    index: Indices,
    z: Array,
    delay_gains: Array,
    response: Array,
    power: Array,
    offset: Array,
    scale: Array,
    dtype: str,
) -> tuple[Separable, Separable]:
    """The LMMSE estimate and its error variance.

    The pilots `z` are in the delay modes, over the noise's `scale`, and without the frequency
    `offset`. `response` [B,K,R,2L] is each mode's covariance with the subcarriers, and `power`
    [B,K,1] the channel's. In the eigenvectors of the three covariances, the filter is one gain for
    each coefficient.
    """
    xp, antennas, half = library(z), z.shape[2] // 2, response.shape[-1] // 2
    space_gains, space = covariances.over_space(z, delay_gains)
    z = mixed(xp.swapaxes(space, 2, 3), z, axis=2)
    gains = space_gains[..., None] * delay_gains[:, :, None]
    time_gains, time, along = covariances.over_time(t, z, gains)
    gains = gains[:, :, :, None] * time_gains[:, :, None, :, None]
    share = space_gains[..., None, None] / (gains + 1)
    z = mixed(xp.swapaxes(time, 2, 3)[:, :, None], z, axis=3) * share[:, :, :, :, None]
    space = space * xp.concatenate([scale, scale], axis=-1)[..., None]
    z = mixed(space, z, axis=2)

    h = xp.cast(shaped_like(as_rows(z) @ response, z), dtype)
    h = xp.complex(h[:, :, :antennas], h[:, :, antennas:])
    h = xp.reshape(h, (-1, *h.shape[1:4], math.prod(h.shape[4:])))
    places = index.window_of * 2 * half + index.distances
    even, odd = of_each_stream(h, places), of_each_stream(h, places + half)
    sides = (1j * index.sides[:, None, None]).astype(complex_dtype(dtype))
    phase = offset[..., None] * xp.constant(np.arange(along.shape[2], dtype=float), z)
    weights = xp.cast(times(phasor(phase[..., None]), along), complex_dtype(dtype))
    channel = Separable(weights, even + odd * xp.constant(sides, z))

    # The prior variance less what the pilots explain.
    mix = space[:, :, :antennas] ** 2 * space_gains[:, :, None]
    explained = mix @ xp.reshape(share, (-1, *share.shape[1:3], math.prod(share.shape[3:])))
    explained = xp.reshape(explained, (-1, share.shape[1], antennas, *share.shape[3:]))
    squares = response[..., :half] ** 2 + response[..., half:] ** 2
    explained = shaped_like(as_rows(explained) @ squares, explained)
    prior = (xp.sum(mix, axis=-1) * power)[..., None, None] + 0 * explained[:, :, :, :1]
    in_band = of_each_stream(xp.concatenate([prior, explained], axis=3), index.distances)
    in_time = xp.concatenate([xp.ones_like(along[..., :1]), -along * along], axis=3)
    return channel, Separable(in_time, in_band)

"""The local channel model: a polynomial through each pilot's neighbours.

Its errors stay where they arise. Several windows compete at each pilot, and are judged by how well
they predict a pilot that they leave out. Pilots are [B,K,M,P,n], as `pilots.py` names the axes, and
each owns the cell of subcarriers around it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..engines.arrays import Array, abs2, angle, complex_dtype, library, phasor, real_dtype, times
from . import covariances
from .pilots import Combs, Tables

_CHUNK = 16  # pilots that are filtered at once, with as many on either side
# Gaussian windows: their width in pilots, and the degree of their polynomial. A quick estimate
# takes every other one.
_CENTRED = ((1.8, 2), (1.1, 2), (4.5, 2), (3.0, 2), (7.0, 0), (7.0, 2))
# Groups of resource blocks that may share a precoder: their size and start in subcarriers.
_GROUPS = ((12, 0), (24, 0), (24, 12), (48, 0))
_NEIGHBOURHOOD = 7.0  # the width in pilots over which the windows' errors are compared
_SHARPNESS = 25.0  # of that comparison
_MOST_PENALTY = 8.0  # in nats, so that a pilot beside a step can overrule its neighbourhood


class Bank(NamedTuple):
    """The filters of H windows, for J chunks of pilots."""

    inputs: np.ndarray  # [J,3·chunk] the pilots that each chunk reads
    taps: np.ndarray  # [J,3·chunk,4·H·chunk] for the value, slope, curvature and miss
    leverage: np.ndarray  # [H,n] the weight of a pilot in its own value
    neighbours: np.ndarray  # [J,3·chunk,chunk] the mean over a neighbourhood


class Fit(NamedTuple):
    """The polynomials of all pilots, without the phase ramp of the mean `delay`."""

    coefficients: Array  # [3,B,K,M,P,n]
    delay: Array  # [B,K] the phase from one subcarrier to the next
    miss: Array  # [B,K,M,P,n] each pilot less its prediction from the others
    leverage: Array  # [B,K,1,n]


@functools.lru_cache(16)
def bank(count: int, spacing: int, with_steps: bool, dtype: str) -> Bank:
    """The filters for a comb. Those `with_steps` include windows that end at an edge."""
    own = np.arange(math.ceil(count / _CHUNK) * _CHUNK).reshape(-1, _CHUNK, 1)
    others = own[:, :1] + np.arange(-_CHUNK, 2 * _CHUNK)
    own = np.minimum(own, count - 1)
    lag = others - own
    exists = (others >= 0) & (others < count) & (np.abs(lag) <= _CHUNK)
    centred = _CENTRED if with_steps else _CENTRED[::2]
    windows = [(np.exp(-0.5 * (lag / width) ** 2), degree) for width, degree in centred]
    if with_steps:
        windows += [((side * lag >= 0) & (side * lag <= 3), 1) for side in (-1, 1)]
        for size, start in _GROUPS:
            group = (others * spacing + start) // size == (own * spacing + start) // size
            windows += [(group, 1)] * (size >= 3 * spacing)
    weights = np.stack([window * exists for window, _ in windows])
    # A polynomial needs two more pilots than its degree, or one that is left out tells nothing.
    degrees = np.minimum(
        np.array([d for _, d in windows])[:, None, None], (weights > 0).sum(-1) - 2
    )
    powers = np.arange(3)[:, None]
    basis = lag[..., None, :] ** powers * (powers <= np.maximum(degrees, 0)[..., None, None])
    weighted = basis * weights[..., None, :]
    taps = np.linalg.inv(weighted @ basis.swapaxes(-1, -2) + 1e-9 * np.eye(3)) @ weighted
    leverage = np.minimum(np.sum(taps[..., 0, :] * (lag == 0), -1), 0.999)
    predicting = taps[..., 0, :] * (lag != 0) / (1 - leverage[..., None])
    taps = np.concatenate([taps, ((lag == 0) - predicting)[..., None, :]], -2).transpose(
        1, 4, 3, 0, 2
    )
    near = np.exp(-0.5 * (lag / _NEIGHBOURHOOD) ** 2) * exists
    return Bank(
        np.clip(others[:, 0], 0, count - 1),
        np.ascontiguousarray(taps.reshape(len(own), 3 * _CHUNK, -1), dtype),
        leverage.reshape(len(windows), -1)[:, :count],
        np.ascontiguousarray((near / near.sum(-1, keepdims=True)).swapaxes(1, 2), dtype),
    )


def _filtered(x: Array, inputs: np.ndarray, taps: np.ndarray) -> Array:
    """[J,rows,columns of `taps`] from real `x` [...,n]."""
    xp = library(x)
    rows = xp.swapaxes(xp.take(xp.reshape(x, (-1, x.shape[-1])), inputs, 1), 0, 1)
    return rows @ xp.constant(taps, x)


def _unchunked(x: Array, count: int) -> Array:
    """[...,n] from [J,...,chunk]."""
    xp = library(x)
    x = xp.moveaxis(x, 0, -2)
    return xp.reshape(x, (-1, *x.shape[1:-2], x.shape[-2] * _CHUNK))[..., :count]


def nearby_mean(x: Array, filters: Bank) -> Array:
    """The mean of `x` [B,...,n] over each pilot's neighbourhood."""
    found = _unchunked(_filtered(x, filters.inputs, filters.neighbours), x.shape[-1])
    return library(x).reshape(found, (-1, *x.shape[1:]))


def centres(combs: Combs) -> np.ndarray:
    """The frequency [K,n] of each pilot."""
    return combs.frequencies[combs.carriers].mean(-1)


def fit(combs: Combs, filters: Bank, z: Array) -> Fit:
    """Fit the pilots. The antennas should have like powers."""
    xp, (_, streams, antennas, symbols, count) = library(z), z.shape
    products = (
        xp.mean(z[..., 1:] * xp.conj(z[..., :-1]), (2, 3)) if count > 1 else z[:, :, 0, 0] * 0
    )
    products = times(products, 1 / xp.sqrt(abs2(products) + 1e-20))  # or a tone would rule
    delay = angle(xp.cast(xp.sum(products, -1), "complex128")) / combs.spacing
    ramp = _ramp(delay, centres(combs), z)
    each = _filtered(covariances.by_parts(z * xp.conj(ramp)), filters.inputs, filters.taps)
    windows, rows = len(filters.leverage), 2 * antennas * symbols
    each = xp.reshape(each, (len(filters.inputs), -1, streams, rows, 4, windows, _CHUNK))
    misses = each[:, :, :, :, 3]
    costs = xp.log(xp.mean(misses * misses, 3) + 1e-20)  # [J,B,K,H,chunk]
    nearby = nearby_mean(_unchunked(costs, count), filters) * _SHARPNESS
    penalty = xp.minimum(nearby - xp.min(nearby, axis=2, keepdims=True), _MOST_PENALTY)
    looks = min(antennas * symbols, 4)
    weights = xp.softmax(-penalty - 0.75 * looks * _unchunked(costs, count), 2)
    leverage = xp.sum(xp.cast(weights, "float64") * xp.constant(filters.leverage, z), 2, True)
    weights = xp.take(weights, filters.inputs[:, _CHUNK : 2 * _CHUNK], 3)
    mixed = _unchunked(xp.weighted_sum("jbkrchn,bkhjn->jbkrcn", each, weights), count)
    mixed = xp.reshape(mixed, (-1, streams, 2, antennas, symbols, 4, count))
    mixed = xp.moveaxis(xp.complex(mixed[:, :, 0], mixed[:, :, 1]), 4, 0)
    return Fit(mixed[:3], delay, mixed[3] * ramp, leverage)


def _ramp(delay: Array, frequencies: np.ndarray, like: Array) -> Array:
    """[B,K,1,1,n] the phase of a `delay` at the `frequencies`, in the dtype of `like`."""
    xp = library(like)
    phase = delay[..., None] * xp.constant(frequencies * 1.0, delay)
    return xp.cast(phasor(phase), complex_dtype(real_dtype(like)))[:, :, None, None]


def estimate(combs: Combs, t: Tables, found: Fit, error: Array) -> tuple[Array, Array]:
    """The channel and its error variance [B,M,K,O,F], in the precision of the fit.

    `error` [B,K,M,n or 1] is the variance of the fit at the pilots.
    """
    xp, spacing, places = library(error), combs.spacing, centres(combs)
    value, slope, curvature = (found.coefficients[i] for i in range(3))
    real = real_dtype(value)
    if (distance := np.ptp(combs.carriers[0, 0])) > 0:
        # A cover code leaves half of the other stream's change between its two subcarriers.
        ramp, turn = _ramp(found.delay, places, value), found.delay[..., None, None, None] * spacing
        change = (slope + 1j * times(value, turn)) * ramp
        leaks = xp.cast(t.leaks[0] * (distance / spacing / 2), complex_dtype(real))
        leaked = leaks @ xp.reshape(change, (-1, change.shape[1], math.prod(change.shape[2:])))
        value = value - xp.reshape(leaked, (-1, *change.shape[1:])) * xp.conj(ramp)
    cells = np.minimum(np.arange(len(combs.frequencies)) // spacing, places.shape[1] - 1)
    lag = xp.constant((combs.frequencies - places[:, cells])[:, None, None] / spacing, error)
    constant, linear, square = (xp.take(x, cells, -1) for x in (value, slope, curvature))
    h = constant + times(linear + times(square, lag), lag)
    h = h * _ramp(found.delay, combs.frequencies, h)
    weights, unexplained = _over_time(t, value, error)
    h = xp.cast(weights, complex_dtype(real))[:, None] @ xp.swapaxes(h, 1, 2)
    terms = xp.sum(abs2(weights), -1, True)[:, :, None], error[:, :, :, None], unexplained
    gain, error, unexplained = (xp.cast(xp.swapaxes(x, 1, 2), real) for x in terms)
    return h, gain * (error if error.shape[-1] == 1 else xp.take(error, cells, -1)) + unexplained


def _over_time(t: Tables, value: Array, error: Array) -> tuple[Array, Array]:
    """The Wiener filter [B,K,O,P] from the pilot times, and the variance [B,K,M,O,1] it misses."""
    xp, stride = library(error), math.ceil(value.shape[-1] / 16)
    value = xp.cast(value[..., ::stride], "complex128")
    noise = xp.mean(error, -1, True)[..., None]
    z = covariances.by_parts(times(value, 1 / xp.sqrt(noise)))[:, :, :, :, None]
    snr = xp.maximum(2 * xp.mean(z * z, (2, 3, 4, 5)) - 1, 0.01)[..., None]
    offset = xp.zeros_like(snr[..., 0])
    if z.shape[3] > 1:
        offset = covariances.frequency_offset(z, snr, covariances.time_gap(t))
        z = covariances.turned(z, -offset[..., None] * t.times)
    z = z[..., :: math.ceil(z.shape[-1] / 4)]  # neighbouring values are not independent
    gains, modes, along = covariances.over_time(t, z, snr[..., None] + 0 * z[:, :, :, 0, 0])
    shares = along * (snr / (gains * snr + 1))[:, :, None]
    weights = shares @ xp.swapaxes(modes, -1, -2)
    missed = 1 - xp.sum(shares * along, -1, True) - xp.sum(weights**2, -1, True) / snr[..., None]
    lags = xp.constant(np.arange(along.shape[2], dtype=float)[:, None], z) - t.times
    power = xp.mean(abs2(value), (3, 4), True)
    turned = times(phasor(offset[..., None, None] * lags), weights)
    return turned, power * xp.maximum(missed, 0.0)[:, :, None]

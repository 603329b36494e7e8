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
from .separable import Separable

# Pilots that are filtered at once. A filter reads as many more on either side.
_CHUNK = 16
# Gaussian windows: their width in pilots, and the degree of their polynomial. A quick estimate
# takes every other one.
_CENTRED = ((1.8, 2), (1.1, 2), (4.5, 2), (3.0, 2), (7.0, 0), (7.0, 2))
# Groups of resource blocks that may share a precoder: their size and start in subcarriers.
_GROUPS = ((12, 0), (24, 0), (24, 12), (48, 0))
# Width in pilots of the neighbourhood over which the windows' errors are compared.
_NEIGHBOURHOOD = 7.0
# A window's weight falls with this power of its error in the neighbourhood.
_SHARPNESS = 25.0
# Largest such penalty in nats, so that a pilot beside a step can overrule its neighbourhood.
_MOST_PENALTY = 8.0


class Bank(NamedTuple):
    """The filters of H windows, for J chunks of pilots."""

    inputs: np.ndarray  # [J,3·chunk] the pilots that each chunk reads
    miss_taps: np.ndarray  # [J,3·chunk,H·chunk] for a pilot less its prediction from the others
    taps: np.ndarray | None  # [J,3·chunk,H·3·chunk] for the value, slope and curvature at steps
    leverage: np.ndarray  # [H,n] the weight of a pilot in its own value
    neighbours: np.ndarray  # [J,3·chunk,chunk] the mean over a neighbourhood


class Fit(NamedTuple):
    """The mix of windows at each pilot, and how well it predicts."""

    chunks: Array  # [J,B·K·2M·P,3·chunk] the pilots without the phase ramp of the mean `delay`
    value: Array  # [B,K,M,P,n] the same, each averaged with its prediction by its `leverage`
    weights: Array  # [J,B,K,H,chunk] of the windows
    delay: Array  # [B,K] the phase from one subcarrier to the next
    miss: Array  # [B,K,M,P,n] each pilot less its prediction from the others
    leverage: Array  # [B,K,1,n]


@functools.lru_cache(16)
def bank(count: int, spacing: int, with_steps: bool, dtype: str) -> Bank:
    """The filters for a comb. Those `with_steps` include windows that end at an edge."""
    starts = np.arange(0, count, _CHUNK)
    inputs = np.clip(starts[:, None] + np.arange(-_CHUNK, 2 * _CHUNK), 0, count - 1)
    # Chunks that lie alike to the band's edges and to the groups have the same filters.
    kinds = starts > 0, np.minimum(count - starts, 2 * _CHUNK), starts * spacing % _GROUPS[-1][0]
    _, examples, kind = np.unique(kinds, return_index=True, return_inverse=True, axis=1)
    starts, kind = starts[examples, None, None], kind.ravel()
    others = starts + np.arange(-_CHUNK, 2 * _CHUNK)
    centre = np.minimum(starts + np.arange(_CHUNK)[:, None], count - 1)
    lag = others - centre
    exists = (others >= 0) & (others < count) & (np.abs(lag) <= _CHUNK)
    centred = _CENTRED if with_steps else _CENTRED[::2]
    windows = [(np.exp(-0.5 * (lag / width) ** 2), degree) for width, degree in centred]
    if with_steps:
        windows += [((side * lag >= 0) & (side * lag <= 3), 1) for side in (-1, 1)]
        for size, start in _GROUPS:
            group = (others * spacing + start) // size == (centre * spacing + start) // size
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
    near = np.exp(-0.5 * (lag / _NEIGHBOURHOOD) ** 2) * exists

    def by_chunk(x: np.ndarray) -> np.ndarray:
        return x.astype(dtype).reshape(len(starts), 3 * _CHUNK, -1).take(kind, 0)

    return Bank(
        inputs,
        by_chunk(((lag == 0) - predicting).transpose(1, 3, 0, 2)),
        by_chunk(taps.transpose(1, 4, 0, 3, 2)) if with_steps else None,
        leverage[:, kind].reshape(len(windows), -1)[:, :count],
        by_chunk((near / near.sum(-1, keepdims=True)).swapaxes(1, 2)),
    )


def _chunked(x: Array, filters: Bank) -> Array:
    """[J,rows,3·chunk] from real `x` [...,n]."""
    xp = library(x)
    return xp.swapaxes(xp.take(xp.reshape(x, (-1, x.shape[-1])), filters.inputs, 1), 0, 1)


def _unchunked(x: Array, count: int) -> Array:
    """[...,n] from [J,...,chunk]."""
    xp = library(x)
    last = len(x.shape) - 1
    x = xp.transpose(x, (*range(1, last), 0, last))
    return xp.reshape(x, (-1, *x.shape[1:-2], x.shape[-2] * _CHUNK))[..., :count]


def nearby_mean(x: Array, filters: Bank) -> Array:
    """The mean of `x` [B,...,n] over each pilot's neighbourhood."""
    xp = library(x)
    means = _unchunked(_chunked(x, filters) @ xp.constant(filters.neighbours, x), x.shape[-1])
    return xp.reshape(means, (-1, *x.shape[1:]))


def fit(combs: Combs, filters: Bank, z: Array) -> Fit:
    """Weigh the windows at each pilot. The antennas should have like powers."""
    xp, (_, streams, antennas, symbols, count) = library(z), z.shape
    products = (
        xp.mean(z[..., 1:] * xp.conj(z[..., :-1]), (2, 3)) if count > 1 else z[:, :, 0, 0] * 0
    )
    products = times(products, 1 / xp.sqrt(abs2(products) + 1e-20))  # or a tone would rule
    delay = angle(xp.cast(xp.sum(products, -1), "complex128")) / combs.spacing
    ramp = _ramp(delay, combs.centres, z)
    z = z * xp.conj(ramp)
    chunks = _chunked(covariances.by_parts(z), filters)
    rows, windows = 2 * antennas * symbols, len(filters.leverage)
    misses = chunks @ xp.constant(filters.miss_taps, z)
    misses = xp.reshape(misses, (len(filters.inputs), -1, streams, rows, windows * _CHUNK))
    costs = xp.log(xp.einsum("jbkrn,jbkrn->jbkn", misses, misses) / rows + 1e-20)
    costs = xp.reshape(costs, (len(filters.inputs), -1, streams, windows, _CHUNK))
    costs = _unchunked(costs, count)
    nearby = nearby_mean(costs, filters) * _SHARPNESS
    penalty = xp.minimum(nearby - xp.min(nearby, axis=2, keepdims=True), _MOST_PENALTY)
    looks = min(antennas * symbols, 4)
    weights = xp.softmax(-penalty - 0.75 * looks * costs, 2)
    leverage = xp.sum(xp.cast(weights, "float64") * xp.constant(filters.leverage, z), 2, True)
    weights = xp.take(weights, filters.inputs[:, _CHUNK : 2 * _CHUNK], 3)
    weights = xp.transpose(weights, (3, 0, 1, 2, 4))
    miss = _over_windows(misses, weights, z.shape, 1)[:, :, :, :, 0]
    value = z - times(miss, 1 - leverage[:, :, None])
    return Fit(chunks, value, weights, delay, miss * ramp, leverage)


def _over_windows(outputs: Array, weights: Array, shape: tuple[int, ...], kinds: int) -> Array:
    """The weighted sum [B,K,M,P,kinds,n] of the filters' `outputs`, for pilots of that `shape`."""
    xp, (_, streams, antennas, symbols, count) = library(outputs), shape
    rows, num_chunks = 2 * antennas * symbols, weights.shape[0]
    weights = xp.concatenate([weights] * kinds, axis=4)  # NumPy is the faster, the longer that axis
    outputs = xp.reshape(outputs, (num_chunks, -1, streams, rows, *weights.shape[3:]))
    total = xp.einsum("jbkrhn,jbkhn->jbkrn", outputs, weights)
    total = _unchunked(xp.reshape(total, (num_chunks, -1, kinds, _CHUNK)), count)
    total = xp.reshape(total, (-1, streams, 2, antennas, symbols, kinds, count))
    return xp.complex(total[:, :, 0], total[:, :, 1])


def _ramp(delay: Array, frequencies: np.ndarray, like: Array) -> Array:
    """[B,K,1,1,n] the phase of a `delay` at the `frequencies`, in the dtype of `like`."""
    xp = library(like)
    turns = delay[..., None] * xp.constant(frequencies / (2 * np.pi), delay)
    turns = xp.cast(turns - xp.round(turns), real_dtype(like))  # small enough for single precision
    return phasor(turns * (2 * np.pi))[:, :, None, None]


def _polynomials(filters: Bank, fit: Fit, scale: Array) -> list[Array]:
    """The value, slope and curvature [B,K,M,P,n] at each pilot, times `scale`."""
    xp, count = library(scale), fit.miss.shape[-1]
    if filters.taps is not None:
        outputs = fit.chunks @ xp.constant(filters.taps, scale)
        terms = times(_over_windows(outputs, fit.weights, fit.miss.shape, 3), scale[..., None])
        return [terms[:, :, :, :, i] for i in range(3)]
    # Without steps, the parabola through three neighbouring values serves as well.
    value = times(fit.value, scale)
    if count < 3:
        return [value, 0 * value, 0 * value]
    steps = value[..., 1:] - value[..., :-1]
    bends = (steps[..., 1:] - steps[..., :-1]) * 0.5
    curvature = xp.concatenate([bends[..., :1], bends, bends[..., -1:]], -1)
    first_slope = steps[..., :1] - bends[..., :1]
    return [value, xp.concatenate([first_slope, steps + curvature[..., 1:]], -1), curvature]


def estimate(
    combs: Combs, t: Tables, filters: Bank, fit: Fit, error: Array, scale: Array
) -> tuple[Separable, Separable]:
    """The channel in the precision of the `fit`, and its error variance in float64.

    `error` [B,K,M,n or 1] is the variance of the fit at the pilots. The channel is that of the
    pilots times `scale` [B,1,M,1,1], to which `error` refers too.
    """
    xp, spacing, real = library(error), combs.spacing, real_dtype(fit.miss)
    value, slope, curvature = _polynomials(filters, fit, scale)
    if (distance := np.ptp(combs.carriers[0, 0])) > 0:
        # A cover code leaves half of the other stream's change between its two subcarriers.
        ramp = _ramp(fit.delay, combs.centres, value)
        change = (slope + 1j * times(value, fit.delay[..., None, None, None] * spacing)) * ramp
        leaks = xp.cast(t.leaks[0] * (distance / spacing / 2), complex_dtype(real))
        value = value - covariances.mixed(leaks, change, axis=1) * xp.conj(ramp)
    cells = combs.cells
    lag = (combs.frequencies - combs.centres[:, cells])[:, None, None] / spacing
    lag = xp.constant(lag.astype(complex_dtype(real)), error)
    constant, linear, square = (xp.take(x, cells, -1) for x in (value, slope, curvature))
    h = (constant + (linear + square * lag) * lag) * _ramp(fit.delay, combs.frequencies, value)
    weights, power, missed = _over_time(t, value, error)
    error = (error if error.shape[-1] == 1 else xp.take(error, cells, -1))[:, :, :, None]
    error = Separable(xp.sum(abs2(weights), -1, True), error).plus(
        Separable(missed, power + 0 * error)
    )
    return Separable(xp.cast(weights, complex_dtype(real)), h), error


def _over_time(t: Tables, value: Array, error: Array) -> tuple[Array, Array, Array]:
    """The Wiener filter [B,K,O,P] from the pilot times, the channel's power [B,K,M,1,1], and the
    share [B,K,O,1] of it that the filter misses.
    """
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
    return turned, power, xp.maximum(missed, 0.0)

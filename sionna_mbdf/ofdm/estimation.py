"""The channel from least-squares estimates at the pilots, for the arrays of either engine.

The smooth model is the better one where it holds. So pilots that stand out are cleaned first, the
noise level is checked against the pilots, and the local model takes over where it predicts them
clearly better.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from ..engines.arrays import Array, abs2, complex_dtype, library, phasor, real_dtype, times
from . import local, pilots, smooth

_LEAST_NOISE = 1e-10  # relative to an antenna's power
_QUANTILE = 0.35  # of the pilots must be free of interference
_OUTLIER = 8.0  # a pilot is cleaned if it misses by this many times the usual power
_DIFFERENCES = 6  # the order of the high-pass filter that measures the noise
# A selective channel raises the measured noise. So however many pilots there are, a hint is doubted
# only as if there were this many.
_MOST_LOOKS = 16
_CLEARLY = 1.35  # how much worse the smooth model must predict to be replaced


class Estimate(NamedTuple):
    """The channel `h` and its error variance [B,M,K,O,F], and the `noise` variance [B,M]."""

    h: Array
    error: Array
    noise: Array


def _typical(x: Array, looks: int) -> Array:
    """Over the last axis, the mean of powers of `looks` complex Gaussians, but for outliers.

    It follows from a low quantile by Wilson and Hilferty's formula, so most may be outliers.
    """
    xp, count = library(x), x.shape[-1]
    rank, spread = int(_QUANTILE * count), 1 / (9 * looks)
    deviation = NormalDist().inv_cdf((rank + 0.6) / (count + 0.2))
    return xp.sort(x, axis=-1)[..., rank] / (1 - spread + deviation * spread**0.5) ** 3


def _if_significant(ratio: Array, looks: float) -> Array:
    """A measured `ratio` of powers, or 1 as far as chance explains it."""
    xp = library(ratio)
    log = xp.log(ratio)
    surprise = (log * log * (looks / 9)) ** 3  # one at three standard deviations
    return xp.exp(log * surprise / (1 + surprise))


class Model:
    """The estimators for one pilot pattern. B counts slots and receivers.

    Their input is `raw` [B,K,M,P,n], the least-squares estimates averaged over cover codes, and
    the `told` variance of those, [B,K,M], or `None`.
    """

    def __init__(
        self, layout: PilotPattern | ResourceGrid, doppler: float, is_dmrs: bool, is_raw: bool
    ) -> None:
        self.combs = combs = pilots.find_combs(layout, is_dmrs, is_raw)
        self._tables, self._index = pilots.tables(combs, doppler)
        self._count = combs.members.shape[2]
        powers = np.abs(combs.values.ravel()[combs.members].astype(complex)) ** 2
        # The variance [K,1] of a stream's pilots, per unit of noise on the grid.
        self.noise_gain = (1 / powers).mean((1, 2, 3, 4))[:, None] / powers[0, 0, 0].size

    def quick(self, raw: Array, told: Array | None, dtype: str) -> Estimate:
        """The local model alone, for a smooth channel. It takes a fraction of the time."""
        xp, (z, unit, valid) = library(raw), self._normalised(raw, dtype)
        found = local.fit(self.combs, self._bank(False, dtype), z)
        leverage = xp.mean(found.leverage, -1)
        miss = xp.cast(xp.mean(abs2(found.miss), (3, 4)), "float64") * (1 - leverage)
        noise = self._pooled(miss, unit, told) * unit[..., 0, 0]
        found = found._replace(coefficients=times(found.coefficients, xp.sqrt(unit)))
        h, error = local.estimate(self.combs, self._on(z), found, (noise * leverage)[..., None])
        return self._result(h, error, noise, valid)

    def robust(self, raw: Array, told: Array | None, dtype: str) -> Estimate:
        """Both models."""
        xp, (z, unit, valid) = library(raw), self._normalised(raw, "float64")
        combs, tables, bank = self.combs, self._on(z), self._bank(True)
        first = local.fit(combs, bank, z)
        misses = xp.mean(abs2(first.miss), 3) * (1 - first.leverage)  # [B,K,M,n]
        noise = self._pooled(self._measured_noise(z, first, misses), unit, told)
        excess = self._excess(misses, noise)
        z = z - times(first.miss, (1 - 1 / xp.sqrt(excess))[:, :, None])
        h, error = smooth.estimate(tables, self._index, z, noise)

        found = local.fit(combs, bank, z)
        own = xp.mean(abs2(found.miss), 3)
        # What cleaning has hidden still leaves a pilot less sure.
        hidden = xp.minimum(noise[..., None] * (excess - 1) * 0.1, own * 10)
        level = (own + local.nearby_mean(own, bank)) / 2
        level = level + hidden + _LEAST_NOISE
        near = local.estimate(combs, tables, found, level * found.leverage)
        share, error = self._verdict(z, h, error, noise, own)
        h = h + times(near[0] - h, share)
        error = error + self._spread(hidden * found.leverage)
        error = error + (near[1] - error) * share
        scale = xp.swapaxes(unit, 1, 2)
        h = xp.cast(times(h, xp.sqrt(scale)), complex_dtype(dtype))
        return self._result(h, xp.cast(error * scale, dtype), noise * unit[..., 0, 0], valid)

    def _bank(self, with_steps: bool, dtype: str = "float64") -> local.Bank:
        return local.bank(self._count, self.combs.spacing, with_steps, dtype)

    def _on(self, like: Array) -> pilots.Tables:
        return pilots.Tables(*(library(like).constant(x, like) for x in self._tables))

    def _normalised(self, raw: Array, dtype: str) -> tuple[Array, Array, Array]:
        """The pilots over each antenna's typical size, its square, and which slots are finite."""
        xp = library(raw)
        raw = xp.cast(raw, complex_dtype(dtype))
        power = xp.cast(xp.mean(abs2(raw), (1, 3)), "float64")
        valid = xp.isfinite(xp.sum(power, (1, 2), True))[..., None, None]
        raw, power = xp.where(valid, raw, 0.0), xp.where(valid[..., 0, 0], power, 0.0)
        unit = (_typical(power, 8) + 1e-3 * xp.mean(power, -1))[:, None, :, None, None]
        unit = xp.where(unit > 0, unit, xp.max(unit, axis=2, keepdims=True) + 1e-25)
        return times(raw, 1 / xp.sqrt(unit)), unit, valid

    def _result(self, h: Array, error: Array, noise: Array, valid: Array) -> Estimate:
        xp = library(h)
        poison = xp.cast(xp.where(valid, 0.0, math.nan), real_dtype(h))
        noise = xp.mean(noise / xp.constant(self.noise_gain, h), 1)
        if not (isinstance(valid, np.ndarray) and valid.all()):
            h, error = h + xp.complex(poison), error + poison
        return Estimate(h, error, noise)

    def _measured_noise(self, z: Array, found: local.Fit, misses: Array) -> Array:
        """The least of several bounds [B,K,M], each of which some channels would exceed."""
        xp, times_ = library(z), z.shape[3]
        bounds = [_typical(misses, times_)]
        ramp = phasor(-found.delay[..., None] * xp.constant(local.centres(self.combs), z))
        changes = z * ramp[:, :, None, None]
        order = min(_DIFFERENCES, self._count // 3)
        for _ in range(order):
            changes = changes[..., 1:] - changes[..., :-1]
        gain = math.comb(2 * order, order)
        if order:
            bounds.append(_typical(xp.mean(abs2(changes), 3), times_) / gain)
        if times_ > 1:
            changes = changes[:, :, :, 1:] - changes[:, :, :, :-1]
            bounds.append(_typical(xp.mean(abs2(changes), 3), times_ - 1) / (2 * gain))
        bounds = [xp.mean(x / xp.constant(self.noise_gain, z), 1, True) for x in bounds]
        least = bounds[0]
        for bound in bounds[1:]:
            least = xp.minimum(least, bound * 1.3)  # which chance alone would not make the least
        return least * xp.constant(self.noise_gain, z)

    def _pooled(self, measured: Array, unit: Array, told: Array | None) -> Array:
        """The noise [B,K,M] of normalised pilots: as `told`, or alike on all antennas.

        The `measured` one takes over as far as it contradicts that.
        """
        xp, unit = library(measured), unit[..., 0, 0]
        gain = xp.constant(self.noise_gain, measured)
        looks = 0.3 * len(self.noise_gain) * len(self.combs.symbols) * (self._count - 1)
        if self._count == 1:  # nothing to compare a pilot with
            measured = xp.ones_like(measured) * 0.01
        measured = xp.mean(measured / gain, 1, True) * gain + _LEAST_NOISE
        expected = gain / unit if told is None else xp.cast(told, "float64") / unit
        expected = xp.where(expected > 0, expected, measured)  # not for 0 or NaN
        ratio = xp.exp(xp.mean(xp.log(measured / expected), (1, 2), True))
        common = (
            ratio
            if told is None
            else _if_significant(ratio, min(looks * unit.shape[2], _MOST_LOOKS))
        )
        each = _if_significant(
            xp.mean(measured / expected, 1, True) / ratio, min(looks, _MOST_LOOKS)
        )
        return xp.maximum(expected * common * each, _LEAST_NOISE)

    def _excess(self, misses: Array, noise: Array) -> Array:
        """The factor [B,K,1,n] by which an outlier exceeds the usual pilot; 1 for the others."""
        xp, antennas = library(misses), misses.shape[2]
        power = xp.mean(misses / noise[..., None], 2, True)
        ratio = power / xp.maximum(_typical(power, antennas), 1.0)[..., None]
        surprise = (ratio / (_OUTLIER * (1 + 1 / antennas))) ** 4
        return 1 + ratio * surprise / (1 + surprise)

    def _verdict(
        self, z: Array, h: Array, error: Array, noise: Array, rival: Array
    ) -> tuple[Array, Array]:
        """The local model's share [B,1,K,1,F], and the smooth one's `error` by its residuals.

        `rival` [B,K,M,n] is the power by which the local model misses pilots that it leaves out.
        """
        xp, combs, noise = library(z), self.combs, noise[..., None]
        streams = np.arange(len(combs.values)).reshape(-1, 1, 1, 1, 1)
        rows = streams * combs.num_symbols + combs.symbols[:, None, :, None]
        places = rows * len(combs.frequencies) + combs.carriers[:, None, :, None]
        shape = -1, h.shape[1], math.prod(h.shape[2:])
        h, stated = (
            xp.swapaxes(xp.take(xp.reshape(x, shape), places, 2), 1, 2) for x in (h, error)
        )
        predicted = xp.mean(h, (5, 6))
        for leaks, axis in zip(self._tables.leaks, (6, 5), strict=True):
            if leaks.any():
                first, second = xp.split(h, 2, axis=axis)
                change, mix = xp.mean(second - first, (5, 6)), xp.constant(leaks + 0j, z)
                predicted = predicted + 0.5 * xp.einsum("kl,blmpn->bkmpn", mix, change)
        residual = xp.mean(abs2(z - predicted), 3)
        leverage = xp.mean(stated, (3, 5, 6)) / noise
        kept = 1 / (1 + leverage)
        own, rival = (
            local.nearby_mean(xp.mean(x / noise, 2), self._bank(True)) + 1e-9
            for x in (residual / kept**2, rival)
        )
        looks = z.shape[2] * z.shape[3] * min(self._count, 16)
        odds = xp.minimum(own / rival / (_CLEARLY + 3 / looks**0.5), 10.0) ** 8
        quieter = _if_significant(xp.minimum(own, 1.0), min(looks, 8))[:, :, None]
        lacking = xp.maximum(local.nearby_mean(residual, self._bank(True)) - 1.5 * noise, 0.0)
        return self._spread((odds / (1 + odds))[:, :, None]), error * self._spread(
            quieter
        ) + self._spread(lacking)

    def _spread(self, x: Array) -> Array:
        """From [B,K,M,n] to the subcarriers of each pilot's cell, [B,M,K,1,F]."""
        xp, cells = library(x), np.arange(len(self.combs.frequencies)) // self.combs.spacing
        return xp.take(xp.swapaxes(x, 1, 2), np.minimum(cells, self._count - 1), -1)[:, :, :, None]

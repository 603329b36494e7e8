"""The channel from least-squares estimates at the pilots, for the arrays of either engine.

The smooth model is the better one where it holds. So pilots that stand out are cleaned first, the
noise level is checked against the pilots, and the local model takes over where it predicts them
clearly better.
"""

import math
from collections.abc import Sequence
from itertools import chain
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from ..engines.arrays import (
    Array,
    abs2,
    complex_dtype,
    library,
    on_threads,
    phasor,
    real_dtype,
    serial_blas,
    times,
)
from . import covariances, local, pilots, smooth
from .separable import Separable, of_each_stream

# Lower bound on the noise, relative to an antenna's power.
_LEAST_NOISE = 1e-10
# The noise is measured at this quantile, so this share of the pilots must be free of interference.
_QUANTILE = 0.35
# A pilot is cleaned if it misses its prediction by this many times the usual power.
_OUTLIER = 8.0
# Order of the high-pass filter that measures the noise.
_DIFFERENCES = 6
# A selective channel raises the measured noise. So however many pilots there are, a hint is doubted
# only as if there were this many.
_MOST_LOOKS = 16
# The local model replaces the smooth one where that predicts pilots worse by this factor.
_CLEARLY = 1.35
# Below this probability an outlier, or the local model, counts for nothing and costs no time.
_NEGLIGIBLE = 0.03
# Fewest pilots, over all slots, streams and antennas, that are worth a thread of their own.
_PILOTS_PER_PART = 6000


class Estimate(NamedTuple):
    """The channel `h` and its error variance [B,M,K,O,F], and the `noise` variance [B,M]."""

    h: Array
    error: Array
    noise: Array


def slots_per_part(pilots_per_slot: int) -> int:
    """The fewest slots that are worth a thread of their own."""
    return math.ceil(_PILOTS_PER_PART / pilots_per_slot)


def _power(z: Array) -> Array:
    """The mean power [B,K,M,n] over the pilot times."""
    return library(z).mean(abs2(z), 3)


def _mean_of(terms: Sequence[Array]) -> Array:
    return sum(terms[1:], terms[0]) * (1 / len(terms))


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


def _probability(odds: Array) -> Array:
    """The probability with these `odds`, bent so that a negligible one is exactly zero."""
    xp, probability = library(odds), odds / (1 + odds)
    return xp.minimum(probability, 4 * xp.maximum(probability - _NEGLIGIBLE, 0.0))


class Model:
    """The estimators for one pilot pattern. B counts slots and receivers.

    Their input is `raw` [B,K,M,P,n], the least-squares estimates averaged over cover codes, and
    a `hint` [B,K,M] at the variance of those, or `None`. The results have the precision of `raw`.
    """

    def __init__(
        self, layout: PilotPattern | ResourceGrid, doppler: float, is_dmrs: bool, is_raw: bool
    ) -> None:
        self.combs = combs = pilots.find_combs(layout, is_dmrs, is_raw)
        with serial_blas():
            self._tables, self._index = pilots.tables(combs, doppler)
        self._count = combs.members.shape[2]
        powers = np.abs(combs.values.ravel()[combs.members].astype(complex)) ** 2
        # The variance [K,1] of a stream's pilots, per unit of noise on the grid.
        self.noise_gain = (1 / powers).mean((1, 2, 3, 4))[:, None] / powers[0, 0, 0].size

    def quick(self, raw: Array, hint: Array | None) -> Estimate:
        """The local model alone, for a smooth channel. It takes a fraction of the time."""
        xp, (z, unit, valid) = library(raw), self._normalised(raw)
        bank = self._bank(real_dtype(z), with_steps=False)
        fit = local.fit(self.combs, bank, z)
        leverage = xp.mean(fit.leverage, -1)
        miss = xp.cast(xp.mean(abs2(fit.miss), (3, 4)), "float64") * (1 - leverage)
        noise = self._pooled(miss, unit, hint) * unit[..., 0, 0]
        error = (noise * leverage)[..., None]
        h, error = local.estimate(self.combs, self._on(z), bank, fit, error, xp.sqrt(unit))
        return self._result([h], error, noise, valid)

    def robust(self, raw: Array, hint: Array | None) -> Estimate:
        """Both models."""
        return on_threads(self._both_models, (raw, hint), slots_per_part(math.prod(raw.shape[1:])))

    def _both_models(self, raw: Array, hint: Array | None) -> Estimate:
        # Products over the whole batch are in double precision. In single precision their rounding
        # would depend on the batch, and a decoder that does not converge would amplify that.
        xp, dtype = library(raw), real_dtype(raw)
        z, unit, valid = self._normalised(xp.cast(raw, "complex128"))
        combs, tables, bank = self.combs, self._on(z), self._bank("float64", with_steps=True)
        fit = local.fit(combs, bank, z)
        misses = _power(fit.miss) * (1 - fit.leverage)
        noise = self._pooled(self._measured_noise(z, fit, misses), unit, hint)
        excess = self._excess(misses, noise)
        if xp.may_have(excess - 1):
            z = z - times(fit.miss, (1 - 1 / xp.sqrt(excess))[:, :, None])
            fit = local.fit(combs, bank, z)
        h, error = smooth.estimate(tables, self._index, z, noise, dtype)

        misses = _power(fit.miss)
        # What cleaning has hidden still leaves a pilot less sure.
        hidden = xp.minimum(noise[..., None] * (excess - 1) * 0.1, misses * 10)
        share, factor, lacking = self._compare_models(z, h, error, noise, misses)
        lacking = self._on_subcarriers(lacking + hidden * fit.leverage)
        error = error.scaled(self._on_subcarriers(factor))
        error = error.plus(Separable(xp.ones_like(error.in_time[..., :1]), lacking))
        error, parts = error.scaled(unit), [h.scaled(xp.sqrt(unit))]
        if xp.may_have(share):
            level = (misses + self._nearby_mean(misses)) / 2 + hidden + _LEAST_NOISE
            level, share = level * fit.leverage * unit[..., 0], self._on_subcarriers(share)
            h, local_error = local.estimate(combs, tables, bank, fit, level, xp.sqrt(unit))
            h = Separable(*(xp.cast(x, complex_dtype(dtype)) for x in h))
            parts = [parts[0].scaled(1 - share), h.scaled(share)]
            error = error.scaled(1 - share).plus(local_error.scaled(share))
        return self._result(parts, error, noise * unit[..., 0, 0], valid)

    def _bank(self, dtype: str, with_steps: bool) -> local.Bank:
        return local.bank(self._count, self.combs.spacing, with_steps, dtype)

    def _nearby_mean(self, x: Array) -> Array:
        return local.nearby_mean(x, self._bank("float64", with_steps=True))

    def _on(self, like: Array) -> pilots.Tables:
        return pilots.Tables(*(library(like).constant(x, like) for x in self._tables))

    def _normalised(self, raw: Array) -> tuple[Array, Array, Array]:
        """The pilots over each antenna's typical size, its square, and which slots are finite."""
        xp = library(raw)
        power = xp.cast(xp.mean(abs2(raw), (1, 3)), "float64")
        valid = xp.isfinite(xp.sum(power, (1, 2), True))[..., None, None]
        raw, power = xp.where(valid, raw, 0.0), xp.where(valid[..., 0, 0], power, 0.0)
        unit = (_typical(power, 8) + 1e-3 * xp.mean(power, -1))[:, None, :, None, None]
        unit = xp.where(unit > 0, unit, xp.max(unit, axis=2, keepdims=True) + 1e-25)
        return times(raw, 1 / xp.sqrt(unit)), unit, valid

    def _result(
        self, parts: Sequence[Separable], error: Separable, noise: Array, valid: Array
    ) -> Estimate:
        """The sum of the channel's `parts` on the grid. It is NaN in slots that are not `valid`."""
        xp = library(noise)
        one = xp.cast(xp.where(valid[..., 0], 1.0, math.nan), "float64")
        *h, variance = (
            x._replace(in_time=times(x.in_time, one)).on_grid() for x in (*parts, error)
        )
        variance = xp.abs(xp.cast(variance, real_dtype(h[0])))  # rounding may leave it below zero
        noise = xp.mean(noise / xp.constant(self.noise_gain, noise), 1)
        return Estimate(sum(h[1:], h[0]), variance, noise)

    def _measured_noise(self, z: Array, fit: local.Fit, misses: Array) -> Array:
        """The least of several bounds [B,K,M], each of which some channels would exceed."""
        xp, num_times = library(z), z.shape[3]
        bounds = [_typical(misses, num_times)]
        ramp = phasor(-fit.delay[..., None] * xp.constant(self.combs.centres, z))
        changes = z * ramp[:, :, None, None]
        order = min(_DIFFERENCES, self._count // 3)
        for _ in range(order):
            changes = changes[..., 1:] - changes[..., :-1]
        gain = math.comb(2 * order, order)
        if order:
            bounds.append(_typical(_power(changes), num_times) / gain)
        if num_times > 1:
            changes = changes[:, :, :, 1:] - changes[:, :, :, :-1]
            bounds.append(_typical(_power(changes), num_times - 1) / (2 * gain))
        bounds = [xp.mean(x / xp.constant(self.noise_gain, z), 1, True) for x in bounds]
        least = bounds[0]
        for bound in bounds[1:]:
            least = xp.minimum(least, bound * 1.3)  # which chance alone would not make the least
        return least * xp.constant(self.noise_gain, z)

    def _pooled(self, measured: Array, unit: Array, hint: Array | None) -> Array:
        """The noise [B,K,M] of normalised pilots: as the `hint` says, or alike on all antennas.

        The `measured` one takes over as far as it contradicts that.
        """
        xp, unit = library(measured), unit[..., 0, 0]
        gain = xp.constant(self.noise_gain, measured)
        looks = 0.3 * len(self.noise_gain) * len(self.combs.symbols) * (self._count - 1)
        if self._count == 1:  # nothing to compare a pilot with
            measured = xp.ones_like(measured) * 0.01
        measured = xp.mean(measured / gain, 1, True) * gain + _LEAST_NOISE
        expected = gain / unit if hint is None else xp.cast(hint, "float64") / unit
        expected = xp.where(expected > 0, expected, measured)  # not for 0 or NaN
        ratio = xp.exp(xp.mean(xp.log(measured / expected), (1, 2), True))
        common = (
            ratio
            if hint is None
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
        return 1 + ratio * _probability((ratio / (_OUTLIER * (1 + 1 / antennas))) ** 4)

    def _compare_models(
        self, z: Array, h: Separable, error: Separable, noise: Array, local_misses: Array
    ) -> tuple[Array, Array, Array]:
        """Judge the smooth model's `h` and `error` by its residuals at the pilots.

        `local_misses` [B,K,M,n] is the power by which the local model misses pilots that it leaves
        out. Returns the share of that model [B,K,1,n], and a factor [B,K,1,n] and an addend
        [B,K,M,n] that make `error` agree with the residuals.
        """
        xp, noise = library(z), noise[..., None]
        elements = self._on_pilots(h)
        by_carrier, by_symbol = [list(x) for x in zip(*elements, strict=True)], elements
        predicted = _mean_of([*chain(*elements)])
        for leaks, halves in zip(self._tables.leaks, (by_carrier, by_symbol), strict=False):
            if leaks.any():  # half of the other stream's change over the cover code
                first, second = map(_mean_of, halves)
                mix = xp.constant(leaks.astype(complex_dtype(real_dtype(predicted))) / 2, z)
                predicted = predicted + covariances.mixed(mix, second - first, axis=1)
        residual = _power(z - xp.cast(predicted, "complex128"))
        leverage = xp.mean(_mean_of([*chain(*self._on_pilots(error))]), 3) / noise
        smooth_miss, local_miss = (
            self._nearby_mean(xp.mean(x / noise, 2, True)) + 1e-9
            for x in (residual * (1 + leverage) ** 2, local_misses)
        )
        looks = z.shape[2] * z.shape[3] * min(self._count, 16)
        odds = xp.minimum(smooth_miss / local_miss / (_CLEARLY + 3 / looks**0.5), 10.0) ** 8
        factor = _if_significant(xp.minimum(smooth_miss, 1.0), min(looks, 8))
        lacking = xp.maximum(self._nearby_mean(residual) - 1.5 * noise, 0.0)
        return _probability(odds), factor, lacking

    def _on_pilots(self, x: Separable) -> list[list[Array]]:
        """The values [B,K,M,P,n] on each symbol and each subcarrier of the cover code."""
        by_symbol = map(x.at, self.combs.symbols.T)
        carriers = self.combs.carriers.transpose(2, 0, 1)
        return [[of_each_stream(values, places) for places in carriers] for values in by_symbol]

    def _on_subcarriers(self, x: Array) -> Array:
        """From [B,K,M,n] to the subcarriers of each pilot's cell, [B,K,M,1,F]."""
        return library(x).take(x, self.combs.cells, -1)[:, :, :, None]

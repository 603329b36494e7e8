"""What the pilots of a received slot say, for the arrays of either engine.

A slot `y` is [B,M,O,F] on the effective subcarriers, with the receivers on the batch axis.
"""

import math

import numpy as np
from sionna.phy.ofdm import ResourceGrid

from .. import backend
from ..engines.arrays import Array, abs2, complex_dtype, library, on_threads, real_dtype, times
from . import noise as noises
from .estimation import Estimate, Model, slots_per_part
from .noise import Noise


class SlotModel:
    """The pilots of a grid, and the estimators for them."""

    def __init__(self, grid: ResourceGrid, doppler: float, is_dmrs: bool) -> None:
        self._model = Model(grid, doppler, is_dmrs, is_raw=True)
        combs = self._model.combs
        mask = backend.to_numpy(grid.pilot_pattern.mask).astype(bool)
        self.is_data = ~mask.reshape(-1, *mask.shape[2:])  # [K,O,F]
        self.pilots = np.zeros(self.is_data.shape, complex)
        self.pilots[~self.is_data] = combs.values.ravel()
        self.frequencies, self.times = combs.frequencies, combs.symbols.mean(1)
        places = combs.symbols[:, None, :, None] * mask.shape[3] + combs.carriers[:, None, :, None]
        self._places = places.reshape(*places.shape[:3], -1)  # [K,P,n,cover]
        self._inverse = 1 / combs.values.ravel()[combs.members].reshape(self._places.shape)
        self._symbols = combs.symbols.ravel()
        # Data may lie between the pilots. Each such subcarrier borrows the nearest one without.
        clear = np.flatnonzero(~self.is_data[:, self._symbols].any((0, 1)))
        after = np.searchsorted(clear, np.arange(mask.shape[3])).clip(max=len(clear) - 1)
        self._clear, self._repeats = clear[after], mask.shape[3] / max(len(clear), 1)

    def _least_squares(self, y: Array, no: Array | None) -> tuple[Array, Array | None]:
        xp = library(y)
        received = xp.take(xp.reshape(y, (-1, y.shape[1], math.prod(y.shape[2:]))), self._places, 2)
        inverse = xp.constant(self._inverse.astype(complex_dtype(real_dtype(y))), y)
        raw = xp.swapaxes(xp.mean(received * inverse, -1), 1, 2)
        if no is None:
            return raw, None
        return raw, xp.cast(no, "float64")[:, None] * xp.constant(self._model.noise_gain, y)

    def quick(self, y: Array, no: Array | None) -> Estimate:
        """The channel for white noise and a smooth channel. `no` [B,M] is a hint."""
        return self._model.quick(*self._least_squares(y, no))

    def robust(self, y: Array, no: Array | None) -> tuple[Array, Array, Noise]:
        """The channel and its error variance [B,M,K,O,F], and the noise. `no` [B,M] is a hint."""
        pilots_per_slot = y.shape[1] * self._places[..., 0].size
        return on_threads(self._robust, (y, no), slots_per_part(pilots_per_slot))

    def _robust(self, y: Array, no: Array | None) -> tuple[Array, Array, Noise]:
        xp, real = library(y), real_dtype(y)
        h, error, _ = self._model.robust(*self._least_squares(y, no))
        pilots = xp.constant(self.pilots[:, self._symbols].astype(complex_dtype(real)), y)
        residual = xp.take(y, self._symbols, 2) - xp.sum(xp.take(h, self._symbols, 3) * pilots, 2)
        absorbed = xp.mean(xp.sum(xp.take(error, self._symbols, 3) * abs2(pilots), 2), 2)
        valid = xp.isfinite(xp.sum(abs2(xp.take(residual, self._clear, 3)), (1, 2, 3), True))
        residual = xp.where(valid, xp.take(residual, self._clear, 3), 0.0)
        absorbed = xp.where(valid[..., 0], xp.take(absorbed, self._clear, 2), 1.0)
        return h, error, noises.learn(residual, absorbed, self._repeats)

    def without_interference(self, h: Array, y: Array, noise: Noise) -> Array:
        """A second estimate of `h`, from pilots whose interference has been subtracted.

        The first one smooths over more subcarriers than the antennas' clean directions need.
        """
        xp = library(y)
        pilots = xp.constant(self.pilots.astype(complex_dtype(real_dtype(y))), y)
        known = xp.sum(h * pilots, 2)
        keep = times(noise.whitener @ noise.whitener, noise.floor[..., None, None])
        cleaned = known + noises.transformed(keep, y - known)
        return self._model.robust(*self._least_squares(cleaned, None)).h

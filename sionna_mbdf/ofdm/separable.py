"""A quantity on the resource grid as a short sum of products of time and frequency.

Channels and their error variances keep this form until the end of an estimate, because it is
several times smaller than the grid.
"""

from typing import NamedTuple

import numpy as np

from ..engines.arrays import Array, library, times


class Separable(NamedTuple):
    """x[b,m,k,o,f] = Σ_q in_time[b,k,o,q] · in_band[b,k,m,q,f]."""

    in_time: Array  # [B,K,O,Q]
    in_band: Array  # [B,K,M,Q,F or 1]

    def on_grid(self) -> Array:
        """[B,M,K,O,F]"""
        return self.in_time[:, None] @ library(self.in_band).swapaxes(self.in_band, 1, 2)

    def at(self, symbols: np.ndarray) -> Array:
        """[B,K,M,len(symbols),F]"""
        return library(self.in_time).take(self.in_time, symbols, 2)[:, :, None] @ self.in_band

    def scaled(self, factor: Array) -> "Separable":
        """The product with a real `factor` that broadcasts to [B,K,M,1,F]."""
        return Separable(self.in_time, times(self.in_band, factor))

    def plus(self, other: "Separable") -> "Separable":
        """The sum with a quantity on as many subcarriers."""
        xp = library(self.in_time)
        return Separable(*(xp.concatenate(pair, axis=3) for pair in zip(self, other, strict=True)))


def of_each_stream(x: Array, places: np.ndarray) -> Array:
    """[B,K,...,F] from `x` [B,K,...,n], for each stream's `places` [K,F] on the last axis."""
    xp = library(x)
    return xp.stack([xp.take(x[:, k], places[k], -1) for k in range(len(places))], axis=1)

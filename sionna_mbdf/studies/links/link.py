"""A built-in link: a transmitter, a channel and the impairments."""

from typing import Any, NamedTuple

import numpy as np
from sionna.phy.utils import ebnodb2no

from ...backend import Tensor
from .arrays import complex_normal, on_device
from .channels import build_channel
from .settings import LinkSettings
from .transmitter import Transmitter


class Batch(NamedTuple):
    """Independent trials. A flat link has one subcarrier, and a symbol for each vector."""

    bits: Tensor  # [trials,blocks,k], with zeros after a block that is shorter than the longest
    sent: Tensor  # [trials,blocks,n], the bits that were mapped
    y: np.ndarray  # [trials,symbols,subcarriers,antennas]
    h: np.ndarray  # [trials,symbols,subcarriers,antennas,streams]
    no: float
    estimates: dict[str, Any]  # by the kind of channel knowledge, so that receivers share them

    def on_grid(self, array: np.ndarray) -> Tensor:
        """A copy of `y` or `h` with Sionna's order of axes, for one receiver."""
        return on_device(np.moveaxis(array, (1, 2), (-2, -1)).copy()[:, None])


class Link:
    """Draws batches from Sionna's generators."""

    def __init__(self, settings: LinkSettings) -> None:
        self.settings, self.transmitter = settings, Transmitter(settings)
        self.channel = build_channel(settings, self.transmitter.grid)

    def __call__(self, x: float, rng: np.random.Generator | None = None) -> Batch:
        """A batch at an SNR or Eb/N0 of `x` dB."""
        bits, sent, symbols = self.transmitter()
        no, power = self.noise(x), 10 ** (self.settings.gain_db / 10)
        y, h = self.settings.propagate(symbols, no, self.channel, power, complex_normal)
        return Batch(on_device(bits), on_device(sent), y, h, no, {})

    def noise(self, x: float) -> float:
        """N0 at an SNR or Eb/N0 of `x` dB, for symbols of unit power."""
        settings = self.settings
        if not settings.ebno:
            return settings.streams / 10 ** (x / 10)
        # Sionna 2 takes whole bits per symbol only, and the streams' mean need not be whole.
        per_bit = float(ebnodb2no(float(x), 1, settings.rate, self.transmitter.grid))
        return per_bit * settings.streams / sum(settings.stream_bits)

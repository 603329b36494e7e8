"""A flat Rayleigh link with a new channel for every vector."""

import math

import numpy as np
from keras import ops
from sionna.phy.channel import FlatFadingChannel, KroneckerModel, exp_corr_mat

from ... import backend
from ...backend import Tensor
from .base import Detect, Link, LinkSettings

_CODEWORD_BITS = 1152


def vectors_per_trial(settings: LinkSettings) -> int:
    """One uncoded vector, or a codeword of at least 1152 bits across all streams."""
    if settings.code == "none":
        return 1
    vectors = math.ceil(_CODEWORD_BITS / (settings.streams * settings.num_bits))
    step = round(1 / settings.rate) if settings.code == "conv" else 1
    return math.ceil(vectors / step) * step


class FlatLink(Link):
    """Independent or Kronecker-correlated fading, known to the receiver."""

    def __init__(self, settings: LinkSettings) -> None:
        vectors = vectors_per_trial(settings)
        super().__init__(settings, 1, vectors * settings.streams * settings.num_bits, vectors)
        sizes = settings.streams, settings.antennas
        correlation = None
        if settings.correlation:
            correlation = KroneckerModel(*(exp_corr_mat(settings.correlation, n) for n in sizes))
        self._channel = FlatFadingChannel(*sizes, spatial_corr=correlation, return_channel=True)

    def _transmit(self, x: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        y, h = self._channel(self._distorted(ops.reshape(x, (-1, self.settings.streams))), no)
        s = float(no) * np.eye(self.settings.antennas)
        s = backend.follow(backend.convert(s, backend.dtype_of(y)), y)
        return y, h, ops.tile(s[None], (self.vectors, 1, 1))

    def connect(self, detector: Detect) -> Detect:
        """The function from `(y, h, s)` to LLRs [trials,1,n]."""
        return lambda *inputs: ops.reshape(detector(*inputs), (self.settings.batch_size, 1, -1))

"""A flat link with a new channel for every vector."""

import numpy as np
from keras import ops
from sionna.phy import config
from sionna.phy.channel import (
    ApplyFlatFadingChannel,
    GenerateFlatFadingChannel,
    KroneckerModel,
    exp_corr_mat,
)

from ... import backend
from ...backend import Tensor
from .base import Link
from .channel_files import Channels
from .settings import LinkSettings


class FlatLink(Link):
    """Rayleigh fading, or matrices drawn at random from a file, known to the receiver."""

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        sizes = settings.streams, settings.antennas
        correlation = None
        if settings.correlation:
            correlation = KroneckerModel(*(exp_corr_mat(settings.correlation, n) for n in sizes))
        self._fading = GenerateFlatFadingChannel(*sizes, spatial_corr=correlation)
        self._apply = ApplyFlatFadingChannel()

    def _transmit(self, x: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        def like_x(array: np.ndarray) -> Tensor:
            return backend.follow(backend.convert(array, backend.dtype_of(x)), x)

        x, stored = self._distorted(x), self.settings.channel
        if isinstance(stored, Channels):
            h = like_x(stored.h[config.np_rng.integers(len(stored.h), size=self.vectors)])
        else:
            h = self._fading(self.vectors)
        s = like_x(float(no) * np.eye(self.settings.antennas))
        return self._apply(x, h, no), h, ops.tile(s[None], (self.vectors, 1, 1))

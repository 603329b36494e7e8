"""A receiver's knowledge of the channel: from a batch, the `(y, h, s)` that a detector takes."""

from typing import Any, NamedTuple

import numpy as np
from sionna.phy import nr, ofdm

from ... import backend
from ...backend import Tensor
from ...backend.sionna_versions import lmmse_estimator
from ...ofdm import AdaptiveEstimator
from ..sweeps.batches import seeded
from . import pusch
from .arrays import PLAIN_MODE, on_device
from .link import Batch, Link

# How many channels of a stream the "lmmse" estimator learns its covariances from.
_COVARIANCE_SAMPLES = 1024
_INTERPOLATIONS = {"ls": "lin", "nearest": "nn"}


class Observation(NamedTuple):
    """What a detector is given, the data bits, and the bits that were mapped."""

    inputs: tuple[Tensor, ...]
    bits: Tensor
    sent: Tensor


class Estimator:
    """One kind of channel knowledge, `csi`. Each batch is estimated once for all who share it."""

    def __init__(self, link: Link, csi: str) -> None:
        self._link, self._csi = link, csi
        if csi != "perfect":
            block = self._build(link.transmitter.grid)
            self._estimate = backend.compiled(lambda y, no: block(y, no), PLAIN_MODE)

    def _build(self, grid: Any) -> Any:
        settings = self._link.settings
        dmrs: tuple[int, ...] = ()  # its length, additional position and CDM groups
        if self._csi in ("learned", "irc"):
            return AdaptiveEstimator(grid, return_covariance=self._csi == "learned")
        if settings.mcs is not None:
            dmrs = pusch.dmrs(settings.pilot_symbols, settings.streams)[0][2:]
        if self._csi == "lmmse":
            with seeded("covariances"):  # by itself, so that the other receivers do not matter
                return lmmse_estimator(grid, *self._covariances(), order="t-f-s", dmrs=dmrs)
        least_squares = nr.PUSCHLSChannelEstimator if dmrs else ofdm.LSChannelEstimator
        return least_squares(grid, *dmrs, interpolation_type=_INTERPOLATIONS[self._csi])

    def _covariances(self) -> list[Tensor]:
        """Over time, frequency and receive antennas, from channels drawn for the purpose."""
        settings = self._link.settings
        rounds = -(-_COVARIANCE_SAMPLES // (settings.batch_size * settings.streams))
        sums: dict[int, Any] = dict.fromkeys((1, 2, 3), 0)
        for _ in range(rounds):
            h = self._link(0).h.astype(complex)
            for axis in sums:
                rows = np.moveaxis(h, axis, 0).reshape(h.shape[axis], -1)
                sums[axis] += rows @ rows.conj().T / (rows.shape[1] * rounds)
        return [on_device(x) for x in sums.values()]

    def __call__(self, batch: Batch) -> Observation:
        """What Sionna's `OFDMDetector` hands a detector, but without the pilots' positions."""
        if self._csi not in batch.estimates:
            batch.estimates[self._csi] = tuple(map(on_device, self._vectors(batch)))
        return Observation(batch.estimates[self._csi], batch.bits, batch.sent)

    def _vectors(self, batch: Batch) -> list[np.ndarray]:
        settings, antennas = self._link.settings, batch.y.shape[3]
        data = settings.data_symbols if settings.ofdm else slice(None)
        y, h, errors = batch.y[:, data], batch.h, None
        noise = batch.no * np.eye(antennas, dtype=y.dtype)
        if self._csi != "perfect":
            estimate = self._estimate(batch.on_grid(batch.y), on_device(batch.no))
            h, variance, *learned = map(backend.to_numpy, estimate)
            errors = np.moveaxis(np.broadcast_to(variance, h.shape).sum(axis=(1, 3, 4)), 1, 3)
            h = np.moveaxis(h.reshape(len(h), antennas, -1, *h.shape[5:]), (1, 2), (3, 4))
            noise = learned[0][:, 0] if learned else noise
        if self._csi == "irc":
            pilots, symbols = self._link.transmitter.pilots, list(settings.pilot_symbols)
            expected = np.sum(h[:, symbols] * pilots[:, :, None], axis=-1)
            # The residuals hold the estimation error already. Adding it again loses blocks.
            noise, errors = block_covariances(batch.y[:, symbols] - expected)[:, None], None
        s = np.empty((*y.shape, antennas), y.dtype)
        s[...] = noise
        if errors is not None:
            s.reshape(*y.shape[:3], -1)[..., :: antennas + 1] += errors[:, data]
        return [x.reshape(-1, *x.shape[3:]) for x in (y, h[:, data], s)]


def block_covariances(residuals: np.ndarray) -> np.ndarray:
    """The usual IRC receiver's covariance [slots,subcarriers,M,M]: one for each resource block.

    It is that of the `residuals` [slots,pilot symbols,subcarriers,M], shrunk towards white noise by
    the Rao-Blackwellised Ledoit-Wolf rule of Chen, Wiesel, Eldar and Hero (2010).
    """
    slots, symbols, _, antennas = residuals.shape
    blocks = residuals.reshape(slots, symbols, -1, 12, antennas).swapaxes(1, 2)
    count = 12 * symbols
    blocks = blocks.reshape(slots, -1, count, antennas).astype(complex)
    s = blocks.swapaxes(2, 3) @ blocks.conj() / count
    square, trace = np.sum(abs(s) ** 2, (2, 3)), np.trace(s, 0, 2, 3).real
    share = ((count - 2) / count * square + trace**2) / (count + 2)
    share = (share / np.maximum(square - trace**2 / antennas, share + 1e-300))[..., None, None]
    s = (1 - share) * s + share * trace[..., None, None] / antennas * np.eye(antennas)
    return s.repeat(12, axis=1)

"""An OFDM uplink over a 3GPP channel, on the grid of Sionna's OFDM MIMO detection tutorial."""

from typing import Any

import numpy as np
from keras import ops
from sionna.phy import channel, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.mimo import StreamManagement

from ... import backend
from ...backend import Tensor
from ...backend.sionna_versions import lmmse_estimator
from .base import Detect, Link, LinkSettings

SYMBOLS, SUBCARRIERS, PILOT_SYMBOLS = 14, 48, [2, 11]
_SPACING, _CARRIER, _SPEED, _DELAY_SPREAD = 30e3, 3.5e9, 3.0, 100e-9
_COVARIANCE_SAMPLES = 1024


class OFDMLink(Link):
    """One slot per trial and one codeword per stream.

    On UMi each stream is a user with one antenna; on TDL and CDL one user sends them all.
    """

    def __init__(self, settings: LinkSettings) -> None:
        streams = settings.streams
        if SUBCARRIERS % streams:
            raise ValueError(f"streams must divide {SUBCARRIERS} subcarriers, got {streams}")
        users = streams if settings.channel == "umi" else 1
        self._grid = ofdm.ResourceGrid(
            SYMBOLS,
            SUBCARRIERS,
            _SPACING,
            num_tx=users,
            num_streams_per_tx=streams // users,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=PILOT_SYMBOLS,
        )
        length = int(self._grid.num_data_symbols) * settings.num_bits
        super().__init__(settings, streams, length, SYMBOLS * SUBCARRIERS)
        self._layout = settings.batch_size, users, streams // users, -1
        self._management = StreamManagement(np.ones((1, users), int), streams // users)
        self._grid_mapper, self._apply = (
            ofdm.ResourceGridMapper(self._grid),
            channel.ApplyOFDMChannel(),
        )
        self._model = _model(settings)
        self._generate = channel.GenerateOFDMChannel(
            self._model, self._grid, normalize_channel=settings.channel.startswith("cdl")
        )
        self._estimator = None
        if settings.csi == "ls":
            self._estimator = ofdm.LSChannelEstimator(self._grid, interpolation_type="lin")
        elif settings.csi == "lmmse":
            self._estimator = lmmse_estimator(self._grid, *self._covariances(), order="t-f-s")

    def _response(self) -> Tensor:
        size = self.settings.batch_size
        if self.settings.channel == "umi":
            speeds = {"min_ut_velocity": _SPEED, "max_ut_velocity": _SPEED}
            topology = channel.gen_single_sector_topology(
                size, self.settings.streams, "umi", **speeds
            )
            self._model.set_topology(*topology)
        return self._generate(size)

    def _covariances(self) -> list[Tensor]:
        """Over time, frequency and receive antennas, from channels drawn for the purpose."""
        rounds = -(-_COVARIANCE_SAMPLES // (self.settings.batch_size * self.settings.streams))
        sums: dict[int, Any] = dict.fromkeys((5, 6, 2), 0)
        for _ in range(rounds):
            response = self._response()
            h = backend.to_numpy(response).astype(complex)
            for axis in sums:
                rows = np.moveaxis(h, axis, 0).reshape(h.shape[axis], -1)
                sums[axis] += rows @ rows.conj().T / (rows.shape[1] * rounds)
        dtype = backend.dtype_of(response)
        return [backend.follow(backend.convert(x, dtype), response) for x in sums.values()]

    def _overhead(self) -> float:
        return SYMBOLS / (SYMBOLS - len(PILOT_SYMBOLS))

    def _transmit(self, x: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        h = self._response()
        y = self._apply(self._grid_mapper(self._distorted(ops.reshape(x, self._layout))), h, no)
        if self._estimator is None:
            return y, h, 0 * no, no
        return y, *self._estimator(y, no), no

    def connect(self, detector: Detect) -> Detect:
        """The function from `(y, h_hat, err_var, no)` to LLRs [slots,streams,n]."""
        link = self.settings
        size, streams, antennas = link.batch_size, link.streams, link.antennas

        # With one batch axis: Sionna's MMSE-PIC fails on more where TensorFlow uses oneDNN.
        def flat(y: Tensor, h: Tensor, s: Tensor) -> Tensor:
            llr = detector(
                ops.reshape(y, (self.vectors, antennas)),
                ops.reshape(h, (self.vectors, antennas, streams)),
                ops.reshape(s, (self.vectors, antennas, antennas)),
            )
            return ops.reshape(llr, (size, 1, SYMBOLS, SUBCARRIERS, streams, link.num_bits))

        wrapped = ofdm.OFDMDetector(flat, "bit", self._grid, self._management)
        return lambda *inputs: ops.reshape(wrapped(*inputs), (size, streams, -1))


def _array(elements: int, pattern: str) -> Any:
    """Cross-polarised pairs if the number is even, in four rows if they fill them."""
    dual = elements % 2 == 0
    sites = elements // 2 if dual else elements
    rows = 4 if sites % 4 == 0 else 1
    polarization = ("dual", "cross") if dual else ("single", "V")
    return tr38901.PanelArray(rows, sites // rows, *polarization, pattern, _CARRIER)


def _model(settings: LinkSettings) -> Any:
    kind, _, letter = settings.channel.upper().partition("-")
    speeds = {"min_speed": _SPEED, "max_speed": _SPEED}
    if kind == "TDL":
        sizes = {"rx": settings.antennas, "tx": settings.streams}
        more = {f"num_{end}_ant": n for end, n in sizes.items()}
        if settings.correlation:
            more |= {
                f"{end}_corr_mat": channel.exp_corr_mat(settings.correlation, n)
                for end, n in sizes.items()
            }
        return tr38901.TDL(letter, _DELAY_SPREAD, _CARRIER, **speeds, **more)
    station = _array(settings.antennas, "38.901")
    if kind == "CDL":
        user = _array(settings.streams, "omni")
        return tr38901.CDL(letter, _DELAY_SPREAD, _CARRIER, user, station, "uplink", **speeds)
    fading = {"enable_pathloss": False, "enable_shadow_fading": False}
    return tr38901.UMi(_CARRIER, "low", _array(1, "omni"), station, "uplink", **fading)

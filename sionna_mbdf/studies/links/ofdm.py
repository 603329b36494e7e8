"""An OFDM uplink over a 3GPP channel, on the grid of Sionna's OFDM MIMO detection tutorial."""

from typing import Any

import numpy as np
from keras import ops
from sionna.phy import channel, ofdm
from sionna.phy.channel import tr38901

from ... import backend
from ...backend import Tensor
from ...backend.sionna_versions import lmmse_estimator
from .base import Link
from .settings import PILOT_SYMBOLS, SUBCARRIERS, SYMBOLS, LinkSettings

_SPACING, _CARRIER, _SPEED, _DELAY_SPREAD = 30e3, 3.5e9, 3.0, 100e-9
_COVARIANCE_SAMPLES = 1024


class OFDMLink(Link):
    """One slot per trial and as many codewords as streams.

    Each stream has its own, unless the modulations differ: then each spans all streams.
    On UMi each stream is a user with one antenna; on TDL and CDL one user sends them all.
    """

    def __init__(self, settings: LinkSettings) -> None:
        streams = settings.streams
        users = streams if settings.channel == "umi" else 1
        grid = ofdm.ResourceGrid(
            SYMBOLS,
            SUBCARRIERS,
            _SPACING,
            num_tx=users,
            num_streams_per_tx=streams // users,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=list(PILOT_SYMBOLS),
        )
        super().__init__(settings, streams, not settings.mixed, grid)
        self._layout = settings.batch_size, users, streams // users, -1
        self._grid_mapper, self._apply = (
            ofdm.ResourceGridMapper(self._grid),
            channel.ApplyOFDMChannel(),
        )
        self._model = _model(settings)
        self._generate = channel.GenerateOFDMChannel(
            self._model, self._grid, normalize_channel=settings.family == "cdl"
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
            if backend.TORCH:  # Sionna 2 keeps part of the last topology's random state
                self._model.reset_topology()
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

    def _transmit(self, x: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        streams = ops.swapaxes(ops.reshape(x, (self._layout[0], -1, self.settings.streams)), 1, 2)
        y, h, error = self._on_grid(ops.reshape(streams, self._layout), no)
        return self._data_elements(y, h, error, no)

    def _on_grid(self, x: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        """The received grid, the channel as the receiver knows it, and its error variance."""
        h = self._response()
        y = self._apply(self._grid_mapper(self._distorted(x)), h, no)
        return (y, h, 0 * no) if self._estimator is None else (y, *self._estimator(y, no))

    def _data_elements(self, y: Tensor, h: Tensor, error: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        """What Sionna's `OFDMDetector` hands a detector, but without the pilots' positions.

        It is made once for all detectors, and so is in the time of none.
        """
        link = self.settings

        def vectors(grid: np.ndarray, *shape: int) -> np.ndarray:
            grid = grid.reshape(link.batch_size, -1, SYMBOLS, SUBCARRIERS)
            return np.moveaxis(np.delete(grid, PILOT_SYMBOLS, 2), 1, -1).reshape(-1, *shape)

        errors = np.broadcast_to(backend.to_numpy(error), tuple(h.shape)).sum(axis=(3, 4))
        identity = np.eye(link.antennas, dtype=errors.dtype)
        arrays = (
            vectors(backend.to_numpy(y), link.antennas),
            vectors(backend.to_numpy(h), link.antennas, link.streams),
            (vectors(errors, link.antennas, 1) + float(no)) * identity,
        )
        dtype = backend.dtype_of(y)
        return tuple(
            backend.follow(backend.convert(np.ascontiguousarray(a), dtype), y) for a in arrays
        )


def _array(elements: int, pattern: str) -> Any:
    """Cross-polarised pairs if the number is even, in four rows if they fill them."""
    dual = elements % 2 == 0
    sites = elements // 2 if dual else elements
    rows = 4 if sites % 4 == 0 else 1
    polarization = ("dual", "cross") if dual else ("single", "V")
    return tr38901.PanelArray(rows, sites // rows, *polarization, pattern, _CARRIER)


def _model(settings: LinkSettings) -> Any:
    kind, _, letter = str(settings.channel).upper().partition("-")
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

"""The channel of a link: matrices for a flat one, or Sionna's channel models on a grid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy import channel, config
from sionna.phy.channel import tr38901
from sionna.phy.constants import SPEED_OF_LIGHT

from ... import backend
from ..channel_files.matrices import Channels
from .arrays import PLAIN_MODE, complex_normal
from .models import OwnModel
from .settings import SYMBOLS, LinkSettings

# The users of "double-tdl" take turns: a model, its delay spread and the largest Doppler shift.
_DOUBLE_TDL = (("B100", 100e-9, 400), ("C300", 300e-9, 100))


def build_channel(settings: LinkSettings, grid: Any) -> Callable[[], np.ndarray]:
    """A function that draws the channel [trials,symbols,subcarriers,antennas,streams]."""
    return FlatFading(settings) if grid is None else Fading(settings, grid)


class FlatFading:
    """A new matrix for every vector: Rayleigh fading, or one of a file's at random."""

    def __init__(self, settings: LinkSettings) -> None:
        self._settings = settings
        # Kronecker's model: H = Lr W Ltᴴ, with the Cholesky factors of the two correlations.
        self._roots = [
            np.linalg.cholesky(backend.to_numpy(channel.exp_corr_mat(settings.correlation, n)))
            for n in (settings.antennas, settings.streams)
            if settings.correlation
        ]

    def __call__(self) -> np.ndarray:
        """Draw a batch."""
        link = self._settings
        if isinstance(link.channel, Channels):
            h = link.channel.h[config.np_rng.integers(len(link.channel.h), size=link.vectors)]
        else:
            h = complex_normal(1, link.vectors, link.antennas, link.streams)
        if self._roots:
            h = np.einsum("am,vmk,bk->vab", self._roots[0], h, self._roots[1].conj(), optimize=True)
        return h.reshape(link.batch_size, -1, 1, *h.shape[1:])


class Fading:
    """The frequency response of channel models on each resource element.

    `models` has one for all streams, or one for each.
    """

    def __init__(self, settings: LinkSettings, grid: Any) -> None:
        self._settings, self.models = settings, _models(settings)
        self._rate = 1 / float(grid.ofdm_symbol_duration)
        subcarriers = np.arange(settings.subcarriers) - settings.subcarriers // 2
        self._frequencies = settings.spacing * subcarriers

    def __call__(self) -> np.ndarray:
        """Draw a batch."""
        link = self._settings
        responses = [self._response(*x(link.batch_size, SYMBOLS, self._rate)) for x in self.models]
        h = np.concatenate(responses, axis=2) if len(responses) > 1 else responses[0]
        if link.family == "cdl":
            h /= np.sqrt(np.mean(np.abs(h) ** 2, axis=(1, 2, 3, 4), keepdims=True))
        return np.moveaxis(h, (1, 2), (3, 4))

    def _response(self, gains: Any, delays: Any) -> np.ndarray:
        """H(t, f) = Σₚ aₚ(t) exp(−2πj f τₚ) as [slots,antennas,streams,symbols,subcarriers].

        This is a product of matrices. Sionna 1's `cir_to_ofdm_channel` stores every term.
        """
        gains, delays = backend.to_numpy(gains)[:, 0], backend.to_numpy(delays)[:, 0]
        if self._settings.family == "double":  # the precoder [1, 1] / √2
            gains = gains.sum(axis=3, keepdims=True) / math.sqrt(2)
        if delays.ndim == 3:  # all antennas share their delays
            delays = delays[:, None, :, None]
        delays = delays[:1] if (delays == delays[:1]).all() else delays
        phase = (-2 * np.pi * delays[..., None] * self._frequencies).astype(gains.real.dtype)
        h = gains.swapaxes(-1, -2) @ (np.cos(phase) + 1j * np.sin(phase))
        return h.reshape(*h.shape[:2], -1, *h.shape[4:])


def _models(link: LinkSettings) -> list[Any]:
    if isinstance(link.channel, OwnModel):
        return [link.channel.build()]
    if link.family == "umi":
        return [_urban_microcell(link)]
    letter, carrier = str(link.channel).upper().partition("-")[2], link.carrier
    speeds = {"min_speed": link.speed, "max_speed": link.speed}
    if link.family == "double":
        sizes = {"num_rx_ant": link.antennas, "num_tx_ant": 2}
        models = [
            tr38901.TDL(name, spread, carrier, max_speed=shift * SPEED_OF_LIGHT / carrier, **sizes)
            for name, spread, shift in (_DOUBLE_TDL[k % 2] for k in range(link.streams))
        ]
    elif link.family == "tdl":
        ends = {"rx": link.antennas, "tx": link.streams}
        arrays = {f"num_{end}_ant": n for end, n in ends.items()}
        for end, n in ends.items() if link.correlation else ():
            arrays[f"{end}_corr_mat"] = channel.exp_corr_mat(link.correlation, n)
        models = [tr38901.TDL(letter, link.delay_spread, carrier, **speeds, **arrays)]
    else:
        panels = _array(link.streams, "omni", carrier), _array(link.antennas, "38.901", carrier)
        return [tr38901.CDL(letter, link.delay_spread, carrier, *panels, "uplink", **speeds)]
    return [backend.compiled(lambda *sizes, x=x: x(*sizes), PLAIN_MODE) for x in models]


def _urban_microcell(link: LinkSettings) -> Callable[..., Any]:
    """UMi without path loss and shadowing, whose users are placed anew for every slot."""
    ends = _array(1, "omni", link.carrier), _array(link.antennas, "38.901", link.carrier)
    losses = {"enable_pathloss": False, "enable_shadow_fading": False}
    model = tr38901.UMi(link.carrier, "low", *ends, "uplink", **losses)
    speeds = {"min_ut_velocity": link.speed, "max_ut_velocity": link.speed}

    def draw(slots: int, *time: Any) -> Any:
        topology = channel.gen_single_sector_topology(slots, link.streams, "umi", **speeds)
        if backend.TORCH:  # Sionna 2 keeps part of the last topology's random state
            model.reset_topology()
        model.set_topology(*topology)
        return model(slots, *time)

    return draw


def _array(elements: int, pattern: str, carrier: float) -> Any:
    """Cross-polarised pairs if the number is even, in four rows if they fill them."""
    dual = elements % 2 == 0
    sites = elements // 2 if dual else elements
    rows = 4 if sites % 4 == 0 else 1
    polarization = ("dual", "cross") if dual else ("single", "V")
    return tr38901.PanelArray(rows, sites // rows, *polarization, pattern, carrier)

"""The users of a link: their bits, codes, symbols and pilots.

It sends what Sionna's blocks send, which the tests check, but works in NumPy for speed.
"""

from typing import Any

import numpy as np
from keras import ops
from sionna.phy import config, nr, ofdm
from sionna.phy.mapping import qam

from ... import backend
from ...backend import Tensor
from ...fec.selection import columns
from . import codes, pusch
from .arrays import random_bits
from .settings import SYMBOLS, LinkSettings


class Transmitter:
    """All users together.

    Attributes
    ----------
    code : codes.Code
    grid : sionna.phy.ofdm.ResourceGrid, or None on a flat link
    pilots : [pilot symbols,subcarriers,streams], on a grid
    sionna : the `PUSCHTransmitter` of all users or, if their MCS differ, a list with one for each
    """

    def __init__(self, settings: LinkSettings) -> None:
        self._settings, self._places = settings, _places(settings)
        self.grid: Any = None
        self.sionna: Any = None
        try:
            if settings.mcs is None:
                self.code = codes.CODES[settings.code](settings, self._places.shape[1])
                self.grid = _grid_with_combs(settings) if settings.ofdm else None
            else:
                self._build_pusch()
        except (AssertionError, ValueError) as error:
            raise ValueError(f"Sionna cannot send {settings.describe()}: {error}") from error
        self._points = {m: qam(m, precision=config.precision) for m in settings.stream_bits}
        # For each place among a trial's LLRs, its place among the words. Unused ones point to 0.
        self._sources = np.zeros(
            settings.vectors_per_trial * settings.streams * settings.num_bits, int
        )
        self._sources[self._places.ravel()] = np.arange(self._places.size)
        self._in_order = np.array_equal(self._places.ravel(), np.arange(len(self._sources)))
        if self.grid is not None:
            pilots = backend.to_numpy(self.grid.pilot_pattern.pilots)
            self.pilots = np.moveaxis(
                pilots.reshape(settings.streams, -1, settings.subcarriers), 0, 2
            )

    def _build_pusch(self) -> None:
        settings = self._settings
        indices = settings.for_each_stream("mcs")
        # One of Sionna's transmitters has one MCS. The grid does not depend on it.
        self.sionna = nr.PUSCHTransmitter(_users(settings, [indices[0]] * settings.streams))
        self.grid, users = self.sionna.resource_grid, _users(settings, indices)
        if isinstance(settings.mcs, tuple):
            self.sionna = [nr.PUSCHTransmitter(user) for user in users]
            self.code = codes.UnequalBlocks(settings, users)
        else:
            self.code = codes.TransportBlocks(settings, users)

    def __call__(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Data bits, coded bits, and the symbols [trials,symbols,subcarriers,streams]."""
        settings = self._settings
        bits = random_bits(settings.batch_size, settings.blocks_per_trial, max(self.code.sizes))
        if len(set(self.code.sizes)) > 1:
            bits *= np.arange(bits.shape[2]) < np.array(self.code.sizes)[:, None]
        sent = self.code.encode(bits)
        symbols = self._map(sent.reshape(len(sent), -1))
        if self.grid is None:
            return bits, sent, symbols[:, :, None]
        x = np.empty((len(bits), SYMBOLS, settings.subcarriers, settings.streams), symbols.dtype)
        x[:, settings.pilot_symbols] = self.pilots
        x[:, settings.data_symbols] = symbols.reshape(len(x), -1, *x.shape[2:])
        return bits, sent, x

    def _map(self, words: np.ndarray) -> np.ndarray:
        """The symbols [trials,vectors,streams] of Sionna's `Mapper`."""
        settings = self._settings
        bits = words if self._in_order else words.take(self._sources, axis=1)
        bits = bits.reshape(len(words), -1, settings.streams, settings.num_bits)
        symbols = np.empty(bits.shape[:3], config.np_cdtype)
        for k, m in enumerate(settings.stream_bits):
            labels = bits[..., k, 0]
            for i in range(1, m):
                labels = 2 * labels + bits[..., k, i]
            symbols[..., k] = self._points[m].take(labels)
        return symbols

    def to_words(self, llr: Tensor) -> Tensor:
        """From a detector's LLRs [vectors,streams,m], those of the coded bits `sent`."""
        with backend.scope(llr):
            llr = ops.reshape(llr, (self._settings.batch_size, -1))
            if self._in_order:
                return ops.reshape(llr, (-1, *self._places.shape))
            return columns(llr, self._places)

    @property
    def peak_goodput(self) -> list[float]:
        """The bit/s/Hz of each block of a trial, if none is lost. Pilots and prefix take time."""
        settings = self._settings
        # A 5G slot with its cyclic prefixes lasts as long as 15 symbols without one.
        symbols = SYMBOLS + (settings.mcs is not None)
        uses = symbols * settings.subcarriers if settings.ofdm else settings.vectors_per_trial
        return [size / uses for size in self.code.sizes]


def _places(settings: LinkSettings) -> np.ndarray:
    """Where each coded bit [blocks,n] lies among a trial's LLRs [vectors,streams,m].

    Blocks follow each other in time. On separate streams, block i belongs to stream i % streams.
    Transport blocks of different MCS count as one long word.
    """
    shape = settings.vectors_per_trial, settings.streams, settings.num_bits
    places, blocks = np.arange(np.prod(shape)).reshape(shape), settings.blocks_per_trial
    if isinstance(settings.mcs, tuple):
        words = [places[:, k, :m].ravel() for k, m in enumerate(settings.stream_bits)]
        return np.concatenate(words)[None]
    if settings.blocks_on_streams:
        runs = places.reshape(blocks // settings.streams, -1, *shape[1:])
        return runs.swapaxes(1, 2).reshape(blocks, -1)
    is_used = np.arange(settings.num_bits) < np.array(settings.stream_bits)[:, None]
    return places[:, is_used].reshape(blocks, -1)


def _grid_with_combs(settings: LinkSettings) -> Any:
    """The grid of Sionna's OFDM MIMO detection tutorial.

    On TDL and CDL one array sends all streams. On other channels each stream is a user.
    """
    streams, subcarriers, symbols = settings.streams, settings.subcarriers, settings.pilot_symbols
    layout = (1, streams) if settings.family in ("tdl", "cdl") else (streams, 1)
    # Sionna's Kronecker pattern, but its combs may differ by a tooth if the streams need that.
    combs = np.arange(subcarriers) % streams == np.arange(streams)[:, None, None]
    quadrants = np.random.default_rng(0).integers(4, size=(len(symbols), subcarriers))
    pilots = combs * np.exp(0.5j * np.pi * (quadrants + 0.5))
    pilots /= np.sqrt(combs.mean(axis=2, keepdims=True))
    mask = np.zeros((*layout, SYMBOLS, subcarriers), bool)
    mask[:, :, symbols] = True
    pattern = ofdm.PilotPattern(mask, pilots.reshape(*layout, -1).astype(config.np_cdtype))
    return ofdm.ResourceGrid(SYMBOLS, subcarriers, settings.spacing, *layout, pilot_pattern=pattern)


def _users(settings: LinkSettings, indices: Any) -> list[Any]:
    """A `PUSCHConfig` of one layer for each stream, with the MCS `indices`."""
    dmrs, ports = pusch.dmrs(settings.pilot_symbols, settings.streams)
    users = [nr.PUSCHConfig(n_rnti=k + 1) for k in range(settings.streams)]
    for user, port, index in zip(users, ports, indices, strict=True):
        user.carrier.subcarrier_spacing = round(settings.spacing / 1e3)
        user.carrier.n_size_grid = settings.prbs
        user.tb.mcs_index, user.tb.mcs_table = index, settings.mcs_table
        for name, value in (*dmrs._asdict().items(), ("dmrs_port_set", [port])):
            setattr(user.dmrs, name, value)
    return users

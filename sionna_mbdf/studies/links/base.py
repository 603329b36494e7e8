"""What the built-in links share: the source, the code, the mappers and the noise."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from sionna.phy import config
from sionna.phy.mapping import qam
from sionna.phy.utils import ebnodb2no

from ... import backend
from ...backend import Tensor
from .arrays import complex_normal, on_device, random_bits
from .codes import PLAIN_MODE, Code
from .settings import MODULATIONS, LinkSettings

__all__ = ["MODULATIONS", "PLAIN_MODE", "Detect", "Draw", "Link", "LinkSettings", "padded"]

# From the kind of channel knowledge, a detector's `(y, h, s)`.
Observe = Callable[[str], tuple[Tensor, ...]]
Detect = Callable[..., Tensor]


class Draw(NamedTuple):
    """One batch: what a detector is given, the data bits and the bits that were mapped."""

    inputs: tuple[Tensor, ...]
    bits: Tensor
    sent: Tensor


def padded(streams: Sequence[Tensor]) -> Tensor:
    """[V,K,largest m] from one tensor [V,m] per stream, with zeros in the unused places."""
    most = max(x.shape[1] for x in streams)
    with backend.scope(streams[0]):
        return ops.stack([ops.pad(x, [(0, 0), (0, most - x.shape[1])]) for x in streams], axis=1)


class Link:
    """The source, the code and the mapping, for some codewords per trial.

    Subclasses add the channel. A detector sees the `vectors` of a batch on one axis. On a `grid`
    a codeword lies on one stream, unless their modulations differ. Otherwise it fills vectors.
    """

    def __init__(self, settings: LinkSettings, code: Code, grid: Any = None) -> None:
        self.settings, self.vectors = settings, settings.batch_size * settings.vectors_per_trial
        self.code, self._grid = code, grid
        self._per_stream = grid is not None and not settings.mixed
        self._points = {m: qam(m, precision=config.precision) for m in settings.stream_bits}
        length = settings.vectors_per_trial * sum(settings.stream_bits) // settings.blocks_per_trial
        self.words = settings.batch_size, settings.blocks_per_trial, length

    def __call__(self, x: float, rng: np.random.Generator | None = None) -> Draw:
        """A batch at an SNR or Eb/N0 of `x` dB, from Sionna's generators."""
        return self.draw(x)(self.settings.csi)

    def draw(self, x: float, rng: np.random.Generator | None = None) -> Callable[[str], Draw]:
        """One batch, as a receiver with any `prepare`d kind of channel knowledge sees it."""
        bits = random_bits(*self.words[:2], self.code.data)
        sent = self.code.encode(bits)
        symbols = self._mapped(sent)
        if self.settings.evm:  # the receiver is not told of it
            symbols += complex_normal(1, *symbols.shape) * np.array(self.settings.evms, np.float32)
        observe, truth = self._transmit(symbols, self.noise(x)), (on_device(bits), on_device(sent))
        return functools.cache(lambda csi: Draw(observe(csi), *truth))

    def prepare(self, csi: str) -> None:
        """Build what that kind of channel knowledge needs."""

    def _mapped(self, words: np.ndarray) -> np.ndarray:
        """From codewords, the symbols [V,K] of Sionna's `Mapper`."""
        link = self.settings
        if self._per_stream:
            words = words.reshape(link.batch_size, link.streams, -1, link.num_bits).swapaxes(1, 2)
        columns = iter(words.reshape(self.vectors, -1).T)
        symbols = np.empty((self.vectors, link.streams), config.np_cdtype)
        for k, m in enumerate(link.stream_bits):
            labels = functools.reduce(
                lambda high, bit: 2 * high + bit, itertools.islice(columns, m)
            )
            symbols[:, k] = self._points[m].take(labels)
        return symbols

    def noise(self, x: float) -> float:
        """N0 at an SNR or Eb/N0 of `x` dB, for symbols of unit power."""
        link = self.settings
        if not link.ebno:
            return link.streams / 10 ** (x / 10)
        # Sionna 2 takes whole bits per symbol only, and the streams' mean need not be whole.
        per_bit = float(ebnodb2no(float(x), 1, link.rate, self._grid))
        return per_bit * link.streams / sum(link.stream_bits)

    def to_streams(self, words: Tensor) -> Tensor:
        """From codewords [trials,blocks,n], the values for each vector and stream [V,K,m]."""
        link = self.settings
        with backend.scope(words):
            if self._per_stream:
                words = ops.reshape(words, (link.batch_size, link.streams, -1, link.num_bits))
                words = ops.swapaxes(words, 1, 2)
            if not link.mixed:
                return ops.reshape(words, (self.vectors, link.streams, link.num_bits))
            rows = ops.reshape(words, (self.vectors, -1))
        edges = itertools.accumulate(link.stream_bits, initial=0)
        return padded([rows[:, a:b] for a, b in itertools.pairwise(edges)])

    def to_words(self, llr: Tensor) -> Tensor:
        """Undo `to_streams`."""
        link = self.settings
        with backend.scope(llr):
            if link.mixed:
                used = [llr[:, k, :m] for k, m in enumerate(link.stream_bits)]
                llr = ops.concatenate(used, axis=1)
            if self._per_stream:
                llr = ops.reshape(llr, (link.batch_size, -1, link.streams, link.num_bits))
                llr = ops.swapaxes(llr, 1, 2)
            return ops.reshape(llr, self.words)

    def _transmit(self, x: np.ndarray, no: float) -> Observe:
        """Send the symbols [V,K]."""
        raise NotImplementedError

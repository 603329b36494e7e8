"""What the built-in links share: the source, the code, the mappers and the noise."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from sionna.phy.channel import AWGN
from sionna.phy.fec.conv import ConvEncoder, ViterbiDecoder
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.utils import ebnodb2no

from ... import backend
from ...backend import Tensor
from ...iterative.bcjr import SISOConvDecoder
from .settings import MODULATIONS, LinkSettings

__all__ = ["MODULATIONS", "PLAIN_MODE", "Detect", "Draw", "Link", "LinkSettings", "padded"]

# Sionna's codes loop over steps, which is slow in TensorFlow's eager mode.
PLAIN_MODE = "eager" if backend.TORCH else "graph"
_LOWEST_LDPC_RATE, _CONV_MEMORY = 1 / 5, 2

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


class Code:
    """The link's code for `length` sent bits, with `data` bits in a codeword."""

    def __init__(self, settings: LinkSettings, length: int) -> None:
        self._kind, self.data = settings.code, length
        self.encode: Detect = lambda bits: bits
        self._decode: Detect = lambda llr: llr
        self.interleaver = None
        if settings.code == "ldpc":
            self.data = max(round(settings.rate * length), math.ceil(_LOWEST_LDPC_RATE * length))
            order = None if settings.mixed else settings.num_bits
            self.encode = LDPC5GEncoder(self.data, length, num_bits_per_symbol=order)
            self._decode = LDPC5GDecoder(self.encode)
        elif settings.code == "conv":
            self.data = round(settings.rate * length) - _CONV_MEMORY
            self._encoder = encoder = ConvEncoder(
                rate=settings.rate, constraint_length=_CONV_MEMORY + 1, terminate=True
            )
            viterbi, interleaver = ViterbiDecoder(encoder=encoder), RandomInterleaver(seed=1)
            self.encode = backend.compiled(lambda u: interleaver(encoder(u)), PLAIN_MODE, True)
            self._decode = lambda llr: viterbi(interleaver(llr, inverse=True))
            self.interleaver = interleaver

    def decoder(self, mode: str | None) -> Detect:
        """The function from LLRs to data bits, under XLA where that pays and `mode` allows."""
        xla = self._kind == "ldpc" and mode in (None, "xla") and not backend.TORCH
        decode = self._decode
        return backend.compiled(
            lambda llr: decode(llr), "xla" if xla else PLAIN_MODE, self._kind == "conv"
        )

    def soft_decoder(self) -> Any:
        """A decoder for an iterative receiver."""
        if self._kind == "conv":
            return SISOConvDecoder(self._encoder, hard_out=True)
        return LDPC5GDecoder(self.encode)


class Link:
    """Sionna's source, code and mappers, for `blocks` codewords per trial.

    Subclasses add the channel. A detector sees the `vectors` of a batch on one axis. A codeword
    fills one stream if `per_stream`, and otherwise whole vectors.
    """

    def __init__(
        self, settings: LinkSettings, blocks: int = 1, per_stream: bool = False, grid: Any = None
    ) -> None:
        self.settings, self.vectors = settings, settings.batch_size * settings.vectors_per_trial
        self._source, self._awgn, self._grid = BinarySource(), AWGN(), grid
        self._mappers = {m: Mapper("qam", m) for m in dict.fromkeys(settings.stream_bits)}
        length = settings.vectors_per_trial * sum(settings.stream_bits) // blocks
        self.code, self._per_stream = Code(settings, length), per_stream
        self.words = settings.batch_size, blocks, length

    def __call__(self, x: float, rng: np.random.Generator | None = None) -> Draw:
        """A batch at an SNR or Eb/N0 of `x` dB, from Sionna's generator."""
        bits = self._source([*self.words[:2], self.code.data])
        sent = self.code.encode(bits)
        labels, sizes = self.to_streams(sent), self.settings.stream_bits
        no = backend.follow(backend.convert(self.noise(x), backend.dtype_of(bits)), bits)
        with backend.scope(bits):
            if self.settings.mixed:
                each = [self._mappers[m](labels[:, k, :m]) for k, m in enumerate(sizes)]
                symbols = ops.concatenate(each, axis=1)
            else:
                symbols = self._mappers[sizes[0]](labels)[..., 0]
            return Draw(self._transmit(symbols, no), bits, sent)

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
                words = ops.swapaxes(ops.reshape(words, (*self.words[:2], -1, link.num_bits)), 1, 2)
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

    def _distorted(self, x: Tensor) -> Tensor:
        """`x` with the transmitter's distortion, of which the receiver is not told."""
        return self._awgn(x, self.settings.evm**2) if self.settings.evm else x

    def _transmit(self, x: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        """From symbols [V,K], the detector's `(y, h, s)`."""
        raise NotImplementedError

"""The codes of the built-in links: encoders on the host, and their decoders."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from keras import ops
from sionna.phy import nr
from sionna.phy.fec import ldpc
from sionna.phy.fec.conv import ConvEncoder, ViterbiDecoder
from sionna.phy.fec.interleaving import RandomInterleaver

from ... import backend, fec
from ...backend import Tensor
from ...fec import encoding
from ...fec.selection import padded
from .arrays import PLAIN_MODE, on_device
from .settings import LinkSettings

_LOWEST_LDPC_RATE = 1 / 5
_LDPC_ITERATIONS = 20  # in each pass, as in `sionna_mbdf.nr.PUSCHReceiver`
_CONV_MEMORY = 2


class Code:
    """No code. `sizes` has the number of data bits in each block of a trial."""

    interleaver: Any = None

    def __init__(self, settings: LinkSettings, size: int) -> None:
        self._settings, self.sizes = settings, [size] * settings.blocks_per_trial

    def encode(self, bits: np.ndarray) -> np.ndarray:
        """From data bits [trials,blocks,k], the coded bits. Both are bytes."""
        return bits

    def decoder(self, mode: str | None) -> Callable[[Tensor], Tensor]:
        """The function from LLRs to data bits, under XLA where that pays and `mode` allows."""
        raise NotImplementedError

    def soft_decoder(self) -> Any:
        """A decoder for an iterative receiver."""
        raise NotImplementedError

    def join(self, decoded: Any) -> Tensor:
        """The output of the `soft_decoder`, in the shape of the data bits."""
        return ops.reshape(decoded, (-1, len(self.sizes), self.sizes[0]))


class Convolutional(Code):
    """A terminated code of constraint length 3, with a random interleaver."""

    def __init__(self, settings: LinkSettings, length: int) -> None:
        super().__init__(settings, round(settings.rate * length) - _CONV_MEMORY)
        self._encoder = encoder = ConvEncoder(
            rate=settings.rate, constraint_length=_CONV_MEMORY + 1, terminate=True
        )
        self.interleaver = interleaver = RandomInterleaver(seed=1)
        self._encode = backend.compiled(lambda u: interleaver(encoder(u)), PLAIN_MODE, True)

    def encode(self, bits: np.ndarray) -> np.ndarray:
        """By Sionna's encoder."""
        return backend.to_numpy(self._encode(on_device(bits))).astype(np.uint8)

    def decoder(self, mode: str | None) -> Callable[[Tensor], Tensor]:
        """Sionna's Viterbi decoder."""
        viterbi, interleaver = ViterbiDecoder(encoder=self._encoder), self.interleaver
        return backend.compiled(lambda x: viterbi(interleaver(x, inverse=True)), PLAIN_MODE, True)

    def soft_decoder(self) -> Any:
        """BCJR."""
        return fec.SISOConvDecoder(self._encoder, hard_out=True)


class LDPC(Code):
    """Codewords of the 5G code."""

    def __init__(self, settings: LinkSettings, length: int) -> None:
        size = max(round(settings.rate * length), math.ceil(_LOWEST_LDPC_RATE * length))
        super().__init__(settings, size)
        order = None if settings.mixed else settings.num_bits
        self._encoder = ldpc.LDPC5GEncoder(size, length, order)
        self._encode: Callable[[np.ndarray], np.ndarray] = encoding.LDPCEncoder(self._encoder)

    def encode(self, bits: np.ndarray) -> np.ndarray:
        """The codewords of Sionna's encoder."""
        return self._encode(bits)

    def decoder(self, mode: str | None) -> Callable[[Tensor], Tensor]:
        """The layered decoder, or Sionna's."""
        decoder, is_sionnas = self.soft_decoder(), self._settings.decoder == "sionna"
        xla = is_sionnas and mode in (None, "xla") and not backend.TORCH
        return backend.compiled(lambda x: self._decode(decoder, x), "xla" if xla else PLAIN_MODE)

    def soft_decoder(self) -> Any:
        """The layered decoder, or Sionna's."""
        library: Any = ldpc if self._settings.decoder == "sionna" else fec
        return library.LDPC5GDecoder(self._encoder, num_iter=_LDPC_ITERATIONS)

    def _decode(self, decoder: Any, llr: Tensor) -> Tensor:
        return decoder(llr)


class TransportBlocks(LDPC):
    """A transport block for each of the `users`, which have one MCS."""

    def __init__(self, settings: LinkSettings, users: Sequence[Any]) -> None:
        Code.__init__(self, settings, int(users[0].tb_size))
        first, identities = users[0], [user.n_rnti for user in users]
        scheme = float(first.tb.target_coderate), int(first.tb.num_bits_per_symbol)
        self.length = int(first.num_coded_bits)
        self._encoder = nr.TBEncoder(
            self.sizes[0], self.length, *scheme, n_rnti=identities, n_id=[1] * len(users)
        )
        self._encode = encoding.TBEncoder(self._encoder)

    def soft_decoder(self) -> Any:
        """The layered decoder, or Sionna's."""
        library: Any = nr if self._settings.decoder == "sionna" else fec
        return library.TBDecoder(self._encoder, num_bp_iter=_LDPC_ITERATIONS)

    def _decode(self, decoder: Any, llr: Tensor) -> Tensor:
        return decoder(llr)[0]


class UnequalBlocks(LDPC):
    """Transport blocks of different MCS. Their coded bits follow each other in one long word."""

    def __init__(self, settings: LinkSettings, users: Sequence[Any]) -> None:
        self._settings, self._codes = settings, [TransportBlocks(settings, [x]) for x in users]
        self.sizes = [code.sizes[0] for code in self._codes]

    def encode(self, bits: np.ndarray) -> np.ndarray:
        """[trials,1,the coded bits of all users]."""
        words = [x.encode(bits[:, k : k + 1, : x.sizes[0]]) for k, x in enumerate(self._codes)]
        return np.concatenate(words, axis=2)

    def soft_decoder(self) -> Any:
        """A list with a decoder for each user."""
        return [code.soft_decoder() for code in self._codes]

    def join(self, decoded: Any) -> Tensor:
        """From a list with each user's bits, one tensor in which zeros fill the shorter blocks."""
        rows = [ops.reshape(x, (-1, 1, size)) for x, size in zip(decoded, self.sizes, strict=True)]
        return ops.concatenate([padded(x, max(self.sizes)) for x in rows], axis=1)

    def _decode(self, decoder: Any, llr: Tensor) -> Tensor:
        ends = np.cumsum([code.length for code in self._codes]).tolist()
        with backend.scope(llr):
            words = ops.split(llr, ends[:-1], axis=2)
            return self.join([decode(x)[0] for decode, x in zip(decoder, words, strict=True)])


CODES = {"none": Code, "conv": Convolutional, "ldpc": LDPC}

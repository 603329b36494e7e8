"""The interface that an iterative receiver has to any decoder, and the convolutional decoders."""

from collections.abc import Sequence
from typing import Any

from keras import ops

from ..backend import Tensor
from ..core import trellis

State = list[Tensor]


class Decoding:
    """A decoder with the state that it keeps from one iteration to the next."""

    iterates = True
    closed = True  # whether it reads no tensor besides its inputs and Keras weights
    length: int | None = None  # of a codeword, if the code fixes it
    bits_per_step = 1  # of a trellis; the length of a codeword is a multiple of it
    has_crc = False  # whether the output has one more column, which is 1 where the CRC holds

    def __init__(self, decoder: Any) -> None:
        self.decoder = decoder

    def num_output_bits(self, words: Sequence[int | None], name: str) -> int:
        """The number k of decoded bits for codewords [...,n]; refuses what the code lacks."""
        raise NotImplementedError

    def start(self, llr: Tensor) -> State:
        """The state before the first iteration, for LLRs of the shape of `llr`."""
        return []

    def step(
        self, llr: Tensor, state: State, first: Tensor, engine: str
    ) -> tuple[Tensor, Tensor, State]:
        """From LLRs [...,n], the output [...,k], the extrinsic LLRs [...,n] and the new state."""
        raise NotImplementedError


class Convolutional(Decoding):
    """`SISOConvDecoder` or, if it cannot iterate, Sionna's Viterbi or BCJR decoder."""

    def __init__(self, decoder: Any, iterates: bool) -> None:
        super().__init__(decoder)
        self.iterates, self.bits_per_step = iterates, len(decoder.gen_poly)
        self._tail = len(decoder.gen_poly[0]) - 1 if decoder.terminate else 0

    def num_output_bits(self, words: Sequence[int | None], name: str) -> int:
        """The length of the message, without the tail."""
        return trellis.num_info_bits(name, words[-1], self.bits_per_step, self._tail)

    def step(
        self, llr: Tensor, state: State, first: Tensor, engine: str
    ) -> tuple[Tensor, Tensor, State]:
        """Decode afresh: the trellis has no state to keep."""
        found = self.decoder(llr)
        info, extrinsic = found if self.iterates else (found, ops.zeros_like(llr))
        return info, extrinsic, state

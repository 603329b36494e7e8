"""The interface that an iterative receiver has to any decoder, and the convolutional decoders."""

import inspect
from collections.abc import Sequence
from typing import Any

from keras import ops
from sionna.phy.fec.conv import BCJRDecoder, ViterbiDecoder

from ..backend import Tensor
from ..fec.bcjr import SISOConvDecoder
from ..fec.tensor import trellis

State = list[Tensor]


def overrides(block: Any, base: type) -> list[str]:
    """The methods of `base` that a subclass of the user's, or `block` itself, has replaced."""
    owners = [block, *(kind for kind in type(block).__mro__ if kind not in base.__mro__)]
    names = {name for owner in owners for name, x in vars(owner).items() if inspect.isroutine(x)}
    return sorted(name for name in names if hasattr(base, name) and name != "__init__")


def refuse_own_call(block: Any, base: type) -> None:
    """Refuse a subclass with its own `call`, which the receiver would bypass."""
    for name in set(overrides(block, base)) & {"__call__", "call", "forward"}:
        raise TypeError(
            f"decoder must not override {base.__name__}.{name}, which the receiver does not "
            f"run, got a {type(block).__name__} that does; use the callbacks of Sionna's decoder"
        )


class DecoderAdapter:
    """A decoder with the state that it keeps from one iteration to the next."""

    iterates = True
    reads_only_weights = True  # whether it reads no tensor besides its inputs and Keras weights
    length: int | None = None  # of a codeword, if the code fixes it
    bits_per_step = 1  # the coded bits in one step of a trellis; they divide a codeword's length
    has_crc = False  # whether the output has one more column, which is 1 where the CRC holds
    _k: int

    def __init__(self, decoder: Any) -> None:
        self.block = decoder

    def num_output_bits(self, words: Sequence[int | None], name: str) -> int:
        """The number k of decoded bits for codewords [...,n]; refuses what the code lacks."""
        if words[-1] != self.length:
            raise ValueError(f"{name} must be the decoder's n={self.length}, got {words[-1]}")
        return self._k

    def with_versions(self, rv: Any) -> "DecoderAdapter":
        """The adapter for words that hold the redundancy versions `rv`, one after the other."""
        kind = type(self.block).__name__
        raise ValueError(
            f"rv needs an LDPC5GDecoder with harq_mode=True or fec.TBDecoder, got a {kind}"
        )

    def decoded_mask(self, state: State) -> Tensor | None:
        """Ones for the codewords that are decoded and zeros for the others, if it can tell."""
        return None

    def start(self, llr: Tensor) -> State:
        """The state before the first iteration, for LLRs of the shape of `llr`."""
        return []

    def step(
        self, llr: Tensor, state: State, first: Tensor, engine: str
    ) -> tuple[Tensor, Tensor, State]:
        """From LLRs [...,n], the output [...,k], the extrinsic LLRs [...,n] and the new state."""
        raise NotImplementedError


class Convolutional(DecoderAdapter):
    """`SISOConvDecoder` or, if it cannot iterate, Sionna's Viterbi or BCJR decoder."""

    def __init__(self, decoder: Any, iterates: bool) -> None:
        super().__init__(decoder)
        self.iterates, self.bits_per_step = iterates, len(decoder.gen_poly)
        self.reads_only_weights = type(decoder) in (SISOConvDecoder, ViterbiDecoder, BCJRDecoder)
        self._tail = len(decoder.gen_poly[0]) - 1 if decoder.terminate else 0

    def num_output_bits(self, words: Sequence[int | None], name: str) -> int:
        """The length of the message, without the tail."""
        return trellis.num_info_bits(name, words[-1], self.bits_per_step, self._tail)

    def step(
        self, llr: Tensor, state: State, first: Tensor, engine: str
    ) -> tuple[Tensor, Tensor, State]:
        """Decode afresh: the trellis has no state to keep."""
        decoded = self.block(llr)
        info, extrinsic = decoded if self.iterates else (decoded, ops.zeros_like(llr))
        return info, extrinsic, state

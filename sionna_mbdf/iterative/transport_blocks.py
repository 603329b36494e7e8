"""Decoders of 5G transport blocks in an iterative receiver."""

from collections.abc import Sequence
from typing import Any

from keras import ops

from .. import backend
from ..backend import Tensor
from ..fec.ldpc import redundancy_versions
from ..fec.segmentation import Segmentation
from .decoding import DecoderAdapter, State
from .ldpc import LayeredLDPC


class TransportBlocks(DecoderAdapter):
    """Descrambling, deinterleaving and the LDPC code `blocks`, in both directions."""

    has_crc = True

    def __init__(self, decoder: Any, segmentation: Segmentation, blocks: DecoderAdapter) -> None:
        super().__init__(decoder)
        self._segmentation, self._blocks = segmentation, blocks
        self.length, self._k = segmentation.n, segmentation.block.k
        self.reads_only_weights = blocks.reads_only_weights
        self.num_layers = segmentation.block.num_layers

    def num_output_bits(self, words: Sequence[int | None], name: str) -> int:
        """The size of a transport block."""
        k = super().num_output_bits(words, name)
        self._segmentation.block.check_transmitters(words)
        return k

    def decoded_mask(self, state: State) -> Tensor | None:
        """One entry for each code block."""
        return self._blocks.decoded_mask(state)

    def start(self, llr: Tensor) -> State:
        """The messages of all code blocks."""
        return self._blocks.start(self._segmentation.to_blocks(llr))

    def step(
        self, llr: Tensor, state: State, first: Tensor, engine: str
    ) -> tuple[Tensor, Tensor, State]:
        """Decode all code blocks, join them and check the CRC."""
        parts, shape = self._segmentation, ops.shape(llr)
        bits, extrinsic, state = self._blocks.step(parts.to_blocks(llr), state, first, engine)
        message, holds = parts.join(bits)
        output = ops.concatenate([message, ops.cast(holds[:, None], backend.dtype_of(llr))], axis=1)
        output = ops.reshape(output, (*shape[:-1], self._k + 1))
        return output, ops.reshape(parts.from_blocks(extrinsic), shape), state


class LayeredTransportBlocks(TransportBlocks):
    """This package's `TBDecoder`, for words that hold the redundancy versions `rv`."""

    def __init__(self, decoder: Any, rv: tuple[int, ...] = (0,)) -> None:
        parts = decoder._code.segmentation(len(rv))
        super().__init__(decoder, parts, LayeredLDPC(decoder, parts.block.tables(rv)[0]))

    def with_versions(self, rv: Any) -> DecoderAdapter:
        """See `DecoderAdapter`."""
        return LayeredTransportBlocks(self.block, redundancy_versions(rv))

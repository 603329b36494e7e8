"""Sionna's decoder of 5G transport blocks in an iterative receiver."""

import copy
from collections.abc import Sequence

import numpy as np
from keras import ops
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.nr import TBDecoder

from .. import backend
from ..backend import Tensor, sionna_blocks, sionna_versions
from ..core import lanes
from .decoding import Decoding, State
from .ldpc import LDPC
from .selection import Selection, padded


class TransportBlocks(Decoding):
    """Descrambling, deinterleaving and the LDPC code blocks, in both directions."""

    has_crc = True

    def __init__(self, decoder: TBDecoder) -> None:
        super().__init__(decoder)
        self._code, inner = sionna_blocks.transport_parts(decoder)
        code, self._blocks = self._code, LDPC(inner)
        self.length, self.closed = int(code.n), self._blocks.closed
        self.num_layers = sionna_blocks.num_layers(code)
        self._block_shape = int(code.num_cbs), int(code.ldpc_encoder.n)
        order = np.argsort(backend.to_numpy(code.output_perm_inv))
        self._sent = Selection(order[: self.length], len(order))
        flips = np.zeros((1, code.num_tx, self.length))
        if code.scrambler is not None:
            flips = backend.to_numpy(copy.copy(code.scrambler)(backend.convert(flips, "float32")))
        self._signs = 1 - 2 * flips.reshape(code.num_tx, self.length)
        self._crc = CRCEncoder(
            code.tb_crc_encoder.crc_degree,
            precision=decoder.precision,
            **sionna_versions.beside(decoder),
        )

    def num_output_bits(self, words: Sequence[int | None], name: str) -> int:
        """The size of a transport block."""
        *batch, n = words
        if n != self.length:
            raise ValueError(f"{name} must be the decoder's n={self.length}, got {n}")
        senders = next((size for size in reversed(batch) if size != 1), 1)
        if self._code.num_tx > 1 and senders not in (self._code.num_tx, None):
            raise ValueError(
                f"the decoder's num_tx={self._code.num_tx} needs codewords of shape "
                f"[...,{self._code.num_tx},{n}], got {list(words)}"
            )
        return int(self._code.k)

    def _to_blocks(self, llr: Tensor) -> Tensor:
        llr = ops.reshape(llr, (-1, *self._signs.shape)) * lanes.constant(self._signs, llr, 0)
        return ops.reshape(self._sent.spread(llr), (-1, *self._block_shape))

    def start(self, llr: Tensor) -> State:
        """The messages of all code blocks."""
        return self._blocks.start(self._to_blocks(llr))

    def step(
        self, llr: Tensor, state: State, first: Tensor, engine: str
    ) -> tuple[Tensor, Tensor, State]:
        """Decode all code blocks, join them and check the CRC."""
        bits, extrinsic, state = self._blocks.step(self._to_blocks(llr), state, first, engine)
        count, size = self._block_shape
        extrinsic = self._sent.pick(ops.reshape(extrinsic, (-1, len(self._signs), count * size)))
        extrinsic = ops.reshape(extrinsic * lanes.constant(self._signs, llr, 0), ops.shape(llr))

        k, tb_size = int(self._code.k), int(self._code.tb_size)
        checked = tb_size + self._crc.crc_length
        bits = ops.reshape(bits[..., : checked // count], (-1, checked))  # less the blocks' CRCs
        expected = backend.follow(self._crc(bits[:, :tb_size]), bits)
        holds = ops.all(expected[:, tb_size:] == bits[:, tb_size:], axis=1, keepdims=True)
        message = padded(bits[:, : min(k, tb_size)], k)
        output = ops.concatenate([message, ops.cast(holds, backend.dtype_of(llr))], axis=1)
        return ops.reshape(output, (*ops.shape(llr)[:-1], k + 1)), extrinsic, state

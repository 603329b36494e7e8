"""From a 5G transport block to its LDPC code blocks and back, in tensor operations."""

import numpy as np
from keras import ops

from ..backend import Tensor
from ..engines.tensor import lanes
from .selection import Selection, padded
from .transport_block import TransportBlock


class Segmentation:
    """The scrambling, interleaving, code blocks and CRC of `num_versions` transmissions."""

    def __init__(self, block: TransportBlock, num_versions: int = 1) -> None:
        self.block, self.n = block, num_versions * block.n
        self._num_blocks, self._block_length = len(block.lengths), num_versions * block.longest
        self._sent = Selection(
            block.sent_order(num_versions), self._num_blocks * self._block_length
        )
        self._signs = np.tile(block.signs, num_versions)
        # The CRC's register is linear in the bits. The first matrix gives the register of each code
        # block alone, and the second moves these to their places and adds them.
        digits = np.arange(block.crc_length)
        places = np.arange(self._num_blocks)[::-1, None] * block.share + digits
        self._crc_matrices = [
            ((block.remainders[exponents, None] >> digits) & 1).astype(np.float64)
            for exponents in (np.arange(block.share)[::-1], places.ravel())
        ]

    def to_blocks(self, llr: Tensor) -> Tensor:
        """From the LLRs [...,n] as they were sent, those of all code blocks, in rows."""
        llr = ops.reshape(llr, (-1, *self._signs.shape)) * lanes.constant(self._signs, llr, 0)
        return ops.reshape(self._sent.spread(llr), (-1, self._block_length))

    def from_blocks(self, llr: Tensor) -> Tensor:
        """Undo `to_blocks`, as far as [-1,num_tx,n]."""
        llr = ops.reshape(llr, (-1, len(self._signs), self._num_blocks * self._block_length))
        return self._sent.pick(llr) * lanes.constant(self._signs, llr, 0)

    def join(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        """From the code blocks' bits, the messages [B,k] and whether each CRC holds, [B].

        It fails for a block with a NaN.
        """
        block = self.block
        bits = bits[:, : block.share]  # less their own CRCs
        register = ops.cast(bits, "float64")  # which mixed precision does not round
        for matrix in self._crc_matrices:
            rows = ops.reshape(register, (-1, len(matrix)))
            register = (rows @ lanes.constant(matrix, rows, 0)) % 2
        bits = ops.reshape(bits, (-1, self._num_blocks * block.share))
        return padded(bits[:, : min(block.k, block.tb_size)], block.k), ops.all(register == 0, 1)

"""The codewords of Sionna's 5G encoders, computed on the host from bits that are bytes.

A sweep would otherwise spend more time in the encoder than in the decoder.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from . import lifting, sequences, standard, transport_block
from .standard import BlockCode


class _Parities:
    """The variable nodes `sent` of a code's words (TS 38.212 §5.3.2).

    Each step sets some nodes to sums of earlier ones. Sums of bytes overflow at 256, which keeps
    their parity.
    """

    def __init__(self, encoder: Any, sent: np.ndarray) -> None:
        self._code, self._sent = BlockCode.of_encoder(encoder), sent
        z, first = self._code.z, self._code.k_ldpc
        checks = sparse.csr_array(encoder.pcm).astype(np.uint8)
        core = [checks[i * z : (i + 1) * z] for i in range(lifting.CORE_ROWS)]
        # In the sum of the core rows, all parity bits cancel but a rotation of the first Z.
        total = sum(core[1:], core[0])
        total.data %= 2
        # Each core row then gives the next Z bits, and the later rows all the others at once.
        self._steps = [total[:, first : first + z].T @ total, *core[:-1]]
        self._steps.append(checks[len(core) * z : max(sent.max() + 1 - first, len(core) * z)])

    def __call__(self, bits: np.ndarray) -> np.ndarray:
        nodes, start = np.zeros((self._code.n_ldpc, len(bits)), np.uint8), self._code.k_ldpc
        nodes[: self._code.k] = bits.T
        for step in self._steps:
            nodes[start : start + step.shape[0]] = step @ nodes
            start += step.shape[0]
        return np.ascontiguousarray(nodes.take(self._sent, axis=0).T) & 1


class LDPCEncoder:
    """Stands in for Sionna's `LDPC5GEncoder`: from bits [...,k], the codewords [...,n]."""

    def __init__(self, encoder: Any) -> None:
        self._encode = _Parities(encoder, lifting.sent_nodes(encoder))

    def __call__(self, bits: np.ndarray) -> np.ndarray:
        """Encode."""
        return self._encode(bits.reshape(-1, bits.shape[-1])).reshape(*bits.shape[:-1], -1)


class TBEncoder:
    """Stands in for Sionna's `TBEncoder`: from bits [...,num_tx,tb_size], the sent ones."""

    def __init__(self, encoder: Any) -> None:
        self._block = block = transport_block.of_encoder(encoder)
        self._encode = _Parities(
            encoder.ldpc_encoder, block.code.select_bits(block.longest, [0])[0]
        )
        self._order, self._scrambling = block.sent_order(1), (block.signs < 0).astype(np.uint8)

    def __call__(self, bits: np.ndarray) -> np.ndarray:
        """CRC, segmentation, LDPC code, rate matching and scrambling (TS 38.212 §6.2)."""
        block, batch = self._block, bits.shape[:-1]
        # Sionna's encoder pads or cuts its input to a size of the standard.
        message = np.zeros((math.prod(batch), block.tb_size), np.uint8)
        message[:, : block.k] = bits.reshape(len(message), -1)[:, : block.tb_size]
        pieces = _with_crc(message, block.crc_length, block.remainders).reshape(-1, block.share)
        if len(block.lengths) > 1:
            remainders = sequences.block_crc_remainders(block.code.k)
            pieces = _with_crc(pieces, standard.BLOCK_CRC_LENGTH, remainders)
        words = self._encode(pieces).reshape(*batch, -1)
        return words.take(self._order, axis=-1) ^ self._scrambling


def _with_crc(bits: np.ndarray, length: int, remainders: np.ndarray) -> np.ndarray:
    """Each row with its CRC appended. `remainders` are those of a whole row, last bit first."""
    register = np.bitwise_xor.reduce(bits * remainders[: length - 1 : -1], axis=1, keepdims=True)
    return np.concatenate(
        [bits, (register >> np.arange(length)[::-1] & 1).astype(np.uint8)], axis=1
    )

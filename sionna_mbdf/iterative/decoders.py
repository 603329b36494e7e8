"""The decoders of an iterative receiver behind one interface."""

import copy
from typing import Any

import numpy as np
from keras import ops
from sionna.phy.fec.conv import BCJRDecoder, ViterbiDecoder
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPCBPDecoder

from .. import backend
from ..backend import Tensor, sionna_versions
from ..core import lanes, trellis
from .bcjr import SISOConvDecoder
from .saved_blocks import has_own_code

State = list[Tensor]

# What Sionna gives the filler bits of an LDPC decoder without a limit on its LLRs.
_CERTAIN = 1e4


class Decoding:
    """A decoder that returns information bits only, and so serves a single pass."""

    iterates = False
    closed = True  # whether it reads no tensor besides its inputs and Keras weights
    length: int | None = None  # of a codeword, if the code fixes it

    def __init__(self, decoder: Any) -> None:
        self.decoder = decoder

    def num_info_bits(self, n: int, name: str) -> int:
        """How many information bits `n` coded bits carry; refuses a length that the code lacks."""
        polynomials = self.decoder.gen_poly
        tail = len(polynomials[0]) - 1 if self.decoder.terminate else 0
        return trellis.num_info_bits(name, n, len(polynomials), tail)

    def start(self, llr: Tensor) -> State:
        """The state before the first iteration, for LLRs of the shape of `llr`."""
        return []

    def step(self, llr: Tensor, state: State, first: Tensor) -> tuple[Tensor, Tensor, State]:
        """From LLRs [...,n], the output [...,k], the extrinsic LLRs [...,n] and the new state."""
        return self.decoder(llr), ops.zeros_like(llr), state


class _Convolutional(Decoding):
    iterates = True

    def num_info_bits(self, n: int, name: str) -> int:
        return self.decoder._num_info_bits(n, name)

    def step(self, llr: Tensor, state: State, first: Tensor) -> tuple[Tensor, Tensor, State]:
        info, extrinsic = self.decoder(llr)
        return info, extrinsic, state


class _LDPC(Decoding):
    """Belief propagation that goes on from the messages of the last iteration.

    `LDPC5GDecoder` returns either the information bits or the bits that were sent, and neither
    contains the other. So its base class is called, which returns all variable nodes.
    """

    iterates = True

    def __init__(self, decoder: LDPC5GDecoder) -> None:
        super().__init__(decoder)
        code = decoder.encoder
        self.length, self.closed = code.n, not has_own_code(decoder)
        self._propagation = copy.copy(decoder)
        self._propagation._hard_out, self._propagation._return_state = False, True
        self._limit = _CERTAIN if decoder.llr_max is None else float(decoder.llr_max)
        # The first 2Z nodes are punctured, and the fillers that follow the message are not sent.
        nodes = np.r_[: code.k, code.k_ldpc : decoder.num_vns][2 * code.z :][: code.n]
        interleaved = code.num_bits_per_symbol is not None
        self._sent = nodes[backend.to_numpy(code.out_int)] if interleaved else nodes
        # For each node, its place in the received LLRs followed by an erasure and a sure zero.
        self._sources = np.full(decoder.num_vns, code.n)
        self._sources[code.k : code.k_ldpc] = code.n + 1
        self._sources[self._sent] = np.arange(code.n)

    def num_info_bits(self, n: int, name: str) -> int:
        if n != self.length:
            raise ValueError(f"{name} must be the decoder's n={self.length}, got {n}")
        return self.decoder.encoder.k

    def start(self, llr: Tensor) -> State:
        return [self._messages(self._nodes(llr))]

    def step(self, llr: Tensor, state: State, first: Tensor) -> tuple[Tensor, Tensor, State]:
        llr = ops.clip(llr, -self._limit, self._limit)
        nodes = self._nodes(llr)
        messages = ops.where(first, self._messages(nodes), state[0])
        found, messages = LDPCBPDecoder.call(self._propagation, nodes, msg_v2c=messages)
        k = self.decoder.encoder.k
        info = ops.reshape(found[:, :k], (*ops.shape(llr)[:-1], k))
        if self.decoder._hard_out:
            info = ops.cast(info >= 0, backend.dtype_of(llr))
        return info, ops.reshape(_columns(found, self._sent), ops.shape(llr)) - llr, [messages]

    def _nodes(self, llr: Tensor) -> Tensor:
        """Undo the rate matching: [codewords, variable nodes]."""
        llr = ops.reshape(llr, (-1, self.length))
        unsent = ops.zeros_like(llr[:, :1]) + lanes.constant([0.0, -self._limit], llr, 0)
        return _columns(ops.concatenate([llr, unsent], axis=1), self._sources)

    def _messages(self, nodes: Tensor) -> Tensor:
        """The messages that belief propagation starts from."""
        messages = _columns(nodes, self.decoder._vn_idx)
        return ops.transpose(messages) if sionna_versions.edges_first() else messages


def _columns(x: Tensor, index: np.ndarray) -> Tensor:
    return ops.take(x, lanes.constant(index, x, 0, "int32"), axis=1)


def adapt(decoder: Any) -> Decoding:
    """The interface to `decoder`."""
    if isinstance(decoder, SISOConvDecoder):
        return _Convolutional(decoder)
    if isinstance(decoder, LDPC5GDecoder):
        return _LDPC(decoder)
    if not isinstance(decoder, ViterbiDecoder | BCJRDecoder):
        raise TypeError(
            "decoder must be a SISOConvDecoder, or Sionna's LDPC5GDecoder, ViterbiDecoder or "
            f"BCJRDecoder, got {decoder!r}"
        )
    if isinstance(decoder, ViterbiDecoder):
        setting = decoder._method, decoder._return_info_bits
        if setting != ("soft_llr", True):
            raise ValueError(
                f"decoder must have (method, return_info_bits) = ('soft_llr', True), got {setting}"
            )
    return Decoding(decoder)

"""Sionna's LDPC decoders in an iterative receiver."""

import copy
import functools
from collections.abc import Sequence

import numpy as np
from keras import ops
from scipy import sparse
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPCBPDecoder

from .. import backend
from ..backend import Tensor, sionna_ldpc
from ..core import lanes
from ..layers import engine as engines
from ..native import ldpc as native
from .decoding import Decoding, State
from .selection import Selection, columns

# What Sionna gives the filler bits of a decoder without a limit on its LLRs.
_CERTAIN = 1e4
_UNLIMITED = 1e30


class LDPC(Decoding):
    """Belief propagation that goes on from the messages of the last iteration.

    `LDPC5GDecoder` returns either the information bits or the bits that were sent, and neither
    contains the other. So all variable nodes are decoded, and the rate matching is undone here.
    The decoder's `num_iter` and `llr_max` are read at every call, since they can be assigned.
    """

    def __init__(self, decoder: LDPCBPDecoder) -> None:
        super().__init__(decoder)
        self._rule, schedule = sionna_ldpc.rule(decoder), sionna_ldpc.schedule(decoder)
        self.closed, self._flooding = self._rule is not None, schedule is None
        matrix = sparse.csr_matrix(decoder.pcm != 0).sorted_indices()
        self._variables, self._graph = matrix.indices, native.graph(matrix, schedule)
        # A plain decoder knows no message: like Sionna's own call, it returns the codeword.
        sent, self._k = np.arange(decoder.num_vns), decoder.num_vns
        self._fillers = np.zeros(decoder.num_vns)
        if isinstance(decoder, LDPC5GDecoder):
            code = decoder.encoder
            # The first 2Z nodes are punctured; the fillers after the message are unsent zeros.
            sent, self._k = np.r_[: code.k, code.k_ldpc : len(sent)][2 * code.z :][: code.n], code.k
            if code.num_bits_per_symbol is not None:
                sent = sent[backend.to_numpy(code.out_int)]
            self._fillers[code.k : code.k_ldpc] = 1
        self.length, self._sent = len(sent), Selection(sent, decoder.num_vns)

    def num_output_bits(self, words: Sequence[int | None], name: str) -> int:
        """The length of the message or, if the decoder knows none, of the codeword."""
        if words[-1] != self.length:
            raise ValueError(f"{name} must be the decoder's n={self.length}, got {words[-1]}")
        return int(self._k)

    def start(self, llr: Tensor) -> State:
        """Messages of the variable nodes and, unless flooding renews them, of the check nodes."""
        silent = ops.zeros_like(ops.reshape(llr, (-1, self.length))[:, :1])
        return [ops.tile(silent, (1, len(self._variables)))] * (1 if self._flooding else 2)

    def step(
        self, llr: Tensor, state: State, first: Tensor, engine: str
    ) -> tuple[Tensor, Tensor, State]:
        """Run the decoder's rounds with new channel LLRs."""
        limit = _CERTAIN if self.decoder.llr_max is None else float(self.decoder.llr_max)
        llr = ops.clip(llr, -limit, limit)
        nodes = self._sent.spread(ops.reshape(llr, (-1, self.length)))
        nodes = nodes - lanes.constant(limit * self._fillers, llr, 0)
        messages = ops.where(first, columns(nodes, self._variables), state[0])
        found, *state = self._propagate(nodes, [messages, *state[1:]], engine)
        info = ops.reshape(found[:, : self._k], (*ops.shape(llr)[:-1], self._k))
        if sionna_ldpc.hard_out(self.decoder):
            info = ops.cast(info >= 0, backend.dtype_of(llr))
        return info, ops.reshape(self._sent.pick(found), ops.shape(llr)) - llr, state

    def _propagate(self, nodes: Tensor, messages: State, engine: str) -> list[Tensor]:
        decoder = copy.copy(self.decoder)  # a gradient is traced later, and must see these options

        def twin(llr: Tensor, *old: Tensor) -> list[Tensor]:
            return sionna_ldpc.resume(decoder, llr, old)

        own_code = None if self._rule else "the decoder has callbacks or custom node updates"
        if not engines.use_native(engine, nodes, own_code):
            return twin(nodes, *messages)
        limit = _UNLIMITED if decoder.llr_max is None else float(decoder.llr_max)
        options = self._graph, str(self._rule), int(decoder.num_iter), limit
        inputs, count = [nodes, *messages], ops.shape(nodes)[0]
        outputs = [((count, x.shape[1]), backend.dtype_of(x)) for x in inputs]
        return backend.on_host(functools.partial(native.propagate, *options), inputs, outputs, twin)

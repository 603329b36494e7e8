"""LDPC decoders in an iterative receiver. Their options are read at every call."""

import copy
import functools
from typing import Any

import numpy as np
from keras import ops
from scipy import sparse
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPCBPDecoder

from .. import backend
from ..backend import Tensor, sionna_ldpc
from ..engines import simd
from ..engines.tensor import lanes
from ..fec.ldpc import decode, redundancy_versions
from ..fec.lifting import LiftedCode, sent_nodes
from ..fec.native import MAX_TAPE_BYTES
from ..fec.native import ldpc as native
from ..fec.selection import Selection, columns
from ..fec.tensor.layered import decide
from ..layers import engine as engines
from .decoding import DecoderAdapter, State, overrides, refuse_own_call

_CERTAIN = 1e4  # what Sionna gives the filler bits of a decoder without a limit on its LLRs
_NO_LIMIT = 1e30  # stands for `llr_max=None` in the kernel


class LayeredLDPC(DecoderAdapter):
    """This package's decoders, on the codewords or code blocks of `code`.

    A codeword whose checks hold is kept, and fed back as certain.
    """

    def __init__(self, decoder: Any, code: LiftedCode) -> None:
        super().__init__(decoder)
        self._code = code
        self.length, self._k = len(code.tables.sent), len(code.message)
        self._wanted = np.concatenate([code.message, code.tables.sent])

    def with_versions(self, rv: Any) -> DecoderAdapter:
        """See `DecoderAdapter`."""
        versions = redundancy_versions(rv, self.block.harq_mode)
        return LayeredLDPC(self.block, self.block._codes[versions])

    def decoded_mask(self, state: State) -> Tensor:
        """See `DecoderAdapter`."""
        return state[-1]

    def start(self, llr: Tensor) -> State:
        """See `fec.tensor.layered.decode`."""
        count = ops.shape(ops.reshape(llr, (-1, self.length)))[0]
        return [ops.zeros((count, n), backend.dtype_of(llr)) for n in self._code.state_sizes]

    def step(
        self, llr: Tensor, state: State, first: Tensor, engine: str
    ) -> tuple[Tensor, Tensor, State]:
        """Go on with new channel LLRs."""
        options, rows = self.block._options(), ops.reshape(llr, (-1, self.length))
        soft, limit = options._replace(hard=False), options.limit
        posterior, *state = decode(self._code, self._wanted, soft, self.block.engine, rows, *state)
        info, coded = posterior[:, : self._k], posterior[:, self._k :]
        info = decide(info) if options.hard else ops.clip(info, -limit, limit)
        extrinsic = coded - ops.clip(rows, -limit, limit)
        extrinsic = ops.where(state[-1] > 0, ops.sign(ops.stop_gradient(coded)) * limit, extrinsic)
        shape = ops.shape(llr)
        return ops.reshape(info, (*shape[:-1], self._k)), ops.reshape(extrinsic, shape), state


class SionnaLDPC(DecoderAdapter):
    """Sionna's belief propagation, which goes on from the messages of the last iteration.

    `LDPC5GDecoder` returns either the information bits or the bits that were sent, and neither
    contains the other. So all variable nodes are decoded, and the rate matching is undone here.
    """

    def __init__(self, decoder: LDPCBPDecoder) -> None:
        base = LDPC5GDecoder if isinstance(decoder, LDPC5GDecoder) else LDPCBPDecoder
        refuse_own_call(decoder, base)
        super().__init__(decoder)
        self._rule = None if overrides(decoder, base) else sionna_ldpc.rule(decoder)
        schedule = sionna_ldpc.schedule(decoder)
        self.reads_only_weights, self._flooding = self._rule is not None, schedule is None
        matrix = sparse.csr_matrix(decoder.pcm != 0).sorted_indices()
        self._variables, self._graph = matrix.indices, native.graph(matrix, schedule)
        # A plain decoder knows no message: like Sionna's own call, it returns the codeword.
        sent, self._k = np.arange(decoder.num_vns), int(decoder.num_vns)
        self._fillers = np.zeros(decoder.num_vns)
        if isinstance(decoder, LDPC5GDecoder):
            sent, self._k = sent_nodes(decoder.encoder), decoder.encoder.k
            self._fillers[self._k : decoder.encoder.k_ldpc] = 1
        self.length, self._sent = len(sent), Selection(sent, decoder.num_vns)

    def with_versions(self, rv: Any) -> DecoderAdapter:
        """See `DecoderAdapter`."""
        versions = redundancy_versions(rv, sionna_ldpc.harq_mode(self.block))
        other, sent = copy.copy(self), sent_nodes(self.block.encoder, versions)
        other.length, other._sent = len(sent), Selection(sent, self.block.num_vns)
        return other

    def start(self, llr: Tensor) -> State:
        """Messages of the variable nodes and, unless flooding renews them, of the check nodes."""
        silent = ops.zeros_like(ops.reshape(llr, (-1, self.length))[:, :1])
        return [ops.tile(silent, (1, len(self._variables)))] * (1 if self._flooding else 2)

    def step(
        self, llr: Tensor, state: State, first: Tensor, engine: str
    ) -> tuple[Tensor, Tensor, State]:
        """Run the decoder's rounds with new channel LLRs."""
        limit = _CERTAIN if self.block.llr_max is None else float(self.block.llr_max)
        llr = ops.clip(llr, -limit, limit)
        nodes = self._sent.spread(ops.reshape(llr, (-1, self.length)))
        nodes = ops.clip(nodes, -limit, limit) - lanes.constant(limit * self._fillers, llr, 0)
        messages = ops.where(first, columns(nodes, self._variables), state[0])
        posterior, *state = self._propagate(nodes, [messages, *state[1:]], engine)
        info = ops.reshape(posterior[:, : self._k], (*ops.shape(llr)[:-1], self._k))
        info = decide(info) if sionna_ldpc.hard_out(self.block) else info
        return info, ops.reshape(self._sent.pick(posterior), ops.shape(llr)) - llr, state

    def _propagate(self, nodes: Tensor, messages: State, engine: str) -> list[Tensor]:
        decoder = copy.copy(self.block)  # a gradient is traced later, and must see these options
        total = int(decoder.num_iter)

        def tensor_fn(rounds: int, llr: Tensor, *old: Tensor) -> list[Tensor]:
            return sionna_ldpc.resume(decoder, rounds, llr, old)

        why_not_native = (
            None if self._rule else "the decoder has callbacks, node updates or methods of yours"
        )
        if not engines.use_native(engine, nodes, why_not_native):
            return tensor_fn(total, nodes, *messages)
        limit = _NO_LIMIT if decoder.llr_max is None else float(decoder.llr_max)
        count = ops.shape(nodes)[0]
        outputs = [((count, x.shape[1]), backend.dtype_of(x)) for x in (nodes, *messages)]
        # A long code runs a few rounds at a time, which bounds the tape of the backward pass.
        most = max(MAX_TAPE_BYTES // native.tape_bytes(self._graph), 1)
        for rounds in [min(most, total - done) for done in range(0, total or 1, most)]:
            native_fn = functools.partial(native.propagate, self._graph, self._rule, rounds, limit)
            functions = functools.partial(tensor_fn, rounds), simd.gradient_of(native_fn)
            posterior, *messages = backend.on_host(
                native_fn, [nodes, *messages], outputs, *functions
            )
        return [posterior, *messages]

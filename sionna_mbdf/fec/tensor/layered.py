"""Layered decoding of a 5G LDPC code. Inside, LLRs are log P(0)/P(1)."""

from itertools import pairwise

import numpy as np
from keras import ops

from ... import backend
from ...backend import Tensor
from ...engines.simd import WIDTH
from ...engines.tensor import lanes
from .. import check_node
from ..lifting import LiftedCode, Options
from ..selection import Selection, columns


def _update(
    llr: Tensor, messages: Tensor, places: np.ndarray, options: Options
) -> tuple[Tensor, Tensor]:
    """Update the checks of one row, whose edges lead to `places` [chunks,edges,WIDTH]."""
    inputs = columns(llr, places) - ops.reshape(messages, (-1, *places.shape))
    sizes = ops.abs(inputs)
    weakest = ops.split(ops.sort(sizes, axis=2), places.shape[1], axis=2)
    weakest = weakest[: check_node.NUM_INPUTS[options.rule]]
    size = ops.where(sizes == weakest[0], *check_node.magnitudes(weakest, options.rule))
    signs = 1.0 - 2.0 * ops.cast(inputs < 0.0, backend.dtype_of(llr))
    messages = ops.minimum(size, options.limit) * signs * ops.prod(signs, 2, keepdims=True)
    sources = np.arange(llr.shape[1])
    sources[places.ravel()] = len(sources) + np.arange(places.size)
    llr = ops.concatenate([llr, ops.reshape(inputs + messages, (-1, places.size))], axis=1)
    return columns(llr, sources), ops.reshape(messages, (-1, places.size))


def _iterate(code: LiftedCode, options: Options, *state: Tensor) -> list[Tensor]:
    """All iterations on the a-posteriori LLRs and the messages of the codewords not yet done."""
    checks = np.arange(code.tables.stride - WIDTH).reshape(-1, WIDTH) % code.tables.z
    rows = [row[:, checks].swapaxes(0, 1) for row in code.rows]  # in the kernel's layout
    cuts = np.cumsum([0] + [row.size for row in rows]).tolist()

    def step(old: list[Tensor], _: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        llr, messages = old[0], [old[1][:, a:b] for a, b in pairwise(cuts)]
        for i, places in enumerate(rows):
            llr, messages[i] = _update(llr, messages[i], places, options)
        signs = ops.sign(ops.stop_gradient(llr))
        parities = ops.concatenate([ops.prod(columns(signs, row), 1) for row in code.rows], axis=1)
        valid = ops.cast(ops.all(parities > 0.0, 1, keepdims=True), backend.dtype_of(llr))
        new = llr, ops.concatenate(messages, axis=1), valid * float(options.early_stop)
        return [ops.where(old[2] > 0.0, a, b) for a, b in zip(old, new, strict=True)], []

    counts = lanes.constant(np.arange(options.num_iter), state[0], 0)
    return backend.scan(step, list(state), counts, [])[0] if options.num_iter else list(state)


def decide(llr: Tensor) -> Tensor:
    """The bits for LLRs log P(1)/P(0). NaN stays."""
    return ops.where(ops.isnan(llr), np.nan, ops.cast(llr >= 0.0, backend.dtype_of(llr)))


def decode(
    code: LiftedCode, wanted: np.ndarray, options: Options, llr: Tensor, *state: Tensor
) -> list[Tensor]:
    """From received LLRs [B,n], the output at the places `wanted`, and the new `state` if given.

    The state starts as zeros. It holds what the checks have added to each LLR, their messages,
    and 1 for a codeword that is done. That keeps its a-posteriori LLRs, and ignores `llr`.
    With a state the output is soft, and has no bound.
    """
    zero = ops.zeros_like(llr[:, :1])
    added, messages, done = state or (ops.tile(zero, (1, n)) for n in code.state_sizes)
    channel = -Selection(code.tables.sent, added.shape[1]).spread(llr)
    channel = ops.where(done > 0.0, 0.0, ops.clip(channel, -options.limit, options.limit))
    has_nan = ops.any(ops.isnan(channel + added), axis=1, keepdims=True)
    fillers = lanes.constant(code.tables.fillers, llr, 0)
    total, messages, done = backend.recomputed(
        lambda *x: _iterate(code, options, *x), channel + added + fillers, messages, done
    )
    total = ops.where(has_nan, np.nan, total)
    output = -columns(total, wanted)
    if options.hard:
        return [decide(output)]
    if not state:
        return [ops.clip(output, -options.limit, options.limit)]
    added = ops.where(fillers > 0.0, 0.0, total - ops.where(done > 0.0, 0.0, channel))
    return [output, added, messages, done]

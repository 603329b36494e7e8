"""A whole transport block: descrambling, rate recovery, decoding and the CRC."""

import numpy as np
from keras import ops

from ...backend import Tensor
from ..lifting import Options
from ..segmentation import Segmentation
from . import layered


def decode(
    parts: Segmentation, rv: tuple[int, ...], options: Options, llr: Tensor, soft: bool
) -> list[Tensor]:
    """From LLRs [...,len(rv)·n], the bits [...,k] and whether each CRC holds, [...].

    With `soft`, also the sent bits' a-posteriori LLRs, without a bound, and their extrinsic ones.
    """
    code, blocks, shape = parts.block.tables(rv)[0], parts.to_blocks(llr), ops.shape(llr)
    if soft:
        state = [ops.tile(ops.zeros_like(blocks[:, :1]), (1, n)) for n in code.state_sizes]
        wanted, k = np.concatenate([code.message, code.tables.sent]), len(code.message)
        decoded = layered.decode(code, wanted, options._replace(hard=False), blocks, *state)[0]
        bits = layered.decide(decoded[:, :k])
        posterior = ops.reshape(parts.from_blocks(decoded[:, k:]), shape)
        llrs = [posterior, posterior - ops.clip(llr, -options.limit, options.limit)]
    else:
        bits, llrs = layered.decode(code, code.message, options, blocks)[0], []
    bits, holds = parts.join(ops.stop_gradient(bits))
    return [ops.reshape(bits, (*shape[:-1], parts.block.k)), ops.reshape(holds, shape[:-1]), *llrs]

"""The kernel behind a multi-branch detector's call `(y, h, s, prior)`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...engines.simd import Array, batching, kernel, scratch, when
from ...engines.simd.batching import Batch, Change
from . import linear
from .linear import WIDE, Statistics

# The inputs in their order, with their numbers of axes after the batch. From the prior on, they may
# be `None`, and only the published detector takes the last.
RANKS = {"y": 1, "h": 2, "s": 2, "prior": 2, "order": 2, "averages": 3}
# Their order in the kernel. `h`, `s` and `order` come first, since they determine the filters.
_CHANNEL_FIRST = (1, 2, 4, 0, 3, 5)


@kernel
def detector(options: Any, batch: Batch, inputs: Any, out: Array) -> None:
    """Detect each vector of the batch with the detector that has these `options`."""
    h, s, order, y, prior, *more = inputs
    detect, (_, num_antennas, size) = options.detector(batch.shared), h.shape
    new_h, new_s, new_order = Change(), Change(), Change()
    columns = scratch((size, num_antennas), WIDE, complex=True)
    white = scratch(num_antennas, WIDE, complex=True)
    for h_row, s_row, order_row, y_row, prior_row, *rows in batching.walk(batch, len(inputs) + 1):
        other_noise = new_s(s_row)
        fresh = other_noise | new_h(h_row) | new_order(order_row)
        whitener = linear.Whitener(s[s_row], other_noise)
        with when(fresh):
            whitener.columns(h[h_row], columns)
            gram = linear.gram(columns)
        whitener.apply(y[y_row].__getitem__, white)
        stats = Statistics(gram, linear.matched(columns, white), whitener.noise)
        arguments = prior and prior[prior_row], order and order[order_row], fresh
        out[rows[-1]] = detect(stats, *arguments, *(x[rows[0]] for x in more))


def detect(options: Any, inputs: Sequence[Any], out: np.ndarray, num_threads: int) -> None:
    """Fill `out` from the `inputs` that `RANKS` lists."""
    sort_streams = list(zip(inputs, RANKS.values(), strict=False))
    operands = [sort_streams[i] for i in _CHANNEL_FIRST[: len(inputs)]]
    shapes = [() if x is None else x.shape[:-rank] for x, rank in operands]
    rank = out.ndim - max(map(len, shapes))
    batch = batching.arrange((*shapes, out.shape[:-rank]), 3)
    operands.append((out, rank) if rank > 1 else (out[..., None], 2))
    *rows, result = (None if x is None else batching.rows_of(x, n, batch) for x, n in operands)
    work = int(batch.count) * options.work(*inputs[1].shape[-2:])
    detector(options, batch, tuple(rows), result, num_threads=num_threads, work=work)

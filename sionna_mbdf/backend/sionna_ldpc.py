"""What Sionna's LDPC decoders do not show: their options, and a way to resume them.

Their public state holds the messages of the variable nodes only. A schedule other than flooding
also needs those of the check nodes, which every public call sets to zero. Without the private
names, an iterative receiver would lose those messages, and no kernel could replace the decoder.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from keras import ops
from sionna.phy.fec.ldpc import decoding

from . import Tensor, constant, convert, follow, private, to_numpy
from .sionna_versions import SIONNA_2

_RULES = {
    decoding.cn_update_tanh: "boxplus",
    decoding.cn_update_phi: "boxplus-phi",
    decoding.cn_update_minsum: "minsum",
    decoding.cn_update_offset_minsum: "offset-minsum",
}


def _get(decoder: Any, name: str) -> Any:
    return private.attribute(decoder, name, "to iterate with an LDPC decoder")


def hard_out(decoder: Any) -> bool:
    """Whether the decoder returns bits."""
    return _get(decoder, "_hard_out")


def harq_mode(decoder: Any) -> bool:
    """Whether the decoder takes redundancy versions, as only that of Sionna 2 can."""
    return SIONNA_2 and isinstance(decoder, decoding.LDPC5GDecoder) and _get(decoder, "_harq_mode")


def rule(decoder: Any) -> str | None:
    """The name of the check node update, or `None` if the decoder runs any code of the user's."""
    if _get(decoder, "_v2c_callbacks") or _get(decoder, "_c2v_callbacks"):
        return None
    if _get(decoder, "_vn_update") is not decoding.vn_update_sum:
        return None
    return next((name for f, name in _RULES.items() if f is _get(decoder, "_cn_update")), None)


def schedule(decoder: Any) -> np.ndarray | None:
    """The check nodes [steps, nodes] that are updated together, or `None` for flooding."""
    flooding = _get(decoder, "_scheduling") == "flooding"
    return None if flooding else to_numpy(_get(decoder, "_cn_schedule"))


def _reordered(x: Tensor, index: np.ndarray) -> Tensor:
    return ops.take(x, constant(index, "int32", x), axis=1)


def resume(decoder: Any, count: int, llr: Tensor, messages: Sequence[Tensor]) -> list[Tensor]:
    """Run `count` rounds; return the a-posteriori LLRs [B,nodes] and the new `messages`.

    These are the messages [B,edges] of the variable nodes and, unless the schedule is flooding,
    those of the check nodes. Edges are in the row-major order of the parity-check matrix.
    """
    checks, variables = _get(decoder, "_cn_idx"), _get(decoder, "_vn_idx")
    row_major = np.lexsort((variables, checks))
    # Sionna sorts its edges by variable node; version 1 keeps the check nodes' messages by check.
    orders = [np.argsort(row_major)] * 2
    if not SIONNA_2:
        orders[1] = orders[0][to_numpy(_get(decoder, "_v2c_perm").flat_values)]
    own = [-_reordered(x, order) for x, order in zip(messages, orders, strict=False)]
    v2c, c2v = own if len(own) == 2 else (own[0], ops.zeros_like(own[0]))
    total, *own = (_rounds_2 if SIONNA_2 else _rounds_1)(decoder, count, -llr, v2c, c2v)
    pairs = zip(own[: len(messages)], orders, strict=False)
    return [-total, *(-_reordered(x, np.argsort(order)) for x, order in pairs)]


def _rounds_1(decoder: Any, count: int, llr: Tensor, v2c: Tensor, c2v: Tensor) -> list[Tensor]:
    llr, v2c, c2v = map(ops.transpose, (llr, v2c, c2v))
    zero = convert(0, "int32")
    for callback in _get(decoder, "_v2c_callbacks"):
        v2c = callback(_get(decoder, "_c2v_perm").with_flat_values(v2c), zero, llr).flat_values
    v2c, c2v, _, total, _, _ = ops.while_loop(
        lambda *x: x[4] < count, _get(decoder, "_bp_iter"), (v2c, c2v, llr, llr, zero, count), count
    )
    return [ops.transpose(x) for x in (total, v2c, c2v)]


def _rounds_2(decoder: Any, count: int, llr: Tensor, v2c: Tensor, c2v: Tensor) -> list[Tensor]:
    given, device = llr, decoder.device
    llr, v2c, c2v = (x.to(device) for x in (llr, v2c, c2v))
    for callback in _get(decoder, "_v2c_callbacks"):
        by_node, mask = _get(decoder, "_gather_to_vn")(v2c)
        v2c = _get(decoder, "_scatter_from_vn")(callback(by_node, 0, llr), mask)
    total = llr
    for i in range(count):
        v2c, c2v, total = _get(decoder, "_bp_iter")(v2c, c2v, llr, total, i)
    return [follow(x, given) for x in (total, v2c, c2v)]

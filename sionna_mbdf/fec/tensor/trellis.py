"""The BCJR algorithm in the log domain, with the batch as the last axis."""

import functools
import operator
from collections.abc import Sequence

import numpy as np
from keras import ops

from ... import backend
from ...backend import Tensor
from ...engines.tensor import lanes

# The bound on input and output LLRs.
LLR_LIMIT = 1e6
# The metric of a state that cannot be reached. With that bound, no real path comes near it.
IMPOSSIBLE = -1e20


class Trellis:
    """A section with S states and two edges out of each, indexed by the information bit.

    An edge leads to the state `target` [S,2] and sends the word `output` [S,2] of R bits. Edges
    with the same bits share a `label` [S,2], which is a row of `bits` [labels,1+R].
    """

    def __init__(self, target: np.ndarray, output: np.ndarray, num_outputs: int) -> None:
        words, label = np.unique(output + (np.arange(2) << num_outputs), return_inverse=True)
        self.target = target
        self.label = label.reshape(target.shape)
        self.bits = (words[:, None] >> np.arange(num_outputs + 1)[::-1]) & 1


def num_info_bits(name: str, n: int | None, num_outputs: int, tail: int) -> int:
    """The message length of `n` coded bits, of which `tail` steps end the trellis."""
    least = num_outputs * (tail + 1)
    if n is None or n % num_outputs or n < least:
        raise ValueError(
            f"{name} must be a known multiple of {num_outputs} and at least {least}, got {n}"
        )
    return n // num_outputs - tail


def _rows(x: Tensor, index: np.ndarray, axis: int = 0) -> Tensor:
    return ops.take(x, lanes.constant(index, x, 0, "int32"), axis=axis)


def _combine(terms: Sequence[Tensor], summed: bool) -> Tensor:
    """Log-sum-exp or maximum, in elementwise operations that XLA fuses."""
    top = functools.reduce(lambda a, b: ops.where(b > a, b, a), terms)
    if not summed or len(terms) == 1:
        return top
    if len(terms) == 2:  # one exponential suffices
        a, b = terms
        return top + ops.log(1.0 + ops.exp(ops.where(b > a, a, b) - top))
    top = ops.stop_gradient(top)
    return top + ops.log(functools.reduce(operator.add, (ops.exp(x - top) for x in terms)))


def _state_metrics(
    trellis: Trellis, costs: Tensor, terminated: bool, summed: bool
) -> tuple[Tensor, Tensor]:
    """From the bits' metrics [1+R,2,T,B], the states' metrics [S,T,B] before and after a step.

    The forward and the backward recursion share one loop, which halves its overhead.
    """
    num_states, num_labels = len(trellis.target), len(trellis.bits)
    arriving = np.argsort(trellis.target.ravel(), kind="stable").reshape(num_states, 2)
    # Tables [edge, state, direction] into tensors whose rows are [state or label, direction].
    sources = np.stack([arriving.T // 2 * 2, trellis.target.T * 2 + 1], axis=-1)
    labels = np.stack([trellis.label.ravel()[arriving].T * 2, trellis.label.T * 2 + 1], axis=-1)
    sources, labels = (lanes.constant(x, costs, 0, "int32") for x in (sources, labels))
    length, batch = costs.shape[2], ops.shape(costs)[3]

    def step(state: Tensor, row: Tensor) -> tuple[Tensor, list[Tensor]]:
        edges = ops.take(state, sources, axis=0) + ops.take(row, labels, axis=0)
        new = lanes.materialize(_combine(ops.unstack(lanes.materialize(edges)), summed))
        new = new - lanes.materialize(ops.stop_gradient(lanes.largest(new)))
        return ops.reshape(new, (2 * num_states, batch)), [state]

    start = np.zeros((num_states, 2))
    start[1:, : 2 if terminated else 1] = IMPOSSIBLE
    start = lanes.constant(start.ravel(), costs, 1) + ops.zeros_like(costs[0, 0, 0])
    both = lanes.materialize(ops.stack([costs, ops.flip(costs, 2)], axis=3))[:, :, :, None]
    is_one = lanes.constant(trellis.bits.T[:, None], costs, dtype="bool")
    both = lanes.total(is_one, both[:, 1], both[:, 0], of=ops.where)
    both = ops.reshape(both, (length, 2 * num_labels, batch))
    _, (states,) = backend.scan(step, start, both, [backend.dtype_of(costs)])
    states = ops.transpose(ops.reshape(states, (length, num_states, 2, batch)), (2, 1, 0, 3))
    return lanes.materialize(states[0]), lanes.materialize(ops.flip(states[1], 1))


def _extrinsic(trellis: Trellis, llr: Tensor, terminated: bool, summed: bool) -> Tensor:
    """From LLRs [1+R,T,B] of the information and the coded bits, their extrinsic LLRs."""
    # A bit's likelier value gets the metric zero, so that huge LLRs do not swamp small ones.
    one = ops.where(llr < 0, llr, 0.0)
    both = lanes.materialize(ops.stack([one - llr, one], axis=1))
    alpha, beta = _state_metrics(trellis, both, terminated, summed)

    # In a linear code all labels have equally many edges, and half of them have a given bit set.
    edges = np.argsort(trellis.label.ravel(), kind="stable").reshape(len(trellis.bits), -1).T
    around = _rows(alpha, edges // 2) + _rows(beta, trellis.target.ravel()[edges])
    around = ops.unstack(lanes.materialize(_combine(ops.unstack(around), summed)))
    costs = [ops.unstack(x) for x in ops.unstack(both)]
    results = []
    for j in range(len(costs)):
        sides: list[list[Tensor]] = [[], []]
        for metric, bits in zip(around, trellis.bits, strict=True):
            others = (costs[i][bit] for i, bit in enumerate(bits) if i != j)
            sides[bits[j]].append(sum(others, metric))
        results.append(lanes.materialize(_combine(sides[1], summed) - _combine(sides[0], summed)))
    return ops.clip(ops.stack(results), -LLR_LIMIT, LLR_LIMIT)


def decode(trellis: Trellis, coded: Tensor, prior: Tensor, k: int, summed: bool) -> list[Tensor]:
    """From LLRs [B,T·R] and [B,T], those of the `k` information bits and the extrinsic [B,T·R].

    The trellis is terminated if k < T.
    """
    length, n = prior.shape[1], coded.shape[1]
    llr = ops.concatenate([prior[..., None], ops.reshape(coded, (-1, length, n // length))], axis=2)
    llr = ops.clip(ops.transpose(llr, (2, 1, 0)), -LLR_LIMIT, LLR_LIMIT)
    extrinsic = backend.recomputed(lambda x: _extrinsic(trellis, x, k < length, summed), llr)
    info = ops.transpose(extrinsic[0, :k] + llr[0, :k])
    return [info, ops.reshape(ops.transpose(extrinsic[1:], (2, 1, 0)), (-1, n))]

"""Belief propagation with the node updates of Sionna's LDPC decoders, one codeword in each lane.

Messages are log P(0)/P(1) inside, so that the signs at a check node multiply.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ... import backend
from ...engines.simd import (
    Array,
    Value,
    blocks,
    cast,
    clip,
    exclusive,
    exp,
    kernel,
    lane_rows,
    log,
    loop,
    maximum,
    minimum,
    scratch,
    tasks,
    var,
    where,
)

# Where Sionna's boxplus rules saturate, in single and in double precision.
_LARGEST = {"boxplus-phi": (16.635532, 28.324079), "boxplus": (16.635532, 16.811243)}
# What each min-sum rule subtracts from a message's magnitude.
_OFFSETS = {"minsum": 0.0, "offset-minsum": 0.5}
_MAX_INPUT = 40.0  # inputs are clipped to this, which changes no output below those bounds


class Graph(NamedTuple):
    """A parity-check matrix with its edges in row-major order, and a schedule.

    Entry i of a list `x` with `x_starts` is `x[x_starts[i] : x_starts[i + 1]]`.
    """

    check_starts: Any  # of each check node's edges
    largest_degree: Any  # of a check node
    node_edges: Any  # of each variable node
    node_edges_starts: Any
    schedule: Any  # [steps, check nodes]
    touched: Any  # the variable nodes to update after each step
    touched_starts: Any


def graph(matrix: sparse.csr_matrix, schedule: np.ndarray | None) -> Graph:
    """The tables for a matrix with sorted indices; no `schedule` means flooding."""
    num_checks, num_nodes = matrix.shape
    schedule = np.arange(num_checks)[None] if schedule is None else schedule
    # The first step updates all nodes, which may have new channel LLRs.
    touched = [np.arange(num_nodes), *(np.unique(matrix[step].indices) for step in schedule[1:])]
    tables = (
        np.argsort(matrix.indices, kind="stable"),
        np.cumsum([0, *np.bincount(matrix.indices, minlength=num_nodes)]),
        schedule,
        np.concatenate(touched),
        np.cumsum([0, *map(len, touched)]),
    )
    starts = matrix.indptr.astype(np.int64)
    return Graph(
        starts, np.diff(starts).max(), *(np.ascontiguousarray(x, np.int64) for x in tables)
    )


def tape_bytes(code: Graph) -> int:
    """About how much a backward pass keeps of each round."""
    edges = np.diff(code.check_starts)[code.schedule].sum()
    return int(700 * edges + 350 * np.diff(code.node_edges_starts)[code.touched].sum())


class _Boxplus:
    """The exact rule. It works on the *doubt* 1 − tanh(|LLR|/2), which is precise at large LLRs."""

    neutral = 0.0

    def __init__(self, largest: Value) -> None:
        self._least_doubt = 2.0 / (1.0 + exp(largest))

    def enter(self, size: Value) -> Value:
        return 2.0 / (1.0 + exp(minimum(size, _MAX_INPUT)))

    def combine(self, a: Value, b: Value) -> Value:
        return a * (1.0 - b) + b

    def leave(self, doubt: Value) -> Value:
        doubt = maximum(doubt, self._least_doubt)
        return log((2.0 - doubt) / doubt)


class _MinSum:
    """The min-sum rule: the smallest magnitude, less an offset."""

    neutral = math.inf

    def __init__(self, offset: Value) -> None:
        self._offset = offset

    def enter(self, size: Value) -> Value:
        return size

    def combine(self, a: Value, b: Value) -> Value:
        return minimum(a, b)

    def leave(self, size: Value) -> Value:
        return maximum(size - self._offset, 0.0)


class _Messages:
    """The messages of a block of codewords, and the two node updates."""

    def __init__(self, code: Graph, rule: Any, limit: Value, dtype: str) -> None:
        self._code, self._rule, self._limit, self._dtype = code, rule, limit, dtype
        num_nodes, num_edges = code.node_edges_starts.shape[0] - 1, code.node_edges.shape[0]
        self.channel, self.posterior = (scratch(num_nodes, dtype) for _ in range(2))
        self.v2c, self.c2v = (scratch(num_edges, dtype) for _ in range(2))
        self._inputs, self._before = (scratch(code.largest_degree, dtype) for _ in range(2))

    def update_check(self, check: Value) -> None:
        """Each edge gets the combination of the edges before it with those after it."""
        rule, start = self._rule, self._code.check_starts[check]
        degree = self._code.check_starts[check + 1] - start
        sign, others = var(1.0, self._dtype), var(rule.neutral, self._dtype)
        for i in loop(degree):
            message = self.v2c[start + i]
            sign.set(where(message < 0.0, -sign, sign))
            self._inputs[i], self._before[i] = rule.enter(abs(message)), others
            others.set(rule.combine(others, self._inputs[i]))
        others.set(rule.neutral)
        for back in loop(degree):
            i = degree - 1 - back
            size = minimum(rule.leave(rule.combine(self._before[i], others)), self._limit)
            self.c2v[start + i] = size * where(self.v2c[start + i] < 0.0, -sign, sign)
            others.set(rule.combine(others, self._inputs[i]))

    def update_node(self, node: Value) -> None:
        """Each edge gets the channel's LLR plus the messages of the other edges."""
        edges, starts = self._code.node_edges, self._code.node_edges_starts
        belief = var(self.channel[node])
        for i in loop(starts[node], starts[node + 1]):
            belief += self.c2v[edges[i]]
        for i in loop(starts[node], starts[node + 1]):
            self.v2c[edges[i]] = clip(belief - self.c2v[edges[i]], -self._limit, self._limit)
        self.posterior[node] = clip(belief.get(), -self._limit, self._limit)


def _copy_negated(source: Array, target: Array) -> None:
    for i in loop(target.shape[0]):
        target[i] = -source[i]


@kernel
def belief_propagation(
    code: Graph, inputs: Any, outputs: Any, rounds: Any, limit: Any, exact: bool, setting: Any
) -> None:
    """See `propagate`. `setting` is the bound of the exact rule, or the offset of the other."""
    count, dtype = inputs[0].shape[0], inputs[0].dtype
    rule = (_Boxplus if exact else _MinSum)(cast(setting, dtype))
    state = _Messages(code, rule, cast(limit, dtype), dtype)
    for task in tasks(blocks(count)):
        rows = lane_rows(task, count)
        for source, memory in zip(inputs, (state.channel, state.v2c, state.c2v), strict=False):
            _copy_negated(source[rows], memory)
        state.posterior[()] = state.channel
        for _ in loop(rounds):
            for step in loop(code.schedule.shape[0]):
                for i in loop(code.schedule.shape[1]):
                    state.update_check(code.schedule[step, i])
                for i in loop(code.touched_starts[step], code.touched_starts[step + 1]):
                    state.update_node(code.touched[i])
        nan_probe = var(0.0, dtype)  # becomes NaN if any input is NaN
        for node in loop(state.channel.shape[0]):
            nan_probe += state.channel[node] * 0.0
        for node in loop(state.channel.shape[0]):
            state.posterior[node] = state.posterior[node] + nan_probe
        for memory, target in zip((state.posterior, state.v2c, state.c2v), outputs, strict=False):
            _copy_negated(memory, target[rows])


def propagate(code: Graph, rule: Any, rounds: int, limit: float, *arrays: np.ndarray) -> None:
    """Run `rounds` of the schedule, with all messages within ±`limit`.

    The first half of `arrays` are finite LLRs [B,nodes], the variable nodes' messages [B,edges]
    and, unless the schedule is flooding, those of the check nodes. The second half is filled with
    the a-posteriori LLRs and the new messages.
    """
    half, exact = len(arrays) // 2, rule in _LARGEST
    setting = _LARGEST[rule][arrays[0].dtype == np.float64] if exact else _OFFSETS[rule]
    options = np.int64(rounds), np.float64(limit), exact, np.float64(setting)
    work = 10.0 * arrays[1].size * rounds
    inputs = tuple(map(exclusive, arrays[:half]))
    belief_propagation(
        code, inputs, arrays[half:], *options, num_threads=backend.num_threads(), work=work
    )

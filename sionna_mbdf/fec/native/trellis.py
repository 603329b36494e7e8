"""The BCJR algorithm in the log domain, with one codeword in each lane."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import backend
from ...engines.simd import (
    Array,
    Value,
    blocks,
    clip,
    exclusive,
    exp,
    kernel,
    lane_rows,
    largest,
    log,
    loop,
    maximum,
    minimum,
    scratch,
    stop_gradient,
    tasks,
    total,
    var,
    when,
    where,
)
from ..tensor.trellis import IMPOSSIBLE, LLR_LIMIT, Trellis


class Tables(NamedTuple):
    """A `Trellis` as lists of what to combine. The last axis has a state and a label."""

    arriving: Any  # [S,2,2]: the edges into a state, by where they start
    leaving: Any  # [S,2,2]: the edges out of a state, by where they end
    labelled: Any  # [labels,edges,2]: the edges with a label; here the last axis is start and end
    bits: Any  # [labels,1+R]
    sides: Any  # [1+R,2,labels/2]: the labels in which a bit has a value
    num_edges: int  # for each label. Both counts are compiled in, so that short sums are unrolled
    num_labels: int


def _tables(trellis: Trellis) -> Tables:
    target, label = trellis.target.ravel(), trellis.label.ravel()
    arriving = np.argsort(target, kind="stable").reshape(-1, 2)
    labelled = np.argsort(label, kind="stable").reshape(len(trellis.bits), -1)
    tables = (
        np.stack([arriving // 2, label[arriving]], axis=-1),
        np.stack([trellis.target, trellis.label], axis=-1),
        np.stack([labelled // 2, target[labelled]], axis=-1),
        trellis.bits,
        np.argsort(trellis.bits.T, kind="stable").reshape(trellis.bits.shape[1], 2, -1),
    )
    arrays = [np.ascontiguousarray(x, np.int64) for x in tables]
    return Tables._make([*arrays, *map(int, labelled.shape[::-1])])


def _combine(count: int, term: Callable[..., Value], summed: bool) -> Value:
    """Log-sum-exp or maximum of `count` terms."""
    if not summed or count == 1:
        return largest(count, term)
    if count == 2:  # one exponential suffices; with `where`, a tie has the right derivative
        a, b = term(0), term(1)
        top = maximum(a, b)
        return top + log(1.0 + exp(where(a < b, a, b) - top))
    top = stop_gradient(largest(count, term))
    return top + log(total(count, lambda i: exp(term(i) - top)))


def _advance(old: Array, new: Array, edges: Array, metrics: Array, summed: bool) -> None:
    """One step of the forward or the backward recursion, normalised to a best state of zero."""
    best = var(-np.inf, new.dtype)
    for state in loop(new.shape[0]):
        terms = [old[edges[state, i, 0]] + metrics[edges[state, i, 1]] for i in range(2)]
        value = _combine(2, terms.__getitem__, summed)
        new[state] = value
        best.set(maximum(best, value))
    for state in loop(new.shape[0]):
        new[state] = new[state] - stop_gradient(best)


class _Section:
    """One step of the trellis with the metrics of its `width` bits and of its labels."""

    def __init__(self, code: Tables, width: int, dtype: str, summed: bool) -> None:
        self._code, self._width, self._summed = code, width, summed
        self._costs = scratch((width, 2), dtype)
        self.metrics, self._around, self._others = (
            scratch(code.bits.shape[0], dtype) for _ in range(3)
        )

    def load(self, llr: Array) -> None:
        """Set the metrics. A bit's likelier value gets zero, so that huge LLRs swamp no others."""
        for j in range(self._width):
            one = minimum(llr[j], 0.0)
            self._costs[j, 0], self._costs[j, 1] = one - llr[j], one
        for label in loop(self.metrics.shape[0]):
            self.metrics[label] = self._cost(label, range(self._width))

    def _cost(self, label: Value, places: Any) -> Value:
        first, *others = (self._costs[j, self._code.bits[label, j]] for j in places)
        return sum(others, first)

    def extrinsic(self, alpha: Array, beta: Array) -> list[Value]:
        """The extrinsic LLR of each bit, from the metrics of the states before and after."""
        code = self._code
        for label in loop(self.metrics.shape[0]):
            edges = code.labelled[label]

            def around(i: Value, edges: Array = edges) -> Value:
                return alpha[edges[i, 0]] + beta[edges[i, 1]]

            self._around[label] = _combine(code.num_edges, around, self._summed)
        return [self._bit(j) for j in range(self._width)]

    def _bit(self, j: int) -> Value:
        others, sides = self._others, self._code.sides[j]
        for label in loop(others.shape[0]):
            rest = self._cost(label, (i for i in range(self._width) if i != j))
            others[label] = self._around[label] + rest

        def side(value: int) -> Value:
            return _combine(
                self._code.num_labels // 2, lambda i: others[sides[value, i]], self._summed
            )

        return clip(side(1) - side(0), -LLR_LIMIT, LLR_LIMIT)


@kernel
def bcjr(
    code: Tables, coded: Any, prior: Any, info: Any, extrinsic: Any, outputs: int, summed: bool
) -> None:
    """See `Decoder`; `outputs` is R."""
    (count, length), dtype = prior.shape, prior.dtype
    num_states, k = code.leaving.shape[0], info.shape[1]
    llr, posterior = scratch((length, 1 + outputs), dtype), scratch(length, dtype)
    alpha, beta = scratch((length + 1, num_states), dtype), scratch((2, num_states), dtype)
    section = _Section(code, 1 + outputs, dtype, summed)
    for task in tasks(blocks(count)):
        rows = lane_rows(task, count)
        coded_llr, prior_llr, extrinsic_llr, info_llr = (
            x[rows] for x in (coded, prior, extrinsic, info)
        )
        nan_probe = var(0.0, dtype)  # becomes NaN if any input is NaN
        alpha[0], beta[0] = IMPOSSIBLE, 0.0
        alpha[0, 0] = 0.0
        for t in loop(length):
            for j, value in enumerate(
                [prior_llr[t], *(coded_llr[t * outputs + r] for r in range(outputs))]
            ):
                llr[t, j] = clip(value, -LLR_LIMIT, LLR_LIMIT)
                nan_probe += llr[t, j] * 0.0
            section.load(llr[t])
            _advance(alpha[t], alpha[t + 1], code.arriving, section.metrics, summed)
        with when(k < length):  # a tail leads to state zero
            beta[0] = alpha[0]
        for i in loop(length):
            t, after = length - 1 - i, beta[i & 1]
            section.load(llr[t])
            of_info_bit, *others = section.extrinsic(alpha[t], after)
            posterior[t] = of_info_bit + llr[t, 0] + nan_probe
            for r, value in enumerate(others):
                extrinsic_llr[t * outputs + r] = value + nan_probe
            _advance(after, beta[1 - (i & 1)], code.leaving, section.metrics, summed)
        for t in loop(k):
            info_llr[t] = posterior[t]


class Decoder:
    """Decodes arrays on one trellis."""

    def __init__(self, trellis: Trellis) -> None:
        self._code, self._outputs = _tables(trellis), trellis.bits.shape[1] - 1
        self.tape_bytes = 600 * (len(trellis.target) + len(trellis.bits))  # about, for each step

    def __call__(self, summed: bool, *arrays: np.ndarray) -> None:
        """From LLRs `coded` [B,T·R] and `prior` [B,T], fill `info` [B,k] and `extrinsic` [B,T·R].

        `arrays` are those four. The trellis is terminated if k < T.
        """
        work, threads = 20.0 * arrays[1].size * len(self._code.leaving), backend.num_threads()
        arrays = tuple(map(exclusive, arrays))
        bcjr(self._code, *arrays, self._outputs, summed, num_threads=threads, work=work)

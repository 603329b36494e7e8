"""Layered decoding of a 5G LDPC code: one codeword at a time, with the lanes along its Z checks.

Inside, LLRs are log P(0)/P(1), so that the signs at a check node multiply.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import backend
from ...engines.simd import (
    WIDTH,
    Value,
    any_lane,
    blocks,
    cast,
    clip,
    exclusive,
    kernel,
    loop,
    maximum,
    minimum,
    scratch,
    tasks,
    var,
    when,
    where,
)
from .. import check_node
from ..lifting import DEGREES, Options, Tables

TAPE_BYTES = 20  # roughly what a backward pass keeps for each message and iteration


def _sign(bits: Value) -> Value:
    """The sign ±1.0 of the float with this bit pattern."""
    size = int(bits.dtype[-2:])
    one = cast(1.0, f"float{size}").bitcast()
    return ((bits & -(2 ** (size - 1))) | one).bitcast()


class Codeword:
    """The received and a-posteriori LLRs of one codeword, and the messages of its check nodes."""

    def __init__(self, code: Tables, rule: str, limit: Value) -> None:
        self._code, self._rule, self._limit, dtype = code, rule, limit, limit.dtype
        self.entries = scratch(code.size, dtype, lanes=False)
        self.llr = self.entries.windows()
        self.messages = scratch(code.reads.shape[0] * WIDTH, dtype, lanes=False).windows()
        self.received = scratch(code.fillers.shape[0], dtype, lanes=False)
        self._chunks, self._num_rows = blocks(code.z), code.starts.shape[0] - 1

    def clear_channel(self) -> None:
        """Set `received` to zero, so that the channel's LLRs can be added up in it."""
        for i in loop(0, self.received.shape[0], WIDTH):
            self.received.windows()[i] = 0.0

    def decode(
        self, num_iter: Value, early_stop: Value, done: Any, old: Sequence[Any] = ()
    ) -> Value:
        """Clip `received`, and iterate until `done`. Returns whether there was a NaN.

        `old` resumes an earlier call. It holds the a-posteriori LLRs less the channel's, and the
        messages.
        """
        code, channel, num_places = self._code, self.received.windows(), self.received.shape[0]
        nan_probe = var(0.0, self._limit.dtype)  # becomes NaN if any input is NaN
        for i in loop(0, num_places, WIDTH):
            channel[i] = clip(channel[i], -self._limit, self._limit)
            total = channel[i] + (old[0].windows()[i] if old else 0.0)
            self.llr[i] = total + code.fillers.windows()[i]
            nan_probe += total * 0.0
        for column in loop(num_places // code.stride):
            for _ in loop((WIDTH - 1) // code.z + 1):  # a short column repeats several times
                self.wrap(column * code.stride)
        for i in loop(0, self.messages.shape[0], WIDTH):
            self.messages[i] = old[1].windows()[i] if old else 0.0
        has_nan = any_lane(nan_probe != 0.0)
        for _ in loop(where(has_nan, 0, num_iter)):
            with when(~done):
                self.iterate()
                with when(early_stop > 0):
                    done.set(self.is_valid())
        return has_nan

    def wrap(self, buffer: Value) -> None:
        """Copy the first `WIDTH` entries of a column behind its end, so that loads wrap around."""
        self.llr[buffer + self._code.z] = self.llr[buffer]

    def iterate(self) -> None:
        """Update all rows in turn. Each degree has its own code, which keeps a row in registers."""
        for row in loop(self._num_rows):
            first = cast(self._code.starts[row], "int64")
            for degree in DEGREES:
                with when(self._code.starts[row + 1] - first == degree):
                    for chunk in loop(self._chunks):
                        self._update(first, degree, chunk)
            for edge in loop(first, self._code.starts[row + 1]):
                self.wrap(self._code.writes[edge])

    def _update(self, first: Value, degree: int, chunk: Value) -> None:
        code, slot = self._code, first * self._chunks + chunk * degree
        inputs = [
            self.llr[code.reads[slot + i]] - self.messages[(slot + i) * WIDTH]
            for i in range(degree)
        ]
        weakest: list[Value] = []
        for size in map(abs, inputs):
            for i, kept in enumerate(weakest):
                weakest[i], size = minimum(kept, size), maximum(kept, size)
            weakest = [*weakest, size][: check_node.NUM_INPUTS[self._rule]]
        sign = _sign(functools.reduce(operator.xor, (x.bitcast() for x in inputs)))
        to_weakest, to_others = (
            minimum(size, self._limit) * sign for size in check_node.magnitudes(weakest, self._rule)
        )
        for i, x in enumerate(inputs):
            message = where(abs(x) == weakest[0], to_weakest, to_others) * _sign(x.bitcast())
            self.messages[(slot + i) * WIDTH] = message
            self.llr[code.writes[first + i] + chunk * WIDTH] = x + message

    def is_valid(self) -> Value:
        """Whether the signs satisfy every check. An LLR of zero satisfies none."""
        code, valid = self._code, var(True, "bool", lanes=False)
        for back in loop(self._num_rows):
            row = self._num_rows - 1 - back
            first = cast(code.starts[row], "int64")
            degree = code.starts[row + 1] - first
            for chunk in loop(where(valid, self._chunks, 0)):
                with when(valid):
                    slot = first * self._chunks + chunk * degree
                    product = var(1.0, self._limit.dtype)
                    for i in loop(slot, slot + degree):
                        product *= self.llr[code.home_reads[i]]
                    valid.set(~any_lane(~(product > 0.0)))
        return valid.get()


@kernel
def layered_decoding(
    code: Tables, wanted: Any, inputs: Any, outputs: Any, numbers: Any, rule: str, hard: bool
) -> None:
    """See `decode`. `wanted` has the places of the LLRs to return. `old` and `new` are states."""
    (llr, *old), (decoded, *new), (num_iter, limit, early_stop) = inputs, outputs, numbers
    dtype, num_places, num_messages = llr.dtype, code.fillers.shape[0], code.reads.shape[0] * WIDTH
    limit = cast(limit, dtype)
    word = Codeword(code, rule, limit)
    received, channel = word.received, word.received.windows()
    for b in tasks(llr.shape[0]):
        done = var(old[2][b, 0] > 0.0 if old else False, "bool", lanes=False)
        word.clear_channel()
        with when(~done):
            for i in loop(llr.shape[1]):
                received[code.sent[i]] = received[code.sent[i]] - llr[b, i]
        has_nan = word.decode(num_iter, early_stop, done, [x[b] for x in old[:2]])
        if new:
            for i in loop(0, num_places, WIDTH):
                rest = word.llr[i] - where(done, 0.0, channel[i])
                new[0][b].windows()[i] = where(code.fillers.windows()[i] > 0.0, 0.0, rest)
            for i in loop(0, num_messages, WIDTH):
                new[1][b].windows()[i] = word.messages[i]
            new[2][b, 0] = cast(done, dtype)
        for i in loop(0, num_places, WIDTH):
            value = -word.llr[i] if new else clip(-word.llr[i], -limit, limit)
            value = cast(value >= 0.0, dtype) if hard else value
            word.llr[i] = where(has_nan, math.nan, value)
        for i in loop(wanted.shape[0]):
            decoded[b, i] = word.entries[wanted[i]]


def run_time_numbers(options: Options) -> tuple[Any, ...]:
    """The options that are passed at run time, so that one kernel serves all their values."""
    return np.int64(options.num_iter), np.float64(options.limit), np.int64(options.early_stop)


def work(code: Tables, options: Options, count: int) -> float:
    """About how many operations `count` codewords take."""
    return 8.0 * count * len(code.reads) * WIDTH * min(options.num_iter, 8)


def decode(code: Tables, wanted: np.ndarray, options: Options, *arrays: np.ndarray) -> None:
    """Fill the second half of `arrays` from the first, as `tensor.layered.decode` would."""
    half, effort = len(arrays) // 2, work(code, options, len(arrays[0]))
    inputs, numbers = tuple(map(exclusive, arrays[:half])), run_time_numbers(options)
    arguments = code, wanted, inputs, arrays[half:], numbers, options.rule, options.hard
    layered_decoding(*arguments, num_threads=backend.num_threads(), work=effort)

"""A whole transport block in one kernel: descrambling, rate recovery, decoding and the CRC."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import backend
from ...engines.simd import (
    WIDTH,
    Array,
    Value,
    cast,
    clip,
    kernel,
    loop,
    minimum,
    scratch,
    tasks,
    var,
    when,
    where,
)
from ..lifting import Options, Tables
from ..transport_block import Layout, TransportBlock
from .layered import Codeword, run_time_numbers, work

_HAS_NAN = -1  # in place of the CRC's register, for a code block with a NaN


def _sent_bits(layout: Layout, row: Value, block: Value) -> Iterator[tuple[Value, Value, Value]]:
    """The loop over a code block's bits: the index in the `row`, the decoder's place, the sign."""
    num_tx, n = layout.signs.shape
    signs, start = layout.signs[row % num_tx], layout.starts[block]
    length = layout.starts[block + 1] - start
    for version in loop(layout.places.shape[1]):
        places = layout.places[cast(length == layout.places.shape[2], "int64"), version]
        for i in loop(length):
            yield version * n + start + i, places[i], signs[start + i]


def _decide(word: Codeword, z: Value, places: Array, has_nan: Value) -> Array:
    """The bits at `places`, which fill whole columns from the first on, then `WIDTH` zeros."""
    count, dtype = places.shape[0], word.entries.dtype
    bits = scratch(count + WIDTH, dtype, lanes=False)
    for column in loop((count + z - 1) // z):
        # What a window writes past the end of a column is overwritten by the next.
        for i in loop(column * z, minimum(column * z + z, count), WIDTH):
            bits.windows()[i] = where(has_nan, math.nan, cast(word.llr[places[i]] <= 0.0, dtype))
    bits.windows()[count] = 0.0
    return bits


@kernel
def transport_decoding(
    code: Tables, layout: Layout, llr: Any, outputs: Any, numbers: Any, rule: str
) -> None:
    """See `decode`. Each code block gives `WIDTH` registers, whose XOR is its part of the CRC."""
    (decoded, registers, soft), (num_iter, limit, early_stop, size) = outputs, numbers
    num_blocks, share, limit = registers.shape[1], layout.message.shape[0], cast(limit, llr.dtype)
    word = Codeword(code, rule, limit)
    for task in tasks(llr.shape[0] * num_blocks):
        row, block = task // num_blocks, task % num_blocks
        received, first = llr[row], block * share
        word.clear_channel()
        for i, place, sign in _sent_bits(layout, row, block):
            word.received[place] = word.received[place] - received[i] * sign
        has_nan = word.decode(num_iter, early_stop, var(False, "bool", lanes=False))

        bits, register = _decide(word, code.z, layout.message, has_nan), var(0, "int32")
        for i in loop(0, share, WIDTH):
            register ^= where(bits.windows()[i] > 0.0, layout.remainders.windows()[first + i], 0)
        registers[row, block].windows()[0] = where(has_nan, _HAS_NAN, register)
        count = clip(size - first, 0, share)  # without the CRC
        whole = count - count % WIDTH
        for i in loop(0, whole, WIDTH):
            decoded[row].windows()[first + i] = bits.windows()[i]
        for i in loop(whole, count):
            decoded[row, first + i] = bits[i]

        with when(soft.shape[0] > 0):
            posterior, extrinsic = soft[0, row], soft[1, row]
            for i, place, sign in _sent_bits(layout, row, block):
                value = where(has_nan, math.nan, -word.entries[place] * sign)
                posterior[i], extrinsic[i] = value, value - clip(received[i], -limit, limit)


def decode(
    block: TransportBlock,
    rv: tuple[int, ...],
    options: Options,
    llr: np.ndarray,
    bits: np.ndarray,
    holds: np.ndarray,
    soft: np.ndarray | None = None,
) -> None:
    """Fill `bits`, `holds` and both halves of `soft`, as `tensor.transport.decode` would.

    All arrays are C-contiguous, and have any batch shape with the users last.
    """
    code, layout = block.tables(rv)
    llr, bits = llr.reshape(-1, len(rv) * block.n), bits.reshape(-1, block.k)
    soft = np.empty((0, *llr.shape), llr.dtype) if soft is None else soft.reshape(2, *llr.shape)
    registers = np.empty((len(llr), len(block.lengths), WIDTH), np.int32)
    count, size = registers.size // WIDTH, min(block.k, block.tb_size)
    transport_decoding(
        code.tables,
        layout,
        llr,
        (bits, registers, soft),
        (*run_time_numbers(options), np.int64(size)),
        options.rule,
        num_threads=min(backend.num_threads(), count) or 1,
        work=work(code.tables, options, count),
    )
    bits[:, size:] = 0
    is_zero = np.bitwise_xor.reduce(registers, axis=(1, 2)) == 0
    np.logical_and(is_zero, registers.min(axis=(1, 2)) != _HAS_NAN, out=holds.reshape(-1))

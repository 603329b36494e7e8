"""The kernel behind the OFDM layers, which reads its inputs where they lie on the resource grid.

A lane is one resource element at one receiver. `front_end.py` does the same on tensors, and
explains what becomes of known streams and of interferers.
"""

from typing import Any, NamedTuple

import numpy as np

from ..engines.simd import (
    Array,
    Complex,
    Dual,
    Value,
    any_lane,
    batching,
    cast,
    exclusive,
    kernel,
    loop,
    minimum,
    scratch,
    sqrt,
    when,
    where,
)
from ..engines.simd.batching import Batch, Change
from ..mbdf.equations import floored_noise
from ..mbdf.native import linear
from ..mbdf.native.detection import Options
from ..mbdf.native.linear import WIDE, Statistics


class Tables(NamedTuple):
    """An `ofdm.layout.Layout` in int32, for R receivers, E elements and N = K + J streams."""

    receivers: Any  # [R]
    own: Any  # [R,K]
    others: Any  # [R,J]
    symbols: Any  # [E]
    carriers: Any  # [E]
    bins: Any  # [E]
    places: Any  # [N,E]: which of its D data symbols a stream sends there, or D
    pilots: Any  # [N,E]: otherwise, which of all pilots


class Inputs(NamedTuple):
    """`ofdm.shapes.Received`, and all `pilots` in a row, unless the elements hold only data."""

    y: Any
    h: Any
    err_var: Any
    no: Any
    pilots: Any


def _at(x: Array, *index: Any) -> Any:
    """An entry or a view of `x`, whose axes of size 1 broadcast."""
    return x[tuple(minimum(i, size - 1) for i, size in zip(index, x.shape, strict=False))]


def _whiten_away(u: Array, step: Value, x: Array) -> None:
    """x becomes (I − step · uuᴴ) x."""
    share = linear.inner(x, u, 0, u.shape[0]) * step
    for m in loop(u.shape[0]):
        x[m] = x[m] - u[m] * share


class _Channel:
    """The whitened `columns` [K,M] of H, and what it takes to treat y alike."""

    def __init__(self, tables: Tables, inputs: Inputs, num_data_symbols: Value) -> None:
        self._tables, self._inputs, self._end = tables, inputs, num_data_symbols
        self._size = size = inputs.y.shape[2]
        self.columns = scratch((tables.own.shape[1], size), WIDE, complex=True)
        self._interferers = scratch((tables.others.shape[1], size), WIDE, complex=True)
        self._steps = scratch(tables.others.shape[1], WIDE)
        self._known = scratch(size, WIDE, complex=True)
        self._variance, self._power, self._scale = (scratch(size, WIDE) for _ in range(3))

    def load(self, b: Value, r: Value, e: Value) -> None:
        """Take the channel of batch item `b`, receiver `r` and element `e`."""
        tables, rx = self._tables, self._tables.receivers[r]
        groups = (tables.own, self.columns), (tables.others, self._interferers)
        for m in loop(self._size):
            self._variance[m] = _at(self._inputs.no, b, rx, m)
            self._power[m], self._known[m] = 0.0, 0.0
        for streams, columns in groups:
            for k in loop(columns.shape[0]):
                self._read(b, rx, streams[r, k], e, columns[k])
        for m in loop(self._size):
            floored = floored_noise(self._variance[m], self._power[m] * self._size)
            self._scale[m] = scale = 1.0 / sqrt(floored)
            for _, columns in groups:
                for k in loop(columns.shape[0]):
                    columns[k, m] = columns[k, m] * scale
        for j in loop(self._interferers.shape[0]):
            u = self._interferers[j]
            root = sqrt(1.0 + linear.inner(u, u, 0, self._size).re)
            self._steps[j] = step = 1.0 / (root + root * root)
            for first, columns in ((0, self.columns), (j + 1, self._interferers)):
                for k in loop(first, columns.shape[0]):
                    _whiten_away(u, step, columns[k])

    def _read(self, b: Value, rx: Value, n: Value, e: Value, column: Array) -> None:
        """Read the `column` of stream `n`, and count the stream in the noise and the known part."""
        inputs, o, f = self._inputs, self._tables.symbols[e], self._tables.carriers[e]
        data = cast(self._tables.places[n, e] < self._end, WIDE)
        pilot = Complex(data * 0.0, data * 0.0)
        if inputs.pilots is not None:
            pilot = cast(inputs.pilots[self._tables.pilots[n, e]], WIDE) * (1.0 - data)
        for m in loop(self._size):
            column[m] = entry = cast(_at(inputs.h, b, rx, m, n, o, f), WIDE)
            self._power[m] += entry.abs2()
            self._variance[m] += _at(inputs.err_var, b, rx, m, n, o, f) * (data + pilot.abs2())
        with when(any_lane(data == 0.0)):
            for m in loop(self._size):
                self._known[m] = self._known[m].plus_product(column[m], pilot)
                column[m] = column[m] * data

    def matched(self, b: Value, r: Value, e: Value) -> Array:
        """Hᴴy for an element that has the loaded channel."""
        tables, white = self._tables, scratch(self._size, WIDE, complex=True)
        rx, o, f = tables.receivers[r], tables.symbols[e], tables.bins[e]
        for m in loop(self._size):
            entry = cast(_at(self._inputs.y, b, rx, m, o, f), WIDE)
            white[m] = (entry - self._known[m]) * self._scale[m]
        for j in loop(self._interferers.shape[0]):
            _whiten_away(self._interferers[j], self._steps[j], white)
        return linear.matched(self.columns, white)


@kernel
def grid_detector(
    options: Options,
    batch: Batch,
    tables: Tables,
    inputs: Inputs,
    num_data_symbols: Value,
    prior: Array | None,
    out: Array,
) -> None:
    """Detect each element. Where a stream has no data, its output goes to a spare last place."""
    size, detect = tables.own.shape[1], options.detector(batch.shared)
    channel, is_new = _Channel(tables, inputs, num_data_symbols), Change()
    for which, b, r, e in batching.walk(batch, 4):
        fresh, own_prior = is_new(which), None
        with when(fresh):
            channel.load(b, r, e)
            gram = linear.gram(channel.columns)
        if prior is not None:
            own_prior = scratch((size, prior.shape[3]), prior.dtype)
            for k in loop(size):
                place = tables.places[tables.own[r, k], e]
                values = _at(prior, b, r * size + k, place)
                for i in loop(prior.shape[3]):
                    own_prior[k, i] = where(place < num_data_symbols, values[i], 0.0)
        result = detect(Statistics(gram, channel.matched(b, r, e)), own_prior, None, fresh)
        for k in loop(size):
            out[b, r * size + k, tables.places[tables.own[r, k], e]] = result[k]


def _walk(tables: Tables, inputs: Inputs, size: int, rows: int) -> Batch:
    """The walk over [batch,receiver,row,column], with the elements of one channel in a run."""
    count, columns = len(tables.receivers), len(tables.symbols) // rows
    by_item, by_row, by_column = (
        max(inputs.h.shape[axis], inputs.err_var.shape[axis]) > 1 for axis in (0, 4, 5)
    )
    by_item = by_item or len(inputs.no) > 1
    if inputs.pilots is not None:
        by_row = by_column = True
    elif rows == 1:  # the elements may lie anywhere
        by_column = by_row or by_column
    channel = size if by_item else 1, count, rows if by_row else 1, columns if by_column else 1
    operands = channel, (size, 1, 1, 1), (count, 1, 1), (rows, columns)
    return batching.arrange((*operands, (size, count, rows, columns)), 1)


def _differs_by_element(x: Any, y: Any, size: int) -> bool:
    """Whether an input has its own entries for each batch item, receiver and resource element."""
    return x.shape[:2] == (size, y.shape[1]) and min(x.shape[-2:]) > 1


def detect(
    options: Options,
    tables: Tables,
    rows: int,
    inputs: Inputs,
    prior: np.ndarray | None,
    out: np.ndarray,
    num_threads: int,
) -> None:
    """Fill `out` [B,R·K,D,n]. The elements are a rectangle on the grid if in several `rows`."""
    sizes = [len(x) for x in (*inputs[:4], prior) if x is not None]
    if not set(sizes) <= {1, len(out)}:
        raise ValueError(f"the batch sizes of the inputs must be equal or 1, got {sizes}")
    size, streams, count, width = out.shape
    spare = inputs.pilots is not None
    target: Any = out
    if spare and isinstance(out, Dual):
        target = Dual(None, np.pad(out.gradient, [(0, 0), (0, 0), (0, 1), (0, 0)]))
    elif spare:
        target = np.empty((size, streams, count + 1, width), out.dtype)
    y, h, err_var = (exclusive(x, _differs_by_element(x, inputs.y, size)) for x in inputs[:3])
    inputs = inputs._replace(y=y, h=h, err_var=err_var)
    prior = exclusive(prior, prior is not None and len(prior) == size and not spare)
    batch = _walk(tables, inputs, size, rows)
    each = options.work(inputs.y.shape[2], tables.own.shape[1])
    arguments = options, batch, tables, inputs, np.int64(count), prior, target
    grid_detector(*arguments, num_threads=num_threads, work=int(batch.count) * each)
    if spare and not isinstance(out, Dual):
        out[...] = target[:, :, :count]

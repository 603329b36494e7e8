"""Arrays of a kernel: the caller's, with one number per entry, and scratch ones, with lanes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from . import gathers
from .control import lane_index, loop, var, when
from .functions import any_lane, lane_sum, where
from .tape import Step, paused
from .target import WIDTH
from .trace import I32, I64, OUT_OF_BOUNDS, current
from .values import COMPLEX, PARTS, TYPES, Complex, Value, cast, llvm_type, spread

# Up to this many entries, `pick` loads them all and selects, in place of a gather.
_MAX_MASKED_LOADS = WIDTH // 2


class Array:
    """A C-contiguous array, or a view of its trailing axes. `dtype` may be complex.

    Reading an entry gives a value with lanes if the array or one of the indices has them. An
    entry that several lanes write keeps the value of the last.
    """

    is_scratch = has_gradient = False
    is_output = False  # true for an output in a backward pass, which is never written
    _window = False

    def __init__(self, address: ir.Value, shape: Sequence[Any], dtype: str, lanes: bool) -> None:
        self.shape, self.dtype, self.lanes = tuple(shape), dtype, lanes
        self.real_dtype = PARTS.get(dtype, dtype)
        self._address, self._whole, self._index = address, self, tuple[Any, ...]()
        self._steps: list[Any] = [np.dtype(dtype).itemsize * (WIDTH if lanes else 1)]
        for size in self.shape[::-1]:
            self._steps.insert(0, self._steps[0] * size)
        self._shifts: Value | None = None  # each lane's offset in bytes, if an index has lanes

    @property
    def nbytes(self) -> Any:
        """The size in bytes."""
        return self._steps[0]

    def __getitem__(self, index: Any) -> Any:
        view = self.view(index)
        return view if view.shape else view._read()

    def __setitem__(self, index: Any, value: Any) -> None:
        view = self.view(index)
        if view.shape:
            for i in loop(view.shape[0]):
                view[i] = value[i] if isinstance(value, Array) else value
        elif self.dtype in PARTS:
            value = value if isinstance(value, Complex) else Complex(value, 0.0)
            view._write(value.re, 0)
            view._write(value.im, 1)
        else:
            view._write(value, 0)

    def windows(self) -> Array:
        """Of an array without lanes, a view whose entry i is `WIDTH` real entries from i on."""
        view = copy.copy(self)
        view._window = True
        return view

    def view(self, index: Any) -> Array:
        """The array at `index`; with all indices, one of no axes."""
        index = index if isinstance(index, tuple) else (index,)
        if len(index) > len(self.shape):
            raise IndexError(f"{len(index)} indices into an array of rank {len(self.shape)}")
        index = tuple([i.get() if isinstance(i, Value) else i for i in index])
        view, b = copy.copy(self), current().body
        view.shape, view._steps = self.shape[len(index) :], self._steps[len(index) :]
        view._index = self._index + index
        with paused():
            if self._window and not view.shape:
                self._check(index[-1] + (WIDTH - 1), self.shape[-1])
                view.lanes = True
            for i, size, step in zip(index, self.shape, self._steps[1:], strict=False):
                self._check(i, size)
                if isinstance(i, Value) and i.lanes:
                    shifts = (i if self.lanes else cast(i, "int64")) * step
                    if view._shifts is not None:
                        shifts = view._shifts + shifts
                    elif self.lanes:
                        shifts = shifts + lane_index() * np.dtype(self.real_dtype).itemsize
                    view._shifts = shifts
                elif isinstance(i, Value) or i:
                    offset = cast(i, "int64") * step if isinstance(i, Value) else step * int(i)
                    view._address = b.gep(view._address, [cast(offset, "int64").ir], inbounds=True)
        return view

    @staticmethod
    def _check(index: Any, size: Any) -> None:
        if current().checks_bounds:
            index = cast(index, "int64")
            with when(any_lane((index < 0) | (index >= size))):
                current().leave(OUT_OF_BOUNDS)

    def _read(self) -> Any:
        if self.is_output:
            raise TypeError("a kernel with a gradient cannot read its output; use scratch memory")
        if self.dtype == "complex64" and self._shifts is not None and not self.lanes:
            b = current().body  # one load for the two parts
            both = gathers.gather(self._start(0), self._shifts.ir, TYPES["float64"])
            both = b.bitcast(both, ir.VectorType(TYPES["float32"], 2 * WIDTH))
            places = (ir.VectorType(I32, WIDTH)(list(range(i, 2 * WIDTH, 2))) for i in (0, 1))
            parts = [Value(b.shuffle_vector(both, both, mask), "float32") for mask in places]
        else:
            parts = [self.load(part) for part in range(2 if self.dtype in PARTS else 1)]
        if tape := current().tape:
            for part, value in enumerate(parts):
                tape.note(Step("read", value, self._index, None, self._whole, part, self._window))
        return Complex(*parts) if self.dtype in PARTS else parts[0]

    def _write(self, value: Any, part: int) -> None:
        value = cast(value, self.real_dtype).get()
        if self.lanes or self._shifts is not None:
            value = spread(value)
        elif value.lanes:
            raise TypeError("a value with lanes needs an index with lanes in the caller's array")
        start = None if self.is_output else self.store(value, part)
        if tape := current().tape:
            place = self._whole, part, self._window
            tape.note(Step("write", value, self._index, None, *place, start))

    # The methods below are for a view of one entry. `part` is 0 for real and 1 for imaginary.

    def _start(self, part: int) -> ir.Value:
        size = np.dtype(self.real_dtype).itemsize * (WIDTH if self.lanes else 1)
        return current().body.gep(self._address, [I64(size)]) if part else self._address

    def _pointer(self, part: int) -> ir.Value:
        kind = llvm_type(self.real_dtype, self.lanes)
        return current().body.bitcast(self._start(part), kind.as_pointer())

    def load(self, part: int) -> Value:
        """Read, without recording a step on the tape."""
        if self._shifts is None:
            return Value(current().body.load(self._pointer(part), align=4), self.real_dtype)
        gathered = gathers.gather(self._start(part), self._shifts.ir, TYPES[self.real_dtype])
        return Value(gathered, self.real_dtype)

    def store(self, value: Value, part: int) -> ir.Instruction:
        """Write, without recording a step on the tape."""
        if self._shifts is None:
            return current().body.store(value.ir, self._pointer(part), align=4)
        return gathers.scatter(self._start(part), self._shifts.ir, value.ir)

    def accumulate(self, change: Value, part: int) -> None:
        """Add `change`, which has lanes. Lanes that share the entry all count."""
        if self._shifts is None:
            self.store(self.load(part) + (change if self.lanes else lane_sum(change)), part)
        else:
            gathers.scatter(self._start(part), self._shifts.ir, change.ir, add=True)

    def take(self, part: int) -> Value:
        """Read, and leave zero. Of the lanes that share the entry, only the last gets it."""
        if self._shifts is not None:
            kind = TYPES[self.real_dtype]
            gathered = gathers.gather(self._start(part), self._shifts.ir, kind, clear=True)
            return Value(gathered, self.real_dtype)
        value, zero = self.load(part), cast(0.0, self.real_dtype)
        self.store(spread(zero) if self.lanes else zero, part)
        return value if self.lanes else where(lane_index() == WIDTH - 1, value, 0.0)

    def clear(self) -> None:
        """Set all of a scratch array to zero, without recording a step on the tape."""
        operands = [self._address, ir.IntType(8)(0), cast(self.nbytes, "int64").ir]
        current().intrinsic("llvm.memset.p0.i64", ir.VoidType(), [*operands, TYPES["bool"](0)])


def scratch(shape: Any, dtype: str, complex: bool = False, lanes: bool = True) -> Array:
    """Uninitialised memory: the same for every turn of a loop around this call.

    Its `shape` must follow from the sizes of the kernel's arguments, and it must be under 2 GB
    if it is indexed lane by lane.
    """
    shape = shape if isinstance(shape, tuple) else (shape,)
    if any(isinstance(size, Value) and not size.fixed for size in shape):
        raise TypeError("the shape of scratch memory must follow from the arguments' sizes")
    array = Array(None, shape, COMPLEX[dtype] if complex else dtype, lanes)
    array.is_scratch = True
    array._address = current().allocate(cast(array.nbytes, "int64").ir)
    return array


def tabulate(count: Any, entry: Callable[..., Any]) -> Array:
    """The scratch array [count] of the values `entry(i)`."""
    for i in loop(count):
        value = entry(i)
        is_complex = isinstance(value, Complex)
        array = scratch(count, (value.re if is_complex else value).dtype, is_complex)
        array[i] = value
    return array


def pick(array: Array, index: Any, count: Any = None, start: Any = 0, at: Any = ()) -> Any:
    """`array[start + index, *at]` for an entry of scratch memory, with an `index` below `count`.

    Where there are few entries, masked loads of them all are several times faster than a gather.
    """

    def entry(i: Any) -> Any:
        return array[start + i, *at]

    count = array.shape[0] if count is None else count
    is_few = count <= _MAX_MASKED_LOADS
    if not (isinstance(index, Value) and index.lanes) or is_few is False:
        return entry(index)
    result = var(entry(0))
    for i in range(1, count) if is_few is True else loop(1, where(is_few, count, 0)):
        result.set(where(index == i, entry(i), result))
    if is_few is not True:
        with when(~is_few):
            result.set(entry(index))
    return result.get()

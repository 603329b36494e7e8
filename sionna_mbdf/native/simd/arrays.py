"""Arrays of a kernel: the caller's, with one number per entry, and scratch ones, with lanes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from .control import lane_index, loop, when
from .functions import any_lane
from .target import WIDTH
from .trace import I32, I64, OUT_OF_BOUNDS, current
from .values import COMPLEX, PARTS, TYPES, Complex, Value, cast, llvm_type, spread


def _shuffled(a: ir.Value, b: ir.Value, places: Sequence[int]) -> ir.Value:
    return current().body.shuffle_vector(a, b, ir.VectorType(I32, len(places))(list(places)))


class Array:
    """A C-contiguous array, or a view of its trailing axes. `dtype` may be complex.

    Reading an entry gives a value with lanes if the array or one of the indices has them. An
    entry that several lanes write keeps the value of the last.
    """

    def __init__(self, address: ir.Value, shape: Sequence[Any], dtype: str, lanes: bool) -> None:
        self.shape, self.dtype, self.lanes = tuple(shape), dtype, lanes
        self.real_dtype = PARTS.get(dtype, dtype)
        self._address = address
        self._steps: list[Any] = [np.dtype(dtype).itemsize * (WIDTH if lanes else 1)]
        for size in self.shape[::-1]:
            self._steps.insert(0, self._steps[0] * size)
        self._shifts: Value | None = None  # of each lane, in bytes
        self._each_shift: list[ir.Value] = []

    @property
    def nbytes(self) -> Any:
        """The size in bytes."""
        return self._steps[0]

    def __getitem__(self, index: Any) -> Any:
        view = self._view(index)
        return view if view.shape else view._read()

    def __setitem__(self, index: Any, value: Any) -> None:
        view = self._view(index)
        if view.shape:
            for i in loop(view.shape[0]):
                view[i] = value[i] if isinstance(value, Array) else value
        elif self.dtype in PARTS:
            value = value if isinstance(value, Complex) else Complex(value, 0.0)
            view._write(value.re, 0)
            view._write(value.im, 1)
        else:
            view._write(value, 0)

    def adjacent(self, *index: Any) -> Any:
        """`WIDTH` entries of the caller's array from `index` on, as lanes: faster than a gather."""
        self._check(index[-1] + (WIDTH - 1), self.shape[-1])
        address = self._view(index)._address
        count = WIDTH * (2 if self.dtype in PARTS else 1)
        return self._from_entries(self._load(address, ir.VectorType(TYPES[self.real_dtype], count)))

    def _view(self, index: Any) -> Array:
        index = index if isinstance(index, tuple) else (index,)
        if len(index) > len(self.shape):
            raise IndexError(f"{len(index)} indices into an array of rank {len(self.shape)}")
        view, b = copy.copy(self), current().body
        view.shape, view._steps = self.shape[len(index) :], self._steps[len(index) :]
        for i, size, step in zip(index, self.shape, self._steps[1:], strict=False):
            self._check(i, size)
            if isinstance(i, Value) and i.lanes:
                shifts = (i if self.lanes else cast(i, "int64")) * step
                view._shifts = shifts if view._shifts is None else view._shifts + shifts
            else:
                offset = cast(i, "int64") * step if isinstance(i, Value) else step * int(i)
                view._address = b.gep(view._address, [cast(offset, "int64").ir], inbounds=True)
        if view._shifts is not None and view._shifts is not self._shifts:
            shifts = view._shifts
            if self.lanes:
                shifts = shifts + lane_index() * np.dtype(self.real_dtype).itemsize
            each = (b.extract_element(shifts.ir, I32(lane)) for lane in range(WIDTH))
            view._each_shift = [b.zext(x, I64) for x in each]
        return view

    @staticmethod
    def _check(index: Any, size: Any) -> None:
        if current().checks_bounds:
            index = cast(index, "int64")
            with when(any_lane((index < 0) | (index >= size))):
                current().leave(OUT_OF_BOUNDS)

    def _places(self, part: int) -> list[ir.Value]:
        """The address of the real or imaginary `part`: one for all lanes, or one for each."""
        b, size = current().body, np.dtype(self.real_dtype).itemsize
        address = b.gep(self._address, [I64(part * size * (WIDTH if self.lanes else 1))])
        return [b.gep(address, [shift]) for shift in self._each_shift] or [address]

    def _load(self, address: ir.Value, kind: ir.Type) -> ir.Value:
        b = current().body
        return b.load(b.bitcast(address, kind.as_pointer()), align=4)

    def _gathered(self, places: Sequence[ir.Value], dtype: str) -> ir.Value:
        result = llvm_type(dtype, True)(ir.Undefined)
        for lane, place in enumerate(places):
            entry = self._load(place, TYPES[dtype])
            result = current().body.insert_element(result, entry, I32(lane))
        return result

    def _from_entries(self, entries: ir.Value) -> Any:
        """From a vector in the caller's layout, where the parts of a complex number alternate."""
        if self.dtype not in PARTS:
            return Value(entries, self.dtype)
        parts = (_shuffled(entries, entries, range(i, 2 * WIDTH, 2)) for i in (0, 1))
        return Complex(*(Value(part, self.real_dtype) for part in parts))

    def _read(self) -> Any:
        if self.dtype == "complex64" and self._each_shift and not self.lanes:
            both = self._gathered(self._places(0), "float64")  # one load for the two parts
            floats = ir.VectorType(TYPES["float32"], 2 * WIDTH)
            return self._from_entries(current().body.bitcast(both, floats))
        if self.dtype in PARTS:
            return Complex(self._read_part(0), self._read_part(1))
        return self._read_part(0)

    def _read_part(self, part: int) -> Value:
        places, dtype = self._places(part), self.real_dtype
        if self._each_shift:
            return Value(self._gathered(places, dtype), dtype)
        return Value(self._load(places[0], llvm_type(dtype, self.lanes)), dtype)

    def _write(self, value: Any, part: int) -> None:
        b, value = current().body, cast(value, self.real_dtype)
        if self.lanes or self._each_shift:
            value = spread(value)
        elif value.lanes:
            raise TypeError("a value with lanes needs an index with lanes in the caller's array")
        whole = value.ir
        for lane, place in enumerate(self._places(part)):
            entry = b.extract_element(whole, I32(lane)) if self._each_shift else whole
            b.store(entry, b.bitcast(place, entry.type.as_pointer()), align=4)


def scratch(shape: Any, dtype: str, complex: bool = False) -> Array:
    """Uninitialised memory with lanes: the same for every turn of a loop around this call.

    Its `shape` must follow from the sizes of the kernel's arguments, and it must be under 2 GB
    if it is indexed lane by lane.
    """
    shape = shape if isinstance(shape, tuple) else (shape,)
    if any(isinstance(size, Value) and not size.fixed for size in shape):
        raise TypeError("the shape of scratch memory must follow from the arguments' sizes")
    array = Array(None, shape, COMPLEX[dtype] if complex else dtype, lanes=True)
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

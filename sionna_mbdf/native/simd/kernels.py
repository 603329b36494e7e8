"""The decorator that traces, compiles and calls a kernel."""

import ctypes
import functools
import itertools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from . import compiler, target, threads
from .arrays import Array
from .trace import BYTES, I64, OUT_OF_BOUNDS, Trace
from .values import Value

_WORK_PER_THREAD = 1e6  # waking a thread takes about as long as this many operations
_compiling = threading.Lock()

if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM in the middle of its work
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


def _flatten(x: Any, words: list[int]) -> Any:
    """Append what is passed at run time to `words`, and return what the code depends on."""
    if isinstance(x, np.ndarray):
        if not x.flags.c_contiguous:
            raise ValueError(f"a kernel takes C-contiguous arrays, got strides {x.strides}")
        words += (x.__array_interface__["data"][0], *x.shape)
        return x.dtype, x.ndim
    if isinstance(x, np.integer | np.floating):
        words.append(int(x if isinstance(x, np.integer) else np.float64(x).view(np.int64)))
        return x.dtype.kind == "f", "scalar"
    if isinstance(x, tuple):
        return type(x), *[_flatten(part, words) for part in x]
    return x


def _traced(x: Any, word: Callable[[], Value], trace: Trace) -> Any:
    """What stands for `x` in a kernel that reads its `word`s in the order of `_flatten`."""
    if isinstance(x, np.ndarray):
        address = trace.setup.inttoptr(word().ir, BYTES)
        return Array(address, [word() for _ in x.shape], x.dtype.name, lanes=False)
    if isinstance(x, np.integer | np.floating):
        return word() if isinstance(x, np.integer) else word().reinterpreted()
    if isinstance(x, tuple):
        return getattr(type(x), "_make", tuple)([_traced(part, word, trace) for part in x])
    return x


def _text(function: Callable[..., None], arguments: tuple[Any, ...]) -> str:
    with Trace() as trace:
        b, places = trace.setup, itertools.count()

        def word() -> Value:
            return Value(b.load(b.gep(trace.arguments, [I64(next(places))])), "int64", True)

        function(*_traced(arguments, word, trace))
    return str(trace.module)


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Make `function` a kernel, which writes its results into arrays that it is given.

    NumPy arrays and NumPy scalars, also inside tuples, are passed at run time; a scalar arrives
    as int64 or float64. Any other argument must be hashable, and each value of it is compiled
    apart. The call also takes `num_threads`, and `work`, a rough count of its operations.
    """
    compiled: dict[Hashable, Callable[..., int]] = {}

    @functools.wraps(function)
    def call(*arguments: Any, num_threads: int = 1, work: float = np.inf) -> None:
        words: list[int] = []
        key = _flatten(arguments, words), target.checks_bounds()
        if key not in compiled:
            with _compiling:
                if key not in compiled:
                    compiled[key] = compiler.load(_text(function, arguments), function.__name__)
        run, block = compiled[key], (ctypes.c_int64 * len(words))(*words)
        size, next_task = run(block, None, 0, None), ctypes.c_int64(0)

        def job() -> None:
            memory = np.full(size, 255, np.uint8) if key[1] else np.empty(size, np.uint8)
            address = memory.__array_interface__["data"][0]
            if run(block, address, size, ctypes.byref(next_task)) == OUT_OF_BOUNDS:
                raise IndexError(f"an index is out of bounds in the kernel {function.__name__}")

        threads.together(job, int(min(num_threads, 1 + work / _WORK_PER_THREAD)))

    return call

"""The decorator that traces, compiles and calls a kernel, or its backward pass."""

import contextlib
import ctypes
import dataclasses
import functools
import gc
import itertools
import os
import struct
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from . import compiler, control, reverse, target, threads
from .arrays import Array
from .duals import Dual
from .tape import Tape
from .trace import BYTES, I64, OUT_OF_BOUNDS, STACK_FULL, Trace
from .values import Value

_WORK_PER_THREAD = 1e6  # waking a thread takes about as long as this many operations
_LONG_WORK = 2e9  # takes about a tenth of a second
# A backward pass is cut into parts, each with its own copy of the gradients that tasks share.
_MIN_PARTS = 4  # the fewest parts, so that several threads have work
_MAX_PARTS = 64  # the most parts
_COPIED_BYTES = 2**22  # between those bounds, all copies together take about this much memory
_SMALLEST_STACK = 2**21  # the bytes of each thread's stack of forward values, at first
_LARGEST_STACK = 2**33  # the bytes beyond which that stack does not grow
_compiling = threading.Lock()

if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM in the middle of its work
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


def _address(x: np.ndarray) -> int:
    if not x.flags.c_contiguous:
        raise ValueError(f"a kernel takes C-contiguous arrays, got strides {x.strides}")
    return x.ctypes.data


def _flatten(x: Any, words: list[int], duals: list[Dual]) -> Any:
    """Append what is passed at run time to `words`, and return what the code depends on."""
    if x is None:
        return None
    if isinstance(x, np.ndarray):
        words += (_address(x), *x.shape)
        return x.dtype, x.ndim
    if isinstance(x, tuple):
        return type(x), *[_flatten(part, words, duals) for part in x]
    if isinstance(x, np.integer):
        words.append(int(x))
        return np.int64
    if isinstance(x, np.floating):
        words += struct.unpack("q", struct.pack("d", x))
        return np.float64
    if isinstance(x, Dual):
        duals.append(x)
        return (
            Dual,
            x.value is None,
            _flatten(x.gradient if x.value is None else x.value, words, []),
        )
    if hasattr(x, "run_time"):
        key, own_words = _flatten_dataclass(x)
        words += own_words
        return key
    return x


@functools.lru_cache(256)
def _flatten_dataclass(x: Any) -> tuple[Any, list[int]]:
    """The key and the words of a frozen dataclass, which is the same in call after call."""
    words = list[int]()
    return (type(x), _flatten(tuple((vars(x) | _run_time_fields(x)).values()), words, [])), words


def _run_time_fields(x: Any) -> dict[str, np.float64]:
    """The fields of a dataclass that it names as `run_time` floats, unless they are `None`."""
    fields = ((name, getattr(x, name)) for name in getattr(x, "run_time", ()))
    return {name: np.float64(value) for name, value in fields if value is not None}


def _trace_argument(x: Any, words: Iterator[Value], trace: Trace, duals: list[Array]) -> Any:
    """What stands for `x` in a kernel that reads its `words` in the order of `_flatten`."""
    if isinstance(x, np.ndarray | Dual):
        address = trace.setup.inttoptr(next(words).ir, BYTES)
        array = Array(address, [next(words) for _ in x.shape], x.dtype.name, lanes=False)
        if isinstance(x, Dual):
            array.has_gradient, array.is_output = True, x.value is None
            duals.append(array)
        return array
    if isinstance(x, np.integer | np.floating):
        return next(words) if isinstance(x, np.integer) else next(words).bitcast()
    if isinstance(x, tuple):
        return getattr(type(x), "_make", tuple)(
            [_trace_argument(part, words, trace, duals) for part in x]
        )
    varying = {name: next(words).bitcast() for name in _run_time_fields(x)}
    return dataclasses.replace(x, **varying) if varying else x


@contextlib.contextmanager
def _pause_gc() -> Iterator[None]:
    """Tracing makes many objects. Each collection they trigger would scan all of the backend's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_pause_gc()
def _llvm_text(function: Callable[..., None], arguments: tuple[Any, ...]) -> str:
    with Trace() as trace:
        b, duals = trace.setup, list[Array]()
        places = (b.gep(trace.arguments, [I64(i)]) for i in itertools.count())
        words = (Value(b.load(place), "int64", True) for place in places)
        traced = _trace_argument(arguments, words, trace, duals)
        if duals:
            _trace_both_passes(functools.partial(function, *traced), duals, words, trace)
        else:
            function(*traced)
    return str(trace.module)


def _trace_both_passes(
    run: Callable[[], None], duals: list[Array], words: Any, trace: Trace
) -> None:
    """For each task, the whole kernel forwards and at once backwards."""
    num_parts, capacity = next(words), next(words)
    places = [(next(words), next(words)) for _ in duals]
    for part in control.tasks_in_parts(num_parts):
        trace.tape = tape = Tape()
        run()
        trace.tape, gradients = None, {}
        for array, (start, stride) in zip(duals, places, strict=True):
            address = trace.body.inttoptr((start + part * stride).ir, BYTES)
            gradients[id(array)] = Array(address, array.shape, array.dtype, lanes=False)
        inputs, outputs = ([x for x in duals if x.is_output == side] for side in (False, True))
        reverse.Backward(tape, reverse.Schedule(tape, inputs, outputs), gradients, capacity)


class _Compiled:
    """A kernel's machine code. That of a backward pass is long, and optimised only briefly."""

    def __init__(self, function: Callable[..., None], arguments: Any, backward: bool) -> None:
        self._name, self._checked = function.__name__, target.checks_bounds()
        self._run = compiler.load(_llvm_text(function, arguments), self._name, briefly=backward)
        self._stack_size = _SMALLEST_STACK

    def run(self, words: list[int], num_threads: int, work: float) -> bool:
        """Do all tasks. False if the stack of a backward pass was too small."""
        block = struct.pack(f"{len(words)}q", *words)
        size, statuses = self._run(block, None, 0, None), []
        progress = (ctypes.c_int64 * 2)()  # the next task, and whether to stop

        def stop() -> None:
            progress[1] = 1

        def job() -> None:
            memory = np.full(size, 255, np.uint8) if self._checked else np.empty(size, np.uint8)
            if status := self._run(block, _address(memory), size, progress):
                statuses.append(status)
                stop()

        count = int(min(num_threads, 1 + work / _WORK_PER_THREAD))
        threads.together(job, count, stop if work > _LONG_WORK else None)
        if OUT_OF_BOUNDS in statuses:
            raise IndexError(f"an index is out of bounds in the kernel {self._name}")
        return STACK_FULL not in statuses

    def run_backward(self, words: list[int], duals: list[Dual], *effort: Any) -> None:
        """Fill the gradients of the inputs. The stack grows until it suffices."""
        shared = [x for x in duals if x.value is not None and not x.is_exclusive]
        each = sum(x.gradient.nbytes for x in shared)
        num_parts = min(max(_COPIED_BYTES // (each + 1), _MIN_PARTS), _MAX_PARTS)
        while True:
            size, places = self._stack_size, list[int]()
            copies = {id(x): np.zeros((num_parts, *x.shape), x.dtype) for x in shared}
            copies |= {id(x): x.gradient.copy() for x in duals if x.value is None}  # overwritten
            for x in duals:
                stride = x.gradient.nbytes if any(x is other for other in shared) else 0
                places += _address(copies.get(id(x), x.gradient)), stride
            if self.run([*words, num_parts, size, *places], *effort):
                break
            if size >= _LARGEST_STACK:
                raise MemoryError(
                    f"the gradient of {self._name} needs more than {size >> 30} GiB for each "
                    "thread; use a smaller size"
                )
            self._stack_size = 4 * size
            for x in duals:
                if id(x) not in copies:
                    x.gradient.fill(0)
        for x in {id(x): x for x in shared}.values():
            x.gradient += copies[id(x)].sum(axis=0)


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Make `function` a kernel, which writes its results into arrays that it is given.

    NumPy arrays and NumPy scalars, also inside tuples, are passed at run time; a scalar arrives
    as int64 or float64. So are the `run_time` fields of a dataclass. Any other argument must be
    hashable, and each value of it is compiled apart. The call also takes `num_threads`, and `work`,
    a rough count of its operations. If some arrays are `Dual`s, the call is the backward pass.
    """
    compiled: dict[Hashable, _Compiled] = {}

    @functools.wraps(function)
    def call(*arguments: Any, num_threads: int = 1, work: float = np.inf) -> None:
        words, duals = list[int](), list[Dual]()
        key = _flatten(arguments, words, duals), target.checks_bounds()
        if (code := compiled.get(key)) is None:
            with _compiling:
                if key not in compiled:
                    compiled[key] = _Compiled(function, arguments, bool(duals))
                code = compiled[key]
        if duals:
            code.run_backward(words, duals, num_threads, 5 * work)
        else:
            code.run(words, num_threads, work)

    return call

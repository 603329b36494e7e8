"""Loops, branches, variables and reductions at run time."""

import contextlib
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from .functions import maximum, minimum, where
from .tape import Step, paused
from .target import WIDTH
from .trace import I64, current
from .values import PARTS, Complex, Value, cast, llvm_type, spread

# The longest loop that `unrolled` writes out.
_MAX_UNROLLED = 8
# Threads claim the tasks in about this many chunks.
_CLAIMS = 128


def _with_inplace_operators(kind: type) -> type:
    """Make `x += ...` and all its relatives assign, where Python would rebind the name."""
    names = "add sub mul truediv floordiv mod lshift rshift and or xor"
    for name in names.split():
        operation = getattr(operator, f"__{name}__")
        setattr(kind, f"__i{name}__", lambda x, other, f=operation: x.set(f(x, other)))
    return kind


@_with_inplace_operators
class Variable(Value):
    """A value that can change. Each use reads it anew; `get` takes a copy."""

    def __init__(self, dtype: str, lanes: bool, zeroed: bool = False) -> None:
        kind = llvm_type(dtype, lanes)
        super().__init__(kind(None), dtype)
        self._place = current().setup.alloca(kind)
        self._latest: tuple[Any, Any, Value] = None, None, self  # cached within one basic block
        if zeroed:
            current().setup.store(kind(None), self._place)

    @property
    def ir(self) -> Any:
        """LLVM's value at this point."""
        return current().body.load(self._place)

    def get(self) -> Value:
        """The value at this point."""
        trace, (block, tape, value) = current(), self._latest
        if block is not trace.body.block or tape is not trace.tape:
            value = Value(self.ir, self.dtype)
            self._latest = trace.body.block, trace.tape, value
            if trace.tape:
                trace.tape.note(Step("read", value, storage=self))
        return value

    def set(self, value: Any) -> "Variable":
        """Assign."""
        value = cast(value, self.dtype)
        value = (spread(value) if self.lanes else value).get()
        trace = current()
        trace.body.store(value.ir, self._place)
        self._latest = trace.body.block, trace.tape, value
        if trace.tape:
            trace.tape.note(Step("write", value, storage=self))
        return self


@_with_inplace_operators
class ComplexVariable(Complex):
    """A `Variable` for each part."""

    def get(self) -> Complex:
        """The value at this point."""
        return Complex(self.re.get(), self.im.get())

    def set(self, value: Any) -> "ComplexVariable":
        """Assign."""
        re, im = (value.re, value.im) if isinstance(value, Complex) else (value, 0.0)
        im = im.get() if isinstance(im, Value) else im
        self.re.set(re)
        self.im.set(im)
        return self


def var(initial: Any, dtype: str | None = None, lanes: bool = True) -> Any:
    """A variable, by default of the type of `initial`."""
    if dtype in PARTS or isinstance(initial, Complex):
        part = initial.re.dtype if dtype is None else PARTS.get(dtype, dtype)
        return ComplexVariable(Variable(part, lanes), Variable(part, lanes)).set(initial)
    return Variable(dtype or initial.dtype, lanes).set(initial)


@contextlib.contextmanager
def _repeat(condition: Callable[[], Value]) -> Iterator[None]:
    b = current().body
    head, inside, after = (b.append_basic_block() for _ in range(3))
    b.branch(head)
    b.position_at_end(head)
    with paused():
        b.cbranch(condition().ir, inside, after)
    b.position_at_end(inside)
    yield
    b.branch(head)
    b.position_at_end(after)


def _record_scope(*bounds: Any) -> Any:
    tape = current().tape
    return tape.nested(*bounds) if tape else contextlib.nullcontext()


def loop(start: Any, stop: Any = None, step: int = 1) -> Iterator[Value]:
    """Like `range` with a positive `step`. The body is traced once, and cannot `break`."""
    start, stop = (cast(x, "int64").get() for x in ((0, start) if stop is None else (start, stop)))
    with paused():
        counter = var(start, lanes=False)
    with _repeat(lambda: counter < stop), _record_scope(start, stop, step):
        index = Value(counter.ir, "int64")
        if tape := current().tape:
            tape.note(Step("index", index))
        yield index
        with paused():
            counter.set(index + step)


def unrolled(count: Any) -> Iterable[Any]:
    """`range` for a small Python integer, and otherwise `loop`."""
    return range(count) if isinstance(count, int) and count <= _MAX_UNROLLED else loop(count)


@contextlib.contextmanager
def when(condition: Any) -> Iterator[None]:
    """Run the block only if `condition`, which has no lanes, holds."""
    if condition is True:
        yield
        return
    condition = cast(condition, "bool").get()
    if condition.lanes:
        raise TypeError("the condition of a branch must have no lanes; use `any_lane` or `where`")
    with current().body.if_then(condition.ir), _record_scope(condition):
        yield


def _claims(count: Any, size: Any) -> Iterator[Value]:
    """Claim chunks of `size` from a shared counter, up to `count`. Gives each chunk's start."""
    trace, first = current(), var(0, "int64", lanes=False)

    def claim() -> Value:
        taken = trace.body.atomic_rmw("add", trace.progress, cast(size, "int64").ir, "monotonic")
        return first.set(Value(taken, "int64")) < count

    with _repeat(claim):
        yield first.get()


def _unless_stopped(start: Value, stop: Value) -> Iterator[Value]:
    b = current().body
    for task in loop(start, stop):
        stopped = b.load_atomic(b.gep(current().progress, [I64(1)]), "monotonic", 8)
        with when(Value(stopped, "int64") == 0):
            yield task


def tasks(count: Any) -> Iterator[Value]:
    """Like `loop`, but each turn goes to one of the threads. Once per kernel, at its top level.

    `count` must follow from the arguments' sizes. For a gradient, each task starts the kernel anew.
    """
    trace, count = current(), cast(count, "int64")
    if trace.task is None:
        size = count // _CLAIMS + 1
        for first in _claims(count, size):
            yield from _unless_stopped(first, minimum(first + size, count))
    else:
        trace.setup.store(count.ir, trace.task[1])
        yield trace.task[0]


def tasks_in_parts(num_parts: Value) -> Iterator[Value]:
    """The outer loop of a backward pass, which runs the whole kernel once for each task.

    The tasks are split into `num_parts` ranges, and each turn gives the index of its task's range.
    """
    trace = current()
    place = trace.setup.alloca(I64)
    trace.setup.store(I64(1), place)
    count = Value(trace.body.load(place), "int64")
    for part in _claims(num_parts, 1):
        for task in _unless_stopped(part * count // num_parts, (part + 1) * count // num_parts):
            trace.task = task, place
            yield part


def differentiating() -> bool:
    """Whether the kernel being traced is a backward pass.

    A shortcut can have the right value and the wrong derivative, and must then be left out.
    """
    return current().task is not None


def blocks(count: Any) -> Any:
    """How many blocks of `WIDTH` cover `count` rows."""
    return (count + (WIDTH - 1)) // WIDTH


def lane_index() -> Value:
    """0, 1, 2, ... across the lanes."""
    return Value(llvm_type("int32", True)(list(range(WIDTH))), "int32", True)


def lane_rows(block: Any, count: Any) -> Value:
    """The rows of a block, one per lane. The last of the `count` rows fills up a short block."""
    return minimum(lane_index() + block * WIDTH, count - 1)


def _fold(count: Any, term: Callable[[Any], Any], combine: Callable[..., Any]) -> Any:
    result = var(term(0))
    for i in range(1, count) if isinstance(unrolled(count), range) else loop(1, count):
        result.set(combine(result, term(i)))
    return result.get()


def total(count: Any, term: Callable[..., Any]) -> Any:
    """The sum of `term(i)` for i below `count`, which is at least one."""
    return _fold(count, term, lambda a, b: a + b)


def largest(count: Any, term: Callable[..., Any]) -> Value:
    """The maximum of `term(i)` for i below `count`, which is at least one."""
    return _fold(count, term, maximum)


def dot(
    start: Any, stop: Any, factors: Callable[..., tuple[Complex, Complex]], dtype: str
) -> Complex:
    """The sum of the products of `factors(i)`, in four independent chains of real `dtype`."""
    rr, ii, ri, ir = (var(0.0, dtype) for _ in range(4))
    for i in loop(start, stop):
        a, b = factors(i)
        rr += a.re * b.re
        ii += a.im * b.im
        ri += a.re * b.im
        ir += a.im * b.re
    return Complex(rr - ii, ri + ir)


class Best:
    """A running argmax in each lane: the largest `merit`, and the values that came `along`."""

    def __init__(self, dtype: str, *dtypes: str) -> None:
        self.merit = var(-math.inf, dtype)
        self.along = [var(0, kind) for kind in dtypes]

    def offer(self, merit: Value, *along: Any) -> None:
        """Keep this offer where it is strictly better. NaN never is."""
        better = self.merit < merit
        self.merit.set(maximum(self.merit, merit))
        for kept, value in zip(self.along, along, strict=True):
            kept.set(where(better, value, kept))

"""Loops, branches, variables and reductions at run time."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from .functions import maximum, minimum, where
from .target import WIDTH
from .trace import current
from .values import PARTS, Complex, Value, cast, llvm_type, spread

_LONGEST_UNROLLED = 8
_CLAIMS = 128  # threads share the tasks in about this many parts


class Variable(Value):
    """A value that can change. Each use reads it anew; `get` takes a copy."""

    def __init__(self, dtype: str, lanes: bool) -> None:
        kind = llvm_type(dtype, lanes)
        super().__init__(kind(None), dtype)
        self._place = current().setup.alloca(kind)

    @property
    def ir(self) -> Any:
        """LLVM's value at this point."""
        return current().body.load(self._place)

    def get(self) -> Value:
        """The value at this point."""
        return Value(self.ir, self.dtype)

    def set(self, value: Any) -> "Variable":
        """Assign."""
        value = cast(value, self.dtype)
        current().body.store((spread(value) if self.lanes else value).ir, self._place)
        return self

    def __iadd__(self, other: Any) -> "Variable":  # type: ignore[misc]
        return self.set(self + other)

    def __isub__(self, other: Any) -> "Variable":  # type: ignore[misc]
        return self.set(self - other)

    def __imul__(self, other: Any) -> "Variable":  # type: ignore[misc]
        return self.set(self * other)

    def __ior__(self, other: Any) -> "Variable":  # type: ignore[misc]
        return self.set(self | other)


class ComplexVariable(Complex):
    """A `Variable` for each part."""

    def get(self) -> Complex:
        """The value at this point."""
        return Complex(self.re.get(), self.im.get())

    def set(self, value: Any) -> "ComplexVariable":
        """Assign."""
        re, im = (value.re, value.im) if isinstance(value, Complex) else (value, 0.0)
        im = im.get() if isinstance(im, Variable) else im
        self.re.set(re)
        self.im.set(im)
        return self

    def __iadd__(self, other: Any) -> "ComplexVariable":
        return self.set(self + other)

    def __isub__(self, other: Any) -> "ComplexVariable":
        return self.set(self - other)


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
    b.cbranch(condition().ir, inside, after)
    b.position_at_end(inside)
    yield
    b.branch(head)
    b.position_at_end(after)


def loop(start: Any, stop: Any = None, step: int = 1) -> Iterator[Value]:
    """Like `range` with a positive `step`. The body is traced once, and cannot `break`."""
    start, stop = (0, start) if stop is None else (start, stop)
    index = var(start, "int64", lanes=False)
    stop = stop.get() if isinstance(stop, Variable) else stop
    with _repeat(lambda: index < stop):
        yield index.get()
        index += step


def unrolled(count: Any) -> Iterable[Any]:
    """`range` for a small Python integer, and otherwise `loop`."""
    return range(count) if isinstance(count, int) and count <= _LONGEST_UNROLLED else loop(count)


@contextlib.contextmanager
def when(condition: Any) -> Iterator[None]:
    """Run the block only if `condition`, which has no lanes, holds."""
    with current().body.if_then(cast(condition, "bool").ir):
        yield


def tasks(count: Any) -> Iterator[Value]:
    """Like `loop`, but each turn goes to one of the threads. Once per kernel."""
    trace, chunk = current(), cast(count // _CLAIMS + 1, "int64")
    first = var(0, "int64", lanes=False)

    def claim() -> Value:
        taken = trace.body.atomic_rmw("add", trace.next_task, chunk.ir, "monotonic")
        return first.set(Value(taken, "int64")) < count

    with _repeat(claim):
        yield from loop(first.get(), minimum(first + chunk, count))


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
    """Keeps, lane by lane, the first offer with the largest `merit` and what came `along`."""

    def __init__(self, dtype: str, *dtypes: str) -> None:
        self.merit = var(-math.inf, dtype)
        self.along = [var(0, kind) for kind in dtypes]

    def offer(self, merit: Value, *along: Any) -> None:
        """Take this one where it is better. NaN never is."""
        better = self.merit < merit
        self.merit.set(maximum(self.merit, merit))
        for kept, value in zip(self.along, along, strict=True):
            kept.set(where(better, value, kept))

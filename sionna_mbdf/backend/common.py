"""What both backends share."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

Tensor = Any
Tensors = Sequence[Tensor]
Output = tuple[Sequence[Any], str]  # a shape, whose sizes may be scalar tensors, and a dtype
Fill = Callable[..., object]
Twin = Callable[..., Tensors]


class Obstacle(NamedTuple):
    """Why host code cannot serve a call, and whether a user would not expect that."""

    reason: str
    surprising: bool = False


class _Tracing(threading.local):
    """What kind of code this thread is tracing."""

    xla = kernel = compile = False

    @contextlib.contextmanager
    def flag(self, name: str, value: bool = True) -> Iterator[None]:
        before = getattr(self, name)
        setattr(self, name, value)
        try:
            yield
        finally:
            setattr(self, name, before)


tracing = _Tracing()


def dtype_of(x: Tensor) -> str:
    """The name of a tensor's or an array's dtype."""
    return _name(x.dtype)


@functools.cache
def _name(dtype: Any) -> str:
    return str(getattr(dtype, "name", dtype)).removeprefix("torch.")


class Tally:
    """A count of real multiplications (with divisions) and additions."""

    def __init__(self) -> None:
        self.multiplications = self.additions = 0

    def record(self, operation: str, size: int, first_input_size: int) -> None:
        """Count an operation whose result has `size` elements."""
        if operation in ("mul", "square", "pow", "div", "realdiv", "reciprocal"):
            self.multiplications += size
        elif operation in ("add", "addv2", "sub", "rsub"):
            self.additions += size
        elif operation == "sum":
            self.additions += first_input_size - size

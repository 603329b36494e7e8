"""Steps of an algorithm, marked so that its equations need no hints for the compiler."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from . import lanes
from .pair import Pair

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def step(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Wrap `function` so that `lanes.materialize` is applied to its result.

    The result may be a tensor, a `Pair`, or a tuple or list of those and of plain values.
    """

    @functools.wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return _materialize(function(*args, **kwargs))

    return run


def joint_step(function: Callable[_Arguments, Any]) -> Callable[_Arguments, Any]:
    """Like `step`, with `lanes.materialize_together`, for several results of one dtype."""

    @functools.wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Any:
        return lanes.materialize_together(*function(*args, **kwargs))

    return run


def _materialize(x: Any) -> Any:
    if isinstance(x, list):
        return list(map(_materialize, x))
    if isinstance(x, tuple):
        return getattr(x, "_make", tuple)(map(_materialize, x))
    if isinstance(x, Pair):
        return x.materialize()
    return lanes.materialize(x) if hasattr(x, "shape") else x

"""Argument checks. Every message names the argument, its value and what is allowed."""

import difflib
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

MAX_STREAMS = 64

Shape = Sequence[int | None]


def count(name: str, value: Any, most: int | None = None, least: int = 1, why: str = "") -> int:
    """An integer from `least` to `most`."""
    allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
    message = f"{name} must be an integer {allowed}{why and f' ({why})'}, got {value!r}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if int(value) < least or (most is not None and int(value) > most):
        raise ValueError(message)
    return int(value)


def number(
    name: str, value: Any, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite number from `low` (excluded if `above`) to `high`."""
    interval = f"{'(' if above else '['}{low:g}, {high:g}{']' if high < math.inf else ')'}"
    message = f"{name} must be a number in {interval}, got {value!r}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    result = float(value)
    if not (math.isfinite(result) and low <= result <= high) or (above and result == low):
        raise ValueError(message)
    return result


def option(name: str, value: Any, allowed: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in allowed:
        names = ", ".join(map(repr, allowed))
        raise ValueError(f"{name} must be one of {names}, got {value!r}{nearest(value, allowed)}")
    return value


def nearest(word: Any, names: Collection[str]) -> str:
    """A question that names the likely meaning of a misspelt `word`; empty if there is none."""
    matches = difflib.get_close_matches(str(word), names, 1, 0.8)
    return f"; did you mean {matches[0]!r}?" if matches else ""


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def shapes(specs: Mapping[str, tuple[Shape, Sequence[str]]], **fixed: int) -> dict[str, int]:
    """Check tensors given as name: (shape, names of the trailing axes); return the axis sizes.

    Axes of the same name must agree, and the batch axes before them must broadcast.
    """
    sizes = dict(fixed)
    batches: dict[str, Shape] = {}
    for name, (shape, axes) in specs.items():
        shape = tuple(shape)
        cut = len(shape) - len(axes)
        fits = cut >= 0
        for axis, size in zip(axes, shape[cut:], strict=False):
            fits = fits and (size is None or sizes.setdefault(axis, size) == size)
        if not fits:
            given = {*fixed, *(axis for other in batches for axis in specs[other][1])}
            known = ", ".join(
                f"{x}={sizes[x]}" for x in dict.fromkeys(axes) if x in given and x in sizes
            )
            earlier = ", ".join(f"{other} {list(specs[other][0])}" for other in batches)
            raise ValueError(
                f"{name} must have shape [...,{','.join(axes)}]{known and f' with {known}'}, "
                f"got {list(shape)}{earlier and f' beside {earlier}'}"
            )
        batches[name] = shape[:cut]
    broadcast(batches)
    return sizes


def broadcast(batches: Mapping[str, Shape]) -> tuple[int | None, ...]:
    """The static shape that named batch shapes broadcast to."""
    result = []
    for axis in range(-max(map(len, batches.values())), 0):
        sizes = {shape[axis] for shape in batches.values() if len(shape) >= -axis} - {1}
        if len(sizes - {None}) > 1:
            listed = ", ".join(f"{name} {list(shape)}" for name, shape in batches.items())
            raise ValueError(f"batch dimensions must be equal or 1, got {listed}")
        result.append(next(iter(sizes - {None} or sizes or {1})))
    return tuple(result)

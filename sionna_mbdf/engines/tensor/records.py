"""Records: nested tuples of tensors and pairs, such as the state of a recursion."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from keras import ops

from ...backend import Tensor
from .pair import Pair

Record = TypeVar("Record")


def leaves(record: Any) -> list[Tensor]:
    """The real tensors in a record."""
    if isinstance(record, Pair):
        return [record.re, record.im]
    if isinstance(record, tuple):
        return [leaf for part in record for leaf in leaves(part)]
    return [] if record is None else [record]


def unflatten(like: Record, tensors: Sequence[Tensor]) -> Record:
    """Undo `leaves` for a record with the structure of `like`."""
    rest = iter(tensors)

    def build(part: Any) -> Any:
        if isinstance(part, Pair):
            return Pair(next(rest), next(rest))
        if isinstance(part, tuple):
            return _like(part, map(build, part))
        return None if part is None else next(rest)

    return build(like)


def map_leaves(function: Callable[..., Tensor], *records: Record) -> Record:
    """`function` of the corresponding tensors in records of one structure."""
    return unflatten(records[0], list(map(function, *map(leaves, records))))


def where(condition: Tensor, a: Record, b: Record) -> Record:
    """`a` in the lanes where `condition` holds, else `b`."""
    return map_leaves(functools.partial(ops.where, condition), a, b)


def _like(record: tuple[Any, ...], parts: Any) -> Any:
    return getattr(record, "_make", tuple)(parts)

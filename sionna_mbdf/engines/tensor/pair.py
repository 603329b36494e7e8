"""Complex tensors as pairs of real ones, which every backend vectorises well."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from keras import ops

from ... import backend
from ...backend import Tensor
from . import lanes


class Pair:
    """A complex tensor. The right operand of `+`, `-` is a `Pair`; that of `*` may be real."""

    def __init__(self, re: Tensor, im: Tensor) -> None:
        self.re = re
        self.im = im

    @staticmethod
    def of(z: Tensor) -> Pair:
        """Split a complex tensor."""
        return Pair(*backend.split(z))

    @staticmethod
    def stack(items: Sequence[Pair], axis: int = 0) -> Pair:
        """Stack along a new axis."""
        return Pair(ops.stack([z.re for z in items], axis), ops.stack([z.im for z in items], axis))

    @staticmethod
    def concatenate(items: Sequence[Pair], axis: int = 0) -> Pair:
        """Join along an existing axis."""
        parts = [z.re for z in items], [z.im for z in items]
        return Pair(*(ops.concatenate(part, axis) for part in parts))

    @staticmethod
    def where(condition: Tensor, a: Pair, b: Pair) -> Pair:
        """`a` where `condition` holds, else `b`."""
        return Pair(ops.where(condition, a.re, b.re), ops.where(condition, a.im, b.im))

    def __len__(self) -> int:
        return int(self.re.shape[0])

    @property
    def shape(self) -> tuple[int | None, ...]:
        """The static shape."""
        return tuple(self.re.shape)

    def unstack(self) -> list[Pair]:
        """The entries along the first axis."""
        return list(map(Pair, ops.unstack(self.re), ops.unstack(self.im)))

    def rows(self) -> list[Pair]:
        """Like `unstack`, but each entry keeps a first axis of size one."""
        return list(map(Pair, ops.split(self.re, len(self)), ops.split(self.im, len(self))))

    def __getitem__(self, index: Any) -> Pair:
        return Pair(self.re[index], self.im[index])

    def __add__(self, other: Pair) -> Pair:
        return Pair(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Pair) -> Pair:
        return Pair(self.re - other.re, self.im - other.im)

    def __mul__(self, other: Pair | Tensor) -> Pair:
        if not isinstance(other, Pair):
            return Pair(self.re * other, self.im * other)
        a, b = self, other
        return Pair(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)

    def times_conj(self, other: Pair) -> Pair:
        """The product with the conjugate of `other`."""
        a, b = self, other
        return Pair(a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im)

    def conj(self) -> Pair:
        """The conjugate."""
        return Pair(self.re, -self.im)

    def abs2(self) -> Tensor:
        """The squared magnitude."""
        return self.re * self.re + self.im * self.im

    def map(self, function: Callable[..., Tensor], *args: Any) -> Pair:
        """Apply a linear function to both parts."""
        return Pair(function(self.re, *args), function(self.im, *args))

    def cast(self, dtype: str) -> Pair:
        """Both parts in a real dtype."""
        return self.map(ops.cast, dtype)

    def pick(self, index: Tensor) -> Pair:
        """See `lanes.pick`."""
        return self.map(lanes.picker(index, len(self)))

    def materialize(self) -> Pair:
        """See `lanes.materialize`."""
        return Pair(*lanes.materialize_together(self.re, self.im))

    def transpose(self) -> Pair:
        """The first two axes swapped, without conjugation."""
        return self.map(ops.swapaxes, 0, 1)

    def diagonal(self) -> Tensor:
        """The real diagonal of a square matrix."""
        return lanes.total(self.re, self._identity(), of=operator.mul)

    def plus_diagonal(self, values: Tensor | float) -> Pair:
        """A square matrix with real `values` added to its diagonal."""
        return Pair(self.re + self._identity() * values, self.im)

    def to_complex(self) -> Tensor:
        """The backend's own complex tensor."""
        return backend.join(self.re, self.im)

    def _identity(self) -> Tensor:
        return lanes.constant(np.eye(len(self)), self.re, len(self.re.shape) - 2)

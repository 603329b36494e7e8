"""The independent parts of a constellation: one axis of a grid, or a whole set of points.

A *table* holds one log-probability per point of a factor along its first axis.
"""

import abc
from typing import NamedTuple

import numpy as np
from keras import ops

from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.pair import Pair
from ...engines.tensor.steps import step
from ..equations import Cavity


class Choice(NamedTuple):
    """A point of a factor: its row in the factor's tables, and its real coordinates."""

    row: Tensor
    coordinates: tuple[Tensor, ...]


class Factor(abc.ABC):
    """2**num_bits points. Row i of a table belongs to the point labelled `labels[i]`."""

    def __init__(self, num_bits: int) -> None:
        self.num_bits = num_bits
        self.size = 2**num_bits
        self.labels = self.label(np.arange(self.size))
        self.bits = (self.labels[:, None] >> np.arange(num_bits)[::-1]) & 1

    @abc.abstractmethod
    def label(self, row: Tensor) -> Tensor:
        """The bits of the point in a row, as an integer."""

    @abc.abstractmethod
    def at(self, row: Tensor) -> Choice:
        """The point in a row."""

    @abc.abstractmethod
    def project(self, z: Pair) -> tuple[Tensor, ...]:
        """The coordinates of a complex number that this factor covers."""

    def every(self, like: Tensor) -> Choice:
        """All points, along a new first axis that broadcasts against `like`."""
        return self.at(lanes.constant(np.arange(self.size), like, len(like.shape), "int32"))

    def logits(self, cavity: Cavity, table: Tensor | None) -> Tensor:
        """The table of the unnormalised log-posterior."""
        pairs = zip(
            self.every(cavity.centre.re).coordinates, self.project(cavity.centre), strict=True
        )
        first, *others = [ops.square(point - centre) for point, centre in pairs]
        logits = sum(others, first) * -cavity.precision
        return logits if table is None else logits + table

    def decide(self, cavity: Cavity, table: Tensor | None) -> Choice:
        """The most probable point."""
        return self.at(lanes.first_largest(self.logits(cavity, table)))


class Axis(Factor):
    """Equally spaced, Gray-labelled levels on the real or imaginary axis, highest first."""

    def __init__(self, num_bits: int, spacing: float, imaginary: bool, dtype: str) -> None:
        super().__init__(num_bits)
        self.spacing = spacing
        self.imaginary = imaginary
        self.dtype = dtype

    def label(self, row: Tensor) -> Tensor:
        """The labelling of 3GPP TS 38.211, which Sionna uses."""
        half = row >> 1 if isinstance(row, np.ndarray) else ops.right_shift(row, 1)
        return row ^ half ^ (self.size // 2 - 1)

    def at(self, row: Tensor) -> Choice:
        """The level in a row."""
        return Choice(row, (((self.size - 1) / 2 - ops.cast(row, self.dtype)) * self.spacing,))

    def project(self, z: Pair) -> tuple[Tensor, ...]:
        """The part of `z` on this axis."""
        return (z.im if self.imaginary else z.re,)

    def window(self, centre: Pair, width: int) -> Tensor:
        """The first row of the `width` levels nearest to `centre`, in constant time."""
        (value,) = self.project(centre)
        start = (self.size - width + 1) / 2 - ops.stop_gradient(value) * (1 / self.spacing)
        start = ops.where(start > 0.0, start, 0.0)  # also turns NaN into a valid row
        last = float(self.size - width)
        return lanes.as_index(ops.where(start < last, start, last))

    def decide(self, cavity: Cavity, table: Tensor | None) -> Choice:
        """The most probable level: without a prior, the nearest."""
        if table is None:
            return self.at(self.window(cavity.centre, 1))
        return super().decide(cavity, table)


class Cloud(Factor):
    """Any points [Q], in the order of their labels."""

    def __init__(self, points: Pair) -> None:
        super().__init__(len(points).bit_length() - 1)
        self.points = points

    def label(self, row: Tensor) -> Tensor:
        """The row itself."""
        return row

    def at(self, row: Tensor) -> Choice:
        """The point in a row. Gradients reach the points."""
        return Choice(row, tuple(ops.take(part, row, axis=0) for part in self.project(self.points)))

    def project(self, z: Pair) -> tuple[Tensor, ...]:
        """Both parts of `z`."""
        return z.re, z.im

    def of(self, stream: Tensor) -> "Cloud":
        """The points of the streams in the index tensor `stream`."""
        return self

    def best(self, logits: Tensor, count: int) -> Tensor:
        """The `count` rows with the largest logits, along a new first axis."""
        rows = ops.top_k(ops.moveaxis(ops.stop_gradient(logits), 0, -1), count)[1]
        return lanes.as_index(ops.moveaxis(rows, -1, 0))


class PerStreamCloud(Cloud):
    """Points [S,K] that differ between the streams, on the `parts` "re", "im" or both."""

    def __init__(self, points: Pair, parts: tuple[str, ...]) -> None:
        super().__init__(points)
        self.parts = parts

    def of(self, stream: Tensor) -> Cloud:
        """The points [S,...] of the streams in the index tensor `stream`."""
        return PerStreamCloud(self.points.map(pick_streams, stream), self.parts)

    def every(self, like: Tensor) -> Choice:
        """All points, along a new first axis that broadcasts against `like`."""
        inserted = (slice(None),) + (None,) * (len(like.shape) + 1 - len(self.points.shape))
        rows = lanes.constant(np.arange(self.size), like, len(like.shape), "int32")
        return Choice(rows, self.project(self.points[inserted]))

    def at(self, row: Tensor) -> Choice:
        """The point in a row."""
        return Choice(row, tuple(lanes.pick(x, row) for x in self.every(row).coordinates))

    def project(self, z: Pair) -> tuple[Tensor, ...]:
        """The parts of `z` that the points cover."""
        return tuple(getattr(z, part) for part in self.parts)


@step
def pick_streams(table: Tensor, stream: Tensor) -> Tensor:
    """From a table [S,K], that [S,...] of the streams in the index tensor `stream`."""
    inserted = (slice(None), slice(None)) + (None,) * (len(stream.shape) - 2)
    return lanes.pick(ops.swapaxes(table, 0, 1)[inserted], stream)

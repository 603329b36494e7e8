"""Priors and output as users hold them, by transmitter, and as detectors do, by stream."""

from dataclasses import dataclass
from typing import Any

from keras import ops

from .. import backend
from ..backend import Tensor
from . import shapes

_IMPOSSIBLE = -1e30


@dataclass(frozen=True)
class Format:
    """Bits or symbols on a grid. With a tuple of `num_bits`, a list has a tensor per transmitter.

    By stream they are [batch,N,D,width], with as many places as the largest modulation needs.
    """

    bits: bool
    hard: bool
    num_bits: int | tuple[int, ...]
    num_tx: int
    num_streams_per_tx: int
    num_data_symbols: int

    @property
    def is_list(self) -> bool:
        """Whether each transmitter has a tensor of its own."""
        return isinstance(self.num_bits, tuple)

    @property
    def has_width(self) -> bool:
        """Whether the output has several values per symbol, and not just an index."""
        return self.bits or not self.hard

    def width(self, num_bits: int | tuple[int, ...] | None = None) -> int:
        """The number of values per symbol for the largest of `num_bits`, by default of all."""
        num_bits = num_bits or self.num_bits
        most = max(num_bits) if isinstance(num_bits, tuple) else num_bits
        return most if self.bits else 2**most

    def _parts(self) -> list[tuple[int, int]]:
        """The number of transmitters and the width of each tensor."""
        if isinstance(self.num_bits, tuple):
            return [(1, self.width(bits)) for bits in self.num_bits]
        return [(self.num_tx, self.width())]

    def shapes(self, soft: bool = False) -> list[tuple[int, ...]]:
        """The shape of each tensor of the output or, if `soft`, of the prior, after the batch."""
        streams, count = self.num_streams_per_tx, self.num_data_symbols
        if self.bits:
            return [(senders, streams, count * width) for senders, width in self._parts()]
        rank = 4 if soft or self.has_width else 3
        return [(senders, streams, count, width)[:rank] for senders, width in self._parts()]

    def checked_priors(self, prior: Any) -> dict[str, Any]:
        """The tensors of a prior by name; an error if they do not fit."""
        named = {"prior": prior}
        if self.is_list:
            listed = isinstance(prior, list | tuple)
            if not listed or len(prior) != self.num_tx:
                got = f"{len(prior)} tensors" if listed else f"one of shape {list(prior.shape)}"
                raise ValueError(
                    f"prior must be a list with one tensor for each of the {self.num_tx} "
                    f"transmitters, as num_bits_per_symbol={list(self.num_bits)} is, got {got}"  # type: ignore[arg-type]
                )
            named = {f"prior[{t}]": x for t, x in enumerate(prior)}
        values = ("num_coded_bits",) if self.bits else ("num_data_symbols", "num_points")
        axes = ("num_tx", "num_streams_per_tx", *values)
        for (name, x), shape in zip(named.items(), self.shapes(soft=True), strict=True):
            if x is None:
                raise TypeError(f"{name} must be a tensor or an array, got None")
            expected = axes[1:] if self.is_list and len(x.shape) == len(axes) else axes
            sizes = dict(zip(axes, shape, strict=True))
            shapes.check_axes(name, tuple(x.shape), ("batch_size", *expected), sizes)
        return named

    def padded(self, x: Tensor) -> Tensor:
        """`x` [...,width] with the unused places that the largest modulation asks for."""
        missing = self.width() - x.shape[-1]
        if not missing:
            return x
        filler = ops.zeros_like(x[..., :1]) + (0.0 if self.bits else _IMPOSSIBLE)
        return ops.concatenate([x, ops.repeat(filler, missing, axis=-1)], axis=-1)

    def by_stream(self, prior: Any, batch: Any) -> Tensor:
        """A prior as [b,N,D,width]. `batch` is the size that a list's tensors broadcast to."""
        parts = []
        for x, (senders, width) in zip(
            prior if self.is_list else [prior], self._parts(), strict=True
        ):
            shape = senders * self.num_streams_per_tx, self.num_data_symbols, width
            x = ops.reshape(x, (-1, *shape))
            parts.append(self.padded(ops.broadcast_to(x, (batch, *shape)) if self.is_list else x))
        return ops.concatenate(parts, axis=1) if self.is_list else parts[0]

    def by_transmitter(self, x: Tensor, batch: int | None) -> Any:
        """The output, from its form by stream."""
        parts = ops.split(x, self.num_tx, axis=1) if self.is_list else [x]
        if self.is_list and self.has_width:
            parts = [x[..., :width] for x, (_, width) in zip(parts, self._parts(), strict=True)]
        parts = [
            backend.with_shape(ops.reshape(x, (-1, *shape)), (batch, *shape))
            for x, shape in zip(parts, self.shapes(), strict=True)
        ]
        return parts if self.is_list else parts[0]

"""The way of the bits between a detector and its decoders, and back."""

import reprlib
from dataclasses import dataclass
from typing import Any

from keras import ops

from ..backend import Tensor
from ..fec.selection import padded
from .decoding import DecoderAdapter
from .groups import Shape
from .interleavers import Interleaving
from .puncturing import Puncturing


def for_each(name: str, value: Any, count: int, is_list: bool) -> list[Any]:
    """An option for each of `count` decoders, from one for all or, if `is_list`, from a list."""
    if not is_list:
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} must be one for all decoders or a list with one for each, {count}, got "
            f"{reprlib.repr(value)}"
        )
    return list(value)


@dataclass(frozen=True)
class BitMapping:
    """The transmitter's steps from one decoder's codewords to a group [...,T,K,m].

    They are: puncture, interleave, pad, and fill either each stream or, if `across`, all in turn.
    """

    decoder: DecoderAdapter
    puncturing: Puncturing | None
    interleaving: Interleaving
    num_padding_bits: int
    across: bool

    def check_symbols(self, num_bits: int) -> None:
        """Refuse a code of fixed length that does not fill whole symbols."""
        n = self.decoder.length
        if n is None:
            return
        sent = n if self.puncturing is None else self.puncturing.num_sent(n)
        if (sent + self.num_padding_bits) % num_bits:
            raise ValueError(
                f"the decoder's n={n}{f' (punctured to {sent})' * (sent != n)} plus "
                f"num_padding_bits={self.num_padding_bits} must fill whole symbols of "
                f"{num_bits} bits"
            )

    def _words_shape(self, shape: Shape) -> Shape:
        """The shape of the padded codewords."""
        *batch, slots, streams, bits = shape
        return (*batch, slots * streams * bits) if self.across else (*batch, streams, slots * bits)

    def output_shape(self, shape: Shape) -> Shape:
        """The shape of the decoded bits; refuses a group that holds no codeword."""
        *words, size = self._words_shape(shape)
        n = size - self.num_padding_bits
        name = (
            f"the codeword length ({size} bits in {shape[-3]} vectors of "
            f"{shape[-2] if self.across else 1} stream(s), less "
            f"num_padding_bits={self.num_padding_bits})"
        )
        self.interleaving.check(n, name)
        if self.puncturing is not None:
            n = self.puncturing.length(n, name)
        return (*words, self.decoder.num_output_bits((*words, n), name))

    def to_decoder(self, llr: Tensor, shape: Shape, interleaved: bool = True) -> Tensor:
        """From a group of the given shape, codewords [...,n]."""
        words = self._words_shape(shape)
        sent = words[-1] - self.num_padding_bits
        llr = ops.reshape(llr if self.across else ops.swapaxes(llr, -3, -2), words)[..., :sent]
        llr = self.interleaving(llr, undo=True) if interleaved else llr
        return llr if self.puncturing is None else self.puncturing.selection(sent).spread(llr)

    def to_detector(self, llr: Tensor, shape: Shape) -> Tensor:
        """Undo `to_decoder`."""
        *batch, slots, streams, bits = shape
        size = self._words_shape(shape)[-1]
        if self.puncturing is not None:
            llr = self.puncturing.selection(size - self.num_padding_bits).pick(llr)
        llr = padded(self.interleaving(llr, undo=False), size)
        if self.across:
            return ops.reshape(llr, shape)
        return ops.swapaxes(ops.reshape(llr, (*batch, streams, slots, bits)), -3, -2)

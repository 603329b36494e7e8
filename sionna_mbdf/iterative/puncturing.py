"""Which bits of a codeword are sent."""

import math
import reprlib
from typing import Any

import numpy as np

from .. import backend
from ..fec.selection import Selection
from .decoding import DecoderAdapter


class Puncturing:
    """A pattern of ones (sent) and zeros that repeats along the codewords of `code`.

    For a convolutional code it may also be a matrix with one row per polynomial.
    """

    def __init__(self, pattern: Any, code: DecoderAdapter) -> None:
        self._step, self._length = code.bits_per_step, code.length
        matrix = f", or {self._step} such rows, one per polynomial" if self._step > 1 else ""
        message = (
            f"puncturing must be None or a row of ones (sent) and zeros with at least one 1"
            f"{matrix}, got {reprlib.repr(pattern)}"
        )
        try:
            array = backend.to_numpy(pattern)
        except ValueError:
            raise ValueError(message) from None
        if array.dtype.kind not in "biuf":
            raise TypeError(message)
        fits = array.ndim == 1 or (array.ndim == 2 and len(array) == self._step)
        if not (fits and np.isin(array, (0, 1)).all() and array.any()):
            raise ValueError(message)
        self._kept = array.T.ravel().astype(bool)
        if self._length is not None and len(self._kept) > self._length:
            raise ValueError(
                f"puncturing must be no longer than the decoder's n={self._length}, got "
                f"{len(self._kept)} entries"
            )
        whole_steps = np.resize(self._kept, math.lcm(len(self._kept), self._step)).astype(int)
        rows = tuple(map(tuple, whole_steps.reshape(-1, self._step).T.tolist()))
        self.pattern = rows if self._step > 1 else rows[0]

    def num_sent(self, length: int) -> int:
        """How many of `length` bits are sent."""
        return int(np.resize(self._kept, length).sum())

    def length(self, num_sent: int, name: str) -> int:
        """The length of the codeword of which `num_sent` bits were sent."""
        if self._length is not None:
            if num_sent != self.num_sent(self._length):
                raise ValueError(
                    f"{name} must be {self.num_sent(self._length)}, which puncturing leaves of "
                    f"the decoder's n={self._length}, got {num_sent}"
                )
            return self._length
        period = math.lcm(len(self._kept), self._step)
        kept = np.resize(self._kept, period * (max(num_sent, 0) // self.num_sent(period) + 2))
        counts = kept.cumsum()[self._step - 1 :: self._step]
        lengths = self._step * (np.flatnonzero(counts == num_sent) + 1)
        if len(lengths) > 1:  # whole steps are punctured
            lengths = lengths[lengths % period == 0]
        if len(lengths) != 1:
            raise ValueError(
                f"{name} must be what puncturing={reprlib.repr(self.pattern)} leaves of exactly "
                f"one codeword length, such as a multiple of {self.num_sent(period)}, "
                f"got {num_sent}"
            )
        return int(lengths[0])

    def selection(self, num_sent: int) -> Selection:
        """The places of `num_sent` bits in their codeword."""
        length = self.length(num_sent, "the codeword length")
        return Selection(np.flatnonzero(np.resize(self._kept, length)), length)

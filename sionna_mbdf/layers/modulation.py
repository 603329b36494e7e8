"""The constellation arguments of a detector, checked, stored and turned into an alphabet."""

import math
from typing import Any

import numpy as np
from sionna.phy.mapping import Constellation

from .. import backend
from ..backend import Tensor
from ..core.alphabet import Alphabet
from ..core.pair import Pair
from . import checks

MAX_BITS = 12


class Modulation:
    """Sionna's three constellation arguments. `constellation` may also be its saved form."""

    def __init__(self, kind: Any, num_bits: Any, constellation: Any, precision: str) -> None:
        if isinstance(constellation, dict):
            points = np.array(constellation["real"]) + 1j * np.array(constellation["imag"])
            bits = len(points).bit_length() - 1
            constellation = Constellation("custom", bits, points=points, precision=precision)
        if constellation is None:
            checks.option("constellation_type (without a constellation)", kind, ("qam", "pam"))
            num_bits = checks.count("num_bits_per_symbol", num_bits, MAX_BITS)
            if kind == "qam" and num_bits % 2:
                raise ValueError(f"num_bits_per_symbol must be even for 'qam', got {num_bits}")
            constellation = Constellation(kind, num_bits, precision=precision)
        elif not isinstance(constellation, Constellation):
            raise TypeError(f"constellation must be a Sionna Constellation, got {constellation!r}")
        self.constellation = constellation
        self.kind = constellation.constellation_type
        self.num_bits = checks.count(
            "num_bits_per_symbol", constellation.num_bits_per_symbol, MAX_BITS
        )
        if num_bits is not None and num_bits != self.num_bits:
            raise ValueError(
                f"num_bits_per_symbol must be None or that of the constellation, "
                f"{self.num_bits}, got {num_bits!r}"
            )

    def is_grid(self, num_candidates: int = 1) -> bool:
        """Whether a window of candidates can be found axis by axis."""
        square = math.isqrt(num_candidates) ** 2 == num_candidates
        whole = num_candidates >= 2**self.num_bits
        return self.kind == "pam" or (self.kind == "qam" and (square or whole))

    def points(self, like: Tensor) -> Tensor:
        """The current points [Q], in the dtype and on the device of `like`."""
        return backend.follow(backend.convert(self.constellation(), backend.dtype_of(like)), like)

    def alphabet(self, points: Pair | None, dtype: str) -> Alphabet:
        """The alphabet of `points` in lane layout or, without them, of the grid."""
        if points is None:
            return Alphabet.grid(self.kind, self.num_bits, dtype)
        return Alphabet.cloud(points[:, 0, 0])

    def config(self) -> dict[str, Any]:
        """The three arguments in a form that JSON can hold."""
        saved = None
        if self.kind == "custom":
            points = backend.to_numpy(self.constellation())
            saved = {"real": points.real.tolist(), "imag": points.imag.tolist()}
        return {
            "constellation_type": self.kind,
            "num_bits_per_symbol": self.num_bits,
            "constellation": saved,
        }

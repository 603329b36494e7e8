"""The constellation arguments of a detector, checked, stored and prepared for a search."""

import math
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from sionna.phy.mapping import Constellation, pam

from .. import backend
from ..backend import Tensor, sionna_versions
from ..engines.tensor import lanes
from ..mbdf.plan import Geometry
from . import checks

MAX_BITS = 12  # per symbol


class Searched(NamedTuple):
    """A constellation in the form in which the engines search it; see `Alphabet.build`."""

    geometry: Geometry
    points: Tensor | None = None
    sizes: np.ndarray | None = None


class Modulation:
    """Sionna's three constellation arguments. `constellation` may also be its saved form."""

    def __init__(self, kind: Any, num_bits: Any, constellation: Any, precision: str) -> None:
        common = {"precision": precision} | sionna_versions.on(backend.current_device())
        if isinstance(constellation, dict):
            points = np.array(constellation["real"]) + 1j * np.array(constellation["imag"])
            bits = len(points).bit_length() - 1
            constellation = Constellation("custom", bits, points=points, **common)
        if constellation is None:
            checks.option("constellation_type (without a constellation)", kind, ("qam", "pam"))
            num_bits = checks.count("num_bits_per_symbol", num_bits, MAX_BITS)
            if kind == "qam" and num_bits % 2:
                raise ValueError(f"num_bits_per_symbol must be even for 'qam', got {num_bits}")
            constellation = Constellation(kind, num_bits, **common)
        elif not isinstance(constellation, Constellation):
            raise TypeError(f"constellation must be a Sionna Constellation, got {constellation!r}")
        self.constellation = constellation
        self.kind = constellation.constellation_type
        self.num_bits = checks.count(
            "num_bits_per_symbol", constellation.num_bits_per_symbol, MAX_BITS
        )
        self.given_bits = self.num_bits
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

    def searched(self, num_candidates: int, bits: bool, has_prior: bool, like: Tensor) -> Searched:
        """How the engines are to search it. A prior on symbols does not split into two axes."""
        if self.is_grid(num_candidates) and (bits or not has_prior):
            return Searched(Geometry(self.kind, self.num_bits))
        return Searched(Geometry("cloud", self.num_bits), self.points(like)[None])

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


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1


def is_per_stream(*arguments: Any) -> bool:
    """Whether one of the three constellation arguments is a list."""
    kind, num_bits, constellation = arguments
    return _is_list(kind) or _is_list(num_bits) or isinstance(constellation, list | tuple)


class Modulations:
    """A `Modulation` for `each` stream. An argument that is no list holds for all of them.

    `num_bits` is the largest, and `kind` is "custom" if any is.
    """

    def __init__(
        self, kind: Any, num_bits: Any, constellation: Any, precision: str, num_streams: int
    ) -> None:
        def per_stream(name: str, value: Any) -> list[Any]:
            if not _is_list(value):
                return [value] * num_streams
            if len(value) != num_streams:
                raise ValueError(
                    f"{name} must have one entry for each of {num_streams} streams, got {value!r}"
                )
            return backend.to_numpy(value).tolist() if hasattr(value, "ndim") else list(value)

        arguments = zip(
            per_stream("constellation_type", kind),
            per_stream("num_bits_per_symbol", num_bits),
            per_stream("constellation", constellation),
            strict=True,
        )
        self.each = [Modulation(*stream, precision) for stream in arguments]
        self.given_bits = tuple(stream.num_bits for stream in self.each)
        self._largest = max(self.each, key=lambda stream: stream.num_bits)
        self._kinds = {stream.kind for stream in self.each}
        self.num_bits = self._largest.num_bits
        self.kind = "custom" if "custom" in self._kinds else self._largest.kind

    def searched(self, num_candidates: int, bits: bool, has_prior: bool, like: Tensor) -> Searched:
        """All streams with as many points as the largest has, repeated where they have fewer.

        With bits, the unused ones come last. With symbols, the unused indices do.
        """
        if self._kinds == {self.kind} != {"custom"} and len(set(self.given_bits)) == 1:
            return self._largest.searched(num_candidates, bits, has_prior, like)
        sizes = 2 ** np.array(self.given_bits, np.int32)
        if bits and self._kinds == {"qam"} and self._largest.is_grid(num_candidates):
            half = 2 ** (self.num_bits // 2)
            levels = [pam(n // 2, precision="double").real for n in self.given_bits]
            table = np.array([x.repeat(half // len(x)) for x in levels]) * (1 + 1j) / math.sqrt(2)
            points = lanes.constant(table, like, 0)
            return Searched(Geometry("axes", self.num_bits), points, sizes)
        index = np.arange(2**self.num_bits)
        starts = np.cumsum(sizes) - sizes
        rows = index * sizes[:, None] // len(index) if bits else index % sizes[:, None]
        points = ops.concatenate([stream.points(like) for stream in self.each])
        points = ops.take(points, lanes.constant(starts[:, None] + rows, like, 0, "int32"), axis=0)
        return Searched(Geometry("cloud", self.num_bits), points, sizes)

    def config(self) -> dict[str, Any]:
        """The three arguments as lists that JSON can hold; one type for all stays a name."""
        each = [stream.config() for stream in self.each]
        config: dict[str, Any] = {name: [stream[name] for stream in each] for name in each[0]}
        if len(self._kinds) == 1:
            config["constellation_type"] = self.kind
        return config if self.kind == "custom" else config | {"constellation": None}

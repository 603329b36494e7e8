"""The options of an iterative receiver, checked against its parts and turned into chains."""

import numbers
from collections.abc import Sequence
from typing import Any

from ..layers import checks, engine
from . import shares
from .chains import Chain, for_each
from .decoding import Decoding
from .detectors import Detecting
from .puncturing import Puncturing
from .transport_blocks import TransportBlocks

MAX_ITERATIONS = 1000


def is_nested(value: Any) -> bool:
    """Whether `value` is a list of anything but numbers."""
    if not isinstance(value, list | tuple):
        return False
    return not all(isinstance(x, numbers.Number) or getattr(x, "shape", None) == () for x in value)


def _is_matrix(value: Sequence[Any], codes: Sequence[Decoding]) -> bool:
    """Whether nested lists could be a puncturing matrix of all `codes`."""
    rows = all(isinstance(row, list | tuple) and not is_nested(row) for row in value)
    fits = len(value) > 1 and all(code.bits_per_step == len(value) for code in codes)
    return rows and fits and len({len(row) for row in value}) == 1


class Plan:
    """`options` holds the checked options in the form in which they are saved.

    `decodings` and `interleavings` are single objects or lists, as the user gave their blocks.
    """

    def __init__(self, detecting: Detecting, decodings: Any, interleavings: Any, **given: Any):
        self.detecting, self.decodings, self.interleavings = detecting, decodings, interleavings
        listed = isinstance(decodings, list)
        distinct = decodings if listed else [decodings]
        self.options: dict[str, Any] = {
            "num_iter": self._num_iter(given["num_iter"], distinct),
            "codewords": self._codewords(given["codewords"], distinct, listed),
            "return_all": checks.flag("return_all", given["return_all"]),
            "return_tb_crc_status": self._crc(given["return_tb_crc_status"], distinct),
            "feedback": checks.option("feedback", given["feedback"], ("extrinsic", "posterior")),
            "prior_clip": checks.number("prior_clip", given["prior_clip"], 0, above=True),
            "engine": engine.checked(given["engine"]),
        }
        across = self.options["codewords"] == "across_streams"
        self.shares = self._shares(len(distinct) if listed else None, across)
        count = len(self.shares.num_bits)
        codes = distinct if listed else distinct * count
        orders = for_each("interleaver", interleavings, count, isinstance(interleavings, list))
        paddings = self._paddings(given["num_padding_bits"], count)
        patterns = self._patterns(given["puncturing"], codes)
        # The share of a single stream needs no axis for it.
        across = across or (self.shares.listed and not detecting.on_grid)
        self.chains = [
            Chain(code, pattern, order, padding, across)
            for code, pattern, order, padding in zip(codes, patterns, orders, paddings, strict=True)
        ]
        for chain, num_bits in zip(self.chains, self.shares.num_bits, strict=True):
            chain.check_symbols(num_bits)
        self.closed = detecting.closed and all(code.closed for code in codes)

    def changed(self, **options: Any) -> "Plan":
        """The plan for the same parts with other options."""
        return Plan(self.detecting, self.decodings, self.interleavings, **self.options | options)

    def _num_iter(self, value: Any, codes: Sequence[Decoding]) -> int:
        why = self.detecting.why_no_prior
        for code in codes:
            why = why if code.iterates else f"{type(code.decoder).__name__} returns no coded bits"
        value = (1 if why else 5) if value is None else value
        return checks.count("num_iter", value, 1 if why else MAX_ITERATIONS, why=why)

    def _codewords(self, value: Any, codes: Sequence[Decoding], listed: bool) -> str:
        on_grid = self.detecting.on_grid
        if value is None:
            across = (on_grid or not listed) and any(
                isinstance(code, TransportBlocks) and (on_grid or code.num_layers > 1)
                for code in codes
            )
            return "across_streams" if across else "per_stream"
        if listed and not on_grid:
            return checks.option("codewords (with a decoder per stream)", value, ("per_stream",))
        return checks.option("codewords", value, ("per_stream", "across_streams"))

    def _crc(self, value: Any, codes: Sequence[Decoding]) -> bool:
        wanted = checks.flag("return_tb_crc_status", value)
        for code in codes:
            if wanted and not code.has_crc:
                raise ValueError(
                    "return_tb_crc_status=True needs a TBDecoder, got a "
                    f"{type(code.decoder).__name__}"
                )
        return wanted

    def _shares(self, num_decoders: int | None, across: bool) -> shares.Shares:
        num_bits, on_grid = self.detecting.num_bits, self.detecting.on_grid
        axis = shares.TRANSMITTERS if on_grid else shares.STREAMS
        if num_decoders is not None:
            shares.check_count(num_decoders, self.detecting.num_senders or num_decoders, axis)
        if isinstance(num_bits, int):
            if num_decoders is None:
                return shares.Shares([num_bits])
            return shares.Separate([num_bits] * num_decoders, axis)
        if across and not on_grid:
            return shares.Packed(num_bits)
        return shares.Separate(num_bits, axis)

    def _paddings(self, value: Any, count: int) -> list[int]:
        listed = isinstance(value, list | tuple)
        found = [
            checks.count("num_padding_bits", x, least=0)
            for x in for_each("num_padding_bits", value, count, listed)
        ]
        self.options["num_padding_bits"] = tuple(found) if listed else found[0]
        return found

    def _patterns(self, value: Any, codes: Sequence[Decoding]) -> list[Puncturing | None]:
        listed = self.shares.listed and is_nested(value)
        if listed and _is_matrix(value, codes):
            if len(value) == len(codes):
                raise ValueError(
                    f"puncturing={value!r} may be one matrix or a row for each decoder; give one "
                    "NumPy array for all, or a list of NumPy arrays"
                )
            listed = False
        given = for_each("puncturing", value, len(codes), listed)
        found = [x if x is None else Puncturing(x, c) for x, c in zip(given, codes, strict=True)]
        saved = tuple(x and x.pattern for x in found)
        self.options["puncturing"] = saved if self.shares.listed and any(saved) else saved[0]
        return found

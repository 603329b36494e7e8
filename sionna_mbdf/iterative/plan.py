"""The options of an iterative receiver, checked against its parts."""

import numbers
from collections.abc import Sequence
from typing import Any

import keras

from ..layers import checks, engine
from . import groups
from .bit_mapping import BitMapping, for_each
from .decoding import DecoderAdapter
from .detectors import DetectorAdapter
from .groups import Shape
from .puncturing import Puncturing
from .transport_blocks import TransportBlocks

MAX_ITERATIONS = 1000


def is_nested(value: Any) -> bool:
    """Whether `value` is a list or tuple that holds something other than numbers."""
    if not isinstance(value, list | tuple):
        return False
    return not all(isinstance(x, numbers.Number) or getattr(x, "shape", None) == () for x in value)


def _is_matrix(value: Sequence[Any], codes: Sequence[DecoderAdapter]) -> bool:
    """Whether nested lists could be a puncturing matrix of all `codes`."""
    rows = all(isinstance(row, list | tuple) and not is_nested(row) for row in value)
    fits = len(value) > 1 and all(code.bits_per_step == len(value) for code in codes)
    return rows and fits and len({len(row) for row in value}) == 1


class ReceiverPlan:
    """The parts of a receiver, its checked `options`, and one `BitMapping` for each decoder.

    `options` has the form in which it is saved. `decoders` and `interleavers` are single adapters
    or lists of them, as the user gave their blocks.
    """

    def __init__(
        self, detector: DetectorAdapter, decoders: Any, interleavers: Any, **arguments: Any
    ):
        self.detector, self.decoders, self.interleavers = detector, decoders, interleavers
        is_list = isinstance(decoders, list)
        distinct = decoders if is_list else [decoders]
        self.options: dict[str, Any] = {
            "num_iter": self._num_iter(arguments["num_iter"], distinct),
            "codewords": self._codewords(arguments["codewords"], distinct, is_list),
            "return_all": checks.flag("return_all", arguments["return_all"]),
            "return_tb_crc_status": self._crc(arguments["return_tb_crc_status"], distinct),
            "feedback": checks.option(
                "feedback", arguments["feedback"], ("extrinsic", "posterior")
            ),
            "prior_clip": checks.number("prior_clip", arguments["prior_clip"], 0, above=True),
            "engine": engine.checked(arguments["engine"]),
        }
        across = self.options["codewords"] == "across_streams"
        self.groups = self._groups(len(distinct) if is_list else None, across)
        count = len(self.groups.num_bits)
        codes = distinct if is_list else distinct * count
        orders = for_each("interleaver", interleavers, count, isinstance(interleavers, list))
        paddings = self._paddings(arguments["num_padding_bits"], count)
        patterns = self._patterns(arguments["puncturing"], codes)
        # The group of a single stream needs no axis for it.
        across = across or (self.groups.returns_list and not detector.on_grid)
        self.mappings = [
            BitMapping(code, pattern, order, padding, across)
            for code, pattern, order, padding in zip(codes, patterns, orders, paddings, strict=True)
        ]
        for mapping, num_bits in zip(self.mappings, self.groups.num_bits, strict=True):
            mapping.check_symbols(num_bits)
        # Whether no part reads a tensor besides its inputs and Keras weights.
        self.reads_only_weights = detector.reads_only_weights and all(
            code.reads_only_weights for code in codes
        )

    def with_options(self, **options: Any) -> "ReceiverPlan":
        """The plan for the same parts with other options."""
        return ReceiverPlan(
            self.detector, self.decoders, self.interleavers, **self.options | options
        )

    def with_versions(self, rv: Any) -> "ReceiverPlan":
        """The plan for the redundancy versions `rv`."""
        if rv is None:
            return self
        decoders = keras.tree.map_structure(lambda x: x.with_versions(rv), self.decoders)
        return ReceiverPlan(self.detector, decoders, self.interleavers, **self.options)

    def output_shapes(self, inputs: Sequence[Any]) -> list[Shape]:
        """The static shape of each decoder's bits."""
        shapes = self.groups.shapes(self.detector.shape(inputs))
        return [mapping.output_shape(x) for mapping, x in zip(self.mappings, shapes, strict=True)]

    def _num_iter(self, value: Any, codes: Sequence[DecoderAdapter]) -> int:
        why = self.detector.why_no_prior
        for code in codes:
            why = why if code.iterates else f"{type(code.block).__name__} returns no coded bits"
        value = (1 if why else 5) if value is None else value
        return checks.count("num_iter", value, 1 if why else MAX_ITERATIONS, why=why)

    def _codewords(self, value: Any, codes: Sequence[DecoderAdapter], is_list: bool) -> str:
        on_grid = self.detector.on_grid
        if value is None:
            across = (on_grid or not is_list) and any(
                isinstance(code, TransportBlocks) and (on_grid or code.num_layers > 1)
                for code in codes
            )
            return "across_streams" if across else "per_stream"
        if is_list and not on_grid:
            return checks.option("codewords (with a decoder per stream)", value, ("per_stream",))
        return checks.option("codewords", value, ("per_stream", "across_streams"))

    def _crc(self, value: Any, codes: Sequence[DecoderAdapter]) -> bool:
        wanted = checks.flag("return_tb_crc_status", value)
        for code in codes:
            if wanted and not code.has_crc:
                raise ValueError(
                    "return_tb_crc_status=True needs a TBDecoder, got a "
                    f"{type(code.block).__name__}"
                )
        return wanted

    def _groups(self, num_decoders: int | None, across: bool) -> groups.StreamGroups:
        num_bits, on_grid = self.detector.num_bits, self.detector.on_grid
        axis = groups.TRANSMITTERS if on_grid else groups.STREAMS
        if num_decoders is not None:
            groups.check_count(num_decoders, self.detector.num_senders or num_decoders, axis)
        if isinstance(num_bits, int):
            if num_decoders is None:
                return groups.StreamGroups([num_bits])
            return groups.Separate([num_bits] * num_decoders, axis)
        if across and not on_grid:
            return groups.Packed(num_bits)
        return groups.Separate(num_bits, axis)

    def _paddings(self, value: Any, count: int) -> list[int]:
        is_list = isinstance(value, list | tuple)
        counts = [
            checks.count("num_padding_bits", x, least=0)
            for x in for_each("num_padding_bits", value, count, is_list)
        ]
        self.options["num_padding_bits"] = tuple(counts) if is_list else counts[0]
        return counts

    def _patterns(self, value: Any, codes: Sequence[DecoderAdapter]) -> list[Puncturing | None]:
        is_list = self.groups.returns_list and is_nested(value)
        if is_list and _is_matrix(value, codes):
            if len(value) == len(codes):
                raise ValueError(
                    f"puncturing={value!r} may be one matrix or a row for each decoder; give one "
                    "NumPy array for all, or a list of NumPy arrays"
                )
            is_list = False
        patterns = for_each("puncturing", value, len(codes), is_list)
        puncturings = [
            x if x is None else Puncturing(x, c) for x, c in zip(patterns, codes, strict=True)
        ]
        saved = tuple(x and x.pattern for x in puncturings)
        self.options["puncturing"] = saved if self.groups.returns_list and any(saved) else saved[0]
        return puncturings

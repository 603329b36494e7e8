"""What all detectors share: Sionna's arguments, input checks, batching and output formats."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import keras
from sionna.phy.mimo import MaximumLikelihoodDetector

from .. import backend
from ..backend import Tensor
from ..engines.tensor import batching
from ..engines.tensor.batching import Operand
from ..engines.tensor.pair import Pair
from ..mbdf.tensor.alphabet import Alphabet
from ..mbdf.tensor.readout import Readout
from . import checks
from .base import Layer
from .modulation import Modulation, Modulations, is_per_stream


def is_extrinsic(detector: Any) -> bool:
    """Whether a detector's soft output leaves out the prior. An unknown one is taken to."""
    if isinstance(detector, Detector):
        return detector.get_config()["extrinsic"]
    return not isinstance(detector, MaximumLikelihoodDetector)


def channel_operands(
    num_streams: int, h: Tensor, s: Tensor, y: Tensor | None = None
) -> dict[str, Operand]:
    """`h`, `s` and `y` as kernel operands, with every size that one of them knows."""
    size = check_channel(num_streams, h, s, y)
    operands = {
        "h": Operand(backend.with_shape(h, (*h.shape[:-2], size, num_streams)), 2),
        "s": Operand(backend.with_shape(s, (*s.shape[:-2], size, size)), 2),
    }
    if y is not None:
        operands["y"] = Operand(backend.with_shape(y, (*y.shape[:-1], size)), 1, False)
    return operands


def check_channel(num_streams: int, h: Any, s: Any, y: Any = None, **more: Any) -> int:
    """Check the shapes of a channel and what goes with it; return the number of antennas."""
    if len(s.shape) < 2:
        raise ValueError(
            f"s must be the noise covariance [...,M,M], such as no * eye(M), got shape "
            f"{list(s.shape)}; for resource grids, see sionna_mbdf.ofdm"
        )
    if y is not None and (len(y.shape), len(h.shape)) == (5, 7) and h.shape[-1] != num_streams:
        raise ValueError(
            f"h must have shape [...,M,num_streams], got {list(h.shape)}. For a resource grid, "
            "give this layer to sionna_mbdf.ofdm.MBDFDetector as its detector"
        )
    specs: dict[str, Any] = {} if y is None else {"y": (y.shape, ("M",))}
    specs |= {"h": (h.shape, ("M", "num_streams")), "s": (s.shape, ("M", "M")), **more}
    size = checks.shapes(specs, num_streams=num_streams).get("M")
    if not size:
        raise ValueError(
            f"the number of antennas M must be known and at least 1, got h of shape {list(h.shape)}"
        )
    return size


def tile_size(work: int, operands: dict[str, Operand], bits: bool, num_bits: int) -> int:
    """How many vectors of `work` numbers each to detect at once, so that they stay in the cache."""
    work += 4 * math.prod(operands["h"].tensor.shape[-2:])
    if "points" in operands or not bits:
        work += work * 2**num_bits // 16
    return min(2**20 // work, 512) // 32 * 32 + 16


def _batch_shape(y: Any, h: Any, s: Any, prior: Any) -> tuple[int | None, ...]:
    """The shape that the inputs' batch dimensions broadcast to; an error if they do not."""
    batches = {"y": y.shape[:-1], "h": h.shape[:-2], "s": s.shape[:-2]}
    batches |= {} if prior is None else {"prior": prior.shape[:-2]}
    return checks.broadcast(batches)


class Detector(Layer):
    """A layer with the arguments and outputs of Sionna's `MaximumLikelihoodDetector`."""

    _real_inputs: ClassVar[tuple[str, ...]] = ("prior",)
    _mixes_modulations: ClassVar[bool] = False

    def __init__(
        self,
        output: str,
        demapping_method: str,
        num_streams: int,
        constellation_type: str | Sequence[str] | None = None,
        num_bits_per_symbol: int | Sequence[int] | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        precision: str | None = None,
        *,
        llr_clip: float | None = 30.0,
        extrinsic: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        if llr_clip is not None:
            llr_clip = checks.number("llr_clip", llr_clip, 0, above=True)
        if hasattr(num_streams, "fft_size"):
            raise TypeError(
                "num_streams must be an integer, got a resource grid; the layers for those "
                "are in sionna_mbdf.ofdm"
            )
        if isinstance(num_streams, str) and output in ("lmmse", "zf", "mf"):
            raise TypeError(f"got the arguments of Sionna's LinearDetector; {self._usage()}")
        if isinstance(demapping_method, int):
            raise ValueError(
                f"demapping_method must be 'app' or 'maxlog', got {demapping_method}, as "
                f"KBestDetector or EPDetector would take; {self._usage()}"
            )
        self.num_streams = checks.count("num_streams", num_streams, checks.MAX_STREAMS)
        self._readout = Readout(
            bits=checks.option("output", output, ("bit", "symbol")) == "bit",
            summed=checks.option("demapping_method", demapping_method, ("app", "maxlog")) == "app",
            hard=checks.flag("hard_out", hard_out),
            extrinsic=checks.flag("extrinsic", extrinsic),
            clip=llr_clip,
            dtype=self._rdtype,
        )
        modulation = constellation_type, num_bits_per_symbol, constellation
        if not is_per_stream(*modulation):
            self._modulation: Any = Modulation(*modulation, self.precision)
        elif self._mixes_modulations:
            self._modulation = Modulations(*modulation, self.precision, self.num_streams)
        else:
            raise TypeError(
                f"{type(self).__name__} takes one modulation for all streams (MBDFDetector takes "
                f"a list), got num_bits_per_symbol={num_bits_per_symbol!r}, "
                f"constellation={constellation!r}"
            )
        self.num_bits_per_symbol = self._modulation.given_bits
        self._config.add(
            output=output,
            demapping_method=demapping_method,
            num_streams=self.num_streams,
            hard_out=self._readout.hard,
            llr_clip=llr_clip,
            extrinsic=self._readout.extrinsic,
        )

    def _usage(self) -> str:
        return (
            "give those of MaximumLikelihoodDetector, as in "
            f"{type(self).__name__}('bit', 'app', num_streams, 'qam', num_bits_per_symbol)"
        )

    @property
    def _soft_shape(self) -> tuple[int, int]:
        """The trailing axes of a prior and of soft output."""
        bits = self._modulation.num_bits
        return self.num_streams, bits if self._readout.bits else 2**bits

    def _check_prior(self, prior: Any) -> None:
        last = "num_bits_per_symbol" if self._readout.bits else "num_points"
        kind = "bit" if self._readout.bits else "symbol"
        checks.shapes(
            {f"prior (for output='{kind}')": (prior.shape, ("num_streams", last))},
            **dict(zip(("num_streams", last), self._soft_shape, strict=True)),
        )

    def _output_spec(self, batch: tuple[int | None, ...]) -> keras.KerasTensor:
        indices = self._readout.hard and not self._readout.bits
        own = self._soft_shape[:1] if indices else self._soft_shape
        return keras.KerasTensor((*batch, *own), self._readout.output_dtype)

    @property
    def constellation(self) -> Any:
        """Sionna's `Constellation` or, for a modulation for each stream, a tuple of them."""
        if isinstance(self._modulation, Modulations):
            return tuple(x.constellation for x in self._modulation.each)
        return self._modulation.constellation

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again; custom points are stored as they are now."""
        return super().get_config() | self._modulation.config()


class ChannelDetector(Detector):
    """A detector that is given the channel. Subclasses implement `_detect`."""

    _complex_inputs = ("y", "h", "s")
    _needs_points: ClassVar[bool] = False  # whether `_detect` takes a grid point by point too

    def _check(self, y: Any, h: Any, s: Any, prior: Any = None) -> None:
        check_channel(self.num_streams, h, s, y)
        if prior is not None:
            self._check_prior(prior)
            _batch_shape(y, h, s, prior)

    def call(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None = None) -> Tensor:
        """Detect the streams in `y`; the class docstring gives the shapes."""
        y, h, s, prior = self._shaped(y, h, s, prior)
        operands = {"h": Operand(h, 2), "s": Operand(s, 2), "y": Operand(y, 1, False)}
        if prior is not None:
            operands["prior"] = Operand(prior, 2)
        geometry, points, _ = self._modulation.searched(1, self._readout.bits, prior is not None, y)
        if points is not None or self._needs_points:
            operands["points"] = Operand(self._modulation.points(y)[None], 2)

        def kernel(points: Pair | None = None, prior: Tensor | None = None, **rest: Any) -> Any:
            alphabet = Alphabet.build(geometry, self._rdtype, points)
            return self._detect(alphabet, prior=prior, **rest)

        return batching.apply(kernel, operands, self._readout.output_dtype, self._tile(operands))

    def _shaped(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None) -> list[Any]:
        """The checked inputs, each with every size that one of them knows."""
        size = y.shape[-1] or h.shape[-2] or s.shape[-1] or s.shape[-2]
        own = (size,), (size, self.num_streams), (size, size), self._soft_shape
        return [
            None if x is None else backend.with_shape(x, (*x.shape[: -len(axes)], *axes))
            for x, axes in zip((y, h, s, prior), own, strict=True)
        ]

    def compute_output_spec(self, y: Any, h: Any, s: Any, prior: Any = None) -> keras.KerasTensor:
        """The shape and dtype of the output, for functional models."""
        return self._output_spec(_batch_shape(y, h, s, prior))

    def _work(self) -> int:
        """Roughly how many numbers `_detect` holds per vector."""
        return 8 * self.num_streams**2

    def _tile(self, operands: dict[str, Operand]) -> int:
        return tile_size(self._work(), operands, self._readout.bits, self.num_bits_per_symbol)

    def _detect(self, alphabet: Alphabet, *args: Any, **operands: Any) -> Tensor:
        """The output for one tile in lane layout, from `y`, `h`, `s` and `prior`."""
        raise NotImplementedError

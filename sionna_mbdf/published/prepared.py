"""`PublishedMBDFDetector` made ready for one call, on either engine."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from keras import ops

from .. import backend
from ..backend import Output, Tensor
from ..engines import simd
from ..engines.tensor import batching
from ..engines.tensor.batching import Operand
from ..engines.tensor.pair import Pair
from ..layers.detector import tile_size
from ..layers.prepared import DetectorCall
from ..mbdf.equations import WIDE, beta
from ..mbdf.native.vectors import RANKS
from ..mbdf.tensor import linear
from ..mbdf.tensor.alphabet import Alphabet
from ..mbdf.tensor.readout import Readout
from .equations import MAX_PLAIN_ITERATIONS, LinearFilter, Variant
from .native.detection import Options
from .tensor.detection import Detector

# Beyond this many operations per vector, the tensor engine computes the gradient. A native backward
# pass could take gigabytes for each thread.
_MAX_TAPED_WORK = 2**22


class Prepared(DetectorCall):
    """With `samples`, the result is [...,4,K,L]: the parts of z and of the decisions on it."""

    form: Readout
    samples = False

    def __init__(self, variant: Variant, *common: Any) -> None:
        super().__init__(*common)
        self.variant = variant

    def options(self, *arrays: Any) -> Options:
        weights = self._native_weights(*arrays)
        return Options(self.variant, self.geometry, self.form, weights, self.samples)

    def operands(self, like: Tensor, *tensors: Tensor) -> dict[str, Operand]:
        """With "beta" in place of "theta"."""
        named = super().operands(like, *tensors)
        theta = named.pop("theta")
        return named | {"beta": theta._replace(tensor=beta(theta.tensor))}

    def _output(self, num_streams: int) -> Output:
        if self.samples:
            return [4, num_streams, len(self.variant.successive)], WIDE
        return super()._output(num_streams)

    def gradient_fn(self, native_fn: Callable[..., None], num_streams: int) -> Any:
        variant, geometry, spans = self.variant, self.geometry, self.variant.span
        count, steps = variant.iterations, 1
        if count is None or count > MAX_PLAIN_ITERATIONS:
            steps = 1 + spans * (1 if count is None else 3 * count.bit_length()) // 3
        points = 2 ** (geometry.num_bits // (geometry.num_factors if self.form.bits else 1))
        each = spans**2 * steps + num_streams * 8 * variant.num_stages
        kept = np.sum(each + points * geometry.num_bits)
        return simd.gradient_of(native_fn) if kept < _MAX_TAPED_WORK else None

    def on_tensors(self, inputs: Sequence[Tensor], tensors: Sequence[Tensor]) -> Tensor:
        def run(detector: Detector, linear: LinearFilter, order: Tensor, averages: Any) -> Tensor:
            outcome = detector.stages(linear, order)
            return outcome.samples() if self.samples else detector.output(outcome, averages)

        result = self.on_tiles(run, inputs, self._output(0)[1], tensors)
        return ops.stop_gradient(result) if self.form.hard else result

    def on_tiles(
        self, function: Callable[..., Any], inputs: Sequence[Tensor], dtype: str, tensors: Any
    ) -> Tensor:
        """Run `function(detector, linear filter, orders, averages)` on tiles in lane layout."""

        def kernel(y: Pair, h: Pair, s: Pair, **rest: Any) -> Any:
            order, averages = rest.pop("order", None), rest.pop("averages", None)
            detector = self.detector(linear.statistics(linear.whiten(y, h, s)), **rest)
            return function(detector, *detector.exact(order), averages)

        with backend.scope(inputs[0]):
            operands = {
                name: Operand(x, rank, name not in ("y", "averages"))
                for (name, rank), x in zip(RANKS.items(), inputs, strict=False)
                if x is not None
            } | self.operands(inputs[0], *tensors)
            return batching.apply(kernel, operands, dtype, self._tile(operands))

    def detector(
        self, stats: linear.Statistics, prior: Tensor = None, points: Any = None, **weights: Tensor
    ) -> Detector:
        """The tensor engine's detector, from a prior and the `operands` in lane layout."""
        alphabet = Alphabet.build(self.geometry, self.form.dtype, points)
        return Detector(self.variant, self.form, alphabet, stats, prior, **weights)

    def _tile(self, operands: dict[str, Operand]) -> int:
        _, num_branches, size = self.variant.span.shape
        work = num_branches * size**2 * (size + 8)
        work += 8 * math.factorial(size) if self.variant.rule == "exhaustive" else 0
        tile = tile_size(work, operands, self.form.bits, self.geometry.num_bits)
        return min(tile, max(1, 2**19 // work))

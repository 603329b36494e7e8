"""`MBDFDetector` made ready for one call, on either engine.

Layers that wrap the detector's steps in a kernel of their own start from here too.
"""

from typing import Any

import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..core import batching, detection, linear
from ..core.alphabet import Alphabet
from ..core.batching import Operand
from ..core.pair import Pair
from ..native import vectors
from ..native.detection import Weights
from ..plan import Plan
from . import beta as betas
from .detector import channel_operands, tile_size


class Prepared:
    """A `plan`, and the weights as `tensors`, so that neither engine reads a variable.

    `weights` holds "theta", and may hold "log_noise_scale" and the "points" of `Alphabet.of_plan`.
    """

    def __init__(
        self, plan: Plan, weights: dict[str, Tensor], noise_scale: float, sizes: np.ndarray | None
    ) -> None:
        self.plan, self.tensors = plan, list(weights.values())
        self._names, self._noise_scale, self._sizes = tuple(weights), noise_scale, sizes

    def native_weights(self, *arrays: np.ndarray) -> Weights:
        """What a kernel needs, from the values of `tensors`."""
        named = dict(zip(self._names, arrays, strict=True))
        scale = self._noise_scale * np.exp([float(named.get("log_noise_scale", 0.0))])
        return Weights(betas.from_array(named["theta"]), scale, named.get("points"), self._sizes)

    def natively(
        self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None, order: Tensor | None
    ) -> Tensor:
        """The output of the native engine, with the gradient of the tensor engine."""
        given = {"y": y, "h": h, "s": s, "prior": prior, "order": order}
        given = {name: x for name, x in given.items() if x is not None}
        names, count = tuple(given), len(given)
        batch = batching.batch_shape([Operand(x, 1 if k == "y" else 2) for k, x in given.items()])
        output, num_streams = self.plan.output, h.shape[-1]
        size = self.plan.geometry.num_bits
        own = [size] if output.bits else [] if output.hard else [2**size]
        # `fill` outlives this call, so it must not hold on to tensors.
        bare = Prepared(self.plan, dict.fromkeys(self._names), self._noise_scale, self._sizes)

        def inputs(values: Any) -> list[Any]:
            named = dict(zip(names, values, strict=False))
            return [named.get(name) for name in ("y", "h", "s", "prior", "order")]

        def fill(*arrays: np.ndarray) -> None:
            weights = bare.native_weights(*arrays[count:-1])
            vectors.detect(bare.plan, weights, inputs(arrays), arrays[-1], backend.num_threads())

        def twin(*tensors: Tensor) -> list[Tensor]:
            return [bare.on_tensors(*inputs(tensors), *tensors[count:])]

        outputs = [((*batch, num_streams, *own), output.output_dtype)]
        (result,) = backend.on_host(fill, [*given.values(), *self.tensors], outputs, twin)
        return ops.stop_gradient(result) if output.hard else result

    def on_tensors(self, y: Tensor, h: Tensor, s: Tensor, *more: Tensor | None) -> Tensor:
        """The output of the tensor engine. `more` is the prior, the orders, and then `tensors`."""
        prior, order, *tensors = more
        named, plan = dict(zip(self._names, tensors, strict=True)), self.plan
        with backend.scope(y):
            operands = channel_operands(h.shape[-1], h, s, y)
            scale = backend.follow(backend.convert(self._noise_scale, linear.WIDE), y)
            if "log_noise_scale" in named:
                scale = scale * ops.exp(ops.cast(named["log_noise_scale"], linear.WIDE))
            sizes = None if self._sizes is None else backend.convert(self._sizes, "int32")
            others = {
                "beta": (betas.from_tensor(named["theta"]), 1),
                "noise_scale": (scale, 0),
                "prior": (prior, 2),
                "order": (order, 2),
                "points": (named.get("points"), 2),
                "sizes": (backend.follow(sizes, y), 1),
            }
            operands |= {k: Operand(x, rank) for k, (x, rank) in others.items() if x is not None}
            tile = tile_size(
                self._work(h.shape[-1], operands["beta"]),
                operands,
                plan.output.bits,
                plan.geometry.num_bits,
            )
            return batching.apply(self._tile, operands, plan.output.output_dtype, tile, plan)

    def _work(self, num_streams: int, beta: Operand) -> int:
        num_branches = beta.tensor.shape[0]
        paths = self.plan.num_paths(num_streams, num_branches)
        return num_streams * (2 * paths + 4 * num_streams * num_branches) + paths**2 // 16

    def _tile(
        self,
        y: Pair,
        h: Pair,
        s: Pair,
        beta: Tensor,
        noise_scale: Tensor,
        prior: Tensor | None = None,
        order: Tensor | None = None,
        points: Pair | None = None,
        sizes: Tensor | None = None,
    ) -> Tensor:
        known = linear.statistics(linear.whiten(y, h, s, noise_scale))
        alphabet = Alphabet.of_plan(self.plan, points, sizes)
        return detection.detect(known, prior, beta, order, alphabet, self.plan)

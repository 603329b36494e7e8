"""A detector made ready for one call, on either engine.

Its weights are then plain tensors, so that neither engine reads a variable. Layers that wrap the
detector's steps in a kernel of their own start from here too.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from keras import ops

from .. import backend
from ..backend import Output, Tensor
from ..engines import simd
from ..engines.tensor import batching
from ..engines.tensor.batching import Operand
from ..engines.tensor.pair import Pair
from ..mbdf.equations import WIDE
from ..mbdf.native import detection as native_detection
from ..mbdf.native import vectors
from ..mbdf.native.weights import Scale, Weights
from ..mbdf.plan import Format, Geometry, Plan
from ..mbdf.tensor import detection, linear
from ..mbdf.tensor.alphabet import Alphabet
from . import engine as engines
from .detector import channel_operands, tile_size

# Beyond this work per vector, a native backward pass could take gigabytes for each thread.
_MOST_TAPED = 2**26


class DetectorCall(abc.ABC):
    """`weights` holds "theta", and may hold the "points" of `Alphabet.build` and the "blend".

    Each of the `scales` is a fixed factor, times the exponential of the weight of its name, if any.
    They are not copied, so that a kernel in a traced graph reads the present ones.
    `constants` are further fields of `Weights`. Inputs are listed as in `vectors.RANKS`.
    """

    def __init__(
        self,
        geometry: Geometry,
        form: Format,
        weights: dict[str, Tensor],
        scales: dict[str, float],
        **constants: Any,
    ) -> None:
        self.geometry, self.form, self.tensors = geometry, form, list(weights.values())
        self._names, self._scales, self._constants = tuple(weights), scales, constants

    @abc.abstractmethod
    def options(self, *arrays: Any) -> Any:
        """What a kernel needs, from the values of `tensors`."""

    @abc.abstractmethod
    def on_tensors(self, inputs: Sequence[Tensor], tensors: Sequence[Tensor]) -> Tensor:
        """The output of the tensor engine."""

    @abc.abstractmethod
    def gradient_fn(self, native_fn: Callable[..., None], num_streams: int) -> Any:
        """The backward pass of a kernel around this detector, unless it would be too large."""

    def has_native_gradient(self, num_streams: int) -> bool:
        """Whether `gradient_fn` gives a backward pass."""
        return self.gradient_fn(lambda *arrays: None, num_streams) is not None

    def but(self, **attributes: Any) -> Self:
        """A copy. With `tensors=[]`, it suits functions that outlive the call."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **attributes)
        return other

    def run(self, engine: str, *inputs: Tensor) -> Tensor:
        """The output of the engine that serves these inputs."""
        if not engines.use_native(engine, inputs[0], num_antennas=inputs[0].shape[-1]):
            return self.on_tensors(inputs, self.tensors)
        bare, count, num_streams = self.but(tensors=[]), len(inputs), inputs[1].shape[-1]

        def native_fn(*arrays: np.ndarray) -> None:
            options = bare.options(*arrays[count:-1])
            vectors.detect(options, arrays[:count], arrays[-1], backend.num_threads())

        def tensor_fn(*tensors: Tensor) -> list[Tensor]:
            return [bare.on_tensors(tensors[:count], tensors[count:])]

        ranked = zip(inputs, vectors.RANKS.values(), strict=False)
        batch = batching.batch_shape([Operand(x, rank) for x, rank in ranked if x is not None])
        own, dtype = self._output(num_streams)
        functions = tensor_fn, self.gradient_fn(native_fn, num_streams)
        tensors, outputs = [*inputs, *self.tensors], [((*batch, *own), dtype)]
        (result,) = backend.on_host(native_fn, tensors, outputs, *functions)
        return ops.stop_gradient(result) if self.form.hard else result

    def _output(self, num_streams: int) -> Output:
        """The shape and the dtype of the result for one vector."""
        form, size = self.form, self.geometry.num_bits
        own = [size] if form.bits else [] if form.hard else [2**size]
        return [num_streams, *own], form.output_dtype

    def _native_weights(self, *arrays: Any) -> Weights:
        named = dict(zip(self._names, arrays, strict=True))
        for name, fixed in self._scales.items():
            log = named[name].reshape(1) if name in named else None
            named[name] = Scale(np.float64(fixed), log)
        return Weights(**named, **self._constants)

    def operands(self, like: Tensor, *tensors: Tensor) -> dict[str, Operand]:
        """What the tensor engine needs, from `tensors`: the scales, and the rest."""
        named = dict(zip(self._names, tensors, strict=True))
        for name, fixed in self._scales.items():
            scale = backend.constant(fixed, WIDE, like)
            named[name] = scale * ops.exp(ops.cast(named[name], WIDE)) if name in named else scale
        for name, values in self._constants.items():
            named[name] = backend.constant(values, values.dtype.name, like)
        return {name: Operand(x, len(x.shape)) for name, x in named.items()}


class Prepared(DetectorCall):
    """`MBDFDetector` with the search of a `plan`."""

    def __init__(self, plan: Plan, num_branches: int, *weights: Any, **constants: Any) -> None:
        super().__init__(plan.geometry, plan.output, *weights, **constants)
        self._search, self._num_branches = plan.search, num_branches

    @property
    def plan(self) -> Plan:
        """With the output in the present `form`."""
        return Plan(self._search, self.geometry, self.form)

    def options(self, *arrays: Any) -> native_detection.Options:
        weights = self._native_weights(*arrays)
        return native_detection.Options(self.plan, weights, np.int64(self._num_branches))

    def gradient_fn(self, native_fn: Callable[..., None], num_streams: int) -> Any:
        searched = 2 ** (self.geometry.num_bits // self.geometry.num_factors)
        work = native_detection.work(self.plan, 0, num_streams, self._num_branches)
        return simd.gradient_of(native_fn) if work * (1 + searched // 64) < _MOST_TAPED else None

    def on_tensors(self, inputs: Sequence[Tensor], tensors: Sequence[Tensor]) -> Tensor:
        (y, h, s, prior, order), plan = inputs, self.plan
        size, given = h.shape[-1], {"prior": prior, "order": order}
        paths = plan.num_paths(size, self._num_branches)
        work = size * (2 * paths + 4 * size * self._num_branches) + paths**2 // 16
        with backend.scope(y):
            operands = channel_operands(size, h, s, y) | self.operands(y, *tensors)
            operands |= {name: Operand(x, 2) for name, x in given.items() if x is not None}
            tile = tile_size(work, operands, plan.output.bits, plan.geometry.num_bits)
            key = plan, self._num_branches
            return batching.apply(self._tile, operands, plan.output.output_dtype, tile, key)

    def _tile(self, y: Pair, h: Pair, s: Pair, noise_scale: Tensor, **rest: Any) -> Tensor:
        stats = linear.statistics(linear.whiten(y, h, s, noise_scale))
        points = rest.pop("points", None), rest.pop("sizes", None)
        alphabet = Alphabet.build(self.geometry, self.form.dtype, *points)
        return detection.detect(stats, alphabet, self.plan, self._num_branches, **rest)

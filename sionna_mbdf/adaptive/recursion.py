"""One call of an adaptive layer: its way into the kernels, or into the tensor engine."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from keras import ops

from .. import backend
from ..backend import Output, Tensor
from ..engines import simd
from ..engines.tensor.pair import Pair
from ..mbdf.equations import WIDE
from ..mbdf.plan import Format
from . import monitor, state
from .native import tracking as native
from .rls import Setup
from .rules import Rule
from .tensor import tracking as tensor
from .tensor.packets import over_time


@dataclass(frozen=True)
class Recursion:
    """A layer's options and sizes at the time of one call; `dtype` is that of its real numbers.

    Tensors have one batch axis of N packets. `Setup` explains `filters`.
    """

    forgetting: float
    colored: bool
    num_antennas: int
    num_streams: int
    dtype: str
    filters: tuple[int, int] | None = None
    weigh_decisions: bool = False

    @property
    def size(self) -> int:
        """That of a packed state."""
        return len(_initial(self))

    def setup(self, points: Any = None) -> Setup:
        """For the tensor engine, or for a kernel if the constellation's `points` are an array."""
        sizes, energy = (self.num_antennas, self.num_streams), 1.0
        chance = monitor.chance_factors(*sizes, 1 if points is None else points.shape[0])
        if isinstance(points, np.ndarray):
            points = points.astype(complex)
            energy = float(np.vdot(points, points).real) / len(points)
        elif points is not None:
            points = Pair.of(points).cast(WIDE)
            energy = ops.mean(points.abs2())
        rates = float(self.forgetting), math.log(self.forgetting)
        fields = *sizes, self.filters, *rates, points, energy, chance, float(self.weigh_decisions)
        return Setup(
            self.colored, *(_at_run_time(fields) if isinstance(points, np.ndarray) else fields)
        )

    def estimate(self, natively: bool, *inputs: Tensor, points: Tensor = None) -> list[Tensor]:
        """`h`, `s` and the packed state after `y`, `pilots` and perhaps a state.

        With the constellation's `points`, they are those for a detector in the loop.
        """
        count, for_detector = len(inputs), points is not None

        def native_fn(*arrays: np.ndarray) -> None:
            setup = self.setup(arrays[count] if for_detector else np.ones(1))
            self._train(setup, None, arrays[-1], *arrays[:count])
            self._report(setup, for_detector, *arrays[-3:])

        def tensor_fn(*tensors: Tensor) -> list[Tensor]:
            setup, (y, pilots, *old_state) = self.setup(*tensors[count:]), tensors[:count]
            new = tensor.train(setup, None, y, pilots, old_state[0] if old_state else None)
            return tensor.report(setup, new, for_detector, self.dtype)

        inputs = (*inputs, points) if for_detector else inputs
        if not natively:
            return backend.recomputed(tensor_fn, *inputs)
        return backend.on_host(native_fn, inputs, self._outputs(inputs[0]), tensor_fn)

    def on_tensors(
        self, rule: Rule, form: Format, points: Tensor, **inputs: Tensor
    ) -> list[Tensor]:
        """The output for the data slots, and the packed state after them."""
        return tensor.track(self.setup(points), rule, form, **inputs)

    def in_one_kernel(
        self,
        rule: Rule,
        form: Format,
        shape: Sequence[Any],
        inputs: dict[str, Tensor],
        has_fixed_points: bool,
    ) -> list[Tensor]:
        """`on_tensors`, for a rule that a kernel can run and an output of a given `shape`.

        The kernels give the constellation no gradient, so theirs serves only if it is fixed.
        """
        names, count, bare = tuple(inputs), len(inputs), rule.with_tensors(())

        def track(setup: Setup, y: Any, prior: Any, trained: Any, *arrays: Any) -> None:
            *weights, out, new = arrays
            kernel_rule, work = bare.native(setup, *weights)
            operands = *map(simd.exclusive, (y, prior, trained)), out.reshape(*out.shape[:3], -1)
            native.track(
                setup, kernel_rule, form, *operands, new, **_threads(work * y[..., 0].size)
            )

        def native_fn(*arrays: np.ndarray) -> None:
            named, new = dict(zip(names, arrays, strict=False)), arrays[-1]
            y, pilots, setup = named["y"], named["pilots"], self.setup(named["points"])
            learner = bare.native(setup, *arrays[count:-2])[0] if bare.in_pilots else None
            self._train(setup, learner, new, y, pilots, named.get("state"))
            track(setup, y, named.get("prior"), new, *arrays[count:])

        def gradient_fn(arrays: Any, upstream: Any, gradients: Any) -> None:
            """Back through the data slots, and from the state before them through the pilots."""
            named, wanted = (dict(zip(names, x, strict=False)) for x in (arrays, gradients))
            y, setup = named["y"], self.setup(named["points"])
            packet = [named.get(name) for name in ("y", "pilots", "state")]
            trained, for_trained = (np.empty((len(y), self.size)) for _ in range(2))
            self._train(setup, None, trained, *packet)
            simd.gradient_of(functools.partial(track, setup))(
                [y, named.get("prior"), trained, *arrays[count:]],
                upstream,
                [wanted["y"], wanted.get("prior"), for_trained, *gradients[count:]],
            )
            for_y = None if wanted["y"] is None else np.empty_like(y)
            for_packet = [for_y, wanted["pilots"], wanted.get("state")]
            if any(g is not None for g in for_packet):
                train = simd.gradient_of(lambda *x: self._train(setup, None, x[-1], *x[:-1]))
                train(packet, [for_trained], for_packet)
            if for_y is not None:
                wanted["y"] += for_y
            if wanted["points"] is not None:
                wanted["points"].fill(0)

        def tensor_fn(*tensors: Tensor) -> list[Tensor]:
            named = dict(zip(names, tensors, strict=False))
            return self.on_tensors(bare.with_tensors(tensors[count:]), form, **named)

        outputs = [(shape, form.output_dtype), ((shape[0], self.size), WIDE)]
        tensors = [*inputs.values(), *rule.tensors]
        natively = has_fixed_points and not form.hard and rule.has_gradient(self.num_streams)
        return backend.on_host(
            native_fn, tensors, outputs, tensor_fn, gradient_fn if natively else None
        )

    def in_steps(self, rule: Rule, form: Format, points: Tensor, **inputs: Tensor) -> list[Tensor]:
        """`on_tensors`, with a kernel between each two calls of the rule's detector.

        A slot of the tensor engine takes several times as long as one of Sionna's detectors.
        """

        def step(old: tuple[Tensor, ...], y: Tensor, prior: Tensor = None) -> tuple[Any, Any]:
            output, best = rule.output(y, old[0], old[1], prior)
            output, *new = self._step(form, points, old[2], y, output, prior, best)
            return tuple(new), [output]

        y, pilots = inputs["y"], inputs["pilots"]
        old_state, prior = ([inputs[name]] if name in inputs else [] for name in ("state", "prior"))
        first = self.estimate(True, y[:, : pilots.shape[1]], pilots, *old_state, points=points)
        data = [y[:, pilots.shape[1] :], *prior]
        last, (output,) = over_time(step, tuple(first), data, [form.output_dtype])
        return [output, last[-1]]

    def _step(self, form: Format, points: Tensor, old: Tensor, *slot: Tensor) -> list[Tensor]:
        """The output, `h`, `s` and the state after a `slot`: `y`, output, prior and best path."""

        def native_fn(points: np.ndarray, old: np.ndarray, *arrays: Any) -> None:
            y, output, prior, best, out, h, s, new = arrays
            y, prior = (None if x is None else x[:, None] for x in (y, prior))
            setup, out = self.setup(points), out.reshape(len(out), 1, out.shape[1], -1)
            detected = output.reshape(out[:, 0].shape), best
            native.track(setup, detected, form, y, prior, old, out, new, **_threads(32 * old.size))
            self._report(setup, True, h, s, new)

        def tensor_fn(points: Tensor, packed: Tensor, *slot: Tensor) -> list[Tensor]:
            setup = self.setup(points)
            old = tensor.unpack(setup, packed)
            new, output = tensor.process_slot(setup, form, old, old.estimate(setup), *slot)
            return [output, *tensor.report(setup, new, True, self.dtype)]

        outputs = [(ops.shape(slot[1]), form.output_dtype), *self._outputs(slot[0])]
        return backend.on_host(native_fn, [points, old, *slot], outputs, tensor_fn)

    def _outputs(self, y: Tensor) -> list[Output]:
        """`h`, `s` and the state of the packets in `y`."""
        count, size, dtype = ops.shape(y)[0], self.num_antennas, backend.dtype_of(y)
        matrices = [((count, size, n), dtype) for n in (self.num_streams, size)]
        return [*matrices, ((count, self.size), WIDE)]

    def _train(
        self, setup: Setup, rule: Any, out: np.ndarray, y: Any, pilots: Any, resume_from: Any = None
    ) -> None:
        resume_from = np.empty((len(y), 0)) if resume_from is None else resume_from
        operands = _initial(self), *map(simd.exclusive, (y, pilots, resume_from)), out
        native.train(setup, rule, *operands, **_threads(8 * out.size * pilots.shape[1]))

    def _report(self, setup: Setup, for_detector: bool, h: Any, s: Any, states: Any) -> None:
        native.estimate(setup, for_detector, states, h, s, **_threads(h.size * h.shape[1]))


@functools.lru_cache(16)
def _initial(recursion: Recursion) -> np.ndarray:
    return state.initial(recursion.setup())


def _at_run_time(x: Any) -> Any:
    """Python's numbers as NumPy's, so that one kernel serves all their values."""
    if isinstance(x, tuple):
        return tuple(map(_at_run_time, x))
    return np.int64(x) if isinstance(x, int) else np.float64(x) if isinstance(x, float) else x


def _threads(work: int) -> dict[str, int]:
    return {"num_threads": backend.num_threads(), "work": work}

"""The iterations of one call of an iterative receiver."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..core import lanes
from .plan import Plan
from .shares import Shape


class Loop:
    """The state is the detector's prior, followed by what each decoder keeps.

    An iteration's output has the outputs of all decoders side by side, whose bits have `shapes`.
    """

    def __init__(self, plan: Plan, shapes: Sequence[Shape], dtype: str) -> None:
        self._plan, self._dtype = plan, dtype
        self._sizes = [shape[-1] for shape in shapes]
        widths = [k + c.decoding.has_crc for k, c in zip(self._sizes, plan.chains, strict=True)]
        self._starts = [sum(widths[:i]) for i in range(len(widths))]
        self._shape = (*shapes[0][:-1], sum(widths))
        self._structure: list[list[int]] = []  # each decoder's places in the state

    def _start(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        plan = self._plan
        shape, static = (plan.detecting.shape(inputs, dynamic) for dynamic in (True, False))
        state = [backend.with_shape(ops.zeros(shape, self._dtype), static)]
        parts = plan.chains, plan.shares.split(state[0]), plan.shares.shapes(shape)
        for chain, share, own in zip(*parts, strict=True):
            memory = chain.decoding.start(chain.to_decoder(share, own, interleaved=False))
            self._structure.append(list(range(len(state), len(state) + len(memory))))
            state += memory
        return state

    def _step(self, first: Tensor, state: Sequence[Tensor], inputs: Sequence[Tensor]) -> Any:
        """One iteration: its output, then the new state."""
        plan, options = self._plan, self._plan.options
        shape, static = (plan.detecting.shape(inputs, dynamic) for dynamic in (True, False))
        uses_prior = options["num_iter"] > 1 or plan.detecting.needs_prior
        detected = plan.detecting(inputs, state[0] if uses_prior else None)
        parts = plan.chains, plan.shares.split(detected), plan.shares.shapes(shape), self._structure
        outputs, priors, memories = [], [], []
        for chain, share, own, places in zip(*parts, strict=True):
            llr, memory = chain.to_decoder(share, own), [state[i] for i in places]
            output, learnt, memory = chain.decoding.step(llr, memory, first, options["engine"])
            learnt = learnt + llr if options["feedback"] == "posterior" else learnt
            learnt = ops.clip(learnt, -options["prior_clip"], options["prior_clip"])
            outputs.append(output)
            priors.append(chain.to_detector(learnt, own))
            memories += memory
        output = backend.with_shape(ops.concatenate(outputs, axis=-1), self._shape)
        return [output, backend.with_shape(plan.shares.join(priors), static), *memories]

    def run(self, inputs: Sequence[Tensor], weights: Sequence[keras.Variable]) -> Tensor:
        """The outputs of all iterations, along a new first axis."""
        state, count = self._start(inputs), self._plan.options["num_iter"]
        firsts = lanes.constant(np.arange(count) == 0, state[0], 0, "bool")
        # A recomputed loop would hide from the gradient whatever else its parts read.
        if count == 1 or not self._plan.closed:
            outputs = []
            for i in range(count):
                output, *state = self._step(firsts[i], state, inputs)
                outputs.append(output)
            return ops.stack(outputs)
        if not backend.under_xla():
            return backend.scan_recomputed(self._step, state, firsts, inputs, self._dtype)

        def step(first: Tensor, old: Sequence[Tensor], shared: Sequence[Tensor]) -> Any:
            with keras.StatelessScope(list(zip(weights, shared[len(inputs) :], strict=True))):
                return self._step(first, old, shared[: len(inputs)])

        values = [backend.convert(w, w.dtype) for w in weights]
        return backend.scan_recomputed(step, state, firsts, [*inputs, *values], self._dtype)

    def results(self, output: Tensor) -> list[tuple[Tensor, Tensor | None]]:
        """From an iteration's output, each decoder's bits and, if asked for, its CRC status."""
        with_status = self._plan.options["return_tb_crc_status"]
        return [
            (output[..., start : start + k], output[..., start + k] > 0 if with_status else None)
            for start, k in zip(self._starts, self._sizes, strict=True)
        ]

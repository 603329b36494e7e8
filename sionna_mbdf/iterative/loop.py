"""The iterations of one call of an iterative receiver."""

import contextlib
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..engines.tensor import lanes
from ..fec.selection import rows
from .groups import Shape
from .plan import ReceiverPlan
from .schedule import Schedule

# Up to this many iterations of native kernels are unrolled; see `Loop._unrolls`.
_MAX_UNROLLED = 8


class Loop:
    """Runs the detector and the decoders in turn. `shapes` are those of each decoder's bits.

    The loop's state is the detector's prior, followed by the states of the decoders. An iteration's
    output joins the outputs of all decoders along the last axis.
    """

    def __init__(
        self, plan: ReceiverPlan, shapes: Sequence[Shape], dtype: str, schedule: Schedule | None
    ) -> None:
        self._plan, self._dtype, self._schedule = plan, dtype, schedule
        self._sizes = [shape[-1] for shape in shapes]
        widths = [k + c.decoder.has_crc for k, c in zip(self._sizes, plan.mappings, strict=True)]
        self._starts = [sum(widths[:i]) for i in range(len(widths))]
        self._shape = (*shapes[0][:-1], sum(widths))
        self._structure: list[list[int]] = []  # each decoder's places in the state

    def _start(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        plan = self._plan
        shape, static = (plan.detector.shape(inputs, dynamic) for dynamic in (True, False))
        state = [backend.with_shape(ops.zeros(shape, self._dtype), static)]
        parts = plan.mappings, plan.groups.split(state[0]), plan.groups.shapes(shape)
        for mapping, group, group_shape in zip(*parts, strict=True):
            memory = mapping.decoder.start(
                mapping.to_decoder(group, group_shape, interleaved=False)
            )
            self._structure.append(list(range(len(state), len(state) + len(memory))))
            state += memory
        return state

    def _undecoded_frames(self, state: Sequence[Tensor]) -> Tensor | None:
        """A mask of the frames (the first batch axis) that still have an undecoded codeword.

        It is `None` if all frames must be detected. That is always so where a shape must not depend
        on values: under XLA, in an export, and on a GPU.
        """
        plan, prior = self._plan, state[0]
        parts = zip(plan.mappings, self._structure, strict=True)
        flags = [x.decoder.decoded_mask([state[i] for i in places]) for x, places in parts]
        can_skip = plan.detector.skips_frames and len(prior.shape) > 3 and 0 not in prior.shape
        if not can_skip or any(x is None for x in flags):
            return None
        if prior.shape[0] == 1 or backend.under_xla() or backend.host_obstacle(prior):
            return None
        count = ops.shape(prior)[0]
        flags = [ops.reshape(x, (count, ops.size(x) // ops.maximum(count, 1))) for x in flags]
        left = ops.any(ops.concatenate(flags, axis=1) <= 0, axis=1)
        return None if hasattr(left, "numpy") and left.numpy().all() else left

    def _detect(self, state: Sequence[Tensor], inputs: Sequence[Tensor]) -> Tensor:
        """The detector's extrinsic LLRs, or zeros for a frame that is decoded."""
        detector, prior = self._plan.detector, state[0]
        if self._plan.options["num_iter"] == 1:
            return detector(inputs, prior if detector.needs_prior else None)
        if (left := self._undecoded_frames(state)) is None:
            return detector(inputs, prior)
        index, ones = ops.cast(ops.nonzero(left)[0], "int32"), ops.cast(left, "int32")
        llr = detector(detector.frames(inputs, index), rows(prior, index))
        llr = ops.concatenate([ops.zeros_like(prior[:1]), llr])
        return backend.with_shape(rows(llr, ops.cumsum(ones) * ones), prior.shape)

    def _step(self, index: Tensor, state: Sequence[Tensor], inputs: Sequence[Tensor]) -> Any:
        """One iteration: its output, then the new state."""
        plan, options = self._plan, self._plan.options
        shape, static = (plan.detector.shape(inputs, dynamic) for dynamic in (True, False))
        with self._schedule.at(index) if self._schedule else contextlib.nullcontext() as factor:
            detected = self._detect(state, inputs)
        groups = plan.groups.split(detected), plan.groups.shapes(shape), self._structure
        outputs, priors, memories, first = [], [], [], ops.equal(index, 0)
        for mapping, group, group_shape, places in zip(plan.mappings, *groups, strict=True):
            llr, memory = mapping.to_decoder(group, group_shape), [state[i] for i in places]
            output, feedback, memory = mapping.decoder.step(llr, memory, first, options["engine"])
            feedback = feedback + llr if options["feedback"] == "posterior" else feedback
            feedback = feedback if factor is None else feedback * factor
            feedback = ops.clip(feedback, -options["prior_clip"], options["prior_clip"])
            outputs.append(output)
            priors.append(mapping.to_detector(feedback, group_shape))
            memories += memory
        output = backend.with_shape(ops.concatenate(outputs, axis=-1), self._shape)
        return [output, backend.with_shape(plan.groups.join(priors), static), *memories]

    def _unrolls(self, like: Tensor) -> bool:
        """Whether to unroll the iterations: if they are few kernel calls, which compile quickly.

        That speeds up training. A TensorFlow loop computes gradients for all its inputs, needed or
        not, and under XLA it runs twice more to do so.
        """
        plan, options = self._plan, self._plan.options
        decoders = (getattr(x.decoder.block, "engine", options["engine"]) for x in plan.mappings)
        native = "tensor" not in (plan.detector.engine, *decoders)
        return native and options["num_iter"] <= _MAX_UNROLLED and not backend.host_obstacle(like)

    def run(self, inputs: Sequence[Tensor], weights: Sequence[keras.Variable]) -> Tensor:
        """The outputs of all iterations, along a new first axis."""
        state, count = self._start(inputs), self._plan.options["num_iter"]
        indices = lanes.constant(np.arange(count), state[0], 0, "int32")
        # `scan_recomputed` passes gradients only to inputs and Keras weights.
        if count == 1 or not self._plan.reads_only_weights or self._unrolls(state[0]):
            outputs = []
            for i in range(count):
                output, *state = self._step(indices[i], state, inputs)
                outputs.append(output)
            return ops.stack(outputs)
        if not backend.under_xla():
            return backend.scan_recomputed(self._step, state, indices, inputs, self._dtype)

        def step(index: Tensor, old: Sequence[Tensor], shared: Sequence[Tensor]) -> Any:
            with keras.StatelessScope(list(zip(weights, shared[len(inputs) :], strict=True))):
                return self._step(index, old, shared[: len(inputs)])

        values = [backend.convert(w, w.dtype) for w in weights]
        return backend.scan_recomputed(step, state, indices, [*inputs, *values], self._dtype)

    def results(self, output: Tensor) -> list[tuple[Tensor, Tensor | None]]:
        """From an iteration's output, each decoder's bits and, if asked for, its CRC status."""
        with_status = self._plan.options["return_tb_crc_status"]
        return [
            (output[..., start : start + k], output[..., start + k] > 0 if with_status else None)
            for start, k in zip(self._starts, self._sizes, strict=True)
        ]

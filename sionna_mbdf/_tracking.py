"""The decision-directed loop: train on the pilots, then detect a slot and learn from it."""

from typing import Any

import keras
import numpy as np
from keras import ops

from . import _checks, _packets
from ._detector_base import Detector
from ._packets import Packets, RLSLayer, narrowed, over_time, widened
from .core import backend, lanes, rls
from .core.backend import Tensor
from .core.linear import WIDE
from .core.pair import Pair


class TrackingDetector(RLSLayer, Detector):
    """Runs `self._detector`, which has Sionna's call, on a channel estimate that it feeds."""

    def _add_detector(self, detector: Any, weigh_decisions: bool) -> None:
        self._detector = detector
        self.weigh_decisions = _checks.flag("weigh_decisions", weigh_decisions)
        self._config.add(weigh_decisions=self.weigh_decisions)

    def _check(self, y: Any, pilots: Any, prior: Any = None, state: Any = None) -> None:
        self._check_packet(y, pilots, state, "T", num_streams=self.num_streams)
        slots, num_pilots = y.shape[-2], pilots.shape[-2]
        if slots is not None and slots <= num_pilots:
            raise ValueError(
                f"y must have more slots than the {num_pilots} that pilots fill, "
                f"got shape {list(y.shape)}"
            )
        if prior is not None:
            self._check_prior(prior)
            known = {} if slots is None else {"T-P": slots - num_pilots}
            _checks.shapes({"prior": (prior.shape, ("T-P", "num_streams", "values"))}, **known)
        _packets.batch_of(y, pilots, prior, state)

    def call(
        self, y: Tensor, pilots: Tensor, prior: Tensor | None = None, state: Tensor | None = None
    ) -> Any:
        """Detect the data slots of `y`; the class docstring gives the shapes."""
        inputs = {"y": (y, 2), "pilots": (pilots, 2), "prior": (prior, 3), "state": (state, 1)}
        packets = Packets(*inputs.values())
        flat = {k: packets.flatten(x, rank) for k, (x, rank) in inputs.items() if x is not None}
        output, state = map(packets.restore, self._differentiably(flat))
        return (output, state) if self.return_state else output

    def compute_output_spec(self, y: Any, pilots: Any, prior: Any = None, state: Any = None) -> Any:
        """The shapes and dtypes of the output, for functional models."""
        batch = _packets.batch_of(y, pilots, prior, state)
        slots = None if y.shape[-2] is None else y.shape[-2] - pilots.shape[-2]
        output = self._output_spec((*batch, slots))
        return (output, self._state_spec(batch, y, pilots)) if self.return_state else output

    def _differentiably(self, inputs: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """`_run`, such that a tape outside a compiled function can differentiate it.

        That needs all variables as explicit inputs. Custom points may hide one, and a layer
        that is not built has yet to make its own.
        """
        hidden = self._modulation.kind == "custom" or not getattr(self._detector, "built", True)
        if self._readout.hard or hidden or not backend.under_xla():
            return self._run(**inputs)
        weights = self.weights

        def run(*tensors: Tensor) -> tuple[Tensor, Tensor]:
            with keras.StatelessScope(list(zip(weights, tensors[len(inputs) :], strict=True))):
                return self._run(**dict(zip(inputs, tensors, strict=False)))

        values = [backend.convert(w, w.dtype) for w in weights]
        return backend.recomputed(run, *inputs.values(), *values)

    def _run(
        self, y: Tensor, pilots: Tensor, prior: Tensor | None = None, state: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The output and the packed state for flattened inputs."""
        points = Pair.of(self._modulation.points(y)).cast(WIDE)
        energy = ops.mean(points.abs2())

        def train(known: Any, y: Tensor, x: Tensor) -> tuple[Any, list[Tensor]]:
            slot = rls.sample(widened(y), widened(x), self.forgetting_factor)
            return self._learn(self._advance(known, energy), slot), []

        def track(known: Any, y: Tensor, *prior: Tensor) -> tuple[Any, list[Tensor]]:
            known, output = self._detect(known, energy, y, *prior)
            x, log_weight = self._decided(output, points, *prior)
            slot = rls.sample(widened(y), x, self.forgetting_factor, log_weight)
            return self._learn(known, slot), [output]

        num_pilots = pilots.shape[1]
        known = self._resume(y, pilots, state)
        known, _ = over_time(train, known, [y[:, :num_pilots], pilots])
        data = [y[:, num_pilots:]] + ([] if prior is None else [prior])
        known, (output,) = over_time(track, known, data, [self._readout.output_dtype])
        return output, _packets.packed(known)

    def _learn(self, known: Any, slot: rls.Sample) -> Any:
        """The state after one more slot."""
        return rls.update(known, slot)

    def _advance(self, known: Any, energy: Tensor) -> Any:
        """What `_detect` does to the state, for a pilot slot."""
        return known

    def _detect(self, known: Any, energy: Tensor, y: Tensor, *prior: Tensor) -> tuple[Any, Tensor]:
        """The state and the output for one slot. `energy` is that of the constellation."""
        s = rls.covariance(known, self.forgetting_factor, energy)
        h, s = narrowed(known.h, self._rdtype), narrowed(s, self._rdtype)
        output = self._detector(y, h, s, *prior)
        expected = self._output_spec((y.shape[0],)).shape
        if len(output.shape) != len(expected) or any(
            a not in (None, b) for a, b in zip(output.shape[1:], expected[1:], strict=True)
        ):
            raise ValueError(
                f"detector must return shape {list(expected)} to fit output, hard_out and the "
                f"constellation, got {list(output.shape)}"
            )
        output = backend.convert(output, self._readout.output_dtype)
        return known, backend.with_shape(output, expected)

    def _decided(
        self, output: Tensor, points: Pair, prior: Tensor | None = None
    ) -> tuple[Pair, Tensor]:
        """The symbols [K] that `output` and `prior` favour, and the log of their weight."""
        readout, belief = self._readout, _packets.to_lanes(output)
        log_weight: Tensor = 0.0
        if not readout.hard:
            if prior is not None and readout.extrinsic:
                belief = belief + _packets.to_lanes(prior)
            belief = ops.cast(ops.clip(belief, -1e30, 1e30), WIDE)
            if readout.bits:
                doubts = ops.softplus(-ops.abs(belief))
            else:
                doubts = ops.logsumexp(belief - ops.max(belief, 1, keepdims=True), 1, keepdims=True)
            # NaN in the output carries over to the weight, and the slot is left out.
            log_weight = ops.sum(doubts, axis=(0, 1)) * -float(self.weigh_decisions)
        if readout.bits:
            ones = ops.cast(belief > (0.5 if readout.hard else 0.0), "int32")
            places = lanes.constant(1 << np.arange(belief.shape[1])[::-1], ones)
            index = ops.sum(ones * places, axis=1)
        else:
            index = belief if readout.hard else lanes.first_largest(ops.swapaxes(belief, 0, 1))
        return points.map(ops.take, index, 0), log_weight

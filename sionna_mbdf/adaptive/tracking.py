"""The decision-directed loop: train on the pilots, then detect a slot and learn from it."""

from typing import Any

import keras
import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..core import lanes, rls
from ..core.linear import WIDE
from ..core.pair import Pair
from ..layers import checks
from ..layers.detector import Detector
from . import packets as packing
from .packets import Packets, RLSLayer, narrowed, over_time, widened


class TrackingDetector(RLSLayer, Detector):
    """Runs `self._detector`, which has Sionna's call, on a channel estimate that it feeds."""

    def _add_detector(self, detector: Any, weigh_decisions: bool) -> None:
        self._detector = detector
        self.weigh_decisions = checks.flag("weigh_decisions", weigh_decisions)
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
            checks.shapes({"prior": (prior.shape, ("T-P", "num_streams", "values"))}, **known)
        packing.batch_of(y, pilots, prior, state)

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
        batch = packing.batch_of(y, pilots, prior, state)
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
            x, doubt = self._decided(output, points, *prior)
            slot = rls.sample(widened(y), x, self.forgetting_factor, *doubt)
            return self._learn(known, slot), [output]

        num_pilots = pilots.shape[1]
        known = self._resume(y, pilots, state)
        known, _ = over_time(train, known, [y[:, :num_pilots], pilots])
        data = [y[:, num_pilots:]] + ([] if prior is None else [prior])
        known, (output,) = over_time(track, known, data, [self._readout.output_dtype])
        return output, packing.packed(known)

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
    ) -> tuple[Pair, tuple[Tensor, ...]]:
        """The symbols [K] that `output` and `prior` favour, and their `_doubt`."""
        readout, choice = self._readout, packing.to_lanes(output)
        doubt: tuple[Tensor, ...] = ()
        if not readout.hard:
            given = self._logits(output)
            before = 0.0 if prior is None else self._logits(prior)
            belief = given + before if readout.extrinsic else given
            choice = lanes.first_largest(belief)
            # NaN in the output survives the product, and has the slot left out.
            doubt = tuple(x * float(self.weigh_decisions) for x in _doubt(belief, before, choice))
        choice = ops.cast(choice, "int32")
        if readout.bits:
            choice = choice * lanes.constant(1 << np.arange(choice.shape[1])[::-1], choice)
        index = ops.sum(choice, axis=1) if len(choice.shape) == 4 else choice
        return points.map(ops.take, index, 0), doubt

    def _logits(self, soft: Tensor) -> Tensor:
        """Soft values as finite logits: [2,K,m] for bits and [Q,K,1] for symbols."""
        soft = ops.cast(ops.clip(packing.to_lanes(soft), -1e30, 1e30), WIDE)
        if self._readout.bits:
            return ops.stack([ops.zeros_like(soft), soft])
        return ops.swapaxes(soft, 0, 1)[:, :, None]


def _doubt(belief: Tensor, prior: Tensor, choice: Tensor) -> tuple[Tensor, Tensor]:
    """The log-probability that every `choice` is right, and the `excess` of `rls.Sample`.

    A difference of log-likelihoods is one of squared distances, in noise variances.
    """
    odds = ops.exp(belief - lanes.pick(belief, choice))
    total, likelihood = ops.sum(odds, axis=0), belief - prior
    excess = ops.sum(odds * (lanes.pick(likelihood, choice) - likelihood), axis=0) / total
    return -ops.sum(ops.log(total), axis=(0, 1)), ops.relu(ops.sum(excess, axis=(0, 1)))

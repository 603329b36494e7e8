"""The decision-directed loop: train on the pilots, then detect a slot and learn from it."""

from typing import Any

import keras
from keras import ops

from .. import backend
from ..backend import Tensor
from ..core import rls, watch
from ..core.linear import WIDE
from ..core.pair import Pair
from ..core.readout import finite
from ..layers import checks
from ..layers.detector import Detector
from . import decisions, states
from . import packets as packing
from .base import RLSLayer
from .packets import Packets, narrowed, over_time, widened
from .states import State

_WEIGHTLESS = -1e4  # a log-weight with which a slot neither teaches nor makes forget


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

        def track(old: State, y: Tensor, *prior: Tensor) -> tuple[State, list[Tensor]]:
            outlook = watch.outlook(old.channel, old.watch, self.forgetting_factor, energy)
            known, output = self._detect(old.known, outlook, energy, y, *prior)
            new, output = self._review(old._replace(known=known), points, y, output, *prior)
            return new, [output]

        num_pilots = pilots.shape[1]
        new = self._train(y[:, :num_pilots], pilots, state, energy)
        data = [y[:, num_pilots:]] + ([] if prior is None else [prior])
        new, (output,) = over_time(track, new, data, [self._readout.output_dtype])
        return output, states.packed(new)

    def _review(
        self, old: State, points: Pair, y: Tensor, output: Tensor, prior: Tensor | None = None
    ) -> tuple[State, Tensor]:
        """Learn from the `output` for one slot, and limit it as far as the estimate is in doubt."""
        readout, energy, received = self._readout, ops.mean(points.abs2()), widened(y)
        unknown = watch.unsounded(old.channel, energy)
        decided = decisions.decided(readout, output, prior, unknown)
        x = watch.without(unknown, points.map(ops.take, decided.index, 0))
        hold = ops.all(unknown, axis=0)
        if readout.hard:
            new_watch = watch.after_hard_decision(old.watch, old.channel)
        else:
            slot = rls.sample(received, x, self.forgetting_factor, 0.0 * decided.errors)
            sounded = old.channel._replace(h=watch.without(unknown[None], old.channel.h))
            new_watch, verdict = watch.after_decision(
                old.watch, sounded, slot, decided.errors, energy, len(points)
            )
            hold = hold | verdict.lost
            limit = ops.where(unknown, 0.0, verdict.limit)
            limit = ops.where(finite(received.abs2()), limit, watch.UNLIMITED)
            output = decisions.limited(readout, output, prior, limit)
        # NaN in the output survives the products, and has the slot left out.
        log_weight, excess = (
            z * float(self.weigh_decisions) for z in (-decided.errors, decided.excess)
        )
        log_weight = ops.where(hold, _WEIGHTLESS, log_weight)
        slot = rls.sample(received, x, self.forgetting_factor, log_weight, excess)
        return State(self._learn(old.known, slot), new_watch), output

    def _detect(
        self, known: Any, outlook: watch.Outlook, energy: Tensor, y: Tensor, *prior: Tensor
    ) -> tuple[Any, Tensor]:
        """What is known, and the output, for one slot. `energy` is that of the constellation."""
        h, s = (narrowed(z, self._rdtype) for z in (outlook.h, outlook.s))
        return known, self._ask(y, h, s, *prior)

    def _ask(self, y: Tensor, h: Tensor, s: Tensor, *prior: Tensor) -> Tensor:
        """The checked output of the detector."""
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
        return backend.with_shape(output, expected)

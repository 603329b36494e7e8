"""The layer around the decision-directed loop: its checks, its rule and its engine."""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from .. import backend
from ..backend import Tensor
from ..detector import MBDFDetector
from ..layers import checks
from ..layers import engine as engines
from ..layers.detector import Detector
from ..layers.options import Setting
from . import host
from . import packets as packing
from .base import RLSLayer
from .packets import Packets
from .rules import Foreign, MultiBranch, Rule


class TrackingDetector(RLSLayer, Detector):
    """Runs `self._detector`, which has Sionna's call, on a channel estimate that it feeds."""

    weigh_decisions = Setting(checks.flag)

    def _add_detector(self, detector: Any, weigh_decisions: bool) -> None:
        self._detector, self.weigh_decisions = detector, weigh_decisions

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
        output, state = map(
            packets.restore, self._run(flat | {"points": self._modulation.points(y)})
        )
        output = ops.stop_gradient(output) if self._readout.hard else output
        return (output, state) if self.return_state else output

    def compute_output_spec(self, y: Any, pilots: Any, prior: Any = None, state: Any = None) -> Any:
        """The shapes and dtypes of the output, for functional models."""
        batch = packing.batch_of(y, pilots, prior, state)
        slots = None if y.shape[-2] is None else y.shape[-2] - pilots.shape[-2]
        output = self._output_spec((*batch, slots))
        return (output, self._state_spec(batch, y, pilots)) if self.return_state else output

    def _rule(self, inputs: dict[str, Tensor]) -> Rule:
        """What detects a slot of this call."""
        detector, y = self._detector, inputs["y"]
        ours = type(detector) is MBDFDetector and detector.precision == self.precision
        if not ours or detector._needs_orders or detector.engine not in ("auto", self.engine):
            return Foreign(self._ask, self._rdtype)
        return MultiBranch(detector._prepared(y.shape[-1], "prior" in inputs, y), self.num_streams)

    def _run(self, inputs: dict[str, Tensor]) -> Sequence[Tensor]:
        """The output and the packed state, for flattened `inputs`."""
        y, readout, rule = inputs["y"], self._readout, self._rule(inputs)
        recursion = self._recursion(self.num_streams, self.weigh_decisions)
        size = self._state_size(y.shape[-1], self.num_streams)
        native = engines.use_native(self.engine, y, rule.unsupported)
        if native and not isinstance(rule, Foreign):
            slots = ops.shape(y)[1] - inputs["pilots"].shape[1]
            shape = ops.shape(y)[0], slots, *self._output_spec(()).shape
            return host.track(recursion, rule, readout, size, shape, inputs)

        # For a tape outside a compiled function, the loop needs all variables as explicit inputs.
        weights, hidden = [], False
        if isinstance(rule, Foreign):  # custom points may hide one, as does a layer not yet built
            hidden = self._modulation.kind == "custom" or not getattr(self._detector, "built", True)
            weights = self.weights
        tensors = list(rule.tensors) or [backend.convert(w, w.dtype) for w in weights]

        def run(*values: Tensor) -> Sequence[Tensor]:
            given, own = dict(zip(inputs, values, strict=False)), values[len(inputs) :]
            if native and isinstance(rule, Foreign):
                return host.track_in_steps(recursion, rule, readout, size, **given)
            return recursion.track(rule.bound(own), readout, **given)

        def run_without_variables(*values: Tensor) -> Sequence[Tensor]:
            with keras.StatelessScope(list(zip(weights, values[len(inputs) :], strict=False))):
                return run(*values)

        if readout.hard or hidden or not backend.under_xla():
            return run(*inputs.values(), *tensors)
        return backend.recomputed(run_without_variables, *inputs.values(), *tensors)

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

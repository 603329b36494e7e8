"""What the adaptive layers share: their options and checks, and the choice of rule and engine."""

from collections.abc import Sequence
from typing import Any, ClassVar

import keras
from keras import ops

from .. import backend
from ..backend import Tensor
from ..detector import MBDFDetector
from ..layers import checks
from ..layers import engine as engines
from ..layers.base import Layer
from ..layers.detector import Detector
from ..layers.options import Setting
from ..layers.prepared import Prepared
from ..mbdf.equations import WIDE
from ..mbdf.plan import Format
from ..published import PublishedMBDFDetector
from .recursion import Recursion
from .rules import Detection, MBDFRule, PublishedRule, Rule, with_best_path
from .state import ADDED_ROWS
from .tensor import packets as packing
from .tensor.packets import Packets


class RLSLayer(Layer):
    """A layer that learns the channel from `y` and `pilots`, and can carry its `state`."""

    _complex_inputs = ("y", "pilots")
    _real_inputs: ClassVar[tuple[str, ...]] = ("prior", "state")

    forgetting_factor = Setting(lambda name, value: checks.number(name, value, 0, 1, above=True))
    colored_noise = Setting(checks.flag)
    return_state = Setting(checks.flag)

    def _add_rls(
        self, forgetting_factor: float, colored_noise: bool, return_state: bool, engine: str
    ) -> None:
        self.forgetting_factor, self.colored_noise = forgetting_factor, colored_noise
        self.return_state, self.engine = return_state, engines.checked(engine)
        self._config.add(engine=self.engine)

    def _cast(self, name: str, value: Any) -> Tensor:
        if name != "state":
            return super()._cast(name, value)
        kind = backend.dtype_of(value) if hasattr(value, "dtype") else type(value).__name__
        if kind != WIDE:
            raise TypeError(f"state must be the float64 tensor of an earlier call, got {kind}")
        return backend.convert(value, WIDE)

    def _recursion(
        self, num_antennas: int, num_streams: int, weigh_decisions: bool = False
    ) -> Recursion:
        """The options as they are now."""
        options = num_antennas, num_streams, self._rdtype, self._adapted_filters, weigh_decisions
        return Recursion(self.forgetting_factor, self.colored_noise, *options)

    @property
    def _adapted_filters(self) -> tuple[int, int] | None:
        """`Setup.filters`."""
        return None

    def _state_spec(self, batch: Sequence[int | None], y: Any, pilots: Any) -> keras.KerasTensor:
        size = self._recursion(y.shape[-1], pilots.shape[-1]).size
        return keras.KerasTensor((*batch, size), WIDE)

    def _check_packet(self, y: Any, pilots: Any, state: Any, slots: str, **fixed: int) -> None:
        """Check the shapes; `slots` names the time axis of `y`."""
        specs = {"y": (y.shape, (slots, "M")), "pilots": (pilots.shape, ("P", "num_streams"))}
        checks.shapes(specs, **fixed)
        antennas, (num_pilots, streams) = y.shape[-1], pilots.shape[-2:]
        if not antennas or not streams or num_pilots is None:
            raise ValueError(
                "the last axis of y and the last two of pilots must be known, with at least one "
                f"antenna and stream, got shapes {list(y.shape)} and {list(pilots.shape)}"
            )
        checks.count("the number of streams in pilots", streams, checks.MAX_STREAMS)
        if state is not None:
            name = "state (from a layer with the same sizes and options)"
            size = self._recursion(antennas, streams).size
            if tuple(state.shape)[-1:] == (size - ADDED_ROWS,):
                size -= ADDED_ROWS
            checks.shapes(specs | {name: (state.shape, ("size",))}, size=size)
        elif num_pilots < streams:
            raise ValueError(
                f"without a state, pilots must fill at least one slot per stream ({streams}), "
                f"got shape {list(pilots.shape)}"
            )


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
            sizes = {} if slots is None else {"T-P": slots - num_pilots}
            checks.shapes({"prior": (prior.shape, ("T-P", "num_streams", "values"))}, **sizes)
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
        if self._readout.hard:
            output = ops.stop_gradient(
                output if self._loop_format.hard else self._hard_output(output)
            )
        return (output, state) if self.return_state else output

    def _hard_output(self, soft: Tensor) -> Tensor:
        if self._readout.bits:
            return ops.cast(soft > 0.0, self._rdtype)
        return ops.cast(ops.argmax(ops.where(ops.isnan(soft), 0.0, soft), axis=-1), "int32")

    def compute_output_spec(self, y: Any, pilots: Any, prior: Any = None, state: Any = None) -> Any:
        """The shapes and dtypes of the output, for functional models."""
        batch = packing.batch_of(y, pilots, prior, state)
        slots = None if y.shape[-2] is None else y.shape[-2] - pilots.shape[-2]
        output = self._output_spec((*batch, slots))
        return (output, self._state_spec(batch, y, pilots)) if self.return_state else output

    def _detector_is(self, kind: Any) -> bool:
        """Whether the detector is of exactly this class, and has this layer's precision."""
        same = getattr(self._detector, "precision", None) == self.precision
        return same and type(self._detector) is kind

    @property
    def _loop_format(self) -> Format:
        """The output inside the loop. Where hard output follows from soft, the latter is used."""
        if (
            self._detector_is(MBDFDetector)
            and self._detector._readout.summed
            and self._readout.hard
        ):
            return self._readout.before_decision()
        return self._readout

    def _prepared_mbdf(self, y: Tensor, has_prior: bool) -> Prepared:
        prepared = self._detector._prepared(y.shape[-1], has_prior, y)
        return prepared.but(form=prepared.form.before_decision())

    def _rule(self, inputs: dict[str, Tensor]) -> Rule:
        """What detects a slot of this call. Our own detectors run inside the loop's kernel."""
        detector, y, has_prior = self._detector, inputs["y"], "prior" in inputs
        same_engine = getattr(detector, "engine", None) in ("auto", self.engine)
        if self._detector_is(MBDFDetector):
            if same_engine and not detector._needs_orders:
                return MBDFRule(self._prepared_mbdf(y, has_prior), self._rdtype)
            return Rule(self._call_mbdf, self._rdtype)
        published = self._detector_is(PublishedMBDFDetector) and same_engine
        if published and detector._variant.rule and not detector._averages:
            return PublishedRule(detector._prepared(has_prior, y), self._rdtype)
        return Rule(self._call_detector, self._rdtype)

    def _run(self, inputs: dict[str, Tensor]) -> Sequence[Tensor]:
        """The output in the `_loop_format` and the packed state, for flattened `inputs`."""
        y, readout, rule = inputs["y"], self._loop_format, self._rule(inputs)
        recursion = self._recursion(y.shape[-1], self.num_streams, self.weigh_decisions)
        native = engines.use_native(self.engine, y, rule.unsupported)
        if native and rule.tensors:
            slots = ops.shape(y)[1] - inputs["pilots"].shape[1]
            slot_shape = self._output_spec(()).shape if readout.hard else self._soft_shape
            shape = ops.shape(y)[0], slots, *slot_shape
            has_fixed_points = self._modulation.kind != "custom"
            return recursion.in_one_kernel(rule, readout, shape, inputs, has_fixed_points)

        # For a tape outside a compiled function, the loop needs all variables as explicit inputs.
        variables, hidden = [], False
        if not rule.tensors:  # custom points or an unbuilt layer may hide variables
            hidden = self._modulation.kind == "custom" or not getattr(self._detector, "built", True)
            variables = self.weights
        tensors = [*rule.tensors, *(backend.convert(w, w.dtype) for w in variables)]

        def run(*values: Tensor) -> Sequence[Tensor]:
            named = dict(zip(inputs, values, strict=False))
            with_weights = rule.with_tensors(values[len(inputs) :]) if rule.tensors else rule
            return (recursion.in_steps if native else recursion.on_tensors)(
                with_weights, readout, **named
            )

        def run_without_variables(*values: Tensor) -> Sequence[Tensor]:
            with keras.StatelessScope(list(zip(variables, values[len(inputs) :], strict=False))):
                return run(*values)

        if self._readout.hard or hidden or not backend.under_xla():
            return run(*inputs.values(), *tensors)
        return backend.recomputed(run_without_variables, *inputs.values(), *tensors)

    def _call_mbdf(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None) -> Detection:
        detector = self._detector
        y, h, s, _, order = detector._with_orders(y, h, s, prior, detector._needs_orders)

        def run(prepared: Prepared, prior: Tensor | None) -> Tensor:
            return prepared.run(detector.engine, y, h, s, prior, order)

        return with_best_path(self._prepared_mbdf(y, prior is not None), run, prior)

    def _call_detector(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None) -> Detection:
        """The checked output of any other detector."""
        output = self._detector(y, h, s, *([] if prior is None else [prior]))
        expected = self._output_spec((y.shape[0],)).shape
        if len(output.shape) != len(expected) or any(
            a not in (None, b) for a, b in zip(output.shape[1:], expected[1:], strict=True)
        ):
            raise ValueError(
                f"detector must return shape {list(expected)} to fit output, hard_out and the "
                f"constellation, got {list(output.shape)}"
            )
        output = backend.convert(output, self._readout.output_dtype)
        return backend.with_shape(output, expected), None

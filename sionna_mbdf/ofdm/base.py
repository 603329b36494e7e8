"""What the two grid layers share: their arguments, their state and the course of a call."""

import inspect
from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
from keras import ops
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import ResourceGrid

from .. import backend
from ..backend import Tensor
from ..engines.tensor import lanes
from ..layers import checks
from ..layers.base import Layer, is_symbolic
from . import engines, grids, shapes, transmitters
from .formats import Format
from .layout import Layout, Link


def _is_sorted(order: np.ndarray) -> bool:
    return np.array_equal(order, np.arange(len(order)))


def _permuted(x: Tensor, order: np.ndarray) -> Tensor:
    """The streams `order` of `x` [batch,N,...]."""
    if len(order) == x.shape[1] and _is_sorted(order):
        return x
    return ops.take(x, lanes.constant(order, x, 0, "int32"), axis=1)


def _of_detectors(name: str) -> Any:
    """A property that reads a weight of a layer's `detector`, and sets that of all `detectors`."""

    def assign(layer: "_GridDetector", value: Any) -> None:
        for detector in layer.detectors:
            if not hasattr(detector, name):
                raise TypeError(f"{name} cannot be set: {type(detector).__name__} has none")
        for detector in layer.detectors:
            setattr(detector, name, value)

    doc = f"The `{name}` of `detector`. Assign to set that of all `detectors`."
    return property(lambda layer: getattr(layer.detector, name), assign, doc=doc)


class _GridDetector(Layer):
    """A detector of vectors behind the grid's front end."""

    _complex_inputs = ("y", "h_hat")
    _real_inputs = ("prior", "err_var", "no")

    beta, noise_scale, llr_scale = map(_of_detectors, ("beta", "noise_scale", "llr_scale"))

    def __init__(
        self,
        output: str,
        demapping_method: str,
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | Sequence[int] | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        precision: str | None = None,
        *,
        detector: Any = None,
        **options: Any,
    ) -> None:
        grids.check(resource_grid, stream_management)
        common = {name: options.pop(name) for name in ("name", "trainable") if name in options}
        arguments = {
            "output": output,
            "demapping_method": demapping_method,
            "constellation_type": constellation_type,
            "num_bits_per_symbol": num_bits_per_symbol,
            "constellation": constellation,
            "hard_out": checks.flag("hard_out", hard_out),
            "precision": precision,
        }
        first, *others = transmitters.detectors(stream_management, detector, arguments, options)
        super().__init__(first.precision, **common)
        self.detector = first
        self._other_detectors = others or None
        if not self.trainable:
            for each in self.detectors:
                each.trainable = False
        self._config.add(output=output, demapping_method=demapping_method)
        self._link = Link(resource_grid, stream_management, shared=not others)
        self._format = Format(
            output == "bit",
            first.get_config()["hard_out"],
            transmitters.num_bits(stream_management, self.detectors),
            int(resource_grid.num_tx),
            int(resource_grid.num_streams_per_tx),
            self._link.layouts()[0].num_data_symbols,
        )

    @property
    def resource_grid(self) -> ResourceGrid:
        """The resource grid, with its pilot pattern."""
        return self._link.grid

    @property
    def stream_management(self) -> StreamManagement:
        """Which receiver detects which streams."""
        return self._link.streams

    @property
    def num_bits_per_symbol(self) -> int | tuple[int, ...]:
        """One number or, where output and prior are lists, one per transmitter."""
        return self._format.num_bits

    @property
    def detectors(self) -> tuple[Any, ...]:
        """`detector` alone or, if the receivers' modulations differ, one for each receiver."""
        return self.detector, *(self._other_detectors or ())

    def _is_real(self, name: str, value: Any) -> bool:
        return name in self._real_inputs and not (name == "no" and shapes.is_covariance(value))

    def _cast(self, name: str, value: Any) -> Any:
        cast = super()._cast
        if name == "prior" and self._format.is_list and isinstance(value, list | tuple):
            return [x if x is None or is_symbolic(x) else cast(name, x) for x in value]
        return cast(name, value)

    def _check(self, y: Any, h_hat: Any, err_var: Any, no: Any, **more: Any) -> None:
        shapes.check(self._sizes(y, h_hat), y, h_hat, err_var, no)
        self._batch_size(y, h_hat, err_var, no, **more)

    def _sizes(self, y: Any, h_hat: Any) -> shapes.Sizes:
        return shapes.axis_sizes(self.resource_grid, self.stream_management.num_rx, y, h_hat)

    def _batch_size(
        self, y: Any, h_hat: Any, err_var: Any, no: Any, prior: Any = None, dynamic: bool = False
    ) -> Any:
        """The batch size of the output; if unknown, a tensor if `dynamic`, or `None`."""
        priors = {} if prior is None else self._format.checked_priors(prior)
        return shapes.batch_size(shapes.batched(y, h_hat, err_var, no) | priors, dynamic)

    def _layouts(self) -> list[Layout]:
        """The layout for each detector; an error if the link was changed beyond what they fit."""
        layouts, streams = self._link.layouts(), self.stream_management
        present = layouts[0].num_data_symbols, layouts[0].num_own
        built = self._format.num_data_symbols, self.detector.num_streams
        if (
            present != built
            or transmitters.num_bits(streams, self.detectors) != self._format.num_bits
        ):
            raise ValueError(
                "resource_grid and stream_management were changed and must still give each "
                f"receiver the same modulations and (data symbols, streams) = {built}, got "
                f"{present} with rx_tx_association={streams.rx_tx_association.tolist()}; build a "
                "new layer"
            )
        return layouts

    def _run(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor, prior: Any = None) -> Any:
        form, layouts, inputs = self._format, self._layouts(), (y, h_hat, err_var, no)
        sizes, batch = self._sizes(y, h_hat), self._batch_size(*inputs, prior)
        pilots = None
        if any(layout.has_known_streams for layout in layouts):
            pilots = backend.convert(self.resource_grid.pilot_pattern.pilots, self._cdtype)
            pilots = backend.follow(pilots, y)
        order = np.concatenate([layout.own for layout in layouts])
        if not form.is_list and len(layouts) == 1 and _is_sorted(order):  # nothing to rearrange
            task = engines.Task(layouts[0], sizes, form.shapes()[0])
            if prior is not None:
                prior = backend.with_shape(prior, (prior.shape[0], *form.shapes(soft=True)[0]))
            result = engines.detect(self.detector, task, inputs, pilots, prior)
            return backend.with_shape(result, (batch, *task.shape))

        if prior is not None:
            size = self._batch_size(*inputs, prior, dynamic=True)
            prior = keras.tree.map_structure(lambda x: backend.follow(x, y), prior)
            prior = form.by_stream(prior, size)
        parts = []
        for detector, layout in zip(self.detectors, layouts, strict=True):
            width = form.width(detector.num_bits_per_symbol)
            shape = len(layout.own), form.num_data_symbols, width
            task = engines.Task(layout, sizes, shape if form.has_width else shape[:2])
            their_prior = None if prior is None else _permuted(prior, layout.own)[..., :width]
            result = engines.detect(detector, task, inputs, pilots, their_prior)
            parts.append(form.padded(result) if form.has_width else result)
        result = ops.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
        return form.by_transmitter(_permuted(result, np.argsort(order)), batch)

    def compute_output_spec(self, *args: Any, **kwargs: Any) -> Any:
        """The shape and dtype of the output, for functional models."""
        inputs = inspect.signature(self.call).bind(*args, **kwargs).arguments
        form, batch = self._format, self._batch_size(**inputs)
        dtype = self._rdtype if form.has_width else "int32"
        specs = [keras.KerasTensor((batch, *shape), dtype) for shape in form.shapes()]
        return specs if form.is_list else specs[0]

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with the grid, its pilots and the streams."""
        saved = [keras.saving.serialize_keras_object(each) for each in self.detectors]
        return super().get_config() | {
            "resource_grid": grids.grid_config(self.resource_grid),
            "stream_management": grids.streams_config(self.stream_management),
            "detector": saved if self._other_detectors else saved[0],
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """Undo `get_config`."""
        objects = {
            "resource_grid": grids.grid_from_config(config["resource_grid"]),
            "stream_management": StreamManagement(**config["stream_management"]),
            "detector": keras.saving.deserialize_keras_object(config["detector"]),
        }
        return cls(**(config | objects))

"""Multi-branch detection on an OFDM resource grid."""

import inspect
from types import SimpleNamespace
from typing import Any, Self

import keras
from keras import ops
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import OFDMDetector, OFDMDetectorWithPrior, ResourceGrid

from .. import backend
from ..backend import Tensor, sionna_versions
from ..core import lanes
from ..detector import MBDFDetector as _VectorDetector
from ..layers import checks
from ..layers.base import Layer
from ..layers.detector import Detector
from . import grids

__all__ = ["MBDFDetector", "MBDFDetectorWithPrior"]

# A package of their own, since Keras files tell layers apart by package and class name.
_register = keras.saving.register_keras_serializable(package="sionna_mbdf.ofdm")


def _check_ready(detector: Any, options: dict[str, Any], **given: Any) -> None:
    """Refuse a ready detector that contradicts the other arguments (`None`: not given)."""
    if not isinstance(detector, Detector) or "s" not in inspect.signature(detector.call).parameters:
        raise TypeError(
            f"detector must be a detector layer of sionna_mbdf that takes (y, h, s), "
            f"got {detector!r}"
        )
    for name, value in options.items():
        if value is not None:
            raise TypeError(f"{name}={value!r} cannot go with detector=; give it to that detector")
    own = detector.get_config()
    for name, value in given.items():
        if value is not None and own[name] != value:
            raise ValueError(f"detector must have {name}={value!r}, got {name}={own[name]!r}")


def _fits(shape: checks.Shape, full: checks.Shape) -> bool:
    """Whether `shape` broadcasts to `full`, axis by axis."""
    pairs = zip(shape, full, strict=False)
    return len(shape) <= len(full) and all(a in (1, b, None) or b is None for a, b in pairs)


class _GridDetector(Layer):
    """Sionna's OFDM wrapper around a detector layer, with that layer in sight of Keras."""

    _complex_inputs = ("y", "h_hat")
    _real_inputs = ("prior", "err_var", "no")

    def __init__(
        self,
        output: str,
        demapping_method: str,
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        precision: str | None = None,
        *,
        detector: Any = None,
        **options: Any,
    ) -> None:
        grids.check(resource_grid, stream_management)
        if tuple(getattr(num_bits_per_symbol, "shape", (0,))) in ((), (1,)):
            # A `PUSCHConfig` may give this number as a tensor.
            num_bits_per_symbol = backend.to_numpy(num_bits_per_symbol).item()
        common = {name: options.pop(name) for name in ("name", "trainable") if name in options}
        arguments: dict[str, Any] = {
            "output": output,
            "demapping_method": demapping_method,
            "num_streams": stream_management.num_streams_per_rx,
            "constellation_type": constellation_type,
            "num_bits_per_symbol": num_bits_per_symbol,
            "hard_out": checks.flag("hard_out", hard_out),
            "precision": precision,
        }
        if detector is None:
            detector = _VectorDetector(constellation=constellation, **arguments, **options)
        else:
            arguments["hard_out"] = hard_out or None
            _check_ready(detector, options | {"constellation": constellation}, **arguments)
        super().__init__(detector.precision, **common)
        self.detector = detector
        if not self.trainable:
            detector.trainable = False
        self._config.add(output=output, demapping_method=demapping_method)
        self._bits, self._hard = output == "bit", detector.get_config()["hard_out"]
        # Sionna 2's objects are PyTorch modules, which Keras would wrap and write to its files.
        self._link = SimpleNamespace(grid=resource_grid, streams=stream_management)
        self._link.block = self._wrap(
            self._detect,
            output,
            resource_grid,
            stream_management,
            precision=self.precision,
            **sionna_versions.beside(resource_grid),
        )
        self._num_data_symbols = int(resource_grid.num_data_symbols)

    @property
    def resource_grid(self) -> ResourceGrid:
        """The resource grid, with its pilot pattern."""
        return self._link.grid

    @property
    def stream_management(self) -> StreamManagement:
        """Which receiver detects which streams."""
        return self._link.streams

    @property
    def beta(self) -> Tensor:
        """The feedback weights of `detector`. Assign to set them."""
        return self.detector.beta

    @beta.setter
    def beta(self, value: Any) -> None:
        if not hasattr(self.detector, "beta"):
            raise TypeError(f"beta cannot be set: {type(self.detector).__name__} has none")
        self.detector.beta = value

    def _wrap(self, *args: Any, **kwargs: Any) -> Any:
        return OFDMDetector(*args, **kwargs)

    def _detect(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None = None) -> Tensor:
        """Detect every resource element; the leading axes are [batch, num_rx, symbol, carrier]."""
        h = backend.with_shape(h, (*y.shape, self.detector.num_streams))
        s = backend.with_shape(s, (*y.shape, y.shape[-1]))
        if prior is None:
            return self.detector(y, h, s)
        # Sionna hands each receiver the priors of all streams.
        ids = lanes.constant(self.stream_management.rx_stream_ids, y, 0, "int32")
        prior = ops.transpose(ops.take(prior[:, 0], ids, axis=3), (0, 3, 1, 2, 4, 5))
        return self.detector(y, h, s, prior)

    def _shape(self, batch: int | None, soft: bool = True) -> tuple[int | None, ...]:
        """The shape of a prior and of the output."""
        grid, bits = self.resource_grid, self.detector.num_bits_per_symbol
        streams = (batch, int(grid.num_tx), int(grid.num_streams_per_tx))
        if self._bits:
            return (*streams, self._num_data_symbols * bits)
        return (*streams, self._num_data_symbols, 2**bits)[: 5 if soft else 4]

    def _check(self, y: Any, h_hat: Any, err_var: Any, no: Any, **more: Any) -> None:
        inputs = {"y": y, "h_hat": h_hat, "err_var": err_var, "no": no, **more}
        for name, value in inputs.items():
            if value is None:
                raise TypeError(f"{name} must be a tensor or an array, got None")
        grid = self.resource_grid
        receivers = ("batch_size", "num_rx", "num_rx_ant")
        senders = ("num_tx", "num_streams_per_tx")
        values = ("num_coded_bits",) if self._bits else ("num_data_symbols", "num_points")
        axes = {
            "y": (*receivers, "num_ofdm_symbols", "fft_size"),
            "h_hat": (*receivers, *senders, "num_ofdm_symbols", "num_effective_subcarriers"),
        } | ({"prior": ("batch_size", *senders, *values)} if more else {})
        for name, own in axes.items():
            if len(inputs[name].shape) != len(own):
                raise ValueError(
                    f"{name} must have shape [{','.join(own)}], got {list(inputs[name].shape)}"
                )
        fixed = {a: getattr(grid, a) for a in (*axes["y"][3:], *axes["h_hat"][3:])}
        fixed |= dict(zip(values, self._shape(None)[3:], strict=True))
        checks.shapes(
            {name: (inputs[name].shape, own) for name, own in axes.items()},
            num_rx=self.stream_management.num_rx,
            **{axis: int(size) for axis, size in fixed.items()},
        )
        if not _fits(tuple(err_var.shape)[::-1], tuple(h_hat.shape)[::-1]):
            raise ValueError(
                f"err_var must broadcast to the shape of h_hat, {list(h_hat.shape)}, "
                f"got {list(err_var.shape)}"
            )
        if not _fits(tuple(no.shape), tuple(y.shape)[:3]):
            raise ValueError(
                f"no must have shape [{','.join(receivers)}] = {list(y.shape[:3])} or its first "
                f"axes, got {list(no.shape)}"
            )

    def _run(self, y: Tensor, h_hat: Tensor, *others: Tensor) -> Tensor:
        result = self._link.block(y, h_hat, *others)
        return backend.with_shape(result, self._shape(y.shape[0], soft=not self._hard))

    def compute_output_spec(self, y: Any, *args: Any, **kwargs: Any) -> keras.KerasTensor:
        """The shape and dtype of the output, for functional models."""
        dtype = "int32" if self._hard and not self._bits else self._rdtype
        return keras.KerasTensor(self._shape(y.shape[0], soft=not self._hard), dtype)

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with the grid, its pilots and the streams."""
        return super().get_config() | {
            "resource_grid": grids.grid_config(self.resource_grid),
            "stream_management": grids.streams_config(self.stream_management),
            "detector": keras.saving.serialize_keras_object(self.detector),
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


@_register
class MBDFDetector(_GridDetector):
    r"""Multi-branch MMSE decision-feedback detection of an OFDM resource grid.

    On each resource element a receiver sees :math:`y = \hat{H}x + n`. The covariance of
    :math:`n` holds the noise, the channel estimation error and the streams meant for other
    receivers. The layer stands wherever one of Sionna's OFDM detectors does, for example as the
    `mimo_detector` of a `PUSCHReceiver`.

    Parameters
    ----------
    output : "bit" or "symbol"
    demapping_method : "app" or "maxlog"
    resource_grid : sionna.phy.ofdm.ResourceGrid
    stream_management : sionna.phy.mimo.StreamManagement
    constellation_type, num_bits_per_symbol, constellation, hard_out, precision
        As for `sionna_mbdf.MBDFDetector`.
    detector : optional
        A ready detector layer of this package, to use in place of a new
        `sionna_mbdf.MBDFDetector`. It brings its own constellation, `hard_out` and precision.
    **options
        Keyword options of `sionna_mbdf.MBDFDetector`, such as `num_branches` or `beta`.

    Input
    -----
    y : [batch_size,num_rx,num_rx_ant,num_ofdm_symbols,fft_size], complex
    h_hat : [batch_size,num_rx,num_rx_ant,num_tx,num_streams_per_tx,num_ofdm_symbols,
        num_effective_subcarriers], complex
    err_var : float, broadcastable to `h_hat`
        Variance of the channel estimation error.
    no : [batch_size,num_rx,num_rx_ant] or its first axes, float

    Output
    ------
    [batch_size,num_tx,num_streams_per_tx,num_data_symbols*num_bits_per_symbol], float
        LLRs or hard bits, for `output="bit"`.
    [batch_size,num_tx,num_streams_per_tx,num_data_symbols,num_points], float
        Log-probabilities, for `output="symbol"`; with `hard_out`, int32 indices and no last axis.

    Examples
    --------
    >>> import numpy as np
    >>> grid = ResourceGrid(1, 2, 30e3)
    >>> streams = StreamManagement(np.ones((1, 1)), 1)
    >>> detector = MBDFDetector("bit", "app", grid, streams, "qam", 2, hard_out=True)
    >>> y = np.reshape([-1 + 1j, 1 - 1j], (1, 1, 1, 1, 2)) / np.sqrt(2)
    >>> np.array(detector(y, np.ones((1, 1, 1, 1, 1, 1, 2)), 0.0, 0.1)).tolist()
    [[[[1.0, 0.0, 0.0, 1.0]]]]
    """

    def call(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> Tensor:
        """Detect the data symbols in `y`; the class docstring gives the shapes."""
        return self._run(y, h_hat, err_var, no)


@_register
class MBDFDetectorWithPrior(_GridDetector):
    """`MBDFDetector` with prior knowledge of the data, for iterative receivers.

    The parameters are those of `MBDFDetector`. Soft output is extrinsic, unless the option
    `extrinsic=False` is given. With several receivers, each uses the priors of its own streams.

    Input
    -----
    y, h_hat
        As for `MBDFDetector`.
    prior : float, in the shape of the soft output
        LLRs for `output="bit"`, logits for `output="symbol"`.
    err_var, no
        As for `MBDFDetector`.

    Output
    ------
    As for `MBDFDetector`.
    """

    def _wrap(self, *args: Any, **kwargs: Any) -> Any:
        # The wrapper reads only the size of its constellation, and PAM comes in every size.
        return OFDMDetectorWithPrior(*args, "pam", self.detector.num_bits_per_symbol, **kwargs)

    def call(self, y: Tensor, h_hat: Tensor, prior: Tensor, err_var: Tensor, no: Tensor) -> Tensor:
        """Detect the data symbols in `y`; the class docstring gives the shapes."""
        return self._run(y, h_hat, prior, err_var, no)

"""The PUSCH receiver: channel estimation, detection and decoding put together."""

import functools
import json
import math
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, Self

import keras
import numpy as np
from keras import ops
from sionna.phy.channel import time_to_ofdm_channel
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import OFDMDemodulator, ResourceGrid

from .. import backend, ofdm
from ..backend import Tensor, sionna_versions
from ..engines import arrays
from ..engines.arrays import Array
from ..engines.tensor import lanes
from ..fec.ldpc import redundancy_versions
from ..fec.standard import as_number
from ..iterative import saved_blocks
from ..layers import checks
from ..layers import engine as engines
from ..layers.base import Layer
from ..layers.detector import Detector
from ..layers.options import Setting
from ..ofdm import grids, shapes
from ..ofdm.engines import detect_prepared
from ..ofdm.estimator import by_antenna
from . import attempts, chain, uplink

_PARTS = ("channel_estimator", "mimo_detector", "tb_decoder")


@keras.saving.register_keras_serializable(package="sionna_mbdf.nr")
class PUSCHReceiver(Layer):
    r"""Stands in for Sionna's `PUSCHReceiver`, and learns from each slot what it is not told.

    With its default parts it estimates the covariance of noise and interference, and follows a
    moving channel by its own decisions. A slot that fails its CRC gets further attempts.

    Parameters
    ----------
    pusch_transmitter : sionna.phy.nr.PUSCHTransmitter or PUSCHConfig, or a list of one kind
        The receiver follows a transmitter as it is, and for a configuration the standard. A list
        serves users with different MCS. They must agree in their allocation, slot, number of layers
        and DMRS positions. Their users count in the order of the list.
    channel_estimator : None, "perfect" or a block
        By default `ofdm.AdaptiveEstimator`. Any other needs `no`, and takes the noise for white.
    mimo_detector : optional
        An OFDM detector of bits; by default `ofdm.MBDFDetector`. Behind the default estimator, it
        gets whitened inputs. To iterate, one of Sionna's must take a prior.
    tb_decoder : optional
        By default `fec.TBDecoder`. Where the output is a list, a list with one for each user.
    return_tb_crc_status, stream_management, input_domain, l_min, precision, device
        As for Sionna's receiver.
    num_iter : int
        Passes through detector and decoder. After the first, the decoder's decisions serve as the
        prior, and correct the channel and the covariance.
    doppler : float
        A hint, as for `ofdm.AdaptiveInterpolator`, if the slot has a single DMRS position.
    return_llrs : bool
        Do not decode, and return the LLRs [batch_size,num_tx,num_coded_bits] that the pilots'
        estimate gives, for training or HARQ. It can be assigned.
    rv : int
        The slot's redundancy version, from 0 to 3. It can be assigned, or given in the call.
    **options
        Options of the default detector, such as `num_branches` or `beta`.

    Input
    -----
    y : [batch_size,num_rx,num_rx_ant,num_ofdm_symbols,fft_size], complex
        For `input_domain="time"`, [batch_size,num_rx,num_rx_ant,num_time_samples+l_max-l_min].
    no : optional, [batch_size,num_rx,num_rx_ant] or its first axes, float
        For the default estimator, a hint.
    h : complex, as for Sionna's receiver
        The channel of all antenna ports, for `channel_estimator="perfect"`.

    Output
    ------
    b_hat : [batch_size,num_tx,tb_size], float
    tb_crc_status : [batch_size,num_tx], bool, if `return_tb_crc_status`
        For a list of transmitters, or of configurations with different MCS, each is a list.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter
    >>> transmitter = PUSCHTransmitter(PUSCHConfig())
    >>> x, bits = transmitter(2)
    >>> np.array_equal(PUSCHReceiver(transmitter)(0.5j * x), bits)
    True
    """

    _complex_inputs = ("y", "h")
    _real_inputs = ("no",)

    return_llrs = Setting(checks.flag)
    rv = Setting(lambda name, value: checks.count(name, value, 3, least=0))

    def __init__(
        self,
        pusch_transmitter: Any,
        channel_estimator: Any = None,
        mimo_detector: Any = None,
        tb_decoder: Any = None,
        return_tb_crc_status: bool = False,
        stream_management: StreamManagement | None = None,
        input_domain: str = "freq",
        l_min: int | None = None,
        precision: str | None = None,
        device: str | None = None,
        *,
        num_iter: int = 1,
        doppler: float = 0.0,
        return_llrs: bool = False,
        rv: int = 0,
        **options: Any,
    ) -> None:
        keras_options = {k: options.pop(k) for k in ("name", "trainable") if k in options}
        super().__init__(precision, **keras_options)
        users = uplink.describe(pusch_transmitter)
        common = {"precision": self.precision} | sionna_versions.on(self.device)
        grid, streams = grids.grid_from_config(users["grid"] | common), stream_management
        if streams is None:
            streams = StreamManagement(np.ones((1, grid.num_tx), int), grid.num_streams_per_tx)
        grids.check(grid, streams)
        codes = uplink.codes_by_decoder(users)
        num_bits = [code["num_bits_per_symbol"] for code in codes]
        # Out of Keras's sight, so that weight files do not depend on how the parts are joined.
        parts = self._blocks = SimpleNamespace(users=users, grid=grid, streams=streams)
        parts.estimator = parts.estimator_argument = channel_estimator
        parts.num_rx, parts.l_min, parts.precoders = streams.num_rx, None, None

        if checks.option("input_domain", input_domain, ("freq", "time")) == "time":
            parts.l_min = checks.count("l_min", as_number(l_min), 0, -grid.fft_size)
            prefix = int(grid.cyclic_prefix_length)
            parts.demodulator = OFDMDemodulator(grid.fft_size, parts.l_min, prefix, **common)
        if channel_estimator is None:
            settings = {"return_covariance": False, "engine": options.get("engine", "auto")}
            parts.estimator = ofdm.AdaptiveEstimator(
                grid, doppler, precision, is_dmrs=True, **settings
            )
        elif doppler:
            raise TypeError(f"doppler={doppler!r} cannot go with a channel_estimator of your own")
        elif not callable(channel_estimator):
            checks.option("channel_estimator, if not a block,", channel_estimator, ["perfect"])
            parts.precoders = uplink.precoders(users)
        if isinstance(options.get("detector"), ofdm.MBDFDetector | ofdm.MBDFDetectorWithPrior):
            raise TypeError("detector must work on vectors; give this layer as mimo_detector=")
        if mimo_detector is None:
            modulation = "qam", num_bits if users["listed"] else num_bits[0], None
            layout = "bit", "app", grid, streams
            mimo_detector = ofdm.MBDFDetector(*layout, *modulation, False, precision, **options)
        elif isinstance(mimo_detector, Detector):
            raise TypeError("mimo_detector must work on a grid; give this layer as detector=")
        elif options:
            raise TypeError(f"{', '.join(options)} cannot go with mimo_detector; give it to that")
        if tb_decoder is None:
            tb_decoder = [uplink.decoder(code, common) for code in codes]
        decoders = list(tb_decoder) if isinstance(tb_decoder, list | tuple) else [tb_decoder]
        if len(decoders) != len(codes):
            raise ValueError(f"tb_decoder must be {len(codes)} decoder(s), got {tb_decoder!r}")

        if callable(channel_estimator):
            self._adopt("channel_estimator", parts.estimator)
        self._adopt("mimo_detector", mimo_detector)
        self._adopt("tb_decoder", *decoders)
        parts.detector, parts.decoders = mimo_detector, decoders
        self._config.add(
            pusch_transmitter=users,
            return_tb_crc_status=checks.flag("return_tb_crc_status", return_tb_crc_status),
            stream_management=grids.streams_config(streams),
            input_domain=input_domain,
            l_min=parts.l_min,
            num_iter=checks.count("num_iter", num_iter),
            doppler=float(doppler),
        )
        parts.adapts = channel_estimator is None and attempts.can_use(mimo_detector, decoders)
        parts.chain = chain.Chain(mimo_detector, self.tb_decoder, num_bits)
        if not parts.adapts:
            parts.chain.iterate(num_iter)
        self.return_llrs, self.rv = return_llrs, rv
        if not keras_options.get("trainable", True):
            self.trainable = False  # again, so that it reaches the parts

    def _adopt(self, name: str, *blocks: Any) -> None:
        """Make the weights of `blocks` this layer's."""
        for i, block in enumerate(blocks):
            if not callable(block):
                raise TypeError(f"{name} must be None, a layer or a block, got {block!r}")
            if (precision := getattr(block, "precision", self.precision)) != self.precision:
                raise ValueError(
                    f"{name} must have precision={self.precision!r}, got {precision!r}"
                )
            if isinstance(block, keras.layers.Layer):
                setattr(self, f"_{name}" + f"_{i}" * (i > 0), block)
            else:
                self._hold(f"{name}_{i}", block)

    @property
    def resource_grid(self) -> ResourceGrid:
        """The resource grid of all users."""
        return self._blocks.grid

    @property
    def channel_estimator(self) -> Any:
        """The channel estimator, or "perfect"."""
        return self._blocks.estimator

    @property
    def mimo_detector(self) -> Any:
        """The detector, which has `beta` and `noise_scale`."""
        return self._blocks.detector

    @property
    def tb_decoder(self) -> Any:
        """The decoder or, for a list of transmitters, a tuple with one for each user."""
        decoders = self._blocks.decoders
        return tuple(decoders) if self._blocks.users["listed"] else decoders[0]

    def _check(self, y: Any, no: Any = None, h: Any = None, rv: Any = None) -> None:
        parts = self._blocks
        if no is None and parts.estimator_argument is not None:
            raise TypeError("no must be given, unless channel_estimator is the default; got None")
        if h is None and parts.precoders is not None:
            raise TypeError("h must be a tensor or an array, got None")
        if self.return_llrs and chain.takes_prior(parts.detector):
            raise ValueError("return_llrs=True needs a mimo_detector that takes no prior")
        first, on_grid = ("batch_size", "num_rx", "num_rx_ant"), ("num_ofdm_symbols", "fft_size")
        sizes = {"num_rx": parts.num_rx} | {axis: getattr(parts.grid, axis) for axis in on_grid}
        last = on_grid if parts.l_min is None else ("num_samples", "num_taps")
        shapes.check_axes("y", y.shape, first + last[: 1 + (parts.l_min is None)], sizes)
        sizes |= {"batch_size": y.shape[0], "num_rx_ant": y.shape[2]}
        if no is not None:
            shapes.check_axes("no", no.shape, first[: len(no.shape)], sizes, shared=first)
        if parts.l_min is not None and (y.shape[3] or math.inf) < parts.grid.num_time_samples:
            raise ValueError(
                f"y must have at least the slot's {parts.grid.num_time_samples} samples, got "
                f"shape {list(y.shape)}"
            )
        if parts.precoders is not None:
            sizes["num_tx"], sizes["num_tx_ant"], _ = parts.precoders.shape
            axes = *first, "num_tx", "num_tx_ant", *last
            shapes.check_axes("h", h.shape, axes, sizes, shared=("batch_size", *last))

    def _on_grid(self, y: Tensor) -> Tensor:
        parts = self._blocks
        if parts.l_min is None:
            return y
        return parts.demodulator(y[..., : parts.grid.num_time_samples])  # less the channel's tail

    def _detector_inputs(self, y: Tensor, no: Tensor, h: Tensor | None) -> tuple[Tensor, ...]:
        parts = self._blocks
        if parts.estimator_argument is None:
            return *parts.estimator._whitened(y, no), backend.constant(1, self._rdtype, y)
        if parts.precoders is None:
            return y, *parts.estimator(y, no), no
        if parts.l_min is not None:
            h = time_to_ofdm_channel(h, parts.grid, parts.l_min)
        w = lanes.constant(parts.precoders, y, 0)
        return y, ops.einsum("brmtaof,tal->brmtlof", h, w), ops.zeros((), self._rdtype), no

    def _pack_outputs(self, results: list[Any]) -> Any:
        """The output, from each transmitter's bits or LLRs and, after decoding, CRC status."""
        outputs = tuple(x if self._blocks.users["listed"] else x[0] for x in results)
        with_status = self._config.values["return_tb_crc_status"] and not self.return_llrs
        return outputs if with_status else outputs[0]

    def _attempt(self, y: Tensor, no: Tensor | None, rv: int) -> list[Any]:
        """Each decoder's bits, and each one's CRC status, from `attempts`."""
        parts, (layout,) = self._blocks, self._blocks.detector._layouts()
        detector, codes = parts.detector.detector, uplink.codes_by_decoder(parts.users)
        prepared = detector._prepared(y.shape[2], False, y)
        bare, num_iter = prepared.but(tensors=[]), self._config.values["num_iter"]

        def receive(y: Array, no: Array | None, *weights: Array) -> list[Array]:
            detect = functools.partial(detect_prepared, bare, layout, weights)
            run = attempts.Attempts(parts.estimator._model, detect, parts.decoders, codes, rv)
            return run(y, by_antenna(no, y), num_iter)

        sizes = [(backend.shape_of(y)[0], len(x["n_rnti"]), x["target_tb_size"]) for x in codes]
        outputs = [(x, self._rdtype) for x in sizes] + [(x[:2], "bool") for x in sizes]
        inputs = [x if x is None else ops.stop_gradient(x) for x in (y, no, *prepared.tensors)]
        results = arrays.run(receive, inputs, outputs, engines.use_native(detector.engine, y))
        return [results[: len(codes)], results[len(codes) :]]

    def measure(self, y: Any, no: Any = None) -> tuple[Tensor, Tensor]:
        """Each layer's SINR after detection, and the level of noise and interference.

        `y` and `no` are as in a call. Both results are linear, and come from the pilots. The SINR
        [batch_size,num_tx,num_layers] is that behind an LMMSE filter, with the error of the channel
        estimate, as the value of a flat channel of the same capacity. The level
        [batch_size,num_rx,num_rx_ant] is the mean over the band.
        """
        parts = self._blocks
        if parts.estimator_argument is not None:
            raise TypeError(f"measure needs the default channel_estimator, got {parts.estimator!r}")
        y = self._cast("y", y)
        no = None if no is None else backend.follow(self._cast("no", no), y)
        with backend.scope(y):
            self._check(y, no)
            sinr, level = parts.estimator._quality(self._on_grid(y), no)
            association = np.asarray(parts.streams.stream_association)
            return ops.sum(sinr * lanes.constant(association, sinr, 0), axis=1), level

    def call(
        self, y: Tensor, no: Tensor | None = None, h: Tensor | None = None, rv: Any = None
    ) -> Any:
        """Estimate, detect and decode; the class docstring gives the shapes."""
        users, y = self._blocks.users, self._on_grid(y)
        if isinstance(rv, list | tuple):
            raise TypeError(f"rv must be that of one slot, got {rv}; tb_decoder combines several")
        (version,) = redundancy_versions([self.rv if rv is None else rv])
        if self.return_llrs:
            results = [self._blocks.chain.llrs(self._detector_inputs(y, no, h))]
        elif self._blocks.adapts:
            results = self._attempt(y, no, version)
        else:
            results = self._blocks.chain.decode(self._detector_inputs(y, no, h), version)
        if users["listed"]:
            ends = np.cumsum([0] + [len(code["n_rnti"]) for code in users["codes"]])
            results = [[ops.concatenate(x[a:b], 1) for a, b in pairwise(ends)] for x in results]
        return self._pack_outputs(results)

    def compute_output_spec(self, y: Any, no: Any = None, h: Any = None, rv: Any = None) -> Any:
        """The shapes and dtypes of the output, for functional models."""
        codes = self._blocks.users["codes"]
        last = "num_coded_bits" if self.return_llrs else "target_tb_size"
        sizes = [(y.shape[0], len(code["n_rnti"]), code[last]) for code in codes]
        bits = [keras.KerasTensor(shape, self._rdtype) for shape in sizes]
        return self._pack_outputs([bits, [keras.KerasTensor(x[:2], "bool") for x in sizes]])

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with the users, the grid and the parts."""
        parts = self._blocks
        blocks = parts.estimator_argument, parts.detector, parts.decoders
        saved = [x if isinstance(x, str) else saved_blocks.serialize(x) for x in blocks]
        return json.loads(json.dumps(super().get_config())) | dict(zip(_PARTS, saved, strict=True))

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """Undo `get_config`."""
        objects = {name: saved_blocks.deserialize(config[name]) for name in _PARTS}
        objects["stream_management"] = StreamManagement(**config["stream_management"])
        return cls(**(config | objects))

"""The detectors of an iterative receiver behind one interface.

Whatever a detector's own layout, priors and LLRs here are [...,T,K,m]: T symbols of m bits on
each of K streams, with zeros where a stream has fewer. On an OFDM grid the transmitters are the
last batch axis.
"""

import inspect
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops
from sionna.phy import mimo
from sionna.phy.ofdm import OFDMDetector

from .. import backend
from ..backend import Tensor, sionna_blocks
from ..detector import MBDFDetector
from ..engines.tensor import batching
from ..fec.selection import rows
from ..layers import checks, options
from ..layers.base import Layer
from ..layers.detector import Detector, check_channel, is_extrinsic
from ..layers.modulation import MAX_BITS
from ..ofdm.base import _GridDetector
from . import groups

# Sionna's detectors that take a prior.
_SIONNA_DETECTORS = (mimo.MMSEPICDetector, mimo.MaximumLikelihoodDetector)


def _refusal(detector: Any) -> TypeError:
    return TypeError(
        "detector must be a layer or a block that is called with (y, h, s, prior), "
        f"got {detector!r}"
    )


def _settings(detector: Any) -> dict[str, Any]:
    """As much as can be read of the constructor arguments of a detector of vectors."""
    if isinstance(detector, Detector):
        return detector.get_config() | {"num_bits_per_symbol": detector.num_bits_per_symbol}
    return sionna_blocks.detector_settings(detector) | {"extrinsic": is_extrinsic(detector)}


def _num_bits(argument: Any, of_detector: Any) -> int | tuple[int, ...]:
    """The bits per symbol: one number, or one for each stream or transmitter."""
    name = "num_bits_per_symbol (needed if the detector does not show it)"

    def check_bits(value: Any) -> int | tuple[int, ...]:
        if isinstance(value, list | tuple) and value:
            return tuple(checks.count(name, m, MAX_BITS) for m in value)
        return checks.count(name, value, MAX_BITS)

    num_bits = check_bits(of_detector if argument is None else argument)
    if of_detector is not None and num_bits != check_bits(of_detector):
        raise ValueError(
            f"num_bits_per_symbol must be None or the detector's, {of_detector}, got {argument}"
        )
    return num_bits


class DetectorAdapter:
    """A detector of vectors, called with (y, h, s) or (y, pilots), and then a prior."""

    on_grid = False

    def __init__(self, detector: Any, inner: Any, num_bits: Any, extrinsic: Any) -> None:
        self.block = detector
        function = getattr(detector, "call", getattr(detector, "forward", detector))
        parameters = inspect.signature(function).parameters
        required = [
            name
            for name, p in parameters.items()
            if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        self.names = [name for name in required if name != "prior"]
        self.takes_prior, self.needs_prior = "prior" in parameters, "prior" in required
        if len(self.names) < 2:
            raise _refusal(detector)
        self._ranks = (2, 2) if "pilots" in self.names else (2, 3, 3)  # without the batch axes
        self._position = required.index("prior") if self.needs_prior else None

        settings = _settings(inner)
        if isinstance(detector, _GridDetector):
            settings["num_bits_per_symbol"] = detector.num_bits_per_symbol
        for name, allowed in {"output": "bit", "hard_out": False, "return_state": False}.items():
            if settings.get(name, allowed) != allowed:
                raise ValueError(f"detector must have {name}={allowed!r}, got {settings[name]!r}")
        self.num_bits = _num_bits(num_bits, settings.get("num_bits_per_symbol"))
        # The number of streams or, on a grid, of transmitters, if the detector shows it.
        self.num_senders = settings.get("num_streams")
        if isinstance(self.num_bits, tuple):
            self.num_senders = len(self.num_bits)
        self._width = int(np.max(self.num_bits))
        extrinsic = settings["extrinsic"] if extrinsic is None else extrinsic
        self.extrinsic = checks.flag("detector_is_extrinsic", extrinsic)
        # Whether it reads no tensor besides its inputs and Keras weights. Custom points may be
        # trainable, and foreign code may read anything.
        known = isinstance(inner, Detector) or type(inner) in _SIONNA_DETECTORS
        kinds = keras.tree.flatten(settings.get("constellation_type"))
        self.reads_only_weights = known and all(kind in ("qam", "pam") for kind in kinds)
        self.engine = inner.engine if isinstance(inner, MBDFDetector) else "tensor"
        self.has_kernel = isinstance(detector, Layer) and hasattr(inner, "engine")
        # Whether decoded frames can be left out: it takes any batch size, even zero.
        self.skips_frames = isinstance(detector, Layer) and options.is_ours(function)

    @property
    def why_no_prior(self) -> str:
        """Why the detector serves a single pass only; empty if it can iterate."""
        if self.takes_prior:
            return ""
        hint = " on a resource grid; use ofdm.MBDFDetectorWithPrior"
        ours = isinstance(self.block, _GridDetector)
        return f"{type(self.block).__name__} takes no prior{hint * ours}"

    def check(self, inputs: Sequence[Any]) -> None:
        """Refuse inputs that do not fit."""
        if getattr(self.block, "return_state", False):  # it may have been assigned since
            raise ValueError("detector must have return_state=False, got True")
        if isinstance(self.block, Layer):
            self.block._check(**dict(zip(self.names, inputs, strict=True)))
        elif self.names == ["y", "h", "s"]:
            y, h, s = inputs
            check_channel(checks.shapes({"h": (h.shape, ("M", "K"))})["K"], h, s, y)
        if len(inputs[0].shape) < 2 or inputs[0].shape[-2] is None:
            raise ValueError(
                f"y must have shape [...,T,M] with a known number T of received vectors per "
                f"codeword, got {list(inputs[0].shape)}"
            )

    def shape(self, inputs: Sequence[Any], dynamic: bool = False) -> tuple[Any, ...]:
        """The shape [...,T,K,m]; unknown sizes are tensors if `dynamic`, and otherwise `None`."""
        y, channel = inputs[:2]
        num_pilots = channel.shape[-2] if "pilots" in self.names else 0
        batched = {
            name: batching.Operand(x, rank)
            for name, x, rank in zip(self.names, inputs, self._ranks, strict=False)
            if len(x.shape) >= rank
        }
        batch = (
            batching.batch_shape(list(batched.values()))
            if dynamic
            else checks.broadcast({k: x.tensor.shape[: -x.rank] for k, x in batched.items()})
        )
        return (*batch, y.shape[-2] - num_pilots, channel.shape[-1], self._width)

    def frames(self, inputs: Sequence[Tensor], index: Tensor) -> list[Tensor]:
        """The inputs for the entries `index` of the first batch axis."""
        return [
            rows(x, ops.minimum(index, ops.shape(x)[0] - 1)) if has_axis and x.shape[0] != 1 else x
            for x, has_axis in zip(inputs, self._have_first_axis(inputs), strict=True)
        ]

    def _have_first_axis(self, inputs: Sequence[Tensor]) -> list[bool]:
        count = len(self.shape(inputs)) - 3
        return [len(x.shape) - rank == count for x, rank in zip(inputs, self._ranks, strict=True)]

    def __call__(self, inputs: Sequence[Tensor], prior: Tensor | None) -> Tensor:
        """The extrinsic LLRs."""
        llr = self._detect(inputs, prior)
        return llr if self.extrinsic or prior is None else llr - prior

    def _detect(self, inputs: Sequence[Tensor], prior: Any) -> Any:
        if prior is None:
            return self.block(*inputs)
        if self._position is None:
            return self.block(*inputs, prior=prior)
        return self.block(*inputs[: self._position], prior, *inputs[self._position :])


class _OnGrid(DetectorAdapter):
    """A detector of OFDM grids."""

    on_grid = True

    def __init__(self, detector: Any, inner: Any, grid: Any, *overrides: Any) -> None:
        super().__init__(detector, inner, *overrides)
        self._sizes = int(grid.num_tx), int(grid.num_data_symbols), int(grid.num_streams_per_tx)
        self.num_senders = self._sizes[0]

    def check(self, inputs: Sequence[Any]) -> None:
        if isinstance(self.block, Layer):
            self.block._check(**dict(zip(self.names, inputs, strict=True)))

    def shape(self, inputs: Sequence[Any], dynamic: bool = False) -> tuple[Any, ...]:
        if isinstance(self.block, _GridDetector):
            y, h_hat, err_var, no = inputs
            batch = self.block._batch_size(y, h_hat, err_var, no, dynamic=dynamic)
        else:
            batch = ops.shape(inputs[0])[0] if dynamic else inputs[0].shape[0]
        return (batch, *self._sizes, self._width)

    def _have_first_axis(self, inputs: Sequence[Tensor]) -> list[bool]:
        y, h_hat, err_var, no = (len(x.shape) for x in inputs)
        return [y == 5, h_hat == 7, err_var == 7, no > 0]

    def _detect(self, inputs: Sequence[Tensor], prior: Any) -> Tensor:
        if isinstance(self.num_bits, int):
            llr = super()._detect(inputs, None if prior is None else self._by_stream(prior))
            llr = self._by_symbol(llr, self._sizes[0], self.num_bits)
        else:
            users = groups.Separate(self.num_bits, groups.TRANSMITTERS)
            priors = None if prior is None else [self._by_stream(x) for x in users.split(prior)]
            by_user = zip(super()._detect(inputs, priors), self.num_bits, strict=True)
            llr = users.join([self._by_symbol(x, 1, m) for x, m in by_user])
        return backend.with_shape(llr, self.shape(inputs))

    def _by_stream(self, llr: Tensor) -> Tensor:
        senders, slots, streams, bits = llr.shape[1:]
        return ops.reshape(ops.swapaxes(llr, 2, 3), (-1, senders, streams, slots * bits))

    def _by_symbol(self, llr: Tensor, senders: int, bits: int) -> Tensor:
        _, slots, streams = self._sizes
        return ops.swapaxes(ops.reshape(llr, (-1, senders, streams, slots, bits)), 2, 3)


def adapt(detector: Any, num_bits: Any, extrinsic: Any) -> DetectorAdapter:
    """The interface to `detector`; the two options override what can be read from it."""
    if isinstance(detector, _GridDetector):
        return _OnGrid(detector, detector.detector, detector.resource_grid, num_bits, extrinsic)
    if isinstance(detector, OFDMDetector):
        return _OnGrid(detector, *sionna_blocks.grid_parts(detector), num_bits, extrinsic)
    if not callable(detector) or isinstance(detector, type):
        raise _refusal(detector)
    return DetectorAdapter(detector, detector, num_bits, extrinsic)

"""The detectors of an iterative receiver behind one interface.

Whatever a detector's own layout, priors and LLRs here are [...,T,K,m]: T symbols of m bits on
each of K streams. On an OFDM grid the transmitters are the last batch axis.
"""

import inspect
from collections.abc import Sequence
from typing import Any

from keras import ops
from sionna.phy import mimo
from sionna.phy.ofdm import OFDMDetector

from .. import backend
from ..backend import Tensor
from ..core import batching
from ..layers import checks
from ..layers.base import Layer
from ..layers.detector import Detector, check_channel
from ..layers.modulation import MAX_BITS
from ..ofdm.layers import _GridDetector

_SIONNAS = (mimo.MMSEPICDetector, mimo.MaximumLikelihoodDetector)


def _refusal(detector: Any) -> TypeError:
    return TypeError(
        "detector must be a layer or a block that is called with (y, h, s, prior), "
        f"got {detector!r}"
    )


def _settings(detector: Any) -> dict[str, Any]:
    """As much as can be read of the constructor arguments of a detector of vectors."""
    if isinstance(detector, Detector):
        return detector.get_config()
    names = ("output", "hard_out", "num_bits_per_symbol")
    found = {name: getattr(detector, name, getattr(detector, f"_{name}", None)) for name in names}
    for name in ("num_bits_per_symbol", "constellation_type"):
        found[name] = found.get(name) or getattr(
            getattr(detector, "_constellation", None), name, None
        )
    found["extrinsic"] = not isinstance(detector, mimo.MaximumLikelihoodDetector)
    return {name: value for name, value in found.items() if value is not None}


class Detecting:
    """A detector of vectors, called with (y, h, s) or (y, pilots), and then a prior."""

    def __init__(self, detector: Any, inner: Any, num_bits: Any, extrinsic: Any) -> None:
        self.detector = detector
        parameters = inspect.signature(getattr(detector, "call", detector)).parameters
        required = [
            name
            for name, p in parameters.items()
            if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        self.names = [name for name in required if name != "prior"]
        self.takes_prior, self.needs_prior = "prior" in parameters, "prior" in required
        if len(self.names) < 2:
            raise _refusal(detector)
        self._position = required.index("prior") if self.needs_prior else None

        own = _settings(inner)
        for name, allowed in {"output": "bit", "hard_out": False, "return_state": False}.items():
            if own.get(name, allowed) != allowed:
                raise ValueError(f"detector must have {name}={allowed!r}, got {own[name]!r}")
        self.num_bits = checks.count(
            "num_bits_per_symbol (needed if the detector does not show it)",
            own.get("num_bits_per_symbol") if num_bits is None else num_bits,
            MAX_BITS,
        )
        if self.num_bits != own.get("num_bits_per_symbol", self.num_bits):
            raise ValueError(
                f"num_bits_per_symbol must be None or the detector's, "
                f"{own['num_bits_per_symbol']}, got {num_bits}"
            )
        extrinsic = own["extrinsic"] if extrinsic is None else extrinsic
        self.extrinsic = checks.flag("detector_is_extrinsic", extrinsic)
        # Whether it reads no tensor besides its inputs and Keras weights. Custom points may be
        # trainable, and foreign code may read anything.
        known = isinstance(inner, Detector) or type(inner) in _SIONNAS
        self.closed = known and own.get("constellation_type") in ("qam", "pam")

    def check(self, inputs: Sequence[Any]) -> None:
        """Refuse inputs that do not fit."""
        if isinstance(self.detector, Layer):
            self.detector._check(**dict(zip(self.names, inputs, strict=True)))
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
        ranks = (2, 2) if "pilots" in self.names else (2, 3, 3)
        batched = {
            name: batching.Operand(x, rank)
            for name, x, rank in zip(self.names, inputs, ranks, strict=False)
            if len(x.shape) >= rank
        }
        batch = (
            batching.batch_shape(list(batched.values()))
            if dynamic
            else checks.broadcast({k: x.tensor.shape[: -x.rank] for k, x in batched.items()})
        )
        return (*batch, y.shape[-2] - num_pilots, channel.shape[-1], self.num_bits)

    def __call__(self, inputs: Sequence[Tensor], prior: Tensor | None) -> Tensor:
        """The extrinsic LLRs."""
        if prior is None:
            return self.detector(*inputs)
        if self._position is None:
            llr = self.detector(*inputs, prior=prior)
        else:
            llr = self.detector(*inputs[: self._position], prior, *inputs[self._position :])
        return llr if self.extrinsic else llr - prior


class _OnGrid(Detecting):
    """A detector of OFDM grids."""

    def __init__(self, detector: Any, inner: Any, grid: Any, *options: Any) -> None:
        super().__init__(detector, inner, *options)
        self._sizes = int(grid.num_tx), int(grid.num_data_symbols), int(grid.num_streams_per_tx)

    def check(self, inputs: Sequence[Any]) -> None:
        if isinstance(self.detector, Layer):
            self.detector._check(**dict(zip(self.names, inputs, strict=True)))

    def shape(self, inputs: Sequence[Any], dynamic: bool = False) -> tuple[Any, ...]:
        batch = ops.shape(inputs[0])[0] if dynamic else inputs[0].shape[0]
        return (batch, *self._sizes, self.num_bits)

    def __call__(self, inputs: Sequence[Tensor], prior: Tensor | None) -> Tensor:
        senders, slots, streams = self._sizes
        if prior is not None:
            flat = (-1, senders, streams, slots * self.num_bits)
            prior = ops.reshape(ops.swapaxes(prior, 2, 3), flat)
        llr = super().__call__(inputs, prior)
        llr = ops.swapaxes(ops.reshape(llr, (-1, senders, streams, slots, self.num_bits)), 2, 3)
        return backend.with_shape(llr, self.shape(inputs))


def adapt(detector: Any, num_bits: Any, extrinsic: Any) -> Detecting:
    """The interface to `detector`; the two options override what can be read from it."""
    if isinstance(detector, _GridDetector):
        return _OnGrid(detector, detector.detector, detector.resource_grid, num_bits, extrinsic)
    if isinstance(detector, OFDMDetector):
        return _OnGrid(detector, detector._detector, detector._resource_grid, num_bits, extrinsic)
    if not callable(detector) or isinstance(detector, type):
        raise _refusal(detector)
    return Detecting(detector, detector, num_bits, extrinsic)

"""One call of the detector and of each decoder, for parts that `attempts.py` cannot look into."""

import inspect
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from .. import ofdm
from ..backend import Tensor
from ..iterative import IterativeReceiver
from .layer_mapping import to_codewords


def takes_prior(detector: Any) -> bool:
    """Whether a grid detector has the input `prior`."""
    return "prior" in inspect.signature(getattr(detector, "call", detector)).parameters


class Chain:
    """A grid detector and its decoders. `num_bits` is the modulation order of each decoder.

    `decoders` is one decoder for all users, or a tuple with one for each.
    """

    def __init__(self, detector: Any, decoders: Any, num_bits: Sequence[int]) -> None:
        self._detector, self._decoders, self._num_bits = detector, decoders, num_bits
        self._loop: IterativeReceiver | None = None

    def iterate(self, num_iter: int) -> None:
        """Join the parts in a loop, unless a single pass without a prior will do."""
        detector = self._detector
        if num_iter == 1 and not takes_prior(detector):
            return
        if isinstance(detector, ofdm.MBDFDetector):
            config = detector.get_config()
            form = config["output"], config["demapping_method"]
            layout = detector.resource_grid, detector.stream_management
            detector = ofdm.MBDFDetectorWithPrior(*form, *layout, detector=detector.detectors)
        self._loop = IterativeReceiver(
            detector, self._decoders, None, num_iter, return_tb_crc_status=True
        )

    def llrs(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Each decoder's LLRs [B,users,coded bits], from the detector's `inputs`."""
        llrs = self._detector(*inputs)
        if not isinstance(llrs, list | tuple):
            count = len(self._num_bits)
            llrs = ops.split(llrs, count, axis=1) if count > 1 else [llrs]
        return [
            to_codewords(ops.reshape(llr, (-1, *llr.shape[1:3], llr.shape[3] // bits, bits)))
            for llr, bits in zip(llrs, self._num_bits, strict=True)
        ]

    def decode(self, inputs: Sequence[Tensor], rv: int) -> list[Any]:
        """Each decoder's bits, and each one's CRC status."""
        version = {"rv": [rv]} if rv else {}  # Sionna's decoders do not take it
        if self._loop is not None:
            return [keras.tree.flatten(x) for x in self._loop(*inputs, **version)]
        decoders = self._decoders if isinstance(self._decoders, tuple) else [self._decoders]
        pairs = zip(decoders, self.llrs(inputs), strict=True)
        results = (decode(llr[:, :, None] if rv else llr, **version) for decode, llr in pairs)
        return list(zip(*results, strict=True))

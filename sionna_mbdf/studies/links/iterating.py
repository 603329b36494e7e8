"""A link's detector in the loop with its decoder."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
from keras import ops

from ... import backend
from ...backend import Tensor
from ...iterative.receiver import IterativeReceiver
from .link import Link


class _OnVectors(keras.layers.Layer):
    """Hands a detector the loop's inputs with a single batch axis, and keeps each pass's LLRs."""

    def __init__(self, detect: Any) -> None:
        super().__init__()
        self.built, self._layer = True, getattr(detect, "layer", None)
        # Out of sight of Keras, which would track the list.
        self.__dict__.update(_detect=detect, llrs=[], clip=np.inf)

    def call(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None = None) -> Tensor:
        inputs = [ops.reshape(x, (-1, *x.shape[3:])) for x in (y, h, s, prior) if x is not None]
        self.llrs.append(ops.clip(self._detect(*inputs), -self.clip, self.clip))
        return ops.reshape(self.llrs[-1], (*y.shape[:3], *self.llrs[-1].shape[1:]))

    __call__ = call


class Loop:
    """The function from `(y, h, s, clip)` to the data bits after each pass.

    With a `schedule`, `detect` is a `Detector`, and each pass has weights of its own: those
    given for `beta` and `feedback_weight`, whose last entries also serve any further pass.
    """

    def __init__(
        self,
        link: Link,
        detect: Any,
        passes: int,
        feedback: str = "extrinsic",
        schedule: Mapping[str, Any] | None = None,
    ) -> None:
        settings, self._transmitter = link.settings, link.transmitter
        runs = settings.blocks_per_trial // (settings.streams if settings.blocks_on_streams else 1)
        self._batch = settings.batch_size, runs, settings.vectors_per_trial // runs
        self._detector = _OnVectors(detect)
        self.layer = IterativeReceiver(
            self._detector,
            self._transmitter.code.soft_decoder(),
            self._transmitter.code.interleaver,
            passes,
            codewords="per_stream" if settings.blocks_on_streams else "across_streams",
            return_all=True,
            feedback=feedback,
            num_bits_per_symbol=settings.stream_bits if settings.mixed else settings.num_bits,
            train_per_iteration=schedule is not None and passes > 1,
        )
        for name, values in (schedule or {}).items():
            count = len(getattr(self.layer, name))
            setattr(self.layer, name, np.take(values, range(count), axis=0, mode="clip"))

    def __call__(self, y: Tensor, h: Tensor, s: Tensor, clip: Tensor = np.inf) -> list[Tensor]:
        """The decoder's output in each pass."""
        self._detector.__dict__.update(llrs=[], clip=clip)
        with backend.scope(y):
            passes = self.layer(*(ops.reshape(x, (*self._batch, *x.shape[1:])) for x in (y, h, s)))
            return [self._transmitter.code.join(x) for x in passes]

    def detector_llrs(self, *inputs: Tensor) -> list[Tensor]:
        """The detector's extrinsic LLRs in each pass, by codeword."""
        self(*inputs)
        return [self._transmitter.to_words(llr) for llr in self._detector.llrs]

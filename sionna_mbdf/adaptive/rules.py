"""What detects a slot in the decision-directed loop, on either engine."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from ..backend import Tensor
from ..core import rls
from ..core.watch import Outlook
from ..layers.prepared import Prepared
from ..native import detection, tracking
from .packets import narrowed


class Rule:
    """Learns the channel and nothing else. Subclasses also detect.

    A rule lasts for one call. Its `tensors` are its weights, which an engine hands back to it.
    """

    tensors: Sequence[Tensor] = ()
    unsupported: str | None = None  # why the native engine cannot run it

    def bound(self, tensors: Sequence[Tensor]) -> Self:
        """This rule with other `tensors`."""
        other = copy.copy(self)
        other.tensors = tensors
        return other

    def start(self, channel: rls.Channel) -> Any:
        """What is known before the first symbol."""
        return channel

    def learn(self, known: Any, slot: rls.Sample) -> Any:
        """What is known after one more slot."""
        return rls.update(known, slot)

    def advance(self, known: Any, outlook: Callable[[], Outlook]) -> Any:
        """What `detect` does to `known`, for a pilot slot."""
        return known

    def detect(
        self, known: Any, outlook: Outlook, y: Tensor, prior: Tensor | None
    ) -> tuple[Any, Tensor]:
        """What is known then, and the output for one slot `y` [N,M]."""
        raise NotImplementedError

    def native(self, num_antennas: int, *arrays: np.ndarray) -> tuple[Any, Any, int]:
        """From the values of `tensors`: the kernels' rules for pilots and data, a slot's work."""
        raise NotImplementedError


class MultiBranch(Rule):
    """`MBDFDetector` in an order that its own steps find."""

    def __init__(self, prepared: Prepared, num_streams: int) -> None:
        self.tensors, self._num_streams = prepared.tensors, num_streams
        self._prepared = copy.copy(prepared)
        self._prepared.tensors = []

    def detect(
        self, known: Any, outlook: Outlook, y: Tensor, prior: Tensor | None
    ) -> tuple[Any, Tensor]:
        h, s = (narrowed(z, self._prepared.plan.output.dtype) for z in outlook[:2])
        return known, self._prepared.on_tensors(y, h, s, prior, None, *self.tensors)

    def native(self, num_antennas: int, *arrays: np.ndarray) -> tuple[Any, Any, int]:
        plan, weights = self._prepared.plan, self._prepared.native_weights(*arrays)
        work = detection.work(plan, num_antennas, self._num_streams, len(weights.beta))
        return None, tracking.MultiBranch(plan, weights), work


class Foreign(Rule):
    """Any function `ask(y, h, s)` or `ask(y, h, s, prior)`. It may read variables."""

    def __init__(self, ask: Callable[..., Tensor], dtype: str) -> None:
        self.ask, self._dtype = ask, dtype

    def detect(
        self, known: Any, outlook: Outlook, y: Tensor, prior: Tensor | None
    ) -> tuple[Any, Tensor]:
        h, s = (narrowed(z, self._dtype) for z in outlook[:2])
        return known, self.ask(y, h, s, *([] if prior is None else [prior]))

"""What detects a slot in the decision-directed loop, on either engine.

A rule lasts for one call. Its `tensors` are its weights, which an engine hands back to it.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from keras import ops

from ..backend import Tensor
from ..layers.prepared import Prepared
from . import algebra
from .monitor import ChannelEstimate
from .native import table_two as native_table_two
from .native import tracking
from .rls import Setup
from .state import State
from .tensor import table_two
from .tensor.packets import to_narrow_tensor, to_wide_pair

# A detector's output, and the symbols of its best path if it has one.
Detection = tuple[Tensor, Tensor | None]


def with_best_path(
    prepared: Prepared, run: Callable[..., Tensor], prior: Tensor | None
) -> Detection:
    """`run(prepared, prior)`, and a second run for the best path, which a kernel has for free."""
    form, output = prepared.form, run(prepared, prior)
    if form.hard and not form.summed:
        return output, None
    if prior is not None:  # bound it as the soft output does
        prior, limit = ops.clip(prior, -1e30, 1e30), form.before_decision().prior_limit
        top = 0.0 if form.bits else ops.max(prior, axis=-1, keepdims=True)
        prior = ops.clip(prior - top, -limit, limit)
    best = run(prepared.but(form=replace(form, hard=True, summed=False)), prior)
    return output, algebra.binary(ops.moveaxis(best, -1, 0), 0.5) if form.bits else best


class Rule:
    """Gives the channel estimate to `detector(y, h, s, prior)`, which may read variables.

    It has no tensors, and no kernel can run it. Subclasses take a prepared detector.
    """

    tensors: Sequence[Tensor] = ()
    in_pilots = False  # whether `advance` does anything
    unsupported: str | None = None  # why the native engine cannot serve
    _in_kernel: type = tracking.OnEstimate

    def __init__(self, detector: Any, dtype: str) -> None:
        self._detector, self._dtype = detector, dtype
        if not callable(detector):
            self._detector, self.tensors = detector.but(tensors=[]), detector.tensors

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """This rule with other `tensors`."""
        other = copy.copy(self)
        other.tensors = tensors
        return other

    def advance(self, setup: Setup, state: State) -> State:
        """What `detect` does to the state, for a pilot slot."""
        return state

    def detect(
        self, setup: Setup, state: State, estimate: ChannelEstimate, y: Tensor, prior: Tensor | None
    ) -> tuple[State, Tensor, Tensor]:
        """Detect one slot `y` [N,M]. Returns the new state, followed by the pair from `output`."""
        h, s = self._channel(setup, estimate)
        return state, *self.output(y, h, s, prior)

    def _channel(self, setup: Setup, estimate: ChannelEstimate) -> list[Tensor]:
        return [to_narrow_tensor(z, self._dtype) for z in (estimate.h, estimate.s.matrix(setup))]

    def output(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None) -> Detection:
        """The detector's output, and the symbols [N,K] of its best path or `None`."""
        return self._detector(y, h, s, prior)

    def has_gradient(self, num_streams: int) -> bool:
        """Whether its kernel has a backward pass."""
        return not self.in_pilots and self._detector.has_native_gradient(num_streams)

    def native(self, setup: Setup, *arrays: np.ndarray) -> tuple[Any, int]:
        """The rule for a kernel, as (class, options), and its rough operation count per slot."""
        options = self._detector.options(*arrays)
        return (self._in_kernel, options), options.work(setup.num_antennas, setup.num_streams)


class MBDFRule(Rule):
    """`MBDFDetector`, in an order that its own steps find."""

    def output(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None) -> Detection:
        def run(prepared: Prepared, prior: Tensor | None) -> Tensor:
            return prepared.on_tensors([y, h, s, prior, None], self.tensors)

        return with_best_path(self._detector, run, prior)


class PublishedRule(Rule):
    """`PublishedMBDFDetector`, with filters that are designed anew from each estimate."""

    def output(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None) -> Detection:
        return self._detector.on_tensors([y, h, s, prior], self.tensors), None


class TableTwoRule(PublishedRule):
    """`PublishedMBDFDetector`, with filters that are adapted. `orders` runs a user's ordering."""

    in_pilots = True
    _in_kernel = native_table_two.TableTwo

    def __init__(self, detector: Any, dtype: str, orders: Callable[..., Tensor]) -> None:
        super().__init__(detector, dtype)
        self._orders = orders
        if detector.variant.rule is None:
            self.unsupported = "the published rule runs natively with the package's orderings only"

    def advance(self, setup: Setup, state: State) -> State:
        return self.detect(setup, state, state.estimate(setup), None, None)[0]

    def detect(
        self, setup: Setup, state: State, estimate: ChannelEstimate, y: Tensor, prior: Tensor | None
    ) -> tuple[State, Tensor, Tensor]:
        order = self._orders(*self._channel(setup, estimate)) if self.unsupported else None
        slot = None if y is None else to_wide_pair(y), prior, order
        result = table_two.alternate(self._detector, self.tensors, setup, state, estimate, *slot)
        return *result, None

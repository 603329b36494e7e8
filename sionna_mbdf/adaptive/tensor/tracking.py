"""The loops over pilots and data in tensor operations.

Tensors have one batch axis of N packets. Nothing here reads a variable, unless a rule does.
"""

import math
from typing import Any

import numpy as np
from keras import ops

from ...backend import Tensor
from ...engines.tensor import lanes, records
from ...engines.tensor.pair import Pair
from ...mbdf.equations import WIDE
from ...mbdf.plan import Format
from .. import decisions, monitor, rls
from ..monitor import ChannelEstimate
from ..rls import Setup
from ..state import FORMAT, State, initial, lay_out
from .packets import from_lanes, over_time, to_lanes, to_narrow_tensor, to_wide_pair


def pack(state: State) -> Tensor:
    """A state as one tensor [N,size]."""
    parts = [*records.leaves(state), ops.zeros_like(state.monitor.alarm) + FORMAT]
    rows = [ops.reshape(x, (math.prod(x.shape[:-2]), *ops.shape(x)[-2:])) for x in parts]
    return from_lanes(ops.concatenate(rows))


def unpack(setup: Setup, tensor: Tensor) -> State:
    """Undo `pack`. A state of format 1 gets a new monitor."""
    rows, at = to_lanes(tensor), [0]

    def take(*shape: int) -> Any:
        start, at[0] = at[0], at[0] + (2 * math.prod(shape) if shape else 1)
        if not shape:
            return rows[start] if start < tensor.shape[-1] else ops.zeros_like(rows[0])
        both = ops.reshape(rows[start : at[0]], (2, *shape, *ops.shape(rows)[1:]))
        return Pair(both[0], both[1])

    return lay_out(setup, take)


def train(setup: Setup, rule: Any, y: Tensor, pilots: Tensor, resume_from: Tensor | None) -> State:
    """The state after `y` [N,P,M] and its `pilots`, from a packed one unless they contradict it."""

    def step(old: State, y: Tensor, x: Tensor) -> tuple[State, list[Tensor]]:
        old = old if rule is None else rule.advance(setup, old)
        return old.after_pilot(rls.sample(setup, to_wide_pair(y), to_wide_pair(x))), []

    start = lanes.constant(initial(setup), y, 0, WIDE)
    fresh = unpack(setup, ops.broadcast_to(start, (ops.shape(y)[0], *start.shape)))
    if resume_from is None:
        return over_time(step, fresh, [y, pilots])[0]
    valid = ops.all(ops.isfinite(resume_from), axis=-1, keepdims=True)
    old = unpack(setup, ops.where(valid, resume_from, 0.0))
    old = records.where(old.plausible, old, fresh)
    if pilots.shape[1] == 0:
        return old
    # Both recursions run side by side, as twice the packets.
    both = records.map_leaves(lambda *x: ops.concatenate(x, -1), old, fresh)
    both = over_time(step, both, [ops.concatenate([x, x]) for x in (y, pilots)])[0]
    kept, fresh = (records.map_leaves(lambda x, i=i: _half(x, i), both) for i in (0, 1))
    # The pilots take the first lane axis, which is free.
    slots = rls.sample(setup, *(Pair.of(z).cast(WIDE).map(ops.swapaxes, 0, 2) for z in (y, pilots)))
    distances = monitor.prediction_distance(kept.channel, fresh.channel, slots)
    weights = lanes.constant(setup.forgetting ** np.arange(pilots.shape[1])[::-1], distances, 1)
    distance = ops.sum(distances * weights, axis=0, keepdims=True)
    reset = monitor.should_reset(setup, old.channel, old.monitor, fresh.channel, distance)
    return records.where(reset, fresh, kept)


def _half(x: Tensor, index: int) -> Tensor:
    return ops.take(ops.reshape(x, (*x.shape[:-1], 2, ops.shape(x)[-1] // 2)), index, axis=-2)


def report(setup: Setup, state: State, for_detector: bool, dtype: str) -> list[Tensor]:
    """`h` and `s` with parts of the real `dtype`, and the packed state."""
    return [*(to_narrow_tensor(z, dtype) for z in state.report(setup, for_detector)), pack(state)]


def track(
    setup: Setup,
    rule: Any,
    form: Format,
    y: Tensor,
    pilots: Tensor,
    prior: Tensor | None = None,
    state: Tensor | None = None,
) -> list[Tensor]:
    """The output for the data slots, and the packed state after them."""

    def step(old: State, y: Tensor, prior: Tensor | None = None) -> tuple[State, list[Tensor]]:
        estimate = old.estimate(setup)
        old, output, best = rule.detect(setup, old, estimate, y, prior)
        new, output = process_slot(setup, form, old, estimate, y, output, prior, best)
        return new, [output]

    num_pilots = pilots.shape[1]
    new = train(setup, rule, y[:, :num_pilots], pilots, state)
    data = [y[:, num_pilots:]] + ([] if prior is None else [prior])
    new, (output,) = over_time(step, new, data, [form.output_dtype])
    return [output, pack(new)]


def process_slot(
    setup: Setup,
    form: Format,
    state: State,
    estimate: ChannelEstimate,
    y: Tensor,
    output: Tensor,
    prior: Tensor | None = None,
    best: Tensor | None = None,
) -> tuple[State, Tensor]:
    """`decisions.process_slot` for one slot `y` [N,M]."""

    def by_value(x: Tensor) -> Tensor:
        return to_lanes(x)[None] if len(x.shape) == 2 else ops.swapaxes(to_lanes(x), 0, 1)

    detected = by_value(output), None if prior is None else by_value(prior)
    best = None if best is None else to_lanes(best)
    state, limited = decisions.process_slot(
        setup, form, state, estimate, to_wide_pair(y), *detected, best
    )
    return state, output if form.hard else from_lanes(ops.swapaxes(limited, 0, 1))

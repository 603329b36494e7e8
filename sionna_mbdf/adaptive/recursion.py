"""The tensor engine of the adaptive layers: training on pilots, and the decision-directed loop.

Tensors have one batch axis of N packets. Nothing here reads a variable, unless a rule does.
"""

from dataclasses import dataclass

import numpy as np
from keras import ops

from ..backend import Tensor
from ..core import lanes, linear, records, rls, watch
from ..core.linear import WIDE
from ..core.pair import Pair
from ..core.readout import Readout, finite
from ..rls_plan import UNLIMITED, WEIGHTLESS
from . import decisions, states
from .packets import narrowed, over_time, widened
from .rules import Rule
from .states import State


@dataclass(frozen=True)
class Recursion:
    """A layer's options at the time of one call; `dtype` is the real one of its output."""

    forgetting: float
    colored: bool
    num_streams: int
    dtype: str
    weigh: bool = False

    def fresh(self, rule: Rule, y: Tensor) -> State:
        """The first state of the packets in `y` [N,...,M]."""
        like = ops.zeros((1, ops.shape(y)[0]), WIDE)
        channel = rls.start(y.shape[-1], self.num_streams, self.colored, like)
        return State(rule.start(channel), watch.start(like))

    def train(
        self, rule: Rule, energy: Tensor, y: Tensor, pilots: Tensor, given: Tensor | None
    ) -> State:
        """The state after `y` [N,P,M] and its `pilots`, from a packed one unless they deny it."""

        def step(old: State, y: Tensor, x: Tensor) -> tuple[State, list[Tensor]]:
            slot = rls.sample(widened(y), widened(x), self.forgetting)
            known = rule.advance(old.known, lambda: self.outlook(old, energy))
            return State(
                rule.learn(known, slot), watch.after_pilot(old.watch, old.channel, slot)
            ), []

        fresh = self.fresh(rule, y)
        if given is None:
            return over_time(step, fresh, [y, pilots])[0]
        old = states.resumed(fresh, given)
        if pilots.shape[1] == 0:
            return old
        # Both recursions run side by side, as twice the packets.
        both = records.mapped(lambda *x: ops.concatenate(x, -1), old, fresh)
        both = over_time(step, both, [ops.concatenate([x, x]) for x in (y, pilots)])[0]
        kept, fresh = (records.mapped(lambda x, i=i: _half(x, i), both) for i in (0, 1))
        gap = self._gap(kept.channel.h - fresh.channel.h, y, pilots)
        denied = watch.contradicted(old.channel, old.watch, fresh.channel, gap, energy)
        return records.where(denied, fresh, kept)

    def _gap(self, difference: Pair, y: Tensor, pilots: Tensor) -> Tensor:
        """The weighted sum of |`difference`·x|² per antenna over the pilots x."""
        slots = rls.sample(widened(y).transposed(), widened(pilots).transposed(), self.forgetting)
        apart = lanes.total(linear.product(difference, slots.x).abs2()) / len(difference)
        weights = lanes.constant(self.forgetting ** np.arange(pilots.shape[1])[::-1], apart)
        return ops.sum(apart * weights, axis=0)

    def outlook(self, state: State, energy: Tensor) -> watch.Outlook:
        """The channel for the next slot, for a constellation of mean `energy`."""
        return watch.outlook(state.channel, state.watch, self.forgetting, energy)

    def estimate(self, y: Tensor, pilots: Tensor, state: Tensor | None = None) -> list[Tensor]:
        """`h`, `s` and the packed state after the `pilots`."""
        new = self.train(Rule(), 1.0, y, pilots, state)
        s = watch.admitted(new.channel, new.watch, self.forgetting)
        return [narrowed(new.channel.h, self.dtype), narrowed(s, self.dtype), states.packed(new)]

    def track(
        self,
        rule: Rule,
        readout: Readout,
        points: Tensor,
        y: Tensor,
        pilots: Tensor,
        prior: Tensor | None = None,
        state: Tensor | None = None,
    ) -> list[Tensor]:
        """The output for the data slots, and the packed state after them."""
        energy, num_pilots = energy_of(points), pilots.shape[1]

        def step(old: State, y: Tensor, prior: Tensor | None = None) -> tuple[State, list[Tensor]]:
            known, output = rule.detect(old.known, self.outlook(old, energy), y, prior)
            new, output = self.review(
                rule, readout, points, State(known, old.watch), y, output, prior
            )
            return new, [output]

        new = self.train(rule, energy, y[:, :num_pilots], pilots, state)
        data = [y[:, num_pilots:]] + ([] if prior is None else [prior])
        new, (output,) = over_time(step, new, data, [readout.output_dtype])
        return [output, states.packed(new)]

    def review(
        self,
        rule: Rule,
        readout: Readout,
        points: Tensor,
        old: State,
        y: Tensor,
        output: Tensor,
        prior: Tensor | None,
    ) -> tuple[State, Tensor]:
        """Learn from the `output` for one slot, and limit it as far as the estimate is in doubt."""
        energy, received = energy_of(points), widened(y)
        unknown = watch.unsounded(old.channel, energy)
        index, errors, excess = decisions.decided(readout, output, prior, unknown)
        index = ops.clip(index, 0, points.shape[0] - 1)
        x = watch.without(unknown, Pair.of(points).cast(WIDE).map(ops.take, index, 0))
        hold = ops.all(unknown, axis=0)
        # NaN in the output survives each product with `errors`, and has the slot left out.
        if readout.hard:
            new_watch = watch.after_hard_decision(old.watch, old.channel)
        else:
            slot = rls.sample(received, x, self.forgetting, 0.0 * errors)
            sounded = old.channel._replace(h=watch.without(unknown[None], old.channel.h))
            new_watch, verdict = watch.after_decision(
                old.watch, sounded, slot, errors, energy, points.shape[0]
            )
            hold = hold | verdict.lost
            limit = ops.where(unknown, 0.0, verdict.limit)
            limit = ops.where(finite(received.abs2()), limit, UNLIMITED)
            output = decisions.limited(readout, output, prior, limit)
        log_weight = ops.where(hold, WEIGHTLESS, errors * -float(self.weigh))
        slot = rls.sample(received, x, self.forgetting, log_weight, excess * float(self.weigh))
        return State(rule.learn(old.known, slot), new_watch), output


def energy_of(points: Tensor) -> Tensor:
    """The mean energy of a constellation, in float64."""
    return ops.mean(Pair.of(points).cast(WIDE).abs2())


def _half(x: Tensor, index: int) -> Tensor:
    return ops.take(ops.reshape(x, (*x.shape[:-1], 2, ops.shape(x)[-1] // 2)), index, axis=-2)

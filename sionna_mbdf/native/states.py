"""The state of a block of packets, and training it on pilots."""

from typing import Any

from .. import rls_plan as plan
from . import rls, watch
from .linear import WIDE
from .rls import Channel, Sample, Setup
from .simd import (
    Array,
    Complex,
    Value,
    blocks,
    cast,
    finite,
    kernel,
    lane_rows,
    loop,
    scratch,
    tasks,
    var,
    when,
    where,
)
from .watch import Watch


class State:
    """A channel and its watch, in `rows` [size]. A rule may keep more between the two."""

    def __init__(self, setup: Setup, rows: Array | None = None) -> None:
        self.setup, self.rows = setup, rows or scratch(setup.size, WIDE)
        self.channel = Channel(self.rows, setup)
        self.watch = Watch(self.rows, setup.size - plan.ADDED_ROWS)

    def start(self) -> None:
        """Know nothing."""
        self.rows[()] = 0.0
        self.rows[self.setup.size - 1] = plan.FORMAT
        for k in loop(self.setup.num_streams):
            self.channel.root[k, k] = Complex(plan.START**0.5, 0.0)

    def resume(self, given: Array, fresh: "State") -> None:
        """Take a user's state of either format, or `fresh` where no recursion can have left it."""
        self.rows[()] = fresh.rows
        sound, channel = var(True, "bool"), self.channel
        for i in loop(given.shape[0]):
            self.rows[i] = given[i]
            sound.set(sound & finite(self.rows[i]))
        self.rows[self.setup.size - 1] = plan.FORMAT
        for value in (channel.freedom, channel.energy, channel.count, channel.squares):
            sound.set(sound & (value >= 0.0))
        spread = rls.diagonal(channel.root)
        for k in loop(spread.shape[0]):
            sound.set(sound & (spread[k] > 0.0))
        self.take(~sound, fresh)

    def take(self, condition: Value, other: "State") -> None:
        """Become `other` in the lanes where `condition` holds."""
        for i in loop(self.setup.size):
            self.rows[i] = where(condition, other.rows[i], self.rows[i])


class Learner:
    """The rule that learns the channel and nothing else."""

    def advance(self, state: State) -> None:
        """What detection does to the state, for a pilot slot."""

    def learn(self, state: State, slot: Sample) -> None:
        """Learn one more slot."""
        rls.update(state.channel, slot)


@kernel
def train(setup: Setup, rule: Any, y: Array, pilots: Array, given: Array, out: Array) -> None:
    """The states `out` [N,size] after `pilots` [N,P,K], the first slots of `y` [N,T,M].

    They go on from the `given` ones unless those are empty, or the pilots deny them. `rule` is
    `None`, or has a method `learner`.
    """
    learner = Learner() if rule is None else rule.learner()
    memory, resumed = scratch((2, setup.size), WIDE), given.shape[1] > 0
    fresh, kept, old = State(setup, memory[0]), State(setup, memory[1]), State(setup)
    for task in tasks(blocks(out.shape[0])):
        rows = lane_rows(task, out.shape[0])

        def pilot(t: Value, rows: Value = rows) -> Sample:
            return rls.sample(setup, rls.widened(y[rows, t]), rls.widened(pilots[rows, t]))

        fresh.start()
        with when(resumed):
            old.resume(given[rows], fresh)
            kept.rows[()] = old.rows
        for which in loop(1 + cast(resumed, "int64")):
            state = State(setup, memory[which])
            for t in loop(pilots.shape[1]):
                slot = pilot(t)
                learner.advance(state)
                watch.after_pilot(state.watch, state.channel, slot)
                learner.learn(state, slot)
        with when(resumed):
            gap = var(0.0, WIDE)
            for t in loop(pilots.shape[1]):
                gap.set(gap * setup.forgetting + _apart(kept.channel, fresh.channel, pilot(t).x))
            fresh.take(~watch.contradicted(old.channel, old.watch, fresh.channel, gap), kept)
        out[rows] = fresh.rows


def _apart(a: Channel, b: Channel, x: Array) -> Value:
    first, second = rls.times(a.h, x), rls.times(b.h, x)
    return rls.summed(a.h.shape[0], lambda i: (first[i] - second[i]).abs2()) / a.h.shape[0]


@kernel
def estimate(setup: Setup, for_detector: bool, states: Array, h: Array, s: Array) -> None:
    """`h` [N,M,K] and `s` [N,M,M] of `states`: their outlook, or the estimate as it is."""
    state = State(setup)
    for task in tasks(blocks(states.shape[0])):
        rows = lane_rows(task, states.shape[0])
        state.rows[()] = states[rows]
        found: Array | rls.Matrix
        if for_detector:
            found, covariance = watch.outlook(state.channel, state.watch)[:2]
        else:
            found, covariance = state.channel.h, watch.admitted(state.channel, state.watch)
        covariance.write(s[rows])
        for a in loop(h.shape[1]):
            for k in loop(h.shape[2]):
                h[rows, a, k] = found[a, k]

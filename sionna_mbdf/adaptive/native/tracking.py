"""The loops over pilots and data as kernels. Lanes are packets.

A state lives in one scratch array, laid out as the tensor that users carry.
"""

from typing import Any

from ...engines.simd import (
    Array,
    Value,
    blocks,
    cast,
    differentiating,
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
from ...engines.tensor.records import leaves
from ...mbdf.equations import WIDE
from ...mbdf.native import detection, linear
from ...mbdf.native.linear import Statistics
from ...mbdf.plan import Format
from .. import algebra, decisions, monitor, rls
from ..algebra import StateArray, each
from ..monitor import ChannelEstimate
from ..rls import Setup
from ..state import State, lay_out

# A detector's output, and the symbols of its best path if it has one.
Detection = tuple[Array, Array | None]


class OnEstimate:
    """A rule inside a kernel: the detector that has these `options` is given the estimate."""

    def __init__(self, setup: Setup, options: Any) -> None:
        self._setup, self._detector = setup, options.detector()

    def advance(self, state: State) -> None:
        """What `detect` does to the state, for a pilot slot."""

    def detect(self, state: State, estimate: ChannelEstimate, y: Array, prior: Any) -> Detection:
        """The output [K,n] for one slot, and the best path [K] if there is one."""
        stats = self._statistics(estimate, y)
        if not isinstance(self._detector, detection.Detector):
            return self._detector(stats, prior), None
        best = scratch(self._setup.num_streams, "int32")
        return self._detector(stats, prior, best=best), best

    def _statistics(self, estimate: ChannelEstimate, y: Array) -> Statistics:
        (antennas, streams), noise = estimate.h.shape, estimate.s.white
        columns, white = scratch((streams, antennas), WIDE, complex=True), y
        if estimate.s.residual is None:
            for k in loop(streams):
                for a in loop(antennas):
                    columns[k, a] = estimate.h[a, k]
        else:
            s = estimate.s.matrix(self._setup)
            s.has_gradient = differentiating()  # which makes that gradient Hermitian
            whitener = linear.Whitener(s)
            white, noise = scratch(antennas, WIDE, complex=True), whitener.noise
            whitener.columns(estimate.h, columns)
            whitener.apply(y.__getitem__, white)
        return Statistics(linear.gram(columns), linear.matched(columns, white), noise)


def _load(setup: Setup, rows: Array) -> State:
    """The state in `rows`. Its matrices are views, and its numbers are copies: see `_store`."""
    at = [0]

    def take(*shape: Any) -> Any:
        part = StateArray(rows, at[0], shape) if shape else rows[at[0]]
        at[0] = part.end if shape else at[0] + 1
        return part

    return lay_out(setup, take)


def _store(state: State, rows: Array) -> None:
    at = 0
    for part in leaves(state):
        if isinstance(part, StateArray):
            at = part.end
        else:
            rows[at], at = part, at + 1


def _copy(array: Array) -> Array:
    return each(lambda x: cast(x, WIDE), array)


def _rows_of(array: Array) -> Array:
    result = scratch(array.shape, array.dtype)
    result[()] = array
    return result


def _choose(condition: Value, chosen: Array, rows: Array) -> None:
    algebra.each_in_place(lambda row, other: where(condition, other, row), rows, chosen)


@kernel
def train(
    setup: Setup, rule: Any, initial: Array, y: Array, pilots: Array, resume_from: Array, out: Array
) -> None:
    """The states `out` [N,size] after `pilots` [N,P,K], the first slots of `y` [N,T,M].

    They go on from the states `resume_from`, unless that is empty or the pilots contradict it.
    `rule` is `None`, or the class and the options of one that acts in pilot slots too.
    """
    learner, size, resumed = (
        rule and rule[0](setup, rule[1]),
        out.shape[1],
        resume_from.shape[1] > 0,
    )
    memory = scratch((3, size), WIDE)  # from scratch, resumed, and the old state itself
    for task in tasks(blocks(out.shape[0])):
        rows = lane_rows(task, out.shape[0])

        def pilot(t: Value, rows: Value = rows) -> rls.Sample:
            return rls.sample(setup, _copy(y[rows, t]), _copy(pilots[rows, t]))

        memory[0] = initial
        with when(resumed):
            memory[2], valid = initial, var(True, "bool")
            for i in loop(resume_from.shape[1]):
                memory[2, i] = resume_from[rows, i]
                valid.set(valid & finite(memory[2, i]))
            memory[2, size - 1] = initial[size - 1]
            _choose(~(valid & _load(setup, memory[2]).plausible), initial, memory[2])
            memory[1] = memory[2]
        for which in loop(1 + cast(resumed, "int64")):
            for t in loop(pilots.shape[1]):
                state = _load(setup, memory[which])
                if learner is not None:
                    learner.advance(state)
                _store(state.after_pilot(pilot(t)), memory[which])
        with when(resumed):
            (fresh, kept, old), distance = (
                (_load(setup, memory[i]) for i in range(3)),
                var(0.0, WIDE),
            )
            for t in loop(pilots.shape[1]):
                distance.set(
                    distance * setup.forgetting
                    + monitor.prediction_distance(kept.channel, fresh.channel, pilot(t))
                )
            reset = monitor.should_reset(setup, old.channel, old.monitor, fresh.channel, distance)
            _choose(~reset, memory[1], memory[0])
        out[rows] = memory[0]


@kernel
def track(
    setup: Setup,
    rule: Any,
    form: Format,
    y: Array,
    prior: Array | None,
    old: Array,
    *outputs: Array,
) -> None:
    """From the last slots of `y` [N,T,M] and `old` states: the output [N,D,K,n] and new states.

    `rule` is a class and its options, or the `Detection` that another detector has computed.
    """
    (out, new), memory = outputs, scratch(old.shape[1], WIDE)
    detector = None if isinstance(rule[0], Array) else rule[0](setup, rule[1])
    for task in tasks(blocks(out.shape[0])):
        rows = lane_rows(task, out.shape[0])
        memory[()] = old[rows]
        for t in loop(out.shape[1]):
            received = _copy(y[rows, t + (y.shape[1] - out.shape[1])])
            state, slot_prior = _load(setup, memory), prior and _rows_of(prior[rows, t])
            estimate = state.estimate(setup)
            if detector is None:
                output, best = (x and _rows_of(x[rows]) for x in rule)
            else:
                output, best = detector.detect(state, estimate, received, slot_prior)
            detected = output, slot_prior, best
            state, output = decisions.process_slot(
                setup, form, state, estimate, received, *detected
            )
            _store(state, memory)
            out[rows, t] = output
        new[rows] = memory


@kernel
def estimate(setup: Setup, for_detector: bool, states: Array, h: Array, s: Array) -> None:
    """`h` [N,M,K] and `s` [N,M,M] of `states`: see `State.report`."""
    memory = scratch(states.shape[1], WIDE)
    for task in tasks(blocks(states.shape[0])):
        rows = lane_rows(task, states.shape[0])
        memory[()] = states[rows]
        channel, s[rows] = _load(setup, memory).report(setup, for_detector)
        for a in loop(h.shape[1]):
            for k in loop(h.shape[2]):
                h[rows, a, k] = channel[a, k]

"""The decision-directed loop: detect a slot, judge the decisions, and learn from them."""

from typing import Any, NamedTuple

from .. import rls_plan as plan
from ..plan import Format, Plan
from . import detection, linear, rls, watch
from .detection import Weights
from .linear import WIDE, Statistics
from .readout import normalise
from .rls import Setup
from .simd import (
    Array,
    Best,
    Value,
    any_lane,
    blocks,
    cast,
    clip,
    exp,
    finite,
    kernel,
    lane_rows,
    largest,
    log,
    loop,
    maximum,
    scratch,
    tabulate,
    tasks,
    var,
    when,
    where,
)
from .states import Learner, State
from .watch import Outlook

HUGE = 1e30


class MultiBranch(NamedTuple):
    """The default rule: `MBDFDetector` on the estimate."""

    plan: Plan
    weights: Weights

    def detector(self) -> "_OnEstimate":
        """What runs it inside a kernel."""
        return _OnEstimate(self)


class _OnEstimate(Learner):
    def __init__(self, rule: MultiBranch) -> None:
        self._detect = detection.Detector(rule.plan, rule.weights)

    def __call__(self, state: State, outlook: Outlook, y: Array, prior: Array | None) -> Array:
        return self._detect(statistics(outlook, y), prior)


def statistics(outlook: Outlook, y: Array) -> Statistics:
    """The sufficient statistics of `y` [M]."""
    (antennas, streams), noise = outlook.h.shape, outlook.s.white
    columns, white = scratch((streams, antennas), WIDE, complex=True), y
    if outlook.s.residual is None:
        for k in loop(streams):
            for a in loop(antennas):
                columns[k, a] = outlook.h[a, k]
    else:
        s, white = (scratch(n, WIDE, complex=True) for n in ((antennas, antennas), antennas))
        outlook.s.write(s)
        whitener = linear.Whitener(s)
        for k in loop(streams):
            whitener.apply(lambda a, k=k: outlook.h[a, k], columns[k])
        whitener.apply(y.__getitem__, white)
        noise = whitener.noise
    return Statistics(linear.gram(columns), linear.matched(columns, white), noise)


@kernel
def track(
    setup: Setup, rule: Any, form: Format, y: Array, prior: Array | None, states: Array, out: Array
) -> None:
    """Detect the last slots of `y` [N,T,M] into `out` [N,D,K,n], and update `states` in place."""
    state, detect = State(setup), rule.detector()
    for task in tasks(blocks(out.shape[0])):
        rows = lane_rows(task, out.shape[0])
        state.rows[()] = states[rows]
        for t in loop(out.shape[1]):
            received = rls.widened(y[rows, t + (y.shape[1] - out.shape[1])])
            before = prior and _copy(prior[rows, t])
            outlook = watch.outlook(state.channel, state.watch)
            output = detect(state, outlook, received, before)
            detect.learn(state, _review(state, outlook, form, received, output, before))
            out[rows, t] = output
        states[rows] = state.rows


@kernel
def step(
    setup: Setup,
    form: Format,
    y: Array,
    prior: Array | None,
    given: Array,
    old: Array,
    out: Array,
    new: Array,
) -> None:
    """One slot `y` [N,M] of `track`, whose output [N,K,n] some other detector has `given`."""
    state = State(setup)
    for task in tasks(blocks(out.shape[0])):
        rows = lane_rows(task, out.shape[0])
        state.rows[()] = old[rows]
        output, before = _copy(given[rows]), prior and _copy(prior[rows])
        outlook, received = watch.outlook(state.channel, state.watch), rls.widened(y[rows])
        rls.update(state.channel, _review(state, outlook, form, received, output, before))
        out[rows], new[rows] = output, state.rows


def _copy(array: Array) -> Array:
    result = scratch(array.shape, array.dtype)
    result[()] = array
    return result


def _review(
    state: State, outlook: Outlook, form: Format, y: Array, output: Array, prior: Array | None
) -> rls.Sample:
    """The slot to learn from `output`, which is limited in place where the estimate is in doubt."""
    setup, errors, excess = state.setup, var(0.0, WIDE), var(0.0, WIDE)
    x = scratch(setup.num_streams, WIDE, complex=True)
    for k in loop(setup.num_streams):
        index, doubt, hidden = _decided(form, output[k], prior and prior[k])
        unknown = outlook.unknown[k] > 0.0
        x[k] = where(unknown, 0.0, setup.points[clip(index, 0, setup.points.shape[0] - 1)])
        errors += where(unknown, 0.0, doubt)
        excess += where(unknown, 0.0, hidden)
    hold = outlook.blind
    if form.hard:
        watch.after_hard_decision(state.watch, state.channel)
    else:
        slot = rls.sample(setup, y, x, 0.0 * errors)
        verdict = watch.after_decision(state.watch, state.channel, outlook.h, slot, errors)
        hold, valid = hold | verdict.lost, finite(rls.norm(y))
        for k in loop(setup.num_streams):
            limit = where(outlook.unknown[k] > 0.0, 0.0, verdict.limit)
            active = valid & (limit < plan.UNLIMITED)
            with when(any_lane(active)):
                _limit(form, output[k], prior and prior[k], cast(limit, form.dtype), active)
    log_weight = where(hold, plan.WEIGHTLESS, -errors * setup.weigh)
    return rls.sample(setup, y, x, log_weight, maximum(excess, 0.0) * setup.weigh)


def _decided(form: Format, output: Array, prior: Array | None) -> tuple[Value, Value, Value]:
    """For one stream: the favoured symbol, −log P(it is right), and its part of the excess."""
    index, doubt, excess, width = var(0, "int32"), var(0.0, WIDE), var(0.0, WIDE), output.shape[0]

    def belief(i: Any) -> tuple[Value, Value]:
        """An a-posteriori value, and the likelihood's part in it."""
        given = cast(clip(output[i], -HUGE, HUGE), WIDE)
        before = 0.0 if prior is None else cast(clip(prior[i], -HUGE, HUGE), WIDE)
        whole = given + before if form.extrinsic else given
        return whole, whole - before

    if form.hard and not form.bits:
        index.set(output[0])
    elif form.hard:
        for i in loop(width):
            index.set(index * 2 + cast(output[i] > 0.5, "int32"))
    elif form.bits:
        product = var(1.0, WIDE)
        for i in loop(width):
            llr, likelihood = belief(i)
            odds = exp(-abs(llr))
            index.set(index * 2 + cast(llr > 0.0, "int32"))
            product *= 1.0 + odds
            excess += odds * where(llr > 0.0, likelihood, -likelihood) / (1.0 + odds)
        doubt.set(log(product))
    else:
        best, mass = Best(WIDE, "int32", WIDE), var(0.0, WIDE)
        for i in loop(width):
            whole, likelihood = belief(i)
            best.offer(whole, i, likelihood)
        for i in loop(width):
            whole, likelihood = belief(i)
            odds = exp(whole - best.merit)
            mass += odds
            excess += odds * (best.along[1] - likelihood)
        index.set(best.along[0])
        doubt.set(log(mass))
        excess.set(excess / mass)
    return index, doubt, excess


def _limit(form: Format, output: Array, prior: Array | None, limit: Value, active: Value) -> None:
    width = output.shape[0]

    def before(i: Value) -> Any:
        return 0.0 if prior is None or form.extrinsic else clip(prior[i], -HUGE, HUGE)

    own = tabulate(
        width, lambda i: where(limit > 0.0, clip(output[i], -HUGE, HUGE) - before(i), 0.0)
    )
    top = 0.0 if form.bits else largest(width, own.__getitem__)
    for i in loop(width):
        own[i] = clip(own[i] - top, -limit, limit) + before(i)
    if not form.bits:
        normalise(own)
    for i in loop(width):
        output[i] = where(active, own[i], output[i])

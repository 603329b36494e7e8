"""The decision-directed step, for both engines: update RLS, and bound unreliable LLRs.

Output and priors have a vector [n] of LLRs, logits or decisions for each stream: see `each`.
"""

from typing import Any

from ..engines.elementwise import Number, cast, clip, exp, finite, log, maximum, where
from ..mbdf.equations import WIDE
from ..mbdf.plan import Format
from . import algebra, monitor, rls
from .algebra import Vector, each, each_in_place, total
from .monitor import NO_BOUND, ChannelEstimate
from .rls import Setup
from .state import State

# Infinite LLRs are clipped to this.
_HUGE = 1e30
# The factor on `Sample.excess` if the best path is learnt. A competing path differs from it in
# several bits, so the sum over the bits counts that path's distance more than once. With this
# factor, the noise estimate is within about 15% from 6 dB on.
_PATH_EXCESS = 0.7


def process_slot(
    setup: Setup,
    form: Format,
    state: State,
    estimate: ChannelEstimate,
    y: Vector,
    output: Any,
    prior: Any,
    best: Vector | None,
) -> tuple[State, Any]:
    """Learn from the data slot `y`. Returns the new state and the bounded `output`, in place.

    RLS learns the symbols [K] of the `best` path, if the detector has one. Bit-wise decisions can
    mix several paths. Their vector may then fit `y` badly, and inflate the noise estimate.
    """

    def decide(output: Vector, prior: Any, unsounded: Number, best: Number) -> tuple[Number, ...]:
        index, *uncertainty = _decide_stream(form, output, prior, unsounded > 0.0)
        values = algebra.look_up(setup.points, index if best is None else best), *uncertainty
        return tuple(where(unsounded > 0.0, 0.0, value) for value in values)

    x, *uncertainty = each(decide, output, prior, estimate.unsounded, best)
    errors, excess = map(total, uncertainty)
    excess, ignored = excess if best is None else excess * _PATH_EXCESS, estimate.blind
    if form.hard:
        new = monitor.after_hard_decision(state.monitor, state.channel)
    else:
        slot = rls.sample(setup, y, x, 0.0 * errors)  # NaN in the output leaves the slot out
        channel = state.channel._replace(h=estimate.h)
        new, status = monitor.after_decision(setup, state.monitor, channel, slot, errors)
        ignored, valid = ignored | new.diverged, finite(algebra.norm(y))
        errors = errors + status.errors

        def limit(output: Vector, prior: Vector | None, unsounded: Number) -> Vector:
            bound = where(valid, where(unsounded > 0.0, 0.0, status.bound), NO_BOUND)
            with algebra.skip_unless(bound < NO_BOUND):
                output = _limit_output(form, output, None if form.extrinsic else prior, bound)
            return output

        output = each_in_place(limit, output, prior, estimate.unsounded)
    log_weight = where(ignored, rls.ZERO_LOG_WEIGHT, -errors * setup.weigh_decisions)
    slot = rls.sample(setup, y, x, log_weight, maximum(excess, 0.0) * setup.weigh_decisions)
    return state._replace(monitor=new).learn(slot), output


def _finite(soft: Number | None) -> Number:
    return 0.0 if soft is None else cast(clip(soft, -_HUGE, _HUGE), WIDE)


def _decide_stream(
    form: Format, output: Vector, prior: Vector | None, unsounded: Number
) -> tuple[Number, Number, Number]:
    """For one stream: the likeliest symbol, −log P(it is right), and its part of `Sample.excess`.

    A difference of log-likelihoods is one of squared distances, in noise variances.
    """
    if form.hard:
        index = algebra.binary(output, 0.5) if form.bits else output[0]
        zero = cast(index, WIDE) * 0.0
        return index, zero, zero

    def split(value: Number, prior: Number | None) -> tuple[Number, Number]:
        value = where(unsounded, 0.0, _finite(value))
        return (
            (value + _finite(prior), value) if form.extrinsic else (value, value - _finite(prior))
        )

    posterior, likelihood = each(split, output, prior)
    if form.bits:

        def bit_terms(llr: Number, log_likelihood: Number) -> tuple[Number, Number]:
            odds = exp(cast(where(llr > 0.0, -llr, llr), form.dtype))
            surprise, probability = (cast(x, WIDE) for x in (log(1.0 + odds), odds / (1.0 + odds)))
            return surprise, probability * where(llr > 0.0, log_likelihood, -log_likelihood)

        errors, excess = each(bit_terms, posterior, likelihood)
        return algebra.binary(posterior, 0.0), total(errors), total(excess)
    index = algebra.largest(posterior)[1]
    top, log_likelihood = algebra.pick(posterior, index), algebra.pick(likelihood, index)
    odds = each(lambda logit: exp(logit - top), posterior)
    mass = total(odds)
    return (
        index,
        log(mass),
        total(odds, likelihood, of=lambda p, other: p * (log_likelihood - other)) / mass,
    )


def _limit_output(form: Format, output: Vector, prior: Vector | None, bound: Number) -> Vector:
    """Clip the extrinsic part of one stream's `output` to ±`bound`, in place."""
    extrinsic = each(lambda v, p: where(bound > 0.0, _finite(v) - _finite(p), 0.0), output, prior)
    top = 0.0 if form.bits else algebra.largest(extrinsic)[0]

    def clip_entry(value: Number, prior: Number | None) -> Number:
        value = value - top
        return where(value < -bound, -bound, where(value > bound, bound, value)) + _finite(prior)

    extrinsic = each(clip_entry, extrinsic, prior)
    if not form.bits:
        peak = algebra.largest(extrinsic)[0]
        norm = log(total(extrinsic, of=lambda logit: exp(logit - peak)))
        extrinsic = each(lambda logit: logit - peak - norm, extrinsic)
    return each_in_place(
        lambda old, new: where(bound < NO_BOUND, cast(new, form.dtype), old), output, extrinsic
    )

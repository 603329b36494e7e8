"""Whether an RLS estimate deserves belief, in float64 and lane layout.

Least squares assumes one channel, and that the decisions are right. Wrong decisions are chosen
to fit, so left alone it settles on a turned or permuted channel, and is sure of it. Three tests
prevent that: `unsounded`, `after_decision` and `contradicted`. They change nothing while the
model holds, and gradients take their outcome as given.
"""

from typing import NamedTuple

from keras import ops

from .. import rls_plan as plan
from ..backend import Tensor
from . import lanes, linear, records, rls
from .pair import Pair
from .rls import Channel, Sample, ratio
from .steps import step


class Watch(NamedTuple):
    """`recent` is the misfit of the last few slots, in multiples of the usual one.

    `surplus` sums, over `slots`, how far the misfit of decisions exceeds the noise, in noise
    variances: a weak detector has some on any channel. An `alarm` above `LOST` says that
    the estimate no longer explains what is received.
    """

    recent: Tensor
    alarm: Tensor
    surplus: Tensor
    slots: Tensor


class Outlook(NamedTuple):
    """What a detector is given for the next slot; `h` is zero for the `unknown` streams [K]."""

    h: Pair
    s: Pair
    unknown: Tensor


class Verdict(NamedTuple):
    """Whether a slot is `lost`, so must not be learnt from, and the `limit` of its LLRs."""

    lost: Tensor
    limit: Tensor


class Fit(NamedTuple):
    """A slot's `error` [M] and its mean square in noise variances, the `misfit`.

    `share` times that has mean one, and `proven` times that is what surely remains of it
    if the noise has been measured too low.
    """

    error: Pair
    misfit: Tensor
    share: Tensor
    proven: Tensor


def start(like: Tensor) -> Watch:
    """Nothing seen yet."""
    return Watch(*[ops.zeros_like(like)] * 4)


@step
def unsounded(known: Channel, energy: Tensor) -> Tensor:
    """The streams [K] whose column the pilots leave open, or cannot tell from zero."""
    spread = rls.diagonal(known.root)
    error = spread * known.squares / (known.freedom + plan.GUESS_WEIGHT)
    column = lanes.total(known.h.abs2()) / (3 * len(known.h))
    drowned = (error > column) | (error * energy > known.power)
    return (spread > plan.SINGULAR) | (drowned & (spread * energy > plan.WEAK))


@step
def outlook(known: Channel, watch: Watch, forgetting: float, energy: Tensor) -> Outlook:
    """The channel for a detector. Unknown streams are left to show up as noise."""
    unknown = unsounded(known, energy)
    h, root = without(unknown[None], known.h), without(unknown[:, None], known.root)
    s = rls.covariance(known._replace(root=root), forgetting, energy)
    raised = ops.where((watch.recent > plan.RAISED) & (watch.alarm <= plan.LOST), watch.recent, 1.0)
    blind = ops.cast(ops.all(unknown, axis=0), linear.WIDE)  # then there may be no noise either
    return Outlook(h, (s * raised).plus_diagonal(blind), unknown)


def admitted(known: Channel, watch: Watch, forgetting: float) -> Pair:
    """The covariance [M,M] for whoever uses `known.h` as it is: huge if that is not to be done."""
    useless = (lanes.largest(rls.diagonal(known.root)) > plan.SINGULAR) | (watch.alarm > plan.LOST)
    raised = ops.where(watch.recent > plan.RAISED, watch.recent, 1.0)
    s = rls.covariance(known, forgetting) * raised
    return s.plus_diagonal(ops.where(useless, plan.USELESS * known.power, 0.0))


def without(unknown: Tensor, z: Pair) -> Pair:
    """`z`, with zeros where `unknown`."""
    return z.map(lambda part: ops.where(unknown, 0.0, part))


@step
def after_pilot(watch: Watch, known: Channel, slot: Sample) -> Watch:
    """The watch after a slot of known symbols, which `known` has yet to learn."""
    known, slot = records.mapped(ops.stop_gradient, (known, slot))
    fit = _fit(known, slot)
    recent = _recent(watch, known, fit.misfit * fit.share * fit.proven)
    return watch._replace(recent=ops.where(slot.weight > 0.0, recent, watch.recent))


def after_hard_decision(watch: Watch, known: Channel) -> Watch:
    """Hard output has no way to admit doubt, so its decisions are not judged."""
    recent = _recent(watch, records.mapped(ops.stop_gradient, known), ops.zeros_like(watch.recent))
    return watch._replace(recent=recent)


@step
def after_decision(
    watch: Watch, known: Channel, slot: Sample, errors: Tensor, energy: Tensor, size: int
) -> tuple[Watch, Verdict]:
    """Judge decisions in which the detector expects `errors`, from a `slot` of weight one.

    The estimate is lost once they fit much worse than usual, and also about as badly as
    chance would. The constellation has `size` points of mean `energy`.
    """
    known, slot, errors = records.mapped(ops.stop_gradient, (known, slot, errors))
    cell = ops.stop_gradient(energy) / size
    fit, antennas = _fit(known, slot), _antennas(known)
    gain = lanes.total(lanes.total(known.h.abs2())) / (len(slot.y) * len(slot.x))
    calm, was_lost = watch.recent <= plan.RAISED, watch.alarm > plan.LOST
    # Once `s` has been raised, the detector's doubt is an echo of the misfit, and no excuse.
    claimed = ops.where(calm, ratio(plan.ERROR_COST * errors * cell * gain, known.noise), 0.0)
    usual = 1.0 + ops.relu(watch.surplus + plan.CLAIM * claimed) / (watch.slots + plan.CLAIM)
    surprise = fit.misfit * fit.proven / usual
    fair = surprise * fit.share
    chance = _against_chance(known, fit.error, cell, size)

    seen = surprise * ops.maximum(fit.share, plan.LEAST_SHARE)
    evidence = ops.minimum(seen, plan.CHANCE * ops.where(was_lost, 2.0 * chance, chance))
    alarm = ops.where(fair < 1.0, watch.alarm * (1.0 - antennas / plan.RELIEF), watch.alarm)
    alarm = ops.clip(alarm + antennas * (plan.SLOPE * evidence - plan.OFFSET), 0.0, plan.LOUDEST)
    ordinary = calm & (alarm <= plan.LOST)
    surplus = ops.minimum(fit.misfit * fit.share, plan.SPIKE * usual) - 1.0
    new = Watch(
        _recent(watch, known, fair),
        alarm,
        ops.where(ordinary, plan.MEMORY * watch.surplus + surplus, watch.surplus),
        ops.where(ordinary, plan.MEMORY * watch.slots + 1.0, watch.slots),
    )
    new = records.where(slot.weight > 0.0, new, watch)
    lost = new.alarm > plan.LOST
    outlier = (fair > ops.maximum(watch.recent, 1.0) * (plan.RAISED + plan.TAIL / antennas)) & (
        chance * plan.CHANCE > 1.0
    )
    limit = 1.0 / ops.maximum(ops.square(chance), 1.0 / plan.WIDEST)
    return new, Verdict(lost, ops.where(lost | outlier, limit, plan.UNLIMITED))


def contradicted(old: Channel, watch: Watch, fresh: Channel, gap: Tensor, energy: Tensor) -> Tensor:
    """Whether a call's pilots are better off without the `old` state and its `watch`.

    `fresh` has learnt them on their own. `gap` sums how far its fit of them is from the fit that
    includes the state: on one channel, by at most a noise variance per stream (Chow's test).
    """
    antennas = _antennas(old)
    weight, guess = ops.minimum(old.freedom, plan.PROOF / antennas), plan.PROOF / 4 / antennas
    squares = fresh.squares + weight * old.noise + guess * plan.LEAST_NOISE * fresh.power
    noise = squares / (fresh.freedom + weight + guess)
    streams = ops.minimum(fresh.count, float(len(old.root)))
    complete = ~ops.any(unsounded(fresh, energy), axis=0)
    return (gap > noise * (plan.RAISED * streams + plan.TAIL / antennas)) | (
        (watch.alarm > plan.LOST) & complete
    )


@step
def _antennas(known: Channel) -> Tensor:
    """How many independent values the noise of a slot holds; one, with a strong interferer."""
    if len(known.residual) == 1:
        return ops.zeros_like(known.count) + min(len(known.h), plan.MOST_ANTENNAS)
    spread = lanes.total(lanes.total(known.residual.abs2()))
    return ops.clip(
        ratio(ops.square(known.squares * len(known.h)), spread), 1.0, plan.MOST_ANTENNAS
    )


@step
def _fit(known: Channel, slot: Sample) -> Fit:
    error = rls.error_of(known, slot)
    leverage = lanes.total(linear.adjoint_times(known.root, slot.x).abs2())
    return Fit(
        error,
        ratio(lanes.total(error.abs2()) / len(error), known.noise),
        slot.forgetting / (slot.forgetting + leverage),
        known.freedom / (known.freedom + plan.PROOF / _antennas(known)),
    )


def _recent(watch: Watch, known: Channel, misfit: Tensor) -> Tensor:
    misfit = ops.minimum(misfit, plan.SPIKE * ops.maximum(watch.recent, 1.0))
    return watch.recent + (misfit - watch.recent) * _antennas(known) / plan.WINDOW


@step
def _against_chance(known: Channel, error: Pair, cell: Tensor, size: int) -> Tensor:
    """The squared error, in multiples of what decisions reach on a y that is unrelated to h."""
    columns = lanes.total(known.h.abs2())
    along = lanes.total(ratio(linear.adjoint_times(known.h, error).abs2(), columns))
    first, second = plan.chance_factors(len(error), len(known.root), size)
    worse = ops.maximum(along * first, lanes.total(error.abs2()) * second)
    return ratio(worse, lanes.total(columns) * cell)

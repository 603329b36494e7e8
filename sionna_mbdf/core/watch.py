"""Whether an RLS estimate deserves belief, in float64 and lane layout.

Least squares assumes one channel, and that the decisions are right. Wrong decisions are chosen
to fit, so left alone it settles on a turned or permuted channel, and is sure of it. Three tests
prevent that: `unsounded`, `after_decision` and `contradicted`. They change nothing while the
model holds, and gradients take their outcome as given.
"""

import math
from typing import NamedTuple

from keras import ops

from ..backend import Tensor
from . import lanes, linear, records, rls
from .pair import Pair
from .records import staged
from .rls import Channel, Sample, ratio

# An entry of P's diagonal above the first shows a null space of the pilots. Above the second,
# one decision would outweigh all that the pilots have said about the stream.
SINGULAR, WEAK = rls.START / 100, 8.0
# Real noise is not Gaussian far out in its tails, so more antennas than this add no certainty.
MOST_ANTENNAS = 4
# A misfit counts as raised from this multiple of the usual one, and one slot as at most `SPIKE`.
RAISED, SPIKE = 2.0, 16.0
# The alarm sums log-likelihood ratios of four times the usual misfit against the usual one.
SLOPE, OFFSET = 0.75, math.log(4)
LOST, LOUDEST = 12.0, 36.0
# The usual misfit is a mean over about 500 slots, to which the detector's own doubt adds 6.
MEMORY, CLAIM = 0.998, 6.0
UNLIMITED = 1e30
FORMAT = 2.0  # of a packed state with a watch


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


@staged
def unsounded(known: Channel, energy: Tensor) -> Tensor:
    """The streams [K] whose column the pilots leave open, or cannot tell from zero."""
    spread = rls.diagonal(known.root)
    error = spread * known.squares / (known.freedom + rls.GUESS_WEIGHT)
    column = lanes.total(known.h.abs2()) / (3 * len(known.h))
    drowned = (error > column) | (error * energy > known.power)
    return (spread > SINGULAR) | (drowned & (spread * energy > WEAK))


@staged
def outlook(known: Channel, watch: Watch, forgetting: float, energy: Tensor) -> Outlook:
    """The channel for a detector. Unknown streams are left to show up as noise."""
    unknown = unsounded(known, energy)
    h, root = without(unknown[None], known.h), without(unknown[:, None], known.root)
    s = rls.covariance(known._replace(root=root), forgetting, energy)
    raised = ops.where((watch.recent > RAISED) & (watch.alarm <= LOST), watch.recent, 1.0)
    blind = ops.cast(ops.all(unknown, axis=0), linear.WIDE)  # then there may be no noise either
    return Outlook(h, (s * raised).plus_diagonal(blind), unknown)


def admitted(known: Channel, watch: Watch, forgetting: float) -> Pair:
    """The covariance [M,M] for whoever uses `known.h` as it is: huge if that is not to be done."""
    useless = (lanes.largest(rls.diagonal(known.root)) > SINGULAR) | (watch.alarm > LOST)
    raised = ops.where(watch.recent > RAISED, watch.recent, 1.0)
    s = rls.covariance(known, forgetting) * raised
    return s.plus_diagonal(ops.where(useless, 1e4 * known.power, 0.0))


def without(unknown: Tensor, z: Pair) -> Pair:
    """`z`, with zeros where `unknown`."""
    return z.map(lambda part: ops.where(unknown, 0.0, part))


@staged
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


@staged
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
    calm, was_lost = watch.recent <= RAISED, watch.alarm > LOST
    # Once `s` has been raised, the detector's doubt is an echo of the misfit, and no excuse.
    claimed = ops.where(calm, ratio(3.0 * errors * cell * gain, known.noise), 0.0)
    usual = 1.0 + ops.relu(watch.surplus + CLAIM * claimed) / (watch.slots + CLAIM)
    surprise = fit.misfit * fit.proven / usual
    fair = surprise * fit.share
    chance = _against_chance(known, fit.error, cell, size)

    # After a silence P would excuse any misfit, just when decisions teach the most.
    seen = surprise * ops.maximum(fit.share, 0.25)
    evidence = ops.minimum(seen, chance * ops.where(was_lost, 4.0, 2.0))
    alarm = ops.where(fair < 1.0, watch.alarm * (1.0 - antennas / 8), watch.alarm)
    alarm = ops.clip(alarm + antennas * (SLOPE * evidence - OFFSET), 0.0, LOUDEST)
    ordinary = calm & (alarm <= LOST)
    surplus = ops.minimum(fit.misfit * fit.share, SPIKE * usual) - 1.0
    new = Watch(
        _recent(watch, known, fair),
        alarm,
        ops.where(ordinary, MEMORY * watch.surplus + surplus, watch.surplus),
        ops.where(ordinary, MEMORY * watch.slots + 1.0, watch.slots),
    )
    new = records.where(slot.weight > 0.0, new, watch)
    lost = new.alarm > LOST
    outlier = (fair > ops.maximum(watch.recent, 1.0) * (RAISED + 12.0 / antennas)) & (chance > 0.5)
    limit = 1.0 / ops.maximum(ops.square(chance), 0.5)
    return new, Verdict(lost, ops.where(lost | outlier, limit, UNLIMITED))


def contradicted(old: Channel, watch: Watch, fresh: Channel, gap: Tensor, energy: Tensor) -> Tensor:
    """Whether a call's pilots are better off without the `old` state and its `watch`.

    `fresh` has learnt them on their own. `gap` sums how far its fit of them is from the fit that
    includes the state: on one channel, by at most a noise variance per stream (Chow's test).
    """
    antennas = _antennas(old)
    weight, guess = ops.minimum(old.freedom, 8.0 / antennas), 2.0 / antennas
    squares = fresh.squares + weight * old.noise + guess * 0.02 * fresh.power
    noise = squares / (fresh.freedom + weight + guess)
    streams = ops.minimum(fresh.count, float(len(old.root)))
    complete = ~ops.any(unsounded(fresh, energy), axis=0)
    return (gap > noise * (2.0 * streams + 12.0 / antennas)) | ((watch.alarm > LOST) & complete)


@staged
def _antennas(known: Channel) -> Tensor:
    """How many independent values the noise of a slot holds; one, with a strong interferer."""
    if len(known.residual) == 1:
        return ops.zeros_like(known.count) + min(len(known.h), MOST_ANTENNAS)
    spread = lanes.total(lanes.total(known.residual.abs2()))
    return ops.clip(ratio(ops.square(known.squares * len(known.h)), spread), 1.0, MOST_ANTENNAS)


@staged
def _fit(known: Channel, slot: Sample) -> Fit:
    error = rls.error_of(known, slot)
    leverage = lanes.total(linear.adjoint_times(known.root, slot.x).abs2())
    return Fit(
        error,
        ratio(lanes.total(error.abs2()) / len(error), known.noise),
        slot.forgetting / (slot.forgetting + leverage),
        known.freedom / (known.freedom + 8.0 / _antennas(known)),
    )


def _recent(watch: Watch, known: Channel, misfit: Tensor) -> Tensor:
    """A running mean over about 30 values, which chance does not double."""
    misfit = ops.minimum(misfit, SPIKE * ops.maximum(watch.recent, 1.0))
    return watch.recent + (misfit - watch.recent) * _antennas(known) / 16


def chance_factors(num_antennas: int, num_streams: int, size: int) -> tuple[float, float]:
    """The weights of the error along the streams, and of all of it, in `_against_chance`.

    By the rate-distortion bound, Q points fit a random number to 1/Q of its power, and Q^K
    vectors fit a random y to Q^(−K/M). The closer K is to M, the more the streams help each
    other. Noise on many antennas must not weigh more than its part along the streams does.
    """
    load = min(num_streams / num_antennas, 1.0)
    along = math.exp(0.7 * load)
    return along, min(size ** (load - 1.0), load * along)


@staged
def _against_chance(known: Channel, error: Pair, cell: Tensor, size: int) -> Tensor:
    """The squared error, in multiples of what decisions reach on a y that is unrelated to h."""
    columns = lanes.total(known.h.abs2())
    along = lanes.total(ratio(linear.adjoint_times(known.h, error).abs2(), columns))
    first, second = chance_factors(len(error), len(known.root), size)
    worse = ops.maximum(along * first, lanes.total(error.abs2()) * second)
    return ratio(worse, lanes.total(columns) * cell)

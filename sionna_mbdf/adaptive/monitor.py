"""The divergence monitor, which says whether an RLS channel estimate can be trusted.

RLS assumes that the channel changes slowly, and that the decisions from which it learns are right.
A detector picks the symbols that fit the estimate best, also when that is wrong. Unchecked, RLS can
therefore lock on to a rotated or permuted channel, and give large, wrong LLRs. Three tests help:

- `find_unsounded` finds the streams whose channel the pilots have not determined.
- `after_decision` detects divergence: decisions that fit y no better than random symbols would.
- `should_reset` detects new pilots that contradict the state from an earlier call.

The tests change nothing while the model holds, and no gradient passes through them. The code serves
both engines. There are M antennas, K streams and Q constellation points, and P is the inverse
correlation matrix of RLS. The *misfit* of a slot is ‖y − Hx‖² / (M·σ²), near 1 if all is right.
"""

import math
from typing import NamedTuple

from ..engines.elementwise import Number, cast, clip, log, maximum, minimum, stop_gradient, where
from ..mbdf.equations import WIDE
from . import algebra, rls
from .algebra import Matrix, Vector, each, length, norm, total
from .rls import Channel, Covariance, Sample, Setup, ratio

# Streams without a usable estimate

# A diagonal entry of P above this is still near its initial value: the pilots lack rank.
P_SINGULAR = rls.P_START / 100
# If a diagonal entry of P times the symbol energy exceeds this, a single decision would count for
# more than all the pilots of that stream.
P_WEAK = 8.0
# The noise variance that is reported with an unusable estimate, in multiples of the received power.
USELESS_NOISE = 1e4

# The noise estimate

# Upper bound on the number of independent noise values that a slot counts for. Real noise has
# heavier tails than a Gaussian, so more antennas must not make the tests more sensitive.
DIMENSIONS_MAX = 4.0
# The number of noise values at which `Fit.noise_confidence` reaches one half.
NOISE_HALF_WEIGHT = 8.0
# The noise variance that `should_reset` assumes until it is measured, over the received power.
ASSUMED_NOISE = 0.02

# The recent misfit, a moving average over the last few slots

# Its time constant, in noise values.
RECENT_WINDOW = 16.0
# A recent misfit above this is abnormal. Noise alone rarely takes the average so high.
MISFIT_THRESHOLD = 2.0
# One slot enters an average as at most this multiple of that average.
MISFIT_MAX = 16.0
# A single slot is an outlier if its misfit exceeds the threshold by this margin over its number
# of noise values.
OUTLIER_MARGIN = 12.0

# The usual misfit, a long-term average that includes the detector's ordinary errors

# Its forgetting factor, for a memory of about 500 slots.
USUAL_FORGETTING = 0.998
# The errors that the detector expects in the current slot enter it with the weight of this many
# slots.
EXPECTED_SLOTS = 6.0
# An expected error counts as the squared distance ERROR_COST/Q, for symbols of unit energy. That
# is half of 6/Q, the squared distance between neighbouring QAM points.
ERROR_COST = 3.0

# The alarm, a CUSUM (Page's test) for a misfit of four times the usual one. Each noise value adds
# the log-likelihood ratio (1 − 1/4)·misfit − log 4.

# The slope of that log-likelihood ratio.
ALARM_SLOPE = 0.75
# Its offset.
ALARM_OFFSET = math.log(4)
# A slot that fits better than usual lowers the alarm by the share 1/ALARM_DECAY per noise value.
ALARM_DECAY = 8.0
# Above this alarm, the estimate has diverged.
ALARM_THRESHOLD = 12.0
# Upper bound on the alarm, so that it falls soon once decisions fit again.
ALARM_MAX = 36.0
# The alarm sees a misfit of at most this times the *chance ratio*: the slot's squared error over
# that which decisions reach on a random y. So only a fit about as bad as chance raises the alarm.
CHANCE_MISFIT = 2.0
# Lower bound on the RLS conversion factor. Without it, a large P after a gap in the signal hides
# wrong decisions.
CONVERSION_MIN = 0.25

# Bounds on a slot's LLRs

# The largest LLR of a slot whose decisions are unreliable.
UNRELIABLE_LLR_MAX = 2.0
# The bound of all other slots, which has no effect.
NO_BOUND = 1e30
# Until the noise is measured, only the chance ratio can judge a slot. Its decisions count as wrong
# with the probability min(1, CHANCE_MARGIN · chance ratio)².
CHANCE_MARGIN = 3.0
# The number of errors that such a wrong slot counts for.
CHANCE_ERRORS = 2.0


class DivergenceMonitor(NamedTuple):
    """The running statistics of one packet."""

    recent: Number  # the misfit of the last few slots, in multiples of the usual misfit
    alarm: Number  # the CUSUM statistic
    excess_misfit: Number  # Σ (misfit − 1) over normal slots; a weak detector always has some
    slots: Number  # the weighted number of slots in that sum

    @property
    def diverged(self) -> Number:
        """Whether the estimate no longer explains what is received."""
        return self.alarm > ALARM_THRESHOLD

    @property
    def fits_normally(self) -> Number:
        """Whether the recent misfit is no larger than noise can explain."""
        return self.recent <= MISFIT_THRESHOLD


class ChannelEstimate(NamedTuple):
    """The channel and the noise covariance with which the next slot is detected."""

    h: Matrix  # with zeros in the columns of unsounded streams
    s: Covariance
    unsounded: Vector  # [K]: 1 for a stream whose channel is unknown, and otherwise 0
    blind: Number  # whether all streams are unsounded


class SlotStatus(NamedTuple):
    """The monitor's verdict on the decisions of one slot."""

    bound: Number  # on the magnitude of the extrinsic LLRs
    errors: Number  # how many errors to expect besides those that the LLRs predict


class Fit(NamedTuple):
    """How well the channel estimate predicts one slot."""

    error: Vector  # y − Hx, [M]
    misfit: Number
    conversion: Number  # the RLS conversion factor λ/(λ + xᴴPx); times the misfit, it has mean 1
    noise_confidence: Number  # 0 to 1; scales the misfit down while σ² rests on few values


def chance_factors(num_antennas: int, num_streams: int, size: int) -> tuple[float, float]:
    """The two weights in the chance ratio: of the error along the columns of H, and of all of it.

    By the rate-distortion bound, the best of Q points leaves 1/Q of a random number's power, and
    the best of Q^K vectors leaves Q^(−K/M) of a random y. The first weight grows with the load K/M,
    because other streams then help with the fit. The second is capped, so that noise on many
    antennas does not count for more than its part along the columns.
    """
    load = min(num_streams / num_antennas, 1.0)
    along = math.exp(0.7 * load)
    return along, min(size ** (load - 1.0), load * along)


def find_unsounded(setup: Setup, channel: Channel, diagonal: Vector) -> Vector:
    """[K]: 1 for a stream whose channel is undetermined, or is lost in its estimation error.

    `diagonal` is that of P: the variance of a column's error, in noise variances.
    """
    noise, power = channel.measured_noise, channel.power

    def flag(p: Number, column: Number) -> Number:
        too_weak = (p * noise > column / (3 * length(channel.h))) | (
            p * noise * setup.energy > power
        )
        return cast((p > P_SINGULAR) | (too_weak & (p * setup.energy > P_WEAK)), WIDE)

    return each(flag, diagonal, algebra.column_norms(channel.h))


def estimate(setup: Setup, channel: Channel, monitor: DivergenceMonitor) -> ChannelEstimate:
    """The channel for a detector. Unsounded streams get a zero column, and so count as noise."""
    diagonal = algebra.row_norms(channel.root)
    flags = find_unsounded(setup, channel, diagonal)
    noise = channel.measured_noise + rls.MIN_NOISE * channel.power / (
        channel.degrees_of_freedom + 1.0
    )
    trace = total(diagonal, flags, of=lambda p, flag: p * (1.0 - flag))
    s = rls.covariance(setup, channel, noise, trace)
    blind = total(flags) == length(flags)  # `s` may then be zero, so I is added
    s = s.scale_and_add(
        where(monitor.fits_normally | monitor.diverged, 1.0, monitor.recent), cast(blind, WIDE)
    )
    return ChannelEstimate(algebra.without_columns(channel.h, flags), s, flags, blind)


def reported_covariance(setup: Setup, channel: Channel, monitor: DivergenceMonitor) -> Covariance:
    """The covariance that goes with the raw `channel.h`. It is huge if that is unusable."""
    diagonal = algebra.row_norms(channel.root)
    useless = (algebra.largest(diagonal)[0] > P_SINGULAR) | monitor.diverged
    added = where(useless, USELESS_NOISE * channel.power, 0.0)
    s = rls.covariance(setup, channel, channel.noise, total(diagonal))
    return s.scale_and_add(where(monitor.fits_normally, 1.0, monitor.recent), added)


def after_pilot(monitor: DivergenceMonitor, channel: Channel, slot: Sample) -> DivergenceMonitor:
    """The monitor after a pilot slot. `channel` is the estimate from before that slot."""
    channel, slot = algebra.detach((channel, slot))
    dimensions = _dimensions(channel)
    fit = _fit(channel, slot, dimensions)
    recent = _recent(monitor, dimensions, fit.misfit * fit.conversion * fit.noise_confidence)
    return monitor._replace(recent=where(slot.weight > 0.0, recent, monitor.recent))


def after_hard_decision(monitor: DivergenceMonitor, channel: Channel) -> DivergenceMonitor:
    """The monitor after a slot with hard output, which has no LLRs to bound and is not tested."""
    dimensions = _dimensions(algebra.detach(channel))
    return monitor._replace(recent=_recent(monitor, dimensions, monitor.recent * 0.0))


def after_decision(
    setup: Setup, monitor: DivergenceMonitor, channel: Channel, slot: Sample, errors: Number
) -> tuple[DivergenceMonitor, SlotStatus]:
    """The monitor after a data slot, and its verdict. The LLRs predict that many `errors`.

    `channel.h` is what the detector was given, and the `slot` has weight one. The estimate has
    diverged once decisions fit much worse than usual, and also about as badly as chance would.
    """
    channel, slot, errors, energy = algebra.detach((channel, slot, errors, setup.energy))
    dimensions, columns = _dimensions(channel), algebra.column_norms(channel.h)
    fit = _fit(channel, slot, dimensions)
    # ‖H‖²·Eₛ/Q: the squared error that the best decisions leave of a random y.
    distortion = total(columns) * energy / length(setup.points)
    cost = ERROR_COST * errors * distortion / (length(slot.y) * length(slot.x))
    # An abnormal misfit raises `s`, and so the expected errors. They must not excuse that misfit.
    expected = where(monitor.fits_normally, EXPECTED_SLOTS * ratio(cost, channel.noise), 0.0)
    usual = 1.0 + maximum(monitor.excess_misfit + expected, 0.0) / (monitor.slots + EXPECTED_SLOTS)
    relative = fit.misfit * fit.noise_confidence / usual
    converted = relative * fit.conversion

    matched = algebra.adjoint_times(channel.h, fit.error)
    along = total(matched, columns, of=lambda z, column: ratio(z.abs2(), column))
    # The chance ratio: near 0 for right decisions, and near 1 if y is unrelated to H.
    chance = ratio(maximum(along * setup.chance[0], norm(fit.error) * setup.chance[1]), distortion)
    cap = CHANCE_MISFIT * where(monitor.diverged, 2.0 * chance, chance)
    counted = minimum(relative * maximum(fit.conversion, CONVERSION_MIN), cap)
    alarm = where(converted < 1.0, monitor.alarm * (1.0 - dimensions / ALARM_DECAY), monitor.alarm)
    alarm = clip(alarm + dimensions * (ALARM_SLOPE * counted - ALARM_OFFSET), 0.0, ALARM_MAX)

    used = slot.weight > 0.0
    ordinary = used & monitor.fits_normally & (alarm <= ALARM_THRESHOLD)
    excess = minimum(fit.misfit * fit.conversion, MISFIT_MAX * usual) - 1.0
    new = DivergenceMonitor(
        where(used, _recent(monitor, dimensions, converted), monitor.recent),
        where(used, alarm, monitor.alarm),
        where(ordinary, USUAL_FORGETTING * monitor.excess_misfit + excess, monitor.excess_misfit),
        where(ordinary, USUAL_FORGETTING * monitor.slots + 1.0, monitor.slots),
    )
    allowed = maximum(monitor.recent, 1.0) * (MISFIT_THRESHOLD + OUTLIER_MARGIN / dimensions)
    # The slots after an outlier are suspect too, until the alarm has had time to rise.
    suspect = (converted > allowed) | (monitor.recent > MISFIT_THRESHOLD)
    unreliable = new.diverged | (suspect & (chance * CHANCE_MISFIT > 1.0))
    bound = where(unreliable, 1.0 / maximum(chance * chance, 1.0 / UNRELIABLE_LLR_MAX), NO_BOUND)
    unmeasured = used & (channel.degrees_of_freedom < rls.PRIOR_WEIGHT)
    odds = clip(CHANCE_MARGIN * chance, 1e-9, 1.0)
    error_probability = odds * odds
    bound = where(unmeasured, minimum(bound, 1.0 - log(error_probability)), bound)
    return new, SlotStatus(bound, where(unmeasured, CHANCE_ERRORS * error_probability, 0.0))


def prediction_distance(kept: Channel, fresh: Channel, slot: Sample) -> Number:
    """‖H₁x − H₂x‖²/M: how far two channel estimates differ in their prediction of a pilot slot."""
    first, second = algebra.times(kept.h, slot.x), algebra.times(fresh.h, slot.x)
    return total(first, second, of=lambda a, b: (a - b).abs2()) / length(first)


def should_reset(
    setup: Setup, old: Channel, monitor: DivergenceMonitor, fresh: Channel, distance: Number
) -> Number:
    """Whether to drop the `old` state, because a call's pilots contradict it or it has diverged.

    `fresh` is the estimate from those pilots alone. `distance` is the sum of `prediction_distance`
    between it and the estimate that includes the old state. If the channel is still the same, that
    sum is about one noise variance per stream at most (Chow's test).
    """
    dimensions = _dimensions(old)
    weight = minimum(old.degrees_of_freedom, NOISE_HALF_WEIGHT / dimensions)
    assumed = NOISE_HALF_WEIGHT / 4 / dimensions
    squares = fresh.squares + weight * old.noise + assumed * ASSUMED_NOISE * fresh.power
    noise = squares / (fresh.degrees_of_freedom + weight + assumed)
    streams = minimum(fresh.count, length(old.root))
    allowed = MISFIT_THRESHOLD * streams + OUTLIER_MARGIN / dimensions
    complete = total(find_unsounded(setup, fresh, algebra.row_norms(fresh.root))) == 0.0
    return (distance > noise * allowed) | (monitor.diverged & complete)


def _dimensions(channel: Channel) -> Number:
    """How many independent values the noise of a slot holds: (tr S)²/‖S‖², or M if it is white."""
    if not channel.colored:
        return minimum(stop_gradient(channel.count * 0.0) + length(channel.h), DIMENSIONS_MAX)
    trace = algebra.trace(channel.residual)
    squares = total(algebra.row_norms(channel.residual))
    return clip(ratio(trace * trace, squares), 1.0, DIMENSIONS_MAX)


def _fit(channel: Channel, slot: Sample, dimensions: Number) -> Fit:
    error = rls.prediction_error(channel.h, slot)
    leverage = norm(algebra.adjoint_times(channel.root, slot.x))
    return Fit(
        error,
        ratio(norm(error) / length(error), channel.noise),
        slot.forgetting / (slot.forgetting + leverage),
        channel.degrees_of_freedom / (channel.degrees_of_freedom + NOISE_HALF_WEIGHT / dimensions),
    )


def _recent(monitor: DivergenceMonitor, dimensions: Number, misfit: Number) -> Number:
    misfit = minimum(misfit, MISFIT_MAX * maximum(monitor.recent, 1.0))
    return monitor.recent + (misfit - monitor.recent) * dimensions / RECENT_WINDOW

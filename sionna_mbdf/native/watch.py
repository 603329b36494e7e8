"""Whether an RLS estimate deserves belief."""

from typing import Any, NamedTuple

from .. import rls_plan as plan
from . import rls
from .linear import WIDE
from .rls import Channel, Covariance, Row, Sample, norm, ratio, summed
from .simd import (
    Array,
    Value,
    cast,
    clip,
    largest,
    loop,
    maximum,
    minimum,
    scratch,
    tabulate,
    where,
)


class Watch:
    """The watch in the `rows` of a state, from `at` on."""

    recent, alarm, surplus, slots = Row(0), Row(1), Row(2), Row(3)

    def __init__(self, rows: Array, at: Any) -> None:
        self.rows, self.at = rows, at


class Outlook(NamedTuple):
    """A detector's `h` [M,K] is zero where `unknown` [K] is one; everywhere, if `blind`."""

    h: Array
    s: Covariance
    unknown: Array
    blind: Value


class Verdict(NamedTuple):
    """Whether a slot is `lost`, and the `limit` of its LLRs."""

    lost: Value
    limit: Value


class Fit(NamedTuple):
    """A slot's `error` [M], its `misfit` in noise variances, and the two factors on that."""

    error: Array
    misfit: Value
    share: Value
    proven: Value


def unsounded(known: Channel, spread: Array) -> Array:
    """One for the streams [K] that the pilots leave open; `spread` is the diagonal of P."""
    (antennas, streams), energy = known.h.shape, known.setup.energy
    noise, power = known.squares / (known.freedom + plan.GUESS_WEIGHT), known.power

    def unknown(k: Value) -> Value:
        column = summed(antennas, lambda a: known.h[a, k].abs2()) / (3 * antennas)
        error = spread[k] * noise
        drowned = (error > column) | (error * energy > power)
        return cast(
            (spread[k] > plan.SINGULAR) | (drowned & (spread[k] * energy > plan.WEAK)), WIDE
        )

    return tabulate(streams, unknown)


def outlook(known: Channel, watch: Watch) -> Outlook:
    """The channel for a detector."""
    (antennas, streams), spread = known.h.shape, rls.diagonal(known.root)
    unknown, h = unsounded(known, spread), scratch(known.h.shape, WIDE, complex=True)
    for a in loop(antennas):
        for k in loop(streams):
            h[a, k] = where(unknown[k] > 0.0, 0.0, known.h[a, k])
    s = rls.covariance(known, summed(streams, lambda k: spread[k] * (1.0 - unknown[k])))
    raised = where((watch.recent > plan.RAISED) & (watch.alarm <= plan.LOST), watch.recent, 1.0)
    blind = summed(streams, unknown.__getitem__) == streams
    return Outlook(h, s.scaled(raised, cast(blind, WIDE)), unknown, blind)


def admitted(known: Channel, watch: Watch) -> Covariance:
    """The covariance for whoever uses `known.h` as it is."""
    streams, spread = known.root.shape[0], rls.diagonal(known.root)
    useless = (largest(streams, spread.__getitem__) > plan.SINGULAR) | (watch.alarm > plan.LOST)
    raised = where(watch.recent > plan.RAISED, watch.recent, 1.0)
    s = rls.covariance(known, summed(streams, spread.__getitem__))
    return s.scaled(raised, where(useless, plan.USELESS * known.power, 0.0))


def after_pilot(watch: Watch, known: Channel, slot: Sample) -> None:
    """Note a slot of known symbols, which `known` has yet to learn."""
    antennas = _antennas(known)
    fit = _fit(known, known.h, slot, antennas)
    recent = _recent(watch, antennas, fit.misfit * fit.share * fit.proven)
    watch.recent = where(slot.weight > 0.0, recent, watch.recent)


def after_hard_decision(watch: Watch, known: Channel) -> None:
    """Note a slot whose decisions are not judged."""
    watch.recent = _recent(watch, _antennas(known), cast(0.0, WIDE))


def after_decision(watch: Watch, known: Channel, h: Array, slot: Sample, errors: Value) -> Verdict:
    """Judge decisions made on `h`, in which the detector expects `errors`."""
    setup, antennas = known.setup, _antennas(known)
    fit, cell = _fit(known, h, slot, antennas), setup.energy / setup.points.shape[0]
    columns = tabulate(h.shape[1], lambda k: summed(h.shape[0], lambda a: h[a, k].abs2()))
    power = summed(h.shape[1], columns.__getitem__)
    gain = power / (h.shape[0] * h.shape[1])
    calm, was_lost = watch.recent <= plan.RAISED, watch.alarm > plan.LOST
    claimed = where(calm, ratio(plan.ERROR_COST * errors * cell * gain, known.noise), 0.0)
    usual = 1.0 + maximum(watch.surplus + plan.CLAIM * claimed, 0.0) / (watch.slots + plan.CLAIM)
    surprise = fit.misfit * fit.proven / usual
    fair, matched = surprise * fit.share, rls.adjoint_times(h, fit.error)
    along = summed(h.shape[1], lambda k: ratio(matched[k].abs2(), columns[k]))
    chance = ratio(
        maximum(along * setup.chance[0], norm(fit.error) * setup.chance[1]), power * cell
    )

    seen = surprise * maximum(fit.share, plan.LEAST_SHARE)
    evidence = minimum(seen, plan.CHANCE * where(was_lost, 2.0 * chance, chance))
    alarm = where(fair < 1.0, watch.alarm * (1.0 - antennas / plan.RELIEF), watch.alarm)
    alarm = clip(alarm + antennas * (plan.SLOPE * evidence - plan.OFFSET), 0.0, plan.LOUDEST)
    used = slot.weight > 0.0
    ordinary = used & calm & (alarm <= plan.LOST)
    surplus = minimum(fit.misfit * fit.share, plan.SPIKE * usual) - 1.0
    outlier = fair > maximum(watch.recent, 1.0) * (plan.RAISED + plan.TAIL / antennas)
    watch.recent = where(used, _recent(watch, antennas, fair), watch.recent)
    watch.alarm = where(used, alarm, watch.alarm)
    watch.surplus = where(ordinary, plan.MEMORY * watch.surplus + surplus, watch.surplus)
    watch.slots = where(ordinary, plan.MEMORY * watch.slots + 1.0, watch.slots)
    lost = watch.alarm > plan.LOST
    doubted = lost | (outlier & (chance * plan.CHANCE > 1.0))
    limit = 1.0 / maximum(chance * chance, 1.0 / plan.WIDEST)
    return Verdict(lost, where(doubted, limit, plan.UNLIMITED))


def contradicted(old: Channel, watch: Watch, fresh: Channel, gap: Value) -> Value:
    """Whether a call's pilots, which `fresh` has learnt alone, are better off without `old`."""
    antennas, streams = _antennas(old), old.root.shape[0]
    weight, guess = minimum(old.freedom, plan.PROOF / antennas), plan.PROOF / 4 / antennas
    squares = fresh.squares + weight * old.noise + guess * plan.LEAST_NOISE * fresh.power
    noise = squares / (fresh.freedom + weight + guess)
    allowed = plan.RAISED * minimum(fresh.count, streams) + plan.TAIL / antennas
    complete = summed(streams, unsounded(fresh, rls.diagonal(fresh.root)).__getitem__) == 0.0
    return (gap > noise * allowed) | ((watch.alarm > plan.LOST) & complete)


def _antennas(known: Channel) -> Value:
    size, residual = known.h.shape[0], known.residual
    if not known.setup.colored:
        return minimum(cast(size, WIDE), float(plan.MOST_ANTENNAS))
    spread = summed(size, lambda a: summed(size, lambda b: residual[a, b].abs2()))
    trace = known.squares * size
    return clip(ratio(trace * trace, spread), 1.0, float(plan.MOST_ANTENNAS))


def _fit(known: Channel, h: Any, slot: Sample, antennas: Value) -> Fit:
    error, leverage = rls.error_of(h, slot), norm(rls.adjoint_times(known.root, slot.x))
    return Fit(
        error,
        ratio(norm(error) / h.shape[0], known.noise),
        slot.forgetting / (slot.forgetting + leverage),
        known.freedom / (known.freedom + plan.PROOF / antennas),
    )


def _recent(watch: Watch, antennas: Value, misfit: Value) -> Value:
    misfit = minimum(misfit, plan.SPIKE * maximum(watch.recent, 1.0))
    return watch.recent + (misfit - watch.recent) * antennas / plan.WINDOW

"""Table II of the paper: receive filters from RLS estimates, by one alternation per slot.

Everything is in lane layout and float64, with the axes of `published.filters`.
"""

from typing import NamedTuple

from keras import ops

from ..backend import Tensor
from ..core import lanes, linear, rls
from ..core.alphabet import Alphabet, Tables
from ..core.linear import Gaussian
from ..core.pair import Pair
from ..core.steps import step
from ..published import decisions, filters
from ..published.shapes import Constraints
from ..published.variant import Observation, Outcome, Variant, by_stream

# Right taps are below one. Decisions that repeat themselves could drive them up without end.
_LARGEST_TAP = 1e3


class State(NamedTuple):
    """Ĥ and the noise, a `root` [M,M] of R̂⁻¹, `cross` Q̂ [M,K], and f [sets,K,j,l].

    Stages after the first may have a set of filters of their own. Under the scaled rule, f is
    the conventional filter, and β weighs it only when it is used.
    """

    channel: rls.Channel
    root: Pair
    cross: Pair
    feedback: Pair


class Receiver(NamedTuple):
    """What one slot's filters come from: Ĥ, the noise covariance `s`, and `linear` R̂⁻¹Q̂.

    `previous` and `constraints` hold the last f and the shape constraints of each set.
    """

    h: Pair
    s: Pair
    linear: Pair
    beta: Tensor
    order: Tensor
    previous: list[Pair]
    constraints: list[Constraints]

    def alternate(self, index: int, scaled: bool, trust: Tensor = 1.0) -> tuple[Pair, Pair]:
        """Step 6 for one set: w and the f that is carried on to the next slot."""
        w = self.forward(self.previous[index], trust)
        weight = ops.ones_like(self.beta) if scaled else self.beta
        return w, filters.feedback_for(self.response(w), self.constraints[index], weight)

    def forward(self, feedback: Pair, trust: Tensor) -> Pair:
        """(28): w for f, and the reliability of the symbols that f feeds back."""
        return filters.times(self.linear, filters.combiner(feedback, trust))

    def response(self, w: Pair) -> Pair:
        """Ĥᴴw."""
        return filters.times(self.h.transposed().conj(), w)


_started = step(Pair.plus_diagonal)
_allowed = step(Constraints.project)


def start(channel: rls.Channel, variant: Variant, num_branches: int) -> State:
    """Step 1. R̂⁻¹ stays zero until there is a received power to start it from."""
    (antennas, streams), like = channel.h.re.shape[:2], channel.count
    feedback = rls.zeros((len(variant.patterns), streams, streams, num_branches), like)
    return State(channel, rls.zeros((antennas, antennas), like), channel.h, feedback)


def learn(old: State, slot: rls.Sample) -> State:
    """Steps 2 to 4, and Ĥ: Q̂ normalised by the correlation of the symbols."""
    channel = rls.update(old.channel, slot)
    power = ops.stop_gradient(rls.ratio(channel.energy, channel.count))
    first = (rls.trace(old.root) == 0.0) & (power > 0.0)
    initial = ops.where(first, ops.sqrt(rls.START / ops.where(first, power, 1.0)), 0.0)
    root, keep = rls.restrained(_started(old.root, initial), slot.forgetting, power)
    cross = old.cross * keep + rls.outer(slot.y, slot.x)
    return State(channel, rls.potter(root, slot.y, keep)[0], cross, old.feedback)


def advance(
    old: State, s: Pair, beta: Tensor, order: Tensor, variant: Variant
) -> tuple[State, Receiver]:
    """Step 6 for `beta` [L] or [L,K] and the `order` [L,K] of step 5."""
    constraints = [pattern.permuted(order) for pattern in variant.patterns]
    # The order may have changed, so taps that it no longer allows are dropped first.
    previous = [_allowed(c, old.feedback[i]) for i, c in enumerate(constraints)]
    mmse = linear.product(old.root, linear.product(old.root.transposed().conj(), old.cross))
    receiver = Receiver(old.channel.h, s, mmse, by_stream(beta), order, previous, constraints)
    feedback = Pair.stack([receiver.alternate(i, variant.scaled)[1] for i in range(len(previous))])
    return old._replace(feedback=feedback.map(ops.clip, -_LARGEST_TAP, _LARGEST_TAP)), receiver


def detect(
    receiver: Receiver,
    y: Pair,
    tables: Tables,
    beliefs: Gaussian,
    alphabet: Alphabet,
    variant: Variant,
    dtype: str,
) -> Outcome:
    """Step 7, with a prior given as `tables` and `beliefs`."""
    trust = 1.0
    if beliefs.mean is not None:
        trust = filters.reliability(beliefs, ops.cast(alphabet.energy, linear.WIDE))

    def filtered(index: int) -> decisions.Filtered:
        w, f = receiver.alternate(index, variant.scaled, trust)
        if variant.scaled:
            f = f * receiver.beta
            w = receiver.forward(f, trust)
        response = receiver.response(w)
        gain, variance = filters.gain(response), None
        if index == len(variant.patterns) - 1:
            variance = filters.residual(response, f, gain, beliefs) + _noise(receiver.s, w)
        return decisions.Filtered(filters.output(w, y), f, gain, variance)

    def linear_decision() -> Pair:
        w = receiver.linear[:, :, None]
        gain = filters.gain(receiver.response(w))
        return decisions.nearest(filters.output(w, y), gain, alphabet, dtype).point

    def known() -> linear.Statistics:
        return linear.statistics(linear.whiten(y, receiver.h, receiver.s))

    seen = Observation(filtered, linear_decision, known)
    return variant.stages(seen, receiver.order, tables, beliefs.mean, alphabet, dtype)


@step
def _noise(s: Pair, w: Pair) -> Tensor:
    """wᴴSw."""
    return lanes.total(filters.times(s, w).times_conj(w).re)

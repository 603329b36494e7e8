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
from ..published import decisions, filters
from ..published.shapes import Constraints, Pattern
from ..published.variant import Variant

# Right taps are below one. Decisions that repeat themselves could drive them up without end.
_LARGEST_TAP = 1e3


class State(NamedTuple):
    """Ĥ and the noise, a `root` [M,M] of R̂⁻¹, `cross` Q̂ [M,K], and f [sets,K,j,l].

    Stages after the first may have a set of filters of their own.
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

    def alternate(self, index: int, reliability: Tensor = 1.0) -> tuple[Pair, Pair, Tensor]:
        """Step 6 for one set: w, f and V. Soft symbols scale the last f by their `reliability`."""
        last = self.previous[index] * reliability
        return filters.alternate(self.linear, self.h, last, self.constraints[index], self.beta)


class Outcome(NamedTuple):
    """The last stage's `branches`, the `best` for each stream, and their V and σ² [j,l]."""

    branches: decisions.Branches
    best: Tensor
    gain: Tensor
    variance: Tensor


def _patterns(variant: Variant) -> list[Pattern]:
    later = [variant.later] if variant.num_stages > 1 and variant.later is not None else []
    return [variant.pattern, *later]


def start(channel: rls.Channel, variant: Variant, num_branches: int) -> State:
    """Step 1. R̂⁻¹ stays zero until there is a received power to start it from."""
    (antennas, streams), like = channel.h.re.shape[:2], channel.count
    feedback = rls.zeros((len(_patterns(variant)), streams, streams, num_branches), like)
    return State(channel, rls.zeros((antennas, antennas), like), channel.h, feedback)


def learn(old: State, slot: rls.Sample) -> State:
    """Steps 2 to 4, and Ĥ: Q̂ normalised by the correlation of the symbols."""
    channel = rls.update(old.channel, slot)
    power = ops.stop_gradient(rls.ratio(channel.energy, channel.count))
    first = (rls.trace(old.root) == 0.0) & (power > 0.0)
    initial = ops.where(first, ops.sqrt(rls.START / ops.where(first, power, 1.0)), 0.0)
    root, keep = rls.restrained(old.root.plus_diagonal(initial).stored(), slot.forgetting, power)
    cross = old.cross * keep + rls.outer(slot.y, slot.x)
    return State(channel, rls.potter(root, slot.y, keep)[0], cross, old.feedback)


def advance(
    old: State, s: Pair, beta: Tensor, order: Tensor, variant: Variant
) -> tuple[State, Receiver]:
    """Step 6 for `beta` [L] or [L,K] and the `order` [L,K] of step 5."""
    constraints = [pattern.permuted(order) for pattern in _patterns(variant)]
    # The order may have changed, so taps that it no longer allows are dropped first.
    previous = [c.project(old.feedback[i]).stored() for i, c in enumerate(constraints)]
    mmse = linear.product(old.root, linear.product(old.root.transposed().conj(), old.cross))
    beta = beta[None] if len(beta.shape) == 3 else ops.swapaxes(beta, 0, 1)
    receiver = Receiver(old.channel.h, s, mmse, beta, order, previous, constraints)
    feedback = Pair.stack([receiver.alternate(i)[1] for i in range(len(constraints))])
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
    known = None
    if variant.selection == "distance":
        known = linear.statistics(linear.whiten(y, receiver.h, receiver.s))
    last, reliability = len(receiver.previous) - 1, 1.0
    if beliefs.mean is not None:
        energy = ops.cast(alphabet.energy, linear.WIDE)
        reliability = ops.relu(1.0 - beliefs.variance / energy)[:, None, None]
    w, f, gain = receiver.alternate(last, reliability)
    final = decisions.Filtered(filters.output(w, y), f, gain)
    variance = _variance(receiver, w, f, gain, beliefs)
    if beliefs.mean is not None:  # no stage reads the decisions of another: run the last only
        branches = decisions.cancel_softly(final, beliefs.mean, variance, alphabet, tables, dtype)
        best = decisions.select(branches, variant.selection, known)
        return Outcome(branches, best, gain, variance)

    first = final
    if last:
        w, f, first_gain = receiver.alternate(0)
        first = decisions.Filtered(filters.output(w, y), f, first_gain)
    z, own = first.forward, first.gain
    if variant.linear_start:
        w, _, own = receiver.alternate(0, 0.0)
        z = filters.output(w, y)
    symbols, order = decisions.nearest(z, own, alphabet, dtype).point, receiver.order
    successive = lanes.constant(variant.pattern.successive, order, dtype="bool")
    branches = decisions.sweep(first, symbols, order, successive, alphabet, dtype)
    best = decisions.select(branches, variant.selection, known)
    for _ in range(1, variant.num_stages):
        symbols = branches.decision.point.map(decisions.chosen, best)[:, None]
        order = ops.flip(order, axis=1)
        branches = decisions.sweep(final, symbols, order, None, alphabet, dtype)
        best = decisions.select(branches, variant.selection, known)
    return Outcome(branches, best, gain, variance)


def _variance(receiver: Receiver, w: Pair, f: Pair, gain: Tensor, beliefs: Gaussian) -> Tensor:
    """The variance of ξ in z = V·s + ξ: what the feedback leaves uncancelled, plus wᴴSw."""
    response = filters.times(receiver.h.transposed().conj(), w)
    interference = response - filters.delta(len(response), gain) * gain
    noise = lanes.total(filters.times(receiver.s, w).times_conj(w).re)
    spread = beliefs.variance[:, None, None]
    if beliefs.mean is None:
        return lanes.stored(noise + lanes.total((interference - f).abs2() * spread))
    offset = filters.output(interference - f, beliefs.mean).abs2()
    return lanes.stored(noise + lanes.total(interference.abs2() * spread) + offset)

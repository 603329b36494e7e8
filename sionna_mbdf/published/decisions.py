"""Decision feedback along the branches, the choice among them, and stages: (2)-(5), (15)-(18).

Tensors are in lane layout with the axes [stream j, branch l]. Filter outputs are float64, and
`dtype` is that of the alphabet.
"""

from typing import NamedTuple

from keras import ops

from ..backend import Tensor
from ..core import lanes
from ..core.alphabet import Alphabet, Decision, Tables
from ..core.linear import WIDE, Evidence, Statistics
from ..core.pair import Pair
from . import filters

SELECTIONS = ("approximate_immse", "exact_immse", "distance")

_LEAST_GAIN = 1e-12
_LEAST_VARIANCE = 1e-16


class Filtered(NamedTuple):
    """A received vector before feedback: `forward` wᴴr and `gain` V [j,l], and f [K,j,l]."""

    forward: Pair
    feedback: Pair
    gain: Tensor


class Branches(NamedTuple):
    """`forward` wᴴr, `fed` fᴴŝ and the `decision` on their difference z, all [j,l]."""

    forward: Pair
    fed: Pair
    decision: Decision

    @property
    def z(self) -> Pair:
        """(2): the input of the slicer."""
        return self.forward - self.fed


def evidence(z: Pair, gain: Tensor, variance: Tensor, dtype: str) -> Evidence:
    """The likelihood of s in z = V·s + ξ. It is flat for a stream without signal."""
    gain = ops.maximum(gain, _LEAST_GAIN)
    precision = ops.square(gain) / ops.maximum(variance, _LEAST_VARIANCE)
    centre = (z * (1.0 / gain)).cast(dtype)
    return Evidence(centre.stored(), lanes.stored(ops.cast(precision, dtype)))


def nearest(z: Pair, gain: Tensor, alphabet: Alphabet, dtype: str) -> Decision:
    """(5): the point nearest to the unbiased output z/V."""
    centre = (z * (1.0 / ops.maximum(gain, _LEAST_GAIN))).cast(dtype)
    return alphabet.decide(Evidence(centre.stored(), 1.0), None)


def sweep(
    filtered: Filtered,
    start: Pair,
    order: Tensor,
    successive: Tensor | None,
    alphabet: Alphabet,
    dtype: str,
) -> Branches:
    """(2), (15): decide the streams in `order` [L,K], from the tentative symbols `start` [K,l].

    Each decision replaces the tentative one, except in branches that are not `successive` [L].
    """
    forward, feedback, gain = filtered
    index, by_stream = lanes.counting(forward.re), feedback.transposed()
    symbols, fed = start.cast(WIDE), forward
    for position in range(len(forward)):
        stream = order[:, position]
        echo = lanes.total(symbols, by_stream.pick(stream), of=Pair.times_conj).stored()
        fed = Pair.where(index == stream, echo, fed).stored()
        if position < len(forward) - 1:
            point = nearest(forward.pick(stream) - echo, lanes.pick(gain, stream), alphabet, dtype)
            replaced = index == stream if successive is None else (index == stream) & successive
            symbols = Pair.where(replaced, point.point.cast(WIDE), symbols).stored()
    return Branches(forward, fed, nearest(forward - fed, gain, alphabet, dtype))


def cancel_softly(
    filtered: Filtered,
    means: Pair,
    variance: Tensor,
    alphabet: Alphabet,
    tables: Tables,
    dtype: str,
) -> Branches:
    """(2) with the soft symbols `means` [K] in the feedback. Decisions heed the prior `tables`."""
    fed = filters.output(filtered.feedback, means)
    seen = evidence(filtered.forward - fed, filtered.gain, variance, dtype)
    tables = None if tables is None else [table[:, :, None] for table in tables]
    return Branches(filtered.forward, fed, alphabet.decide(seen, tables))


def select(branches: Branches, selection: str, known: Statistics | None = None) -> Tensor:
    """(3): the best branch of each stream [j], or of the whole vector [1] for "distance".

    Only "distance" needs the channel, as `known`. Ties go to the first branch.
    """
    symbols = branches.decision.point.cast(WIDE).stored()
    if selection == "approximate_immse":  # (4), (61)
        cost = symbols.abs2() - branches.forward.abs2() + branches.fed.abs2()
    elif selection == "exact_immse":  # (60)
        cost = (symbols - branches.z).abs2()
    elif known is None:
        raise ValueError(f"selection={selection!r} needs the channel, got known=None")
    else:  # ‖r − Hŝ‖² − ‖r‖² − log P(ŝ)
        image = filters.times(known.gram, symbols[:, None])[:, 0]
        terms = (image - known.matched[:, None] * 2.0).times_conj(symbols).re
        if branches.decision.log_prior is not None:
            terms = terms - ops.cast(branches.decision.log_prior, WIDE)
        cost = lanes.total(terms)[None]
    return lanes.stored(lanes.first_largest(lanes.stored(-ops.swapaxes(cost, 0, 1))))


def chosen(values: Tensor, branch: Tensor) -> Tensor:
    """From `values` [j,l], those [j] of the branches that `select` gave."""
    return lanes.stored(lanes.pick(ops.swapaxes(values, 0, 1), branch))

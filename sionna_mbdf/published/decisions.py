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
from ..core.steps import step
from . import filters

SELECTIONS = ("approximate_immse", "exact_immse", "summed_immse", "distance")

_LEAST_GAIN = 1e-12
_LEAST_VARIANCE = 1e-16


class Filtered(NamedTuple):
    """A received vector before feedback: `forward` wᴴr [j,l] and f [K,j,l].

    The `gain` V and the `variance` σ² [j,l] are those of z; only the last stage needs σ².
    """

    forward: Pair
    feedback: Pair
    gain: Tensor
    variance: Tensor | None


class Branches(NamedTuple):
    """`forward` wᴴr, `fed` fᴴŝ and the `decision` on their difference z, all [j,l]."""

    forward: Pair
    fed: Pair
    decision: Decision

    @property
    def z(self) -> Pair:
        """(2): the input of the slicer."""
        return self.forward - self.fed


@step
def evidence(z: Pair, gain: Tensor, variance: Tensor, dtype: str) -> Evidence:
    """The likelihood of s in z = V·s + ξ. It is flat for a stream without signal."""
    gain = ops.maximum(gain, _LEAST_GAIN)
    precision = ops.square(gain) / ops.maximum(variance, _LEAST_VARIANCE)
    return Evidence((z * (1.0 / gain)).cast(dtype), ops.cast(precision, dtype))


@step
def _unbiased(z: Pair, gain: Tensor, dtype: str) -> Pair:
    return (z * (1.0 / ops.maximum(gain, _LEAST_GAIN))).cast(dtype)


def nearest(z: Pair, gain: Tensor, alphabet: Alphabet, dtype: str) -> Decision:
    """(5): the point nearest to the unbiased output z/V."""
    return alphabet.decide(Evidence(_unbiased(z, gain, dtype), 1.0), None)


@step
def _echo(taps: Pair, symbols: Pair) -> Pair:
    """fᴴŝ [l] of one stream in each branch."""
    return lanes.total(symbols, taps, of=Pair.times_conj)


_replaced = step(Pair.where)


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
    forward, feedback, gain, _ = filtered
    index, by_stream = lanes.counting(forward.re), feedback.transposed()
    symbols, fed = start.cast(WIDE), forward
    for position in range(len(forward)):
        stream = order[:, position]
        echo = _echo(by_stream.pick(stream), symbols)
        fed = _replaced(index == stream, echo, fed)
        if position < len(forward) - 1:
            point = nearest(forward.pick(stream) - echo, lanes.pick(gain, stream), alphabet, dtype)
            where = index == stream if successive is None else (index == stream) & successive
            symbols = _replaced(where, point.point.cast(WIDE), symbols)
    return Branches(forward, fed, nearest(forward - fed, gain, alphabet, dtype))


def cancel_softly(
    filtered: Filtered,
    means: Pair,
    alphabet: Alphabet,
    tables: Tables,
    dtype: str,
) -> Branches:
    """(2) with the soft symbols `means` [K] in the feedback. Decisions heed the prior `tables`."""
    fed = filters.output(filtered.feedback, means)
    seen = evidence(filtered.forward - fed, filtered.gain, filtered.variance, dtype)
    tables = None if tables is None else [table[:, :, None] for table in tables]
    return Branches(filtered.forward, fed, alphabet.decide(seen, tables))


@step
def _cost(branches: Branches, selection: str, known: Statistics | None) -> Tensor:
    """What `select` minimises: [j,l] stream by stream, or [1,l] for the whole vector."""
    symbols = branches.decision.point.cast(WIDE)
    if selection == "approximate_immse":  # (4), (61)
        return symbols.abs2() - branches.forward.abs2() + branches.fed.abs2()
    if selection != "distance":  # (60)
        immse = (symbols - branches.z).abs2()
        return lanes.total(immse)[None] if selection == "summed_immse" else immse
    if known is None:
        raise ValueError(f"selection={selection!r} needs the channel, got known=None")
    # ‖r − Hŝ‖² − ‖r‖² − log P(ŝ)
    image = filters.times(known.gram, symbols[:, None])[:, 0]
    terms = (image - known.matched[:, None] * 2.0).times_conj(symbols).re
    if branches.decision.log_prior is not None:
        terms = terms - ops.cast(branches.decision.log_prior, WIDE)
    return lanes.total(terms)[None]


@step
def select(branches: Branches, selection: str, known: Statistics | None = None) -> Tensor:
    """(3): the best branch of each stream [j], or of the whole vector [1].

    Only "distance" needs the channel, as `known`. Ties go to the first branch.
    """
    return lanes.first_largest(-ops.swapaxes(_cost(branches, selection, known), 0, 1))


@step
def chosen(values: Tensor, branch: Tensor) -> Tensor:
    """From `values` [j,l], those [j] of the branches that `select` gave."""
    return lanes.pick(ops.swapaxes(values, 0, 1), branch)

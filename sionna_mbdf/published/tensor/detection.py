"""Decision feedback along the branches, the choice among them, and stages: (2)-(5), (15)-(18).

Tensors are in lane layout with the axes [stream j, branch l]. Filter outputs are float64.
"""

from typing import NamedTuple

import numpy as np
from keras import ops

from ...backend import Tensor
from ...engines.tensor import lanes, records
from ...engines.tensor.pair import Pair
from ...engines.tensor.steps import step
from ...mbdf.equations import WIDE
from ...mbdf.tensor import orders
from ...mbdf.tensor.alphabet import Alphabet, Decision
from ...mbdf.tensor.linear import Gaussian, Posterior, Statistics, posterior
from ...mbdf.tensor.readout import Readout, finite
from .. import equations
from ..equations import LinearFilter, Variant
from . import filters, soft
from .filters import Filters

_remove_bias, _replace_where = step(equations.remove_bias), step(Pair.where)


class Branches(NamedTuple):
    """`forward` wᴴr, `fed_back` fᴴŝ and the `decision` on their difference z, all [j,l]."""

    forward: Pair
    fed_back: Pair
    decision: Decision

    @property
    def z(self) -> Pair:
        """(2): the input of the slicer."""
        return self.forward - self.fed_back


class Outcome(NamedTuple):
    """The last stage's `branches`, the `best` for each stream, and their V and σ² [j,l]."""

    branches: Branches
    best: Tensor
    gain: Tensor
    variance: Tensor

    def samples(self) -> Tensor:
        """[4,j,l]: the parts of z and of the decisions, from which `averages` are taken."""
        z, point = self.branches.z, self.branches.decision.point.cast(WIDE)
        return ops.stack([z.re, z.im, point.re, point.im])


def find_orders(variant: Variant, stats: Statistics, estimate: Posterior | None = None) -> Tensor:
    """The orders [L,K], from the linear `estimate` of symbols with unit energy."""
    like = stats.gram.re
    if variant.rule == "table":
        return lanes.constant(variant.table, like, dtype="int32")
    if estimate is None:
        estimate = posterior(stats, Gaussian(None, lanes.constant(np.ones(len(stats.gram)), like)))
    estimate = orders.replace_invalid(records.map_leaves(ops.stop_gradient, estimate))
    return getattr(orders, str(variant.rule))(estimate, len(variant.successive))


class Detector:
    """The detector for one tile, given its `prior`, if any, and `beta` [L] or [L,K]."""

    def __init__(
        self,
        variant: Variant,
        readout: Readout,
        alphabet: Alphabet,
        stats: Statistics,
        prior: Tensor | None,
        beta: Tensor,
        llr_scale: Tensor,
    ) -> None:
        self._variant, self._readout, self._alphabet = variant, readout, alphabet
        self._stats, self._prior, self._beta, self._llr_scale = stats, prior, beta, llr_scale
        self._tables, self._beliefs = readout.beliefs(alphabet, prior, stats.matched.re)
        self._uniform = readout.beliefs(alphabet, None, stats.matched.re)[1]
        self.energy = self._uniform.variance[0]

    def exact(self, order: Tensor | None) -> tuple[LinearFilter, Tensor]:
        """The linear filter of a known channel, and the orders unless they are given."""
        estimate = posterior(self._stats, self._uniform)
        if order is None:
            unit = isinstance(self._alphabet.energy, float)
            order = find_orders(self._variant, self._stats, estimate if unit else None)
        error = (estimate.covariance * (1.0 / self.energy)).materialize()
        return LinearFilter(estimate.shift, error), order

    def design(self, linear: LinearFilter, order: Tensor, stage: int) -> Filters:
        """The filters of a `stage`, counted from 0."""
        index = min(stage, len(self._variant.projection) - 1)
        arguments = self._beliefs, self.energy, self._beta
        return filters.design(self._variant, linear, *arguments, order, index)

    def stages(self, linear: LinearFilter, order: Tensor) -> Outcome:
        """Feed back and select, stage by stage."""
        variant, means = self._variant, self._beliefs.mean
        last = self.design(linear, order, variant.num_stages - 1)
        if means is not None:  # no stage reads the decisions of another: run the last only
            forward, fed_back = _forward(last, linear), filters.output(last.feedback, means)
            cavity = _remove_bias(forward - fed_back, last.gain, last.variance, self._readout.dtype)
            tables = [table[:, :, None] for table in self._tables or ()]
            branches = Branches(forward, fed_back, self._alphabet.decide(cavity, tables))
            return Outcome(branches, self._select(branches), last.gain, last.variance)

        current = last if len(variant.projection) == 1 else self.design(linear, order, 0)
        forward = _forward(current, linear)
        if variant.linear_start:
            start = self._nearest(linear.estimate, 1.0 - linear.error.diagonal()).point[:, None]
        else:  # (16)
            start = self._nearest(forward, current.gain).point
        successive = lanes.constant(variant.successive, order, dtype="bool")
        for number in range(1, variant.num_stages + 1):
            branches = self._sweep(current, forward, start, order, successive)
            best = self._select(branches)
            if number < variant.num_stages:  # (17), (18)
                start = branches.decision.point.map(_select_branch, best)[:, None]
                forward = forward if current is last else _forward(last, linear)
                current, order, successive = last, ops.flip(order, axis=1), None
        return Outcome(branches, best, last.gain, last.variance)

    def output(self, outcome: Outcome, averages: Tensor | None = None) -> Tensor:
        """Decisions, or (35), (36). `averages` [2,j,l] takes the place of V and σ²."""
        (branches, best, gain, variance), readout = outcome, self._readout
        gain, variance = (gain, variance) if averages is None else ops.unstack(averages)
        if readout.hard:
            return readout.decisions(self._alphabet, _select_branch(branches.decision.code, best))
        cavity = _remove_bias(branches.z, gain, variance, readout.dtype)
        logits = soft.branch_logits(cavity, self._alphabet, readout)
        logits = soft.choose(logits, readout.bits, None if self._variant.by_magnitude else best)
        logits = logits * ops.cast(self._llr_scale, readout.dtype)
        return readout.soft(logits, self._prior, finite(lanes.total(branches.z.abs2())))

    def _nearest(self, z: Pair, gain: Tensor) -> Decision:
        return self._alphabet.decide(_remove_bias(z, gain, None, self._readout.dtype), None)

    def _sweep(
        self, current: Filters, forward: Pair, start: Pair, order: Tensor, successive: Tensor | None
    ) -> Branches:
        """(2), (15): decide the streams in `order`, from the tentative symbols `start` [K,l].

        Each decision replaces the tentative one, except in branches that are not `successive`.
        """
        index, by_stream = lanes.row_index(forward.re), current.feedback.transpose()
        symbols, fed_back = start.cast(WIDE), forward
        for position in range(len(forward)):
            stream = order[:, position]
            feedback = lanes.total(symbols, by_stream.pick(stream), of=Pair.times_conj)
            fed_back = _replace_where(index == stream, feedback, fed_back)
            if position < len(forward) - 1:
                point = self._nearest(
                    forward.pick(stream) - feedback, lanes.pick(current.gain, stream)
                )
                where = index == stream if successive is None else (index == stream) & successive
                symbols = _replace_where(where, point.point.cast(WIDE), symbols)
        return Branches(forward, fed_back, self._nearest(forward - fed_back, current.gain))

    def _select(self, branches: Branches) -> Tensor:
        """(3): the best branch of each stream [j], or of the vector [1]. Ties go to the first."""
        variant, (forward, fed_back, (point, _, log_prior)) = self._variant, branches
        if variant.selection == "distance":
            point, (gram, matched) = point.cast(WIDE), self._stats
            image = filters.times(gram, point[:, None])[:, 0]
            cost = equations.distance(point, image, matched[:, None])
            cost = cost if log_prior is None else cost - ops.cast(log_prior, WIDE)
        else:
            cost = equations.immse(point, forward, fed_back, variant.selection)
        cost = lanes.total(cost)[None] if variant.whole_vectors else lanes.materialize(cost)
        return lanes.first_largest(-ops.swapaxes(cost, 0, 1))


def _forward(current: Filters, linear: LinearFilter) -> Pair:
    """wᴴr [j,l], also where the branches share c."""
    forward = filters.output(current.combiner, linear.estimate)
    return forward.map(lambda x: x + ops.zeros_like(current.gain))


@step
def _select_branch(values: Tensor, branch: Tensor) -> Tensor:
    """From `values` [j,l], those [j] of the selected branches."""
    return lanes.pick(ops.swapaxes(values, 0, 1), branch)

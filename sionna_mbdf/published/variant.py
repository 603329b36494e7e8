"""One variant of the published detector: its filters, and its stages for any source of filters."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from keras import ops

from ..backend import Tensor
from ..core import lanes, linear
from ..core.alphabet import Alphabet, Tables
from ..core.linear import Gaussian, Posterior, Statistics
from ..core.pair import Pair
from ..core.readout import Readout
from . import decisions, filters
from .decisions import Filtered
from .shapes import Pattern


class Observation(NamedTuple):
    """A received vector as the stages see it. Each part is computed only if it is called for.

    `filtered(i)` is the vector through the filters of `Variant.patterns[i]`. `linear()` is the
    linear detector's decision [K,1], and `known()` the whitened channel.
    """

    filtered: Callable[[int], Filtered]
    linear: Callable[[], Pair]
    known: Callable[[], Statistics]


class Outcome(NamedTuple):
    """The last stage's `branches`, the `best` for each stream, and their V and σ² [j,l]."""

    branches: decisions.Branches
    best: Tensor
    gain: Tensor
    variance: Tensor


def by_stream(beta: Tensor) -> Tensor:
    """The layer's β, [L] or [L,K], with the axes [j,l] of the filters."""
    return beta[None] if len(beta.shape) == 3 else ops.swapaxes(beta, 0, 1)


@dataclass(frozen=True)
class Variant:
    """The options of `PublishedMBDFDetector` that shape the computation.

    `patterns` has that of the first stage and, if they have filters of their own, that of the
    later stages.
    """

    patterns: tuple[Pattern, ...]
    iterations: int | None
    scaled: bool
    selection: str
    num_stages: int
    linear_start: bool

    def stages(
        self,
        seen: Observation,
        order: Tensor,
        tables: Tables,
        means: Pair | None,
        alphabet: Alphabet,
        dtype: str,
    ) -> Outcome:
        """Feed back and select, stage by stage. A prior is given as `tables` and their `means`."""
        filtered = functools.cache(seen.filtered)
        known = seen.known() if self.selection == "distance" else None
        last = filtered(len(self.patterns) - 1)
        if means is not None:  # no stage reads the decisions of another: run the last only
            branches = decisions.cancel_softly(last, means, alphabet, tables, dtype)
            best = decisions.select(branches, self.selection, known)
            return Outcome(branches, best, last.gain, last.variance)

        stage = filtered(0)
        if self.linear_start:
            start = seen.linear()
        else:  # (16)
            start = decisions.nearest(stage.forward, stage.gain, alphabet, dtype).point
        successive = lanes.constant(self.patterns[0].successive, order, dtype="bool")
        for number in range(1, self.num_stages + 1):
            branches = decisions.sweep(stage, start, order, successive, alphabet, dtype)
            best = decisions.select(branches, self.selection, known)
            if number < self.num_stages:
                start = branches.decision.point.map(decisions.chosen, best)[:, None]  # (17)
                stage, order, successive = last, ops.flip(order, axis=1), None  # (18)
        return Outcome(branches, best, last.gain, last.variance)

    def design(
        self, estimate: Posterior, beliefs: Gaussian, beta: Tensor, order: Tensor, stage: int
    ) -> filters.Design:
        """The filters of a `stage`, counted from 0, for `beta` [L] or [L,K] and `order` [L,K]."""
        constraints = self.patterns[-1 if stage else 0].permuted(order)
        rule = self.iterations, self.scaled
        return filters.design(estimate, beliefs, constraints, by_stream(beta), *rule)

    def run(
        self,
        known: Statistics,
        prior: Tensor | None,
        beta: Tensor,
        order: Tensor,
        alphabet: Alphabet,
        readout: Readout,
    ) -> Outcome:
        """The `stages` with filters for a known channel."""
        dtype, like = readout.dtype, known.matched.re
        estimate = linear.posterior(known, readout.beliefs(alphabet, None, like)[1])
        tables, beliefs = readout.beliefs(alphabet, prior, like)

        def filtered(stage: int) -> Filtered:
            design = self.design(estimate, beliefs, beta, order, stage)
            forward = filters.output(design.combiner, estimate.shift)
            forward = forward.map(lambda x: x + ops.zeros_like(design.gain))
            return Filtered(forward, design.feedback, design.gain, design.variance)

        def linear_decision() -> Pair:
            return alphabet.decide(linear.evidence(estimate, dtype), None).point[:, None]

        seen = Observation(filtered, linear_decision, lambda: known)
        return self.stages(seen, order, tables, beliefs.mean, alphabet, dtype)

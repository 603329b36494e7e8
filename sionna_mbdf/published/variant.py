"""One variant of the published detector, from the whitened channel to its branches."""

from dataclasses import dataclass
from typing import NamedTuple

from keras import ops

from ..backend import Tensor
from ..core import lanes, linear
from ..core.alphabet import Alphabet
from ..core.linear import Gaussian, Posterior, Statistics
from ..core.readout import Readout
from . import decisions, filters
from .shapes import Pattern


class Outcome(NamedTuple):
    """The last stage: its `branches`, their `design`, and the `best` branch of each stream."""

    branches: decisions.Branches
    design: filters.Design
    best: Tensor


@dataclass(frozen=True)
class Variant:
    """The options of `PublishedMBDFDetector` that shape the computation.

    `later` is the pattern of the stages after the first; `None` keeps the first one's filters.
    """

    pattern: Pattern
    later: Pattern | None
    iterations: int | None
    selection: str
    num_stages: int
    linear_start: bool

    def design(
        self, estimate: Posterior, soft: Gaussian | None, beta: Tensor, order: Tensor, stage: int
    ) -> filters.Design:
        """The filters of a `stage`, counted from 1, for `beta` [L] or [L,K] and `order` [L,K]."""
        pattern = self.pattern if stage == 1 or self.later is None else self.later
        beta = beta[None] if len(beta.shape) == 3 else ops.swapaxes(beta, 0, 1)
        return filters.design(estimate, pattern.permuted(order), beta, self.iterations, soft)

    def run(
        self,
        known: Statistics,
        prior: Tensor | None,
        beta: Tensor,
        order: Tensor,
        alphabet: Alphabet,
        readout: Readout,
    ) -> Outcome:
        """Filter, feed back and select, stage by stage."""
        dtype, like = readout.dtype, known.matched.re
        estimate = linear.posterior(known, readout.beliefs(alphabet, None, like)[1])

        def apply(design: filters.Design) -> decisions.Filtered:
            forward = filters.output(design.combiner, estimate.shift)
            forward = forward.map(lambda x: x + ops.zeros_like(design.gain))
            return decisions.Filtered(forward, design.feedback, design.gain)

        tables, soft = readout.beliefs(alphabet, prior, like)
        if soft.mean is not None:  # no stage reads the decisions of another: run the last only
            design = self.design(estimate, soft, beta, order, self.num_stages)
            branches = decisions.cancel_softly(
                apply(design), soft.mean, design.variance, alphabet, tables, dtype
            )
            return Outcome(branches, design, decisions.select(branches, self.selection, known))

        design = self.design(estimate, None, beta, order, 1)
        filtered = apply(design)
        if self.linear_start:
            start = alphabet.decide(linear.evidence(estimate, dtype), None).point[:, None]
        else:  # (16)
            start = decisions.nearest(filtered.forward, filtered.gain, alphabet, dtype).point
        successive = lanes.constant(self.pattern.successive, order, dtype="bool")
        branches = decisions.sweep(filtered, start, order, successive, alphabet, dtype)
        best = decisions.select(branches, self.selection, known)
        for stage in range(2, self.num_stages + 1):
            if stage == 2 and self.later is not None:
                design = self.design(estimate, None, beta, order, stage)
                filtered = apply(design)
            start = branches.decision.point.map(decisions.chosen, best)[:, None]  # (17)
            order = ops.flip(order, axis=1)  # (18)
            branches = decisions.sweep(filtered, start, order, None, alphabet, dtype)
            best = decisions.select(branches, self.selection, known)
        return Outcome(branches, design, best)

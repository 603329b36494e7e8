"""The formats that all detectors share: how priors come in and how results go out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from keras import ops

from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.steps import step
from ..equations import Cavity
from ..plan import MIN_MASS, MIN_VARIANCE, Format
from .alphabet import Alphabet, Tables
from .linear import WIDE, Gaussian

HUGE = 1e30  # stands for an infinite LLR or logit


@dataclass(frozen=True)
class Readout(Format):
    """A format, with the tensor operations that belong to it."""

    @property
    def reduce(self) -> lanes.Reduce:
        """How probabilities are combined."""
        return lanes.total if self.summed else lanes.largest

    @step
    def limit_prior(self, prior: Tensor) -> Tensor:
        """The prior as it is used: bounded LLRs [K,m], or normalised bounded logits [K,Q]."""
        if self.bits:
            return self._clip_prior(prior)
        prior = ops.clip(prior, -HUGE, HUGE)
        prior = self._clip_prior(prior - ops.max(prior, axis=1, keepdims=True))
        return prior - ops.logsumexp(prior, axis=1, keepdims=True)

    def _clip_prior(self, prior: Tensor) -> Tensor:
        return ops.clip(prior, -self.prior_limit, self.prior_limit)

    def beliefs(
        self, alphabet: Alphabet, prior: Tensor | None, like: Tensor
    ) -> tuple[Tables, Gaussian]:
        """The prior as tables, and as a Gaussian in float64. `like` [K] gives the size."""
        if prior is None:
            ones = lanes.constant(np.ones(like.shape[0]), like, dtype=WIDE)
            return None, Gaussian(None, ones * ops.cast(alphabet.energy, WIDE))
        prior = self.limit_prior(prior)
        tables = alphabet.bit_tables(prior) if self.bits else [ops.swapaxes(prior, 0, 1)]
        mean, variance = alphabet.moments(tables)
        variance = ops.cast(variance + MIN_VARIANCE * alphabet.energy, WIDE)
        return tables, Gaussian(mean.cast(WIDE), variance)

    def masses(self, alphabet: Alphabet, cavity: Cavity, tables: Tables) -> list[Tensor]:
        """The a-posteriori masses (see `pooling`) of streams [K] under Gaussian evidence."""
        logits = alphabet.logits(cavity, tables)
        if self.bits:
            return alphabet.bit_masses(logits, self.reduce)
        return alphabet.symbol_masses(logits, self.reduce)

    def logits(self, masses: Sequence[Tensor], prior: Tensor | None) -> Tensor:
        """Extrinsic LLRs [m,K] or logits [Q,K] from a-posteriori masses."""
        first, *second = [mass + MIN_MASS[self.dtype] for mass in masses]
        logits = ops.log(second[0]) - ops.log(first) if self.bits else ops.log(first)
        return logits if prior is None else logits - ops.swapaxes(self.limit_prior(prior), 0, 1)

    def soft(self, logits: Tensor, prior: Tensor | None, valid: Tensor) -> Tensor:
        """The output [K,m] or [K,Q] for extrinsic `logits`; NaN in lanes that are not `valid`."""
        logits = ops.swapaxes(self._clip_output(logits), 0, 1)
        if prior is not None and not self.extrinsic:
            logits = logits + ops.clip(prior, -HUGE, HUGE)
        if not self.bits:
            logits = logits - ops.logsumexp(logits, axis=1, keepdims=True)
        return ops.where(_valid_with(valid, prior), logits, np.nan)

    @step
    def _clip_output(self, logits: Tensor) -> Tensor:
        logits = logits if self.bits else logits - lanes.largest(logits)
        return logits if self.clip is None else ops.clip(logits, -self.clip, self.clip)

    def decisions(self, alphabet: Alphabet, codes: Tensor) -> Tensor:
        """The output for decided `codes` [K]: bits [K,m] or symbol indices [K]."""
        bits = ops.right_shift(codes[:, None], lanes.constant(alphabet.bit_shifts, codes)) & 1
        if self.bits:
            return ops.cast(bits, self.dtype)
        return ops.sum(bits * lanes.constant(1 << np.arange(alphabet.num_bits)[::-1], bits), axis=1)

    def hard_output(self, soft: Tensor) -> Tensor:
        """Hard output from a-posteriori `soft` output."""
        if self.bits:
            return ops.cast(soft > 0.0, self.dtype)
        known = ops.where(ops.isnan(soft), 0.0, soft)
        return lanes.first_largest(ops.swapaxes(known, 0, 1))


@step
def _valid_with(valid: Tensor, prior: Tensor | None) -> Tensor:
    return valid if prior is None else valid & ~ops.any(ops.isnan(prior), axis=(0, 1))


def finite(x: Tensor) -> Tensor:
    """Whether all of `x` [K] is finite, lane by lane."""
    return ops.isfinite(lanes.total(x))

"""Priors and output for streams with different modulations.

All streams are searched as if they had the largest one. The bits and symbols that a stream lacks
are ruled out by its prior, and repeat its points, so that they do no harm.
"""

from dataclasses import asdict, dataclass

import numpy as np
from keras import ops

from ...backend import Tensor
from ...engines.tensor import lanes
from ..plan import CERTAIN
from .alphabet import Alphabet
from .readout import HUGE, Readout


@dataclass(frozen=True)
class MixedReadout(Readout):
    """Stream k has `sizes[k]` points, and so the bits or symbols that are `used` [K,n]."""

    sizes: Tensor
    used: Tensor

    @staticmethod
    def of(readout: Readout, alphabet: Alphabet) -> "MixedReadout":
        """The same format, for the sizes of `alphabet`."""
        places = 1 << np.arange(alphabet.num_bits) if readout.bits else np.arange(alphabet.size)
        sizes: Tensor = alphabet.sizes
        used = lanes.constant(places, sizes) < sizes[:, None]
        return MixedReadout(**asdict(readout), sizes=sizes, used=used)

    def pad_prior(self, prior: Tensor | None) -> Tensor:
        """The prior with the unused places ruled out, whatever they held."""
        prior = ops.cast(ops.zeros_like(self.used), self.dtype) if prior is None else prior
        return ops.where(self.used, prior, -HUGE)

    def _clip_prior(self, prior: Tensor) -> Tensor:
        return ops.where(self.used, super()._clip_prior(prior), -CERTAIN)

    def soft(self, logits: Tensor, prior: Tensor | None, valid: Tensor) -> Tensor:
        """The output, with LLRs of zero or logits of next to minus infinity in unused places."""
        result = super().soft(ops.where(ops.swapaxes(self.used, 0, 1), logits, -HUGE), prior, valid)
        result = ops.where(self.used, result, result * 0.0 + (0.0 if self.bits else -HUGE))
        return result if self.bits else result - ops.logsumexp(result, axis=1, keepdims=True)

    def decisions(self, alphabet: Alphabet, codes: Tensor) -> Tensor:
        """The output for decided `codes`, with zeros in unused places."""
        result = super().decisions(alphabet, codes)
        return ops.where(self.used, result, 0.0) if self.bits else result % self.sizes

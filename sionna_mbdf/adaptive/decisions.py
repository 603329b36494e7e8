"""From a detector's output [N,K,...] to the symbols that are learnt, and to output in doubt."""

from typing import NamedTuple

import numpy as np
from keras import ops

from ..backend import Tensor
from ..core import lanes
from ..core.linear import WIDE
from ..core.readout import Readout
from ..rls_plan import UNLIMITED
from .packets import from_lanes, to_lanes

_LARGEST = 1e30


class Decided(NamedTuple):
    """The `index` [K] of the favoured points, in lane layout.

    `errors` is −log P(all are right), and `excess` is that of `rls.Sample`.
    """

    index: Tensor
    errors: Tensor
    excess: Tensor


def decided(readout: Readout, output: Tensor, prior: Tensor | None, unknown: Tensor) -> Decided:
    """What `output` and `prior` favour. The `unknown` streams [K] add no doubt."""
    choice = to_lanes(output)
    errors = excess = ops.zeros_like(unknown[0], dtype=WIDE)
    if not readout.hard:
        given = ops.where(unknown[:, None], 0.0, _logits(readout, output))
        before = 0.0 if prior is None else _logits(readout, prior)
        belief = given + before if readout.extrinsic else given
        choice = lanes.first_largest(belief)
        errors, excess = (
            ops.sum(ops.where(unknown[:, None], 0.0, x), axis=(0, 1))
            for x in _doubt(belief, before, choice)
        )
    choice = ops.cast(choice, "int32")
    if readout.bits:
        choice = choice * lanes.constant(1 << np.arange(choice.shape[1])[::-1], choice)
    index = ops.sum(choice, axis=1) if len(choice.shape) == 4 else choice
    return Decided(index, errors, ops.relu(excess))


def limited(readout: Readout, output: Tensor, prior: Tensor | None, limit: Tensor) -> Tensor:
    """Soft `output` that adds at most `limit` [K] to the prior, and nothing where that is zero."""
    limit = from_lanes(limit)[..., None]
    active, limit = limit < UNLIMITED, ops.cast(limit, readout.dtype)
    before = 0.0 if prior is None or readout.extrinsic else ops.clip(prior, -_LARGEST, _LARGEST)
    own = ops.where(limit > 0.0, ops.clip(output, -_LARGEST, _LARGEST) - before, 0.0)
    if not readout.bits:
        own = own - ops.max(own, axis=-1, keepdims=True)
    result = ops.where(own < -limit, -limit, ops.where(own > limit, limit, own)) + before
    if not readout.bits:
        result = result - ops.logsumexp(result, axis=-1, keepdims=True)
    return ops.where(active, result, output)


def _logits(readout: Readout, soft: Tensor) -> Tensor:
    """Soft values as finite logits: [2,K,m] for bits and [Q,K,1] for symbols."""
    soft = ops.cast(ops.clip(to_lanes(soft), -_LARGEST, _LARGEST), WIDE)
    if readout.bits:
        return ops.stack([ops.zeros_like(soft), soft])
    return ops.swapaxes(soft, 0, 1)[:, :, None]


def _doubt(belief: Tensor, prior: Tensor, choice: Tensor) -> tuple[Tensor, Tensor]:
    """For each `choice`, −log P(right) and its part of the excess.

    A difference of log-likelihoods is one of squared distances, in noise variances.
    """
    odds = ops.exp(belief - lanes.pick(belief, choice))
    total, likelihood = ops.sum(odds, axis=0), belief - prior
    excess = ops.sum(odds * (lanes.pick(likelihood, choice) - likelihood), axis=0) / total
    return ops.log(total), excess

"""Gaussian LLRs of each branch and the choice among them: (32)-(36)."""

import numpy as np
from keras import ops

from ...backend import Tensor
from ...engines.tensor import lanes
from ...engines.tensor.pair import Pair
from ...engines.tensor.steps import step
from ...mbdf.equations import WIDE, Cavity
from ...mbdf.tensor.alphabet import Alphabet
from ...mbdf.tensor.readout import Readout

_largest = step(lanes.largest)


def sample_averages(samples: Tensor) -> Tensor:
    """(33), (34): V and σ² [...,T,2,j,l] from the parts of z and of the decisions [...,T,4,j,l].

    The batch axes come first here, because a packet does not fit in a tile. Vectors that are
    not finite are left out, also of the gradient.
    """
    valid = ops.all(ops.isfinite(samples), axis=-3, keepdims=True)
    parts = ops.split(ops.where(valid, samples, 0.0), 4, axis=-3)
    z, symbols = Pair(*parts[:2]), Pair(*parts[2:])

    def total(x: Tensor) -> Tensor:
        return ops.sum(x, axis=-4, keepdims=True)

    energy = total(symbols.abs2())
    gain = total(z.times_conj(symbols).re) / ops.where(energy > 0.0, energy, 1.0)
    variance = total((z - symbols * gain).abs2()) / ops.maximum(total(ops.cast(valid, WIDE)), 1.0)
    return ops.where(valid, ops.concatenate([gain, variance], axis=-3), 1.0)


@step
def branch_logits(cavity: Cavity, alphabet: Alphabet, readout: Readout) -> Tensor:
    """(35): LLRs [m,j,l] or, for symbol output, normalised log-likelihoods [Q,j,l].

    Sums are taken over logarithms, so that large values can still be compared.
    """
    if not readout.bits:
        logits = _point_logits(cavity, alphabet)
        return logits - _log_total(logits, True)
    llrs = []
    for factor, logits in zip(alphabet.factors, alphabet.logits(cavity, None), strict=True):
        # Axis 0 lists the points whose bit is zero, or one; axis 1 says which bit.
        rows = np.split(np.argsort(factor.bits, axis=0, kind="stable"), 2)
        halves = [_rows(logits, indices) for indices in rows]
        zero, one = (_log_total(half, readout.summed) for half in halves)
        llrs.append(one - zero)
    return lanes.merge_axes(ops.stack(llrs, axis=1))


@step
def _point_logits(cavity: Cavity, alphabet: Alphabet) -> Tensor:
    codes = lanes.constant(alphabet.codes, cavity.precision, 4, "int32")
    return (alphabet.from_code(codes, None).point - cavity.centre).abs2() * -cavity.precision


@step
def _rows(logits: Tensor, indices: np.ndarray) -> Tensor:
    return ops.take(logits, lanes.constant(indices, logits, 0, "int32"), axis=0)


def choose(logits: Tensor, bits: bool, branch: Tensor | None) -> Tensor:
    """(36): from `logits` [n,j,l], the most confident branch's [n,j], or those of `branch` [j]."""
    logits = ops.moveaxis(logits, 2, 0)
    return lanes.pick(logits, _most_confident(logits, bits) if branch is None else branch)


@step
def _most_confident(logits: Tensor, bits: bool) -> Tensor:
    """Bits choose one by one. For symbols, the likeliest one's probability is the confidence."""
    if bits:
        return lanes.first_largest(ops.abs(logits))
    # Compare the mass of all other symbols, which does not round to a tie at high SNR.
    return lanes.first_largest(-_log_total(_without_largest(ops.swapaxes(logits, 0, 1)), True))


@step
def _without_largest(logits: Tensor) -> Tensor:
    return ops.where(lanes.row_index(logits) == lanes.first_largest(logits), -1e30, logits)


@step
def _log_total(logits: Tensor, summed: bool) -> Tensor:
    """The logarithm of the sum, or of the largest, of exp(logits) along the first axis."""
    if not summed:
        return lanes.largest(logits)
    top = _largest(ops.stop_gradient(logits))
    return top + ops.log(lanes.total(ops.exp(logits - top)))

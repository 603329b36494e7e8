"""Losses for training a detector, as alternatives to the cross-entropy.

Cross-entropy also penalises LLRs of the wrong size, which can dominate training. Each function here
takes `(bits, llr)` of one shape, with LLRs log P(1)/P(0), and returns one number for the whole
batch. They serve as the `loss` or a metric of a Keras model, and in a loop of either framework.
"""

import math

import numpy as np
from keras import ops

from . import backend
from .backend import Tensor
from .layers import checks
from .layers.base import register

__all__ = ["best_scale", "bit_error_loss", "bit_information_loss"]

# The best scale is sought between exp(±_LOG_RANGE) / mean |LLR|.
_LOG_RANGE = 16.0
# The number of bisections of that range. One Newton step follows.
_BISECTIONS = 12
# LLRs are clipped to this, so that infinite ones give a finite loss.
_CERTAIN = 1e6


@register
def bit_error_loss(bits: Tensor, llr: Tensor, temperature: float = 1.0) -> Tensor:
    """A smooth bit error rate: the mean of sigmoid(∓LLR / `temperature`).

    A wrong bit costs at most 1, however sure its LLR is. Use it for uncoded links. It also
    falls as the LLRs grow, so train no scale on it.

    Examples
    --------
    >>> round(float(bit_error_loss([1, 0, 0, 1], [50.0, -50.0, 50.0, 0.0])), 3)
    0.375
    """
    temperature = checks.number("temperature", temperature, 0, above=True)
    margin = _margins(bits, llr)
    with backend.scope(margin):
        return ops.mean(ops.sigmoid(margin / -temperature))


@register
def bit_information_loss(bits: Tensor, llr: Tensor) -> Tensor:
    """1 − the bit information at the best scale: min over a ≥ 0 of E[log₂(1 + exp(∓a·LLR))].

    That information is the generalised mutual information of bit-wise decoding. Use the loss for
    coded links, and afterwards multiply the detector's `llr_scale` by `best_scale`.

    Examples
    --------
    >>> [round(float(bit_information_loss([1, 1, 1, 0], [a] * 4)), 3) for a in (0.1, 30.0)]
    [0.811, 0.811]
    """
    margin = _margins(bits, llr)
    with backend.scope(margin):
        # At the minimum, a change of the scale has no first-order effect.
        scale = _best_scale(ops.stop_gradient(margin))
        return ops.mean(ops.softplus(margin * -scale)) / math.log(2)


def best_scale(bits: Tensor, llr: Tensor) -> Tensor:
    """The factor on the LLRs that gives the most bit information; 1 if they are calibrated.

    It is differentiable. Without a wrong sign it is huge, so give it enough bits to see errors.

    Examples
    --------
    >>> round(float(best_scale([1, 1, 1, 0], [1.0] * 4)), 3)  # log 3
    1.099
    """
    margin = _margins(bits, llr)
    with backend.scope(margin):
        return _best_scale(margin)


def _best_scale(margin: Tensor) -> Tensor:
    """The root in a of E[m·sigmoid(−a·m)], which falls with a."""
    fixed = ops.stop_gradient(margin)
    size = ops.mean(ops.abs(fixed))
    scale, step = 1 / (size + ops.cast(size == 0, size.dtype)), _LOG_RANGE
    for _ in range(_BISECTIONS):
        step /= 2
        rising = ops.cast(ops.mean(fixed * ops.sigmoid(fixed * -scale)) > 0, size.dtype)
        scale = scale * ops.exp((2 * rising - 1) * step)
    # A step of Newton's method in log a refines the root, and carries its implicit derivative.
    scaled = margin * scale
    wrong = ops.sigmoid(-scaled)
    curvature = ops.stop_gradient(ops.mean(scaled * scaled * wrong * (1 - wrong)))
    return scale * ops.exp(ops.clip(ops.mean(scaled * wrong) / (curvature + 1e-20), -0.01, 0.01))


def _margins(bits: Tensor, llr: Tensor) -> Tensor:
    """The LLRs, with the sign that makes the right ones positive."""
    bits, llr = (x if hasattr(x, "dtype") else np.asarray(x) for x in (bits, llr))
    for name, x in {"bits": bits, "llr": llr}.items():
        if not backend.dtype_of(x).startswith(("float", "bfloat", "int", "uint", "bool")):
            raise TypeError(f"{name} must hold real numbers, got dtype {backend.dtype_of(x)}")
    if len(bits.shape) != len(llr.shape) or any(
        None not in (a, b) and a != b for a, b in zip(bits.shape, llr.shape, strict=True)
    ):
        raise ValueError(
            f"bits must have the shape of llr, {list(llr.shape)}, got {list(bits.shape)}"
        )
    dtype = "float64" if backend.dtype_of(llr) == "float64" else "float32"
    with backend.scope(llr):
        llr = ops.clip(backend.convert(llr, dtype), -_CERTAIN, _CERTAIN)
        return (2 * backend.follow(backend.convert(bits, dtype), llr) - 1) * llr

"""A link's detector in the loop with its decoder."""

from collections.abc import Callable

import numpy as np
from keras import ops

from ... import backend
from ...backend import Tensor
from ...iterative.receiver import IterativeReceiver
from .base import Detect, Link


def receiver(link: Link, detect: Detect, passes: int, feedback: str) -> Callable[..., list[Tensor]]:
    """The function from `(y, h, s, clip)` to the data bits after each pass.

    The loop sees a codeword as a run of whole vectors, padded where streams have fewer bits
    than the largest. The link knows where its bits really lie.
    """
    settings, (trials, blocks, length) = link.settings, link.words
    run = trials, blocks, link.vectors // (trials * blocks)
    padding = run[2] * settings.streams * settings.num_bits - length
    bound: list[Tensor] = []

    def detector(y: Tensor, h: Tensor, s: Tensor, prior: Tensor) -> Tensor:
        inputs = [ops.reshape(x, (link.vectors, *x.shape[3:])) for x in (y, h, s)]
        known = link.to_streams(ops.reshape(prior, (trials, blocks, -1))[..., :length])
        words = link.to_words(ops.clip(detect(*inputs, known), -bound[0], bound[0]))
        return ops.reshape(ops.pad(words, [(0, 0), (0, 0), (0, padding)]), prior.shape)

    loop = IterativeReceiver(
        detector,
        link.code.soft_decoder(),
        link.code.interleaver,
        passes,
        codewords="across_streams",
        num_padding_bits=padding,
        return_all=True,
        feedback=feedback,
        num_bits_per_symbol=settings.num_bits,
    )

    def receive(y: Tensor, h: Tensor, s: Tensor, clip: Tensor) -> list[Tensor]:
        bound[:] = [clip]
        with backend.scope(y):
            return loop(*(ops.reshape(x, (*run, *x.shape[1:])) for x in (y, h, s)))

    return receive


def clip_like(llr: Tensor, clip: float | None) -> Tensor:
    """The last argument of a `receiver`."""
    value = np.float64(np.inf if clip is None else clip)
    return backend.follow(backend.convert(value, backend.dtype_of(llr)), llr)

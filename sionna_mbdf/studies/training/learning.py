"""Gradient descent on a detector's few weights, and the choice among its results."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from ... import backend, losses
from ...backend import Tensor

SCALES = ("noise_scale", "llr_scale")
# Where `--starts` begins: β (`None`: as given), and a factor on the noise scale.
STARTS = ((None, 1), (0.99, 4), (0.8, 1))
# A decoder loses only the worst blocks, whose best noise scale is not that of the mean loss.
NOISE_FACTORS = (1, 0.6, 1.6)
# θ is a tenth of log(1 − β), so the weights that are plain logarithms need longer steps.
_LOG_RATE = 5
# Of the smooth count of errors. A higher temperature would reward large right LLRs more than it
# punishes wrong ones.
_TEMPERATURE = 0.25
# A scale-free loss sees little but the ratio of 1 − β to the noise. So the noise scale waits for
# this share of the steps, in which β finds the EVM.
_BETA_FIRST = 1 / 3
# The values of β that `search` tries for each branch,
_SEARCHED = (1, 0.93, 0.85, 0.7, 0.5, 0.3, 0)
# and how often it goes through the branches.
_ROUNDS = 2
# The smallest gain in bit information that counts as one.
_LEAST_INFORMATION = 0.001


def objective(name: str, detector: Any, bits: Tensor, llr: Tensor) -> Tensor:
    """The loss "bits" or "errors" at the best scale, which `llr_scale` learns by the way."""
    if name == "bits":
        loss = losses.bit_information_loss(bits, llr)
    else:
        loss = losses.bit_error_loss(bits, llr * losses.best_scale(bits, llr), _TEMPERATURE)
    with backend.scope(llr):
        # Adds nothing to the value, and the gradient of the cross-entropy to that of `llr_scale`.
        scale = backend.follow(detector.llr_scale, llr)
        slope = ops.stop_gradient((ops.sigmoid(llr) - bits) * llr)
        return loss + ops.mean(slope) * (scale / ops.stop_gradient(scale) - 1)


class Learner:
    """Trains `model`, which is or holds `detector`, on `loss(*batch)`."""

    def __init__(self, model: Any, detector: Any, loss: Callable[..., Tensor], mode: str) -> None:
        self._model, self._detector = model, detector
        self._variables = variables = model.trainable_variables
        self._untrained = [backend.to_numpy(x.value).copy() for x in variables]
        self._differentiate = backend.compiled(
            lambda *batch: backend.value_and_gradients(lambda: loss(*batch), variables), mode
        )

    def restart(self, beta: float | None = None, noise_factor: float = 1) -> None:
        """Go back to the untrained weights, but for these."""
        for variable, value in zip(self._variables, self._untrained, strict=True):
            variable.assign(value)
        if beta is not None:
            self._model.beta = beta
        if self._detector.get_config().get("train_noise_scale"):
            self._detector.noise_scale = noise_factor * self._detector.noise_scale

    def descend(
        self, batch: Callable[[int], Sequence[Any]], steps: int, learning_rate: float
    ) -> Iterator[float]:
        """Take Adam steps whose length falls to a tenth, and give the loss before each."""
        groups = []
        for is_log, rate in (False, learning_rate), (True, _LOG_RATE * learning_rate):
            own = [i for i, x in enumerate(self._variables) if x.name.startswith("log_") == is_log]
            decay = keras.optimizers.schedules.CosineDecay(rate, steps, alpha=0.1)
            # A short memory, or one huge gradient from a decoder would steer all later steps.
            with backend.scope(self._variables[0].value):
                groups += [(keras.optimizers.Adam(decay, beta_2=0.9), own)] if own else []
        for step in range(steps):
            loss, gradients = self._differentiate(*batch(step))
            waits = step < _BETA_FIRST * steps
            with backend.scope(gradients[0]):  # or Keras keeps Adam's state on its own device
                gradients = [
                    g * 0.0 if waits and x.name == "log_noise_scale" else g
                    for g, x in zip(gradients, self._variables, strict=True)
                ]
                for optimizer, own in groups:
                    optimizer.apply([gradients[i] for i in own], [self._variables[i] for i in own])
            yield float(loss)


def search(detector: Any, detect: Callable[[], Iterable[tuple[Tensor, Tensor]]]) -> None:
    """Try other values for each branch's β in turn, and keep those with the fewest bit errors.

    The published detector's output jumps when a decision or the choice of a branch changes, and
    no gradient sees that. `detect` gives the bits and the LLRs of the same batches in every call.
    """

    def errors(beta: np.ndarray) -> int:
        detector.beta = beta
        pairs = (map(backend.to_numpy, pair) for pair in detect())
        return sum(int(np.sum((llr > 0) != bits)) for bits, llr in pairs)

    with backend.no_gradient():
        beta = np.array(detector.get_config()["beta"])
        for branch in [*range(len(beta))] * _ROUNDS:
            tried = np.stack([beta] * (1 + len(_SEARCHED)))
            tried[1:, branch].T[...] = _SEARCHED
            beta = min(tried, key=errors)
        detector.beta = beta
        if detector.get_config()["train_llr_scale"]:
            bits, llr = (np.stack([*map(backend.to_numpy, x)]) for x in zip(*detect(), strict=True))
            if ((llr > 0) != bits).any():
                detector.llr_scale = float(detector.llr_scale) * float(losses.best_scale(bits, llr))


def best(errors: Sequence[Sequence[int]], information: Sequence[float], sigmas: float = 2) -> int:
    """Which candidate to keep, from their errors in the same batches. The first is the default.

    Another must save more errors than `sigmas` standard deviations of chance, or else lose in no
    batch and have clearly more bit information.
    """

    def is_better(i: int) -> bool:
        saved = np.subtract(errors[0], errors[i], dtype=float)
        harmless = saved.min() >= 0 and information[i] > information[0] + _LEAST_INFORMATION
        return harmless or saved.sum() > sigmas * math.hypot(*saved)

    better = filter(is_better, range(1, len(errors)))
    return min(better, key=lambda i: (sum(errors[i]), -information[i]), default=0)

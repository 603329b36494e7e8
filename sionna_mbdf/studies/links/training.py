"""Learning a detector's weights on a built-in link, and the file that holds them."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import keras
from keras import ops

from ... import backend
from ...backend import Tensor
from ...layers import beta as betas
from ...layers import checks
from ..sweeps import files
from ..sweeps.batches import seeded
from .base import Link, LinkSettings
from .detectors import Choice

TRAINABLE = ("mbdf", "published")


class Step(NamedTuple):
    """The loss of a batch in bit per bit, and the weights after learning from it."""

    loss: float
    beta: list[Any]
    noise_scale: float


def weights(detector: Any) -> tuple[list[Any], float]:
    """β and the factor on the noise covariance."""
    scale = float(backend.to_numpy(getattr(detector, "noise_scale", 1.0)))
    return detector.get_config()["beta"], scale


def with_weights(choice: Choice, beta: list[Any], noise_scale: float) -> Choice:
    """The detector `choice` with learned weights as fixed options."""
    options = {k: v for k, v in choice.options.items() if k != "train_noise_scale"}
    return Choice(choice.kind, options | {"beta": beta}, noise_scale)


def steps(
    detector: Any, link: Link, x: float, learning_rate: float, seed: int, mode: str
) -> Iterator[Step]:
    """Take Adam steps on the cross-entropy of the detector's LLRs, each on a new batch."""
    detect, variables = link.connect(detector), detector.trainable_variables
    optimizer = keras.optimizers.Adam(learning_rate)

    def differentiate(sent: Tensor, *inputs: Tensor) -> Any:
        def loss() -> Tensor:
            return ops.mean(ops.softplus((1 - 2 * sent) * detect(*inputs))) / math.log(2)

        return backend.value_and_gradients(loss, variables)

    differentiate = backend.compiled(differentiate, mode)
    for step in range(2**62):
        with seeded(seed, "training", step):
            draw = link(x)
        loss, gradients = differentiate(draw.sent, *draw.inputs)
        optimizer.apply(list(gradients), variables)
        yield Step(float(loss), *weights(detector))


def load(path: Path, link: LinkSettings) -> Choice:
    """The trained detector in a file of `sionna-mbdf train`."""

    def parse(content: Mapping[str, Any]) -> tuple[Choice, int]:
        settings = files.entry(content, "settings", dict)
        kind = checks.option("kind", settings["detector"]["kind"], TRAINABLE)
        choice = Choice(kind, files.entry(settings["detector"], "options", dict))
        beta = files.entry(content, "beta", list)
        betas.checked(beta, [backend.to_numpy(beta).shape])
        scale = checks.number("noise_scale", content["noise_scale"], 0, above=True)
        streams = checks.count("streams", settings["link"]["streams"])
        return with_weights(choice, beta, scale), streams

    choice, streams = files.read(path, "weights", parse)
    if streams != link.streams:
        raise ValueError(
            f"streams must be {streams}, as when {path} was trained, got {link.streams}"
        )
    return choice

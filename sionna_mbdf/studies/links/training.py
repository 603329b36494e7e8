"""Learning a detector's weights on a built-in link, and the file that holds them."""

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import keras
from keras import ops
from tqdm import tqdm

from ... import backend
from ...backend import Tensor
from ...layers import beta as betas
from ...layers import checks
from ..sweeps import files, versions
from ..sweeps.batches import seeded
from . import detectors
from .base import Link
from .choices import KINDS, TRAINABLE, Choice
from .comparison import build_link
from .settings import MODULATIONS, LinkSettings


class Plan(NamedTuple):
    """How to train: at which SNR or Eb/N0, how long and how fast."""

    x: float
    steps: int
    learning_rate: float
    seed: int
    mode: str | None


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
    if noise_scale != 1 or "noise_scale" in options:
        options["noise_scale"] = noise_scale
    return Choice(
        choice.kind, options | {"beta": beta}, title=f"{KINDS[choice.kind].label}, trained"
    )


def steps(
    detector: Any, link: Link, x: float, learning_rate: float, seed: int, mode: str
) -> Iterator[Step]:
    """Take Adam steps on the cross-entropy of the detector's LLRs, each on a new batch."""
    variables = detector.trainable_variables
    optimizer = keras.optimizers.Adam(learning_rate)

    def differentiate(sent: Tensor, *inputs: Tensor) -> Any:
        def loss() -> Tensor:
            llr = link.to_words(detector(*inputs))
            return ops.mean(ops.softplus((1 - 2 * sent) * llr)) / math.log(2)

        return backend.value_and_gradients(loss, variables)

    differentiate = backend.compiled(differentiate, mode)
    for step in range(2**62):
        with seeded(seed, "training", step):
            draw = link(x)
        loss, gradients = differentiate(draw.sent, *draw.inputs)
        optimizer.apply(list(gradients), variables)
        yield Step(float(loss), *weights(detector))


def train(
    choice: Choice, link: LinkSettings, plan: Plan, folder: Path, command: str, progress: bool
) -> tuple[Path, bool]:
    """The file of the learned weights in `folder`, and whether it was there already."""
    # Gradients come from the tensor engine, which is fast only when compiled.
    plan = plan._replace(mode=plan.mode or ("eager" if backend.TORCH else "xla"))
    stated = {"link": link.stated(), "detector": choice.stated(), **plan._asdict()}
    stated, found = files.plain("options", stated), versions.current()
    path = folder / f"train-{files.digest([stated, files.decisive(found)])}.json"
    if path.exists():
        if files.read(path, "weights", lambda content: content["settings"]) != stated:
            raise ValueError(
                f"{path} holds weights of other settings; move it away to train afresh"
            )
        return path, True
    learned = _learn(choice, link, plan, progress)
    last = {key: learned[key][-1] for key in ("beta", "noise_scale")}
    content = {"command": command, "settings": stated, "versions": found, **last}
    try:
        files.write(path, "weights", content | {"history": learned})
    except OSError as error:
        raise OSError(f"cannot write {path}: {error}. The weights were {last}") from None
    return path, False


def _learn(choice: Choice, link: LinkSettings, plan: Plan, progress: bool) -> dict[str, list[Any]]:
    """The loss of every step, and the weights before the first and after each."""
    detector = detectors.Detector(choice, link).layer
    if not detector.trainable_variables:
        raise ValueError(f"detector must have trainable weights, got {choice.stated()}")
    with seeded(plan.seed, "setup"):
        built = build_link(link)
    beta, scale = weights(detector)
    learned: dict[str, list[Any]] = {"loss": [], "beta": [beta], "noise_scale": [scale]}
    each = steps(detector, built, plan.x, plan.learning_rate, plan.seed, str(plan.mode))
    taken = itertools.islice(each, plan.steps)
    with tqdm(taken, "train", plan.steps, unit="step", disable=not progress) as bar:
        for step in bar:
            bar.set_postfix_str(f"loss {step.loss:.4f}", refresh=False)
            for key, value in step._asdict().items():
                learned[key].append(value)
    return learned


def history(path: Path) -> dict[str, list[Any]]:
    """The loss and the weights of every step."""
    return files.read(
        path,
        "weights",
        lambda c: {key: files.entry(c["history"], key, list) for key in Step._fields},
    )


class _Trained(NamedTuple):
    choice: Choice
    streams: int
    num_bits: int | list[int]


def _read(path: Path) -> _Trained:
    def parse(content: Mapping[str, Any]) -> _Trained:
        settings = files.entry(content, "settings", dict)
        kind = checks.option("kind", settings["detector"]["kind"], TRAINABLE)
        options = files.entry(settings["detector"], "options", dict)
        beta = files.entry(content, "beta", list)
        betas.checked(beta, [backend.to_numpy(beta).shape])
        scale = checks.number("noise_scale", content["noise_scale"], 0, above=True)
        if kind == "mbdf" and content.get("versions", {}).get("sionna-mbdf") == "0.1.0":
            options = {"num_branches": len(beta), **options}  # whatever the default is by now
        streams = checks.count("streams", settings["link"]["streams"])
        names = settings["link"]["modulation"]
        bits = [
            MODULATIONS[checks.option("modulation", name, MODULATIONS)]
            for name in (names if isinstance(names, list) else [names])
        ]
        choice = with_weights(Choice(kind, options), beta, scale)
        return _Trained(choice, streams, bits if isinstance(names, list) else bits[0])

    return files.read(path, "weights", parse)


def load(path: Path, link: LinkSettings) -> Choice:
    """The trained detector in a file of `sionna-mbdf train`, for `link`."""
    choice, streams, _ = _read(path)
    if streams != link.streams:
        raise ValueError(
            f"streams must be {streams}, as when {path} was trained, got {link.streams}"
        )
    return choice


def load_detector(path: files.PathLike, **options: Any) -> Any:
    """The detector that `sionna-mbdf train` learned, with its options, β and noise scale.

    Parameters
    ----------
    path : the file of weights
    **options
        Arguments of the detector's class that replace the stored ones, such as
        `hard_out=True`. Without any, it gives LLRs of the modulation that it was trained on.
    """
    if Path(path).suffix in (".keras", ".h5"):
        raise ValueError(
            f"path must be a JSON file of `sionna-mbdf train`, got {path}; Keras's files open "
            "with keras.saving.load_model or a model's load_weights"
        )
    choice, streams, num_bits = _read(files.expanded(path))
    arguments = detectors.link_arguments(streams, num_bits)
    if "constellation" in options:
        arguments |= {"constellation_type": None, "num_bits_per_symbol": None}
    return detectors.class_of(choice.kind)(**arguments | choice.options | options)

"""The file of learned weights, and the detector that it describes."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ... import backend
from ...layers import beta as betas
from ...layers import checks
from ..links import detectors
from ..links.choices import TRAINABLE, Choice
from ..links.settings import MODULATIONS, LinkSettings
from ..sweeps import files, versions
from .learning import SCALES
from .trainer import Plan, Trainer, with_weights

# The settings of a link that decide how wrong the receiver's model is.
_MISMATCH = ("channel", "csi", "evm", "speed", "pilot_symbols", "powers", "interferers", "inr")


def train(
    choice: Choice, link: LinkSettings, plan: Plan, folder: Path, command: str, progress: bool
) -> tuple[Path, bool]:
    """The file of the learned weights in `folder`, and whether it was there already."""
    stated = {"link": link.to_json(), "detector": choice.to_json(), **plan._asdict()}
    stated, installed = files.as_json("options", stated), versions.current()
    path = folder / f"train-{files.digest([stated, files.decisive_versions(installed)])}.json"
    if path.exists():
        if files.read(path, "weights", lambda content: content["settings"]) != stated:
            raise ValueError(
                f"{path} holds weights of other settings; move it away to train afresh"
            )
        return path, True
    weights, record = Trainer(choice, link, plan).run(progress)
    content = {"command": command, "settings": stated, "versions": installed, **weights, **record}
    try:
        files.write(path, "weights", content)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error}. The weights were {weights}") from None
    return path, False


def validation(path: Path) -> tuple[list[int], int]:
    """The errors of the untrained weights and of each start's, and which of them were kept."""
    return files.read(
        path, "weights", lambda c: (list(c["validation"]["errors"]), int(c["validation"]["kept"]))
    )


def history(path: Path) -> dict[str, np.ndarray]:
    """β, the scales and the loss, step by step."""
    names = "beta", "loss", *SCALES
    return files.read(
        path, "weights", lambda c: {name: np.array(c["history"][name], float) for name in names}
    )


class _Trained(NamedTuple):
    choice: Choice
    streams: int
    num_bits: int | list[int]
    link: dict[str, Any]


def _read(path: Path) -> _Trained:
    def parse(content: Mapping[str, Any]) -> _Trained:
        settings = files.entry(content, "settings", dict)
        kind = checks.option("kind", settings["detector"]["kind"], TRAINABLE)
        options = files.entry(settings["detector"], "options", dict)
        beta = files.entry(content, "beta", list)
        betas.checked(beta, [backend.to_numpy(beta).shape])
        weights = {"llr_scale": options.get("llr_scale", 1), **content}  # new in release 0.3
        for name in SCALES:
            checks.number(name, weights[name], 0, above=True)
        if "schedule" in content:
            _check_schedule(files.entry(content, "schedule", dict), np.shape(beta))
        if kind == "mbdf" and content.get("versions", {}).get("sionna-mbdf") == "0.1.0":
            options = {"num_branches": len(beta), **options}  # whatever the default is by now
        streams = checks.count("streams", settings["link"]["streams"])
        names = settings["link"]["modulation"]
        bits = [
            MODULATIONS[checks.option("modulation", name, MODULATIONS)]
            for name in (names if isinstance(names, list) else [names])
        ]
        choice = with_weights(Choice(kind, options, csi=settings["detector"].get("csi")), weights)
        num_bits = bits if isinstance(names, list) else bits[0]
        return _Trained(choice, streams, num_bits, settings["link"])

    return files.read(path, "weights", parse)


def _check_schedule(schedule: Mapping[str, Any], shape: tuple[int, ...]) -> None:
    for name in schedule:
        checks.option("each name in schedule", name, ("beta", "feedback_weight"))
    factors = files.entry(schedule, "feedback_weight", list)
    for factor in factors or [factors]:
        checks.number("each feedback_weight", factor, 0, above=True)
    betas.checked(files.entry(schedule, "beta", list), [(len(factors) + 1, *shape)])


def load(path: Path, link: LinkSettings) -> Choice:
    """The trained detector in a file of `sionna-mbdf train`, for `link`."""
    choice, streams, _, trained = _read(path)
    if streams != link.streams:
        raise ValueError(
            f"streams must be {streams}, as when {path} was trained, got {link.streams}"
        )
    stated = files.as_json("link", link.to_json())
    others = [name for name in _MISMATCH if name in trained and trained[name] != stated.get(name)]
    if others:
        differences = ", ".join(f"{name}={trained[name]!r:.40}" for name in others)
        warnings.warn(
            f"{path} was trained on another link, with {differences}. The file does not set the "
            "link, and its weights may do harm on this one.",
            stacklevel=2,
        )
    return choice


def load_detector(path: files.PathLike, **options: Any) -> Any:
    """The detector that `sionna-mbdf train` learned, with its options, β and scales.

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
    choice, streams, num_bits, _ = _read(files.expand_home(path))
    arguments = detectors.link_arguments(streams, num_bits)
    if "constellation" in options:
        arguments |= {"constellation_type": None, "num_bits_per_symbol": None}
    return detectors.class_of(choice.kind)(**arguments | choice.options | options)

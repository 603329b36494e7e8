"""`sionna-mbdf train`: learn β on a link, and measure what it gained."""

import argparse
import dataclasses
import itertools
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np
from tqdm import tqdm

from ..layers import checks
from ..studies import sweep, table
from ..studies.links import training
from ..studies.links.base import LinkSettings
from ..studies.links.comparison import Comparison, build_link, with_vectors
from ..studies.links.detectors import Choice
from ..studies.sweeps import files
from ..studies.sweeps.batches import seeded
from .link_flags import add_link_flags, decibel, link_settings
from .options import add_run_flags, run_options

_DEFAULT: dict[str, Any] = {"code": "none", "evm": 0.125}
_VECTORS, _TEST_VECTORS = 256, 4096


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    summary = "learn β on a Sionna link, and compare before and after"
    parser = subparsers.add_parser("train", help=summary, description=summary)
    parser.add_argument(
        "--detector",
        default="mbdf",
        metavar="NAME[:OPTION=VALUE,...]",
        help="mbdf or published, as in mbdf:beta=0.65,train_noise_scale=true (default: mbdf)",
    )
    parser.add_argument(
        "--peers",
        nargs="*",
        default=["lmmse", "kbest"],
        metavar="NAME",
        help="detectors of `compare` to test on the same draws (default: lmmse kbest)",
    )
    axis = parser.add_mutually_exclusive_group()
    axis.add_argument("--snr", type=decibel, metavar="DB", help="per receive antenna (default: 30)")
    axis.add_argument("--ebno", type=decibel, metavar="DB", help="Eb/N0 in place of --snr")
    add_link_flags(parser, _DEFAULT)
    parser.add_argument("--steps", type=int, default=150, help="default: 150")
    parser.add_argument("--learning-rate", type=float, default=0.02, help="Adam's (default: 0.02)")
    parser.add_argument(
        "--test-batches", type=int, default=8, metavar="N", help="of 4096 vectors (default: 8)"
    )
    add_run_flags(parser, scheduler=False)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Train unless the same training is stored, then test on fresh draws."""
    link = link_settings(arguments, _DEFAULT, _VECTORS)
    test_link = with_vectors(link, _TEST_VECTORS)
    choice = Choice.parse(arguments.detector)
    checks.option("detector", choice.kind, training.TRAINABLE)
    checks.count("test_batches", arguments.test_batches)
    peers = {text: Choice.parse(text) for text in arguments.peers}
    # A bad peer should fail now, not after the training.
    for peer in peers.values():
        peer.build(test_link, _TEST_VECTORS)
    x = next(x for x in (arguments.snr, arguments.ebno, 30.0) if x is not None)
    settings = {
        "link": dataclasses.asdict(link),
        "x": x,
        "detector": {"kind": choice.kind, "options": choice.options},
        "mode": arguments.mode or choice.modes[0],
        "steps": checks.count("steps", arguments.steps),
        "learning_rate": checks.number("learning_rate", arguments.learning_rate, 0, above=True),
        "seed": checks.count("seed", arguments.seed, least=0),
    }
    settings, versions = files.plain("options", settings), files.versions()
    name = f"train-{files.digest([settings, files.decisive(versions)])}"
    path = arguments.output / f"{name}.json"
    title = f"{link.describe()}, {link.x_label.split()[0]} {x:g} dB"
    if not path.exists():
        arguments.output.mkdir(parents=True, exist_ok=True)
        history = _train(choice, link, settings, arguments.quiet)
        content = {"command": arguments.command, "settings": settings, "versions": versions}
        content |= {key: history[key][-1] for key in ("beta", "noise_scale")}
        files.write(path, "weights", content | {"history": history})
    elif files.read(path, "weights", lambda content: content["settings"]) != settings:
        raise ValueError(f"{path} holds weights of other settings; move it away to train afresh")
    figure = path.with_suffix(".png")
    files.read(path, "weights", lambda content: _figure(content["history"], title)).savefig(
        figure, dpi=150
    )
    trained = training.load(path, link)
    comparison = Comparison(
        test_link, {"before": choice, "after": trained, **peers}, arguments.mode
    )
    result = sweep(
        comparison,
        [x],
        name=f"{name}-test",
        settings=comparison.settings(),
        min_errors=None,
        max_batches=arguments.test_batches,
        x_label=link.x_label,
        **run_options(arguments),
    )
    print(f"{title}\n\n{table(result, ('information', 'ber'))}\n")
    print(f"Learned beta: {np.round(trained.options['beta'], 4).tolist()}")
    if choice.options.get("train_noise_scale"):
        print(f"Learned noise scale: {trained.noise_scale:.3g}")
    print(f"Counts:  {result.path}\nPlot:    {figure}\nWeights: {path}")
    print(f"To compare them: sionna-mbdf compare --weights {shlex.quote(str(path))}")


def _train(
    choice: Choice, link: LinkSettings, settings: Mapping[str, Any], quiet: bool
) -> dict[str, list[Any]]:
    """The loss of every step, and the weights before the first and after each."""
    detector = choice.layer(link)
    if not detector.trainable_variables:
        raise ValueError(f"detector must have trainable weights, got {settings['detector']}")
    with seeded(settings["seed"], "setup"):
        built = build_link(link)
    beta, scale = training.weights(detector)
    history: dict[str, list[Any]] = {"loss": [], "beta": [beta], "noise_scale": [scale]}
    how = (settings[key] for key in ("x", "learning_rate", "seed", "mode"))
    steps = itertools.islice(training.steps(detector, built, *how), settings["steps"])
    with tqdm(steps, "train", settings["steps"], unit="step", disable=quiet) as bar:
        for step in bar:
            bar.set_postfix_str(f"loss {step.loss:.4f}", refresh=False)
            for key, value in step._asdict().items():
                history[key].append(value)
    return history


def _figure(history: Mapping[str, list[Any]], title: str) -> Any:
    from matplotlib.figure import Figure

    scaled = len(set(history["noise_scale"])) > 1
    figure = Figure(figsize=(13 if scaled else 10, 4.2), layout="constrained")
    axes = figure.subplots(1, 2 + scaled)
    beta = np.array(history["beta"], float)
    beta = beta.reshape(*beta.shape[:2], -1).mean(axis=2)
    axes[0].plot(beta, label=[f"branch {i + 1}" for i in range(beta.shape[1])])
    axes[0].legend(fontsize="small", ncols=1 + beta.shape[1] // 9)
    axes[1].plot(np.arange(len(history["loss"])) + 1, history["loss"], color="0.3")
    if scaled:
        axes[2].plot(history["noise_scale"], color="0.3")
    labels = "β", "Loss of the batch [bit per bit]", "Factor on the noise covariance"
    for ax, label in zip(axes, labels, strict=False):
        ax.set(xlabel="Step", ylabel=label)
        ax.grid(alpha=0.3)
    figure.suptitle(title)
    return figure

"""`sionna-mbdf train`: learn β on a link, and measure what it gained."""

import argparse
import os
import shlex
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from ..layers import checks
from ..studies.links import choices, settings
from ..studies.links.settings import LinkSettings
from . import startup, values
from .link_flags import add_link_flags, as_flags, link_options, say_what_was_read
from .options import OUTPUT, add_run_flags, check_writable, run_options

_DEFAULT: dict[str, Any] = {"code": "none", "evm": 0.125}
_VECTORS, _TEST_VECTORS = 256, 4096
_PEERS = ("lmmse", "kbest")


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
        action="extend",
        metavar="NAME",
        help=f"detectors of `compare` to test on the same draws (default: {' '.join(_PEERS)})",
    )
    axis = parser.add_mutually_exclusive_group()
    point = {"type": values.decibel, "metavar": "DB"}
    axis.add_argument("--snr", **point, help="per receive antenna (default: 30)")
    axis.add_argument("--ebno", **point, help="Eb/N0 in place of --snr")
    add_link_flags(parser, _DEFAULT)
    parser.add_argument("--steps", type=values.whole, default=150, help="default: 150")
    parser.add_argument(
        "--learning-rate", type=values.real, default=0.02, help="Adam's (default: 0.02)"
    )
    parser.add_argument(
        "--test-batches",
        type=values.whole,
        default=8,
        metavar="N",
        help="of 4096 vectors (default: 8)",
    )
    add_run_flags(parser, scheduler=False)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Train unless the same training is stored, then test on fresh draws."""
    link = settings.resolve(link_options(arguments), _DEFAULT, _VECTORS)
    test_link = link.with_vectors(_TEST_VECTORS)
    choice = choices.Choice.parse(arguments.detector)
    checks.option(
        "detector", arguments.detector if choice.source else choice.kind, choices.TRAINABLE
    )
    peers = choices.chosen(arguments.peers, link, _PEERS)
    x = next(x for x in (arguments.snr, arguments.ebno, 30.0) if x is not None)
    checks.count("test_batches", arguments.test_batches)
    checks.count("steps", arguments.steps)
    checks.number("learning_rate", arguments.learning_rate, 0, above=True)
    checks.count("seed", arguments.seed, least=0)
    check_writable(arguments.output)
    say_what_was_read(link)

    startup.load_backend()
    from ..studies import sweep, table
    from ..studies.links import figures, training
    from ..studies.links.comparison import Comparison
    from ..studies.sweeps.report import origin

    # A bad peer should fail now, not after the training.
    Comparison(test_link, {"before": choice, **peers}, arguments.mode)()
    plan = training.Plan(
        x, arguments.steps, arguments.learning_rate, arguments.seed, arguments.mode
    )
    path, stored = training.train(
        choice, link, plan, arguments.output, arguments.command, not arguments.quiet
    )
    title = f"{link.describe()}, {link.x_label.split()[0]} {x:g} dB"
    figure = path.with_suffix(".png")
    figures.save_training(training.history(path), title, figure)
    trained = training.load(path, link)
    tested = {"before": choice, "after": trained, **peers}
    comparison = Comparison(test_link, tested, arguments.mode)
    result = sweep(
        comparison,
        [x],
        name=f"{path.stem}-test",
        min_errors=None,
        max_batches=arguments.test_batches,
        **comparison.stated(),
        **run_options(arguments),
    )
    print(f"{title}\n\n{table(result, ('information', 'ber'))}\n")
    print(f"Learned beta: {np.round(trained.options['beta'], 4).tolist()}")
    if choice.options.get("train_noise_scale"):
        print(f"Learned noise scale: {trained.options.get('noise_scale', 1):.3g}")
    if stored:
        print("The weights are those of an earlier run of the same settings and code.")
    if origin(result):
        print(origin(result))
    print(f"Counts:  {result.path}\nPlot:    {figure}\nWeights: {path}")
    print(f"To compare them: {_comparing(path, link, x, arguments)}")


def _comparing(path: Path, link: LinkSettings, x: float, arguments: argparse.Namespace) -> str:
    """The command that compares the weights on the link that they were trained for."""
    words = ["sionna-mbdf", "compare", "--weights", str(path), *as_flags(link, arguments)]
    words += ["--ebno" if link.ebno else "--snr", f"{x:g}"]
    if arguments.detector.lower() != "mbdf":  # beside the same detector before training
        words += ["--detectors", arguments.detector, *choices.chosen(arguments.peers, link, _PEERS)]
    words += ["--mode", arguments.mode] if arguments.mode else []
    words += ["--output", str(arguments.output)] if arguments.output != OUTPUT else []
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)

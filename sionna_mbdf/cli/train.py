"""`sionna-mbdf train`: learn a detector's weights on a link, and measure what they gained."""

import argparse
import os
import shlex
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from ..layers import checks
from ..studies.links import choices, options
from ..studies.links.presets import PRESETS
from ..studies.links.settings import LinkSettings
from ..studies.sweeps.files import check_writable
from . import startup, values
from .link_flags import add_link_flags, as_flags, link_options, one_of, say_what_was_read
from .options import OUTPUT, add_run_flags, run_options

_DEFAULT: dict[str, Any] = {"code": "none", "evm": 0.125}
_VECTORS = 4096  # in a batch
# A step takes fewer where there are many streams, since each costs more, but at least this many.
_LEAST_VECTORS = 256
_STARTS = 3  # The length of `learning.STARTS`, which cannot be imported without a backend.
_LEARNED = {"beta": "beta", "noise_scale": "noise scale", "llr_scale": "LLR scale"}
_LEARNED |= {"feedback_weight": "feedback weights"}
_PEERS = ("lmmse", "kbest")


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    summary = "learn β and two scales on a Sionna link, and compare before and after"
    parser = subparsers.add_parser("train", help=summary, description=summary)
    parser.add_argument(
        "--detector",
        default="mbdf",
        metavar="NAME[:OPTION=VALUE,...]",
        help="mbdf or published, as in mbdf:beta=0.65,train_noise_scale=false (default: mbdf)",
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
    parser.add_argument(
        "--loss",
        **one_of(("bits", "errors", "decoded")),
        help="bit information, a smooth count of errors, or the decoded bits' cross-entropy "
        "(default: bits with a code, errors without)",
    )
    for flag, default, text in (
        ("--iterations", 1, "passes through detector and decoder, each with its own weights"),
        ("--starts", 1, f"how many of {_STARTS} starting points to try"),
        ("--steps", 150, "from each start"),
    ):
        text = f"{text} (default: {default})"
        parser.add_argument(flag, type=values.whole, default=default, metavar="N", help=text)
    parser.add_argument(
        "--learning-rate", type=values.real, default=0.02, help="Adam's (default: 0.02)"
    )
    parser.add_argument(
        "--test-batches",
        type=values.whole,
        metavar="N",
        help="of 4096 vectors; four times as many choose the weights (default: 8; OFDM: 24)",
    )
    add_run_flags(parser, scheduler=False)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Train unless the same training is stored, then test on fresh draws."""
    link = options.resolve(link_options(arguments), _DEFAULT, _VECTORS)
    if arguments.batch_size is None and link.streams > 4:
        link = link.with_vectors(max(_VECTORS * 16 // link.streams**2, _LEAST_VECTORS))
    choice = choices.Choice.parse(arguments.detector)
    checks.option(
        "detector", arguments.detector if choice.source else choice.kind, choices.TRAINABLE
    )
    peers = choices.choose(link, arguments.peers, usual=_PEERS)
    batches = arguments.test_batches
    batches = checks.count("test_batches", (24 if link.ofdm else 8) if batches is None else batches)
    planned = _plan_options(arguments, link, batches)
    check_writable(arguments.output)
    say_what_was_read(link)

    startup.load_backend()
    from ..studies import sweep, table
    from ..studies.links import figures
    from ..studies.links.comparison import Comparison
    from ..studies.sweeps.report import origin
    from ..studies.training import weights
    from ..studies.training.figure import save_training

    plan = weights.Plan(**planned)
    test_link, how = link.with_vectors(_VECTORS), (plan.mode, plan.iterations)
    # A bad peer should fail now, not after the training.
    Comparison(test_link, {"before": choice, **peers}, *how)()
    path, stored = weights.train(
        choice, link, plan, arguments.output, arguments.command, not arguments.quiet
    )
    title = f"{link.describe()}, {link.x_label.split()[0]} {plan.x:g} dB"
    trained = weights.load(path, link)
    comparison = Comparison(test_link, {"before": choice, "after": trained, **peers}, *how)
    result = sweep(
        comparison,
        [plan.x],
        name=f"{path.stem}-test",
        min_errors=None,
        max_batches=batches,
        **comparison.sweep_arguments(),
        **run_options(arguments),
    )
    metrics = "information", "ber" if link.code == "none" else "bler"
    figure = path.with_suffix(".pdf")
    save_training(weights.history(path), result, metrics[1], title, figure)
    print(f"{title}\n\n{table(result, metrics, curves=figures.first_and_last(result))}\n")
    print(_verdict(trained, link, *weights.validation(path)))
    if stored:
        print("The weights are those of an earlier run of the same settings and code.")
    if origin(result):
        print(origin(result))
    print(f"Counts:  {result.path}\nPlot:    {figure} (and .png)\nWeights: {path}")
    print(f"To compare them: {_comparing(path, link, plan.x, arguments)}")


def _plan_options(
    arguments: argparse.Namespace, link: LinkSettings, batches: int
) -> dict[str, Any]:
    """The checked arguments of a `Plan`."""
    coded, points = link.code != "none", arguments.preset and PRESETS[arguments.preset].points
    usual = points[len(points) // 2] if points else 30
    loss = arguments.loss or ("bits" if coded else "errors")
    if loss == "decoded" and (not coded or link.mcs is not None):
        why = "transport blocks are decoded to hard bits" if coded else "the link has no --code"
        raise ValueError(f"loss must be 'bits' or 'errors' ({why}), got 'decoded'")
    limit: Any = {} if coded else {"most": 1, "why": "iterating needs a code"}
    return {
        "x": float(next(x for x in (arguments.snr, arguments.ebno, usual) if x is not None)),
        "steps": checks.count("steps", arguments.steps),
        "learning_rate": checks.number("learning_rate", arguments.learning_rate, 0, above=True),
        "seed": checks.count("seed", arguments.seed, least=0),
        "mode": arguments.mode,
        "loss": loss,
        "iterations": checks.count("iterations", arguments.iterations, **limit),
        "starts": checks.count("starts", arguments.starts, _STARTS),
        "validation_batches": 4 * batches,
        "validation_vectors": _VECTORS,
    }


def _verdict(trained: choices.Choice, link: LinkSettings, errors: list[int], kept: int) -> str:
    """Why these weights were kept, and what they are."""
    unit = "Bit errors" if link.code == "none" else "Lost blocks"
    after = " or ".join(map(str, errors[1:]))
    lines = [f"{unit} in validation: {errors[0]} before the training, and {after} after it."]
    if not kept:
        hint = " More errors would show a smaller gain: lower the SNR or raise --test-batches."
        return f"{lines[0]}\nNo clear gain, so the file holds the untrained weights.{hint}"
    learned = {k: v for k, v in trained.options.items() if k in _LEARNED} | (trained.schedule or {})
    for name in filter(learned.__contains__, _LEARNED):
        value = np.round(learned[name], 5 if name == "beta" else 3).tolist()
        lines.append(f"Learned {_LEARNED[name]}: {value}")
    if np.ndim(by_user := trained.options["beta"]) == 2:
        for user, beta in enumerate(np.mean(by_user, axis=0), 1):
            evm = f", as for an EVM of {100 * (1 - beta) ** 0.5:.1f}%" * (trained.kind == "mbdf")
            lines.append(f"  User {user}: beta {beta:.4f}{evm}")
    return "\n".join(lines)


def _comparing(path: Path, link: LinkSettings, x: float, arguments: argparse.Namespace) -> str:
    """The command that compares the weights on the link that they were trained for."""
    words = ["sionna-mbdf", "compare", "--weights", str(path), *as_flags(link, arguments)]
    words += ["--ebno" if link.ebno else "--snr", f"{x:g}", "--table"]
    words += ["--target-bler", "0.001"] * (link.code != "none")  # so that each gets its errors
    if arguments.detector.lower() != "mbdf":  # beside the same detector before training
        words += [
            "--detectors",
            arguments.detector,
            *choices.choose(link, arguments.peers, usual=_PEERS),
        ]
    words += ["--iterations", str(arguments.iterations)] * (arguments.iterations > 1)
    words += ["--mode", arguments.mode] if arguments.mode else []
    words += ["--output", str(arguments.output)] if arguments.output != OUTPUT else []
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)

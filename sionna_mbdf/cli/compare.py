"""`sionna-mbdf compare`: detectors side by side on a Sionna link."""

import argparse
from typing import TYPE_CHECKING, Any

from ..layers import checks
from ..studies.links import choices, settings
from ..studies.sweeps.files import expanded
from . import startup, values
from .link_flags import add_link_flags, link_options, one_of, say_what_was_read
from .options import add_run_flags, check_writable, run_options

if TYPE_CHECKING:
    from ..studies import Result

Targets = list[tuple[str, float]]

_CODED_TARGETS, _UNCODED_TARGETS = [("bler", 0.1)], [("ber", 1e-2), ("ber", 1e-3)]


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    summary = "compare detectors on the same draws of a Sionna link"
    parser = subparsers.add_parser("compare", help=summary, description=summary)
    parser.add_argument(
        "--detectors",
        nargs="+",
        action="extend",
        metavar="NAME[:OPTION=VALUE,...]",
        help=f"from {', '.join(choices.KINDS)}, or your own as MODULE:NAME or FILE.py:NAME "
        f"(default: {' '.join(choices.USUAL)}). K-Best gets its best LLR clip, unless you "
        "set one, as in kbest:k=16,llr_clip=20",
    )
    parser.add_argument(
        "--weights", type=expanded, metavar="FILE", help="add the detector that `train` saved"
    )
    parser.add_argument(
        "--iterations",
        type=values.whole,
        default=1,
        metavar="N",
        help="passes through detector and decoder, for those that take a prior (default: 1)",
    )
    parser.add_argument(
        "--preset",
        **one_of(settings.PRESETS),
        help="the link of Sionna's OFDM MIMO detection tutorial",
    )
    axis = parser.add_mutually_exclusive_group()
    points = {"action": "extend", "type": values.decibels, "metavar": "DB"}
    text = "per receive antenna: values or FIRST:LAST:STEP (default: find the waterfall)"
    axis.add_argument("--snr", nargs="+", **points, help=text)
    axis.add_argument("--ebno", nargs="*", **points, help="Eb/N0 in place of --snr")
    add_link_flags(parser, settings.COMPARED)
    limits = parser.add_argument_group("stopping, at each point")
    whole = {"type": values.whole, "metavar": "N"}
    limits.add_argument("--min-errors", **whole, default=100, help="block errors (default: 100)")
    limits.add_argument("--max-batches", **whole, default=3, help="default: 3")
    rates = {"nargs": "+", "action": "extend", "type": values.error_rate, "metavar": "RATE"}
    targets = parser.add_argument_group("print the SNR that each detector needs for")
    targets.add_argument("--target-ber", **rates, help="default without a code: 1e-2 1e-3")
    targets.add_argument("--target-bler", **rates, help="default with a code: 0.1")
    parser.add_argument("--no-timing", action="store_true", help="do not measure throughput")
    parser.add_argument("--no-plot", action="store_true", help="write neither the PDF nor the PNG")
    add_run_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Sweep, time the detectors, write the files and print the tables."""
    link = settings.for_comparing(link_options(arguments), arguments.preset)
    chosen = choices.chosen(arguments.detectors, link, choices.USUAL)
    for name in ("min_errors", "max_batches", "iterations"):
        checks.count(name, getattr(arguments, name))
    checks.count("seed", arguments.seed, least=0)
    check_writable(arguments.output)
    given = arguments.snr or arguments.ebno or []
    targets = [(m, x) for m in ("ber", "bler") for x in getattr(arguments, f"target_{m}") or ()]
    targets = targets or (_UNCODED_TARGETS if link.code == "none" else _CODED_TARGETS)
    say_what_was_read(link)
    for note in (note for group in given for note in group.notes):
        print(note, flush=True)

    startup.load_backend()
    from ..studies.links import study

    result = study.run(
        link,
        chosen,
        sorted({x for group in given for x in group.values}) if given else None,
        weights=arguments.weights,
        iterations=arguments.iterations,
        mode=arguments.mode,
        timing=not arguments.no_timing,
        plots=not arguments.no_plot,
        min_errors=arguments.min_errors,
        max_batches=arguments.max_batches,
        lowest=min(rate for _, rate in targets) / 2,
        **run_options(arguments),
    )
    print("\n\n".join(filter(None, [link.describe(), *_report(result, targets, arguments)])))


def _report(result: "Result", targets: Targets, arguments: argparse.Namespace) -> list[str]:
    from ..studies.links import figures
    from ..studies.sweeps import report

    curves = figures.first_and_last(result)
    parts = [report.table(result, ("ber", "bler", "information"), curves=curves)]
    if arguments.iterations > 1:
        once = [name for name in result.receivers if f"{name}, pass 1" not in curves]
        parts[0] += f"\nA detector's name alone stands for its last pass of {arguments.iterations}."
        parts[0] += f" One pass only, for want of a prior: {', '.join(once)}." * bool(once)
    for name, clips in result.notes.get("llr_clips", {}).items():
        listed = ", ".join(f"{clip:g} at {x} dB" for x, clip in clips.items())
        parts[0] += f"\nBest LLR clip of {name}: {listed}."
    parts.append(report.target_table(result, targets))
    if not arguments.no_timing:
        rows = [[name, f"{v:,.0f}", mode] for name, (mode, v) in figures.fastest(result).items()]
        parts.append(report.columns([["Detector", "vectors/s", "in mode"], *rows], left=(0, 2)))
        parts[-1] += "" if result._timed else "\nAs timed by an earlier run on this machine."
    kinds = {"Counts": ".json", "Table": ".csv"}
    kinds |= {} if arguments.no_plot else {"Curves": ".pdf", "Plot": ".png"}
    stem = str(result.path).removesuffix(".json")
    paths = [f"{kind + ':':<7} {stem}{suffix}" for kind, suffix in kinds.items()]
    return [*parts, "\n".join(filter(None, [report.origin(result), *paths]))]

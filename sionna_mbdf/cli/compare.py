"""`sionna-mbdf compare`: detectors or receivers side by side on a Sionna link."""

import argparse
from typing import TYPE_CHECKING, Any

from ..layers import checks
from ..studies.links import choices, options
from ..studies.links.budget import Budget, Targets, targets_of
from ..studies.links.presets import PRESETS, Preset
from ..studies.sweeps.files import check_writable, expand_home
from . import startup, values
from .link_flags import add_link_flags, link_options, say_what_was_read
from .options import add_run_flags, run_options

if TYPE_CHECKING:
    from ..studies import Result


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    summary = "compare detectors or whole receivers on the same draws of a Sionna link"
    parser = subparsers.add_parser("compare", help=summary, description=summary)
    parser.add_argument(
        "--detectors",
        nargs="+",
        action="extend",
        metavar="NAME[:OPTION=VALUE,...]",
        help=f"from {', '.join(choices.KINDS)}, or your own as MODULE:NAME or FILE.py:NAME "
        f"(default: {' '.join(choices.USUAL)}). K-Best gets its best LLR clip, unless you "
        "set one, as in kbest:k=16,llr_clip=20. With csi=NAME, one has its own channel knowledge",
    )
    parser.add_argument(
        "--receivers",
        nargs="+",
        action="extend",
        metavar="NAME[:OPTION=VALUE,...]",
        help="whole PUSCH receivers, for a link with --mcs: mbdf (as in mbdf:num_iter=3), sionna, "
        "irc, or your own as MODULE:NAME or FILE.py:NAME",
    )
    parser.add_argument(
        "--weights", type=expand_home, metavar="FILE", help="add the detector that `train` saved"
    )
    parser.add_argument(
        "--iterations",
        type=values.whole,
        metavar="N",
        help="passes through detector and decoder, for those that take a prior (default: 1)",
    )
    axis = parser.add_mutually_exclusive_group()
    points = {"action": "extend", "type": values.decibels, "metavar": "DB"}
    text = "per receive antenna: values or FIRST:LAST:STEP (default: find the waterfall)"
    axis.add_argument("--snr", nargs="+", **points, help=text)
    axis.add_argument("--ebno", nargs="*", **points, help="Eb/N0 in place of --snr")
    add_link_flags(parser, options.COMPARED)
    limits = parser.add_argument_group("stopping, for each detector")
    whole = {"type": values.whole, "metavar": "N"}
    limits.add_argument(
        "--min-errors", **whole, default=100, help="lost blocks a point (default: 100)"
    )
    limits.add_argument("--max-batches", **whole, help="default: as the lowest target needs")
    limits.add_argument(
        "--max-time",
        metavar="TIME",
        help="of the whole run, such as 90s or 2h (default: 8min, or no limit with --max-batches)",
    )
    rates = {"nargs": "+", "action": "extend", "type": values.error_rate, "metavar": "RATE"}
    targets = parser.add_argument_group("simulate down to, and print the SNR needed for")
    targets.add_argument("--target-ber", **rates, help="default without a code: 1e-2 1e-3")
    targets.add_argument("--target-bler", **rates, help="default with a code: 0.1")
    parser.add_argument("--table", action="store_true", help="print the counts of every point")
    parser.add_argument("--no-timing", action="store_true", help="do not measure throughput")
    parser.add_argument("--no-plot", action="store_true", help="write neither the PDF nor the PNG")
    add_run_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Sweep, time the detectors, write the files and print the tables."""
    link = options.for_comparing(link_options(arguments))
    preset = PRESETS.get(arguments.preset, Preset({}))
    usual = preset.detectors or choices.USUAL
    chosen = choices.choose(link, arguments.detectors, arguments.receivers, usual)
    choices.refuse_unused(chosen, arguments.csi, arguments.iterations)
    targets = targets_of(link, preset, arguments.target_ber, arguments.target_bler)
    budget = Budget(targets, arguments.min_errors, arguments.max_batches, arguments.max_time)
    if arguments.iterations is not None:
        checks.count("iterations", arguments.iterations)
    checks.count("seed", arguments.seed, least=0)
    check_writable(arguments.output)
    given = arguments.snr or arguments.ebno or []
    say_what_was_read(link)
    for note in (note for group in given for note in group.notes):
        print(note, flush=True)

    startup.load_backend()
    from ..studies.links import study

    result = study.run(
        link,
        chosen,
        sorted({x for group in given for x in group.values}) if given else None,
        preset,
        budget,
        weights=arguments.weights,
        iterations=arguments.iterations,
        mode=arguments.mode,
        timing=not arguments.no_timing,
        plots=not arguments.no_plot,
        **run_options(arguments),
    )
    print("\n\n".join(filter(None, [link.describe(), *_report(result, targets, arguments)])))


def _report(result: "Result", targets: Targets, arguments: argparse.Namespace) -> list[str]:
    from ..studies.links import figures
    from ..studies.sweeps import report

    curves = figures.first_and_last(result, with_users=True)
    table = report.table(result, ("ber", "bler", "information"), curves=curves)
    parts = [table] * arguments.table
    for name, clips in result.notes.get("llr_clips", {}).items() if arguments.table else ():
        listed = ", ".join(f"{clip:g} at {x} dB" for x, clip in clips.items())
        parts[0] += f"\nBest LLR clip of {name}: {listed}."
    speeds = {} if arguments.no_timing else figures.fastest(result)
    parts.append(report.summary(result, targets, curves, speeds))
    remarks = [report.late(result), "Throughput is as timed by an earlier run on this machine."]
    remarks[1] *= bool(speeds) and not result._timed
    if untimed := [
        name for name in result.receivers if not (arguments.no_timing or name in speeds)
    ]:
        remarks.append(f"No time was left to measure the throughput of {', '.join(untimed)}.")
    if len({"receiver" in each for each in result.receiver_settings.values()}) > 1:
        csi = result.settings["link"]["csi"]
        remarks.append(
            f"Whole receivers estimate the channel. Detectors have csi={csi} by default."
        )
    if (passes := result.settings["iterations"]) > 1:
        once = [name for name in result.receivers if f"{name}, pass 1" not in curves]
        remarks.append(f"A detector's name alone stands for its last pass of {passes}.")
        remarks[-1] += f" One pass only, for want of a prior: {', '.join(once)}." * bool(once)
    parts.append("\n".join(filter(None, remarks)))
    if published := result.notes.get("published"):
        rows = [[curve["label"], f"{curve['needed']:.2f}"] for curve in published["curves"]]
        parts.append(report.columns([[f"{result.x_label} needed for", "BLER 0.1"], *rows]))
        parts[-1] += f"\n{published['credit']}"
    kinds = {"Counts": ".json", "Table": ".csv"}
    kinds |= {} if arguments.no_plot else {"Curves": ".pdf", "Plot": ".png"}
    stem = str(result.path).removesuffix(".json")
    paths = [f"{kind + ':':<7} {stem}{suffix}" for kind, suffix in kinds.items()]
    return [*parts, "\n".join(filter(None, [report.origin(result), *paths]))]

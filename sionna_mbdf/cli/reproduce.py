"""`sionna-mbdf reproduce`: the experiments of the paper."""

import argparse
from pathlib import Path
from typing import Any

from ..layers import checks
from ..studies.experiments import TITLES
from . import startup
from .options import add_run_flags, check_writable, run_options


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    summary = "rerun the paper's experiments: as printed, in its best reading, and with the default"
    parser = subparsers.add_parser("reproduce", help=summary, description=summary)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"from {', '.join(TITLES)} (default: all)"
    )
    parser.add_argument("--list", action="store_true", help="describe the experiments and exit")
    parser.add_argument(
        "--full", action="store_true", help="run the full mode, which takes up to hours for each"
    )
    for flag, verb in (("--only", "run only"), ("--skip", "leave out")):
        parser.add_argument(
            flag,
            action="append",
            default=[],
            metavar="CURVE",
            help=f"{verb} the curves whose names start so; may be repeated",
        )
    parser.add_argument("--no-timing", action="store_true", help="measure no time in complexity")
    add_run_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Run or resume each experiment, print its tables and draw its plot."""
    names = [checks.option("NAME", name.lower(), TITLES) for name in arguments.names or TITLES]
    if arguments.list:
        print("\n".join(f"{name:{max(map(len, names))}}  {TITLES[name]}" for name in names))
        return
    check_writable(arguments.output)
    startup.load_backend()
    from ..studies.experiments.complexity import Complexity
    from ..studies.sweeps import report, styles

    for experiment in _select_experiments(names, arguments.only, arguments.skip):
        plan = experiment.full if arguments.full else experiment.quick
        result = experiment.run(plan, **run_options(arguments))
        if isinstance(experiment, Complexity) and not arguments.no_timing:
            experiment.time(result, arguments.command)
        figure = Path(str(result.path)).with_suffix(".png")
        styles.save(experiment.figure(result), figure)
        files = f"Counts: {result.path}\nPlot:   {figure}\n"
        parts = experiment.report(result), report.origin(result), files
        print("\n\n".join(filter(None, parts)), flush=True)


def _select_experiments(names: list[str], only: list[str], skip: list[str]) -> list[Any]:
    """The named experiments, reduced to the curves that `--only` and `--skip` leave."""
    from ..studies.experiments.catalogue import EXPERIMENTS

    whole = [EXPERIMENTS[name] for name in names]
    curves = "; ".join(dict.fromkeys(name for e in whole for name in e.contenders))
    for flag, starts in (("--only", only), ("--skip", skip)):
        for start in starts:
            if not any(e.select_curves([start], []).contenders for e in whole):
                raise ValueError(f"{flag} must be the start of one of: {curves}; got {start!r}")
    chosen = [e for e in (e.select_curves(only, skip) for e in whole) if e.contenders]
    if not chosen:
        raise ValueError(f"--skip must leave a curve to run, got {skip}")
    return chosen

"""`sionna-mbdf reproduce`: the experiments of the paper."""

import argparse
from pathlib import Path
from typing import Any

from ..layers import checks
from ..studies.experiments import EXPERIMENTS
from ..studies.experiments.complexity import Complexity
from ..studies.sweeps.report import columns
from .options import add_run_flags, run_options


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    summary = "rerun the paper's experiments, with the published and the default detector"
    parser = subparsers.add_parser("reproduce", help=summary, description=summary)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"from {', '.join(EXPERIMENTS)} (default: all)"
    )
    parser.add_argument("--list", action="store_true", help="describe the experiments and exit")
    parser.add_argument(
        "--full", action="store_true", help="run the full mode, which takes up to hours for each"
    )
    parser.add_argument("--no-timing", action="store_true", help="measure no time in complexity")
    add_run_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Run or resume each experiment, print its tables and draw its plot."""
    names = [checks.option("NAME", name, EXPERIMENTS) for name in arguments.names or EXPERIMENTS]
    if arguments.list:
        print(columns([[name, EXPERIMENTS[name].title] for name in names], left=(0, 1)))
        return
    for name in names:
        experiment = EXPERIMENTS[name]
        plan = experiment.full if arguments.full else experiment.quick
        result = experiment.run(plan, **run_options(arguments))
        if isinstance(experiment, Complexity) and not arguments.no_timing:
            experiment.time(result, arguments.command)
        figure = Path(str(result.path)).with_suffix(".png")
        experiment.figure(result).savefig(figure, dpi=110)
        print(
            f"{experiment.report(result)}\n\nCounts: {result.path}\nPlot:   {figure}\n", flush=True
        )

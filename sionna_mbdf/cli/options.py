"""Flags that several subcommands share."""

import argparse
from pathlib import Path
from typing import Any

from ..studies.sweeps.files import expand_home
from . import values

OUTPUT = Path("results")


def add_run_flags(parser: Any, scheduler: bool = True) -> None:
    """Add --output, --seed, --quiet and the flags of a cluster."""
    parser.add_argument(
        "--output", type=expand_home, default=OUTPUT, metavar="FOLDER", help="default: results"
    )
    parser.add_argument("--seed", type=values.whole, default=1, help="default: 1")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    if scheduler:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
        parser.add_argument(
            "--worker-timeout",
            type=values.real,
            default=60.0,
            metavar="SECONDS",
            help="how long to wait while the cluster has no worker (default: 60)",
        )


def run_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `sweep` that the flags of `add_run_flags` stand for."""
    cluster = {k: getattr(arguments, k) for k in ("scheduler", "worker_timeout") if k in arguments}
    return {
        "folder": arguments.output,
        "seed": arguments.seed,
        "command": arguments.command,
        "progress": not arguments.quiet,
        **cluster,
    }

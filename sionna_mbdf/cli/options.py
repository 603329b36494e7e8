"""Flags that several subcommands share."""

import argparse
from pathlib import Path
from typing import Any


def add_run_flags(parser: Any, scheduler: bool = True) -> None:
    """Add --output, --seed, --quiet and --scheduler."""
    parser.add_argument(
        "--output", type=Path, default=Path("results"), metavar="FOLDER", help="default: results"
    )
    parser.add_argument("--seed", type=int, default=1, help="default: 1")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    if scheduler:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def run_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `sweep` that the flags of `add_run_flags` stand for."""
    return {
        "folder": arguments.output,
        "seed": arguments.seed,
        "command": arguments.command,
        "scheduler": getattr(arguments, "scheduler", None),
        "progress": not arguments.quiet,
    }

"""The `sionna-mbdf` command.

A subcommand is a module with `add_parser(subparsers)`, which adds its parser and sets the
default `run` to a function of the parsed arguments. `arguments.command` is the command line.
"""

import argparse
import importlib
import shlex
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__

__all__ = ["main"]

_SUBCOMMANDS = ["compare", "train", "reproduce"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {' '.join(message.split())}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Bad input prints one line and exits with status 2."""
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = _Parser(prog="sionna-mbdf", description="Multi-branch MIMO detection for Sionna.")
    parser.add_argument("--version", action="version", version=f"sionna-mbdf {__version__}")
    subparsers = parser.add_subparsers(dest="subcommand", metavar="COMMAND", required=True)
    for name in _SUBCOMMANDS:
        importlib.import_module(f"{__name__}.{name}").add_parser(subparsers)
    arguments = parser.parse_args(argv)
    arguments.command = shlex.join([parser.prog, *argv])
    try:
        arguments.run(arguments)
    except (ValueError, TypeError, OSError, ImportError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        print("\nInterrupted. The same command resumes a sweep where it stopped.", file=sys.stderr)
        return 130
    return 0

"""The `sionna-mbdf` command.

A subcommand is a module with `add_parser(subparsers)`, which adds its parser and sets the
default `run` to a function of the parsed arguments. `arguments.command` is the command line.
Importing such a module must load no backend: `run` checks what it can, then calls
`startup.load_backend()` and imports the rest.
"""

import argparse
import importlib
import re
import shlex
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from . import startup

__all__ = ["main"]

_SUBCOMMANDS = ["compare", "train", "reproduce"]


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Lets "-4:8:2" pass as a value, as "-4" does.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {' '.join(message.split())}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Bad input prints one line and exits with status 2."""
    try:
        if argv is None:
            startup.own_the_process()
        startup.spell_out_symbols()
        _run(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        print(startup.INTERRUPTED, file=sys.stderr)
        return startup.INTERRUPTED_STATUS
    return 0


def _run(argv: list[str]) -> None:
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
    except MemoryError as error:
        parser.error(f"out of memory; lower --batch-size. {error}")

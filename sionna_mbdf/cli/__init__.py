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
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from . import startup

__all__ = ["main"]

_SUBCOMMANDS = ["compare", "train", "reproduce"]
# Advice for flags that users try, but that do not exist.
_HINTS = {
    "--bandwidth": "give --prbs: at 30 kHz, 5 MHz is 11, 10 MHz is 24 and 20 MHz is 51",
    "--max-time": "--steps and --starts set the time of train",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Lets "-4:8:2" pass as a value, as "-4" does.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {' '.join(message.split())}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Bad input prints one line and exits with status 2, a fault with 1."""
    try:
        if argv is None:
            startup.handle_ctrl_c()
            startup.keep_freed_memory()
        startup.allow_any_encoding()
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
    for each in (parser, *subparsers.choices.values()):
        each.add_argument(
            "--traceback",
            action="store_true",
            default=argparse.SUPPRESS,
            help="show the traceback of an error",
        )
    arguments, unknown = parser.parse_known_args(_with_units(argv))
    if unknown:
        from ..layers.checks import nearest

        flag = unknown[0].partition("=")[0]
        flags = re.findall(r"--[\w-]+", subparsers.choices[arguments.subcommand].format_usage())
        hint = f"; {_HINTS[flag]}" if flag in _HINTS else nearest(flag, flags)
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    arguments.command = shlex.join([parser.prog, *argv])
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
            arguments.run(arguments)
    except Exception as error:
        if "traceback" in arguments:
            traceback.print_exc()
        if isinstance(error, MemoryError):
            parser.error(f"out of memory; lower --batch-size. {error}")
        place = traceback.extract_tb(error.__traceback__)[-1]
        if isinstance(error, OSError | ImportError) or _is_refusal(error, place):
            parser.error(str(error))
        what = " ".join(f"{type(error).__name__}: {error}".split())
        hint = " --traceback shows more." * ("traceback" not in arguments)
        where = f"{place.filename}, line {place.lineno}"
        parser.exit(1, f"{parser.prog}: internal error in {where}: {what}.{hint}\n")


def _with_units(argv: list[str]) -> list[str]:
    """Join each number with a unit that follows it as a separate word: --speed 100 km/h."""
    from ..studies.links.units import UNITS  # loads NumPy, so only once Ctrl-C is handled

    flags, words = {f"--{name.replace('_', '-')}" for name in UNITS}, argv[:2]
    for word in argv[2:]:
        if words[-2] in flags and words[-1][-1:].isdigit() and word[:1].isalpha():
            words[-1] += word
        else:
            words.append(word)
    return words


def _is_refusal(error: Exception, place: traceback.FrameSummary) -> bool:
    """Whether this package raised the error on purpose, here or on a worker."""
    ours = __name__.partition(".")[0] in Path(place.filename).parts
    return (
        isinstance(error, ValueError | TypeError) and ours and "raise " in (place.line or "raise ")
    )

"""Keeps TensorFlow's log out of the `sionna-mbdf` command. Imported as a library, it does nothing.

Python imports the package, and with it TensorFlow, before the command's own code runs, so this
cannot wait for `cli.main`. Setting TF_CPP_MIN_LOG_LEVEL=0 brings the log back.
"""

import importlib
import logging
import os
import sys
from pathlib import Path


def _is_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == __package__
    return Path(program).name.removesuffix(".exe") == "sionna-mbdf"


def _load_quietly() -> None:
    logging.getLogger("tensorflow").setLevel(logging.ERROR)
    # Some lines are written while the library loads, whatever the level.
    stderr = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        importlib.import_module("._environment", __package__)
    finally:
        os.dup2(stderr, 2)
        os.close(stderr)


if _is_command() and os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "3":
    _load_quietly()

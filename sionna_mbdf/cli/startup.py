"""The command's process: a quiet backend, Ctrl-C without a traceback, and any code page."""

import contextlib
import ctypes
import importlib
import io
import logging
import os
import signal
import sys
import traceback
from types import FrameType

INTERRUPTED = "\nInterrupted. The same command resumes a sweep where it stopped."
INTERRUPTED_STATUS = 128 + signal.SIGINT


def handle_ctrl_c() -> None:
    """Leave at once on a Ctrl-C during an import.

    Libraries that are interrupted while they load swallow the exception, turn it into another,
    or abort. No file is being written then.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    stderr = os.dup(2)  # `load_backend` redirects the original

    def on_interrupt(number: int, frame: FrameType | None) -> None:
        stack = [f.f_code.co_filename for f, _ in traceback.walk_stack(frame)]
        if not any(name.startswith("<frozen importlib") for name in stack):
            raise KeyboardInterrupt
        os.write(stderr, f"{INTERRUPTED}\n".encode())
        os._exit(INTERRUPTED_STATUS)

    with contextlib.suppress(ValueError):  # only the main thread has signals
        signal.signal(signal.SIGINT, on_interrupt)


def keep_freed_memory() -> None:
    """Have glibc reuse the arrays of the last batch. Mapping them anew slows a sweep by a third."""
    trim_threshold, mmap_threshold = -1, -3  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD in malloc.h
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(trim_threshold, 2**28)
        mallopt(mmap_threshold, 2**25)


def allow_any_encoding() -> None:
    """Print the Unicode name of a symbol, such as β, that the output's encoding lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="namereplace")


def load_backend() -> None:
    """Import the backend and Sionna without TensorFlow's log; TF_CPP_MIN_LOG_LEVEL=0 shows it."""
    with contextlib.ExitStack() as stack:
        fresh = "sionna.phy" not in sys.modules
        if fresh and os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "3":
            logging.getLogger("tensorflow").setLevel(logging.ERROR)
            # Some lines are written while the library loads, whatever the level.
            stderr = os.dup(2)
            stack.callback(os.close, stderr)
            stack.callback(os.dup2, stderr, 2)
            os.dup2(stack.enter_context(open(os.devnull, "wb")).fileno(), 2)
        importlib.import_module("..backend", __package__)
        importlib.import_module("sionna.phy")

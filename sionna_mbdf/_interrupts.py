"""Ctrl-C for long jobs, also in the threads of a graph.

Python runs a signal's handler only in its main thread, and not while that waits for a graph in
native code. `faulthandler` hears the signal at once, and tells any thread through a pipe.
"""

import contextlib
import faulthandler
import os
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType

_PATIENCE = 0.1  # seconds
_listening = threading.Lock()
_local = threading.local()
_count = 0  # of the signals that were taken from the main thread


@contextlib.contextmanager
def relayed(function_name: str) -> Iterator[None]:
    """Have `wait` take Ctrl-C from a main thread that is in a function of this name.

    The caller must catch the `KeyboardInterrupt`, and raise it in the main thread.
    """
    _local.function_name = function_name
    try:
        yield
    finally:
        _local.function_name = None


def _waiting_main() -> FrameType | None:
    """Its frame, if it relays Ctrl-C to this thread. A user's handler may want the job finished."""
    name = getattr(_local, "function_name", None)
    if name is None or not hasattr(faulthandler, "register"):
        return None
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    is_plain = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return frame if is_plain and frame and frame.f_code.co_name == name else None


def reach_this_thread() -> bool:
    """Whether Ctrl-C would end a `wait`."""
    return threading.current_thread() is threading.main_thread() or _waiting_main() is not None


def _swallows_ctrl_c(done: threading.Event) -> bool:
    """Wait a little, and tell whether the signal came. Python's handler does not get it."""
    source, sink = os.pipe()
    os.set_blocking(source, False)  # a forked child may hold the other end
    with open(source, "rb") as heard:
        with open(sink, "wb") as told:
            faulthandler.register(signal.SIGINT, told, all_threads=False)
            done.wait(_PATIENCE)
            faulthandler.unregister(signal.SIGINT)
        return bool(heard.read(1))


def _listen(done: threading.Event, main: FrameType) -> None:
    """Count a Ctrl-C, or send it again if the main thread has gone on."""
    global _count
    try:
        if not _swallows_ctrl_c(done):
            return
        if _waiting_main() is main:
            _count += 1
        else:
            os.kill(os.getpid(), signal.SIGINT)
    finally:
        _listening.release()


def wait(done: threading.Event) -> None:
    """Wait for `done`, or for Ctrl-C. Of the threads that wait, one listens for all."""
    start = _count
    while not done.is_set():
        if (main := _waiting_main()) and _listening.acquire(blocking=False):
            _listen(done, main)
        else:
            done.wait(_PATIENCE)
        if main and _count != start:
            raise KeyboardInterrupt

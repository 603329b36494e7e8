"""Threads that help the caller with one job."""

import ctypes
import functools
import os
import queue
import threading
from collections.abc import Callable
from typing import Any

_POLL_SECONDS = 0.1  # Windows lets Ctrl-C end a wait only once its timeout has passed


class _Offer:
    """A share in a job. Whoever holds `busy` first, a helper or the caller, settles it."""

    def __init__(self, job: Callable[[], None]) -> None:
        self.job: Callable[[], None] | None = job
        self.busy = threading.Lock()
        self.done = threading.Event()
        self.failure: Exception | None = None

    def take(self) -> None:
        with self.busy:
            try:
                if self.job is not None:
                    self.job()
            except Exception as failure:
                self.failure = failure
        self.done.set()

    def withdraw(self) -> None:
        """Wait if a helper is at work, even through Ctrl-C: it writes to the caller's memory."""
        self.job = None
        try:
            with self.busy:
                pass
        except BaseException:
            self.withdraw()
            raise


class _Helpers:
    def __init__(self) -> None:
        self.forget()
        self.is_forked = False

    def forget(self) -> None:
        """Start without threads, as a forked process does."""
        self.offers: queue.SimpleQueue[_Offer] = queue.SimpleQueue()
        self.count, self.is_forked = 0, True

    def hire(self, count: int) -> None:
        while self.count < count:
            self.count += 1
            threading.Thread(target=self._serve, name="sionna-mbdf", daemon=True).start()

    def _serve(self) -> None:
        while True:
            self.offers.get().take()


_helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.forget)


_JOB = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@functools.cache
def _openmp() -> Any:
    """The function that starts the process's OpenMP threads, if it has some, as with PyTorch."""
    loaded = ctypes.CDLL(None) if os.name == "posix" else None
    start, pause = (getattr(loaded, x, None) for x in ("GOMP_parallel", "omp_pause_resource_all"))
    if start is None or pause is None:
        return None
    os.register_at_fork(before=lambda: pause(1))  # or a child would wait for threads that it lacks
    start.argtypes, start.restype = [_JOB, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return start


def _on_openmp(job: Callable[[], None], num_threads: int) -> None:
    """Those threads spin for milliseconds after an operation, and would take the helpers' cores."""
    outcomes: list[BaseException | None] = []

    def share(_: Any) -> None:
        try:
            job()
            outcomes.append(None)
        except BaseException as failure:  # it cannot pass through C
            outcomes.append(failure)

    _openmp()(_JOB(share), None, num_threads, 0)
    for failure in filter(None, outcomes):
        raise failure
    if not outcomes:  # Ctrl-C came before the `try`
        raise KeyboardInterrupt


def together(job: Callable[[], None], num_threads: int, stop: Callable[[], None] | None) -> None:
    """Run `job` on up to `num_threads` threads. One run must be able to do it all.

    Python handles Ctrl-C only between calls. So if `stop` can end the job early, the main thread
    leaves the job to the helpers and waits.
    """
    is_main = threading.current_thread() is threading.main_thread()
    waits = is_main and stop is not None
    if is_main and not waits and num_threads > 1 and not _helpers.is_forked and _openmp():
        return _on_openmp(job, num_threads)
    offers = [_Offer(job) for _ in range(num_threads - (not waits))]
    _helpers.hire(len(offers))
    try:
        for offer in offers:
            _helpers.offers.put(offer)
        if waits:
            while not offers[0].done.wait(_POLL_SECONDS):
                pass
        else:
            job()
    except BaseException:
        if stop is not None:
            stop()
        raise
    finally:
        for offer in offers:
            offer.withdraw()
    for offer in offers:
        if offer.failure is not None:
            raise offer.failure

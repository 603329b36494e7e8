"""Threads that help the caller with one job."""

import os
import queue
import threading
from collections.abc import Callable


class _Offer:
    """A share in a job. Whoever holds `busy` first, a helper or the caller, settles it."""

    def __init__(self, job: Callable[[], None]) -> None:
        self.job: Callable[[], None] | None = job
        self.busy = threading.Lock()
        self.failure: Exception | None = None

    def take(self) -> None:
        with self.busy:
            try:
                if self.job is not None:
                    self.job()
            except Exception as failure:
                self.failure = failure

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

    def forget(self) -> None:
        """Start without threads, as a forked process does."""
        self.offers: queue.SimpleQueue[_Offer] = queue.SimpleQueue()
        self.count = 0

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


def together(job: Callable[[], None], num_threads: int) -> None:
    """Run `job` here and on up to `num_threads` − 1 helpers. One run must be able to do it all."""
    _helpers.hire(num_threads - 1)
    offers = [_Offer(job) for _ in range(num_threads - 1)]
    try:
        for offer in offers:
            _helpers.offers.put(offer)
        job()
    finally:
        for offer in offers:
            offer.withdraw()
    for offer in offers:
        if offer.failure is not None:
            raise offer.failure

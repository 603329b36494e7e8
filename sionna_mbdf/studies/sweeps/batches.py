"""One batch of a sweep: a pure function of the seed, the point and the batch number."""

import contextlib
import hashlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sionna.phy import config

from ... import backend
from .counts import Counts
from .stopping import Counters, Outcome

Link = Callable[[Any, np.random.Generator], Any]
Receiver = Callable[[Any, Any], Counts | Mapping[str, Counts]]
Setup = Callable[[], tuple[Link, Mapping[str, Receiver]]]

# Sionna has one generator per process, so the threads of a worker must take turns.
_turn = threading.RLock()


@contextlib.contextmanager
def seeded(*key: Any) -> Iterator[np.random.Generator]:
    """Seed Sionna from `key`, and give a NumPy generator that is independent of it."""
    words = np.frombuffer(hashlib.sha256(repr(key).encode()).digest(), "<u8").tolist()
    with _turn:
        # Sionna 1's random interleaver takes its default seed from NumPy's global state.
        state = np.random.get_state()
        np.random.seed(words[0] >> 32)
        config.seed = words[1] >> 1
        try:
            yield np.random.default_rng(words[2:])
        finally:
            np.random.set_state(state)


class Task(NamedTuple):
    """Which batch to run, and for whom."""

    x: float
    batch: int
    receivers: Sequence[str]


class Bench:
    """A link and its receivers, built alike in every process."""

    def __init__(self, setup: Setup, seed: int, common_draws: bool) -> None:
        with seeded(seed, "setup"):
            built = setup()
        if not (
            isinstance(built, tuple)
            and len(built) == 2
            and callable(built[0])
            and isinstance(built[1], Mapping)
            and built[1]
            and all(isinstance(k, str) and callable(f) for k, f in built[1].items())
        ):
            raise TypeError(f"setup must return (link, {{name: receiver}}), got {built!r:.200}")
        self.setup, (self.link, self.receivers) = setup, built
        self._seed, self._common_draws = seed, common_draws

    def run(self, task: Task) -> dict[str, Outcome]:
        """Draw the batch once, and hand it to each receiver. They share the time of the draw."""
        key = self._seed, None if self._common_draws else float(task.x) + 0.0, task.batch
        outcomes, start = {}, time.perf_counter()
        with backend.no_gradient():
            with seeded(*key, "link") as rng:
                draw = self.link(task.x, rng)
            drawing = (time.perf_counter() - start) / len(task.receivers)
            for name in task.receivers:
                start = time.perf_counter()
                # Seeding takes milliseconds on TensorFlow, so a built-in receiver may decline it.
                receiver = self.receivers[name]
                needs_seed = getattr(receiver, "_needs_seed", True)
                with seeded(*key, "receiver") if needs_seed else _turn:
                    counters = _counters(name, receiver(task.x, draw))
                outcomes[name] = Outcome(counters, drawing + time.perf_counter() - start)
        return outcomes


def _counters(name: str, output: Any) -> Counters:
    counters = dict(output) if isinstance(output, Mapping) else {"": output}
    if not counters or not all(
        isinstance(k, str) and isinstance(c, Counts) for k, c in counters.items()
    ):
        raise TypeError(
            f"receiver {name!r} must return what `count` returns, or a dict of those by name, "
            f"got {type(output).__name__}"
        )
    return counters

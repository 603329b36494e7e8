"""Whether stored counts are those of today's code, found by running a stored batch again.

A batch depends only on the seed, the point and its number. So if it gives other sums than
before, the link or the receiver has changed, wherever its code or its weights may lie.
"""

import collections
import dataclasses
import math
import uuid
from collections.abc import Iterable

from .batches import Bench, Task
from .result import Result
from .stopping import Counters, Witness

# Relative change of a sum of cross-entropies that still counts as rounding.
_ROUNDING = 1e-6


class Replayer:
    """Judges the stored counts of other runs for the receivers of one `bench`.

    Attributes
    ----------
    run : str
        The label of the counts that this bench computes.
    stale : set of (run, receiver)
        The stored counts that it does not reproduce.
    """

    def __init__(self, bench: Bench) -> None:
        self.bench, self.run = bench, uuid.uuid4().hex[:12]
        self.stale: set[tuple[str, str]] = set()
        self._passed: dict[tuple[str, str], tuple[int, int]] = {}  # the witness's sensitivity
        self._replayed: dict[tuple[float, int, str], Counters] = {}

    def judge(self, wanted: Result, stored: Iterable[Result]) -> None:
        """Replay a batch for each receiver and run in `stored` whose counts `wanted` could use."""
        witnesses: dict[tuple[str, str], list[tuple[float, Witness]]] = collections.defaultdict(
            list
        )
        for other in stored:
            for (x, name), tally in wanted._usable(other).items():
                if tally.witness is None:
                    self.stale.add((tally.run, name))
                elif tally.run != self.run:
                    witnesses[tally.run, name].append((x, tally.witness))
        for (run, name), offered in witnesses.items():
            x, witness = max(offered, key=lambda pair: pair[1].sensitivity)
            if (run, name) in self.stale or witness.sensitivity <= self._passed.get(
                (run, name), ()
            ):
                continue
            if _agree(self._replay(x, witness.batch, name), witness.counters):
                self._passed[run, name] = witness.sensitivity
            else:
                self.stale.add((run, name))

    def _replay(self, x: float, batch: int, name: str) -> Counters:
        if (x, batch, name) not in self._replayed:
            self._replayed[x, batch, name] = self.bench.run(Task(x, batch, [name]))[name].counters
        return self._replayed[x, batch, name]


def _agree(replayed: Counters, stored: Counters) -> bool:
    """Whether the whole numbers are equal, and the others equal up to rounding."""
    return replayed.keys() == stored.keys() and all(
        math.isclose(a, b, rel_tol=_ROUNDING) if isinstance(a, float) and b else a == b
        for key in replayed
        for a, b in zip(*map(dataclasses.astuple, (replayed[key], stored[key])), strict=True)
    )

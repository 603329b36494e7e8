"""When a receiver has had enough batches at a point, and how long the rest will take."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

from ...layers import checks
from .counts import Counts

Counters = dict[str, Counts]

# A point whose error rate is surely this many times below the target does not wait for its errors.
FAR_BELOW = 5
# The number of batches that such a point gets.
FEW_BATCHES = 3


class Outcome(NamedTuple):
    """What a receiver made of one batch, and how long that took."""

    counters: Counters
    seconds: float


@dataclasses.dataclass(frozen=True)
class Witness:
    """The counters of one batch, kept so that a later run can compare its own."""

    batch: int
    counters: Counters

    @property
    def sensitivity(self) -> tuple[int, int]:
        """Greatest where half of the blocks are lost, since a change shows most surely there."""
        each = self.counters.values()
        balance = sum(c.block_errors * (c.blocks - c.block_errors) for c in each)
        return balance, sum(c.bit_errors for c in each)


@dataclasses.dataclass(frozen=True)
class Tally:
    """The counters of one receiver at one point, over batches 0 to `batches` − 1.

    `errors_before` is what `errors` was before the last batch. It tells whether a sweep with
    another stopping rule would have run that batch too. `witness` is the most sensitive batch,
    and `run` labels the run that added the last one.
    """

    batches: int = 0
    counters: Counters = dataclasses.field(default_factory=dict)
    errors_before: int | None = None
    seconds: float = dataclasses.field(default=0.0, compare=False)
    witness: Witness | None = None
    run: str = dataclasses.field(default="", compare=False)

    @property
    def errors(self) -> int:
        """The block errors of the counter that has the fewest."""
        return min((c.block_errors for c in self.counters.values()), default=0)

    def plus(self, outcome: Outcome, run: str) -> "Tally":
        """The tally after one more batch."""
        batch = outcome.counters
        witness = Witness(self.batches, batch)
        if self.witness is not None and self.witness.sensitivity >= witness.sensitivity:
            witness = self.witness
        if not self.batches:
            return Tally(1, batch, 0, outcome.seconds, witness, run)
        if set(batch) != set(self.counters):
            raise ValueError(
                f"a receiver must return the same counters for every batch of a point, "
                f"got {list(self.counters)} and then {list(batch)}"
            )
        sums = {k: c + batch[k] for k, c in self.counters.items()}
        seconds = self.seconds + outcome.seconds
        return Tally(self.batches + 1, sums, self.errors, seconds, witness, run)


# One receiver's tallies, by rising x.
Curve = Mapping[float, Tally]


@dataclasses.dataclass(frozen=True)
class Rule:
    """Which batches a sweep runs; `sweep` describes the fields."""

    min_errors: int | None
    max_batches: int
    together: bool
    common_draws: bool
    target: Mapping[str, float] | None = None
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        if self.min_errors is not None:
            checks.count("min_errors", self.min_errors)
        checks.count("max_batches", self.max_batches)
        checks.flag("together", self.together)
        checks.flag("common_draws", self.common_draws)
        if self.target is not None and not (isinstance(self.target, Mapping) and self.target):
            raise TypeError(f"target must be a dict such as {{'bler': 1e-4}}, got {self.target!r}")
        for metric, rate in (self.target or {}).items():
            checks.option("each key of target", metric, ("ber", "bler"))
            checks.number(f"the target {metric}", rate, 0, 1, above=True)
        if self.max_seconds is not None:
            checks.number("max_seconds", self.max_seconds, 0, above=True)

    def seconds_left(self, curve: Curve) -> float:
        """What remains of a receiver's time."""
        return (self.max_seconds or math.inf) - sum(tally.seconds for tally in curve.values())

    def short(self, curve: Curve, late: bool = False) -> list[float]:
        """The points at which a receiver wants more errors; once it is `late`, the empty ones."""
        if late or self.seconds_left(curve) <= 0:
            return [x for x, tally in curve.items() if not tally.batches]
        points, arrived = [], set[str]()
        for x, tally in curve.items():
            lacking = [k for k, c in tally.counters.items() if c.block_errors < self._errors]
            if tally.batches >= FEW_BATCHES:
                lacking = [k for k in lacking if k not in arrived and not self._far(tally, k)]
            if lacking or not tally.batches:
                points.append(x)
            arrived.update(k for k, counts in tally.counters.items() if self._below(counts))
        return points

    def seconds_needed(self, curve: Curve) -> float:
        """A guess at the time that a receiver still needs, from its fastest batches so far."""
        paces = [tally.seconds / tally.batches for tally in curve.values() if tally.batches]
        batches, guessed = 0.0, False
        for x in self.short(curve):
            tally, wanted = curve[x], float(self.max_batches)
            if tally.errors:
                wanted = tally.batches * self._errors / tally.errors
            elif self.target:  # all points without errors together cost about three at the target
                wanted = FEW_BATCHES if guessed else 3 * self._batches_at_target(curve)
                guessed = True
            batches += max(min(wanted, self.max_batches) - tally.batches, 0)
        return max(min(batches * min(paces, default=0), self.seconds_left(curve)), 0)

    @property
    def _errors(self) -> float:
        return self.min_errors or math.inf

    def _below(self, counts: Counts, factor: float = 1) -> bool:
        target = (self.target or {}).items()
        return bool(target) and all(factor * getattr(counts, m) <= rate for m, rate in target)

    def _far(self, tally: Tally, counter: str) -> bool:
        counts, target = tally.counters[counter], (self.target or {}).items()
        # An interval is slow to compute, and reaches at least to 3 / bits.
        if not self._below(counts, FAR_BELOW) or any(counts.bits * r < 3 for _, r in target):
            return False
        return all(FAR_BELOW * counts.interval(m)[1] <= rate for m, rate in target)

    def _batches_at_target(self, curve: Curve) -> float:
        seen = [(t, c) for t in curve.values() for c in t.counters.values()]
        if not seen:
            return 0
        tally, counts = ([pair for pair in seen if pair[1].block_errors] or seen)[-1]
        per_bit = counts.bler / counts.ber if counts.bit_errors else 1
        bler = min(rate * (per_bit if m == "ber" else 1) for m, rate in (self.target or {}).items())
        return self._errors / bler / (counts.blocks / tally.batches)

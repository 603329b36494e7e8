"""The result of a sweep and its file."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...layers import checks
from . import files
from .counts import Counts

Counters = dict[str, Counts]


@dataclasses.dataclass(frozen=True)
class Rule:
    """Which batches a sweep runs; `sweep` describes the fields."""

    min_errors: int | None
    max_batches: int
    together: bool
    common_draws: bool

    def __post_init__(self) -> None:
        if self.min_errors is not None:
            checks.count("min_errors", self.min_errors)
        checks.count("max_batches", self.max_batches)
        checks.flag("together", self.together)
        checks.flag("common_draws", self.common_draws)


@dataclasses.dataclass(frozen=True)
class Tally:
    """The counters of one receiver at one point, over batches 0 to `batches` − 1."""

    batches: int = 0
    counters: Counters = dataclasses.field(default_factory=dict)

    def plus(self, batch: Counters) -> "Tally":
        """The tally after one more batch."""
        if not self.batches:
            return Tally(1, batch)
        if set(batch) != set(self.counters):
            raise ValueError(
                f"a receiver must return the same counters for every batch of a point, "
                f"got {list(self.counters)} and then {list(batch)}"
            )
        return Tally(self.batches + 1, {k: c + batch[k] for k, c in self.counters.items()})

    def reached(self, errors: int | None) -> bool:
        """Whether every counter has that many block errors."""
        if errors is None or not self.batches:
            return False
        return all(c.block_errors >= errors for c in self.counters.values())


def checked_points(points: Iterable[Any]) -> list[float]:
    """Distinct finite numbers. Integers stay integers."""
    values = files.plain("points", list(points))
    for x in values:
        checks.number("each of points", x, -math.inf)
    if not values or len(set(values)) < len(values):
        raise ValueError(f"points must be one or more distinct numbers, got {values}")
    return values


@dataclasses.dataclass
class Result:
    """What `sweep` returns and stores.

    Attributes
    ----------
    name, command, x_label : str
    settings, versions : dict
    seed : int
    points : list of numbers
    receivers : list of str
    notes : dict
        Further measurements, such as throughput. Yours to fill; `save` stores them.
    path : Path or None
        The file, if there is one.
    """

    name: str
    command: str
    settings: dict[str, Any]
    seed: int
    versions: dict[str, str]
    x_label: str
    points: list[float]
    receivers: list[str]
    _rule: Rule = dataclasses.field(repr=False)
    _tallies: dict[tuple[float, str], Tally] = dataclasses.field(default_factory=dict, repr=False)
    notes: dict[str, Any] = dataclasses.field(default_factory=dict)
    path: Path | None = dataclasses.field(default=None, compare=False)

    @property
    def curves(self) -> dict[str, dict[float, Counts]]:
        """The counts by curve and point. A curve is named "receiver" or "receiver, counter"."""
        curves: dict[str, dict[float, Counts]] = {}
        for receiver in self.receivers:
            for x in self.points:
                for counter, counts in self._tally(x, receiver).counters.items():
                    name = f"{receiver}, {counter}" if counter else receiver
                    curves.setdefault(name, {})[x] = counts
        return curves

    @property
    def complete(self) -> bool:
        """Whether every point has met the stopping rule."""
        return not any(map(self._waiting, self.points))

    def save(self, path: str | os.PathLike[str] | None = None) -> None:
        """Write the result atomically to `path`, by default to its own file."""
        path = self.path if path is None else path
        if path is None:
            raise ValueError("path must be given for a result that has no file yet, got None")
        counts = [
            {"x": x, "receiver": receiver, **dataclasses.asdict(tally)}
            for (x, receiver), tally in self._tallies.items()
        ]
        content = {"name": self.name, "command": self.command, **self._identity()}
        content |= {"versions": self.versions, "x_label": self.x_label, "complete": self.complete}
        content |= {"notes": files.plain("notes", self.notes), "counts": counts}
        files.write(Path(path), "sweep", content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Read a result. A damaged or foreign file gives a `ValueError` that says why."""
        result = files.read(Path(path), "sweep", cls._parse)
        result.path = Path(path)
        return result

    @classmethod
    def _parse(cls, content: Mapping[str, Any]) -> "Result":
        result = cls(
            name=files.entry(content, "name", str),
            command=files.entry(content, "command", str),
            settings=files.entry(content, "settings", dict),
            seed=checks.count("seed", content["seed"], least=0),
            versions=files.entry(content, "versions", dict),
            x_label=files.entry(content, "x_label", str),
            points=checked_points(files.entry(content, "points", list)),
            receivers=files.entry(content, "receivers", list),
            _rule=Rule(**files.entry(content, "rule", dict)),
            notes=files.entry(content, "notes", dict),
        )
        for row in files.entry(content, "counts", list):
            x, receiver = key = row["x"], files.entry(row, "receiver", str)
            if x not in result.points or receiver not in result.receivers or key in result._tallies:
                raise ValueError(f"the counts of {receiver!r} at {x!r} are repeated or not listed")
            counters = {k: Counts(**c) for k, c in files.entry(row, "counters", dict).items()}
            if not counters:
                raise ValueError(f"the counts of {receiver!r} at {x!r} are empty")
            batches = checks.count("batches", row["batches"], result._rule.max_batches)
            result._tallies[key] = Tally(batches, counters)
        return result

    def _identity(self) -> dict[str, Any]:
        """All that the counts depend on."""
        return {
            "settings": self.settings,
            "seed": self.seed,
            "versions": files.decisive(self.versions),
            "points": self.points,
            "receivers": self.receivers,
            "rule": files.plain("rule", dataclasses.asdict(self._rule)),
        }

    def _tally(self, x: float, receiver: str) -> Tally:
        return self._tallies.get((x, receiver), Tally())

    def _waiting(self, x: float) -> list[str]:
        """The receivers that need another batch at `x`."""
        tallies = {name: self._tally(x, name) for name in self.receivers}
        short = [name for name, t in tallies.items() if not t.reached(self._rule.min_errors)]
        names = self.receivers if short and self._rule.together else short
        return [name for name in names if tallies[name].batches < self._rule.max_batches]

    def _next_batch(self, x: float) -> int:
        return min(self._tally(x, name).batches for name in self._waiting(x))

    def _add(self, x: float, batch: int, found: Mapping[str, Counters]) -> None:
        """Add a batch for the receivers whose next one it is."""
        names = [name for name in self._waiting(x) if self._tally(x, name).batches == batch]
        self._tallies.update({(x, n): self._tally(x, n).plus(found[n]) for n in names})

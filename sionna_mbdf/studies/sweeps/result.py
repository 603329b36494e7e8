"""The result of a sweep and its file."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...layers import checks
from . import files
from .counts import Counts
from .stopping import Counters, Curve, Outcome, Rule, Tally, Witness

_NOTHING = Tally()


def check_points(points: Iterable[Any]) -> list[float]:
    """Distinct finite numbers. Integers stay integers."""
    values = files.as_json("points", list(points))
    for x in values:
        checks.number("each of points", x, -math.inf)
    if not values or len(set(values)) < len(values):
        raise ValueError(f"points must be one or more distinct numbers, got {values}")
    return values


def _migrate(content: Mapping[str, Any]) -> dict[str, Any]:
    """A file of any format version as one of version 3, with the entries that it lacks."""
    lacking: dict[str, Any] = {}
    if content["format_version"] < 3:
        lacking |= {"witness": None, "run": ""}
    if content["format_version"] < 2:
        lacking |= {"errors_before": None, "seconds": 0.0}
        content = {"receiver_settings": {}, **content}
    return {**content, "counts": [lacking | row for row in files.entry(content, "counts", list)]}


def _counters(row: Mapping[str, Any]) -> Counters:
    return {name: Counts(**sums) for name, sums in files.entry(row, "counters", dict).items()}


def _curve(receiver: str, counter: str) -> str:
    return f"{receiver}, {counter}" if counter else receiver


@dataclasses.dataclass
class Result:
    """What `sweep` returns and stores.

    Attributes
    ----------
    name, command, x_label : str
    settings, receiver_settings, versions : dict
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
    receiver_settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    # How many batches, summed over the receivers, `sweep` found in files and how many it ran.
    _reused: int = dataclasses.field(default=0, compare=False, repr=False)
    _simulated: int = dataclasses.field(default=0, compare=False, repr=False)
    _timed: bool = dataclasses.field(default=False, compare=False, repr=False)
    _deadline: float = dataclasses.field(default=math.inf, compare=False, repr=False)
    # The (run, receiver) of stored counts that this sweep's code does not reproduce.
    _stale: set[tuple[str, str]] = dataclasses.field(default_factory=set, compare=False, repr=False)
    # The receivers for which the sweep's own file held such counts.
    _renewed: list[str] = dataclasses.field(default_factory=list, compare=False, repr=False)

    @property
    def curves(self) -> dict[str, dict[float, Counts]]:
        """The counts by curve and point. A curve is named "receiver" or "receiver, counter"."""
        curves: dict[str, dict[float, Counts]] = {}
        for receiver in self.receivers:
            for x in self.points:
                for counter, counts in self._tally(x, receiver).counters.items():
                    curves.setdefault(_curve(receiver, counter), {})[x] = counts
        return curves

    @property
    def complete(self) -> bool:
        """Whether every point has met the stopping rule."""
        return not self._schedule()

    def save(self, path: files.PathLike | None = None) -> None:
        """Write the result atomically to `path`, by default to its own file.

        Where another run of the same sweep has got further in that file, its counts are kept.
        """
        path = self.path if path is None else path
        if path is None:
            raise ValueError("path must be given for a result that has no file yet, got None")
        self._store(files.expand_home(path), keep_notes=False)

    def _store(self, path: Path, keep_notes: bool) -> None:
        with files.locked(path):
            with contextlib.suppress(FileNotFoundError, ValueError):
                self._catch_up(Result.load(path), keep_notes)
            counts = [
                {"x": x, "receiver": receiver, **dataclasses.asdict(tally)}
                for (x, receiver), tally in self._tallies.items()
            ]
            content = {"name": self.name, "command": self.command, **self._identity()}
            content |= {"versions": self.versions, "x_label": self.x_label}
            content |= {"complete": self.complete, "notes": files.as_json("notes", self.notes)}
            files.write(path, "sweep", content | {"counts": counts})

    def _catch_up(self, stored: "Result", keep_notes: bool) -> None:
        """Take over what `stored` has more of, if it is the same sweep."""
        if stored._identity() != self._identity():
            return
        usable = self._usable(stored)
        ahead = {k: t for k, t in usable.items() if t.batches > self._tally(*k).batches}
        self._tallies.update(ahead)
        if (ahead or keep_notes) and len(usable) == len(stored._tallies):
            self.notes.update(stored.notes | self.notes)

    def _usable(self, other: "Result") -> dict[tuple[float, str], Tally]:
        """The tallies of a sweep with the same draws that fit this one, and are not known stale."""
        return {
            (x, name): tally
            for (x, name), tally in other._tallies.items()
            if x in self.points and name in self.receivers and (tally.run, name) not in self._stale
            if other.receiver_settings.get(name) == self.receiver_settings.get(name)
        }

    @classmethod
    def load(cls, path: files.PathLike) -> "Result":
        """Read a result. A damaged or foreign file gives a `ValueError` that says why."""
        result = files.read(files.expand_home(path), "sweep", cls._parse)
        result.path = files.expand_home(path)
        return result

    @classmethod
    def _parse(cls, content: Mapping[str, Any]) -> "Result":
        content = _migrate(content)
        result = cls(
            name=files.entry(content, "name", str),
            command=files.entry(content, "command", str),
            settings=files.entry(content, "settings", dict),
            seed=checks.count("seed", content["seed"], least=0),
            versions=files.entry(content, "versions", dict),
            x_label=files.entry(content, "x_label", str),
            points=check_points(files.entry(content, "points", list)),
            receivers=files.entry(content, "receivers", list),
            _rule=Rule(**files.entry(content, "rule", dict)),
            notes=files.entry(content, "notes", dict),
            receiver_settings=files.entry(content, "receiver_settings", dict),
        )
        for row in files.entry(content, "counts", list):
            x, receiver = key = row["x"], files.entry(row, "receiver", str)
            if x not in result.points or receiver not in result.receivers or key in result._tallies:
                raise ValueError(f"the counts of {receiver!r} at {x!r} are repeated or not listed")
            counters = _counters(row)
            if not counters:
                raise ValueError(f"the counts of {receiver!r} at {x!r} are empty")
            batches = checks.count("batches", row["batches"], result._rule.max_batches)
            before = row["errors_before"]
            before = None if before is None else checks.count("errors_before", before, least=0)
            seconds = checks.number("seconds", row["seconds"], 0)
            witness, run = row["witness"], files.entry(row, "run", str)
            if witness is not None:
                batch = checks.count("batch", witness["batch"], batches - 1, least=0)
                witness = Witness(batch, _counters(witness))
            result._tallies[key] = Tally(batches, counters, before, seconds, witness, run)
        return result

    def _draws(self) -> dict[str, Any]:
        """All that one batch at one point depends on, besides its receiver."""
        return {
            "settings": self.settings,
            "seed": self.seed,
            "versions": files.decisive_versions(self.versions),
            "x_label": self.x_label,
        }

    def _identity(self) -> dict[str, Any]:
        """All that the counts depend on."""
        return self._draws() | {
            "points": self.points,
            "receivers": self.receivers,
            "receiver_settings": self.receiver_settings,
            "rule": files.as_json("rule", dataclasses.asdict(self._rule)),
        }

    def _tally(self, x: float, receiver: str) -> Tally:
        return self._tallies.get((x, receiver), _NOTHING)

    def _along(self, receiver: str) -> Curve:
        return {x: self._tally(x, receiver) for x in sorted(self.points)}

    def _owners(self) -> dict[str, tuple[str, str]]:
        """The receiver and the counter of each curve."""
        return {
            _curve(receiver, counter): (receiver, counter)
            for receiver in self.receivers
            for x in self.points
            for counter in self._tally(x, receiver).counters
        }

    def _final_curves(self) -> list[str]:
        """Each receiver's unnamed counter or, if it has none, all its counters."""
        owners = self._owners()
        return [
            curve
            for curve, (receiver, counter) in owners.items()
            if not counter or (receiver, "") not in owners.values()
        ]

    def _is_short(self, counts: Counts) -> bool:
        """Whether `counts` has fewer block errors than were asked for."""
        return counts.block_errors < (self._rule.min_errors or 0)

    def _schedule(self) -> dict[float, list[str]]:
        """The points that need another batch, each with the receivers that wait for one."""
        rule, schedule = self._rule, {}
        curves = {name: self._along(name) for name in self.receivers}
        late = rule.together and min(map(rule.seconds_left, curves.values())) <= 0
        late = late or time.monotonic() > self._deadline
        short = {name: rule.short(curve, late) for name, curve in curves.items()}
        for x in self.points:
            names, goal = [name for name in self.receivers if x in short[name]], rule.max_batches
            if rule.together:
                # A receiver that joined later catches up, even if it has its errors already.
                goal = goal if names else max(self._tally(x, n).batches for n in self.receivers)
                names = self.receivers
            if waiting := [name for name in names if self._tally(x, name).batches < goal]:
                schedule[x] = waiting
        return schedule

    def _next_batches(self, schedule: Mapping[float, list[str]]) -> dict[float, int]:
        return {x: min(self._tally(x, n).batches for n in names) for x, names in schedule.items()}

    def _lacking(self, x: float, batch: int, names: Iterable[str]) -> list[str]:
        """Those of `names` that have not seen that batch."""
        return [name for name in names if self._tally(x, name).batches <= batch]

    def _add(self, x: float, batch: int, outcomes: Mapping[str, Outcome], run: str) -> None:
        """Add a batch for the receivers whose next one it is."""
        names = [name for name in outcomes if self._tally(x, name).batches == batch]
        self._tallies.update({(x, n): self._tally(x, n).plus(outcomes[n], run) for n in names})
        self._simulated += len(names)

"""Finding the stored counts that a sweep would otherwise compute again."""

import collections
import contextlib
from collections.abc import Iterator
from pathlib import Path

from . import files
from .replay import Replayer
from .result import Result
from .stopping import Rule, Tally

# The subfolder for the single batches with which the points of a sweep were chosen.
PROBES = "probes"
# The subfolder for files whose counts the code no longer reproduces.
REPLACED = "replaced"


def resume(fresh: Result, folder: Path, replayer: Replayer) -> Result:
    """The sweep `fresh` with a file in `folder`, and with all that is stored there for it."""
    path = folder / f"{fresh.name}-{files.digest(fresh._identity())}.json"
    result, earlier = fresh, [_stored(fresh, path)] if path.exists() else []
    fresh._stale = replayer.stale
    replayer.judge(fresh, earlier)
    for stored in earlier:
        stale = stored._tallies.keys() - fresh._usable(stored).keys()
        if stale:
            fresh._renewed = sorted({name for _, name in stale})
            stored.save(folder / REPLACED / f"{path.stem}-{replayer.run}.json")
        else:
            result, stored._stale = stored, replayer.stale
    result.path = path
    if not result.complete:
        _borrow(result, list(_relatives(result, folder)), replayer)
        batches = _batches(result)
        # The search for the points is part of this run.
        _borrow(result, list(_relatives(result, folder / PROBES)), replayer)
        result._simulated = _batches(result) - batches
        store(result, replayer)
    result._reused = _batches(result) - result._simulated
    return result


def store(result: Result, replayer: Replayer) -> None:
    """Write a running sweep. It takes over the counts of a faster run only if they replay."""
    if result.path is None:
        return
    stored = []
    with contextlib.suppress(FileNotFoundError, ValueError):
        stored.append(Result.load(result.path))
    replayer.judge(result, stored)
    result._store(result.path, keep_notes=True)


def _batches(result: Result) -> int:
    return sum(tally.batches for tally in result._tallies.values())


def _stored(fresh: Result, path: Path) -> Result:
    advice = "move it away to start this sweep afresh"
    try:
        stored = Result.load(path)
    except ValueError as error:
        raise ValueError(f"{error}; {advice}") from None
    identity = fresh._identity()
    for key, value in stored._identity().items():
        if value != identity[key]:
            raise ValueError(f"{path} holds a sweep that differs in its {key}; {advice}")
    return stored


def _relatives(result: Result, folder: Path) -> Iterator[Result]:
    """The stored sweeps with the same draws. Files that cannot be read are not this sweep's."""
    pattern = f"{result.name}-{'?' * 10}.json"
    wanted = result.name, result._draws(), result._rule.common_draws
    for path in sorted(folder.glob(pattern)):
        with contextlib.suppress(OSError, ValueError):
            other = Result.load(path)
            if (other.name, other._draws(), other._rule.common_draws) == wanted:
                yield other


def _borrow(result: Result, others: list[Result], replayer: Replayer) -> None:
    """Take the longest tallies that this sweep would have passed through by itself."""
    replayer.judge(result, others)
    offers = collections.defaultdict(list)
    for other in others:
        for key, tally in result._usable(other).items():
            offers[key].append(tally)
    rule = result._rule
    for x in result.points:
        sure = {name: _sure_batches(offers[x, name], rule) for name in result.receivers}
        for name in result.receivers:
            most = max(sure.values()) if rule.together else sure[name]
            for tally in offers[x, name]:
                if result._tally(x, name).batches < tally.batches <= most:
                    result._tallies[x, name] = tally


def _sure_batches(tallies: list[Tally], rule: Rule) -> int:
    """How many batches `rule` runs at least, for a receiver that has had these tallies."""
    needed = [
        tally.batches
        for tally in tallies
        if rule.min_errors is None
        or (tally.errors_before is not None and tally.errors_before < rule.min_errors)
    ]
    return min(max(needed, default=1), rule.max_batches)

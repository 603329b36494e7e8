"""The sweep: batches until enough errors, stored as they come."""

import contextlib
import math
import re
import shlex
import sys
import time
import warnings
from collections.abc import Generator, Iterable, Mapping
from typing import Any

from tqdm import tqdm

from ...layers import checks
from . import cluster, files, report, reuse, versions
from .batches import Bench, Setup, Task
from .replay import Replayer
from .result import Result, check_points
from .stopping import Outcome, Rule

STORE_SECONDS = 1.0  # How often a running sweep writes its file.

Batches = Generator[tuple[Task, dict[str, Outcome]], None, None]


def sweep(
    setup: Setup | Replayer,
    points: Iterable[float],
    *,
    name: str = "sweep",
    settings: Mapping[str, Any] | None = None,
    receiver_settings: Mapping[str, Any] | None = None,
    folder: files.PathLike | None = None,
    seed: int = 1,
    min_errors: int | None = 100,
    max_batches: int = 100,
    target: Mapping[str, float] | None = None,
    max_seconds: float | None = None,
    deadline: float = math.inf,
    together: bool = True,
    common_draws: bool = False,
    x_label: str = "SNR [dB]",
    command: str | None = None,
    scheduler: Any = None,
    worker_timeout: float = 60.0,
    progress: bool = True,
) -> Result:
    """Run receivers on the same draws of a link, at each of several points.

    The draws depend only on the seed, the point and the batch number, so they are the same
    after a resume and on any worker. For that the sweep sets `sionna.phy.config.seed`.

    Parameters
    ----------
    setup : () -> (link, {name: receiver})
        Builds everything; it is called once in each process, with Sionna seeded.
        `link(x, rng)` returns one batch in any form, and takes its randomness from Sionna's
        blocks or the NumPy generator `rng`. `receiver(x, batch)` returns what `count` returns,
        or a dict of those by name (per stream, per iteration). Neither may keep state from
        one batch to the next.
    points : numbers
        The values of x: SNRs, numbers of branches, or anything else. Integers stay integers.
    name : str
        The start of the file name.
    settings : dict of JSON values
        What describes the link. Sweeps with other settings get other files.
    receiver_settings : {name: JSON value}, optional
        What only that receiver's counts depend on; the others' stay valid when it changes.
    folder : path, optional
        Where to store the result every second, under a name made from all settings.
        The sweep goes on from that file, and from sweeps of the same `name` and `settings`
        that had other points, receivers or limits. It first replays a stored batch for each
        receiver, and starts those afresh whose sums have changed.
    seed : int
    min_errors : int or None
        A point ends when each counter has this many block errors,
    max_batches : int
        or after this many batches.
    target : {"ber" or "bler": rate}, optional
        How deep curves that fall with x are to go. Past the first point at or below the rate,
        and where it is surely five times lower, a point gets only three batches.
    max_seconds : float, optional
        The time of each receiver, over all points. Every point gets at least one batch.
    deadline : float
        A reading of `time.monotonic` after which only points without a batch are run.
    together : bool
        Run all receivers until the last has its errors. If false, each stops by itself, and
        has then seen the first batches of the same sequence.
    common_draws : bool
        Use the same seeds at every point, as when x is a parameter of the receiver.
    x_label : str
    command : str, optional
        Stored with the result; by default this process's command line.
    scheduler : str or distributed.Client, optional
        Run the batches on this Dask cluster. `setup` must then be picklable.
    worker_timeout : float
        Give up after the cluster has had no worker for this many seconds.
    progress : bool
        Show a progress bar on standard error, and say there when stored counts are used.

    Examples
    --------
    >>> from sionna_mbdf.studies import count
    >>> def link(snr_db, rng):
    ...     bits = rng.integers(2, size=(100, 8))
    ...     return bits, 2 * bits - 1 + rng.normal(size=bits.shape) * 10 ** (-snr_db / 20)
    >>> def slicer(snr_db, batch):
    ...     return count(batch[0], batch[1] > 0)
    >>> def setup():
    ...     return link, {"slicer": slicer}
    >>> result = sweep(setup, [0, 6], min_errors=5000, progress=False)
    >>> [round(counts.ber, 2) for counts in result.curves["slicer"].values()]
    [0.16, 0.02]
    """
    if not (callable(setup) or isinstance(setup, Replayer)):
        raise TypeError(f"setup must be a function that returns (link, receivers), got {setup!r}")
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
        raise ValueError(f"name must consist of letters, digits and _.+-, got {name!r}")
    rule = Rule(min_errors, max_batches, together, common_draws, target, max_seconds)
    seed, values = checks.count("seed", seed, least=0), check_points(points)
    stated = files.as_json("settings", dict(settings or {}))
    command = shlex.join(sys.argv) if command is None else str(command)
    worker_timeout = checks.number("worker_timeout", worker_timeout, 0)
    # The sweeps of one comparison share a replayer, so that they replay nothing twice.
    replayer = setup if isinstance(setup, Replayer) else Replayer(Bench(setup, seed, common_draws))
    bench = replayer.bench
    names = list(bench.receivers)
    result = Result(name, command, stated, seed, versions.current(), x_label, values, names, rule)
    result.receiver_settings = files.as_json("receiver_settings", dict(receiver_settings or {}))
    for receiver in result.receiver_settings:
        checks.option("each name in receiver_settings", receiver, names)
    if folder is not None:
        result = reuse.resume(result, files.expand_home(folder), replayer)
    result._deadline = deadline
    if progress and report.origin(result):
        print(report.origin(result), file=sys.stderr)
    if not result.complete:
        if scheduler is None:
            source = _local_batches(result, bench)
        else:
            source = cluster.batches(result, bench.setup, scheduler, worker_timeout)
        _collect(result, source, replayer, progress)
    if remark := report.nans(result):
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    return result


def _local_batches(result: Result, bench: Bench) -> Batches:
    """Point by point, or else across the points, so that all have their share of a budget."""
    across = result._rule.target or result._rule.max_seconds
    while schedule := result._schedule():
        following = result._next_batches(schedule)
        x, batch = min(following.items(), key=lambda item: item[1] if across else 0)
        task = Task(x, batch, result._lacking(x, batch, schedule[x]))
        yield task, bench.run(task)


def _collect(result: Result, source: Batches, replayer: Replayer, progress: bool) -> None:
    """Add the batches, store them every second and at any end, and show the time left."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    bar = tqdm(desc=result.name, total=1.0, bar_format=layout, disable=not progress)
    start, due, announced = time.monotonic(), 0.0, not progress
    with bar, contextlib.closing(source), contextlib.ExitStack() as stack:
        if result.path is not None:
            stack.callback(result._store, result.path, keep_notes=True)
        for task, outcomes in source:
            result._add(task.x, task.batch, outcomes, replayer.run)
            if time.monotonic() < due:
                continue
            reuse.store(result, replayer)
            due = time.monotonic() + STORE_SECONDS
            curves = [result._along(name) for name in result.receivers]
            # A receiver's first batch includes compiling, and says nothing of its speed.
            if all(sum(tally.batches for tally in curve.values()) > 1 for curve in curves):
                left = sum(map(result._rule.seconds_needed, curves))
                left = min(left, max(result._deadline - time.monotonic(), 0))
                if not announced:
                    bar.write(f"This should take about {report.duration(left)}.", sys.stderr)
                announced, spent = True, time.monotonic() - start
                bar.n = spent / max(spent + left, 1e-9)
                bar.set_postfix_str(f"about {report.duration(left)} left")
        reuse.store(result, replayer)
        bar.n = 1.0
        bar.set_postfix_str("")

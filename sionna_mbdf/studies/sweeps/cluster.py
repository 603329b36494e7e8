"""Runs the batches of a sweep on a Dask cluster."""

import collections
import contextlib
import threading
import uuid
from collections.abc import Generator
from typing import Any, NamedTuple

from . import files
from .batches import Bench, Setup, Task
from .result import Counters, Result

CONNECT_SECONDS = 15
_KEPT_BENCHES = 4

_benches: dict[str, Bench] = {}
_building = threading.Lock()


class _Job(NamedTuple):
    token: str
    setup: Setup
    seed: int
    common_draws: bool
    versions: dict[str, str | None]


def _work(job: _Job, task: Task) -> dict[str, Counters]:
    """Run a batch on a worker, which builds and compiles the link on its first one."""
    own = files.decisive(files.versions())
    if own != job.versions:
        raise ValueError(f"Dask workers must have the versions {job.versions}, got {own}")
    with _building:
        if job.token not in _benches:
            if len(_benches) >= _KEPT_BENCHES:
                del _benches[next(iter(_benches))]
            _benches[job.token] = Bench(job.setup, job.seed, job.common_draws)
        bench = _benches[job.token]
    return bench.run(task)


def _connect(scheduler: Any) -> contextlib.AbstractContextManager[Any]:
    try:
        import distributed
    except ImportError:
        raise ImportError("a scheduler needs Dask: pip install 'dask[distributed]'") from None
    if isinstance(scheduler, distributed.Client):
        return contextlib.nullcontext(scheduler)
    if not isinstance(scheduler, str) or not scheduler:
        raise TypeError(f"scheduler must be an address or a Dask Client, got {scheduler!r}")
    try:
        return distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"scheduler must be the address of a running Dask scheduler, got {scheduler!r}: {error}"
        ) from None


def batches(
    result: Result, setup: Setup, scheduler: Any
) -> Generator[tuple[Task, dict[str, Counters]], None, None]:
    """The batches that `result` lacks, in order; the caller adds each before taking the next.

    Workers run ahead, and what they computed past a point's stop is dropped, so that the
    counts are those of a local run. Dask itself repeats the batches of a lost worker.
    """
    rule = result._rule
    versions = files.decisive(result.versions)
    job = _Job(uuid.uuid4().hex, setup, result.seed, rule.common_draws, versions)
    # Batch by batch across the points: that wastes least on points that stop early.
    following = {x: result._next_batch(x) for x in result.points if result._waiting(x)}
    running: collections.deque[tuple[Task, Any]] = collections.deque()
    with _connect(scheduler) as client:
        try:
            while not result.complete:
                window = 2 * max(len(client.nthreads()), 1)
                while len(running) < window:
                    points = [
                        x
                        for x, b in following.items()
                        if b < rule.max_batches and result._waiting(x)
                    ]
                    if not points:
                        break
                    x = min(points, key=following.__getitem__)
                    task = Task(x, following[x], result._waiting(x))
                    following[x] += 1
                    running.append((task, client.submit(_work, job, task, pure=False)))
                task, future = running.popleft()
                if result._waiting(task.x):
                    yield task, future.result()
        finally:
            client.cancel([future for _, future in running])

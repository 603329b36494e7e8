"""Runs the batches of a sweep on a Dask cluster."""

import collections
import concurrent.futures
import contextlib
import sys
import threading
import time
import uuid
from collections.abc import Generator
from typing import Any, NamedTuple

from sionna.phy import config

from . import files, versions
from .batches import Bench, Setup, Task
from .result import Result
from .stopping import Outcome

CONNECT_SECONDS = 15  # How long to try to reach the scheduler.
_KEPT_BENCHES = 4  # How many sweeps' links a worker keeps built.
_POLL_SECONDS = 1.0  # How often to check that the cluster still has a worker.

_benches: dict[str, Bench] = {}
_working = threading.Lock()


class _Job(NamedTuple):
    token: str
    setup: Setup
    seed: int
    common_draws: bool
    versions: dict[str, str]


def _work(job: _Job, task: Task) -> dict[str, Outcome]:
    """Run a batch on a worker, which builds and compiles the link on its first one."""
    with _working:
        config.precision = job.versions["precision"]
        own = files.decisive_versions(versions.current())
        for key, value in job.versions.items():
            if own.get(key) != value:
                raise ValueError(
                    f"Dask workers must have the same versions, code and device as this process, "
                    f"but {key!r} is {value} here and {own.get(key)} on a worker"
                )
        if job.token not in _benches:
            if len(_benches) >= _KEPT_BENCHES:
                del _benches[next(iter(_benches))]
            _benches[job.token] = Bench(job.setup, job.seed, job.common_draws)
        return _benches[job.token].run(task)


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


def _outcome(client: Any, future: Any, task: Task, timeout: float) -> dict[str, Outcome]:
    """Wait for a batch, but not in silence and not for ever while there is no worker."""
    import distributed

    alone_since = None
    try:
        while not future.done():
            if client.nthreads():
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                message = f"The Dask scheduler has no worker; waiting up to {timeout:g} s for one."
                print(message, file=sys.stderr, flush=True)
            elif time.monotonic() - alone_since >= timeout:
                raise TimeoutError(
                    f"the Dask scheduler had no worker for {timeout:g} s; start one with "
                    f"`dask worker {client.scheduler.address}`, or raise worker_timeout"
                )
            with contextlib.suppress(TimeoutError):
                future.exception(_POLL_SECONDS)
        return future.result()
    except distributed.KilledWorker:
        raise ChildProcessError(
            f"batch {task.batch} at {task.x:g} killed every Dask worker that ran it, as happens "
            "when memory runs out; give the workers more, or use smaller batches"
        ) from None
    except (concurrent.futures.CancelledError, distributed.comm.CommClosedError):
        raise ConnectionError("the Dask scheduler went away; run the same sweep to go on") from None


def batches(
    result: Result, setup: Setup, scheduler: Any, timeout: float
) -> Generator[tuple[Task, dict[str, Outcome]], None, None]:
    """The batches that `result` lacks, in order; the caller adds each before taking the next.

    Workers run ahead, and what they computed past a point's stop is dropped, so that the
    counts are those of a local run. Dask itself repeats the batches of a lost worker.
    """
    rule = result._rule
    wanted = files.decisive_versions(result.versions)
    job = _Job(uuid.uuid4().hex, setup, result.seed, rule.common_draws, wanted)
    running: collections.deque[tuple[Task, Any]] = collections.deque()
    with _connect(scheduler) as client:
        import cloudpickle

        # Sent once, since it may hold a file's channels.
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(job), pure=False)
        try:
            while schedule := result._schedule():
                # Batch by batch across the points: that wastes least on points that stop early.
                following = result._next_batches(schedule)
                for task, _ in running:
                    if task.x in following:
                        following[task.x] = max(following[task.x], task.batch + 1)
                workers = max(len(client.nthreads()), 1)
                while len(running) < 2 * workers:
                    x = min(following, key=following.__getitem__)
                    if following[x] >= rule.max_batches:
                        break
                    task = Task(x, following[x], result._lacking(x, following[x], schedule[x]))
                    following[x] += 1
                    running.append((task, client.submit(_work, shared, task, pure=False)))
                task, future = running.popleft()
                if names := [n for n in task.receivers if n in schedule.get(task.x, ())]:
                    outcomes = _outcome(client, future, task, timeout)
                    # A limit on time is about the caller's clock.
                    shares = {n: outcomes[n].seconds / workers for n in names}
                    yield task, {n: Outcome(outcomes[n].counters, shares[n]) for n in names}
        finally:
            if client.status == "running":
                with contextlib.suppress(OSError):
                    client.cancel([shared, *(future for _, future in running)])

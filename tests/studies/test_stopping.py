"""Targets and shares of time, on receivers with exact error rates and a made-up clock."""

import re
import types

import pytest

from sionna_mbdf.studies import Counts, sweep
from sionna_mbdf.studies.sweeps import batches, report, stopping
from sionna_mbdf.studies.sweeps import sweep as sweeping

BLOCKS = 1000


@pytest.fixture
def run(monkeypatch):
    """A sweep of receivers that lose every 10ˣ-th block, and take that many seconds a batch."""
    now = [0.0]
    clock = types.SimpleNamespace(perf_counter=lambda: now[0], monotonic=lambda: now[0])
    monkeypatch.setattr(batches, "time", clock)
    monkeypatch.setattr(sweeping, "time", clock)

    def receiver(seconds):
        calls = {}

        def receive(x, _):
            now[0] += seconds
            calls[x] = i = calls.get(x, 0) + 1
            n = int(i * BLOCKS / 10**x) - int((i - 1) * BLOCKS / 10**x)
            return Counts(BLOCKS, BLOCKS, n, n, BLOCKS, n, n)

        return receive

    def run(points, seconds, **options):
        receivers = {name: receiver(each) for name, each in seconds.items()}
        usual = {"min_errors": 10, "max_batches": 10**4, "together": False, "progress": False}
        result = sweep(lambda: (lambda *_: None, receivers), points, **usual | options)
        counted = {n: [c.blocks // BLOCKS for c in v.values()] for n, v in result.curves.items()}
        return result, counted

    return run


def test_the_time_needed_follows_the_counter_with_the_fewest_errors():
    counters = {k: Counts(BLOCKS, BLOCKS, n, n, BLOCKS, n, n) for k, n in {"a": 50, "b": 2}.items()}
    rule, tally = stopping.Rule(10, 100, False, False), stopping.Tally(1, counters, 0, 3.0)
    assert rule.seconds_needed({0.0: tally}) == 4 * 3.0


def test_a_curve_gets_its_errors_down_to_the_first_point_past_the_target(run):
    _, counted = run([5, 1, 3, 4, 4.5], {"a": 0.01}, target={"bler": 2e-4})
    assert counted["a"][:4] == [3, 1, 10, 100] and counted["a"][4] < 10


def test_a_point_far_below_the_target_ends_once_that_is_sure(run):
    # No errors in n blocks leave a rate of up to 3.69 / n.
    assert run([1, 9], {"a": 0.01}, target={"bler": 1e-3})[1] == {"a": [1, 19]}


def test_a_slow_receiver_stops_after_its_time_and_holds_up_no_other(run):
    result, counted = run([1, 3.9, 4], {"slow": 1, "fast": 0.125}, max_seconds=31)
    assert counted == {"slow": [1, 15, 15], "fast": [1, 80, 100]}
    assert "run: slow." in report.late(result) and result.complete
    assert run([4], {"slow": 1, "fast": 0.125}, max_seconds=31, together=True)[1]["fast"] == [31]
    assert run([1, 4, 5], {"slow": 9}, max_seconds=1)[1] == {"slow": [1, 1, 1]}


def test_the_time_spent_is_stored_so_that_a_finished_sweep_is_only_reprinted(run, tmp_path):
    options = {"max_seconds": 5, "folder": tmp_path}
    assert run([5], {"a": 1}, **options)[0]._simulated == 5
    assert run([5], {"a": 1}, **options)[0]._simulated == 0
    assert run([5], {"a": 1}, **options | {"max_seconds": 8})[0]._simulated == 3


@pytest.mark.parametrize("limit", [None, 40])
def test_it_says_at_the_start_how_long_it_should_take(run, capsys, limit):
    options = {"target": {"bler": 1e-4}, "max_seconds": limit, "progress": True}
    _, counted = run([1, 2, 3, 3.7, 4.1, 5], {"a": 0.25}, **options)
    (said,) = re.findall(r"should take about (\d+) s", capsys.readouterr().err)
    assert 0.5 < int(said) / (0.25 * sum(counted["a"])) < 2

"""Sweeps on a real Dask cluster on the loopback interface."""

import os
import signal

import pytest
from command_support import NUMPY_ZF, UNLIMITED, compare
from sionna.phy.channel import AWGN
from sionna.phy.mapping import BinarySource

from sionna_mbdf import backend, studies
from sionna_mbdf.studies import count, sweep
from sionna_mbdf.studies.sweeps import versions

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
            "allowed_failures": 1,
        },
        local_directory=str(tmp_path_factory.mktemp("dask")),
        memory_limit=0,
    ) as cluster:
        yield cluster.scheduler_address


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_counts(address, tmp_path):
    client, marker = os.getpid(), tmp_path / "killed"

    def setup():
        source, awgn = BinarySource(), AWGN()

        def link(snr_db, rng):
            if os.getpid() != client and snr_db == 4:
                try:
                    marker.touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)
                except FileExistsError:
                    pass
            bits = source([50, 8])
            y = awgn(backend.convert(2 * bits - 1, "complex64"), 10 ** (-snr_db / 10))
            return bits, backend.to_numpy(y).real * rng.uniform(1, 2)

        return link, {
            "soft": lambda _, draw: count(draw[0], llr=draw[1]),
            "biased": lambda _, draw: count(draw[0], draw[1] > 0.8),
        }

    for together in (True, False):
        options = {"min_errors": 40, "max_batches": 20, "together": together, "progress": False}
        local = sweep(setup, [0, 4, 12], **options)
        assert sweep(setup, [0, 4, 12], scheduler=address, **options).curves == local.curves
        assert len({counts.trials for counts in local.curves["soft"].values()}) == 3
    assert marker.exists()


def test_compare_gives_the_same_counts_with_a_scheduler(address, tmp_path):
    flags = "--streams 2 --antennas 2 --code none --batch-size 100 --detectors mbdf lmmse"
    flags += " --snr 10 20 30 --min-errors 20 --target-ber 0.05"
    remote = compare(tmp_path / "remote", f"{flags} --scheduler {address}", UNLIMITED)
    assert remote.curves == compare(tmp_path, flags, UNLIMITED).curves


def test_a_worker_with_another_detector_of_ones_own_is_reported(address, tmp_path):
    make = f"def make(): return ZeroForcing(2, 1 if os.getpid() == {os.getpid()} else -1)"
    (tmp_path / "mine.py").write_text(f"import os\n{NUMPY_ZF}\n{make}")
    options = {"modulation": "qpsk", "code": "none", "batch_size": 50, "max_batches": 1}
    options |= {"mode": "eager", "timing": False, "progress": False, "scheduler": address}
    with pytest.warns(RuntimeWarning, match=r"^mine gave other counts on a Dask worker"):
        studies.compare({"mine": f"{tmp_path}/mine.py:make", "zf": "zf"}, [10], **options)


def test_an_error_on_a_worker_reaches_the_caller(address):
    receivers = {"soft as hard": lambda *_: count([[0]], [[0.5]])}
    with pytest.raises(ValueError, match="decisions must hold 0 or 1"):
        sweep(lambda: (lambda *_: None, receivers), [0], scheduler=address, progress=False)


def setup_of_nothing():
    return lambda *_: None, {"r": lambda *_: count([[0]], [[0]])}


@pytest.mark.parametrize(("key", "value"), [("code", "edited"), ("device", "cuda")])
def test_a_worker_with_other_code_or_another_device_is_refused(address, monkeypatch, key, value):
    assert versions.current()["device"] == "cpu"
    edited = versions.current() | {key: value}
    monkeypatch.setattr(versions, "current", lambda: edited)
    with pytest.raises(ValueError, match=f"'{key}' is {value} here"):
        sweep(setup_of_nothing, [0], scheduler=address, progress=False)


def test_a_scheduler_without_workers_says_so_and_gives_up(tmp_path, capsys):
    with distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    ) as empty:
        options = {"scheduler": empty.scheduler_address, "worker_timeout": 0.5, "progress": False}
        with pytest.raises(TimeoutError, match=r"no worker for 0\.5 s"):
            sweep(setup_of_nothing, [0], **options)
    assert "has no worker; waiting" in capsys.readouterr().err


def test_a_batch_that_kills_every_worker_is_named(address):
    def setup():
        return lambda *_: os.kill(os.getpid(), signal.SIGKILL), {"r": print}

    with pytest.raises(ChildProcessError, match="batch 0 at 7 killed every Dask worker"):
        sweep(setup, [7], max_batches=1, scheduler=address, progress=False)

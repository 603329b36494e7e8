"""Whole receivers in `compare`: ours, the peers and the user's own."""

import csv
import time

import numpy as np
import pytest
from command_support import UNLIMITED, compare
from sionna.phy import nr
from support import gaussian

from sionna_mbdf import studies
from sionna_mbdf.cli import main
from sionna_mbdf.nr import PUSCHReceiver
from sionna_mbdf.studies.links import estimators
from sionna_mbdf.studies.links.link import Link

LINK = {"channel": "tdl-c", "mcs": 14, "prbs": 2, "streams": 2, "batch_size": 12}
QUICK = {"mode": "eager", "timing": False, "progress": False, "max_batches": 1}


def errors(receivers, x, **options):
    result = studies.compare(None, [x], receivers=receivers, **LINK | QUICK | options)
    return [result.curves[name][x].bit_errors for name in result.receivers]


def test_the_peer_named_sionna_is_sionnas_receiver_with_our_decoder():
    def sionnas(transmitter):
        return nr.PUSCHReceiver(transmitter, tb_decoder=PUSCHReceiver(transmitter).tb_decoder)

    real, peer = errors([sionnas, "sionna:demapping_method=maxlog"], 7)
    assert real > 0 and peer == pytest.approx(real, rel=0.01)


def test_classes_factories_functions_and_llrs_count_alike():
    built = []

    def factory(transmitter):
        built.append(PUSCHReceiver(transmitter, return_tb_crc_status=True))
        return built[0]

    def overwriting(y, noise):
        bits = built[0](y, noise)[0]
        y *= 0
        return bits

    def without_no(y):
        return built[0](y)[0]

    first, *others, blind = errors([factory, overwriting, PUSCHReceiver, "mbdf", without_no], 4)
    assert first > 0 and others == [first] * 3 and blind == pytest.approx(first, rel=0.5)
    told = {"told": lambda x: PUSCHReceiver(x, "perfect", return_llrs=True)}
    curves = studies.compare("mbdf", [3], receivers=told, **LINK | QUICK).curves
    assert curves["told"][3].bit_errors == pytest.approx(curves["mbdf"][3].bit_errors, rel=0.01)
    assert curves["told"][3].information == pytest.approx(curves["mbdf"][3].information, rel=1e-4)


def test_a_receiver_that_changes_the_true_channel_harms_no_other():
    def overwriting(transmitter):
        receiver = PUSCHReceiver(transmitter)

        def receive(y, no, h):
            h *= 0
            return receiver(y, no)

        return receive

    result = studies.compare("lmmse", [40], receivers=overwriting, **LINK | QUICK)
    assert result.receivers == ["overwriting", "lmmse"]
    assert result.curves["lmmse"][40].bit_errors == 0


def test_a_whole_receiver_among_the_detectors_is_taken_for_one():
    result = studies.compare([PUSCHReceiver, "mbdf"], [30], receivers="mbdf", **LINK | QUICK)
    assert result.receivers == ["mbdf", "PUSCHReceiver", "mbdf detector"]
    assert not any(curve[30].bit_errors for curve in result.curves.values())


def test_trained_weights_go_into_the_receiver(tmp_path):
    flags = "--channel tdl-c --mcs 14 --prbs 2 --streams 2 --evm 0.2 --snr 12"
    quick = f"--steps 2 --test-batches 1 --peers --mode eager --quiet --output {tmp_path}"
    assert main(["train", "--detector", "mbdf:beta=0.5", *f"{flags} {quick}".split()]) == 0
    (weights,) = (path for path in tmp_path.glob("*.json") if "test" not in path.name)
    by_hand = {"by hand": lambda x: PUSCHReceiver(x, detector=studies.load_detector(weights))}
    trained, expected, plain = errors(by_hand | {"plain": "mbdf"}, 12, evm=0.2, weights=weights)
    assert trained == expected != plain


def test_the_irc_covariance_is_unbiased_in_its_power_and_beats_the_sample():
    rng = np.random.default_rng(0)
    root = np.eye(4) + 3 * gaussian(rng, 4, 1) * (np.arange(4) == 0)
    true, residuals = root @ root.conj().T, gaussian(rng, 400, 1, 24, 4) @ root.T
    shrunk = estimators.block_covariances(residuals)
    assert (shrunk[:, 0] == shrunk[:, 11]).all() and (shrunk[:, 11] != shrunk[:, 12]).all()
    sample = residuals[:, 0, :12].swapaxes(1, 2) @ residuals[:, 0, :12].conj() / 12
    np.testing.assert_allclose(np.trace(shrunk[:, 0], 0, 1, 2), np.trace(sample, 0, 1, 2))
    spread = [
        np.log(abs(np.linalg.eigvals(np.linalg.solve(s, true)))).std() for s in (shrunk, sample)
    ]
    assert np.linalg.norm(shrunk.mean((0, 1)) - true) < 0.2 * np.linalg.norm(true)
    assert (
        np.linalg.cond(shrunk).max() < np.linalg.cond(sample).max() and spread[0] < 1.5 * spread[1]
    )


@pytest.mark.parametrize("mcs", ["14", "9 17"])
def test_beside_an_interferer_ours_beats_irc_which_beats_sionnas(tmp_path, monkeypatch, mcs):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("from sionna_mbdf.nr import PUSCHReceiver as Mine")
    flags = (
        f"--channel tdl-c --mcs {mcs} --prbs 4 --streams 2 --powers 0 3 --interferers 1 --inr 15"
    )
    names = ["mbdf:num_iter=2", "irc", "sionna", "mine.py:Mine:num_iter=2"]
    result = compare(tmp_path, f"{flags} --snr 12 --batch-size 24 --receivers {' '.join(names)}")
    with result.path.with_suffix(".csv").open(newline="") as file:
        lost = {row["detector"]: int(row["block_errors"]) for row in csv.DictReader(file)}
    ours, irc, sionnas, mine = (lost[name] for name in names)
    assert list(lost) == names and mine == ours < irc < sionnas


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mcs": None}, "need a PUSCH"),
        ({"csi": "ls"}, "csi is only for detectors"),
        ({"iterations": 3}, "mbdf:num_iter=3"),
        ({"receivers": "kbest"}, "receiver must be one of 'mbdf', 'sionna', 'irc'"),
        ({"receivers": lambda y, no: y}, r"must return bits \[batch_size,num_tx,tb_size\]"),
        ({"receivers": lambda transmitter: None}, r"must give a function of \(y, no\)"),
    ],
)
def test_bad_receivers_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        studies.compare(None, [0], **{"receivers": "mbdf"} | LINK | QUICK | options)


def test_the_time_limit_covers_the_search_and_the_timing(tmp_path, monkeypatch, capsys):
    """On a clock that only the link moves, by a second for each batch."""
    ticks, draw = [0], Link.__call__
    monkeypatch.setattr(Link, "__call__", lambda *x: ticks.append(len(ticks)) or draw(*x))
    monkeypatch.setattr(time, "monotonic", lambda: ticks[-1])
    flags = "--streams 2 --antennas 2 --code none --batch-size 100 --detectors lmmse zf"
    quick = UNLIMITED.replace("--no-timing", "")
    for seconds in 4, 40:
        start = ticks[-1]
        result = compare(tmp_path / str(seconds), f"{flags} --max-time {seconds}s", quick)
        assert 0.9 * seconds <= ticks[-1] - start <= seconds
        assert all(len(curve) == len(result.points) for curve in result.curves.values())
        assert "Out of time" in capsys.readouterr().out

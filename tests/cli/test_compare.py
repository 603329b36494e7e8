"""`sionna-mbdf compare` as a command: its output, its refusals, and a kill."""

import csv
import io as std_io
import os
import re
import subprocess
import sys
import time

import numpy as np
import pytest
from command_support import NUMPY_ZF, QUICK, UNLIMITED, compare
from scipy import io
from support import gaussian

from sionna_mbdf.cli import main
from sionna_mbdf.studies import Result, required_snr
from sionna_mbdf.studies.links import base
from sionna_mbdf.studies.sweeps import versions

SMALL = "--streams 2 --antennas 2 --code none --batch-size 200"


def test_it_prints_and_stores_counts_throughput_and_a_plot(tmp_path, capsys, monkeypatch):
    flags = f"{SMALL} --detectors lmmse --table --snr -2:2:2 9"
    result = compare(tmp_path, flags, quick="--max-batches 2")
    out, err = capsys.readouterr()
    assert result.points == [-2, 0, 2, 9]
    assert result.command.startswith("sionna-mbdf compare") and result.command.endswith(flags)
    for counts in result.curves["lmmse"].values():
        assert f"{counts.bit_errors}/{counts.bits}" in out
    speeds = result.notes["vectors_per_second"]["lmmse"]
    assert set(speeds) in ({"graph", "xla"}, {"eager"})
    assert f"{max(speeds.values()):,.0f}" in out and "100%" in err
    assert result.path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert result.path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert b"/Type3" not in result.path.with_suffix(".pdf").read_bytes()
    assert "Reprinted" not in out and "earlier run" not in out
    assert compare(tmp_path, flags, quick="--max-batches 2 --quiet --no-plot") == result
    again = capsys.readouterr().out
    assert "Reprinted" in again and "timed by an earlier run" in again

    monkeypatch.setattr(versions, "machine", lambda: "another")
    elsewhere = compare(tmp_path / "moved", flags, quick="--max-batches 2 --mode eager --no-plot")
    monkeypatch.undo()
    timed_here = compare(tmp_path / "moved", flags, quick="--max-batches 2 --mode eager --no-plot")
    assert timed_here.notes["vectors_per_second"] != elsewhere.notes["vectors_per_second"]


def test_a_matlab_file_and_a_detector_of_ones_own_give_a_table_and_a_figure(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    io.savemat("measured.mat", {"H": 1e-4 * gaussian(np.random.default_rng(0), 3, 2, 400)})
    (tmp_path / "mine.py").write_text(NUMPY_ZF)
    flags = "--channel measured.mat --modulation qpsk --code none --batch-size 500"
    quick = "--mode eager --quiet --no-timing"
    result = compare(tmp_path, f"{flags} --detectors mine:ZeroForcing zf", quick)
    out = capsys.readouterr().out
    assert "as [M,K,N]: 400 complex matrices of 3 antennas and 2 streams" in out
    assert "-80." in out or "-79." in out
    with result.path.with_suffix(".csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    errors = {(row["detector"], float(row["snr_db"])): int(row["bit_errors"]) for row in rows}
    assert len(rows) == len(errors) == 2 * len(result.points)
    assert all(errors["mine:ZeroForcing", x] == errors["zf", x] for x in result.points)
    assert f"{required_snr(result, 1e-2, 'ber')['zf']:.2f}" in out
    assert result.path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")


def test_spellings_and_repeated_flags_give_the_same_run(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    common = "--streams 2 --antennas 2 --batch-size 1"
    plain = "--channel tdl-a --modulation 16qam --code none --evm 0.125 --min-errors 1000"
    plain += " --snr 0 5 10 --detectors lmmse zf mmse-pic"
    typed = "--channel TDL_A --modulation QAM16 --code Uncoded --evm 12.5% --min-errors 1e3"
    typed += " --snr 0,5,10 --snr 5dB --detectors LMMSE --detectors ZF,MMSE_PIC --output ~/x"
    first = compare(tmp_path / "x", f"{common} {plain}")
    assert main(["compare", *f"{QUICK} {common} {typed}".split()]) == 0
    assert list(tmp_path.rglob("*.json")) == [first.path]


def test_the_points_and_the_budget_follow_a_low_target(tmp_path, capsys):
    flags = "--streams 1 --antennas 1 --modulation qpsk --code none --detectors lmmse"
    result = compare(tmp_path, f"{flags} --batch-size 10000 --target-ber 1e-4 1e-2", UNLIMITED)
    out = capsys.readouterr().out
    needed, low, high = map(float, re.search(r"(\S+) \[(\S+), (\S+)\]", out).groups())
    # QPSK over Rayleigh fading has a BER of about 1 / (2 SNR).
    assert needed - 1.5 < low < 37 < high < needed + 1.5
    assert next(c for c in result.curves["lmmse"].values() if c.ber < 1e-4).block_errors >= 100
    assert len(out.splitlines()) < 10


def test_time_running_out_is_said_and_more_time_goes_on(tmp_path, capsys):
    flags = f"{SMALL} --detectors lmmse zf --snr 30 40 --target-ber 1e-9 --min-errors 1e9"
    first = compare(tmp_path, f"{flags} --max-time 0.002s", UNLIMITED)
    assert "Out of time after 1 s each: lmmse, zf" in capsys.readouterr().out
    assert first._rule.max_seconds == 0.001 and first.curves["zf"][40].trials == 200
    compare(tmp_path, f"{flags} --max-time 0.3s", UNLIMITED)
    assert "Reused 4 stored batches" in capsys.readouterr().out


@pytest.mark.parametrize("fault", [lambda: np.ones(2) + np.ones(3), lambda: len(1), lambda: {}[1]])
@pytest.mark.parametrize("flag", ["", "--traceback"])
def test_an_internal_error_is_no_usage_error(tmp_path, capsys, monkeypatch, fault, flag):
    monkeypatch.setattr(base.Link, "noise", lambda *_: fault())
    with pytest.raises(SystemExit) as stop:
        compare(tmp_path, f"{SMALL} --detectors lmmse --snr 0 {flag}")
    err = capsys.readouterr().err
    assert stop.value.code == 1 and "internal error in" in err.splitlines()[-1]
    assert ("Traceback" in err) == bool(flag) == (err.count("\n") > 1)


@pytest.mark.slow
def test_the_neural_receivers_link_comes_with_the_published_points(tmp_path, capsys):
    flags = "--preset neural-receiver --detectors lmmse:csi=ls --ebno -2 9 --iterations 1"
    result = compare(tmp_path, flags, QUICK.replace("--no-plot", ""))
    out = capsys.readouterr().out
    # The transport block of MCS 14 on 132 resource blocks, as in TS 38.214.
    assert [(c.bits, c.block_errors) for c in result.curves["lmmse:csi=ls"].values()] == [
        (2 * 40976, 2),
        (2 * 40976, 0),
    ]
    assert "2.27" in out and "NVlabs/neural_rx" in out and "not run here" in out
    assert "published" not in compare(tmp_path, f"{flags} --prbs 2").notes


def test_another_seed_gives_other_draws(tmp_path):
    flags = f"{SMALL} --detectors lmmse --snr 10"
    first, second = compare(tmp_path, flags), compare(tmp_path, f"{flags} --seed 2")
    assert (first.seed, second.seed) == (1, 2) and first.curves != second.curves


def test_code_page_1252_gets_words_for_symbols(monkeypatch):
    stream = std_io.TextIOWrapper(std_io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    with pytest.raises(SystemExit, match="0"):
        main(["train", "--help"])
    stream.flush()
    assert rb"learn \N{GREEK SMALL LETTER BETA} and" in stream.buffer.getvalue()


@pytest.mark.slow
def test_a_killed_command_was_quiet_and_resumes_to_the_same_counts(tmp_path):
    flags = f"{SMALL} --detectors lmmse --snr 10 --max-batches 100 --min-errors 99999"
    command = [sys.executable, "-m", "sionna_mbdf", "compare", *QUICK.split(), *flags.split()]
    environment = {k: v for k, v in os.environ.items() if k != "TF_CPP_MIN_LOG_LEVEL"}
    folder = tmp_path / "killed"
    with subprocess.Popen(
        [*command, "--output", folder], env=environment, stderr=subprocess.PIPE
    ) as process:
        while process.poll() is None:
            if any(Result.load(path).curves for path in folder.glob("*.json")):
                break
            time.sleep(0.01)
        process.kill()
        assert process.stderr.read() == b""
    (path,) = folder.glob("*.json")
    assert not Result.load(path).complete
    assert compare(folder, flags).curves == compare(tmp_path, flags).curves


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--streams 0", "streams must be an integer from 1 to 64, got 0"),
        ("--streams four", "--streams"),
        ("--batch-size 0", "batch_size must"),
        ("--modulation 8psk", "16qam"),
        ("--snr 10:0:2", "FIRST:LAST:STEP"),
        ("--snr nan", "--snr"),
        ("--snr 1 --ebno 1", "not allowed with"),
        ("--code conv --rate 3/4", "rate must be 1/2 or 1/3"),
        ("--rate 1/0", "--rate"),
        ("--evm 12.5", "0.125 is 12.5%"),
        ("--csi ls", "csi must be 'perfect'"),
        ("--channel umi --speed 120", "write 120m/s or 120km/h"),
        ("--channel umi --speed 120 ft/s", "with m/s or km/h or mph, got '120ft/s'"),
        ("--channel umi --bandwidth 5MHz", "give --prbs"),
        ("--detectors lmmse:csi=ls", "csi must be 'perfect'"),
        ("--detectors ep:beta=7", "Sionna cannot build ep"),
        ("--max-time 10", "max_time needs a unit"),
        ("--channel umi --correlation 0.5", "correlation must be 0"),
        ("--detectors best", "'kbest'"),
        ("--detectors kbest:32", "NAME:OPTION=VALUE"),
        ("--detectors kbest:kk=32", "'k'"),
        ("--detectors kbest:k=0", "k of kbest must"),
        ("--detectors kbest --antennas 1", "streams (for kbest)"),
        ("--detectors mbdf:beta=2", "beta must lie in [0, 1]"),
        ("--detectors mbdf:branches=2", "num_branches"),
        ("--detectors mbdf:hard_out=true", "hard_out"),
        ("--detectors ml --streams 8", "bits per vector"),
        ("--detectors ml --streams 4 --batch-size 9000", "lower batch_size"),
        ("--weights missing.json", "missing.json"),
        ("--chanel tdl-a", "did you mean '--channel'?"),
        ("--detectors mbdf:num_branchs=2", "did you mean 'num_branches'?"),
        ("--channel rayleig", "did you mean 'rayleigh'?"),
        ("--bandwidth=10MHz", "give --prbs"),
        ("--max-batches 0", "max_batches must"),
        ("--seed -1", "seed must"),
        ("--snr 7,5", "decimal comma"),
        ("--evm 12,5%", "no comma"),
        ("--min-errors 1.5", "whole number"),
        ("--channel tdl-x", "'tdl-a'"),
        ("--channel missing.mat", "missing.mat"),
        ("--channel-axes NMK", "only for a channel from a file"),
        ("--channel tdl-a --batch-size 1000000", "batch_size must be an integer from 1 to "),
        ("--iterations 2", "iterating needs a code"),
        ("--modulation qpsk 16qam 64qam", "one for each of the 2 streams"),
        ("--modulation qpsk 16qam --detectors ep", "a modulation per stream"),
        ("--detectors zf --antennas 1", "streams (for zf)"),
        ("--detectors kbest:llr_clip=0", "llr_clip of kbest"),
        ("--detectors mbdf:beta=0,5", "decimals take a point"),
        ("--detectors no_such_module:Detector", "no module 'no_such_module'"),
        ("--target-ber 2", "between 0 and 1"),
        pytest.param("--detectors sphere --mode xla", "mode must", marks=pytest.mark.tensorflow),
    ],
)
def test_bad_input_is_one_line_and_status_2(tmp_path, capsys, flags, message):
    with pytest.raises(SystemExit) as stop:
        main(["compare", "--output", str(tmp_path), *SMALL.split(), *flags.split()])
    out, err = capsys.readouterr()
    assert stop.value.code == 2 and not out
    assert message in err and err.count("\n") == 1
    assert not list(tmp_path.iterdir())

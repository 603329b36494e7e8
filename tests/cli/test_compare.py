"""`sionna-mbdf compare` as a command: its output, its refusals, and a kill."""

import os
import subprocess
import sys
import time

import pytest
from command_support import QUICK, compare

from sionna_mbdf.cli import main
from sionna_mbdf.studies import Result

SMALL = "--streams 2 --antennas 2 --code none --batch-size 200"


def test_it_prints_and_stores_counts_throughput_and_a_plot(tmp_path, capsys):
    flags = f"{SMALL} --detectors lmmse --snr -2:2:2 9"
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
    assert compare(tmp_path, flags, quick="--max-batches 2") == result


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
        ("--channel umi --streams 5", "streams must divide 48"),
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
        ("--max-batches 0", "max_batches must"),
        ("--seed -1", "seed must"),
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

"""`sionna-mbdf train`, and its weights in `compare`."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from command_support import compare
from support import bit_information, draw, gaussian, runner

from sionna_mbdf import MBDFDetector, backend
from sionna_mbdf.cli import main
from sionna_mbdf.losses import best_scale
from sionna_mbdf.studies import Result, load_detector

DATA = Path(__file__).parents[1] / "data"
SMALL = "--streams 2 --antennas 2 --mode eager --steps 3 --test-batches 1 --peers"


def train(folder, flags):
    before = set(folder.glob("train-??????????.json"))
    assert main(["train", "--output", str(folder), *flags.split()]) == 0
    (path,) = set(folder.glob("train-??????????.json")) - before or before
    return path, Result.load(next(folder.glob(f"{path.stem}-test-*.json"))).curves


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    detector = "--detector mbdf:list_weight=1,train_noise_scale=true --learning-rate 0.1"
    return train(tmp_path_factory.mktemp("train"), f"{detector} {SMALL}")


@pytest.mark.slow
def test_150_steps_lift_bit_information_under_evm_to_0_98(tmp_path):
    mode = "eager" if backend.TORCH else "graph"
    path, curves = train(tmp_path, f"--mode {mode} --starts 1 --test-batches 2 --peers")
    assert curves["after"][30].information >= 0.98 > curves["before"][30].information
    stored = json.loads(path.read_text())
    assert np.shape(stored["history"]["beta"]) == (151, 4)
    assert path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    link = draw(batch=4000, snr_db=30)
    distortion = 0.125 * gaussian(np.random.default_rng(1), 4000, 4, 1)
    weights = {name: stored[name] for name in ("beta", "noise_scale", "llr_scale")}
    detector = MBDFDetector("bit", "app", 4, "qam", 4, **weights)
    llr = runner(detector)(link.y + (link.h @ distortion)[..., 0], link.h, link.s)
    assert bit_information(llr, link.bits) >= 0.98


@pytest.mark.slow
def test_training_finds_the_evm_of_each_user(tmp_path, capsys):
    flags = "--evm 5% 15% --antennas 2 --snr 32 --steps 90 --test-batches 1 --peers"
    path, _ = train(tmp_path, flags)
    (beta,) = backend.to_numpy(load_detector(path).beta)
    np.testing.assert_allclose((1 - beta) ** 0.5, [0.05, 0.15], rtol=0.3)
    printed = capsys.readouterr().out
    assert f"User 2: beta {beta[1]:.4f}" in printed and "--evm 0.05 0.15" in printed


@pytest.mark.slow
def test_training_halves_the_lost_blocks_of_outdated_estimates(tmp_path, capsys):
    link = "--channel tdl-b --speed 40m/s --csi nearest --code ldpc --rate 1/2 --evm 0"
    _, curves = train(tmp_path, f"{link} --steps 75 --test-batches 100 --peers")
    assert 2 * curves["after"][30].block_errors < curves["before"][30].block_errors
    assert "Lost blocks in validation" in capsys.readouterr().out


@pytest.mark.slow
def test_the_published_detector_makes_fewer_errors_than_at_any_common_beta(tmp_path):
    best = "published:filter_rule=scaled,selection=summed_immse"
    peers = " ".join(f"{best},beta={beta}" for beta in (0.5, 0.75, 0.85, 1))
    flags = "--modulation qpsk --evm 0 --snr 14 --steps 8 --starts 1 --test-batches 4"
    path, curves = train(tmp_path, f"{flags} --detector {best} --peers {peers}")
    errors = curves.pop("after")[14].bit_errors
    assert errors < 0.9 * min(curve[14].bit_errors for curve in curves.values())
    link = draw(20000, num_bits=2, snr_db=14)
    llr = runner(load_detector(path, llr_clip=None))(*link.inputs)
    assert float(best_scale(link.bits, llr)) == pytest.approx(1, abs=0.2)


def test_harmful_training_hands_over_the_untrained_weights(tmp_path, capsys):
    path, curves = train(tmp_path, f"{SMALL} --evm 0 --snr 25 --learning-rate 3")
    stored = json.loads(path.read_text())
    untrained, *trained = stored["validation"]["errors"]
    assert max(trained) > 1.1 * untrained and curves["after"] == curves["before"]
    assert (stored["beta"], stored["noise_scale"], stored["llr_scale"]) == ([1, 1], 1, 1)
    assert "holds the untrained weights" in capsys.readouterr().out


def test_a_channel_file_is_learned_on_and_a_scale_can_stay_fixed(tmp_path):
    np.save(tmp_path / "h.npy", gaussian(np.random.default_rng(0), 50, 2, 2))
    detector = "mbdf:noise_scale=2,train_noise_scale=false"
    flags = f"--channel {tmp_path / 'h.npy'} --detector {detector}"
    path, curves = train(tmp_path, f"{flags} {SMALL} --steps 30")
    assert curves["after"][30].bit_errors < 0.8 * curves["before"][30].bit_errors
    assert json.loads(path.read_text())["noise_scale"] == 2


@pytest.mark.slow
@pytest.mark.parametrize(("code", "loss"), [("conv", "decoded"), ("ldpc", "bits")])
def test_each_iteration_learns_weights_that_compare_then_uses(tmp_path, capsys, code, loss):
    link = f"--streams 2 --antennas 2 --code {code} --evm 0.25 --iterations 2"
    flags = f"--detector mbdf:list_weight=1 --loss {loss} --learning-rate 0.1 --steps 6 --starts 1"
    path, curves = train(tmp_path, f"{link} {flags} --test-batches 1 --peers")
    assert curves["after"][30].block_errors < curves["before"][30].block_errors
    schedule = json.loads(path.read_text())["schedule"]
    assert schedule["beta"][0] != schedule["beta"][1] and schedule["feedback_weight"] != [1]
    printed = capsys.readouterr().out.partition("To compare them: sionna-mbdf compare")[2]
    quick = "--max-batches 1 --batch-size 29 --no-timing --no-plot --quiet"
    assert compare(tmp_path, printed, quick).curves["trained"] == curves["after"]


def test_compare_uses_the_weights_and_keeps_results_of_other_weights(small, tmp_path):
    path, curves = small
    flags = "--streams 2 --antennas 2 --code none --evm 0.125 --snr 30 --batch-size 4096"
    flags += f" --detectors mbdf:list_weight=1 --weights {tmp_path / 'weights.json'}"
    stored = json.loads(path.read_text())
    assert stored["noise_scale"] != 1 != stored["llr_scale"] and max(stored["beta"]) < 1
    (tmp_path / "weights.json").write_text(json.dumps(stored))
    first = compare(tmp_path, flags)
    assert first.curves["trained"] == curves["after"] != curves["before"]
    for scale in ("noise_scale", "llr_scale"):
        (tmp_path / "weights.json").write_text(json.dumps(stored | {scale: 1}))
        second = compare(tmp_path, flags)
        assert second.curves["trained"] not in (curves["after"], curves["before"])
        assert second.path != first.path and Result.load(first.path) == first


def test_weights_of_another_link_are_used_with_a_warning(small, tmp_path, capsys):
    flags = f"--streams 2 --antennas 2 --code none --snr 30 --detectors zf --weights {small[0]}"
    compare(tmp_path, f"{flags} --evm 0.125")
    assert "another link" not in capsys.readouterr().err
    assert "trained" in compare(tmp_path, flags).curves
    assert "trained on another link, with evm=0.125." in capsys.readouterr().err


def test_the_file_gives_the_whole_trained_detector(small):
    stored, link = json.loads(small[0].read_text()), draw(streams=2, antennas=2, snr_db=12)
    plain = MBDFDetector(
        "bit", "app", 2, "qam", 4, beta=stored["beta"], list_weight=1, llr_clip=None
    )
    expected = runner(plain)(link.y, link.h, link.s * stored["noise_scale"])
    expected = np.clip(stored["llr_scale"] * expected, -30, 30)
    np.testing.assert_allclose(runner(load_detector(small[0]))(*link.inputs), expected, atol=2e-3)
    assert runner(load_detector(small[0], output="symbol"))(*link.inputs).shape == (64, 2, 16)
    with pytest.raises(ValueError, match=r"keras\.saving\.load_model"):
        load_detector(DATA / "tensorflow.keras")


@pytest.mark.parametrize(
    ("kind", "beta", "scale"),
    [("mbdf", [0.987997, 0.987095], 1.701477), ("published", [0, 0.789083, 0, 0.659769], 1)],
)
def test_weights_of_release_0_1_0_open_whole(tmp_path, kind, beta, scale):
    path = DATA / f"train-{kind}-0.1.0.json"
    detector = load_detector(path)
    np.testing.assert_allclose(backend.to_numpy(detector.beta), beta, atol=1e-5)
    assert float(getattr(detector, "noise_scale", 1)) == pytest.approx(scale)
    flags = "--streams 2 --antennas 2 --code none --evm 0.125 --snr 30 --batch-size 2000"
    curves = compare(tmp_path, f"{flags} --detectors zf --weights {path}").curves
    assert curves["trained"][30].information > 0.96


def test_the_printed_command_compares_on_the_link_of_the_training(tmp_path, capsys):
    link = "--streams 2 --antennas 3 --modulation qpsk --code conv --rate 1/3 --correlation 0.4"
    path, _ = train(tmp_path, f"{link} --ebno -3 --mode eager --steps 1 --test-batches 1 --peers")
    printed = shlex.split(capsys.readouterr().out.partition("To compare them: sionna-mbdf")[2])
    more = "--detectors zf --batch-size 1 --max-batches 1 --no-timing --no-plot --quiet"
    assert main([*printed, *more.split()]) == 0
    result = Result.load(next(tmp_path.glob("compare-*.json")))
    assert result.settings["link"] == json.loads(path.read_text())["settings"]["link"] | {
        "batch_size": 1
    }
    assert result.points == [-3] and result.receivers == ["trained", "zf"]


@pytest.mark.parametrize("command", ["train", "compare", "reproduce"])
def test_an_unwritable_folder_is_refused_before_any_work(tmp_path, capsys, command):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="2"):
        main([command, "--output", str(tmp_path / "file" / "results")])
    err = capsys.readouterr().err
    assert "a folder that can be written to" in err and err.count("\n") == 1


def test_other_training_gets_another_file_and_the_same_is_kept(tmp_path, capsys):
    path, curves = train(tmp_path, SMALL)
    assert "3/3" in capsys.readouterr().err
    assert train(tmp_path, SMALL) == (path, curves)
    out, err = capsys.readouterr()
    assert "3/3" not in err and "earlier run" in out and "Reprinted" in out
    content = path.read_bytes()
    assert train(tmp_path, f"--detector published {SMALL}")[0] != path
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "streams must be 2"),
        ({"beta": [0.5, 7]}, "is damaged: beta must lie in [0, 1]"),
        ({"noise_scale": None}, "is damaged: noise_scale must"),
        ({"llr_scale": 0}, "is damaged: llr_scale must"),
        ({"schedule": {"beta": [[1, 1]], "feedback_weight": []}}, "each feedback_weight must"),
        ({"schedule": {"beta": [[1, 1]], "feedback_weight": [1]}}, "is damaged: beta must be"),
        ({"format": "sionna-mbdf sweep"}, "is not a sionna-mbdf weights file"),
    ],
)
def test_unfit_weights_are_refused(small, tmp_path, capsys, change, message):
    path = tmp_path / "weights.json"
    path.write_text(json.dumps(json.loads(small[0].read_text()) | change))
    with pytest.raises(SystemExit, match="2"):
        main(["compare", "--output", str(tmp_path), "--weights", str(path)])
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    [
        *("--detector ep", "--steps 0", "--learning-rate 0", "--peers kbest:k=0", "--starts 4"),
        *("--loss decoded", "--loss decoded --channel tdl-a --mcs 5", "--loss entropy"),
        *("--iterations 2", "--iterations 0 --code conv", "--iterations 9999 --code conv"),
    ],
)
def test_bad_flags_are_refused_before_training(tmp_path, capsys, flags):
    with pytest.raises(SystemExit, match="2"):
        main(["train", "--output", str(tmp_path), *flags.split()])
    assert capsys.readouterr().err.count("\n") == 1
    assert not list(tmp_path.iterdir())

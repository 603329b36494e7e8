"""`sionna-mbdf train`, and its weights in `compare`."""

import json

import numpy as np
import pytest
from command_support import compare
from support import bit_information, draw, gaussian, runner

from sionna_mbdf import MBDFDetector, backend
from sionna_mbdf.cli import main
from sionna_mbdf.studies import Result

SMALL = "--streams 2 --antennas 2 --mode eager --steps 3 --test-batches 1 --peers"


def train(folder, flags):
    before = set(folder.glob("train-??????????.json"))
    assert main(["train", "--output", str(folder), *flags.split()]) == 0
    (path,) = set(folder.glob("train-??????????.json")) - before or before
    return path, Result.load(next(folder.glob(f"{path.stem}-test-*.json"))).curves


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    detector = "--detector mbdf:list_weight=1,train_noise_scale=true --learning-rate 0.2"
    return train(tmp_path_factory.mktemp("train"), f"{detector} {SMALL}")


def test_150_steps_lift_bit_information_under_evm_to_0_98(tmp_path):
    mode = "eager" if backend.TORCH else "graph"
    path, curves = train(tmp_path, f"--mode {mode} --test-batches 2 --peers")
    assert curves["after"][30].information >= 0.98 > curves["before"][30].information
    stored = json.loads(path.read_text())
    assert np.shape(stored["history"]["beta"]) == (151, 4)
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    link = draw(batch=4000, snr_db=30)
    distortion = 0.125 * gaussian(np.random.default_rng(1), 4000, 4, 1)
    detector = MBDFDetector("bit", "app", 4, "qam", 4, beta=stored["beta"])
    llr = runner(detector)(link.y + (link.h @ distortion)[..., 0], link.h, link.s)
    assert bit_information(llr, link.bits) >= 0.98


def test_compare_uses_the_weights_and_keeps_results_of_other_weights(small, tmp_path):
    path, curves = small
    flags = "--streams 2 --antennas 2 --code none --evm 0.125 --snr 30 --batch-size 4096"
    flags += f" --detectors mbdf:list_weight=1 --weights {tmp_path / 'weights.json'}"
    stored = json.loads(path.read_text())
    assert stored["noise_scale"] > 1.2 and max(stored["beta"]) < 1
    (tmp_path / "weights.json").write_text(json.dumps(stored))
    first = compare(tmp_path, flags)
    assert first.curves["trained"] == curves["after"] != curves["before"]
    (tmp_path / "weights.json").write_text(json.dumps(stored | {"noise_scale": 1}))
    second = compare(tmp_path, flags)
    assert second.curves["trained"] not in (curves["after"], curves["before"])
    assert second.path != first.path and Result.load(first.path) == first


def test_other_training_gets_another_file_and_the_same_is_kept(tmp_path, capsys):
    path, curves = train(tmp_path, SMALL)
    assert "3/3" in capsys.readouterr().err
    assert train(tmp_path, SMALL) == (path, curves)
    assert "3/3" not in capsys.readouterr().err
    content = path.read_bytes()
    assert train(tmp_path, f"--detector published {SMALL}")[0] != path
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "streams must be 2"),
        ({"beta": [0.5, 7]}, "is damaged: beta must lie in [0, 1]"),
        ({"noise_scale": None}, "is damaged: noise_scale must"),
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
    "flags", ["--detector ep", "--steps 0", "--learning-rate 0", "--peers kbest:k=0"]
)
def test_bad_flags_are_refused_before_training(tmp_path, capsys, flags):
    with pytest.raises(SystemExit, match="2"):
        main(["train", "--output", str(tmp_path), *flags.split()])
    assert capsys.readouterr().err.count("\n") == 1
    assert not list(tmp_path.iterdir())

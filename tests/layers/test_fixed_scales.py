"""Assigned scales come back from weight files and state dicts, whichever layer holds them."""

import h5py
import pytest
from kinds import ARGUMENTS, FLAT, KINDS, assert_same_output, model_of
from support import to_numpy

from sionna_mbdf import MBDFDetector, backend

HOLDERS = [name for name, kind in KINDS.items() if kind.has_beta]
SCALES = {"noise_scale": 5.0, "llr_scale": 0.3}


def detectors(layer):
    return [x for x in layer._flatten_layers() if hasattr(x, "num_stages") and hasattr(x, "beta")]


def built(name, scales):
    layer = KINDS[name].build(0.5)
    for detector in detectors(layer):
        for key in filter(lambda key: hasattr(detector, key), scales):
            setattr(detector, key, scales[key])
    return layer


def assert_scales(layer, expected):
    found = [
        (key, float(to_numpy(getattr(detector, key))))
        for detector in detectors(layer)
        for key in SCALES
        if hasattr(detector, key)
    ]
    assert found and found == [(key, pytest.approx(expected[key])) for key, _ in found]


def through_keras(source, target, name, folder):
    model_of(source, KINDS[name]).save_weights(folder / "m.weights.h5")
    model_of(target, KINDS[name]).load_weights(folder / "m.weights.h5")


def through_pytorch(source, target, name, folder):
    import torch

    torch.save(dict(torch.nn.Sequential(source).state_dict()), folder / "m.pt")
    torch.nn.Sequential(target).load_state_dict(torch.load(folder / "m.pt"))


WAYS = [through_keras, pytest.param(through_pytorch, marks=pytest.mark.torch)]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", HOLDERS)
def test_the_scales_come_back_as_they_were_saved(name, way, tmp_path):
    target = built(name, {})
    way(built(name, SCALES), target, name, tmp_path)
    assert_scales(target, SCALES)
    way(built(name, {}), target, name, tmp_path)
    assert_scales(target, dict.fromkeys(SCALES, 1))


@pytest.mark.parametrize("way", WAYS)
def test_a_layer_that_has_run_uses_the_loaded_scales(way, tmp_path):
    source, target = built("ofdm", SCALES), built("ofdm", {})
    target(*KINDS["ofdm"].inputs)
    way(source, target, "ofdm", tmp_path)
    assert_same_output(target, source, "ofdm")


@pytest.mark.tensorflow
@pytest.mark.parametrize("mode", backend.MODES[1:])
def test_a_graph_that_was_traced_before_uses_the_loaded_scales(mode, tmp_path):
    source, target, inputs = built("ofdm", SCALES), built("ofdm", {}), KINDS["ofdm"].inputs
    run = backend.compiled(lambda *x: target(*x), mode)
    run(*inputs)
    through_keras(source, target, "ofdm", tmp_path)
    assert to_numpy(run(*inputs)) == pytest.approx(to_numpy(source(*inputs)), abs=1e-4)


def test_a_weight_file_without_scales_leaves_the_present_ones(tmp_path):
    model_of(MBDFDetector(*ARGUMENTS, beta=0.25), KINDS["detector"]).save_weights(
        path := tmp_path / "m.weights.h5"
    )
    with h5py.File(path, "r+") as file:
        for key in SCALES:
            del file[f"layers/mbdf_detector/vars/{key}"]
    target = MBDFDetector(*ARGUMENTS, **SCALES)
    model_of(target, KINDS["detector"]).load_weights(path)
    assert_scales(target, SCALES)
    assert to_numpy(target.beta) == pytest.approx(0.25) and len(target.weights) == 1


@pytest.mark.torch
def test_a_state_dict_without_scales_loads_strictly_and_leaves_the_present_ones():
    state = MBDFDetector(*ARGUMENTS, beta=0.25).state_dict()
    for key in SCALES:
        del state[key]
    target = MBDFDetector(*ARGUMENTS, **SCALES)
    target.load_state_dict(state, strict=True)
    assert_scales(target, SCALES)
    assert to_numpy(target.beta) == pytest.approx(0.25) and len(list(target.parameters())) == 1


@pytest.mark.torch
def test_a_functional_call_uses_the_scales_of_its_state_dict():
    import torch

    source, target = MBDFDetector(*ARGUMENTS, **SCALES), MBDFDetector(*ARGUMENTS)
    inputs = tuple(map(torch.as_tensor, FLAT))
    found = torch.func.functional_call(target, source.state_dict(), inputs)
    torch.testing.assert_close(found, source(*inputs))
    assert_scales(target, dict.fromkeys(SCALES, 1))

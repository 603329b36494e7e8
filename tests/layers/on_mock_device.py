"""Every kind of layer on a machine with an accelerator. `test_devices.py` runs this file.

With "mockmps", Sionna stays on the CPU, as on a Mac. With "mockcuda" it takes the accelerator.
"""

import copy
import pickle
from unittest import mock

import mock_device
import numpy as np
import pytest
import torch
from kinds import (
    ARGUMENTS,
    BLOCK,
    FLAT,
    GRID,
    KINDS,
    Kind,
    detector,
    flat,
    gaussian,
    ldpc,
    model_of,
)
from mock_device import DEVICE
from numpy.testing import assert_allclose
from stored_kinds import KINDS_0_2, KINDS_0_3
from support import default_engine, tensor, to_numpy
from torch._subclasses import FakeTensorMode

from sionna_mbdf import IterativeReceiver, MBDFDetector, backend, nr, ofdm
from sionna_mbdf.layers import engine

# isort: split
import keras
from sionna.phy import config
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter, TBDecoder
from sionna.phy.ofdm import ResourceGrid

MAC = "mps" in DEVICE
on_mac = pytest.mark.skipif(not MAC, reason="for the other machine")
on_cuda = pytest.mark.skipif(MAC, reason="for the other machine")


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    if not MAC:
        monkeypatch.setattr(type(config), "available_devices", ["cpu", DEVICE])
        monkeypatch.setattr(type(config), "torch_rng", lambda *_: torch.Generator().manual_seed(1))
        monkeypatch.setattr(config, "_device", DEVICE)
        generator = torch.Generator
        monkeypatch.setattr(torch, "Generator", lambda device=None: generator())


def inputs(name, device):
    return [tensor(x).to(device) for x in KINDS[name].inputs]


def devices(*tensors):
    return {str(x.device) for x in keras.tree.flatten(tensors)}


def with_gradient(layer, name, device):
    """The output, followed by the gradients of the weights."""
    output = keras.tree.flatten(layer(*inputs(name, device)))
    if KINDS[name].has_beta:
        output += torch.autograd.grad(output[0].tanh().sum(), list(layer.parameters()))
    return output


@on_mac
@pytest.mark.parametrize("name", KINDS)
def test_a_layer_stays_with_sionna_on_the_cpu(name):
    layer = KINDS[name].build(0.5)
    found = with_gradient(layer, name, "cpu")
    assert devices(found, list(layer.parameters())) == {layer.device} == {"cpu"}
    assert np.isfinite(flat(found)).all()
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_allclose(
            flat(other(*inputs(name, DEVICE))), flat(layer(*KINDS[name].inputs)), 1e-3, 1e-4
        )


@on_mac
def test_weights_in_double_precision_are_set_read_and_loaded(tmp_path):
    layer, fresh = (detector(1.0, precision="double", train_noise_scale=True) for _ in "ab")
    layer.beta, layer.noise_scale = 0.75, 2.0
    model_of(layer, KINDS["detector"]).save_weights(tmp_path / "a.weights.h5")
    model_of(fresh, KINDS["detector"]).load_weights(tmp_path / "a.weights.h5")
    assert_allclose(to_numpy(fresh.beta), 0.75, 1e-12)
    assert_allclose([to_numpy(fresh.noise_scale), fresh.get_config()["noise_scale"]], 2, 1e-12)


@on_mac
def test_the_command_trains(tmp_path):
    from sionna_mbdf import cli, studies

    link = ["--streams", "2", "--modulation", "qpsk", "--snr", "10", "--evm", "0.2"]
    cli.main(["train", *link, "--steps", "2", "--output", str(tmp_path)])
    (path,) = (x for x in tmp_path.glob("train-*.json") if "-test-" not in x.name)
    assert studies.load_detector(path).beta.is_cpu


@on_cuda
@pytest.mark.parametrize("name", KINDS)
def test_the_tensor_engine_computes_where_its_inputs_are(name):
    layer = KINDS[name].build(0.5)
    assert devices(list(layer.parameters())) <= {layer.device} == {DEVICE}
    with default_engine("tensor"):
        there = with_gradient(layer, name, DEVICE)
    here = with_gradient(layer, name, "cpu")
    assert (devices(there), devices(here[0])) == ({DEVICE}, {"cpu"})
    assert_allclose(flat(there), flat(here), rtol=1e-2, atol=2e-3)


@on_cuda
@pytest.mark.parametrize("name", [x for x in KINDS if "lattice" not in x and "sphere" not in x])
@default_engine("tensor")
def test_a_second_call_of_the_tensor_engine_copies_nothing(name):
    layer, given = KINDS[name].build(0.5), inputs(name, DEVICE)
    layer(*given)
    mock_device.copies.clear()
    layer(*given)
    assert [line for line in mock_device.copies if "sionna_mbdf" in line] == []


def pilot_grid():
    return ResourceGrid(3, 4, 30e3, 1, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0])


def slot_receiver(**options):
    users = PUSCHConfig(num_antenna_ports=2, num_layers=2, n_size_bwp=1, symbol_allocation=[0, 4])
    return nr.PUSCHReceiver(PUSCHTransmitter(users), **options)


def in_turn(_):
    """The receiver with Sionna's decoder, which makes it call its parts one after the other."""
    encoder = slot_receiver().tb_decoder.encoder
    return slot_receiver(tb_decoder=TBDecoder(encoder, 2), num_iter=2)


SLOT = KINDS["pusch"].inputs
NATIVE = (
    KINDS_0_2
    | KINDS_0_3
    | {
        "slot": Kind(lambda b: slot_receiver(beta=b), SLOT),
        "slot_in_turn": Kind(in_turn, SLOT),
        "grid_estimator": Kind(lambda _: ofdm.AdaptiveEstimator(pilot_grid()), GRID[:1]),
        "interpolator": Kind(
            lambda _: ofdm.AdaptiveInterpolator(pilot_grid()),
            [gaussian(3, 1, 2, 1, 2, 4), np.float32(0.1)],
        ),
    }
)
# The most operations on the accelerator for a call, and for one with a loss and its gradients. The
# estimators and the adaptive layers have no native gradient.
MOST_OPERATIONS = {
    **dict.fromkeys(["detector", "published", "ofdm", "ofdm_prior", "ofdm_mixed"], (30, 60)),
    **dict.fromkeys(["ldpc", "transport", "decoder", "vblast", "slot", "pusch_users"], (30, 30)),
    **dict.fromkeys(["pusch", "custom", "iterative_ldpc"], (30, 60)),
    **dict.fromkeys(["adaptive", "tracking", "estimator", "grid_estimator"], (30, None)),
    "interpolator": (30, None),
    "slot_in_turn": (60, 60),
    "per_iteration": (100, 200),
    "iterative_conv": (200, 200),  # with Sionna's interleaver, which stays on the accelerator
}


def step(function, given, sources=()):
    """The outputs with the gradients for `sources`, and the operations without and with those."""
    mock_device.operations.clear()
    outputs = keras.tree.flatten(function(*given))
    forward = mock_device.operations.total()
    if sources and outputs[0].requires_grad:
        outputs += torch.autograd.grad(outputs[0].tanh().sum(), sources)
    return outputs, forward, mock_device.operations.total()


@on_cuda
@pytest.mark.parametrize("name", MOST_OPERATIONS)
def test_the_kernels_serve_the_accelerator_in_few_operations(name, monkeypatch):
    kind, (most_in_a_call, most_in_a_step) = NATIVE[name], MOST_OPERATIONS[name]

    def run(device):
        monkeypatch.setattr(config, "_device", device)
        layer, given = kind.build(0.5), [tensor(x).to(device) for x in kind.inputs]
        sources = list(layer.parameters()) if most_in_a_step else []
        if most_in_a_step and name != "pusch":  # whose `y` passes through the estimator
            sources.append(given[0].requires_grad_())
        layer(*given)  # the first call copies constants
        return step(layer, given, sources)

    (expected, *_), (found, in_a_call, in_a_step) = run("cpu"), run(DEVICE)
    assert (devices(found), devices(expected)) == ({DEVICE}, {"cpu"})
    assert_allclose(flat(found), flat(expected), rtol=1e-5, atol=1e-6)
    assert 0 < in_a_call <= most_in_a_call
    assert in_a_step <= (most_in_a_step or most_in_a_call)


@on_cuda
def test_a_gradient_that_no_kernel_has_is_taken_on_the_accelerator():
    layer = KINDS["adaptive"].build(0.5)
    there, here = (with_gradient(layer, "adaptive", device) for device in (DEVICE, "cpu"))
    assert devices(there) == {DEVICE}
    assert_allclose(flat(there), flat(here), rtol=1e-3, atol=1e-4)


@on_cuda
def test_a_part_of_the_users_stays_on_the_accelerator():
    seen = []

    class Ordering(keras.Layer):
        def call(self, h, s):
            seen.append(str(h.device))
            return h.abs().sum(-2).argsort(-1)[..., None, :]

    mine = detector(0.5, ordering=Ordering(), num_branches=1)
    output = IterativeReceiver(mine, ldpc(), None, 2)(*(tensor(x).to(DEVICE) for x in BLOCK))
    assert devices(output) == set(seen) - {"meta"} == {DEVICE}


@on_cuda
@pytest.mark.parametrize("name", ["detector", "ofdm"])
def test_a_huge_batch_stays_on_the_accelerator_of_a_small_host(name, monkeypatch):
    layer, given = KINDS[name].build(0.5), inputs(name, DEVICE)

    def stays(fewest_vectors, threads=2, gradients=False, layer=layer):
        monkeypatch.setattr(engine, "_GPU_FEWEST_VECTORS", fewest_vectors)
        monkeypatch.setattr(backend, "num_threads", lambda: threads)
        mock_device.operations.clear()
        with torch.set_grad_enabled(gradients):
            layer(*given)
        return mock_device.operations.total() > 500

    assert stays(3)
    assert not stays(given[0].numel() // 2 + 1)
    assert not stays(3, threads=8)
    assert not stays(3, gradients=True)
    assert name == "ofdm" or not stays(3, layer=detector(0.5, engine="native"))


@on_cuda
@pytest.mark.parametrize("name", ["detector", "ldpc", "iterative_ldpc", "slot"])
def test_a_compiled_link_runs_the_kernels_without_a_break(name):
    """Dynamo cannot read the mock's tensors, so it traces with fake ones of the same device."""
    layer, graphs = NATIVE[name].build(0.5), []
    given, weights = [tensor(x).to(DEVICE) for x in NATIVE[name].inputs], list(layer.parameters())
    with FakeTensorMode():
        fakes = [torch.empty(x.shape, dtype=x.dtype, device=DEVICE) for x in given]

    def keep(graph, _):
        graphs.append(graph.graph)
        return lambda *_: [None]

    with mock.patch.object(type(layer), "parameters", lambda _: []), torch.no_grad():
        torch.compile(layer, fullgraph=True, backend=keep)(*fakes)
    (node,) = (x for graph in graphs for x in graph.nodes if "operator" in x.name)

    def operator(*inputs):
        return node.target(*node.args[:2], list(inputs), {}, weights)

    sources = [given[0].requires_grad_(), *weights] if name in ("detector", "ldpc") else []
    (expected, *_), (found, _, count) = (step(f, given, sources) for f in (layer, operator))
    assert devices(found, node.meta["example_value"]) == {DEVICE}
    assert_allclose(flat(found), flat(expected), rtol=1e-5, atol=1e-6)
    assert count <= 100


@on_cuda
def test_a_constant_from_inference_serves_a_gradient():
    x = torch.ones(2, device=DEVICE, requires_grad=True)
    with torch.inference_mode():
        backend.constant([3.0, 4.5], "float32", x)
    (x * backend.constant([3.0, 4.5], "float32", x)).sum().backward()
    assert x.grad.tolist() == [3.0, 4.5]


@on_cuda
@pytest.mark.parametrize(("given", "other"), [("cpu", DEVICE), (DEVICE, "cpu")])
@pytest.mark.parametrize("name", ["detector", "ofdm", "adaptive", "iterative_conv", "sic", "ldpc"])
def test_the_argument_device_moves_weights_and_inputs(name, given, other):
    first = KINDS[name].build(0.5)
    layer = type(first).from_config(first.get_config() | {"device": given})
    found = with_gradient(layer, name, other)
    assert devices(found[0], layer(*KINDS[name].inputs)) == {layer.device} == {given}
    if name in ("detector", "adaptive"):  # the others are given their detector
        assert devices(found) == {given}
    assert "device" not in layer.get_config()


@on_cuda
def test_moving_a_layer_changes_its_device():
    layer = MBDFDetector(*ARGUMENTS, device=torch.device(mock_device.NAME))
    assert devices(layer(*FLAT)) == {DEVICE}
    assert devices(layer.to("cpu")(*FLAT), layer.beta) == {layer.device} == {"cpu"}


@on_cuda
def test_sionnas_decoder_on_the_accelerator_serves_inputs_on_the_cpu():
    receiver = IterativeReceiver(detector(0.5, device="cpu"), ldpc(), None, 2)
    y, h, s = map(tensor, BLOCK)
    (slope,) = torch.autograd.grad(receiver(y.requires_grad_(), h, s).sum(), y, create_graph=True)
    assert_allclose(
        to_numpy(slope), to_numpy(torch.autograd.grad(receiver(y, h, s).sum(), y)[0]), 1e-2, 1e-3
    )

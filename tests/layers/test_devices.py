"""The argument `device`, and machines with an accelerator, as far as mocks can show them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from kinds import ARGUMENTS, FLAT, KINDS, Kind, detector, flat
from numpy.testing import assert_allclose, assert_array_equal
from stored_kinds import KINDS_0_2
from support import default_engine, draw, tensor

from sionna_mbdf import MBDFDetector, backend


@pytest.mark.parametrize("name", KINDS)
def test_every_layer_takes_a_device(name):
    layer = KINDS[name].build(0.5)
    kind, config = type(layer), layer.get_config()
    placed = kind.from_config(config | {"device": "cpu"})
    assert (layer.device, placed.device, placed.get_config()) == ("cpu", "cpu", config)
    with pytest.raises((ValueError, TypeError), match=r"device must be one of 'cpu'.*'cuda:7'"):
        kind.from_config(config | {"device": "cuda:7"})
    with pytest.raises(AttributeError, match="device='cuda:0'"):
        placed.device = "cuda:0"


def test_a_subclass_keeps_a_device_of_its_own():
    class Mine(MBDFDetector):
        def __init__(self, device):
            super().__init__(*ARGUMENTS)
            self.device = self._device = device

    layer = Mine(device="radio")
    assert layer.device == "radio"
    assert_array_equal(flat(layer(*FLAT)), flat(MBDFDetector(*ARGUMENTS, device="cpu")(*FLAT)))


@pytest.mark.parametrize("name", ["detector", "ofdm", "decoder"])
def test_arrays_in_the_other_byte_order(name):
    layer, inputs = KINDS[name].build(0.5), KINDS[name].inputs
    swapped = [x.astype(x.dtype.newbyteorder()) for x in inputs]
    assert_array_equal(flat(layer(*swapped)), flat(layer(*inputs)))


@pytest.mark.torch
@pytest.mark.slow
@pytest.mark.parametrize("device", ["mockcuda", "mockmps"])
def test_on_a_mock_accelerator(device):
    tests = Path(__file__).with_name("on_mock_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "mock_device", tests]
    variables = os.environ | {"MOCK_DEVICE": device}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def tf(monkeypatch):
    """TensorFlow, which claims to see a GPU."""
    tf = pytest.importorskip("tensorflow")
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: ["a GPU"])
    return tf


def traced(tf, layer, inputs, xla=False):
    function = tf.function(lambda *x: layer(*x), jit_compile=xla)
    return function.get_concrete_function(*map(tensor, inputs)).graph


def is_native(graph):
    return "XlaCallModule" in str(graph.as_graph_def())


@pytest.mark.tensorflow
def test_beside_a_gpu_xla_is_native_only_if_it_is_called_on_the_cpu(tf):
    layer, pinned = detector(1.0, engine="native"), detector(1.0, device="cpu")
    with pytest.raises(ValueError, match=r"XLA cannot call host code on a GPU.*jit_compile=False"):
        traced(tf, layer, FLAT, xla=True)
    with tf.device("CPU"):
        assert all(is_native(traced(tf, x, FLAT, xla=True)) for x in (layer, pinned))
    # XLA ignores a device inside its function, and would compile the kernel's call for the GPU.
    assert not is_native(traced(tf, pinned, FLAT, xla=True))
    with pytest.raises(ValueError, match="XLA cannot call host code on a GPU"):
        traced(tf, lambda *x: on_cpu(tf, layer, *x), FLAT, xla=True)


def on_cpu(tf, layer, *inputs):
    with tf.device("CPU"):
        return layer(*inputs)


def placed(graph, on_cpu=False):
    """Each operation that computes, and whether it is kept on the CPU."""
    for op in graph.get_operations():
        stays = on_cpu or "CPU" in op.device
        if "PartitionedCall" in op.type:
            yield from placed(graph._functions[op.get_attr("f").name].graph, stays)
        elif op.type not in ("Const", "Placeholder", "NoOp"):
            yield op.type, stays


@pytest.mark.tensorflow
@pytest.mark.parametrize(
    "name", ["detector", "published", "ofdm", "ldpc", "transport", "decoder", "pusch", "slot"]
)
def test_beside_a_gpu_a_graph_leaves_it_few_operations(tf, name):
    kind = KINDS["pusch" if name == "slot" else name]
    layer, inputs = kind.build(0.5), list(map(tensor, kind.inputs))
    if name == "slot":
        layer.return_llrs = False

    def step(*inputs):
        with tf.GradientTape() as tape:
            outputs = tf.nest.flatten(layer(*inputs))
            loss = tf.reduce_sum(tf.tanh(outputs[0]))
        return outputs + [x for x in tape.gradient(loss, layer.weights) if x is not None]

    function = tf.function(step)
    operations = list(placed(function.get_concrete_function(*inputs).graph))
    assert {stays for kind, stays in operations if kind == "XlaCallModule"} == {True}
    assert sum(not stays for _, stays in operations) <= 100
    with tf.device("CPU"):
        assert_allclose(flat(function(*inputs)), flat(step(*inputs)), rtol=1e-5, atol=1e-6)


@pytest.mark.tensorflow
def test_beside_a_gpu_a_graph_runs_a_whole_iterative_receiver_on_the_cpu(tf):
    kind = KINDS["iterative_ldpc"]
    operations = list(placed(traced(tf, kind.build(0.5), kind.inputs)))
    assert ("XlaCallModule", True) in operations
    assert {kind for kind, stays in operations if not stays} <= {"Identity", "ReadVariableOp"}


@pytest.mark.tensorflow
def test_beside_a_gpu_a_graph_keeps_a_huge_batch_there(tf, monkeypatch):
    def graph(size, threads):
        monkeypatch.setattr(backend, "num_threads", lambda: threads)
        specs = [tf.TensorSpec([size, *x.shape[1:]], x.dtype) for x in FLAT]
        return tf.function(lambda *x: layer(*x)).get_concrete_function(*specs).graph

    layer = detector(1.0)
    assert not is_native(graph(2**17, 2))
    assert all(is_native(graph(*case)) for case in [(2**16, 2), (2**17, 8), (None, 2)])


@pytest.mark.tensorflow
@pytest.mark.slow
def test_on_a_second_device():
    tests = Path(__file__).with_name("on_second_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "on_second_device", tests]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def large_int32(graph):
    """The operations on more than a shape's worth of int32, which a GPU would leave to the host."""
    for function in graph._functions.values():
        yield from large_int32(function.graph)
    for op in graph.get_operations():
        if any(x.dtype == "int32" and x.shape.rank > 1 for x in op.outputs):
            yield op.type


@pytest.mark.tensorflow
@pytest.mark.parametrize("name", ["ofdm_prior", "published", "survivors", "custom", "indices"])
@default_engine("tensor")
def test_beside_a_gpu_a_graph_has_no_arithmetic_in_int32(tf, name):
    indices = Kind(lambda b: MBDFDetector("symbol", "maxlog", 2, "qam", 4, None, True), FLAT)
    kind = (KINDS_0_2 | {"indices": indices})[name]
    layer = kind.build(0.5)
    function = tf.function(lambda *x: layer(*x)).get_concrete_function(*map(tensor, kind.inputs))
    # Given orders and returned indices are int32, and are only moved.
    moves = {"Identity", "IdentityN", "Reshape", "Transpose", "StridedSlice", "BroadcastTo"}
    assert set(large_int32(function.graph)) - moves <= {"Const", "Cast", "TopKV2"}
    found = function(*map(tensor, kind.inputs))
    with tf.device("CPU"):
        expected = layer(*kind.inputs)
    assert found.dtype == expected.dtype
    assert_allclose(found, expected, atol=1e-3)


@pytest.mark.tensorflow
def test_beside_a_gpu_a_path_may_fill_all_32_bits_of_a_word(tf):
    layer = MBDFDetector("bit", "app", 4, "qam", 8, num_stages=2, engine="tensor")
    inputs = draw(16, num_bits=8, snr_db=25).inputs
    with tf.device("CPU"):
        expected = layer(*inputs)
    assert_array_equal(layer(*inputs), expected)

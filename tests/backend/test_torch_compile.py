"""Layers under `torch.compile` and `torch.func`, against the same layers called eagerly."""

import numpy as np
import pytest
from kinds import ARGUMENTS, FLAT, KINDS
from numpy.testing import assert_allclose
from support import draw, gradients, runner, tensor, to_numpy

from sionna_mbdf import MBDFDetector, backend

# isort: split
from sionna.phy.mapping import Constellation

pytestmark = pytest.mark.torch


@pytest.fixture(autouse=True)
def torch():
    torch = pytest.importorskip("torch")
    torch.compiler.reset()
    yield torch
    torch.compiler.set_stance("default")


@pytest.fixture
def whole(torch):
    return lambda f: torch.compile(f, fullgraph=True, backend="aot_eager")  # needs no C++ compiler


@pytest.mark.parametrize("name", ["detector", "ofdm_prior", "iterative_ldpc", "adaptive", "sic"])
def test_a_layer_does_not_break_the_graph(name, torch, whole):
    layer = KINDS[name].build(0.5)
    function = whole(lambda *inputs: 2 * layer(*inputs))
    with torch.no_grad():
        for size in (3, 2):  # the second makes the batch size symbolic
            inputs = [x[:size] for x in KINDS[name].inputs]
            assert_allclose(runner(function)(*inputs), 2 * runner(layer)(*inputs), atol=1e-5)


def test_one_graph_serves_all_batch_sizes_and_follows_the_options(torch, whole):
    layer = KINDS["iterative_conv"].build(0.5)
    function, inputs = whole(layer), [np.tile(x.T, 5).T for x in KINDS["iterative_conv"].inputs]
    with torch.no_grad():
        for size in range(2, 15):
            assert runner(function)(*(x[:size] for x in inputs)).shape == (size, 2, 20)
        layer.return_all = True
        assert len(function(*map(tensor, inputs))) == 2


def test_gradients_pass_through_a_whole_graph(torch, whole, monkeypatch):
    monkeypatch.setattr(backend, "torch_kernel", lambda function, key: function)
    detector = MBDFDetector(*ARGUMENTS, train_noise_scale=True)

    def loss(y, h, s):
        return detector(y, h=h, s=s).tanh().sum()

    function = whole(loss)
    for beta in (0.9, 0.6):
        detector.beta = beta
        pairs = [gradients(f, FLAT, detector.weights) for f in (function, loss)]
        for found, expected in zip(*pairs, strict=True):
            assert abs(expected).max() > 0
            assert_allclose(found, expected, atol=1e-5)


def test_gradients_reach_tensors_that_the_layer_does_not_own(torch, monkeypatch):
    monkeypatch.setattr(backend, "torch_kernel", lambda function, key: function)
    points = tensor(draw(num_bits=2).points).requires_grad_()
    detector = MBDFDetector(
        "bit", "app", 2, constellation=Constellation("custom", 2, points=points)
    )
    found, expected = (
        torch.autograd.grad(f(*map(tensor, FLAT)).tanh().sum(), points)[0]
        for f in (torch.compile(detector, backend="aot_eager"), detector)
    )
    assert_allclose(to_numpy(found), to_numpy(expected), atol=1e-5)


def test_function_transforms(torch):
    detector = MBDFDetector(*ARGUMENTS, beta=0.9)
    y, h, s = map(tensor, FLAT)

    def loss(scale):
        return detector(scale * y, h, s).tanh().sum()

    one = torch.ones((), requires_grad=True)
    (slope,) = torch.autograd.grad(loss(one), one, create_graph=True)
    (curvature,) = torch.autograd.grad(slope, one)
    assert_allclose(to_numpy(torch.func.grad(loss)(one)), to_numpy(slope), rtol=1e-3)
    assert_allclose(to_numpy(torch.func.jacfwd(loss)(one)), to_numpy(slope), rtol=1e-3)
    assert_allclose(to_numpy(torch.func.hessian(loss)(one)), to_numpy(curvature), rtol=1e-3)
    assert_allclose(to_numpy(torch.vmap(detector)(y, h, s)), to_numpy(detector(y, h, s)), atol=1e-4)

"""On PyTorch every layer is a module like any other, also inside a parent."""

import copy
import json
import re

import numpy as np
import pytest
from kinds import ARGUMENTS, FLAT, KINDS, PACKET
from numpy.testing import assert_allclose, assert_array_equal
from support import tensor, to_numpy

from sionna_mbdf import DecisionDirectedDetector, MBDFDetector

# isort: split
import keras
from sionna.phy import Block

pytestmark = pytest.mark.torch
WITH_BETA = [name for name, kind in KINDS.items() if kind.has_beta]


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


class Link(Block):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def call(self, *inputs):
        return self.layer(*inputs)


def outputs(module, name):
    found = keras.tree.flatten(module(*map(tensor, KINDS[name].inputs)))
    return np.concatenate([to_numpy(x).ravel() for x in found])


@pytest.mark.parametrize("name", KINDS)
def test_moving_changes_no_result(name, torch):
    link = Link(KINDS[name].build(0.5))
    expected = outputs(link, name)
    assert link.to("cpu").float().eval().train() is link
    assert_array_equal(outputs(link, name), expected)
    link.to("meta")
    assert all(weight.value.is_meta for weight in link.layer.weights)


@pytest.mark.parametrize("name", WITH_BETA)
def test_a_parent_trains_saves_and_loads_beta(name, torch):
    link, fresh = (Link(KINDS[name].build(beta)) for beta in (0.5, 1.0))
    keys = list(link.state_dict())
    assert keys == list(fresh.state_dict())
    assert len([key for key in keys if "_torch_params" in key]) == len(link.layer.weights)
    assert not re.search(r"_\d|/", "".join(keys))
    before, optimizer = outputs(link, name), torch.optim.Adam(link.parameters(), 0.1)
    link(*map(tensor, KINDS[name].inputs)).tanh().sum().backward()
    optimizer.step()
    assert abs(outputs(link, name) - before).max() > 1e-3
    fresh.load_state_dict(link.state_dict())
    assert_allclose(outputs(fresh, name), outputs(link, name), atol=1e-5)
    assert_allclose(outputs(copy.deepcopy(link), name), outputs(link, name), atol=1e-4)


@pytest.mark.parametrize("name", ["detector", "published", "ofdm", "adaptive"])
def test_hard_output_becomes_an_array_as_it_is(name, engine):
    soft = KINDS[name].build(0.5)
    config = json.dumps(soft.get_config()).replace('"hard_out": false', '"hard_out": true')
    hard = type(soft).from_config(json.loads(config))
    assert soft(*KINDS[name].inputs).requires_grad
    assert set(np.unique(hard(*KINDS[name].inputs).numpy())) == {0, 1}


def test_parameters_that_pytorch_replaces_are_the_ones_in_use(torch):
    source, target = (Link(MBDFDetector(*ARGUMENTS, beta=beta)) for beta in (0.5, 1.0))
    inputs, expected = tuple(map(tensor, FLAT)), outputs(source, "detector")
    found = torch.func.functional_call(target, source.state_dict(), inputs)
    assert_array_equal(to_numpy(found).ravel(), expected)
    assert_array_equal(to_numpy(target.layer.beta), 1)
    target.to("meta").load_state_dict(source.state_dict(), assign=True)
    assert_array_equal(outputs(target, "detector"), expected)
    assert_allclose(outputs(target.double(), "detector"), expected, atol=1e-5)


def test_the_weights_of_a_users_keras_layer_have_stable_keys(torch):
    class Scaled(keras.layers.Layer):
        def __init__(self, gain):
            super().__init__()
            self.inner = MBDFDetector(*ARGUMENTS, beta=gain)
            self.gain = self.add_weight(shape=(), initializer=keras.initializers.Constant(gain))

        def call(self, y, h, s):
            return self.gain * self.inner(y, h, s)

    source, target = (
        Link(DecisionDirectedDetector(Scaled(gain), "bit", 2, "qam", 2)) for gain in (0.5, 1.0)
    )
    target.load_state_dict(source.state_dict())
    assert_array_equal(*(to_numpy(x(*map(tensor, PACKET))) for x in (source, target)))


def test_hooks_see_the_call(torch):
    detector, seen = MBDFDetector(*ARGUMENTS), []
    detector.register_forward_hook(lambda module, inputs, output: seen.append(output))
    assert detector(*FLAT) is seen[0]

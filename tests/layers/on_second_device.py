"""Layers whose inputs and weights are on another device of TensorFlow. `test_devices.py` runs this.

A second logical CPU stands for the GPU. It must be made before TensorFlow starts.
"""

import pytest
import tensorflow as tf

tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)
DEVICE = "/job:localhost/replica:0/task:0/device:CPU:1"


@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize("name", ["detector", "ofdm", "ldpc", "transport", "iterative_ldpc"])
def test_results_and_gradients_return_to_the_device(name, graph, monkeypatch):
    from kinds import KINDS, flat
    from numpy.testing import assert_allclose

    from sionna_mbdf import backend

    def run(device):
        def step(*inputs):
            with tf.GradientTape() as tape:
                tape.watch(inputs[0])
                outputs = tf.nest.flatten(layer(*inputs))
                loss = tf.reduce_sum(tf.tanh(outputs[0]))
            gradients = tape.gradient(loss, [inputs[0], *layer.weights])
            return outputs + [x for x in gradients if x is not None]

        with tf.device(device):
            layer = KINDS[name].build(0.5)
            return (tf.function(step) if graph else step)(*map(tf.identity, KINDS[name].inputs))

    expected = run("CPU:0")
    monkeypatch.setattr(backend, "on_gpu", lambda x: not x.device.endswith("CPU:0"))
    found = run(DEVICE)
    assert {x.device for x in found} == {DEVICE}
    assert_allclose(flat(found), flat(expected), rtol=1e-5, atol=1e-6)

"""β learns in the training loops of both frameworks, and the layer runs in Sionna's `sim_ber`."""

import json
import subprocess
import sys

import keras
import numpy as np
import pytest
from sionna.phy.utils import sim_ber
from support import bit_information, draw, gaussian, runner, tensor, to_numpy

from sionna_mbdf import MBDFDetector, backend

EVM, STEPS = 0.15, 60


def distorted(batch, seed):
    """A 2×2 link whose best β is near 1 − EVM²."""
    link = draw(batch, 2, 2, snr_db=35, seed=seed)
    distortion = EVM * gaussian(np.random.default_rng(seed + 100), batch, 2, 1)
    return link._replace(y=link.y + (link.h @ distortion)[..., 0])


def new_detector():
    return MBDFDetector("bit", "app", 2, "qam", 4, list_weight=1.0)


def check_learning(detector, fit):
    """From β = 1 and from 0.65, `fit()` must gain on fresh draws and end near the best β."""
    test = distorted(4000, seed=1)
    for start in (1.0, 0.65):
        detector.beta = start
        before = bit_information(runner(detector)(*test.inputs), test.bits)
        path = np.array(fit())
        assert len(path) == STEPS and np.all((path >= 0) & (path <= 1))
        # One branch suffices: a branch whose paths no longer win gets no gradient.
        assert np.any((1 - path[-1] > EVM**2 / 2) & (1 - path[-1] < EVM**2 * 2))
        assert bit_information(runner(detector)(*test.inputs), test.bits) > before + 0.02


def batches():
    link = distorted(256 * STEPS, seed=2)
    parts = [np.split(x, STEPS) for x in (link.bits, *link.inputs)]
    return [[tensor(x) for x in batch] for batch in zip(*parts, strict=True)]


@pytest.mark.tensorflow
@pytest.mark.slow
def test_gradient_tape_under_xla():
    import tensorflow as tf

    detector, optimizer = new_detector(), keras.optimizers.Adam(0.03)

    @tf.function(jit_compile=True)
    def step(bits, y, h, s):
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(bits, detector(y, h, s)))
        variables = detector.trainable_variables
        optimizer.apply(tape.gradient(loss, variables), variables)
        return detector.beta

    def fit():
        for variable in optimizer.variables[2:]:
            variable.assign(tf.zeros_like(variable))
        return [step(*batch).numpy() for batch in batches()]

    check_learning(detector, fit)


@pytest.mark.slow
def test_model_fit():
    detector, link = new_detector(), distorted(256 * STEPS, seed=2)
    inputs = [keras.Input(x.shape[1:], dtype="complex64") for x in link.inputs]
    model = keras.Model(inputs, detector(*inputs))
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(0.03), loss, jit_compile=not backend.TORCH)
    assert model.jit_compile is not backend.TORCH

    def fit():
        path = []
        record = keras.callbacks.LambdaCallback(
            on_train_batch_end=lambda batch, logs: path.append(to_numpy(detector.beta))
        )
        for variable in model.optimizer.variables[2:]:
            variable.assign(keras.ops.zeros_like(variable))
        x, bits = [v.astype("complex64") for v in link.inputs], link.bits.astype("float32")
        model.fit(x, bits, batch_size=256, shuffle=False, verbose=0, callbacks=[record])
        return path

    check_learning(detector, fit)


@pytest.mark.torch
def test_torch_optim():
    import torch

    detector = new_detector()

    def fit():
        optimizer, path = torch.optim.Adam(detector.parameters(), 0.03), []
        for bits, *inputs in batches():
            optimizer.zero_grad()
            torch.nn.functional.binary_cross_entropy_with_logits(detector(*inputs), bits).backward()
            optimizer.step()
            path.append(to_numpy(detector.beta))
        return path

    check_learning(detector, fit)


MIRRORED = """
import json, sys
import tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
import sionna_mbdf, keras, numpy as np

data = np.load(sys.argv[1])
strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
with strategy.scope():
    detector = sionna_mbdf.MBDFDetector("bit", "app", 2, "qam", 4, list_weight=1.0, beta=0.65)
    inputs = [keras.Input(data[name].shape[1:], dtype="complex64") for name in "yhs"]
    model = keras.Model(inputs, detector(*inputs))
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile(keras.optimizers.SGD(0.1), loss, jit_compile=False)
x = [data[name].astype("complex64") for name in "yhs"]
model.fit(x, data["bits"].astype("float32"), batch_size=128, shuffle=False, verbose=0)
copies = strategy.experimental_local_results(detector.trainable_variables[0].value)
print(json.dumps([copy.numpy().tolist() for copy in copies]))
"""


@pytest.mark.tensorflow
@pytest.mark.slow
def test_two_mirrored_devices_take_the_steps_of_one(tmp_path):
    link = distorted(256, seed=3)
    np.savez(tmp_path / "link.npz", **link._asdict())
    command = [sys.executable, "-c", MIRRORED, tmp_path / "link.npz"]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    detector = new_detector()
    detector.beta = 0.65
    (weight,) = detector.trainable_variables
    start = weight.numpy()
    for rows in (slice(128), slice(128, None)):

        def loss(rows=rows):
            llr = detector(*(x[rows] for x in link.inputs))
            return keras.ops.mean(keras.ops.softplus(tensor(1 - 2 * link.bits[rows]) * llr))

        weight.assign_sub(0.1 * backend.value_and_gradients(loss, [weight])[1][0])
    first, second = json.loads(process.stdout)
    assert first == second and np.abs(weight.numpy() - start).min() > 1e-3
    np.testing.assert_allclose(first - start, weight.numpy() - start, rtol=1e-2)


def test_sim_ber_gives_the_closed_form():
    from sionna.phy.channel import FlatFadingChannel
    from sionna.phy.mapping import BinarySource, Mapper

    source, mapper = BinarySource(), Mapper("qam", 2)
    channel = FlatFadingChannel(1, 1, return_channel=True)
    detector = MBDFDetector("bit", "app", 1, "qam", 2)

    def link(batch_size, ebno_db):
        bits, no = source([batch_size, 2]), 10 ** (-ebno_db / 10) / 2
        y, h = channel(mapper(bits), no)
        return bits, detector(y, h, keras.ops.reshape(no, (1, 1)))[:, 0]

    mode = {} if backend.TORCH else {"graph_mode": "graph"}
    ber, _ = sim_ber(link, tensor([0, 7]), 20000, 2, soft_estimates=True, verbose=False, **mode)
    ebno = 10 ** (np.array([0, 7]) / 10)
    np.testing.assert_allclose(to_numpy(ber), (1 - np.sqrt(ebno / (1 + ebno))) / 2, rtol=0.06)

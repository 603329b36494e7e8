"""What β means, and that a plain training loop finds it."""

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import oracle
from sionna.phy.fec.conv import ConvEncoder
from sionna.phy.mapping import Constellation, qam
from sionna.phy.mimo import MaximumLikelihoodDetector, StreamManagement
from sionna.phy.ofdm import ResourceGrid
from support import (
    bit_information,
    draw,
    gaussian,
    gaussian_prior,
    gradients,
    runner,
    tensor,
    to_numpy,
)

import sionna_mbdf as mbdf
from sionna_mbdf import MBDFDetector, backend
from sionna_mbdf.mbdf import equations

EVMS = np.array([0.035, 0.08, 0.125, 0.175])


def distorted(batch, evm, seed, **options):
    link = draw(batch, seed=seed, **options)
    error = evm * gaussian(np.random.default_rng([seed, 1]), *link.symbols.shape)
    return link._replace(y=link.y + np.einsum("nmk,nk->nm", link.h, error))


def told(link, evm):
    """The inputs for a detector that knows the distortion."""
    return link.y, link.h, link.s + (link.h * evm**2) @ link.h.conj().swapaxes(1, 2)


def errors(detector, link, inputs=None):
    return np.sum((runner(detector)(*(inputs or link.inputs)) > 0) != link.bits)


def descend(layer, batches, rate=0.02):
    """Adam on the cross-entropy. A batch is the bits and the layer's inputs."""
    optimizer, weights = keras.optimizers.Adam(rate), layer.trainable_variables

    def step(bits, *inputs):
        def loss():
            return keras.ops.mean(keras.ops.softplus((1 - 2 * bits) * layer(*inputs)))

        optimizer.apply(backend.value_and_gradients(loss, weights)[1], weights)

    step = backend.compiled(step, "eager" if backend.TORCH else "graph")
    for batch in batches:
        step(*map(tensor, batch))


def batches(steps, size, evm, run, **options):
    links = (distorted(size, evm, 1000 * (run + 1) + i, **options) for i in range(steps))
    return ((link.bits, *link.inputs) for link in links)


@pytest.mark.parametrize("shape", [(1, 4), (2, 4)])
def test_plain_feedback_has_the_exact_filters_for_a_beta_per_stream(engine, shape):
    link, order, beta = draw(40, snr_db=12), [2, 0, 3, 1], np.array([0.2, 1, 0.6, 0.9])
    options = {"num_candidates": 1, "ordering": [order] * shape[0], "hard_out": True}
    with pytest.warns() if shape[0] > 1 else np.errstate():  # of the repeated order
        detector = MBDFDetector(
            "symbol", "maxlog", 4, "qam", 4, beta=np.resize(beta, shape), **options
        )
    items = zip(*link.inputs, strict=True)
    expected = [oracle.decision_feedback(*item, link.points, order, beta) for item in items]
    assert_array_equal(runner(detector)(*link.inputs), expected)


@pytest.mark.parametrize(
    ("antennas", "streams", "options", "with_prior"),
    [
        (4, 4, {}, False),
        (4, 4, {"num_stages": 2}, True),
        (8, 8, {}, False),
        (4, 4, {"num_survivors": 8}, True),
        (16, 4, {}, False),
    ],
)
def test_beta_is_as_good_as_telling_the_evm(engine, antennas, streams, options, with_prior):
    evm = np.resize(EVMS, streams)
    link = distorted(
        2000 * antennas // streams**2 * 4, evm, 0, antennas=antennas, streams=streams, snr_db=26
    )
    prior = [gaussian_prior(link.bits, 3)] * with_prior
    arguments = "bit", "app", streams, "qam", 4
    found = runner(MBDFDetector(*arguments, beta=[1 - evm**2], **options))(*link.inputs, *prior)
    expected = runner(MBDFDetector(*arguments, **options))(*told(link, evm), *prior)
    wrong, least = (np.sum((llr > 0) != link.bits) for llr in (found, expected))
    assert least > 50 and wrong < 1.08 * least
    lost, least = (1 - bit_information(llr, link.bits) for llr in (found, expected))
    assert lost < 1.03 * least


def test_beta_per_stream_on_a_grid_with_mixed_modulations_and_a_shared_channel(engine):
    rng, evm = np.random.default_rng(0), np.array([0.3, 0.05])
    h = gaussian(rng, 20, 3, 2)
    x = np.stack([qam(m)[rng.integers(2**m, size=(20, 24))] for m in (2, 4)], 1)
    y = h @ (x + evm[:, None] * gaussian(rng, 20, 2, 24)) + 0.2 * gaussian(rng, 20, 3, 24)
    layout = ResourceGrid(2, 12, 30e3, 2), StreamManagement(np.ones((1, 2)), 1)
    options = {"list_weight": 0.0, "llr_clip": None}
    on_grid = mbdf.ofdm.MBDFDetector(
        "bit", "app", *layout, "qam", [2, 4], beta=[1 - evm**2], **options
    )
    found = on_grid(y.reshape(20, 1, 3, 2, 12), h.reshape(20, 1, 3, 2, 1, 1, 1), 0.0, 0.04)
    s = np.array([oracle.split_beta(each, 0.04 * np.eye(3), 1 - evm**2)[0] for each in h])
    plain = MBDFDetector("bit", "app", 2, "qam", [2, 4], **options)
    expected = runner(plain)(y.swapaxes(1, 2), h[:, None], s[:, None])
    for k, m in enumerate((2, 4)):
        assert_allclose(to_numpy(found[k]).reshape(20, 24, m), expected[:, :, k, :m], 1e-3, 1e-3)


@pytest.mark.parametrize("rows", [1, 3])
def test_the_gradient_of_a_beta_per_stream_is_its_difference_quotient(engine, rows):
    link, rng = distorted(30, 0.1, 0, streams=3, snr_db=20), np.random.default_rng(0)
    beta, signs = rng.uniform(0.8, 0.99, (rows, 3)), tensor(1.0 - 2 * link.bits, "double")
    detector = MBDFDetector("bit", "app", 3, "qam", 4, precision="double", beta=beta)

    def loss():
        with backend.scope():
            return keras.ops.mean(keras.ops.softplus(signs * detector(*link.inputs)))

    (weight,) = detector.trainable_variables
    (found,), start = gradients(loss, [], [weight]), to_numpy(weight.value).copy()
    step, ends = 1e-7 * rng.normal(size=beta.shape), []
    for sign in (1, -1):
        weight.assign(tensor(start + sign * step, "double"))
        ends.append(to_numpy(loss()))
    assert np.all(found != 0)
    assert np.sum(found * step) == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4)


def test_distortion_counts_as_noise_only_if_the_own_and_the_common_beta_are_near_one():
    beta, common = tensor([0.95, 0.95, 0.95, 0.8]), tensor([0.9, 0.86, 0.8, 0.95])
    assert_allclose(to_numpy(equations.noise_share(beta, common)), [0.95, 0.475, 0, 0], atol=1e-5)


@pytest.mark.parametrize("bad", [-0.1, 1.1, np.nan])
def test_one_entry_outside_the_range_is_refused(bad):
    with pytest.raises(ValueError, match=r"beta must lie in \[0, 1\]"):
        MBDFDetector("bit", "app", 2, "qam", 2, beta=[[0.9, bad]])


def test_the_shapes_of_beta():
    detector = MBDFDetector("bit", "app", 3, "qam", 2, num_branches=2, beta=np.ones((2, 3)))
    detector.beta = [[0.5, 0.6, 0.7]]
    again = MBDFDetector.from_config(detector.get_config())
    assert_allclose(to_numpy(again.beta), [[0.5, 0.6, 0.7]] * 2, atol=1e-6)
    with pytest.raises(ValueError, match=r"beta must be .* \[2\] or \[2, 3\] or \[1, 3\]"):
        MBDFDetector("bit", "app", 3, "qam", 2, num_branches=2, beta=np.ones(3))


@pytest.mark.parametrize(("run", "rate"), [(0, 0.02), (1, 0.02), (2, 0.02), (3, 0.01), (4, 0.05)])
def test_a_plain_loop_finds_the_evm(run, rate):
    test, detector = distorted(20000, 0.125, 0, snr_db=30), MBDFDetector("bit", "app", 4, "qam", 4)
    least = errors(detector, test, told(test, 0.125))
    descend(detector, batches(150, 256, 0.125, run, snr_db=30), rate)
    assert errors(detector, test) < 1.1 * least
    assert len(set(to_numpy(detector.beta))) == 4


def test_a_plain_loop_finds_the_bad_transmitter():
    test = distorted(20000, EVMS, 0, snr_db=28)
    detector = MBDFDetector("bit", "app", 4, "qam", 4, beta=np.ones((1, 4)))
    least = errors(detector, test, told(test, EVMS))
    descend(detector, batches(200, 2048, EVMS, 0, snr_db=28))
    assert errors(detector, test) < 1.05 * least
    assert_allclose((1 - to_numpy(detector.beta)[0]) ** 0.5, EVMS, atol=0.02)


@pytest.mark.parametrize(("streams", "snr_db"), [(4, 10), (4, 20), (8, 16)])
def test_a_plain_loop_does_no_harm_where_the_model_is_right(streams, snr_db):
    link = {"antennas": streams, "streams": streams, "snr_db": snr_db}
    test, detector = draw(10000, **link), MBDFDetector("bit", "app", streams, "qam", 4)
    before = errors(detector, test)
    descend(detector, batches(150, 256, 0.0, 0, **link))
    assert errors(detector, test) < 1.02 * before


def test_a_plain_loop_finds_the_evm_on_a_grid():
    layout = ResourceGrid(1, 1, 30e3, 1, 4), StreamManagement(np.ones((1, 1)), 4)
    detector = mbdf.ofdm.MBDFDetector("bit", "app", *layout, "qam", 4)
    on_grid = (
        (b[:, None], y[:, None, :, None, None], h[:, None, :, None, :, None, None], 0.0, 0.004)
        for b, y, h, _ in batches(150, 256, 0.125, 0, snr_db=30)
    )
    descend(detector, on_grid)
    assert_allclose((1 - to_numpy(detector.beta)) ** 0.5, 0.125, atol=0.03)


@pytest.mark.slow
def test_a_plain_loop_finds_the_evm_in_each_iteration():
    code = ConvEncoder(rate=1 / 2, constraint_length=3, terminate=True)
    rng, order = np.random.default_rng(0), np.random.default_rng(1).permutation(64)
    bits = rng.integers(2, size=(200, 64, 2, 30))
    words = to_numpy(code(tensor(bits)))[..., order].reshape(200, 64, 2, 16, 4).astype(int)
    x = qam(4)[words @ [8, 4, 2, 1]].swapaxes(2, 3) + 0.35 * gaussian(rng, 200, 64, 16, 2)
    h = gaussian(rng, 200, 64, 16, 2, 2)
    y = (h @ x[..., None])[..., 0] + 0.05 * gaussian(rng, 200, 64, 16, 2)
    detector, s = MBDFDetector("bit", "app", 2, "qam", 4), 0.0025 * np.eye(2, dtype=complex)
    receiver = mbdf.IterativeReceiver(
        detector, mbdf.SISOConvDecoder(code), order, 2, train_per_iteration=True
    )

    def wrong(s):
        return np.sum((runner(receiver)(y[120:], h[120:], s) > 0) != bits[120:])

    before, least = wrong(s), wrong(s + 0.35**2 * h[120:] @ h[120:].conj().swapaxes(-1, -2))
    descend(receiver, ((bits[i], y[i], h[i], s) for i in range(120)))
    assert wrong(s) < 1.25 * least < before


def test_a_plain_loop_takes_the_published_detector_past_every_common_beta():
    reading = {"filter_rule": "scaled", "selection": "summed_immse"}
    detector = mbdf.PublishedMBDFDetector("bit", "app", 4, "qam", 2, **reading)
    test, common = draw(10000, num_bits=2, snr_db=12), []
    for beta in (0, 0.15, 0.3, 0.5, 1, 0.65):
        detector.beta = beta
        common.append(bit_information(runner(detector)(*test.inputs), test.bits))
    descend(detector, batches(150, 256, 0.0, 0, num_bits=2, snr_db=12))
    assert bit_information(runner(detector)(*test.inputs), test.bits) > max(common)


@pytest.mark.slow
def test_trained_points_stay_apart_and_carry_more():
    parts = keras.Variable(np.stack([qam(4).real, qam(4).imag]))
    constellation = Constellation("custom", 4, points=qam(4))
    detector = MBDFDetector("bit", "app", 4, constellation=constellation)

    def loss(link):
        scaled = parts / keras.ops.sqrt(2 * keras.ops.mean(keras.ops.square(parts)))
        constellation.points = points = backend.join(scaled[0], scaled[1])
        chosen = tensor(link.h[..., None] * np.eye(16)[link.symbols][:, None])
        noise = link.y - np.einsum("nmk,nk->nm", link.h, link.points[link.symbols])
        y = keras.ops.sum(chosen * points, axis=(2, 3)) + tensor(noise)
        margins = tensor(1.0 - 2 * link.bits) * detector(y, link.h, link.s)
        return keras.ops.mean(keras.ops.softplus(margins)) / np.log(2)

    test, optimizer = draw(20000, snr_db=14), keras.optimizers.Adam(0.01)
    before = float(to_numpy(loss(test)))
    for link in (draw(1024, snr_db=14, seed=1 + i) for i in range(200)):
        optimizer.apply(backend.value_and_gradients(lambda x=link: loss(x), [parts])[1], [parts])
    assert to_numpy(loss(test)) < before
    points = to_numpy(constellation.points)
    assert np.min(abs(points - points[:, None]) + np.eye(16)) > 0.2


def test_two_streams_of_16_qam_are_near_ml_behind_a_precoder_that_superposes_them(engine):
    h = gaussian(np.random.default_rng(1), 3000, 2, 2) @ [[1.2, 0.5 + 0.3j], [0.1, -0.2]]
    link = draw(3000, 2, 2, snr_db=18, h=h)
    ours, exact = (
        bit_information(runner(kind("bit", "app", 2, "qam", 4))(*link.inputs), link.bits)
        for kind in (MBDFDetector, MaximumLikelihoodDetector)
    )
    assert ours > exact - 0.005

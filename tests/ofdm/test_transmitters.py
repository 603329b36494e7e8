"""A modulation per transmitter on a resource grid."""

import numpy as np
import pytest
from reference import grid_reference
from reference.grid_reference import make_link, with_prior
from sionna.phy import channel, nr
from sionna.phy import ofdm as sionna_ofdm
from sionna.phy.mapping import Constellation, qam
from sionna.phy.mimo import StreamManagement
from support import (
    MODES,
    gaussian,
    gaussian_prior,
    gradients,
    tensor,
    to_numpy,
)

import sionna_mbdf
from sionna_mbdf import backend, ofdm

# isort: split
import keras

LAYOUTS = {
    "one receiver": ([[1, 1, 1]], 1, [2, 6, 4]),
    "unlike receivers": ([[0, 1], [1, 0]], 2, [2, 4]),
    "alike receivers": ([[1, 0, 1, 0], [0, 1, 0, 1]], 1, [2, 2, 4, 4]),
    "split transmitter": ([[1], [1]], 4, [4]),
}


def listed_link(name, **options):
    association, num_streams, num_bits = LAYOUTS[name]
    return make_link(association, num_streams, num_bits=num_bits, antennas=4, **options), num_bits


def assert_all_close(found, expected, tolerance=3e-3):
    assert isinstance(found, list)
    for a, b in zip(found, expected, strict=True):
        assert tuple(a.shape) == tuple(b.shape)
        assert np.isfinite(to_numpy(b)).all()
        np.testing.assert_allclose(to_numpy(a), to_numpy(b), atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize(
    ("name", "output", "hard"),
    [
        *((name, "bit", False) for name in LAYOUTS),
        ("unlike receivers", "symbol", False),
        ("one receiver", "symbol", True),
    ],
)
@pytest.mark.slow
def test_each_transmitter_gets_its_own_modulation_and_prior(name, output, hard, engine):
    link, num_bits = listed_link(name)
    streams, rng = link.layout[1], np.random.default_rng(3)
    count, options = streams.num_streams_per_tx, {"hard_out": hard}
    widths = [m if output == "bit" else 2**m for m in num_bits]
    prior = [rng.normal(size=(2, 1, count, 14, width)) for width in widths]
    reference = options | {"engine": "tensor"}
    detectors = [
        sionna_mbdf.MBDFDetector(
            output, "app", len(own), "qam", [num_bits[n // count] for n in own], **reference
        )
        for own in streams.rx_stream_ids
    ]
    by_stream = [x[:, 0, k] for x in prior for k in range(count)]
    each = grid_reference.detect(detectors, *link.layout, link.inputs, by_stream)
    expected = [np.stack(each[t * count :][:count], 1)[:, None] for t in range(len(widths))]
    if not hard:
        expected = [x[..., :width] for x, width in zip(expected, widths, strict=True)]
    if output == "bit":
        prior, expected = ([x.reshape(2, 1, count, -1) for x in part] for part in (prior, expected))

    layer = ofdm.MBDFDetectorWithPrior(output, "app", *link.layout, "qam", num_bits, **options)
    assert layer.num_bits_per_symbol == tuple(num_bits)
    assert len(layer.detectors) == (2 if name == "unlike receivers" else 1)
    assert_all_close(layer(*with_prior(link.inputs, prior)), expected)


@pytest.mark.parametrize("mode", MODES)
def test_a_list_of_constellations_recovers_the_bits(mode):
    link, _ = listed_link("unlike receivers", no=1e-4)
    custom = Constellation("custom", 4, points=qam(4))
    layer = ofdm.MBDFDetector(
        "bit", "app", *link.layout, constellation=[Constellation("qam", 2), custom], hard_out=True
    )
    found = backend.compiled(lambda *x: layer(*x), mode)(*map(tensor, link.inputs))
    assert_all_close(found, link.bits)


def test_a_prior_may_lack_the_transmitter_axis_or_serve_the_whole_batch():
    link, num_bits = listed_link("one receiver")
    layer = ofdm.MBDFDetectorWithPrior("bit", "app", *link.layout, "qam", np.array(num_bits))
    a, b, c = (gaussian_prior(bits, 1.0) for bits in link.bits)
    expected = layer(*with_prior(link.inputs, [a, b[[0, 0]], c]))
    assert_all_close(layer(*with_prior(link.inputs, (a[:, 0], b[:1], c))), expected)


def test_gradients_reach_every_prior_and_every_receivers_weights():
    link, num_bits = listed_link("unlike receivers", no=0.5)
    layer = ofdm.MBDFDetectorWithPrior("bit", "app", *link.layout, "qam", num_bits, beta=0.8)

    def loss(y, h_hat, err_var, no, *prior):
        found = zip(layer(y, h_hat, list(prior), err_var, no), link.bits, strict=True)
        return sum(keras.ops.mean(keras.ops.softplus(x * tensor(1 - 2 * b))) for x, b in found)

    inputs = *link.inputs, *(gaussian_prior(bits, 1.0) for bits in link.bits)
    assert len(layer.trainable_variables) == 2
    for gradient in gradients(loss, inputs, layer.trainable_variables):
        assert np.isfinite(gradient).all() and gradient.any()


def test_gradients_reach_one_transmitters_own_points(engine):
    link, _ = listed_link("one receiver", batch=1, no=1.0, precision="double")
    points, way = qam(4, precision="double"), gaussian(np.random.default_rng(1), 16)
    own = Constellation("custom", 4, points=points, precision="double")
    each = [*(Constellation("qam", m, precision="double") for m in (2, 6)), own]
    layer = ofdm.MBDFDetector("bit", "app", *link.layout, constellation=each, precision="double")

    def loss(values):
        own.points = values
        return keras.ops.sum(layer(*link.inputs)[2] * tensor(2 * link.bits[2] - 1, "double"))

    points = points + 0.01 * gaussian(np.random.default_rng(2), 16)
    (found,) = gradients(loss, [points], precision="double")
    with backend.scope():
        ends = [to_numpy(loss(tensor(points + t * way, "double"))) for t in (1e-7, -1e-7)]
    np.testing.assert_allclose(np.vdot(found, way).real, (ends[0] - ends[1]) / 2e-7, rtol=1e-3)


@pytest.mark.parametrize("trained", [False, True])
def test_the_config_keeps_every_receivers_weights(trained):
    link, num_bits = listed_link("unlike receivers")
    layer = ofdm.MBDFDetector(
        "bit", "app", *link.layout, "qam", num_bits, train_noise_scale=trained
    )
    layer.noise_scale, layer.beta = 3.0, 0.6
    layer.detectors[0].noise_scale = 2.0
    copy = ofdm.MBDFDetector.from_config(layer.get_config())
    found = [[to_numpy(each.noise_scale), *to_numpy(each.beta)] for each in copy.detectors]
    np.testing.assert_allclose(found, [[2, 0.6, 0.6], [3, 0.6, 0.6]], rtol=1e-5)
    assert_all_close(copy(*link.inputs), layer(*link.inputs))


@pytest.mark.torch
def test_every_receivers_weights_belong_to_a_torch_parent():
    import torch

    link, num_bits = listed_link("unlike receivers")
    parent, other = (
        torch.nn.ModuleList([ofdm.MBDFDetector("bit", "app", *link.layout, "qam", num_bits)])
        for _ in range(2)
    )
    parent[0].detectors[1].beta = 0.25
    assert len(list(parent.to("cpu").parameters())) == 2
    other.load_state_dict(parent.state_dict())
    found = [to_numpy(detector.beta) for detector in other[0].detectors]
    np.testing.assert_allclose(found, [[1, 1], [0.25, 0.25]], rtol=1e-5)


@pytest.mark.torch
def test_lists_pass_through_torch_compile():
    import torch

    link, num_bits = listed_link("one receiver")
    layer = ofdm.MBDFDetectorWithPrior("bit", "app", *link.layout, "qam", num_bits)
    prior = [tensor(gaussian_prior(bits, 1.0)) for bits in link.bits]
    inputs = with_prior([tensor(x) for x in link.inputs], prior)
    compiled = torch.compile(lambda *x: layer(*x), backend="aot_eager")
    assert_all_close(compiled(*inputs), layer(*inputs))


@pytest.mark.parametrize("name", ["alike receivers", "unlike receivers"])
def test_lists_survive_a_keras_file(name, tmp_path):
    link, num_bits = listed_link(name)
    layer = ofdm.MBDFDetectorWithPrior("bit", "app", *link.layout, "qam", num_bits)
    layer.beta = 0.7
    layer.detectors[-1].beta = [0.9, 0.4]
    prior = [gaussian_prior(bits, 1.0) for bits in link.bits]
    inputs = keras.tree.map_structure(tensor, list(with_prior(link.inputs, prior)))
    symbolic = keras.tree.map_structure(
        lambda x: keras.Input(tuple(x.shape[1:]), dtype=backend.dtype_of(x)), inputs
    )
    keras.Model(keras.tree.flatten(symbolic), layer(*symbolic)).save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert_all_close(list(loaded(keras.tree.flatten(inputs))), layer(*inputs), 1e-5)


def test_pusch_users_with_different_mcs_are_decoded():
    users = [nr.PUSCHConfig(n_rnti=1 + port) for port in range(3)]
    for port, (user, mcs) in enumerate(zip(users, (5, 20, 12), strict=True)):
        user.carrier.n_size_grid, user.dmrs.dmrs_port_set, user.tb.mcs_index = 1, [port], mcs
    grid = sionna_ofdm.ResourceGrid(14, 12, 30e3, 3, pilot_pattern=nr.PUSCHPilotPattern(users))
    x, bits = zip(*(nr.PUSCHTransmitter(user)(4) for user in users), strict=True)
    x, no = tensor(np.concatenate([to_numpy(own) for own in x], axis=1)), tensor(np.array(1e-4))
    y = channel.OFDMChannel(channel.RayleighBlockFading(1, 3, 3, 1), grid)(x, no)
    estimate = nr.PUSCHLSChannelEstimator(grid, 1, 0, 2)(y, no)
    num_bits = [user.tb.num_bits_per_symbol for user in users]
    layer = ofdm.MBDFDetector(
        "bit", "app", grid, StreamManagement(np.ones((1, 3)), 1), "qam", num_bits
    )
    assert layer.num_bits_per_symbol == (2, 6, 4)
    for user, llr, sent in zip(users, layer(y, *estimate, no), bits, strict=True):
        receiver = nr.PUSCHReceiver(
            nr.PUSCHTransmitter(user), lambda *_: (0, 0), lambda *_, x=llr: x
        )
        np.testing.assert_array_equal(to_numpy(receiver(y, no)), to_numpy(sent))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"num_bits_per_symbol": [2, 4, 2, 4]}, r"each of the 2 transmitters, got \[2, 4, 2, 4\]"),
        ({"num_bits_per_symbol": [2, 3]}, "must be even for 'qam', got 3"),
        ({"constellation": [None]}, "constellation must be one value or a list"),
        ({"detector": [[2, 4]]}, r"all streams of a transmitter, got \[\[2, 4\], \[2, 4\]\]"),
        ({"detector": [2, 2, 2]}, "each of the 2 receivers, got 3 layers"),
        ({"detector": [[2, 2]], "num_bits_per_symbol": [2, 4]}, r"num_bits_per_symbol=\[4, 4\]"),
    ],
)
def test_refuses_lists_that_do_not_fit(change, message):
    link, _ = listed_link("unlike receivers")
    if "detector" in change:
        ready = [sionna_mbdf.MBDFDetector("bit", "app", 2, "qam", m) for m in change["detector"]]
        change = change | {"detector": ready}
    with pytest.raises(ValueError, match=message):
        ofdm.MBDFDetector("bit", "app", *link.layout, "qam", **change)


@pytest.mark.parametrize(
    ("pick", "message"),
    [
        (lambda bits: bits[0], "prior must be a list.*got one of shape"),
        (lambda bits: bits[:1], "each of the 2 transmitters.*got 1 tensors"),
        (lambda bits: bits[::-1], r"prior\[0\] must have shape.*num_coded_bits=28, got"),
        (lambda bits: [bits[0], bits[1][[0, 0, 0]]], r"prior\[1\].*batch_size=2"),
    ],
)
def test_refuses_priors_that_do_not_fit(pick, message):
    link, num_bits = listed_link("unlike receivers")
    layer = ofdm.MBDFDetectorWithPrior("bit", "app", *link.layout, "qam", num_bits)
    with pytest.raises(ValueError, match=message):
        layer(*with_prior(link.inputs, pick(link.bits)))


def test_refuses_an_association_that_moves_modulations_between_receivers():
    link, num_bits = listed_link("unlike receivers")
    layer = ofdm.MBDFDetector("bit", "app", *link.layout, "qam", num_bits)
    link.layout[1].rx_tx_association = np.eye(2)
    with pytest.raises(ValueError, match="same modulations"):
        layer(*link.inputs)

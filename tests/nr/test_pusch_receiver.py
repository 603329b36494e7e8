"""`nr.PUSCHReceiver` against the bits that were sent, and against Sionna's receiver."""

import copy

import keras
import numpy as np
import pytest
from sionna.phy import channel
from sionna.phy import nr as theirs
from sionna.phy import ofdm as their_ofdm
from sionna.phy.mimo import StreamManagement
from support import MODES, gaussian, gradients, tensor, to_numpy

from sionna_mbdf import MBDFDetector, backend, ofdm
from sionna_mbdf.nr import PUSCHReceiver


def user(ports, mcs=14, blocks=2, **options):
    config = theirs.PUSCHConfig(n_size_bwp=blocks, n_rnti=1 + ports[0])
    config.num_layers = len(ports)
    config.num_antenna_ports = options.pop("antennas", len(ports))
    config.dmrs.dmrs_port_set, config.dmrs.additional_position = list(ports), 1
    config.tb.mcs_index = mcs
    for name, value in options.items():
        setattr(config, name, value)
    return config


def send(transmitters, no, batch=3, receivers=1):
    """y, the channel with two paths, and the bits of each transmitter."""
    rng = np.random.default_rng(0)
    x, bits = zip(*(map(to_numpy, t(batch)) for t in transmitters), strict=True)
    x = np.concatenate(x, axis=1)
    waves = np.exp(-2j * np.pi * np.outer([0, 0.01], np.arange(x.shape[-1]))) / 2**0.5
    h = (gaussian(rng, batch, receivers, 4, *x.shape[1:3], 1, 2) @ waves).repeat(14, axis=-2)
    y = np.einsum("brmtaof,btaof->brmof", h, x)
    return tensor(y + no**0.5 * gaussian(rng, *y.shape)), tensor(h), list(bits)


def same(found, expected):
    keras.tree.map_structure(
        lambda a, b: np.testing.assert_array_equal(to_numpy(a), to_numpy(b)), found, expected
    )


@pytest.fixture(scope="module")
def layered():
    """Two users with two layers each, precoded onto four ports."""
    options = {"antennas": 4, "precoding": "codebook"}
    return theirs.PUSCHTransmitter(
        [user((0, 1), tpmi=6, **options), user((2, 3), tpmi=13, **options)]
    )


@pytest.fixture(scope="module")
def mixed():
    """A user of QPSK, and two of 64-QAM."""
    return [
        theirs.PUSCHTransmitter(user([3], 5)),
        theirs.PUSCHTransmitter([user([p], 20) for p in (0, 1)]),
    ]


@pytest.mark.parametrize(("estimator", "num_iter"), [(None, 1), (None, 2), ("perfect", 1)])
def test_it_decodes_layers_from_30_db_to_no_noise(layered, estimator, num_iter):
    receiver = PUSCHReceiver(layered, estimator, return_tb_crc_status=True, num_iter=num_iter)
    for no in (1e-3, 1e-6, 0.0):
        y, h, (bits,) = send([layered], no)
        same(receiver(y, no, h), (bits, np.ones((3, 2), bool)))
    assert not to_numpy(receiver(y * 0 + 1, 0.1, h)[1]).any()


def test_with_sionnas_parts_it_is_sionnas_receiver(layered):
    grid, streams = layered.resource_grid, StreamManagement(np.ones((1, 2)), 2)
    parts = (
        theirs.PUSCHLSChannelEstimator(grid, 1, 1, 2, "lin"),
        their_ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", 4),
        theirs.TBDecoder(PUSCHReceiver(layered).tb_decoder.encoder, 3),
    )
    y, _, (bits,) = send([layered], 0.2)
    expected = theirs.PUSCHReceiver(layered, *parts, True)(y, tensor(0.2))
    assert (to_numpy(expected[0]) != bits).any()
    same(PUSCHReceiver(layered, *parts, True)(y, 0.2), expected)


def test_the_learned_estimate_and_iterating_each_save_blocks():
    transmitter = theirs.PUSCHTransmitter([user([p], blocks=4) for p in range(4)])
    linear = theirs.PUSCHLSChannelEstimator(transmitter.resource_grid, 1, 1, 2, "lin")
    y, _, (bits,) = send([transmitter], 0.22, batch=24)
    lost = [
        (to_numpy(PUSCHReceiver(transmitter, **options)(y, 0.22)) != bits).any(-1).sum()
        for options in ({"channel_estimator": linear}, {}, {"num_iter": 3})
    ]
    assert lost[0] - 8 > lost[1] > lost[2] + 8


@pytest.mark.parametrize(
    ("mode", "num_iter"),
    [("eager", 1), (MODES[:2][-1], 2), pytest.param(backend.MODES[-1], 1, marks=pytest.mark.slow)],
)
def test_users_with_different_mcs(mixed, mode, num_iter):
    receiver = PUSCHReceiver(mixed, return_tb_crc_status=True, num_iter=num_iter)
    y, _, bits = send(mixed, 1e-3)
    with backend.no_gradient():
        found = backend.compiled(lambda y, no: receiver(y, no), mode)(y, tensor(1e-3))
    same(found, (bits, [np.ones((3, n), bool) for n in (1, 2)]))


def test_one_config_may_be_changed_to_build_the_next_transmitter():
    config, transmitters = user([0]), []
    for port, mcs in enumerate((11, 14)):
        config.dmrs.dmrs_port_set, config.tb.mcs_index = [2 * port], mcs
        transmitters.append(theirs.PUSCHTransmitter(config))
    streams = StreamManagement(np.eye(2), 1)
    y, _, bits = send(transmitters, 1e-3, receivers=2)
    same(PUSCHReceiver(transmitters, stream_management=streams)(y, 1e-3), bits)


@pytest.mark.parametrize("estimator", [None, "perfect"])
def test_input_in_the_time_domain(estimator):
    transmitter = theirs.PUSCHTransmitter(user([0], blocks=4), output_domain="time")
    x, bits = transmitter(2)
    taps = gaussian(np.random.default_rng(0), 2, 1, 2, 1, 1, 1, 3) * [0.2, 1, 0.3]
    h = tensor(taps.repeat(x.shape[-1] + 2, axis=-2))
    y = channel.ApplyTimeChannel(x.shape[-1], 3)(x, h, tensor(1e-3))
    same(PUSCHReceiver(transmitter, estimator, input_domain="time", l_min=-1)(y, 1e-3, h), bits)


def test_a_given_doppler_makes_llrs_far_from_a_single_dmrs_smaller():
    transmitter = theirs.PUSCHTransmitter(theirs.PUSCHConfig(n_size_bwp=1))
    y, _, (bits,) = send([transmitter], 0.1)
    options = {"precision": "double", "return_llrs": True, "llr_clip": None}
    receivers = [PUSCHReceiver(transmitter, doppler=x, **options) for x in (0, 0.02)]
    receivers.append(PUSCHReceiver.from_config(receivers[1].get_config()))
    signs = 2 * to_numpy(receivers[0].tb_decoder.encoder(tensor(bits, "double"))) - 1
    static, moving, loaded = (to_numpy(x(y, 0.1)) * signs for x in receivers)
    assert static.dtype == np.float64
    assert static[..., -48:].mean() > 4 * moving[..., -48:].mean() > 0
    same(loaded, moving)


def test_a_nan_spoils_only_its_slot(layered):
    y, _, (bits,) = send([layered], 1e-3)
    y = to_numpy(y) * np.array([1, np.nan, 1]).reshape(3, 1, 1, 1, 1)
    receiver = PUSCHReceiver(layered, return_tb_crc_status=True)
    found, status = map(to_numpy, receiver(y, 1e-3))
    same((found[::2], status), (bits[::2], np.array([[1, 1], [0, 0], [1, 1]], bool)))
    assert tuple(receiver(y[:0], 1e-3)[0].shape) == (0, *bits.shape[1:])


@pytest.mark.slow
def test_llrs_are_of_the_coded_bits_and_have_gradients(layered):
    receiver = PUSCHReceiver(layered, num_iter=2, beta=0.8)
    receiver.return_llrs = True
    y, _, (bits,) = send([layered], 0.01, batch=1)
    signs = 2 * receiver.tb_decoder.encoder(tensor(bits)) - 1
    assert (to_numpy(receiver(y, 0.01) * signs) > 0).mean() > 0.95

    def loss(y):
        return keras.ops.mean(keras.ops.softplus(-signs * receiver(y, 0.01)))

    assert receiver.trainable_variables
    for gradient in gradients(loss, [to_numpy(y)], receiver.trainable_variables):
        assert np.isfinite(gradient).all() and gradient.any()
    frozen = PUSCHReceiver(layered, trainable=False)
    assert frozen.weights and not frozen.trainable_variables


@pytest.mark.slow
def test_it_is_saved_with_its_users_and_weights(mixed, tmp_path):
    receiver = PUSCHReceiver(mixed, num_iter=2, num_branches=2)
    receiver.mimo_detector.beta = [0.6, 0.7]
    y, _, bits = send(mixed, 1e-3)
    inputs = keras.Input(y.shape[1:], dtype="complex64"), keras.Input(())
    model = keras.Model(inputs, receiver(*inputs))
    assert [x.shape[1:] for x in model.outputs] == [x.shape[1:] for x in bits]
    model.save(tmp_path / "model.keras")
    for twin in (
        keras.saving.load_model(tmp_path / "model.keras").layers[-1],
        copy.deepcopy(receiver),
    ):
        np.testing.assert_allclose(to_numpy(twin.mimo_detector.beta), [0.6, 0.7], rtol=1e-6)
        same(twin(y, 1e-3), bits)
        assert twin.get_config()["num_iter"] == 2


def test_bad_arguments_are_refused(layered, mixed):
    grid, streams = layered.resource_grid, StreamManagement(np.ones((1, 2)), 2)
    linear = their_ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", 4)
    double = ofdm.MBDFDetector("bit", "app", grid, streams, "qam", 4, precision="double")
    for first, options, message in [
        ([user([0]), layered], {}, "must be a Sionna PUSCHTransmitter"),
        (layered, {"rv": 4}, "rv must be"),
        ([], {}, "must be a Sionna PUSCHTransmitter"),
        ([layered, mixed[0]], {}, "different num_streams_per_tx"),
        (layered, {"num_iter": 0}, "num_iter must be"),
        (layered, {"channel_estimator": "ls"}, "must be one of 'perfect'"),
        (layered, {"input_domain": "time"}, "l_min must be"),
        (layered, {"mimo_detector": "lmmse"}, "mimo_detector must be"),
        (layered, {"mimo_detector": linear, "num_iter": 2}, "takes no prior"),
        (layered, {"mimo_detector": linear, "beta": 0.5}, "beta cannot go with"),
        (layered, {"mimo_detector": MBDFDetector("bit", "app", 2, "qam", 4)}, "as detector="),
        (layered, {"detector": double}, "as mimo_detector="),
        (layered, {"mimo_detector": double}, "must have precision='single'"),
        (layered, {"channel_estimator": "perfect", "doppler": 0.01}, "doppler=0.01 cannot go"),
        (layered, {"hard_out": True}, "hard_out"),
        (mixed, {"tb_decoder": [linear]}, "tb_decoder must be 3"),
        (mixed, {"stream_management": streams}, "stream_management must have"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            PUSCHReceiver(first, **options)
    receiver, (y, h, _) = PUSCHReceiver(layered, "perfect"), send([layered], 0.1)
    for inputs, message in [
        ((y, 0.1), "h must be a tensor"),
        ((y, None, h), "no must be given"),
        ((y[..., 1:], 0.1, h), "y must have shape"),
        ((y, np.ones(2), h), "no must have shape"),
        ((y, 0.1, h[:, :, :, :, :2]), "num_tx_ant=4"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            receiver(*inputs)

"""The OFDM layers, in links made of Sionna's blocks."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from reference import grid_reference
from sionna.phy import channel, nr
from sionna.phy import ofdm as sionna_ofdm
from sionna.phy.channel import tr38901
from sionna.phy.fec.conv import ConvEncoder
from sionna.phy.mapping import BinarySource, Constellation, Mapper
from sionna.phy.mimo import MaximumLikelihoodDetector, StreamManagement
from support import MODES, gaussian, gaussian_prior, gradients, runner, tensor, to_numpy

import sionna_mbdf
from sionna_mbdf import backend, ofdm

# isort: split
import keras

# With these options max-log detection of two QPSK streams is exact.
EXACT = {"num_candidates": 4, "list_weight": 1.0, "llr_clip": None}


def make_grid(num_tx=2, num_streams=1, fft_size=12, **options):
    options = {"num_guard_carriers": (1, 2), "dc_null": True} | options
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1]}
    return sionna_ofdm.ResourceGrid(4, fft_size, 30e3, num_tx, num_streams, **pilots, **options)


def transmit(grid, num_bits, batch):
    size = int(grid.num_data_symbols) * num_bits
    bits = BinarySource()([batch, grid.num_tx, grid.num_streams_per_tx, size])
    return to_numpy(bits), sionna_ofdm.ResourceGridMapper(grid)(Mapper("qam", num_bits)(bits))


def make_link(association=((1, 1),), num_streams=1, antennas=3, no=0.3, batch=3):
    """QPSK over independent fading on every resource element."""
    streams = StreamManagement(np.array(association), num_streams)
    grid = make_grid(streams.num_tx, num_streams)
    bits, x = transmit(grid, 2, batch)
    rng = np.random.default_rng(0)
    h = gaussian(rng, batch, streams.num_rx, antennas, *x.shape[1:])
    y = np.einsum("bratsof,btsof->braof", h, to_numpy(x))
    y += np.sqrt(no) * gaussian(rng, *y.shape)
    h_hat = h[..., list(grid.effective_subcarrier_ind)]
    inputs = y, h_hat, np.array(0.01), np.array(no)
    return SimpleNamespace(layout=(grid, streams), bits=bits, inputs=inputs)


def with_prior(inputs, prior):
    return *inputs[:2], prior, *inputs[2:]


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("output", ["bit", "symbol"])
def test_matches_sionnas_ml_detector(output, hard):
    link = make_link()
    arguments = output, "maxlog", *link.layout, "qam", 2, None, hard
    layer = ofdm.MBDFDetector(*arguments, **EXACT)
    found = runner(layer)(*link.inputs)
    expected = runner(sionna_ofdm.MaximumLikelihoodDetector(*arguments))(*link.inputs)
    if output == "symbol" and not hard:
        found, expected = (x - x.max(axis=-1, keepdims=True) for x in (found, expected))
    np.testing.assert_allclose(found.clip(-40, 40), expected.clip(-40, 40), atol=2e-3)
    spec = layer(*(keras.KerasTensor(x.shape, backend.dtype_of(tensor(x))) for x in link.inputs))
    assert (spec.shape, spec.dtype) == (found.shape, found.dtype.name)


@pytest.mark.parametrize(
    ("association", "mode"),
    [([[1, 0], [0, 1]], "eager"), *(([[0, 1], [1, 0]], mode) for mode in MODES)],
    ids=str,
)
def test_each_stream_gets_its_own_prior(association, mode, engine):
    link = make_link(association, num_streams=2, antennas=4)
    prior = gaussian_prior(link.bits, 2.0)
    layer = ofdm.MBDFDetectorWithPrior("bit", "maxlog", *link.layout, "qam", 2, **EXACT)
    found = runner(layer, mode)(*with_prior(link.inputs, prior))

    data = [0, 2, 3]
    y, h, err_var, no = link.inputs
    y = y[..., list(link.layout[0].effective_subcarrier_ind)][..., data, :]
    h = h[..., data, :].reshape(3, 2, 4, 2, 2, -1).transpose(1, 3, 0, 5, 2, 4)
    ml = runner(MaximumLikelihoodDetector("bit", "maxlog", 2, "qam", 2))
    for rx, tx in zip(*np.nonzero(association), strict=True):
        other = h[rx, 1 - tx]
        s = other @ other.conj().swapaxes(-1, -2) + (no + 4 * err_var) * np.eye(4)
        own = prior[:, tx].reshape(3, 2, -1, 2).swapaxes(1, 2)
        extrinsic = ml(y[:, rx].reshape(3, 4, -1).swapaxes(1, 2), h[rx, tx], s, own) - own
        expected = extrinsic.swapaxes(1, 2).reshape(3, 2, -1)
        np.testing.assert_allclose(found[:, tx].clip(-40, 40), expected.clip(-40, 40), atol=5e-3)


@pytest.mark.parametrize("size", [1e4, -1e4, np.inf, -np.inf])
def test_a_certain_prior_leaves_the_output_finite(size, engine):
    link = grid_reference.make_link([[0, 1], [1, 0]], 2, antennas=4, no=0.01)
    layer = ofdm.MBDFDetectorWithPrior("bit", "app", *link.layout, "qam", 2)
    found = to_numpy(layer(*with_prior(link.inputs, size * (2 * link.bits - 1))))
    assert np.isfinite(found).all()
    if size > 0:
        np.testing.assert_array_equal(found > 0, link.bits)


@pytest.mark.parametrize("kind", ["pam", "custom"])
def test_one_stream_of_bpsk_or_8_psk_matches_sionnas_ml_detector(kind, engine):
    link = make_link([[1]])
    psk = {"num_bits_per_symbol": 3, "points": np.exp(0.25j * np.pi * np.arange(8))}
    constellation = Constellation(kind, **({"num_bits_per_symbol": 1} if kind == "pam" else psk))
    found, expected = (
        runner(make("bit", "app", *link.layout, constellation=constellation))(*link.inputs)
        for make in (ofdm.MBDFDetector, sionna_ofdm.MaximumLikelihoodDetector)
    )
    np.testing.assert_allclose(found, expected.clip(-30, 30), atol=2e-3)


def test_an_ordering_that_is_no_permutation_is_refused(engine):
    class FromOne(keras.layers.Layer):
        def call(self, h, s):
            return keras.ops.argsort(keras.ops.sum(abs(h), axis=-2))[..., None, :] + 1

    link, options = make_link(), {"ordering": FromOne(), "num_branches": 1}
    layer = ofdm.MBDFDetector("bit", "app", *link.layout, "qam", 2, **options)
    with pytest.raises(ValueError, match="permutation"):
        layer(*link.inputs)


def test_a_symbol_prior_decides_where_the_channel_is_silent():
    link = make_link(np.eye(2)[::-1], num_streams=2)
    y, h_hat, err_var, no = link.inputs
    prior = np.random.default_rng(1).normal(size=(3, 2, 2, 24, 4))
    layer = ofdm.MBDFDetectorWithPrior("symbol", "app", *link.layout, "qam", 2, hard_out=True)
    np.testing.assert_array_equal(
        to_numpy(layer(y, 0 * h_hat, prior, err_var, no)), prior.argmax(-1)
    )


@pytest.mark.tensorflow
@pytest.mark.parametrize("xla", [False, True])
def test_two_receivers_compile_with_an_unknown_batch_size(xla):
    import tensorflow as tf

    link = make_link(np.eye(2))
    layer = ofdm.MBDFDetectorWithPrior("bit", "app", *link.layout, "qam", 2)
    prior = gaussian_prior(link.bits, 1.0)
    inputs = [tensor(x) for x in (*link.inputs[:2], prior, np.full(3, 0.3))]
    signature = [tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in inputs]
    function = tf.function(
        lambda y, h, prior, no: layer(y, h, prior, 0.0, no), signature, jit_compile=xla
    )
    assert function.get_concrete_function().output_shapes.as_list() == [None, 2, 1, 48]
    expected = layer(*inputs[:3], 0.0, 0.3)
    for batch in (3,) if xla else (1, 3):
        found = function(*(x[:batch] for x in inputs))
        np.testing.assert_allclose(found, expected[:batch], atol=2e-3)


def test_double_precision_is_double():
    link = make_link()
    grid = make_grid(precision="double")
    arguments = "bit", "maxlog", grid, link.layout[1], "qam", 2, None, False, "double"
    found = to_numpy(ofdm.MBDFDetector(*arguments, **EXACT)(*link.inputs))
    ml = runner(sionna_ofdm.MaximumLikelihoodDetector(*arguments), precision="double")
    np.testing.assert_allclose(found, ml(*link.inputs), atol=1e-8)


def channel_model(name):
    def array(columns):
        return tr38901.PanelArray(1, columns, "single", "V", "omni", 3.5e9)

    if name == "TDL":
        return tr38901.TDL("A", 30e-9, 3.5e9, num_rx_ant=4, num_tx_ant=2)
    if name == "CDL":
        return tr38901.CDL("B", 30e-9, 3.5e9, array(2), array(4), "uplink")
    model = tr38901.UMi(3.5e9, "low", array(1), array(4), "uplink", False, False)
    model.set_topology(*channel.gen_single_sector_topology(16, 2, "umi"))
    return model


@pytest.mark.parametrize("name", ["TDL", "CDL", "UMi"])
def test_beats_lmmse_with_estimated_3gpp_channels(name):
    num_tx = 2 if name == "UMi" else 1
    grid = make_grid(num_tx, 2 // num_tx, fft_size=28)
    layout = grid, StreamManagement(np.ones((1, num_tx)), 2 // num_tx)
    bits, x = transmit(grid, 4, 16)
    no = tensor(np.array(0.03))
    y = channel.OFDMChannel(channel_model(name), grid, normalize_channel=True)(x, no)
    inputs = y, *sionna_ofdm.LSChannelEstimator(grid, interpolation_type="lin")(y, no), no
    ours = ofdm.MBDFDetector("bit", "app", *layout, "qam", 4, hard_out=True)
    linear = sionna_ofdm.LinearDetector("lmmse", "bit", "app", *layout, "qam", 4, hard_out=True)
    errors = [np.sum(to_numpy(detector(*inputs)) != bits) for detector in (ours, linear)]
    assert errors[0] < errors[1]
    assert errors[0] < 0.1 * bits.size


@pytest.mark.parametrize(
    ("estimator", "mode"), [("perfect", "eager"), *((None, mode) for mode in MODES)]
)
@pytest.mark.slow
def test_pusch_has_no_block_errors_at_high_snr(estimator, mode, engine):
    config = nr.PUSCHConfig(num_layers=2, num_antenna_ports=2)
    config.carrier.n_size_grid = 2
    transmitter = nr.PUSCHTransmitter(config)
    grid, streams = transmitter.resource_grid, StreamManagement(np.ones((1, 1)), 2)
    num_bits = config.tb.num_bits_per_symbol
    detector = ofdm.MBDFDetector("bit", "app", grid, streams, "qam", num_bits)
    receiver = nr.PUSCHReceiver(transmitter, channel_estimator=estimator, mimo_detector=detector)
    no = 10 ** (-np.repeat([30.0, 40.0, 50.0, 60.0], 2) / 10)
    x, bits = transmitter(len(no))
    fading = channel.RayleighBlockFading(1, 4, 1, 2)
    y, h = channel.OFDMChannel(fading, grid, return_channel=True)(x, tensor(no))
    inputs = [to_numpy(y), no] + [to_numpy(h)] * (estimator == "perfect")
    np.testing.assert_array_equal(runner(receiver, mode)(*inputs), to_numpy(bits))


def test_beta_is_trainable_and_gradients_reach_the_inputs():
    link = make_link()
    layer = ofdm.MBDFDetectorWithPrior("bit", "app", *link.layout, "qam", 2, beta=0.8)
    sign = tensor(2 * link.bits - 1)

    def loss(*inputs):
        return keras.ops.mean(keras.ops.softplus(-sign * layer(*inputs)))

    (weight,) = layer.trainable_variables
    inputs = with_prior(link.inputs, gaussian_prior(link.bits, 1.0))
    for gradient in gradients(loss, inputs, [weight]):
        assert np.isfinite(gradient).all() and np.any(gradient != 0)
    if backend.TORCH:
        assert [id(p) for p in layer.parameters()] == [id(weight.value)]
    frozen = ofdm.MBDFDetector("bit", "app", *link.layout, "qam", 2, trainable=False)
    assert not frozen.trainable_variables


def test_takes_a_ready_detector():
    link = make_link()
    ready = sionna_mbdf.MBDFDetector("bit", "maxlog", 2, "qam", 2, beta=0.5)
    layer = ofdm.MBDFDetector("bit", "maxlog", *link.layout, detector=ready)
    built = ofdm.MBDFDetector("bit", "maxlog", *link.layout, "qam", 2, beta=0.5)
    assert layer.detector is ready
    np.testing.assert_array_equal(runner(layer)(*link.inputs), runner(built)(*link.inputs))


@pytest.mark.parametrize("kind", [ofdm.MBDFDetector, ofdm.MBDFDetectorWithPrior])
def test_round_trip_through_a_keras_file(kind, tmp_path):
    import h5py

    link = make_link(np.eye(2)[::-1], num_streams=2)
    layer = kind("bit", "app", *link.layout, "qam", 2, num_candidates=4)
    inputs = (*link.inputs[:2], np.full((3, 1, 1, 1, 1, 1, 1), 0.01), np.full(3, 0.3))
    if kind is ofdm.MBDFDetectorWithPrior:
        inputs = with_prior(inputs, gaussian_prior(link.bits, 1.0))
    inputs = [tensor(x) for x in inputs]
    symbolic = [keras.Input(tuple(x.shape[1:]), dtype=backend.dtype_of(x)) for x in inputs]
    model = keras.Model(symbolic, layer(*symbolic))
    layer.beta = [0.9, 0.4]
    json.dumps(layer.get_config())
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")

    np.testing.assert_array_equal(to_numpy(loaded(inputs)), to_numpy(layer(*inputs)))
    copy, (grid, streams) = loaded.layers[-1], link.layout
    np.testing.assert_allclose(to_numpy(copy.beta), [0.9, 0.4], rtol=1e-5)
    for read in (lambda g: g.build_type_grid(), lambda g: g.pilot_pattern.pilots):
        np.testing.assert_array_equal(to_numpy(read(copy.resource_grid)), to_numpy(read(grid)))
    assert copy.resource_grid.bandwidth == grid.bandwidth
    np.testing.assert_array_equal(copy.stream_management.rx_stream_ids, streams.rx_stream_ids)

    # The same entries on either backend, so that weights move between them.
    model.save_weights(tmp_path / "model.weights.h5")
    entries = []
    with h5py.File(tmp_path / "model.weights.h5") as file:
        file.visit(entries.append)
    inside = [name.split("/", 2)[2] for name in entries if "mbdf" in name and name.count("/") > 1]
    assert [name for name in inside if not name.endswith("vars")] == [
        "detector",
        "detector/ordering",
        "detector/vars/0",
        "detector/vars/llr_scale",
        "detector/vars/noise_scale",
    ]


def test_opens_a_file_of_the_first_release():
    data = Path(__file__).parents[1] / "data"
    link = grid_reference.make_link([[0, 1], [1, 0]], 2, "comb")
    inputs = [tensor(x) for x in with_prior(link.inputs, link.bits - 0.5)]
    model = keras.saving.load_model(data / "grid.keras")
    np.testing.assert_allclose(to_numpy(model.layers[-1].beta), [0.9, 0.4], rtol=1e-5)
    np.testing.assert_allclose(to_numpy(model.layers[-1].noise_scale), np.exp(0.25), rtol=1e-5)
    np.testing.assert_allclose(to_numpy(model(inputs)), np.load(data / "grid.npy"), atol=5e-3)


def test_a_grid_without_pilots_is_saved_too():
    layout = sionna_ofdm.ResourceGrid(2, 4, 15e3), StreamManagement(np.ones((1, 1)), 1)
    config = ofdm.MBDFDetector("bit", "app", *layout, "qam", 2).get_config()
    assert int(ofdm.MBDFDetector.from_config(config).resource_grid.num_data_symbols) == 8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"resource_grid": None}, "resource_grid must be .* got None"),
        ({"stream_management": "all"}, "stream_management must be .* got 'all'"),
        ({"stream_management": ([[1]], 2)}, r"\(2, 1\), got \(1, 2\)"),
        ({"num_brunches": 2}, "no option num_brunches=2"),
        ({"beta": 2.0}, "beta must lie in"),
        ({"detector": "ml"}, "detector must be a detector layer"),
        ({"detector": ("bit", "app", 3, "qam", 2)}, "must have num_streams=2, got num_streams=3"),
        ({"detector": ("symbol", "app", 2, "qam", 2)}, "must have output='bit'"),
        ({"detector": ("bit", "app", 2, "qam", 2), "beta": 0.5}, "beta=0.5 cannot go with"),
    ],
)
def test_refuses_bad_arguments(change, message):
    streams = StreamManagement(np.ones((1, 2)), 1)
    arguments = {"resource_grid": make_grid(), "stream_management": streams} | change
    for name, make in {
        "stream_management": StreamManagement,
        "detector": sionna_mbdf.MBDFDetector,
    }.items():
        if isinstance(arguments.get(name), tuple):
            arguments[name] = make(*arguments[name])
    with pytest.raises((ValueError, TypeError), match=message):
        ofdm.MBDFDetector(
            "bit", "app", constellation_type="qam", num_bits_per_symbol=2, **arguments
        )


@pytest.mark.tensorflow  # Sionna 2 refuses this layout itself
def test_refuses_a_receiver_without_a_stream():
    streams = StreamManagement(np.ones((2, 1)), 1)
    with pytest.raises(ValueError, match=r"every receiver at least one stream.*\[\[1\], \[1\]\]"):
        ofdm.MBDFDetector("bit", "app", make_grid(1), streams, "qam", 2)


@pytest.mark.parametrize(
    ("position", "shape", "message"),
    [
        (0, (3, 1, 3, 4, 8), "y must have shape.*fft_size=12"),
        (0, (1, 3, 4, 12), r"y must have shape \[batch_size,"),
        (1, (3, 1, 3, 2, 1, 4, 12), "h_hat must have shape.*num_effective_subcarriers=8"),
        (2, (3, 2, 1, 24, 4), "prior must have shape"),
        (2, (3, 2, 1, 47), "prior must have shape.*num_coded_bits=48"),
        (3, (5,), "err_var must broadcast"),
        (4, (2,), "no must have shape"),
    ],
)
def test_refuses_bad_shapes(position, shape, message):
    link = make_link()
    inputs = list(with_prior(link.inputs, link.bits))
    inputs[position] = np.ones(shape)
    with pytest.raises(ValueError, match=message):
        ofdm.MBDFDetectorWithPrior("bit", "app", *link.layout, "qam", 2)(*inputs)


def test_the_wrong_class_for_a_grid_is_told_the_right_one():
    layout = make_link().layout
    with pytest.raises(TypeError, match=r"resource grid.*sionna_mbdf\.ofdm"):
        sionna_mbdf.MBDFDetector("bit", "app", *layout, "qam", 2)
    detector = ofdm.MBDFDetector("bit", "app", *layout, "qam", 2)
    decoder = sionna_mbdf.SISOConvDecoder(ConvEncoder(gen_poly=("111", "101")))
    with pytest.raises(ValueError, match=r"num_iter.*ofdm\.MBDFDetectorWithPrior"):
        sionna_mbdf.IterativeReceiver(detector, decoder, num_iter=2)

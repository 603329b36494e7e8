"""The adaptive detector: against its equations, on fading channels, and as a Keras layer."""

import keras
import numpy as np
import pytest
from reference.rls_reference import decision_directed, packet, table_two
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import LinearDetector, MaximumLikelihoodDetector
from support import (
    MODES,
    bit_information,
    gaussian,
    gaussian_prior,
    gradients,
    labels,
    runner,
    tensor,
    to_numpy,
)

from sionna_mbdf import (
    AdaptiveMBDFDetector,
    DecisionDirectedDetector,
    IterativeReceiver,
    MBDFDetector,
    RLSChannelEstimator,
    backend,
)

FASTEST = MODES[-1]
RULES = ["default", "published"]
ORDERS = [[0, 1, 2], [2, 0, 1]]


def adaptive(streams=2, output="bit", num_bits=4, **options):
    return AdaptiveMBDFDetector(output, "app", streams, "qam", num_bits, **options)


def errors(output, link):
    return int(np.sum((to_numpy(output) > 0) != link.bits))


def with_state(layer, mode="eager"):
    function = backend.compiled(lambda y, x, state: layer(y, x, state=state), mode)
    return lambda y, x, state=None: function(tensor(y), tensor(x), state)


def jakes(doppler, packets, slots, antennas, streams):
    """Flat fading of unit power at f_D·T = `doppler`: 16 waves from random directions."""
    shape = 2, packets, 1, antennas, streams, 16
    angle, phase = np.random.default_rng(3).uniform(0, 2 * np.pi, shape)
    turns = doppler * np.arange(slots)[:, None, None, None] * np.cos(angle)
    return np.exp(1j * (2 * np.pi * turns + phase)).sum(-1) / 4


@pytest.mark.parametrize(("weigh", "with_prior"), [(True, False), (False, False), (True, True)])
@pytest.mark.slow
def test_default_rule_is_mbdf_on_the_least_squares_estimate(weigh, with_prior):
    link = packet(slots=12, snr_db=10)
    prior = [gaussian_prior(link.bits, 1.5)] * with_prior
    options = {"precision": "double", "beta": 0.9, "num_candidates": 4}
    known = runner(MBDFDetector("bit", "app", 2, "qam", 4, **options), precision="double")
    best = MBDFDetector("bit", "maxlog", 2, "qam", 4, hard_out=True, engine="tensor", **options)
    layer = adaptive(forgetting_factor=0.9, weigh_decisions=weigh, **options)
    expected = decision_directed(
        link, known, 0.9, *prior, weigh=weigh, best=runner(best, precision="double")
    )
    found = runner(layer, precision="double")(*link.inputs, *prior)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("soft", "with_prior", "stages", "mode"),
    [
        (False, False, 1, FASTEST),
        (True, False, 1, "eager"),
        (True, False, 2, "eager"),
        (True, True, 1, "eager"),
    ],
)
@pytest.mark.slow
def test_published_rule_is_table_two(soft, with_prior, stages, mode):
    link = packet(2, 13 if soft else 60, 8, 4, 3, snr_db=14)
    prior, beta = [gaussian_prior(link.bits, 2.0)] * with_prior, [0.65, 0.9]
    options = {"selection": "exact_immse", "ordering": ORDERS, "num_branches": 2, "beta": beta}
    options |= {"num_stages": stages, "hard_out": not soft, "precision": "double"}
    layer = adaptive(3, rule="published", forgetting_factor=0.95, **options)
    found = runner(layer, mode, "double")(*link.inputs, *prior)
    for i in range(2):
        expected = table_two(
            *(link.y[i], link.pilots[i], link.points, ORDERS, beta, 0.95, soft),
            prior=prior[0][i] if with_prior else None,
            stages=stages,
        )
        np.testing.assert_allclose(found[i], expected, atol=1e-3)


@pytest.mark.slow
def test_8x8_block_fading_is_within_2_5_times_the_known_channel():
    link = packet(128, 500, 50, 8, 8, snr_db=20)
    known = runner(MBDFDetector("bit", "app", 8, "qam", 4, hard_out=True))
    least = errors(known(link.y[:, 50:], link.h[:, :1], link.informed[2]), link)
    assert least > 300
    assert errors(runner(adaptive(8, hard_out=True), FASTEST)(*link.inputs), link) <= 2.5 * least


def pilots_alone(link):
    start, streams = link.pilots.shape[1:]
    h, s = map(to_numpy, RLSChannelEstimator()(link.y[:, :start], link.pilots))
    detect = runner(MBDFDetector("bit", "app", streams, "qam", 4))
    return detect(link.y[:, start:], h[:, None], s[:, None])


@pytest.mark.parametrize("kind", ["soft", "hard", "lmmse"])
def test_with_one_pilot_per_stream_the_data_tell_the_noise(kind):
    link, layer = packet(64, 24, 4, 4, 4, snr_db=60), adaptive(4, hard_out=kind == "hard")
    if kind == "lmmse":
        link = packet(64, 24, 4, 4, 4, snr_db=80)
        lmmse = LinearDetector("lmmse", "bit", "app", "qam", 4)
        layer = DecisionDirectedDetector(lmmse, "bit", 4, "qam", 4)
    assert errors(layer(*link.inputs), link) == 0


@pytest.mark.parametrize("kind", ["sionna", "ours"])
def test_a_detector_that_includes_the_prior_is_known_to(kind):
    link, common = packet(8, 12, 4, 2, 2, snr_db=10), (2, "qam", 4)
    inner = MBDFDetector("bit", "app", *common, extrinsic=False)
    inner = MaximumLikelihoodDetector("bit", "app", *common) if kind == "sionna" else inner
    prior = np.random.default_rng(0).normal(size=link.bits.shape)
    default, right, wrong = (
        to_numpy(DecisionDirectedDetector(inner, "bit", *common, **given)(*link.inputs, prior))
        for given in ({}, {"extrinsic": False}, {"extrinsic": True})
    )
    assert np.array_equal(default, right) and not np.allclose(default, wrong)


def test_llrs_are_cautious_until_the_noise_is_measured():
    link = packet(256, 12, 4, 4, 4, snr_db=5)
    llr = to_numpy(adaptive(4)(*link.inputs))
    assert bit_information(llr[:, 0], link.bits[:, 0]) > -0.05  # about −6 without the bound
    assert bit_information(llr[:, 2:], link.bits[:, 2:]) > 0.0


@pytest.mark.parametrize("options", [{}, {"hard_out": True}, {"ordering": "mmse_difference"}])
def test_adapting_helps_on_a_correlated_channel(options):
    root = np.linalg.cholesky(0.9 ** abs(np.arange(4)[:, None] - np.arange(4)))
    h = root @ gaussian(np.random.default_rng(7), 32, 1, 4, 4) @ root.T
    link = packet(32, 150, 8, 4, 4, snr_db=25, h=h)
    assert errors(adaptive(4, **options)(*link.inputs), link) < 0.85 * errors(
        pilots_alone(link), link
    )


@pytest.mark.parametrize("rule", RULES)
def test_llr_scale_reaches_the_detector(rule):
    link, layer = packet(slots=9, snr_db=6), adaptive(rule=rule, llr_clip=1e3)
    plain = to_numpy(layer(*link.inputs))
    layer.llr_scale = 0.5
    np.testing.assert_allclose(to_numpy(layer(*link.inputs)), plain / 2, rtol=1e-5)
    copy = type(layer).from_config(layer.get_config() | {"train_llr_scale": True})
    assert to_numpy(copy.llr_scale) == pytest.approx(0.5) and len(copy.trainable_weights) == 2


@pytest.fixture(scope="module")
def tracker():
    return runner(adaptive(forgetting_factor=0.92))


@pytest.fixture(scope="module")
def informed():
    return runner(MBDFDetector("bit", "app", 2, "qam", 4))


@pytest.mark.parametrize("doppler", [1e-4, 1e-3])
def test_the_estimate_of_a_jakes_channel_has_the_noise_and_the_lag_of_its_memory(doppler):
    link, forgetting = packet(1000, 101, 100, snr_db=17, h=jakes(doppler, 1000, 101, 3, 2)), 0.92
    h = to_numpy(RLSChannelEstimator(forgetting_factor=forgetting)(link.y[:, :100], link.pilots)[0])
    noise = link.no * (1 - forgetting) / (1 + forgetting)
    lag = (2 * np.pi * doppler / (1 - forgetting)) ** 2 / 2  # the mean square slope, times delay²
    # Both hold for a long memory. One of 12 slots adds a share of about 2 streams / 12.
    assert 1 < np.mean(abs(h - link.h[:, 100]) ** 2) / (noise + lag) < 1.2


@pytest.mark.parametrize(("doppler", "most", "share"), [(1e-4, 2, 1), (1e-3, 5, 0.25)])
@pytest.mark.slow
def test_jakes_fading_is_tracked(tracker, informed, doppler, most, share):
    # Most errors come from the few packets that lose track in a fade, so it takes many.
    link = packet(1000, 220, 20, snr_db=17, h=jakes(doppler, 1000, 220, 3, 2))
    frozen = errors(pilots_alone(link), link)
    least, found = errors(informed(*link.informed), link), errors(tracker(*link.inputs), link)
    assert least > 2000
    assert found < most * least
    assert found < share * frozen


def test_llrs_stay_calibrated_at_low_snr(tracker):
    link = packet(48, 220, 20, snr_db=5)
    llr = tracker(*link.inputs)[:, 100:]
    best = max(bit_information(llr * scale, link.bits[:, 100:]) for scale in (0.4, 0.6, 0.8, 1.2))
    assert bit_information(llr, link.bits[:, 100:]) > best - 0.03


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_state_survives_long_silence_and_long_traffic(rule):
    options = {"num_branches": 1, "hard_out": True, "return_state": True}
    layer = adaptive(num_bits=2, rule=rule, **options)
    run = with_state(layer, FASTEST)
    before, after = (packet(1, 50_020, 20, 4, num_bits=2, snr_db=25, seed=i) for i in (0, 1))
    state = layer(np.zeros((1, 3, 4)), before.x[:, :2])[1]  # so that one compilation serves
    for link in (before, None, after, after):  # the channel changes during the silence
        y, pilots = (0 * before.y, 0 * before.pilots) if link is None else link.inputs
        bits, state = run(y, pilots, state)
        assert np.all(np.isfinite(to_numpy(state)))
        assert link is None or errors(bits, link) == 0


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_carried_state_equals_one_long_packet(rule):
    link = packet(slots=8, pilots=4)
    run = with_state(adaptive(rule=rule, return_state=True, colored_noise=True))
    whole, end = run(*link.inputs)
    first, state = run(link.y[:, :6], link.pilots)
    second, state = run(link.y[:, 6:], link.pilots[:, :0], state)
    found = np.concatenate([to_numpy(first), to_numpy(second)], axis=1)
    np.testing.assert_allclose(found, to_numpy(whole), atol=1e-4)
    np.testing.assert_allclose(to_numpy(state), to_numpy(end), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_scale_nan_and_no_noise(rule):
    link, clean = (packet(1, 10, 7, snr_db=snr) for snr in (15, np.inf))
    broken, skipped = link.y.copy(), link.y.copy()
    broken[0, 7, 1], skipped[0, 7] = np.nan, 0
    y = np.concatenate([link.y, link.y * 1e-6, link.y * 1e6, broken, skipped, clean.y, 0 * link.y])
    llr = runner(adaptive(rule=rule))(y, link.pilots[0])
    np.testing.assert_allclose(llr[1:3], llr[[0, 0]], atol=5e-3)
    assert np.all(np.isnan(llr[3, 0]))
    np.testing.assert_allclose(llr[3, 1:], llr[4, 1:], atol=1e-4, equal_nan=False)
    assert errors(llr[5], clean) == 0
    np.testing.assert_allclose(llr[6], 0, atol=1e-3)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("output", "hard"), [("bit", True), ("symbol", True), ("symbol", False)])
@pytest.mark.slow
def test_every_output_format_feeds_back_the_right_points(rule, output, hard):
    points = np.exp(2j * np.pi * np.arange(8) / 8)
    link = packet(2, 8, 5, num_bits=3, snr_db=40, points=points)
    psk = Constellation("custom", 3, points=points.astype(np.complex64))
    options = {"constellation": psk, "hard_out": hard, "forgetting_factor": 0.7, "rule": rule}
    found = runner(AdaptiveMBDFDetector(output, "maxlog", 2, **options))(*link.inputs)
    if output == "symbol":
        found = labels(3)[found if hard else found.argmax(-1)]
    np.testing.assert_array_equal(found, link.bits)


def test_iterations_with_a_decoder_remove_errors():
    link, encoder = packet(400, 30, 6, 2, 2, snr_db=13), LDPC5GEncoder(48, 96)
    bits = np.random.default_rng(1).integers(2, size=(400, 2, 48))
    coded = runner(encoder)(bits).reshape(400, 2, 24, 4).astype(int)
    x = np.concatenate([link.pilots, link.points[coded @ [8, 4, 2, 1]].swapaxes(1, 2)], axis=1)
    y = link.y + (x - link.x) @ link.h[:, 0].swapaxes(1, 2)
    decoder = LDPC5GDecoder(encoder, hard_out=False, return_infobits=False, num_iter=10)
    receiver = IterativeReceiver(adaptive(), decoder, num_iter=3, return_all=True)
    run = backend.compiled(lambda *inputs: receiver(*inputs), MODES[:2][-1])
    first, _, last = (
        np.sum((to_numpy(z) > 0.5) != bits) for z in run(tensor(y), tensor(link.pilots))
    )
    assert first > 1000
    assert last < 0.8 * first


def test_batch_dimensions_broadcast():
    link, run = packet(6, 4, 2), runner(adaptive())
    y, pilots = link.y.reshape(2, 3, 4, 3), link.pilots[:3]
    llr = run(y, pilots)
    assert llr.shape == (2, 3, 2, 2, 4)
    np.testing.assert_allclose(run(y[0, 2], pilots[2]), llr[0, 2], atol=1e-3)
    assert run(link.y[:0], pilots[0]).shape == (0, 2, 2, 4)


@pytest.mark.tensorflow
@pytest.mark.parametrize("rule", RULES)
def test_batch_size_and_packet_length_may_be_unknown(rule):
    import tensorflow as tf

    link, layer = packet(slots=7, pilots=4), adaptive(rule=rule)
    specs = [tf.TensorSpec(shape, tf.complex64) for shape in ([None, None, 3], [None, 4, 2])]
    function = tf.function(lambda y, x: layer(y, x), input_signature=specs)
    expected = runner(layer)(*link.inputs)
    for batch, slots in [(1, 5), (3, 7)]:
        found = function(tensor(link.y[:batch, :slots]), tensor(link.pilots[:batch]))
        np.testing.assert_allclose(found, expected[:batch, : slots - 4], atol=5e-3)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_gradients_match_finite_differences(rule):
    link = packet(2, 6, 4, snr_db=8)
    layer = adaptive(rule=rule, precision="double", beta=0.7, num_branches=2)
    (theta,) = layer.trainable_weights

    def loss(y, pilots):
        return keras.ops.sum(keras.ops.tanh(layer(y, pilots) / 4))

    def value(step, shift):
        with backend.scope():
            theta.assign(start + shift)
            return to_numpy(loss(link.y + step, link.pilots))

    start, step = to_numpy(theta.value).copy(), 1e-6 * link.y[::-1]
    for_y, _, for_theta = gradients(loss, link.inputs, [theta], precision="double")
    assert abs(for_theta.sum()) > 1e-3
    assert for_theta.sum() == pytest.approx((value(0, 1e-6) - value(0, -1e-6)) / 2e-6, rel=1e-3)
    change = (value(step, 0) - value(-step, 0)) / 2
    assert np.vdot(for_y, step).real == pytest.approx(change, rel=1e-3)


@pytest.mark.tensorflow
@pytest.mark.slow
def test_a_tape_outside_xla_gets_the_gradient_of_beta():
    import tensorflow as tf

    link, found = packet(2, 6, 4, num_bits=2, snr_db=3), []
    layer = adaptive(num_bits=2, beta=0.7, num_branches=1, num_candidates=1)
    for mode in ("eager", "xla"):
        with tf.GradientTape() as tape:
            llr = backend.compiled(lambda y, x: layer(y, x), mode)(*map(tensor, link.inputs))
            loss = tf.reduce_sum(tf.tanh(llr / 4))
        found.append(tape.gradient(loss, layer.trainable_weights[0].value))
    assert abs(found[0]) > 1e-3
    np.testing.assert_allclose(*found, rtol=1e-2)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_round_trip_through_config_and_file(rule, tmp_path):
    link = packet(slots=6, pilots=4)
    layer = adaptive(rule=rule, forgetting_factor=0.9, num_branches=2, num_stages=2, llr_clip=9)
    layer.beta = [0.5, 0.8]
    inputs = [keras.Input(x.shape[1:], dtype="complex64") for x in link.inputs]
    model = keras.Model(inputs, layer(*inputs))
    assert model.output_shape == (None, 2, 2, 4)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    copy, expected = type(layer).from_config(layer.get_config()), runner(layer)(*link.inputs)
    np.testing.assert_allclose(to_numpy(copy.beta), [0.5, 0.8], atol=1e-5)
    for other in (copy, lambda *x: loaded(list(x))):
        np.testing.assert_allclose(runner(other)(*link.inputs), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forgetting_factor": 0}, r"forgetting_factor must be a number in \(0, 1\], got 0"),
        ({"rule": "lms"}, "rule must be one of 'default', 'published', got 'lms'"),
        ({"return_state": 1}, "return_state must be True or False, got 1"),
        ({"beta": 2}, r"beta must lie in \[0, 1\], got 2"),
        ({"selection": "distance"}, "no option selection='distance'"),
        ({"rule": "published", "filter_iterations": 3}, "filter_iterations=3 does not apply"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        adaptive(**options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones((3, 8, 3))}, r"y must have more slots than the 8 .* \[3, 8, 3\]"),
        ({"y": np.ones(3)}, r"y must have shape \[...,T,M\]"),
        ({"pilots": np.ones((8, 3))}, r"pilots must have shape .*num_streams=2, got \[8, 3\]"),
        ({"pilots": np.ones((1, 2))}, r"without a state, pilots must .* \(2\), got shape \[1, 2\]"),
        ({"pilots": np.ones((2, 8, 2))}, "batch dimensions must be equal or 1"),
        ({"pilots": None}, "pilots must be a tensor or an array, got None"),
        ({"prior": np.ones((14, 2, 4))}, r"prior must have shape .*T-P=6, got \[14, 2, 4\]"),
        ({"state": np.ones((3, 5))}, r"state .* must have shape .* got \[3, 5\]"),
        ({"state": np.ones((3, 25), np.float32)}, "state must be the float64 .* got float32"),
    ],
)
def test_bad_inputs_are_refused(change, message):
    link = packet()
    with pytest.raises((ValueError, TypeError), match=message):
        adaptive()(**{"y": link.y, "pilots": link.pilots} | change)

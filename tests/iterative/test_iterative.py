"""The iterative receiver, against loops written out with Sionna's blocks."""

import numpy as np
import pytest
from coded_links import QPSK, conv, errors, make_link, order_of, pic, with_prior, written_out
from sionna.phy import mimo
from sionna.phy import ofdm as sionna_ofdm
from sionna.phy.fec.conv import BCJRDecoder, ViterbiDecoder
from sionna.phy.fec.interleaving import Deinterleaver, RandomInterleaver, RowColumnInterleaver
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Constellation
from support import MODES, gaussian, gradients, runner, tensor, to_numpy

from sionna_mbdf import (
    AdaptiveMBDFDetector,
    IterativeReceiver,
    MBDFDetector,
    PublishedMBDFDetector,
    SISOConvDecoder,
    backend,
    baselines,
    fec,
    ofdm,
)
from sionna_mbdf.backend import sionna_ldpc
from sionna_mbdf.fec.tensor import layered, trellis

# isort: split
import keras


@pytest.mark.parametrize(
    ("make", "subtract", "across", "feedback"),
    [
        (lambda: MBDFDetector(*QPSK), False, False, "extrinsic"),
        (lambda: MBDFDetector(*QPSK, extrinsic=False), True, True, "extrinsic"),
        (lambda: mimo.MaximumLikelihoodDetector(*QPSK), True, False, "extrinsic"),
        (pic, False, True, "posterior"),
    ],
)
def test_matches_a_written_out_loop(make, subtract, across, feedback):
    detector, decoder, interleaver = make(), SISOConvDecoder(conv()), RandomInterleaver(3)
    link = make_link(conv(), 30, interleaver, across, no=1.0)
    codewords = "across_streams" if across else "per_stream"
    options = {"codewords": codewords, "feedback": feedback, "return_all": True}
    found = IterativeReceiver(detector, decoder, interleaver, 3, **options)(*link.inputs)
    detect = with_prior(detector, link, subtract)
    expected = written_out(detect, decoder, interleaver, 3, across, feedback == "posterior")
    np.testing.assert_allclose([to_numpy(x) for x in found], expected, atol=2e-3)
    assert np.abs(expected[2] - expected[0]).max() > 1


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_ldpc_keeps_its_state_as_in_a_loop_of_sionnas_decoders(mode):
    encoder, interleaver = LDPC5GEncoder(45, 96, num_bits_per_symbol=2), RandomInterleaver(3)
    link = make_link(encoder, 45, interleaver)
    options = {"hard_out": False, "num_iter": 2, "cn_update": "minsum"}
    final = LDPC5GDecoder(encoder, **options)
    siso = LDPC5GDecoder(encoder, return_infobits=False, return_state=True, **options)
    state = None

    def decode(llr):
        nonlocal state
        info = final(tensor(llr), msg_v2c=state)
        posterior, state = siso(tensor(llr), msg_v2c=state)
        return info, to_numpy(posterior) - llr.clip(-20, 20)

    expected = written_out(with_prior(pic(), link), decode, interleaver, 3)
    receiver = IterativeReceiver(pic(), final, order_of(interleaver, 96), 3)
    np.testing.assert_allclose(runner(receiver, mode)(*link.inputs), expected[-1], atol=5e-3)


class Custom(keras.layers.Layer):
    """A user's layer with a-posteriori output."""

    def __init__(self):
        super().__init__()
        self.inner = MBDFDetector(*QPSK)

    def call(self, y, h, s, prior):
        return self.inner(y, h, s, prior) + prior


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: MBDFDetector(*QPSK), {}),
        (lambda: PublishedMBDFDetector(*QPSK, num_branches=2), {}),
        (lambda: baselines.PDADetector(*QPSK), {}),
        (Custom, {"num_bits_per_symbol": 2, "detector_is_extrinsic": False}),
    ],
)
def test_iterating_removes_errors(make, options):
    interleaver = RandomInterleaver(3)
    link = make_link(conv(), 62, interleaver, batch=32)
    parts = make(), SISOConvDecoder(conv()), interleaver
    first, _, last = IterativeReceiver(*parts, 3, return_all=True, **options)(*link.inputs)
    assert errors(last, link) < 0.7 * errors(first, link)


@pytest.mark.skipif(backend.TORCH, reason="only XLA changes the permutation")
def test_a_random_interleaver_under_xla_warns_and_fits_a_compiled_transmitter():
    interleaver = RandomInterleaver(3)
    link = make_link(conv(), 30, runner(interleaver, "xla"), no=1e-3)
    receiver = IterativeReceiver(pic(), SISOConvDecoder(conv()), interleaver, 2)
    with pytest.warns(UserWarning, match="another permutation under XLA"):
        found = runner(receiver, "xla")(*map(tensor, link.inputs))
    assert errors(found, link) == 0


def test_takes_the_adaptive_detector():
    interleaver, decoder = RandomInterleaver(3), SISOConvDecoder(conv())
    link = make_link(conv(), 2, interleaver, no=0.1, fixed=True)
    y, h, _ = link.inputs
    rng = np.random.default_rng(1)
    pilots = gaussian(rng, 8, 2)
    heard = (h @ pilots[..., None])[..., 0] + np.sqrt(0.1) * gaussian(rng, 8, 8, 2)
    y, detector = np.concatenate([heard, y], axis=1), AdaptiveMBDFDetector(*QPSK)
    found = IterativeReceiver(detector, decoder, interleaver, 2)(y, pilots)

    def detect(prior):
        return to_numpy(detector(y, pilots, prior + np.zeros((8, 4, 2, 2))))

    expected = written_out(detect, decoder, interleaver, 2)[-1]
    np.testing.assert_allclose(to_numpy(found), expected, atol=2e-3)
    assert errors(found, link) <= 0.05 * link.bits.size


@pytest.mark.parametrize(
    ("kind", "across"),
    [
        (ofdm.MBDFDetectorWithPrior, False),
        (ofdm.MBDFDetectorWithPrior, True),
        (sionna_ofdm.MaximumLikelihoodDetectorWithPrior, False),
    ],
)
def test_an_ofdm_grid_equals_its_vectors(kind, across):
    encoder, interleaver = LDPC5GEncoder(24, 48), RandomInterleaver(3)
    link = make_link(encoder, 24, interleaver, across)
    y, h, _ = link.inputs
    layout = (
        sionna_ofdm.ResourceGrid(2, y.shape[1] // 2, 30e3, 1, 2),
        mimo.StreamManagement([[1]], 2),
    )
    on_grid = kind("bit", "app", *layout, constellation_type="qam", num_bits_per_symbol=2)
    plain = (
        MBDFDetector(*QPSK)
        if kind is ofdm.MBDFDetectorWithPrior
        else mimo.MaximumLikelihoodDetector(*QPSK)
    )
    rest = LDPC5GDecoder(encoder, hard_out=False, num_iter=2), order_of(interleaver, 48), 2
    codewords = "across_streams" if across else "per_stream"
    receiver = IterativeReceiver(on_grid, *rest, codewords=codewords)
    receiver = IterativeReceiver.from_config(receiver.get_config())
    y, h = y.swapaxes(1, 2).reshape(8, 1, 2, 2, -1), np.moveaxis(h, 1, -1)
    found = runner(receiver)(y, h.reshape(8, 1, 2, 1, 2, 2, -1), np.array(0), np.array(0.8))
    expected = IterativeReceiver(plain, *rest, codewords=codewords)(*link.inputs)
    np.testing.assert_allclose(found[:, 0], to_numpy(expected), atol=2e-2)


@pytest.mark.parametrize("kind", [ViterbiDecoder, BCJRDecoder])
def test_a_single_pass_into_sionnas_decoders(kind):
    interleaver, detector = RowColumnInterleaver(5), MBDFDetector(*QPSK)
    link = make_link(conv(), 14, interleaver)
    receiver = IterativeReceiver(detector, kind(encoder=conv()), RowColumnInterleaver(5))
    llr = to_numpy(detector(*link.inputs)).swapaxes(1, 2).reshape(8, 2, -1)
    expected = kind(encoder=conv())(Deinterleaver(interleaver)(tensor(llr)))
    for layer in (receiver, IterativeReceiver.from_config(receiver.get_config())):
        np.testing.assert_array_equal(to_numpy(layer(*link.inputs)), to_numpy(expected))
    with pytest.raises(ValueError, match=f"num_iter .*{kind.__name__} returns no coded bits"):
        IterativeReceiver(detector, kind(encoder=conv()), num_iter=2)


def test_padding_fills_the_last_symbol_and_channels_broadcast():
    encoder, interleaver = LDPC5GEncoder(20, 47), RandomInterleaver(3)
    link = make_link(encoder, 20, interleaver, padding=1, no=1e-3, fixed=True)
    parts = MBDFDetector(*QPSK), LDPC5GDecoder(encoder, num_iter=3), interleaver, 2
    y, h, s = link.inputs
    receiver = IterativeReceiver(*parts, num_padding_bits=1)
    np.testing.assert_array_equal(to_numpy(receiver(y, h, s=s[0, 0])), link.bits)
    np.testing.assert_array_equal(to_numpy(receiver(y[0], h[0, 0], s[0, 0])), link.bits[0])
    with pytest.raises(ValueError, match="n=47 plus num_padding_bits=0 must fill whole symbols"):
        IterativeReceiver(*parts)


def cross_entropy(llr, link):
    sign = backend.convert(2 * link.bits - 1, backend.dtype_of(llr))
    return keras.ops.mean(keras.ops.softplus(-sign * llr))


def training_case(kind):
    """All cases share one detector, whose backward pass takes long to compile."""
    encoder, options = LDPC5GEncoder(22, 48), {"hard_out": False, "precision": "double"}
    if kind is SISOConvDecoder:
        encoder, decoder = conv(), kind(conv(), **options)
    else:
        decoder = kind(encoder, num_iter=2, **options)
    order = np.random.default_rng(0).permutation(48)
    link = make_link(encoder, 22, lambda x: to_numpy(x)[..., order], batch=6, no=0.5)
    detector = MBDFDetector(*QPSK, beta=0.8, precision="double")
    receiver = IterativeReceiver(detector, decoder, order, 3, train_per_iteration=True)
    receiver.beta, receiver.feedback_weight = [[0.9, 0.7], [0.3, 0.99], [0.6, 0.5]], [0.5, 1.7]
    return link, receiver


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", [SISOConvDecoder, LDPC5GDecoder, fec.LDPC5GDecoder])
def test_native_gradients_match_finite_differences(kind, mode, monkeypatch):
    for module, name in (trellis, "decode"), (layered, "decode"), (sionna_ldpc, "resume"):
        monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail("the tensor engine ran"))
    (link, receiver), rng = training_case(kind), np.random.default_rng(1)
    (y, *others), weights = link.inputs, receiver.trainable_variables
    assert sorted(tuple(w.shape) for w in weights) == [(2,), (2,), (2, 2)]
    if backend.TORCH:
        assert {id(p) for p in receiver.parameters()} == {id(w.value) for w in weights}

    def loss(y):
        with backend.scope():
            return cross_entropy(receiver(y, *others), link)

    slope, *slopes = gradients(loss, [y], weights, mode, "double")
    step = 1e-6 * gaussian(rng, *y.shape)
    change = to_numpy(loss(y + step) - loss(y - step)) / 2
    np.testing.assert_allclose(np.vdot(slope, step).real, change, rtol=1e-4)
    for weight, slope in zip(weights, slopes, strict=True):
        start, step, values = to_numpy(weight.value).copy(), 1e-6 * rng.normal(size=slope.shape), []
        for value in start + step, start - step, start:
            with backend.scope():
                weight.assign(tensor(value, "double"))
            values.append(to_numpy(loss(y)))
        assert np.any(slope != 0)
        np.testing.assert_allclose(np.vdot(slope, step), (values[0] - values[1]) / 2, rtol=1e-3)


@pytest.mark.tensorflow
@pytest.mark.slow
@pytest.mark.parametrize("most_unrolled", [0, 8])
def test_a_tape_outside_xla_with_an_unknown_batch_size(most_unrolled, monkeypatch):
    import tensorflow as tf

    monkeypatch.setattr("sionna_mbdf.iterative.loop._MAX_UNROLLED", most_unrolled)
    (link, first), (_, second) = map(training_case, (fec.LDPC5GDecoder, SISOConvDecoder))
    decoders = [first.decoder, second.decoder]
    receiver = IterativeReceiver(first.detector, decoders, None, 2, train_per_iteration=True)
    inputs = [tensor(x, "double") for x in link.inputs]
    signature = [tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in inputs]
    results = []
    for function in (receiver, tf.function(lambda *x: receiver(*x), signature, jit_compile=True)):
        with tf.GradientTape() as tape:
            tape.watch(inputs[0])
            llr = tf.stack(function(*inputs), axis=1)
            loss = cross_entropy(llr, link)
        results.append([llr, *tape.gradient(loss, receiver.trainable_variables)])
    for eager, xla in zip(*results, strict=True):
        np.testing.assert_allclose(xla, eager, rtol=1e-4, atol=1e-8)


def test_gradients_reach_beta_and_constellation_through_ldpc():
    encoder = LDPC5GEncoder(24, 48)
    link, points = make_link(encoder, 24), to_numpy(Constellation("qam", 2)())
    constellation = Constellation("custom", 2, points=points)
    detector = MBDFDetector("bit", "app", 2, constellation=constellation, beta=0.8, engine="tensor")
    receiver = IterativeReceiver(
        detector, LDPC5GDecoder(encoder, hard_out=False, num_iter=2), None, 2
    )

    def loss(points):
        constellation.points = points
        return cross_entropy(receiver(*link.inputs), link)

    for gradient in gradients(loss, [points], receiver.trainable_variables):
        assert np.isfinite(gradient).all() and np.any(gradient != 0)


@pytest.mark.parametrize("ours", [True, False])
def test_round_trip_through_a_keras_file(ours, tmp_path):
    encoder = conv() if ours else LDPC5GEncoder(24, 48)
    interleaver = RandomInterleaver()
    link = make_link(encoder, 22 if ours else 24, interleaver)
    detector = MBDFDetector(*QPSK) if ours else mimo.MaximumLikelihoodDetector(*QPSK)
    options = {"cn_update": "boxplus", "cn_schedule": "layered", "num_iter": 1, "llr_max": 9.0}
    decoder = (
        SISOConvDecoder(encoder) if ours else LDPC5GDecoder(encoder, hard_out=False, **options)
    )
    receiver = IterativeReceiver(detector, decoder, interleaver, 2, return_all=True)
    inputs = [tensor(x) for x in link.inputs]
    symbolic = [keras.Input(tuple(x.shape[1:]), dtype="complex64") for x in inputs]
    model = keras.Model(symbolic, receiver(*symbolic))
    if ours:
        detector.beta = [0.9, 0.4]
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    for found, expected, spec in zip(loaded(inputs), receiver(inputs), loaded.outputs, strict=True):
        np.testing.assert_array_equal(to_numpy(found), to_numpy(expected))
        assert spec.shape == (None, *link.bits.shape[1:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"detector": "mbdf"}, "detector must be a layer .* got 'mbdf'"),
        (lambda: {"detector": MBDFDetector(*QPSK, hard_out=True)}, "hard_out=False, got True"),
        (lambda: {"detector": MBDFDetector("symbol", *QPSK[1:])}, "output='bit', got 'symbol'"),
        (lambda: {"detector": Custom()}, "num_bits_per_symbol .* got None"),
        (lambda: {"detector": mimo.EPDetector("bit", 2), "num_iter": 2}, "takes no prior"),
        (lambda: {"decoder": conv()}, "decoder must be a SISOConvDecoder"),
        (lambda: {"interleaver": [1, 1]}, r"interleaver must be None, a perm.* got \[1, 1\]"),
        (lambda: {"interleaver": RandomInterleaver(keep_state=False)}, "keep_state=True"),
        (lambda: {"num_iter": 0}, "num_iter must be an integer from 1"),
        (lambda: {"codewords": "one"}, "codewords must be one of"),
        (lambda: {"precision": "double"}, "detector must have precision='double'"),
        (lambda: {"iterations": 3}, "no option iterations=3"),
    ],
)
def test_refuses_bad_arguments(change, message):
    arguments = {"detector": MBDFDetector(*QPSK), "decoder": SISOConvDecoder(conv())}
    with pytest.raises((ValueError, TypeError), match=message):
        IterativeReceiver(**arguments | change())


def test_refuses_bad_inputs():
    receiver = IterativeReceiver(MBDFDetector(*QPSK), LDPC5GDecoder(LDPC5GEncoder(24, 48)))
    eye = np.eye(2)
    with pytest.raises(ValueError, match=r"20 vectors.* must be the decoder's n=48, got 40"):
        receiver(np.ones((3, 20, 2)), eye, eye)
    with pytest.raises(ValueError, match=r"y must have shape \[...,T,M\]"):
        receiver(np.ones(2), eye, eye)
    with pytest.raises(ValueError, match="h must have shape"):
        receiver(np.ones((3, 24, 2)), np.eye(3), eye)
    with pytest.raises(ValueError, match="must be the interleaver's, 2, got 48"):
        IterativeReceiver(receiver.detector, receiver.decoder, [1, 0])(np.ones((24, 2)), eye, eye)
    with pytest.raises(TypeError, match=r"inputs must be \(y, h, s\)"):
        receiver(np.ones((3, 24, 2)), eye)

"""LDPC codes in the iterative receiver, against Sionna's decoders run in one go."""

import copy

import numpy as np
import pytest
from coded_links import QPSK, Fixed, block_errors, conv, decode_in_passes, make_link, pic, reloaded
from hypothesis import given, settings
from hypothesis import strategies as st
from sionna.phy import nr
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder, LDPCBPDecoder
from sionna.phy.fec.linear import LinearEncoder
from sionna.phy.fec.utils import load_parity_check_examples
from support import MODES, gradients, tensor, to_numpy

from sionna_mbdf import IterativeReceiver, MBDFDetector, backend, fec

# isort: split
import keras

ENGINES = ["native", "tensor"]
PCM = load_parity_check_examples(3)[0]  # a (3,6)-regular code of 100 bits
SCHEDULES = {
    "flooding": "flooding",
    "reversed groups": np.arange(50)[::-1].reshape(2, 25).copy(),
    "overlapping groups": np.array([np.arange(30), np.arange(15, 45)]),
}


def weak_llrs(n, batch=19):
    """The zero codeword in so much noise that no message comes near saturation."""
    return np.random.default_rng(0).normal(-1.0, 1.6, (batch, n))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("rule", "schedule"),
    [
        ("boxplus-phi", "flooding"),
        ("offset-minsum", "flooding"),
        ("boxplus", "reversed groups"),
        ("minsum", "overlapping groups"),
    ],
)
def test_passes_go_on_where_the_last_one_stopped(rule, schedule, engine):
    options = {"cn_update": rule, "cn_schedule": SCHEDULES[schedule], "hard_out": False}
    decoder, llr = LDPCBPDecoder(PCM, num_iter=2, llr_max=4.0, **options), weak_llrs(100)
    found, prior = decode_in_passes(decoder, llr, 2, engine=engine)
    np.testing.assert_allclose(found, to_numpy(decoder(tensor(llr), num_iter=4)), atol=2e-4)
    np.testing.assert_allclose(prior, to_numpy(decoder(tensor(llr))) - llr.clip(-4, 4), atol=2e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_layered_5g_decoder_goes_on_too(engine):
    encoder = LDPC5GEncoder(45, 72, num_bits_per_symbol=2, precision="double")
    options = {"cn_schedule": "layered", "hard_out": False, "precision": "double"}
    decoder, llr = LDPC5GDecoder(encoder, num_iter=1, **options), 3 * weak_llrs(72)
    expected = to_numpy(decoder(tensor(llr, "double"), num_iter=3))
    found, _ = decode_in_passes(decoder, llr, 3, engine=engine)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("rule", ["boxplus-phi", "boxplus", "minsum", "offset-minsum"])
def test_a_check_on_a_single_bit_is_no_surer_than_llr_max(rule):
    pcm = np.concatenate([PCM, np.eye(100)[:5]])
    decoder = LDPCBPDecoder(pcm, cn_update=rule, hard_out=False, num_iter=1, llr_max=3.0)
    found, _ = decode_in_passes(decoder, weak_llrs(100), 2, engine="native")
    expected = decoder(tensor(weak_llrs(100)), num_iter=2)
    np.testing.assert_allclose(found, to_numpy(expected), atol=2e-4)


def test_callbacks_run_as_in_a_loop_of_sionnas_decoder():
    def damp(messages, *_):
        return 0.8 * messages

    options = {"v2c_callbacks": [damp], "c2v_callbacks": [damp], "return_state": True}
    decoder, llr = LDPCBPDecoder(PCM, hard_out=False, num_iter=1, **options), weak_llrs(100)
    expected, _ = decoder(tensor(llr), msg_v2c=decoder(tensor(llr))[1])
    np.testing.assert_allclose(decode_in_passes(decoder, llr, 2)[0], to_numpy(expected), atol=1e-5)
    with pytest.raises(ValueError, match=r"engine='native' cannot serve .* callbacks"):
        decode_in_passes(decoder, llr, 2, engine="native")


@settings(max_examples=12)
@given(st.data())
def test_the_engines_agree(data):
    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    pcm = (rng.random((8, 16)) < 0.2) | np.tile(np.eye(8, dtype=bool), 2)
    rules = st.sampled_from(["boxplus-phi", "boxplus", "minsum", "offset-minsum"])
    groups = rng.permutation(8).reshape(data.draw(st.sampled_from([1, 2, 4])), -1)
    decoder = LDPCBPDecoder(
        pcm.astype(float),
        cn_update=data.draw(rules),
        cn_schedule=groups if len(groups) > 1 else "flooding",
        hard_out=False,
        num_iter=data.draw(st.integers(0, 2)),
        llr_max=data.draw(st.sampled_from([3.0, 20.0])),
        precision="double",
    )
    llr = rng.normal(-2, data.draw(st.sampled_from([1, 10])), (data.draw(st.integers(1, 30)), 16))
    ours, twin = (decode_in_passes(decoder, llr, 2, engine=engine) for engine in ENGINES)
    np.testing.assert_allclose(ours, twin, atol=1e-3)


def test_iterating_gains_with_a_layered_schedule():
    encoder = LDPC5GEncoder(100, 200)
    link, detector = make_link(encoder, 100, batch=600, no=0.55), MBDFDetector(*QPSK)

    def lost(passes, rounds):
        decoder = LDPC5GDecoder(encoder, cn_schedule="layered", num_iter=rounds)
        return block_errors(IterativeReceiver(detector, decoder, None, passes)(*link.inputs), link)

    assert lost(4, 2) < 0.7 * lost(1, 8)


def test_a_matrix_of_ones_own_gains_and_is_saved(tmp_path):
    encoder = LinearEncoder(PCM, is_pcm=True)
    link = make_link(encoder, 50, batch=200, no=0.6)
    link.bits, inputs = to_numpy(encoder(tensor(link.bits))), [tensor(x) for x in link.inputs]
    decoder = LDPCBPDecoder(PCM, cn_schedule=SCHEDULES["reversed groups"], num_iter=3)
    receiver = IterativeReceiver(MBDFDetector(*QPSK), decoder, None, 4)
    found = to_numpy(receiver(*inputs))
    np.testing.assert_array_equal(to_numpy(reloaded(receiver, inputs, tmp_path)(inputs)), found)
    receiver.num_iter, decoder.num_iter = 1, 12
    assert block_errors(found, link) < 0.8 * block_errors(receiver(*inputs), link)


def test_nan_stays_in_its_codeword_and_infinity_decodes():
    decoder, llr = LDPCBPDecoder(PCM, hard_out=False, num_iter=3), weak_llrs(100)
    clean, _ = decode_in_passes(decoder, llr, 2)
    llr[0, 3], llr[1] = np.nan, -np.inf
    found, _ = decode_in_passes(decoder, llr, 2)
    assert np.isnan(found[0]).all()
    np.testing.assert_array_equal(found[1], -20)
    np.testing.assert_array_equal(found[2:], clean[2:])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("schedule", ["flooding", "reversed groups"])
def test_gradients_match_those_of_sionnas_decoder_one_round_at_a_time(schedule, mode, monkeypatch):
    monkeypatch.setattr("sionna_mbdf.iterative.ldpc.MAX_TAPE_BYTES", 1)
    decoder = LDPCBPDecoder(PCM, cn_schedule=SCHEDULES[schedule], hard_out=False, num_iter=2)

    def detect(y, h, s, prior):
        return backend.split(y)[0][..., None]

    receiver = IterativeReceiver(detect, decoder, None, 2, num_bits_per_symbol=1)

    def loss(llr):
        return keras.ops.sum(receiver(llr[..., None], np.eye(1), np.eye(1)) ** 2)

    llr = [weak_llrs(100, 3)]
    (expected,) = gradients(lambda x: keras.ops.sum(decoder(x, num_iter=4) ** 2), llr)
    np.testing.assert_allclose(gradients(loss, llr, (), mode)[0], expected, rtol=1e-2, atol=1e-2)


def test_a_subclass_with_its_own_iteration_runs():
    class Damped(LDPCBPDecoder):
        def _bp_iter(self, v2c, c2v, *others):
            return super()._bp_iter(0.5 * v2c, c2v, *others)

    decoder, llr = Damped(PCM, hard_out=False, num_iter=2), weak_llrs(100)
    expected = to_numpy(decoder(tensor(llr), num_iter=4))
    np.testing.assert_allclose(decode_in_passes(decoder, llr, 2)[0], expected, atol=1e-4)
    with pytest.raises(ValueError, match=r"engine='native' cannot serve .* methods of yours"):
        decode_in_passes(decoder, llr, 2, engine="native")


@pytest.mark.parametrize(
    "base", [LDPC5GDecoder, fec.LDPC5GDecoder, nr.TBDecoder, fec.TBDecoder, LDPCBPDecoder]
)
def test_a_subclass_with_its_own_call_is_refused(base):
    class Named(base):
        def describe(self):
            return "harmless"

    class Inverting(Named):
        def call(self, llr):
            return super().call(-llr)

    code = nr.TBEncoder(48, 144, 1 / 3, 2)
    code = {"TBDecoder": code, "LDPC5GDecoder": code.ldpc_encoder}.get(base.__name__, PCM)
    patched = Named(code)
    IterativeReceiver(MBDFDetector(*QPSK), patched, engine="native")
    vars(patched)["call"] = lambda llr: llr
    for decoder in Inverting(code), patched:
        with pytest.raises(TypeError, match=rf"must not override {base.__name__}\.call"):
            IterativeReceiver(MBDFDetector(*QPSK), decoder)


def test_a_subclass_of_the_convolutional_decoder_runs_and_is_trained():
    class Scaled(fec.SISOConvDecoder):
        def __init__(self, encoder):
            super().__init__(encoder)
            self.gain = self.add_weight(shape=(), initializer="ones")

        def call(self, llr_ch, llr_a=None):
            return super().call(llr_ch * self.gain)

    receiver = IterativeReceiver(pic(), Scaled(conv()), None, 2)
    assert len(receiver.trainable_variables) == 1
    receiver.trainable_variables[0].assign(0.0)
    np.testing.assert_allclose(to_numpy(receiver(*make_link(conv(), 4).inputs)), 0, atol=1e-5)


def test_nan_gives_no_bits_and_fails_the_crc():
    decoder = nr.TBDecoder(nr.TBEncoder(48, 144, 1 / 3, 2), 2)
    llr = np.full((1, 144, 1), np.nan)  # zeros in place of NaN would have the right CRC
    receiver = IterativeReceiver(Fixed(), decoder, None, 2, return_tb_crc_status=True)
    bits, holds = map(to_numpy, receiver(llr, np.eye(1), np.eye(1)))
    assert np.isnan(bits).all() and not holds.any()


def test_a_receiver_with_callbacks_can_be_copied():
    def damp(messages, *_):
        return 0.8 * messages

    encoder = LDPC5GEncoder(24, 48)
    decoder = LDPC5GDecoder(encoder, hard_out=False, num_iter=2, c2v_callbacks=[damp])
    receiver = IterativeReceiver(MBDFDetector(*QPSK), decoder, None, 2, train_per_iteration=True)
    inputs = make_link(encoder, 24).inputs
    expected, other = to_numpy(receiver(*inputs)), copy.deepcopy(receiver)
    receiver.beta, receiver.feedback_weight, decoder.num_iter = 0.1, 0.1, 1
    np.testing.assert_array_equal(to_numpy(other(*inputs)), expected)
    other.beta, other.feedback_weight, other.decoder.num_iter = 0.1, 0.1, 1
    np.testing.assert_array_equal(to_numpy(other(*inputs)), to_numpy(receiver(*inputs)))
    assert len(other.trainable_variables) == 3

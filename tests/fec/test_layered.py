"""The layered LDPC decoder, against its equations in NumPy and against Sionna's decoders."""

import functools
import pickle

import numpy as np
import pytest
from sionna.phy import nr
from sionna.phy.channel import OFDMChannel, RayleighBlockFading
from sionna.phy.fec import ldpc
from support import MODES, gaussian_prior, gradients, runner, tensor, to_numpy

from sionna_mbdf import backend
from sionna_mbdf.fec import LDPC5GDecoder, TBDecoder, native

# isort: split
import keras

encoder_of = functools.cache(ldpc.LDPC5GEncoder)


def transmit(encoder, batch, sigma, shape=(), **options):
    bits = np.random.default_rng(0).integers(2, size=(batch, *shape, encoder.k))
    sent = to_numpy(encoder(tensor(bits), **options))
    return bits, sent, gaussian_prior(sent, sigma, seed=1)


def lost(found, bits):
    return int(np.any(to_numpy(found) != bits, axis=-1).sum())


def boxplus(a, b):
    def correction(x):
        return max(0.63 - 0.24 * x, 0)

    return min(a, b) - correction(abs(a - b)) + correction(a + b)


def by_the_equations(encoder, llr, rule, num_iter, limit, early_stop=True):
    """The a-posteriori LLRs of one codeword's message, check by check."""
    z, k, matrix = encoder.z, encoder.k, encoder.pcm.tocsr()
    sent = np.r_[2 * z : k, encoder.k_ldpc : encoder.n_ldpc][: encoder.n]
    total = np.zeros(encoder.n_ldpc)
    total[sent], total[k : encoder.k_ldpc] = -llr.clip(-limit, limit), 1e30
    rows = max(4, sent[-1] // z - encoder.k_ldpc // z + 1)
    checks = [matrix[i].indices for i in range(rows * z)]
    checks.sort(key=lambda nodes: (len(nodes), np.sum(nodes < 2 * z)))
    messages = [np.zeros(len(nodes)) for nodes in checks]
    for _ in range(num_iter):
        for nodes, message in zip(checks, messages, strict=True):
            x = total[nodes] - message
            sizes, signs = np.sort(abs(x)), np.where(x < 0, -1, 1)
            if rule == "boxplus":
                others = functools.reduce(boxplus, sizes[1:4][::-1])
                pair = others, boxplus(others, sizes[0])
            else:
                pair = np.maximum(sizes[1::-1] - 0.5 * (rule == "offset-minsum"), 0)
            size = np.where(abs(x) == sizes[0], *pair).clip(max=limit)
            message[:] = size * signs * signs.prod()
            total[nodes] = x + message
        if early_stop and all(np.sign(total[nodes]).prod() > 0 for nodes in checks):
            break
    return -total[:k].clip(-limit, limit)


@pytest.mark.parametrize(
    ("code", "rule", "early_stop"),
    [
        ((20, 70), "boxplus", True),  # Z = 4, below the number of lanes
        ((130, 200), "offset-minsum", True),
        ((400, 500), "boxplus", False),  # the larger base graph
        ((90, 98), "minsum", True),  # not even the first four rows' parity is sent
    ],
)
def test_follows_its_equations(code, rule, early_stop, engine):
    encoder, options = encoder_of(*code), {"num_iter": 4, "llr_max": 9.0, "early_stop": early_stop}
    llr = transmit(encoder, 3, 5.5 * encoder.coderate**0.5)[2]
    decoder = LDPC5GDecoder(encoder, rule, hard_out=False, precision="double", **options)
    expected = [by_the_equations(encoder, x, rule, 4, 9.0, early_stop) for x in llr]
    np.testing.assert_allclose(to_numpy(decoder(llr)), expected, atol=1e-9)
    weak = transmit(encoder, 1, 3.5 * encoder.coderate**0.5)[2]  # so that nothing saturates
    expected = by_the_equations(encoder, weak[0], rule, 4, 9.0, early_stop)
    np.testing.assert_allclose(to_numpy(decoder(weak))[0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("code", "sigma", "batch"), [((40, 120), 2.0, 600), ((500, 560, 4), 4.0, 80)]
)
def test_loses_no_more_blocks_than_sionnas_default(code, sigma, batch):
    encoder = encoder_of(*code)
    bits, _, llr = transmit(encoder, batch, sigma)
    theirs = lost(ldpc.LDPC5GDecoder(encoder)(tensor(llr)), bits)
    assert theirs > 15 and lost(LDPC5GDecoder(encoder)(llr), bits) <= theirs


@pytest.mark.parametrize(
    "code",
    [(12, 30), (17, 85), (54, 120, 6), (78, 160, 8), (88, 100, 2), (44, 90, 1, "bg1"),
     (330, 990, 2, "bg1"), (600, 3000), (1100, 1200, 4), (4000, 6000)],
)  # fmt: skip
def test_decodes_every_kind_of_lifting_and_returns_what_was_sent(code):
    encoder = encoder_of(*code)
    bits, sent, llr = transmit(encoder, 2, 8 * encoder.coderate**0.5, (3,))
    decoder = LDPC5GDecoder(encoder)
    np.testing.assert_array_equal(to_numpy(decoder(llr)), bits)
    decoder.return_infobits = False
    np.testing.assert_array_equal(to_numpy(decoder(llr)), sent)
    decoder.hard_out = False
    np.testing.assert_allclose(to_numpy(decoder(llr, num_iter=0)), llr.clip(-20, 20), rtol=1e-6)


@pytest.mark.parametrize("hard_out", [False, True])
def test_nan_stays_in_its_codeword_and_neighbours_do_not_matter(hard_out, engine):
    encoder = encoder_of(40, 64)
    bits, sent, llr = transmit(encoder, 6, 3.0)
    decoder = LDPC5GDecoder(encoder, hard_out=hard_out, num_iter=3)
    alone = to_numpy(decoder(llr[3:]))
    llr[0, -1], llr[1], llr[2] = np.nan, np.inf * (2 * sent[1] - 1), 0.0
    found = to_numpy(decoder(llr))
    assert np.isnan(found[0]).all()
    np.testing.assert_array_equal(found[1] > 0, bits[1])
    np.testing.assert_array_equal(found[2], float(hard_out))  # as from Sionna's decoder
    np.testing.assert_array_equal(found[3:], alone)


@pytest.mark.parametrize("mode", MODES)
def test_any_batch_in_any_mode(mode):
    encoder = encoder_of(40, 64)
    bits, _, llr = transmit(encoder, 3, 7.0)
    decode = runner(LDPC5GDecoder(encoder), mode)
    np.testing.assert_array_equal(decode(llr), bits)
    np.testing.assert_array_equal(decode(llr[0]), bits[0])
    assert decode(llr[:0]).shape == (0, 40)


@pytest.mark.parametrize("early_stop", [False, True])
@pytest.mark.parametrize(("mode", "tape"), [*((mode, 2**29) for mode in MODES), ("eager", 1)])
def test_gradients_match_finite_differences(mode, tape, early_stop, monkeypatch):
    monkeypatch.setattr(native, "MAX_TAPE_BYTES", tape)  # past it, the tensor engine takes over
    encoder, rng = encoder_of(100, 150), np.random.default_rng(0)
    options = {"hard_out": False, "num_iter": 4, "early_stop": early_stop, "precision": "double"}
    decoder, llr = LDPC5GDecoder(encoder, **options), transmit(encoder, 5, 4.0)[2]
    weights, step = rng.normal(size=(5, 100)), 1e-7 * rng.normal(size=llr.shape)

    def loss(x):
        return keras.ops.sum(decoder(x) * tensor(weights, "double"))

    (found,) = gradients(loss, [llr], (), mode, "double")
    change = (to_numpy(decoder(llr + step)) - to_numpy(decoder(llr - step))) * weights / 2
    np.testing.assert_allclose((found * step).sum(1), change.sum(1), rtol=1e-5)


def test_redundancy_versions_are_combined(engine):
    encoder = encoder_of(100, 120, 4)
    bits, _, llr = transmit(encoder, 8, 3.0)
    decoder = LDPC5GDecoder(encoder, harq_mode=True, hard_out=False, num_iter=3)
    np.testing.assert_allclose(
        to_numpy(decoder(np.stack([llr / 4, 3 * llr / 4], 1), rv=[0, 0])),
        to_numpy(decoder(llr[:, None])),
        atol=1e-3,
    )
    if not backend.TORCH:  # Sionna 1 cannot send any other
        return
    decoder.hard_out, decoder.num_iter = True, 10
    assert lost(decoder(llr), bits) > 4
    for rv, sigma in ([0, 2], 3.6), ([3, 1, 0], 3.0), ([3, 3, 2, 0], 2.5):
        assert not lost(decoder(transmit(encoder, 8, sigma, rv=rv)[2], rv=rv), bits)


@pytest.mark.torch
@pytest.mark.parametrize("code", [(100, 120, 4), (300, 800, 2, "bg1")])
@pytest.mark.parametrize("rv", range(4))
def test_each_redundancy_version_lies_where_sionnas_decoder_has_it(code, rv):
    encoder, options = encoder_of(*code), {"harq_mode": True, "hard_out": False, "num_iter": 0}
    llr = tensor(np.random.default_rng(0).normal(size=(2, 3, encoder.n)))
    ours, theirs = (
        kind(encoder, return_infobits=False, **options)(llr, rv=[rv, 3, rv])
        for kind in (LDPC5GDecoder, ldpc.LDPC5GDecoder)
    )
    np.testing.assert_allclose(to_numpy(ours), to_numpy(theirs), atol=1e-5)


def test_nan_in_one_code_block_fails_the_crc_of_a_block_of_zeros():
    encoder = nr.TBEncoder(3840, 16002, 0.24, 2, use_scrambler=False)
    llr = np.full((2, 16002), -5.0)
    llr[0, 0] = np.nan
    assert to_numpy(TBDecoder(encoder)(llr)[1]).tolist() == [False, True]


def test_refuses_another_base_graph():
    class Dense(ldpc.LDPC5GEncoder):
        pcm = property(lambda self: self._pcm + self._pcm[::-1])

    with pytest.raises(ValueError, match="encoder must have a base graph of 5G"):
        LDPC5GDecoder(Dense(20, 48))


@pytest.mark.parametrize(
    "option",
    [
        {"cn_update": "identity"},
        {"cn_update": abs},
        {"vn_update": "identity"},
        {"cn_schedule": "flooding"},
        {"cn_schedule": np.zeros((2, 2), int)},
        {"v2c_callbacks": [abs]},
        {"c2v_callbacks": abs},
        {"return_state": True},
        {"num_iter": -1},
        {"llr_max": -1.0},
    ],
)
def test_refuses_an_option_by_name(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must be"):
        LDPC5GDecoder(encoder_of(40, 64), **option)


@pytest.mark.parametrize(
    ("harq_mode", "shape", "options", "message"),
    [
        (False, (2, 63), {}, r"llr_ch must have shape \[...,n\] with n=64"),
        (False, (2, 64), {"rv": [0]}, "rv needs .* harq_mode=True"),
        (False, (2, 64), {"msg_v2c": np.ones(3)}, "msg_v2c must be None"),
        (True, (2, 64), {"rv": [4]}, "rv must be an integer from 0 to 3"),
        (True, (3, 64), {"rv": [0, 1]}, r"len\(rv\)=2"),
    ],
)
def test_refuses_a_call(harq_mode, shape, options, message):
    with pytest.raises(ValueError, match=message):
        LDPC5GDecoder(encoder_of(40, 64), harq_mode=harq_mode)(np.ones(shape), **options)


def test_both_decoders_are_saved_with_what_was_assigned(tmp_path):
    encoder = nr.TBEncoder(48, 144, 1 / 3, 2, n_rnti=9)
    layers = LDPC5GDecoder(encoder_of(50, 144, 4, "bg1"), hard_out=False), TBDecoder(encoder)
    layers[0].llr_max, layers[1].num_bp_iter = 3.0, 1
    symbolic, llr = keras.Input((144,)), tensor(transmit(encoder, 5, 2.0)[2])
    keras.Model(symbolic, [x(symbolic) for x in layers]).save(tmp_path / "model.keras")
    expected = keras.tree.flatten([x(llr) for x in layers])
    copies = [pickle.loads(pickle.dumps(x))(llr) for x in layers]
    for found in copies, keras.saving.load_model(tmp_path / "model.keras")(llr):
        for a, b in zip(keras.tree.flatten(found), expected, strict=True):
            np.testing.assert_array_equal(to_numpy(a), to_numpy(b))


@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ((200, 600, 1 / 3, 2), {"use_scrambler": False}),  # padded to 208 bits
        ((3840, 16002, 0.24, 2), {"n_rnti": [7, 8], "n_id": [5, 6]}),  # two blocks that differ
    ],
)
def test_transport_blocks_and_their_crc(sizes, options):
    encoder = nr.TBEncoder(*sizes, **options)
    bits, _, llr = transmit(encoder, 5, 3.0, (encoder.num_tx,))
    llr[1, 0, 0], llr[2, 0], llr[3, 0] = np.nan, 0.0, np.random.default_rng(2).normal(size=sizes[1])
    decoder = TBDecoder(encoder)
    found, holds = map(to_numpy, backend.compiled(lambda x: decoder(x), MODES[-1])(tensor(llr)))
    np.testing.assert_array_equal(holds, np.all(found == bits, axis=-1))
    assert holds.dtype == bool and holds[:, 0].tolist() == [True, False, False, False, True]
    assert holds[:, 1:].all() and np.isnan(found[1, 0, 0])


def test_serves_in_sionnas_pusch_receiver():
    config = nr.PUSCHConfig()
    config.n_size_bwp = 2
    transmitter = nr.PUSCHTransmitter(config)
    encoder = nr.TBEncoder(config.tb_size, config.num_coded_bits, config.tb.target_coderate, 4)
    receiver = nr.PUSCHReceiver(transmitter, None, None, TBDecoder(encoder), True)
    x, bits = transmitter(3)
    y = OFDMChannel(RayleighBlockFading(1, 4, 1, 1), transmitter.resource_grid)(x, 0.05)
    found, holds = receiver(y, 0.05)
    np.testing.assert_array_equal(to_numpy(found), to_numpy(bits))
    assert to_numpy(holds).tolist() == [[True]] * 3

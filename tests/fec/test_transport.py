"""Transport blocks of the standard, against stored codewords, the clauses and Sionna."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference.transport_reference import encode
from sionna.phy import nr
from sionna.phy.fec import ldpc
from support import MODES, gaussian_prior, gradients, tensor, to_numpy

from sionna_mbdf import backend
from sionna_mbdf.engines.simd import compiler
from sionna_mbdf.fec import LDPC5GDecoder, TBDecoder
from sionna_mbdf.fec.standard import transport_block_size

# isort: split
import keras

STORED = dict(np.load(Path(__file__).parent.parent / "data" / "ulsch.npz"))
CASES = sorted({key.split("/")[0] for key in STORED})
SMALL = 48, 144, 1 / 3, 2
USERS = {"n_rnti": [7, 65535], "n_id": [1023, 0]}


def stored(case):
    """The payload, its codewords, their versions, the grant and the buffer's size."""
    names = "payload", "codewords", "rv", "target_coderate", "num_bits_per_symbol", "buffer_size"
    payload, words, rv, rate, order, limit = (STORED[f"{case}/{name}"] for name in names)
    return payload, words, rv, (len(payload), words.shape[1], rate, order), int(limit) or None


def send(grant, rv=(0,), batch=1, n_rnti=(1,), n_id=(1,), **options):
    """Bits [batch,num_tx,k], and their codewords [batch,num_tx,len(rv),n] from the reference."""
    bits = np.random.default_rng(0).integers(2, size=(batch, len(n_rnti), grant[0]))
    words = [
        encode(payload, *grant[1:], rv=version, n_rnti=user, n_id=cell, **options)
        for payloads in bits
        for payload, user, cell in zip(payloads, n_rnti, n_id, strict=True)
        for version in rv
    ]
    return bits, np.reshape(words, (*bits.shape[:2], len(rv), -1)).astype(float)


def assert_decoded(outputs, bits):
    assert_array_equal(to_numpy(outputs[0]), bits)
    assert_array_equal(to_numpy(outputs[1]), np.ones(bits.shape[:-1], bool), strict=True)


@pytest.mark.parametrize("case", CASES)
def test_the_reference_gives_the_stored_codewords(case):
    payload, words, rv, grant, limit = stored(case)
    found = [
        encode(payload, grant[1], grant[2], int(grant[3]), 1, x, buffer_size=limit) for x in rv
    ]
    assert len(CASES) == 7
    assert_array_equal(found, words)


@pytest.mark.parametrize("case", CASES)
def test_stored_blocks_decode_clean_and_through_noise(case, engine):
    payload, words, rv, grant, limit = stored(case)
    options = {"use_scrambler": False, "buffer_size": limit, "num_bp_iter": 10}
    decoder, words = TBDecoder.from_standard(*grant, **options), words.astype(float)
    noisy = gaussian_prior(words, 5.2 * (len(payload) / words.size) ** 0.5)
    assert np.mean((noisy > 0) != words) > 0.01
    assert_decoded(decoder(np.stack([8 * words - 4, noisy]), rv=rv), np.stack([payload] * 2))
    assert_decoded(decoder(8 * words[0] - 4), payload)


@pytest.mark.parametrize(
    ("grant", "rv", "options"),
    [
        ((24, 288, 30 / 1024, 2), (0,), {}),  # the buffer repeats
        ((24, 144, 0.2, 1), (3,), {}),
        ((176, 600, 0.3, 2), (2, 1), {}),  # the last size with six columns
        ((184, 600, 0.3, 2), (0,), {}),
        ((288, 360, 0.8, 6), (0,), {}),  # base graph 2 by its size without the CRC
        ((304, 384, 0.8, 8), (0, 2), {}),
        ((552, 1200, 0.46, 10), (0,), {}),  # nine columns
        ((640, 1200, 0.53, 4, 3), (3, 0), USERS),
        ((3824, 4800, 0.8, 4), (0,), {}),  # the last size with a short CRC
        ((3848, 16002, 0.25, 2), (0,), USERS),  # two blocks of base graph 2 that differ in length
        ((25104, 30024, 0.83, 6, 4), (0, 3, 1), {}),  # three blocks
        ((25104, 30024, 0.83, 6, 2), (1, 2, 3), {"buffer_size": 12611}),
        ((208, 1200, 0.17, 2), (1,), {"buffer_size": 800}),  # it starts among the filler bits
        ((208, 1200, 0.17, 2), (2,), {"buffer_size": 10**6}),
    ],
)
def test_every_sent_bit_lies_where_the_reference_has_it(grant, rv, options):
    bits, words = send(grant, rv, 2, **options)
    decoder = TBDecoder.from_standard(*grant, **options)
    llr = gaussian_prior(words, 8.0)
    assert_decoded(decoder(llr, rv=rv), bits)
    *outputs, posterior, extrinsic = decoder.on_arrays(llr.reshape(*bits.shape[:2], -1), rv, True)
    assert_decoded(outputs, bits)
    assert_array_equal(posterior.reshape(words.shape) > 0, words)
    assert_allclose((posterior - extrinsic).reshape(llr.shape), llr.clip(-20, 20), atol=1e-9)


@pytest.mark.parametrize(
    ("grant", "options"),
    [((208, 600, 1 / 3, 2), {}), ((8456, 11000, 0.77, 4, 2), USERS), ((24, 80, 0.3, 2, 2), {})],
)
def test_equals_sionna_where_sionna_follows_the_standard(grant, options):
    encoder = nr.TBEncoder(*grant, **options)
    bits, words = send(grant, (0, 2), 3, **options)
    assert_array_equal(to_numpy(encoder(tensor(bits))), words[:, :, 0])
    llr = gaussian_prior(words, 4.5 * grant[2] ** 0.5)
    for decoder in TBDecoder(encoder), TBDecoder.from_standard(*grant, **options):
        assert_decoded(decoder(llr, rv=[0, 2]), bits)
        assert_decoded(decoder(8 * words[:, :, 0] - 4), bits)


@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ((984, 1440, 679 / 1024, 2), {}),  # another base graph than the standard's
        ((200, 600, 1 / 3, 2), {"channel_type": "PDSCH", "codeword_index": 1}),  # padded
        # Cut to 3840 bits, which the encoder of Sionna 1 cannot do.
        pytest.param((3850, 8000, 0.5, 2), {}, marks=pytest.mark.torch),
    ],
)
def test_a_decoder_of_an_encoder_follows_it_as_sionnas_does(sizes, options, engine):
    encoder = nr.TBEncoder(*sizes, **options)
    bits = np.random.default_rng(0).integers(2, size=(2, 1, sizes[0]))
    llr = 8 * encoder(tensor(bits)) - 4
    bits[..., int(encoder.tb_size) :] = 0
    assert_decoded(TBDecoder(encoder, 4)(llr), bits)


def test_a_retransmission_saves_blocks_that_neither_try_decodes():
    grant = 1032, 1200, 0.86, 4
    bits, words = send(grant, (0, 2), 8)
    decoder, llr = TBDecoder.from_standard(*grant), gaussian_prior(words, 3.0)
    assert not to_numpy(decoder(llr[:, :, :1], rv=[0])[1]).any()
    assert not to_numpy(decoder(llr[:, :, 1:], rv=[2])[1]).any()
    assert_decoded(decoder(llr, rv=[0, 2]), bits)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_soft_output_is_that_of_the_code_block_decoder(dtype):
    encoder, (_, words) = nr.TBEncoder(*SMALL), send(SMALL, batch=6)
    llr = gaussian_prior(words[:, :, 0], 1.5).astype(dtype)
    found = TBDecoder.from_standard(*SMALL, num_bp_iter=3).on_arrays(llr, soft=True)
    signs = 1 - 2 * to_numpy(encoder.scrambler(tensor(np.zeros((1, 1, 144)))))
    options = {"hard_out": False, "return_infobits": False, "num_iter": 3}
    expected = LDPC5GDecoder(ldpc.LDPC5GEncoder(64, 144, 2), **options)(llr * signs)
    assert_allclose(found[2].clip(-20, 20), to_numpy(expected) * signs, atol=1e-3)
    assert [x.dtype for x in found] == [dtype, bool, dtype, dtype]


@pytest.mark.parametrize("soft", [False, True])
def test_arrays_and_tensors_give_the_same(soft):
    grant, rv = (3848, 9002, 0.25, 2), (3, 0)
    decoder = TBDecoder.from_standard(*grant, **USERS, num_bp_iter=3)
    words = send(grant, rv, 3, **USERS)[1].reshape(3, 2, -1)
    llr = gaussian_prior(words, np.array([6.0, 1.0, 6.0])[:, None, None])
    llr[2, 1, -1] = np.nan
    expected = decoder.on_arrays(np.asfortranarray(llr), rv, soft)
    found = decoder.on_tensors(tensor(llr, "double"), rv, soft)
    assert expected[1].tolist() == [[True, True], [False, False], [True, False]]
    assert np.isnan(expected[0]).sum() == 3848 - 1936 and len(found) == 2 + 2 * soft
    for a, b in zip(found, expected, strict=True):
        assert_allclose(to_numpy(a), b, atol=1e-8)


def test_silence_fails_the_crc_at_every_size():
    sizes = {transport_block_size(16, prbs, 0.5, 2) for prbs in range(1, 276)}
    for size in [*sizes, 8456, 25104]:
        decoder = TBDecoder.from_standard(size, 2 * size, 0.5, 2, use_scrambler=size % 16 > 0)
        assert not decoder.on_arrays(np.zeros((1, 1, 2 * size), np.float32))[1].any()


def test_a_wrong_bit_in_any_code_block_fails_the_crc(engine):
    grant = 25104, 30024, 0.83, 2
    bits, words = send(grant)
    llr = np.tile(8 * words[0, 0] - 4, (4, 1))
    other = encode(bits[0, 0] ^ np.isin(range(25104), [0, 9000, 25103]), *grant[1:], 1, 0, 1, 1)
    for i in range(3):  # each code block is a valid codeword, but one is of another payload
        own = slice(10008 * i, 10008 * (i + 1))
        llr[i, own] = 8.0 * other[own] - 4
    holds = TBDecoder.from_standard(*grant, num_bp_iter=3)(llr)[1]
    assert to_numpy(holds).tolist() == [False, False, False, True]


@pytest.mark.torch
def test_the_crc_holds_under_autocast():
    import torch

    grant = 3824, 4800, 0.8, 4
    bits, words = send(grant)
    decoder = TBDecoder.from_standard(*grant, num_bp_iter=3, engine="tensor")
    with torch.autocast("cpu"):
        assert_decoded(decoder(8 * words - 4, rv=[0]), bits)


def test_a_new_grant_compiles_nothing(monkeypatch):
    TBDecoder.from_standard(*SMALL)(np.zeros(144))
    monkeypatch.setattr(compiler, "load", lambda *_, **__: pytest.fail("a kernel was compiled"))
    size, n = transport_block_size(156, 273, 948 / 1024, 8, 4), 156 * 273 * 32
    decoder = TBDecoder.from_standard(size, n, 948 / 1024, 8, 4, use_scrambler=False)
    zeros = decoder.on_arrays(np.full((1, 1, 2 * n), -5, np.float32), (0, 2), soft=True)
    assert_decoded(zeros, np.zeros((1, 1, size)))


@pytest.mark.parametrize("mode", MODES)
def test_any_batch_in_any_mode(mode):
    bits, words = send(SMALL, (2, 0), 3, **USERS)
    decoder, llr = TBDecoder.from_standard(*SMALL, **USERS), gaussian_prior(words, 3.0)
    decode = backend.compiled(lambda x: decoder(x, rv=[2, 0]), mode)
    for part in slice(None), 0, slice(0):
        assert_decoded(decode(tensor(llr[part])), bits[part])

    def loss(x):  # the bits are constants to a gradient
        return keras.ops.sum(decoder(x, rv=[2, 0])[0] * x[..., 0, :48])

    assert_array_equal(gradients(loss, [llr], (), mode)[0][..., 0, :48], bits)


@pytest.mark.torch
@pytest.mark.slow
def test_redundancy_versions_under_torch_compile():
    import torch

    (bits, words), decoder = send(SMALL, (2, 0), 3), TBDecoder.from_standard(*SMALL)
    decode = torch.compile(lambda x: decoder(x, rv=[2, 0]), backend="aot_eager", fullgraph=True)
    assert_decoded(decode(tensor(8 * words - 4)), bits)


def test_is_saved_and_copied(tmp_path):
    options = USERS | {"buffer_size": 150}
    bits, words = send(SMALL, (0, 3), 3, **options)
    decoder = TBDecoder.from_standard(*SMALL, **options, cn_update="minsum", precision="double")
    decoder.num_bp_iter, llr = 7, tensor(gaussian_prior(words, 4.0), "double")
    symbolic = keras.Input((2, 2, 144), dtype="float64")
    keras.Model(symbolic, decoder(symbolic, rv=[0, 3])).save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    assert_decoded(model(llr), bits)
    for other in model.layers[-1], pickle.loads(pickle.dumps(decoder)), copy.deepcopy(decoder):
        assert_decoded(other(llr, rv=[0, 3]), bits)
        assert (other.num_bp_iter, other.cn_update, other.encoder) == (7, "minsum", None)


def test_takes_the_numbers_of_a_pusch_config():
    config = nr.PUSCHConfig()
    tb = config.tb
    grant = config.tb_size, config.num_coded_bits, tb.target_coderate, tb.num_bits_per_symbol
    assert TBDecoder.from_standard(*grant, n_rnti=np.array([1, 2]), n_id=(3, 4)).k == config.tb_size


@pytest.mark.parametrize(
    "change",
    [
        {"tb_size": 0},
        {"tb_size": 48.5},
        {"tb_size": 2**40},
        {"tb_size": 8457},
        {"num_coded_bits": 143},
        {"num_coded_bits": 2, "tb_size": 8456},
        {"target_coderate": 340},
        {"num_bits_per_symbol": 3},
        {"num_layers": 5},
        {"n_rnti": 2**16},
        {"n_rnti": [1, 2]},
        {"n_rnti": [], "n_id": []},
        {"n_id": -1},
        {"use_scrambler": "no"},
        {"buffer_size": 0},
        {"buffer_size": 20},
        {"num_bp_iter": -1},
        {"cn_update": "identity"},
        {"engine": "gpu"},
    ],
)
def test_refuses_an_argument_by_name(change):
    names = "tb_size", "num_coded_bits", "target_coderate", "num_bits_per_symbol"
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(change))} .*must"):
        TBDecoder.from_standard(**dict(zip(names, SMALL, strict=True)) | change)


@pytest.mark.parametrize(
    ("method", "shape", "rv", "message"),
    [
        ("__call__", (2, 143), None, r"inputs must have shape \[...,n\] with n=144"),
        ("__call__", (2, 144), [2], r"len\(rv\)=1"),
        ("__call__", (3, 2, 144), [0, 2], "num_tx=2 needs"),
        ("__call__", (2, 1, 144), [4], "rv must be an integer from 0 to 3"),
        ("__call__", (2, 1, 144), 2, "rv must be a list"),
        ("on_arrays", (1, 2, 144), [0, 2], "llr must have shape"),
        ("on_arrays", (2, 1, 144), [0], "llr must have shape"),
        ("on_tensors", (2, 144), [0], "llr must have shape"),
    ],
)
def test_refuses_a_call(method, shape, rv, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(TBDecoder.from_standard(*SMALL, **USERS), method)(np.ones(shape), rv=rv)


def test_arrays_must_hold_floats():
    with pytest.raises(TypeError, match="llr must be a NumPy array of float32 or float64, got int"):
        TBDecoder.from_standard(*SMALL).on_arrays(np.ones((1, 1, 144), int))

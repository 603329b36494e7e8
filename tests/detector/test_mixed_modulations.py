"""A modulation per stream, against brute force."""

import keras
import numpy as np
import pytest
from keras import ops
from numpy.testing import assert_allclose, assert_array_equal
from reference import oracle
from scipy.special import logsumexp
from sionna.phy.mapping import Constellation, pam, qam
from support import MODES, bit_information, draw, gaussian, gradients, labels, runner, to_numpy

from sionna_mbdf import MBDFDetector, PublishedMBDFDetector, backend

PSK = np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8)
BITS = [2, 6, 4]


def mixed(constellations, batch, snr_db):
    """The inputs, the symbols, the padded bits, and which places are used."""
    rng, size = np.random.default_rng(0), len(constellations)
    link = draw(batch, size, size, snr_db=snr_db)
    symbols = np.stack([rng.integers(len(c), size=batch) for c in constellations], -1)
    x = np.stack([c[i] for c, i in zip(constellations, symbols.T, strict=True)], -1)
    y = (link.h @ x[..., None])[..., 0] + np.sqrt(link.s[0, 0, 0]) * gaussian(rng, batch, size)
    widths = np.log2([len(c) for c in constellations]).astype(int)
    bits = np.zeros((batch, size, widths.max()), int)
    for k, width in enumerate(widths):
        bits[:, k, :width] = labels(width)[symbols[:, k]]
    return [y, link.h, link.s], symbols, bits, np.arange(widths.max()) < widths[:, None]


def qams(bits):
    return [qam(n, precision="double") for n in bits]


@pytest.mark.parametrize("snr_db", [9, 12, 20])
@pytest.mark.slow
def test_bit_information_is_near_ml(snr_db):
    inputs, _, bits, used = mixed(qams(BITS), 600, snr_db)
    llrs = runner(MBDFDetector("bit", "app", 3, "qam", BITS))(*inputs)
    best = bit_information(oracle.mixed_llrs(*inputs, qams(BITS))[:, used], bits[:, used])
    assert bit_information(llrs[:, used], bits[:, used]) > best - 0.012
    assert_array_equal(llrs[:, ~used], 0)


@pytest.mark.parametrize("kinds", ["qam", "any"])
def test_exhaustive_candidates_give_max_log_ml_for_two_streams(engine, kinds):
    points, modulation = qams([2, 4]), {"constellation_type": "qam", "num_bits_per_symbol": [2, 4]}
    if kinds == "any":
        points = [PSK, pam(1, precision="double")]
        psk = Constellation("custom", 3, points=PSK, precision="double")
        modulation = {"constellation": [psk, Constellation("pam", 1, precision="double")]}
    inputs, *_ = mixed(points, 40, 8)
    options = {"num_candidates": 16, "list_weight": 1.0, "llr_clip": None, "precision": "double"}
    detect = runner(MBDFDetector("bit", "maxlog", 2, **modulation, **options), precision="double")
    assert_allclose(detect(*inputs), oracle.mixed_llrs(*inputs, points, np.max), atol=1e-6)


@pytest.mark.slow
def test_symbols_hold_what_the_bits_hold(engine):
    inputs, *_ = mixed(qams(BITS), 30, 14)
    options = {"beta": 0.0, "llr_clip": None, "precision": "double"}
    logits, llrs = (
        runner(MBDFDetector(output, "app", 3, "qam", BITS, **options), precision="double")(*inputs)
        for output in ("symbol", "bit")
    )
    assert_allclose(logsumexp(logits, -1), 0, atol=1e-9)
    for k, width in enumerate(BITS):
        assert (logits[:, k, 2**width :] < -1e29).all()
        for i, bit in enumerate(labels(width).T):
            one, zero = (logsumexp(logits[:, k, : 2**width][:, bit == b], -1) for b in (1, 0))
            assert_allclose(llrs[:, k, i], one - zero, atol=1e-6)


@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.slow
def test_hard_output_is_right_without_noise(engine, method):
    inputs, symbols, bits, _ = mixed(qams(BITS), 50, 100)
    for output, expected in {"bit": bits, "symbol": symbols}.items():
        detector = MBDFDetector(output, method, 3, "qam", BITS, hard_out=True)
        assert_array_equal(runner(detector)(*inputs), expected)


def test_a_prior_helps_and_its_unused_places_do_not_count(engine):
    inputs, _, bits, used = mixed(qams(BITS), 200, 14)
    detect, prior = runner(MBDFDetector("bit", "app", 3, "qam", BITS)), 4.0 * (2 * bits - 1) * used
    llrs = detect(*inputs, prior)
    assert_array_equal(detect(*inputs, np.where(used, prior, np.nan)), llrs)
    plain = bit_information(detect(*inputs)[:, used], bits[:, used])
    assert bit_information(llrs[:, used], bits[:, used]) > plain + 0.05


def test_equal_entries_are_one_modulation():
    link = draw()
    listed, plain = (runner(MBDFDetector("bit", "app", 4, "qam", m)) for m in ([4] * 4, 4))
    assert_array_equal(listed(*link.inputs), plain(*link.inputs))


@pytest.mark.parametrize("mode", [MODES[0], MODES[-1]][: len(MODES)])
@pytest.mark.slow
def test_gradients_match_finite_differences(mode):
    (y, h, s), *_ = mixed(qams([2, 4]), 10, 8)
    detector = MBDFDetector("bit", "app", 2, "qam", [2, 4], precision="double", beta=0.9)

    def loss(y):
        with backend.scope():
            return ops.sum(ops.tanh(detector(y, h, s) / 4))

    way = gaussian(np.random.default_rng(1), *y.shape)
    for_y, for_beta = gradients(loss, [y], detector.weights, mode, "double")
    expected = to_numpy(loss(y + 1e-7 * way) - loss(y - 1e-7 * way)) / 2e-7
    assert_allclose(np.vdot(for_y, way).real, expected, rtol=1e-4)
    assert np.isfinite(for_beta).all()


def test_saving(tmp_path):
    inputs, *_ = mixed([PSK, qam(4)], 8, 12)
    constellations = [Constellation("custom", 3, points=PSK), Constellation("qam", 4)]
    detector = MBDFDetector("bit", "app", 2, constellation=constellations, beta=0.8)
    symbolic = [keras.Input(x.shape[1:], dtype="complex64") for x in inputs]
    keras.Model(symbolic, detector(*symbolic)).save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras").layers[-1]
    assert loaded.num_bits_per_symbol == (3, 4)
    assert_allclose(runner(loaded)(*inputs), runner(detector)(*inputs), atol=1e-5)


def test_refusals():
    with pytest.raises(ValueError, match=r"one entry for each of 3 streams, got \[2, 4\]"):
        MBDFDetector("bit", "app", 3, "qam", [2, 4])
    with pytest.raises(ValueError, match="must be even for 'qam', got 3"):
        MBDFDetector("bit", "app", 2, "qam", [2, 3])
    with pytest.raises(TypeError, match="takes one modulation for all streams"):
        PublishedMBDFDetector("bit", "app", 2, "qam", [2, 4])

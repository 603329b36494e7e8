"""The contract for degenerate channels, in every execution mode."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, bit_information, draw, gaussian, gaussian_prior, runner

from sionna_mbdf import MBDFDetector

BATCH = 600  # more than one tile under XLA; one size, so that each mode compiles once
LINK = draw(BATCH)
SENT = LINK.points[LINK.symbols]


@pytest.fixture(scope="module", params=MODES)
def mode(request):
    return request.param


@pytest.fixture(scope="module", params=["native", "tensor"])
def detect(request, mode):
    run = runner(MBDFDetector("bit", "app", 4, "qam", 4, engine=request.param), mode)
    return lambda *inputs: run(*(x.astype(complex) for x in inputs))


def errors(llrs, link):
    return np.sum((llrs > 0) != link.bits)


def test_single_precision_agrees_with_double(detect):
    reference = MBDFDetector("bit", "app", 4, "qam", 4, precision="double")
    assert_allclose(
        detect(*LINK.inputs), runner(reference, precision="double")(*LINK.inputs), atol=2e-3
    )


@pytest.mark.parametrize("no", [1e-6, 1e-12, 1e-38, 0.0])
def test_no_noise(detect, no):
    llrs = detect(
        (LINK.h @ SENT[..., None])[..., 0], LINK.h, np.tile(no * np.eye(4), (BATCH, 1, 1))
    )
    assert np.isfinite(llrs).all()
    assert_array_equal(llrs > 0, LINK.bits)


@pytest.mark.parametrize("gain", [1e-6, 1e6])
def test_no_absolute_scale(detect, gain):
    scaled = detect(LINK.y * gain, LINK.h * gain, LINK.s * gain**2)
    assert_allclose(scaled, detect(*LINK.inputs), atol=2e-3)


@pytest.mark.parametrize("kind", ["unequal", "dependent"])
def test_ill_conditioned_channels_have_the_errors_of_double_precision(detect, kind):
    h = LINK.h * [1, 1e-1, 1e-2, 1e-4]
    if kind == "dependent":
        h = LINK.h.copy()
        h[..., 1] = h[..., 0] + 1e-4 * h[..., 1]
    link = draw(BATCH, snr_db=92, h=h)
    reference = MBDFDetector("bit", "app", 4, "qam", 4, precision="double")
    expected = errors(runner(reference, precision="double")(*link.inputs), link)
    assert 0 < expected < 0.05 * link.bits.size
    assert abs(errors(detect(*link.inputs), link) - expected) <= 2


def test_coloured_noise_is_as_if_whitened(detect):
    mixing = gaussian(np.random.default_rng(1), BATCH, 4, 4) + 2 * np.eye(4)
    y, s = (mixing @ LINK.y[..., None])[..., 0], mixing @ LINK.s @ mixing.conj().swapaxes(1, 2)
    difference = abs(detect(y, mixing @ LINK.h, s) - detect(*LINK.inputs))
    assert np.quantile(difference, 0.99) < 0.01


def test_a_silent_stream_gets_no_llr_and_harms_no_other(detect):
    link = draw(BATCH, h=LINK.h * [1, 1, 0, 1])
    llrs, live = detect(*link.inputs), [0, 1, 3]
    alone = runner(MBDFDetector("bit", "app", 3, "qam", 4))(link.y, link.h[..., live], link.s)
    assert abs(llrs[:, 2]).max() < 1e-3
    expected = bit_information(alone, link.bits[:, live])
    assert bit_information(llrs[:, live], link.bits[:, live]) > expected - 0.005


@pytest.mark.parametrize("noise", [1, 0])
def test_no_channel_gives_no_llr(detect, noise):
    assert abs(detect(LINK.y * noise, LINK.h * 0, LINK.s * noise)).max() < 1e-3


@pytest.mark.parametrize("snr_db", [15, 300])
@pytest.mark.parametrize(
    "h", [np.ones((4, 4)), LINK.h[..., [0, 0, 2, 3]], LINK.h * [[1], [1], [0], [0]]]
)
def test_rank_deficient_channels_give_finite_output(detect, h, snr_db):
    assert np.isfinite(detect(*draw(BATCH, snr_db=snr_db, h=h).inputs)).all()


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("which", range(3))
def test_a_broken_item_is_nan_and_stays_alone(detect, which, value):
    inputs = [x.copy() for x in LINK.inputs]
    inputs[which][5].flat[0] = value
    llrs = detect(*inputs)
    assert np.isnan(llrs[5]).all()
    assert_array_equal(np.delete(llrs, 5, 0), np.delete(detect(*LINK.inputs), 5, 0))


def test_negative_noise_is_nan(detect):
    assert np.isnan(detect(LINK.y, LINK.h, -LINK.s)).all()


def test_ties_give_the_same_right_output_on_every_call(detect):
    link = draw(BATCH, snr_db=30, h=np.eye(4))
    assert_array_equal(detect(*link.inputs), detect(*link.inputs))
    assert errors(detect(*link.inputs), link) == 0


@pytest.mark.slow
def test_extreme_priors_give_finite_extrinsic_output(engine, mode):
    detect = runner(MBDFDetector("bit", "app", 4, "qam", 4), mode)
    signs = 2.0 * LINK.bits - 1
    for size in (1e4, np.inf):
        right, wrong = detect(*LINK.inputs, size * signs), detect(*LINK.inputs, -size * signs)
        assert np.isfinite(right).all()
        assert np.isfinite(wrong).all()
        assert bit_information(right, LINK.bits) > bit_information(
            detect(*LINK.inputs, 0 * signs), LINK.bits
        )
    prior = gaussian_prior(LINK.bits, 2.0)
    prior[3, 1, 2] = np.nan
    assert_array_equal(np.isnan(detect(*LINK.inputs, prior)).all((1, 2)), np.arange(BATCH) == 3)


def test_extreme_symbol_priors(engine):
    sent = np.eye(16, dtype=bool)[LINK.symbols]
    soft = runner(MBDFDetector("symbol", "app", 4, "qam", 4))
    hard = runner(MBDFDetector("symbol", "app", 4, "qam", 4, hard_out=True))
    for prior in (np.where(sent, 0, -np.inf), np.where(sent, np.inf, 0)):
        assert np.isfinite(soft(*LINK.inputs, prior)).all()
        assert_array_equal(hard(*LINK.inputs, prior), LINK.symbols)


def test_hard_output_takes_a_certain_prior_at_its_word(engine):
    hard = runner(MBDFDetector("bit", "app", 4, "qam", 4, hard_out=True))
    assert_array_equal(hard(*LINK.inputs, np.where(LINK.bits, -np.inf, np.inf)), 1 - LINK.bits)


@pytest.mark.parametrize("shared", [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2)])
def test_any_of_the_inputs_may_serve_the_whole_batch(engine, shared):
    detect = runner(MBDFDetector("bit", "app", 4, "qam", 4))
    inputs = LINK.y, LINK.h, LINK.s * np.linspace(0.5, 2, BATCH)[:, None, None]
    few = [x[0] if i in shared else x for i, x in enumerate(inputs)]
    whole = [np.broadcast_to(x, full.shape).copy() for x, full in zip(few, inputs, strict=True)]
    assert_allclose(detect(*few), detect(*whole), atol=2e-3)


@pytest.mark.parametrize("arguments", [("lmmse", "bit", "app", "qam", 4), ("bit", 4, 64, "qam", 4)])
def test_the_arguments_of_sionnas_other_detectors_get_the_right_call(arguments):
    with pytest.raises((TypeError, ValueError), match=r"MBDFDetector\('bit', 'app', num_streams"):
        MBDFDetector(*arguments)


def test_sign_conventions(engine):
    detect = runner(MBDFDetector("bit", "app", 4, "qam", 2, extrinsic=False))
    inputs = np.full(4, (-1 + 1j) / 2**0.5), np.eye(4), np.eye(4)
    assert_array_equal(np.sign(detect(*inputs)), [[1, -1]] * 4)
    assert (detect(*inputs, np.ones((4, 2))) > detect(*inputs)).all()


@pytest.mark.parametrize(
    ("kind", "num_bits", "beta"),
    [("pam", 1, 1.0), ("pam", 3, 1.0), ("qam", 12, 1.0), ("qam", 6, 0.65)],
)
@pytest.mark.slow
def test_every_constellation_and_beta_is_right_without_noise(engine, kind, num_bits, beta):
    link = draw(50, num_bits=num_bits, kind=kind, snr_db=100)
    for hard in (False, True):
        detector = MBDFDetector("bit", "app", 4, kind, num_bits, hard_out=hard, beta=beta)
        assert errors(runner(detector)(*link.inputs), link) == 0


@pytest.mark.parametrize("options", [{}, {"num_survivors": 8}])
@pytest.mark.slow
def test_the_guide_copes_with_degenerate_channels(engine, options):
    detect = runner(MBDFDetector("bit", "app", 4, "qam", 4, soft_feedback=True, **options))
    clean = (LINK.h @ SENT[..., None])[..., 0]
    for no in (1e-6, 1e-12, 0.0):
        assert_array_equal(detect(clean, LINK.h, no * np.eye(4)) > 0, LINK.bits)
    for h in (
        LINK.h * 0,
        np.ones((4, 4)),
        LINK.h[..., [0, 0, 2, 3]],
        LINK.h * [[1], [1], [0], [0]],
    ):
        for snr_db in (15, 300):
            assert np.isfinite(detect(*draw(BATCH, snr_db=snr_db, h=h).inputs)).all()
    assert abs(detect(*draw(BATCH, h=LINK.h * [1, 1, 0, 1]).inputs)[:, 2]).max() < 1e-3
    for sign in (np.inf, -np.inf):
        assert np.isfinite(detect(*LINK.inputs, sign * (2.0 * LINK.bits - 1))).all()

"""MBDFDetector against the paper's equations, brute force, closed forms and Sionna."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import oracle
from scipy.special import erfc, log_softmax, logsumexp
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import (
    EPDetector,
    KBestDetector,
    LinearDetector,
    MaximumLikelihoodDetector,
)
from support import bit_information, draw, gaussian, gaussian_prior, runner, to_numpy

from sionna_mbdf import MBDFDetector
from sionna_mbdf.ordering import WeakestFirstOrdering

PSK = np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8)

pytestmark = pytest.mark.usefixtures("engine")


def coloured(link, seed=3):
    mixing = gaussian(np.random.default_rng(seed), *link.s.shape)
    return link._replace(s=link.s @ (mixing @ mixing.conj().swapaxes(1, 2) / 4 + 0.1 * np.eye(4)))


def double(*args, **options):
    return runner(MBDFDetector(*args, precision="double", **options), precision="double")


@pytest.mark.parametrize("beta", [0.0, 0.3, 0.65, 0.99, 1.0])
def test_one_candidate_is_decision_feedback_with_the_exact_filters(beta):
    link, order = coloured(draw(150, snr_db=14)), [2, 0, 3, 1]
    options = {"hard_out": True, "num_candidates": 1, "beta": beta, "ordering": [order]}
    found = double("symbol", "maxlog", 4, "qam", 4, **options)(*link.inputs)
    expected = [
        oracle.decision_feedback(*item, link.points, order, beta)
        for item in zip(*link.inputs, strict=True)
    ]
    assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("streams", "num_bits", "method"), [(4, 4, "app"), (4, 4, "maxlog"), (5, 8, "app")]
)
def test_pure_list_pools_the_distinct_paths_of_all_branches(streams, num_bits, method):
    link = draw(20, 5, streams, num_bits, snr_db=3 * num_bits)
    orders = to_numpy(WeakestFirstOrdering(precision="double")(link.h, link.s))
    args = streams, "qam", num_bits
    llrs = double("bit", method, *args, list_weight=1.0, soft_feedback=False)(*link.inputs)
    hard = double("symbol", "maxlog", *args, hard_out=True, soft_feedback=False)(*link.inputs)
    for i, item in enumerate(zip(*link.inputs, strict=True)):
        paths = oracle.multi_branch(*item, link.points, orders[i], 3)
        reduce = logsumexp if method == "app" else np.max
        expected = oracle.list_llrs(*item, link.points, paths, reduce)
        assert_allclose(llrs[i], np.clip(expected, -30, 30), atol=1e-6)
        assert_array_equal(hard[i], paths[np.argmin(oracle.distance(*item, link.points[paths]))])


@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.parametrize(("kind", "num_bits"), [("qam", 6), ("pam", 2)])
@pytest.mark.slow
def test_beta_zero_is_sionnas_lmmse(output, method, kind, num_bits):
    link = coloured(draw(100, num_bits=num_bits, kind=kind))
    peer = LinearDetector("lmmse", output, method, kind, num_bits, precision="double")
    expected = runner(peer, precision="double")(*link.inputs)
    found = double(output, method, 4, kind, num_bits, beta=0.0, llr_clip=None)(*link.inputs)
    if output == "symbol":
        expected = log_softmax(expected, -1)
    assert_allclose(found.clip(-300, 300), expected.clip(-300, 300), atol=1e-6)


@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize("name", ["qam", "pam", "psk"])
@pytest.mark.slow
def test_exhaustive_candidates_give_sionnas_ml_for_two_streams(output, with_prior, name):
    bits = 4 if name == "qam" else 3
    points = {"points": PSK} if name == "psk" else {}
    constellation = Constellation("custom" if points else name, bits, precision="double", **points)
    link = draw(60, 2, 2, bits, snr_db=10, points=to_numpy(constellation()))
    shape = (60, 2, bits if output == "bit" else 2**bits)
    prior = [2 * np.random.default_rng(1).normal(size=shape)] * with_prior
    for hard in (False, True):
        common = {"constellation": constellation, "hard_out": hard}
        peer = MaximumLikelihoodDetector(output, "maxlog", 2, precision="double", **common)
        expected = runner(peer, precision="double")(*link.inputs, *prior)
        options = {"num_candidates": 16, "list_weight": 1.0, "llr_clip": None, "extrinsic": False}
        found = double(output, "maxlog", 2, **common, **options)(*link.inputs, *prior)
        if output == "symbol" and not hard:
            expected = log_softmax(expected, -1)
        assert found.dtype == expected.dtype
        assert_allclose(found.clip(-300, 300), expected.clip(-300, 300), atol=1e-6)


def test_extrinsic_output_leaves_out_the_prior():
    link = draw(40)
    prior = gaussian_prior(link.bits, 2.0)
    extrinsic = double("bit", "app", 4, "qam", 4)(*link.inputs, prior)
    posterior = double("bit", "app", 4, "qam", 4, extrinsic=False)(*link.inputs, prior)
    assert_allclose(extrinsic + prior, posterior, atol=1e-9)


@pytest.mark.parametrize(("stages", "sigma"), [(2, 0.0), (3, 0.0), (3, 1.5)])
def test_further_stages_add_the_neighbours_of_the_best_path_in_alternating_order(stages, sigma):
    link, order = draw(150, snr_db=12), [2, 0, 3, 1]
    priors = gaussian_prior(link.bits, sigma)
    options = {"num_candidates": 16, "ordering": [order], "list_weight": 1.0, "extrinsic": False}
    detect = double("bit", "app", 4, "qam", 4, num_stages=stages, llr_clip=None, **options)
    found = detect(*link.inputs, *[priors] * (sigma > 0))
    for llrs, prior, *item in zip(found, priors, *link.inputs, strict=True):
        table = oracle.log_prior(prior, 16)
        paths = tried = oracle.with_priors(*item, link.points, order, table, sigma > 0)
        for stream in (order[::-1] + order)[: 4 * (stages - 1)]:
            cost = oracle.distance(*item, link.points[tried]) - table[range(4), tried].sum(1)
            tried = np.tile(tried[np.argmin(cost)], (16, 1))
            tried[:, stream] = np.arange(16)
            paths = np.unique(np.concatenate([paths, tried]), axis=0)
        expected = oracle.list_llrs(*item, link.points, paths, prior=prior)
        assert_allclose(llrs.clip(-300, 300), expected.clip(-300, 300), atol=1e-6)


@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.slow
def test_hard_output_with_app_follows_the_a_posteriori_soft_output(output, with_prior):
    link = draw(500, snr_db=8)
    prior = [np.random.default_rng(0).normal(size=(500, 4, 4 if output == "bit" else 16))]
    inputs = *link.inputs, *prior * with_prior
    soft = double(output, "app", 4, "qam", 4, extrinsic=False)(*inputs)
    hard = double(output, "app", 4, "qam", 4, hard_out=True)(*inputs)
    assert_array_equal(hard, soft > 0 if output == "bit" else soft.argmax(-1))


def test_hard_output_errs_less_than_lmmse_at_low_snr():
    link = draw(4000, snr_db=8)
    ours = runner(MBDFDetector("bit", "app", 4, "qam", 4, hard_out=True))(*link.inputs)
    peer = runner(LinearDetector("lmmse", "bit", "app", "qam", 4, hard_out=True))(*link.inputs)
    assert np.sum(ours != link.bits) < 0.98 * np.sum(peer != link.bits)


@pytest.mark.parametrize("trainable", [False, True])
def test_the_noise_scale_acts_and_is_saved(trainable):
    link = draw(20)
    options = {"precision": "double", "train_noise_scale": trainable, "noise_scale": 3}
    detector = MBDFDetector("bit", "app", 4, "qam", 4, **options)
    for scale in (3, 0.4):
        expected = double("bit", "app", 4, "qam", 4)(link.y, link.h, link.s * scale)
        for layer in (detector, MBDFDetector.from_config(detector.get_config())):
            assert to_numpy(layer.noise_scale) == pytest.approx(scale)
            assert_allclose(runner(layer, precision="double")(*link.inputs), expected, atol=1e-6)
        detector.noise_scale = 0.4
    with pytest.raises(ValueError, match="noise_scale must be a number in"):
        detector.noise_scale = 0


@pytest.mark.parametrize(("antennas", "streams", "on"), [(7, 4, False), (6, 3, True), (5, 5, True)])
def test_soft_feedback_is_the_default_for_tall_and_large_systems(antennas, streams, on):
    link = draw(8, antennas, streams, snr_db=5)

    def llr(**options):
        return double("bit", "app", streams, "qam", 4, num_branches=1, **options)(*link.inputs)

    assert_array_equal(llr(), llr(soft_feedback=on))
    assert abs(llr() - llr(soft_feedback=not on)).max() > 0.01


def test_any_number_of_candidates_means_the_nearest_points():
    link, order = draw(60, 2, 2, snr_db=8), [1, 0]
    found = double("bit", "app", 2, "qam", 4, num_candidates=5, ordering=[order], list_weight=1.0)
    for llrs, y, h, s in zip(found(*link.inputs), *link.inputs, strict=True):
        w, _ = oracle.exact_filters(h, s, 1, [], 1.0)
        nearest = np.argsort(abs(w.conj() @ y / (w.conj() @ h[:, 1]) - link.points))[:5]
        paths = [oracle.decision_feedback(y, h, s, link.points, order, 1.0, q) for q in nearest]
        expected = oracle.list_llrs(y, h, s, link.points, np.array(paths))
        assert_allclose(llrs, np.clip(expected, -30, 30), atol=1e-6)


@pytest.mark.parametrize("fading", [False, True])
def test_one_stream_has_the_closed_form_error_rate(fading):
    link = draw(40000, 1, 1, 2, snr_db=6, **({} if fading else {"h": np.ones((1, 1))}))
    per_bit = 10**0.6 / 2
    expected = (1 - np.sqrt(per_bit / (1 + per_bit))) / 2 if fading else erfc(per_bit**0.5) / 2
    llrs = runner(MBDFDetector("bit", "app", 1, "qam", 2))(*link.inputs)
    assert abs(np.mean((llrs > 0) != link.bits) - expected) < 4 * np.sqrt(expected / 40000)


def test_hard_errors_are_near_those_of_k_best():
    link = draw(3000, snr_db=18)
    ours = runner(MBDFDetector("bit", "app", 4, "qam", 4, hard_out=True))(*link.inputs)
    peer = runner(KBestDetector("bit", 4, 128, "qam", 4, hard_out=True))(*link.inputs)
    assert np.sum(ours != link.bits) <= 1.25 * np.sum(peer != link.bits)


@pytest.mark.parametrize(
    ("antennas", "streams", "snr_db"), [(4, 4, 12), (4, 4, 17), (8, 8, 12), (16, 4, 2)]
)
@pytest.mark.slow
def test_bit_information_is_near_the_best_of_sionnas(antennas, streams, snr_db):
    link = draw(8000 // streams, antennas, streams, snr_db=snr_db)
    peers = [
        LinearDetector("lmmse", "bit", "app", "qam", 4),
        EPDetector("bit", 4),
        KBestDetector("bit", streams, 64, "qam", 4),
    ]
    best = max(bit_information(runner(peer)(*link.inputs), link.bits) for peer in peers)
    ours = runner(MBDFDetector("bit", "app", streams, "qam", 4))(*link.inputs)
    assert bit_information(ours, link.bits) >= best - 0.001


@settings(max_examples=8)
@given(st.integers(0, 2**31), st.integers(2, 5), st.integers(-6, 6), st.booleans())
@pytest.mark.slow
def test_output_follows_permutation_and_ignores_rotation_and_scale(seed, streams, exponent, soft):
    rng = np.random.default_rng(seed)
    link = coloured(draw(16, 4, streams, seed=seed))
    prior, order = gaussian_prior(link.bits, 1.5, seed), rng.permutation(streams)
    detect = double("bit", "app", streams, "qam", 4, num_stages=2, soft_feedback=soft)
    u = np.linalg.qr(gaussian(rng, 4, 4))[0] * 10.0**exponent
    moved = link.y @ u.T, u @ link.h[..., order], u @ link.s @ u.conj().T, prior[:, order]
    assert_allclose(detect(*moved), detect(*link.inputs, prior)[:, order], atol=1e-5)

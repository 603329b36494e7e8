"""The blend of the list and the linear estimate, against plain NumPy and brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import blend_reference, oracle
from sionna.phy.mimo import LinearDetector
from support import bit_information, draw, gaussian, gaussian_prior, gradients, runner, tensor

from sionna_mbdf import MBDFDetector, backend
from sionna_mbdf.baselines import SphereDecoder

# isort: split
from keras import ops


def double(streams, **options):
    detector = MBDFDetector("bit", "app", streams, "qam", 4, precision="double", **options)
    return runner(detector, precision="double")


@pytest.mark.parametrize("with_ep", [False, True])
def test_the_blend_follows_its_equations(engine, with_ep):
    link, order = draw(20, snr_db=14), [2, 0, 3, 1]
    found = double(4, ordering=[order], num_survivors=5, soft_feedback=with_ep)(*link.inputs)
    for llrs, *item in zip(found, *link.inputs, strict=True):
        sites = oracle.ep_sites(*item, link.points) if with_ep else (np.zeros(4), np.ones(4))
        paths = oracle.m_algorithm(*item, link.points, order, 5, *sites)
        expected = blend_reference.blended_llrs(
            *item, link.points, paths, *sites, np.zeros((4, 4)), with_ep
        )
        assert_allclose(llrs, expected.clip(-30, 30), atol=1e-6)


def test_the_blend_follows_its_equations_with_a_prior(engine):
    link, order = draw(20, snr_db=12), [2, 0, 3, 1]
    priors = gaussian_prior(link.bits, 1.5)
    priors[:5] = 8.0 - 16 * link.bits[:5]  # sure and wrong
    found = double(4, ordering=[order], num_candidates=16)(*link.inputs, priors)
    for llrs, prior, *item in zip(found, priors, *link.inputs, strict=True):
        table = oracle.log_prior(prior, 16)
        paths = oracle.with_priors(*item, link.points, order, table, True)
        mean, variance = oracle.prior_moments(*item, link.points, table)
        expected = blend_reference.blended_llrs(*item, link.points, paths, mean, variance, prior)
        assert_allclose(llrs, expected.clip(-30, 30), atol=1e-6)


@pytest.mark.parametrize("beta", [0.5, 0.86, 0.95])
def test_the_blend_follows_its_equations_with_any_beta(engine, beta):
    link, order = draw(10, snr_db=12), [2, 0, 3, 1]
    found = double(4, ordering=[order], num_candidates=16, beta=beta)(*link.inputs)
    for llrs, y, h, s in zip(found, *link.inputs, strict=True):
        s, left = oracle.split_beta(h, s, beta)
        expected = blend_reference.tempered_llrs(y, h, s, link.points, order, left)
        assert_allclose(llrs, expected.clip(-30, 30), atol=1e-6)


@pytest.mark.parametrize("streams", [1, 3])
def test_orthogonal_streams_get_exact_llrs(engine, streams):
    h = np.linalg.qr(gaussian(np.random.default_rng(1), 20, 4, streams))[0]
    link = draw(20, 4, streams, snr_db=10, h=h)
    everything = oracle.all_vectors(16, streams)
    for llrs, *item in zip(double(streams)(*link.inputs), *link.inputs, strict=True):
        expected = oracle.list_llrs(*item, link.points, everything)
        assert_allclose(llrs, expected.clip(-30, 30), atol=1e-6)


@pytest.mark.parametrize(("streams", "snr_db", "evm"), [(4, 30, 0.125), (8, 26, 0.08)])
def test_distortion_that_the_model_lacks_costs_about_what_it_costs_lmmse(streams, snr_db, evm):
    link = draw(2000, streams, streams, snr_db=snr_db)
    distortion = evm * gaussian(np.random.default_rng(1), 2000, streams, 1)
    inputs = link.y + (link.h @ distortion)[..., 0], link.h, link.s
    ours = runner(MBDFDetector("bit", "app", streams, "qam", 4))(*inputs)
    peer = runner(LinearDetector("lmmse", "bit", "app", "qam", 4))(*inputs)
    assert bit_information(ours, link.bits) > bit_information(peer, link.bits) - 0.005


@pytest.mark.parametrize(("streams", "snr_db"), [(2, 33), (4, 30)])
def test_under_distortion_the_loss_falls_from_both_sides_to_one_best_beta(engine, streams, snr_db):
    link = draw(3000, streams, streams, snr_db=snr_db)
    distortion = 0.125 * gaussian(np.random.default_rng(1), 3000, streams, 1)
    inputs = link.y + (link.h @ distortion)[..., 0], link.h, link.s
    detector, found = MBDFDetector("bit", "app", streams, "qam", 4), []
    for beta in (0.65, 0.8, 0.95, 0.99, 0.999, 0.9999, 0.99999, 1.0):
        detector.beta = beta
        found.append(bit_information(runner(detector)(*inputs), link.bits))
    assert (np.diff(found[:4]) > 0).all()
    assert (np.diff(found[3:]) < 0).all()


def test_the_blend_can_be_trained_and_saved(engine):
    link = draw(200, snr_db=20)
    inputs = link.y, link.h, link.s / 30
    detector = MBDFDetector("bit", "app", 4, "qam", 4, train_blend=True)
    before, weight = runner(detector)(*inputs), detector.trainable_variables[-1]
    assert_allclose(before, runner(MBDFDetector("bit", "app", 4, "qam", 4))(*inputs), atol=1e-4)
    signs = tensor(1.0 - 2 * link.bits)
    with backend.scope():
        for _ in range(3):
            found = gradients(
                lambda: ops.mean(ops.softplus(detector(*inputs) * signs)), [], [weight]
            )
            weight.assign_sub(tensor(0.002 * np.sign(found[0])))
    after = runner(detector)(*inputs)
    assert bit_information(after, link.bits) > bit_information(before, link.bits)
    for trainable in (True, False):
        again = MBDFDetector.from_config(detector.get_config() | {"train_blend": trainable})
        assert_allclose(runner(again)(*inputs), after, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"blend_weights": [1.0]},
        {"blend_weights": [np.nan] * 570},
        {"train_blend": True, "list_weight": 1},
    ],
)
def test_weights_that_do_not_fit_the_blend_are_refused(options):
    with pytest.raises(ValueError, match="blend_weights"):
        MBDFDetector("bit", "app", 4, "qam", 4, **options)


def test_a_stream_that_is_all_but_silent_gets_the_linear_llrs(engine):
    link = draw(40, snr_db=15)
    link = draw(40, snr_db=15, h=link.h * [1, 0.02, 1, 1])
    assert_allclose(double(4)(*link.inputs)[:, 1], double(4, list_weight=0.0)(*link.inputs)[:, 1])


def test_a_silent_stream_leaves_the_others_as_they_are_without_it(engine):
    link = draw(40, h=draw(40).h * [1, 1, 1, 0])
    found = double(4, ordering=[[2, 0, 1, 3]])(*link.inputs)
    alone = double(3, ordering=[[2, 0, 1]])(link.y, link.h[..., :3], link.s)
    assert_allclose(found[:, :3], alone, atol=1e-6)


@pytest.mark.parametrize(
    ("streams", "snr_db", "factor", "bound"), [(4, 22, 5, 2), (4, 22, 20, 2), (8, 20, 5, 4)]
)
def test_understated_noise_leaves_the_decisions_to_the_list(engine, streams, snr_db, factor, bound):
    link = draw(2000, streams, streams, snr_db=snr_db)
    llrs = runner(MBDFDetector("bit", "app", streams, "qam", 4))(link.y, link.h, link.s / factor)
    exact = runner(SphereDecoder("bit", "maxlog", streams, "qam", 4, hard_out=True))(*link.inputs)
    errors, least = np.sum((llrs > 0) != link.bits), np.sum(exact != link.bits)
    assert least > 20
    assert errors < bound * least

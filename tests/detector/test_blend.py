"""The blend of the list and the linear estimate, against plain NumPy and brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import oracle
from sionna.phy.mimo import LinearDetector
from support import bit_information, draw, gaussian, gaussian_prior, runner

from sionna_mbdf import MBDFDetector
from sionna_mbdf.baselines import SphereDecoder


def double(streams, **options):
    detector = MBDFDetector("bit", "app", streams, "qam", 4, precision="double", **options)
    return runner(detector, precision="double")


@pytest.mark.parametrize("guided", [False, True])
def test_the_blend_follows_its_equations(engine, guided):
    link, order = draw(20, snr_db=14), [2, 0, 3, 1]
    found = double(4, ordering=[order], num_survivors=5, soft_feedback=guided)(*link.inputs)
    for llrs, *item in zip(found, *link.inputs, strict=True):
        stand_ins = oracle.guide(*item, link.points) if guided else (np.zeros(4), np.ones(4))
        paths = oracle.m_algorithm(*item, link.points, order, 5, *stand_ins)
        expected = oracle.blended_llrs(*item, link.points, paths, *stand_ins, np.zeros((4, 4)))
        assert_allclose(llrs, expected.clip(-30, 30), atol=1e-6)


def test_the_blend_follows_its_equations_with_a_prior(engine):
    link, order = draw(20, snr_db=12), [2, 0, 3, 1]
    priors = gaussian_prior(link.bits, 1.5)
    found = double(4, ordering=[order], num_candidates=16)(*link.inputs, priors)
    for llrs, prior, *item in zip(found, priors, *link.inputs, strict=True):
        table = oracle.log_prior(prior, 16)
        paths = oracle.with_priors(*item, link.points, order, table, True)
        mean, variance = oracle.moments(table, link.points)
        expected = oracle.blended_llrs(*item, link.points, paths, mean, variance + 1e-4, prior, 16)
        assert_allclose(llrs, expected.clip(-30, 30), atol=1e-6)


@pytest.mark.parametrize("beta", [0.5, 0.95])
def test_the_blend_follows_its_equations_with_any_beta(engine, beta):
    link, order = draw(10, snr_db=12), [2, 0, 3, 1]
    found = double(4, ordering=[order], num_candidates=16, beta=beta)(*link.inputs)
    for llrs, *item in zip(found, *link.inputs, strict=True):
        expected = oracle.tempered_llrs(*item, link.points, order, beta)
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

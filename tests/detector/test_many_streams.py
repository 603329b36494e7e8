"""EP and the survivors against plain NumPy, and their error rates with many streams."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import oracle
from scipy.special import log_softmax
from sionna.phy.mimo import EPDetector
from support import bit_information, draw, gaussian_prior, runner, to_numpy

from sionna_mbdf import MBDFDetector


def double(output, streams, **options):
    detector = MBDFDetector(output, "app", streams, "qam", 4, precision="double", **options)
    return runner(detector, precision="double")


@pytest.mark.parametrize(("with_prior", "beta"), [(False, 1.0), (True, 1.0), (True, 0.9)])
def test_soft_feedback_is_damped_expectation_propagation(engine, with_prior, beta):
    link = draw(20, snr_db=10)
    tables = [oracle.log_prior(x, 16) for x in gaussian_prior(link.bits, 1.5)]
    options = {"soft_feedback": True, "list_weight": 0.0, "llr_clip": None, "beta": beta}
    found = double("symbol", 4, **options)(*link.inputs, *[np.array(tables)] * with_prior)
    for logits, table, y, h, s in zip(found, tables, *link.inputs, strict=True):
        s, left = oracle.split_beta(h, s, beta)
        sites = oracle.ep_sites(y, h, s, link.points, table if with_prior else None, left)
        centre, precision, _ = oracle.cavities(y, h, s, *sites)
        expected = -precision[:, None] * abs(link.points - centre[:, None]) ** 2
        assert_allclose(logits, log_softmax(expected, -1), atol=1e-6)


@pytest.mark.parametrize(("survivors", "with_ep"), [(1, False), (5, False), (5, True), (40, True)])
def test_survivors_are_the_m_algorithm(engine, survivors, with_ep):
    link, order = draw(6, 5, 5, snr_db=13), [2, 0, 4, 3, 1]
    options = {"num_survivors": survivors, "soft_feedback": with_ep, "ordering": [order]}
    found = double("bit", 5, list_weight=1.0, **options)(*link.inputs)
    for llrs, *item in zip(found, *link.inputs, strict=True):
        sites = oracle.ep_sites(*item, link.points) if with_ep else (np.zeros(5), np.ones(5))
        paths = oracle.m_algorithm(*item, link.points, order, survivors, *sites)
        assert_allclose(llrs, oracle.list_llrs(*item, link.points, paths).clip(-30, 30), atol=1e-6)


def test_enough_survivors_give_map_with_a_prior_whatever_the_guide_says(engine):
    link = draw(30, 4, 4, 2, snr_db=6)
    prior, everything = gaussian_prior(link.bits, 1.5), oracle.all_vectors(4, 4)
    options = {"num_survivors": 64, "soft_feedback": True, "list_weight": 1.0, "extrinsic": False}
    detector = MBDFDetector("bit", "app", 4, "qam", 2, precision="double", llr_clip=None, **options)
    found = runner(detector, precision="double")(*link.inputs, prior)
    for llrs, own, *item in zip(found, prior, *link.inputs, strict=True):
        assert_allclose(
            llrs, oracle.list_llrs(*item, link.points, everything, prior=own), atol=1e-6
        )


def test_a_branch_for_each_of_many_streams_has_the_paths_of_32_survivors_too():
    link = draw(2000, 12, 12, snr_db=15)

    def distances(**options):
        detector = MBDFDetector("symbol", "maxlog", 12, "qam", 4, hard_out=True, **options)
        found = link.points[runner(detector)(*link.inputs)]
        return np.array([oracle.distance(*item) for item in zip(*link.inputs, found, strict=True)])

    default, survivors, branches = (
        distances(**options)
        for options in ({"num_branches": 12}, {"num_survivors": 32}, {"num_branches": 11})
    )
    assert_allclose(default, np.minimum(survivors, branches), rtol=1e-4)
    assert (default < branches - 0.01).any()
    assert (default < survivors - 0.01).any()


def test_both_engines_agree_on_the_default_for_many_streams():
    link = draw(10, 9, 9, snr_db=14)
    native, tensor = (double("bit", 9, engine=name)(*link.inputs) for name in ("native", "tensor"))
    assert_allclose(native, tensor, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"num_survivors": 32}])
def test_sixteen_streams_are_near_the_bound_on_ml(options):
    link = draw(3000, 16, 16, snr_db=18)
    detector = MBDFDetector("symbol", "maxlog", 16, "qam", 4, hard_out=True, **options)
    found = runner(detector)(*link.inputs)
    ours, sent = (
        np.linalg.norm(link.y - (link.h @ link.points[x][..., None])[..., 0], axis=1)
        for x in (found, link.symbols)
    )
    wrong = found != link.symbols
    assert 100 < wrong.sum() < 1.5 * wrong[ours < sent].sum()


@pytest.mark.parametrize(("streams", "snr_db"), [(8, 8), (16, 12)])
def test_soft_output_is_not_behind_ep_at_low_snr(streams, snr_db):
    link = draw(12000 // streams, streams, streams, snr_db=snr_db)
    ours, peer = (
        bit_information(runner(detector)(*link.inputs), link.bits)
        for detector in (MBDFDetector("bit", "app", streams, "qam", 4), EPDetector("bit", 4))
    )
    assert ours > peer - 0.001


@pytest.mark.parametrize("options", [{}, {"num_survivors": 32}])
def test_sixty_four_streams(options):
    link = draw(8, 64, 64, snr_db=26)
    llrs = runner(MBDFDetector("bit", "app", 64, "qam", 4, **options))(*link.inputs)
    assert_array_equal(llrs > 0, link.bits)


def test_the_default_for_many_streams_is_one_branch_with_survivors(engine):
    link = draw(3, 12, 12, snr_db=15)
    found = double("bit", 12, list_weight=1.0)(*link.inputs)
    for llrs, *item in zip(found, *link.inputs, strict=True):
        sites = oracle.ep_sites(*item, link.points)
        _, covariance = oracle.gaussian_posterior(*item, *sites)
        order = []
        while len(order) < 12:  # always the strongest stream that is left
            k = min(set(range(12)) - set(order), key=lambda k: covariance[k, k].real)
            covariance = covariance - np.outer(covariance[:, k], covariance[k]) / covariance[k, k]
            order.append(k)
        paths = oracle.m_algorithm(*item, link.points, order, 48, *sites)
        assert_allclose(llrs, oracle.list_llrs(*item, link.points, paths).clip(-30, 30), atol=1e-6)


def test_a_search_that_was_asked_for_stays_and_each_is_saved_as_it_is():
    link = draw(50, 16, 16, snr_db=16)

    def output(**options):
        detector = MBDFDetector("bit", "app", 16, "qam", 4, **options)
        found = runner(detector)(*link.inputs)
        assert_array_equal(
            runner(type(detector).from_config(detector.get_config()))(*link.inputs), found
        )
        return found

    branches = output(num_branches=16)
    for options in {"ordering": "weakest_first"}, {"beta": np.ones(16)}, {"auto_search": False}:
        assert_array_equal(output(**options), branches)
    assert_array_equal(output(), output(num_survivors=48))
    assert not np.allclose(output(), branches, atol=0.1)


def test_branches_and_limits():
    def make(streams=16, **options):
        return MBDFDetector("bit", "app", streams, "qam", 4, **options)

    assert to_numpy(make().beta).shape == (16,)
    assert to_numpy(make(num_survivors=8).beta).shape == (1,)
    assert MBDFDetector.from_config(make(num_survivors=8).get_config()).num_survivors == 8
    for options, message in [
        ({"num_survivors": 0}, "num_survivors must be an integer from 1 to 1024, got 0"),
        ({"num_survivors": 1024, "num_branches": 2}, "num_survivors=1024.*at most 4096"),
        ({"streams": 65}, "num_streams must be an integer from 1 to 64"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(**options)

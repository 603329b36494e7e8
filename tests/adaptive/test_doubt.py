"""Where the adaptive layers know nothing, their output says so; and states that they resume."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference.rls_reference import packet
from sionna.phy.mimo import LinearDetector
from support import bit_information, gaussian, runner, to_numpy

from sionna_mbdf import (
    AdaptiveMBDFDetector,
    DecisionDirectedDetector,
    MBDFDetector,
    RLSChannelEstimator,
)

RULES = ["default", "published"]
KINDS = [*RULES, "lmmse"]


def tracker(kind, num_bits=4, **options):
    """`(y, pilots, state) -> (llr, state)` in NumPy, for two streams."""
    modulation, options = ("qam", num_bits), options | {"return_state": True}
    if kind == "lmmse":
        lmmse = LinearDetector("lmmse", "bit", "app", *modulation)
        layer = DecisionDirectedDetector(lmmse, "bit", 2, *modulation, **options)
    else:
        layer = AdaptiveMBDFDetector("bit", "app", 2, *modulation, rule=kind, **options)
    return lambda y, pilots, state=None: tuple(map(to_numpy, layer(y, pilots, state=state)))


def link_of(packets, slots, pilots, **given):
    return packet(packets, slots, pilots, antennas=4, snr_db=20, **given)


def errors(llr, link):
    return int(np.sum((llr > 0) != link.bits))


def half_sounded():
    """Four pilots [1, 0], and QPSK data on both streams, with a noise variance of 0.01."""
    h = np.array([[1, 0.5j], [-0.3, 2]])
    link = packet(8, 8, 4, 2, 2, 2, snr_db=10 * np.log10(2 / 0.01), h=h)
    x = link.x.copy()
    x[:, :4] = [1, 0]
    return link._replace(y=link.y + (x - link.x) @ h.T, pilots=x[:, :4])


@pytest.mark.parametrize("kind", KINDS)
def test_a_stream_that_was_never_sounded_gets_no_llrs(kind, engine):
    assert_array_equal(tracker(kind, 2)(*half_sounded().inputs)[0][:, :, 1], 0)


def test_an_estimate_with_an_unsounded_stream_tells_a_detector_nothing(engine):
    link = half_sounded()
    h, s = map(to_numpy, RLSChannelEstimator()(link.y[:, :4], link.pilots))
    detect = runner(MBDFDetector("bit", "app", 2, "qam", 2))
    assert abs(detect(link.y[:, 4:], h[:, None], s[:, None])).max() < 0.01


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_state_of_zeros_or_nan_is_a_fresh_start(kind, engine):
    link, run = link_of(2, 8, 6), tracker(kind)
    expected, state = run(*link.inputs)
    assert errors(expected, link) == 0
    found = run(*link.inputs, np.broadcast_to([[0.0], [np.nan]], state.shape).copy())
    assert_allclose(found[0], expected, atol=1e-5)
    assert_allclose(found[1], state, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_llrs_admit_the_doubt_after_a_jump_and_pilots_end_it(kind):
    h = np.repeat(gaussian(np.random.default_rng(1), 200, 2, 4, 2), 40, axis=1)
    link, run = link_of(200, 80, 20, h=h), tracker(kind)
    llr, state = run(*link.inputs)
    signed = llr * (2 * link.bits - 1)
    assert np.mean(signed[:, :20] > 10) > 0.95
    assert np.mean(signed[:, 20:] < -10) < 0.005  # 0.13 for least squares on its own
    assert bit_information(llr[:, 25:], link.bits[:, 25:]) > -0.1
    later = link_of(200, 14, 10, h=h[:, -1:], seed=2)
    assert errors(run(*later.inputs, state)[0], later) <= errors(run(*later.inputs)[0], later) + 2


@pytest.mark.parametrize("kind", KINDS)
def test_pilots_overrule_a_state_from_another_channel_only(kind):
    first, other, run = link_of(200, 30, 10, seed=2), link_of(200, 20, 10, seed=3), tracker(kind)
    state = run(*first.inputs)[1]
    assert_allclose(run(*other.inputs, state)[0], run(*other.inputs)[0], atol=1e-5)
    same = link_of(200, 12, 2, h=first.h[:, :1], seed=4)
    assert 20 * errors(run(*same.inputs, state)[0], same) < errors(run(*same.inputs)[0], same)


def test_pilots_overrule_a_channel_that_has_only_turned(engine):
    old = link_of(50, 30, 30)
    new = link_of(50, 10, 10, h=old.h[:, :1] * np.exp(0.3j), seed=1)
    estimator = RLSChannelEstimator(return_state=True)
    found, fresh = (estimator(*new.inputs, x)[0] for x in (estimator(*old.inputs)[2], None))
    assert_allclose(to_numpy(found), to_numpy(fresh), atol=1e-6)


@pytest.mark.parametrize("name", ["default", "colored", "published"])
def test_a_state_of_release_0_1_goes_on(name, engine):
    """That release wrote the state after ten slots, and what it then made of it."""
    stored = np.load(Path(__file__).parent.parent / "data" / "adaptive_states_v1.npz")
    y, none, colored = stored["y"], stored["pilots"][:, :0], name == "colored"
    run = tracker("default" if colored else name, colored_noise=colored)
    llr, expected = run(y[:, 10:], none, stored[name])[0], stored[f"{name}_llr"]
    if name == "published":
        assert_allclose(llr, expected, atol=1e-4)
        return
    assert_array_equal(llr > 0, expected > 0)
    h, s = RLSChannelEstimator(colored_noise=colored)(y[:, :0], none, stored[name])
    assert_allclose(to_numpy(h), stored[f"{name}_h"], rtol=1e-6)
    assert_allclose(to_numpy(s), stored[f"{name}_s"], rtol=1e-6)

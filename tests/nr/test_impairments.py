"""The receiver learns what it is not told, and loses no more blocks than Sionna's."""

import numpy as np
import pytest
from impaired_links import LINKS, Link, lost, options, send, transmitter
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy import nr as theirs
from sionna.phy.ofdm import OFDMDemodulator
from support import MODES, to_numpy

from sionna_mbdf import backend
from sionna_mbdf.nr import PUSCHReceiver


def slots_of(link, count):
    sender = transmitter(link)
    return sender, *send(link, sender, count)


@pytest.mark.parametrize("name", list(LINKS)[1:-1])
def test_it_loses_no_more_than_sionnas_default(name):
    link = LINKS[name]
    sender, bits, y, no, *_ = slots_of(link, max(128 // link.blocks, 4))
    ours = PUSCHReceiver(sender, **options(link, sender))
    peer = theirs.PUSCHReceiver(sender, tb_decoder=ours.tb_decoder, **options(link, sender))
    most = min(lost(peer(y, no), bits), bits[..., 0].size // 8)
    assert lost(ours(y, no), bits) <= most and lost(ours(y), bits) <= most


def test_an_interferer_is_rejected_and_the_decoder_helps():
    sender, bits, y, no, *_ = slots_of(LINKS["An interferer"], 64)
    receiver = PUSCHReceiver(sender)
    once = max(lost(receiver(y, hint), bits) for hint in (no, None))
    assert lost(PUSCHReceiver(sender, num_iter=3)(y), bits) <= 2 and once <= 0.06 * 128


def test_a_moving_channel_is_followed_from_one_dmrs_position():
    sender, bits, y, *_ = slots_of(LINKS["30 m/s, one DMRS position"], 32)
    receiver = PUSCHReceiver(sender)
    assert lost(receiver(y), bits) <= 8
    receiver.return_llrs = True  # which has only the pilots' estimate
    assert lost(receiver.tb_decoder(receiver(y))[0], bits) > 64


@pytest.fixture(scope="module")
def hard():
    """Slots of which some need each kind of attempt, and some fail."""
    return slots_of(Link(9, 2, blocks=2, positions=1, speed=30, inr=6), 12)


def test_a_slot_does_not_depend_on_its_neighbours(hard):
    sender, bits, y, *_ = hard
    receiver = PUSCHReceiver(sender, return_tb_crc_status=True, num_iter=2)
    found, passed = map(to_numpy, receiver(y))
    assert 4 < passed.sum() < 24
    assert_array_equal(passed, (found == bits).all(-1))
    for i in range(len(bits)):
        assert_array_equal(to_numpy(receiver(y[i : i + 1])[1])[0], passed[i])


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES[:2])
def test_both_engines_agree(hard, mode):
    sender, _, y, no, *_ = hard
    found = []
    for engine in ("native", "tensor"):
        receiver = PUSCHReceiver(sender, return_tb_crc_status=True, num_iter=2, engine=engine)
        receiver.tb_decoder.num_bp_iter = 4
        with backend.no_gradient():
            run = backend.compiled(lambda *x, r=receiver: r(*x), mode)
            bits, passed = map(to_numpy, run(y, no))
            receiver.return_llrs = True
            found.append([bits[passed], passed, to_numpy(receiver(y))])
    for native, other in zip(*found, strict=True):
        assert_allclose(native, other, atol=0.02)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_size_of_the_input_does_not_matter(hard, scale):
    sender, _, y, *_ = hard
    receiver = PUSCHReceiver(sender, return_tb_crc_status=True)
    assert_array_equal(to_numpy(receiver(y * scale)[1]), to_numpy(receiver(y)[1]))


@pytest.mark.parametrize(
    "silent", [np.s_[:, :, 0], np.s_[..., 2, :], np.s_[..., 3:, :], np.s_[..., :12]]
)
def test_a_slot_that_is_partly_silent_gives_finite_bits(hard, silent):
    y = to_numpy(hard[2]).copy()
    y[silent] = 0
    assert np.isfinite(to_numpy(PUSCHReceiver(hard[0], num_iter=2)(y))).all()


@pytest.mark.parametrize("no", [None, 0.0, 0.1])
def test_silence_fails_its_crc_and_gives_no_belief(hard, no):
    receiver, y = PUSCHReceiver(hard[0], return_tb_crc_status=True, num_iter=2), hard[2][:2] * 0
    bits, passed = map(to_numpy, receiver(y, no))
    assert np.isfinite(bits).all() and not passed.any()
    receiver.return_llrs = True
    assert_allclose(to_numpy(receiver(y, no))[..., ::4], 0, atol=1e-3)


@pytest.mark.parametrize(
    "link", [Link(10, 2, blocks=16, speed=0), Link(20, 2, blocks=16, speed=0, inr=12)]
)
def test_the_reported_sinr_and_noise_are_the_true_ones(link):
    sender, _, y, _, h, s = slots_of(link, 6)
    sinr, level = map(to_numpy, PUSCHReceiver(sender).measure(y))
    h, s = to_numpy(h)[:, 0, :, :, 0, 7].transpose(0, 3, 1, 2), to_numpy(s)[:, 0, 0]
    mmse = np.linalg.inv(h.conj().swapaxes(-1, -2) @ np.linalg.solve(s, h) + np.eye(2))
    expected = np.exp(-np.log(mmse.diagonal(0, -2, -1).real).mean(1)) - 1
    loss = 10 * np.log10(expected / sinr[..., 0])  # to the error of the channel estimate
    assert loss.min() > -0.5 and loss.mean() < (1 if link.inr is None else 3)
    assert_allclose(10 * np.log10(level[:, 0] / s.diagonal(0, -2, -1).real.mean(1)), 0, atol=1.5)


def test_one_block_in_the_time_domain_has_a_tail_longer_than_a_symbol():
    link = Link(20, blocks=1, mcs=5, time_domain=True)
    sender, _, y, *_ = slots_of(link, 4)
    given = options(link, sender)
    on_grid = OFDMDemodulator(12, given["l_min"], int(sender.resource_grid.cyclic_prefix_length))(y)
    assert on_grid.shape[-2] == 15
    receiver = PUSCHReceiver(sender, return_llrs=True, **given)
    expected = PUSCHReceiver(sender, return_llrs=True)(on_grid[..., :14, :])
    assert_allclose(to_numpy(receiver(y)), to_numpy(expected), atol=1e-3)
    with pytest.raises(ValueError, match="at least the slot's 182 samples"):
        receiver(y[..., :100])


@pytest.mark.torch
@pytest.mark.parametrize("engine_name", ["native", "tensor"])
def test_autocast_changes_nothing(hard, engine_name):
    import torch

    receiver = PUSCHReceiver(hard[0], return_llrs=True, engine=engine_name)
    expected = to_numpy(receiver(hard[2]))
    with torch.autocast("cpu", torch.bfloat16):
        found = receiver(hard[2])
    assert_allclose(to_numpy(found), expected, atol=1e-3)

"""Which attempts a slot gets, and what they hand on."""

import numpy as np
import pytest
from impaired_links import Link, lost, send, transmitter
from numpy.testing import assert_array_equal
from support import to_numpy

from sionna_mbdf.fec import TBDecoder
from sionna_mbdf.nr import PUSCHReceiver, receiver


@pytest.fixture
def priors(monkeypatch):
    """The number of slots and the prior of each detection."""
    calls, detect = [], receiver.detect_prepared

    def recorded(bare, layout, weights, y, *rest, prior):
        calls.append((len(y), prior))
        return detect(bare, layout, weights, y, *rest, prior=prior)

    monkeypatch.setattr(receiver, "detect_prepared", recorded)
    return calls


@pytest.mark.parametrize(
    ("link", "most"),
    [
        (Link(20, 2, blocks=8), 1),
        (Link(-8, 2, blocks=8, mcs=24, positions=1), 4),  # which is hopeless
        (Link(4, 4, blocks=16), 6),  # where the pilots have left nothing to find
    ],
)
def test_a_slot_gets_no_attempts_that_cannot_help(priors, link, most):
    sender = transmitter(link)
    bits, y, no, *_ = send(link, sender, 6)
    assert (lost(PUSCHReceiver(sender)(y, no), bits) > 5) == (most > 1)
    assert sum(count for count, _ in priors) <= most * len(bits)


def test_fast_motion_between_two_dmrs_positions_still_gets_its_rounds():
    link = Link(25, 2, mcs=24, table=2, speed=60)
    sender = transmitter(link)
    bits, y, no, *_ = send(link, sender, 24)
    ours = PUSCHReceiver(sender)
    with_rounds, ours.return_llrs = lost(ours(y, no), bits), True
    assert with_rounds <= lost(ours.tb_decoder(ours(y, no))[0], bits) // 4


@pytest.fixture(scope="module")
def near_far():
    """The first user's blocks decode at once, and the second's never."""
    link = Link(-3, 2, strong=25)
    sender = transmitter(link)
    return sender, *send(link, sender, 3)[:2]


def test_a_block_that_has_passed_keeps_its_bits(monkeypatch, near_far):
    (sender, bits, y), decode, calls = near_far, TBDecoder.on_arrays, []

    def only_once(decoder, llr, *rest):
        calls.append(len(llr))
        return decode(decoder, llr if len(calls) == 1 else -llr, *rest)

    monkeypatch.setattr(TBDecoder, "on_arrays", only_once)
    decoded, passed = map(to_numpy, PUSCHReceiver(sender, return_tb_crc_status=True)(y))
    assert len(calls) > 1 and passed[:, 0].all()
    assert_array_equal(decoded[:, 0], bits[:, 0])


def test_a_later_pass_gives_the_detector_the_decoded_bits_as_its_prior(priors, near_far):
    sender, bits, y = near_far
    ours = PUSCHReceiver(sender, num_iter=2)
    ours(y)
    coded, prior = to_numpy(ours.tb_decoder.encoder(bits))[:, 0], priors[-1][1][:, 0]
    assert np.mean(prior.reshape(coded.shape) * (2 * coded - 1) > 0) > 0.9

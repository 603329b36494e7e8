"""Punctured codes in the iterative receiver, against decoders that are given erasures."""

import numpy as np
import pytest
from coded_links import QPSK, conv, decode_in_passes, errors, make_link, reloaded
from sionna.phy.fec.conv import BCJRDecoder, ViterbiDecoder
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.fec.ldpc import LDPCBPDecoder
from sionna.phy.fec.utils import load_parity_check_examples
from support import tensor, to_numpy

from sionna_mbdf import IterativeReceiver, MBDFDetector, SISOConvDecoder

THREE_QUARTERS = [1, 1, 1, 0, 0, 1]


def erased(pattern, n):
    kept = np.resize(pattern, n).astype(bool)
    return np.random.default_rng(0).normal(size=(4, n)) * kept, kept


@pytest.mark.parametrize("n", [24, 26, 28])  # the pattern may end anywhere
@pytest.mark.parametrize("given", [THREE_QUARTERS, [[1, 1, 0], [1, 0, 1]]])
def test_unsent_bits_are_erasures(given, n):
    (llr, kept), decoder = erased(THREE_QUARTERS, n), SISOConvDecoder(conv())
    found, prior = decode_in_passes(decoder, llr[:, kept], 2, puncturing=given)
    expected = BCJRDecoder(conv(), hard_out=False)(tensor(llr))
    np.testing.assert_allclose(found, to_numpy(expected), atol=1e-4)
    np.testing.assert_allclose(prior, to_numpy(decoder(llr)[1])[:, kept].clip(-20, 20), atol=1e-5)


def test_other_decoders_take_a_pattern_too():
    ldpc = LDPCBPDecoder(load_parity_check_examples(3)[0], num_iter=2)
    llr, kept = erased(np.arange(100) >= 8, 100)
    for decoder in (ldpc, ViterbiDecoder(encoder=conv())):
        found, _ = decode_in_passes(decoder, llr[:, kept] * 3, 1, puncturing=kept)
        np.testing.assert_array_equal(found, to_numpy(decoder(tensor(llr * 3))))


def test_iterating_gains_and_the_pattern_is_saved(tmp_path):
    kept, interleaver = np.resize(THREE_QUARTERS, 192) > 0, RandomInterleaver(3)

    def encode(bits):
        return tensor(to_numpy(conv()(bits))[..., kept])

    link = make_link(encode, 94, interleaver, batch=64, no=0.3)
    parts = MBDFDetector(*QPSK), SISOConvDecoder(conv()), interleaver, 3
    receiver = IterativeReceiver(*parts, puncturing=THREE_QUARTERS, return_all=True)
    inputs = [tensor(x) for x in link.inputs]
    first, _, last = reloaded(receiver, inputs, tmp_path)(inputs)
    assert errors(last, link) < 0.6 * errors(first, link) < 0.1 * link.bits.size


@pytest.mark.parametrize("pattern", ["110", [], [0, 0], [1, 2], [[1, 1]], [[1, 1], [1]], 1])
def test_refuses_a_bad_pattern(pattern):
    with pytest.raises((TypeError, ValueError), match="puncturing must be None or a row of ones"):
        IterativeReceiver(MBDFDetector(*QPSK), SISOConvDecoder(conv()), puncturing=pattern)


def test_refuses_what_leaves_the_length_open():
    decoder = SISOConvDecoder(conv())
    with pytest.raises(ValueError, match=r"such as a multiple of 4, got 17"):
        decode_in_passes(decoder, np.ones((1, 17)), 1, puncturing=THREE_QUARTERS)
    with pytest.raises(ValueError, match=r"exactly one codeword length.* got 18"):
        decode_in_passes(decoder, np.ones((1, 18)), 1, puncturing=[1, 1, 0, 0, 1, 1])
    with pytest.raises(ValueError, match="may be one matrix or a row for each decoder"):
        IterativeReceiver(MBDFDetector(*QPSK), [decoder] * 2, puncturing=[[1, 1, 0], [1, 0, 1]])
